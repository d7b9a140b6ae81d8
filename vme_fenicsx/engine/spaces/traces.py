"""The functions that the displacement may take on the faces of a tile.

Each function belongs to a place, and is one unknown for every vertex, edge or face of the tiling
that stands there. The functions of a place are orthonormal in the mass of the tiles round it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.spaces.glue import match_means
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.faces import Place, along, around, copies, pairing, places
from vme_fenicsx.model.trace import Patch, Trace

# Functions that voids or a lack of nodes make this small are dropped. A threshold near 1e-2 would
# lose linear fields.
NEGLIGIBLE = 1e-8


def _families(dim: int, joined: Sequence[bool]) -> Iterator[list[Place]]:
    """Each set of places that meet, from the interior down to the vertices."""
    for place in reversed(places(dim)):
        family = list(copies(place, joined))
        if place == family[0]:
            yield family


def _matched(cell: UnitCell, family: list[Place]) -> bool:
    """Whether some places have the same nodes in the same order."""
    first, *others = (along(cell.xi[cell.groups[place]], place) for place in family)
    orders = (pairing(first, other) for other in others)
    return all(order is not None and (order == np.arange(len(first))).all() for order in orders)


def _orthonormal(weighted: Floats, scale: float) -> Floats:
    """The combinations of some columns that are orthonormal, without the negligible ones."""
    if not weighted.size:
        return np.zeros((weighted.shape[1], 0))
    _, values, vectors = np.linalg.svd(np.linalg.qr(weighted, mode="r"), full_matrices=False)
    kept = values > NEGLIGIBLE * scale
    return vectors[kept].T / values[kept]


def independent_trace(
    cell: UnitCell, mass: Floats, joined: Sequence[bool], patch: Patch, extra: Floats | None = None
) -> Trace:
    """The coarse space's trace, with each vertex, edge and face free of its neighbours.

    This holds a few more functions than `tied_trace`, and its mass matrix is the identity. It needs
    matching faces. Places on the outside of the domain keep all their nodes.

    Args:
        extra: Periodic fields, as columns. Each place also gets their traces, and those times its
            coordinates.
    """
    functions = {}
    for family in _families(cell.dim, joined):
        place, nodes = family[0], cell.groups[family[0]]
        outer = any(digit != 1 and not join for digit, join in zip(place, joined, strict=True))
        if len(family) == 1 or outer or len(nodes) <= 1:
            continue
        raw = patch.at(nodes)
        raw = raw[:, raw.any(axis=0)]
        if extra is not None:
            factors = [1.0, *along(cell.xi[nodes], place).T[:, :, None]]
            raw = np.hstack([raw, *(extra[nodes] * factor for factor in factors)])
        root = np.sqrt(sum(mass[cell.groups[copy]] for copy in family))[:, None]
        vectors, values, _ = np.linalg.svd(root * raw, full_matrices=False)
        basis = vectors[:, values > NEGLIGIBLE * values[0]] / root
        if basis.shape[1] < len(nodes):
            for copy in family:
                functions[copy] = np.zeros((cell.interface_nodes, basis.shape[1]))
                functions[copy][cell.groups[copy]] = basis
    return Trace(cell.interface_nodes, functions)


def tied_trace(
    cell: UnitCell, mass: Floats, joined: Sequence[bool], patch: Patch, whole: bool = False
) -> Trace:
    """Exactly the coarse space's trace, or with `whole` the coarse space on all of the tile."""
    shared = cell.nodes if whole else cell.interface_nodes
    inside = (1,) * cell.dim
    families = [family for family in _families(cell.dim, joined) if whole or family != [inside]]
    builder = _TiedBasis(cell, mass[:shared], joined, families)
    interpolation = patch.at(slice(shared))
    for family in families:
        for place in family:
            support = builder.support(place)
            builder.functions[place] = np.zeros((shared, len(patch.groups[place])))
            builder.functions[place][support] = interpolation[np.ix_(support, patch.groups[place])]
    for axis in np.flatnonzero(joined).tolist():
        if not cell.surface.matches(axis):
            match_means(cell, axis, builder.functions)
    for family in families:
        builder.orthonormalise(family)
    return Trace(shared, builder.functions, tied=bool(builder.functions))


class _TiedBasis:
    """Makes the functions of each place orthonormal, and orthogonal to those round it.

    That leaves their span as it is and their mass matrix near the identity.
    """

    def __init__(
        self, cell: UnitCell, mass: Floats, joined: Sequence[bool], families: list[list[Place]]
    ) -> None:
        self.cell, self.mass, self.joined = cell, mass[:, None], joined
        self.functions: dict[Place, Floats] = {}
        self.matched = {place: _matched(cell, family) for family in families for place in family}
        self.glued = [bool(j and not cell.surface.matches(axis)) for axis, j in enumerate(joined)]

    def support(self, place: Place) -> Ints:
        return np.concatenate([self.cell.groups[p] for p in around(place) if p in self.matched])

    def _neighbours(self, family: list[Place]) -> Iterator[list[tuple[Place, Place]]]:
        """For each edge or face round a family's place: both places, in each tile with both."""
        for place in family:
            for other in sorted(around(place), key=lambda p: -p.count(1)):
                views = list(copies(other, self.joined))
                if other in self.matched and other == views[0]:
                    yield [
                        (tuple(p if v == 1 else v for p, v in zip(place, view, strict=True)), view)
                        for view in views
                    ]

    def _conform(self, family: list[Place]) -> None:
        """Remove round-off between tiles that share nodes, which scaling would magnify."""
        groups = self.cell.groups
        for (first, source), *others in self._neighbours(family):
            for place, view in others if self.matched[source] else ():
                self.functions[place][groups[view]] = self.functions[first][groups[source]]

    def orthonormalise(self, family: list[Place]) -> None:
        functions, groups = self.functions, self.cell.groups
        supports = {place: self.support(place) for place in family}

        def weighted() -> Floats:
            return np.vstack([np.sqrt(self.mass[n]) * functions[p][n] for p, n in supports.items()])

        self._conform(family)
        scale = float(np.linalg.norm(weighted(), axis=0).max(initial=0))
        higher = [pairs for pairs in self._neighbours(family) if pairs[0][1] not in family]
        # Places of one size overlap a little, so the smaller ones take a second pass.
        again = [pairs for pairs in higher if 0 in pairs[0][1] or 2 in pairs[0][1]]
        for _ in range(2):
            for pairs in higher + again:
                if pairs[0][1] in functions:
                    overlap = sum(functions[v].T @ (self.mass * functions[p]) for p, v in pairs)
                    for place, view in pairs:
                        functions[place] -= functions[view] @ overlap
                else:
                    for place, view in pairs:
                        functions[place][groups[view]] = 0
            combination, scale = _orthonormal(weighted(), scale), 1.0
            for place in family:
                functions[place] = functions[place] @ combination
            self._conform(family)

        first = family[0]
        alone = not any(pairs[0][1] in functions for pairs in higher)
        glued = any(digit != 1 and glue for digit, glue in zip(first, self.glued, strict=True))
        complete = functions[first].shape[1] == len(groups[first])
        if alone and complete and self.matched[first] and not glued:
            for place in family:
                del functions[place]
