"""The matrices of one kind of tile on a reduced cell."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.reduced import TileForce
from vme_fenicsx.engine.spaces.reduced import mass
from vme_fenicsx.engine.spaces.reduced.cell import ReducedCell
from vme_fenicsx.engine.spaces.reduced.kinematics import centred, mean_gradient, rotates
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.materials import Kind


@cached_on_cell(maxsize=16)
def fine_stiffness(cell: UnitCell, kind: Kind) -> sp.csr_array:
    """The stiffness of a tile at rest, by node and then component."""
    return cell.stiffness(kind)


def projected_stiffness(cell: UnitCell, kind: Kind, functions: Floats) -> Floats:
    """The same on some scalar functions, by component and function, twice over."""
    fine, axes = fine_stiffness(cell, kind), range(cell.dim)
    blocks = [
        [functions.T @ (fine[i :: cell.dim, j :: cell.dim] @ functions) for j in axes] for i in axes
    ]
    return np.array(blocks).swapaxes(1, 2)


def point_gradients(cell: UnitCell, functions: Floats, points: Ints) -> Floats:
    """The gradients of some functions, by point, direction and function."""
    elements, local = np.divmod(points, cell.gradients.shape[1])
    return cell.gradients[elements, local].swapaxes(1, 2) @ functions[cell.connectivity[elements]]


@dataclass(frozen=True)
class Tile:
    """A kind of tile, in functions of its own that have the basis's traces and a diagonal mass.

    Attributes:
        change: Those functions as columns of coefficients in the basis.
        mass: Their diagonal mass.
        true_mass: Their mass matrix without the changes that make it diagonal.
        one: The coefficients of the constant function.
        frequency: The highest angular frequency of a free tile at rest.
    """

    change: Floats
    mass: Floats
    true_mass: Floats
    one: Floats
    force: TileForce
    frequency: float


@cached_on_cell(maxsize=8)
def build_tile(cell: UnitCell, reduced: ReducedCell, kind: Kind) -> Tile:
    """Project a kind of tile on a reduced cell."""
    basis = reduced.basis
    functions, count = basis.functions, basis.functions.shape[1]
    weighted = cell.mass(kind)[:, None] * functions
    true_mass = functions.T @ weighted
    affine = np.column_stack([np.ones(cell.nodes), centred(cell)])
    affine = np.linalg.solve(true_mass, weighted.T @ affine)
    stiffness = projected_stiffness(cell, kind, functions)

    # The sum over the components is a scalar stiffness that is about as high as any of theirs.
    scalar = np.einsum("iaib->ab", stiffness)
    heavier = mass.capped(true_mass, scalar, basis.covariance, affine[:, 0], reduced.cap)
    shared = count - int(basis.sizes[-1])
    change, diagonal = mass.diagonalise(heavier, basis.covariance, affine[:, 0], shared)

    stiffness = (change.T @ stiffness.swapaxes(1, 2) @ change).swapaxes(1, 2)
    affine = np.linalg.solve(change, affine)
    scale = np.tile(diagonal**-0.5, cell.dim)
    highest = np.linalg.eigvalsh(scale[:, None] * stiffness.reshape(len(scale), -1) * scale)[-1]
    force = TileForce(
        kind,
        stiffness,
        point_gradients(cell, functions, reduced.points) @ change,
        reduced.weights,
        cell.region[reduced.points // cell.gradients.shape[1]],
        mean_gradient(cell) @ functions @ change,
        affine[:, 1:].T,
        rotates([kind]),
    )
    true_mass = change.T @ true_mass @ change
    return Tile(change, diagonal, true_mass, affine[:, 0], force, float(np.sqrt(highest)))


@cached_on_cell(maxsize=8)
def mass_error(cell: UnitCell, reduced: ReducedCell, kind: Kind) -> Floats:
    """The matrix from a velocity, in the basis, to what the diagonal mass gets wrong of it.

    Its rows are the nodes where that error can be largest, such as a tile's corners.
    """
    tile = build_tile(cell, reduced, kind)
    wrong = np.eye(len(tile.mass)) - tile.true_mass / tile.mass[:, None]
    nodal = reduced.basis.functions @ tile.change @ wrong
    nodes = scipy.linalg.qr(nodal.T, mode="r", pivoting=True)[1][: len(wrong)]
    return np.linalg.solve(tile.change.T, nodal[nodes].T).T
