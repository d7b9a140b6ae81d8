"""Whole cases against answers that were found outside this package."""

import numpy as np
import pytest
from plain import PlainSolver, merged_mesh
from scipy.spatial import KDTree
from support import DIMENSION, cross, error, field, hole, inclusion, pulse, shared, strip

from vme_fenicsx.geometry.read import read_mesh
from vme_fenicsx.storage.files import read_csv


@pytest.mark.parametrize(
    ("name", "method", "tolerance"),
    [
        ("laminate", "vme", 1e-4),
        ("driven_bar", "vme", 1e-3),
        ("ferrite_strip", "dns", 2e-3),
        ("ferrite_strip", "vme", 1e-2),
        ("sphere_bar", "dns", 2e-3),
        ("sphere_bar", "vme", 1e-2),
    ],
)
def test_reference_case(run, name, method, tolerance):
    result = run(shared(f"cases/{name}.toml"), {"method.name": method, "output.frames": 0})
    expected = read_csv(shared(f"cases/{name}.csv"))
    times, probes = expected.pop("t"), result.probes
    found = [np.interp(times, probes["t"], probes[column]) for column in expected]
    assert error(found, list(expected.values())) < tolerance
    # The sphere's mesh is coarse: halving its elements changes the final velocity by 6 %.
    expected = ["The waves drift out of phase over this run"] * (name == "sphere_bar")
    assert [warning.partition(":")[0] for warning in result.summary["warnings"]] == expected


@pytest.mark.parametrize(
    ("element_type", "degree", "region"),
    [
        ("triangle", 2, inclusion),
        ("triangle", 1, hole),
        ("quadrilateral", 2, cross),
        ("tetrahedron", 2, cross),
        ("hexahedron", 1, inclusion),
    ],
)
def test_dns_is_plain_dolfinx_on_the_merged_mesh(run, tmp_path, element_type, degree, region):
    case, dim = (
        strip(tmp_path, element_type, None, degree, region, warp=0.1),
        DIMENSION[element_type],
    )
    result = run(case, {"method.name": "dns", "time.step": 0.005, "time.end": 1.5})

    cell = read_mesh(case["cell"]["mesh"])
    mesh, parent = merged_mesh(cell.points, cell.elements, element_type, case["domain"]["tiles"])
    materials = [case["materials"][cell.names[number]] for number in cell.regions]
    constants = np.array([[m["E"], m["nu"], m["density"]] for m in materials])[parent]
    direction = 0.08 / 3.0 ** np.arange(dim)
    plain = PlainSolver(mesh, degree, constants, lambda t: direction * np.sin(np.pi * t / 3) ** 2)
    for _ in range(300):
        plain.step(0.005)

    _, nodes = KDTree(plain.space.tabulate_dof_coordinates()).query(field(result, "points"))
    assert error(field(result)[:, :dim], plain.u.reshape(-1, dim)[nodes]) < 1e-9
    assert error(field(result, "velocity")[:, :dim], plain.v.reshape(-1, dim)[nodes]) < 1e-9
    assert result.summary["dofs"] == len(plain.u)


@pytest.mark.parametrize("direction", ["x", "y"])
@pytest.mark.parametrize("region", [inclusion, hole, cross])
def test_default_vme_is_within_one_per_cent_of_dns(run, tmp_path, region, direction):
    case = strip(tmp_path, "triangle", [4, 3], 2, region, n=12)
    case["boundary"][0]["traction"] = {direction: pulse(0.04 if direction == "x" else 0.01, 8)}
    case["time"]["end"] = 8.0
    ours, direct = run(case), run(case, {"method.name": "dns"})
    assert ours.summary["dofs"] < direct.summary["dofs"]
    assert error(field(ours), field(direct)) < 0.01


@pytest.mark.slow
def test_default_vme_is_within_one_per_cent_of_dns_in_three_dimensions(run, tmp_path):
    case = strip(tmp_path, "hexahedron", [2, 2, 1], 1, hole, n=12)
    case["boundary"][0]["traction"] = {"y": pulse(0.02, 10)}
    case["time"]["end"] = 5.0
    ours, direct = run(case), run(case, {"method.name": "dns"})
    assert ours.summary["dofs"] < direct.summary["dofs"]
    assert error(field(ours), field(direct)) < 0.01


def test_piston_drives_the_exact_shock(run):
    # Rankine-Hugoniot for mu = 1, lambda = 2: stretch 0.8, P = -1.007859, speed 2.244837.
    case = {
        "cell": {
            "shape": "laminate",
            "size": 0.02,
            "layers": [{"region": "a", "fraction": 1}],
            "elements": 4,
        },
        "domain": {"tiles": 50},
        "materials": {"a": {"model": "neo-hookean", "mu": 1, "lam": 2, "density": 1}},
        "boundary": [{"on": "xmin", "velocity": {"x": 0.448967}}],
        "time": {"end": 0.35},
        "output": {"frames": 7},
    }
    inviscid = run(case, {"viscosity": {"linear": 0.0, "quadratic": 0.0}})
    assert any("rings" in warning for warning in inviscid.summary["warnings"])
    result = run(case)

    def profile(frame):
        grid = result.frame(frame)
        x, stretch = grid.cell_centers().points[:, 0], grid["J"]
        ahead = np.argmax(stretch > 0.9)
        return x, stretch, np.interp(0.9, stretch[ahead - 1 : ahead + 1], x[ahead - 1 : ahead + 1])

    x, stretch, front = profile(7)
    assert (front - profile(3)[2]) / 0.2 == pytest.approx(2.244837, rel=5e-3)
    assert stretch[(x > 0.1) & (x < 0.7)] == pytest.approx(0.8, rel=5e-3)
    assert stretch[x > 0.1].min() > 0.8 - 0.02 * 0.2
    assert result.reactions["xmin.fx"][-1] == pytest.approx(1.007859, rel=5e-3)
    assert abs(result.summary["numerical_loss"]) < 0.02 * result.energy["dissipated"][-1]
    assert not result.summary["warnings"]


@pytest.mark.slow
def test_turek_hron_beam(run):
    # The benchmark CSM3 of Turek and Hron: uy = -63.607 ± 65.160 mm, ux = -14.305 ± 14.305 mm.
    layers = [{"region": "beam", "fraction": 1}]
    result = run(
        {
            "cell": {
                "shape": "laminate",
                "size": [0.351 / 16, 0.02],
                "layers": layers,
                "elements": 2,
            },
            "domain": {"tiles": [16, 1]},
            "materials": {
                "beam": {"model": "st-venant-kirchhoff", "E": 1.4e6, "nu": 0.4, "density": 1000}
            },
            "body": {"acceleration": {"y": -2}},
            "boundary": [{"on": "xmin", "displacement": {"x": 0, "y": 0}}],
            "time": {"end": 2.5},
            "output": {"frames": 0, "probes": {"tip": [0.351, 0.01]}},
        }
    )
    t, ux, uy = (result.probes[name] for name in ("t", "tip.ux", "tip.uy"))
    for values, mean, amplitude in ((uy, -63.607e-3, 65.160e-3), (ux, -14.305e-3, 14.305e-3)):
        assert (values.max() + values.min()) / 2 == pytest.approx(mean, rel=0.03)
        assert np.ptp(values) / 2 == pytest.approx(amplitude, rel=0.03)
    falls = t[1:][(uy[:-1] > -0.0636) & (uy[1:] <= -0.0636)]
    assert 1 / np.diff(falls).mean() == pytest.approx(1.0995, rel=0.03)
