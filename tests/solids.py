"""Materials with memory, and a way to take material points along given paths."""

import numpy as np
from mpi4py import MPI
from support import write_grid

import vme_fenicsx as vme
from vme_fenicsx.arrays import aligned
from vme_fenicsx.discretise.domain import build_body
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vector import new_report

METAL = {"model": "j2", "E": 1.0, "nu": 0.3, "density": 1.0, "yield_stress": "0.01 + 0.05 * ep"}
POLYMER = {
    "model": "neo-hookean",
    "E": 1.0,
    "nu": 0.3,
    "density": 1.0,
    "prony": [{"g": 0.3, "k": 0.2, "tau": 0.2}, {"g": 0.4, "tau": 3.0}],
    "moduli": "instantaneous",
}


def body_of(case, overrides=None):
    case = vme.load_case(case, overrides)
    return build_body(case, case.domain, MPI.COMM_SELF)


def solid(centre):
    return "soft"


class Stepper:
    """Takes a body's tiles to given displacements, and keeps the history and the work."""

    def __init__(self, body):
        self.body, self.layout = body, body.layout
        self.history = body.slots[0].new() if body.slots else None
        self.u, self.works = self.layout.zeros(), []

    def move(self, displacements, dt=1.0):
        """Return the internal force by tile."""
        self.u = self.layout.from_tiles(displacements)
        rest, v, force = (self.layout.zeros() for _ in range(3))
        old, arrays = self.history, (self.u, rest, rest, None, None, self.u, v, force)
        self.history = None if old is None else aligned(0 * old)
        stage, report = engine_library().struct("Stage", uv=dt), new_report()
        self.body.kernel.sweep(stage, arrays, (old, self.history), self.layout.nodes, report)
        self.works.append(report.plastic_work + report.viscous_work)
        return -self.layout.by_tile(force)

    def energy(self):
        return self.body.kernel.energy(self.u, self.history)[0]


class Points(Stepper):
    """Tiles of unit volume, each of which is strained evenly."""

    def __init__(self, folder, material, count=1, dim=3, **cell):
        element = ("interval", "quadrilateral", "hexahedron")[dim - 1]
        cell |= {"mesh": write_grid(folder / "point.msh", element, 1, solid), "degree": 1}
        case = {"cell": cell | {"quadrature_degree": 1}, "materials": {"soft": material}}
        super().__init__(body_of(case | {"domain": {"tiles": [count] + [1] * (dim - 1)}}))

    def strain(self, F, dt=1.0):
        """Return each point's Cauchy stress at its deformation gradient."""
        x = self.body.cell.x
        F = np.reshape(F, (-1, x.shape[1], x.shape[1]))
        self.piola = self.move(x @ F.swapaxes(1, 2) - x, dt).swapaxes(1, 2) @ x
        (self.measures,) = self.body.kernel.measures(self.u, self.history)
        return self.measures.cauchy.reshape(-1, 3, 3)


def von_mises(stress):
    deviator = stress - np.trace(stress, axis1=-2, axis2=-1)[..., None, None] / 3 * np.eye(3)
    return np.sqrt(1.5 * (deviator**2).sum(axis=(-2, -1)))


def coupon(material, strain, end, steps=1500):
    """Columns of a simulated test, in which a unit square in plane stress follows a formula in t.

    Its density is chosen so that the run takes about so many steps, and has no inertia to speak of.
    """
    layers = [{"region": "solid", "fraction": 1.0}]
    cell = {"shape": "laminate", "size": [1.0, 1.0], "layers": layers, "elements": 1, "degree": 1}
    case = {
        "cell": cell | {"plane": "stress"},
        "domain": {"tiles": [1, 1]},
        "materials": {"solid": material | {"density": 1.0}},
        "boundary": [
            {"on": "xmin", "displacement": {"x": 0}},
            {"on": "ymin", "displacement": {"y": 0}},
            {"on": "xmax", "displacement": {"x": strain}},
        ],
        "time": {"end": end},
        "contact": {"self": False},
        "output": {"frames": 0, "probes": {"end": "xmax"}},
    }
    speed = body_of(case).wave_speed
    result = vme.run(
        vme.load_case(case, {"materials.solid.density": (speed * end / steps) ** 2}), quiet=True
    )
    probes, force = result.probes, result.reactions["xmax.fx"]
    return {"time": probes["t"], "strain": probes["end.ux"], "stress": force}


def write_columns(path, columns):
    np.savetxt(
        path,
        np.column_stack([*columns.values()]),
        "%.9g",
        ",",
        header=",".join(columns),
        comments="",
    )
    return path
