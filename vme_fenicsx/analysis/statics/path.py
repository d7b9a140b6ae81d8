"""The stable path of equilibrium under a changing load.

An increment is accepted if Newton's method converges near the prediction, to a state whose tangent
is positive definite. Otherwise it is halved. Where no increment is short enough, stability is lost.
The structure is then perturbed along its softest mode. Under a load just beyond, viscous
stabilisation lets it move until it is stable again. That serves for buckling and for snapping.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from vme_fenicsx.analysis.statics.increment import Equilibrium, Increment, Linearisation
from vme_fenicsx.analysis.statics.loads import Load
from vme_fenicsx.analysis.statics.system import Inverse, System
from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import SimulationError
from vme_fenicsx.linalg.direct import Singular
from vme_fenicsx.linalg.lowest import nearest_zero

# A loss of stability is bracketed to this share of the load parameter.
BRACKET = 1e-3
# The perturbation along a mode, as a share of a tile's side. A smaller correction of a prediction
# is never taken for a jump to another branch.
_PERTURBATION = 2e-3
# An eigenvalue within this share of the least one at rest counts as zero.
_NEUTRAL = 1e-4
# The plastic strain that an increment aims to add at most.
_MOST_FLOW = 0.03
_MOST_VISCOUS_STEPS = 400
_UNSTABLE, _TOUCHING, _FAILED = "unstable", "touching", "failed"


class NoEquilibrium(SimulationError):
    """The path ends at `t`. The message is a clause that says what happens beyond."""

    def __init__(self, message: str, t: float = 0.0) -> None:
        super().__init__(message)
        self.t = t


class Touching(NoEquilibrium):
    """The path ends because surfaces meet."""


class Collapse(Touching):
    """They meet while the structure moves from one equilibrium in search of the next."""


@dataclass(frozen=True)
class Critical:
    """A loss of stability: its load parameter, and the nodal vectors of the state and its mode."""

    t: float
    u: Floats
    mode: Floats


@dataclass
class PathControl:
    """All that decides the next increments of a path, beside its state.

    Attributes:
        length: That of the next increment, at most.
        beyond: The nearest load parameter ahead at which an attempt has failed.
        doubted: The last one at which an attempt found an unstable state.
        jumped: Whether viscous stabilisation led to the state, and so lost energy.
        symmetric: False once a pressure has made the tangent unsymmetric.
        modes: The softest ones when they were last found, as columns.
    """

    length: float = np.inf
    beyond: float | None = None
    doubted: float | None = None
    jumped: bool = False
    symmetric: bool = True
    increments: int = 0
    iterations: int = 0
    modes: Floats = field(default_factory=lambda: np.zeros((0, 0)))


class LoadPath:
    """A system's states, from rest. Collective.

    Args:
        touching: Says where surfaces have crossed at a displacement, if they have.
        switches: If false, the path stays on its branch where that turns unstable.

    Attributes:
        state: The last one that was accepted.
        critical: Each loss of stability so far.
        restart_point: The state and the `control` before the present attempt of `follow`. A path
            that is given both goes on in the same way.
        admits: A further test of a state's stability.
        pause: Is called between attempts, and may raise an error to stop.
    """

    def __init__(
        self,
        system: System,
        load: Load,
        touching: Callable[[Floats], str | None] = lambda u: None,
        switches: bool = True,
    ) -> None:
        self.system, self._touching, self._switches = system, touching, switches
        self.critical: list[Critical] = []
        self.control, self.stable = PathControl(), True
        self.admits: Callable[[Equilibrium], bool] = lambda state: True
        self.pause: Callable[[], None] = lambda: None
        self._margin = self._softest_at_rest = 0.0
        self._lost = False
        self.restart(
            0.0, load.nothing(), np.zeros(system.size), np.zeros(system.tiles.history_size)
        )
        if system.size and not system.linear:
            self._softest_at_rest = abs(self._softest(self._factors())[0])
            # Plastic flow is itself far softer than the structure at rest.
            self._margin = _NEUTRAL ** (1 + system.tiles.plastic) * self._softest_at_rest
        self.restart_point = self.state, replace(self.control)

    def restart(
        self, t: float, load: Load, q: Floats, history: Floats, last: Linearisation | None = None
    ) -> None:
        """Go on from a known equilibrium: with the tangent that found it, or else elastically."""
        system, tiles = self.system, self.system.tiles
        u = system.basis @ q + load.given
        if last:
            internal, there = (tiles.evaluate(at, last.history) for at in (u, last.u))
            assert internal and there
            tangent = tiles.stepped_tangent(there, last.before, last.u)
        else:
            internal = tiles.elastic(u, history)
            tangent = tiles.tangent(internal)
        following = system.following(load, u)
        self.state = Equilibrium(
            t, load, q, u, internal, tangent, following, history, rate=0 * q, linearisation=last
        )
        self.state.touch = system.touch(load, u)
        self._inverse: Inverse | None = None

    def _factors(self, viscosity: float = 0.0) -> Inverse:
        """The factorised tangent of the state."""
        state, shift = self.state, viscosity or self._margin
        if viscosity or self._inverse is None:
            found = self.system.floating(
                state.tangent,
                state.u,
                state.following,
                shift,
                springs=not viscosity,
                touch=state.touch,
            )
            self._inverse = None if viscosity else found
            return found
        return self._inverse

    def _softest(self, inverse: Inverse) -> tuple[float, Floats]:
        """The least eigenvalue near zero, and its mode. Equal modes are mixed in a fixed way."""
        system, modes = self.system, self.control.modes
        noise = np.random.default_rng(0).standard_normal((system.size, 4))
        start = noise * 1e-3 / np.sqrt(system.metric.sum())
        start[:, : modes.shape[1]] += modes if modes.size else 0
        values, self.control.modes = nearest_zero(inverse.solve, system.metric, start)
        close = self.control.modes[:, values <= values[0] + _NEUTRAL * self._softest_at_rest]
        mode = close @ np.linalg.lstsq(close, noise[:, 0])[0]
        return float(values[0]), mode / np.abs(system.basis @ mode).max()

    def _is_stable(self, inverse: Inverse) -> bool:
        self.control.symmetric &= inverse.symmetric
        return not inverse.negative and (inverse.symmetric or self._softest(inverse)[0] > 0)

    def _attempt(
        self, t: float, load: Load, viscosity: float = 0.0, perturbation: Floats | None = None
    ) -> Increment:
        """Solve an increment from the state, which does not change."""
        self.pause()
        system, state = self.system, self.state
        centre = None if perturbation is None else state.q + perturbation
        increment = Increment(system, state, t, load, self._margin, viscosity, centre)
        try:
            self._change = increment.predict(inverse := self._factors(viscosity))
            unloads = state.flow and self._change @ state.rate < 0
            if unloads and not viscosity:
                self.restart(state.t, state.load, state.q, state.history)
                self.state.plastic_work, self.state.touch = state.plastic_work, state.touch
                return self._attempt(t, load)
        except Singular:
            return increment
        if not (viscosity and inverse.negative):
            increment.solve(state.q + self._change, inverse)
            self.control.iterations += increment.iterations
            if increment.inverse is not inverse or increment.found is None:
                self._inverse = inverse if system.linear else None
        return increment

    def _fault(self, increment: Increment) -> str | None:
        """Why an increment cannot be accepted, if it cannot."""
        found, state, basis = increment.found, self.state, self.system.basis
        if found is None or found.flow > 3 * _MOST_FLOW:
            return _FAILED
        predicted = np.abs(basis @ self._change + found.load.given - state.load.given).max()
        corrected = np.abs(basis @ (found.rate - self._change)).max()
        allowed = 0.4 * predicted
        if increment.changes:  # The prediction knew nothing of the nodes that came to touch.
            allowed = 1.5 * max(predicted, np.abs(found.load.poses - state.load.poses)[:, 0].max())
        if corrected > max(allowed, _PERTURBATION * self.system.length):
            return _FAILED
        if self.stable and not (self._is_stable(increment.inverse) and self.admits(found)):
            self.control.doubted = found.t
            return _UNSTABLE
        return _TOUCHING if self._touching(found.u) else None

    def _accept(self, increment: Increment, viscosity: float = 0.0) -> None:
        assert increment.found
        self.state, self._inverse = increment.found, None if viscosity else increment.inverse

    def follow(
        self, loads: Callable[[float], Load], end: float, longest: float = np.inf, depth: int = 0
    ) -> Iterator[Equilibrium]:
        """Go from the state to the load of `end`, and yield each state on the way.

        Raises:
            NoEquilibrium: The path ends before that. `state` is the last one on it.
        """
        while self.state.t < end:
            t, control = self.state.t, self.control
            if not depth:
                self.restart_point = self.state, replace(control)
            width, beyond = max(BRACKET * t, 1e-9 * end), control.beyond
            if beyond is None:
                length = min(control.length, longest)
                target = end if t + 1.001 * length >= end else min(t + length, (t + end) / 2)
            else:
                target = beyond if beyond - t <= width else (t + beyond) / 2
            increment = self._attempt(target, load := loads(target))
            fault = self._fault(increment)
            if fault and target - t > width:
                control.beyond = target if fault != _FAILED or beyond else None
                control.length = (target - t) / 2
                continue
            if fault:
                control.beyond = None
                self._pass_instability(fault, increment, target, load, depth)
                control.length = width
            else:
                self._accept(increment)
                control.jumped, control.beyond = False, None if target == beyond else beyond
                growth = 2.0 if increment.iterations - increment.changes <= 7 else 1.0
                growth = min(growth, _MOST_FLOW / max(self.state.flow, 1e-300))
                if target < end or growth < 1 or target - t > 0.99 * control.length:
                    control.length = max(growth * (target - t), width)
            control.increments += 1
            yield self.state

    def apply(self, t: float, load: Load, depth: int = 0) -> None:
        """Go straight to a load that comes on at once, at the load parameter t."""
        before, known, length = self.state, len(self.critical), self.control.length
        self.state, self.control.length = replace(before, t=0.0), np.inf
        try:
            for _ in self.follow(lambda s: before.load.towards(load, s), 1.0, depth=depth + 1):
                pass
        except NoEquilibrium as error:
            share, error.t = error.t, t
            error.args = (f"{error}, at {100 * share:.3g} % of a load that comes on at once",)
            raise
        finally:
            self.critical[known:] = [replace(event, t=t) for event in self.critical[known:][:1]]
            self.state, self.control.length = replace(self.state, t=t), length

    def _pass_instability(
        self, fault: str, increment: Increment, t: float, load: Load, depth: int
    ) -> None:
        """Pass a short stretch of the load parameter that no plain increment can."""
        state = self.state
        if depth < 2 and state.load.change(load) > 20 * BRACKET:
            self.apply(t, load, depth)
            return
        if fault == _TOUCHING:
            assert increment.found
            raise Touching(str(self._touching(increment.found.u)), state.t)
        if not self.system.size:
            raise NoEquilibrium("an element inverts", state.t)
        value, mode = self._softest(self._factors())
        share = 0.5
        if (found := increment.found) and fault == _UNSTABLE:  # The eigenvalue is linear in t.
            inverse = self.system.floating(
                found.tangent, found.u, found.following, self._margin, touch=found.touch
            )
            forces, self._inverse = self.system.metric @ mode, None
            later = (mode @ forces) / (forces @ inverse.solve(forces))
            share = (value - self._margin) / (value - later) if later < 0 < value else share
        event = Critical(state.t + share * (t - state.t), state.u, self.system.basis @ mode)
        if not self._switches:
            if self.stable:
                self.critical.append(event)
            if fault != _UNSTABLE:
                raise NoEquilibrium("it snaps through or an element inverts", state.t)
            self.stable, self.state = False, increment.found or state
            return
        # Go on the way that the structure was going, if that has a part of the mode. Near a
        # critical point, rounding along the mode is magnified, and it must not decide.
        momentum, norm = self.system.metric @ state.rate, mode @ (self.system.metric @ mode)
        scale = max(np.sqrt(state.rate @ momentum / norm), _PERTURBATION * self.system.length)
        if mode @ momentum / norm < -1e-5 * scale:
            mode = -mode
        self._lost, repeated = fault == _UNSTABLE, self.control.jumped and bool(self.critical)
        if self.system.tiles.plastic:
            # Points that unload restore stability at once, so a longer attempt may be the sign.
            doubted = self.control.doubted
            self._lost |= doubted is not None and abs(doubted - t) < 20 * BRACKET * t
            repeated |= bool(self.critical) and t < (1 + 50 * BRACKET) * self.critical[-1].t
        try:
            self._stabilise(t, load, mode, value)
        except SimulationError as error:
            self.state, self._inverse = state, None
            self._lost &= isinstance(error, NoEquilibrium)  # A stop finds it again when resumed.
            raise
        finally:
            if self._lost and not repeated:
                self.critical.append(event)
        self.state.rate, self.control.jumped = 0 * state.q, True

    def _stabilise(self, t: float, load: Load, mode: Floats, value: float) -> None:
        """Take viscous steps to a stable state. They must outweigh any negative eigenvalue."""
        system, start, rest = self.system, self.state, self._softest_at_rest
        size = _PERTURBATION * system.length
        viscosity, inverted = max(4 * abs(value), 1e-2 * rest), False
        perturbation: Floats | None = size * mode
        extent = system.length * sum(map(len, system.tiles.groups)) + max(
            np.ptp(group.cell.x) for group in system.tiles.groups
        )
        # A long way shows a snap, but just after buckling the stable path is that steep too.
        recent = bool(self.critical) and t < (1 + 20 * BRACKET) * self.critical[-1].t
        easing = 3.0
        for _ in range(_MOST_VISCOUS_STEPS):
            increment = self._attempt(t, load, viscosity, perturbation)
            found, inverted = increment.found, inverted or increment.inverted
            if not found or not self._is_stable(increment.inverse) or found.flow > 5 * _MOST_FLOW:
                viscosity, easing = 2.5 * viscosity or max(value, self._margin), 1.0
                if viscosity > 1e3 * system.stiffness / system.metric.diagonal().min():
                    break
                continue
            if where := self._touching(found.u):
                self._lost = True
                raise Collapse(where, start.t)
            moved = np.abs(found.u - self.state.u).max()
            self._accept(increment, viscosity)
            self._lost |= not recent and np.abs(found.u - start.u).max() > 25 * size
            if not viscosity:
                return
            if found.internal.lowest_J < 5e-3:
                raise NoEquilibrium("an element is crushed flat", start.t)
            if np.abs(found.u - start.u).max() > 3 * extent:
                raise NoEquilibrium("it moves on without end", start.t)
            value, mode = self._softest(increment.inverse)
            value -= viscosity
            self._lost |= value < -self._margin
            mode *= np.sign(mode @ (system.metric @ found.rate)) or 1.0
            perturbation = size * mode if value < -self._margin and moved < size else None
            near, easing = (
                viscosity < 2 * value or viscosity < 3 * self._margin,
                min(1.2 * easing, 3.0),
            )
            viscosity = (
                0.0
                if near and perturbation is None
                else max(viscosity / easing, -1.5 * value, self._margin)
            )
        raise NoEquilibrium(
            "an element inverts" if inverted else "it does not come to rest", start.t
        )
