"""Arrays and pictures of region numbers, as from a scan. Each voxel is one element."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.arrays import AXES, Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.mesh import MAX_ELEMENTS, cell_mesh, lattice_vectors
from vme_fenicsx.geometry.readers.voxel_files import COARSER, Voxels, load_voxels
from vme_fenicsx.geometry.shapes.parts import with_pores
from vme_fenicsx.model.mesh import CellMesh

_MOST_REGIONS = 200


def _continues(solid: Any) -> bool:
    """Whether the last layer differs from the first, but about as other neighbouring layers do."""
    steps = (solid != np.roll(solid, -1, axis=0)).reshape(len(solid), -1).sum(axis=1)
    return bool((solid[0] & solid[-1]).any() and 0 < steps[-1] <= 2 * steps[:-1].max(initial=0))


def _sides(voxels: Voxels, size: Sequence[float] | None, spacing: Sequence[float] | None) -> Any:
    """Those of the box that the array fills."""
    dim = voxels.values.ndim
    for key, given in (("size", size), ("spacing", spacing)):
        if given and len(given) not in (1, dim):
            raise InputError(
                f"cell.{key}: expected 1 or {dim} numbers, since the array has {dim} axes"
            )
    if size and len(size) == dim:
        return size
    steps = np.broadcast_to(spacing or voxels.spacing or 1.0, dim)
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError("the spacing of its voxels cannot be read. Give it as cell.spacing")
    counts = np.array(voxels.values.shape)
    if not size and (spacing or (voxels.spacing and voxels.calibrated)):
        return counts * steps
    return (size or [1.0])[0] * counts / counts[0] * (steps / steps[0])


def read_voxels(
    path: Path,
    size: Sequence[float] | None = None,
    void: Sequence[int] = (),
    *,
    lattice: Sequence[Sequence[float]] | None = None,
    scale: float = 1.0,
    region_data: str | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    pixels: str | None = None,
    degree: int = 1,
    materials: Collection[str] = (),
    repeats: Collection[str] = AXES,
) -> CellMesh:
    """The cell of the voxels that are not void.

    Args:
        size: The sides of the box that the array fills, or its length along x.
        axes, spacing, pixels: As in `[cell]`.
        degree: Of the elements that the cell will have, which limits their number.
        materials: The regions that the case gives a material, by name or number.
        repeats: The axes across which the cell meets itself.
    """

    def described(values: Any) -> bool:
        solid = [str(number) for number in np.unique(values).tolist() if number not in void]
        return set(solid) <= set(materials) or (len(solid) == 1 and "solid" in materials)

    voxels = load_voxels(path, region_data, axes, pixels, described)
    values = voxels.values
    dim, numbers = values.ndim, np.unique(values)
    if not (np.abs(numbers) < 2**53).all() or (numbers % 1).any() or len(numbers) > _MOST_REGIONS:
        raise InputError(
            f"expected a few whole numbers, one for each region, but it has {len(numbers)} values "
            f"from {numbers[0]:g} to {numbers[-1]:g}. Segment it first, as with a threshold"
        )
    solid = ~np.isin(values, void)
    count, most = int(solid.sum()), MAX_ELEMENTS // (8 if (dim, degree) == (3, 2) else 1)
    if not count:
        raise InputError("every voxel is void. Check cell.void")
    if count > most:
        linear = ". With cell.degree = 1 it would fit" * (count <= MAX_ELEMENTS)
        raise InputError(
            f"it is too large: it has {count:,} solid voxels, and the limit is {most:,}. "
            f"{COARSER}{linear}"
        )
    regions = [int(number) for number in numbers if number not in void]
    names = {regions[0]: "solid"} if len(regions) == 1 and "solid" in materials else {}
    if materials and not names and (bare := [n for n in regions if str(n) not in materials]):
        raise InputError(
            f"its voxels numbered {bare[0]} have no material. Add [materials.{bare[0]}], or list "
            f"the number in cell.void if they are empty. It holds {numbers.astype(int).tolist()}"
        )
    vectors = (
        np.diag(_sides(voxels, size, spacing)) if lattice is None else lattice_vectors(lattice, dim)
    )

    # Tiles are joined where their faces hold the same material, so cut through the first layer.
    cut = [axis for axis in range(dim) if AXES[axis] in repeats]
    cut = [axis for axis in cut if _continues(np.moveaxis(solid, axis, 0))]
    ticks = [np.arange(n + 1) / n for n in values.shape]
    for axis in cut:
        ticks[axis] = np.append(np.maximum(ticks[axis] - ticks[axis][1] / 2, 0), 1)
    padding = [(0, int(axis in cut)) for axis in range(dim)]
    values, solid = (np.pad(array, padding, "wrap") for array in (values, solid))
    mesh = _boxes(ticks, np.argwhere(solid), values[solid], vectors * scale)
    note = (
        f"The first and the last layer of voxels differ across {', '.join(AXES[a] for a in cut)}. "
        "So that tiles join, the cell is shifted by half a voxel and cut through its first layer."
    )
    return replace(with_pores(mesh), names=names, warnings=(note,) * bool(cut))


def _boxes(ticks: list[Any], lower: Ints, regions: Ints, lattice: Any) -> CellMesh:
    """Some boxes of a grid, in their place in the tile even if its first layers are empty."""
    dim, shape = len(ticks), [len(along) for along in ticks]
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))[:, ::-1]
    nodes = np.ravel_multi_index(tuple((lower[:, None] + corners).T), shape).T
    used, nodes = np.unique(nodes, return_inverse=True)
    indices = np.unravel_index(used, shape)
    points = np.column_stack([along[i] for along, i in zip(ticks, indices, strict=True)]) @ lattice
    element_type = ("interval", "quadrilateral", "hexahedron")[dim - 1]
    mesh = cell_mesh(points, nodes, element_type, regions, lattice=lattice)
    return replace(mesh, points=points)
