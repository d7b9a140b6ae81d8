"""Loads and motions in time, evaluated by compiled code. Every method can be captured."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vectors import Sparse, Weight, combine
from vme_fenicsx.expressions.signals import TIME, Sampled


class Signal:
    """The factor on a field's profile that changes in time: one value, or one for each point."""

    def __init__(self, sampled: Sampled) -> None:
        self.size = 1 if sampled.separable else sampled.count
        self._sampled, self._library = sampled, engine_library()
        self._orders: dict[int, Struct] = {}

    def _struct(self, order: int) -> Struct:
        if order not in self._orders:
            self._orders[order] = self._library.struct("Signal", size=self.size, order=order)
            self._orders[order].update(**self._members(order))
        return self._orders[order]

    def _members(self, order: int) -> dict[str, object]:
        if table := self._sampled.field.table:
            times, heights = (np.array(a, dtype=float) for a in (table.times, table.values))
            return {
                "samples": len(times),
                "times": times,
                "heights": heights,
                "values": np.zeros(1),
            }
        output, nodes, known = self._sampled.graph(order)
        values = {TIME: np.zeros(1)} | {node: np.ravel(value) for node, value in known.items()}
        for node in nodes:
            values[node] = np.zeros(max(len(values[argument]) for argument in node.args))
        starts = dict(
            zip(values, np.cumsum([0, *map(len, values.values())]).tolist(), strict=False)
        )
        operations = self._library.table("Operation", len(nodes))
        for row, node in zip(operations, nodes, strict=True):
            row["op"] = getattr(self._library, f"OP_{node.op}")
            row["result"], row["size"] = starts[node], min(len(values[node]), self.size)
            row["argument"][: len(node.args)] = [starts[argument] for argument in node.args]
            row["stride"][: len(node.args)] = [len(values[argument]) > 1 for argument in node.args]
        return {
            "count": len(nodes),
            "operations": operations,
            "values": np.concatenate(list(values.values()), dtype=float),
            "result": starts[output],
            "stride": len(values[output]) > 1,
        }

    def scaled(self, values: Floats) -> Floats:
        """Some of its values times the profile, for a field at one point."""
        return combine(np.asarray(self._sampled.profile).item(), values)

    def at(self, t: Weight, order: int = 0) -> Floats:
        """The values at a time, or their first or second derivative."""
        self._library.sample(self._struct(order), t, values := np.zeros(self.size))
        return values

    def integral(self, start: Weight, end: Weight) -> Floats:
        """Their integral over a short interval."""
        self._library.integrate(self._struct(0), start, end, values := np.zeros(self.size))
        return values


class Source(Signal):
    """A signal with the matrix that turns its values into a matrix's product with the whole field.

    Attributes:
        rows: Those in which the matrix is not empty.
    """

    def __init__(self, matrix: sp.sparray, sampled: Sampled) -> None:
        super().__init__(sampled)
        matrix, profile = sp.csr_array(matrix), np.broadcast_to(sampled.profile, sampled.count)
        self.rows: Ints = np.flatnonzero(np.diff(matrix.indptr))
        if sampled.separable:  # A row whose profile is zero is kept, for `put` to clear it.
            starts = np.searchsorted(self.rows, np.arange(matrix.shape[0] + 1))
            entries = (matrix @ profile)[self.rows], np.zeros(len(self.rows), dtype=int), starts
        else:
            entries = matrix.data * profile[matrix.indices], matrix.indices, matrix.indptr
        self.matrix = Sparse(sp.csr_array(entries, (matrix.shape[0], self.size)))
