"""`vme fit` finds the constants of textbook curves, and of curves that the product simulates."""

import json
import tomllib

import numpy as np
import pytest
from solids import coupon, write_columns
from support import shared, vme_command

import vme_fenicsx as vme

STRETCH = np.linspace(1, 4, 120)
I1 = STRETCH**2 + 2 / STRETCH
CHAINS = (1 / 2, 1 / 20, 11 / 1050, 19 / 7000, 519 / 673750)
# The constants of each rubber, and dψ/dI₁ + (dψ/dI₂) / λ, or else the nominal stress.
RUBBERS = {
    "neo-hookean-isochoric": ({"C10": 0.4}, 0.4),
    "mooney-rivlin": ({"C10": 0.3, "C01": 0.1}, 0.3 + 0.1 / STRETCH),
    "yeoh": (
        {"C10": 0.5, "C20": -0.01, "C30": 5e-4},
        0.5 - 0.02 * (I1 - 3) + 1.5e-3 * (I1 - 3) ** 2,
    ),
    "arruda-boyce": (
        {"mu": 0.6, "lambda_m": 2.8},
        0.6 * sum(n * C * (I1 / 2.8**2) ** (n - 1) for n, C in enumerate(CHAINS, 1)),
    ),
    "ogden": ({"mu": [0.6, 0.02], "alpha": [1.5, 5.0]}, None),
}
JOHNSON_COOK = {"A": 792.0, "B": 510.0, "n": 0.26, "C": 0.014}
STEEL = {
    "model": "j2",
    "E": 200e3,
    "nu": 0.3,
    "yield_stress": "(792 + 510 * ep**0.26) * (1 + 0.014 * log(max(rate, 1)))",
}
PRONY = [{"g": 0.3, "k": 0.3, "tau": 0.5}, {"g": 0.2, "k": 0.2, "tau": 8.0}]


def nominal_stress(model):
    """That of the incompressible rubber."""
    constants, slope = RUBBERS[model]
    if slope is not None:
        return 2 * (STRETCH - STRETCH**-2) * slope
    terms = zip(*constants.values(), strict=True)
    return sum(2 * mu / a * (STRETCH ** (a - 1) - STRETCH ** (-a / 2 - 1)) for mu, a in terms)


def assert_found(found, expected, within=0.01):
    for name, value in expected.items():
        if name == "prony":
            assert found[name] == [pytest.approx(term, rel=within) for term in value]
        else:
            assert found[name] == pytest.approx(value, rel=within), name


@pytest.mark.parametrize("model", RUBBERS)
def test_a_rubber_comes_back_from_its_textbook_curve(model, tmp_path):
    path = write_columns(
        tmp_path / "a.csv", {"strain": STRETCH - 1, "stress": nominal_stress(model)}
    )
    found = vme.fit(path, model)
    assert_found(found["constants"], RUBBERS[model][0], 1e-3)
    assert found["error"]["rms"] < 0.01 and not found["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("model", RUBBERS)
def test_a_rubber_comes_back_from_a_simulated_test(model, tmp_path):
    material = {"model": model, "nu": 0.48} | RUBBERS[model][0]
    columns = coupon(material, "2.5 * sin(pi * t / 2)**3", 1.0, steps=30_000)
    found = vme.fit(write_columns(tmp_path / "a.csv", columns), model)
    print(found["constants"])
    assert_found(found["constants"], RUBBERS[model][0] | {"nu": 0.48})


def test_noise_adds_no_terms_and_compression_counts(tmp_path):
    noise, squeezed = np.random.default_rng(0).normal(0, 0.01, (2, 120)), 1 / STRETCH**0.5
    paths = [
        write_columns(
            tmp_path / f"{i}.csv", {"strain": x - 1, "stress": 0.8 * (x - x**-2) + noise[i]}
        )
        for i, x in enumerate([STRETCH, squeezed])
    ]
    assert_found(vme.fit(paths, "ogden")["constants"], {"mu": [0.8], "alpha": [2.0], "nu": 0.499})


def test_unstable_constants_are_refused_and_those_of_other_states_are_doubted(tmp_path):
    def fitted(model, stress):
        columns = {"strain": STRETCH - 1, "stress": stress}
        return vme.fit(write_columns(tmp_path / "a.csv", columns), model)

    with pytest.raises(vme.InputError, match=r"unstable from a strain of 1\.\d, which is within"):
        fitted("yeoh", 2 * (STRETCH - STRETCH**-2) * (0.5 - 0.035 * (I1 - 3)))
    with pytest.raises(vme.InputError, match="unstable"):
        fitted("mooney-rivlin", 2 * (STRETCH - STRETCH**-2) * (0.5 - 0.6 / STRETCH))
    found = fitted("mooney-rivlin", 2 * (STRETCH - STRETCH**-2) * (0.5 - 0.025 / STRETCH))
    assert "unstable in biaxial tension" in found["warnings"][-1]


def test_johnson_cook_comes_back_from_true_curves_and_its_table_is_a_material(tmp_path):
    ep, paths = np.r_[np.zeros(20), np.linspace(0, 0.2, 300)], []
    for rate in (0.001, 10, 1000):
        stress = (792 + 510 * ep**0.26) * (1 + 0.014 * np.log(max(rate, 1)))
        stress[:20] *= np.arange(20) / 20
        strain = ep + stress / 200e3
        columns = {"time": strain / rate, "true strain": strain, "true stress": stress}
        paths.append(write_columns(tmp_path / f"{rate}.csv", columns))
    command = ("fit", *paths, "--model", "johnson-cook", "--set", "density=7.8e-9")
    found = json.loads(vme_command(*command, "--json", cwd=tmp_path).stdout)
    assert_found(found["constants"], JOHNSON_COOK | {"E": 200e3, "reference_rate": 1})
    assert (tmp_path / found["picture"]).stat().st_size > 10_000
    (table,) = tomllib.loads(found["toml"])["materials"].values()
    assert table == found["material"]
    case = {
        "cell": {
            "shape": "laminate",
            "layers": [{"region": "a", "fraction": 1.0}],
            "size": [1.0],
            "elements": 2,
        }
    }
    assert vme.homogenize(case | {"materials": {"a": table}})["density"] == pytest.approx(7.8e-9)
    with pytest.raises(vme.InputError, match="stress falls as the rate rises"):
        vme.fit(paths, "johnson-cook", settings={"rates": [1000, 10, 1]})


@pytest.mark.slow
def test_johnson_cook_comes_back_from_simulated_tests(tmp_path):
    paths = [
        write_columns(tmp_path / f"{rate}.csv", coupon(STEEL, f"{rate} * t", 0.15 / rate, 20_000))
        for rate in (1, 30, 1000)
    ]
    found = vme.fit(paths, "johnson-cook")
    print(found["constants"])
    assert_found(found["constants"], JOHNSON_COOK | {"E": 200e3})


def test_a_prony_series_comes_back_from_a_step_and_from_a_ramp(tmp_path):
    t = np.r_[0, np.geomspace(0.01, 60, 200)]
    modulus = 900 * (0.5 + sum(term["g"] * np.exp(-t / term["tau"]) for term in PRONY))
    path = write_columns(tmp_path / "step.csv", {"time": t, "modulus": modulus})
    assert_found(vme.fit(path, "prony")["constants"], {"E": 900, "prony": PRONY}, 1e-3)
    t = np.linspace(0, 60, 3001)
    rise = np.minimum(t, 1)
    lags = (
        g * tau * (np.exp((rise - t) / tau) - np.exp(-t / tau))
        for g, _, tau in map(dict.values, PRONY)
    )
    columns = {"time": t, "strain": 1e-4 * rise, "stress": 0.09 * (0.5 * rise + sum(lags))}
    found = vme.fit(write_columns(tmp_path / "ramp.csv", columns), "prony")
    assert_found(found["constants"], {"E": 900, "prony": PRONY}, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"k": 0.0}])
def test_a_prony_series_comes_back_from_a_simulated_test(settings, tmp_path):
    prony = [{key: value for key, value in term.items() if key not in settings} for term in PRONY]
    material = {"model": "neo-hookean", "E": 900, "nu": 0.35, "moduli": "instantaneous"}
    columns = coupon(material | {"prony": prony}, "0.01 * sin(pi * min(t, 1) / 2)**3", 50.0, 60_000)
    found = vme.fit(write_columns(tmp_path / "a.csv", columns), "prony", settings=settings)
    print(found["constants"])
    assert_found(found["constants"], {"E": 900, "prony": prony})


@pytest.mark.slow
def test_a_simulated_coupon_gives_the_public_relaxation_test_back():
    path = shared("data/weeger2023/msla_He3_test_relax_r5.txt")
    t, strain, stress = np.loadtxt(path, skiprows=1)[:, -3:].T
    ramp = f"{strain.max()} * min(t / {t[strain > 0.99 * strain.max()][0]}, 1)"
    found = coupon(vme.fit(path, "prony")["material"], ramp, t[-1], 20_000)
    difference = np.abs(np.interp(t, found["time"], found["stress"]) - stress).max()
    print(difference / stress.max())
    assert difference < 0.03 * stress.max()


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        ("yeo", {}, "Did you mean 'yeoh'"),
        ("yeoh", {"rates": 1.0}, "does not take this key"),
        ("yeoh", {"nu": 0.5}, "--set nu"),
        ("yeoh", {"scale": [100.0, 1.0]}, "per cent"),
        ("prony", {}, "column of time"),
        ("johnson-cook", {"rates": [1.0, 2.0]}, "rate of each of the 1 files"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, settings, words, tmp_path):
    path = write_columns(
        tmp_path / "a.csv", {"strain": STRETCH - 1, "stress": nominal_stress("yeoh")}
    )
    with pytest.raises(vme.InputError, match=words):
        vme.fit(path, model, settings=settings)
