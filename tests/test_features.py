"""The table of docs/features.md says what the product does."""

import itertools
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import ROOT, error, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.build import adaptive

SOLID = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
RAMP = {"signal": "ramp", "duration": 4, "amplitude": -0.004}
BASE = {
    "cell": {"shape": "hole", "radius": 0.25, "mesh_size": 0.2},
    "domain": {"tiles": [3, 2]},
    "materials": {"matrix": SOLID},
    "boundary": [
        {"on": "ymin", "displacement": {"x": 0, "y": 0}},
        {"on": "ymax", "traction": {"y": RAMP}},
    ],
    "time": {"end": 3.0},
    "output": {"frames": 2, "probes": {"top": "ymax", "inner": [2.1, 1.1]}},
    "harmonic": {"frequencies": [0.02]},
    "modes": {"count": 2},
}
BALL = {"name": "ball", "shape": "sphere", "radius": 0.5, "centre": [0.5, 2.501]}
# The changes to the case, by the first words of the table's row.
FEATURES = {
    "Self-contact": {"contact": {"self": True, "friction": 0.2}},
    "Rigid bodies": {"rigid": [BALL | {"mass": 1.0, "velocity": {"y": -0.01}}]},
    "Mapped tiles": {"domain.map": ["x", "y * (1 - 0.05 * sin(pi * (x - 0.5) / 3)**2)"]},
    "Plasticity": {
        "materials.matrix.model": "j2",
        "materials.matrix.yield_stress": "0.003 + 0.1 * ep",
    },
    "Relaxation": {
        "materials.matrix.prony": [{"g": 0.3, "tau": 1.0}],
        "materials.matrix.moduli": "instantaneous",
    },
    "Fracture": {"materials.matrix.fracture": {"stress": 5e-4, "energy": 2e-6}},
    "Pressure": {"boundary": [*BASE["boundary"], {"on": "pore", "pressure": RAMP}]},
    "Bulk viscosity": {"viscosity": {}},
    "Imperfections": {"imperfection.amplitude": 1e-3},
    "Mass scaling": {"method.mass_scaling": 2.0},
    "Periodic sides": {"domain.periodic": ["x"]},
    "Empty tiles": {"tile_cells": [{"cell": "empty", "tiles": {"x": 1, "y": 1}}]},
    "Several cells": {"cell.radius": "0.25 - 0.05 * j"},
    "Face sheets": {
        "sheet": [{"on": "ymin", "thickness": 0.2, "region": "skin"}],
        "materials.skin": SOLID,
    },
    "A preload": {"initial.preload": True, "body.acceleration": {"y": -0.001}},
}
# What a message must say to name each feature.
NAMES = {
    "Self-contact": "contact",
    "Rigid bodies": "rigid",
    "Mapped tiles": "map",
    "Plasticity": "j2|plastic",
    "Relaxation": "prony|relaxation",
    "Fracture": "fracture",
    "Bulk viscosity": "viscosity",
    "Imperfections": "imperfection",
    "Mass scaling": "mass.scaling",
    "Empty tiles": "empty tiles",
    "Several cells": "several cells|grad",
    "Face sheets": "sheet",
    "A preload": "preload",
}
# A fork whose upper arm is pressed on to its lower one.
FORK = {
    "cell": {
        "shape": "laminate",
        "size": [1.0, 0.1],
        "layers": [{"region": "matrix", "fraction": 1.0}],
        "elements": [4, 1],
    },
    "domain.tiles": [3, 3],
    "tile_cells": [{"cell": "empty", "tiles": {"x": [1, 2], "y": 1}}],
    "time.end": 5.0,
    "output.probes": {"top": "ymax"},
}
# Where BASE is no fair control for a feature: the changes to both cases, and to the control alone.
CONTROLS = {
    "Self-contact": (FORK, {"contact": {"self": False}}),
    "Plasticity": ({}, FEATURES["Plasticity"] | {"materials.matrix.yield_stress": 1e3}),
    "A preload": ({"body.acceleration": {"y": -0.001}}, {}),
}
# For each column: its command, its changes to the case, and what a message must say to name it.
COLUMNS = {
    "`vme`, `dns`": (vme.run, {}, "vme"),
    "`adaptive`": (vme.run, {"method.name": "adaptive"}, "'adaptive'"),
    "`reduced`": (vme.run, {"method.name": "reduced"}, "'reduced'"),
    "`coarse`": (vme.run, {"method.name": "coarse"}, "'coarse'"),
    "`ei-ssm`": (vme.run, {"time.scheme": "ei-ssm"}, "'ei-ssm'"),
    "`static`": (vme.static, {}, "vme static"),
    "`modes`": (vme.modes, {}, "vme modes"),
    "`harmonic`": (vme.harmonic, {}, "vme harmonic"),
}
# A feature's effect is a relative change above the first figure. Below the second there is none.
EFFECT, ROUND_OFF = 1e-4, 1e-8


def solve(command, *changes):
    merged = {key: value for change in changes for key, value in change.items()}
    return command(vme.load_case(BASE, merged), quiet=True)


def answer(result):
    """The frequencies, the amplitudes or the last displacements that a user would read."""
    command = result.summary.get("command", "run")
    if command == "modes":
        return np.array(result.summary["frequencies"])
    table = result.table("response" if command == "harmonic" else "probes")
    return np.array(
        [v[-1] for name, v in table.items() if re.fullmatch(r"(top|inner)\.u.(\.re|\.im)?", name)]
    )


def promised(feature, column):
    page = (ROOT / "docs" / "features.md").read_text(encoding="utf-8")
    header, _, *rows = (
        [cell.strip() for cell in row.split("|")]
        for row in re.findall(r"^\|.*", page, re.MULTILINE)
    )
    return next(row for row in rows if feature in row[1])[header.index(column)]


@pytest.mark.slow
@pytest.mark.parametrize(("feature", "column"), list(itertools.product(FEATURES, COLUMNS)))
def test_a_feature_does_what_the_table_says(feature, column, monkeypatch):
    # This case is too small to gain by reduction, so lift the limits on that.
    monkeypatch.setattr(adaptive, "REDUCED_TILES", 1)
    monkeypatch.setattr(adaptive, "_REDUCED_DOFS", {2: 0})
    command, changes, name = COLUMNS[column]
    entry, (both, control) = promised(feature, column), CONTROLS.get(feature, ({}, {}))
    given = FEATURES[feature]
    if feature == "Pressure" and command in (vme.modes, vme.harmonic):  # It must act at t = 0.
        given = {"boundary": [*BASE["boundary"], {"on": "pore", "pressure": 0.004}]}
    if entry == "Fixed or driven":
        given, entry = {"rigid": [BALL | {"velocity": {"y": -0.01}}]}, "Yes"

    def effect(*more):
        result = solve(command, both, changes, given, *more)
        return result, error(answer(result), answer(solve(command, both, changes, control, *more)))

    if entry in ("Refused", "Stops at the first touch"):
        with pytest.raises(vme.InputError if entry == "Refused" else vme.SimulationError) as caught:
            effect()
        cause = re.split(r"\. (?=Use|Set|Remove)", str(caught.value))[0]
        assert re.search(NAMES[feature], cause, re.IGNORECASE)
        assert name in cause if entry == "Refused" else "Surfaces touch" in cause
        return
    result, change = effect()
    if entry in ("Yes", "In full tiles", "All full", "Long-term moduli"):
        assert change > EFFECT
    else:
        assert entry in ("Ignored", "Elastic", "Instantaneous moduli", "As a preload", "Always")
        assert change < ROUND_OFF
    if entry == "Ignored":
        assert re.search(NAMES[feature], " ".join(result.summary["ignored"]))
    elif entry == "As a preload":
        assert effect({"initial.preload": True})[1] > EFFECT
    elif entry == "Always":
        assert result.probes["t"][0] == 0 and result.probes["top.uy"][0] < -1e-3
    elif entry.endswith("moduli"):
        assert any(entry.lower() in warning for warning in result.summary["warnings"])
    elif entry == "All full":
        assert re.search(NAMES[feature], result.summary["adaptive"]["reason"], re.IGNORECASE)
    elif entry == "Yes" and column == "`adaptive`":
        assert "reason" not in result.summary["adaptive"]


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(FEATURES, 2)))
def test_any_two_features_run_together_and_balance_their_energy(first, second):
    refused = {("Fracture", "A preload"): "fracture.*preload"}
    refused |= {("Mapped tiles", "Mass scaling"): "mass_scaling.*map"}
    if words := refused.get((first, second)):
        with pytest.raises(vme.InputError, match=words):
            solve(vme.run, FEATURES[first], FEATURES[second])
        return
    result = solve(vme.run, FEATURES[first], FEATURES[second])
    assert abs(result.summary["numerical_loss"]) < 0.01 * np.abs(result.energy["external"]).max()


@pytest.mark.slow
def test_a_sweep_of_graded_plastic_sandwiches_is_killed_and_resumed_on_other_ranks(tmp_path):
    case = {
        "cell": {"shape": "honeycomb", "thickness": "0.1 + 0.03 * j", "wall_elements": 2},
        "domain": {"tiles": [2, 2]},
        "sheet": [{"on": ["ymin", "ymax"], "thickness": 0.1, "region": "skin"}],
        "materials": {"solid": SOLID | {"model": "j2", "yield_stress": 0.02}, "skin": SOLID},
        "crush": {"speed": 0.02, "strain": 0.15, "rise": 0.0},
        "output": {"frames": 2, "checkpoint_seconds": 0.2},
    }
    path, out = write_case(tmp_path / "case.toml", case), tmp_path / "out"
    sweep = [
        "sweep",
        path,
        "--command",
        "crush",
        "--vary",
        "materials.solid.yield_stress=0.01,0.02,0.03",
    ]
    with subprocess.Popen([sys.executable, "-m", "vme_fenicsx", *sweep, "--out", out]) as job:
        while job.poll() is None and not any(out.glob("cases/00001/checkpoint/*.json")):
            time.sleep(0.01)
        job.kill()
    assert job.returncode == -signal.SIGKILL
    done = vme_command(*sweep, "--out", out, "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    assert vme_command(*sweep, "--out", tmp_path / "whole").returncode == 0
    resumed, whole = (
        vme.Result(folder).table("sweep")["crush.absorbed_energy"]
        for folder in (out, tmp_path / "whole")
    )
    assert resumed == pytest.approx(whole, rel=1e-6) and (np.diff(whole) > 0).all()
