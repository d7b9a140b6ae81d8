"""Cases as people write them: mistakes are refused by name, and harmless forms change nothing."""

import csv
import signal
import sys
import unicodedata

import pytest
from support import bar, hole, strip, vme_command, write_case, write_grid

import vme_fenicsx as vme
from vme_fenicsx.build import limits
from vme_fenicsx.cli import main
from vme_fenicsx.cli.long_job import seconds
from vme_fenicsx.expressions.table_file import read_table

CASE = """\
[cell]
shape = "laminate"
size = [0.1]
layers = [{ region = "a", fraction = 0.5 }, { region = "b", fraction = 0.5 }]
elements = 4

[domain]
tiles = [10]

[materials.a]
model = "neo-hookean"
E = 1.0
nu = 0.3
density = 1.0

[materials.b]
model = "neo-hookean"
E = 2.0
nu = 0.3
density = 1.0

[[boundary]]
on = "xmin"
traction = { x = "0.01 * sin(t)" }

[time]
end = 0.1

[output]
frames = 1
probes = { gauge = [0.05] }
"""
LOAD = '"0.01 * sin(t)"'
SECOND = CASE[CASE.index("[materials.b]") : CASE.index("[[boundary]]")]


def table(name, more=""):
    return f'{{ signal = "table", file = "{name}.csv"{more} }}'


SIGNALS = {
    "falling": "t,v\n0,0\n2,1\n1,0\n",
    "gap": "t,v\n0,0\n1,\n2,0\n",
    "commas": "0,0,0,0\n0,5,1,5\n",
    "three": "t,force,speed\n0,0,0\n1,1,1\n",
    "indexed": ",s,v\n0,0,0\n1,0.5,1\n",
    "thousands": "0\t0\n1\t1,500\n",
    "mixed": "0;0\n0.5;1,5\n",
    "lost": "t,v\n#N/A,0\n1,1\n2,0\n",
    "empty": "",
}

# What to replace in the case, by what, and the words that the message must hold.
MISTAKES = [
    ("[time]", "[tim]", "unknown key 'tim'. Did you mean 'time'?"),
    ("end =", "ende =", "time: unknown key 'ende'. Did you mean 'end'?"),
    ("[time]\nend = 0.1", "", "no [time] table"),
    ("end = 0.1", "", "time.end: this key is missing"),
    ("end = 0.1", "end = -1", "time.end: expected greater than 0"),
    ("end = 0.1", "end = nan", "time.end: expected a finite number"),
    ("end = 0.1", 'end = "soon"', "time.end: expected a valid number"),
    ("end = 0.1", "end = 0,1", "Write numbers with a decimal point"),
    ("end = 0.1", "end = .1", "a digit on each side"),
    ("end = 0.1", "end = 0.1\nend = 0.2", "line 28"),
    ("end = 0.1", "end = 1e12", "consistent units"),
    ("end = 0.1", "end = 0.1\nstep = 0.05", "time.step = 0.05 is above the stable limit"),
    ("end = 0.1", "end = 0.1\ncfl = 3", "time.cfl = 3 is above the stable limit"),
    ("end = 0.1", "end = 0.1\ncfl = 1\nstep = 0.001", "'cfl' or 'step', not both"),
    ("end = 0.1", 'end = 0.1\nscheme = "ee-smm"', "time.scheme: unknown value 'ee-smm'. Did you"),
    ("[cell]", "version = 2\n[cell]", "version: expected 1"),
    ('"laminate"', "laminate", "Put words and formulas in quotes"),
    ('"laminate"', "\u201claminate\u201d", "Use straight quotes"),
    ('"laminate"', '"laminat"', "cell.shape: unknown value 'laminat'. Did you mean 'laminate'?"),
    ("elements = 4", "elements = 4.5", "cell.elements: expected a valid integer"),
    ("elements = 4", "elements = 10_000_000_000", "the limit is"),
    ("elements = 4", "elements = 4\ndegree = 3", "cell.degree"),
    ("size = [0.1]", "size = [1e300]", "consistent units of a usual size"),
    ("[10]", "[0]", "domain.tiles[0]: expected greater than 0"),
    ("[10]", "[10, 2]", "domain.tiles: expected 1 number"),
    ("[10]", "[1_000_000_000_000_000]", "of memory"),
    ("[10]", f"[{10**400}]", "domain.tiles"),
    ("[10]", '[10]\nperiodic = ["y"]', "domain.periodic: the cell has no y axis"),
    ("[10]", "[" * 5000 + "]" * 5000, "too deeply"),
    ("tiles", "a" + ".a" * 100_000, "dotted key"),
    ("[cell]", "#" * 2**21 + "\n[cell]", "larger than the limit"),
    (SECOND, "", "region 'b' has no material"),
    ("materials.b", "materials.bb", "materials.bb: the cell has no region 'bb'. Did you mean 'b'?"),
    ("materials.b", "materials.b\u00e9ton", "Put a name like this in quotes"),
    ("E = 2.0", "E = -2.0", "materials.b.E: expected a positive value"),
    ("E = 2.0", "e = 2.0", "Did you mean 'E'?"),
    ("E = 2.0", 'E = "1 / (i - 3)**2"', "materials.b.E: the formula is not finite"),
    ("E = 2.0\nnu = 0.3", "E = 2.0\nnu = 0.5", "materials.b.nu: expected a value between"),
    ("E = 2.0\nnu = 0.3", "E = 2.0", "materials.b: 'neo-hookean' takes E and nu"),
    ("1.0\n\n[[", "0\n\n[[", "materials.b.density: expected a positive value"),
    ('"neo-hookean"\nE = 2', '"neohook"\nE = 2', "Did you mean 'neo-hookean'?"),
    ("[[boundary]]", "[boundary]", "[[boundary]]"),
    ('"xmin"', '"xmni"', "Did you mean 'xmin'?"),
    ("traction =", "displacement = { x = 0 }\ntraction =", "conflicts with boundary[0]"),
    ("traction =", "absorbing = True\ntraction =", "in lower case"),
    ("{ x =", "{ y =", "boundary[0].traction.y: a cell of 1 dimension(s) has no y"),
    (LOAD, '"sin(t"', "boundary[0].traction.x: the formula 'sin(t' cannot be read"),
    (LOAD, '"sine(t)"', "Did you mean 'sin'?"),
    (LOAD, '"t^2"', "write a power as **"),
    (LOAD, '"0,5 * t"', "decimal point"),
    (LOAD, '"t # + 1"', "no comment"),
    (LOAD, '"1 / t"', "boundary[0].traction.x: the formula is not finite"),
    (LOAD, '"9**9**9"', "is not finite"),
    (LOAD, "\"open('made', 'w')\"", "unknown function 'open'"),
    (LOAD, f'"{"t + " * 3000}t"', "may have 10000 characters"),
    (LOAD, f'"{"-" * 300}t"', "nested more than 200"),
    (LOAD, '{ signal = "ricker" }', "a ricker signal takes frequency"),
    (LOAD, table("missing"), "missing.csv cannot be read"),
    (LOAD, table("falling"), "falling.csv, line 4: the times must rise"),
    (LOAD, table("gap"), "gap.csv, line 3: expected 2 numbers"),
    (LOAD, table("commas"), "separate the fields by semicolons"),
    (LOAD, table("three", ', column = "forse"'), "Did you mean 'force'?"),
    (LOAD, table("indexed", ', column = "v"'), "Name one with 'over'"),
    (LOAD, table("lost"), "lost.csv, line 2: '#N/A' is not a time"),
    (LOAD, table("thousands"), "line 2: '1,500' may have"),
    (LOAD, table("mixed"), "mixes decimal points and commas"),
    (LOAD, table("empty"), "at least two rows"),
    ("[0.05]", "[1.5]", "output.probes.gauge: [1.5] is outside the domain"),
    ("[0.05]", "[0.5, 0.5]", "output.probes.gauge: expected 1 coordinate"),
    ("gauge", '"two\\nlines"', "no line break"),
    ("frames = 1", "frames = -1", "output.frames: expected greater than or equal to 0"),
]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `vme` in this process in a folder of its own, and give its status and its messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["vme", *map(str, arguments)])
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code, capsys.readouterr().err

    return call


def write_mistake(folder, old, new):
    assert CASE.count(old) == 1
    (folder / "my case.toml").write_text(CASE.replace(old, new), encoding="utf-8")
    for name, text in SIGNALS.items():
        (folder / f"{name}.csv").write_text(text)


@pytest.mark.parametrize(("old", "new", "words"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_a_mistake_is_refused_with_the_file_and_the_remedy(old, new, words, tmp_path, command):
    write_mistake(tmp_path, old, new)
    before = set(tmp_path.iterdir())
    status, message = command("run", "my case.toml")
    assert words in message
    assert message.startswith("error: my case.toml")
    assert (status, message.count("my case.toml")) == (2, 1)
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("end =", "ende =", "Did you mean 'end'?"),
        ("E = 2.0", 'E = "8.5 - i"', "materials.b.E"),  # Only the second rank meets these two.
        ('"xmin"\ntraction = { x = "0.01 *', '"xmax"\ntraction = { x = "1 /', "not finite"),
        (LOAD, table("missing"), "cannot be read"),
    ],
)
def test_two_ranks_refuse_with_one_message(old, new, words, tmp_path):
    write_mistake(tmp_path, old, new)
    done = vme_command("run", "my case.toml", ranks=2, cwd=tmp_path)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert words in done.stderr
    assert not (tmp_path / "results").exists()


def test_two_ranks_refuse_a_wrong_option_once():
    done = vme_command("run", "case.toml", "--resum", ranks=2)
    assert (done.returncode, done.stderr.count("No such option")) == (2, 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["other.toml"], "other.toml cannot be read"),
        (["."], "cannot be read"),
        (["case.toml", "--set", "time.end"], "expected KEY=VALUE"),
        (["case.toml", "--set", "..=1"], "expected a key"),
        (["case.toml", "--set", "time.end.x=1"], "cannot be set"),
        (["case.toml", "--set", "boundary[3].on=xmax"], "has no entry '3'"),
        (["case.toml", "--set", "method.name=dnz"], "Did you mean 'dns'?"),
        (["case.toml", "--out", "case.toml"], "is a file"),
        (["case.toml", "--out", "case.toml/inner"], "is a file"),
        (["case.toml", "--out", "x" * 300], "name too long"),
        (["case.toml", "--wall-time", "10:00"], "--wall-time 10:00: expected"),
    ],
)
def test_wrong_arguments_are_refused(arguments, words, tmp_path, command):
    (tmp_path / "case.toml").write_text(CASE)
    status, message = command("run", *arguments)
    assert words in message
    assert (status, list(tmp_path.iterdir())) == (2, [tmp_path / "case.toml"])


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("force,time\n5,0\n7,0.5\n", None),
        (",Time (s),force\n0,0,5\n1,0.5,7\n", "force"),
        ("sep=;\nRate;2\nt;note;Force\ns;;N\n0;a;5\n;;\n0,5;b;7\n", "force"),
        ("# t force\n  0.0   5\n  5e-1  7  \n", None),
    ],
)
def test_the_columns_of_a_signal_are_found_by_their_titles(text, column, tmp_path):
    (tmp_path / "load.csv").write_text(text)
    found = read_table(tmp_path / "load.csv", column)
    assert (found.times.tolist(), found.values.tolist()) == ([0, 0.5], [5, 7])


def test_durations():
    texts = ["90", "45m", "1.5 H", "3:50:00", "1-00:00:30"]
    assert list(map(seconds, texts)) == [90, 2700, 5400, 13800, 86430]


def test_a_probe_in_a_void_is_refused(tmp_path):
    case = strip(tmp_path, "quadrilateral", region=hole)
    case["output"]["probes"] = {"lost": [1.5, 0.5]}
    with pytest.raises(vme.InputError, match=r"case\.toml: output\.probes\.lost: .* in a void"):
        vme.run(write_case(tmp_path / "case.toml", case), tmp_path / "out", quiet=True)


def test_frames_that_cannot_fit_are_refused_and_the_estimate_is_close(tmp_path, run, monkeypatch):
    case = strip(tmp_path, "quadrilateral", tiles=[8, 4]) | {"time": {"end": 0.05}}
    size = sum(path.stat().st_size for path in run(case).folder.rglob("*"))
    usage = limits.shutil.disk_usage(tmp_path)
    monkeypatch.setattr(limits.shutil, "disk_usage", lambda _: usage._replace(free=1.1 * size))
    run(case)
    monkeypatch.setattr(limits.shutil, "disk_usage", lambda _: usage._replace(free=0.9 * size))
    with pytest.raises(vme.InputError, match=r"output\.frames: the results need about"):
        run(case)


def test_a_very_long_run_is_warned_of(tmp_path):
    with pytest.raises(vme.VmeError, match="wall time"):
        vme.run(vme.load_case(bar(), {"time.end": 1e6}), tmp_path, wall_time=0, quiet=True)
    assert "consistent units" in vme.Result(tmp_path).summary["warnings"][0]


FORMS = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "backslashes": lambda text: text.replace("es/", "es\\\\").encode(),
    "letter case": lambda text: (
        text.replace("neo-hookean", "Neo-Hookean")
        .replace('"xmin"', '"XMin"')
        .replace('"table"', '"TABLE"')
        .replace('"ee-cdm"', '"EE-CDM"')
        .encode()
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_a_case_give_the_same_result(form, tmp_path, run):
    """Every name and path of the second case has accents and spaces."""
    (tmp_path / "load.csv").write_text("t,v\n0,0\n1,0.02\n")
    plain = strip(tmp_path, "interval") | {"time": {"end": 1.0, "scheme": "ee-cdm"}}
    plain["boundary"][0]["traction"]["x"] = {"signal": "table", "file": tmp_path / "load.csv"}
    expected = run(plain).probes["near.ux"]

    folder = tmp_path / "mes essais" / "données"
    folder.mkdir(parents=True)
    write_grid(
        folder / "maillé 1.msh",
        "interval",
        region=lambda x: "béton armé" if abs(x - 0.5) < 0.25 else "soft",
    )
    (folder / "choc é.csv").write_bytes(FORMS[form]("Essai n°1\n\nt;Forcé\n0;0\n1;0,02\n"))
    plain["cell"]["mesh"] = "données/maillé 1.msh"
    plain["materials"]["béton armé"] = plain["materials"].pop("stiff")
    plain["boundary"][0]["traction"]["x"] |= {"file": "données/choc é.csv", "column": "forcé"}
    plain["output"]["probes"] = {"près du bord": [0.9]}
    case = write_case(folder.parent / "cas é.toml", plain)
    case.write_bytes(FORMS[form](case.read_text()))
    result = vme.run(case, folder / "résultats 1", quiet=True)
    assert expected.any()
    assert (result.probes["près du bord.ux"] == expected).all()
    assert result.frame(-1).n_cells == 12


def test_names_stay_text(run):
    names = ["=1+1", "-x", "'@a", 'a,"b"', "<&>", "*/ #error", "it's"]
    case = bar()
    case["cell"]["layers"][0]["region"] = region = '"*/ <b> #error'
    case["materials"][region] = case["materials"].pop("a")
    case["boundary"] = [{"on": "xmin", "name": "+end", "traction": {"x": 0.01}}]
    case["output"]["probes"] = {name: [0.1] for name in names}
    result = run(case)
    assert list(result.probes)[1::2] == [f"{name}.ux" for name in names]
    assert list(result.reactions) == ["t", "+end.fx"]
    with open(result.folder / "probes.csv", newline="") as file:
        assert not any(title.startswith(tuple("=+-@")) for title in next(csv.reader(file)))
    assert region in result.summary["regions"]
    assert result.frame(-1).n_cells == 80


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("bands.periodic", [], "expected at least 1 item, but it is empty"),
        ("bands.path", ["X"], r"expected at least 2 items, found \['X'\]"),
        ("cell.size", [1, 1, 1, 1], r"expected at most 3 items, found \[1, 1, 1, 1\]"),
    ],
)
def test_a_list_of_the_wrong_length_is_named_in_plain_words(key, value, words):
    with pytest.raises(vme.InputError, match=f"{key}: {words}"):
        vme.load_case(bar(), {key: value})
