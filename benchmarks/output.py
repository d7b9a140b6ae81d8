"""What a run's output costs beside its steps: `python benchmarks/output.py`."""

import tempfile
import time
from pathlib import Path

import vme_fenicsx as vme

SOFT = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
MATERIALS = {"matrix": SOFT, "inclusion": SOFT | {"E": 10.0}}
LAYERS = [{"region": name, "fraction": 0.5} for name in MATERIALS]
LAMINATE = {"shape": "laminate", "size": 1.0, "layers": LAYERS, "elements": 8}

# A name, the cell, its tiles, and the end: the pulse gets about half way.
CASES = [
    ("1D laminate, 100 tiles", LAMINATE, [100], 40.0),
    ("2D inclusion, 32 x 8 tiles", {"shape": "inclusion"}, [32, 8], 12.0),
    ("2D inclusion, 96 x 2 tiles", {"shape": "inclusion"}, [96, 2], 40.0),
]


def seconds(cell, tiles, end, frames):
    """The times of the bare steps, their control and the output, in a run with three probes."""
    places = [[tiles[0] * share, 0.1][: len(tiles)] for share in (0.1, 0.25, 0.4)]
    case = {
        "cell": cell,
        "domain": {"tiles": tiles},
        "materials": MATERIALS,
        "boundary": [{"on": "xmin", "traction": {"x": "0.02 * sin(pi * t / 6)**2 * (t < 6)"}}],
        "method": {"name": "dns"},
        "time": {"end": end},
        "output": {"frames": frames, "probes": dict(zip("abc", places, strict=True))},
    }
    with tempfile.TemporaryDirectory() as folder:
        summary = vme.run(vme.load_case(case), folder, quiet=True).summary
        size = sum(path.stat().st_size for path in Path(folder).rglob("*"))
    times = summary["seconds"]
    return summary["steps"], times["stepping"], times["output"], size


def plain_write(size):
    """The seconds that it takes merely to write as many bytes."""
    chunk = bytes(2**20)
    with tempfile.TemporaryFile() as file:
        begun = time.perf_counter()
        for _ in range(size // len(chunk)):
            file.write(chunk)
        return time.perf_counter() - begun


if __name__ == "__main__":
    for name, *case in CASES:
        seconds(*case[:2], 1.0, 1)  # This compiles.
        steps, stepping, tables, _ = seconds(*case, 0)
        print(
            f"{name}, {steps} steps in {stepping:.2f} s: "
            f"probes, energies and checkpoint {tables / stepping:.1%} of that"
        )
        _, stepping, output, size = seconds(*case, 50)
        print(
            f"  50 frames, {size / 1e6:.0f} MB: output {output:.2f} s, "
            f"{output / (stepping + output):.0%} of the run; "
            f"plain write {plain_write(size):.2f} s"
        )
