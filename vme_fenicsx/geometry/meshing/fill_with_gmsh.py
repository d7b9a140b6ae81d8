"""Fills closed shells of triangles with tetrahedra. It runs as a script; see `gmsh_model.py`."""

from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.geometry.gmsh_model import run_script

# Gmsh's number for a linear triangle.
_TRIANGLE = 2


def _fill(gmsh: Any, path: Path) -> dict[tuple[int, int], str]:
    """The job has each triangle's shell, and for each shell the outer one of its piece."""
    job, model = np.load(path), gmsh.model
    points, triangles, shells, pieces = (
        job[k] for k in ("points", "triangles", "shells", "pieces")
    )
    for shell in range(len(pieces)):
        own = triangles[shells == shell]
        model.addDiscreteEntity(2, shell + 1)
        model.mesh.addNodes(2, shell + 1, np.unique(own) + 1, points[np.unique(own)].ravel())
        model.mesh.addElementsByType(shell + 1, _TRIANGLE, [], own.ravel() + 1)
    for piece in np.unique(pieces):
        own = sorted(np.flatnonzero(pieces == piece), key=lambda shell: shell != piece)
        model.geo.addVolume([model.geo.addSurfaceLoop([shell + 1]) for shell in own])
    model.geo.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", float(job["size"]))
    gmsh.option.setNumber("Mesh.OptimizeThreshold", 0.5)
    model.mesh.generate(3)
    model.mesh.optimize("Netgen")
    model.mesh.optimize("")
    return {}


if __name__ == "__main__":
    run_script(_fill)
