"""A material's law as graphs of scalar operations. `physics/laws.py` makes them from UFL."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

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
from vme_fenicsx.model.inelastic import Fracture, Plasticity, Relaxation

# Newton steps on the logarithm of the thickness stretch in plane stress. Each survey of the
# state checks that they were enough.
THICKNESS_STEPS = 4
# The components of the 3 x 3 tensor F, by rows.
FULL = [symbol(f"F{i}{j}") for i in range(3) for j in range(3)]


@dataclass(frozen=True)
class Updates:
    """The graphs of a law with history or smoothing, in the 3 x 3 tensor F. See `Response`.

    Attributes:
        stored: The energy at a fixed history.
        dilatation: θ(F).
        bulk: The energy of the dilatation `theta`.
        trial, weights, update, returned, triaxiality, power: The results of those names in the
            module of `physics` that has its memory, if there are any.
    """

    stored: Scalar
    dilatation: Scalar
    bulk: Scalar
    trial: tuple[Scalar, ...] = ()
    weights: tuple[Scalar, ...] = ()
    update: tuple[Scalar, ...] = ()
    returned: tuple[Scalar, ...] = ()
    triaxiality: tuple[Scalar, ...] = ()
    power: tuple[Scalar, ...] = ()


@dataclass(frozen=True)
class Law:
    """A strain energy in a number of dimensions, with its constants left open.

    Its expressions are in the symbols `F00`, `F01`, ... and `c0`, `c1`, ... Directions beyond
    `dim` are unstrained, except for the thickness in plane stress.

    Attributes:
        elastic: The instantaneous energy, in the 3 x 3 tensor F.
        volume: det F, with the same terms as that energy has.
        count: The number of its constants. Those of `memory` follow them.
        memory: How the material departs from that energy.
        projected: Whether elements smooth its change of volume, so that they do not lock.
        linear: Whether the stress in equilibrium is linear in the displacement.
        updates: Of a law with memory or smoothing.
        relaxed: The elastic law that is left once a Prony series has relaxed.
        function: The energy as a UFL function of F and the constants. A file does not keep it.
        fracture: When it starts to crack, if it can break.
    """

    elastic: Scalar
    volume: Scalar
    count: int
    dim: int
    plane_stress: bool
    memory: Plasticity | Relaxation | None
    projected: bool
    linear: bool
    updates: Updates | None = field(hash=False)
    relaxed: Law | None = field(hash=False)
    function: Any = field(default=None, metadata={"saved": False})
    fracture: Fracture | None = None

    @property
    def plain(self) -> bool:
        """Whether the stress at a point depends on F at that point alone."""
        return not (self.memory or self.projected or self.fracture)

    @property
    def relaxes(self) -> bool:
        """Whether it has a Prony series."""
        return bool(self.memory and self.memory.terms)

    @property
    def brittle(self) -> bool:
        """Whether it starts to crack at a stress, which is then its last constant."""
        return self.fracture is not None and self.fracture.strain is None

    @property
    def internal(self) -> int:
        """The number of the internal variables of `memory`."""
        return self.memory.size(self.dim) if self.memory else 0

    @property
    def history(self) -> int:
        """The numbers that each quadrature point stores until it cracks. All are zero at first."""
        return self.internal + bool(self.fracture and self.fracture.accumulates)

    @property
    def unbroken_constants(self) -> int:
        """The number of the constants before those of `fracture`."""
        return self.count + (self.memory.count if self.memory else 0)

    @property
    def constants(self) -> int:
        """The number of all constants."""
        return self.unbroken_constants + (self.fracture.count if self.fracture else 0)

    @cached_property
    def F(self) -> list[Scalar]:
        """The components of the deformation gradient, by rows."""
        return [symbol(f"F{i}{j}") for i in range(self.dim) for j in range(self.dim)]

    @cached_property
    def response(self) -> Response:
        """The expressions that depend on the history, of a law that has `updates`."""
        return self._as(Response)

    @property
    def held(self) -> Law:
        """The law whose energy and stress are those at a fixed history."""
        return self.response if self.updates else self

    @cached_property
    def stretched(self) -> Stretched:
        """The same as `held`, but at a given thickness."""
        return self.response if self.updates else self._as(Stretched)

    def _as(self, kind: type[Law]) -> Any:
        return kind(*(getattr(self, entry.name) for entry in fields(self)))

    @property
    def _full_energy(self) -> Scalar:
        return self.elastic

    def _embed(self, outputs: Sequence[Scalar], thickness: Scalar) -> list[Scalar]:
        """Expressions in the 3 x 3 tensor, restricted to `dim` dimensions."""
        identity = [ZERO if i % 4 else ONE for i in range(8)] + [thickness]
        fixed = {f: value for f, value in zip(FULL, identity, strict=True) if f not in self.F}
        return substitute(outputs, fixed)

    def _thinned(self, area: Scalar) -> Scalar:
        """A guess of the thickness: the small-strain power of a change of area, after Padé."""
        stretch = symbol("s")
        slope = derivative(self._embed([self.elastic], stretch)[0], stretch)
        at_rest = dict(zip([*self.F, stretch], [ONE, ZERO, ZERO, ONE, ONE], strict=True))
        across, along = substitute([derivative(slope, x) for x in (self.F[0], stretch)], at_rest)
        k = across / call(
            "where", call("lt", call("abs", across), along), along, call("abs", across)
        )
        return ((1 + k) + (1 - k) * area) / ((1 - k) + (1 + k) * area)

    @cached_property
    def thickness(self) -> Scalar:
        """The stretch out of the plane: 1, or in plane stress that which relieves it of stress."""
        if not self.plane_stress:
            return ONE
        stretch, found = symbol("s"), self._thinned(self.determinant)
        stress = derivative(self._embed([self._full_energy], stretch)[0], stretch)
        slope = stress + stretch * derivative(stress, stretch)
        # Newton's step in the logarithm, with Padé's form for its exponential.
        better = stretch * (2 * slope - stress) / (2 * slope + stress)
        for _ in range(THICKNESS_STEPS):
            (found,) = substitute([better], {stretch: found})
        return found

    @cached_property
    def energy(self) -> Scalar:
        """ψ, counted from its value at rest."""
        identity = {f: ZERO if i % 4 else ONE for i, f in enumerate(FULL)}
        (at_rest,) = substitute([self._full_energy], identity)
        return self._embed([self._full_energy], self.thickness)[0] - at_rest

    @cached_property
    def full_stress(self) -> list[Scalar]:
        """The nine components of the first Piola-Kirchhoff stress ∂ψ/∂F."""
        return self._embed(gradient(self._full_energy, FULL), self.thickness)

    @cached_property
    def full_deformation(self) -> list[Scalar]:
        """The nine components of F."""
        return self._embed(FULL, self.thickness)

    @cached_property
    def determinant(self) -> Scalar:
        """det F in `dim` dimensions, sharing its terms with the energy's."""
        return self._embed([self.volume], ONE)[0]

    def _free_stress(self, weight: Scalar) -> list[Scalar]:
        """The stress in `dim` dimensions and across the thickness, whose stretch is `s`."""
        stretch = symbol("s")
        (energy,) = self._embed([self._full_energy], stretch if self.plane_stress else ONE)
        return gradient(weight * energy, [*self.F, stretch])

    def weighted_stress(self, weight: Scalar = ONE) -> list[Scalar]:
        """A weight times the first Piola-Kirchhoff stress in `dim` dimensions, by rows."""
        return substitute(self._free_stress(weight)[:-1], {symbol("s"): self.thickness})

    @cached_property
    def tangent(self) -> list[Scalar]:
        """∂P/∂F as a square matrix of side dim², by rows."""
        stretch = symbol("s")
        *rows, last = [gradient(p, [*self.F, stretch]) for p in self._free_stress(ONE)]
        relief = 1 / last[-1] if self.plane_stress else ZERO
        entries = [row[j] - row[-1] * last[j] * relief for row in rows for j in range(len(rows))]
        return substitute(entries, {stretch: self.thickness})


class Stretched(Law):
    """A law in which the `thickness` of plane stress is a symbol, and is left to be found."""

    @cached_property
    def thickness(self) -> Scalar:
        return symbol("thickness") if self.plane_stress else ONE

    @cached_property
    def across(self) -> list[Scalar]:
        """The stress across the thickness, and its elastic slope."""
        stress = derivative(self.energy, self.thickness)
        return [stress, derivative(stress, self.thickness)]

    @cached_property
    def first_thickness(self) -> Scalar:
        """Where the search starts."""
        if not isinstance(self.memory, Plasticity):
            return self._thinned(self.determinant)
        plastic = 1 / call("sqrt", 1 + symbol("h2"))  # The history starts with Cp⁻¹ - I.
        return plastic * self._thinned(self.determinant * plastic)


class Response(Stretched):
    """A law whose energy, stress and tangent hold the history fixed. It adds their updates.

    Beside F and the constants, its symbols are the history `h0`, `h1`, ..., the `shift` that
    smoothing adds to the dilatation, and in plane stress the `thickness`.
    """

    updates: Updates

    @cached_property
    def h(self) -> list[Scalar]:
        """The internal variables."""
        return [symbol(f"h{i}") for i in range(self.internal)]

    def _shifted(self, outputs: Sequence[Scalar]) -> list[Scalar]:
        return substitute(outputs, {} if self.projected else {symbol("shift"): ZERO})

    @cached_property
    def _full_energy(self) -> Scalar:
        return self._shifted([self.updates.stored])[0]

    @cached_property
    def energy(self) -> Scalar:
        return self._embed([self._full_energy], self.thickness)[0]

    @cached_property
    def swelling(self) -> list[Scalar]:
        """θ - 1, and its derivative by F."""
        (theta,) = self._embed([self.updates.dilatation], ONE)
        return [theta - 1, *gradient(theta, self.F)]

    def mean_stress(self, weight: Scalar = ONE) -> Scalar:
        """A weight times the derivative of the energy by the smoothed dilatation."""
        return gradient(weight * self.energy, [symbol("shift")])[0]

    @cached_property
    def trial(self) -> list[Scalar]:
        """The results of `plasticity.yield_terms`."""
        return self._embed(self._shifted(self.updates.trial), self.thickness)

    @cached_property
    def triaxiality(self) -> Scalar:
        """The mean stress over von Mises's, after a plastic `flow`."""
        return self._embed(self._shifted(self.updates.triaxiality), self.thickness)[0]

    @cached_property
    def power(self) -> Scalar:
        """After `update`, the viscous power per volume of a material that also yields."""
        return sum(self._embed(self._shifted(self.updates.power), self.thickness), ZERO)

    @property
    def weights(self) -> list[Scalar]:
        """The weights of a Prony series, for a step `dt`. `update` calls them `k0`, ..."""
        return list(self.updates.weights)

    @cached_property
    def update(self) -> list[Scalar]:
        """The history after a step, and last the work per volume. Plasticity needs the `flow`."""
        return self._embed(self._shifted(self.updates.update), self.thickness)

    @cached_property
    def returned_across(self) -> Scalar:
        """The stress across the thickness, after `update`."""
        if not isinstance(self.memory, Plasticity):
            return substitute(self.across[:1], dict(zip(self.h, self.update, strict=False)))[0]
        stress = substitute(self._shifted(self.updates.returned[8:9]), {symbol("w"): ONE})
        return self._embed(stress, self.thickness)[0]

    @cached_property
    def returned(self) -> list[Scalar]:
        """`weighted_stress` and then `mean_stress` for a weight `w`, after `update`."""
        if not isinstance(self.memory, Plasticity):
            stresses = [*self.weighted_stress(symbol("w")), self.mean_stress(symbol("w"))]
            return substitute(stresses, dict(zip(self.h, self.update, strict=False)))
        *entries, mean = self._shifted(self.updates.returned)
        inside = [p for p, f in zip(entries, FULL, strict=True) if f in self.F]
        return self._embed([*inside, mean], self.thickness)
