"""The HDF5 file of a reduced cell, named by what it was built from."""

import dataclasses
import hashlib
import io
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.disk import replacing
from vme_fenicsx.engine.spaces.reduced.cell import Basis, ReducedCell, Settings
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind

FORMAT = 1
# HDF5 leaves the first bytes to us. A digest there guards the library against a damaged file.
_HEADER = 512


def _header(content: bytes) -> bytes:
    text = f"vme-fenicsx reduced cell, sha256 {hashlib.sha256(content).hexdigest()}\n"
    return text.encode().ljust(_HEADER, b"\0")


def _rounded(values: Floats) -> bytes:
    """Some numbers without the digits that round-off decides."""
    scale = float(np.abs(values).max()) or 1.0
    return f"{scale:.10e}".encode() + np.rint(values / scale * 2**36).astype("<i8").tobytes()


def fingerprint(kind: Kind) -> bytes:
    """What tells a kind from others: its densities, and its stresses in a few deformations."""
    dim, digest = kind[0].law.dim, hashlib.sha256()
    F = np.eye(dim)[:, :, None] + np.sin(np.arange(dim * dim * 4) ** 2 + 1).reshape(dim, dim, 4) / 6
    for material in kind:
        stresses = np.nan_to_num(material.evaluate(material.law.weighted_stress(), F))
        digest.update(_rounded(stresses) + _rounded(np.array(material.density)))
    return digest.digest()


def content_key(cell: UnitCell, kinds: Sequence[Kind], settings: Settings) -> str:
    """A digest of what a reduced cell is built from. Every release must give the same one."""
    digest = hashlib.sha256(f"1 1 {cell.element.shape}".encode())
    for numbers in (cell.connectivity, cell.region):
        digest.update(numbers.astype("<i8").tobytes())
    for values in (cell.x, cell.lattice, cell.quadrature_weights, *dataclasses.astuple(settings)):
        digest.update(_rounded(np.array(values)))
    digest.update(b"".join(map(fingerprint, kinds)))
    return digest.hexdigest()[:32]


def write(path: Path, key: str, settings: Settings, reduced: ReducedCell) -> None:
    """Save a cell. A reader sees either all of the file or none."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=_HEADER) as file:
        file.attrs.update(format=FORMAT, key=key, **dataclasses.asdict(settings))
        file.attrs.update(cap=reduced.cap, error=reduced.error, strain=reduced.strain)
        arrays = vars(reduced.basis) | {"points": reduced.points, "weights": reduced.weights}
        for name, array in arrays.items():
            file.create_dataset(name, data=array, track_times=False)
    content = buffer.getvalue()[_HEADER:]
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, shared=True) as partial:
        partial.write_bytes(_header(content) + content)


def read(path: Path, key: str | None) -> tuple[Settings, ReducedCell] | None:
    """The cell in a file, unless that is missing, damaged, or of another format or given key."""
    try:
        whole = path.read_bytes()
        if whole[:_HEADER] != _header(whole[_HEADER:]):
            return None
        with h5py.File(io.BytesIO(whole), "r") as file:
            if file.attrs["format"] != FORMAT or key not in (None, file.attrs["key"]):
                return None
            settings = Settings(*(float(file.attrs[f.name]) for f in dataclasses.fields(Settings)))
            return settings, ReducedCell(
                Basis(*(file[name][...] for name in ("functions", "sizes", "covariance"))),
                file["points"][...],
                file["weights"][...],
                *(float(file.attrs[name]) for name in ("cap", "error", "strain")),
            )
    except (OSError, KeyError):
        return None
