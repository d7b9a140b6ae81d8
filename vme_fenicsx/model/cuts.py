"""The tiles that the surface of a part cuts, and the elements that are left of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Bools, Ints
from vme_fenicsx.model.faces import Place, axis_of
from vme_fenicsx.model.tile_map import NO_CELL, TileMap

# An element that is cut away keeps this share of its volume, so that nothing divides by zero.
VANISHING = 1e-30


@dataclass(frozen=True, eq=False)
class Cuts:
    """What `domain.fill` leaves of a structure. Volumes are those of material.

    Attributes:
        rows: For every tile of the map, its row in its member's table. A whole tile has row 0.
        living: For each member, the table of whether each element is kept.
        inside: The volume within the surface.
        kept, dropped: That of the living elements, and that of the loose pieces which are not.
    """

    rows: Ints
    living: tuple[Bools, ...]
    inside: float
    kept: float
    dropped: float

    def of(self, number: int, index: Ints) -> Bools:
        """By tile and element, what is kept of some tiles of a member. An index may wrap round."""
        return self.living[number][self.rows[tuple((index % self.rows.shape).T)]]

    def loosens(self, tiles: TileMap, index: Ints, face: Place) -> Bools:
        """For some tiles, whether a face is glued and has lost elements on either side."""
        ends = (index, index + face - 1) if max(face) == 2 else (index + face - 1, index)
        numbers = np.column_stack([tiles.at(end) for end in ends])
        found = np.zeros(len(index), dtype=bool)
        for pair in np.unique(numbers[(numbers != NO_CELL).all(axis=1)], axis=0).tolist():
            joint, chosen = tiles.joint(pair[0], pair[1], axis_of(face)), (numbers == pair).all(1)
            for side in range(2 * (joint.congruent and not joint.conforming)):
                living = self.of(pair[side], ends[side][chosen])
                found[chosen] |= ~living[:, np.unique(joint.elements[:, side])].all(axis=1)
        return found

    def _bared(
        self, tiles: TileMap, number: int, index: Ints, face: Place
    ) -> Iterator[tuple[Ints, Ints]]:
        beside, upper = index + face - 1, max(face) == 2
        others, surface = tiles.at(beside), tiles.cells[number].surface
        is_cut, facets = self.rows[tuple((beside % self.rows.shape).T)] > 0, surface.on_face[face]
        for other in np.setdiff1d(others[is_cut], [NO_CELL]).tolist():
            below, above = (number, other) if upper else (other, number)
            pairs = tiles.joint(below, above, axis_of(face)).elements
            own, theirs = np.unique(pairs, axis=0).T[:: 1 if upper else -1]
            touches = own[:, None] == surface.element[facets]
            chosen = np.flatnonzero(is_cut & (others == other))
            covered = self.of(other, beside[chosen])[:, theirs] @ touches.astype(np.float32) > 0
            rows, columns = np.nonzero(touches.any(axis=0) & ~covered)
            yield chosen[rows], facets[columns]

    def bare(self, tiles: TileMap, number: int, index: Ints, face: Place) -> tuple[Ints, Ints]:
        """The same as `TileMap.bare`, and the facets whose neighbours are cut away."""
        pairs = [tiles.bare(number, index, face), *self._bared(tiles, number, index, face)]
        return np.concatenate([p[0] for p in pairs]), np.concatenate([p[1] for p in pairs])

    def summary(self, tiles: TileMap) -> dict[str, float]:
        """Its entries of a summary."""
        present = tiles.numbers != NO_CELL
        return {
            "whole_tiles": int((self.rows[present] == 0).sum()),
            "cut_tiles": int((self.rows[present] > 0).sum()),
            "volume_inside": self.inside,
            "volume_kept": self.kept,
            "volume_dropped": self.dropped,
        }

    def describe(self, tiles: TileMap) -> str:
        """The same in words."""
        counts = self.summary(tiles)
        return (
            f"domain.fill keeps {counts['whole_tiles']:,} whole and {counts['cut_tiles']:,} cut "
            f"tiles, with {100 * self.kept / self.inside:.1f} % of the material inside the "
            f"surface, and drops {100 * self.dropped / self.inside:.2g} % as loose ends"
        )
