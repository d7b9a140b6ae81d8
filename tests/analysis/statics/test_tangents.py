"""The forces and tangents of equilibrium, against the vector kernel and against differences."""

import numpy as np
import pytest
import scipy.sparse as sp
from equilibria import METAL, RUBBER, block, clamp
from mpi4py import MPI
from scipy.sparse.linalg import spsolve
from support import SOFT, strip

import vme_fenicsx as vme
from vme_fenicsx.discretise.structure import build_structure

LOSSY = SOFT | {"prony": [{"g": 0.3, "k": 0.2, "tau": 1}], "moduli": "long-term"}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("element", "material", "keys"),
    [
        ("triangle", SOFT, {"imperfection.amplitude": 0.01}),
        ("triangle", RUBBER, {}),
        ("interval", SOFT, {}),
        pytest.param("quadrilateral", METAL, {"imperfection.amplitude": 0.01}, marks=slow),
        pytest.param("triangle", METAL, {"cell.plane": "stress"}, marks=slow),
        pytest.param("triangle", RUBBER, {"cell.degree": 1}, marks=slow),
        pytest.param("triangle", LOSSY, {"cell.plane": "stress"}, marks=slow),
        pytest.param("hexahedron", METAL, {"cell.degree": 1}, marks=slow),
    ],
)
def test_the_force_is_the_runs_and_the_tangent_is_its_derivative(tmp_path, element, material, keys):
    case = vme.load_case(strip(tmp_path, element), {"materials.soft": material} | keys)
    structure = build_structure(case, MPI.COMM_SELF).structure
    tiles, body, random = structure.tiles, structure.body, np.random.default_rng(1)
    u = 0.01 * np.sin(structure.points @ random.standard_normal((body.dim,) * 2)).ravel()
    rest = np.zeros(tiles.history_size)
    state = tiles.evaluate(u, rest)

    history = structure.local_history(body, u, tiles.history(state)[0]).values()
    zero, force = body.layout.zeros(), body.layout.zeros()
    body.kernel.force(structure.local(body, u), zero, force, None, *history)
    assert -force == pytest.approx(structure.local(body, state.force), abs=1e-6 * abs(force).max())

    step = random.standard_normal(len(u))
    ahead, behind = (tiles.evaluate(u + h * step, rest).force for h in (1e-9, -1e-9))
    change, found = (ahead - behind) / 2e-9, tiles.tangent(state) @ step
    # A plastic tangent is made symmetric, which only its quadratic form does not show.
    assert step @ found == pytest.approx(step @ change, rel=1e-5)
    assert np.abs(found - change).max() < (1e-2 if tiles.plastic else 1e-5) * np.abs(change).max()


@pytest.mark.parametrize(("tiles", "periodic"), [([5, 7], []), ([16, 1], ["y"]), ([17], [])])
@pytest.mark.parametrize("factor", [0.0, -9.0 + 0.1j])
def test_condensed_tiles_solve_the_assembled_equations(tiles, periodic, factor):
    dim = len(tiles)
    case = block([1] * dim, 2, tiles, boundary=[clamp(dim)])
    case |= {"tile_materials": [{"tiles": {"x": 3}, "E": 4.0}]}
    loaded = build_structure(vme.load_case(case, {"domain.periodic": periodic}), MPI.COMM_SELF)
    system, random = loaded.system, np.random.default_rng(0)
    rest = system.tiles.evaluate(np.zeros(system.tiles.size), np.zeros(0))
    matrix = system.tiles.tangent(rest).plus(factor, system.tiles.mass("consistent"))
    springs, forces = 1.0 * (random.random(system.size) < 0.02), random.random(system.size)
    whole = system.basis.T @ matrix.share() @ system.basis + sp.diags_array(springs)
    exact = spsolve(sp.csc_array(whole), forces)
    for condense in (True, False):
        inverse = system.factorise(matrix, springs, condense=condense)
        assert inverse.condensed == condense
        assert inverse.solve(forces) == pytest.approx(exact, abs=1e-9 * np.abs(exact).max())


@pytest.mark.parametrize("dim", [2, 3])
def test_a_pressures_tangent_is_the_derivative_of_its_force(dim):
    case = block([1] * dim, 1, [2] * dim, boundary=[{"on": "ymax", "pressure": "1 + x"}])
    loaded, random = build_structure(vme.load_case(case), MPI.COMM_SELF), np.random.default_rng(0)
    system, load = loaded.system, loaded.loads.at(0.0)
    u, step = 0.05 * random.standard_normal((2, system.tiles.size))
    change = (system.external(load, u + step) - system.external(load, u - step)) / 2
    assert -system.following(load, u) @ step == pytest.approx(change, abs=1e-12)
