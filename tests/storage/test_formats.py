"""Files that earlier releases wrote must still open, and the docs must describe today's."""

import json
import shutil

import numpy as np
import pytest
from support import ROOT, error, field

import vme_fenicsx as vme
from vme_fenicsx.build import adaptive
from vme_fenicsx.storage import checkpoint, files, reduced_cell

FIXTURES = ROOT / "tests" / "fixtures"
STORED = sorted(FIXTURES.glob("run-*"))
METHODS = sorted(path.parent for path in FIXTURES.glob("methods-*/*/case.toml"))
STUDIES = FIXTURES / "studies-2"


def driven(t):
    """The integral of the velocity that the fixture's case gives to its end."""
    return 0.05 * (t / 2 - np.sin(2 * np.pi * t) / (4 * np.pi))


def record(folder):
    return json.loads((folder / files.CHECKPOINT).read_text())


def test_each_format_has_a_fixture():
    folders = [stored / "stopped" for stored in STORED]
    assert {vme.Result(f).summary["format"] for f in folders} == {*range(1, files.FORMAT + 1)}
    assert {record(f)["format"] for f in folders} == {*range(1, checkpoint.FORMAT + 1)}


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_a_stored_result_folder_opens(stored):
    result = vme.Result(stored / "stopped")
    assert result.summary["status"] == "stopped"
    assert error(result.probes["end.ux"], driven(result.probes["t"])) < 1e-7
    assert (
        error(result.energy["kinetic"] + result.energy["strain"], result.energy["external"]) < 0.01
    )
    assert result.reactions["xmin.fx"][-1] > 0
    assert result.times.tolist() == [0, 0.25]
    assert field(result)[0, 0] == pytest.approx(driven(0.25))
    assert result.tile_averages(-1).n_cells == 4


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_a_stored_checkpoint_resumes(stored, tmp_path, run):
    folder = shutil.copytree(stored / "stopped", tmp_path / "stopped")
    result = vme.run(stored / "case.toml", folder, resume=True, quiet=True)
    fresh = run(stored / "case.toml")
    assert result.summary["resumed_from"] == pytest.approx(0.3)
    assert error(result.probes["inside.vx"], fresh.probes["inside.vx"]) < 1e-9
    assert error(field(result), field(fresh)) < 1e-9


def assert_ends_as_released(result, stored):
    expected = json.loads((stored / "end.json").read_text())
    assert result.summary["steps"] == expected["steps"]
    for table in (result.probes, result.reactions, result.energy):
        scale = max(np.abs(column).max() for name, column in table.items() if name != "t")
        for name in table.keys() & expected.keys():
            assert table[name][-1] == pytest.approx(expected[name], abs=1e-9 * scale), name
    assert expected.keys() <= {"steps", "audit", *result.probes, *result.reactions, *result.energy}


@pytest.mark.parametrize("stored", METHODS, ids=lambda path: path.name)
def test_a_released_checkpoint_of_every_method_resumes_to_the_released_end(stored, tmp_path):
    folder = shutil.copytree(stored / "stopped", tmp_path / "stopped")
    result = vme.run(stored / "case.toml", folder, resume=True, quiet=True)
    assert result.summary["resumed_from"] == record(stored / "stopped")["time"]
    assert_ends_as_released(result, stored)


@pytest.mark.parametrize("stored", METHODS, ids=lambda path: path.name)
def test_every_method_gives_the_released_results(stored, run, monkeypatch):
    if (trained := stored / "stopped" / files.CHECKPOINT_SPACE).exists():
        saved = reduced_cell.read(trained, None)  # Training may differ from machine to machine.
        monkeypatch.setattr(reduced_cell, "read", lambda path, key: saved)
    assert_ends_as_released(run(stored / "case.toml"), stored)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        *((name, "run") for name in ("adaptive", "column", "shock", "structure")),
        *((name, "crush") for name in ("crush", "drop")),
        ("static", "static"),
    ],
)
def test_a_job_of_the_second_release_resumes_to_its_end(name, command, tmp_path, monkeypatch):
    monkeypatch.setattr(adaptive, "REDUCED_TILES", 1)  # The fixture is too small to gain.
    monkeypatch.setattr(adaptive, "_REDUCED_DOFS", {2: 0, 3: 0})
    folder = shutil.copytree(STUDIES / name / "stopped", tmp_path / "stopped")
    assert vme.Result(folder).summary["status"] == "stopped"
    result = getattr(vme, command)(STUDIES / name / "case.toml", folder, resume=True, quiet=True)
    assert_ends_as_released(result, STUDIES / name)


def test_a_sweep_of_the_second_release_resumes_to_its_end(tmp_path):
    """Its first case is done, the second is stopped, and the third has not begun."""
    stored = STUDIES / "sweep"
    folder = shutil.copytree(stored / "stopped", tmp_path / "stopped")
    options = {"resume": True, "quiet": True, "pictures": False}
    vary = {"materials.solid.E": [1.0, 2.0, 3.0]}
    vme.sweep(stored / "case.toml", folder, command="run", vary=vary, **options)
    for name, expected in json.loads((stored / "end.json").read_text()).items():
        reactions = vme.Result(folder / "cases" / name).reactions
        assert reactions["ymax.fy"][-1] == pytest.approx(expected["ymax.fy"], rel=1e-9)


def test_a_piece_of_a_checkpoint_is_a_numpy_array_by_tile():
    folder = STORED[0] / "stopped"
    pieces = record(folder)["pieces"]
    assert [(piece["first"], piece["counts"]) for piece in pieces] == [([0], [2]), ([2], [2])]
    values = np.load(folder / "checkpoint" / pieces[0]["file"])
    assert values.shape == (3, 2, 5, 1)
    assert values[0, 0, 0, 0] == pytest.approx(driven(0.3))


@pytest.mark.parametrize("name", [files.SUMMARY, files.CHECKPOINT])
def test_a_later_format_is_refused(name, tmp_path):
    folder = shutil.copytree(STORED[0] / "stopped", tmp_path / "stopped")
    (folder / name).write_text(json.dumps(json.loads((folder / name).read_text()) | {"format": 99}))
    with pytest.raises(vme.InputError, match="format 99, from a later release"):
        vme.run(STORED[0] / "case.toml", folder, resume=True, quiet=True)


def test_a_row_that_is_still_being_written_is_left_out(tmp_path):
    (tmp_path / "table.csv").write_text("t,a\n0.0,1.5\n0.1,2.5e-0")
    assert files.read_csv(tmp_path / "table.csv")["a"].tolist() == [1.5]


@pytest.mark.parametrize("settings", [{}, {"time.scheme": "ei-ssm", "method.coupling": "split"}])
def test_the_docs_name_every_file_key_and_array(settings, run):
    result = run(STORED[0] / "case.toml", settings)
    saved = record(result.folder)
    names = [path.name for path in result.folder.iterdir() if path.is_file()]
    names += [*result.summary, *result.summary["seconds"], *result.summary["trace"]]
    names += [*saved, *saved["pieces"][0], *result.energy]
    names += result.frame(0).array_names + result.tile_averages(0).array_names
    page = (ROOT / "docs" / "formats.md").read_text()
    assert [name for name in names if f"`{name}`" not in page] == []
