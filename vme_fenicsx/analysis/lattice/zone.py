"""The Brillouin zone: its named points, and paths and grids of wave vectors in it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import InputError, suggestion

_CENTRE = "Γ"
# The lattice vectors in a file may be rounded.
_CLOSE = 1e-3


@dataclass(frozen=True)
class Route:
    """Wave vectors along straight legs.

    Attributes:
        points: Their fractions of the reciprocal basis, as rows.
        distance: Of each along the route.
        corners: The rows at which legs start or end.
        labels: The names of those.
    """

    points: Floats
    distance: Floats
    corners: Ints
    labels: list[str]


class Zone:
    """The zone of a lattice, whose vectors (rows) may be fewer than the dimensions of space.

    Attributes:
        reciprocal: The reciprocal basis as rows, in radians per length.
        named: The fractions of each point that has a name.
        standard: The names along the usual path.
    """

    def __init__(self, lattice: Floats) -> None:
        self.reciprocal = 2 * np.pi * np.linalg.pinv(lattice).T
        self.dim = len(lattice)
        named, path = (_line, _plane, _space)[self.dim - 1](self.reciprocal)
        self.named = {_CENTRE: np.zeros(self.dim)} | {k: np.array(v) for k, v in named.items()}
        self.standard = path.split()

    def _corner(self, corner: str | Sequence[float]) -> tuple[str, Floats]:
        if isinstance(corner, str):
            name = corner.strip().upper()
            name = _CENTRE if name in ("G", "GAMMA") else name
            if name not in self.named:
                hint = suggestion(corner, ["G", *list(self.named)[1:]])
                raise InputError(f"bands.path: this lattice has no point '{corner}'. {hint}")
            return name, self.named[name]
        if len(corner) != self.dim:
            raise InputError(
                f"bands.path: expected {self.dim} fraction(s) of the reciprocal vectors in each "
                f"point; found {list(corner)}."
            )
        names = (name for name, point in self.named.items() if np.allclose(point, corner))
        return next(names, f"({', '.join(f'{x:.3g}' for x in corner)})"), np.array(corner)

    def route(self, path: Sequence[str | Sequence[float]] | None, count: int) -> Route:
        """A number of wave vectors along a path or the standard one, with all its corners."""
        labels, corners = zip(*map(self._corner, path or self.standard), strict=True)
        lengths = np.linalg.norm(np.diff(corners, axis=0) @ self.reciprocal, axis=1)
        if not lengths.all():
            raise InputError(f"bands.path: {labels[np.argmin(lengths)]} follows itself.")
        if count < len(corners):
            raise InputError(f"bands.points: the path's corners alone are {len(corners)}.")
        # The short legs of a long, thin zone need their share too.
        weights, steps = np.maximum(lengths, lengths.max() / 3), np.ones(len(lengths), dtype=int)
        for _ in range(count - len(corners)):
            steps[np.argmax(weights / steps)] += 1
        rows = np.r_[0, np.cumsum(steps)]
        table = np.column_stack([np.r_[0, np.cumsum(lengths)], corners])
        table = np.column_stack([np.interp(np.arange(count), rows, column) for column in table.T])
        return Route(table[:, 1:], table[:, 0], rows, list(labels))

    def grid(self, divisions: int) -> Floats:
        """Wave vectors spread evenly over the zone, without the opposite of any."""
        index = np.indices((divisions,) * self.dim).reshape(self.dim, -1).T
        return np.array([i for i in index if tuple(i) <= tuple(-i % divisions)]) / divisions


_Names = tuple[dict[str, Sequence[float] | Floats], str]


def _square(a: Floats, b: Floats) -> bool:
    return bool(abs(a @ b) < _CLOSE * np.linalg.norm(a) * np.linalg.norm(b))


def _equal(*vectors: Floats) -> bool:
    lengths = np.linalg.norm(vectors, axis=1)
    return bool(np.ptp(lengths) < _CLOSE * lengths.max())


def _line(reciprocal: Floats) -> _Names:
    return {"X": [0.5]}, "Γ X"


def _plane(reciprocal: Floats) -> _Names:
    p, q = np.eye(2)  # The fractions of the two shortest reciprocal vectors, at an obtuse angle.
    gram = reciprocal @ reciprocal.T
    while True:
        if abs(ratio := p @ gram @ q / (p @ gram @ p)) > 0.5 + _CLOSE:
            q = q - np.round(ratio) * p
        elif abs(ratio := p @ gram @ q / (q @ gram @ q)) > 0.5 + _CLOSE:
            p = p - np.round(ratio) * q
        else:
            break
    if _square(p @ reciprocal, q @ reciprocal):
        named = {"X": p / 2, "Y": q / 2, "M": (p + q) / 2, "S": (p + q) / 2}
        return {**named}, "Γ X M Γ" if _equal(p @ reciprocal, q @ reciprocal) else "Γ X S Y Γ"
    q = -q if p @ gram @ q > 0 else q
    if _equal(*(np.array([p, q, p + q]) @ reciprocal)):
        return {"M": p / 2, "K": (2 * p + q) / 3}, "Γ M K Γ"

    def vertex(*neighbours: Floats) -> Floats:
        rows = np.array(neighbours) @ gram
        return np.linalg.solve(rows, (rows * neighbours).sum(axis=1) / 2)

    vertices = {"H": vertex(p, p + q), "H1": vertex(q, p + q)}
    return {"X": p / 2, "Y": q / 2, "C": (p + q) / 2, **vertices}, "Γ X H C H1 Y Γ"


def _space(reciprocal: Floats) -> _Names:
    a, b, c = reciprocal
    upright = _square(a, c) and _square(b, c)
    if upright and "K" in (base := _plane(reciprocal[:2])[0]):
        m, k = base["M"], base["K"]
        named = {"M": [*m, 0], "K": [*k, 0], "A": [0, 0, 0.5], "L": [*m, 0.5], "H": [*k, 0.5]}
        return {**named}, "Γ M K Γ A L H A"
    x, y, z = np.eye(3) / 2
    box = {"X": x, "Y": y, "Z": z, "M": x + y, "S": x + y, "U": x + z, "T": y + z, "R": x + y + z}
    cubic = upright and _square(a, b) and _equal(a, b, c)
    return {**box}, "Γ X M Γ R X" if cubic else "Γ X S Y Γ Z U R T Z"
