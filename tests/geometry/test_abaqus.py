"""Abaqus's input syntax, and what its files hold beside the solid."""

import json
import re

import meshio
import numpy as np
import pytest
from support import SOFT, write_case
from test_readers import area, volumes

import vme_fenicsx as vme
from vme_fenicsx.cli import main
from vme_fenicsx.geometry.read import read_mesh

# Four squares in a row. The first is of steel, and the others are of foam.
NODES = "".join(f"{1 + i + 5 * j}, {i / 2}, {j / 2}\n" for j in (0, 1) for i in range(5))
ELEMENTS = [f"{n}, {n}, {n + 1}, {n + 6}, {n + 5}\n" for n in range(1, 5)]
MESH = f"*Node\n{NODES}*Element, type=CPE4\n{''.join(ELEMENTS)}"
SETS = "*Elset, elset=head\n1\n*Elset, elset=tail, generate\n2, 4, 1\n"
SECTIONS = "*Solid Section, elset=head, material=steel\n*Solid Section, elset=tail, material=foam\n"
FILE = MESH + SETS + SECTIONS
VOLUMES = pytest.approx({"steel": 0.25, "foam": 0.75})


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.inp").write_text(text)
        return read_mesh(tmp_path / "a.inp", **options)

    return read


def changed(*pairs):
    text = FILE
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize(
    "pairs",
    [
        [("generate", "GEN"), ("elset=", "els ="), ("material", "mat"), ("type", "ty")],
        [("*Solid Section", "* solid sec"), ("*Element", "*ELEM"), ("*Node", "*Nod, sys=rect")],
        [(", generate", ",\n** A comment\n generate"), (", material", ",\n\n material")],
        [("*Elset, elset=tail,", "*Elset,\nelset=tail,\n"), ("CPE4", "CPE4,")],
        [("=head", '="the, head"'), ("=tail", '="THE, HEAD"')],
        [("elset=tail, g", "elset=t a i l, g")],
        [
            ("*Node", "*Parameter\nw = 0.5  # m\nn = 8 / 2; m = 'foam'\nx = sqrt(n) * w\n*Node"),
            ("3, 1.0,", "3, <x>,"),
            ("2, 4, 1", "2, <n>"),
            ("=foam", "=<m>"),
        ],
        [("1, 0.0, 0.0", "1,0,0,0,0.,0.,1.")],
    ],
)
def test_other_spellings_give_the_same_mesh(read, pairs):
    mesh = read(changed(*pairs))
    assert (volumes(mesh), mesh.warnings) == (VOLUMES, ())


def test_quoted_instances(read):
    part = f'*Part, name="a part"\n{MESH}{SETS}*End Part\n'
    instance = '*Instance, name="a part-1", part="a part"\n*End Instance\n'
    sections = SECTIONS.replace("=head", '="a part-1".head').replace("=tail", '="a part-1"."TAIL"')
    assert volumes(read(part + instance + sections)) == VOLUMES


def test_nested_includes_are_found_from_the_main_file_or_beside_their_own(read, tmp_path):
    (folder := tmp_path / "mesh").mkdir()
    (folder / "all.inp").write_text("*Node, inp=mesh/nodes.inp\n*Include, input=Rest.INP\n")
    (folder / "nodes.inp").write_text(NODES)
    (folder / "rest.inp").write_text(FILE[FILE.index("*Element") :])
    assert volumes(read('*Incl,\n input="mesh\\all.inp"\n')) == VOLUMES


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2, 0.5, 0.0", "2, 0,5, 0,0", "line 3 of a.inp.*decimal comma"),
        ("7, 0.5, 0.5", "7, 0,5, 0.5", "line 8 of a.inp.*decimal comma"),
        (NODES, NODES.replace(".0", "").replace(".", ",").replace(" ", ""), "decimal comma"),
        (NODES, NODES.replace(",", ";").replace(".", ","), "decimal comma"),
        ("generate", "genrate", "Did you mean 'GENERATE'"),
        ("generate", "in", "IN may stand for"),
        ("3, 1.0,", "3, <x>,", "<x> is not defined"),
        ("*Node\n1, 0.0", "*Parameter\nx = 1/2\n*Node\n1, <x>", "depends on the version"),
        ("*Node\n1, 0.0", "*Parameter\nx = open('a')\n*Node\n1, <x>", "not arithmetic"),
        ("*Node", "*Include, input=a.inp\n*Node", "includes itself"),
        (
            "*Elset, elset=head",
            "*Element, type=COH2D4\n9, 2, 2, 7, 7\n*Elset, elset=head",
            "COH2D4",
        ),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(vme.InputError, match=message):
        read(changed((old, new)))


def test_surfaces_without_faces_and_combined_ones(read):
    mesh = read(
        FILE + "*Surface, name=skin\ntail,\n*Surface, name=floor, type=elem\nhead, S1\ntail, S1\n"
        "*Surface, name=either, combine=union\nskin, floor\n"
        "*Surface, name=both, combine=inter\nskin, floor\n"
        "*Surface, name=rest, combine=difference\nskin, floor\n"
    )
    lengths = {"skin": 3.5, "floor": 2, "either": 4, "both": 1.5, "rest": 2}
    assert {name: area(mesh, name) for name in mesh.facets} == pytest.approx(lengths)


@pytest.mark.parametrize("sections", [True, False])
def test_the_regions_of_a_cubit_file_are_its_blocks(read, sections):
    text = f"*NODE, NSET=ALLNODES\n{NODES}"
    for name, rows in (("steel", ELEMENTS[:1]), ("foam", ELEMENTS[1:])):
        text += f"*ELEMENT, TYPE=S4R, ELSET={name}\n{''.join(rows)}"
        text += f"*SHELL SECTION, ELSET={name}, MATERIAL=Default-Steel\n1.0\n" * sections
    mesh = read(text + "*ELSET, ELSET=SS1_E1\n1, 2,\n*SURFACE, NAME=SS1\nSS1_E1, E1\n")
    assert (volumes(mesh), area(mesh, "SS1")) == (VOLUMES, pytest.approx(1))


def test_a_set_may_be_both_a_region_and_a_surface(read):
    surfaces = "*Elset, elset=end\n4\n*Surface, name=a\nend, S2\n*Surface, name=b\nhead, S1\n"
    assert volumes(read(MESH + SETS + surfaces)) == pytest.approx({"head": 0.25, "tail": 0.75})


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("*Element, type=MASS, elset=m\n9, 3\n*Mass, elset=m\n2.\n", "1 MASS element"),
        ("*Element, type=R2D2\n9, 1, 2\n", "1 R2D2 element"),
        ("*Element, type=R3D4\n9, 1, 5, 10, 6\n", "1 R3D4 element"),
        ("*Element, type=B21\n8, 1, 7\n9, 2, 8\n", "2 B21 element"),
        ("*Element, type=SPRINGA\n9, 1, 10\n", "1 SPRINGA element"),
        (
            "*Element, type=T2D2, elset=wire\n9, 2, 7\n*Solid Section, elset=wire, material=w\n",
            "1 T2D2 element(s) of the set 'wire'",
        ),
        ("*Equation\n2\n1, 1, 1., 5, 1, -1.\n*Rigid Body, elset=head\n", "*Rigid Body, *Equation"),
        ("*Equation\n2\n2, 1, 1., 4, 1, -1.\n", "*Equation"),
        ("*Mpc\nBEAM, 1, 10\n", "*Mpc"),
        ("0.2\n", "differ in thickness (0.2, 1)"),
    ],
)
def test_what_carries_load_is_not_left_out_silently(read, more, words):
    with pytest.raises(vme.InputError, match=f"{re.escape(words)}.*cell.strict = false"):
        read(FILE + more)
    mesh = read(FILE + more, strict=False)
    assert volumes(mesh) == VOLUMES
    assert len(mesh.warnings) == 1 and words in mesh.warnings[0]


@pytest.mark.parametrize(
    "more",
    [
        "*Node\n21, 0, 2\n22, 2, 2\n*Element, type=R2D2, elset=tool\n9, 21, 22\n"
        "*Element, type=MASS\n10, 21\n*Rigid Body, elset=tool, ref node=21\n*Contact\n",
        "*Node, nset=macro\n21, 9, 9\n*Nset, nset=left, generate\n1, 6, 5\n"
        "*Nset, nset=right\n5, 10\n*Equation\n3\nright, 1, 1., left, 1, -1., macro, 1, -1.\n",
        "*Equation\n" + "".join(f"2\n{n}, 2, 1., {n + 5}, 2, -1.\n" for n in range(1, 6)),
    ],
)
def test_tools_and_periodic_conditions_leave_the_body_as_it_is(read, more):
    mesh = read(FILE + more)
    assert volumes(mesh) == VOLUMES
    assert len(mesh.warnings) == 1 and "load, support or repeat" in mesh.warnings[0]


def test_a_tie_is_kept_if_merging_nodes_makes_it(read):
    tie = "*Surface, name=a\nhead, S2\n*Surface, name=b\n2, S4\n*Tie, name=t\na, b\n"

    def parted(x):
        nodes = f"*Node\n12, {x}, 0\n17, {x}, 0.5\n"
        return nodes + changed(("2, 2, 3, 8, 7", "2, 12, 3, 8, 17")) + tie

    assert len(read(parted(0.5), merge_nodes=True).points) == 10
    with pytest.raises(vme.InputError, match=r"\*Tie would be left out"):
        read(parted(0.6), merge_nodes=True)


@pytest.mark.parametrize(
    ("solid", "facet"),
    [(("triangle", [[0, 1, 2]]), "line"), (("tetra", [[0, 1, 2, 3]]), "triangle")],
)
def test_the_facets_that_meshio_writes_carry_no_load(tmp_path, solid, facet):
    cells = [solid, (facet, [solid[1][0][:-1]])]
    meshio.write_points_cells(tmp_path / "a.inp", np.eye(4, 3, -1), cells)
    mesh = read_mesh(tmp_path / "a.inp")
    assert (len(mesh.elements), mesh.warnings) == (1, ())


def test_a_bare_end_closes_what_is_open(read):
    assert volumes(read(FILE + "*End\n")) == VOLUMES
    placed = f"*Part, name=p\n{FILE}*End\n*Assembly\n*Instance, name=i, part=p\n*End\n*End\n"
    assert volumes(read(placed)) == VOLUMES


@pytest.mark.parametrize("element", ["CPS4R", "S4R", "M3D4"])
def test_plane_stress_elements_are_solved_so_unless_the_case_chooses(tmp_path, element):
    (path := tmp_path / "a.inp").write_text(changed(("CPE4", element)))
    solid = {"model": "linear-elastic", "E": 2.0, "nu": 0.25, "density": 1.0}
    case = {"cell": {"mesh": path}, "materials": {"steel": solid, "foam": solid}}
    for plane, E in ((None, 2), ("strain", 2 / (1 - 0.25**2))):
        found = vme.homogenize(vme.load_case(case, {"cell.plane": plane}))
        assert (found["constants"]["E_x"], found["warnings"]) == (pytest.approx(E), [])
    path.write_text(changed((ELEMENTS[3], f"*Element, type={element}\n{ELEMENTS[3]}")))
    with pytest.raises(vme.InputError, match=r"both plane stress and plane strain.*cell\.plane"):
        vme.homogenize(vme.load_case(case))


@pytest.mark.parametrize("command", ["run", "homogenize", "bands", "check"])
def test_every_command_shows_the_warnings(tmp_path, monkeypatch, capsys, command):
    (path := tmp_path / "a.inp").write_text(FILE + "*Node\n21, 9, 9\n*Element, type=MASS\n9, 21\n")
    case = {
        "cell": {"mesh": path},
        "domain": {"tiles": [2, 1]},
        "materials": {"steel": SOFT, "foam": SOFT},
        "time": {"end": 0.1},
        "output": {"frames": 0},
        "bands": {"points": 5, "count": 2},
    }
    out = ["--out", "out"] if command in ("run", "bands") else []
    write_case(tmp_path / "case.toml", case)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("sys.argv", ["vme", command, "case.toml", *out])
    with pytest.raises(SystemExit, match=r"^(0|None)?$"):
        main()
    assert "1 MASS element" in "".join(capsys.readouterr())
    if out:
        (summary,) = (tmp_path / "out").glob("*.json")
        assert any("1 MASS element" in w for w in json.loads(summary.read_text())["warnings"])
