"""One increment of load: a prediction along the tangent, and Newton's method from there."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.analysis.statics.assembly import Internal, TileMatrix
from vme_fenicsx.analysis.statics.contact import Touch
from vme_fenicsx.analysis.statics.loads import Load
from vme_fenicsx.analysis.statics.system import Inverse, System
from vme_fenicsx.arrays import Floats
from vme_fenicsx.linalg.direct import Singular

# The most iterations, and the most further ones in which other nodes come to touch.
_ITERATIONS, _CHANGES = 25, 100
# Newton's method ends when its correction is this share of the displacement.
_TOLERANCE = 1e-9
# After a correction below this share, the tangent is kept.
_SAME_TANGENT = 1e-6


class Linearisation(NamedTuple):
    """Where an increment last took its tangent, which plastic flow makes depend on the way there.

    Attributes:
        history: That of the plastic points before the increment.
        before, u: The nodal displacement before and after that step of Newton's method.
    """

    history: Floats
    before: Floats
    u: Floats


@dataclass
class Equilibrium:
    """A state of a system.

    Attributes:
        q, u: The unknowns, and the nodal displacement.
        tangent, following: The stiffness of the tiles and of the pressures.
        history: That of the plastic points, once the increment is accepted.
        plastic_work: Since the start.
        flow: The largest plastic strain that the last increment added.
        rate: What the last increment added to the unknowns.
        linearisation: That of `tangent`, unless it is the elastic tangent at u.
        touch: The contact with rigid bodies.
    """

    t: float
    load: Load
    q: Floats
    u: Floats
    internal: Internal
    tangent: TileMatrix
    following: sp.csr_array | None
    history: Floats
    plastic_work: float = 0.0
    flow: float = 0.0
    rate: Floats = field(default_factory=lambda: np.zeros(0))
    linearisation: Linearisation | None = None
    touch: Touch | None = None


class Increment:
    """The equations r(q) + viscosity M (q - centre) = 0 under a new load. Collective.

    Without viscosity they are those of equilibrium. With it they are a step of stabilisation.

    Args:
        margin: A small multiple of M that is added to the tangent alone, so that a neutral mode
            counts as stable.

    Attributes:
        found: The solution, if Newton's method has converged.
        inverse: That of the last tangent, with the viscosity.
        inverted: Whether the iteration ended at an inverted element.
        changes: The iterations in which other nodes touched than in the one before.
    """

    def __init__(
        self,
        system: System,
        start: Equilibrium,
        t: float,
        load: Load,
        margin: float,
        viscosity: float = 0.0,
        centre: Floats | None = None,
    ) -> None:
        self._system, self._start, self._t, self._load = system, start, t, load
        self._margin, self._viscosity, self._centre = (
            margin,
            viscosity,
            start.q if centre is None else centre,
        )
        self.found: Equilibrium | None = None
        self.inverse = Inverse(np.copy)
        self.inverted, self.iterations, self.changes = False, 0, 0
        self._trial: tuple[Floats, Floats, Internal] | None = None
        self._sizes: list[float] = []
        self._tangent, self._before = start.tangent, start.u
        self._linearisation = start.linearisation
        # The contact after the last step, to first order, and that at the trial.
        self._touched = self._touch = start.touch

    def _with_viscosity(self, forces: Floats, q: Floats) -> Floats:
        residual = self._system.basis.T @ forces
        if self._viscosity:
            residual += self._viscosity * (self._system.metric @ (q - self._centre))
        return residual

    def predict(self, inverse: Inverse) -> Floats:
        """The change of the unknowns along a tangent of the start."""
        start, load = self._start, self._load
        moved, touch = load.given - start.load.given, start.touch
        if touch and (contact := self._system.contact):
            touch = touch.after(
                moved, contact.carried(touch, start.u, start.load.poses, load.poses)
            )
        forces = start.internal.force - self._system.external(load, start.u, touch)
        if moved.any():
            forces += start.tangent @ moved
            forces += 0 if start.following is None else start.following @ moved
        change = -inverse.solve(self._with_viscosity(forces, start.q))
        self._touched = touch and touch.after(self._system.basis @ change)
        return change

    def solve(self, guess: Floats, inverse: Inverse) -> Equilibrium | None:
        """Iterate from a guess. `inverse` is that of the start, which a linear system keeps."""
        self.inverse, q = inverse, guess
        while self.iterations < _ITERATIONS + min(self.changes, _CHANGES):
            if (residual := self._residual(q)) is None:
                break
            self.iterations += bool(len(q))
            if (step := self._correction(residual)) is None:
                break
            q = q - step
        return self.found

    def _residual(self, x: Floats) -> Floats | None:
        """That of some unknowns, or None if an element is inverted."""
        system = self._system
        if self._trial is None or not np.array_equal(x, self._trial[0]):
            u = system.basis @ x + self._load.given
            internal = system.tiles.evaluate(u, self._start.history)
            self._trial = None if internal is None else (x, u, internal)
        self.inverted = self._trial is None
        if self._trial is None:
            return None
        _, u, internal = self._trial
        self._touch = system.touch(self._load, u, self._touched)
        return self._with_viscosity(internal.force - system.external(self._load, u, self._touch), x)

    def _correction(self, residual: Floats) -> Floats | None:
        """Newton's step from the last unknowns, or None once it has converged or failed."""
        system, start = self._system, self._start
        assert self._trial
        q, u, internal = self._trial
        following = system.following(self._load, u)
        reach, shift = np.abs(u).max(), self._viscosity or self._margin
        touch, last = self._touch, self._touched
        if touch and last and not np.array_equal(touch.pairs, last.pairs):
            self.changes, self._sizes = self.changes + 1, []
        moved = not self._sizes or self._sizes[-1] > _SAME_TANGENT * reach
        if (moved or touch) and not system.linear:
            self._tangent = system.tiles.stepped_tangent(internal, self._before, u)
            self._linearisation = Linearisation(start.history, self._before, u)
            try:
                self.inverse = system.floating(
                    self._tangent, u, following, shift, springs=not self._viscosity, touch=touch
                )
            except Singular:
                return None
        step, self._before = self.inverse.solve(residual), u
        self._sizes.append(size := np.abs(nodal := system.basis @ step).max())
        self._touched = touch = touch and touch.after(-nodal)
        if self._converged(residual, step, reach) and not (touch and touch.pulling.any()):
            history, work, flow = system.tiles.history(internal)
            self.found = Equilibrium(
                t=self._t,
                load=self._load,
                q=q,
                u=u,
                internal=internal,
                tangent=self._tangent,
                following=following,
                history=history,
                plastic_work=start.plastic_work + work,
                flow=flow,
                rate=q - start.q,
                linearisation=self._linearisation,
                touch=touch,
            )
            return None
        if not np.isfinite(size) or (len(self._sizes) > 8 and size > min(self._sizes[:-4])):
            return None
        return step * self._line_search(q, step, residual) if system.tiles.plastic else step

    def _converged(self, residual: Floats, step: Floats, reach: float) -> bool:
        system, size = self._system, self._sizes[-1]
        if size <= _TOLERANCE * reach + 1e-15 * system.length:
            return True
        # What is left may be round-off, or a drift along a mode that costs next to no energy.
        if np.abs(residual).max() < 1e-14 * system.stiffness * (system.spacing + reach):
            return bool(size <= 1e-4 * reach + 1e-10 * system.length)
        drifts = len(self._sizes) > 3 and not self._viscosity and size <= 3e-3 * reach
        return drifts and abs(step @ residual) < 3 * self._margin * step @ (system.metric @ step)

    def _line_search(self, q: Floats, step: Floats, residual: Floats) -> float:
        """How much of a step to take where points that start or stop yielding make it overshoot."""
        slope, share = step @ residual, 1.0
        for _ in range(5 if slope > 0 else 0):
            there = self._residual(q - share * step)
            later = -2 * slope if there is None else step @ there
            if later > -0.6 * slope:
                break
            share *= max(float(slope / (slope - later)), 0.2)
        return share
