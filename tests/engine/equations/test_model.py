"""The seams of the model: a term written once serves every space, and trials change nothing."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from support import bar, error, vme_command, write_case

import vme_fenicsx as vme
from vme_fenicsx.discretise.case import build
from vme_fenicsx.engine.equations.coupling import Coupling
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.equations.explicit import full_forces
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.kernels.capture import host
from vme_fenicsx.engine.kernels.vectors import Sparse
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.nodal import NodalSpace
from vme_fenicsx.engine.stepping.control import StepControl
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.stepping.noh_bathe import NohBathe
from vme_fenicsx.engine.terms.term import Term
from vme_fenicsx.engine.tiles.batch import NodalForces
from vme_fenicsx.engine.tiles.state import Slot
from vme_fenicsx.model.trace import nodal_trace
from vme_fenicsx.storage import checkpoint

SPEED, OMEGA = 0.01, 3.0
MOVING = bar(6) | {"initial": {"velocity": {"x": SPEED}}, "time": {"end": 1.0}}
REDUCED = {"method.name": "reduced", "method.tolerance": 0.05}


class Foundation(Term):
    """A force -ω² ρ u on every node, which remembers the time of its last stage."""

    inner = True

    def __init__(self, space):
        body = space.body
        mass = body.times_mass(np.ones(body.layout.size))
        positions = np.flatnonzero(mass)
        self.entries, basis = space.restate(positions, sp.eye_array(len(positions)).tocsr())
        self.matrix = OMEGA**2 * basis @ sp.diags_array(mass[positions]) @ basis.T
        self.push = Sparse(-self.matrix, columns=self.entries)
        self.slots = [Slot("calls", np.zeros(1)), Slot("by_tile", np.zeros(2), body.layout)]

    def count(self, old, new):
        new.history["calls"][:] = old.history["calls"] + 1
        new.history["by_tile"][:] = old.history["by_tile"] + np.arange(
            new.history["by_tile"].shape[-1]
        )

    def forces(self, old, new, stage):
        host(self.count, old, new)
        return NodalForces(len(self.entries), self.entries, self.push @ new.u)

    def account(self, state, *_):
        pass

    def energy(self, state):
        u = state.u[self.entries]
        return u @ self.matrix @ u / 2


def on_foundation(overrides):
    setup = build(vme.load_case(MOVING, overrides), MPI.COMM_SELF)
    problem = setup.equations.problem
    if overrides:
        space = setup.method.reviewers[0].space
        forces = Forces(space, [space.batch()], problem, [], [Foundation(space)])
    else:
        space = NodalSpace(Interface(setup.body, nodal_trace(setup.body.cell)))
        forces = full_forces(space, problem, [], [Foundation(space)])
    model = Equations(Coupling(forces))
    control = StepControl(model, NohBathe(), problem.end, None, 0.002)
    return Driver(model, control, model.initial_state()), setup.body


@pytest.mark.parametrize("overrides", [{}, REDUCED], ids=["full", "reduced"])
def test_one_term_serves_full_and_reduced_tiles(overrides):
    """On an elastic foundation a bar swings as a whole: u = v sin(ω t) / ω."""
    driver, body = on_foundation(overrides)
    driver.run([])
    u = body.layout.by_tile(driver.equations.nodal(driver.state).u)
    assert error(u, SPEED * np.sin(OMEGA) / OMEGA) < 1e-3
    assert sum(driver.equations.energies(driver.state)[:2]) == pytest.approx(SPEED**2 / 2, rel=1e-4)


def test_only_stages_change_the_history(tmp_path):
    driver, body = on_foundation({})
    model, old = driver.equations, driver.advance()
    state = driver.state
    assert (old.history["calls"], state.history["calls"]) == (1, 3)
    model.residual(state)
    model.measured_frequency(state)
    model.energies(model.between(old, state, state.t / 2))
    assert (old.history["calls"], state.history["calls"]) == (1, 3)

    checkpoint.write(tmp_path, model, state, {"serial": 1, "tables": {}}, {}, durable=False)
    read = model.empty_state()
    checkpoint.restore(tmp_path, checkpoint.read(tmp_path), model, read)
    assert read.history["calls"] == 3
    used = body.kernel.mass[body.kernel.pattern][:, :2] > 0
    assert np.array_equal(read.history["by_tile"][used], state.history["by_tile"][used])
    assert read.history["by_tile"].any()


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_a_preconditioner_that_needs_a_matrix_is_refused_before_the_run(tmp_path, ranks):
    method = {"petsc_options": {"pc_type": "lu"}}
    case = MOVING | {"method": method, "time": {"end": 0.05, "scheme": "ei-ssm"}}
    path, out = write_case(tmp_path / "case.toml", case), tmp_path / "out"
    done = vme_command("run", path, "--out", out, ranks=ranks)
    assert done.returncode == 2 and not out.exists()
    assert "method.petsc_options" in done.stderr and "matrix-free" in done.stderr
    split = vme_command("run", path, "--out", out, "--set", "method.coupling=split", ranks=ranks)
    assert split.returncode == 0


def test_a_projection_that_does_not_converge_says_so(run, monkeypatch):
    case, overrides = MOVING, REDUCED | {"initial.velocity.x": "0.01 * sin(9 * x)"}
    run(case, overrides)  # This trains the cell.
    monkeypatch.setattr("vme_fenicsx.engine.spaces.reduced.space._ITERATIONS", 1)
    with pytest.raises(vme.SimulationError, match=r"projection .* did not converge"):
        run(case, overrides)
