"""The units that a case names, in the labels of its pictures."""

import numpy as np
import pytest
from support import bar

import vme_fenicsx as vme
from vme_fenicsx.model.units import Units
from vme_fenicsx.plotting.crush import crush_figure

MILLIMETRES = {"length": "mm", "mass": "tonne", "time": "s"}


@pytest.mark.parametrize(
    ("base", "derived"),
    [
        ("m kg s", ["N", "Pa", "J", "Hz"]),
        ("mm t s", ["N", "MPa", "mJ", "Hz"]),
        ("mm kg ms", ["kN", "GPa", "J", "kHz"]),
        ("mm g ms", ["N", "MPa", "mJ", "kHz"]),
        ("um ng us", ["µN", "MPa", "pJ", "MHz"]),
        ("cm g us", ["10⁷ N", "10¹¹ Pa", "10⁵ J", "MHz"]),
    ],
)
def test_derived_units_follow_from_the_three_that_are_named(base, derived):
    units = Units(dict(zip(("length", "mass", "time"), base.split(), strict=True)))
    assert [units.name(name) for name in ("force", "stress", "energy", "frequency")] == derived


def struck():
    boundary = [{"on": "xmin", "velocity": {"x": "0.01 * sin(10 * t)**2"}}]
    line = {"start": [0.1], "end": [0.4], "points": 4, "quantities": ["stress"]}
    output = {"frames": 2, "probes": {"a": [0.1]}, "lines": {"l": line}}
    return bar() | {"boundary": boundary, "time": {"end": 0.2}, "output": output}


def labels(figures):
    charts = (axes for figure in figures for axes in figure.axes + figure.axes[0].child_axes)
    return {text for axes in charts for text in (axes.get_xlabel(), axes.get_ylabel())} - {""}


def test_every_axis_of_a_run_has_its_unit(run):
    found = labels(vme.figures(run(struck() | {"units": MILLIMETRES})).values())
    assert all(text.endswith(")") for text in found)
    assert found >= {"time (s)", "velocity (mm/s)", "energy (mJ/mm²)", "xx Cauchy stress (MPa)"}


def test_units_may_be_named_when_a_run_is_resumed(tmp_path):
    vme.run(struck(), tmp_path, quiet=True)
    case = vme.load_case(struck() | {"units": MILLIMETRES}, {"time.end": 0.3})
    result = vme.run(case, tmp_path, resume=True, quiet=True)
    assert "time (s)" in labels(vme.figures(result).values())


@pytest.mark.parametrize(
    ("units", "message"),
    [(MILLIMETRES | {"mass": "Mg"}, r"units\.mass.*t, kg, g"), ({"length": "mm"}, r"units\.mass")],
)
def test_unknown_or_missing_units_are_refused(units, message):
    with pytest.raises(vme.InputError, match=message):
        vme.load_case(bar() | {"units": units})


def test_the_shapes_of_a_crush_lie_between_its_platens_and_on_its_curve(tmp_path):
    case = {
        "units": MILLIMETRES,
        "cell": {"shape": "honeycomb", "size": 10.0, "thickness": 1.5},
        "domain": {"tiles": [1, 1]},
        "materials": {"solid": {"model": "neo-hookean", "E": 25.0, "nu": 0.4, "density": 1.2e-9}},
        "crush": {"speed": 5000.0, "strain": 0.15},
        "output": {"frames": 8},
    }
    result = vme.crush(case, tmp_path, quiet=True)
    # As if the curve rose far above its first peak.
    curve = result.table("crush")
    highest = 0.8 * curve["stress"].max()
    result.summary["crush"] |= {"densification_strain": 0.1, "peak_stress": highest / 4}
    chart, *panels = (figure := crush_figure(result)).axes
    assert labels([figure]) >= {"nominal stress (MPa)", "force (N/mm)", "displacement (mm)"}
    assert len(panels) > 1
    for panel, marker in zip(panels, chart.collections, strict=True):
        strain, stress = marker.get_offsets()[0]
        assert stress <= highest
        assert stress == pytest.approx(
            np.interp(strain, curve["strain"], curve["stress"]), abs=0.02 * highest
        )
        base, platen = (patch.get_xy()[0, 1] for patch in panel.patches)
        assert platen - base == pytest.approx(10 * np.sqrt(3) * (1 - strain), rel=0.01)
