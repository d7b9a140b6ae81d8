"""Nastran's syntax, its coordinate systems, and what its files hold beside the solid."""

import numpy as np
import pytest
from test_readers import volumes

import vme_fenicsx as vme
from vme_fenicsx.geometry.read import read_mesh

NASTRAN = """SOL 101
CEND
begin bulk
$ Two boxes, in all three kinds of field.
include 'nodes.blk'
CHEXA          1       5       1       2       3       4       5       6+A
+A             7       8
CHEXA*                 2               6               5               6
*                      7               8               9              10
*                     11              12
SPC1,1,123,2
ENDDATA
"""


def nastran(folder, text=NASTRAN, system=""):
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    places = [(x, y, z) for z in ("0.", "2.5-1", "1.D0") for x, y in square]
    rows = [f"GRID,{n},{system},{x}.,{y}.,{z}" for n, (x, y, z) in enumerate(places, 1)]
    (folder / "nodes.blk").write_text("\n".join(rows))
    (folder / "a.bdf").write_text(text)
    return folder / "a.bdf"


def test_nastran_cards_of_every_layout(tmp_path):
    mesh = read_mesh(nastran(tmp_path))
    assert volumes(mesh) == pytest.approx({"5": 0.25, "6": 0.75})
    assert "SPC1" in mesh.warnings[0]
    for text, system, message in (
        (NASTRAN, "4", "coordinate system 4"),
        (NASTRAN.removesuffix("ENDDATA\n"), "", "truncated"),
        (NASTRAN.replace("+A             7       8\n", ""), "", "has 6 nodes"),
        (NASTRAN.replace("SPC1,1,123,2", "GRID 13 0 1. 2. 3."), "", "columns of 8"),
    ):
        with pytest.raises(vme.InputError, match=message):
            read_mesh(nastran(tmp_path, text, system))


CORNERS = np.array([(x, y, z) for z in (0, 3) for x, y in [(0, 0), (1, 0), (1, 2), (0, 2)]], float)
BOX = "CHEXA,1,1,1,2,3,4,5,6\n,7,8\n"


def grids(points, system=""):
    return "".join(f"GRID,{n},{system},{x},{y},{z}\n" for n, (x, y, z) in enumerate(points, 1))


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.bdf").write_text(f"BEGIN BULK\n{text}ENDDATA\n")
        return read_mesh(tmp_path / "a.bdf", **options)

    return read


@pytest.mark.parametrize(
    "card",
    [
        "CHEXA,1,1,1,2,3,4,5,6,+1\n+1,7,8\n",
        "CHEXA,1,1,1,2,3,4,5,6,+000001,\n+000001,7,8\n",
        "CHEXA,1,1,1,2,3,4,5,6,+\n+,7,8\n",
        "CHEXA,1,1,1,2,3,4,5,6,1\n+1,7,8\n",
        "CHEXA,1,1,1,2,3,4,5,6,7,8\n",
        "CHEXA*,1,1,1,2,*1\n*1,3,4,5,6,*2\n*2,7,8\n",
        "CHEXA,1,1,1,2,3,4,5,6,+A\nPSOLID,1,1\n+A,7,8\n",
        "PSOLID,1,1\n+A,7,8\nCHEXA,1,1,1,2,3,4,5,6,+A\n",
    ],
)
def test_every_kind_of_continuation(read, card):
    assert volumes(read(grids(CORNERS) + card)) == pytest.approx({"1": 6})


@pytest.mark.parametrize("name", ["inc/nodes.bdf", "nodes.bdf"])
def test_an_include_is_found_from_the_main_file_or_from_its_parent(read, tmp_path, name):
    (tmp_path / "inc").mkdir()
    (tmp_path / "inc/nodes.bdf").write_text(grids(CORNERS))
    (tmp_path / "inc/box.bdf").write_text(f"INCLUDE '{name}'\n{BOX}")
    assert volumes(read("INCLUDE 'inc/\n  box.bdf'\n")) == pytest.approx({"1": 6})


def test_nodes_in_other_coordinate_systems(read):
    # System 1 has its origin at (5, 6, 7), and its x, y and z along the basic y, z and x.
    x, y, z = (CORNERS - (5, 6, 7))[:, [1, 2, 0]].T
    turn, radius = np.degrees(np.arctan2(y, x)), np.sqrt(x**2 + y**2 + z**2)
    first = "CORD2R,1,,5.,6.,7.,8.,6.,7.\n,6.,8.,7.\n"
    within = "2,1,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\n"
    by_nodes = "CORD1R,3,21,22,23\nGRID,21,1,0.,0.,0.\nGRID,22,1,0.,0.,1.\nGRID,23,1,1.,0.,1.\n"
    for cards, system, columns in (
        ("", 1, (x, y, z)),
        ("GRDSET,,1\n", "", (x, y, z)),
        (by_nodes, 3, (x, y, z)),
        (f"CORD2C,{within}", 2, (np.hypot(x, y), turn, z)),
        (f"CORD2S,{within}", 2, (radius, np.degrees(np.arccos(z / radius)), turn)),
    ):
        mixed = grids(np.column_stack(columns)[:7], system) + "GRID,8,0,0.,2.,3.\n"
        assert read(first + cards + mixed + BOX).points == pytest.approx(CORNERS)
    with pytest.raises(vme.InputError, match="depends on itself"):
        read(first.replace("1,,", "1,1,") + grids(CORNERS, 1) + BOX)


STRIP = grids([(x, y, 0.0) for y in (0.0, 1.0) for x in (0.0, 0.5, 1.0)])
SHELLS = f"{STRIP}CQUAD4,1,1,1,2,5,4\nCQUAD4,2,2,2,3,6,5\n"


@pytest.mark.parametrize(
    ("cards", "plane"),
    [
        ("", None),
        ("PSHELL,1,1,2.\nPSHELL,2,1,.2+1,1\n", "stress"),
        ("PSHELL,1,1,1.,-1\nPSHELL,2,1,1.,-1\n", "strain"),
        (",,1,.5,.5,.5,.5\nPSHELL,1,1,1.\nPSHELL,2,1,2.\n", "stress"),
    ],
)
def test_the_properties_of_shells_give_their_plane(read, cards, plane):
    assert read(SHELLS + cards).plane == plane


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{SHELLS}PSHELL,1,1,1.\nPSHELL,2,1,4.\n", r"differ in thickness \(1, 4\)"),
        (f"{SHELLS},,,1.,1.,3.,3.\nPSHELL,1,1,1.\nPSHELL,2,1,1.\n", r"thickness \(1, 3\)"),
        (f"{SHELLS}CROD,3,7,2,5\nPROD,7,1,.1\n", "1 CROD would be left out"),
        (f"{SHELLS}CBAR,3,7,1,5\n", "no edge or facet"),
        (f"{grids(CORNERS)}{BOX}CQUAD4,2,2,1,2,3,4\nPSHELL,2,1,.1\n", "1 CQUAD4 would be left out"),
        *(
            (f"{SHELLS}{name},9,1,123,2\n", name)
            for name in ("RBE2", "RSPLINE", "CONM2", "BCONECT")
        ),
        (f"{SHELLS}MPC,1,1,1,1.,2,1,-1.\n", "MPC cards would be left out"),
    ],
)
def test_a_file_that_describes_another_body_is_refused(read, text, words):
    with pytest.raises(vme.InputError, match=words):
        read(text)
    assert "not the body" in read(text, strict=False).warnings[0]


def test_periodic_conditions_are_left_to_the_case(read):
    mesh = read(f"{SHELLS}MPC,1,1,1,1.,3,1,-1.\nMPC,1,4,1,1.,6,1,-1.\n")
    assert "load, support or repeat" in mesh.warnings[0]
