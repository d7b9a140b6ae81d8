"""Seeded property tests: whatever they are given, the parsers answer rightly or refuse clearly."""

import math
import re
import tomllib

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from test_input import CASE

import vme_fenicsx as vme
from vme_fenicsx.case.settings import parse_setting
from vme_fenicsx.discretise.case import build
from vme_fenicsx.expressions.formula import parse
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.expressions.symbolic import evaluate
from vme_fenicsx.expressions.table_file import read_table


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


def edited(text, alphabet):
    """A text with a few stretches replaced."""
    edit = st.tuples(st.integers(0, len(text)), st.integers(0, 6), st.text(alphabet, max_size=3))

    def apply(edits):
        result = text
        for start, length, new in edits:
            result = result[:start] + new + result[start + length :]
        return result

    return st.lists(edit, min_size=1, max_size=3).map(apply)


@settings(max_examples=300)
@given(st.binary(max_size=40) | edited(CASE, "[]{}=.,\"'\\#\n 0-9eaé\0").map(str.encode))
def test_any_case_file_is_read_or_refused(file, content):
    file.write_bytes(content)
    try:
        assert isinstance(vme.load_case(file), vme.Case)
    except vme.InputError as error:
        assert str(error).startswith(str(file))


KEYS = """cell cell.mesh cell.size cell.layers cell.layers.0.region cell.layers.0.fraction
cell.elements cell.scale cell.degree cell.plane domain.tiles domain.origin domain.periodic materials
materials.a materials.a.E materials.a.nu materials.a.density materials.a.model boundary
boundary.0.on boundary.0.where boundary.0.until boundary.0.traction.x boundary.0.velocity.x
initial.velocity.x body.force.x body.damping time.end time.step time.cfl method.coarse_elements
output.probes output.probes.gauge tile_materials viscosity""".split()  # noqa: SIM905
ATOMS = st.sampled_from(
    [
        *(None, True, 0, 1, -1, 3, 0.5, 1e-300, 1e300, 10**400, math.nan, math.inf),
        *["x", "a", "1/0"],
    ]
) | st.text(max_size=3)
VALUES = st.recursive(
    ATOMS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["x", "signal", "file", "on", "E", ""]), inner, max_size=2
        )
    ),
    max_leaves=3,
)


# Any moderate positive number is right for these keys, and no negative one is.
POSITIVE = ["cell.scale", "materials.a.E", "materials.a.density", "time.end"]


@settings(max_examples=400)
@given(st.sampled_from(KEYS), ATOMS | VALUES)
@example("materials.a.E", 3)
@example("materials.a.density", -1)
@example("time.end", 0.5)
def test_any_value_of_a_key_builds_or_is_refused(key, value):
    is_number = key in POSITIVE and type(value) in (int, float)
    try:
        with np.errstate(all="ignore"):
            setup = build(vme.load_case(tomllib.loads(CASE), {key: value}), MPI.COMM_SELF)
    except vme.InputError:
        assert not (is_number and 0.5 <= value <= 3)
    else:
        assert setup.equations.dofs > 0
        assert not (is_number and value <= 0)


@given(st.text('time.nd=[]"0 ²', max_size=14) | edited("time.end=10", '=."1 -').map(str.strip))
@example("time.end=10")
@example("time.end=-10")
def test_any_setting_is_taken_or_refused(setting):
    plain = re.fullmatch(r"time\.end *= *(-?[1-9][0-9]*)", setting)
    try:
        case = vme.load_case(tomllib.loads(CASE), dict([parse_setting(setting)]))
    except vme.InputError:
        assert not plain or int(plain[1]) < 0
    else:
        assert case.time.end > 0
        assert not plain or case.time.end == int(plain[1])


TOKENS = """x t pi 0 1 2.5 1e308 1e999 9999 1j + - * ** / // % ^ ( ) , < == . [ ] ' # \0 é if
lambda : sin( log( max( where( atan2( floor( __import__(""".split()  # noqa: SIM905


@settings(max_examples=500)
@given(st.lists(st.sampled_from(TOKENS), max_size=8).map(" ".join) | st.text(max_size=8))
@example("x * 2.5 - t")
@example("1 / x")
def test_any_formula_is_finite_or_refused(text):
    is_polynomial = re.fullmatch(r"(- )?(x|t|pi|[01]|2\.5)( [-+*] (x|t|pi|[01]|2\.5))*", text)
    try:
        values = Field("key", parse(text, "xt")).at(np.array([[0.0], [0.5]])).values(0.3)
    except vme.InputError:
        assert not is_polynomial
    else:
        assert np.isfinite(values).all()


def _joined(inner):
    """Formulas with their values at x = 0.3, which Python's own arithmetic gives."""
    operations = {
        "({}) + ({})": lambda a, b: a + b,
        "({}) - ({}) - 1": lambda a, b: a - b - 1,
        "({}) / 2 * ({})": lambda a, b: a / 2 * b,
        "-({})**2 + 2 * ({})": lambda a, b: -(a**2) + 2 * b,
        "max({}, sin({}))": lambda a, b: max(a, math.sin(b)),
    }
    return st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), operations[form](a[1], b[1])),
        *(st.sampled_from(list(operations)), inner, inner),
    )


@given(st.recursive(st.sampled_from([("x", 0.3), ("2", 2), ("π", math.pi)]), _joined, max_leaves=6))
def test_a_formula_has_its_value(pair):
    assert evaluate([parse(pair[0], "x")], {"x": 0.3})[0] == pytest.approx(pair[1], abs=1e-9)


def test_a_long_series_is_not_too_deep():
    series = " + ".join(f"sin({k} * x) / {k}" for k in range(1, 401))
    expected = sum(math.sin(k) / k for k in range(1, 401))
    assert evaluate([parse(series, "x")], {"x": 1.0})[0] == pytest.approx(expected)


@settings(max_examples=300)
@given(
    st.binary(max_size=30) | edited("t,v\n0,0\n0.5,1e3\n1,-2\n", '0.,;\t "\ne-#\0').map(str.encode),
    st.sampled_from([None, "v"]),
)
def test_any_signal_file_is_sound_or_refused(file, content, column):
    file.write_bytes(content)
    try:
        table = read_table(file, column)
    except vme.InputError as error:
        assert str(error).startswith(str(file))
    else:
        assert np.isfinite(table.values).all()
        assert (np.diff(table.times) > 0).all()


@given(
    values=st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=5),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    titles=st.sampled_from([[], ["Shot 12"], ["Gauge, left; 3 mm", "", "# 1,2"]]),
    header=st.booleans(),
    quote=st.sampled_from(["", '"']),
    ending=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_signal_is_the_same_in_every_dialect(
    file, values, marks, titles, header, quote, ending, encoding
):
    times, (delimiter, decimal) = [0.25 * i for i in range(len(values))], marks
    rows = [("t", "µm")] * header + list(zip(times, values, strict=True))
    lines = [delimiter.join(f"{quote}{c}{quote}".replace(".", decimal) for c in r) for r in rows]
    file.write_bytes(ending.join(titles + lines).encode(encoding))
    if (delimiter, titles, header) == (" ", ["Shot 12"], False):  # It may be a damaged sample.
        with pytest.raises(vme.InputError, match="'Shot' is not a time"):
            read_table(file)
        return
    table = read_table(file)
    assert (table.times.tolist(), table.values.tolist()) == (times, values)
