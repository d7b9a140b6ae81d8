"""The expressions at a quadrature point of a law that has memory or is projected."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from vme_fenicsx.expressions.symbolic import (
    ONE,
    ZERO,
    Scalar,
    call,
    derivative,
    gradient,
    substitute,
    symbol,
)
from vme_fenicsx.expressions.translate import traced
from vme_fenicsx.physics.materials import Law, Material
from vme_fenicsx.physics.plasticity import Plasticity
from vme_fenicsx.physics.relaxation import Relaxation
from vme_fenicsx.physics.splits import split_of


class Response(Law):
    """A law whose energy, stress and tangent hold the history fixed. It adds their updates.

    Beside F and the constants, its symbols are the history `h0`, `h1`, ..., the `shift` that
    smoothing adds to the dilatation, and in plane stress the `thickness`.
    """

    @cached_property
    def h(self) -> list[Scalar]:
        """The history."""
        return [symbol(f"h{i}") for i in range(self.history)]

    @property
    def constants(self) -> int:
        """The number of all constants."""
        return self.count + (self.memory.count if self.memory else 0)

    def stored(self, F: Expr, shift: Expr, h: list[Expr], c: list[Expr]) -> Expr:
        """The stored energy, in UFL."""
        split = split_of(self.function)
        theta = split.dilatation(F) + shift
        if self.memory:
            return self.memory.energy(split, F, theta, h, c)
        return split.pointwise(F, *c) + split.bulk(theta, *c)

    def _traced(self, function: Callable[..., Sequence[Any]], *names: str) -> list[Scalar]:
        """The results of a UFL function of F, the shift, h, c and a list of more symbols."""
        shift = symbol("shift") if self.projected else ZERO
        constants = [symbol(f"c{i}") for i in range(self.constants)]

        def unpacked(*x: Any) -> Sequence[Any]:
            F, (shift, *rest) = ufl.as_matrix([x[:3], x[3:6], x[6:9]]), x[9:]
            h, rest = rest[: self.history], rest[self.history :]
            return function(F, shift, h, rest[: self.constants], rest[self.constants :])

        return traced(unpacked, [*self._full, shift, *self.h, *constants, *map(symbol, names)])

    @cached_property
    def _full_energy(self) -> Scalar:
        return self._traced(lambda F, shift, h, c, _: [self.stored(F, shift, h, c)])[0]

    @cached_property
    def thickness(self) -> Scalar:
        return symbol("thickness") if self.plane_stress else ONE

    @cached_property
    def energy(self) -> Scalar:
        return self._embed([self._full_energy], self.thickness)[0]

    @cached_property
    def swelling(self) -> list[Scalar]:
        """θ - 1, and its derivative by F."""
        (theta,) = self._embed([self._translate(lambda F, *_: self._dilatation(F))], ONE)
        return [theta - 1, *gradient(theta, self.F)]

    def _dilatation(self, F: Expr) -> Expr:
        return split_of(self.function).dilatation(F)

    def mean_stress(self, weight: Scalar = ONE) -> Scalar:
        """A weight times the derivative of the energy by the smoothed dilatation."""
        return gradient(weight * self.energy, [symbol("shift")])[0]

    @cached_property
    def across(self) -> list[Scalar]:
        """In plane stress: the stress across the thickness, and its elastic slope."""
        stress = derivative(self.energy, self.thickness)
        return [stress, derivative(stress, self.thickness)]

    @cached_property
    def first_thickness(self) -> Scalar:
        """In plane stress, where the search for the thickness starts."""
        if isinstance(self.memory, Plasticity):
            return 1 / self.determinant
        return call("exp", Law(self.function, self.count, 2, True).thickness_strains[0])

    @cached_property
    def trial(self) -> list[Scalar]:
        """The results of `Plasticity.trial`."""
        memory = self.memory
        assert isinstance(memory, Plasticity)
        terms = self._traced(
            lambda F, shift, h, c, _: memory.trial(F, self._dilatation(F) + shift, h, c)
        )
        return self._embed(terms, self.thickness)

    @cached_property
    def weights(self) -> list[Scalar]:
        """The results of `Relaxation.weights`, for a step `dt`. `update` calls them `k0`, ..."""
        memory = self.memory
        if not isinstance(memory, Relaxation):
            return []
        return self._traced(lambda F, shift, h, c, more: memory.weights(c, *more), "dt")

    @cached_property
    def update(self) -> list[Scalar]:
        """The history after a step, and last the work per volume. Plasticity needs the `flow`."""
        memory, split = self.memory, split_of(self.function)
        if isinstance(memory, Plasticity):
            terms = self._traced(lambda F, _, h, c, more: memory.update(F, h, c, *more), "flow")
        else:
            assert memory
            terms = self._traced(
                lambda F, shift, h, c, k: memory.update(
                    split, F, self._dilatation(F) + shift, h, c, k
                ),
                *(f"k{i}" for i in range(len(self.weights))),
            )
        return self._embed(terms, self.thickness)

    @cached_property
    def returned(self) -> list[Scalar]:
        """`weighted_stress` and then `mean_stress` for a weight `w`, after `update`."""
        memory, split = self.memory, split_of(self.function)
        if not isinstance(memory, Plasticity):
            stresses = [*self.weighted_stress(symbol("w")), self.mean_stress(symbol("w"))]
            return substitute(stresses, dict(zip(self.h, self.update, strict=False)))
        *entries, mean = self._traced(
            lambda F, shift, h, c, more: memory.returned(
                split, F, self._dilatation(F) + shift, h, c, *more
            ),
            *("flow", "w"),
        )
        inside = [p for p, f in zip(entries, self._full, strict=True) if f in self.F]
        return self._embed([*inside, mean], self.thickness)


@functools.cache
def response(law: Law) -> Response:
    """The response of a law that is not plain."""
    return Response(*(getattr(law, field.name) for field in fields(law)))


@functools.cache
def _bulk_curvature(law: Law) -> Scalar:
    theta, constants = symbol("theta"), [symbol(f"c{i}") for i in range(law.count)]
    (energy,) = traced(lambda *x: [split_of(law.function).bulk(*x)], [theta, *constants])
    return derivative(derivative(energy, theta), theta)


def projected_modulus(material: Material) -> float:
    """The part of the bulk modulus at rest that acts on the smoothed dilatation."""
    law = material.law
    return float(material.evaluate([_bulk_curvature(law)], np.eye(law.dim), theta=1.0)[0])
