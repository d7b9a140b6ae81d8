"""Materials with memory, and the rubbers, at single points."""

import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from solids import METAL, POLYMER, Points, von_mises
from support import error

from vme_fenicsx.case.materials import MaterialTable
from vme_fenicsx.discretise.materials import Recipe

COUNT = 8
MU, BULK = 1 / 2.6, 1 / 1.2


def random_paths(steps, size=0.3):
    """Smooth paths from rest that turn back on themselves, as `[step][point]`."""
    first, second = np.random.default_rng(5).uniform(-size, size, (2, COUNT, 3, 3))
    s = np.linspace(0, 1, steps + 1)[1:, None, None, None]
    logarithm = np.sin(4 * s) * first + s**2 * second
    shape = logarithm - 0.97 * np.trace(logarithm, axis1=2, axis2=3)[..., None, None] / 3 * np.eye(
        3
    )
    return scipy.linalg.expm(shape)


def follow(points, path, duration=2.0):
    return np.array([points.strain(F, duration / len(path)) for F in path])


@pytest.mark.parametrize("material", [METAL, POLYMER], ids=["j2", "prony"])
def test_a_point_is_objective_dissipates_and_balances_its_energy(tmp_path, material):
    path = random_paths(400)
    R = Rotation.random(400 * COUNT, rng=6).as_matrix().reshape(path.shape)
    points, turned = Points(tmp_path, material, COUNT), Points(tmp_path, material, COUNT)
    stresses, piolas = zip(*((points.strain(F, 0.005), points.piola) for F in path), strict=True)
    assert error(follow(turned, R @ path), R @ stresses @ R.swapaxes(2, 3)) < 1e-9
    assert min(points.works) >= 0 and sum(points.works) > 0.1 * points.energy().sum()
    steps = np.diff(path, axis=0, prepend=np.eye(3) + 0 * path[:1])
    work = np.vdot(piolas + np.array([0 * piolas[0], *piolas[:-1]]), steps) / 2
    assert sum(points.works) + points.energy().sum() == pytest.approx(work, rel=5e-3)


@pytest.mark.parametrize(("material", "order"), [(METAL, 1), (POLYMER, 2)], ids=["j2", "prony"])
def test_a_point_converges_as_the_step_shrinks(tmp_path, material, order):
    a, b, c = (
        follow(Points(tmp_path, material, COUNT), random_paths(n))[-1] for n in (80, 160, 320)
    )
    assert np.log2(np.linalg.norm(a - b) / np.linalg.norm(b - c)) == pytest.approx(order, abs=0.25)


def test_plastic_flow_keeps_the_volume_and_agrees_with_henckys_model(tmp_path):
    points, path = (
        Points(tmp_path, METAL | {"yield_stress": "0.002 + 0.004 * ep"}, COUNT),
        random_paths(300),
    )
    stresses = follow(points, path)
    xx, yy, zz, xy, xz, yz, strain = points.history[0, 1:, :1].ravel()
    assert np.linalg.det(
        np.eye(3) + np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    ) == pytest.approx(1, abs=1e-13)
    # Logarithmic elastic strains with the exponential map. The two differ by the elastic strain.
    metric, ep = np.eye(3), 0.0
    for F, stress in zip(path[:, 0], stresses[:, 0], strict=True):
        squares, axes = np.linalg.eigh(F @ metric @ F.T)
        J, logs = np.linalg.det(F), np.log(squares) / 2
        shape = logs - logs.mean()
        q = np.sqrt(6) * MU * np.linalg.norm(shape)
        flow = max(q - J * (0.002 + 0.004 * ep), 0) / (3 * MU + J * 0.004)
        shape, ep = shape * (1 - 3 * MU * flow / q), ep + flow
        pulled = np.linalg.solve(F, axes)
        metric = pulled * np.exp(2 * (shape + logs.mean())) @ pulled.T
        deviator = stress - np.trace(stress) / 3 * np.eye(3)
        assert error(deviator, axes * (2 * MU * shape / J) @ axes.T) < 0.01
    assert strain == pytest.approx(ep, rel=2e-3) and ep > 0.3


TABLE = [[0, 0.01], [0.05, 0.02], [0.1, 0.021], [0.3, 0.03]]
LONG = [[x, 0.01 + 0.02 * x**0.5] for x in np.linspace(0, 1, 301).tolist()]
HARDENING = {
    "number": (0.01, lambda ep, rate: 0.01),
    "table": (TABLE, lambda ep, rate: np.interp(ep, *np.transpose(TABLE))),
    "long table": (LONG, lambda ep, rate: np.interp(ep, *np.transpose(LONG))),
    "johnson-cook": (
        "(0.01 + 0.02 * ep**0.26) * (1 + 0.05 * log(max(rate / 0.01, 1)))",
        lambda ep, rate: (0.01 + 0.02 * ep**0.26) * (1 + 0.05 * np.log(np.maximum(rate / 0.01, 1))),
    ),
    "cowper-symonds": (
        "0.01 * (1 + (rate / 2)**(1 / 5))",
        lambda ep, rate: 0.01 * (1 + (rate / 2) ** 0.2),
    ),
}


@pytest.mark.parametrize("name", HARDENING)
def test_a_flowing_point_is_at_its_yield_stress(tmp_path, name):
    given, law = HARDENING[name]
    points, before = Points(tmp_path, METAL | {"yield_stress": given}, COUNT, dim=1), 0
    for step in range(1, 60):  # From barely beyond the first yield to far beyond it.
        stress = von_mises(
            points.strain(np.exp(-0.01303 - np.geomspace(1e-6, 0.01, COUNT) * step), 0.1)
        )
        ep = points.measures.plastic_strain[:, 0]
        assert stress == pytest.approx(law(ep, (ep - before) / 0.1), rel=1e-6)
        before = ep
    assert ep.min() > 0 and ep.max() > 0.3


def test_plane_stress_plasticity_thins_the_sheet(tmp_path):
    # Both stresses are the yield stress, and ep is twice the plastic part of ln λ.
    points = Points(tmp_path, METAL, dim=2, plane="stress")
    for stretch in np.linspace(1, 1.3, 30):
        (stress,) = points.strain(stretch * np.eye(2))
    Y = 0.01 + 0.05 * points.measures.plastic_strain[0, 0]
    assert np.diag(stress) == pytest.approx([Y, Y, 0], abs=1e-10)
    assert points.measures.plastic_strain[0, 0] == pytest.approx(
        2 * (np.log(1.3) - 0.7 * Y), rel=0.01
    )


@pytest.mark.parametrize("moduli", ["instantaneous", "long-term"])
@pytest.mark.parametrize(
    "energy",
    [
        {"model": "neo-hookean", "E": 1.0, "nu": 0.3},
        {"model": "formula", "energy": "0.2 * (exp(I1bar - 3) - 1) + log(J)**2"},
    ],
    ids=["built-in", "formula"],
)
def test_a_held_strain_of_any_size_relaxes_by_the_prony_series(tmp_path, energy, moduli):
    F = np.array([[1.4, 0.3], [-0.1, 0.75]])
    (elastic,) = Points(tmp_path, energy | {"density": 1}, dim=2).strain(F)
    memory = {"prony": POLYMER["prony"], "moduli": moduli, "density": 1}
    points = Points(tmp_path, energy | memory, dim=2)
    scale = 1 / 0.3 if moduli == "long-term" else 1
    for t, dt in ((0, 0), (0.1, 0.1), (2, 1.9), (100, 98)):
        (stress,) = points.strain(F, dt)
        shear = scale * (0.3 + 0.3 * np.exp(-t / 0.2) + 0.4 * np.exp(-t / 3))
        assert stress[0, 1] == pytest.approx(shear * elastic[0, 1], rel=1e-6)
        if energy["model"] == "formula":  # The other has a pressure in its change of shape.
            bulk = (0.8 + 0.2 * np.exp(-t / 0.2)) / (0.8 if moduli == "long-term" else 1)
            assert np.trace(stress) == pytest.approx(bulk * np.trace(elastic), rel=1e-6)


def material_of(**keys):
    return Recipe("m", MaterialTable(**keys, density=1), 3, False).at({"x": np.zeros(1)})[0]


OGDEN = {"mu": [0.4, 0.003, 0.01], "alpha": [1.3, 5.0, -2.0]}


def test_ogden_is_exact_where_stretches_coincide():
    material, random = material_of(model="ogden", **OGDEN, D1=0.5), np.random.default_rng(7)
    spreads = [(a, a * b) for a in (0, 1e-7, 4e-3, 6e-3, 0.5, -1) for b in (0, 1e-6, 0.01, 0.5, 1)]
    for first, second in spreads:
        stretches = 1.1 * np.exp([first, second, 0])
        J, (left, right) = stretches.prod(), Rotation.random(2, rng=random).as_matrix()
        powers = [
            (2 * m / a, (stretches / np.cbrt(J)) ** a) for m, a in zip(*OGDEN.values(), strict=True)
        ]
        kirchhoff = sum(factor * (p - p.mean()) for factor, p in powers) + 4 * (J - 1) * J
        stress = material.evaluate(material.law.full_stress, left * stretches @ right)
        assert error(stress.reshape(3, 3), left * (kirchhoff / stretches) @ right) < 1e-11
    assert material.moduli[0, 1, 0, 1] == pytest.approx(sum(OGDEN["mu"]))


def test_arruda_boyce_follows_the_inverse_langevin_function():
    # It has five terms of G = μ λm / (3 λ) L⁻¹(λ / λm) in simple shear, with λ² = I1 / 3.
    material, shear = material_of(model="arruda-boyce", mu=2.0, lambda_m=3.0, nu=0.45), 1.5
    F, ratio = np.eye(3) + shear * np.eye(3, k=2), np.sqrt(1 + shear**2 / 3) / 3
    inverse = brentq(lambda b: 1 / np.tanh(b) - 1 / b - ratio, 0.1, 10)
    stress = material.evaluate(material.law.full_stress, F)[2]
    assert stress == pytest.approx(2 * inverse / (3 * ratio) * shear, rel=1e-3)
    assert material.poisson_ratio == pytest.approx(0.45)
