"""The rigid bodies that a case's `[[rigid]]` tables describe."""

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.contact import RigidTable
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.loads import components, side_name
from vme_fenicsx.discretise.rigid_inertia import inertia_of
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.geometry.closed_surfaces import ellipsoid, unit_hint
from vme_fenicsx.geometry.read_surface import read_surface
from vme_fenicsx.model.closed_surface import ClosedSurface
from vme_fenicsx.model.faces import Place, axis_of, sides
from vme_fenicsx.model.problem import Components, Rigid

# The points along each axis of a mapped side that show where it faces and how far it reaches.
_SAMPLES = 128
# A meshed body is taken to be in other units if it is so many times larger than the whole domain,
# or so many times smaller than a tile.
_LARGEST, _SMALLEST = 100, 30


def _beyond_mapped_side(name: str, side: Place, tiling: Tiling) -> tuple[Floats, Floats]:
    """The outermost point of a mapped side along its mean normal, and that normal, inwards."""
    assert tiling.mapping
    dim, axis = len(side), axis_of(side)
    steps = np.indices([1 if a == axis else _SAMPLES for a in range(dim)]).reshape(dim, -1).T

    def points(shares: Floats) -> Floats:
        return tiling.origin + np.where(np.equal(side, 1), shares, side[axis] / 2) @ tiling.edges

    tangents = tiling.mapping.tangents(points((steps + 0.5) / _SAMPLES), tiling.lattice)
    areas = np.linalg.pinv(tangents)[:, :, axis] * np.abs(np.linalg.det(tangents))[:, None]
    inward = areas.sum(axis=0) * (1 - side[axis])
    if np.linalg.norm(inward) < 0.1 * np.linalg.norm(areas, axis=1).sum():
        raise InputError(
            f"{name} faces in all directions under domain.map, so no plane lies beyond it. Use "
            'shape = "plane", with a point as its centre and its normal as its axis.'
        )
    inward /= np.linalg.norm(inward)
    best = np.full(dim, 0.5)
    for width in 1.0, 4 / _SAMPLES, 16 / _SAMPLES**2:
        shares = np.clip(best + width * (steps / (_SAMPLES - 1) - 0.5), 0, 1)
        best = shares[np.argmin(tiling.mapping(points(shares)) @ inward)]
    return tiling.mapping(points(best)), inward


def _placed(key: str, table: RigidTable, tiling: Tiling) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the axis of a rigid body."""
    dim, edges = len(tiling.counts), tiling.edges
    if table.on:
        if (name := side_name(table.on, dim)) not in sides(dim):
            raise InputError(f"{key}.on: '{name}' is no side. {suggestion(name, sides(dim))}")
        side = sides(dim)[name]
        if tiling.periodic[axis := axis_of(side)]:
            raise InputError(f"{key}.on: {name} is periodic, so no plane can lie beyond it.")
        if tiling.mapping:
            touched, inward = _beyond_mapped_side(f"{key}.on: {name}", side, tiling.whole)
            return touched - (table.gap or 0) * inward, inward
        inward = np.linalg.inv(tiling.lattice)[:, axis] * (1 - side[axis])
        inward /= np.linalg.norm(inward)
        return tiling.whole.origin + np.array(side) / 2 @ edges - (table.gap or 0) * inward, inward
    if table.centre is None:  # A mesh stays where its file has it.
        return np.zeros(dim), np.zeros(dim)
    if len(table.centre) != dim:
        raise InputError(f"{key}.centre: expected {dim} coordinate(s), found {len(table.centre)}.")
    across = table.shape == "cylinder" and dim == 2 and table.axis in (None, "z")
    if across or table.shape not in ("cylinder", "plane"):
        return np.array(table.centre), np.zeros(dim)
    if dim < 3 and table.shape == "cylinder":
        raise InputError(f"{key}: in {dim}D a cylinder can only stand across the plane, as a disc.")
    given = table.axis or "z"
    direction = np.eye(3)[AXES.index(given), :dim] if isinstance(given, str) else np.array(given)
    if len(direction) != dim or not direction.any():
        raise InputError(f"{key}.axis: expected the letter of an axis, or {dim} number(s).")
    return np.array(table.centre), direction / np.linalg.norm(direction)


def _surface(key: str, table: RigidTable, tiling: Tiling) -> ClosedSurface | None:
    """That of an ellipsoid or of a mesh, where its file has it."""
    dim = len(tiling.counts)
    if isinstance(table.radius, list):
        if len(table.radius) != dim:
            raise InputError(f"{key}.radius: expected {dim} numbers, one along each axis.")
        return ellipsoid(table.radius)
    if table.mesh is None:
        return None
    surface = read_surface(table.mesh, table.scale or 1.0, dim)
    size = float(np.ptp(surface.points[:, :dim], axis=0).max())
    whole = float(np.linalg.norm(tiling.edges, axis=1).max())
    tile = float(np.linalg.norm(tiling.whole.lattice, axis=1).min())
    if not (table.scale or tile / _SMALLEST < size < _LARGEST * whole):
        raise InputError(
            f"{key}.mesh: the body is {size:.4g} across, but the domain is {whole:.4g}. "
            f"{unit_hint(f'{key}.scale', size, whole)} If that size is meant, set the scale to 1."
        )
    return surface


def _motions(key: str, table: RigidTable, dim: int, free: bool) -> list[Components]:
    """The displacement, the velocity and the spin. `free` is whether the body turns freely."""
    kinds = {"displacement": dim, "velocity": dim, "spin": 3}
    motions = [components(f"{key}.{kind}", getattr(table, kind), n) for kind, n in kinds.items()]
    for fields, freed_by in zip(
        motions, (None, table.mass and "mass", free and "inertia"), strict=True
    ):
        for field in fields.values():
            if not field.uniform:
                raise InputError(f"{field.key}: a rigid body moves as a whole, so use only t.")
            if freed_by and not field.steady:
                raise InputError(
                    f"{field.key}: with a{'n' * (freed_by != 'mass')} {freed_by} this is the "
                    "initial velocity, a number."
                )
    return motions


def _check_axle(key: str, spin: Components, axle: Floats) -> None:
    """Refuse a spin about another axis than the only one round which a body can turn."""
    for t in np.linspace(0, 1, 5):
        values = np.zeros(3)
        values[list(spin)] = [np.ravel(field.at(np.zeros((1, 3)))(t))[0] for field in spin.values()]
        if np.linalg.norm(np.cross(values, axle)) > 1e-3 * np.linalg.norm(values):
            raise InputError(
                f"{key}.spin: this body can turn only about the axis {np.round(axle, 4).tolist()}. "
                "In 2D, give one number."
            )


def _rigid(key: str, table: RigidTable, tiling: Tiling, friction: float) -> Rigid:
    dim = len(tiling.counts)
    if dim == 1 and (table.given("spin", "inertia") or table.shape in ("mesh", "ellipsoid")):
        raise InputError(f"{key}: in 1D a rigid body is a plane or a sphere, and does not turn.")
    (centre, axis), surface = _placed(key, table, tiling), _surface(key, table, tiling)
    radius = table.radius if isinstance(table.radius, float) else 0.0
    if surface:
        centre = surface.centroid[:dim] if table.centre is None else centre
        surface = surface.moved(-surface.centroid)
        radius = float(np.linalg.norm(surface.points[:, :dim], axis=1).max())
    axle = np.eye(3)[2] if dim == 2 else axis if axis.any() else None
    inertia = inertia_of(key, table, axle, surface, dim)
    displacement, velocity, spin = _motions(key, table, dim, inertia is not None)
    if spin and axle is not None:
        _check_axle(key, spin, axle)
    return Rigid(
        key=key,
        name=table.name,
        centre=tuple(centre.tolist()),
        axis=tuple(axis.tolist()),
        radius=radius,
        friction=friction if table.friction is None else table.friction,
        mass=table.mass,
        displacement=displacement,
        velocity=velocity,
        surface=surface,
        inertia=inertia,
        spin=spin,
    )


def rigid_bodies(case: Case, tiling: Tiling) -> tuple[Rigid, ...]:
    """Those of a case, placed round a domain."""
    made, friction = list[Rigid](), case.contact.friction if case.contact else 0.0
    taken = {name for table in case.boundary for name in ([table.name] if table.name else table.on)}
    for number, table in enumerate(case.rigid):
        key = f"rigid[{number}]"
        if table.name in {*taken, *case.output.probes, *(rigid.name for rigid in made)}:
            raise InputError(
                f"{key}.name: '{table.name}' is also the name of a boundary, a probe or another "
                "rigid body, so their columns would clash."
            )
        made.append(_rigid(key, table, tiling, friction))
    return tuple(made)
