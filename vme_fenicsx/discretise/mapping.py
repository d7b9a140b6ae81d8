"""The map of a domain, from `domain.map`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.schema import Case, DomainTable
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.errors import InputError
from vme_fenicsx.expressions.formula import parse_key
from vme_fenicsx.expressions.symbolic import ZERO, substitute, symbol
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import Block, Grid
from vme_fenicsx.model.mapping import DomainMap
from vme_fenicsx.model.mesh import CellMesh

# The points at which a map is sampled: in the whole box, and on each periodic side.
_SAMPLES = 2048
# As a share of a mapped tile: by how much two periodic sides may fail to fit.
_GAP = 1e-4
# A cell is made anew in its typical mapped size if a side of that differs by this factor.
_RESIZED = 1.05


def refuse_map(case: Case, command: str, remedy: str) -> None:
    """Refuse a mapped or filled domain in a command that needs a plain one."""
    for key in case.domain.given("map", "fill") if case.domain else ():
        raise InputError(f"domain.{key}: vme {command} needs a straight box of tiles. {remedy}")


def _shares(dim: int) -> Floats:
    return np.random.default_rng(0).uniform(0, 1, (_SAMPLES, dim))


def _typical_tangents(grid: Grid, mapping: DomainMap) -> Floats:
    """The images of the lattice vectors, at those of many points where they are not flat."""
    points = grid.origin + (_shares(len(grid.counts)) * grid.counts) @ grid.lattice
    tangents = mapping.tangents(points, grid.lattice)
    tangents = tangents[np.isfinite(tangents).all(axis=(1, 2))]
    lengths = np.linalg.norm(tangents, axis=2).prod(axis=1)
    tangents = tangents[np.abs(np.linalg.det(tangents)) > 1e-6 * lengths]
    if not len(tangents):
        raise InputError(
            f"domain.map: it flattens tile {[0] * len(grid.counts)} and all others, or is nowhere "
            "finite. Each straight coordinate must move a point in a direction of its own."
        )
    return tangents


def domain_map(table: DomainTable, grid: Grid, periodic: Sequence[bool]) -> DomainMap | None:
    """That of a domain, if it has one."""
    if table.map is None:
        return None
    dim, axes = len(periodic), AXES[: len(periodic)]
    given = table.map
    if isinstance(given, dict):
        given = list((dict(zip(axes, axes, strict=True)) | given).values())
    if len(given) != dim:
        raise InputError(
            f"domain.map: expected {dim} formula(s), one for each coordinate of the cell; found "
            f"{len(given)}."
        )
    formulas = tuple(
        parse_key(f"domain.map.{a}", f, axes) for a, f in zip(axes, given, strict=True)
    )
    mapping = DomainMap(formulas, np.zeros((dim, dim)))
    tile = np.median(np.linalg.norm(_typical_tangents(grid, mapping), axis=2), axis=0).min()
    for axis in np.flatnonzero(periodic):
        mapping.periods[axis] = _period(grid, mapping, int(axis), _GAP * tile)
    return mapping


def _period(grid: Grid, mapping: DomainMap, axis: int, gap: float) -> Floats:
    """The translation between two periodic sides, which is zero if they meet."""
    shares = _shares(len(grid.counts))
    shares[:, axis] = 0
    lower = grid.origin + (shares * grid.counts) @ grid.lattice
    jumps = mapping(lower + grid.counts[axis] * grid.lattice[axis]) - mapping(lower)
    jumps = jumps[np.isfinite(jumps).all(axis=1)]
    if (widest := np.linalg.norm(jumps, axis=1).max(initial=0)) <= gap:
        return np.zeros(len(grid.counts))
    if np.linalg.norm(jumps - jumps.mean(axis=0), axis=1).max() > gap:
        raise InputError(
            f"domain.periodic: domain.map leaves {AXES[axis]}min and {AXES[axis]}max up to "
            f"{widest:.3g} apart. Periodic sides must meet, or differ by a translation. To close "
            "a ring, let its angle grow by exactly 2*pi over all tiles. For a sector, remove "
            f"{AXES[axis]} from domain.periodic and support its sides."
        )
    return jumps.mean(axis=0)


def typical_stretch(grid: Grid) -> Floats | None:
    """The matrix that gives a straight point its typical mapped size, unless it has about that.

    Estimates of walls, waves and errors look at the cell alone. So a cell that the map scales or
    mirrors is first made in that size and hand, which leaves little more than bending to the map.
    """
    if grid.mapping is None:
        return None
    tangents = _typical_tangents(grid, grid.mapping)
    ratios = np.linalg.norm(tangents, axis=2) / np.linalg.norm(grid.lattice, axis=1)
    factors = np.array([float(f"{f:.3g}") for f in np.exp(np.log(ratios).mean(axis=0))])
    mirrors = np.sign(np.linalg.det(tangents) / np.linalg.det(grid.lattice)).sum() < 0
    if not mirrors and np.abs(np.log(factors)).max() < np.log(_RESIZED):
        return None
    factors[0] *= -1 if mirrors else 1
    return np.linalg.solve(grid.lattice, factors[:, None] * grid.lattice)


def stretched_grid(grid: Grid, stretch: Floats) -> Grid:
    """The same mapped tiles, whose straight box is stretched by a matrix on rows."""
    assert grid.mapping
    names = [symbol(axis) for axis in AXES[: len(stretch)]]
    back = [
        sum((name * float(factor) for name, factor in zip(names, column, strict=True)), ZERO)
        for column in np.linalg.inv(stretch).T
    ]
    formulas = substitute(grid.mapping.formulas, dict(zip(names, back, strict=True)))
    mapping = replace(grid.mapping, formulas=tuple(formulas))
    return Grid(grid.counts, grid.lattice @ stretch, grid.origin @ stretch, mapping)


def stretched_cell(cell: UnitCell, stretch: Floats) -> UnitCell:
    """A cell whose mesh is stretched by such a matrix."""

    def stretched(mesh: CellMesh) -> CellMesh:
        twin = mesh.twin
        return replace(
            mesh,
            points=mesh.points @ stretch,
            lattice=mesh.lattice @ stretch,
            twin=twin and (lambda: stretched(twin())),
        )

    return unit_cell(stretched(cell.source), cell.degree, cell.quadrature_degree)


def check_isotropic(block: Block) -> None:
    """Refuse a material that has axes of its own, since those would not turn with the tiles."""
    dim = block.cell.dim
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((dim, dim)))[0]
    for label, material in zip(block.cell.labels, block.reference, strict=True):
        turned = np.einsum("ijkl,ia,jb,kc,ld->abcd", material.moduli, *[turn] * 4)
        if np.abs(turned - material.moduli).max() > 1e-6 * np.abs(material.moduli).max():
            raise InputError(
                f"domain.map: the material of region '{label}' is anisotropic, and its axes "
                "cannot turn with the tiles. Use an isotropic one, or resolve its layers or "
                "fibres in the cell."
            )
