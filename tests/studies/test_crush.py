"""`vme crush`: its curve, its figures, and its ways to end."""

import lattices
import numpy as np
import pytest
from support import SOFT, bar, error, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.studies.crush import curve


def solid(dim, **crush):
    """A unit cube of E = 1 and ν = 0, in which the nominal stress is (1 / λ - λ) / 2."""
    case = bar(tiles=1, elements=2, dim=dim)
    del case["time"], case["output"]
    return case | {"crush": {"speed": 0.002, "strain": 0.2} | crush, "body": {"damping": 0.5}}


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_solid_follows_its_closed_form(tmp_path, dim):
    case = vme.load_case(
        solid(dim, axis="x"),
        {
            "cell.elements": [16, 1, 1][:dim],
            "crush.speed": 0.002,
            "cell.degree": 1,
            "output.frames": 1,
        },
    )
    result = vme.crush(case, tmp_path, quiet=True)
    table, figures = result.table("crush"), result.summary["crush"]
    stretch = 1 - table["strain"]
    assert table["strain"][-1] == pytest.approx(0.2)
    for name in ("stress", "base_stress"):
        assert error(table[name], (1 / stretch - stretch) / 2) < 0.025
    energy = (0.8**2 - 1) / 4 - np.log(0.8) / 2
    assert figures["absorbed_energy"] == pytest.approx(energy, rel=0.02)
    assert figures["specific_energy"] == pytest.approx(figures["absorbed_energy"])
    assert figures["plateau_stress"] is None and figures["densification_strain"] is None
    assert figures["quasi_static"] and (tmp_path / "crush.png").exists()


def test_the_figures_of_a_curve_with_a_known_plateau_and_densification():
    """With σ = 1 + 10 (ε - 0.6)² beyond 0.6, the efficiency peaks where σ² = σ' ∫ σ dε."""
    strain = np.linspace(0, 0.9, 901)
    stress = (
        1 + 10 * np.maximum(strain - 0.6, 0) ** 2 + 0.5 * np.exp(-(((strain - 0.05) / 0.01) ** 2))
    )
    energy = np.cumsum(stress) * 0.001
    figures = curve.figures(strain, stress, stress)
    assert figures["plateau_stress"] == pytest.approx(1)
    assert figures["peak_stress"] == pytest.approx(1.5)
    assert figures["densification_strain"] == pytest.approx(
        strain[np.argmax(energy / stress)], abs=3e-3
    )
    assert (
        curve.figures(*(a[:650] for a in (strain, stress, stress)))["densification_strain"] is None
    )


def test_a_plateau_that_ends_on_a_crest_has_not_densified():
    strain = np.linspace(0, 0.425, 851)
    stress = 1 + 0.8 * np.sin(2 * np.pi * strain / 0.1)
    assert curve.figures(strain, stress, stress)["densification_strain"] is None


def test_resampling_keeps_the_impulse_and_the_filter_has_its_class():
    t = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, 50_000)) / 50_000
    force = 2 + np.sin(2 * np.pi * 20 * t)
    even, values = curve.resampled(t, force)
    assert np.trapezoid(values, even) == pytest.approx(np.trapezoid(force, t), rel=1e-9)
    # At its design frequency, 2.0775 times the class, the two passes halve the amplitude.
    assert np.ptp(curve.filtered(even, values, 20 / 2.0775)[200:-200]) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("channel_class", [1e-300, 0.01, 0.3, 3.0, 1e9])
def test_the_filter_keeps_the_impulse_of_a_record_that_starts_with_a_shock(channel_class):
    t = np.linspace(0, 1, 501)
    force = 1 + 30 * np.exp(-200 * t) + 10 * t**20
    smooth = curve.filtered(t, force, channel_class)
    assert np.trapezoid(smooth, t) == pytest.approx(np.trapezoid(force, t), rel=1e-12)
    assert smooth.min() > 0.5 and (smooth.max() < 10 or channel_class > 100)


def test_the_plateau_ends_where_the_specimen_is_dense():
    strain = np.linspace(0, 0.45, 901)
    stress = 1 + 400 * np.maximum(strain - 0.25, 0) ** 2
    figures = curve.figures(strain, stress, stress)
    assert figures["plateau_stress"] == pytest.approx(1, abs=0.01)
    assert figures["plateau_range"][1] == figures["densification_strain"] < 0.27
    assert figures["max_stress"] == pytest.approx(17)


def test_the_peak_of_a_slow_test_is_the_specimens_own(tmp_path):
    """A block that does not harden, in plane strain."""
    metal = {"model": "j2", "E": 1.0, "nu": 0.0, "density": 1.0, "yield_stress": 2e-4}
    case = solid(2, speed=1e-4, strain=0.04) | {"body": {}, "output": {"frames": 0}}
    case |= {"materials": {"a": metal, "b": metal}, "imperfection": {"amplitude": 0.0}}
    smooth = vme.crush(vme.load_case(case, {"cell.elements": 4}), tmp_path / "smooth", quiet=True)
    figures, table = smooth.summary["crush"], smooth.table("crush")
    assert figures["quasi_static"] and figures["modulus"] == pytest.approx(1, rel=0.02)
    assert figures["peak_stress"] == pytest.approx(2e-4 * 2 / 3**0.5 / 0.96, rel=0.02)
    assert table["displacement"][-1] == pytest.approx(0.04) and smooth.probes["platen.vy"][0] == 0
    assert error(table["force"], table["stress"]) < 1e-12


def test_a_blow_whose_shock_is_the_peak_is_not_quasi_static(tmp_path):
    case = {
        "cell": {"shape": "honeycomb", "thickness": 0.06, "wall_elements": 1},
        "domain": {"tiles": [1, 1]},
        "materials": {"solid": SOFT | {"model": "j2", "yield_stress": 3e-3}},
        "crush": {"speed": 8e-4, "strain": 0.15},
        "output": {"frames": 0},
    }
    smooth, blow = (
        vme.crush(vme.load_case(case, keys), tmp_path / name, quiet=True).summary
        for name, keys in {"smooth": {}, "blow": {"crush.rise": 0.0}}.items()
    )
    assert smooth["crush"]["quasi_static"] and not blow["crush"]["quasi_static"]
    assert blow["crush"]["peak_stress"] > 1.5 * smooth["crush"]["peak_stress"]
    assert not any("phase" in warning for warning in smooth["warnings"])


def test_a_drop_that_bottoms_out_says_so(tmp_path):
    """The closed form stores 0.02157 at a strain of 0.2, and the mass brings 0.04."""
    case = solid(1, speed=0.02, mass=200.0) | {"body": {}, "output": {"frames": 0}}
    case = vme.load_case(case, {"cell.elements": 16})
    summary = vme.crush(case, tmp_path / "deep", quiet=True).summary
    figures = summary["crush"]
    assert figures["bottomed_out"] and any("bottomed out" in w for w in summary["warnings"])
    assert figures["residual_speed"] == pytest.approx((0.01843 / 100) ** 0.5, rel=0.01)
    assert figures["peak_acceleration"] == pytest.approx(0.225 / 200, rel=0.1)
    stopped = vme.crush(vme.load_case(case, {"crush.mass": 50.0}), tmp_path / "soft", quiet=True)
    assert not stopped.summary["crush"]["bottomed_out"]
    assert stopped.summary["crush"]["residual_speed"] == 0


def test_a_honeycomb_is_crushed_until_it_is_dense(tmp_path):
    changes = {"domain.tiles": [2, 2], "cell.mesh_size": 0.0011}
    result = lattices.crush("honeycomb", 20.0, tmp_path, changes)
    penetration, overlap, gained = lattices.figures(result, 0.001)
    assert 0 < penetration < 0.1 and overlap <= 0.1 and gained < 0.01
    figures = result.summary["crush"]
    assert 0.5 < figures["densification_strain"] < 0.85 and not figures["quasi_static"]
    assert figures["absorbed_energy"] == pytest.approx(result.energy["external"][-1], rel=0.01)
    assert result.summary["case"]["imperfection"]["amplitude"] == 1e-3
    assert not [warning for warning in result.summary["warnings"] if "imperfection" in warning]
    names = [path.name for path in vme.plot(result, animation=False)]
    assert {"force.png", "crush.png", "deformed_4.png"} <= set(names)


def test_a_perfect_lattice_gets_a_warning(tmp_path):
    changes = {"domain.tiles": [2, 1], "domain.periodic": "x", "crush.strain": 0.2}
    perfect = {"imperfection.amplitude": 0.0, "output.frames": 0}
    result = lattices.crush("honeycomb", 5.0, tmp_path, changes | perfect)
    assert any("no imperfection" in warning for warning in result.summary["warnings"])


@pytest.mark.slow
def test_a_free_platen_ends_the_test_when_it_rebounds(tmp_path):
    case = solid(2, speed=0.01, mass=25.0) | {"body": {}, "output": {"frames": 0}}
    case = write_case(tmp_path / "drop.toml", case | {"time": {"scheme": "ee-cdm"}})
    done = vme_command("crush", case, "--out", tmp_path / "out", ranks=2)
    assert done.returncode == 0 and "absorbed energy" in done.stderr
    result = vme.Result(tmp_path / "out")
    assert result.summary["crush"]["absorbed_energy"] == pytest.approx(12.5e-4, rel=0.01)
    assert 0 < result.probes["platen.vy"][-1] < 5e-4
    again = vme.crush(case, tmp_path / "out", resume=True, quiet=True)
    assert again.summary["crush"] == pytest.approx(result.summary["crush"])
    with pytest.raises(vme.InputError, match=r"time\.end: this key is missing"):
        vme.run(case, tmp_path / "run")


def test_a_crush_that_fails_late_keeps_its_curve(tmp_path):
    case = solid(1, speed=0.02, strain=0.19) | {"output": {"frames": 0}}
    case["materials"]["a"] = {"model": "formula", "density": 1.0}
    case["materials"]["a"]["energy"] = (
        "(I1 - 3) / 4 - log(J) / 2 + 0.001 * (J - 1)**3 * log(J - 0.9)"
    )
    with pytest.raises(vme.SimulationError):
        vme.crush(vme.load_case(case), tmp_path, quiet=True)
    result = vme.Result(tmp_path)
    assert result.summary["status"] == "failed" and result.summary["crush"]["absorbed_energy"] > 0
    assert 0.05 < result.table("crush")["strain"][-1] < 0.19 and (tmp_path / "crush.png").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"crush.strain": 0.7}, "cannot reach 0.7"),
        ({"crush.strain": 1.2}, "crush.strain: expected less than 1"),
        ({"crush.speed": None}, "crush.speed: this key is missing"),
        ({"crush.rise": 1.0, "crush.mass": 1.0}, "'rise' is for a driven platen"),
        ({"crush.axis": "z"}, "no z axis"),
        ({"domain.periodic": "y"}, "y is periodic"),
        ({"method.name": "reduced"}, "needs contact, and method.name = 'reduced'"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, changes, message):
    with pytest.raises(vme.InputError, match=message):
        vme.crush(vme.load_case(solid(2), changes), tmp_path / "out")
    assert not (tmp_path / "out").exists()
