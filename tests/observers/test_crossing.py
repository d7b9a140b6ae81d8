"""Walls that cross. The displacements are prescribed, so geometry says when they touch."""

import json
import re
import sys

import numpy as np
import pytest
from mpi4py import MPI
from support import SOFT, hole, launch, slit_strip, write_grid

import vme_fenicsx as vme
from vme_fenicsx.case.schema import DomainTable
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.discretise.domain import build_body, build_tiling
from vme_fenicsx.engine.spaces.reduced.gaps import Gaps
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.crossings import first_crossing
from vme_fenicsx.geometry.mesh import cell_mesh
from vme_fenicsx.model.gaps import rays


def body_of(cell, tiles, periodic=(), region="soft"):
    domain = {"tiles": tiles, "periodic": list(periodic)}
    case = vme.load_case({"cell": cell, "domain": domain, "materials": {region: SOFT}})
    return build_body(case, case.domain, MPI.COMM_WORLD)


def look(body, move):
    """The crossing, if there is one, after each point X has gone to move(X)."""
    X = body.points(np.arange(len(body.tiling))[:, None], np.arange(body.cell.nodes))
    found = first_crossing(body.parts, body.layout.from_tiles(move(X.copy()) - X))
    return [found] if found else []


def tiles_in(warning):
    return [json.loads(tile) for tile in re.findall(r"tile (\[.*?\])", warning)]


def pinch(centre, half, amount, period=np.inf):
    """Move the walls of the box-shaped pore round a centre towards each other along x."""

    def move(X):
        r = X - centre
        r[..., 0] -= np.round(r[..., 0] / period) * min(period, 1e9)
        bump = np.prod(np.clip(1 - np.abs(r[..., 1:]) / half, 0, 1), axis=-1)
        fade = np.clip((0.5 - np.abs(r[..., 0])) / (0.5 - half), 0, 1)
        X[..., 0] -= np.sign(r[..., 0]) * amount * bump * fade
        return X

    return move


def bend(radius):
    """Roll the line y = 0 on a circle."""

    def move(X):
        angle, r = X[..., 0] / radius, radius + X[..., 1]
        X[..., 0], X[..., 1] = r * np.sin(angle), r * np.cos(angle)
        return X

    return move


def split_hole(centre):
    """A pore that the faces across x cut in two."""
    return hole((centre + np.eye(len(centre))[0] / 2) % 1)


@pytest.mark.parametrize(
    ("element", "degree"),
    [("triangle", 1), ("quadrilateral", 2), ("tetrahedron", 2), ("hexahedron", 1)],
)
def test_a_pore_closes_when_its_walls_have_moved_by_half_its_width(tmp_path, element, degree):
    mesh = write_grid(tmp_path / "cell.msh", element, region=hole)
    dim = 2 if element in ("triangle", "quadrilateral") else 3
    body = body_of({"mesh": mesh, "degree": degree}, [3, 2, 2][:dim])
    centre = np.array([2.5, 1.5, 0.5][:dim])
    assert look(body, pinch(centre, 0.25, 0.245)) == []
    [warning] = look(body, pinch(centre, 0.25, 0.255))
    assert tiles_in(warning) == [[2, 1, 0][:dim]] * 2
    for place in re.findall(r"\((.*?)\)", warning):
        assert np.abs(np.array(place.split(","), dtype=float) - centre).max() <= 0.25


def test_a_pore_with_sharp_corners_that_turns_inside_out_is_found():
    # The lower wall of a thin lens comes to lie above the upper one; no two walls cross.
    box = [(0, 0), (1, 0), (1, 1), (0, 1)]
    points = np.array([*box, (0.2, 0.5), (0.5, 0.48), (0.8, 0.5), (0.5, 0.52)])
    triangles = [(0, 5, 4), (0, 1, 5), (1, 6, 5), (1, 2, 6), (2, 7, 6), (2, 3, 7), (3, 4, 7)]
    mesh = cell_mesh(points, np.array([*triangles, (3, 0, 4)]), "triangle", np.ones(8))
    cell, kind = unit_cell(mesh, 1), body_of({"shape": "hole"}, [1, 1], region="matrix").reference
    tiling = build_tiling(DomainTable(tiles=[1, 1]), cell, MPI.COMM_WORLD)
    body = Body(cell, tiling, lambda index: ([kind], np.zeros(len(index), dtype=int)), kind)

    def squeeze(share):
        return lambda X: X - (np.abs(X[..., :1] - 0.5) < 0.01) * share * (X - 0.5)

    assert look(body, squeeze(0.9)) == []
    assert len(look(body, squeeze(1.5))) == 1


@pytest.mark.parametrize(
    ("cell", "tiles"),
    [
        ({"shape": "re-entrant-honeycomb"}, [3, 2]),
        ({"shape": "honeycomb", "thickness": 0.02, "mesh_size": 0.1}, [3, 2]),
        ({"shape": "octet-truss", "degree": 1}, [2, 2, 1]),
    ],
)
def test_no_alarm_under_a_large_deformation_that_is_one_to_one(cell, tiles):
    body = body_of(cell, tiles, region="solid")

    def wavy(X):  # Each shear is one to one.
        X[..., 0] += 0.15 * np.sin(4 * X[..., 1])
        X[..., 1] += 0.15 * np.sin(5 * X[..., 0])
        return X

    squashed = np.diag([0.3, 1.4, 0.8][: body.dim])
    for move in (lambda X: X, lambda X: X @ squashed, wavy, lambda X: bend(1.0)(wavy(X))):
        assert look(body, move) == []


def test_no_alarm_where_glued_faces_overlap_a_little(tmp_path, run):
    # A beam whose ends have different meshes, bent through a large angle.
    (tmp_path / "cell.geo").write_text(
        "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};\n"
        "Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};\n"
        "Transfinite Curve {1, 3} = 6; Transfinite Curve {4} = 4; Transfinite Curve {2} = 7;\n"
        'Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface("soft") = {1};\n'
    )
    case = {
        "cell": {"mesh": tmp_path / "cell.geo", "degree": 1},
        "domain": {"tiles": [6, 1]},
        "materials": {"soft": SOFT},
        "initial": {"velocity": {"y": "0.04 * (x - 3)**2"}},
        "time": {"end": 12.0},
        "output": {"frames": 12},
    }
    summary = run(case).summary
    assert "glue" in summary["trace"]["description"] and summary["min_J"] < 0.85
    assert not [warning for warning in summary["warnings"] if "contact" in warning]


def crossings(folder):
    """Walls of two tiles: neighbours, neighbours across a periodic side, and far apart."""
    body = body_of({"mesh": f"{folder}/split.msh"}, [2, 1], periodic="xy")
    found = [
        look(body, pinch(np.array([x, 0.5]), 0.25, amount, period=2))
        for x in (1, 0)
        for amount in (0.245, 0.255)
    ]
    strip = body_of({"mesh": f"{folder}/solid.msh"}, [12, 1])
    return found + [look(strip, bend(12 / (2 * np.pi * turns))) for turns in (0.99, 1.01)]


def test_walls_of_different_tiles_on_any_count_of_ranks(tmp_path):
    write_grid(tmp_path / "split.msh", "triangle", region=split_hole)
    write_grid(tmp_path / "solid.msh", "triangle", region=lambda centre: "soft")
    serial = crossings(tmp_path)
    assert serial[::2] == [[], [], []]
    pairs = [[[0, 0], [1, 0]], [[0, 0], [1, 0]], [[0, 0], [11, 0]]]
    assert [tiles_in(warning) for [warning] in serial[1::2]] == pairs
    done = launch(__file__, tmp_path, ranks=3)
    assert json.loads(done.stdout) == serial, done.stderr


def test_a_run_warns_once_and_in_the_first_frame_after_the_touch(tmp_path, run):
    # The pore's width is 0.5, and each of two walls is driven inwards at a speed of 0.1.
    case = {
        "cell": {"mesh": write_grid(tmp_path / "cell.msh", "quadrilateral", 8, jaws), "degree": 1},
        "domain": {"tiles": [1, 1]},
        "materials": {"soft": SOFT | {"E": 100.0}},
        "boundary": [
            {"on": "xmin", "where": "y > 0.7", "velocity": {"x": 0.1}},
            {"on": "xmax", "where": "y > 0.7", "velocity": {"x": -0.1}},
        ],
        "contact": {"self": False},
        "time": {"end": 3.6},
        "output": {"frames": 9},
    }
    [warning] = [w for w in run(case).summary["warnings"] if "contact" in w]
    assert 2.0 <= float(re.search(r"t = ([\d.]+)", warning)[1]) <= 2.8
    assert not [w for w in run(case, {"time.end": 1.8}).summary["warnings"] if "contact" in w]


def test_a_crossing_that_has_opened_again_by_the_end_is_found_without_frames(tmp_path, run):
    case = slit_strip(tmp_path) | {"contact": {"self": False}}
    warnings = run(case, {"domain.tiles": [6, 1], "time.end": 30.0}).summary["warnings"]
    [warning] = [w for w in warnings if "passed through" in w]
    assert 8 < float(re.search(r"t = ([\d.]+)", warning)[1]) < 16


@pytest.mark.slow
def test_a_reduced_run_stops_where_walls_touch(tmp_path, run):
    case = slit_strip(tmp_path) | {"method": {"name": "reduced", "cell_folder": tmp_path}}
    with pytest.raises(
        vme.SimulationError, match=r"'reduced' has no contact.*'adaptive'"
    ) as caught:
        run(case)
    # The middle of the pulse leaves the load at t = 4, and is back from the free end at about 20.
    assert 18 < float(re.search(r"t = ([\d.]+)", str(caught.value))[1]) < 24
    assert not [w for w in run(case, {"time.end": 16.0}).summary["warnings"] if "walls" in w]
    assert any(
        "passed through" in w for w in run(case, {"contact.self": False}).summary["warnings"]
    )


@pytest.mark.parametrize(
    ("element", "region"),
    [("triangle", hole), ("quadrilateral", split_hole), ("tetrahedron", hole)],
)
def test_the_closure_of_a_gap_ignores_rotation(tmp_path, element, region):
    dim = 3 if element == "tetrahedron" else 2
    mesh = write_grid(tmp_path / "cell.msh", element, region=region)
    cell = body_of({"mesh": mesh, "degree": 2}, [2] * dim).cell
    turn = np.eye(dim)
    turn[:2, :2] = [[0.6, -0.8], [0.8, 0.6]]
    squeezed = cell.x * [0.7, 1, 1][:dim]
    shapes = np.array([cell.x @ turn, squeezed, squeezed @ turn])
    closure = Gaps(cell, np.eye(cell.nodes)).closure(shapes - cell.x)
    assert closure == pytest.approx([0, 0.3, 0.3], abs=1e-12)
    assert np.median(rays(cell).lengths) == pytest.approx(0.5)


def jaws(centre):
    """A U, whose arms are 0.5 apart."""
    return None if abs(centre[0] - 0.5) < 0.25 and centre[1] > 0.125 else "soft"


if __name__ == "__main__":
    everything = crossings(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(everything))
