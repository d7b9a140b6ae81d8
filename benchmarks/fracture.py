"""A brittle body-centred specimen that is crushed through its debris.

    python benchmarks/fracture.py cost | meshes | band

cost    The processor time of a run that erodes a tenth of its elements, over that without fracture.
meshes  The peak and the energies on the default mesh, and on one with eight times the elements.
band    A slice of a wider specimen, which breaks along its diagonals. It is drawn in results/.
"""

import sys
import time

import vme_fenicsx as vme

# In mm, s, tonnes and MPa.
RESIN = {"model": "neo-hookean", "E": 2000.0, "nu": 0.35, "density": 1.2e-9}
SPECIMEN = {
    "cell": {"shape": "body-centred", "size": 5.0, "radius": 0.5, "strut_elements": 6},
    "domain": {"tiles": [2, 2, 2]},
    "materials": {"solid": RESIN | {"fracture": {"stress": 50.0, "energy": 1.0}}},
    "method": {"mass_scaling": 1.0},
    "contact": {"friction": 0.3},
    "crush": {"speed": 5000.0, "strain": 0.15, "ends": "bonded", "rise": 1.2e-4},
}


def crush(name, keys):
    """Print the figures of a variant. Return its result and its seconds of stepping."""
    clock, processor = time.perf_counter(), time.process_time()
    case = vme.load_case(SPECIMEN, keys)
    result = vme.crush(case, out=f"results/fracture-{name}", overwrite=True, quiet=True)
    summary, e = result.summary, result.energy
    share = (time.process_time() - processor) / (time.perf_counter() - clock)
    seconds = share * summary["seconds"]["stepping"]
    made = (e["kinetic"] + e["strain"] + e["dissipated"] - e["external"]).max()
    print(
        f"{name}: {summary['eroded_elements']} of {result.frame(0).n_cells} elements eroded, "
        f"{summary['steps']} steps in {seconds:.1f} s, peak {summary['crush']['peak_stress']:.3f}, "
        f"work {e['external'][-1]:.1f}, dissipated {e['dissipated'][-1]:.1f}, made {made:.3f}",
        *summary["warnings"],
        sep="\n  ",
    )
    return result, seconds


def cost():
    whole = {"materials.solid": RESIN}
    rounds = [(crush("broken", {})[1], crush("whole", whole)[1]) for _ in range(4)]
    print("Ratios:", *(f"{a / b:.2f}" for a, b in rounds[1:]))  # The first round compiles.


def meshes():
    for count in (6, 12):
        crush(f"mesh-{count}", {"cell.strut_elements": count})


def band():
    keys = {"domain.tiles": [4, 1, 4], "domain.periodic": ["y"], "crush.rise": 2.4e-4}
    result, _ = crush("band", keys)
    vme.plot(result, field="velocity.x", camera="-y", animation=False)


if __name__ == "__main__":
    {"cost": cost, "meshes": meshes, "band": band}[sys.argv[1]]()
