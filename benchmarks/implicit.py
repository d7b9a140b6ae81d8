"""EI-SSM beside EE-SSM as an inclusion inside the cell grows stiffer, on one core.

python benchmarks/implicit.py [CONTRAST ...]
"""

import sys
import tempfile
from pathlib import Path

import vme_fenicsx as vme

MATRIX = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
PULSE = "sin(pi * t / 4)**2 * (t < 4)"
CASE = {
    "cell": {"mesh": Path(__file__).parents[1] / "meshes" / "inclusion.msh"},
    "domain": {"tiles": [8, 4]},
    "materials": {"matrix": MATRIX, "inclusion": dict(MATRIX)},
    "boundary": [
        {"on": "xmin", "traction": {"x": f"0.1 * {PULSE}", "y": f"0.02 * {PULSE}"}},
        {"on": "xmax", "displacement": {"x": 0, "y": 0}},
    ],
    "time": {"end": 8.0},
    "output": {"frames": 4},
}


def main(contrasts, folder):
    print(
        "| Contrast | EE-SSM | EI-SSM steps | Newton | Anderson | L2 error |\n" + "|---" * 6 + "|"
    )
    for contrast in contrasts:

        def run(name, overrides, contrast=contrast):
            case = vme.load_case(CASE, {"materials.inclusion.E": contrast} | overrides)
            result = vme.run(case, Path(folder) / name, overwrite=True, quiet=True)
            return result, result.summary["seconds"]["stepping"]

        explicit, seconds = run("explicit", {})
        cells = []
        for solver in ("newton", "anderson"):
            implicit, ours = run(solver, {"time.scheme": "ei-ssm", "method.solver": solver})
            cells.append(f"{seconds / ours:.2g} times")
        error = vme.compare(implicit, explicit)["displacement"]["l2"]
        steps = [result.summary["steps"] for result in (explicit, implicit)]
        start = f"{contrast:g} | {steps[0]} steps, {seconds:.1f} s | {steps[1]}"
        print(f"| {start} | {' | '.join(cells)} | {100 * error:.2f} % |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main([float(word) for word in sys.argv[1:]] or [10, 100, 300, 1000, 1e4], scratch)
