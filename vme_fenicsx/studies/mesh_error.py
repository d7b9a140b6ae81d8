"""The discretisation error that a study of a whole structure reports."""

import functools

import numpy as np

from vme_fenicsx.analysis.accuracy.estimate import estimate_stiffness, mesh_remedy, percent
from vme_fenicsx.arrays import Floats
from vme_fenicsx.discretise.structure import Loaded
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.parallel import on_root


def mesh_error(loaded: Loaded, inertia: Floats | None = None, labels: str = "") -> Estimate:
    """That of the first cell's stiffness, and of some vibrations. Collective.

    Args:
        inertia: For each vibration, the share by which lumping the mass shifts its frequency.
        labels: What a warning calls the vibrations.
    """
    limit, body = loaded.case.output.mesh_limit, loaded.structure.body
    tiling = body.tiling.whole
    sides = np.where(
        tiling.periodic, np.inf, tiling.counts * np.linalg.norm(tiling.lattice, axis=1)
    )
    along, across = int(sides.argmax()), int(sides.argmin())
    beam = (
        (along, across) if tiling.counts[across] == 1 and sides[along] > 2 * sides[across] else None
    )
    joined = tuple(body.cell.surface.matches(axis) for axis in range(body.dim))
    compute = functools.partial(estimate_stiffness, body.cell, body.reference, joined, limit, beam)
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
