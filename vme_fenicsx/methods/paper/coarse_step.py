"""The stable step of EI-SSM, which only the coarse scale limits."""

import basix
import numpy as np
import scipy.linalg
from mpi4py import MPI

from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.methods.paper.fine_scale import FineScale, InteriorGroup
from vme_fenicsx.model.trace import Patch


def safe_step(group: InteriorGroup, p: float) -> float:
    """The largest dt with dt² K_c ≤ 4 (M_c - M_cf (D + (p dt / 2)² K_ff)⁻¹ M_fc) on one tile.

    The paper's estimate uses M_c alone, and is unsafe with the projected mass: within a step the
    interior lags behind the interface, and takes its inertia from the coarse scale. A longer step
    gives some of it back, so the iteration rises from zero to the limit.
    """
    extension, dt = group.extension, 0.0
    # A trace's functions have a mass near 1. Nodes are scaled to that too, so units do not matter.
    basis, masses = group.trace.tocsc(), np.diag(group.coarse_mass)
    nodal = (np.diff(basis.indptr) == 1) & (basis.sum(axis=0) == 1)
    scale = np.where(nodal, masses, 1.0)[:, None] ** -0.5
    # Voids can leave functions that this tile does not see.
    values, vectors = np.linalg.eigh(scale * group.coarse_mass * scale.T)
    seen = scale * vectors[:, values > 1e-12 * values[-1]]
    stiffness = seen.T @ group.condensed.complement @ seen
    for _ in range(30):
        lagging = group.implicit_factors((p * dt / 2) ** 2)(extension) if dt else extension
        mass = seen.T @ (group.coarse_mass - extension.T @ lagging) @ seen
        mass += 1e-13 * np.diag(values[-len(mass) :])
        dt, before = 2 / np.sqrt(scipy.linalg.eigvalsh(stiffness, mass)[-1]), dt
        if dt < 1.01 * before:
            break
    return float(dt)


class CoarseBound(FrequencyBound):
    """The frequency ω for which 2/ω is the safe step, following the deformation. Collective."""

    attained = 0.0

    def __init__(self, fine: FineScale, p: float) -> None:
        body = fine.interface.body
        local = min((safe_step(group, p) for group in fine.groups), default=np.inf)
        square = (2 / body.comm.allreduce(local, op=MPI.MIN)) ** 2
        # The step was found for every kind of tile, so their differences must not count again.
        rest = body.layout.zeros()
        super().__init__(body, square / body.stiffening(rest, rest)[0])


def paper_bound(body: Body, patch: Patch) -> FrequencyBound:
    """The paper's estimate for coarse elements with a lumped mass: ω = 2√6 c / h if quadratic."""
    element = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType.interval,
        patch.degree,
        basix.LagrangeVariant.gll_warped,
    )
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * patch.degree)
    values, slopes = element.tabulate(1, points)[..., 0]
    unit = scipy.linalg.eigvalsh(slopes.T @ (weights[:, None] * slopes), np.diag(weights @ values))[
        -1
    ]
    speeds = np.array([material.wave_speed for material in body.reference])
    length = body.cell.volume / patch.elements
    return FrequencyBound(body, unit * (speeds[body.cell.region[body.order]] / length) ** 2)
