"""A yield stress that is higher in compression, and a material that both yields and relaxes."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from solids import METAL, Points, coupon, von_mises
from support import strip

import vme_fenicsx as vme

CONE = METAL | {"yield_stress": "0.002 + 0.01 * ep", "compression_ratio": 1.4}
SERIES = {"prony": [{"g": 0.4, "k": 0.4, "tau": 0.2}], "moduli": "instantaneous"}


@pytest.mark.parametrize(("sign", "ratio"), [(1, 1.0), (-1, 1.4)])
def test_compression_yields_at_the_ratio_times_the_stress_of_tension(sign, ratio):
    found = coupon(CONE, f"{sign} * 0.1 * t**2", 1.0)
    stretch, force = 1 + found["strain"][-1], abs(found["stress"][-1])
    plastic = abs(np.log(stretch)) - force * stretch
    assert force * stretch == pytest.approx(ratio * (0.002 + 0.01 * plastic), rel=0.005)


def test_shear_yields_between_the_two_and_the_tip_of_the_cone_bears_no_shear(tmp_path):
    points = Points(tmp_path, CONE | {"yield_stress": 0.002}, count=3, dim=2)
    for share in np.linspace(0, 1, 50):
        shear = [[1, 0.02 * share], [0, 1]]
        stress = points.strain([shear, (1 + 0.05 * share) * np.eye(2), np.eye(2)])
    assert von_mises(stress) == pytest.approx([0.002 * 2.8 / 2.4, 0, 0], abs=1e-6)
    assert points.measures.plastic_strain[1, 0] == pytest.approx(2 / 3 * np.log(1.05), rel=1e-3)


def test_a_polymer_follows_a_standard_solid_in_series_with_a_slider():
    material = METAL | SERIES | {"yield_stress": "0.001 + 0.2 * ep"}
    found = coupon(material, "0.004 * sin(pi * min(t, 0.3) / 0.6)**2", 1.5, 6000)

    def slopes(t, state):
        viscous, plastic = state
        stress = 0.004 * np.sin(np.pi * min(t, 0.3) / 0.6) ** 2 - plastic - 0.4 * viscous
        creep = (stress - 0.6 * viscous) / 0.2
        return creep, 1e5 * max(stress - 0.001 - 0.2 * plastic, 0)

    t = found["time"]
    viscous, plastic = solve_ivp(slopes, (0, 1.5), [0, 0], "LSODA", t, rtol=1e-8, atol=1e-13).y
    expected = found["strain"] - plastic - 0.4 * viscous
    assert plastic[-1] > 0.002 and expected[-1] < 0.8 * expected.max()
    assert found["stress"] == pytest.approx(expected, abs=0.01 * expected.max())


@pytest.mark.parametrize("material", [CONE, CONE | SERIES], ids=["cone", "both"])
def test_a_struck_polymer_balances_its_energy(material, tmp_path, run):
    case = strip(tmp_path, "quadrilateral", [2, 1], n=2, region=lambda _: "soft")
    changes = {"materials.soft": material | {"yield_stress": 0.04}, "time.scheme": "ee-cdm"}
    result = run(case, changes | {"time.cfl": 0.3})
    last = {name: column[-1] for name, column in result.energy.items()}
    assert last["plastic"] > 0.1 * last["external"]
    assert (last["viscous"] > 0.05 * last["external"]) == ("prony" in material)
    assert abs(result.summary["numerical_loss"]) < 0.005 * last["external"]


@pytest.mark.slow
def test_equilibrium_has_the_cone_and_refuses_a_material_that_also_relaxes(tmp_path):
    case = strip(tmp_path, "quadrilateral", [1, 1], n=2, region=lambda _: "soft")
    case["cell"]["plane"], case["materials"]["soft"] = (
        "stress",
        CONE | {"yield_stress": "0.002 + 0.05 * ep"},
    )
    case["boundary"] = [
        {"on": "xmin", "displacement": {"x": 0}},
        {"on": "ymin", "displacement": {"y": 0}},
        {"on": "xmax", "displacement": {"x": "-0.01 * t / 3"}},
    ]
    force = vme.static(case, quiet=True).reactions["xmax.fx"][-1]
    assert 0.99 * force == pytest.approx(-1.4 * (0.002 + 0.05 * (0.01005 + force)), rel=0.005)
    case["materials"]["soft"] |= SERIES
    with pytest.raises(vme.InputError, match=r"vme static cannot take .* 'j2' and 'prony'"):
        vme.static(case, quiet=True)
    assert "instantaneous" in " ".join(vme.modes(case, quiet=True).summary["warnings"])
