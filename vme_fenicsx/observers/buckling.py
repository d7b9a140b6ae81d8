"""The watch for a perfect body that is compressed beyond its buckling load."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from vme_fenicsx.analysis.lattice.buckling import load_ratios
from vme_fenicsx.analysis.lattice.periodic import Lattice
from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.spaces.reduced.kinematics import mean_gradient
from vme_fenicsx.engine.stepping.observer import Sampler, Snapshot
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.erosion import has_cracked
from vme_fenicsx.engine.tiles.imperfection import USUAL_AMPLITUDE, slender_axes
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.engine.tiles.straightened import straightened
from vme_fenicsx.model.faces import axis_of, sides
from vme_fenicsx.model.materials import long_term
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.thickness import thinnest_wall
from vme_fenicsx.parallel import on_root

# The share of the linear buckling load from which an imperfection matters.
_ONSET = 0.8
# A passing wave may exceed that load. It counts once an imperfection would have grown by e to this.
_GROWTH = 1.5
# No known cell buckles below this share of the strain that its proportions suggest.
_CAUTION = 0.1
# By dimension, the unknowns of a cell whose eigenproblem would take longer than a short run.
_MOST_DOFS = {2: 100_000, 3: 20_000}
# For every so many tiles of a body, one more must share a shortening before it counts.
_TILES_FOR_ONE_MORE = 32
# The fewest steps between two looks, which keeps their cost below a few per cent.
_LEAST_STEPS = 24


def _mean_deformation(body: Body, weights: Floats, u: Floats) -> Floats:
    """F in each of a body's tiles, from the axes of the cell."""
    layout, dim = body.layout, body.dim
    gradients = weights @ layout.own(u).reshape(layout.blocks, layout.nodes, dim * layout.lanes)
    gradients = gradients.reshape(-1, dim, dim, layout.lanes).transpose(0, 3, 2, 1)
    H = np.nan_to_num(gradients.reshape(-1, dim, dim)[: layout.tiles])
    if body.geometry is None:
        return H + np.eye(dim)
    if body.living is not None:  # A cut tile counts as at rest.
        H[~body.living.all(axis=1)] = 0
    left, _, right = np.linalg.svd(body.geometry.means)
    return (H @ np.linalg.inv(body.geometry.means) + np.eye(dim)) @ left @ right


def _shared_strain(body: Body, strains: Floats) -> float:
    """The largest shortening that up to three tiles a side have in common. Collective.

    Tiles under a narrow load deform unlike each other, so an imperfection changes little there.
    """
    count = min(3**body.dim, 1 + body.tiling.with_sleepers // _TILES_FOR_ONE_MORE)
    largest = np.sort(np.append(strains, np.zeros(count)))[-count:]
    return float(np.sort(np.concatenate(body.comm.allgather(largest)))[-count])


def _least_buckling_strain(body: Body) -> float:
    """A cautious guess, from the slenderness of the walls and the contrast of the materials."""
    cell = body.cell
    shares, shears = cell.weights.sum(axis=1), [m.moduli[0, 1, 0, 1] for m in body.reference]
    # Rosen's mode: the mean of the shear compliances resists, and that of the moduli is loaded.
    rosen = 1 / (np.average(shears, weights=shares) * np.average(1 / np.array(shears), 0, shares))
    if shares.sum() > (1 - 1e-9) * cell.volume:
        return _CAUTION * rosen if rosen < 1 - 1e-9 else math.inf
    walls = (thinnest_wall(cell) / np.linalg.norm(cell.lattice, axis=1).max()) ** 2
    return float(_CAUTION * min(rosen, walls))


def _column(body: Body, problem: Problem) -> tuple[int, float, float] | None:
    """If the whole body can buckle as a column: its axis, radius of gyration and Euler's strain."""
    tiling, problem = body.tiling.whole, straightened(problem, body.tiling)
    axis, across = slender_axes(tiling)
    held = [(sides(body.dim).get(b.on), b) for b in problem.boundaries if b.holds]
    for place, boundary in held:
        if place is None or axis_of(place) != axis:  # It is guided along its length.
            across = [a for a in across if a not in boundary.displacement | boundary.velocity]
    beside = any(r.radius or np.abs(tiling.edges @ r.axis).argmax() != axis for r in problem.rigid)
    if beside or not across:
        return None
    lengths = np.linalg.norm(tiling.edges, axis=1)
    radius = lengths[across].min() / math.sqrt(12)
    ends = len({place for place, _ in held}) + len(problem.rigid)
    return axis, float(radius), float(math.pi * radius / lengths[axis] / (1 + (ends < 2))) ** 2


class BucklingWatch(Sampler):
    """Finds whether a perfect body would have buckled: in its cells, or as a column.

    The most shortened tile of each part stands for the part. Only when it is shortened so far that
    it might buckle is the eigenproblem solved, and again when it has been shortened much further.
    Tiles that are not full count as at rest.
    """

    name = "buckling"

    def __init__(self, body: Body, problem: Problem) -> None:
        super().__init__(problem.end)
        self._body, self._preloaded, self._column = body, problem.preloaded, _column(body, problem)
        self._weights = [mean_gradient(part.cell) for part in body.parts]
        self._since, self._growth, self._usual_gap = 0.0, [0.0, 0.0], self._gap
        # By part, and last for the column: the shortening at the start.
        self._start = [0.0] * (len(body.parts) + 1)
        # By part: the shortening at which to test again, and the waves of the last test, each with
        # its load ratio for a unit of shortening and its squared frequency.
        self._tests: list[Any] = [(1e-6, []) for _ in body.parts]

    def observe(self, old: State, new: State) -> None:
        super().observe(old, new)
        if self.looked == new.t:
            self._gap = max(self._usual_gap, _LEAST_STEPS * (new.t - old.t))

    def look(self, state: State) -> None:
        if self._since or has_cracked(self._body, state):
            return
        body, span = self._body, state.t - max(self.looked, 0)
        F = [
            _mean_deformation(*pair, state.u)
            for pair in zip(body.parts, self._weights, strict=True)
        ]
        strains = [1 - np.sqrt(np.abs(np.linalg.eigvalsh(f.swapaxes(1, 2) @ f)[:, 0])) for f in F]
        along = body.tiling.whole.lattice[self._column[0] if self._column else 0]
        shortened = sum(
            (1 - np.linalg.norm(f @ along, axis=1) / math.hypot(*along)).sum() for f in F
        )
        found = np.array(body.comm.allgather([*(s.max(initial=0) for s in strains), shortened]))
        shared = [_shared_strain(*pair) for pair in zip(body.parts, strains, strict=True)]
        now = [*found.max(axis=0)[:-1], found[:, -1].sum() / body.tiling.with_sleepers]
        if not state.t and self._preloaded:  # A preload has followed the stable branch.
            self._start = [1.25 * float(strain) for strain in now]
        squares = [0.0]
        for number, strain in enumerate(now[:-1]):
            if strain > max(self._tests[number][0], self._start[number]):
                owner = int(found[:, number].argmax())
                tile = int(strains[number].argmax()) if owner == body.comm.rank else None
                self._test(number, float(strain), owner, tile, F[number], state)
            if strain > self._start[number]:
                squares += [
                    own * (ratio * shared[number] - _ONSET) for ratio, own in self._tests[number][1]
                ]
        self._growth[0] += span * math.sqrt(max(squares))
        if self._column and now[-1] > max(_ONSET * self._column[2], self._start[-1]):
            excess = now[-1] - _ONSET * self._column[2]
            self._growth[1] += span * body.wave_speed * excess / (2 * self._column[1])
        if max(self._growth) > _GROWTH:
            self._since = state.t

    def _test(
        self, number: int, strain: float, owner: int, tile: int | None, F: Floats, state: State
    ) -> None:
        """Judge a part by a tile, which the rank `owner` has. Collective."""
        part = self._body.parts[number]
        least = on_root(part.comm, lambda: _least_buckling_strain(part))
        if strain < least:
            self._tests[number] = min(least, 1.0), []
            return
        sample = part.comm.bcast(None if tile is None else _sample(part, tile, F, state), owner)
        waves = on_root(part.comm, lambda: _judge(part, strain / least, *sample))
        again = strain * float(np.clip(_ONSET / max(max(waves)[0], 1e-9), 1.25, 2))
        self._tests[number] = again, [(ratio / strain, square) for ratio, square in waves]

    def snapshot(self, last: bool) -> Snapshot:
        kept = {"growth": self._growth, "start": self._start, "tests": self._tests}
        return super().snapshot(last) | kept | {"since": self._since, "gap": self._gap}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        super().restore(snapshot, t, marks)
        self._since, self._growth = snapshot["since"], list(snapshot["growth"])
        self._gap = snapshot.get("gap", self._gap)
        self._start, self._tests = list(snapshot["start"]), list(snapshot["tests"])

    @property
    def remedy(self) -> dict[str, Any]:
        """The imperfection that the body needs if it buckles, by dotted key."""
        keys = {"imperfection.amplitude": USUAL_AMPLITUDE}
        return keys | {"imperfection.bow": USUAL_AMPLITUDE} if self._column else keys

    def missing(self, failed: bool) -> tuple[str, dict[str, Any]] | None:
        if not self._since:
            return None
        return f"By t = {self._since:.3g} the body is loaded beyond its buckling load", self.remedy

    def warnings(self) -> list[str]:
        if not (wanted := self.missing(False)):
            return []
        return [
            f"{wanted[0]}, and it has no imperfection. A perfect body stays symmetric, so it bears "
            f"too much and absorbs too much energy. Set {' and '.join(wanted[1])} to "
            f"{USUAL_AMPLITUDE:g}, with method.kernel = 'vector'."
        ]


def _sample(part: Body, tile: int, F: Floats, state: State) -> tuple[Any, ...]:
    """A tile's index, and its elements' stresses without its rotation and their plastic strains."""
    layout, dim = part.layout, part.dim
    block, lane = divmod(tile, layout.lanes)
    (measures,) = part.kernel.measures(layout.own(state.u), part.history(state), [block])
    order, rotation = np.argsort(part.order), np.eye(3)
    rotation[:dim, :dim] = scipy.linalg.polar(F[tile])[0]
    stress = rotation.T @ np.nan_to_num(measures.cauchy[lane, order].reshape(-1, 3, 3)) @ rotation
    flow = 0.0 if measures.plastic_strain is None else measures.plastic_strain[lane, order]
    return part.tiling.index[tile], stress, flow


def _judge(
    part: Body, excess: float, index: Any, stress: Floats, flow: Floats | float
) -> list[tuple[float, float]]:
    """The `load_ratios` of a tile.

    Args:
        excess: Its shortening over the cautious guess.
    """
    cell, tiling, dim = part.cell, part.tiling, part.dim
    kinds, (number,) = part.composition(index[None])
    kind = tuple(map(long_term, kinds[number]))
    total = np.tensordot(cell.quadrature_weights.sum(axis=1), stress[:, :dim, :dim], 1)
    normals = np.linalg.inv(cell.lattice).T
    # The tension along each axis over the mass, times the squared wave number of a tile's length.
    pulls = np.einsum("ai,ij,aj->a", normals, total, normals) / cell.mass(kind).sum()
    axis = int(pulls.argmin())
    if cell.nodes * dim > _MOST_DOFS[dim]:
        ratio = 3 * _CAUTION * excess
        return [(ratio, float(-(math.pi**2) * pulls[axis] / ratio))]
    deviator = stress - np.einsum("eii,jk->ejk", stress, np.eye(3)) / 3
    shears = np.array([material.moduli[0, 1, 0, 1] for material in kind])[cell.region]
    elastic = np.sqrt((deviator**2).sum(axis=(1, 2)) / 6) / shears + 1e-12
    surface, count = cell.surface, int(tiling.counts[axis])
    joined = [
        (tiling.joined[a] or a == axis)
        and surface.matches(a)
        and all(len(surface.on_face[face]) for face in surface.opposite(a))
        for a in range(dim)
    ]
    along = np.eye(dim)[axis]
    longest = (2 if tiling.periodic[axis] else 1) * math.pi / count
    phases = [
        longest * along,
        math.sqrt(math.pi * longest) * along,
        math.pi * along,
        np.full(dim, math.pi),
    ]
    lattice, secant = Lattice(cell, kind, joined), np.maximum(elastic / (elastic + flow), 1e-3)
    return load_ratios(lattice, kind, stress[:, :dim, :dim], secant, axis, phases)
