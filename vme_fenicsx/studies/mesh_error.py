"""The discretisation error that a study of a whole structure reports."""

import functools

import numpy as np

from vme_fenicsx.accuracy.cell_errors import CellErrors
from vme_fenicsx.accuracy.estimate import mesh_remedy, percent, stiffness_warning, too_large
from vme_fenicsx.arrays import Floats
from vme_fenicsx.discretise.structure import Loaded
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.parallel import on_root


@cached_on_cell(maxsize=4)
def _stiffness(cell: UnitCell, kind: Kind, beam: tuple[int, int] | None, limit: float) -> Estimate:
    """`beam` has the axes along and across a structure that is one tile thick."""
    if skipped := too_large(cell):
        return skipped
    errors, joined = CellErrors(cell, kind), [cell.surface.matches(a) for a in range(cell.dim)]
    parts = {"stiffness": errors.stiffness_error(tuple(joined))}
    if beam and joined[beam[0]]:
        joined[beam[1]] = False
        parts["bending"] = errors.bending(tuple(joined), *beam).error()
    worst = max(parts, key=parts.__getitem__)
    where = "in bending" if worst == "bending" else "under the worst uniform strain"
    return Estimate(parts, [stiffness_warning(cell, parts[worst], where)] * (parts[worst] > limit))


def mesh_error(loaded: Loaded, inertia: Floats | None = None, labels: str = "") -> Estimate:
    """That of the first cell's stiffness, and of some vibrations. Collective.

    Args:
        inertia: For each vibration, the share by which lumping the mass shifts its frequency.
        labels: What a warning calls the vibrations.
    """
    limit, body = loaded.case.output.error_limit, loaded.structure.body
    tiling = body.tiling.whole
    sides = np.where(
        tiling.periodic, np.inf, tiling.counts * np.linalg.norm(tiling.lattice, axis=1)
    )
    along, across = int(sides.argmax()), int(sides.argmin())
    beam = (
        (along, across) if tiling.counts[across] == 1 and sides[along] > 2 * sides[across] else None
    )
    compute = functools.partial(_stiffness, body.cell, body.reference, beam, limit)
    estimate = on_root(loaded.structure.comm, compute)
    if inertia is None:
        return estimate
    warnings = list(estimate.warnings)
    if (wrong := np.flatnonzero(inertia > limit)).size:
        warnings.append(
            f"The mesh may be too coarse for {len(wrong)} of the {len(inertia)} {labels}, from "
            f"number {wrong[0] + 1} on: lumping the mass shifts their frequency by up to "
            f"{percent(inertia.max())}. {mesh_remedy(body.cell)}"
        )
    return Estimate(estimate.parts | {"inertia": inertia.tolist()}, warnings)
