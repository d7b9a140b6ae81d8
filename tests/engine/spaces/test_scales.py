"""The two-scale space: traces, gluing, the weak forms, and the coarse part of a field."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from mpi4py import MPI
from support import (
    SOFT,
    STIFF,
    bar,
    cross,
    error,
    field,
    hole,
    inclusion,
    pulse,
    strip,
    write_square,
)

import vme_fenicsx as vme
from vme_fenicsx.cell.coarse_space import CoarseSpace
from vme_fenicsx.cell.fine_space import fine_space
from vme_fenicsx.cell.jit import compiled
from vme_fenicsx.discretise.case import build
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.physics import forms

PULSE = {"initial.displacement.x": "0.004 * exp(-((x - 0.5) / 0.1)**2)"}


def patch(elements, degree):
    return {"method.coarse_elements": elements, "method.coarse_degree": degree}


@pytest.mark.parametrize("size", [(1, 1), (1, 2), (3, 2), (2, 5), (8, 4)])
def test_vme_is_dns_in_one_dimension(run, size):
    case = bar(contrast=0.3)
    assert (
        error(
            field(run(case, PULSE | patch(*size))), field(run(case, PULSE | {"method.name": "dns"}))
        )
        < 1e-9
    )


@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 4), st.integers(0, 99))
@hypothesis_settings(max_examples=15)
def test_interpolation_matrix_is_dolfinx_evaluation(dim, elements, degree, seed):
    coarse, random = CoarseSpace(dim, elements, degree), np.random.default_rng(seed)
    xi = random.uniform(0, 1, (10, dim))
    function = fem.Function(coarse.space)
    function.x.array[:] = random.standard_normal(len(coarse.xi))
    mesh = coarse.space.mesh
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)[:, :dim]
    cells = np.abs(xi[:, None] - centres).max(axis=2).argmin(axis=1).astype(np.int32)
    expected = function.eval(np.pad(xi, ((0, 0), (0, 3 - dim))), cells).ravel()
    assert error(coarse.interpolation(xi) @ function.x.array, expected) < 1e-11


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 12))
@hypothesis_settings(max_examples=40)
def test_every_tile_has_one_owner(counts, ranks):
    dim, seen = len(counts), []
    for rank in range(ranks):
        comm = type("Ranks", (), {"rank": rank, "size": ranks})
        tiling = Tiling(comm, tuple(counts), np.eye(dim), np.zeros(dim), (False,) * dim)
        assert (tiling.owners(tiling.index) == rank).all()
        seen += tiling.numbers.tolist()
    assert sorted(seen) == list(range(np.prod(counts)))


def test_given_patch_is_used_as_given_and_richer_is_better(run, tmp_path):
    case = strip(tmp_path, "triangle", [3, 2], 2, hole, n=8)
    direct = field(run(case, {"method.name": "dns"}))
    results = [run(case, patch(*size)) for size in ((1, 2), (2, 2), (2, 4))]
    errors = [error(field(result), direct) for result in results]
    assert errors[0] > 2 * errors[1] > 4 * errors[2] > 0
    assert "is too poor: it shifts the frequencies" in results[0].summary["warnings"][0]

    x, u = field(results[0], "points"), field(results[0])
    edge = np.isclose(x[:, 0], 1) & (x[:, 1] < 1 + 1e-9)
    assert error(np.polyval(np.polyfit(x[edge, 1], u[edge, 0], 2), x[edge, 1]), u[edge, 0]) < 1e-10


def uniform_strain(dim):
    gradient = np.array([[0.1, 0.05, -0.02], [-0.03, -0.08, 0.04], [0.02, 0.01, 0.06]])[:dim, :dim]
    axes = "xyz"[:dim]
    motion = {
        a: " + ".join(f"{g} * {x}" for g, x in zip(row, axes, strict=True))
        for a, row in zip(axes, gradient, strict=True)
    }
    sides = [axis + end for axis in axes for end in ("min", "max")]
    return gradient, {
        "initial.displacement": motion,
        "boundary": [{"on": sides, "displacement": motion}],
    }


@pytest.mark.parametrize(
    "method", [{}, patch(1, 1), patch(2, 3), {"method.name": "coarse"} | patch(1, 2)]
)
@pytest.mark.parametrize(("element_type", "degree"), [("triangle", 2), ("hexahedron", 1)])
def test_patch_test(run, tmp_path, element_type, degree, method):
    case = strip(tmp_path, element_type, None, degree, lambda _: "soft", n=6, warp=0.1)
    dim = len(case["domain"]["tiles"])
    gradient, overrides = uniform_strain(dim)
    result = run(case, overrides | method | {"time.end": 0.5})
    assert error(field(result)[:, :dim], field(result, "points")[:, :dim] @ gradient.T) < 1e-9


def test_mismatched_faces_are_glued(run, tmp_path):
    case = strip(tmp_path, tiles=[4, 2]) | {"materials": {"soft": SOFT, "stiff": STIFF}}
    twin = {"cell.mesh": write_square(tmp_path / "twin.geo", [10, 10, 10, 10])}
    uneven = {"cell.mesh": write_square(tmp_path / "uneven.geo", [9, 8, 11, 13])}
    glued = run(case, uneven)
    assert "glue" in glued.summary["trace"]["description"]
    expected = run(case, twin | {"method.name": "dns"}).probes
    for column in ("near.ux", "near.uy"):
        found = np.interp(expected["t"], glued.probes["t"], glued.probes[column])
        assert error(found, expected[column]) < 0.01

    gradient, overrides = uniform_strain(2)
    result = run(case, uneven | overrides | {"materials.stiff": SOFT, "time.end": 0.5})
    assert error(field(result)[:, :2], field(result, "points")[:, :2] @ gradient.T) < 1e-9

    with pytest.raises(vme.InputError, match="do not match"):
        run(case, uneven | {"method.name": "dns"})
    with pytest.raises(vme.InputError, match="come apart"):
        run(case, uneven | patch(8, 4))


@pytest.mark.parametrize("region", [inclusion, cross])
def test_coarse_part_is_the_projection_in_the_mass(run, tmp_path, region):
    case = strip(tmp_path, "quadrilateral", [2, 1], 2, region)
    result = run(case, patch(1, 2))
    total, coarse, fine = (
        field(result, f"displacement{part}") for part in ("", "_coarse", "_fine")
    )
    body = build(vme.load_case(case, patch(1, 2)), MPI.COMM_SELF).body
    root = np.sqrt(np.tile(body.cell.mass(body.reference), 2))[:, None]
    x, y, _ = field(result, "points").T
    kink = np.maximum(x - 1, 0)
    basis = np.column_stack([f * y**j for f in (x**0, x, x**2, kink, kink**2) for j in range(3)])
    projection = basis @ np.linalg.lstsq(root * basis, root * total)[0]
    assert error(coarse, projection) < 1e-9
    assert error(fine, total - projection) < 1e-7


def test_a_mesh_that_hardly_tells_the_coarse_functions_apart_still_has_a_coarse_part(run, tmp_path):
    """A quarter of a rod leaves a corner of its tile empty. An affine field is all coarse."""
    (tmp_path / "rod.geo").write_text(
        'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 32.4, 3.2, Pi / 2};\n'
        'Mesh.MeshSizeMax = 1.6; Physical Volume("soft") = {1};\n'
    )
    case = {
        "cell": {"mesh": tmp_path / "rod.geo"},
        "domain": {"tiles": [1, 1, 1]},
        "materials": {"soft": SOFT},
        "initial": {"displacement": {"x": "0.01 * z"}, "velocity": {"z": "0.1 * sin(9 * z + x)"}},
        "time": {"end": 0.05},
        "output": {"frames": 1},
    }
    result = run(case)
    assert error(field(result, "displacement_coarse", 0), field(result, frame=0)) < 1e-4
    moved = field(result) - field(result, frame=0)
    assert 0 < np.linalg.norm(field(result, "displacement_fine")) < np.linalg.norm(moved)


def test_state_satisfies_both_weak_forms(tmp_path):
    """On one free tile, with dolfinx's assembly of the UFL forms and the nodal quadrature."""
    case = strip(tmp_path, "quadrilateral", [1, 1], 2, lambda _: "soft") | {"boundary": []}
    overrides = {"initial.displacement.x": "0.1 * sin(3 * x + y)", "cell.quadrature_degree": 5}
    setup = build(vme.load_case(case, overrides | patch(1, 2)), MPI.COMM_SELF)
    model, body = setup.equations, setup.body
    state, cell = model.initial_state(), body.cell

    def function(array):
        made = fem.Function(fine_space(cell).space)
        made.x.array.reshape(-1, 2)[cell.dofs] = body.layout.by_tile(array)[0]
        return made

    u_coarse, a_coarse = (
        function(model.coarse_part(replace(state, u=array))) for array in (state.u, state.a)
    )
    u_fine, a_fine = function(state.u) - u_coarse, function(state.a) - a_coarse
    material, test = body.reference[0], ufl.TestFunction(fine_space(cell).space)
    stress = forms.first_piola(material.law, u_coarse + u_fine, material.constants)
    nodal = ufl.dx(scheme="GLL", degree=3)
    terms = (stress, material.density, a_coarse, a_fine, test, fine_space(cell).dx, nodal, 0)
    scale = np.abs(
        fem.assemble_vector(compiled(forms.internal_force(stress, test, fine_space(cell).dx))).array
    ).max()
    fine, coarse = (
        fem.assemble_vector(compiled(form(*terms))).array.reshape(-1, 2)[cell.dofs]
        for form in (forms.fine_residual, forms.coarse_residual)
    )
    assert np.abs(fine).max() < 1e-11 * scale
    assert np.abs(setup.method.choice.patch.interpolation.T @ coarse).max() < 1e-11 * scale


def test_coarse_method_converges_on_a_uniform_bar(run):
    case = bar(10, 8) | {"boundary": [{"on": "xmin", "traction": {"x": pulse(0.01, 0.5)}}]}
    step = {"time.step": 0.002}
    direct = field(run(case, step | {"method.name": "dns"}))
    errors = [
        error(field(run(case, step | patch(n, 2) | {"method.name": "coarse"})), direct)
        for n in (1, 2, 8)
    ]
    assert errors[0] > 5 * errors[1]
    assert errors[2] < 1e-9
