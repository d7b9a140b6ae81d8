"""A tensile test, as a machine exports it, becomes the flow curve that it came from."""

import re

import numpy as np
import pytest
from solids import coupon, write_columns
from support import bar, shared, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.case.materials import MaterialTable
from vme_fenicsx.discretise import hardening
from vme_fenicsx.discretise.materials import Recipe

E, NU = 200e3, 0.3
STEEL = {"model": "j2", "E": E, "nu": NU, "density": 7.8e-9}


def flow(ep):
    return 300 + 350 * (1 - np.exp(-12 * ep))


# Where the slope of the flow curve equals the stress.
NECKING = np.log(350 * 13 / 650) / 12


def record(rows=3000, noise=0.0, toe=0.0, preload=0.0, machine=0.0):
    """The textbook's engineering curve. Past necking it falls, and then the coupon breaks."""
    ep = np.r_[np.zeros(200), np.linspace(0, 0.3, 3000)]
    true = np.r_[np.linspace(0, 300, 201)[:-1], flow(ep[200:])]
    strain = np.expm1(ep + true / E)
    stress = true / (1 + strain) * np.exp((1 - 2 * NU) * true / E)
    stress *= 1 - 20 * np.maximum(ep - NECKING - 0.01, 0) ** 2
    strain += toe * (1 - np.exp(-stress / 10)) + machine * stress / E
    strain, stress = strain[stress >= preload], stress[stress >= preload]
    even = np.linspace(strain[0], strain[-1], rows)
    stress = np.r_[np.interp(even, strain, stress)[:-3], 5, 0, 0]
    random = np.random.default_rng(0)
    jitter = noise * random.standard_normal((2, rows)) * [[1 / E], [1]]
    return {"Strain": even - even[0] + jitter[0], "Stress": stress + jitter[1]}


def read(folder, columns, material=STEEL, **keys):
    given = {"test": write_columns(folder / "test.csv", columns), **keys}
    return hardening.tested(
        "steel", MaterialTable.model_validate(material | {"yield_stress": given})
    )


@pytest.mark.parametrize(
    ("faults", "words", "within"),
    [
        ({}, "stopped at necking", 0.002),
        ({"rows": 250}, "stopped at necking", 0.005),
        ({"toe": 2e-3}, "for a toe", 0.003),
        ({"preload": 40.0}, "for a preload", 0.003),
        ({"noise": 3.0, "toe": 1e-3}, "a noise of (2.9|3)", 0.01),
        ({"noise": 1.0, "rows": 60_000}, "a noise of (0.99|1)", 0.01),
        ({"machine": 3.0}, "E = 2e", 0.005),
    ],
)
def test_the_flow_curve_comes_back(tmp_path, faults, words, within):
    test = read(tmp_path, record(**faults))
    ep = np.r_[0, np.geomspace(1e-4, 0.13, 50)]
    assert test.table(ep) == pytest.approx(flow(ep), rel=within)
    assert test.table.strains[-1] == pytest.approx(NECKING, abs=0.03)
    assert re.search(words, test.words()) and bool(test.warnings) == ("machine" in faults)


def test_titles_tell_per_cent_and_true_values_and_unloading_is_left_out(tmp_path):
    strain, stress = (column[:1200] for column in record().values())
    ep, back = np.linspace(0, 0.1, 20), np.r_[np.linspace(0, 400, 30), np.linspace(400, 0, 30)]
    forms = [
        {"Time (s)": strain, "Load (N)": stress * 9, "Strain (%)": 100 * strain, "Stress": stress},
        {"True strain": np.log1p(strain), "True stress": stress * (1 + strain)},
        {
            "Strain": np.r_[strain[:600], strain[599] - back / E, strain[600:]],
            "Stress": np.r_[stress[:600], stress[599] - back, stress[600:]],
        },
    ]
    for columns in forms:
        assert read(tmp_path, columns).table(ep) == pytest.approx(flow(ep), rel=0.003)
    raw = {"Extension (mm)": 50 * strain, "Load (kN)": stress / 100}
    assert read(tmp_path, raw, scale=[0.02, 100]).table(ep) == pytest.approx(flow(ep), rel=0.003)
    true = dict(zip("ab", forms[1].values(), strict=True))
    assert read(tmp_path, true, kind="true").table(ep) == pytest.approx(flow(ep), rel=0.003)


def test_the_modulus_may_come_from_the_test(tmp_path):
    given = {"test": write_columns(tmp_path / "test.csv", record(toe=1e-3))}
    table = MaterialTable.model_validate(STEEL | {"E": None, "yield_stress": given})
    (material,) = Recipe("steel", table, 1, False).at({"x": np.zeros(1)})
    assert material.youngs_modulus == pytest.approx(E, rel=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda e, s: {"Strain": e[:5], "Stress": s[:5]}, "too short, with 5 rows"),
        (lambda e, s: {"Strain": e[:12], "Stress": s[:12]}, "too short.*hardly leaves the elastic"),
        (lambda e, s: {"Strain": 100 * e, "Stress": s}, r"per cent.*\[0.01, 1\]"),
        (lambda e, s: {"Strain": e, "Stress": 1e6 * s}, r"different units.*\[1, 1e-06\]"),
        (lambda e, s: {"Strain": e, "Stress": s / 1000}, r"different units.*\[1, 1000\]"),
        (lambda e, s: {"Strain": e, "Stress": 2 * s}, "Correct E"),
        (lambda e, s: {"Extension": e, "Force": s}, "gauge length"),
        (lambda e, s: {"Time": e, "Stress": s}, "no column holds a strain"),
        (lambda e, s: {"Strain": -e, "Stress": -s}, "in tension"),
        (lambda e, s: {"Strain": e, "Stress": 0 * s}, "never changes"),
    ],
)
def test_a_test_that_is_short_or_in_other_units_is_refused(tmp_path, change, words):
    with pytest.raises(vme.InputError, match=words):
        read(tmp_path, change(*record().values()))


def test_check_says_what_was_done_and_draws_it(tmp_path):
    write_columns(tmp_path / "test.csv", record(toe=1e-3))
    steel = STEEL | {"yield_stress": {"test": "test.csv"}}
    case = bar(2) | {"materials": {"a": steel, "b": STEEL | {"yield_stress": 300.0}}}
    path = write_case(tmp_path / "case.toml", case | {"time": {"end": 1e-7}})
    done = vme_command("check", path, "--picture", tmp_path / "case.svg")
    assert "for a toe" in " ".join(done.stdout.split()), done.stderr
    assert "materials.a: test.csv" in (tmp_path / "case.svg").read_text()
    assert "for a toe" in vme.run(path, quiet=True).summary["notes"]["materials.a"]


@pytest.mark.parametrize(
    "name", [*(f"asu_uni_test_1e-{n}" for n in range(1, 5)), "msla_He3_test_cycle_r5_s9"]
)
@pytest.mark.slow
def test_a_simulated_coupon_gives_a_public_test_back(name):
    path = shared(f"data/weeger2023/{name}.txt")
    strain, stress = np.loadtxt(path, skiprows=1)[:, -2:].T
    strain, stress = strain[: stress.argmax()], stress[: stress.argmax()]
    material = {"model": "j2", "nu": 0.4, "yield_stress": {"test": path}}
    found = coupon(material, f"{strain.max()} * t**2", 1.0)
    difference = np.abs(np.interp(strain, found["strain"], found["stress"]) - stress).max()
    print(name, difference / stress.max())
    assert difference < 0.03 * stress.max()
