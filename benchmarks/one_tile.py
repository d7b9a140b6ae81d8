"""The speed of one large tile for each unknown, over that of a full block of such tiles.

    python benchmarks/one_tile.py

Times are of whole steps, and are the best of some alternating rounds.
"""

from threadpoolctl import threadpool_limits
from touching import seconds, start

import vme_fenicsx as vme
from vme_fenicsx.engine.kernels.native import lane_count

RUBBER = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
METAL = RUBBER | {"model": "j2", "yield_stress": "1e-9 + 0.01 * ep"}
SOLID = {"shape": "laminate", "layers": [{"region": "matrix", "fraction": 1.0}]}
CELLS = {
    "2D, quadratic triangles": ({"shape": "hole", "mesh_size": 0.018}, 2),
    "2D, quadratic quadrilaterals": (SOLID | {"size": [1.0, 1.0], "elements": 56}, 2),
    "3D, quadratic tetrahedra": ({"shape": "hole", "size": [1.0] * 3, "mesh_size": 0.1}, 3),
    "3D, linear hexahedra": (SOLID | {"size": [1.0] * 3, "elements": 20, "degree": 1}, 3),
}


def share(cell, dim, material):
    case = {
        "cell": cell,
        "materials": {"matrix": material},
        "initial": {"velocity": {"x": "1e-3 * x"}},
        "contact": {"self": False},
        "method": {"name": "dns"},
        "time": {"end": 1e3},
    }
    counts = (1, lane_count())
    drivers = [start(vme.load_case(case, {"domain.tiles": [n, 1, 1][:dim]})) for n in counts]
    rounds = [[seconds(driver, 16) / driver.equations.dofs for driver in drivers] for _ in range(7)]
    one, block = map(min, zip(*rounds, strict=True))
    return f"{block / one:.0%} ({drivers[0].equations.dofs:,} unknowns)"


if __name__ == "__main__":
    print("| Cell | Neo-Hookean | `j2`, all yields |\n|---|---|---|")
    with threadpool_limits(1):
        for name, (cell, dim) in CELLS.items():
            print(
                f"| {name} | {share(cell, dim, RUBBER)} | {share(cell, dim, METAL)} |", flush=True
            )
