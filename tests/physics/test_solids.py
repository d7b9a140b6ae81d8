"""Whole runs of materials with memory, and elements that do not lock, against exact answers."""

import json
import runpy

import numpy as np
import pytest
from solids import METAL, POLYMER
from support import ROOT, SOFT, bar, error, field, hole, strip, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.storage import checkpoint, files

DEMO = runpy.run_path(ROOT / "demos" / "solids.py")


def rod(material, velocity, end, **tables):
    """A bar of length 1 in uniaxial strain, whose left end moves."""
    case = bar(tiles=50) | {"materials": dict.fromkeys("ab", material), "time": {"end": end}}
    return case | {"boundary": [{"on": "xmin", "velocity": {"x": velocity}}]} | tables


def test_a_plastic_wave_follows_its_elastic_precursor(run):
    # Exact at small strain: the precursor carries (K + 4μ/3) Y / 2μ, and the rest moves at √(K/ρ).
    mu, K, Y, speed = 1 / 2.6, 1 / 1.2, 1e-4, 5e-4
    fast, slow = np.sqrt(K + 4 * mu / 3), np.sqrt(K)
    case = rod(METAL | {"yield_stress": Y}, f"{speed} * min(t / 0.04, 1)", 0.8)
    result = run(case, {"output.frames": 3})
    frame = result.frame(-1)
    x, stress = frame.cell_centers().points[:, 0], -frame["cauchy_stress"][:, 0]
    precursor = fast**2 * Y / (2 * mu)
    plastic = precursor + slow * (speed - precursor / fast)
    assert stress[(x > 0.79) & (x < 0.87)].mean() == pytest.approx(precursor, rel=0.02)
    assert stress[x < 0.6].mean() == pytest.approx(plastic, rel=0.005)
    assert x[stress > (precursor + plastic) / 2].max() == pytest.approx(slow * 0.78, abs=0.01)
    ep = 2 / 3 * (plastic - precursor) / K
    assert np.median(frame["plastic_strain"][x < 0.6]) == pytest.approx(ep, rel=0.05)
    assert result.frame(2)["von_mises_stress"].max() == pytest.approx(Y, rel=0.01)  # Interpolated.
    energy = result.energy
    assert energy["plastic"][-1] == energy["dissipated"][-1]
    assert energy["plastic"][-1] == pytest.approx(Y * frame["plastic_strain"].mean(), rel=2e-3)
    assert abs(result.summary["numerical_loss"]) < 0.01 * energy["plastic"][-1]


@pytest.mark.parametrize("scheme", ["ee-ssm", "ee-cdm"])
def test_a_viscoelastic_bar_has_its_wave_number_and_attenuation(run, scheme):
    # Exact: E(ω) = 1 - g / (1 + iωτ) and k = ω √(ρ/E), so k = 1.11016 - 0.18015i at ω = 1.
    material = POLYMER | {"nu": 0.0, "prony": {"g": 0.5, "k": 0.5, "tau": 1.0}}
    case = rod(material, "1e-5 * sin(t)", 50.0, output={"probes": {"a": [1], "b": [3]}})
    result = run(
        case, {"cell.size": 0.8, "cell.elements": 2, "time.scheme": scheme, "output.frames": 0}
    )
    t = result.probes["t"]
    waves = np.column_stack([np.cos(t), -np.sin(t)])[t > 35]
    a, b = (np.linalg.lstsq(waves, result.probes[f"{p}.vx"][t > 35])[0] @ [1, 1j] for p in "ab")
    k = 1j * np.log(b / a) / 2
    assert (k.real, -k.imag) == pytest.approx((1.11016, 0.18015), rel=3e-3)
    assert result.energy["viscous"][-1] > 0.8 * result.energy["external"][-1]
    assert abs(result.summary["numerical_loss"]) < 5e-3 * result.energy["viscous"][-1]


@pytest.mark.parametrize(("simplices", "cook", "through"), [(False, 4, 1), (True, 16, 2)])
def test_quadratic_elements_neither_lock_nor_soften_a_thin_wall(tmp_path, simplices, cook, through):
    assert DEMO["cook"](tmp_path, 2, simplices, cook) == pytest.approx(1, abs=0.02)
    assert DEMO["cantilever"](tmp_path, 2, simplices, through) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("simplices", [False, True])
def test_linear_elements_do_not_lock(tmp_path, simplices):
    assert DEMO["cook"](tmp_path, 1, simplices, 64) == pytest.approx(1, abs=0.03)
    assert DEMO["cook"](tmp_path, 1, simplices, 32, smooth_volume=False) < 0.75


@pytest.mark.slow
def test_pressure_inflates_a_thick_cylinder_of_rubber(tmp_path):
    assert DEMO["bore"](tmp_path, 2, False, 0.499) == pytest.approx(1.5, rel=0.005)


@pytest.mark.parametrize("element", ["interval", "triangle", "tetrahedron", "hexahedron"])
def test_pressure_on_all_surfaces_gives_an_even_true_stress(run, tmp_path, element):
    if element == "interval":
        case, walls = bar(tiles=1) | {"materials": dict.fromkeys("ab", SOFT)}, ["xmin", "xmax"]
    else:
        case = strip(
            tmp_path, element, [1] * (2 + (element != "triangle")), region=lambda c: "soft", n=1
        )
        walls = [
            axis + end for axis in "xyz"[: len(case["domain"]["tiles"])] for end in ("min", "max")
        ]
    case |= {
        "boundary": [{"on": walls, "pressure": "0.3 * min(t / 4, 1)", "name": "all"}],
        "body": {"damping": 4.0},
    }
    result = run(case, {"time.end": 16.0, "output.probes": None})
    assert field(result, "cauchy_stress")[:, 0] == pytest.approx(-0.3, rel=1e-3)
    assert field(result, "J").max() < 0.85 and abs(result.reactions["all.fx"]).max() < 1e-12
    assert abs(result.summary["numerical_loss"]) < 0.1 * result.energy["external"][-1]


def test_pressure_on_pore_walls_follows_them(run):
    case = {
        "cell": {"shape": "hole", "radius": 0.3, "mesh_size": 0.25},
        "domain": {"tiles": [2, 1]},
        "materials": {"matrix": SOFT},
        "boundary": [{"on": ["pore", "xmin", "xmax", "ymin", "ymax"], "pressure": 0.3}],
        "body": {"damping": 2.0},
        "imperfection": {"amplitude": 0.01},
        "time": {"end": 25.0},
        "output": {"frames": 1},
    }
    assert error(field(run(case), "cauchy_stress")[:, [0, 1, 4]], [-0.3, 0, -0.3]) < 0.01


@pytest.mark.slow
def test_history_goes_through_a_checkpoint_on_other_ranks(run, tmp_path):
    # Only the last tile has a Prony series, so the ranks know different laws.
    case = strip(tmp_path, "quadrilateral", [3, 1], degree=1, region=hole) | {
        "materials": {"soft": METAL | {"yield_stress": "steel.csv"}},
        "tile_materials": [{"tiles": {"x": 2}, **POLYMER}],
        "time": {"end": 3.0, "step": 0.05},
    }
    (tmp_path / "steel.csv").write_text("plastic strain;stress\n0;0,03\n0,1;0,06\n1;0,2\n")
    path, out = write_case(tmp_path / "case.toml", case), tmp_path / "parts"
    whole = run(path)
    done = vme_command("run", path, "--out", out, "--set", "time.end=2.0", ranks=3)
    assert done.returncode == 0, done.stderr
    resumed = vme.run(path, out, resume=True, quiet=True)
    assert resumed.summary["resumed_from"] == 2
    for name in ("displacement", "plastic_strain", "von_mises_stress"):
        assert error(field(resumed, name), field(whole, name)) < 1e-10
    for name in ("plastic", "viscous"):
        assert resumed.energy[name][-1] == pytest.approx(whole.energy[name][-1], rel=1e-10, abs=0)
        assert whole.energy[name][-1] > 0
    (tmp_path / "steel.csv").write_text("0,0.03\n1,0.3\n")
    with pytest.raises(vme.InputError, match="holds other numbers"):
        vme.run(vme.load_case(path, {"time.end": 4.0}), out, resume=True, quiet=True)


@pytest.mark.slow
def test_ranks_without_tiles_or_without_memory_agree_with_one_rank(run, tmp_path):
    case = strip(tmp_path, "quadrilateral", [2, 1], degree=1, region=hole) | {
        "tile_materials": [{"tiles": {"x": 0}, **METAL}],
        "boundary": [{"on": "xmin", "pressure": "0.05 * t"}],
        "imperfection": {"amplitude": 0.01},
        "time": {"end": 1.0},
    }
    path, out = write_case(tmp_path / "case.toml", case), tmp_path / "ranks"
    done = vme_command("run", path, "--out", out, ranks=3)
    assert done.returncode == 0, done.stderr
    assert (
        error(field(vme.Result(out), "plastic_strain"), field(run(path), "plastic_strain")) < 1e-10
    )


def test_a_run_that_began_on_plain_elements_goes_on_with_them(run, tmp_path):
    case = strip(tmp_path, "quadrilateral", [2, 1], degree=1) | {"time": {"end": 0.6, "step": 0.01}}
    case["materials"]["soft"] = SOFT | {"nu": 0.48}
    plain, smoothed = run(case, {"cell.smooth_volume": False}), run(case)
    assert any("soft is nearly incompressible" in w for w in plain.summary["warnings"])
    assert not any("lock" in w for w in smoothed.summary["warnings"])
    assert error(field(smoothed), field(plain)) > 0.01
    # Make the checkpoint of a release that had neither the key nor the mark.
    out = run(case, {"cell.smooth_volume": False, "time.end": 0.2}).folder
    record = json.loads((out / files.CHECKPOINT).read_text())
    del record["chosen"], record["case"]["cell"]["smooth_volume"]
    (out / files.CHECKPOINT).write_text(
        json.dumps(record | {"crc32": checkpoint._checksum(record)})
    )
    for end in (0.4, 0.6):
        resumed = vme.run(vme.load_case(case, {"time.end": end}), out, resume=True, quiet=True)
    assert error(field(resumed), field(plain)) < 1e-10


PRONY = {"moduli": "long-term", "prony": [{"g": 0.5, "tau": 1}]}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (METAL | {"yield_stress": [[0, 1], [0.2, 3], [0.1, 2]]}, "row 3 has 0.1 after 0.2"),
        (METAL | {"yield_stress": [[0.002, 1], [0.1, 2]]}, "plastic strain of 0, not 0.002"),
        (METAL | {"yield_stress": [[250, 0], [300, 0.1]]}, "swap the columns"),
        (METAL | {"yield_stress": [[0, 0], [0.1, 2]]}, "positive stresses"),
        (METAL | {"yield_stress": [0, 1]}, r"yield_stress\[0\]"),
        (METAL | {"yield_stress": "1 + 0.1 * log(rate)"}, r"log\(max"),
        (METAL | {"yield_stress": "1 + eps"}, "Did you mean 'ep'"),
        (METAL | {"yield_stress": "missing.csv"}, "missing.csv"),
        (METAL | {"yield_stress": -1}, "positive value at first yield"),
        (METAL | {"compression_ratio": 0.8}, "expected 1 or more"),
        (SOFT | {"model": "j2"}, "go together"),
        (SOFT | {"prony": PRONY["prony"]}, "needs 'moduli'"),
        (SOFT | PRONY | {"prony": PRONY["prony"] * 2}, "shares g sum to 1"),
        (SOFT | PRONY | {"prony": [{"k": 1.5, "tau": 1}]}, "shares k sum to 1.5"),
        (SOFT | PRONY | {"prony": [{"g": 0.1, "tau": 0}]}, "positive times"),
        ({"model": "neo-hookean", "C10": 1, "D1": 1, "density": 1}, "neo-hookean-isochoric"),
        ({"model": "neo-hookean-isochoric", "C10": 1, "D1": 0, "density": 1}, "incompressible"),
        ({"model": "ogden", "mu": [1, 2], "alpha": 2, "nu": 0.4, "density": 1}, "same number"),
    ],
)
def test_a_wrong_material_is_refused(run, table, words):
    with pytest.raises(vme.InputError, match=words):
        run(bar(), {"materials.b": table})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0.1,2\n0,1\n", "plastic strains must rise"),
        ("strain (%),stress\n0,1\n10,2\n", "as fractions"),
        ("0,0,1,5\n0,1,2,5\n", "decimal mark"),
    ],
)
def test_a_wrong_hardening_file_is_refused(run, tmp_path, text, words):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(vme.InputError, match=words):
        run(bar(), {"materials.b": METAL | {"yield_stress": path}})


@pytest.mark.parametrize(
    ("key", "value"),
    [("method.name", "reduced"), ("time.scheme", "ei-ssm"), ("method.coupling", "published")],
)
def test_a_method_without_history_refuses_by_name(run, key, value):
    with pytest.raises(vme.InputError, match=f"{key} = '{value}' cannot carry the history of j2"):
        run(bar(), {"materials.b": METAL, key: value})


def test_softening_and_the_moduli_of_an_analysis_are_warned_of(run):
    case = bar() | {
        "materials": {"a": SOFT | PRONY, "b": METAL | {"yield_stress": [[0, 2], [1, 1]]}}
    }
    assert any("depends on the mesh" in w for w in run(case).summary["warnings"])
    summary = vme.homogenize(case)
    assert any("instantaneous" in w for w in summary["warnings"])
    assert not any("tile to tile" in w for w in summary["warnings"])
    # Layers in series, with the shear modulus of the first one doubled.
    mu, K = 1 / 2.6, 1 / 1.2
    assert summary["stiffness"][0][0] == pytest.approx(
        2 / (1 / (K + 8 * mu / 3) + 1 / (K + 4 * mu / 3))
    )
