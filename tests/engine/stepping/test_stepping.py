"""The schemes: order, stability, step control, momentum and energy."""

import numpy as np
import pytest
from mpi4py import MPI
from support import bar, cross, error, field, hole, inclusion, pulse, strip

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.engine.stepping.driver import Driver

SCHEMES = ["ee-cdm", "ee-ssm", "ei-ssm"]


def start(case, overrides):
    setup = build(vme.load_case(case, overrides), MPI.COMM_SELF)
    return Driver(setup.equations, setup.control, setup.equations.initial_state())


@pytest.mark.parametrize("kind", ["traction", "displacement", "velocity"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_scheme_has_its_declared_order(run, scheme, kind):
    implicit = scheme == "ei-ssm"
    case = bar(20, 64 if implicit else 4, contrast=2.0)
    case["boundary"] = [{"on": "xmin", kind: {"x": "0.002 * sin(pi * t / 0.6)**6"}}]
    case["body"] = {"damping": 0.5}
    longest = 0.01 if implicit else 0.002
    overrides = {"time.scheme": scheme, "time.end": 0.6, "method.solver_tolerance": 1e-8}
    if implicit:  # Even the shortest of the three steps is above the explicit limit.
        with pytest.raises(vme.InputError, match="stable limit"):
            run(case, {"time.step": longest / 4})
    fields = [field(run(case, overrides | {"time.step": longest / n})) for n in (1, 2, 4)]
    order = np.log2(error(fields[0], fields[1]) / error(fields[1], fields[2]))
    assert order == pytest.approx(start(case, overrides).control.scheme.order, abs=0.15)


def test_step_is_the_papers_formula_and_ends_exactly(run):
    stretch, h = 0.7, 1 / 80
    motion = {"x": f"{stretch - 1} * x"}
    case = bar() | {"initial": {"displacement": motion}}
    case["boundary"] = [{"on": ["xmin", "xmax"], "displacement": motion}]
    t = run(case, {"time.cfl": 0.8, "time.end": 0.123}).probes["t"]
    speed = np.sqrt((1 + stretch**-2) / 2)
    assert np.diff(t)[:-1] == pytest.approx(0.8 * h / np.sqrt(6) / speed, rel=1e-9)
    assert (t[0], t[-1]) == (0, 0.123)


def test_step_shortens_at_once_when_a_calm_body_is_struck(run):
    """The bound is refreshed rarely while nothing happens, but must not lag behind a blow."""
    case = bar() | {"time": {"end": 0.3}, "output": {"frames": 0, "probes": {"end": [0]}}}
    lags = []
    for onset in np.linspace(0.2, 0.24, 5):
        case["boundary"] = [{"on": "xmin", "velocity": {"x": f"0.3 * (t > {onset})"}}]
        t = run(case).probes["t"]
        steps = np.diff(t)
        lags.append(np.argmax(steps < 0.95 * steps[0]) - np.argmax(t > onset))
    assert min(lags) >= 0 and max(lags) <= 1


@pytest.mark.parametrize("model", ["neo-hookean", "st-venant-kirchhoff"])
@pytest.mark.parametrize(
    "motion",
    [
        {"x": 0},
        {"x": "-0.4 * x"},
        {"x": "0.5 * y", "y": "-0.2 * y"},
        {"x": "0.3 * x", "y": "0.3 * y"},
    ],
)
@pytest.mark.parametrize(
    ("element_type", "degree"), [("triangle", 2), ("quadrilateral", 1), ("hexahedron", 1)]
)
def test_frequency_bound_holds_and_is_not_wasteful(tmp_path, element_type, degree, motion, model):
    case = strip(tmp_path, element_type, None, degree, warp=0.1) | {"boundary": []}
    driver = start(
        case, {"initial.displacement": motion, "materials.stiff.model": model, "method.name": "dns"}
    )
    measured = driver.equations.measured_frequency(driver.state)
    assert measured <= driver.equations.frequency(driver.state) < 2.5 * measured


@pytest.mark.parametrize(("scheme", "limit"), [("ee-cdm", 1.0), ("ee-ssm", 1.87)])
def test_limit_of_a_scheme_is_sharp(run, scheme, limit):
    case = bar() | {
        "initial": {"velocity": {"x": "1e-6 * sin(1000 * x**2)"}},
        "time": {"end": 2.0, "scheme": scheme},
    }
    assert run(case, {"time.cfl": 0.99 * limit}).summary["min_J"] > 0.999
    with pytest.raises(vme.InputError, match="stable limit"):
        run(case, {"time.cfl": 1.05 * limit})


@pytest.mark.parametrize(
    "overrides",
    [
        {"time.scheme": "ee-cdm"},
        {},
        {"method.coarse_elements": 1},
        {"method.name": "coarse"},
        {"time.scheme": "ei-ssm", "method.solver_tolerance": 1e-9},
    ],
    ids=str,
)
@pytest.mark.parametrize("region", [inclusion, cross])
def test_free_body_keeps_its_momentum(tmp_path, region, overrides):
    case = strip(tmp_path, region=region, n=8) | {"boundary": []}
    case["initial"] = {"velocity": {"x": "0.05 + 0.03 * sin(x + y)", "y": "0.02 * x"}}
    setup = build(vme.load_case(case, overrides), MPI.COMM_SELF)
    driver, body = (
        Driver(setup.equations, setup.control, setup.equations.initial_state()),
        setup.body,
    )
    x = body.points(np.arange(6)[:, None], np.arange(body.cell.nodes))

    def momenta():
        p = body.layout.by_tile(body.times_mass(driver.state.v))
        r = x + body.layout.by_tile(driver.state.u)
        return p.sum(axis=(0, 1)), (r[..., 0] * p[..., 1] - r[..., 1] * p[..., 0]).sum()

    linear, angular = momenta()
    driver.run([])
    assert error(momenta()[0], linear) < (1e-6 if "ei-ssm" in overrides.values() else 1e-11)
    assert momenta()[1] == pytest.approx(angular, abs=1e-4 * np.abs(linear).max())


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("element_type", "degree"), [("interval", 2), ("triangle", 2), ("hexahedron", 1)]
)
def test_energy_ledger_closes(run, tmp_path, element_type, degree, scheme):
    case = strip(
        tmp_path, element_type, None, degree, inclusion if element_type == "interval" else hole
    )
    case["boundary"][0]["traction"] = {"x": pulse(0.06, 8)}
    result = run(
        case,
        {
            "time.scheme": scheme,
            "time.end": 10.0,
            "time.cfl": 0.3 if element_type == "interval" else None,
        },
    )
    e = result.energy
    assert error(e["kinetic"] + e["strain"], e["external"]) < 0.01
    assert not e["dissipated"].any()
    assert len(e["t"]) >= min(100, result.summary["steps"] + 1)
    assert result.summary["numerical_loss"] == pytest.approx(
        e["external"][-1] - e["kinetic"][-1] - e["strain"][-1]
    )
