"""Fast products with the interpolation matrix of the interface, and with its transpose."""

from collections.abc import Sequence

import numpy as np

from vme_fenicsx.arrays import Floats, Ints, aligned_zeros, narrowed
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.lanes import Layout
from vme_fenicsx.engine.kernels.library import Library
from vme_fenicsx.engine.kernels.vectors import Weight


def transfer_library(layout: Layout) -> Library:
    """That of `transfer.c`."""
    header = f"#define DIM {layout.dim}\n#define TILES {layout.lanes}\n"
    return native.load(header + native.source("transfer.c"), layout.lanes)


class Transfer:
    """The matrix P from a rank's unknowns to the first `shared` nodes of its tiles.

    Args:
        nodal: Sorted positions in the layout (of component 0) that are unknowns themselves, and
            those unknowns.
        modal: For each set of functions, their values at the shared nodes as columns, and their
            unknowns in each tile (-1 for none). They give the values at all other positions.
    """

    def __init__(
        self,
        layout: Layout,
        shared: int,
        unknowns: int,
        nodal: tuple[Ints, Ints],
        modal: Sequence[tuple[Floats, Ints]],
    ) -> None:
        self._library = library = transfer_library(layout)
        block, offset = np.divmod(nodal[0], layout.nodes * layout.dim * layout.lanes)
        slots = layout.blocks * layout.lanes
        pieces, panels = [], [np.zeros(0)]
        rows, values, tables = [np.zeros(0, dtype=int)], [np.zeros(0)], [np.zeros((0, slots))]
        for basis, numbers in modal:
            support = np.flatnonzero(basis.any(axis=1))
            spare = -basis.shape[1] % library.GROUP
            starts = [sum(map(len, parts)) for parts in (rows, tables, values)]
            pieces.append([len(support), basis.shape[1] + spare, *starts])
            rows.append(support)
            padded = np.pad(basis[support], ((0, 0), (0, spare)))
            values.append(padded.ravel())
            grouped = padded.reshape(len(support), padded.shape[1] // library.GROUP, library.GROUP)
            panels.append(grouped.swapaxes(0, 1).ravel())
            padding = ((0, spare), (0, slots - layout.tiles))
            tables.append(np.pad(numbers.T, padding, constant_values=-1))
        columns = sum(map(len, tables))
        table = np.vstack(tables).reshape(columns, layout.blocks, layout.lanes).transpose(1, 0, 2)
        heights, widths, first_rows, first_columns, first_values = np.reshape(pieces, (-1, 5)).T
        self._struct = library.struct(
            "Transfer",
            blocks=layout.blocks,
            nodes=layout.nodes,
            shared=shared,
            piece_count=len(pieces),
            columns=columns,
            unknowns=unknowns,
            start=np.searchsorted(block, np.arange(layout.blocks + 1)).astype(np.int64),
            nodal=narrowed(np.column_stack([offset, nodal[1]])),
            modal=narrowed(table),
            pieces=library.table(
                "Piece",
                len(pieces),
                rows=heights,
                columns=widths,
                first_row=first_rows,
                first_column=first_columns,
                first_value=first_values,
            ),
            rows=narrowed(np.concatenate(rows)),
            values=np.concatenate(values),
            panels=np.concatenate(panels),
            work=aligned_zeros(columns * layout.dim * layout.lanes),
        )

    def collect(self, f: Floats, out: Floats) -> None:
        """Set `out` to this rank's part of Pᵀ f. This spoils f at the shared nodes."""
        self._library.collect(self._struct, f, out)

    def spread(
        self, q: Floats, a: Floats, v: Floats | None = None, kick: Weight = 0, damping: float = 0
    ) -> None:
        """Set a to P q at the shared nodes. With v, go on there: v += kick a; a -= damping v."""
        self._library.spread(self._struct, q, a, v, kick, damping)
