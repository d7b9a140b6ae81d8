import itertools
import json

import numpy as np
import pytest
import pyvista
from bands import EPOXY, HEXAGONAL, RESONATOR, RESONATOR_GAP, STEEL, laminate, layers, rytov_gaps
from support import SOFT, STIFF, vme_command, write_case, write_grid

import vme_fenicsx as vme
from vme_fenicsx.analysis.lattice.zone import Zone


@pytest.fixture
def bands(tmp_path):
    numbers = itertools.count()

    def solve(case, overrides=None):
        folder = tmp_path / f"bands{next(numbers)}"
        return vme.bands(vme.load_case(case, overrides), folder, pictures=False, quiet=True)

    return solve


def frequencies(result, prefix="band_"):
    return np.array([v for name, v in result.table("bands").items() if name.startswith(prefix)]).T


def uniform(dim, elements, **cell):
    """A unit box of one material with lam = 2, mu = 1 and density 1: speeds 1 and 2."""
    layer = [{"region": "a", "fraction": 1}]
    cell = {"shape": "laminate", "size": [1] * dim, "layers": layer, "elements": elements} | cell
    return {
        "cell": cell,
        "materials": {"a": {"model": "neo-hookean", "lam": 2, "mu": 1, "density": 1}},
    }


def grid_case(folder, element_type="triangle", **grid):
    mesh = write_grid(folder / "cell.msh", element_type, **grid)
    return {"cell": {"mesh": mesh}, "materials": {"soft": SOFT, "stiff": STIFF | {"density": 8.0}}}


def test_the_gaps_of_a_laminate_are_rytovs(bands):
    exact = rytov_gaps(layers(STEEL, EPOXY), 6e5)
    result = bands(laminate(8))
    assert np.array(result.summary["gaps"][:3]) == pytest.approx(exact, rel=1e-3)
    (warning,) = result.summary["warnings"]
    assert "too coarse for band 5" in warning


@pytest.mark.parametrize(
    ("mass", "degree", "order"), [("lumped", 2, 4), ("consistent", 1, 2), ("blended", 2, 6)]
)
def test_frequencies_converge_at_the_order_of_the_mass(bands, mass, degree, order):
    keys = {"bands": {"mass": mass, "count": 1, "points": 2}}
    found = [frequencies(bands(uniform(1, n, degree=degree), keys))[-1, 0] for n in (4, 8)]
    assert np.log2((found[0] - 1) / (found[1] - 1)) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(("dim", "elements", "count"), [(1, 12, 4), (2, 5, 10), (3, 4, 20)])
def test_a_uniform_solid_has_folded_lines_and_no_gaps(bands, dim, elements, count):
    # At the corner of a cube's zone sixteen shear waves have one frequency. None may be missed.
    result = bands(uniform(dim, elements), {"bands.count": count, "bands.points": 7})
    k = np.column_stack([result.table("bands")[f"k{axis}"] for axis in "xyz"[:dim]]) / (2 * np.pi)
    folded = np.linalg.norm(k[:, None] + list(itertools.product(range(-3, 4), repeat=dim)), axis=2)
    exact = np.sort(np.hstack([2 * folded] + [folded] * (dim - 1)))[:, :count]
    resolved = exact < 0.26 * elements
    assert frequencies(result)[resolved] == pytest.approx(exact[resolved], rel=4e-3)
    assert result.summary["gaps"] == []


def test_the_resonant_cell_has_its_known_gap_and_rotation_band(bands):
    result = bands(RESONATOR, {"bands": {"count": 4, "points": 4, "zone_grid": 2}})
    assert result.summary["gaps"][0] == pytest.approx(RESONATOR_GAP, rel=0.01)
    assert frequencies(result)[:-1, 0][1:] == pytest.approx(216.3, rel=0.01)


def test_bands_that_cross_between_samples_leave_no_gap(bands):
    # Across the layers shear and longitudinal waves do not mix, so a gap must be one of both.
    first, second = ({"model": "neo-hookean", "lam": 2 * m, "mu": m, "density": 1} for m in (1, 3))
    case = laminate(8, 2, first, second)
    keys = {"bands": {"path": ["G", "X"], "points": 6, "count": 6}, "cell.size": [0.01, 0.001]}
    summary = bands(case, keys).summary
    along, across = (rytov_gaps(layers(first, second, shear=s), 400) for s in (False, True))
    both = [(max(a[0], b[0]), min(a[1], b[1])) for a in along for b in across]
    both = [gap for gap in both if gap[0] < gap[1] < 200]
    assert len(both) == 1
    assert np.array(summary["path_gaps"]) == pytest.approx(np.array(both), rel=1e-3)
    assert summary["gaps"] == []  # Waves along the layers close it.


def test_a_gap_on_the_standard_path_is_checked_in_the_whole_zone(bands, tmp_path):
    def gaps(long_axis):
        def bar(centre):
            inside = (np.abs(centre - 0.5) < np.roll([0.35, 0.2], long_axis)).all()
            return "stiff" if inside else "soft"

        case = grid_case(tmp_path, "quadrilateral", n=6, region=bar)
        summary = bands(case, {"bands": {"count": 4, "points": 10}, "cell.degree": 1}).summary
        return np.array(summary["gaps"][-1]), np.array(summary["path_gaps"][-1])

    # A quarter turn of the cell changes what lies on the path, but not the complete gap.
    (complete, on_path), (turned, turned_on_path) = gaps(0), gaps(1)
    assert np.abs(on_path / turned_on_path - 1).max() > 0.01
    assert complete == pytest.approx(turned, rel=1e-3)


@pytest.mark.parametrize("shape", ["hexagonal", "hexahedron"])
def test_the_lowest_bands_rise_at_the_homogenised_speeds(bands, tmp_path, shape):
    if shape == "hexagonal":
        case, step = HEXAGONAL | {"cell": HEXAGONAL["cell"] | {"mesh_size": 0.2}}, [2e-3, 1e-3]
    else:
        case, step = grid_case(tmp_path, shape, n=3, warp=0.1), [2e-3, 0, 0]
    keys = {"path": ["G", step], "points": 2, "count": len(step), "zone_grid": 0}
    result = bands(case, {"bands": keys})
    slopes = 2 * np.pi * frequencies(result)[1] / result.table("bands")["kx"][1]
    assert slopes == pytest.approx(vme.homogenize(vme.load_case(case))["speeds"]["x"], rel=1e-4)


@pytest.mark.parametrize(
    ("lattice", "path"),
    [
        ([[1, 0], [1, 1]], "Γ X M Γ"),
        ([[1, 0], [0, 3]], "Γ X S Y Γ"),
        ([[1, 0], [0.5, 0.866]], "Γ M K Γ"),
        ([[1, 0], [-0.5, 0.866]], "Γ M K Γ"),
        ([[1, 0], [0.8, 1.3]], "Γ X H C H1 Y Γ"),
        ([[1, 0, 0], [0.5, 0.866, 0], [0, 0, 2]], "Γ M K Γ A L H A"),
    ],
)
def test_the_standard_path_turns_on_the_edge_of_the_zone(lattice, path):
    zone = Zone(np.array(lattice, dtype=float))
    assert zone.standard == path.split()
    others = np.array([n for n in itertools.product(range(-3, 4), repeat=zone.dim) if any(n)])
    for name in set(zone.standard) - {"Γ"}:
        distances = np.linalg.norm((zone.named[name] - others) @ zone.reciprocal, axis=1)
        ties = np.isclose(distances, np.linalg.norm(zone.named[name] @ zone.reciprocal), rtol=1e-3)
        assert ties[distances.argmin()]
        assert ties.sum() > 1 or name not in ("K", "H", "H1", "S")


def test_a_strip_that_repeats_along_one_axis_has_a_bending_wave(bands):
    # Euler and Bernoulli: ω = k² h (E' / 12ρ)^½, with the plane-strain modulus E' = 3.
    keys = {"periodic": "x", "path": [0, 0.1], "points": 2, "count": 1, "zone_grid": 0}
    result = bands(uniform(2, [8, 1], size=[1, 0.05]), {"bands": keys})
    exact = (0.2 * np.pi) ** 2 * 0.05 * np.sqrt(3 / 12) / (2 * np.pi)
    assert frequencies(result)[1, 0] == pytest.approx(exact, rel=2e-3)


def test_overlays_lie_above_the_full_cell_by_their_errors(bands, tmp_path):
    keys = {"count": 4, "points": 4, "overlay": ["vme", "coarse"], "zone_grid": 0}
    patch = {"coarse_elements": 1, "coarse_degree": 2}
    result = bands(grid_case(tmp_path), {"bands": keys, "method": patch})
    full, traced, coarse = (frequencies(result, f"{p}band_") for p in ("", "vme.", "coarse."))
    # The spaces are nested, so Rayleigh's principle orders the frequencies.
    assert (full <= traced + 1e-9).all() and (traced <= coarse + 1e-9).all()
    errors = result.summary["overlays"]["vme"]["errors"]
    assert errors[3] == pytest.approx((traced[:, 3] / full[:, 3]).max() - 1) and errors[3] > 0.005


def test_a_reduced_cell_keeps_the_band_that_it_is_trained_for(bands, tmp_path):
    keys = {"bands.overlay": "reduced", "bands.count": 4, "method.cell_folder": tmp_path / "cells"}
    result = bands(laminate(), keys)
    full, reduced = frequencies(result), frequencies(result, "reduced.band_")
    assert reduced[:, 0] == pytest.approx(full[:, 0], rel=1e-3)
    assert (reduced >= full[:, : reduced.shape[1]] * (1 - 1e-7)).all()  # Up to round-off.


def test_a_stretched_laminate_has_rytovs_gaps_for_its_tangent_moduli(bands):
    result = bands(laminate(), {"bands.stretch": 0.9, "bands.count": 3})
    # Each layer's stretch gives the common stress P = mu (F - 1 / F) + lam ln F / F.
    stress, F = result.summary["stretch"]["nominal_stress"][0][0], np.linspace(0.7, 1, 30_001)
    stretches, period = [], []
    for m in (STEEL, EPOXY):
        f = np.interp(stress, m["mu"] * (F - 1 / F) + m["lam"] * np.log(F) / F, F)
        stretches.append(f)
        period.append(
            (m["density"], m["mu"] + (m["mu"] + m["lam"] * (1 - np.log(f))) / f**2, 0.005)
        )
    assert np.mean(stretches) == pytest.approx(0.9)
    assert np.array(result.summary["gaps"]) == pytest.approx(rytov_gaps(period, 6e5)[:2], rel=1e-4)
    assert result.summary["stretch"]["stable"]


def test_a_free_axis_carries_no_stress(bands):
    keys = {"stretch": [1.2, "free"], "points": 4, "count": 2}
    state = bands(uniform(2, 2), {"bands": keys}).summary["stretch"]
    lateral = state["deformation_gradient"][1][1]
    assert lateral**2 - 1 + 2 * np.log(1.2 * lateral) == pytest.approx(0, abs=1e-7)


def test_a_compressed_lattice_of_holes_buckles_in_a_chequered_pattern(bands):
    case = {
        "cell": {"shape": "hole", "radius": 0.43, "mesh_size": 0.25},
        "materials": {"matrix": SOFT},
    }
    keys = {"bands": {"count": 1, "points": 4, "zone_grid": 2}}
    assert bands(case, keys | {"bands.stretch": [0.99, 0.99]}).summary["stretch"]["stable"]
    result = bands(case, keys | {"bands.stretch": [0.96, 0.96]})
    assert not result.summary["stretch"]["stable"]
    assert any("unstable" in w and "(0.5, 0.5)" in w for w in result.summary["warnings"])
    at_centre, _, at_corner, _ = frequencies(result)[:, 0]
    assert at_centre == 0 > at_corner


def test_a_stretch_with_no_equilibrium_fails_and_leaves_no_folder(bands, tmp_path):
    # St Venant-Kirchhoff's stress has a limit in compression, so the epoxy is crushed flat.
    with pytest.raises(vme.SimulationError, match="unstable at"):
        bands(laminate(2), {"materials.b.model": "st-venant-kirchhoff", "bands.stretch": 0.4})
    assert not any(tmp_path.iterdir())


def test_long_waves_that_grow_are_found_between_the_samples(bands):
    # Any compression buckles an endless strip, and a slight one only in very long waves.
    keys = {"periodic": "x", "stretch": [0.9999, "free"], "count": 1, "points": 3}
    result = bands(uniform(2, 2), {"bands": keys})
    assert frequencies(result).min() >= 0
    assert any("long waves grow" in warning for warning in result.summary["warnings"])


def test_the_modes_are_bloch_waves(bands):
    result = bands(uniform(1, 16), {"bands": {"path": ["G", 0.25], "count": 2, "points": 5}})
    reader = pyvista.get_reader(result.folder / "modes.pvd")
    assert reader.time_values == [0, 4]
    reader.set_active_time_value(4)
    grid = reader.read()[0]
    mode = grid["band_1"][:, 0] + 1j * grid["band_1_imaginary"][:, 0]
    wave = np.exp(0.5j * np.pi * grid.points[:, 0])
    assert mode / mode[0] == pytest.approx(wave / wave[0], abs=1e-5)


def test_the_command_gives_the_same_on_three_ranks(bands, tmp_path):
    case = grid_case(tmp_path) | {"bands": {"count": 4, "points": 7, "stretch": [1.05, 1]}}
    serial, out = bands(case), tmp_path / "out"
    done = vme_command("bands", write_case(tmp_path / "case.toml", case), "--out", out, ranks=3)
    assert done.returncode == 0, done.stderr
    gaps = json.loads((out / "summary.json").read_text())["gaps"]
    assert np.array(gaps) == pytest.approx(np.array(serial.summary["gaps"]))
    assert done.stdout.count("complete gap: ") == len(gaps) > 0
    assert frequencies(vme.Result(out)) == pytest.approx(frequencies(serial))
    assert (out / "bands.png").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"path": ["G", "K"]}, "no point 'K'"),
        ({"path": ["G", [0.5]]}, "expected 2 fraction"),
        ({"path": ["X", [0.5, 0]]}, "follows itself"),
        ({"points": 3}, "corners alone"),
        ({"count": 33}, "only 32 unknowns"),
        ({"periodic": "z"}, "no z axis"),
        ({"stretch": 0.9}, "expected 2 stretch"),
        ({"stretch": [[0, 1], [1, 0]]}, "positive determinant"),
    ],
)
def test_bad_keys_are_refused_and_leave_no_folder(bands, tmp_path, keys, message):
    with pytest.raises(vme.InputError, match=message):
        bands(uniform(2, 2), {"bands": keys})
    assert not any(tmp_path.iterdir())


def test_a_users_file_is_not_replaced_unasked(tmp_path):
    (tmp_path / "bands.csv").write_text("mine")
    with pytest.raises(vme.InputError, match="--overwrite"):
        vme.bands(vme.load_case(laminate()), tmp_path)
    assert (tmp_path / "bands.csv").read_text() == "mine"
