"""The cost of a step with each kind of material, over that of a neo-Hookean one.

    python benchmarks/materials.py [ELEMENT ...]

A step includes the bound on the stable step. The body swells unevenly in one direction, so that
with a low yield stress every point yields in every stage. Times are CPU times, the best of several
rounds in which the materials take turns.
"""

import itertools
import sys
import time

from speed import CELLS, MATERIALS, driver

ELASTIC = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
METAL = ELASTIC | {"model": "j2"}
TERM = {"g": 0.2, "tau": 1.0}
RELAXING = ELASTIC | {"moduli": "instantaneous"}
ROWS = {
    "`neo-hookean`": ELASTIC,
    "`j2`, nothing yields": METAL | {"yield_stress": "1 + ep"},
    "`j2`, all yields": METAL | {"yield_stress": "1e-9 + 0.01 * ep"},
    "The same with a table": METAL | {"yield_stress": [[0, 1e-9], [0.01, 1e-4], [1, 0.005]]},
    "The same with Johnson-Cook": METAL
    | {"yield_stress": "(1e-9 + 1e-5 * ep**0.3) * (1 + 0.01 * log(max(rate / 1e-6, 1)))"},
    "One Prony term": RELAXING | {"prony": [TERM]},
    "Three Prony terms": RELAXING | {"prony": [TERM] * 3},
    "Smoothed rubber": ELASTIC | {"nu": 0.499},
}
ROWS["`neo-hookean` with `fracture`, unbroken"] = ELASTIC | {
    "fracture": {"stress": 1, "energy": 10}
}
ROWS["`j2` with `fracture`, all yields"] = ROWS["`j2`, all yields"] | {
    "fracture": {"strain": 1, "energy": 10}
}
IN_PLANE_STRESS = ("`neo-hookean`", "`j2`, nothing yields", "`j2`, all yields", "One Prony term")
ROUNDS, STEPS = 7, 8


def measure(element):
    """For each material, the seconds of a step and the bytes of history for each DoF."""
    motion = {"boundary": [], "initial": {"velocity": {"x": "1e-3 * x"}}, "contact.self": False}
    rows = [(material, {}) for material in ROWS.values()]
    if element.startswith("2D"):
        rows += [(ROWS[name], {"cell.plane": "stress"}) for name in IN_PLANE_STRESS]
    drivers = [
        driver(element, motion | keys | {"materials": dict.fromkeys(MATERIALS, material)})
        for material, keys in rows
    ]
    best = [float("inf")] * len(drivers)
    for _ in range(ROUNDS):
        for i, stepper in enumerate(drivers):
            stepper.advance()  # Brings its arrays back into the cache.
            start = time.process_time()
            for _ in range(STEPS):
                stepper.advance()
            best[i] = min(best[i], time.process_time() - start)
    states = [stepper.state for stepper in drivers]
    sizes = [2 * sum(array.nbytes for array in s.history.values()) / s.u.size for s in states]
    return [f"{t / best[0]:.2f} ({size:.0f} B)" for t, size in zip(best, sizes, strict=True)]


def main():
    elements = sys.argv[1:] or list(CELLS)
    columns = [measure(element) for element in elements]
    print(f"| Material | {' | '.join(elements)} |\n|---|{'---|' * len(elements)}")
    names = [*ROWS, *(f"{name}, in plane stress" for name in IN_PLANE_STRESS)]
    for name, *cells in itertools.zip_longest(names, *columns, fillvalue=""):
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
