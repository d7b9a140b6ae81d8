"""The generated vector code against dolfinx's assembly of the UFL forms, and the materials."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from support import DIMENSION, SOFT, bar, error, field, strip

import vme_fenicsx as vme
from vme_fenicsx.analysis.linearised.tiles import LinearisedTiles
from vme_fenicsx.arrays import aligned
from vme_fenicsx.case.materials import MaterialTable
from vme_fenicsx.discretise.domain import build_body
from vme_fenicsx.discretise.materials import Recipe
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.reduced import ReducedKernel, TileForce
from vme_fenicsx.engine.kernels.vector import new_report
from vme_fenicsx.methods.paper.assembled import TileForms

MU, LAM = 0.5, 0.75
BULK = LAM + 2 * MU / 3


def fung(F, mu, lam):
    J, I1 = ufl.det(F), ufl.tr(F.T * F)
    return mu / 2 * (ufl.exp(I1 - 3) - 1) - mu * ufl.ln(J) + (lam - 2 * mu) / 2 * ufl.ln(J) ** 2


# All have the same moduli at small strain.
MATERIALS = {
    "neo-hookean": {"model": "neo-hookean", "E": 1.3, "nu": 0.3},
    "quadratic": {"model": "neo-hookean-quadratic", "lam": LAM, "mu": MU},
    "mooney-rivlin": {"model": "mooney-rivlin", "C10": 0.15, "C01": 0.1, "bulk": BULK},
    "yeoh": {"model": "yeoh", "C10": 0.25, "C20": -0.02, "C30": 0.01, "nu": 0.3},
    "isochoric": {"model": "neo-hookean-isochoric", "C10": MU / 2, "D1": 2 / BULK},
    "ogden": {"model": "ogden", "mu": [0.6, -0.1], "alpha": [2.5, -1.0], "nu": 0.3},
    "arruda-boyce": {"model": "arruda-boyce", "mu": MU, "lambda_m": 1e7, "nu": 0.3},
    "st-venant-kirchhoff": {"model": "st-venant-kirchhoff", "bulk": BULK, "shear": MU},
    "linear-elastic": {"model": "linear-elastic", "lam": LAM, "mu": MU},
    "formula": {
        "model": "formula",
        "energy": "-G * Jm / 2 * log(1 - (I1bar - 3) / Jm) + K / 4 * (I3 - 1 - 2 * log(J))",
        "constants": {"G": MU, "Jm": 30, "K": BULK},
    },
    "python": {"model": fung, "constants": {"mu": MU, "lam": LAM}},
}


def body_of(case, overrides=None):
    case = vme.load_case(case, overrides)
    return build_body(case, case.domain, MPI.COMM_SELF)


def compare_kernels(case, overrides=None):
    bodies = [
        body_of(case, {**(overrides or {}), "method.kernel": k}) for k in ("vector", "dolfinx")
    ]
    layout, cell = bodies[0].layout, bodies[0].cell
    random = np.random.default_rng(1)
    shape = (layout.tiles, layout.nodes, layout.dim)
    u, v = (
        layout.from_tiles(
            cell.x @ random.uniform(-0.1, 0.1, (layout.tiles, layout.dim, layout.dim))
            + random.uniform(-0.02, 0.02, shape) * cell.spacing.min()
        )
        for _ in range(2)
    )
    forces = [layout.zeros(), layout.zeros()]
    reports = [body.kernel.force(u, v, force) for body, force in zip(bodies, forces, strict=True)]
    assert error(*forces) < 1e-12
    first, second = ([report.lowest_J, report.viscous_power] for report in reports)
    assert first == pytest.approx(second, rel=1e-11)
    return bodies, layout.by_tile(u)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("element_type", DIMENSION)
def test_kernels_agree_on_every_element(tmp_path, element_type, degree):
    tiles = [11, 1, 1][: DIMENSION[element_type]]
    compare_kernels(strip(tmp_path, element_type, tiles, degree, n=3, warp=0.1))


def test_kernels_agree_on_linear_hexahedra_with_viscosity(tmp_path):
    compare_kernels(strip(tmp_path, "hexahedron", [2, 1, 1], 1, n=3, warp=0.1), {"viscosity": {}})


@pytest.mark.parametrize("lanes", ["2", "4"])
def test_kernels_agree_with_narrower_vectors(tmp_path, monkeypatch, lanes):
    monkeypatch.setenv("VME_LANES", lanes)
    compare_kernels(strip(tmp_path, tiles=[5, 1]))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "ogden")) for n in MATERIALS]
)
def test_kernels_agree_on_every_material(tmp_path, name):
    compare_kernels(strip(tmp_path), {"materials.stiff": MATERIALS[name] | {"density": 1}})


@pytest.mark.parametrize(
    "overrides",
    [
        {"viscosity": {}},
        {"cell.plane": "stress"},
        {"tile_materials": [{"tiles": {"x": 1}, "model": "st-venant-kirchhoff", "E": "2 + y"}]},
    ],
    ids=["viscosity", "plane-stress", "by-tile"],
)
def test_kernels_agree_with_options(tmp_path, overrides):
    compare_kernels(strip(tmp_path), overrides)


@pytest.mark.parametrize("kernel", ["vector", "dolfinx"])
def test_a_law_is_not_felt_where_another_material_is_strained_beyond_its_range(kernel):
    # Gent's law with Jm = 0.01 is undefined at the 30 % strain of layer a of the first tile.
    gent = MATERIALS["formula"] | {"constants": {"G": MU, "Jm": 0.01, "K": BULK}, "density": 1}
    changes = [{"tiles": {"x": 1}, **gent}]
    body = body_of(
        bar(tiles=2), {"materials.b": gent, "tile_materials": changes, "method.kernel": kernel}
    )
    layout, x = body.layout, body.cell.x
    u = layout.from_tiles(np.array([0.3 * np.minimum(x, 0.25), 0 * x]))
    force = layout.zeros()
    body.kernel.force(u, layout.zeros(), force)
    # The neo-Hookean law with nu = 0: P = (F - 1/F) / 2, and its energy over a length of 0.25.
    assert np.abs(force).max() == pytest.approx((1.3 - 1 / 1.3) / 2)
    energy = 0.25 * ((1.3**2 - 1) / 4 - np.log(1.3) / 2)
    assert body.kernel.energy(u)[0] == pytest.approx([energy, 0])
    assert all(np.isfinite(measures.piola).all() for measures in body.kernel.measures(u))


def test_the_reduced_kernel_recovers_from_a_step_that_gave_nan(tmp_path):
    # A tile with the three functions 1, x and y, which leave spare lanes in any vector.
    body = body_of(strip(tmp_path, tiles=[1, 1]))
    slopes, region = np.eye(3)[1:], np.zeros(1, dtype=int)
    tile = TileForce(
        body.reference,
        np.zeros((2, 3, 2, 3)),
        slopes[None],
        np.ones(1),
        region,
        slopes,
        slopes,
        True,
    )
    kernel = ReducedKernel(body.kernel, [tile], np.arange(3)[None])
    u, forces = np.linspace(0, 0.1, 6), np.zeros((3, 6))
    for values, force in zip((u, u * np.nan, u), forces, strict=True):
        kernel.subtract_force(values, force, new_report())
    assert forces[0].any() and np.array_equal(forces[2], forces[0])


def test_tangents_agree_and_are_the_derivative_of_the_force(tmp_path):
    bodies, u = compare_kernels(strip(tmp_path, tiles=[1, 1], warp=0.1))
    body, layout, kind = bodies[0], bodies[0].layout, bodies[0].reference
    tiles, assembled = LinearisedTiles(body.cell, kind, 1, None), 0
    ours = tiles.tangent(tiles.strain(u)).toarray()
    for law in {material.law for material in kind}:
        forms = TileForms(body.cell, law)
        forms.set(kind, u[0])
        assembled += body.cell.assemble(forms.tangent()).toarray()
    assert error(ours, assembled) < 1e-12
    change = 1e-7 * np.random.default_rng(2).standard_normal(u.shape)
    forces = [layout.zeros(), layout.zeros()]
    for sign, force in zip((-1, 1), forces, strict=True):
        body.kernel.force(layout.from_tiles(u + sign * change), layout.zeros(), force)
    difference = layout.by_tile(forces[0] - forces[1]).ravel() / 2
    assert error(ours @ change.ravel(), difference) < 1e-7


def test_whole_runs_agree(run, tmp_path):
    case = strip(tmp_path) | {"body": {"damping": 0.2, "force": {"y": 0.01}}}
    ours, assembled = (
        run(case, {"method.kernel": k, "time.end": 1.0}) for k in ("vector", "dolfinx")
    )
    assert error(field(ours), field(assembled)) < 1e-12


@pytest.mark.parametrize(("name", "reach"), [("log", 300), ("exp", 2.8), ("rcbrt", 200)])
def test_vector_functions_are_accurate(name, reach):
    code = f"void apply(vec *x, long n) {{ EACH(i, n) x[i] = v_{name}(x[i]); }}"
    lanes = native.lane_count()
    random = np.random.default_rng(3)
    x = np.concatenate([10 ** random.uniform(-reach, reach, 4000), random.uniform(0.5, 2, 4000)])
    x[::2] *= -1 if name == "exp" else 1
    y = aligned(x)
    native.load(code, lanes).apply(y, len(x) // lanes)
    assert y == pytest.approx(
        1 / np.cbrt(x) if name == "rcbrt" else getattr(np, name)(x), rel=1e-15, abs=0
    )


def material_of(name, dim, plane_stress=False):
    recipe = Recipe(name, MaterialTable(**MATERIALS[name], density=1), dim, plane_stress)
    return recipe.at({"x": np.zeros(1)})[0]


@pytest.mark.parametrize("name", MATERIALS)
def test_material_is_unstressed_objective_and_has_its_moduli(name):
    material = material_of(name, 3)
    eye, law = np.eye(3), material.law
    assert np.abs(material.evaluate(law.full_stress, eye)).max() < 1e-14
    isotropic = LAM * np.einsum("ij,kl", eye, eye)
    isotropic += MU * (np.einsum("ik,jl", eye, eye) + np.einsum("il,jk", eye, eye))
    assert error(material.moduli, isotropic) < 1e-12

    F = eye + np.random.default_rng(4).uniform(-0.2, 0.2, (3, 3))
    R = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
    stress, turned = (material.evaluate(law.full_stress, G).reshape(3, 3) for G in (F, R @ F))
    assert (error(turned, R @ stress) < 1e-12) == (name != "linear-elastic")


@pytest.mark.parametrize("name", ["neo-hookean", "mooney-rivlin", "st-venant-kirchhoff"])
def test_plane_stress_leaves_no_stress_across_the_thickness(name):
    material = material_of(name, 2, plane_stress=True)
    assert material.longitudinal_modulus == pytest.approx(1.3 / (1 - 0.3**2))
    for F in ([[1.3, 0.2], [0, 1.05]], [[0.6, 0], [0.1, 0.9]]):
        stress = material.evaluate(material.law.full_stress, np.array(F))
        assert abs(stress[8]) < 1e-7 * np.abs(stress).max()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (SOFT | {"nu": 0.5}, "between -1 and 0.5"),
        (SOFT | {"mu": 1}, "takes E and nu"),
        (SOFT | {"model": "neohookean"}, "Did you mean 'neo-hookean'"),
        (SOFT | {"density": "0.5 - x"}, "density: expected a positive"),
        ({"model": "neo-hookean", "lam": -3, "mu": 1, "density": 1}, "unstable at rest"),
        ({"model": "formula", "energy": "I1 + (J - 1)**2", "density": 1}, "stress of 2 at rest"),
    ],
)
def test_impossible_material_is_refused(run, table, words):
    with pytest.raises(vme.InputError, match=words):
        run(bar(), {"materials.b": table})
