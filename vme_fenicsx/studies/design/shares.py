"""A case's cell as a grid with a share of material in each voxel, and its numbers."""

import itertools
import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from vme_fenicsx.analysis.lattice.bloch import share_out
from vme_fenicsx.analysis.lattice.voxels import VoxelLattice
from vme_fenicsx.analysis.lattice.zone import Zone
from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.design import VOID
from vme_fenicsx.case.schema import Case
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.discretise.cell import build_cell, in_plane_stress
from vme_fenicsx.discretise.medium import tile_materials
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.geometry.mesh import cell_mesh
from vme_fenicsx.geometry.read import explained, parsing
from vme_fenicsx.parallel import on_root
from vme_fenicsx.studies.design.goal import Numbers, gap_band
from vme_fenicsx.studies.design.linearised import NoGradient, relative_gap
from vme_fenicsx.studies.homogenize.study import mixture
from vme_fenicsx.studies.sweep.cases import numbers

# The voxels along the longest side, by dimension, and the most in all.
_USUAL, _MOST = {1: 400, 2: 64, 3: 20}, {1: 10**5, 2: 10**6, 3: 70**3}
# A band's edge is a smooth maximum, which blends the frequencies within about this share.
_BLEND = 0.005

Rates = dict[str, Floats]


class SharesProblem:
    """The grid of `design.topology` for `homogenize` or `bands`. Shares have the grid's shape.

    Attributes:
        regions: The name of the first material, and of the second unless that is void.
        lattice: The vectors of the whole cell, as rows.
        given: The shares of `design.shares`, or else 1 where the cell has the first material.
        symmetries: The orders and the flips of the axes that map a rectangular grid onto itself.
    """

    def __init__(self, case: Case, command: str, comm: MPI.Intracomm = MPI.COMM_SELF) -> None:
        table, self.command, self._comm = case.design, command, comm
        if not (table and table.topology):
            raise InputError(
                "design.topology: this key is missing. Name a region, and another or 'void'."
            )
        if command not in ("homogenize", "bands"):
            raise NoGradient(f"design.topology is for homogenize and bands, and not for {command}.")
        for key in case.bands.given("stretch", "supercell", "periodic") * (command == "bands"):
            raise NoGradient(f"bands.{key} does not go with design.topology.")
        for key in (key for key in ("tile_materials", "cells", "sheet") if getattr(case, key)):
            raise NoGradient(f"{key} does not go with design.topology, which lays out one cell.")
        self.regions = [name for name in table.topology if name != VOID]
        for name in (name for name in self.regions if name not in case.materials):
            hint = suggestion(name, case.materials)
            raise InputError(f"design.topology: there is no [materials.{name}]. {hint}")
        self._cell = cell = build_cell(
            case.cell.model_copy(update={"degree": 1}), MPI.COMM_SELF, case.materials
        )
        self.lattice, dim = cell.lattice, cell.dim
        self.plane_stress = in_plane_stress(case.cell, cell)
        stored = None
        if table.shares:
            with explained(table.shares), parsing():
                stored = np.load(table.shares).astype(float)
        self.counts = tuple(table.grid or (self._usual() if stored is None else stored.shape))
        self.counts *= dim if len(self.counts) == 1 else 1
        if len(self.counts) != dim or min(self.counts) < 4 or math.prod(self.counts) > _MOST[dim]:
            raise InputError(
                f"design.grid: expected {dim} number(s) of at least 4, and at most "
                f"{_MOST[dim]:,} voxels in all, found {list(self.counts)}."
            )
        if stored is not None and not (
            stored.shape == self.counts and ((stored >= 0) & (stored <= 1)).all()
        ):
            raise InputError(
                f"design.shares: expected an array of shape {self.counts}, with values from 0 to 1."
            )
        self.given = self._sampled() if stored is None else stored
        self.edges = self.lattice / np.array(self.counts)[:, None]

        corners = (np.arange(2**dim)[:, None] >> np.arange(dim) & 1) @ self.edges
        shape = ("interval", "quadrilateral", "hexahedron")[dim - 1]
        box = cell_mesh(
            corners,
            np.arange(2**dim)[None],
            shape,
            np.ones(1, int),
            names={1: "solid"},
            lattice=self.edges,
        )
        voxel, plane = unit_cell(box, 1), {"plane": "stress" if self.plane_stress else "strain"}
        own = case.cell.model_copy(update=plane if self.plane_stress else {})
        alone = [Case(cell=own, materials={"solid": case.materials[name]}) for name in self.regions]
        smooth = case.cell.smooth_volume
        self.kind = tuple(
            tile_materials(c, voxel, MPI.COMM_SELF, smooth).reference[0] for c in alone
        )
        self._grid = VoxelLattice(voxel, self.counts, self.kind, case.bands.mass)

    def _usual(self) -> list[int]:
        """The cell's own grid if it has a fine one, and else the usual voxels."""
        cell = self._cell
        ticks = [np.unique(along.round(9)) for along in cell.xi.T]
        counts = [len(own) - 1 for own in ticks]
        even = all(np.ptp(np.diff(own)) < 1e-6 for own in ticks)
        if even and not cell.simplex and min(counts) >= 8:
            return counts
        sides = np.linalg.norm(self.lattice, axis=1)
        return np.maximum(4, np.round(_USUAL[cell.dim] * sides / sides.max())).astype(int).tolist()

    def _sampled(self) -> Floats:
        cell = self._cell
        corners = cell.x[cell.connectivity]
        centres = corners.mean(axis=1)
        reach = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        points = (np.indices(self.counts).reshape(cell.dim, -1).T + 0.5) / self.counts
        distance, nearest = KDTree(centres).query(points @ self.lattice)
        names = [
            {label, str(number)} for label, number in zip(cell.labels, cell.numbers, strict=True)
        ]
        first = np.array([self.regions[0] in own or len(names) == 1 for own in names])
        inside = first[cell.region[nearest]] & (distance <= reach[nearest])
        return inside.reshape(self.counts).astype(float)

    @cached_property
    def symmetries(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        axes, sides = range(len(self.counts)), np.diag(self.lattice)
        if np.abs(self.lattice - np.diag(sides)).max() > 1e-9 * sides.max():
            return [(tuple(axes), ())]
        alike = np.column_stack([self.counts, sides / sides.max()])
        orders = [o for o in itertools.permutations(axes) if np.allclose(alike[list(o)], alike)]
        flips = [
            own for count in range(len(axes) + 1) for own in itertools.combinations(axes, count)
        ]
        return list(itertools.product(orders, flips))

    def solve(self, shares: Floats, names: Collection[str]) -> tuple[Numbers, Rates]:
        """The numbers, and the derivatives of some by the shares, if all are among them."""
        if self.command == "homogenize" or not any(map(gap_band, names)):
            return on_root(self._comm, lambda: self.effective(shares, names))
        found, rates = self._gaps(shares.ravel(), [n for n in map(gap_band, names) if n])
        if others := [name for name in names if name not in found]:
            more = on_root(self._comm, lambda: self.effective(shares, others))
            found, rates = {**more[0], **found}, more[1] | rates
        return found, rates

    def effective(self, shares: Floats, names: Collection[str]) -> tuple[Numbers, Rates]:
        """The same for the numbers of `homogenize`, on this rank."""
        stiffness, slopes = self._grid.stiffness(shares.ravel())
        share = float(shares.mean())

        def described(stiffness: Floats, share: float) -> dict[str, float]:
            fractions = dict(zip(self.regions, (share, 1 - share), strict=False))
            return dict(numbers(mixture(fractions, self.kind, stiffness)))

        def rate(change: Floats | float, more: float) -> Floats:
            ahead, behind = (described(stiffness + s * change, share + s * more) for s in (1, -1))
            return np.array([ahead[name] - behind[name] for name in names]) / 2

        found = described(stiffness, share)
        if not set(names) <= set(found):
            return found, {}
        rates = np.outer(rate(0.0, 1e-6) / 1e-6 / shares.size, np.ones(shares.size))
        step = 1e-4 * np.linalg.eigvalsh(stiffness)[0]
        for i, j in zip(*np.triu_indices(len(stiffness)), strict=True):
            change = np.zeros_like(stiffness)
            change[i, j] = change[j, i] = step
            rates += np.outer(rate(change, 0.0) / step, slopes[:, i, j])
        return found, dict(zip(names, rates.reshape(-1, *self.counts), strict=True))

    @cached_property
    def _points(self) -> Floats:
        """The corners of the standard path and points between, and more if there is no symmetry."""
        zone = Zone(self.lattice)
        points = zone.route(None, 1 + (1 + (zone.dim > 1)) * (len(zone.standard) - 1)).points
        if len(self.symmetries) == 1:
            points = np.vstack([points, zone.grid(4)])
        return np.unique(points, axis=0)

    def _gaps(self, shares: Floats, bands: list[int]) -> tuple[dict[str, float], Rates]:
        count = max(bands) + 3
        solved = share_out(
            self._comm, lambda k: self._grid.frequencies(shares, k, count), self._points
        )
        frequencies, slopes = (np.array(own) for own in zip(*solved, strict=True))

        def edge(among: slice, sign: int) -> tuple[float, Floats]:
            exponents = sign * np.log(frequencies[:, among]) / _BLEND
            value = float(np.exp(sign * _BLEND * logsumexp(exponents)))
            weights = value * softmax(exponents) / frequencies[:, among]
            return value, np.tensordot(weights, slopes[:, among], 2).reshape(self.counts)

        found, rates = {}, {}
        for band in bands:
            (low, by_low), (high, by_high) = edge(slice(band), 1), edge(slice(band, None), -1)
            found[f"gap({band})"] = relative_gap(low, high)
            rates[f"gap({band})"] = 4 * (low * by_high - high * by_low) / (high + low) ** 2
        return found, rates
