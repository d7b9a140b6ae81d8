"""Moving a state to a model whose tiles have other levels, and so other owners."""

from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.build.setup import Setup
from vme_fenicsx.engine.kernels.lanes import from_lanes
from vme_fenicsx.engine.tiles.levels import FULL, Levels
from vme_fenicsx.engine.tiles.state import State

_FIELDS = ("u", "v", "a")


@dataclass
class Parcel:
    """A state without its model.

    Attributes:
        rest: What belongs to no tile: the time, the work, and the history of the whole domain.
        rows: By name and part, the numbers of some tiles and a row of values for each.
    """

    rest: State
    rows: dict[tuple[str, int], tuple[Ints, Floats]]


def pack(setup: Setup, state: State, levels: Levels) -> Parcel:
    """A state, with each tile's motion in the form that its next level needs."""
    equations, space, rows = setup.equations, setup.method.space, {}
    tiles = equations.tiles
    for name in _FIELDS:
        parts = [equations.by_tile(state, name, part) for part in range(len(tiles))]
        if space is None:
            rows[name, 0] = tiles[0], parts[0]
            continue
        stays, rises = (levels.ravel()[own] == FULL for own in tiles)
        up, down = np.flatnonzero(rises), np.flatnonzero(~stays)
        nodal = [parts[0][stays], space.promoted(parts[1][up], up)]
        coefficients = [parts[1][~rises], space.demoted(parts[0][down], down)]
        rows[name, 0] = np.r_[tiles[0][stays], tiles[1][up]], np.vstack(nodal)
        rows[name, 1] = np.r_[tiles[1][~rises], tiles[0][down]], np.vstack(coefficients)
    whole = {}
    for slot in equations.slots:
        if slot.layout is None:
            whole[slot.name] = state.history[slot.name]
        else:  # Only full tiles have a history.
            kept = levels.ravel()[tiles[0]] == FULL
            rows[slot.name, 0] = (
                tiles[0][kept],
                from_lanes(state.history[slot.name], len(kept))[kept],
            )
    none = np.zeros(0)
    return Parcel(
        State(state.t, none, none, none, state.power, state.work, state.reactions, whole), rows
    )


def unpack(setup: Setup, parcel: Parcel) -> State:
    """The state of a parcel in a new model. Tiles that it lacks are at rest. Collective."""
    equations, rest, tiles = setup.equations, parcel.rest, setup.equations.tiles
    state, comm, counts = equations.empty_state(), equations.comm, tuple(equations.tiling.counts)
    state.t, state.power, state.work, state.reactions = (
        rest.t,
        rest.power,
        rest.work,
        rest.reactions,
    )
    state.history |= rest.history
    while parcel.rows:
        (name, part), (numbers, values) = parcel.rows.popitem()
        if name not in (*_FIELDS, *state.history):
            continue
        if comm.size > 1:
            owners = equations.tiling.owners(np.column_stack(np.unravel_index(numbers, counts)))
            kept = numbers[owners == comm.rank], values[owners == comm.rank]
            leaving = [(owners == rank) & (rank != comm.rank) for rank in range(comm.size)]
            arrived = comm.alltoall([(numbers[mask], values[mask]) for mask in leaving])
            numbers, values = map(np.concatenate, zip(kept, *arrived, strict=True))
        at = np.searchsorted(tiles[part], numbers)
        if name in _FIELDS:
            rows = np.zeros((len(tiles[part]), *values.shape[1:]))
            rows[at] = values
            equations.set_by_tile(state, name, rows, part)
        else:
            array = state.history[name]
            np.moveaxis(array, -1, 1)[np.divmod(at, array.shape[-1])] = values
    if space := setup.method.space:
        for array in (state.u, state.v, state.a):
            space.reconcile(array)
    return state
