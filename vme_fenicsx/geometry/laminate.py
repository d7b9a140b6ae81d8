"""The built-in laminate: layers across x, in one, two or three dimensions."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.mesh import cell_mesh, check_count
from vme_fenicsx.model.mesh import CellMesh


def laminate(
    size: Sequence[float],
    layers: Sequence[tuple[str, float]],
    elements: int | Sequence[int],
    scale: float = 1.0,
) -> CellMesh:
    """A box of layers.

    Args:
        size: Its length along each axis.
        layers: The region and the fraction of the length of each layer.
        elements: The count along each axis. One number is the count along x; the other axes then
            get elements about as long, and no more of them.
    """
    dim = len(size)
    if isinstance(elements, int):
        elements = [int(np.clip(round(elements * s / size[0]), 1, elements)) for s in size]
    if len(elements) != dim:
        raise InputError(f"cell.elements: expected one number, or {dim} as in cell.size")
    check_count(math.prod(elements), "cell.elements is too large")
    fractions = np.array([fraction for _, fraction in layers])
    if abs(fractions.sum() - 1) > 1e-5:
        raise InputError(f"cell.layers: the fractions add up to {fractions.sum():g}, not 1")
    if elements[0] < len(layers):
        raise InputError(f"cell.elements: {len(layers)} layers need at least as many elements")
    counts = np.ones(len(layers), dtype=int)
    for _ in range(elements[0] - len(layers)):
        counts[np.argmax(fractions * elements[0] - counts)] += 1

    widths = np.repeat(fractions / fractions.sum() / counts, counts)
    ticks = [size[0] * np.concatenate([[0], np.cumsum(widths)])]
    ticks += [np.linspace(0, s, n + 1) for s, n in zip(size[1:], elements[1:], strict=True)]
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, dim)
    lower = np.indices(elements).reshape(dim, -1).T
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))[:, ::-1]
    nodes = np.ravel_multi_index(tuple((lower[:, None] + corners).T), [len(t) for t in ticks]).T

    names = list(dict.fromkeys(name for name, _ in layers))
    regions = np.repeat([names.index(name) + 1 for name, _ in layers], counts)[lower[:, 0]]
    element_type = ("interval", "quadrilateral", "hexahedron")[dim - 1]
    return cell_mesh(
        points, nodes, element_type, regions, names=dict(enumerate(names, 1)), scale=scale
    )
