"""Solids from CAD programs, which are meshed so that opposite faces match."""

import json
import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry import cad
from vme_fenicsx.geometry.mesh import MAX_ELEMENTS, lattice_vectors
from vme_fenicsx.geometry.readers.msh import open_in_gmsh
from vme_fenicsx.geometry.readers.raw import RawMesh, read_source
from vme_fenicsx.geometry.readers.step_units import MILLIMETRES, length_unit, with_metric_multiples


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
    path: Path,
    lattice: Sequence[Sequence[float]] | None,
    mesh_size: float | None,
    order: int,
    unit_name: str | None = None,
) -> RawMesh:
    """The mesh of a STEP file, in a named unit or the file's. Each of its solids is a region."""
    text = read_source(path).lstrip()
    plain = re.sub(r"\s+", "", text).upper()
    if "ISO-10303-21;" not in plain[:10_000] or "END-ISO-10303-21" not in plain:
        raise InputError(
            "it does not run from ISO-10303-21 to END-ISO-10303-21, so it is truncated or is no "
            "STEP file"
        )
    # The CAD kernel converts every length to millimetres.
    unit = MILLIMETRES[unit_name] if unit_name else length_unit(text)
    vectors = None
    if lattice is not None:
        vectors = (unit * lattice_vectors(lattice, 3 if len(lattice) == 3 else 2)).tolist()
    raw = mesh_solids(
        {"lattice": vectors, "size": mesh_size and unit * mesh_size, "round": 16},
        order,
        with_metric_multiples(text).encode(),
    )
    if len({int(block.tags[0]) for block in raw.blocks}) == 1 and not raw.names:
        raw = replace(raw, names={(raw.blocks[0].dim, 1): "solid"})
    return replace(raw, points=raw.points / unit)
