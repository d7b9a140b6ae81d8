"""Full tiles with gradient inertia: their mass matrix, and their batch."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.lanes import to_lanes
from vme_fenicsx.engine.kernels.vectors import Sparse
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.full import FullBatch
from vme_fenicsx.engine.tiles.inertia import GradientInertia, densities
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.trace import Trace


class ScaledMass:
    """The mass M = D + τ² L of a rank's tiles, each by itself.

    Kinds whose densities are in proportion have the same matrix but for a factor.

    Attributes:
        mixes: The distinct sets of densities, each with 1 in the first region.
        mix, scale: For each of the body's kinds, its set and its factor.
    """

    def __init__(self, body: Body, inertia: GradientInertia, time: float) -> None:
        self.body, self.inertia, self.time = body, inertia, time
        table = np.array([densities(kind) for kind in body.kinds or [body.reference]])
        self.scale = table[:, 0]
        ratios = table / table[:, :1]
        _, first, self.mix = np.unique(
            np.log(ratios).round(13), axis=0, return_index=True, return_inverse=True
        )
        self.mixes = ratios[first]
        self._added = [time**2 * inertia.laplacian(mix) for mix in self.mixes]
        self._layers: dict[bytes, Floats] = {}

    def matrices(self) -> list[sp.csr_array]:
        """M for each set of densities, on one component."""
        return [self.inertia.mass(mix, self.time) for mix in self.mixes]

    def times(self, matrices: list[sp.csr_array], values: Floats) -> Floats:
        """This body's part of a nodal array times a matrix for each set of densities."""
        layout, kinds = self.body.layout, self.body.kind_of_tile
        rows = layout.by_tile(values).swapaxes(0, 1) * self.scale[kinds, None]
        for number, matrix in enumerate(matrices):
            tiles = slice(None) if len(matrices) == 1 else self.mix[kinds] == number
            some = rows[:, tiles]
            rows[:, tiles] = (matrix @ some.reshape(layout.nodes, -1)).reshape(some.shape)
        return to_lanes(rows.swapaxes(0, 1), layout.lanes).ravel()

    @cached_property
    def _inertias(self) -> list[tuple[Sparse, int, Floats]]:
        """For each set of densities: the added matrix, the first block with it, and the factors."""
        layout, kinds, found = self.body.layout, self.body.kind_of_tile, []
        for number, matrix in enumerate(self._added):
            scales = np.where(self.mix[kinds] == number, self.scale[kinds], 0)
            if len(used := np.flatnonzero(scales) // layout.lanes):
                own = scales[used[0] * layout.lanes : (used[-1] + 1) * layout.lanes]
                factors = to_lanes(np.repeat(own[:, None], layout.dim, axis=1), layout.lanes)
                found.append((Sparse(matrix), int(used[0]), factors))
        return found

    def add_energy(self, v: Floats, total: Floats, weight: float = 1.0) -> None:
        """Add a multiple of the added inertia's kinetic energy to a sum. It can be captured."""
        blocks = self.body.layout.shaped(v)
        for matrix, first, factors in self._inertias:
            matrix.add_quadratic(blocks[first : first + len(factors)], factors, total, weight / 2)

    def layer(self, kind: Kind, nodes: Ints) -> Floats:
        """The `GradientInertia.layer_mass` of a kind of tile."""
        density = densities(kind)
        mix = density / density[0]
        if (key := np.log(mix).round(13).tobytes() + nodes.tobytes()) not in self._layers:
            self._layers[key] = self.inertia.layer_mass(mix, self.time, nodes)
        return density[0] * self._layers[key]


class ScaledBatch(FullBatch):
    """A sweep leaves forces on all nodes, for the space to solve with the mass."""

    def __init__(self, mass: ScaledMass, trace: Trace, bound: FrequencyBound) -> None:
        super().__init__(mass.body, trace, finishes=False, bound=bound)
        self._mass = mass

    def add_kinetic_energy(self, v: Floats, total: Floats, weight: float = 1.0) -> None:
        super().add_kinetic_energy(v, total, weight)
        self._mass.add_energy(v, total, weight)
