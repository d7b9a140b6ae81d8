"""Checkpoints: a state by tile, and all else that a run has accumulated.

Each rank writes its tiles to new pieces. Replacing `state.json`, which lists the pieces, is
the one step that makes them the checkpoint. Only then are the older pieces removed.
"""

import io
import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Floats, Ints
from vme_fenicsx.disk import sync
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.kernels.lanes import from_lanes
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import FileFailure, InputError
from vme_fenicsx.parallel import together
from vme_fenicsx.storage import files

FORMAT = 4

_FIELDS = ("u", "v", "a")
# The parts of a state that are sums over the ranks.
_SUMS = ("power", "work", "reactions")
_AFRESH = "Start again with --overwrite."

Record = dict[str, Any]


def _box(tiling: Tiling) -> tuple[list[int], list[int]]:
    """The lowest tile of this rank, and its count of tiles along each axis."""
    if not len(tiling):
        return [0] * len(tiling.counts), [0] * len(tiling.counts)
    return tiling.index[0].tolist(), (tiling.index[-1] - tiling.index[0] + 1).tolist()


def _checksum(record: Record) -> int:
    content = {key: value for key, value in record.items() if key != "crc32"}
    return zlib.crc32(json.dumps(content).encode())


def _write_array(
    path: Path, arrays: Iterable[Floats], lead: tuple[int, ...], durable: bool
) -> Record:
    """Write arrays with a row for each tile as one `.npy` file, whose first indices are `lead`."""
    checksum = 0
    with open(path, "wb") as file:
        for array in arrays:
            rows = np.ascontiguousarray(array, dtype="<f8")
            if not file.tell():
                header = io.BytesIO()
                form = {"descr": "<f8", "fortran_order": False, "shape": (*lead, *rows.shape[1:])}
                np.lib.format.write_array_header_1_0(header, form)
                file.write(header.getvalue())
                checksum = zlib.crc32(header.getvalue())
            file.write(rows.ravel())
            checksum = zlib.crc32(rows.ravel().data, checksum)
        size = file.tell()
    if durable:
        sync(path)
    return {"file": path.name, "bytes": size, "crc32": checksum}


def _by_tile(equations: Equations, state: State) -> Iterator[tuple[str, int | None, Floats]]:
    """The name, the part and the rows of each array by tile, but the first part's motion."""
    for slot in equations.slots:
        if slot.layout:
            yield slot.name, slot.part, from_lanes(state.history[slot.name], slot.layout.tiles)
    for part in range(1, len(equations.tiles)):
        for name in _FIELDS:
            yield f"{name}{part}", part, equations.by_tile(state, name, part)


def _write_piece(stem: Path, equations: Equations, state: State, durable: bool) -> Record:
    """The tiles of a full box are told by its corners, and those of a structure by a list."""

    def write(name: str, arrays: list[Floats], lead: tuple[int, ...]) -> Record:
        return _write_array(Path(f"{stem}{name}.npy"), arrays, lead, durable)

    where: Record
    if equations.tiling.listed:
        numbers, counts = np.concatenate(equations.tiles), [len(equations.tiles[0])]
        listed = write(".tiles", [numbers.astype(float)], numbers.shape)
        where = {"tiles": listed, "parts": [len(own) for own in equations.tiles]}
    else:
        first, counts = _box(equations.tiling)
        where = {"first": first, "counts": counts}
    fields = (equations.by_tile(state, name) for name in _FIELDS)
    piece = _write_array(Path(f"{stem}.npy"), fields, (len(_FIELDS), *counts), durable)
    history = {
        name: write(f".{name}", [rows], (len(rows),) if equations.tiling.listed else tuple(counts))
        for name, _, rows in _by_tile(equations, state)
    }
    sums = {name: getattr(state, name).tolist() for name in _SUMS}
    return piece | where | {"history": history} | sums


def _files(pieces: Iterable[Record]) -> list[Record]:
    groups = ((piece, piece.get("tiles"), *piece["history"].values()) for piece in pieces)
    return [entry for group in groups for entry in group if entry]


def write(
    folder: Path,
    equations: Equations,
    state: State,
    record: Record,
    attachments: Mapping[str, Callable[[Path], None]],
    durable: bool,
) -> None:
    """Replace a folder's checkpoint. Collective.

    Args:
        record: What to keep beside the state, with a `serial` that the last checkpoint did not
            have and the marks of the `tables`. Rank 0's is stored.
        attachments: For files that never change, the functions that write them.
        durable: Whether to wait for the disk, so that the checkpoint survives a power failure.
    """
    comm, place = equations.comm, folder / files.CHECKPOINT_FOLDER
    stem = place / f"tiles_{record['serial']}_{comm.rank}"
    try:
        with together(comm, f"{stem}.npy"):
            place.mkdir(exist_ok=True)
            piece = _write_piece(stem, equations, state, durable)
    except FileFailure:
        with suppress(OSError):
            for path in place.glob(f"{stem.name}.*"):
                path.unlink()
        raise
    pieces = comm.gather(piece)
    with together(comm, folder / files.CHECKPOINT):
        if pieces:
            for name, attach in attachments.items():
                if not (folder / name).exists():
                    attach(folder / name)
            for name in (*record["tables"], *attachments) if durable else ():
                sync(folder / name)
            whole = {
                s.name: state.history[s.name].tolist() for s in equations.slots if not s.layout
            }
            record = {"format": FORMAT, "time": state.t, **record}
            record |= {"history": whole, "pieces": pieces}
            text = json.dumps(record | {"crc32": _checksum(record)})
            files.replace_text(folder / files.CHECKPOINT, text, durable)
            current = {place / entry["file"] for entry in _files(pieces)}
            for stale in set(place.glob("tiles_[0-9]*.npy")) - current:
                stale.unlink()


def _from_format_1(record: Record) -> Record:
    """Format 1 had no history, two kinds of work, and the reviewers' entries in the model's."""
    ledger, equations = dict(record["ledger"]), record["model"]
    looked = {"looked": ledger.pop("last")}
    observers = {
        "histories": {},
        "frames": {"inverted": []} | record["frames"],
        "ledger": looked | ledger | {"columns": 5, "gained": 0, "springs": 0, "strain": 0},
        "crossing": record["contact"],
        "ringing": looked | {"rows": equations.get("ringing", [])},
        "audit": looked | {"record": equations.get("audit")},
    }
    return record | {
        "control": {"lowest": 1.0} | record["control"],
        "counters": equations["counters"],
        "observers": observers,
        "history": {},
        "pieces": [
            piece | {"history": {}} | {key: [*piece[key], 0, 0, 0] for key in ("power", "work")}
            for piece in record["pieces"]
        ],
    }


def _from_format_2(record: Record) -> Record:
    """Format 2 did not keep the displacements by which fronts are judged."""
    observers = dict(record["observers"])
    if "ringing" in observers:
        observers["ringing"] = observers["ringing"] | {"moved": [0.0, 0.0]}
    return record | {"observers": observers}


def _from_format_3(record: Record) -> Record:
    """Format 3 had no work of fracture."""
    pieces = [p | {key: [*p[key], 0] for key in ("power", "work")} for p in record["pieces"]]
    return record | {"pieces": pieces}


def read(folder: Path) -> Record | None:
    """The record of a folder's checkpoint, if it has one. On one rank."""
    path = folder / files.CHECKPOINT
    if not path.exists():
        return None
    try:
        record = json.loads(path.read_bytes())
        if record["format"] > FORMAT:
            raise InputError(
                f"{path} has format {record['format']}, from a later release. Resume with that one."
            )
        whole = record["crc32"] == _checksum(record)
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        whole = False
    if not whole:
        raise InputError(f"The checkpoint {path} is damaged. {_AFRESH}")
    files.check_tables(folder, record["tables"])
    for migrate in (_from_format_1, _from_format_2, _from_format_3)[record["format"] - 1 :]:
        record = migrate(record)
    return record


def restore(folder: Path, record: Record, equations: Equations, state: State) -> None:
    """Set a state to that of a checkpoint, written by any number of ranks. Collective."""
    comm, place, pieces = equations.comm, folder / files.CHECKPOINT_FOLDER, record["pieces"]
    with together(comm):
        for piece in _files(pieces)[comm.rank :: comm.size]:
            if not files.starts_as(place / piece["file"], piece):
                raise InputError(f"The checkpoint {place / piece['file']} is damaged. {_AFRESH}")

    def opened(entry: Record) -> Floats:
        return np.load(place / entry["file"], mmap_mode="r")

    def numbers(piece: Record, part: int | None) -> Ints:
        """The number in the whole domain of each tile of a piece, or of one of its parts."""
        if "tiles" not in piece:
            index = np.indices(piece["counts"]).reshape(equations.dim, -1).T + piece["first"]
            return np.ravel_multi_index(tuple(index.T), tuple(equations.tiling.counts))
        listed = opened(piece["tiles"]).astype(int)
        return listed if part is None else np.split(listed, np.cumsum(piece["parts"]))[part]

    def fill(rows: Floats, part: int | None, load: Callable[[Record], Floats]) -> Floats:
        """Overwrite the rows of this rank's tiles from the pieces that hold them."""
        own, found = np.concatenate(equations.tiles) if part is None else equations.tiles[part], 0
        for piece in pieces:
            saved = numbers(piece, part)
            _, target, source = np.intersect1d(own, saved, True, return_indices=True)
            if len(target):
                if (values := load(piece)).size != len(saved) * rows[0].size:
                    raise other_space(folder)
                rows[target] = values.reshape(len(saved), *rows.shape[1:])[source]
            found += len(target)
        if found != len(own):
            raise other_space(folder)
        return rows

    with together(comm):
        slots = {slot.name: slot for slot in equations.slots}
        others = {f"{name}{part}" for name in _FIELDS for part in range(1, len(equations.tiles))}
        if slots.keys() | others != {*record["history"], *pieces[0]["history"]}:
            raise other_space(folder)
        for number, name in enumerate(_FIELDS):
            rows = np.ascontiguousarray(equations.by_tile(state, name))
            equations.set_by_tile(state, name, fill(rows, 0, lambda p, i=number: opened(p)[i]))  # type: ignore[misc]
        for name, values in record["history"].items():
            state.history[name][:] = np.reshape(values, state.history[name].shape)
        for name, part, rows in _by_tile(equations, state):
            rows = fill(rows.copy(), part, lambda p, key=name: opened(p["history"][key]))  # type: ignore[misc]
            if name in slots:
                array = state.history[name]
                np.moveaxis(array, -1, 1)[np.divmod(np.arange(len(rows)), array.shape[-1])] = rows
            else:
                equations.set_by_tile(state, name[0], rows, part or 0)
    state.t = record["time"]
    for name in _SUMS:  # The same ranks take their own parts, which keeps even the round-off.
        parts = np.array([piece[name] for piece in pieces])
        same = len(pieces) == comm.size
        getattr(state, name)[:] = parts[comm.rank] if same else parts.sum(axis=0) * (comm.rank == 0)


def other_space(folder: Path) -> InputError:
    """The refusal of a checkpoint that does not fit the model, though the case is the same."""
    return InputError(
        f"The checkpoint in {folder} belongs to another model than this case now gives: a "
        "material's Python function, the reduced cell or the release of vme-fenicsx has changed. "
        "Go back to the earlier one, or start again with --overwrite."
    )
