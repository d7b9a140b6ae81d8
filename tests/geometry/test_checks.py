"""Cells that do not tile, and meshes that deserve a warning."""

from dataclasses import replace

import numpy as np
import pytest
from support import SOFT, cross, shared, vme_command, write_case, write_grid

from vme_fenicsx import InputError
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.geometry.checks import check_tiling
from vme_fenicsx.geometry.laminate import laminate
from vme_fenicsx.geometry.mesh import cell_mesh
from vme_fenicsx.geometry.read import read_mesh

FREE = [False, False]


def drawn(picture, dim=2, degree=2):
    """A cell of the squares marked #, with the first row at ymax; in three dimensions, a prism."""
    solid = np.array([[mark == "#" for mark in row] for row in picture.split()[::-1]]).T
    box = laminate([1.0] * dim, [("a", 1.0)], [*solid.shape, 2][:dim])
    index = (box.points[box.elements].mean(axis=1)[:, :2] * solid.shape).astype(int)
    kept = box.elements[solid[tuple(index.T)]]
    return unit_cell(cell_mesh(box.points, kept, box.element_type, np.ones(len(kept))), degree)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("picture", ["##. ##. ###", "##. .#. .##", ".## ##. ### ##. .##"])
def test_material_must_face_material_across_a_joined_axis(picture, dim, degree):
    cell = drawn(picture, dim, degree)
    for counts, periodic in (([2, 1, 1], [False] * 3), ([1, 1, 1], [True, False, False])):
        with pytest.raises(InputError, match=r"does not tile as a box along x.*xmin.*xmax"):
            check_tiling(cell, counts[:dim], periodic[:dim])
    assert check_tiling(cell, [1] * dim, [False] * dim) == []


def lofted(lower, upper):
    """One hexahedron between two quadrilaterals, whose vertices are given row by row."""
    points = np.column_stack([np.vstack([lower, upper]), np.repeat([0, 1], 4)])
    return unit_cell(cell_mesh(points, np.arange(8)[None], "hexahedron", [1], lattice=np.eye(3)), 1)


SQUARE = np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)]) / 2


@pytest.mark.parametrize(
    ("lower", "upper", "share"),
    [
        (SQUARE * (0.8, 0.4), SQUARE * (0.4, 0.8), 50),
        (SQUARE * (0.5, 0.4), SQUARE * (0.4, 0.5), 20),
        (SQUARE / 2, SQUARE / 2 + (0.05, 0), 10),
        (SQUARE / 2, SQUARE @ [[1, 1], [-1, 1]] / 8**0.5, 17),
    ],
)
def test_faces_of_equal_area_must_also_have_the_same_shape(lower, upper, share):
    cell = lofted(lower, upper)
    with pytest.raises(InputError, match=f"and {share} % of it faces a void"):
        check_tiling(cell, [1, 1, 2], [False] * 3)
    glued = unit_cell(replace(cell.source, strict=False), 1)
    assert "does not tile" in check_tiling(glued, [1, 1, 2], [False] * 3)[0]


@pytest.mark.parametrize("element_type", ["interval", "triangle", "tetrahedron", "hexahedron"])
def test_struts_tile(tmp_path, element_type):
    cell = unit_cell(
        read_mesh(write_grid(tmp_path / "a.msh", element_type, region=cross, warp=0.1))
    )
    assert check_tiling(cell, [1000] * cell.dim, [True] * cell.dim) == []


def test_faces_may_hold_different_meshes():
    box = laminate([1.0, 1.0], [("a", 1.0)], 3)
    x, y = box.points.T
    cell = unit_cell(replace(box, points=np.column_stack([x, y + 0.3 * x * y * (1 - y)])))
    assert not cell.surface.matches(0)
    assert check_tiling(cell, [2, 2], FREE) == []


@pytest.mark.parametrize("picture", ["##### #...# #.#.# #...# #####", "### ... ### ... ###"])
def test_islands_and_loose_layers_are_refused(picture):
    with pytest.raises(InputError, match="disconnected after tiling"):
        check_tiling(drawn(picture), [3, 2], FREE)


def test_a_piece_that_the_next_tile_holds_is_loose_only_at_the_domain_side():
    cell = drawn("##### .#... ##..# .#... #####")
    (warning,) = check_tiling(cell, [50, 2], FREE)
    assert "disconnected fragments" in warning and "(0.9, 0.5)" in warning
    assert check_tiling(cell, [50, 2], [True, False]) == []


def test_a_sliver_is_named():
    layers = [("thin", 0.002), ("thick", 0.998)]
    (warning,) = check_tiling(unit_cell(laminate([1.0, 1.0], layers, 4)), [2, 2], FREE)
    assert "4 sliver" in warning and "region thin" in warning


@pytest.mark.parametrize(("dim", "degree", "modes"), [(2, 1, 2), (3, 1, 12), (2, 2, 3)])
def test_reduced_quadrature_has_the_known_count_of_hourglass_modes(dim, degree, modes):
    cell = unit_cell(laminate([1.0] * dim, [("a", 1.0)], 2), degree, 2 * degree - 1)
    (warning,) = check_tiling(cell, [1] * dim, [False] * dim)
    assert f"{modes} spurious zero-energy" in warning


def test_a_hexagonal_prism_is_refused_on_every_rank(tmp_path):
    case = {
        "cell": {"mesh": shared("meshes/muehlich_three_hex_rings.msh")},
        "domain": {"tiles": [2, 2, 1]},
        "materials": {"OuterRing": SOFT, "MiddleRing": SOFT},
        "time": {"end": 1.0},
    }
    done = vme_command("run", write_case(tmp_path / "case.toml", case), ranks=2, cwd=tmp_path)
    assert done.returncode == 2 and "does not tile as a box" in done.stderr
    assert not (tmp_path / "results").exists()
