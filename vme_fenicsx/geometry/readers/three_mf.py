"""The solids and the beam lattices of a 3MF file, through lib3mf."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.beams import Beams, ball
from vme_fenicsx.geometry.closed_surfaces import as_manifold, closed_surface, from_manifold
from vme_fenicsx.geometry.readers.raw import MAX_BYTES, read_bytes
from vme_fenicsx.geometry.readers.step_units import MILLIMETRES
from vme_fenicsx.model.closed_surface import ClosedSurface

# In the order of lib3mf's numbers for them.
_UNITS = ("um", "mm", "cm", "inch", "foot", "m")
# A few nested components can stand for a vast model, so these count every copy.
_MOST_OBJECTS, _MOST_TRIANGLES, _MOST_BEAMS = 5000, 5_000_000, 20_000


class _Object(NamedTuple):
    """One object where the build puts it.

    Attributes:
        round_ends: Whether each end of each beam has a round cap.
        balls: Rows of a centre and a radius.
        clip, outside: Any solid that cuts the beams, and whether they are kept outside it.
    """

    solid: ClosedSurface | None
    beams: Beams
    round_ends: Any
    balls: Floats
    clip: ClosedSurface | None
    outside: bool


def _check_archive(path: Path) -> None:
    read_bytes(path)
    with zipfile.ZipFile(path) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_BYTES:
            raise InputError(
                f"it unpacks to {size / 2**20:,.0f} MB, and the limit is {MAX_BYTES // 2**20} MB. "
                "Export one unit cell, or a coarser surface"
            )
        if archive.testzip():  # That also finds an entry which is longer than it says.
            raise InputError("its archive is damaged. Export it again")


def _table(structs: list[Any], field: str) -> Any:
    return np.array([tuple(getattr(struct, field)) for struct in structs])


def _matrix(transform: Any) -> Floats:
    """3MF's own: a row of coordinates and a 1 is multiplied by it."""
    return np.column_stack([np.array([tuple(row) for row in transform.Fields]), np.eye(4)[3]])


class ThreeMF:
    """All objects of a file's build, in a named unit or the file's. Supports are left out."""

    def __init__(self, path: Path, unit: str | None = None) -> None:
        import lib3mf

        _check_archive(path)
        self._model = model = lib3mf.get_wrapper().CreateModel()
        try:
            model.QueryReader("3mf").ReadFromFile(str(path))
        except lib3mf.ELib3MFException as error:
            raise InputError(f"lib3mf cannot read it ({error}). Export it again") from None
        own = _UNITS[int(model.GetUnit())]
        scale = np.diag([*[MILLIMETRES[own] / MILLIMETRES[unit or own]] * 3, 1])
        items, placed = model.GetBuildItems(), list[tuple[Any, Floats]]()
        self._counts = np.zeros(3, dtype=int)
        while items.MoveNext():
            item = items.GetCurrent()
            placed += self._meshes(
                item.GetObjectResource(), _matrix(item.GetObjectTransform()) @ scale
            )
        self._objects = [self._object(*pair) for pair in placed]
        self.has_beams = any(len(own.beams.ends) for own in self._objects)
        if not (self.has_beams or any(own.solid for own in self._objects)):
            raise InputError("its build has no triangles and no beams")

    def _meshes(self, resource: Any, matrix: Floats) -> Iterator[tuple[Any, Floats]]:
        number, is_mesh = resource.GetUniqueResourceID(), resource.IsMeshObject()
        self._counts[0] += 1
        if is_mesh and "Support" not in resource.GetType().name:
            mesh = self._model.GetMeshObjectByID(number)
            self._counts[1:] += mesh.GetTriangleCount(), mesh.BeamLattice().GetBeamCount()
            yield mesh, matrix
        if (self._counts > (_MOST_OBJECTS, _MOST_TRIANGLES, _MOST_BEAMS)).any():
            raise InputError(
                f"it has more than {_MOST_OBJECTS:,} objects, {_MOST_TRIANGLES:,} triangles or "
                f"{_MOST_BEAMS:,} beams. Export one unit cell, or a coarser surface"
            )
        if resource.IsComponentsObject():
            group = self._model.GetComponentsObjectByID(number)
            for part in map(group.GetComponent, range(group.GetComponentCount())):
                yield from self._meshes(
                    part.GetObjectResource(), _matrix(part.GetTransform()) @ matrix
                )
        elif not is_mesh:
            raise InputError("it has a level set, which is not supported. Export it as a mesh")

    @staticmethod
    def _solid(mesh: Any, matrix: Floats) -> tuple[Floats, ClosedSurface | None]:
        x = (
            _table(mesh.GetVertices(), "Coordinates").reshape(-1, 3) @ matrix[:3, :3]
            + matrix[3, :3]
        )
        if not mesh.GetTriangleCount():
            return x, None
        return x, closed_surface(x, _table(mesh.GetTriangleIndices(), "Indices"))

    def _object(self, mesh: Any, matrix: Floats) -> _Object:
        import lib3mf

        (x, solid), lattice = self._solid(mesh, matrix), mesh.BeamLattice()
        beams, stretches = lattice.GetBeams(), np.linalg.svd(matrix[:3, :3], compute_uv=False)
        if beams and np.ptp(stretches) > 1e-4 * stretches[0]:
            raise InputError(
                "its beams are stretched unevenly, so they are not round. Export a mesh"
            )
        ends = _table(beams, "Indices").reshape(-1, 2).astype(int)
        mode, radius = lattice.GetBallOptions()
        balls = dict.fromkeys(
            ends.ravel().tolist() if mode == lib3mf.BeamLatticeBallMode.All else (), radius
        )
        balls |= {own.Index: own.Radius for own in (lattice.GetBalls() if int(mode) else ())}
        clipping, number = lattice.GetClipping()
        clip = (
            self._solid(self._model.GetMeshObjectByID(number), matrix)[1] if int(clipping) else None
        )
        return _Object(
            solid,
            Beams(x[ends], stretches[0] * _table(beams, "Radii").reshape(-1, 2)),
            _table(beams, "CapModes").reshape(-1, 2) != int(lib3mf.BeamLatticeCapMode.Butt),
            np.column_stack([x[[*balls]], stretches[0] * np.array([*balls.values()])]),
            clip,
            clipping == lib3mf.BeamLatticeClipMode.Outside,
        )

    @property
    def _beams(self) -> Beams:
        return Beams(*map(np.concatenate, zip(*(o.beams for o in self._objects), strict=True)))

    @property
    def box(self) -> Floats:
        """The corners of the box round the solids, and the beams' nodes or what clips them."""
        solids = [o.solid.points for o in self._objects if o.solid]
        lines = [o.clip.points if o.clip and not o.outside else o.beams.ends for o in self._objects]
        x = np.vstack([*solids, *(own.reshape(-1, 3) for own in lines)])
        return np.array([x.min(axis=0), x.max(axis=0)])

    def plain_beams(self) -> Beams | None:
        """The beams, unless there are also solids, thicker balls, or a clip that is not the box."""
        beams, volume = self._beams, np.diff(self.box, axis=0).prod()
        for own in self._objects:
            if own.solid or own.balls[:, 3].max(initial=0) > 1.001 * beams.radii.max():
                return None
            if own.clip and (own.outside or abs(own.clip.volume / volume - 1) > 1e-4):
                return None
        return beams

    def surface(self) -> ClosedSurface:
        """That of the union of all objects."""
        from manifold3d import Manifold, OpType

        solids = [as_manifold(own.solid) for own in self._objects if own.solid]
        for own in (own for own in self._objects if len(own.beams.ends)):
            parts = own.beams.solids(own.round_ends) + [ball(row[:3], row[3]) for row in own.balls]
            solids.append(Manifold.batch_boolean(parts, OpType.Add))
            if own.clip:
                clip = as_manifold(own.clip)
                solids[-1] = solids[-1] - clip if own.outside else solids[-1] ^ clip
        union = Manifold.batch_boolean(solids, OpType.Add)
        if union.is_empty():
            raise InputError("its clipping mesh leaves nothing of its beams")
        return from_manifold(union)
