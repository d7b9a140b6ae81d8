"""How soon the command answers, and a small case steps: `python benchmarks/startup.py`."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

VME = [sys.executable, "-m", "vme_fenicsx"]
PULSE = Path(__file__).parents[1] / "demos/pulse.toml"


def first_line(folder, *arguments):
    """The least of five waits for the first line. A run prints that just before it steps."""
    waits = []
    for _ in range(5):
        begun = time.perf_counter()
        with subprocess.Popen(
            [*VME, *arguments], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as process:
            process.stdout.readline()
            waits.append(time.perf_counter() - begun)
            if arguments[0] == "run":
                process.terminate()
            said = process.stdout.read()
        assert process.returncode in (0, 4), said  # Done, or stopped.
    return min(waits)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(f"vme --help: {first_line(folder, '--help'):.2f} s")
        for name in ("bar", "meshed-strip"):
            subprocess.run([*VME, "new", name, "."], cwd=folder, check=True, capture_output=True)
        for case in ("bar.toml", "meshed-strip.toml", PULSE):
            print(f"{Path(case).name}: {first_line(folder, 'run', case, '--overwrite'):.2f} s")
