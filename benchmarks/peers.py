"""An elastic step and a plastic crush beside Akantu and CalculiX, on one core each.

    python benchmarks/peers.py [elastic] [crush] [--akantu PYTHON] [--calculix CCX]

Neither is a dependency, and one that is absent is skipped. To install both in a folder `peers`:

    micromamba create -p ./peers -c conda-forge python=3.11 pip calculix
    peers/bin/pip install akantu

Then give `--akantu peers/bin/python --calculix peers/bin/ccx`. All times are processor times.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import peer_crush
import peer_elastic

PARTS = {"elastic": peer_elastic.compare, "crush": peer_crush.compare}


def installed(python, ccx):
    """The program of each peer that is there."""
    programs = {"Akantu": shutil.which(python), "CalculiX": shutil.which(ccx)}
    probe = [python, "-c", "import akantu"]
    if programs["Akantu"] and subprocess.run(probe, capture_output=True).returncode:
        programs["Akantu"] = None
    for name in (name for name, program in programs.items() if not program):
        print(f"{name} was not found, and is skipped.")
    return {name: os.path.abspath(program) for name, program in programs.items() if program}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(PARTS))
    parser.add_argument("--akantu", default=sys.executable, help="a Python that has Akantu")
    parser.add_argument("--calculix", default="ccx", help="CalculiX's solver")
    options = parser.parse_args()
    programs = installed(options.akantu, options.calculix)
    with tempfile.TemporaryDirectory() as folder:
        for part in options.parts or PARTS:
            PARTS[part](programs, Path(folder))


if __name__ == "__main__":
    main()
