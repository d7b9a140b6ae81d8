"""The supports and the loads of a structure, at any value of the load parameter t."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.integrate import quad_vec

from vme_fenicsx.analysis.statics.contact import Touch, pose
from vme_fenicsx.analysis.statics.pressure import Follower
from vme_fenicsx.analysis.statics.structure import Structure
from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.terms.dashpots import dashpot_matrix
from vme_fenicsx.engine.terms.pressure import PressedFacets
from vme_fenicsx.engine.terms.traction import sample_traction
from vme_fenicsx.engine.tiles.facets import Facets, place
from vme_fenicsx.expressions.signals import Sampled
from vme_fenicsx.model.problem import Boundary, Problem


@dataclass(frozen=True)
class Load:
    """All that acts on a structure at one instant.

    Attributes:
        given: The nodal vector of the prescribed displacements.
        force: That of the forces that keep their direction.
        pressures: The values of each pressure at its points.
        resultants: Of the tractions, by reaction name and component.
        poses: The `pose` of each rigid body.
    """

    given: Floats
    force: Floats
    pressures: tuple[Floats, ...] = ()
    resultants: Floats = field(default_factory=lambda: np.zeros(0))
    poses: Floats = field(default_factory=lambda: np.zeros((0, 2, 3)))

    def _parts(self) -> tuple[Floats, ...]:
        return self.given, self.force, self.resultants, self.poses, *self.pressures

    def towards(self, other: "Load", share: float) -> "Load":
        """The load at some share of the straight way to another."""
        pairs = zip(self._parts(), other._parts(), strict=True)
        given, force, resultants, poses, *pressures = (a + share * (b - a) for a, b in pairs)
        return Load(given, force, tuple(pressures), resultants, poses)

    def nothing(self) -> "Load":
        """The same with every value zero."""
        given, force, resultants, poses, *pressures = map(np.zeros_like, self._parts())
        return Load(given, force, tuple(pressures), resultants, poses)

    def change(self, other: "Load") -> float:
        """The largest relative difference from another load, in any of its parts."""
        pairs = [(a, b) for a, b in zip(self._parts(), other._parts(), strict=True) if a.size]
        sizes = [(np.abs(a - b).max(), max(np.abs(a).max(), np.abs(b).max())) for a, b in pairs]
        return max((float(change / size) for change, size in sizes if size), default=0.0)


class Loads:
    """The conditions of a problem on a structure. Where supports overlap, the last one wins.

    Attributes:
        held: For each component of each joined node, its entry among the reactions, or -1.
        followers: Each pressure's facets.
    """

    def __init__(self, structure: Structure, problem: Problem) -> None:
        self._structure, self.problem, dim = structure, problem, structure.dim
        self.names = problem.reaction_names
        self.held = np.full(len(structure.masters) * dim, -1, dtype=np.int32)
        self._motions: list[tuple[Ints, int, Sampled]] = []
        self._tractions: list[tuple[Ints, sp.sparray, Sampled, int, float]] = []
        self.followers: list[Follower] = []
        self._absorbing: list[tuple[Boundary, Facets, int]] = []
        for boundary, facets in place(structure.body, problem):
            self._add(boundary, facets, self.names.index(boundary.name) * dim)
        self._body = [
            (component, per_mass, value.at(structure.points).check(problem.end))
            for per_mass, fields in enumerate((problem.force, problem.acceleration))
            for component, value in fields.items()
        ]

    def _add(self, boundary: Boundary, facets: Facets, column: int) -> None:
        structure, dim = self._structure, self._structure.dim
        end, rows = min(self.problem.end, boundary.until), structure.rows_of(facets)
        nodes = np.unique(structure.join[rows.ravel()].indices)  # A glued node is held by others.
        for order, fields in enumerate((boundary.displacement, boundary.velocity)):
            for component, value in fields.items():
                sampled = value.at(structure.wrapped(nodes)).check(end)
                self._motions.append((nodes * dim + component, order, sampled))
                self.held[nodes * dim + component] = column + component
        entries = structure.entries_of(facets)
        for i, value in boundary.traction.items():
            matrix, sampled = sample_traction(facets, value, end)
            own = entries[..., i].ravel()
            self._tractions.append((own, matrix, sampled, column + i, boundary.until))
        if boundary.pressure:
            pressed = PressedFacets(facets, boundary.pressure, end)
            by_node = np.ascontiguousarray(entries.swapaxes(0, 1))
            self.followers.append(Follower(pressed, by_node, column, boundary.until))
        if boundary.absorbing:
            self._absorbing.append((boundary, facets, column // dim))

    def prescribed(self, t: float, period: complex | None = None) -> np.ndarray:
        """The nodal vector of the supports' displacements.

        Args:
            period: The factor that turns a velocity into a displacement, in place of its integral.
        """
        values = np.zeros(len(self.held), dtype=np.result_type(period or 1.0))
        for entries, order, sampled in self._motions:
            if not order:
                values[entries] = sampled.values(t)
            elif period is not None:
                values[entries] = sampled.values(t) * period
            else:
                values[entries] = quad_vec(sampled.values, 0, t, epsrel=1e-10)[0] if t else 0
        return (self._structure.join @ values.reshape(-1, self._structure.dim)).ravel()

    def at(self, t: float) -> Load:
        """The load at a value of the load parameter."""
        tiles, dim = self._structure.tiles, self._structure.dim
        force, resultants = np.zeros(tiles.size), np.zeros(len(self.names) * dim)
        for entries, matrix, sampled, column, until in self._tractions:
            if t <= until:
                np.add.at(force, entries, nodal := matrix @ sampled.values(t))
                resultants[column] += nodal.sum()
        for component, per_mass, sampled in self._body:  # Lumped, as in a run.
            weights = tiles.lumped_mass[::dim] if per_mass else self._structure.volumes
            force[component::dim] += weights * sampled.values(t)
        pressures = tuple(follower.at(t) for follower in self.followers)
        poses = np.reshape([pose(rigid, t) for rigid in self.problem.rigid], (-1, 2, 3))
        return Load(self.prescribed(t), force, pressures, resultants, poses)

    def dashpots(self) -> sp.csr_array:
        """The force per velocity of the absorbing sides: a nodal vector for each reaction."""
        structure, parts = self._structure, self._absorbing
        shape = len(self.names) * structure.dim, structure.tiles.size
        if not parts:
            return sp.csr_array(shape)
        entries = [structure.entries_of(facets).ravel() for _, facets, _ in parts]
        return dashpot_matrix(parts, np.concatenate(entries), shape)

    def reactions(
        self, load: Load, u: Floats, unbalanced: np.ndarray, touch: Touch | None = None
    ) -> np.ndarray:
        """The force of each named boundary and rigid body on the structure, by component.

        Args:
            unbalanced: The nodal vector of the forces that the supports must supply.
        """
        dim, columns = self._structure.dim, self.held
        unbalanced = (self._structure.join.T @ unbalanced.reshape(-1, dim)).ravel()
        total = load.resultants.astype(unbalanced.dtype)
        np.add.at(total, columns[columns >= 0], unbalanced[columns >= 0])
        for follower, pressure in zip(self.followers, load.pressures, strict=True):
            total[follower.column :][:dim] += follower.force(pressure, u).sum(axis=(0, 1))
        if touch:  # The rigid bodies' columns come last.
            np.add.at(total.reshape(-1, dim), touch.bodies - len(load.poses), touch.forces)
        return total

    def turned_pressures(self, load: Load, u: Floats, change: np.ndarray) -> np.ndarray:
        """What a small change of the displacement adds to the reactions of a load's pressures."""
        dim = self._structure.dim
        total = np.zeros(len(load.resultants), dtype=change.dtype)
        for follower, pressure in zip(self.followers, load.pressures, strict=True):
            forces = follower.tangent(pressure, u) @ change
            total[follower.column :][:dim] += forces.reshape(-1, dim).sum(axis=0)
        return total
