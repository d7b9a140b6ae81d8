"""Solids from CAD programs, which are meshed so that opposite faces match."""

import json
import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from vme_fenicsx.cell import cad
from vme_fenicsx.cell.mesh import MAX_ELEMENTS, lattice_vectors
from vme_fenicsx.cell.readers.msh import open_in_gmsh
from vme_fenicsx.cell.readers.raw import RawMesh, read_source
from vme_fenicsx.errors import InputError

# The CAD kernel converts every length to millimetres.
_MILLIMETRES = {
    rb"CONVERSION_BASED_UNIT\('INCH(ES)?'": 25.4,
    rb"CONVERSION_BASED_UNIT\('(FOOT|FEET)'": 304.8,
    rb"CONVERSION_BASED_UNIT\('MILLIMET(RE|ER)'|SI_UNIT\(\.MILLI\.,\.METRE\.": 1.0,
    rb"CONVERSION_BASED_UNIT\('CENTIMET(RE|ER)'|SI_UNIT\(\.CENTI\.,\.METRE\.": 10.0,
    rb"SI_UNIT\(\.MICRO\.,\.METRE\.": 1e-3,
    rb"SI_UNIT\(\.NANO\.,\.METRE\.": 1e-6,
    rb"SI_UNIT\([$*],\.METRE\.": 1e3,
}


def mesh_solids(job: dict[str, Any], order: int, step: bytes | None = None) -> RawMesh:
    """Have `cad` mesh a job in another process.

    Args:
        job: It has the "lattice", the elements' "size", and how many nodes go "round" a circle.
    """
    job = job | {
        "order": order,
        "usual_size": [0.035 * order, 0.0625 * order],
        "most_elements": MAX_ELEMENTS,
        "options": {"MeshSizeFromCurvature": job["round"] // order, "MeshSizeFromPoints": 0},
    }
    with tempfile.TemporaryDirectory() as folder:
        if step is not None:
            job["step"] = "cell.step"
            (Path(folder) / job["step"]).write_bytes(step)
        path = Path(folder) / "job.json"
        path.write_text(json.dumps(job))
        raw = open_in_gmsh(path, cad.__file__)
    dim = max((block.dim for block in raw.blocks), default=0)
    return replace(raw, blocks=[block for block in raw.blocks if block.dim == dim])


def read_step(
    path: Path, lattice: Sequence[Sequence[float]] | None, mesh_size: float | None, order: int
) -> RawMesh:
    """The mesh of a STEP file, in the file's unit of length. Each of its solids is a region."""
    content = read_source(path).lstrip().encode()
    plain = re.sub(rb"\s+", b"", content).upper()
    if b"ISO-10303-21;" not in plain[:10_000] or b"END-ISO-10303-21" not in plain:
        raise InputError(
            "it does not run from ISO-10303-21 to END-ISO-10303-21, so it is truncated or is no "
            "STEP file"
        )
    unit = next((mm for sign, mm in _MILLIMETRES.items() if re.search(sign, plain)), 1.0)
    vectors = None
    if lattice is not None:
        vectors = (unit * lattice_vectors(lattice, 3 if len(lattice) == 3 else 2)).tolist()
    raw = mesh_solids(
        {"lattice": vectors, "size": mesh_size and unit * mesh_size, "round": 16}, order, content
    )
    if len({int(block.tags[0]) for block in raw.blocks}) == 1 and not raw.names:
        raw = replace(raw, names={(raw.blocks[0].dim, 1): "solid"})
    return replace(raw, points=raw.points / unit)
