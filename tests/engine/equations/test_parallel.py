"""The same answers on one, two and three ranks."""

import json

import numpy as np
import pytest
from support import ROOT, bar, cross, error, field, hole, launch, pulse, strip, write_case

import vme_fenicsx as vme

# One start of MPI serves all the cases.
SCRIPT = """
import sys
from pathlib import Path
import vme_fenicsx as vme
for case in sorted(Path(sys.argv[1]).glob("*.toml")):
    vme.run(case, case.with_suffix("." + sys.argv[2]), quiet=True)
"""

RICH = [
    {"on": "xmin", "displacement": {"x": pulse(0.05, 2)}, "traction": {"y": pulse(0.01, 2)}},
    {"on": "xmax", "absorbing": True},
    {"on": "ymax", "striker": {"mass": 2.0, "velocity": -0.02}},
]
TIGHT = {"solver_tolerance": 1e-11}
LINE = {
    "initial": {"displacement": {"x": "0.01 * exp(-((x - 0.5) / 0.2)**2)"}},
    "time": {"end": 0.03},
}

CASES = {
    "one-tile": lambda d: strip(d, tiles=[1, 1]),
    "default": lambda d: strip(d, tiles=[5, 4], region=hole, n=12) | {"time": {"end": 1.5}},
    "periodic": lambda d: strip(d, region=cross) | {"domain": {"tiles": [2, 3], "periodic": ["y"]}},
    "patch": lambda d: (
        strip(d) | {"boundary": RICH, "method": {"coarse_elements": 1}, "body": {"damping": 0.1}}
    ),
    "coarse": lambda d: (
        strip(d, n=8) | {"boundary": RICH, "method": {"name": "coarse", "coarse_elements": 1}}
    ),
    "part-of-a-side": lambda d: (
        strip(d, tiles=[3, 1])
        | {"boundary": [{"on": "ymin", "where": "x < 1", "velocity": {"y": pulse(0.05, 2)}}]}
    ),
    "graded": lambda d: strip(d) | {"tile_materials": [{"density": "1 + x"}], "viscosity": {}},
    "three-dimensions": lambda d: strip(d, "tetrahedron", [2, 2, 2], 1) | {"boundary": RICH},
    "dolfinx": lambda d: (
        strip(d, tiles=[2, 1])
        | {"method": {"kernel": "dolfinx"}, "time": {"end": 1.0, "scheme": "ee-cdm"}}
    ),
    "weak-forms": lambda d: (
        strip(d, tiles=[2, 1])
        | {
            "method": TIGHT | {"kernel": "dolfinx", "coupling": "split"},
            "time": {"end": 0.04, "step": 0.04, "scheme": "ei-ssm"},
        }
    ),
    "weak-forms-explicit": lambda d: (
        strip(d, tiles=[2, 1])
        | {
            "method": {"kernel": "dolfinx", "coupling": "split"},
            "time": {"end": 0.02, "step": 0.01, "scheme": "ee-cdm"},
        }
    ),
    "newton": lambda d: (
        strip(d, n=8)
        | {"boundary": RICH, "method": TIGHT, "time": {"end": 0.3, "scheme": "ei-ssm"}}
    ),
    "anderson": lambda d: (
        strip(d, "hexahedron", [2, 1, 1], 1)
        | {"method": TIGHT | {"solver": "anderson"}, "time": {"end": 0.3, "scheme": "ei-ssm"}}
    ),
    "split": lambda d: (
        strip(d, tiles=[2, 1])
        | {"method": TIGHT | {"coupling": "split"}, "time": {"end": 0.1, "scheme": "ei-ssm"}}
    ),
    "published": lambda d: bar(2, 8) | LINE | {"method": {"coupling": "published"}},
}


@pytest.mark.parametrize("ranks", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_ranks_agree(tmp_path, ranks):
    for name, make in CASES.items():
        case = make(tmp_path)
        case["output"]["frames"] = 1
        case["time"]["end"] = min(case["time"]["end"], 0.8)
        vme.run(write_case(tmp_path / f"{name}.toml", case), tmp_path / f"{name}.1", quiet=True)
    done = launch("-c", SCRIPT, tmp_path, ranks, ranks=ranks)
    assert done.returncode == 0, done.stderr
    for name in CASES:
        one, many = (vme.Result(tmp_path / f"{name}.{count}") for count in (1, ranks))
        assert many.summary["ranks"] == ranks
        for key in ("steps", "dofs", "warnings"):
            assert many.summary[key] == one.summary[key], name
        for quantity in (
            "points",
            "displacement",
            "displacement_coarse",
            "velocity",
            "cauchy_stress",
        ):
            assert error(field(many, quantity), field(one, quantity)) < 1e-9, (name, quantity)
        for table in ("probes", "energy", "reactions"):
            ours, theirs = (np.array(list(getattr(r, table).values())) for r in (many, one))
            assert np.abs(ours - theirs).max() <= 1e-9 * np.abs(theirs[1:]).max(initial=1e-6), (
                name,
                table,
            )


TRAFFIC = """
import json, sys
sys.path.insert(0, sys.argv[1])
from mpi4py import MPI
from traffic import traffic
found = []
for tiles in (2, 6, 24):
    overrides = {"domain.tiles": [2 * tiles, tiles]}
    log = MPI.COMM_WORLD.allreduce(traffic(sys.argv[2], overrides, sys.argv[3])[1])
    found.append([max(n for k, n in log if k == kind) for kind in ("collective", "exchange")])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found[1:]))
"""


@pytest.mark.parametrize("method", ["vme", "reduced"])
@pytest.mark.slow
def test_nothing_that_all_ranks_share_grows_with_the_domain(tmp_path, method):
    """With 16 times the tiles, neighbours exchange what a cut of 4 times the length holds."""
    case = strip(tmp_path, degree=1) | {"time": {"end": 0.5}, "method": {"name": method}}
    if method == "reduced":
        case["method"] |= {"tolerance": 0.05, "cell_folder": tmp_path / "cells"}
    path = write_case(tmp_path / "case.toml", case)
    done = launch("-c", TRAFFIC, ROOT / "benchmarks", path, tmp_path / "out", ranks=2)
    assert done.returncode == 0, done.stderr
    small, large = json.loads(done.stdout)
    assert large[0] < 1.05 * small[0]
    assert 3 * small[1] < large[1] <= 4 * small[1]
