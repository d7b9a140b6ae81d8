"""A run that Python steps, and inputs and results that stay in memory."""

import gc

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import launch, write_case

import vme_fenicsx as vme

SOLID = {"model": "linear-elastic", "E": 1.0, "nu": 0.0, "density": 1.0}
BAR = {
    "cell": {
        "shape": "laminate",
        "size": 1.0,
        "layers": [{"region": "solid", "fraction": 1}],
        "elements": 8,
    },
    "materials": {"solid": SOLID},
    "domain": {"tiles": 6},
    "boundary": [{"on": "xmin", "displacement": {"x": "1e-3 * sin(t)**2"}}],
    "time": {"end": 3.0},
    "output": {"frames": 3, "probes": {"near": [1.0]}},
}
PLATE = BAR | {
    "cell": {"shape": "hole", "mesh_size": 0.25},
    "materials": {"matrix": SOLID},
    "domain": {"tiles": [3, 2]},
    "output": {"frames": 3, "probes": {"near": "xmax"}},
}


@pytest.mark.parametrize("tables", [BAR, PLATE, BAR | {"method": {"name": "dns", "sleep": True}}])
def test_a_stepped_run_is_the_run(tables):
    case = vme.load_case(tables)
    whole, stepped = vme.run(case, quiet=True), vme.Simulation(case)
    assert stepped.probes["t"].tolist() == [0] and not stepped.frame()["displacement"].any()
    for frame, t in enumerate(whole.times):
        stepped.advance(t)
        stepped.advance(t)
        assert stepped.t == t == stepped.probes["t"][-1]
        assert stepped.frame()["velocity"] == pytest.approx(
            whole.frame(frame)["velocity"], abs=1e-9
        )
    assert stepped.probes["near.ux"] == pytest.approx(whole.probes["near.ux"], abs=1e-9)
    for t in (1.0, 3.5, np.nan):
        with pytest.raises(vme.InputError, match="advance: expected a time from 3"):
            stepped.advance(t)


def test_the_function_is_the_travelling_wave():
    stepped = vme.Simulation(vme.load_case(BAR))
    stepped.advance(2.5)
    u = stepped.function("displacement")
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert len(x) == 6 * 16 + 1
    assert u.x.array == pytest.approx(1e-3 * np.sin(np.maximum(2.5 - x, 0)) ** 2, abs=2e-6)
    with pytest.raises(vme.InputError, match="Did you mean 'velocity'"):
        stepped.function("velocty")


@pytest.mark.parametrize(
    "cell",
    [
        {"shape": "hole", "mesh_size": 0.25},
        {"shape": "square"},
        {"shape": "body-centred", "radius": 0.1, "strut_elements": 2},
    ],
)
def test_a_function_has_the_volume_and_the_gradient_of_the_body(cell):
    tiles = [2, 1, 1][: 2 + (cell["shape"] == "body-centred")]
    given = {
        "cell": cell,
        "domain": {"tiles": tiles},
        "initial": {"displacement": {"x": "1e-3 * y"}},
    }
    given["materials"] = {"matrix" if cell["shape"] == "hole" else "solid": SOLID}
    case = vme.load_case(PLATE | given | {"boundary": [], "method": {"name": "dns"}})
    stepped = vme.Simulation(case)
    u, stress = map(stepped.function, ("displacement", "cauchy_stress"))
    integrals = [
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(f * ufl.dx))
        for f in (u[0].dx(1), stress[0, 1])
    ]
    volume = 2 * vme.homogenize(case)["density"]
    assert integrals == pytest.approx([1e-3 * volume, 0.5e-3 * volume], rel=2e-3)


SCRIPT = """
import sys, dolfinx, ufl, vme_fenicsx as vme
from mpi4py import MPI
square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
solid = vme.load_case(sys.argv[1]).materials["matrix"]
case = vme.load_case(sys.argv[1], {"cell": {"mesh": square}, "materials": {"solid": solid}})
stepped = vme.Simulation(case)
stepped.advance(2.0)
form = dolfinx.fem.form(stepped.function("displacement")[0] * ufl.dx)
sys.stdout.write(f"{MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(form))} ")
"""


def test_a_shared_dolfinx_mesh_is_stepped_on_two_ranks(tmp_path):
    write_case(tmp_path / "case.toml", PLATE)
    done = launch("-c", SCRIPT, tmp_path / "case.toml", ranks=2)
    wave = 2e-3 * (1 - np.sin(4) / 4)
    assert list(map(float, done.stdout.split())) == pytest.approx([wave] * 2, rel=2e-3), done.stderr


def test_an_array_and_a_tagged_mesh_are_cells_and_their_files_go_with_the_case():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2, dolfinx.mesh.CellType.quadrilateral)
    cells = np.arange(4, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, 1 + right.astype(np.int32))
    materials = {"1": SOLID, "2": SOLID | {"E": 3.0}}
    for source in (np.array([[1, 1], [2, 2]]), (mesh, tags)):
        case = vme.load_case({"cell": {"mesh": source}, "materials": materials})
        case = vme.load_case(case, {"output.estimate": False})
        gc.collect()
        found = vme.homogenize(case)
        assert [found["constants"][name] for name in ("E_x", "E_y")] == pytest.approx([1.5, 2])
        assert found["discretisation_error"] == {"total": None}
        path = case.cell.mesh
        del case
        gc.collect()
        assert not path.parent.exists()


def test_a_table_may_be_two_arrays():
    t = np.linspace(0, 3, 301)
    signal = {"signal": "table", "file": (t, 1e-3 * np.sin(t) ** 2)}
    found = vme.run(vme.load_case(BAR, {"boundary.0.displacement.x": signal}), quiet=True)
    assert found.probes["near.ux"][-1] == pytest.approx(1e-3 * np.sin(2) ** 2, rel=2e-3)
    steel = SOLID | {"model": "j2", "yield_stress": (np.arange(3) / 10, np.array([1, 2, 4]) / 100)}
    rows = vme.load_case(BAR, {"materials.solid": steel}).materials["solid"].yield_stress
    assert rows == [[0, 0.01], [0.1, 0.02], [0.2, 0.04]]
    with pytest.raises(vme.InputError, match="two arrays of the same length"):
        vme.load_case(BAR, {"boundary.0.displacement.x": signal | {"file": (t, t[1:])}})


def test_a_crush_needs_no_folder_and_shows_itself(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    strain = np.linspace(0, 0.05, 9)
    crush = {"speed": 0.005, "strain": 0.05, "measured": (strain, strain)}
    case = vme.load_case(BAR, {"crush": crush, "boundary": None, "time": None, "domain.tiles": 1})
    result = vme.crush(case, quiet=True)
    assert result.summary["crush"]["measured"]["difference"]["curve"] < 0.05
    assert not list(tmp_path.iterdir())
    assert "vme crush, done" in repr(result) and "tables: crush, energy" in repr(result)
    assert 'domain = {"tiles": [1]}' in repr(case)
