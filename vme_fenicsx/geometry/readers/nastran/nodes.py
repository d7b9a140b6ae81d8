"""The places of Nastran's grid points, which may be given in any of its coordinate systems."""

import re
from collections.abc import Sequence

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.nastran.cards import Card


class Nodes:
    """The grid points of some cards.

    Attributes:
        rows: The row of each point's number in `points`.
    """

    def __init__(self, cards: Sequence[Card]) -> None:
        default = next((card.integer(1) for card in cards if card.name == "GRDSET"), 0)
        self._given: dict[int, tuple[int, list[float]]] = {}
        # Each system's card, and the field at which its definition begins.
        self._systems: dict[int, tuple[Card, int]] = {}
        self._frames: dict[int, tuple[Floats, Floats] | None] = {}
        for card in cards:
            if card.name == "GRID":
                given = card.integer(1, default), [card.real(i) for i in (2, 3, 4)]
                if self._given.setdefault(card.integer(0), given) != given or len(card.fields) < 5:
                    raise InputError(f"GRID {card.text(0)} is incomplete, or is given twice")
            elif re.fullmatch("CORD[12][RCS]", card.name):
                starts = (0, 4) if card.name[4] == "1" else (0,)
                self._systems |= {card.integer(i): (card, i) for i in starts if card.text(i)}
        self.rows = {number: row for row, number in enumerate(self._given)}

    @property
    def points(self) -> Floats:
        """The coordinates in the basic system."""
        return np.reshape([self._basic(*given) for given in self._given.values()], (-1, 3))

    def _basic(self, system: int, x: Sequence[float]) -> Floats:
        if not system:
            return np.array(x)
        origin, axes = self._frame(system)
        kind, r, (first, second) = self._systems[system][0].name[5], x[0], np.radians(x[1:])
        if kind == "C":
            x = [r * np.cos(first), r * np.sin(first), x[2]]
        elif kind == "S":
            radius = r * np.sin(first)
            x = [radius * np.cos(second), radius * np.sin(second), r * np.cos(first)]
        return origin + np.array(x) @ axes

    def _frame(self, system: int) -> tuple[Floats, Floats]:
        """A system's origin and axes, from its origin, a point on z, and one in the x-z plane."""
        if frame := self._frames.get(system):
            return frame
        if system in self._frames or system not in self._systems:
            raise InputError(
                f"it uses the coordinate system {system}, which no CORD1 or CORD2 card defines, or "
                "which depends on itself. Save the nodes in the basic system"
            )
        self._frames[system] = None
        card, start = self._systems[system]
        if card.name[4] == "2":
            given = [(card.integer(1), [card.real(i + j) for j in range(3)]) for i in (2, 5, 8)]
        else:  # A missing node leaves the axes undefined.
            given = [self._given.get(card.integer(start + i), (0, [np.nan] * 3)) for i in (1, 2, 3)]
        origin, on_z, in_plane = (self._basic(*point) for point in given)
        z = on_z - origin
        y = np.cross(z, in_plane - origin)
        if not np.linalg.norm(y) > 0:
            raise InputError(f"{card.name} {system} needs three points that are not on one line")
        axes = np.array([np.cross(y, z), y, z])
        frame = self._frames[system] = origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)
        return frame
