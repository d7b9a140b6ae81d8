"""The stress and the tangent at quadrature points, from the same graphs as the compiled force.

Both are derivatives of the law's energy. Their indices run over the *variables* of a point: the
entries of F by rows, and then the shift of the dilatation if the elements smooth that.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.expressions.symbolic import Scalar, gradient, substitute, symbol
from vme_fenicsx.model.inelastic import Plasticity, Relaxation
from vme_fenicsx.model.law import Law
from vme_fenicsx.model.materials import Material, long_term, prony_series, yield_stress
from vme_fenicsx.physics.laws import response
from vme_fenicsx.physics.stepwise import PointUpdate, advance, symbols_of


def _variables(law: Law) -> list[Scalar]:
    """Those of a point, and last the thickness in plane stress."""
    extra = {"shift": law.projected, "thickness": law.plane_stress}
    return [*law.F, *(symbol(name) for name, used in extra.items() if used)]


def _jacobian(outputs: list[Scalar], law: Law) -> list[Scalar]:
    return [entry for output in outputs for entry in gradient(output, _variables(law))]


@functools.cache
def _stress(law: Law) -> list[Scalar]:
    return gradient(response(law).energy, _variables(law))


@functools.cache
def _elastic_tangent(law: Law) -> list[Scalar]:
    return _jacobian(_stress(law), law)


@functools.cache
def _plastic_tangent(law: Law) -> list[Scalar]:
    """The derivative of the stress after the return to the yield surface.

    One step of Newton's method from the solved flow keeps its value, and gives it its derivative.
    """
    own, flow = response(law), symbol("flow")
    q, stiffness, theta = own.trial[:3]
    excess = q - stiffness * flow - theta * symbol("strength")
    following = flow + excess / (stiffness + theta * symbol("hardening"))
    history = substitute(own.update[:-1], {flow: following})
    return _jacobian(substitute(_stress(law), dict(zip(own.h, history, strict=True))), law)


@functools.cache
def _swelling(law: Law) -> list[list[Scalar]]:
    value, *slopes = response(law).swelling
    return [[value], slopes, [entry for slope in slopes for entry in gradient(slope, law.F)]]


def _maxwell_strains(law: Law) -> list[Scalar]:
    """The strain e of `physics.relaxation`."""
    assert isinstance(law.memory, Relaxation)
    return response(law).update[: law.history // (1 + law.memory.terms)]


@functools.cache
def _maxwell_slopes(law: Law) -> list[Scalar]:
    return _jacobian(_maxwell_strains(law), law)


def swelling(material: Material, F: Floats, order: int) -> Floats:
    """The dilatation θ - 1, or its first or second derivative by F."""
    return material.evaluate(_swelling(material.law)[order], F)


class MaterialPoints(NamedTuple):
    """Some points of one material, after a step from the history `before` that takes no time.

    Plastic flow has a rate of zero, and a Prony series has relaxed. The first two indices of F are
    the tensor's.
    """

    material: Material
    F: Floats
    shift: Floats
    before: Floats
    step: PointUpdate

    @staticmethod
    def at(
        material: Material, F: Floats, shift: Floats, history: Floats, flows: bool
    ) -> "MaterialPoints":
        """Take some points to F. Unless `flows`, the step is elastic."""
        step = advance(long_term(material), F, shift, history, 0.0 if flows else None)
        return MaterialPoints(material, F, shift, history, step)

    def _evaluate(self, material: Material, expressions: Callable[[Law], list[Scalar]]) -> Floats:
        values = symbols_of(self.step.history, self.shift, self.step.thickness)
        return material.evaluate(expressions(material.law), self.F, **values)

    def stress(self) -> Floats:
        """The derivative of the energy by each variable."""
        elastic = long_term(self.material)
        count = len(elastic.law.F) + elastic.law.projected
        return self._evaluate(elastic, _stress)[:count]

    def tangent(self, frequency: complex = 0.0) -> np.ndarray:
        """The symmetric part of the stress's derivative, consistent with the step.

        Args:
            frequency: An angular frequency, which may be infinite. A Prony series then adds its
                complex stiffness for small vibrations, as exp(iωt), about the relaxed state.
        """
        elastic = long_term(self.material)
        law, size = elastic.law, len(_variables(elastic.law))
        entries = self._evaluate(elastic, _elastic_tangent)
        if isinstance(law.memory, Plasticity):
            flow = self.step.history[-1] - self.before[-1]
            if (yields := flow > 0).any():
                entries[:, yields] = self._plastic(yields, flow[yields])
        matrix = entries.reshape(size, size, *self.shift.shape)
        if frequency and isinstance(self.material.law.memory, Relaxation):
            matrix = matrix + self._maxwell(frequency, size)
        if law.plane_stress:
            matrix = matrix[:-1, :-1] - matrix[:-1, -1:] * matrix[-1:, :-1] / matrix[-1, -1]
        return (matrix + matrix.swapaxes(0, 1)) / 2 if law.memory else matrix

    def _plastic(self, yields: Any, flow: Floats) -> Floats:
        material, strain = self.material, self.step.history[-1][yields]
        change = 1e-6 * strain + 1e-10
        strength, beyond = (yield_stress(material, e, 0 * e) for e in (strain, strain + change))
        values = symbols_of(self.before[:, yields], self.shift[yields], self.step.thickness[yields])
        values |= {"flow": flow, "strength": strength, "hardening": (beyond - strength) / change}
        return material.evaluate(_plastic_tangent(material.law), self.F[:, :, yields], **values)

    def _maxwell(self, frequency: complex, size: int) -> np.ndarray:
        law, (g, k, tau) = self.material.law, prony_series(self.material).T
        assert isinstance(law.memory, Relaxation)
        slopes = self._evaluate(self.material, _maxwell_slopes)
        slopes = slopes.reshape(-1, size, *self.shift.shape)
        stiff = np.ones(len(tau)) if np.isinf(frequency) else 1 - 1 / (1 + 1j * frequency * tau)
        shares = np.full(len(slopes), g @ stiff)
        if law.memory.bulk:  # The last strain is then the change of volume.
            shares[-1] = k @ stiff
        return np.einsum("s,sa...,sb...->ab...", shares, slopes, slopes)

    def history(self) -> Floats:
        """The history with which a run stays in this state at these points."""
        law = self.material.law
        if not isinstance(law.memory, Relaxation):
            return self.step.history
        strains = self._evaluate(self.material, _maxwell_strains)
        return np.concatenate([strains] * (1 + law.memory.terms))
