"""An imperfect body is another geometry with no stress, on any number of ranks."""

import numpy as np
import pytest
from mpi4py import MPI
from support import cross, error, field, strip, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build

IMPERFECT = {"imperfection.amplitude": 0.02, "method.name": "dns"}


@pytest.mark.parametrize("element", ["triangle", "hexahedron"])
def test_any_uniform_deformation_of_the_moved_nodes_has_its_exact_energy(tmp_path, element):
    case = strip(tmp_path, element, degree=1 + (element == "triangle"), region=lambda _: "soft")
    case["cell"]["quadrature_degree"] = 4
    body = build(vme.load_case(case, IMPERFECT), MPI.COMM_SELF).body
    X = body.points(np.arange(len(body.tiling))[:, None], np.arange(body.cell.nodes)) + body.offsets
    random, material = np.random.default_rng(0), body.reference[0]
    rotation = np.linalg.qr(random.normal(size=(body.dim, body.dim)))[0]
    rotation[0] *= np.linalg.det(rotation)
    for F in (np.eye(body.dim), rotation, rotation * random.uniform(0.8, 1.2, body.dim)):
        energy = body.kernel.energy(body.layout.from_tiles(X @ F.T - X))[0].sum()
        exact = material.evaluate([material.law.energy], F)[0] * body.tiling.total
        assert energy == pytest.approx(exact, abs=1e-11)


def test_the_offset_has_its_size_keeps_faces_flat_and_joins_periodic_sides(tmp_path):
    case = strip(tmp_path, tiles=[12, 9])
    body = build(vme.load_case(case, IMPERFECT | {"domain.periodic": "y"}), MPI.COMM_SELF).body
    X = body.points(np.arange(108)[:, None], np.arange(body.cell.nodes)).reshape(-1, 2)
    offsets = body.offsets.reshape(-1, 2)
    assert np.sqrt((offsets**2).sum(axis=1).mean()) == pytest.approx(0.02, rel=0.15)
    assert np.abs(offsets[np.isin(X[:, 0], (0, 12)), 0]).max() < 1e-14
    lower, upper = (offsets[X[:, 1] == y][np.argsort(X[X[:, 1] == y, 0])] for y in (0, 9))
    assert error(lower, upper) < 1e-12


@pytest.mark.slow
def test_the_seed_matters_and_the_ranks_do_not(run, tmp_path):
    case = strip(tmp_path, region=cross) | {"imperfection": {"amplitude": 0.01, "seed": 3}}
    path = write_case(tmp_path / "case.toml", case)
    assert vme_command("run", path, "--out", tmp_path / "three", ranks=3).returncode == 0
    one, three = run(case), vme.Result(tmp_path / "three")
    assert error(field(three), field(one)) < 1e-9
    assert error(field(three, "points"), field(one, "points")) < 1e-14
    assert error(field(run(case, {"imperfection.seed": 4})), field(one)) > 1e-3


@pytest.mark.parametrize("key", [{"method.name": "reduced"}, {"method.kernel": "dolfinx"}])
def test_methods_with_one_geometry_refuse_it(run, tmp_path, key):
    with pytest.raises(vme.InputError, match=r"imperfection\.amplitude: method"):
        run(strip(tmp_path), IMPERFECT | key)
