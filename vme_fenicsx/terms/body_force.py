"""Forces per volume and per mass."""

from typing import NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.expressions.signals import Sampled
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.spaces.space import Space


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
    """

    def __init__(self, space: Space, problem: Problem) -> None:
        self._space = space
        self._loads: list[_Load] = []
        for per_mass, components in enumerate((problem.force, problem.acceleration)):
            for component, field in components.items():
                self._loads.append(_Load(component, []))
                for body in space.body.parts:
                    mass = body.kernel.mass[body.kernel.pattern]
                    weights = (
                        mass if per_mass else body.cell.weights.sum(axis=0)[:, None] * (mass > 0)
                    )
                    points = np.zeros((1, body.dim)) if field.uniform else body.all_points()
                    self._loads[-1].parts.append((weights, field.at(points).check(problem.end)))
        self._steady = all(load.first.field.steady for load in self._loads)
        # A force that keeps its shape in time is carried to the space only once.
        self._shapes = [
            self._array(load, None) if load.first.separable else None for load in self._loads
        ]
        self._time: float | None = None
        self._forces = space.zeros()

    def _array(self, load: _Load, t: float | None) -> Floats:
        """The forces at a time, or else their shape."""
        nodal = self._space.body.layout.zeros()
        for body, (weights, sampled) in zip(self._space.body.parts, load.parts, strict=True):
            values = sampled.profile if t is None else sampled(t)
            shaped = np.reshape(values, weights.shape) if np.ndim(values) else values
            body.layout.shaped(nodal)[:, :, load.component] = weights * shaped
        return self._space.restrict(nodal)

    def __call__(self, t: float) -> Floats:
        """This rank's array of the forces at time t."""
        if self._time is None or not (self._steady or t == self._time):
            self._forces[:] = 0
            for load, shape in zip(self._loads, self._shapes, strict=True):
                self._forces += (
                    self._array(load, t) if shape is None else shape * load.first.amplitude(t)
                )
            self._time = t
            if self._steady:
                self._loads, self._shapes = [], []
        return self._forces
