"""The problem of a mapped domain as its straight box sees it, for estimates that assume a box."""

from dataclasses import replace

import numpy as np

from vme_fenicsx.arrays import AXES
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.expressions.symbolic import ZERO, substitute, symbol
from vme_fenicsx.model.problem import Components, Problem

# A turned component that is below this share of the largest one is round-off.
_ROUND_OFF = 1e-7


def straightened(problem: Problem, tiling: Tiling) -> Problem:
    """The same fields in straight coordinates, with their vectors turned back by `Tiling.turn`.

    So a rigid turn of a map and its loads changes no estimate.
    """
    if tiling.mapping is None:
        return problem
    images = dict(zip(map(symbol, AXES), tiling.mapping.formulas, strict=False))
    random, dim = np.random.default_rng(0), len(tiling.counts)
    points = tiling.whole.origin + random.uniform(0, 1, (256, dim)) @ tiling.edges
    times = random.uniform(0, 1, 64) ** 3 * problem.end

    def placed(field: Field) -> Field:
        return replace(field, expression=substitute([field.expression], images)[0])

    def size(field: Field) -> float:
        sampled = replace(field, table=None).at(points)
        return max(float(np.abs(np.nan_to_num(sampled(t))).max()) for t in times)

    def turned(components: Components) -> Components:
        fields = {axis: placed(field) for axis, field in components.items()}
        tables = {f.table and f.table.values.tobytes() for f in fields.values() if not f.zero}
        if len(tables) != 1:  # Different signals cannot be added up.
            return fields
        first = next(field for field in fields.values() if not field.zero)
        sums = [
            sum((f.expression * float(column[axis]) for axis, f in fields.items()), ZERO)
            for column in tiling.turn.T
        ]
        made = [replace(first, expression=total) for total in sums]
        sizes = list(map(size, made))
        return {a: f for a, f in enumerate(made) if sizes[a] >= _ROUND_OFF * max(sizes)}

    boundaries = tuple(
        replace(
            b,
            displacement=turned(b.displacement),
            velocity=turned(b.velocity),
            traction=turned(b.traction),
            pressure=b.pressure and placed(b.pressure),
        )
        for b in problem.boundaries
    )
    rigid = tuple(
        replace(
            r,
            axis=tuple(np.array(r.axis) @ tiling.turn),
            displacement=turned(r.displacement),
            velocity=turned(r.velocity),
        )
        for r in problem.rigid
    )
    return replace(
        problem,
        boundaries=boundaries,
        rigid=rigid,
        force=turned(problem.force),
        acceleration=turned(problem.acceleration),
        displacement=turned(problem.displacement),
        velocity=turned(problem.velocity),
    )
