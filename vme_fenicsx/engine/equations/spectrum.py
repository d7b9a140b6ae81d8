"""The highest frequency of a deformed body, measured on its forces."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.equations.balance import Balance
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.kernels.capture import repeat, when
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vectors import add_dot, cleared, combine, copy, reduce
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.engine.tiles.resident import computed
from vme_fenicsx.engine.tiles.state import State


def _noise(space: Space) -> Floats:
    """An array without any pattern, which is the same on any number of ranks."""
    array, random = space.zeros(), np.random.default_rng(0)
    for number, part in enumerate(space.body.parts):
        rows = space.by_tile(array, number)
        phase, rate = random.random((2, *rows.shape[1:]))
        rows = (phase + np.multiply.outer(part.tiling.numbers, rate)) % 1 - 0.5
        space.set_by_tile(array, rows, number)
    return array


def _lanczos(state: State, forces: Forces, balance: Balance, iterations: int) -> Floats:
    """Rows of a diagonal entry and a norm, for as long as there are modes. It can be captured."""
    space, body, library = forces.space, forces.space.body, engine_library()
    base, product, before, force = (space.zeros() for _ in range(4))
    still = replace(state, v=space.zeros())
    # Each trial displacement has the norm of a translation by a tiny share of an element.
    tiny = 1e-7 * body.cell.spacing.min() * math.sqrt(body.cell.mass(body.reference).sum())
    rows = cleared(np.empty((iterations, 2)))
    own = library.struct("Lanczos", most=iterations, tiny=tiny, rows=rows)

    def iterate() -> None:
        shape = space.accelerations(combine(1.0, force, out=product), balance.solver)
        if expansion := forces.expansion:
            expansion.spread(expansion.rates(force, contact=False), shape)
        add_dot(shape, force, own["square"])
        reduce(body.comm, own["square"])
        library.scale_lanczos(own)
        when(own["going"], lambda: extend(shape))

    def extend(shape: Floats) -> None:
        forces.internal(replace(still, u=combine(1.0, state.u, own["probe"], shape)), product)
        combine(1 / tiny, combine(1.0, base, -1.0, product, product), out=product)
        add_dot(shape, product, own["product"])
        reduce(body.comm, own["product"])
        library.extend_lanczos(own)
        combine(1.0, product, own["norm"], before, product)
        combine(own["inverse"], force, out=before)
        combine(1.0, product, own["diagonal"], before, force)

    forces.internal(still, base)
    copy(_noise(space), force)
    cleared(before)
    library.open_lanczos(own)
    repeat(own["going"], iterate)
    return rows


def highest_frequency(forces: Forces, state: State, iterations: int) -> float:
    """The highest angular frequency from below, by Lanczos's method. Collective.

    The stiffness is a difference of internal forces at a fixed history, so it is the elastic one.
    """
    rows = computed(_lanczos, state, forces, forces.balance(state.t), iterations)
    diagonal, norms = rows[rows[:, 1] != 0].T
    if not len(diagonal) or not np.isfinite(diagonal).all():
        return math.inf if len(diagonal) else 0.0
    return math.sqrt(max(eigvalsh_tridiagonal(diagonal, norms[1:])[-1], 0))
