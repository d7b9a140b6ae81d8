"""Periodic meshes of solids in Gmsh's CAD kernel.

Run as a script, it meshes the job in a JSON file and saves the arrays. The kernel can crash or hang
on a hard shape, so users' solids are meshed that way.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from vme_fenicsx.arrays import Floats
from vme_fenicsx.geometry.gmsh_model import run_script

Entities = list[tuple[int, int]]
# As a share of the cell's size: CAD files are no more exact than this.
_SAME = 1e-5


def _vertices(model: Any, entities: Entities) -> Floats:
    points = model.getBoundary(entities, combined=False, oriented=False, recursive=True)
    return np.reshape([model.getValue(0, tag, []) for _, tag in set(points)], (-1, 3))


def _alike(first: Floats, second: Floats, tolerance: float) -> bool:
    return len(first) == len(second) and bool(KDTree(first).query(second)[0].max() < tolerance)


class _Faces:
    """The model's flat faces at the two ends of a lattice vector."""

    def __init__(self, model: Any, lattice: Floats, axis: int) -> None:
        self._model, self.vector = model, lattice[axis]
        self._tolerance = _SAME * float(np.linalg.norm(self.vector))
        dim, dual = model.getDimension(), np.linalg.inv(lattice)[:, axis]
        low = (_vertices(model, model.getEntities(dim)) @ dual).min()
        self._centres = {
            face: np.array(model.occ.getCenterOfMass(*face)) for face in model.getEntities(dim - 1)
        }
        self.lower, self.upper = (
            [face for face, x in self._centres.items() if abs(x @ dual - end) < _SAME]
            for end in (low, low + 1)
        )

    def pairs(self) -> list[tuple[int, int]]:
        """The tags of each lower face and of the upper one that is its image."""
        return [
            (lower[1], upper[1])
            for lower in self.lower
            for upper in self.upper
            if np.linalg.norm(self._centres[upper] - self._centres[lower] - self.vector)
            < 100 * self._tolerance
            and _alike(
                _vertices(self._model, [lower]) + self.vector,
                _vertices(self._model, [upper]),
                self._tolerance,
            )
        ]

    def imprint(self) -> None:
        """Divide the faces at each end as those at the other end are divided."""
        occ, dim, images = self._model.occ, self._model.getDimension(), []
        for faces, sign in ((self.lower, 1), (self.upper, -1)):
            copies = occ.copy(faces)
            occ.translate(copies, *(sign * self.vector))
            images += copies
        fragment(self._model, images)
        unused = [f for f in self._model.getEntities(dim - 1) if not len(self._above(f))]
        occ.remove(unused, recursive=True)
        occ.synchronize()

    def _above(self, face: tuple[int, int]) -> Any:
        return self._model.getAdjacencies(*face)[0]


def fragment(model: Any, tools: Entities) -> None:
    """Make the solids share the faces where they touch, and keep their physical groups."""
    dim = model.getDimension()
    solids = model.getEntities(dim)
    if len(solids) + len(tools) < 2:
        return
    groups = {
        (tag, model.getPhysicalName(dim, tag)): set(model.getEntitiesForPhysicalGroup(dim, tag))
        for _, tag in model.getPhysicalGroups(dim)
    }
    model.removePhysicalGroups()
    pieces = dict(zip(solids, model.occ.fragment(solids, tools)[1], strict=False))
    model.occ.synchronize()
    for (tag, name), members in groups.items():
        tags = {piece for member in members for _, piece in pieces[dim, member]}
        model.addPhysicalGroup(dim, sorted(tags), tag, name)


def make_periodic(model: Any, lattice: Floats) -> None:
    """Have Gmsh copy the mesh of each face of a cell to the opposite one, where there is one.

    Args:
        lattice: Three vectors, as rows, even for a plane model.
    """
    dim = model.getDimension()
    # A new vertex on an edge of the cell must reach the three other edges, which takes two rounds.
    for axis in 2 * list(range(dim)):
        faces = _Faces(model, lattice, axis)
        if faces.lower and faces.upper and len(faces.pairs()) < len(faces.lower + faces.upper) / 2:
            faces.imprint()
    for axis in range(dim):
        shift = np.eye(4)
        shift[:3, 3] = lattice[axis]
        for lower, upper in _Faces(model, lattice, axis).pairs():
            model.mesh.setPeriodic(dim - 1, [upper], [lower], shift.ravel())


def _import_step(model: Any, job: dict[str, Any]) -> None:
    """Each solid is a region. It has the name of its part, unless the CAD program made that up."""
    model.occ.importShapes(job["step"])
    model.occ.synchronize()
    dim = model.getDimension()
    if dim < 2:
        raise ValueError("it holds no solid and no surface")
    for number, solid in enumerate(model.getEntities(dim), 1):
        name = model.getEntityName(*solid).rpartition("/")[2].strip()
        made_up = "STEP translator" in name or name.upper() in ("SOLID", "COMPOUND", "SHAPES")
        model.addPhysicalGroup(dim, [solid[1]], number)
        job.setdefault("names", {})[dim, number] = "" if made_up else name
    fragment(model, [])


def _draw_struts(model: Any, job: dict[str, Any]) -> None:
    occ = model.occ
    solids = [occ.addCylinder(*a, *np.subtract(b, a), job["radius"]) for a, b in job["struts"]]
    for centre in job["balls"]:
        # A turn moves the ball's seam, which may be what the kernel failed on before.
        solids.append(occ.addSphere(*centre, job["ball_radius"]))
        occ.rotate([(3, solids[-1])], *centre, *job["tilt"])
    first, *others = [(3, tag) for tag in solids]
    whole = occ.fuse([first], others)[0] if others else [first]
    occ.intersect(whole, [(3, occ.addBox(0, 0, 0, *np.diag(job["lattice"])))])
    occ.synchronize()


def _mesh(gmsh: Any, path: Path) -> dict[tuple[int, int], str]:
    """Mesh a job, and return the names of its regions."""
    job, model = json.loads(path.read_text()), gmsh.model
    (_import_step if "step" in job else _draw_struts)(model, job)
    dim = model.getDimension()
    corners = _vertices(model, model.getEntities(dim))
    box = np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0)
    sides = np.ptp(corners, axis=0)
    lattice = np.diag(np.where(sides > _SAME * box.max(), sides, box.max()))
    if job["lattice"] is not None:
        lattice[:dim, :dim] = job["lattice"]
    size = job["size"] or job["usual_size"][dim - 2] * np.sort(box)[3 - dim]
    volume = sum(model.occ.getMass(*solid) for solid in model.getEntities(dim))
    if (count := (2.3, 5.0)[dim - 2] * volume / size**dim) > job["most_elements"]:
        raise ValueError(f"cell.mesh_size is too small: it would give about {count:.3g} elements")
    if dim == 3 or box[2] < _SAME * box.max():
        make_periodic(model, lattice)
    options = {"MeshSizeMax": size, "MeshSizeMin": size / 8, **job["options"]}
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    model.mesh.generate(dim)
    if dim == 3:
        model.mesh.optimize("Netgen")
    model.mesh.setOrder(job["order"])
    return job.get("names", {})


if __name__ == "__main__":
    run_script(_mesh)
