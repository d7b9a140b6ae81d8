"""Parts that touch without sharing their nodes."""

import numpy as np
import pytest
from test_split import write

import vme_fenicsx as vme
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.geometry.laminate import laminate
from vme_fenicsx.geometry.read import read_mesh

FORMATS = ["msh", "vtu", "xdmf", "mesh"]
# meshio's name for a box, and its order of basix's vertices.
BOXES = {2: ("quad", [0, 1, 3, 2]), 3: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


def parts(path, dim, counts, move, bend=lambda x: x):
    """Two boxes side by side along x, with so many elements a side. `move` moves the second."""
    kind, order = BOXES[dim]
    left, right = (laminate([1.0] * dim, [("a", 1.0)], [n] * dim) for n in counts)
    points = bend(np.vstack([left.points, move(right.points + np.eye(dim)[0])]))
    elements = np.vstack([left.elements, right.elements + len(left.points)])[:, order]
    tags = np.repeat([1, 2], [len(left.elements), len(right.elements)])
    return write(path, np.pad(points, ((0, 0), (0, 3 - dim))), [(kind, elements)], [tags])


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("error", [6e-8, -6e-6])
def test_rounded_coordinates_are_merged_or_refused(tmp_path, suffix, error):
    path = parts(tmp_path / f"a.{suffix}", 2, (3, 3), lambda x: x + error * np.cos(9 * x[:, ::-1]))
    with pytest.raises(vme.InputError, match="4 duplicate nodes"):
        read_mesh(path)
    mesh = read_mesh(path, merge_nodes=True)
    surface = unit_cell(mesh).surface
    assert (len(mesh.points), mesh.warnings) == (28, ())
    assert sum(map(len, surface.on_face.values())) == len(surface.element) == 18


def test_merged_parts_have_the_modulus_of_a_laminate(tmp_path):
    path = parts(tmp_path / "a.vtu", 2, (3, 3), lambda x: (x + 0.1).astype("f4") - np.float64(0.1))
    materials = {
        str(tag): {"model": "linear-elastic", "E": E, "nu": 0.0, "density": 1.0}
        for tag, E in ((1, 1.0), (2, 3.0))
    }
    case = vme.load_case({"cell": {"mesh": path, "merge_nodes": True}, "materials": materials})
    assert vme.homogenize(case)["stiffness"][0][0] == pytest.approx(1.5, rel=1e-5)  # Reuss's mean.


def test_a_narrow_gap_is_never_opened_or_closed_silently(tmp_path):
    path = parts(tmp_path / "a.vtu", 2, (3, 3), lambda x: x + np.array([1e-4, 0]))
    assert "open crack" in read_mesh(path).warnings[0]
    assert "joined nodes up to 0.0001 apart" in read_mesh(path, merge_nodes=True).warnings[0]
    wide = parts(tmp_path / "a.vtu", 2, (3, 3), lambda x: x + np.array([0.05, 0]))
    assert read_mesh(wide, merge_nodes=True).warnings == ()


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(("dim", "counts"), [(2, (2, 3)), (2, (2, 4)), (3, (2, 3))])
def test_unmatched_meshes_are_refused_with_the_place(tmp_path, suffix, dim, counts):
    path = parts(tmp_path / f"a.{suffix}", dim, counts, lambda x: x)
    with pytest.raises(vme.InputError, match=r"do not match.* at \(1, .*'1' and '2'"):
        read_mesh(path, merge_nodes=True)


def test_unmatched_meshes_of_a_curved_interface(tmp_path):
    def bend(x):
        return (1 + x[:, :1]) * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])

    with pytest.raises(
        vme.InputError, match="do not match"
    ):  # The outer chords cut the inner part.
        read_mesh(parts(tmp_path / "a.vtu", 2, (4, 2), lambda x: x, bend), merge_nodes=True)
    mesh = read_mesh(parts(tmp_path / "a.vtu", 2, (2, 4), lambda x: x, bend), merge_nodes=True)
    assert "open crack" in mesh.warnings[0]


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_strut_beside_the_solid_is_named(tmp_path, suffix):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
    blocks = [("quad", [[0, 1, 2, 3]]), ("line", [[0, 1], [0, 2]])]
    path = write(tmp_path / f"a.{suffix}", points, blocks, [[1], [2, 2]])
    with pytest.raises(vme.InputError, match=r"1 line or surface element.*\(0.5, 0.5, 0\)"):
        read_mesh(path)
    assert "and are left out" in read_mesh(path, strict=False).warnings[0]
