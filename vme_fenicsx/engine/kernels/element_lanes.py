"""The back end for a few large tiles, which fills the lanes with their elements."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from vme_fenicsx.arrays import Floats, Ints, aligned, aligned_zeros, narrowed
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.generate import kernel_source
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.vector import VectorKernel
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.inelastic import crack_width
from vme_fenicsx.model.materials import Kind, Viscosity
from vme_fenicsx.model.smoothing import mode_count, modes

# A cell gains from so many elements on, or from so many gradients in fewer but larger elements.
LEAST_ELEMENTS, _LEAST_GRADIENTS = 1000, 40_000


def suits(cell: UnitCell, tiles: int, projected: bool) -> bool:
    """Whether this is the faster back end for so many tiles on a rank, and can run them.

    Args:
        projected: Whether any material may smooth its change of volume.
    """
    nodal_average = projected and not mode_count(cell)
    few = 4 * tiles <= native.lane_count()
    large = len(cell.connectivity) >= LEAST_ELEMENTS or cell.gradients.size >= _LEAST_GRADIENTS
    return few and large and not nodal_average


class ElementKernel(VectorKernel):
    """Its nodal arrays have one lane. It has no viscosity, and no smoothing over nodes.

    The force and the bound on the step use `element_lanes.c`. All else takes one tile at a time.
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
        masses: Floats | None = None,
    ) -> None:
        assert viscosity is None
        super().__init__(cell, kinds, kind_of_tile, reference, None, offsets, widths, 1, masses)
        self._reference, self._offsets, self._lanes = reference, offsets, native.lane_count()
        materials = (m for kind in (reference, *kinds) for m in kind)
        self._laws = list(dict.fromkeys(material.law for material in materials))
        _, points, nodes, _ = cell.gradients.shape
        code = kernel_source(
            tuple(self._laws), nodes, points, False, True, mode_count(cell), cell.element
        )
        code = f"#define REFERENCE 1\n{code}\n{native.source('element_lanes.c')}"
        self._lanes_library = native.load(code, self._lanes)

    def _loop(self, name: str) -> Callable[..., None]:
        if not self.layout.tiles:
            return super()._loop(name)
        return partial(getattr(self._lanes_library, f"lanes_{name}"), self._groups)

    def _geometry(self, tile: int) -> tuple[Floats, Floats]:
        """By element in `order` and point: the inverse Jacobian with the volume, and the modes."""
        cell = self.cell
        x = cell.x if self._offsets is None else cell.x + self._offsets[tile]
        rule = cell.element.quadrature
        jacobians = cell.element.jacobians(x[cell.connectivity], rule.points)
        volumes = np.abs(np.linalg.det(jacobians)) * rule.weights
        table = np.dstack([np.linalg.inv(jacobians).reshape(*volumes.shape, -1), volumes])
        projects = mode_count(cell) and any(law.projected for law in self._laws)
        return table[self.order], modes(cell, volumes)[self.order] if projects else table[:, :, :0]

    @cached_property
    def _groups(self) -> Struct:
        """The struct `Lanes`. Each pair of a tile and a region has a pattern and a term."""
        cell, lanes, history = self.cell, self._lanes, self.history_layout
        bounds = np.searchsorted(cell.region[self.order], np.arange(len(self._reference) + 1))
        points = cell.quadrature_weights.shape[1]
        library = self._lanes_library
        terms, data, groups, nodes, tables, bases = [], [], [], [], [], []
        for tile, number in enumerate(self.kind_of_tile):
            table, basis = self._geometry(tile)
            for region, material in enumerate(self.kinds[number]):
                low, high, width = *bounds[region : region + 2], history.widths[region]
                first = np.arange(low, high, lanes)
                members = first[:, None] + np.arange(lanes)
                elements = np.minimum(members, high - 1)
                tables.append(np.moveaxis(table[elements], 1, -1))
                tables[-1][:, :, -1] *= (members < high)[:, None]
                bases.append(np.moveaxis(basis[elements], 1, -1))
                nodes.append(self.layout.index(tile, cell.connectivity[self.order[elements]]))
                crack = crack_width(points) * bool(material.law.fracture)
                mark = tile * self.history_size + history.starts[region]
                waits = not material.law.relaxes
                group = library.table(
                    "Group",
                    len(first),
                    count=np.minimum(high - first, lanes),
                    width=width - crack,
                    waits=waits,
                    mark=mark + first - low,
                    entries=mark + high - low + (first - low) * points * (width - crack),
                    crack=points * crack,
                    cracks=mark
                    + (high - low) * (1 + points * width)
                    - (high - first) * points * crack,
                    element=first,
                )
                groups.append(group)
                terms.append((self._laws.index(material.law), width))
                data.append(self.lane_data(material, self._reference[region]))
        count = max(map(len, data))
        rows = np.array([row + [0.0] * (count - len(row)) for row in data])
        quadrature = cell.element.quadrature.points
        past, size = library.struct("Past"), cell.connectivity.shape[1]
        laws, widths = zip(*terms, strict=True)
        blocks = library.struct(
            "Tiles",
            blocks=sum(map(len, groups)),
            nodes=size,
            elements=1,
            term_count=len(terms),
            data_count=count,
            terms=library.table("Term", len(terms), law=laws, last=1, width=widths),
            connectivity=np.arange(size, dtype=np.int32),
            gradients=np.ascontiguousarray(np.moveaxis(cell.element.slopes(quadrature), 0, -1)),
            weights=np.ones(points),
            spacing=np.ones(1),
            pattern=np.repeat(np.arange(len(terms)), [len(own) for own in groups]).astype(np.int64),
            data=aligned(np.repeat(rows[..., None], lanes, axis=2)),
            users=library.ALL * np.eye(len(terms), dtype=np.int64),
            imperfection=aligned(np.concatenate(tables)),
            modes=aligned(np.concatenate(bases)),
            past=past,
        )
        return library.struct(
            "Lanes",
            blocks=blocks,
            groups=np.concatenate(groups).view(groups[0].dtype),
            nodes=narrowed(np.concatenate(nodes).swapaxes(1, 2)),
            past=past,
            history=aligned_zeros((1 + points * int(history.widths.max())) * lanes),
            tiles=self.layout.tiles,
            tile_nodes=cell.nodes,
            elements=len(self.order),
            inverse_mass=self.inverse_mass,
            pattern=self.pattern,
            by_tile=self._tiles,
        )
