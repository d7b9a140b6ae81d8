"""A smooth, random offset of the geometry, which lets a lattice break its symmetry."""

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.model.domain import Imperfection

_WAVES = 24
# In tiles. Buckling patterns repeat every tile or every second one.
_SHORTEST, _LONGEST = 0.8, 4.0
# That of a well-made part, as a share of the tile or of the column.
USUAL_AMPLITUDE = 1e-3
# A body that is shorter than this many times its width is no column.
_SLENDER = 4


def slender_axes(tiling: Tiling) -> tuple[int, list[int]]:
    """A domain's longest axis with ends, and those across which it can bend as a column."""
    lengths = np.linalg.norm(tiling.edges, axis=1) * ~tiling.periodic
    thin = (lengths > 0) & (_SLENDER * lengths <= lengths.max())
    return int(lengths.argmax()), np.flatnonzero(thin).tolist()


def node_offsets(imperfection: Imperfection, tiling: Tiling, xi: Floats) -> Floats:
    """This rank's `[tile][node][component]`, for nodes at the lattice coordinates xi."""
    dim, counts, lattice = len(tiling.counts), tiling.extent, tiling.whole.lattice
    index, xi = tiling.index * tiling.size + tiling.shift, xi * tiling.size
    random = np.random.default_rng(imperfection.seed)
    lengths = np.linalg.norm(lattice, axis=1)
    offsets, square = np.zeros((len(tiling), len(xi), dim)), 0.0
    for axis in range(dim):
        for _ in range(_WAVES):
            # Half waves across the domain; a periodic axis needs whole ones.
            unit = np.where(tiling.periodic, 2, 1)
            wanted = 2 * counts * random.uniform(1 / _LONGEST, 1 / _SHORTEST, dim)
            numbers = np.pi / counts * unit * np.maximum(np.round(wanted / unit), 1)
            phases, size = random.uniform(0, 2 * np.pi, dim), random.standard_normal()
            phases[axis] *= tiling.periodic[axis]
            wave = np.full((len(tiling), len(xi)), size)
            for along in range(dim):  # sin(a + b), with a by tile and b by node.
                a = numbers[along] * index[:, along] + phases[along]
                b = numbers[along] * xi[:, along]
                wave *= np.outer(np.sin(a), np.cos(b)) + np.outer(np.cos(a), np.sin(b))
            offsets[:, :, axis] += wave
            square += size**2 / 2**dim
    directions = lattice / lengths[:, None]
    offsets *= imperfection.amplitude * lengths.min() / np.sqrt(square)
    along, across = slender_axes(tiling.whole)
    if imperfection.bow:  # The second wave starts the modes in which one end sways.
        angle = np.pi / counts[along] * (index[:, None, along] + xi[:, along])
        wave = (
            imperfection.bow
            * counts[along]
            * lengths[along]
            * (np.sin(angle) + np.sin(2 * angle) / 4)
        )
        offsets[:, :, across] += wave[:, :, None]
    return offsets @ directions
