import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image
from support import bar, strip, vme_command

import vme_fenicsx as vme
from vme_fenicsx.discretise.domain import build_body
from vme_fenicsx.plotting.model import _copies
from vme_fenicsx.plotting.output import Paper
from vme_fenicsx.plotting.scenes import Scene
from vme_fenicsx.storage.files import read_csv


def travelling(frames=6):
    """A pulse that starts at x = 0.2 and moves to the right at speed 1."""
    shape = "1e-6 * exp(-((x - 0.2) / 0.05)**2)"
    initial = {"displacement": {"x": shape}, "velocity": {"x": f"800 * (x - 0.2) * {shape}"}}
    output = {"frames": frames, "probes": {"_$a": [0.45]}}
    return bar() | {"initial": initial, "output": output, "time": {"end": 0.6}}


def test_the_charts_show_the_run_on_labelled_axes(run):
    result = run(travelling())
    figures = vme.figures(result)
    assert list(figures) == ["probes", "spectra", "energy", "xt"]
    for figure in figures.values():
        assert figure.axes[0].get_ylabel() and any(axes.get_xlabel() for axes in figure.axes)
    assert (figures["probes"].axes[0].lines[0].get_ydata() == result.probes["_$a.ux"]).all()
    # The transform of this velocity is 1e-6 ω w √π exp(-(ω w / 2)²), with the width w = 0.05.
    f, sizes = figures["spectra"].axes[0].lines[0].get_data()
    exact = 1e-6 * np.sqrt(np.pi) * 0.1 * np.pi * f * np.exp(-((0.05 * np.pi * f) ** 2))
    assert sizes == pytest.approx(exact, abs=0.01 * exact.max())
    rows = figures["xt"].axes[0].collections[0].get_array() ** 2
    centres = rows @ (np.arange(rows.shape[1]) + 0.5) / rows.shape[1] / rows.sum(axis=1)
    assert np.asarray(centres) == pytest.approx(0.2 + result.times, abs=2e-3)


def test_the_command_needs_no_display_and_keeps_its_colour_scale(run, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    plane = {"cell.size": [0.05, 0.1], "domain.tiles": [20, 1], "output.probes": {}}
    result = run(travelling(2), {"body.damping": 4.0} | plane)
    done = vme_command("plot", result.folder, "--field", "displacement", ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    plots = result.folder / "plots"
    assert sorted(done.stdout.splitlines()) == sorted(map(str, plots.iterdir()))
    with Image.open(plots / "deformed.gif") as animation:
        assert animation.n_frames == 3
    first, last = (np.array(Image.open(plots / f"deformed_{i}.png")) for i in (0, 2))
    half = len(first) // 2
    assert (first[-70:] == last[-70:]).all()  # The colour bar.
    # The pulse decays, so only at first does it reach the top of the scale, which is yellow.
    yellow = [((p[:half, :, 0] > 200) & (p[:half, :, 2] < 60)).sum() for p in (first, last)]
    assert yellow[0] > 100 and yellow[1] == 0


@pytest.mark.parametrize(
    ("element_type", "field"), [("triangle", "cauchy_stress"), ("hexahedron", "velocity.y")]
)
def test_stills_show_the_deformed_body(run, tmp_path, element_type, field):
    result = run(strip(tmp_path, element_type, degree=1))
    paths = vme.plot(result, tmp_path / "pictures", field=field, scale=2.0, animation=False)
    assert {"reactions.png", "deformed_1.png"} < {path.name for path in paths}
    # The outline moves: some of the background turns into body, or the other way.
    rest, loaded = ((np.array(Image.open(path)) < 250).any(axis=2) for path in paths[-2:])
    assert 0.2 < rest.mean() < 0.9 and (rest != loaded).mean() > 0.005


def test_a_run_without_frames_or_probes_still_has_its_ledger(run):
    assert [path.name for path in vme.plot(run(bar(), {"output.frames": 0}))] == ["energy.png"]


def test_a_failed_run_is_drawn_and_marked(run, tmp_path):
    crush = {"boundary": [{"on": "xmin", "velocity": {"x": "400 * t"}}], "time.step": 0.002}
    with pytest.raises(vme.SimulationError):
        run(bar(), crush | {"output.frames": 0})
    assert "failed" in vme.figures(tmp_path / "run0")["energy"].get_suptitle()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "velocty"}, "Did you mean 'velocity'"),
        ({"axis": "y"}, "--axis: expected x"),
        ({"format": "jpg"}, "--format: expected png, pdf, svg"),
        ({"size": (85, 60)}, "--size: expected"),
        ({"dpi": 1e5}, "--dpi: expected"),
        ({"range": (1, 0)}, "--range: expected"),
        ({"camera": "z"}, "three dimensions"),
    ],
)
def test_bad_options_are_refused_and_leave_no_folder(run, options, message):
    result = run(bar())
    with pytest.raises(vme.InputError, match=message):
        vme.plot(result, **options)
    assert not (result.folder / "plots").exists()


def test_a_bar_is_drawn_as_a_curve_of_its_field(run):
    result = run(travelling(2))
    *_, figure = Scene(result, "displacement", None).pictures([0, 1], Paper())
    x, u = figure.axes[0].lines[0].get_data()
    assert (np.diff(x) > -1e-12).all()
    assert u == pytest.approx(1e-6 * np.exp(-(((x - 0.5) / 0.05) ** 2)), abs=2e-8)


def test_a_gauge_has_the_spectrum_of_its_stress(run):
    figure = vme.figures(run(travelling(0), {"output.gauges": {"g": [0.46]}}))["spectra"]
    # In a wave of unit speed and density, the stress is as large as the velocity.
    (f, velocity), (g, stress) = (axes.lines[0].get_data() for axes in figure.axes)
    assert np.interp(f[:25], g, stress) == pytest.approx(velocity[:25], abs=0.02 * velocity.max())


def untouched_border(path):
    pixels = np.array(Image.open(path).convert("L"))
    return min(pixels[[0, -1]].min(), pixels[:, [0, -1]].min()) == 255


def test_figures_have_the_format_and_the_size_asked_for_and_their_numbers(run):
    result = run(travelling(2), {"output.probes": {"测点": [0.45], "зонд": [0.5]}})
    options = {"format": "png,SVG,pdf", "size": (3.4, 2.6), "dpi": 150, "animation": False}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        paths = {path.name: path for path in vme.plot(result, csv=True, **options)}
    for path in paths.values():
        if path.suffix == ".png":
            assert Image.open(path).size == (510, 390) and untouched_border(path), path
    assert b"/MediaBox [ 0 0 244.8 187.2 ]" in paths["energy.pdf"].read_bytes()
    assert "зонд.vx" in "".join(ElementTree.parse(paths["probes.svg"]).getroot().itertext())
    table = read_csv(paths["probes.chart.csv"])
    assert np.array_equal(table["time"], result.probes["t"])
    assert np.array_equal(table["测点.vx"], result.probes["测点.vx"])
    assert np.unique(read_csv(paths["xt.chart.csv"])["time"]) == pytest.approx(result.times)


@pytest.mark.slow
def test_several_runs_share_their_charts(run, tmp_path):
    results = [run(travelling(0), {"body.damping": rate}) for rate in (0.0, 4.0)]
    lines = vme.figures(results)["probes"].axes[0].lines
    assert [line.get_label() for line in lines] == ["run0: _$a.ux", "run1: _$a.ux"]
    folders = [result.folder for result in results]
    options = ["--out", tmp_path / "both", "--csv", "--size", "85x70mm", "--label=a", "--label=b"]
    done = vme_command("plot", *folders, *options)
    assert (done.returncode, done.stderr) == (0, "")
    table = read_csv(tmp_path / "both/probes.chart.csv")
    column = table["b: _$a.ux"]  # The run with fewer steps is filled up with NaN.
    assert np.array_equal(column[~np.isnan(column)], results[1].probes["_$a.ux"])
    with pytest.raises(vme.InputError, match="--out"):
        vme.plot(results)


def test_the_camera_and_the_colour_range_are_those_asked_for(run, tmp_path):
    result = run(strip(tmp_path, "hexahedron", degree=1), {"time.end": 0.3})
    for camera, shape in (("z", 2 / 3), ("-y", 1 / 3), ((0, 0), 1 / 2)):
        scene = Scene(result, "velocity", 0.0, (-2, -1), camera)
        for figure in scene.pictures([1], Paper(dpi=50)):
            pixels = np.asarray(figure.axes[0].images[0].get_array())
        # Every value is above the range, so the whole body is yellow. The axes' marker is small.
        yellow = (pixels[..., 0] > 150) & (pixels[..., 1] > 150) & (pixels[..., 2] < 80)
        height, width = (yellow.sum(axis=axis) for axis in (0, 1))
        assert height.max() / width.max() == pytest.approx(shape, rel=0.03)


@pytest.mark.parametrize(
    ("fields", "pictures"),
    [
        (None, {"xt.png", "deformed_1.png"}),
        pytest.param(["J"], {"deformed_1.png"}, marks=pytest.mark.slow),
        ([], set()),
    ],
)
def test_a_structure_is_drawn_with_whatever_its_frames_hold(run, tmp_path, fields, pictures):
    structure = {"tile_cells": [{"cell": "empty", "tiles": {"x": 1, "y": 1}}]}
    structure |= {"sheet": [{"on": "ymin", "thickness": 0.3, "region": "stiff"}]}
    result = run(strip(tmp_path, degree=1), structure | {"output.fields": fields, "time.end": 0.5})
    paths = vme.plot(result, animation=False)
    assert {path.name for path in paths} & {"xt.png", "deformed_1.png"} == pictures
    assert all(map(untouched_border, paths))


def test_a_large_structure_is_drawn_as_a_box_for_each_tile(tmp_path):
    case = vme.load_case(strip(tmp_path))
    body = build_body(case, case.domain, MPI.COMM_SELF)
    corners = body.tiling.origin + body.tiling.index @ body.tiling.lattice
    boxes = _copies(body, corners, whole=False)
    assert boxes.n_cells == len(body.tiling)
    assert np.ptp(boxes.points, axis=0)[:2] == pytest.approx(np.diag(body.tiling.edges))
