"""How a cell's mesh moves when a parameter of its shape changes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.elements import lagrange
from vme_fenicsx.model.mesh import CellMesh

# The relative change of the parameter between the meshes that are compared.
_STEP = 1e-5


class Motion(NamedTuple):
    """The derivatives of a mesh's points and lattice by a parameter.

    Attributes:
        smooth: Whether the mesher itself moves every node so.
    """

    points: Floats
    lattice: Floats
    smooth: bool


def moved(mesh: CellMesh, motion: Motion, change: float) -> CellMesh:
    """A mesh after a small change of the parameter."""
    points, lattice = mesh.points + change * motion.points, mesh.lattice + change * motion.lattice
    return replace(mesh, points=points, lattice=lattice, twin=None)


def motion_of(mesh: CellMesh, value: float, make: Callable[[float], CellMesh]) -> Motion | None:
    """That of a mesh whose parameter has a value, or None if its outline cannot be followed.

    A mesher of triangles fills the same outline differently after the smallest change. Then only
    the nodes of the outline are followed, and the others move as if springs held them.
    """
    step, others = _STEP * (abs(value) or 1), {}
    for change in (step, -step):
        with suppress(InputError):
            others[change] = make(value + change)
    alike = [o for o in others.values() if np.array_equal(o.elements, mesh.elements)]
    if len(alike) == 2:
        ahead, behind = ((other.points - mesh.points) / step for other in alike)
        if np.abs(ahead + behind).max() <= 1e-3 * np.abs(ahead).max():
            lattice = (alike[0].lattice - alike[1].lattice) / (2 * step)
            return Motion((ahead - behind) / 2, lattice, True)
    outline, rates = _outline(mesh), []
    for change, other in others.items():
        theirs = other.points[_outline(other)]
        distance, nearest = KDTree(theirs).query(mesh.points[outline])
        if len(theirs) == len(outline) and distance.max() < 10 * _STEP * np.ptp(mesh.points):
            shift = theirs[nearest] - mesh.points[outline]
            rates.append((shift / change, (other.lattice - mesh.lattice) / change))
    if not rates:
        return None
    points, lattice = (np.mean(own, axis=0) for own in zip(*rates, strict=True))
    return Motion(_extended(mesh, outline, points), lattice, False)


def _outline(mesh: CellMesh) -> Ints:
    """The nodes on the boundary of any region."""
    local = np.array(lagrange(mesh.element_type, mesh.order).entity_closure_dofs[-2])
    facets = np.sort(mesh.elements[:, local], axis=2).reshape(-1, local.shape[1])
    labelled = np.column_stack([facets, np.repeat(mesh.regions, len(local))])
    distinct, counts = np.unique(labelled, axis=0, return_counts=True)
    return np.unique(distinct[counts == 1, :-1])


def _extended(mesh: CellMesh, given: Ints, values: Floats) -> Floats:
    """Values at some nodes, continued to all others by springs between the nodes of an element."""
    first, second = (mesh.elements[:, own].ravel() for own in _pairs(mesh.elements.shape[1]))
    stiffness = 1 / ((mesh.points[first] - mesh.points[second]) ** 2).sum(axis=1)
    springs = sp.csr_array((stiffness, (first, second)), (len(mesh.points),) * 2)
    free = np.setdiff1d(mesh.elements, given)
    result = np.zeros_like(mesh.points)
    result[given] = values
    if len(free):
        laplacian = sp.csr_array(sp.diags_array(springs.sum(axis=1)) - springs)[free]
        result[free] = splu(sp.csc_array(laplacian[:, free])).solve(-(laplacian @ result))
    return result


def _pairs(count: int) -> tuple[Ints, ...]:
    return np.nonzero(~np.eye(count, dtype=bool))
