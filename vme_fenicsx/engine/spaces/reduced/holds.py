"""Prescribed motion on reduced tiles."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import Ints
from vme_fenicsx.engine.spaces.holds import Hold
from vme_fenicsx.engine.spaces.reduced.cell import Basis, outline
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.faces import Place, places


def _held(body: Body, positions: Ints) -> tuple[Ints, Ints]:
    """Each held pair of a tile and a component, and for its nodes their index in `positions`."""
    tiles, nodes, components = body.layout.locate(positions)
    lines, line = np.unique(tiles * body.dim + components, return_inverse=True)
    where = np.full((len(lines), body.cell.interface_nodes), -1)
    where[line, nodes] = np.arange(len(positions))
    return lines, where


def _closure(cell: UnitCell, place: Place) -> Ints:
    return np.concatenate([cell.groups[other] for other in (place, *outline(place))])


def check_held(body: Body, positions: Ints) -> None:
    """Refuse supports that the functions of a reduced cell cannot follow. Collective."""
    cell, held = body.cell, _held(body, positions)[1] >= 0
    partial = any(
        (
            held[:, cell.groups[place]].any(axis=1) & ~held[:, _closure(cell, place)].all(axis=1)
        ).any()
        for place in places(cell.dim)[:-1]
    )
    if body.comm.allreduce(partial, op=MPI.LOR):
        raise InputError(
            "A prescribed motion covers only part of a tile's face or edge, which 'reduced' cannot "
            "follow. End it at the edges of tiles, or use method.name = 'vme'."
        )


def reduced_hold(body: Body, basis: Basis, unknowns: Ints, positions: Ints) -> Hold:
    """The coefficients that the motion at some positions decides.

    Vertices are fitted first, then edges to what is left, and then faces.

    Args:
        unknowns: For each tile, the unknown of each function.
    """
    cell = body.cell
    columns = list(basis.columns(cell.dim).items())[:-1]
    functions = basis.functions[: cell.interface_nodes]
    lines, where = _held(body, positions)
    dual = np.zeros(functions.shape[::-1])
    entries, rows = [np.zeros(0, dtype=int)], [sp.csr_array((0, len(positions)))]
    for place, part in columns:
        own = cell.groups[place]
        left = -functions[own, : part.start] @ dual[: part.start]
        left[np.arange(len(own)), own] += 1
        dual[part] = np.linalg.pinv(functions[own, part]) @ left
        needed = _closure(cell, place)
        for some in np.flatnonzero((where[:, own] >= 0).any(axis=1)):
            tile, component = divmod(int(lines[some]), cell.dim)
            entries.append(unknowns[tile, part] * cell.dim + component)
            values = dual[part][:, needed]
            starts = np.arange(len(values) + 1) * len(needed)
            arrays = (values.ravel(), np.tile(where[some, needed], len(values)), starts)
            rows.append(sp.csr_array(arrays, (len(values), len(positions))))
    given, first = np.unique(np.concatenate(entries), return_index=True)
    return Hold(given, given, sp.csr_array(sp.vstack(rows, format="csr")[first]))
