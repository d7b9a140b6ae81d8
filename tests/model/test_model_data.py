"""The plain data of a model against basix, dolfinx and the case's formulas."""

import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh
from mpi4py import MPI
from support import DIMENSION, SOFT, bar, error, write_grid

import vme_fenicsx as vme
from vme_fenicsx.build import changes
from vme_fenicsx.case.analysis import AnalysisTables
from vme_fenicsx.cell.fine_space import fine_space, unit_cell
from vme_fenicsx.cell.jit import compiled, element_matrices
from vme_fenicsx.discretise import domain
from vme_fenicsx.discretise.case import resolve
from vme_fenicsx.geometry.elements import lagrange
from vme_fenicsx.geometry.read import read_mesh
from vme_fenicsx.geometry.shapes.parts import Part
from vme_fenicsx.model.domain import KindTable
from vme_fenicsx.model.element import Quadrature
from vme_fenicsx.physics import forms
from vme_fenicsx.storage.vtk import vtk_element


@pytest.fixture(params=[(shape, degree) for shape in DIMENSION for degree in (1, 2)], ids=str)
def cell(request, tmp_path):
    shape, degree = request.param
    return unit_cell(read_mesh(write_grid(tmp_path / "a.msh", shape, n=2, warp=0.1)), degree)


def test_the_reference_element_is_that_of_basix(cell):
    element, points = cell.element, np.random.default_rng(0).uniform(0, 1, (7, cell.dim))
    table = lagrange(element.shape, cell.degree).tabulate(1, points)[..., 0]
    assert error(element.values(points), table[0]) < 1e-13
    assert error(element.slopes(points), table[1:]) < 1e-13
    order = cpp.io.perm_vtk(mesh.CellType[element.shape], len(element.points))
    assert vtk_element(element.shape, len(element.points))[1].tolist() == np.argsort(order).tolist()


def test_neighbours_share_their_facet(cell):
    facets = cell.connectivity[:, cell.element.facets]
    for element, local in zip(*np.nonzero(cell.neighbours >= 0), strict=True):
        other = cell.neighbours[element, local]
        assert other != element and set(facets[element, local]) <= set(cell.connectivity[other])
    # The other facets bound the box, whose faces have the area 1.
    assert cell.surface.matrices.sum() == pytest.approx(2 * cell.dim)


def test_a_point_is_found_where_the_shape_functions_put_it(cell):
    for point in np.random.default_rng(0).uniform(0, 1, (5, cell.dim)):
        element, weights = cell.find(point)
        assert weights @ cell.x[cell.connectivity[element]] == pytest.approx(point, abs=1e-12)
    assert cell.find(np.full(cell.dim, 1.01)) is None


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_the_element_matrices_are_those_of_the_weak_forms(shape, tmp_path):
    cell = unit_cell(read_mesh(write_grid(tmp_path / "a.msh", shape, n=2, warp=0.1)))
    fine = fine_space(cell)
    moduli = fine.element_function((2,) * 4)
    moduli.x.array[:] = np.random.default_rng(0).standard_normal(moduli.x.array.size)
    space = fine.broken_space((2,))
    form = forms.stiffness(moduli, ufl.TrialFunction(space), ufl.TestFunction(space), fine.dx)
    ours = cell.element_matrices(moduli.x.array.reshape(-1, 2, 2, 2, 2))
    assert error(ours, element_matrices(compiled(form))) < 1e-13
    space = fine.broken_space()
    form = forms.inertia(1, ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=6))
    assert error(cell.mass_matrices(), element_matrices(compiled(form))) < 1e-13


def test_a_mesh_may_bring_its_own_rule_which_keeps_its_axes_in_mirror_images():
    rule = Quadrature.gauss(2) * Quadrature.gauss(5)
    long = Part(lagrange("quadrilateral", 2).points[None] * (4, 1), np.ones(1), "quadrilateral")
    source = long.mirrored().cell(["solid"], np.diag([8.0, 2.0]), 1.0, rule)
    cell = unit_cell(source)
    for x, y in np.moveaxis(cell.element.values(rule.points) @ cell.x[cell.connectivity], 2, 1):
        assert (len(np.unique(x.round(9))), len(np.unique(y.round(9)))) == (2, 5)
    fine = fine_space(cell)
    x, y = ufl.SpatialCoordinate(fine.mesh)
    # Five points are exact for the ninth power. Two miss the fourth by h⁵ / 180 in each element.
    assert fem.assemble_scalar(compiled(y**9 * fine.dx)) == pytest.approx(8 * 2**10 / 10)
    missed = 2 * 4**5 / 180
    assert fem.assemble_scalar(compiled(x**4 * fine.dx)) == pytest.approx(2 * (8**5 / 5 - missed))
    assert unit_cell(source, quadrature_degree=5).quadrature_weights.shape == (4, 9)


@pytest.mark.parametrize(
    ("overrides", "shape"),
    [
        ({}, (1, 1)),
        ({"materials.a.E": "1 + x"}, (5, 1)),
        ({"materials.a.density": "1 + j"}, (1, 3)),
        ({"tile_materials": [SOFT | {"tiles": {"y": -1}}]}, (1, 3)),
        ({"tile_materials": [SOFT | {"tiles": {"x": [1, 2]}, "where": "j == 1"}]}, (5, 3)),
    ],
)
def test_a_table_of_kinds_has_only_the_axes_that_vary(overrides, shape, monkeypatch):
    case = vme.load_case(bar(dim=2), overrides | {"domain.tiles": [5, 3]})
    table = resolve(case, MPI.COMM_SELF).domain.blocks[0].kinds
    monkeypatch.setattr(domain, "_MOST_ENTRIES", 0)
    formulas = resolve(case, MPI.COMM_SELF).domain.blocks[0].kinds
    assert table.numbers.shape == shape and not isinstance(formulas, KindTable)
    index = np.argwhere(np.ones((5, 3)))
    (ours, numbers), (theirs, others) = table(index), formulas(index)
    assert [ours[n] for n in numbers] == [theirs[n] for n in others]


def test_a_resumed_run_may_change_the_tables_of_all_other_commands():
    assert set(changes._OTHER_COMMANDS) == {*AnalysisTables.model_fields, "design"}
