"""The checkpoint of a study other than a run: one file of arrays, with a record in JSON."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vme_fenicsx.disk import replacing
from vme_fenicsx.errors import InputError
from vme_fenicsx.storage import files

FORMAT = 1
NAME = f"{files.CHECKPOINT_FOLDER}/progress.npz"


class Saved(NamedTuple):
    """What a study needs in order to go on."""

    record: dict[str, Any]
    arrays: Mapping[str, np.ndarray]


def write(folder: Path, saved: Saved) -> None:
    """Replace a folder's checkpoint in one step. On one rank."""
    path = folder / NAME
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"format": FORMAT, **saved.record}).encode()
    with replacing(path, durable=True) as partial, open(partial, "wb") as file:
        np.savez(file, allow_pickle=False, record=np.frombuffer(text, "u1"), **saved.arrays)


def read(folder: Path) -> Saved | None:
    """A folder's checkpoint, if it has one. On one rank."""
    if not (path := folder / NAME).exists():
        return None
    try:
        with open(path, "rb") as file, np.load(file) as archive:
            arrays = dict(archive)
        record = json.loads(arrays.pop("record").tobytes())
        version = int(record["format"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"The checkpoint {path} is damaged. Start again with --overwrite."
        ) from None
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a later release. Resume with that one."
        )
    return Saved(record, arrays)
