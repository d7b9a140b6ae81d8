"""Small signals that ride on a large load."""

import numpy as np
import pytest
from support import pulse, strip

import vme_fenicsx as vme
from vme_fenicsx.expressions.formula import parse
from vme_fenicsx.expressions.signals import VARIABLES, Field, Table
from vme_fenicsx.expressions.symbolic import ONE
from vme_fenicsx.methods.reduced.signals import signals

END, POINTS = 80.0, np.random.default_rng(0).uniform(0, 4, (8, 2))
RAMP = "sin(pi * min(t, 16) / 32)**2"
BURST = "(abs(t - 30) < 8) * cos(pi * (t - 30) / 16)**2 * sin(2.5 * t)"


def formula(text):
    return Field("load", parse(text, VARIABLES))


def table(text, noise=0.0):
    times = np.linspace(0, END, 1601)
    values = formula(text).at(POINTS[:1])(times) + noise * np.random.default_rng(1).normal(
        size=1601
    )
    return Field("load", ONE, Table(times, values))


@pytest.mark.parametrize(
    "field",
    [
        formula(f"{RAMP} + 1e-9 * {BURST}"),
        formula(f"min(t / 16, 1) * (1 + 1e-3 * {BURST})"),
        formula(f"{RAMP} * y + 1e-3 * cos(x) * {BURST}"),
        table(f"{RAMP} + 1e-3 * {BURST}"),
        table(f"{RAMP} + 0.02 * {BURST}", noise=1e-3),
    ],
    ids=["sum", "product", "two shapes", "table", "noisy table"],
)
def test_a_burst_is_found_however_small(field):
    found = max(signals(field, 0, END, POINTS, 60.0))
    assert found.centre == pytest.approx(2.5, rel=0.15) and 2.5 < found.highest < 4
    assert found.rides


@pytest.mark.parametrize("text", [RAMP, "min(t / 3, 1)", "1 * (t > 5)", "t", pulse(1, 30)])
def test_kinks_jumps_and_noise_are_no_fast_signals(text):
    for field in (formula(text), table(text), table(text, noise=1e-3)):
        assert all(signal.highest < 0.5 for signal in signals(field, 0, END, POINTS, 60.0))


def test_a_short_blow_in_a_long_run_does_not_ride_on_anything():
    found = signals(formula(pulse(1, 1)), 0, 3000.0, POINTS, 60.0)
    assert found and not any(signal.rides for signal in found)


def test_reduced_refuses_a_small_signal_on_another_side_that_it_cannot_follow(tmp_path, run):
    case = strip(tmp_path) | {"method": {"name": "reduced"}, "time": {"end": END}}
    case["boundary"] = [
        {"on": "xmin", "traction": {"x": f"0.01 * {RAMP}"}},
        {"on": "xmax", "traction": {"y": "1e-6 * sin(12 * t)"}},
    ]
    with pytest.raises(vme.InputError, match=r"cannot follow a small signal.*'vme'"):
        run(case)
