"""Meshes of mixed element types, which are split into simplices."""

import meshio
import numpy as np
import pytest
from test_readers import volumes

import vme_fenicsx as vme
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.geometry.gmsh_model import session
from vme_fenicsx.geometry.read import read_mesh

CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
FACES = [(0, 1, 2, 3), (7, 6, 5, 4), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)]


def mixed_cube(seed, jitter=0.0):
    """A cube of 4 x 4 x 4 boxes, with its nodes numbered at random.

    One column is wedges, one box is pyramids, and the lower half in z is region 1.
    """
    random = np.random.default_rng(seed)
    grid = np.indices((5, 5, 5)).reshape(3, -1).T
    inner = (grid % (4, 4, 2) > 0).all(axis=1, keepdims=True)
    points = (grid + inner * random.uniform(-jitter, jitter, grid.shape)) / 4
    cells = {"hexahedron": [], "wedge": [], "pyramid": []}
    for box in np.ndindex(4, 4, 4):
        nodes = np.ravel_multi_index((np.array(CORNERS) + box).T, (5, 5, 5))
        if box[:2] == (0, 1):
            cells["wedge"] += [nodes[[0, 1, 2, 4, 5, 6]], nodes[[0, 2, 3, 4, 6, 7]]]
        elif box == (3, 3, 3):
            cells["pyramid"] += [[*nodes[list(face)], len(points)] for face in FACES]
            points = np.vstack([points, points[nodes].mean(axis=0)])
        else:
            cells["hexahedron"].append(nodes)
    order = random.permutation(len(points))
    tags = [1 + (points[np.array(rows), 2].mean(axis=1) > 0.5) for rows in cells.values()]
    blocks = [(kind, np.argsort(order)[np.array(rows)]) for kind, rows in cells.items()]
    return points[order], blocks, tags


def write(path, points, blocks, tags):
    if path.suffix == ".msh":
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        meshio.write(path, meshio.Mesh(points, blocks, cell_data=data), "gmsh22")
    else:
        meshio.write(path, meshio.Mesh(points, blocks, cell_data={"medit:ref": tags}))
    return path


@pytest.mark.parametrize("suffix", ["msh", "vtu", "xdmf", "mesh", "meshb"])
def test_opposite_faces_still_match(tmp_path, suffix):
    mesh = read_mesh(write(tmp_path / f"a.{suffix}", *mixed_cube(len(suffix))))
    assert (mesh.element_type, mesh.warnings) == ("tetrahedron", ())
    assert volumes(mesh) == pytest.approx({"1": 0.5, "2": 0.5})
    surface = unit_cell(mesh).surface
    assert all(map(surface.matches, range(3)))
    assert len(surface.element) == sum(map(len, surface.on_face.values()))  # No inner crack.


def test_distorted_elements_give_the_moduli_of_a_laminate(tmp_path):
    path = write(tmp_path / "a.vtu", *mixed_cube(4, jitter=0.35))
    materials = {
        str(tag): {"model": "linear-elastic", "E": E, "nu": 0.0, "density": 1.0}
        for tag, E in ((1, 1.0), (2, 3.0))
    }
    case = vme.load_case({"cell": {"mesh": path, "degree": 1}, "materials": materials})
    # Voigt's mean along the layers, and Reuss's across them.
    assert np.diag(vme.homogenize(case)["stiffness"])[:3] == pytest.approx([2, 2, 1.5])


@pytest.mark.parametrize(
    "blocks",
    [
        [("quad", [[0, 1, 4, 3]]), ("triangle", [[1, 2, 4], [2, 5, 4]])],
        [("quad", [[0, 1, 4, 3], [1, 2, 4, 4], [2, 5, 5, 4]])],
    ],
    ids=["triangles", "collapsed"],
)
def test_plane_meshes(tmp_path, blocks):
    points = np.array([[0, 0, 0], [1, 0, 0], [3, 0, 0], [0, 1, 0], [2, 1, 0], [3, 1, 0]], float)
    tags = [np.ones(len(rows), dtype=int) for _, rows in blocks]
    mesh = read_mesh(write(tmp_path / "a.vtu", points, blocks, tags))
    assert (len(mesh.elements), volumes(mesh)) == (4, pytest.approx({"1": 3}))


def test_curved_pyramids_among_tetrahedra(tmp_path):
    paths = {"a.msh": 2.2, "b.msh": 4.1}
    for serendipity in (0, 1):
        options = {"Mesh.ElementOrder": 2, "Mesh.SecondOrderIncomplete": serendipity}
        with session(options | {"Mesh.RecombineAll": 1, "Mesh.MeshSizeMin": 0.5}) as gmsh:
            gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.generate(3)
            assert len(gmsh.model.mesh.getElementTypes(3)) == 2
            for name, version in paths.items():
                gmsh.option.setNumber("Mesh.MshFileVersion", version)
                gmsh.write(str(tmp_path / name))
        for name in paths:
            assert volumes(read_mesh(tmp_path / name)) == pytest.approx({"solid": 1})
