"""The default back end: generated C, vectorised across tiles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from vme_fenicsx.arrays import Bools, Floats, Ints, aligned, aligned_empty, aligned_zeros
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.generate import acoustic_bound, kernel_source
from vme_fenicsx.engine.kernels.history import HistoryLayout, history_widths
from vme_fenicsx.engine.kernels.lanes import Layout, from_lanes, to_lanes
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.printer import DATA
from vme_fenicsx.engine.kernels.vectors import cleared
from vme_fenicsx.errors import InputError
from vme_fenicsx.model import warp
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.cuts import VANISHING
from vme_fenicsx.model.materials import Kind, Material, Viscosity
from vme_fenicsx.model.smoothing import mode_count, modes

_CHUNK = 2**15  # Elements measured at once: their results stay in cache.


def new_report() -> Struct:
    """An empty `Report` of `stage.h`, to which evaluations of the force add what they see."""
    return native.engine_library().struct("Report", lowest_J=1.0)


def _distortion(cell: UnitCell, offsets: Floats) -> float:
    """The factor by which small offsets may raise a squared frequency, as they shorten elements."""
    chunks = np.array_split(offsets, max(1, len(offsets) // 8))
    squares = ((warp.gradients(cell, some) ** 2).sum(axis=(0, 1)) for some in chunks if len(some))
    strain = np.sqrt(max((some.max() for some in squares), default=0.0))
    if strain > 0.5:
        raise InputError("imperfection.amplitude: it distorts the elements. Lower it.")
    return float((1 - strain) ** -2)


@dataclass(frozen=True)
class Measures:
    """Values for some tiles (first index) and their elements (second, in `VectorKernel.order`).

    Attributes:
        lowest_J: The least det F at a quadrature point.
        energy: The integral of ψ.
        volume: The undeformed volume, which all tiles share.
        J: The deformed over the undeformed volume.
        cauchy: The mean stress over the deformed element, as 3 x 3 entries.
        piola: The integral of P over each whole tile, as 3 x 3 entries.
        plastic_strain: The mean over the element, if any material has memory.
    """

    tiles: slice
    lowest_J: Floats
    energy: Floats
    volume: Floats
    J: Floats
    cauchy: Floats
    piola: Floats
    plastic_strain: Floats | None = None


class VectorKernel:
    """The internal force, and what else needs quadrature, on all of a rank's tiles.

    A `history` is an array `[block][entry][lane]` with the entries of `history_layout`. Without
    one, the materials have no past. Only `sweep` writes a history.

    Args:
        widths: Those of `history_layout`, if other ranks have other kinds.
        lanes: Of the layout, if not as many as a vector register holds.
        offsets: A stress-free change of the geometry, as `[tile][node][component]`.
        masses: Of each node of each tile, if the offsets are those of a map. They may then be of
            any size, and the caller allows for them in the step.
        living: With such masses, whether each element of each tile is kept.

    Attributes:
        order: The elements in the order of the kernel's loops, region by region.
        distortion: The factor by which the offsets may raise a squared frequency.
        mass: The diagonal mass, as `[pattern][node][lane]`.
        pattern: Each block's pattern. Blocks with the same kinds in the same lanes share one.
    """

    def __init__(
        self,
        cell: UnitCell,
        kinds: Sequence[Kind],
        kind_of_tile: Ints,
        reference: Kind,
        viscosity: Viscosity | None = None,
        offsets: Floats | None = None,
        widths: Ints | None = None,
        lanes: int | None = None,
        masses: Floats | None = None,
        living: Bools | None = None,
    ) -> None:
        self.cell, self.kinds, self.kind_of_tile = cell, kinds, kind_of_tile
        self.viscosity = viscosity
        lanes = lanes or native.lane_count()
        self.layout = layout = Layout(len(kind_of_tile), cell.nodes, cell.dim, lanes)
        self.order = np.argsort(cell.region, kind="stable")
        widths = history_widths(cell, [reference, *kinds]) if widths is None else widths
        self.history_layout = HistoryLayout(cell, widths)
        self.history_size = int(self.history_layout.starts[-1])
        self._blank = aligned_zeros(layout.blocks * self.history_size * lanes)

        lane_kinds = np.full(layout.blocks * lanes, -1)
        lane_kinds[: layout.tiles] = kind_of_tile
        patterns, self.pattern = np.unique(
            lane_kinds.reshape(-1, lanes), axis=0, return_inverse=True
        )
        if masses is not None:
            patterns, self.pattern = lane_kinds.reshape(-1, lanes), np.arange(layout.blocks)
        self.pattern = self.pattern.ravel().astype(np.int64)
        densities = np.array([[m.density for m in kind] for kind in (*kinds, reference)])
        densities[-1] = 0  # What the spare lanes pick.
        if masses is None:
            self.mass = aligned(np.einsum("plr,rn->pnl", densities[patterns], cell.weights))
        else:
            self.mass = to_lanes(masses, lanes)
        self.inverse_mass = aligned(self.mass)
        np.divide(1, self.mass, out=self.inverse_mass, where=self.mass > 0)

        self.laws = laws = list(dict.fromkeys(m.law for kind in (reference, *kinds) for m in kind))
        bounds = np.searchsorted(cell.region[self.order], np.arange(len(reference) + 1))
        terms, columns = [], [np.zeros((len(kinds) + 1, 0))]
        for region, base in enumerate(reference):
            materials = [kind[region] for kind in kinds]
            for law in dict.fromkeys(material.law for material in materials):
                rows = {
                    m: self.lane_data(m, base) for m in dict.fromkeys(materials) if m.law == law
                }
                idle = [0.0, *next(iter(rows.values()))[1:]]
                start = sum(column.shape[1] for column in columns)
                terms.append((laws.index(law), region, start))
                columns.append(np.array([*(rows.get(m, idle) for m in materials), idle]))
        data = aligned(np.hstack(columns)[patterns].transpose(0, 2, 1))

        _, points, nodes, _ = cell.gradients.shape
        options = (viscosity is not None, offsets is not None, mode_count(cell))
        code = kernel_source(tuple(laws), nodes, points, *options, cell.element)
        self._library = library = native.load(code, lanes)
        self.distortion = (
            1.0 if offsets is None or masses is not None else _distortion(cell, offsets)
        )
        gradients = np.ascontiguousarray(cell.gradients[self.order])
        inverses = self._inverse_jacobians() if (points, cell.dim) == (8, 3) else None
        imperfection = None if offsets is None else self._imperfection(offsets, living, inverses)
        if imperfection is not None and inverses is not None:
            gradients[:] = np.moveaxis(cell.element.slopes(cell.element.quadrature.points), 0, -1)
        projects = mode_count(cell) and any(law.projected for law in laws)
        numbers, regions, starts = np.array(terms, dtype=int).reshape(-1, 3).T
        # Spare lanes are at rest, so they need no masking.
        active = data[:, starts] > 0
        everyone = (active | (patterns < 0)[:, None]).all(axis=2)
        users = np.where(
            active.any(axis=2), np.where(everyone, library.ALL, library.SOME), library.NONE
        )
        self._tiles = library.struct(
            "Tiles",
            blocks=layout.blocks,
            nodes=cell.nodes,
            elements=len(self.order),
            term_count=len(terms),
            data_count=data.shape[1],
            terms=library.table(
                "Term",
                len(terms),
                law=numbers,
                first=bounds[regions],
                last=bounds[regions + 1],
                data=starts,
                history=self.history_layout.starts[regions],
                width=widths[regions],
            ),
            connectivity=np.ascontiguousarray(cell.connectivity[self.order], dtype=np.int32),
            gradients=gradients,
            weights=np.ascontiguousarray(cell.quadrature_weights[self.order]),
            spacing=cell.spacing[self.order],
            pattern=self.pattern,
            data=data,
            inverse_mass=self.inverse_mass,
            users=np.ascontiguousarray(users, dtype=np.int64),
            scratch=aligned_zeros((2 * cell.dim + 3) * cell.nodes * lanes),
            imperfection=imperfection,
            modes=self._modes(imperfection) if projects else None,
            past=library.struct("Past"),
            history_count=self.history_size,
            inverses=inverses,
        )
        self._largest = aligned_zeros(2 * len(self.order) * lanes)

    def _loop(self, name: str) -> Callable[..., None]:
        """`force`, `sweep` or `stiffening`, for these tiles."""
        return partial(getattr(self._library, name), self._tiles)

    def _inverse_jacobians(self) -> Floats:
        """Those of hexahedra, which are the gradients of the element's own coordinates."""
        return np.ascontiguousarray(self.cell.element.points.T @ self.cell.gradients[self.order])

    def _imperfection(
        self, offsets: Floats, living: Bools | None, inverses: Floats | None
    ) -> Floats:
        """The inverse of F₀ and the volume at each point, in lane layout.

        In an element that is cut away the inverse is zero, so it has neither strain nor force.

        Args:
            inverses: Those of the cell's Jacobians, if F₀ is to start from the reference element.
        """
        cell, lanes = self.cell, self.layout.lanes
        weights = cell.quadrature_weights[self.order]
        shape = (self.layout.blocks, *weights.shape, cell.dim**2 + 1, lanes)
        table = aligned_zeros(int(np.prod(shape))).reshape(shape)
        straight = np.dstack([np.tile(np.eye(cell.dim).ravel(), (*weights.shape, 1)), weights])
        for first, block in zip(range(0, len(offsets), lanes), table, strict=True):
            own, block[:] = offsets[first : first + lanes], straight[..., None]
            used = block[..., : len(own)]
            if own.any():
                F0 = warp.deformation(cell, own)[:, :, self.order]
                used[:, :, :-1] = np.moveaxis(warp.inverse(F0).reshape(-1, *F0.shape[2:]), 0, 2)
                used[:, :, -1] *= warp.determinant(F0)
            if inverses is not None:
                whole = inverses @ block[:, :, :-1].reshape(*weights.shape, cell.dim, -1)
                block[:, :, :-1] = whole.reshape(block[:, :, :-1].shape)
            if living is not None:
                tiles, elements = np.nonzero(~living[first : first + lanes, self.order])
                block[elements, :, :, tiles] *= np.append(np.zeros(cell.dim**2), VANISHING)
        return table

    def _modes(self, imperfection: Floats | None) -> Floats:
        """The functions on which elements project, for each tile's own weights if they differ."""
        if imperfection is None:
            return np.ascontiguousarray(modes(self.cell, self.cell.quadrature_weights)[self.order])
        weights = np.moveaxis(imperfection[:, :, :, -1][:, np.argsort(self.order)], -1, 1)
        return aligned(np.moveaxis(modes(self.cell, weights)[:, :, self.order], 1, -1))

    def _past(self, history: Floats | None) -> Floats:
        return self._blank if history is None else history

    def lane_data(self, material: Material, reference: Material) -> list[float]:
        """One lane's data. `gain` and `offset` make the stiffening 1 at rest."""
        modulus = material.longitudinal_modulus
        (at_rest,) = material.evaluate([acoustic_bound(material.law)], np.eye(material.law.dim))
        stiffer = scipy.linalg.eigvalsh(material.strain_moduli, reference.strain_moduli)[-1]
        viscosity = self.viscosity or Viscosity(0, 0)
        data = {
            "active": 1.0,
            "density": material.density,
            "speed": material.wave_speed,
            "linear": viscosity.linear,
            "quadratic": viscosity.quadratic,
            "gain": 1 / modulus,
            "offset": 1 - at_rest / modulus,
            "smoothing": material.smoothing,
            "ratio": 1.0
            if material == reference
            else stiffer * reference.density / material.density,
        }
        return [*(data[name] for name in DATA), *material.constants]

    def force(
        self,
        u: Floats,
        v: Floats,
        out: Floats,
        load: Floats | None = None,
        history: Floats | None = None,
        report: Struct | None = None,
    ) -> Struct:
        """Set `out` to the load less the internal force, tile by tile, and add to a report."""
        self._loop("force")(u, v, load, out, self._past(history), report := report or new_report())
        return report

    def sweep(
        self,
        stage: Struct,
        arrays: Sequence[Floats | None],
        histories: Sequence[Floats | None],
        shared: int,
        report: Struct,
    ) -> None:
        """Take a `Stage` of `stage.h`, and finish it from node `shared` on. It can be captured.

        Args:
            arrays: Its u, v, a, e, load, U, V and A, of which e and load may be None.
            histories: The second gets the first, advanced by the stage.
        """
        self._loop("sweep")(stage, *arrays, self._past(histories[0]), histories[1], shared, report)

    def stiffening(self, u: Floats, v: Floats, history: Floats | None = None) -> Floats:
        """Two rows, by element in `order`, each the largest over this rank's tiles.

        The first is the squared wave speed over that of the reference kind at rest. The second is
        the viscosity over the modulus, which is a time.
        """
        rows = np.zeros((2, len(self.order)))
        self._loop("stiffening")(u, v, self._past(history), self.distortion, self._largest, rows)
        return rows

    def raise_compression(self, u: Floats, v: Floats, most: Floats, history: Floats | None) -> None:
        """Raise an array of one to the largest -div v at any quadrature point of this rank."""
        self._library.compression_rate(self._tiles, u, v, self._past(history), most)

    def energy(self, u: Floats, history: Floats | None = None) -> Floats:
        """Two rows, by tile: the strain energy, and the relative stress left in plane stress."""
        return from_lanes(self.energy_in_lanes(u, history), self.layout.tiles).T

    def energy_in_lanes(self, u: Floats, history: Floats | None = None) -> Floats:
        """The same as `[block][2][lane]`. It can be captured."""
        sums = cleared(aligned_empty(2 * self.layout.blocks * self.layout.lanes))
        self._library.energy(self._tiles, u, self._past(history), sums)
        return sums.reshape(-1, 2, self.layout.lanes)

    def kinetic_energy(self, v: Floats) -> Floats:
        """Of each tile."""
        sums = aligned_zeros(self.layout.blocks * self.layout.lanes)
        self._library.kinetic_energy(self._tiles, self.mass, v, sums)
        return sums[: self.layout.tiles]

    def peak(self, values: Floats, weights: Floats | None = None) -> float:
        """The largest magnitude in a nodal array, times a weight for each node."""
        return self._library.peak(self._tiles, values, weights)

    def measures(
        self, u: Floats, history: Floats | None = None, blocks: Sequence[int] | None = None
    ) -> Iterator[Measures]:
        """The measures of every element, a few tiles at a time, or of those in some blocks."""
        layout = self.layout
        volume = self.cell.quadrature_weights.sum(axis=1)[self.order]
        stride = max(1, _CHUNK // (len(self.order) * layout.lanes)) if blocks is None else 1
        for first in range(0, layout.blocks, stride) if blocks is None else blocks:
            last = min(first + stride, layout.blocks)
            tiles = slice(first * layout.lanes, min(last * layout.lanes, layout.tiles))
            shape = (tiles.stop - tiles.start, len(self.order))
            arrays = [np.empty(shape), np.empty(shape), np.empty(shape), np.empty((*shape, 9))]
            piola = aligned_zeros((last - first) * 9 * layout.lanes).reshape(-1, 9, layout.lanes)
            plastic = np.zeros(shape) if self.history_size else None
            lowest_J, energy, J, cauchy = arrays
            results = self._library.struct(
                "Measures",
                lowest_J=lowest_J,
                energy=energy,
                J=J,
                cauchy=cauchy,
                plastic_strain=plastic,
            )
            self._library.measure(self._tiles, u, self._past(history), first, last, results, piola)
            piola = from_lanes(piola, shape[0])
            yield Measures(tiles, lowest_J, energy, volume, J, cauchy, piola, plastic)
