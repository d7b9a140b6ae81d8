"""Arrays and dolfinx meshes in place of a case's files.

Each is written to a temporary file, so that it meets the same reader and the same checks as any
other. The file lasts as long as a case names it.
"""

import shutil
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

# The keys whose arrays stay arrays, where all others become lists.
ARRAY_KEYS = ("mesh", "shares")
_FOLDERS: weakref.WeakValueDictionary[Path, "HeldFolder"] = weakref.WeakValueDictionary()


class HeldFolder:
    """A temporary folder that is removed with the last reference to it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="vme-input-")).absolute()
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
        _FOLDERS[self.path] = self


def holder(path: Path) -> HeldFolder | None:
    """The temporary folder of a file, if it is in one."""
    return _FOLDERS.get(path.parent)


def is_pair(value: Any) -> bool:
    """Whether a value is two lists of numbers, as the two columns of a table are."""
    pair = isinstance(value, list) and len(value) == 2
    return pair and all(
        isinstance(column, list) and all(isinstance(x, int | float) for x in column)
        for column in value
    )


def write(value: Any, key: str, folder: Path) -> Path:
    """The file of an array or a dolfinx mesh, or of a table's columns.

    Raises:
        ValueError: The key takes no such value.
    """
    import numpy as np  # A case of files loads without it.

    if key not in ARRAY_KEYS:
        return _write_table(value, folder / "table.csv")
    if hasattr(value, "cell_tags"):
        value = value.mesh, value.cell_tags
    mesh, *tags = value if isinstance(value, list | tuple) and len(value) == 2 else (value,)
    if hasattr(mesh, "topology"):
        return _write_mesh(mesh, tags[0] if tags else None, folder / "mesh.xdmf")
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise ValueError("expected a file, an array of numbers, or a dolfinx mesh")
    np.save(folder / "array.npy", array)
    return folder / "array.npy"


def _write_table(value: Any, path: Path) -> Path:
    import numpy as np

    titles = list(map(str, value)) if isinstance(value, Mapping) else []
    columns = list(value.values()) if titles else value
    if not is_pair(columns) or len(columns[0]) != len(columns[1]):
        raise ValueError("expected a file, or two arrays of the same length")
    rows = np.column_stack(columns).astype(float)
    np.savetxt(path, rows, "%.17e", ",", header=",".join(titles), comments="", encoding="utf-8")
    return path


def _write_mesh(mesh: Any, tags: Any, path: Path) -> Path:
    """Collective on the mesh's ranks, each of which gets a copy."""
    from dolfinx.io import XDMFFile

    comm, first = mesh.comm, mesh.comm.bcast(path)
    with XDMFFile(comm, first, "w") as file:
        file.write_mesh(mesh)
        if tags is not None:
            file.write_meshtags(tags, mesh.geometry)
    comm.Barrier()
    if path != first:
        shutil.copytree(first.parent, path.parent, dirs_exist_ok=True)
    comm.Barrier()
    return path
