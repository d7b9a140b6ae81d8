"""The discretisation error of a band diagram."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.accuracy.estimate import mesh_remedy, percent, too_large
from vme_fenicsx.analysis.accuracy.twin import cell_errors
from vme_fenicsx.analysis.lattice.bloch import share_out
from vme_fenicsx.analysis.lattice.medium import Medium
from vme_fenicsx.arrays import Floats
from vme_fenicsx.model.estimate import Estimate

# The wave numbers at which waves along an axis are judged: a long one, and the edge of the zone.
_ALONG = (0.1, 0.5)


def estimate_bands(
    medium: Medium, mass: sp.sparray, points: Floats, count: int, limit: float, comm: MPI.Intracomm
) -> Estimate:
    """The largest relative error of each band's frequency at some wave vectors. Collective.

    Args:
        mass: The mass matrix with which the bands were computed.
        points: The wave vectors, in fractions of the reciprocal basis of the joined axes.
        limit: The error above which there is a warning.
    """
    if limit == np.inf:
        return Estimate({}, [])
    if skipped := too_large(medium.cell):
        return skipped
    errors = cell_errors(medium.cell, medium.kind)

    def at(point: Floats) -> Floats:
        found = errors.modes(medium.joined, point, count, mass).errors
        return np.pad(np.abs(found), (0, count - len(found)))

    on_all_axes = points @ np.eye(medium.cell.dim)[list(medium.joined)]
    bands = np.array(share_out(comm, at, on_all_axes)).max(axis=0)
    warnings = []
    if (wrong := np.flatnonzero(bands > limit)).size:
        warnings.append(
            f"The discretisation error of the frequencies is above {percent(limit)} in "
            f"{len(wrong)} of the {count} bands, from band {wrong[0] + 1} on, and reaches about "
            f"{percent(bands.max())}. {mesh_remedy(medium.cell)}"
        )
    return Estimate({"bands": bands.tolist()}, warnings)


def estimate_waves(
    medium: Medium, axis: int, top: float, count: int, limit: float, comm: MPI.Intracomm
) -> Estimate:
    """The largest relative error in frequency of the waves along an axis. Collective.

    Args:
        top: The highest frequency that matters, in cycles per unit time.
        count: The number of bands that reach below it.
    """
    if skipped := too_large(medium.cell):
        return skipped
    errors = cell_errors(medium.cell, medium.kind)

    def at(point: Floats) -> float:
        def compute() -> Floats:
            modes = errors.modes(medium.joined, point, count)
            return np.array([modes.frequencies, modes.errors])

        frequencies, found = errors.remember(("waves", medium.joined, *point, count), compute)
        # A band that the mesh puts too high may belong below the top.
        matters = frequencies < 2 * np.pi * top * (1 + found.clip(0))
        matters[: medium.cell.dim] |= point[axis] == _ALONG[0]  # It stands for all longer waves.
        return float(np.abs(found[matters]).max(initial=0))

    error = max(share_out(comm, at, np.outer(_ALONG, np.eye(medium.cell.dim)[axis])))
    warning = (
        f"The mesh is too coarse: the discretisation error of the frequencies reaches about "
        f"{percent(error)} within the pulse, so the gaps and the levels may be wrong. "
        f"{mesh_remedy(medium.cell)}"
    )
    return Estimate({"bands": error}, [warning] if error > limit else [])
