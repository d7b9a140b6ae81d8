"""Mesh files of every format, as their own programs write them, and damaged ones."""

import os

import dolfinx
import meshio
import numpy as np
import pytest
import pyvista
from mpi4py import MPI
from support import shared, write_grid

from vme_fenicsx import InputError
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.geometry.gmsh_model import session
from vme_fenicsx.geometry.read import read_mesh

QUARTER = np.pi / 16


def volumes(mesh):
    cell = unit_cell(mesh, quadrature_degree=4)
    sums = np.bincount(cell.region, cell.quadrature_weights.sum(axis=1))
    return dict(zip(cell.labels, sums, strict=True))


def area(mesh, group):
    surface = unit_cell(mesh).surface
    return surface.areas(surface.named(group)).sum()


def export(paths, dim, boxes, options):
    """Have Gmsh write a unit box with a quarter of a fibre, of radius 1/2, in one corner.

    With `boxes = "fibre"`, the matrix has triangles or wedges.
    """
    with session({"Mesh.MeshSizeMax": 0.25, "Mesh.ElementOrder": 2} | options) as gmsh:
        geo = gmsh.model.geo
        xy = [(0, 0), (0.5, 0), (1, 0), (1, 1), (0, 1), (0, 0.5)]
        p = [geo.addPoint(x, y, 0) for x, y in xy]
        lines = [geo.addLine(p[i], p[(i + 1) % 6]) for i in range(6)]
        arc = geo.addCircleArc(p[1], p[0], p[5])
        loops = [lines[0], arc, lines[5]], [*lines[1:5], -arc]
        parts = [geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in loops]
        side = lines[2]
        if boxes == "fibre":
            geo.mesh.setRecombine(2, parts[0])
        elif boxes:
            gmsh.option.setNumber("Mesh.RecombineAll", 1)
            gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
        if dim == 3:
            swept = [
                geo.extrude([(2, part)], 0, 0, 1, [2], recombine=bool(boxes)) for part in parts
            ]
            parts, side = [out[1][1] for out in swept], swept[1][3][1]
        geo.synchronize()
        gmsh.model.addPhysicalGroup(dim, parts[:1], 7, "fibre")
        gmsh.model.addPhysicalGroup(dim, parts[1:], 3, "matrix")
        gmsh.model.addPhysicalGroup(dim - 1, [side], 9, "right")
        gmsh.model.mesh.generate(dim)
        for path, (version, binary) in paths.items():
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(path))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("boxes", "serendipity"), [(False, 0), (True, 0), (True, 1)])
def test_curved_elements_of_every_type_in_every_format(tmp_path, dim, boxes, serendipity):
    paths = {tmp_path / "a.msh": (2.2, serendipity), tmp_path / "b.msh": (4.1, boxes)}
    if not (dim == 3 and boxes and not serendipity):  # Abaqus has no plain 27-node brick.
        paths[tmp_path / "c.inp"] = (4.1, 0)
    export(paths, dim, boxes, {"Mesh.SecondOrderIncomplete": serendipity})
    exact = {"fibre": QUARTER, "matrix": 1 - QUARTER}
    meshes = [read_mesh(path) for path in paths]
    for mesh in meshes:
        assert (mesh.dim, mesh.order) == (dim, 2)
        assert volumes(mesh) == pytest.approx(exact, rel=2e-4)
        assert area(mesh, "right") == pytest.approx(1)
    converted = meshio.gmsh.read(tmp_path / "a.msh")
    for name in ("d.vtu", "e.xdmf"):
        meshio.write(tmp_path / name, converted)
        assert volumes(read_mesh(tmp_path / name)) == pytest.approx(
            {"7": QUARTER, "3": 1 - QUARTER}, rel=2e-4
        )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("serendipity", [0, 1])
def test_curved_elements_of_mixed_types_stay_curved(tmp_path, dim, serendipity):
    paths = {tmp_path / n: (v, 0) for n, v in (("a.msh", 2.2), ("b.msh", 4.1), ("c.inp", 4.1))}
    export(paths, dim, "fibre", {"Mesh.SecondOrderIncomplete": serendipity})
    for mesh in map(read_mesh, paths):
        assert (mesh.elements.shape[1], mesh.warnings[dim == 2 :]) == (6 if dim == 2 else 10, ())
        assert volumes(mesh) == pytest.approx({"fibre": QUARTER, "matrix": 1 - QUARTER}, rel=2e-4)
        assert area(mesh, "right") == pytest.approx(1)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("boxes", [False, True])
def test_second_order_medit_files_of_gmsh(tmp_path, dim, boxes):
    export({(path := tmp_path / "a.mesh"): (4.1, 0)}, dim, boxes, {"Mesh.SaveElementTagType": 2})
    assert volumes(read_mesh(path)) == pytest.approx({"7": QUARTER, "3": 1 - QUARTER}, rel=2e-4)


@pytest.fixture
def grid(tmp_path):
    """The unit square in 32 triangles, with a square of a quarter of its area in the middle."""
    mesh = meshio.gmsh.read(write_grid(tmp_path / "grid.msh", "triangle"))
    return mesh.points, mesh.cells[0].data.copy(), mesh.cell_data["gmsh:physical"][0]


def save(path, points, elements, tags=None):
    key = "medit:ref" if "mesh" in path.suffix else "material"
    data = {} if tags is None else {key: [tags]}
    meshio.write(path, meshio.Mesh(points, [("triangle", elements)], cell_data=data))
    return path


@pytest.mark.parametrize("suffix", ["mesh", "meshb", "vtu", "xdmf"])
def test_any_origin_plane_orientation_and_numbering(tmp_path, grid, suffix):
    points, elements, tags = grid
    points = np.vstack([points[:, [0, 2, 1]] * 1e-6 - 3e-4, [50, 50, 50]])
    elements[::3] = elements[::3, ::-1]
    path = save(tmp_path / f"a.{suffix}", points, elements, tags - 1)
    path = path.rename(tmp_path / f"célula 1.{suffix.upper()}")
    assert volumes(read_mesh(path, scale=1e6)) == pytest.approx({"0": 0.75, "1": 0.25})


def test_a_file_without_regions_is_one_solid(tmp_path, grid):
    assert volumes(read_mesh(save(tmp_path / "a.vtu", *grid[:2]))) == pytest.approx({"solid": 1})


def test_voxels(tmp_path):
    voxels = pyvista.ImageData(dimensions=(3, 4, 5)).cast_to_unstructured_grid()
    voxels.cell_data["phase"] = np.arange(24) // 18
    voxels.save(tmp_path / "a.vtu")
    assert volumes(read_mesh(tmp_path / "a.vtu")) == pytest.approx({"0": 18, "1": 6})
    content = (tmp_path / "a.vtu").read_bytes()
    (tmp_path / "a.vtu").write_bytes(content.replace(b'NumberOfCells="24"', b'NumberOfCells="25"'))
    with pytest.raises(InputError, match="damaged"):
        read_mesh(tmp_path / "a.vtu")


def test_the_user_chooses_among_fields(tmp_path, grid):
    points, elements, tags = grid
    data = {"grain": [tags], "part": [0 * tags], "quality": [tags / 7]}
    meshio.write(
        path := tmp_path / "a.vtu", meshio.Mesh(points, [("triangle", elements)], cell_data=data)
    )
    with pytest.raises(InputError, match=r"grain, part\. Choose one with cell\.region_data"):
        read_mesh(path)
    assert list(read_mesh(path, region_data="grain").labels) == [1, 2]


def test_xdmf_with_the_tags_of_dolfinx(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4, dolfinx.mesh.CellType.quadrilateral)
    mesh.topology.create_connectivity(1, 2)
    cells = np.arange(16, dtype=np.int32)
    left = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0.25
    top = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] > 0.99)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dim, entities, values in ((2, cells, 1 + left), (1, top, 0 * top + 5)):
            tags = dolfinx.mesh.meshtags(mesh, dim, entities, values.astype(np.int32))
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, mesh.geometry)
    read = read_mesh(tmp_path / "a.xdmf")
    assert volumes(read) == pytest.approx({"1": 0.75, "2": 0.25})
    assert area(read, "5") == pytest.approx(1)


@pytest.mark.parametrize("values", [(1, 2), (0.5, 2.5)])
def test_xdmf_with_regions_saved_as_a_function(tmp_path, values):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    phase = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="phase")
    phase.interpolate(lambda x: np.where(x[0] < 0.25, *values))
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for t in (0.0, 1.0):
            file.write_function(phase, t)
    read = read_mesh(tmp_path / "a.xdmf")
    if values == (1, 2):
        assert volumes(read) == pytest.approx({"1": 0.25, "2": 0.75})
    else:
        assert "one region, since none of its cell fields (phase)" in read.warnings[0]


@pytest.mark.parametrize(("kind", "nodes"), [("Triangle", "1 2 3 1 3 4"), ("Mixed", "5 1 2 3 4")])
def test_xdmf_whose_nodes_are_numbered_from_one(tmp_path, kind, nodes):
    (tmp_path / "a.xdmf").write_text(
        f'<Xdmf><Domain><Grid><Topology TopologyType="{kind}" BaseOffset="1">'
        f'<DataItem Dimensions="{len(nodes.split())}">{nodes}</DataItem></Topology>'
        '<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 3 0 3 1 0 1</DataItem>'
        "</Geometry></Grid></Domain></Xdmf>"
    )
    assert volumes(read_mesh(tmp_path / "a.xdmf")) == pytest.approx({"solid": 3})


def test_decomposed_accents_are_composed(tmp_path):
    path = write_grid(tmp_path / "a.msh", "triangle")
    path.write_text(path.read_text().replace("soft", "re\N{COMBINING ACUTE ACCENT}sine"))
    assert volumes(read_mesh(path)) == pytest.approx({"résine": 0.75, "stiff": 0.25})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_windows_text(tmp_path, encoding):
    path = write_grid(tmp_path / "a.msh", "triangle")
    path.write_text(
        path.read_text().replace("soft", "résine molle").replace("\n", " \n"),
        encoding,
        newline="\r\n",
    )
    assert volumes(read_mesh(path)) == pytest.approx({"résine molle": 0.75, "stiff": 0.25})


def test_a_skew_lattice_may_be_typed_with_few_digits(tmp_path, grid):
    points, elements, _ = grid
    exact = np.array([[1, 0], [0.5, 3**0.5 / 2]])
    path = save(tmp_path / "a.vtu", points[:, :2] @ np.pad(exact, ((0, 0), (0, 1))), elements)
    for typed in (exact, [[1, 0], [0.5, 0.866]]):
        mesh = read_mesh(path, typed)
        assert mesh.lattice == pytest.approx(exact, abs=1e-9)
        assert unit_cell(mesh).surface.matches(0)
    with pytest.raises(InputError, match="tiles would overlap"):
        read_mesh(path, [[1, 0], [0, 1]])


ASSEMBLY = """*Heading
Two squares, one turned
*Part, name=Square
*Node
1, 0., 0.
2, 1.D0,
3, 1., 1.
4, , 1.
*Element,
 type=CPE4R
10, 1, 2,
3, 4
*Elset, elset=all, generate
10, 10
*End Part
*Assembly, name=A
*Instance, name=Left, part=SQUARE
*End Instance
*Instance, name=Right, part=Square
1., 0., 0.
1.5, 0.5, 0., 1.5, 0.5, 1., 90.
*End Instance
*Elset, elset=other, instance=Right
10,
*Surface, type=ELEMENT, name=End
other, S1
*End Assembly
** The sections are in another file.
*Include, input=sections.inp
"""


def test_abaqus_instances_sections_and_surfaces(tmp_path):
    (path := tmp_path / "a.inp").write_text(ASSEMBLY)
    (tmp_path / "sections.inp").write_text(
        '*SOLID SECTION, ELSET=Left.ALL, MATERIAL="Steel, mild"\n,\n'
        "*Solid Section, elset=other, material=Foam\n"
    )
    with pytest.raises(InputError, match=r"2 duplicate nodes.*cell\.merge_nodes"):
        read_mesh(path)
    mesh = read_mesh(path, merge_nodes=True)
    assert volumes(mesh) == pytest.approx({"Steel, mild": 1, "Foam": 1})
    assert mesh.points[mesh.facets["End"], 0] == pytest.approx(2)


def edited(tmp_path, *rows):
    """The grid, with its first element replaced."""
    path = write_grid(tmp_path / "a.msh", "triangle")
    text = path.read_text().replace("$Elements\n32\n", f"$Elements\n{31 + len(rows)}\n")
    path.write_text(text.replace("\n1 2 2 1 1 1 6 7\n", "\n".join(["", *rows, ""])))
    return path


@pytest.mark.parametrize("row", ["1 2 2 0 1 1 6 7", "1 2 0 1 6 7"])
def test_untagged_elements_are_named(tmp_path, row):
    mesh = read_mesh(edited(tmp_path, row))
    assert volumes(mesh)["untagged"] == pytest.approx(1 / 32)
    assert "1 of 32 elements are untagged" in mesh.warnings[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["1 2 2 1 1 1 6 7", "33 2 2 2 1 6 7 1"], "doubly tagged.*'soft' and 'stiff'"),
        (["1 3 2 1 1 1 6 7 2"], "overlap their neighbours"),
        (["1 2 2 1 1 1 6 99"], "a.msh"),
        (["1 21 2 1 1 1 2 3 4 5 6 7 8 9 10"], "triangle10.*not supported"),
    ],
)
def test_bad_elements_are_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_mesh(edited(tmp_path, *rows))


def test_a_folded_mesh_is_refused(tmp_path, grid):
    points, elements, _ = grid
    points[12, 0] += 0.3
    with pytest.raises(InputError, match="overlap their neighbours"):
        read_mesh(save(tmp_path / "a.vtu", points, elements))


@pytest.mark.parametrize("name", ["a.msh", "a.inp", "a.mesh", "a.vtu", "a.xdmf", "a.geo"])
def test_unreadable_files_are_named(tmp_path, name):
    path = tmp_path / name

    def refused(reason):
        with pytest.raises(InputError, match=f"{name}.*{reason}"):
            read_mesh(path)

    refused("No such file")
    path.touch()
    refused("empty")
    path.write_text("a list of things to buy\n")
    refused("")
    os.truncate(path, 2**30)
    refused("limit")


@pytest.mark.parametrize("version", [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_a_mesh_with_a_part_cut_out_is_refused(tmp_path, version):
    export({(path := tmp_path / "a.msh"): version}, 2, False, {})
    content = path.read_bytes()
    for damaged in (content[:-500], content[:-500] + b"\n$EndElements\n"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"a\.msh"):
            read_mesh(path)


SQUARE = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 2, 1};\n'


def test_a_script_is_meshed_with_its_includes_loops_and_cad_files(tmp_path):
    with session({}) as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.write(str(tmp_path / "plate.brep"))
    (tmp_path / "sizes.geo").write_text(f"h[] = {{{', '.join(['0.5'] * 900)}}}; // Save time")
    (path := tmp_path / "é a.geo").write_text(
        'Include "sizes.geo"; /* System "x"; */ SetFactory("OpenCASCADE");\nMerge "plate.brep";\n'
        "For i In {1:4}\nMeshSize{i} = h[i];\nEndFor\n"
        'Physical Surface("System // é") = {1};\nPhysical Curve("foot") = {1};\nPrintf("%g", 1);\n',
        "utf-8-sig",
        newline="\r\n",
    )
    mesh = read_mesh(path)
    assert volumes(mesh) == pytest.approx({"System // é": 2})
    assert len(mesh.facets["foot"]) == 4


def test_physical_groups_that_leave_out_or_share_a_surface(tmp_path):
    parts = SQUARE + "Disk(2) = {1, 0.5, 0, 0.3};\nCoherence;\nPhysical Surface(1) = {3};\n"
    (path := tmp_path / "a.geo").write_text(parts + "Mesh.ElementOrder = 2;")
    mesh = read_mesh(path)
    assert volumes(mesh) == pytest.approx({"1": 2 - np.pi * 0.09}, rel=1e-3)
    assert "untagged" in mesh.warnings[0]
    path.write_text(parts + 'Physical Surface("all") = {2, 3};')
    with pytest.raises(InputError, match=r"doubly tagged.*'1' and 'all'"):
        read_mesh(path)


def test_a_script_error_has_its_line(tmp_path):
    (path := tmp_path / "a.geo").write_text(SQUARE + "/* two\nlines */\nPoint(9) = {;\n")
    with pytest.raises(InputError, match="line 5"):
        read_mesh(path)


@pytest.mark.parametrize(
    "command",
    [
        'System "touch MARK";',
        'SystemCall StrCat("touch ", "MARK");',
        'NonBlockingSystemCall "touch MARK";',
        'x = "//"; System "touch MARK";',
        'S2N["Sys"] "touch MARK";',
        'OnelabRun("a", "touch MARK");',
        'Include "inner.geo";',
        'Merge "inner.txt";',
        'Include StrCat("inner", ".geo");',
        'Macro M\nSystem "touch MARK";\nReturn\nCall M;',
        "If (0)\nx = \"EndIf System 'touch MARK';\";\nEndIf",
        'Field[1] = ExternalProcess; Field[1].CommandLine = "touch MARK";',
        'Printf("x") > "MARK";',
        'Mesh 2; Save "MARK";',
        'General.LogFileName = "MARK";',
    ],
)
def test_a_script_that_calls_the_system_or_writes_is_refused(tmp_path, command):
    mark = tmp_path / "mark"
    for name in ("inner.geo", "inner.txt"):
        (tmp_path / name).write_text(f'System "touch {mark}";\n')
    (path := tmp_path / "a.geo").write_text(SQUARE + command.replace("MARK", str(mark)) + "\n")
    with pytest.raises(InputError, match="is refused"):
        read_mesh(path)
    assert not mark.exists()


def test_no_script_runs_in_the_guise_of_a_mesh_or_its_options(tmp_path):
    script = f'System "touch {tmp_path / "mark"}";\n'
    export({(path := tmp_path / "a.msh"): (4.1, 0)}, 2, False, {})
    (tmp_path / "a.msh.opt").write_text(script)
    assert read_mesh(path).dim == 2
    path.write_text(script)
    with pytest.raises(InputError, match="MeshFormat"):
        read_mesh(path)
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize(
    ("name", "labels", "elements"),
    [
        ("dfe2_Demo_2D_RVE.inp", ["Epoxy", "Carbon"], 491),
        ("ferrite_periodic-rve-coarse.msh", ["inclusions", "matrix"], 186),
        ("micmacs_mesh_micro.msh", ["0", "1"], 312),
        ("micmacs_3d.msh", ["untagged", "1"], 199),
        ("sfepy_matrix_fiber.mesh", ["1", "2"], 1952),
    ],
)
def test_public_meshes(name, labels, elements):
    mesh = read_mesh(shared(f"meshes/{name}"))
    assert (list(mesh.labels.values()), len(mesh.elements)) == (labels, elements)
