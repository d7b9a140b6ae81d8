"""The choice of a coarse trace that is accurate for a cell and its loads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.cell.unit_cell import UnitCell
from vme_fenicsx.errors import InputError
from vme_fenicsx.physics.materials import Kind
from vme_fenicsx.scales.glue import LEAST_VISIBLE, visibility
from vme_fenicsx.scales.patch import Patch
from vme_fenicsx.scales.periodic import Lattice
from vme_fenicsx.scales.trace import Trace, independent_trace, nodal_trace, tied_trace

# The most by which a trace may raise a wave's frequency.
TOLERANCE = 1.5e-3
_MOST_MODES = 24
# In three dimensions the check takes longer than most runs above the first of these counts of a
# tile's unknowns, and its waves alone take minutes above the second.
_LARGE, _HUGE = 8000, 20000


@dataclass(frozen=True)
class Choice:
    """A trace, the patch that it comes from, and what to tell the user of it.

    Attributes:
        error: The largest relative error in the frequency of a wave, if it was measured.
    """

    trace: Trace
    patch: Patch | None
    description: str
    error: float | None = None
    warnings: list[str] = field(default_factory=list)


class BlochCheck:
    """Compares the waves of an endless lattice on a trace with those on a reference trace.

    It takes the long waves, through the effective stiffness, and the waves at the centre and the
    corners of the Brillouin zone: those of the first bands, and all others up to `highest`.
    """

    def __init__(self, lattice: Lattice, reference: Trace, highest: float) -> None:
        self.lattice, self.reference, self.highest = lattice, reference, highest
        eye = np.eye(lattice.cell.dim)[list(lattice.joined)]
        corners = {tuple(1 - 2 * row) for row in (0 * eye[0], *eye, eye.sum(axis=0))}
        huge = lattice.cell.dim == 3 and 3 * lattice.cell.nodes > _HUGE
        self._corners = [] if huge else sorted(corners)

    @cached_property
    def statics(self) -> tuple[Floats, Floats]:
        """The effective stiffness and the correctors on the reference trace."""
        return self.lattice.homogenise(self.reference)

    @cached_property
    def _waves(self) -> list[Floats]:
        waves, dim = [], self.lattice.cell.dim
        for signs in self._corners:
            for count in (2 * dim + 2, _MOST_MODES):
                frequencies = self.lattice.standing_frequencies(self.reference, signs, count)
                if frequencies[-1] > self.highest:
                    break
            first_bands = dim if min(signs) < 0 else 0
            waves.append(frequencies[: max(first_bands, int((frequencies < self.highest).sum()))])
        return waves

    @property
    def covers_range(self) -> bool:
        """Whether the waves that are compared reach up to `highest`."""
        return self.highest < np.inf and all(len(waves) < _MOST_MODES for waves in self._waves)

    def error(self, trace: Trace, enough: float = np.inf) -> float:
        """The largest relative error of a frequency, or any that is above `enough`."""
        exact, _ = self.statics
        values, vectors = np.linalg.eigh(exact)
        stiff = (
            values
            > 1e-8
            * self.lattice.stiffness.diagonal().min()
            / self.lattice.cell.volume
            * (np.linalg.norm(self.lattice.cell.lattice) ** 2)
        )
        scaled = vectors[:, stiff] / np.sqrt(values[stiff])
        ratios = np.linalg.eigvalsh(scaled.T @ self.lattice.homogenise(trace)[0] @ scaled)
        error = float(np.abs(np.sqrt(np.abs(ratios)) - 1).max(initial=0))
        for number, signs in enumerate(self._corners):
            if error > enough:
                break
            exact = self._waves[number]
            if len(exact) > (self.lattice.cell.dim if min(signs) > 0 else 0):
                found = self.lattice.standing_frequencies(trace, signs, len(exact) + 2)[
                    : len(exact)
                ]
                error = max(error, float(np.abs(found / exact[: len(found)] - 1).max()))
        return error


def default_patch(dim: int) -> Patch:
    """The patch that the search starts from. In one dimension, the paper's."""
    return Patch(1, 1, 2) if dim == 1 else Patch(dim, 2, 4)


def mismatched_axes(cell: UnitCell, joined: Sequence[bool]) -> list[int]:
    """The axes across which tiles meet with different meshes."""
    return [axis for axis, join in enumerate(joined) if join and not cell.surface.matches(axis)]


def axis_names(axes: Sequence[int]) -> str:
    """Some axes in words: "x, y and z"."""
    *others, last = (AXES[axis] for axis in axes)
    return f"{', '.join(others)} and {last}" if others else last


def choose_trace(
    cell: UnitCell,
    kind: Kind,
    joined: Sequence[bool],
    highest: float,
    patch: Patch | None,
    tied: bool,
) -> Choice:
    """The trace for `vme`.

    Args:
        highest: The highest angular frequency that matters.
        patch: The user's patch, which is used as given.
        tied: Whether to keep to the coarse space's own trace, whose frequencies are lowest.
    """
    mass, start = cell.mass(kind), patch or default_patch(cell.dim)
    if mismatched_axes(cell, joined):
        return _glued(cell, kind, joined, highest, patch)
    tied = tied or patch is not None
    build = tied_trace if tied else independent_trace
    trace = build(cell, mass, joined, start)
    if not trace.functions or not any(joined):
        exact = "" if trace.functions else ", which span every node between tiles"
        return Choice(trace, start, f"{start}{exact}", None if trace.functions else 0.0)

    everything = f"{start}, enriched with every node between tiles"
    if not tied and cell.dim == 3 and 3 * cell.nodes > _LARGE:  # An explicit step costs no more.
        return Choice(nodal_trace(cell), start, everything, 0.0)

    check = BlochCheck(Lattice(cell, kind, joined), nodal_trace(cell), highest)
    if patch is not None:
        error = check.error(trace)
        warning = (
            f"The given patch ({patch}) fails the Bloch check: it shifts the frequencies of waves "
            f"by up to {100 * error:.2g} %, and {100 * TOLERANCE:g} % is allowed. Leave out "
            "method.coarse_elements and method.coarse_degree to have an accurate one chosen."
        )
        return Choice(trace, patch, f"{patch}, as given", error, [warning] * (error > TOLERANCE))

    def candidates() -> Iterator[tuple[Trace, Patch, str]]:
        if tied:  # The poorer the trace, the longer an implicit scheme's step.
            for size in ((1, 4), (2, 3), (2, 4), (3, 4), (4, 4), (8, 4))[: 10 - 2 * cell.dim]:
                option = Patch(cell.dim, *size)
                yield tied_trace(cell, mass, joined, option), option, str(option)
            return
        yield trace, start, str(start)
        correctors = check.statics[1].reshape(cell.nodes, -1) / np.linalg.norm(cell.lattice)
        for elements in (2, 4, 8)[: 5 - cell.dim]:
            richer = Patch(cell.dim, elements, start.degree)
            enriched = independent_trace(cell, mass, joined, richer, correctors)
            yield enriched, start, f"{richer}, enriched with the traces of the static correctors"

    # An implicit scheme damps the waves beyond those that the check reaches.
    for candidate, coarse, description in candidates() if tied or check.covers_range else ():
        if candidate.functions and (error := check.error(candidate, TOLERANCE)) <= TOLERANCE:
            return Choice(candidate, coarse, description, error)
    return Choice(nodal_trace(cell), start, everything, 0.0)


def safe_to_glue(cell: UnitCell, joined: Sequence[bool], patch: Patch) -> bool:
    """Whether both sides of each mismatched face see enough of every coarse function."""
    return all(visibility(cell, a, patch) >= LEAST_VISIBLE for a in mismatched_axes(cell, joined))


def glue_patches(cell: UnitCell, joined: Sequence[bool], patch: Patch | None) -> list[Patch]:
    """The user's patch, or the two richest ones, that can glue a cell's mismatched faces."""
    sizes = [(8, 4), (6, 4), (4, 4), (3, 4)] * (cell.dim == 2)
    sizes += [(2, 4), (2, 3), (1, 5), (1, 4), (1, 3), (1, 2), (1, 1)]
    safe: list[Patch] = []
    for option in [patch] if patch else [Patch(cell.dim, *size) for size in sizes]:
        if len(safe) < 2 and safe_to_glue(cell, joined, option):
            safe.append(option)
    if not safe:
        axes = axis_names(mismatched_axes(cell, joined))
        remedy = "Choose a smaller patch, or none" if patch else "Mesh the cell periodically"
        raise InputError(
            f"The cell's faces across {axes} do not match, and {patch or 'even a linear patch'} "
            f"would let the tiles come apart: one side has too few nodes to hold it. {remedy}."
        )
    return safe


def _glued(
    cell: UnitCell, kind: Kind, joined: Sequence[bool], highest: float, given: Patch | None
) -> Choice:
    """With no merged mesh to compare with, take the richest safe trace and test the next one."""
    patch, *poorer = glue_patches(cell, joined, given)
    mass = cell.mass(kind)
    trace = tied_trace(cell, mass, joined, patch)
    axes = axis_names(mismatched_axes(cell, joined))
    description = f"{patch}, which glue the mismatched faces across {axes}"
    reference, other = trace, None
    if poorer:
        other = tied_trace(cell, mass, joined, poorer[0])
    elif given and (best := glue_patches(cell, joined, None)[0]) != given:
        reference, other = tied_trace(cell, mass, joined, best), trace
    error = (
        BlochCheck(Lattice(cell, kind, joined), reference, highest).error(other) if other else None
    )
    if error is not None and error <= TOLERANCE:
        return Choice(trace, patch, description, error)
    doubt = "could not be checked" if error is None else f"is uncertain by {100 * error:.2g} %"
    warning = (
        f"The cell's faces across {axes} do not match. They are glued with {patch}, and the "
        f"frequency of waves {doubt}. A periodic or finer mesh is more accurate."
    )
    return Choice(trace, patch, description, error, [warning])
