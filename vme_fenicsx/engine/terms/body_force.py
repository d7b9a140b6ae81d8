"""Forces per volume and per mass."""

from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.kernels.capture import host
from vme_fenicsx.engine.kernels.lanes import to_lanes
from vme_fenicsx.engine.kernels.signals import Signal
from vme_fenicsx.engine.kernels.vectors import cleared, combine
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.expressions.signals import Sampled
from vme_fenicsx.model.problem import Problem


class _Load(NamedTuple):
    """One component of a field, with each part's nodal weights and samples."""

    component: int
    parts: list[tuple[Floats, Sampled]]

    @property
    def first(self) -> Sampled:
        return self.parts[0][1]


class BodyForce:
    """The body forces, lumped like the mass so that gravity alone strains nothing.

    They load every entry, so the batches add them within their sweep, unlike a `Term`.

    Attributes:
        forces: This rank's array of them.
    """

    def __init__(self, space: Space, problem: Problem) -> None:
        self._space = space
        self._loads: list[_Load] = []
        for per_mass, components in enumerate((problem.force, problem.acceleration)):
            for component, field in components.items():
                self._loads.append(_Load(component, []))
                for body in space.body.parts:
                    mass = body.kernel.mass[body.kernel.pattern]
                    weights = mass if per_mass else to_lanes(body.node_volumes(), body.layout.lanes)
                    points = np.zeros((1, body.dim)) if field.uniform else body.all_points()
                    self._loads[-1].parts.append((weights, field.at(points).check(problem.end)))
        self.forces = space.zeros()
        # A force that keeps its shape in time is carried to the space only once.
        shaped = [load for load in self._loads if load.first.separable]
        self._shapes = [(Signal(load.first), self._array(load, None)) for load in shaped]
        self._loads = [load for load in self._loads if not load.first.separable]
        self._steady = False
        self.update(np.zeros(1))
        if not self._loads and all(load.first.field.steady for load in shaped):
            self._steady, self._shapes = True, []

    def _array(self, load: _Load, t: float | None) -> Floats:
        """The forces at a time, or else their shape."""
        nodal = self._space.body.layout.zeros()
        for body, (weights, sampled) in zip(self._space.body.parts, load.parts, strict=True):
            values = sampled.profile if t is None else sampled(t)
            shaped = np.reshape(values, weights.shape) if np.ndim(values) else values
            body.layout.shaped(nodal)[:, :, load.component] = weights * shaped
        return self._space.restrict(nodal)

    def _add_changing_shapes(self, t: Floats) -> None:
        for load in self._loads:
            self.forces += self._array(load, t.item())

    def update(self, t: Floats) -> None:
        """Set `forces` to those at the time in an array of one. It can be captured."""
        if self._steady:
            return
        cleared(self.forces)
        for signal, shape in self._shapes:
            combine(1.0, self.forces, signal.at(t), shape, self.forces)
        if self._loads:
            host(self._add_changing_shapes, t, uses=[self.forces])
