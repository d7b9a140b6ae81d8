"""A job in Akantu. `solve` runs this file with the Python that has Akantu."""

import time
from pathlib import Path

import numpy as np
from peer_job import Job, Outcome, timed

# By the dimension and the number of nodes.
ELEMENTS = {
    (2, 4): "_quadrangle_4",
    (2, 6): "_triangle_6",
    (2, 8): "_quadrangle_8",
    (3, 8): "_hexahedron_8",
    (3, 10): "_tetrahedron_10",
}


def solve(python, job, folder):
    job.save(folder / "job.npz")
    seconds, _ = timed([python, Path(__file__).resolve()], folder)
    with np.load(folder / "found.npz") as found:
        return Outcome(seconds, **{name: array[()] for name, array in found.items()})


def build(job):
    import akantu

    law, constants = "elastic", {"E": job.E, "nu": job.nu, "rho": job.density}
    if job.hardening:
        law = "plastic_linear_isotropic_hardening"
        constants |= dict(zip(("sigma_y", "h"), job.hardening, strict=True))
    lines = [f"{name} = {value!r}" for name, value in constants.items()]
    lines = [f"material {law} [", "name = solid", "finite_deformation = true", *lines, "]", ""]
    Path("material.dat").write_text("\n".join(lines))
    akantu.parseInput("material.dat")

    dim = job.points.shape[1]
    kind = getattr(akantu, ELEMENTS[dim, job.elements.shape[1]])
    mesh = akantu.Mesh(dim)
    accessor = akantu.MeshAccessor(mesh)
    mesh.addConnectivityType(kind)
    accessor.resizeNodes(len(job.points))
    accessor.resizeConnectivity(len(job.elements), kind)
    mesh.getNodes()[:] = job.points
    mesh.getConnectivity(kind)[:] = job.elements
    accessor.makeReady()
    model = akantu.SolidMechanicsModel(mesh)
    model.initFull(_analysis_method=akantu._explicit_lumped_mass)
    return mesh, model


def main():
    job = Job.load("job.npz")
    _mesh, model = build(job)  # The model does not keep its mesh alive.
    steps = int(np.ceil(job.end / job.step - 1e-6))
    step = job.end / steps
    model.setTimeStep(step)
    model.getBlockedDOFs()[:] = job.held
    model.getVelocity()[:] = job.velocity
    u, force = model.getDisplacement(), model.getInternalForce()
    driven = np.nonzero(job.held * job.velocity)
    speeds = job.velocity[driven]
    absorbed = model.getEnergy("kinetic")
    start = time.process_time()
    for number in range(1, steps + 1):
        u[driven] = number * step * speeds
        model.solveStep()
        absorbed -= step * (force[driven] @ speeds) / (1 + (number == steps))
    stepping = time.process_time() - start
    absorbed -= model.getEnergy("kinetic")
    np.savez("found.npz", steps=steps, absorbed=absorbed, displacement=u, stepping=stepping)


if __name__ == "__main__":
    main()
