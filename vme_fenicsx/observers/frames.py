"""The field series `fields.pvd`, and the series of tile averages `tiles.pvd`."""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Bools, Floats, Ints
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.kernels import vectors
from vme_fenicsx.engine.kernels.vector import Measures
from vme_fenicsx.engine.stepping.observer import Observer, Snapshot
from vme_fenicsx.engine.tiles import erosion
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import InputError
from vme_fenicsx.storage.tile_order import Chunk, Rows, TileOrder
from vme_fenicsx.storage.vtk import Series, Tiles, padded, vtk_box, vtk_element

# The number of components of each array that a frame may have, on its nodes and on its elements.
_NODAL = {"displacement": 3, "displacement_coarse": 3, "displacement_fine": 3, "velocity": 3}
_ELEMENTAL = {"cauchy_stress": 9, "J": 1, "von_mises_stress": 1, "plastic_strain": 1, "damage": 1}
_AVERAGES = {"nominal_stress": 9, "strain_energy": 1, "kinetic_energy": 1, "min_J": 1}
_LABEL = ("i4", 1)


def frame_arrays(
    fields: Collection[str] | None, two_scales: bool, history: bool, breaks: bool
) -> tuple[dict[str, int], dict[str, int]]:
    """The widths of the arrays on nodes and on elements, for some fields or the default ones."""
    if fields is None:
        fields = [*_NODAL, *list(_ELEMENTAL)[: 5 if breaks else 4 if history else 2]]
    nodal = {n: w for n, w in _NODAL.items() if n in fields and (two_scales or "_" not in n)}
    return nodal, {name: width for name, width in _ELEMENTAL.items() if name in fields}


@dataclass(frozen=True)
class Content:
    """What the frames hold.

    Attributes:
        count: The frames after the initial one. With 0, only a failure writes a frame.
        fields: The arrays of the fine frames, if not the default ones. With none there are none.
        real: The type of their numbers.
        chosen: The test, by index, of whether a tile is in the fine frames. By default all are.
        history: Whether any tile, asleep or not, may have a material with a history.
    """

    count: int
    fields: Collection[str] | None = None
    real: str = "f8"
    chosen: Callable[[Ints], Bools] | None = None
    history: bool = False


class Frames(Observer):
    """The observer that writes evenly spaced frames, interpolated between the steps. Collective.

    Args:
        inspectors: Each is shown the time and the displacement of every frame, and of the end.

    Attributes:
        fine_share: The share of the tiles that the fine frames hold.
    """

    name = "frames"

    def __init__(
        self,
        equations: Equations,
        body: Body,
        content: Content,
        folder: Path,
        inspectors: Sequence[Callable[[float, Floats], None]] = (),
    ) -> None:
        self._equations, self._parts, self._inspectors = equations, body.parts, inspectors
        count, real, self._choose = content.count, content.real, content.chosen
        self._due = np.linspace(0, equations.problem.end, count + 1).tolist()[::-1] if count else []
        self._kept: list[float] | None = None
        self._last = -np.inf
        self._inverted: list[float] = []
        self._asleep = body.on(body.tiling.sleepers())
        groups = [*body.parts, self._asleep]
        self._chosen = [
            content.chosen(p.tiling.index) if content.chosen else np.ones(len(p.tiling), dtype=bool)
            for p in groups
        ]
        chosen = equations.comm.allreduce(sum(map(np.sum, self._chosen)))
        self.fine_share = chosen / equations.tiling.with_sleepers
        if not self.fine_share:
            raise InputError("output.frame_tiles: 'tiles' and 'where' choose no tile.")
        history = content.history or any(part.slots for part in body.parts)
        nodal, elemental = frame_arrays(content.fields, equations.two_scales, history, body.breaks)
        self._label = "" if len(body.parts) == 1 else "cell" if body.map else "full"
        labels = dict.fromkeys(filter(None, ["tile", self._label]), _LABEL)
        self._widths = nodal | elemental
        self._names = {*nodal, *elemental, *labels, "points", "region"}
        copies = [int(own.sum()) for own in self._chosen]
        tiles = sum(len(p.tiling) for p in groups)
        if body.tiling.sleeps:  # All tiles have one cell, and a rank writes a fixed range of them.
            numbers = self._fixed_range()
            groups, copies, tiles = [body], [len(self._framed(numbers))], len(numbers)
        first, *others = (
            Tiles(
                n,
                p.cell.connectivity[p.order],
                vtk_element(p.cell.element.shape, len(p.cell.element.points)),
            )
            for p, n in zip(groups, copies, strict=True)
        )
        self._fields = (
            None
            if content.fields is not None and not content.fields
            else Series(
                *(equations.comm, folder / "fields.pvd", *first),
                {name: (real, width) for name, width in nodal.items()},
                {name: (real, width) for name, width in elemental.items()}
                | {"region": _LABEL}
                | labels,
                *(others, real),
            )
        )
        self._corners, box = vtk_box(body.dim)
        self._tiles = Series(
            *(equations.comm, folder / "tiles.pvd", tiles),
            np.arange(len(self._corners))[None],
            box,
            {},
            {name: (real, width) for name, width in _AVERAGES.items()} | labels,
            real=real,
        )

    def _fixed_range(self) -> Ints:
        return np.arange(*self._equations.tiling.fixed_shares[self._equations.comm.rank :][:2])

    def _framed(self, numbers: Ints) -> Ints:
        """Those of some tiles that the fine frames hold."""
        if self._choose is None:
            return numbers
        counts = tuple(self._equations.tiling.counts)
        return numbers[self._choose(np.column_stack(np.unravel_index(numbers, counts)))]

    @property
    def latest(self) -> float | None:
        """The time of the last frame so far."""
        return max(self._tiles.times, default=None)

    def snapshot(self, last: bool) -> Snapshot:
        """The frames within the last step stay even if the run is extended."""
        promised = self._due[::-1] if last else []
        return {"written": self._tiles.times, "promised": promised, "inverted": self._inverted}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        self._kept, promised = snapshot["written"], snapshot["promised"]
        latest = max([*snapshot["written"], *promised], default=-np.inf)
        after = max(t, latest + 1e-12 * self._equations.problem.end)
        self._due = [time for time in self._due if time > after] + promised[::-1]
        self._last = max(snapshot["written"], default=-np.inf)
        self._inverted = snapshot["inverted"]

    def warnings(self) -> list[str]:
        """On frames whose fields, which were rebuilt or interpolated, invert an element."""
        if not self._inverted:
            return []
        return [
            f"{len(self._inverted)} of the frames have inverted elements, the first at "
            f"t = {self._inverted[0]:.3g}. Their stress is not defined there."
        ]

    def start(self, state: State) -> None:
        """Write the initial frame, or remove the frames that came after a checkpoint."""
        if self._kept is not None:
            for series in filter(None, (self._fields, self._tiles)):
                series.rewind(self._kept)
        elif self._due:
            self._due.pop()
            self._write(state)

    def due(self) -> float:
        return self._due[-1] if self._due else np.inf

    def observe(self, old: State, new: State) -> None:
        """Write the frames that fall within a step."""
        while self._due and self._due[-1] <= new.t:
            t = self._due.pop()
            state = new if t == new.t else self._equations.between(old, new, t)
            if state is not new and self._parts[0].breaks:  # Erosion has no state in between.
                for part in self._parts:
                    erosion.remove(part, state, later=new)
            self._write(state)

    def finish(self, state: State) -> None:
        """After a failure, add the last good state."""
        if state.t <= self._last:
            return
        if state.t < self._equations.problem.end or self._due:
            self._write(state)
        else:
            for inspect in self._inspectors:
                inspect(state.t, self._equations.nodal(state).u)

    def write_alone(self, state: State) -> None:
        """Replace all frames by that of one state."""
        for series in filter(None, (self._fields, self._tiles)):
            series.rewind([])
        self._write(state)

    def _write(self, state: State) -> None:
        equations = self._equations
        state, t = equations.nodal(state), state.t
        self._last = t
        parts = {"displacement_coarse", "displacement_fine"} & self._names
        coarse = equations.coarse_part(state) if parts and self._fields else None
        sums = [np.zeros((len(part.tiling), 11)) for part in self._parts]
        damages = [
            erosion.damage(p, state)[:, p.order] if p.breaks or p.living is not None else None
            for p in self._parts
        ]
        fine = (
            c for n, own in enumerate(sums) for c in self._fine(n, state, coarse, own, damages[n])
        )
        if self._fields:
            pairs = zip(damages, self._chosen, strict=False)
            self._fields.keep([own[chosen] < 1 for own, chosen in pairs if own is not None])
            self._frame(self._fields, t, fine, self._fine_asleep())
        else:
            deque(fine, 0)
        if not equations.comm.allreduce(all((own[:, 10] > 0).all() for own in sums), op=MPI.LAND):
            self._inverted.append(t)
        averages = [
            self._averages(body, n, own, body.kernel.kinetic_energy(body.layout.own(state.v)))
            for n, (body, own) in enumerate(zip(self._parts, sums, strict=True))
        ]
        rest = np.broadcast_to(np.eye(11)[10], (len(self._asleep.tiling), 11))
        asleep = self._averages(self._asleep, len(self._parts), rest, rest[:, 0])
        self._frame(self._tiles, t, averages, [asleep])
        for inspect in self._inspectors:
            inspect(t, state.u)

    def _frame(
        self, series: Series, t: float, awake: Iterable[Chunk], asleep: Iterable[Chunk]
    ) -> None:
        """Write one frame. Where tiles sleep they change their ranks, and so need sorting."""
        tiling = self._equations.tiling
        if tiling.sleeps:
            numbers = self._fixed_range()
            numbers = self._framed(numbers) if series is self._fields else numbers
            TileOrder(tiling.comm, tiling.fixed_shares, numbers).write(series, t, awake, asleep)
            return
        with series.frame(t) as append:
            for _, arrays in awake:
                for name, values in arrays:
                    append(name, values)

    def _averages(self, body: Body, number: int, sums: Floats, kinetic: Floats) -> Chunk:
        tiling, volume = body.tiling, np.ravel(body.tile_volumes())
        corners = tiling.origin + (tiling.index[:, None] + self._corners) @ tiling.lattice
        arrays = {
            "points": padded(tiling.placed(corners)),
            "nominal_stress": sums[:, :9] / volume[:, None],
            "strain_energy": sums[:, 9] / volume,
            "kinetic_energy": kinetic / volume,
            "min_J": sums[:, 10],
            "tile": tiling.numbers,
        }
        if self._label:
            label = self._labels(body, tiling.numbers, number)[self._label]
            arrays[self._label] = np.full(len(tiling), label)
        return tiling.numbers, arrays.items()

    @staticmethod
    def _labels(body: Body, tiles: Ints, number: int) -> dict[str, Ints]:
        """The labels of the elements of some tiles of a part, which broadcast."""
        labels = {"region": body.regions[body.cell.region[body.order]], "tile": tiles[:, None]}
        return labels | {"cell": np.array(number), "full": np.array(number == 0)}

    def _fine_asleep(self) -> Iterator[Chunk]:
        """The fine fields of the tiles that are at rest, a few at a time."""
        whole, cell = self._asleep.tiling, self._asleep.cell
        index, stride = whole.index[self._chosen[-1]], 1 + 2**16 // cell.nodes
        for first in range(0, len(index), stride):
            tiling = copy.copy(whole)
            tiling.index = index[first : first + stride]
            body = self._asleep.on(tiling, imperfect=True)
            arrays = {"points": _points(body, slice(None))}
            shape = (len(tiling), len(cell.connectivity))
            for name, width in self._widths.items():
                count = cell.nodes if name in _NODAL else shape[1]
                arrays[name] = np.broadcast_to(float(name == "J"), (len(tiling), count, width))
            for name, label in self._labels(body, tiling.numbers, len(self._parts)).items():
                arrays[name] = np.broadcast_to(label, shape)
            yield tiling.numbers, self._wanted(arrays.items(), slice(None))

    def _fine(
        self, number: int, state: State, coarse: Floats | None, sums: Floats, damage: Floats | None
    ) -> Iterator[Chunk]:
        """A part's fine fields. On the way, `sums` gets each tile's stress, energy and least J.

        Args:
            damage: Of each tile's elements, if the body breaks. Those with 1 are left out.
        """
        body, numbers = self._parts[number], self._parts[number].tiling.numbers
        for measures in body.measures(state):
            tiles, chosen = measures.tiles, self._chosen[number][measures.tiles]
            columns = (measures.piola, measures.energy.sum(axis=1), measures.lowest_J.min(axis=1))
            sums[tiles] = np.column_stack(columns)
            if not chosen.any():
                continue
            labels = self._labels(body, numbers[tiles], number)
            spent = np.zeros_like(measures.J) if damage is None else damage[tiles]
            elemental = itertools.chain(
                self._on_elements(measures),
                [("damage", spent)],
                ((n, np.broadcast_to(label, measures.J.shape)) for n, label in labels.items()),
            )
            rows = slice(None) if chosen.all() else chosen
            living = rows if damage is None else chosen[:, None] & (spent < 1)
            nodal = self._wanted(self._on_nodes(body, tiles, state, coarse), rows)
            yield numbers[tiles][rows], itertools.chain(nodal, self._wanted(elemental, living))

    def _wanted(self, arrays: Rows, rows: slice | Bools) -> Rows:
        return ((name, values[rows]) for name, values in arrays if name in self._names)

    def _on_nodes(
        self, body: Body, tiles: slice, state: State, coarse: Floats | None
    ) -> Iterator[tuple[str, Floats]]:
        """Each array is spoiled when the next is asked for."""

        def unpack(array: Floats) -> Floats:
            return vectors.unpack(body.layout, array, tiles)

        yield "points", _points(body, tiles)
        if "velocity" in self._names:
            yield "velocity", unpack(state.v)
        yield "displacement", (total := unpack(state.u))
        if coarse is not None:
            yield "displacement_coarse", (part := unpack(coarse))
            total -= part
            yield "displacement_fine", total

    def _on_elements(self, measures: Measures) -> Iterator[tuple[str, Floats]]:
        yield "cauchy_stress", measures.cauchy
        yield "J", measures.J
        if "von_mises_stress" in self._names:
            yield "von_mises_stress", von_mises(measures.cauchy)
        if "plastic_strain" in self._names:
            plastic = measures.plastic_strain
            yield "plastic_strain", np.zeros_like(measures.J) if plastic is None else plastic


def _points(body: Body, tiles: slice) -> Floats:
    """The undeformed nodes of some tiles, with a row for each tile."""
    tiling = body.tiling
    points = np.tile(padded(tiling.origin + tiling.index[tiles] @ tiling.lattice), body.cell.nodes)
    points += padded(body.cell.x).ravel()
    if body.warp is not None:
        points.reshape(len(points), -1, 3)[..., : body.dim] += body.warp[tiles]
    return points


def von_mises(stress: Floats) -> Floats:
    """The equivalent stress, from nine components along the last axis."""
    deviator = stress.copy()
    deviator[..., ::4] -= deviator[..., ::4].mean(axis=-1, keepdims=True)
    return np.sqrt(1.5 * np.einsum("...k,...k->...", deviator, deviator))
