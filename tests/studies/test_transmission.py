import itertools
import re

import numpy as np
import pytest
from bands import EPOXY, STEEL, laminate, layers, rytov_gaps, transmission_error
from jobs import MPIRUN, VME, started
from mpi4py import MPI
from support import SOFT, cross, vme_command, write_case, write_grid

import vme_fenicsx as vme
from vme_fenicsx.studies.transmission.plan import TransmissionPlan
from vme_fenicsx.studies.transmission.sampling import sampled

LIGHT = {"model": "neo-hookean", "lam": 2e6, "mu": 1e6, "density": 1000.0}
HEAVY = {"model": "neo-hookean", "lam": 5e6, "mu": 4e6, "density": 2000.0}


@pytest.fixture
def send(tmp_path):
    numbers = itertools.count()

    def solve(case, tiles, overrides=None, **keys):
        overrides = {"domain.tiles": tiles, "transmission": keys} | (overrides or {})
        folder = tmp_path / f"stack{next(numbers)}"
        return vme.transmission(vme.load_case(case, overrides), folder, pictures=False, quiet=True)

    return solve


def mild(dim=1):
    return laminate(8, dim, LIGHT, HEAVY)


def test_steel_and_epoxy_match_the_transfer_matrix(send):
    result = send(laminate(12), 3)
    assert transmission_error(result, layers(STEEL, EPOXY) * 3, layers(STEEL)[0]) < 0.2
    assert result.summary["warnings"] == []
    gaps = np.array(result.summary["gaps"])
    assert gaps == pytest.approx(rytov_gaps(layers(STEEL, EPOXY), 5e5), rel=1e-3)
    # Only what a Ricker wavelet excites: f² exp(1 - f²) is 0.05 at these multiples of its peak.
    shown = (
        result.table("transmission")["frequency"][[0, -1]] / result.summary["pulse"]["frequency"]
    )
    assert shown**2 * np.exp(1 - shown**2) == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize(("dim", "wave"), [(2, "longitudinal"), (2, "shear"), (3, "shear-z")])
def test_each_wave_has_its_own_spectrum_and_gaps(send, dim, wave):
    result = send(mild(dim), [3, 2, 1][:dim], wave=wave, lead="b", lead_tiles=1)
    period = layers(LIGHT, HEAVY, shear=wave != "longitudinal")
    assert transmission_error(result, period * 3, period[1]) < 0.3
    assert result.summary["gaps"][0] == pytest.approx(rytov_gaps(period, 1e4)[0], rel=1e-3)


def test_a_defect_keeps_its_place_between_the_leads(send):
    defect = {"tile_materials": [{"region": "b", "where": "i == 1", **LIGHT}]}
    result = send(mild(), 4, defect, frequency=3500.0, cycles=3.0)
    stack = layers(LIGHT, HEAVY, LIGHT, LIGHT, LIGHT, HEAVY, LIGHT, HEAVY)
    assert transmission_error(result, stack, stack[0]) < 0.3


def test_a_skew_cell_is_crossed_along_its_faces_normal(send, tmp_path):
    # Layers along the second lattice vector, which is sheared: they are 0.8 times as thin.
    mesh = write_grid(
        tmp_path / "cell.msh", "quadrilateral", region=lambda c: "ab"[int(c[0] > 0.5)]
    )
    head, nodes, tail = re.split(r"(?<=\$Nodes\n25\n)|(?=\$EndNodes)", mesh.read_text())
    rows = np.loadtxt(nodes.splitlines())
    nodes = "".join(f"{i:.0f} {x + 0.75 * y} {y} 0\n" for i, x, y, _ in rows)
    mesh.write_text(head + nodes + tail)
    cell = {"mesh": mesh, "lattice": [[1, 0], [0.75, 1]], "scale": 0.01 / 0.8}
    result = send(mild() | {"cell": cell}, [2, 1], frequency=1500.0, lead_tiles=1)
    assert transmission_error(result, layers(LIGHT, HEAVY) * 2, layers(LIGHT)[0]) < 0.3


def test_long_waves_cross_a_porous_stack_whole(send, tmp_path):
    mesh = write_grid(tmp_path / "cell.msh", "quadrilateral", region=cross)
    case = {"cell": {"mesh": mesh, "degree": 1}, "materials": {"soft": SOFT}}
    result = send(case, [1, 3], axis="y", frequency=0.02)
    assert np.abs(result.table("transmission")["dB_1e-06"]).max() < 0.1
    with pytest.raises(vme.InputError, match="no lead tiles"):
        send(case, [3, 1], lead="soft")


def test_a_large_burst_grows_the_second_harmonic_of_a_simple_wave(send):
    # Fubini: the harmonic is β ε k L / 2 of the wave, with β = -c'(1) / c = (2μ + 3λ) / 2(λ + 2μ).
    frequency, length, speed = 1500.0, 0.08, np.sqrt(4e6 / 1000)
    keys = {"frequency": frequency, "cycles": 12.0, "amplitudes": [1e-6, 0.005]}
    result = send(laminate(4, 1, LIGHT, LIGHT), 8, **keys)
    assert np.abs(result.table("transmission")["dB_1e-06"]).max() < 0.01
    signals = result.table("signals")
    wave = np.nan_to_num(signals["out_0.005"])
    first, second = (abs(wave @ np.exp(2j * np.pi * n * frequency * signals["t"])) for n in (1, 2))
    # Under a Hann window the harmonic has the window's square, and so 3 / 4 of the area.
    exact = 0.75 * 1.0 * 0.005 * 2 * np.pi * frequency / speed * length / 2
    assert second / first == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(("duration", "words"), [(3e-5, "too soon"), (2e-4, "still rings")])
def test_a_record_that_is_cut_short_says_so(send, duration, words):
    (warning,) = send(laminate(8), 3, duration=duration, frequency=6e4).summary["warnings"]
    assert "cut short" in warning and words in warning


def test_a_mesh_too_coarse_for_the_pulse_says_so(send):
    result = send(laminate(2, 1, LIGHT, HEAVY), 2, frequency=6000.0, duration=0.01)
    assert any("too coarse" in warning for warning in result.summary["warnings"])


def test_a_failed_amplitude_keeps_those_before_it(send, tmp_path):
    weak = {"materials.a.model": "st-venant-kirchhoff", "materials.b.model": "st-venant-kirchhoff"}
    with pytest.raises(vme.SimulationError, match=r"With amplitude 0\.9"):
        send(mild(), 2, weak, amplitudes=[1e-6, 0.9])
    result = vme.Result(tmp_path / "stack0")
    assert result.summary["status"] == "failed"
    assert list(result.table("transmission")) == ["frequency", "dB_1e-06"]


@pytest.mark.slow
def test_the_command_runs_on_more_ranks_than_tiles(tmp_path):
    mesh = write_grid(tmp_path / "cell.msh", "quadrilateral", region=cross)
    case = {"cell": {"mesh": mesh, "degree": 1}, "materials": {"soft": SOFT}}
    case |= {"domain": {"tiles": [2, 1]}, "transmission": {"frequency": 0.2, "duration": 60.0}}
    serial, out = (
        vme.transmission(vme.load_case(case), tmp_path / "one", quiet=True),
        tmp_path / "o",
    )
    path = write_case(tmp_path / "case.toml", case)
    done = vme_command("transmission", path, "--out", out, ranks=3)
    assert done.returncode == 0, done.stderr
    ours, theirs = (r.table("transmission")["dB_1e-06"] for r in (vme.Result(out), serial))
    assert ours == pytest.approx(theirs, abs=1e-3)
    assert (out / "transmission.png").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"wave": "shear"}, "no shear"),
        ({"axis": "y"}, "no y axis"),
        ({"lead": "c"}, "no region"),
        ({"frequency": 1e-12}, "transmission.frequency.*consistent units"),
        ({"frequency": 1e12}, "transmission.frequency.*consistent units"),
        ({"amplitudes": [1e-6, 0.1], "duration": 1e9}, "would never end"),
    ],
)
def test_bad_keys_are_refused_and_leave_no_folder(send, tmp_path, keys, message):
    with pytest.raises(vme.InputError, match=message):
        send(mild(), 3, **keys)
    assert not any(tmp_path.iterdir())


def levels(result):
    return np.array(list(result.table("transmission").values()))


def test_small_waves_by_frequency_and_in_time_have_one_spectrum_and_one_signal(send):
    lossy = {"materials.b.prony": [{"g": 0.3, "k": 0.3, "tau": 1e-4}]}
    for changes in ({"body.damping": 50.0}, lossy | {"materials.b.moduli": "instantaneous"}):
        steady = send(mild(), 3, changes, frequency=2500.0)
        stepped = send(mild(), 3, changes, frequency=2500.0, duration=0.02)
        assert [r.summary["runs"][0]["solver"] for r in (steady, stepped)] == ["harmonic", "time"]
        assert np.interp(levels(stepped)[0], *levels(steady)) == pytest.approx(
            levels(stepped)[1], abs=0.05
        )
        ours, theirs = steady.table("signals"), stepped.table("signals")
        wave = np.interp(ours["t"], theirs["t"], theirs["out_1e-06"])
        assert np.nanmax(np.abs(ours["out_1e-06"] - wave)) < 0.02
        energies = [r.summary["runs"][0]["energy"] for r in (steady, stepped)]
        assert energies[0] == pytest.approx(energies[1], rel=2e-3)


def test_a_resonance_narrower_than_the_first_samples_is_found():
    x = np.linspace(1, 2, 4001)
    exact = np.exp(20j * x) * (x - 1.37013) / (x - 1.37 - 1e-4j) / (1 + 0.01 / (x - 1.8 - 0.05j))
    asked = []
    found = sampled(x, lambda points, _: asked.extend(points) or exact[points], lambda fit: fit())
    assert np.abs(found - exact).max() < 1e-5 and len(asked) < 100


def test_a_stack_of_several_cells_and_a_sheet_matches_the_transfer_matrix(send):
    plain = mild()["cell"] | {"layers": [{"region": "a", "fraction": 1.0}]}
    structure = {"cells.plain": plain, "tile_cells": [{"cell": "plain", "where": "i == 1"}]}
    structure["sheet"] = [{"on": "xmax", "thickness": 0.005, "region": "a", "elements": 4}]
    stack = layers(LIGHT, HEAVY, LIGHT, LIGHT, LIGHT, HEAVY, LIGHT)
    for amplitude in (1e-6, 2e-5):
        result = send(mild(), 3, structure, frequency=2500.0, amplitudes=amplitude, lead="b")
        assert transmission_error(result, stack, stack[1]) < 0.4


def test_a_graded_porous_stack_passes_long_waves_as_a_change_of_impedance_does(send):
    cell = {"shape": "square", "thickness": "0.1 + 0.2 * (i > 0)", "wall_elements": 2}
    case = {"cell": cell, "materials": {"solid": SOFT}}
    result, impedances = send(case, [2, 1], frequency=0.001), []
    for thickness in (0.1, 0.3):
        medium = vme.homogenize(vme.load_case(case, {"cell.thickness": thickness}))
        impedances.append(medium["density"] * max(medium["speeds"]["x"]))
    exact = 10 * np.log10(4 * np.prod(impedances) / sum(impedances) ** 2)
    assert exact < -0.5 and levels(result)[1, 0] == pytest.approx(exact, abs=0.005)


TWO = {"domain.tiles": 3, "transmission.amplitudes": [1e-6, 0.01], "transmission.frequency": 2500.0}


@pytest.mark.parametrize(
    ("amplitudes", "where"), [([1e-6, 0.01], "for small waves"), ([0.01, 1e-6], "amplitude 0.01")]
)
def test_a_test_that_is_stopped_again_and_again_ends_the_same(tmp_path, amplitudes, where):
    case = vme.load_case(mild(), TWO | {"transmission.amplitudes": amplitudes})
    options, stops = {"resume": True, "quiet": True, "pictures": False}, set()
    for _ in range(3):
        with pytest.raises(vme.RunStopped, match=where) as stop:
            vme.transmission(case, tmp_path / "parts", wall_time=0, **options)
        assert vme.Result(tmp_path / "parts").summary["status"] == "stopped"
        stops.add(str(stop.value).partition(" of ")[0])
    assert len(stops) == 3  # Each job got further.
    parts, whole = (vme.transmission(case, tmp_path / n, **options) for n in ("parts", "whole"))
    assert levels(parts) == pytest.approx(levels(whole), abs=1e-4)
    assert parts.summary["steps"] == whole.summary["steps"]
    with pytest.raises(vme.InputError, match=r"domain\.tiles changed"):
        vme.transmission(vme.load_case(case, {"domain.tiles": 4}), parts.folder, resume=True)


def test_a_record_that_was_cut_short_is_extended(tmp_path):
    def record(name, duration, **options):
        case = vme.load_case(mild(), TWO | {"transmission.duration": duration})
        return vme.transmission(case, tmp_path / name, quiet=True, pictures=False, **options)

    assert "cut short" in record("a", 0.002).summary["warnings"][0]
    with pytest.raises(vme.InputError, match="has already reached"):
        record("a", 0.001, resume=True)
    extended, whole = record("a", 0.012, resume=True), record("b", 0.012)
    assert extended.summary["warnings"] == []
    assert np.array_equal(levels(extended), levels(whole))


def test_a_record_with_shocks_ends_soon_after_its_signal_has_died(send):
    result = send(mild(), 6, amplitudes=0.15, frequency=2500.0)
    signals = result.table("signals")
    wave = np.abs(np.nan_to_num(signals["out_0.15"]))
    assert signals["t"][-1] < 3 * signals["t"][wave > 1e-3 * wave.max()][-1]


@pytest.mark.slow
def test_a_signal_stops_two_ranks_and_three_go_on(tmp_path):
    keys = {"amplitudes": [1e-6, 0.01], "frequency": 2500.0, "duration": 0.015}
    tables = mild() | {"domain": {"tiles": [3]}, "transmission": keys}
    path, out = write_case(tmp_path / "case.toml", tables), tmp_path / "out"
    line = [MPIRUN, "-n", 2, *VME, "transmission", path, "--out", out]
    with started(line, (out / "checkpoint/transmission/1e-06").exists) as job:
        job.terminate()
        said = job.communicate(timeout=60)[1]
    assert "stopped by SIGTERM" in said and "PETSC" not in said
    done = vme_command("transmission", path, "--out", out, "--resume", ranks=3)
    assert done.returncode == 0, done.stderr
    whole = vme.transmission(path, quiet=True)
    assert levels(vme.Result(out)) == pytest.approx(levels(whole), abs=1e-4)


def test_the_cost_is_the_least_that_a_record_takes(send):
    lines = TransmissionPlan(vme.load_case(mild(), TWO), MPI.COMM_SELF).cost()
    assert "solves" in lines[1]
    least = float(re.search(r"at least (\S+) steps", lines[2])[1])
    taken = send(mild(), 3, amplitudes=0.01, frequency=2500.0).summary["steps"]
    assert 0.9 * least < taken < 5 * least


def test_the_estimate_of_the_mesh_error_is_near_the_shift_of_the_first_gap(send):
    case = {"cell": {"shape": "honeycomb"}, "materials": {"solid": SOFT}}
    coarse = {"cell.degree": 1, "cell.mesh_size": 0.1}
    rough, fine = (send(case, [3, 1], keys, wave="shear", frequency=0.06) for keys in (coarse, {}))
    shift = rough.summary["gaps"][0][0] / fine.summary["gaps"][0][0] - 1
    assert rough.summary["discretisation_error"]["total"] == pytest.approx(shift, rel=0.5)
    assert any("cell.degree = 2" in warning for warning in rough.summary["warnings"])
    assert fine.summary["discretisation_error"]["total"] < 0.02 and not fine.summary["warnings"]
