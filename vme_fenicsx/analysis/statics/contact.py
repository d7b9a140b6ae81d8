"""Contact without friction between a structure's nodes and rigid bodies that are fixed or driven.

Stiff springs hold the nodes that touch. Which those are is found by the primal-dual active set
method (Hintermüller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton
method"): a node is let go when a linear step would make its spring pull.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.integrate import quad_vec, solve_ivp
from scipy.spatial.transform import Rotation

from vme_fenicsx.analysis.statics.structure import Structure
from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.kernels.distance import SignedDistance
from vme_fenicsx.engine.terms.contact.surface import ExposedSurface
from vme_fenicsx.model.problem import Components, Problem, Rigid

# A spring's stiffness, over that of the stiffest element.
_STIFFNESS = 1e3
# As shares of a tile: a node this near touches at the start, and one this deep is taken hold of.
_NEAR, _DEEP = 1e-9, 1e-12
# The square of a slope that does not hold a loose specimen.
_SLIGHT = 0.15


def _vector(fields: Components, t: float) -> Floats:
    values = np.zeros(3)
    values[list(fields)] = [field.at(np.zeros((1, 3))).values(t)[0] for field in fields.values()]
    return values


def pose(rigid: Rigid, t: float) -> Floats:
    """The displacement and the rotation vector of a driven body, as two rows of three."""
    moved, turned = _vector(rigid.displacement, t), np.zeros(3)
    if rigid.velocity and t:
        moved += quad_vec(lambda s: _vector(rigid.velocity, s), 0, t, epsrel=1e-10)[0]
    if rigid.turns and t:

        def rate(s: float, axes: Floats) -> Floats:
            return np.cross(_vector(rigid.spin, s), axes.reshape(3, 3)).ravel()

        found = solve_ivp(rate, (0, t), np.eye(3).ravel(), rtol=1e-10, atol=1e-12, max_step=t / 20)
        turned = Rotation.from_matrix(found.y[:, -1].reshape(3, 3).T).as_rotvec()
    return np.array([moved, turned])


class Obstacle:
    """The shape of a rigid body."""

    def __init__(self, rigid: Rigid) -> None:
        self._rigid, self._axis = rigid, np.array(rigid.axis)
        self._surface = rigid.surface and SignedDistance(rigid.surface)
        self._across = np.eye(len(self._axis)) - np.outer(self._axis, self._axis)

    def depths(self, x: Floats, place: Floats) -> tuple[Floats, Floats]:
        """How deep some points are in it at a `pose`, and the outward normals there."""
        rigid, dim = self._rigid, x.shape[1]
        arms = x - rigid.centre - place[0, :dim]
        if not rigid.radius:
            return -arms @ self._axis, np.broadcast_to(self._axis, x.shape).copy()
        arms = arms if self._surface else arms @ self._across
        lengths = np.maximum(np.linalg.norm(arms, axis=1), 1e-300)
        depths, normals = rigid.radius - lengths, arms / lengths[:, None]
        if self._surface:
            turn = Rotation.from_rotvec(place[1]).as_matrix()[:dim, :dim]
            near = depths > -rigid.radius / 2
            heights, own = self._surface(arms[near] @ turn)
            depths[near], normals[near] = -heights, own @ turn.T
        return depths, normals

    def carries(self, x: Floats, start: Floats, end: Floats) -> Floats:
        """How far its surface moves at some points, from one `pose` to another."""
        dim, turns = x.shape[1], Rotation.from_rotvec([start[1], end[1]]).as_matrix()
        turn = (turns[0] @ turns[1].T - np.eye(3))[:dim, :dim] * bool(self._surface)
        return (x - self._rigid.centre - start[0, :dim]) @ turn + (end - start)[0, :dim]

    def tangents(self, x: Floats, place: Floats, borne: Floats) -> Floats:
        """The stiffness of unit springs at some points, which are compressed by `borne`."""
        (depths, normals), radius = self.depths(x, place), self._rigid.radius
        tangents = normals[:, :, None] * normals[:, None]
        if radius and not self._surface:
            return tangents - (borne / radius)[:, None, None] * (self._across - tangents)
        if self._surface:  # Under a hollow edge or corner, the way out turns with the point.
            inside = depths > _DEEP * radius
            x, steps = x[inside], 1e-2 * depths[inside, None]
            pushes, turned = depths[inside, None] * normals[inside], []
            for axis in np.eye(x.shape[1]):
                there, outwards = self.depths(x + steps * axis, place)
                turned.append((pushes - there[:, None] * outwards) / steps)
            found = np.stack(turned, axis=1)
            values, axes = np.linalg.eigh((found + found.swapaxes(1, 2)) / 2)
            stiff = np.abs(values - 1) < 0.05
            hollow = (stiff.sum(axis=1) > 1) & (stiff | (np.abs(values) < 0.05)).all(axis=1)
            held = (axes * stiff[:, None]) @ axes.swapaxes(1, 2)
            tangents[np.flatnonzero(inside)[hollow]] = held[hollow]
        return tangents


@dataclass(frozen=True)
class Touch:
    """The springs that act, each between a rigid body and a node.

    Attributes:
        pairs: The number of each one's body, times the count of all nodes, plus that of its node.
        entries: Its entries of a nodal vector, which has `size` in all.
        normals, forces, tangents: The body's normal there, the force on the node, its stiffness.
        noise: A pull below this is round-off.
    """

    pairs: Ints
    bodies: Ints
    entries: Ints
    size: int
    normals: Floats
    forces: Floats
    tangents: Floats
    noise: float = 0.0

    @property
    def pushes(self) -> Floats:
        """The forces along the normals."""
        return np.vecdot(self.forces, self.normals)

    @property
    def pulling(self) -> Bools:
        """Whether each must be let go."""
        return self.pushes < -self.noise - 1e-9 * self.pushes.max(initial=0)

    def nodal(self) -> Floats:
        """The forces as a nodal vector."""
        return np.bincount(self.entries.ravel(), self.forces.ravel(), self.size).astype(float)

    def matrix(self) -> sp.csr_array:
        """The stiffness, on nodal vectors."""
        rows, columns = np.broadcast_arrays(self.entries[:, :, None], self.entries[:, None])
        at = rows.ravel(), columns.ravel()
        return sp.csr_array((self.tangents.ravel(), at), (self.size, self.size))

    def hindered(self) -> sp.csr_array:
        """The motions into the bodies, as rows for nodal vectors, along the main ways they face.

        Without friction, a loose specimen would slip from under a round punch. So the slight
        slopes of the surfaces do not count, and a slide across them is left out like a free one.
        """
        shares = 1 / np.bincount(self.bodies)[self.bodies]
        sizes, ways = np.linalg.eigh((self.normals.T * shares) @ self.normals)
        main = ways[:, sizes > _SLIGHT * sizes[-1]]
        starts = np.arange(len(self.pairs) + 1) * self.entries.shape[1]
        parts = (self.normals @ main @ main.T).ravel(), self.entries.ravel(), starts
        return sp.csr_array(parts, (len(self.pairs), self.size))

    def after(self, step: Floats, carried: Floats | float = 0.0) -> "Touch":
        """The same springs after a step of the nodes and of their other ends, to first order."""
        change = (self.tangents @ (step[self.entries] - carried)[..., None])[..., 0]
        noise = 1e-14 * np.abs(self.tangents).max(initial=0) * np.abs(step).max()
        return replace(self, forces=self.forces - change, noise=noise)


class StaticContact:
    """The contact of a structure's exposed nodes with the rigid bodies of a problem.

    Args:
        stiffness: About that of the stiffest element.
    """

    def __init__(self, structure: Structure, problem: Problem, stiffness: float) -> None:
        rows, dim = structure.rows_at(ExposedSurface(structure.body).entries), structure.dim
        self._entries, self._rest = rows[:, None] * dim + np.arange(dim), structure.rest[rows]
        self._obstacles = [Obstacle(rigid) for rigid in problem.rigid]
        self.spring, self._length = _STIFFNESS * stiffness, structure.length
        # A faceted outline may overlap a body a little at rest, which is no load.
        at_rest = [own.depths(self._rest, np.zeros((2, 3)))[0] for own in self._obstacles]
        self._overlaps = np.maximum(np.concatenate(at_rest), 0)

    def carried(self, touch: Touch, u: Floats, start: Floats, end: Floats) -> Floats:
        """How far the bodies take the ends of some springs, from some poses to others."""
        x = self._rest[touch.pairs % len(self._rest)] + u[touch.entries]
        moves = enumerate(zip(self._obstacles, start, end, strict=True))
        return np.vstack([own.carries(x[touch.bodies == n], a, b) for n, (own, a, b) in moves])

    def touch(self, poses: Floats, u: Floats, last: Touch | None = None) -> Touch:
        """The springs at a displacement, which a step with the `last` ones may have reached."""
        x, placed = self._rest + u[self._entries], list(zip(self._obstacles, poses, strict=True))
        found = [own.depths(x, place) for own, place in placed]
        depths, normals = map(np.concatenate, zip(*found, strict=True))
        depths -= self._overlaps
        if last is None:
            acting, borne = depths > -_NEAR * self._length, np.maximum(depths, 0)
        else:
            acting, borne = depths > _DEEP * self._length, np.zeros(len(depths))
            acting[last.pairs] = ~last.pulling
            borne[last.pairs] = np.maximum(last.pushes, 0) / self.spring
        pairs = np.flatnonzero(acting)
        bodies, nodes = np.divmod(pairs, len(x))
        tangents = [
            own.tangents(x[nodes[bodies == n]], place, borne[pairs[bodies == n]])
            for n, (own, place) in enumerate(placed)
        ]
        forces = self.spring * depths[pairs, None] * normals[pairs]
        stiffness = self.spring * np.concatenate(tangents)
        return Touch(pairs, bodies, self._entries[nodes], len(u), normals[pairs], forces, stiffness)
