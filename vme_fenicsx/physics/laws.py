"""From an energy in UFL to the graphs of a law."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import ufl
from ufl.core.expr import Expr

from vme_fenicsx.expressions.symbolic import Scalar, symbol
from vme_fenicsx.expressions.translate import traced
from vme_fenicsx.model.inelastic import Fracture, Plasticity, Relaxation
from vme_fenicsx.model.law import FULL, Law, Response, Updates
from vme_fenicsx.physics import plasticity, relaxation, viscoplasticity
from vme_fenicsx.physics.energies import linear_elastic
from vme_fenicsx.physics.splits import Function, Split, rescaled, split_of

Inelastic = Plasticity | Relaxation | None


def stored_energy(
    split: Split, memory: Inelastic, F: Expr, shift: Expr, h: list[Expr], c: list[Expr]
) -> Expr:
    """The energy at a history h and the constants c, with a shift added to the dilatation."""
    theta = split.dilatation(F) + shift
    if isinstance(memory, Plasticity) and memory.terms:
        return viscoplasticity.energy(memory, split, F, theta, h, c)
    if isinstance(memory, Plasticity):
        return plasticity.energy(split, F, theta, h, c)
    if memory:
        return relaxation.energy(memory, split, F, theta, h, c)
    return split.pointwise(F, *c) + split.bulk(theta, *c)


def _symbols(stem: str, count: int) -> list[Scalar]:
    return [symbol(f"{stem}{i}") for i in range(count)]


def _graphs(function: Callable[..., Sequence[Any]], *groups: list[Scalar]) -> tuple[Scalar, ...]:
    """The results of a UFL function of F and of some lists of symbols."""

    def unpacked(*x: Any) -> Sequence[Any]:
        rest = iter(x[9:])
        lists = ([next(rest) for _ in group] for group in groups)
        return function(ufl.as_matrix([x[:3], x[3:6], x[6:9]]), *lists)

    return tuple(traced(unpacked, [*FULL, *(one for group in groups for one in group)]))


@functools.cache
def _elastic(function: Function, count: int) -> tuple[Scalar, ...]:
    return _graphs(lambda F, c: [function(F, *c), ufl.det(F)], _symbols("c", count))


@functools.cache
def _volumetric(function: Function, count: int) -> tuple[Scalar, ...]:
    split, inputs = split_of(function), [symbol("theta"), *_symbols("c", count)]
    return _graphs(lambda F, x: [split.dilatation(F), split.bulk(*x)], inputs)


@functools.cache
def _updates(function: Function, count: int, dim: int, memory: Inelastic) -> Updates:
    split = split_of(function)
    history = _symbols("h", memory.size(dim) if memory else 0)
    constants = _symbols("c", count + (memory.count if memory else 0))

    def graphs(terms: Callable[..., Sequence[Any]], *more: Scalar) -> tuple[Scalar, ...]:
        """The results of a function of F, the smoothed dilatation, h, c and more symbols."""
        return _graphs(
            lambda F, h, c, x: terms(F, split.dilatation(F) + x[0], h, c, *x[1:]),
            history,
            constants,
            [symbol("shift"), *more],
        )

    (stored,) = _graphs(
        lambda F, h, c, x: [stored_energy(split, memory, F, x[0], h, c)],
        history,
        constants,
        [symbol("shift")],
    )
    dilatation, bulk = _volumetric(function, count)
    updates, flow = Updates(stored, dilatation, bulk), symbol("flow")
    if isinstance(memory, Plasticity):
        module, sizes = viscoplasticity if memory.terms else plasticity, dict[str, int]()

        def flat(*inputs: Any) -> list[Any]:
            results = module.step(memory, split, *inputs)
            sizes.update({name: len(own) for name, own in results.items()})
            return [entry for own in results.values() for entry in own]

        entries = iter(graphs(flat, flow, symbol("w"), *_symbols("k", memory.terms)))
        found = {name: tuple(itertools.islice(entries, size)) for name, size in sizes.items()}
        if memory.terms:
            found["weights"] = graphs(
                lambda F, _, h, c, dt: viscoplasticity.weights(memory, c, dt), symbol("dt")
            )
        return replace(updates, **found)  # type: ignore[arg-type]
    if memory is None:
        return updates
    weights = graphs(lambda F, _, h, c, dt: relaxation.weights(memory, c, dt), symbol("dt"))
    update = graphs(
        lambda F, theta, h, c, *k: relaxation.update(memory, split, F, theta, h, c, list(k)),
        *_symbols("k", len(weights)),
    )
    return replace(updates, weights=weights, update=update)


@functools.cache
def _law(
    function: Function,
    count: int,
    dim: int,
    plane_stress: bool,
    memory: Inelastic,
    projected: bool,
    fracture: Fracture | None,
) -> Law:
    """Equal laws are one object, so that their expressions are derived only once."""
    elastic, volume = _elastic(function, count)
    relaxed = None
    if isinstance(memory, Relaxation):
        relaxed = _law(rescaled(function), count + 2, dim, plane_stress, None, projected, None)
    return Law(
        elastic=elastic,
        volume=volume,
        count=count,
        dim=dim,
        plane_stress=plane_stress,
        memory=memory,
        projected=projected,
        linear=function in (linear_elastic, rescaled(linear_elastic)),
        updates=_updates(function, count, dim, memory) if memory or projected else None,
        relaxed=relaxed,
        function=function,
        fracture=fracture,
    )


def elastic_law(function: Function, count: int, dim: int, plane_stress: bool = False) -> Law:
    """The law of an energy, which is a UFL function of the 3 x 3 tensor F and some constants."""
    return _law(function, count, dim, plane_stress, None, False, None)


def varied(law: Law, **changes: Any) -> Law:
    """A law with another function, count, dim, plane_stress, memory, projected or fracture."""
    names = ("function", "count", "dim", "plane_stress", "memory", "projected", "fracture")
    return _law(*(changes.get(name, getattr(law, name)) for name in names))


@functools.cache
def response(law: Law) -> Response:
    """The response of any law, even of a plain one."""
    if law.updates is None:
        law = replace(law, updates=_updates(law.function, law.count, law.dim, None))
    return law.response
