"""Supercells, buckled lattices, attenuation, and the path's refinement in `vme bands`."""

import numpy as np
import pytest
from bands import laminate
from equilibria import UNIT, block, holes, solve
from mpi4py import MPI
from scipy.optimize import brentq
from support import SOFT, STIFF, write_grid

import vme_fenicsx as vme
from vme_fenicsx.analysis.lattice.bloch import Bloch
from vme_fenicsx.discretise.medium import build_medium

FEW = {"count": 3, "points": 5, "zone_grid": 0}


def bands_of(result):
    return np.array([v for name, v in result.table("bands").items() if name[:5] == "band_"]).T


def two_layers(second):
    case = block([1], 16, [1]) | {"materials": {"a": UNIT, "b": UNIT | second}}
    case["cell"]["layers"] = [{"region": name, "fraction": 0.5} for name in "ab"]
    return case


def test_a_supercell_with_tile_materials_is_the_laminate_of_its_tiles():
    keys = {"bands": {"supercell": 2, "count": 4}, "tile_materials": [{"tiles": {"x": 1}, "E": 4}]}
    merged = solve("bands", block([0.5], 8, [9]), keys).summary
    whole = solve("bands", two_layers({"E": 4}), {"bands.count": 4}).summary
    assert np.array(merged["gaps"]) == pytest.approx(np.array(whole["gaps"]), rel=1e-6)
    assert merged["supercell"] == [2] and merged["warnings"] == []


def test_a_defect_has_a_flat_band_inside_the_gap():
    case = two_layers({"E": 16, "density": 4}) | {"bands": {"count": 12}}
    low, high = solve("bands", case).summary["gaps"][0]
    defect = [{"region": "b", "tiles": {"x": 4}, "density": 1}]
    found = bands_of(solve("bands", case, {"bands.supercell": 9, "tile_materials": defect}))
    (inside,) = found.T[((found > 1.01 * low) & (found < 0.99 * high)).all(axis=0)]
    assert np.ptp(inside) < 1e-3 * inside[0]


def test_an_empty_tile_in_a_supercell_is_a_square_hole(tmp_path):
    mesh = write_grid(
        tmp_path / "cell.msh",
        "quadrilateral",
        3,
        lambda c: None if abs(c - 0.5).max() < 0.1 else "a",
    )
    keys = {
        "bands": FEW | {"supercell": [3, 3]},
        "tile_cells": [{"cell": "empty", "tiles": {"x": 1, "y": 1}}],
    }
    case = block([1 / 3] * 2, 1, [1, 1], SOFT)
    whole = solve("bands", case | {"cell": {"mesh": mesh}}, {"bands": FEW})
    assert bands_of(solve("bands", case, keys)) == pytest.approx(bands_of(whole), rel=1e-8)
    with pytest.raises(vme.InputError, match="sides across x and y do not match"):
        solve("bands", case, keys | {"tile_cells.0.tiles": {"x": 0, "y": 0}})


def test_the_critical_stretch_of_a_solid_is_where_its_long_waves_stop():
    # St Venant-Kirchhoff in uniaxial strain: shear waves along x have ρc² = μ + (λ + 2μ) E.
    material = {"model": "st-venant-kirchhoff", "lam": 2, "mu": 1, "density": 1}
    state = solve(
        "bands", block([1, 1], 1, [1, 1], material), {"bands": FEW | {"stretch": [0.7, 1]}}
    ).summary["stretch"]
    # Oblique waves may stop first, so search all directions of the acoustic tensor.
    angles = np.linspace(0, np.pi / 2, 400)

    def least(s):
        S, (c, n) = np.array([4, 2]) * (s**2 - 1) / 2, (np.cos(angles), np.sin(angles))
        geometric = S[0] * c**2 + S[1] * n**2
        xx, yy, xy = (
            s**2 * (4 * c**2 + n**2) + geometric,
            c**2 + 4 * n**2 + geometric,
            3 * s * c * n,
        )
        return ((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)).min()

    assert state["critical"][0][0] == pytest.approx(brentq(least, 0.7, 1), abs=3e-4)
    assert not state["stable"]


@pytest.mark.slow
@pytest.mark.parametrize(("stretch", "strain"), [([1, "free"], 0.02774), ([1, 1], 0.01074)])
@pytest.mark.parametrize("end", [0.95, 0.9])
def test_the_array_of_holes_buckles_into_two_by_two_at_its_known_strain(stretch, strain, end):
    keys = FEW | {"stretch": [end if s == 1 else s for s in stretch], "supercell": "auto"}
    summary = solve("bands", holes(), {"bands": keys}).summary
    state = summary["stretch"]
    assert 1 - state["critical"][0][0] == pytest.approx(strain, rel=0.01)
    assert state["critical_wave_vector"] == [0.5, 0.5] and summary["supercell"] == [2, 2]
    assert state["stable"]


@pytest.mark.slow
@pytest.mark.parametrize("supercell", ["auto", [2, 2]])
def test_the_buckled_array_of_holes_has_its_known_gap_and_poissons_ratio(supercell):
    keys = {"stretch": ["free", 0.95], "supercell": supercell, "count": 16, "points": 10}
    summary = solve("bands", holes(), {"bands": keys}).summary
    widest = max(summary["gaps"], key=np.ptp)
    assert widest == pytest.approx([0.585, 0.836], rel=0.01)
    state = summary["stretch"]
    assert (state["deformation_gradient"][0][0] - 1) / 0.05 == pytest.approx(-0.259, rel=0.02)
    assert 1 - state["critical"][1][1] == pytest.approx(0.02774, rel=0.01)


def test_a_lossy_laminate_has_its_exact_wave_numbers():
    lossy = {
        "E": 4,
        "density": 2,
        "prony": [{"g": 0.5, "k": 0.5, "tau": 1}],
        "moduli": "instantaneous",
    }
    keys = {"bands.attenuation": (np.array([1, 2, 3]) / (2 * np.pi)).tolist()}
    table = solve("bands", two_layers(lossy), keys).table("attenuation")
    assert table["phase"] == pytest.approx([0.99655, 2.05758, 3.12440], abs=1e-5)
    assert table["decay"] == pytest.approx([0.03670, 0.03841, 0.81235], abs=1e-5)
    assert table["attenuation"] == pytest.approx(20 * np.log10(np.exp(table["decay"])))


@pytest.mark.parametrize("dim", [1, 2])
def test_the_attenuation_in_a_gap_is_that_of_the_wave_that_decays_least(dim):
    case, frequencies = two_layers({"E": 16, "density": 4}), np.array([0.1, 0.45, 0.6])
    keys = {"cell.size": [1, 0.05][:dim], "cell.elements": [48, 1][:dim], "domain": None}
    result = solve("bands", case, keys | {"bands": FEW | {"attenuation": frequencies.tolist()}})

    def decay(speed):  # Rytov's relation, for impedances of 1 and 8.
        a, b = np.pi * frequencies / speed, np.pi * frequencies / (2 * speed)
        return np.arccosh(
            np.maximum(abs(np.cos(a) * np.cos(b) - 65 / 16 * np.sin(a) * np.sin(b)), 1)
        )

    exact = np.min([decay(speed) for speed in (1, 0.5**0.5)[:dim]], axis=0)
    assert exact[0] == 0 < exact[1]
    assert result.table("attenuation")["decay"] == pytest.approx(exact, abs=1e-5)
    assert set(vme.figures(result)) == {"bands", "attenuation"}


def test_the_path_gains_points_where_the_bands_bend():
    case, keys = two_layers({"E": 1.2}), {"bands": {"count": 2, "points": 6}}
    dense = solve("bands", case, {"bands": {"count": 2, "points": 101}}).table("bands")

    def miss(table):
        return np.abs(
            np.interp(dense["distance"], table["distance"], table["band_1"]) - dense["band_1"]
        ).max()

    even, refined = (
        solve("bands", case, keys | {"bands.refine": r}).table("bands") for r in (None, True)
    )
    assert len(even["distance"]) == 6 < len(refined["distance"]) < 20
    assert miss(refined) < miss(even) / 3


def test_a_reduced_interior_keeps_the_frequencies_of_the_whole_tile():
    case = {
        "cell": {"shape": "inclusion", "mesh_size": 0.12},
        "materials": {"matrix": SOFT, "inclusion": STIFF},
    }
    bloch = Bloch(build_medium(vme.load_case(case), MPI.COMM_SELF))
    points = [(0, 0), (0.5, 0.5), (0.13, 0.4)]
    whole = np.array([bloch.waves(point, 12).frequencies for point in points])
    bloch.reduce(12)
    reduced = np.array([bloch.waves(point, 12).frequencies for point in points])
    assert reduced == pytest.approx(whole, rel=1e-6) and not np.array_equal(reduced, whole)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"supercell": [2, 2]}, "1 number"),
        ({"supercell": "big"}, "expected 'auto'"),
        ({"supercell": 10**9}, "fewer tiles"),
        ({"supercell": 2, "overlay": "vme"}, "not to a supercell"),
        ({"attenuation": 1, "attenuation_axis": "y"}, "does not repeat along y"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(vme.InputError, match=message):
        solve("bands", laminate(), {"bands": keys})
