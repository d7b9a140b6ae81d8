"""The effective properties of a unit cell."""

from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.accuracy.estimate import estimate_stiffness
from vme_fenicsx.analysis.lattice.medium import Medium, effective_stiffness
from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.load import CaseSource, as_case
from vme_fenicsx.discretise.medium import build_medium
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind, acoustic_tensor
from vme_fenicsx.parallel import abort_on_bug, on_root, one_thread

VOIGT = {1: ["xx"], 2: ["xx", "yy", "xy"], 3: ["xx", "yy", "zz", "yz", "xz", "xy"]}


def homogenize(case: CaseSource, *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> dict[str, Any]:
    """The effective properties of a case's cell, as `vme homogenize --json` prints them.

    Under MPI, every rank of `comm` must call this.

    Returns:
        "stiffness", the Voigt matrix with engineering shear in the order of "components";
        "density"; the engineering "constants"; the "speeds" of long waves along each axis, slowest
        first; each region's "volume_fractions"; the estimated "discretisation_error" of the
        stiffness; and "warnings".

    Raises:
        InputError: The cell or its materials cannot be used.
    """
    with abort_on_bug(comm), one_thread():
        case = as_case(case)
        medium, limit = build_medium(case, comm), case.output.mesh_limit
        return on_root(comm, lambda: _describe(medium, limit))


def _describe(medium: Medium, error_limit: float) -> dict[str, Any]:
    found = properties(medium.cell, medium.kind, effective_stiffness(medium))
    warnings = list(medium.warnings)
    if found["constants"] is None:
        warnings.append(
            "The lattice does not resist some strain, so it has no engineering constants: its "
            "material does not connect across the tiles in every direction."
        )
    estimate = estimate_stiffness(medium.cell, medium.kind, tuple(medium.joined), error_limit)
    return found | {
        "discretisation_error": estimate.summary(),
        "warnings": warnings + estimate.warnings,
    }


def properties(cell: UnitCell, kind: Kind, stiffness: Floats) -> dict[str, Any]:
    """The entries of the summary that follow from the effective stiffness of a cell."""
    fractions = cell.weights.sum(axis=1) / cell.volume
    return mixture(dict(zip(cell.labels, fractions.tolist(), strict=True)), kind, stiffness)


def mixture(fractions: dict[str, float], kind: Kind, stiffness: Floats) -> dict[str, Any]:
    """The same from the volume fraction of each region."""
    dim = kind[0].law.dim
    density = sum(f * m.density for f, m in zip(fractions.values(), kind, strict=True))
    softest = min(np.linalg.eigvalsh(material.strain_moduli)[0] for material in kind)
    noise = 1e-13 * max(material.longitudinal_modulus for material in kind)
    constants = None
    if np.linalg.eigvalsh(stiffness)[0] > max(1e-10 * softest, 10 * noise):
        compliance, normal = np.linalg.inv(stiffness), range(dim)
        constants = {
            f"E_{name[0]}" if i in normal else f"G_{name}": float(1 / compliance[i, i])
            for i, name in enumerate(VOIGT[dim])
        }
        for i, j in ((i, j) for i in normal for j in normal if i != j):
            constants[f"nu_{AXES[i]}{AXES[j]}"] = float(-compliance[j, i] / compliance[i, i])
        constants["bulk"] = float(1 / compliance[:dim, :dim].sum())
    squares = (np.linalg.eigvalsh(acoustic_tensor(stiffness, n)) for n in np.eye(dim))
    speeds = (np.sqrt(np.maximum(values, 0) / density).tolist() for values in squares)
    return {
        "stiffness": stiffness.tolist(),
        "components": VOIGT[dim],
        "density": density,
        "constants": constants,
        "speeds": dict(zip(AXES, speeds, strict=False)),
        "volume_fractions": fractions,
    }
