"""Cells from voxels, STEP, legacy VTK and COMSOL, and the dropping of fragments."""

import re
import tomllib

import h5py
import numpy as np
import pytest
import pyvista
from mpi4py import MPI
from PIL import Image
from support import SOFT, STIFF, error, pulse
from test_readers import QUARTER, area, export, volumes

import vme_fenicsx as vme
from vme_fenicsx.analysis.lattice.medium import effective_stiffness
from vme_fenicsx.case.cells import CellTable
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.discretise.cell import build_mesh
from vme_fenicsx.discretise.medium import build_medium
from vme_fenicsx.geometry.checks import check_tiling
from vme_fenicsx.geometry.gmsh_model import session
from vme_fenicsx.geometry.read import read_mesh
from vme_fenicsx.geometry.readers.step_units import length_unit


def mesh_of(path, materials=(), **keys):
    return build_mesh(CellTable(mesh=path, **keys), materials)


def npy(folder, array, name="a.npy"):
    np.save(folder / name, array)
    return folder / name


def stiffness(materials, **keys):
    case = vme.load_case({"cell": keys, "materials": materials})
    return effective_stiffness(build_medium(case, MPI.COMM_SELF))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_layers_of_voxels_have_the_stiffness_of_a_laminate(tmp_path, dim):
    array = np.broadcast_to(np.reshape([1, 1, 1, 2], (4, 1, 1)[:dim]), (4, 3, 2)[:dim])
    materials = {"1": SOFT | {"nu": 0.0}, "2": STIFF | {"nu": 0.0}}
    C = stiffness(materials, mesh=npy(tmp_path, array), size=[2, 1, 3][:dim])
    assert np.diag(C)[:dim] == pytest.approx([1 / (0.75 + 0.025), 3.25, 3.25][:dim])


def centres(mesh, region):
    return mesh.points[mesh.elements[mesh.regions == region]].mean(axis=1).tolist()


def test_every_voxel_format_puts_a_voxel_in_the_same_place(tmp_path):
    array = np.full((4, 3, 2), 7, dtype=np.uint8)
    array[2, 0, 1], array[1, 1] = 200, 0
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan/labels"], file["spacing"] = array.astype(float), [1, 1, 1]
        file["scan/labels"].attrs["permute_order"] = "xyz"
    first, second = (Image.fromarray(array[:, ::-1, z].T) for z in range(2))
    first.save(tmp_path / "a.tif", save_all=True, append_images=[second])
    for path in (npy(tmp_path, np.asfortranarray(array)), tmp_path / "a.h5", tmp_path / "a.tif"):
        mesh = mesh_of(path, size=8, void=0)
        assert centres(mesh, 200) == [pytest.approx([5, 1, 3])]
        assert volumes(mesh) == pytest.approx({"7": 21 * 8, "200": 8})
        assert area(mesh, "pore") == pytest.approx(32)
    for mode, name in (("L", "a.png"), ("RGB", "b.png"), ("P", "a.gif"), ("L", "a.bmp")):
        second.convert(mode).save(tmp_path / name)
        assert centres(mesh_of(tmp_path / name, size=[4, 6], void=0), 200) == [[2.5, 1]]
    Image.fromarray(np.array([[(255, 0, 0), (0, 0, 255)]], np.uint8)).save(tmp_path / "c.png")
    void = tomllib.loads("void = 0x0000ff")
    assert volumes(mesh_of(tmp_path / "c.png", size=[2, 1], **void)) == {
        "16711680": pytest.approx(1)
    }


def diagonal_bars(n=12):
    i, j = np.indices((n, n))
    return (((i + j) % n < 4) | ((i - j + 3) % n < 3)).astype(int)


def test_a_pattern_that_steps_at_the_tiles_face_has_the_same_stiffness_wherever_it_is_cut(tmp_path):
    found = []
    for shift in (0, 1, 5):
        path = npy(tmp_path, np.roll(diagonal_bars(), shift, axis=0))
        assert "half a voxel" in mesh_of(path, void=0).warnings[0]
        found.append(stiffness({"solid": SOFT}, mesh=path, void=0))
    assert max(error(C, found[0]) for C in found) < 0.01


def test_a_periodic_array_tiles_wherever_it_is_cut_but_a_wedge_does_not(tmp_path):
    array = np.ones((12, 12), dtype=bool)
    array[4:9, 3:8] = False
    cut = [npy(tmp_path, np.roll(array, shift, axis=0), f"{shift}.npy") for shift in (0, 3, -4)]
    first, *others = (stiffness({"solid": SOFT}, mesh=path, void=0) for path in cut)
    assert max(error(C, first) for C in others) < 0.005
    with pytest.raises(vme.InputError, match="does not tile"):
        stiffness({"solid": SOFT}, mesh=npy(tmp_path, np.tri(12)), void=0)


def test_fragments_are_dropped_on_request_and_pieces_that_tiling_joins_are_kept(tmp_path):
    clean = np.zeros((12, 12), dtype=int)
    clean[5:7], clean[:, 5:7], clean[:, 9], clean[2, 9] = 1, 1, 1, 0
    dirty = clean.copy()
    dirty[2, 2] = dirty[9, 2] = dirty[9, 1] = 1
    path = npy(tmp_path, dirty)
    with pytest.raises(vme.InputError, match="drop_fragments"):
        stiffness({"1": SOFT}, mesh=path, void=0)
    mesh = mesh_of(path, void=0, drop_fragments=True)
    assert "2 loose piece" in mesh.warnings[0]
    wanted = mesh_of(npy(tmp_path, clean, "b.npy"), void=0)
    assert volumes(mesh) == pytest.approx(volumes(wanted))
    assert area(mesh, "pore") == pytest.approx(area(wanted, "pore"))
    dirty[7, 4] = dirty[8, 3] = 1
    assert "swing freely" in mesh_of(npy(tmp_path, dirty), void=0).warnings[0]


def test_bad_voxels_are_refused_by_name(tmp_path):
    def refused(path, message, **keys):
        with pytest.raises(vme.InputError, match=message):
            mesh_of(path, **keys)

    with open(tmp_path / "vast.npy", "wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (5000,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "vast.h5", "w") as file:
        file.create_dataset("a", (5000,) * 3, "u1", chunks=(10, 10, 10))
    for name in ("vast.npy", "vast.h5"):
        refused(tmp_path / name, "too large: it has 5000 x 5000 x 5000 voxels")
    refused(npy(tmp_path, np.ones((50, 50, 50), bool)), "125,000 solid voxels.*degree = 1")
    refused(npy(tmp_path, np.linspace(0, 1, 16).reshape(4, 4)), "Segment it")
    refused(npy(tmp_path, np.array([[1, np.nan]])), "Segment it")
    refused(npy(tmp_path, np.array([{}])), "of type object")
    refused(npy(tmp_path, np.ones((2, 2, 2, 2))), "1, 2 or 3 dimensions")
    refused(npy(tmp_path, np.eye(3)), "every voxel is void", void=[0, 1])
    refused(npy(tmp_path, np.eye(3)), "numbered 0 have no material.*cell.void", materials=["1"])
    refused(npy(tmp_path, np.eye(3)), "cell.size: expected 1 or 2", size=[1, 1, 1])
    refused(tmp_path / "missing.png", "does not exist")
    for name in ("a.npy", "a.h5", "a.tif"):
        (tmp_path / name).write_text("0 1\n1 0\n")
        refused(tmp_path / name, "damaged or in another format")


def cross_of_rods(occ, radius=0.15):
    rods = [(3, occ.addCylinder(*(0.5 - axis / 2), *axis, radius)) for axis in np.eye(3)]
    occ.fuse([(3, occ.addSphere(0.5, 0.5, 0.5, 1.6 * radius))], rods)


def step_file(path, draw):
    with session({}) as gmsh:
        draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.write(str(path))
    return path


def test_a_step_file_is_meshed_periodically_in_its_own_unit(tmp_path):
    def fibre(occ):
        box, rod = occ.addBox(0, 0, 0, 1, 1, 1), occ.addCylinder(0, 0.4, 0.5, 1, 0, 0, 0.25)
        occ.cut([(3, box)], [(3, rod)], removeTool=False)

    path = step_file(tmp_path / "a.step", fibre)
    path.write_text(path.read_text().replace(".MILLI.,.METRE.", "$,.METRE."))
    mesh = mesh_of(path, mesh_size=0.3)
    assert sorted(volumes(mesh).values()) == pytest.approx([QUARTER, 1 - QUARTER], rel=2e-3)
    assert all(unit_cell(mesh).surface.matches(axis) for axis in range(3))
    path.write_text(path.read_text()[:3000])
    with pytest.raises(vme.InputError, match="truncated"):
        mesh_of(path)


METRE = "(LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT($,.METRE.))"
MILLIMETRE = METRE.replace("$", ".MILLI.")


def multiple(name, factor, of, number):
    """A unit's entity, and then those that it refers to."""
    return (
        f"(CONVERSION_BASED_UNIT('{name}',#{number}) LENGTH_UNIT() NAMED_UNIT(#{number + 1}));\n"
        f"#{number} = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE({factor}), #{number + 2});\n"
        f"#{number + 1} = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);\n#{number + 2} = {of}"
    )


INCH = multiple("INCH", "25.4", MILLIMETRE, 9000)


@pytest.mark.parametrize(
    ("unit", "millimetres"),
    [
        (f"{MILLIMETRE};\n#9100 = {INCH}", 1),
        (f"{METRE} /* {MILLIMETRE}; */;\n#9100 = {MILLIMETRE}", 1000),
        (METRE.replace("$", ".DECI."), 100),
        (multiple("thou; of an inch", "2.54E-05", METRE, 9000), 0.0254),
        (multiple("FOOT", "12.", INCH, 9100), 304.8),
    ],
    ids=["mm", "m", "dm", "thou", "foot"],
)
def test_the_unit_of_a_step_file_is_that_of_its_context(tmp_path, unit, millimetres):
    path = step_file(tmp_path / "a.step", lambda occ: occ.addBox(0, 0, 0, 2, 2, 2))
    text, count = re.subn(r"\( LENGTH_UNIT[^;]*", lambda _: unit, path.read_text())
    path.write_text(text)
    assert (count, length_unit(text)) == (1, pytest.approx(millimetres))
    assert mesh_of(path, mesh_size=2, degree=1).lattice == pytest.approx(2 * np.eye(3))
    if millimetres == 304.8:
        assert mesh_of(path, unit="inch", mesh_size=24).lattice == pytest.approx(24 * np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rods", "plane", "split"])
def test_step_files_whose_opposite_faces_are_drawn_differently_get_matching_meshes(tmp_path, name):
    def plane(occ):
        discs = [(2, occ.addDisk(x, 0.4, 0, 0.25, 0.25)) for x in (0, 1)]
        occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], discs)

    def split(occ):  # A prism along one edge divides two of the faces, but not their opposites.
        box, edge = occ.addBox(0, 0, 0, 1, 1, 1), occ.addBox(0, 0, 0, 0.3, 0.4, 0.6)
        occ.fragment([(3, box)], [(3, edge)])

    draw = {"rods": cross_of_rods, "plane": plane, "split": split}[name]
    cell = unit_cell(mesh_of(step_file(tmp_path / "a.stp", draw), mesh_size=0.2))
    assert all(cell.surface.matches(axis) for axis in range(cell.dim))
    assert check_tiling(cell, [2] * cell.dim, [False] * cell.dim) == []
    if name != "rods":
        exact = 1 - QUARTER * (name == "plane")
        assert cell.quadrature_weights.sum() == pytest.approx(exact, rel=1e-3)


def tapered_rod(path, counts, radii):
    """A rod along z whose two ends are polygons with their own numbers of sides."""
    rims = [
        np.column_stack([r * np.cos(a), r * np.sin(a), 0 * a + z])
        for z, n, r in zip((0, 1), counts, radii, strict=True)
        for a in [2 * np.pi * np.arange(n) / n + 0.3 * z]
    ]
    inner = [(0.4 * x, 0.4 * y, z) for z in (0, 0.5, 1) for x, y, _ in rims[0][:5] * (1 + z / 7)]
    points = np.vstack([*rims, inner, [(0, 0, 0), (0, 0, 1)]])
    pyvista.PolyData(points).delaunay_3d().save(path)
    return path


@pytest.mark.parametrize("counts", [(6, 8), (5, 24), (4, 7)])
def test_a_round_strut_tiles_though_its_two_ends_have_different_facets(tmp_path, counts):
    cell = unit_cell(read_mesh(tapered_rod(tmp_path / "a.vtk", counts, (0.3, 0.3))))
    assert all("sliver" in w for w in check_tiling(cell, [1, 1, 3], [False] * 3))
    cell = unit_cell(read_mesh(tapered_rod(tmp_path / "a.vtk", counts, (0.3, 0.36))))
    with pytest.raises(vme.InputError, match="does not tile"):
        check_tiling(cell, [1, 1, 3], [False] * 3)


@pytest.mark.parametrize(("dim", "boxes"), [(2, False), (2, True), (3, False), (3, True)])
def test_legacy_vtk_and_nastran_as_gmsh_writes_them(tmp_path, dim, boxes):
    for fields in range(3):
        names = [tmp_path / "a.vtk", tmp_path / "a.bdf"]
        options = {"Mesh.SecondOrderIncomplete": 1, "Mesh.SaveElementTagType": 2}
        options["Mesh.BdfFieldFormat"] = fields
        export({path: (4.1, fields % 2) for path in names}, dim, boxes, options)
        for path in names:
            mesh = read_mesh(path)
            assert volumes(mesh) == pytest.approx({"7": QUARTER, "3": 1 - QUARTER}, rel=3e-4)
            assert area(mesh, "9") == pytest.approx(1)


def comsol(path, version, model):
    """Two quadratic squares side by side, the right one named, with a named right edge."""
    points = [f"{x / 2} {y / 2}" for y in range(3) for x in range(5)]
    square = np.array([0, 2, 10, 12, 1, 5, 6, 7, 11])

    def kind(name, rows, entities):
        old = [f"{len(rows[0])} # parameters per element", "0 # number of parameters"]
        return [
            f"{len(name)} {name} # type name",
            *(len(rows[0]), len(rows), "# Elements", *(" ".join(map(str, row)) for row in rows)),
            *(old if version < 4 else ()),
            *(len(entities), *entities),
            *(["0 # number of up/down pairs"] if version < 4 else ()),
        ]

    def selection(label, dim, entity):
        return [
            "0 0 1",
            "9 Selection # class",
            0,
            f"{len(label)} {label} # Label",
            "5 mesh1",
            dim,
            1,
            entity,
        ]

    rows = ["# Created by COMSOL Multiphysics.", "0 1", 1, "5 mesh1", 1, "3 obj", "0 0 1"]
    counts = [15, "0 # lowest index"] if version < 8 else [*model, 15]
    rows += ["4 Mesh # class", version, "2 # sdim", *counts, *points, 3]
    rows += kind("vtx", [[0]], [0]) + kind("edg2", [[0, 10, 5], [4, 14, 9]], [0, 3])
    rows += kind("quad2", [square, square + 2], [1, 2])
    rows += selection("Steel #2", 2, 2) + selection("right", 1, 3)
    path.write_text("\n".join(map(str, rows)))
    return path


@pytest.mark.parametrize(
    ("version", "model"),
    [
        (2, []),
        (4, []),
        (8, ["0 # No geometric model"]),
        (8, [1, "3 # Entities per dimension", 1, 4, 2, 1, "0 # Voids", 1, *["1 0"] * 4, 0]),
    ],
)
def test_comsol_domains_boundaries_and_selections(tmp_path, version, model):
    path = comsol(tmp_path / "a.mphtxt", version, model)
    mesh = read_mesh(path)
    assert volumes(mesh) == pytest.approx({"1": 1, "Steel #2": 1})
    assert centres(mesh, 2) == [[1.5, 0.5]]
    assert {k: mesh.points[v, 0].tolist() for k, v in mesh.facets.items()} == {
        "1": [[0, 0]],
        "right": [[2, 2]],
    }
    path.write_text(path.read_text().partition("5 quad2")[0])
    with pytest.raises(vme.InputError, match="truncated"):
        read_mesh(path)


@pytest.mark.parametrize("binary", [False, True])
def test_a_legacy_vtk_image_and_a_truncated_file(tmp_path, binary):
    grid = pyvista.ImageData(dimensions=(5, 3, 3), spacing=(0.25, 0.5, 0.5))
    grid.cell_data["material"] = np.tile([1, 1, 1, 2], 4)
    for data in (grid, grid.cast_to_unstructured_grid()):
        data.save(path := tmp_path / "a.vtk", binary=binary)
        assert volumes(read_mesh(path)) == pytest.approx({"1": 0.75, "2": 0.25})
        path.write_bytes(path.read_bytes()[:-12])
        with pytest.raises(vme.InputError, match="damaged"):
            read_mesh(path)


def test_voxels_run_as_tiles_just_as_they_do_as_one_array(tmp_path, run):
    array = np.ones((4, 4), dtype=int)
    array[1, 1:3], array[2, 2] = 0, 2
    case = {
        "materials": {"1": SOFT, "2": STIFF},
        "boundary": [{"on": "xmin", "traction": {"x": pulse(0.05, 2)}}],
        "method": {"name": "dns"},
        "time": {"end": 2.0, "step": 0.004},
        "output": {"frames": 1, "probes": {"far": [1.6, 0.3]}},
    }
    signals = []
    for tiles, values in (([2, 1], array), ([1, 1], np.tile(array, (2, 1)))):
        cell = {"mesh": npy(tmp_path, values), "size": len(values) / 4, "void": [0]}
        signals.append(run(case | {"cell": cell, "domain": {"tiles": tiles}}).probes["far.ux"])
    assert error(*signals) < 1e-10


def test_an_array_that_does_not_repeat_is_never_shifted(tmp_path, run):
    cell = {"mesh": npy(tmp_path, diagonal_bars()), "void": 0, "degree": 1}
    case = {"cell": cell, "materials": {"1": SOFT}, "time": {"end": 0.01}, "contact": {}}
    notes = [run(case, {"domain.tiles": tiles}).summary["warnings"] for tiles in ([1, 1], [1, 2])]
    assert not any("half a voxel" in warning for warning in notes[0])
    assert "differ across y. " in notes[1][0]


@pytest.mark.slow
def test_the_parts_of_a_step_file_name_its_regions(tmp_path):
    def layers(occ):
        occ.addBox(0, 0, 0, 1, 2, 2), occ.addBox(1, 0, 0, 3, 2, 2)

    path = step_file(tmp_path / "a.step", layers)
    assert volumes(mesh_of(path, mesh_size=2)) == pytest.approx({"1": 4, "2": 12})
    names = {"1": "hard part", "2": "soft"}
    made_up = r"Open CASCADE STEP translator [\d.]+ \d+\.(\d)"
    path.write_text(re.sub(made_up, lambda found: names[found[1]], path.read_text()))
    assert volumes(mesh_of(path, mesh_size=2)) == pytest.approx({"hard part": 4, "soft": 12})
