"""Cracks: their energy, where and when they start, and what becomes of the pieces."""

import signal

import numpy as np
import pytest
from solids import Points
from support import DIMENSION, error, launch, write_case, write_grid

import vme_fenicsx as vme
from vme_fenicsx.engine.kernels import element_lanes
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.errors import RunStopped
from vme_fenicsx.storage.grids import tiled_grids

ENERGY = 3e-4
ELASTIC = {"model": "neo-hookean", "E": 1.0, "nu": 0.3, "density": 1.0}
METAL = ELASTIC | {"model": "j2", "yield_stress": 0.06}
CRACK = {"stress": 0.01, "energy": ENERGY}
# The material of a bar, and that of its weak layer.
BARS = {
    "brittle": (ELASTIC, ELASTIC | {"fracture": CRACK}),
    "ductile": (
        METAL,
        METAL
        | {"yield_stress": "0.008 + 0.01 * ep", "fracture": {"strain": 0.01, "energy": ENERGY}},
    ),
    "spalling metal": (METAL, METAL | {"yield_stress": "0.008 + 0.2 * ep", "fracture": CRACK}),
    "resin": (
        ELASTIC,
        ELASTIC | {"prony": {"g": 0.2, "tau": 5.0}, "moduli": "long-term", "fracture": CRACK},
    ),
}


def weak_bar(folder, element, degree, n, kind):
    """A unit box, one layer of whose elements is weak. It is pulled apart slowly."""
    mesh = write_grid(
        folder / f"{n}.msh", element, n, lambda x: "weak" if int(x[0] * n) == n // 2 else "bar"
    )
    return {
        "cell": {"mesh": mesh, "degree": degree},
        "domain": {"tiles": [1] * DIMENSION[element]},
        "materials": dict(zip(("bar", "weak"), BARS[kind], strict=True)),
        "boundary": [
            {"on": "xmin", "displacement": {"x": 0}},
            {"on": "xmax", "displacement": {"x": "0.3 * (t / 120)**2"}},
        ],
        "time": {"end": 120.0, "scheme": "ee-cdm", "cfl": 0.4},
        "output": {"frames": 1},
    }


QUICK = [("interval", 2, kind) for kind in BARS if kind != "spalling metal"]
QUICK += [("triangle", 2, "brittle"), ("triangle", 1, "ductile")]
SLOW = [
    (element, degree, kind)
    for element in list(DIMENSION)[1:]
    for degree in (1, 2)
    for kind in ("brittle", "ductile")
]
SLOW += [("quadrilateral", 2, "spalling metal"), ("triangle", 2, "resin")]


@pytest.mark.parametrize(
    ("element", "degree", "kind"),
    [*QUICK, *(pytest.param(*c, marks=pytest.mark.slow) for c in SLOW if c not in QUICK)],
)
def test_a_weak_layer_takes_its_fracture_energy_on_any_mesh(element, degree, kind, tmp_path, run):
    for n in (3, 4, 5) if DIMENSION[element] == 3 else (3, 5, 9):
        result = run(weak_bar(tmp_path, element, degree, n, kind))
        last = {name: column[-1] for name, column in result.energy.items()}
        # The work of the support, less all that has not gone into the crack.
        others = sum(last[name] for name in ("kinetic", "strain", "plastic", "viscous"))
        assert last["external"] - others == pytest.approx(ENERGY, rel=0.05)
        assert last["fracture"] == pytest.approx(ENERGY, rel=1e-3)
        before, after = result.frame(0), result.frame(1)
        assert result.summary["eroded_elements"] == before.n_cells - after.n_cells
        assert after.n_cells * n == before.n_cells * (n - 1) and not after["damage"].any()


def strip(tiles, elements, size, material, **tables):
    layers = [{"region": "bar", "fraction": 1.0}]
    cell = {"shape": "laminate", "size": size, "layers": layers, "elements": elements}
    return {"cell": cell, "domain": {"tiles": tiles}, "materials": {"bar": material}} | tables


@pytest.mark.parametrize("size", [[0.05, 0.8], [0.8, 0.05]])
def test_an_element_counts_with_its_length_across_the_crack(size, run):
    case = strip([3, 1], [1, 1], size, ELASTIC | {"nu": 0.0}, time={"end": 150.0})
    case["tile_materials"] = [{"tiles": {"x": 1}, "fracture": CRACK}]
    case["boundary"] = [
        {"on": "xmin", "displacement": {"x": 0, "y": 0}},
        {"on": "xmax", "displacement": {"x": "0.1 * (t / 150)**2", "y": 0}},
    ]
    result = run(case, {"output.frames": 0})
    work = np.trapezoid(result.reactions["xmax.fx"], 0.1 * (result.reactions["t"] / 150) ** 2)
    assert work == pytest.approx(ENERGY * size[1], rel=0.02)
    assert result.reactions["xmax.fx"].max() == pytest.approx(0.01 * size[1], rel=0.03)


def test_a_pulse_spalls_a_bar_in_the_right_place_and_momentum_is_kept(run):
    length, front, strength, h = 0.5, 1e-3, 0.6e-3, 0.005
    material = ELASTIC | {"nu": 0.0, "fracture": {"stress": strength, "energy": 2e-9}}
    case = strip([20], 10, [0.05], material, time={"end": 1.3})
    case["boundary"] = [{"on": "xmin", "traction": {"x": f"{front} * max(1 - t / {length}, 0)"}}]
    result = run(case, {"output.frames": 260})
    frames = map(result.frame, range(200, 261))
    left = next(frame for frame in frames if frame.n_cells < 200).cell_centers().points[:, 0]
    scab = 1 - (np.setdiff1d(np.arange(200), (left / h).astype(int)).max() + 0.5) * h
    assert scab == pytest.approx(length * strength / (2 * front), abs=h)
    assert result.summary["eroded_elements"] > 0
    last = result.frame(-1)
    x, v = last.points[:, 0].reshape(20, -1), last["velocity"][:, 0].reshape(20, -1)
    v = np.take_along_axis(v, np.argsort(x), axis=1)
    momentum = h / 6 * (v[:, :-1:2] + 4 * v[:, 1::2] + v[:, 2::2]).sum()
    assert momentum == pytest.approx(front * length / 2, rel=0.01)


def test_steel_cracks_at_johnson_and_cooks_strain_in_tension_and_in_shear(tmp_path):
    strain = "(0.05 + 3.44 * exp(-2.12 * triaxiality)) * (1 + 0.002 * log(rate))"
    steel = METAL | {
        "E": 200e3,
        "yield_stress": 800.0,
        "fracture": {"strain": strain, "energy": 30},
    }
    points, step, last = Points(tmp_path, steel, count=2, dim=2, plane="stress"), 0.004, {}
    for number in range(1, 950):
        ep = number * step
        # The lateral stretch leaves the first point in uniaxial stress.
        pulled = np.exp(np.array([1.0, -0.5]) * ep + np.array([1.0, -0.3]) * 800 / 200e3)
        stress = points.strain([np.diag(pulled), [[1, 3**0.5 * ep], [0, 1]]], step)
        for point, size in enumerate(np.abs(stress).max(axis=(1, 2)) * [1, 3**0.5]):
            if size > 799:
                last[point] = points.measures.plastic_strain[point, 0]
    assert last == pytest.approx({0: 1.747, 1: 3.49}, rel=0.01)
    assert not stress.any()


def test_compression_breaks_nothing_and_changes_nothing(tmp_path, run):
    case = weak_bar(tmp_path, "triangle", 2, 3, "brittle")
    case["boundary"][1]["displacement"]["x"] = "-0.3 * (t / 120)**2"
    whole, breakable = (
        run(case, {"time.end": 40.0, "materials.weak": material}) for material in BARS["brittle"]
    )
    assert whole.reactions["xmax.fx"].min() < -0.03
    assert error(breakable.reactions["xmax.fx"], whole.reactions["xmax.fx"]) < 1e-9


def rejoined(dim=2):
    """A bar whose middle tile breaks. Its end is then pushed back by more than that tile."""
    case = strip([3, 2][:dim], [1, 2][:dim], [0.2] * dim, ELASTIC, time={"end": 90.0})
    case["tile_materials"] = [{"tiles": {"x": 1}, "fracture": CRACK}]
    path = "0.1 * sin(pi * min(t / 60, 0.5))**2 - 0.33 * sin(pi * max(t - 30, 0) / 120)**2"
    still = {"y": 0} if dim > 1 else {}
    case["boundary"] = [
        {"on": "xmin", "displacement": {"x": 0} | still},
        {"on": "xmax", "displacement": {"x": path} | still},
    ]
    return case | {"output": {"frames": 3}}


@pytest.mark.parametrize("dim", [1, 2])
def test_the_faces_of_a_crack_bear_a_push(dim, run):
    result = run(rejoined(dim))
    assert result.summary["eroded_elements"] == (1, 4)[dim - 1]
    # The two outer tiles are shortened by 0.03. In a bar, the crack yields like a third one.
    stiffness = (1.346 / 0.6, 1.1 * 0.4 / 0.4)[dim - 1]
    assert -result.reactions["xmax.fx"][-1] == pytest.approx(0.03 * stiffness, rel=0.2)
    assert result.summary["numerical_loss"] > -0.01 * result.energy["external"].max()


def test_a_run_resumes_bit_for_bit_after_erosion(tmp_path, monkeypatch, run):
    case, folder = vme.load_case(rejoined()), tmp_path / "stopped"
    whole = run(case)
    for time in (15.0, 25.0, 80.0):

        def stretch(self, until, time=time):
            if self.state.t > time:
                signal.raise_signal(signal.SIGINT)
            return self.advance(until, 20)

        with monkeypatch.context() as patch, pytest.raises(RunStopped):
            patch.setattr(Driver, "stretch", stretch)
            vme.run(case, folder, resume=True, quiet=True)
    vme.run(case, folder, resume=True, quiet=True)
    for name in ("energy.csv", "reactions.csv", "frames/fields_00003_0.vtu"):
        assert (folder / name).read_bytes() == (whole.folder / name).read_bytes()


@pytest.mark.parametrize("ranks", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_a_prepared_model_breaks_alike_on_any_ranks(ranks, tmp_path, run):
    vme.prepare(write_case(tmp_path / "case.toml", rejoined()), tmp_path / "model.h5", quiet=True)
    script = "import sys, vme_fenicsx as vme; vme.run(*sys.argv[1:], quiet=True)"
    done = launch("-c", script, tmp_path / "model.h5", tmp_path / "out", ranks=ranks)
    assert done.returncode == 0, done.stderr
    shared, alone = vme.Result(tmp_path / "out"), run(rejoined())
    assert shared.summary["eroded_elements"] == 4 and shared.frame(-1).n_cells == 8
    for name in ("fracture", "strain"):
        assert shared.energy[name][-1] == pytest.approx(alone.energy[name][-1], rel=1e-3)


def test_broken_runs_are_drawn_and_compared(tmp_path, run):
    result, finer = run(rejoined()), run(rejoined(), {"time.cfl": 0.3})
    (grid,), last = tiled_grids(result), result.frame(-1)
    assert np.count_nonzero(grid.values(last, "J")) == last.n_cells < result.frame(0).n_cells
    last["place"] = last.points
    places = grid.values(last, "place")
    assert np.array_equal(places[places.any(axis=2)], grid.points[places.any(axis=2)])
    assert 0 < vme.compare(result, finer)["displacement"]["l2"] < 0.1
    assert "xt" in [path.stem for path in vme.plot(result, tmp_path, animation=False)]


def test_a_load_ends_with_the_element_that_bears_it(run):
    case = strip([3, 1], [1, 1], [0.2, 0.2], ELASTIC, time={"end": 40.0})
    case["tile_materials"] = [{"tiles": {"x": 2}, "fracture": CRACK}]
    case["boundary"] = [
        {"on": "xmin", "displacement": {"x": 0, "y": 0}},
        {"on": "xmax", "traction": {"x": "2.5e-4 * t"}, "pressure": "-2.5e-4 * t"},
    ]
    force = run(case, {"output.frames": 0}).reactions["xmax.fx"]
    assert force.max() > 0.2 * 0.01 and force[-1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["brittle", "ductile"])
def test_elements_in_the_lanes_crack_as_tiles_do(kind, tmp_path, monkeypatch, run):
    case = weak_bar(tmp_path, "triangle", 2, 5, kind)
    tiles = run(case)
    monkeypatch.setattr(element_lanes, "LEAST_ELEMENTS", 1)
    assert error(run(case).energy["fracture"], tiles.energy["fracture"]) < 1e-6


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"materials.weak.fracture.energy": 1e-5}, r"too large.*0\.333.*= 0\.2,.*Refine"),
        ({"materials.weak.fracture": {"stress": 0.01}}, "expected 'energy'"),
        ({"materials.weak.fracture.strain": 0.1}, "either 'strain'"),
        ({"materials.weak.fracture.stress": -1.0}, "stress: expected a positive"),
        ({"materials.weak.fracture": {"strain": 0.1, "energy": 1.0}}, "needs model = 'j2'"),
        (
            {"materials.weak": METAL | {"fracture": {"strain": "triaxiality", "energy": 1.0}}},
            "at triaxiality = -0.333",
        ),
        ({"method.name": "coarse"}, "fracture: method.name = 'coarse' has no fracture"),
        ({"method.name": "reduced"}, "'reduced' has no fracture"),
        ({"method.coarse_elements": 1}, "coarse_elements has no fracture"),
        ({"method.coupling": "split"}, "'split' has no fracture"),
        ({"method.kernel": "dolfinx"}, "'dolfinx' has no fracture"),
        ({"time.scheme": "ei-ssm"}, "'ei-ssm' has no fracture"),
        ({"initial.preload": True}, "preload has no fracture"),
    ],
)
def test_what_cannot_break_is_refused(changes, words, tmp_path, run):
    with pytest.raises(vme.InputError, match=words):
        run(weak_bar(tmp_path, "interval", 2, 3, "brittle"), changes)


def test_equilibrium_refuses_fracture_and_vibrations_ignore_it(tmp_path):
    case = weak_bar(tmp_path, "interval", 2, 3, "ductile") | {"modes": {"count": 1}}
    with pytest.raises(vme.InputError, match="vme static has no fracture"):
        vme.static(case, quiet=True)
    lowest = vme.modes(case, quiet=True).summary["frequencies"][0]
    assert lowest == pytest.approx(np.sqrt(0.7 / (1.3 * 0.4)) / 2, rel=0.01)


def test_a_crack_across_the_long_side_of_an_element_is_reported(run):
    case = rejoined() | {
        "tile_materials": [{"tiles": {"x": 1}, "fracture": CRACK | {"energy": 7e-6}}]
    }
    warnings = run(case, {"time.end": 30.0}).summary["warnings"]
    assert any("longer across the crack" in warning for warning in warnings)
