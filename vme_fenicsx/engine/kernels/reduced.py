"""The force of reduced tiles, and the prediction of a stage, in C."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Floats, Ints, aligned, aligned_zeros, narrowed
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.generate import kernel_source
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.vector import VectorKernel
from vme_fenicsx.model.materials import Kind

# The widest vectors pad a tile's functions and points to a multiple of this, so those are free.
PADDING = 8


@dataclass(frozen=True)
class TileForce:
    """The energy of a reduced tile: exact in its quadratic part, and by cubature beyond it.

    Each component of the displacement has one coefficient for each function.

    Attributes:
        stiffness: At rest, by component and function, and again by component and function.
        gradients: Of the functions, by point, direction and function.
        weights, regions: Of the points.
        mean: The weights, by direction and function, of the tile's mean gradient.
        position: The coefficients of the undeformed position, by direction and function.
        rotates: Whether the energy is taken in a frame that turns with the tile.
    """

    kind: Kind
    stiffness: Floats
    gradients: Floats
    weights: Floats
    regions: Ints
    mean: Floats
    position: Floats
    rotates: bool


def integrated_stiffness(moduli: Floats, gradients: Floats, weights: Floats) -> Floats:
    """The stiffness that some points see, indexed like that of `TileForce`."""
    stresses = np.einsum("p,pijkl,plb->pjikb", weights, moduli, gradients)
    return np.tensordot(gradients, stresses, ((0, 1), (0, 1))).swapaxes(0, 1)


class ReducedKernel:
    """Works on vectors of unknowns that have their components side by side.

    Args:
        fine: The kernel of the same tiles with all their nodes.
        forces: One for each of its kinds.
        unknowns: For each tile, the unknown of each function.
    """

    def __init__(self, fine: VectorKernel, forces: Sequence[TileForce], unknowns: Ints) -> None:
        self._fine, self._lanes = fine, fine.layout.lanes
        self._laws = list(dict.fromkeys(m.law for force in forces for m in force.kind))
        laws = self._laws or fine.laws  # This rank may have no tiles.
        code = f"{kernel_source(tuple(laws), 1, 1, False)}\n{native.source('reduced.c')}"
        self._library = native.load(code, self._lanes)
        self.predict = self._library.predict
        self._groups = [
            self._group(force, unknowns[fine.kind_of_tile == number])
            for number, force in enumerate(forces)
        ]

    def _group(self, force: TileForce, unknowns: Ints) -> Struct:
        lanes = self._lanes
        dim, functions = force.mean.shape
        spare = -functions % lanes
        width = functions + spare

        # Each vector of points has one law. Spare lanes repeat a point, with no weight.
        numbers = np.array([self._laws.index(m.law) for m in force.kind])[force.regions]
        chosen, weights = np.zeros(0, dtype=int), np.zeros(0)
        for number in np.unique(numbers):
            some = np.flatnonzero(numbers == number)
            chosen = np.r_[chosen, np.pad(some, (0, -len(some) % lanes), mode="edge")]
            weights = np.r_[weights, np.pad(force.weights[some], (0, -len(some) % lanes))]
        rows = [self._fine.lane_data(material, material) for material in force.kind]
        count = max(map(len, rows))
        table = np.array([row + [0.0] * (count - len(row)) for row in rows])
        data = np.column_stack([weights, table[force.regions[chosen]]])

        moduli = np.array([material.moduli for material in force.kind])[force.regions]
        integrated = integrated_stiffness(moduli, force.gradients, force.weights)
        stiffness = np.pad(integrated - force.stiffness, ((0, 0), (0, spare)) * 2)
        gradient = np.pad(force.gradients[chosen], ((0, 0), (0, 0), (0, spare)))
        gradient = gradient.transpose(2, 1, 0).reshape(width, -1)
        return self._library.struct(
            "Group",
            tiles=len(unknowns),
            functions=functions,
            width=width,
            points=len(chosen),
            data_count=count + 1,
            rotate=force.rotates,
            unknowns=narrowed(unknowns),
            laws=numbers[chosen[::lanes]].astype(np.int64),
            data=aligned(data.reshape(-1, lanes, count + 1).swapaxes(1, 2)),
            stiffness=self._panels(stiffness.reshape(dim * width, -1)),
            gradient=self._panels(gradient),
            divergence=self._panels(-gradient.T),
            mean=aligned(np.pad(force.mean, ((0, 0), (0, spare)))),
            position=aligned(np.pad(force.position, ((0, 0), (0, spare)))),
            work=aligned_zeros(self._library.BATCH * dim * (2 * width + dim * len(chosen))),
        )

    def _panels(self, matrix: Floats) -> Floats:
        width = self._lanes * (4 if self._lanes == 8 else 2)
        panels = [matrix[:, first : first + width] for first in range(0, matrix.shape[1], width)]
        return aligned(np.concatenate([np.zeros(0), *(panel.ravel() for panel in panels)]))

    def subtract_force(self, u: Floats, f: Floats, report: Struct) -> None:
        """Subtract this rank's internal force from f."""
        for group in self._groups:
            self._library.reduced_force(group, u, f, report)

    def energy(self, u: Floats) -> Floats:
        """This rank's strain energy, and the largest relative stress left in plane stress."""
        sums = np.zeros(2)
        for group in self._groups:
            self._library.reduced_energy(group, u, sums)
        return sums

    def raise_square(self, u: Floats, rest: Floats, most: Floats) -> None:
        """Raise an array of one to each kind's squared frequency at rest, times its stiffening."""
        for group, square in zip(self._groups, rest.tolist(), strict=True):
            self._library.reduced_stiffening(group, u, square, most)
