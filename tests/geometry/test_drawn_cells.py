"""Cells from surfaces, beams and formulas, and from the voxels and decks of other programs."""

import itertools
import zipfile

import numpy as np
import pytest
import scipy.io
from manifold3d import Manifold, OpType
from mpi4py import MPI
from support import SOFT, error, shared
from surfaces import beam_object, box, solid_object, write_3mf, write_stl

import vme_fenicsx as vme
from vme_fenicsx.case.cells import CellTable
from vme_fenicsx.discretise.cell import build_cell, build_mesh
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.beams import Beams
from vme_fenicsx.geometry.closed_surfaces import from_manifold
from vme_fenicsx.geometry.mesh import element_volumes
from vme_fenicsx.geometry.read_surface import read_surface

NODES = np.array([*itertools.product((0.0, 1.0), repeat=3), (0.5, 0.5, 0.5)])
PAIRS = [(n, 8) for n in range(8)]
X, Y, Z = (f"abs({axis} - 0.5)" for axis in "xyz")
STRUTS = f"{X}**2 + {Y}**2 + {Z}**2 - ({X} + {Y} + {Z})**2 / 3 - 0.1**2"


def mesh_of(path, *materials, **keys):
    return build_mesh(CellTable(mesh=path, **keys), materials or ["solid"])


def density(mesh):
    return element_volumes(mesh).sum() / abs(np.linalg.det(mesh.lattice))


def medium(cell, region="solid"):
    """The density, and the three moduli of a cubic medium."""
    found = vme.homogenize({"cell": cell, "materials": {region: SOFT}})
    C = np.array(found["stiffness"])
    return np.array([found["density"], C[0, 0] + 2 * C[0, 1], C[0, 0] - C[0, 1], C[3, 3]])


def body_centred_solid():
    ends = NODES[np.array(PAIRS)]
    solids = Beams(ends, np.full((8, 2), 0.1)).solids()
    return from_manifold(Manifold.batch_boolean(solids, OpType.Add) ^ Manifold.cube())


@pytest.mark.slow
def test_a_lattice_is_the_same_from_every_source(tmp_path):
    built_in, solid = medium({"shape": "body-centred", "radius": 0.1}), body_centred_solid()
    sources = [
        {"mesh": write_stl(tmp_path / "cell.stl", solid.moved(7.0, 10.0)), "scale": 0.1},
        {"mesh": write_3mf(tmp_path / "solid.3mf", [solid_object(solid)])},
        {"mesh": write_3mf(tmp_path / "beams.3mf", [beam_object(NODES, PAIRS, 0.1)])},
        {"shape": "implicit", "formula": STRUTS},
    ]
    for cell in sources:
        ratios = medium(cell) / built_in
        assert abs(ratios[0] - 1) < 0.01 and np.abs(ratios - 1).max() < 0.03


def test_a_formula_gives_the_built_in_pore():
    formula = f"0.4 - sqrt({X}**2 + {Y}**2 + {Z}**2)"
    found = medium({"shape": "implicit", "formula": formula})
    assert found[0] == pytest.approx(1 - 4 / 3 * np.pi * 0.4**3, rel=1e-3)
    built_in = medium({"shape": "hole", "size": [1.0] * 3, "radius": 0.4}, "matrix")
    assert np.abs(found / built_in - 1).max() < 0.01


def test_faceted_struts_tile_although_their_faces_differ_by_a_sliver(tmp_path):
    turns = [(0, 0, 0), (180, 0, 0), (90, 0, 0), (-90, 0, 0), (0, 90, 0), (0, -90, 0)]
    strut = Manifold.cylinder(0.5, 0.15, 0.15, 7)
    struts = [strut.rotate((0, 0, 11 * n)).rotate(turn) for n, turn in enumerate(turns)]
    solid = from_manifold(Manifold.batch_boolean(struts, OpType.Add))
    table = CellTable(mesh=write_stl(tmp_path / "cross.stl", solid, text=True), degree=1)
    cell = build_cell(table, MPI.COMM_SELF)
    assert all(cell.surface.matches(axis) for axis in range(3))
    assert cell.weights.sum() == pytest.approx(solid.volume, rel=1e-3)


def test_a_cavity_is_kept_whichever_way_the_triangles_face(tmp_path):
    corners = np.vstack([box([0] * 3, [2] * 3).corners, box([0.5] * 3, [1.5] * 3).corners])
    corners[::3] = corners[::3, ::-1]
    mesh = mesh_of(write_stl(tmp_path / "hollow.stl", corners), degree=1, mesh_size=0.7)
    assert density(mesh) == pytest.approx(7 / 8) and list(mesh.facets) == ["pore"]


def test_the_objects_of_a_3mf_file_are_placed_and_united(tmp_path):
    """Two overlapping copies of a slab, and a rod that is clipped to a box beside them."""
    objects = [solid_object(box([0, 0, 0], [2, 2, 1])), solid_object(box([0, 0, 3], [2, 2, 4]))]
    clip = 'clippingmode="inside" clippingmesh="2"'
    objects.append(beam_object([[1, 1, 2], [1, 1, 9]], [(0, 1)], 0.5, clip))
    objects.append(
        '<components><component objectid="1" transform="1 0 0 0 1 0 0 0 1 0 0 .5"/></components>'
    )
    items = "".join(f'<item objectid="{n}"/>' for n in (1, 3, 4))
    path = write_3mf(tmp_path / "several.3mf", objects, items)
    assert read_surface(path).volume == pytest.approx(6 + np.pi / 4, rel=1e-6)


def abaqus_beams(nodes, pairs, kind="B31", section="section=CIRC\n0.1"):
    rows = [", ".join(map(str, [n, *x])) for n, x in enumerate(nodes.tolist(), 1)]
    beams = [", ".join(map(str, [n, *np.add(pair, 1)])) for n, pair in enumerate(pairs, 1)]
    lines = ["*Node", *rows, f"*Element, type={kind}, elset=all", *beams]
    return "\n".join([*lines, f"*Beam Section, elset=all, material=m, {section}", ""])


def deck(suffix):
    """The body-centred cell of side 2, with two beams along each strut."""
    nodes = 2 * np.vstack([NODES, (NODES[:8] + 0.5) / 2]) - 3
    pairs = [pair for n in range(8) for pair in ((n, 9 + n), (9 + n, 8))]
    points, beams = (
        list(enumerate(nodes.tolist(), 1)),
        list(enumerate(np.add(pairs, 1).tolist(), 1)),
    )
    if suffix == "inp":
        return abaqus_beams(nodes, pairs)
    if suffix == "k":
        lines = ["*NODE", *(f"{n},{x},{y},{z}" for n, (x, y, z) in points), "*ELEMENT_BEAM"]
        return "\n".join([*lines, *(f"{n:8}{1:8}{a:8}{b:8}" for n, (a, b) in beams), "*END"])
    lines = [f"GRID,{n},,{x},{y},{z}" for n, (x, y, z) in points]
    lines += [f"CBAR,{n},1,{a},{b},0.,0.,1." for n, (a, b) in beams]
    return "\n".join([*lines, "PBARL,1,1,,ROD", ",0.1", ""])


@pytest.mark.parametrize("suffix", ["inp", "dat", "k", "3mf"])
def test_beams_give_the_lattice_of_struts(suffix, tmp_path):
    path, keys = tmp_path / f"beams.{suffix}", {"k": {"radius": 0.1}, "3mf": {"unit": "cm"}}
    if suffix == "3mf":
        write_3mf(path, [beam_object(20 * NODES, PAIRS, 1.0)])
    else:
        path.write_text(deck(suffix))
    mesh = mesh_of(path, strut_elements=3, **keys.get(suffix, {}))
    own = build_mesh(CellTable(shape="body-centred", size=[2.0], radius=0.1, strut_elements=3))
    assert len(mesh.elements) == len(own.elements) and error(mesh.lattice, own.lattice) < 1e-12
    assert density(mesh) == pytest.approx(density(own), rel=1e-6)


def test_plane_beams_give_walls(tmp_path):
    nodes = np.array([[0.0, 0.5], [1.0, 0.5], [0.5, 0.0], [0.5, 1.0], [0.5, 0.5]])
    path = tmp_path / "cross.inp"
    path.write_text(abaqus_beams(nodes, [(n, 4) for n in range(4)], "B21", "section=RECT\n1., 0.1"))
    assert density(mesh_of(path)) == pytest.approx(0.19)


def test_voxels_of_matlab_and_vtk_have_their_axes(tmp_path):
    import pyvista

    voxels = np.random.default_rng(0).integers(1, 3, (2, 3, 4))
    np.save(tmp_path / "cell.npy", voxels)
    scipy.io.savemat(tmp_path / "cell.mat", {"voxel": voxels, "count": 4.0})
    for name, more in (("cells", 1), ("points", 0)):
        grid = pyvista.ImageData(dimensions=np.add(voxels.shape, more), spacing=[0.5] * 3)
        grid["material"] = voxels.ravel(order="F")
        grid.save(tmp_path / f"{name}.vti")
    first, *others = (mesh_of(p, "1", "2") for p in sorted(tmp_path.iterdir()))
    for mesh in others:
        assert np.array_equal(mesh.regions, first.regions) and np.allclose(
            mesh.points, first.points
        )


DYNA = """*KEYWORD
$ A cube beside a wedge, whose card has two lines.
*node
{nodes}
*ELEMENT_SOLID
1,7,1,2,4,3,5,6,8,7
*ELEMENT_SOLID
       2       8
       2       9       4       4       6      10       8       8       0       0
*END
"""


def test_a_deck_of_ls_dyna_is_read_in_each_style(tmp_path):
    points = [*(p[::-1] for p in itertools.product((0, 1), repeat=3)), (2, 0, 0), (2, 0, 1)]
    styles = "{:8}{:16.3f}{:16.3f}{:16.3f}", "{},{},{},{}", "{} {} {} {}"
    rows = [styles[n % 3].format(n, *x) for n, x in enumerate(points, 1)]
    (path := tmp_path / "cell.k").write_text(DYNA.format(nodes="\n".join(rows[::-1])))
    mesh = mesh_of(path, "7", "8")
    assert np.bincount(mesh.regions, element_volumes(mesh))[7:] == pytest.approx([1, 0.5])


@pytest.mark.parametrize("name", ["layers", "layers_dyna", "layers_matlab", "layers_nastran"])
def test_the_shared_laminates(name):
    stiffness = vme.homogenize(shared(f"inputs/meshes/{name}.toml"))["stiffness"]
    assert np.diag(stiffness)[[0, 2]] == pytest.approx([1.6, 2.5])


def test_the_shared_block():
    stiffness = vme.homogenize(shared("inputs/meshes/block.toml"))["stiffness"]
    assert stiffness[0][0] == pytest.approx(1.34615, rel=1e-5)


def test_a_step_file_of_many_solids_needs_one_material(tmp_path):
    from vme_fenicsx.geometry.gmsh_model import session

    with session({}) as gmsh:
        gmsh.model.occ.addBox(0, 0, 0, 1, 2, 2)
        gmsh.model.occ.addBox(1, 0, 0, 1, 2, 2)
        gmsh.model.occ.synchronize()
        gmsh.write(str(tmp_path / "two.step"))
    mesh = mesh_of(tmp_path / "two.step", "steel", mesh_size=1.0)
    assert list(mesh.labels.values()) == ["steel"] and density(mesh) == pytest.approx(1)


CUBE = box([0] * 3, [10] * 3).corners


@pytest.mark.parametrize(
    ("corners", "keys", "words"),
    [
        (CUBE[1:], {}, "is open: 3 edge"),
        (np.vstack([CUBE, CUBE + 4]), {}, "crosses itself, as at"),
        (np.vstack([CUBE, CUBE + np.array([5, 0, 0])]), {}, "crosses itself"),
        (np.vstack([CUBE, CUBE + np.array([10, 10, 0])]), {}, "more than two"),
        (np.where((CUBE == 10).all(2)[..., None], [4, 5, -3], CUBE), {}, "crosses itself"),
        (CUBE, {"size": [0.01]}, "millimetres, set cell.scale = 0.001"),
        (CUBE, {"mesh_size": 0.001}, "in the units of a tile 10 wide"),
        (CUBE * np.nan, {}, "not finite|damaged"),
    ],
)
def test_a_bad_surface_is_refused(corners, keys, words, tmp_path):
    with pytest.raises(InputError, match=words):
        mesh_of(write_stl(tmp_path / "bad.stl", corners), **keys)


def test_damaged_and_swollen_files_are_refused(tmp_path):
    for text in (False, True):
        path = write_stl(tmp_path / "cut.stl", CUBE, text)
        path.write_bytes(path.read_bytes()[:-90])
        with pytest.raises(InputError, match="truncated"):
            mesh_of(path)
    path = write_3mf(tmp_path / "large.3mf", [solid_object(box([0] * 3, [1] * 3))])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("padding", bytes(257 * 2**20))
    with pytest.raises(InputError, match="unpacks to 257 MB, and the limit is 256"):
        mesh_of(path)
    twice = '<components><component objectid="{0}"/><component objectid="{0}"/></components>'
    write_3mf(path, [solid_object(box([0] * 3, [1] * 3)), *map(twice.format, range(1, 15))])
    with pytest.raises(InputError, match="more than 5,000 objects"):
        mesh_of(path)


@pytest.mark.parametrize(
    ("formula", "words"), [("1 + x", "nowhere negative"), ("log(x - 0.5)", "not finite at")]
)
def test_a_bad_formula_is_refused(formula, words):
    with pytest.raises(InputError, match=f"cell.formula: it is {words}"):
        build_mesh(CellTable(shape="implicit", formula=formula))
