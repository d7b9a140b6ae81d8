"""EI-SSM, the operator split, and the method as published."""

import numpy as np
import pytest
import runs
from mpi4py import MPI
from support import SOFT, bar, error, field, pulse, strip

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build

IMPLICIT = {"time.scheme": "ei-ssm"}


def driven_case(tmp_path, dim):
    case = bar(6, 4, contrast=3.0) if dim == 1 else strip(tmp_path, "quadrilateral", [2, 2])
    case["boundary"] = [
        {"on": "xmin", "traction": {a: "0.1 * sin(5 * t)" for a in "xy"[:dim]}},
        {"on": "xmax", "displacement": {"x": "0.02 * t**2"}},
    ]
    return case | {"method": {"coarse_elements": 1, "coarse_degree": 2}}


@pytest.mark.parametrize("scheme", ["ee-cdm", "ee-ssm", "ei-ssm"])
@pytest.mark.parametrize("dim", [1, 2])
def test_split_tends_to_exact(run, tmp_path, dim, scheme):
    case = driven_case(tmp_path, dim)
    step = {1: 0.004, 2: 0.01}[dim] * (8 if scheme == "ei-ssm" else 1)
    common = {"time.scheme": scheme, "time.step": step, "time.end": 8 * step}
    exact = field(run(case, common | {"method.solver_tolerance": 1e-10}))
    results = [
        run(case, common | {"method.coupling": "split", "method.split_tolerance": t})
        for t in (1e-3, 1e-6, 1e-9)
    ]
    errors = [error(field(result), exact) for result in results]
    assert errors[0] > 30 * errors[1] > 900 * errors[2]
    assert errors[2] < 1e-7
    assert np.all(np.diff([result.summary["split_iterations"] for result in results]) > 0)


def test_split_that_does_not_converge_is_an_error(run, tmp_path):
    with pytest.raises(vme.SimulationError, match="split did not converge"):
        run(driven_case(tmp_path, 1), {"method.coupling": "split", "method.split_iterations": 3})


@pytest.mark.parametrize("kernel", ["vector", "dolfinx"])
@pytest.mark.parametrize(
    ("element_type", "degree"), [("interval", 2), ("triangle", 2), ("hexahedron", 1)]
)
@pytest.mark.slow
def test_newton_and_anderson_agree(run, tmp_path, element_type, degree, kernel):
    case = strip(tmp_path, element_type, None, degree)
    tight = IMPLICIT | {"method.solver_tolerance": 1e-9, "time.end": 1.5}
    newton = run(case, tight | {"method.kernel": kernel})
    anderson = run(case, tight | {"method.solver": "anderson"})
    assert error(field(newton), field(anderson)) < 1e-6
    assert newton.summary["snes_iterations"] > newton.summary["steps"]


def test_stiff_inclusion_does_not_limit_the_implicit_step(run, tmp_path):
    case = strip(tmp_path, tiles=[4, 2], n=8)
    case["boundary"][0]["traction"] = {"x": pulse(0.1, 4)}
    explicit, implicit = (
        run(case, {"materials.stiff.E": 1e4} | scheme) for scheme in ({}, IMPLICIT)
    )
    assert explicit.summary["steps"] > 50 * implicit.summary["steps"]
    assert error(field(implicit), field(explicit)) < 0.01


@pytest.mark.parametrize("contrast", [10, 1e4])
@pytest.mark.slow
def test_free_array_turns_through_a_right_angle(run, tmp_path, contrast):
    rate = 0.05
    case = strip(tmp_path, tiles=[3, 3], n=8) | {"boundary": [], "time": {"end": np.pi / 2 / rate}}
    case["initial"] = {"velocity": {"x": f"-{rate} * (y - 1.5)", "y": f"{rate} * (x - 1.5)"}}
    result = run(case, IMPLICIT | {"materials.stiff.E": contrast, "method.solver": "anderson"})
    x, y = (field(result, "points")[:, :2] - 1.5).T
    assert error(field(result)[:, :2], np.column_stack([-y - x, x - y])) < 0.01
    total = result.energy["kinetic"] + result.energy["strain"]
    assert total == pytest.approx(total[0], rel=1e-3)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.slow
def test_default_implicit_step_lets_noise_die(run, dim):
    case = bar(8, 32) if dim == 1 else bar(6, 8, 2)
    noise = {
        "initial.velocity.x": "1e-5 * sin(1e4 * x**2 + 3e3 * y**2)",
        "method.solver": "anderson",
    }
    result = run(case, IMPLICIT | noise | {"time.end": 15.0 if dim == 1 else 4.0})
    total = result.energy["kinetic"] + result.energy["strain"]
    assert result.summary["steps"] > 150
    assert total[-20:].max() < total[20:40].max()


def test_implicit_trace_resolves_walls_on_the_outside(run):
    case = {
        "cell": {"shape": "honeycomb"},
        "domain": {"tiles": [2, 2]},
        "materials": {"solid": SOFT},
        "boundary": [{"on": "xmin", "traction": {"x": pulse(0.002, 8)}}],
        "time": {"end": 4.0},
        "output": {"frames": 1},
    }
    implicit = IMPLICIT | {"method.solver": "anderson"}
    assert error(field(run(case, implicit)), field(run(case))) < 0.01
    poor = run(case, implicit | {"method.coarse_elements": 3, "time.end": 0.1})
    assert any("domain's free sides" in warning for warning in poor.summary["warnings"])


def holes(traction, scale=1.0, E=1.0, density=1.0, duration=6):
    """Tiles with holes under a pulse, whose duration is in crossings of a tile."""
    period = duration * scale * (density / E) ** 0.5
    return {
        "cell": {"shape": "hole", "mesh_size": 0.12, "scale": scale},
        "domain": {"tiles": [2, 2]},
        "materials": {"matrix": SOFT | {"E": E, "density": density}},
        "boundary": [{"on": "xmin", "traction": {"x": f"{traction} * {pulse(1e-3 * E, period)}"}}],
        "time": {"end": 2 * period, "scheme": "ei-ssm"},
        "output": {"frames": 1},
    }


def set_up(case, overrides=None):
    return build(vme.load_case(case, overrides), MPI.COMM_SELF)


def test_implicit_run_under_a_narrow_load_is_accurate_or_warns(run):
    case = holes("exp(-((y - 0.8) / 0.05)**2)")
    short = {"time.end": 1.0, "domain.tiles": [1, 2]}
    found = vme.compare(run(case, short), run(case, short | {"time.scheme": "ee-ssm"}))
    assert found["displacement"]["max"] < 0.01 and found["stress"]["l2"] < 0.01
    given = set_up(case, {"method.coarse_elements": 2})
    assert any("tile [0, 0] is narrower" in warning for warning in given.warnings)


@pytest.mark.parametrize(
    ("changes", "narrow"),
    [
        ({}, False),
        ({"boundary": [{"on": "xmin", "traction": {"x": "t"}, "where": "y < 0.3"}]}, True),
        ({"boundary": [{"on": "xmin", "traction": {"x": "t"}, "where": "y < 1"}]}, False),
        ({"boundary": [{"on": "ymax", "velocity": {"y": "exp(-400 * (x - t / 6)**2)"}}]}, True),
        ({"body": {"force": {"x": "t * exp(-400 * ((x - 1)**2 + (y - 0.5)**2))"}}}, True),
        ({"initial": {"velocity": {"x": "sin(x)"}}}, False),
    ],
)
def test_which_loads_are_narrow(changes, narrow):
    setup = set_up(holes("(1 + y)") | changes, {"method.coarse_elements": 2})
    assert any("narrower" in warning for warning in setup.warnings) == narrow


def test_implicit_trace_and_step_do_not_depend_on_the_units():
    """The second cell is 1 µm wide, in SI units. Part of a face is held, and so keeps its nodes."""

    def choice(scale, E, density):
        case = holes("1", scale, E, density)
        case["boundary"].append(
            {"on": "xmax", "where": f"y < {scale / 2}", "displacement": {"x": 0}}
        )
        setup = set_up(case)
        cycles = setup.equations.frequency(setup.equations.empty_state()) * case["time"]["end"]
        return setup.method.choice.description, cycles

    description, cycles = choice(1.0, 1.0, 1.0)
    assert choice(1e-6, 1e9, 1e3) == (description, pytest.approx(cycles))


def test_implicit_run_says_beforehand_that_it_will_be_slow(tmp_path):
    def warns(case, overrides=None):
        return any("slower than 'dns'" in warning for warning in set_up(case, overrides).warnings)

    assert warns(holes("1", duration=0.2))
    assert not warns(strip(tmp_path, n=8), IMPLICIT | {"materials.stiff.E": 1e4})


def test_hard_steps_fall_back_and_are_retried(run):
    case = bar(10, 8) | {
        "boundary": [{"on": "xmin", "velocity": {"x": pulse(0.9, 0.3)}}],
        "viscosity": {},
    }
    stubborn = {"method.petsc_options": {"snes_max_it": 1}, "time.step": 0.1}
    result = run(case, IMPLICIT | stubborn)
    assert result.summary["tangent_assemblies"] > 0
    assert result.summary["retried_steps"] > 0
    assert result.probes["t"][-1] == 0.3
    assert error(field(result), field(run(case))) < 0.2


def test_implicit_run_that_must_invert_stops_with_a_message(run):
    crush = [{"on": "xmin", "velocity": {"x": "10 * t"}}, {"on": "xmax", "displacement": {"x": 0}}]
    with pytest.raises(vme.SimulationError, match=r"At t = .*(invert|not converge)"):
        run(bar(2, 4) | {"boundary": crush}, IMPLICIT | {"time.end": 1.0})


def test_petsc_options_reach_the_solver(run, tmp_path):
    case = driven_case(tmp_path, 1)
    with pytest.raises(vme.InputError, match="petsc_options"):
        run(case, IMPLICIT | {"method.petsc_options.snes_type": "guesswork"})
    result = run(case, IMPLICIT | {"method.petsc_options": {"snes_type": "ngmres", "snes_typo": 1}})
    unused = [warning for warning in result.summary["warnings"] if "PETSc" in warning]
    assert unused == ["PETSc did not use method.petsc_options.snes_typo."]


def test_published_is_for_one_dimension(run, tmp_path):
    with pytest.raises(vme.InputError, match="one dimension"):
        run(strip(tmp_path), {"method.coupling": "published"})


def test_published_starts_with_no_fine_field_and_keeps_its_own_parts(run):
    result = run(runs.Run(end=0.01).case())
    assert not field(result, "displacement_fine", 0).any()
    x, fine = field(result, "points")[:, 0], field(result, "displacement_fine")[:, 0]
    ends = np.isclose(x * 100, np.round(x * 100))
    assert np.abs(fine[ends]).max() < 1e-15 < 1e-6 < np.abs(fine).max()


@pytest.mark.parametrize(
    ("row", "factor"),
    [(runs.TABLE[0], 1.6), (runs.TABLE[1], 3), (runs.TABLE[4], 3), (runs.TEXT[0], 1.6)],
    ids=["ee-ssm", "ei-ssm", "ei-ssm-contrast", "coarse"],
)
def test_published_gives_the_papers_error(row, factor):
    case, stated, _ = row
    found = runs.simulate(case).errors(runs.simulate(case.reference))[-1]
    assert stated / factor < found < stated * factor


@pytest.mark.parametrize(
    "case",
    [row[0] for row in runs.TABLE if row[0].scheme == "ee-ssm"],
    ids=lambda r: str(r.contrast),
)
def test_default_coupling_is_dns_on_the_papers_rows(case):
    assert runs.simulate(case.exact).errors(runs.simulate(case.reference))[-1] < 1e-8


def test_central_differences_ring_and_the_sub_step_schemes_do_not():
    def roughness(scheme, cfl):
        profiles = runs.simulate(runs.Run(scheme=scheme, cfl=cfl, method="exact"))
        return np.abs(np.diff(profiles.stretch[-1])).sum()

    assert roughness("ee-cdm", 0.5) > 1.5 * max(roughness("ee-ssm", 1.0), roughness("ei-ssm", 0.5))
