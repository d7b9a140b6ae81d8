"""The rigid bodies that a case's `[[rigid]]` tables describe."""

import numpy as np

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.contact import RigidTable
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.loads import components, side_name
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.model.faces import Place, axis_of, sides
from vme_fenicsx.model.problem import Rigid

# The points along each axis of a mapped side that show where it faces and how far it reaches.
_SAMPLES = 128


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
    assert table.centre is not None
    if len(table.centre) != dim:
        raise InputError(f"{key}.centre: expected {dim} coordinate(s), found {len(table.centre)}.")
    if table.shape == "sphere" or (dim == 2 and table.axis in (None, "z")):
        return np.array(table.centre), np.zeros(dim)
    if dim < 3:
        raise InputError(f"{key}: in {dim}D a cylinder can only stand across the plane, as a disc.")
    given = table.axis or "z"
    direction = np.eye(3)[AXES.index(given)] if isinstance(given, str) else np.array(given)
    if len(direction) != 3 or not direction.any():
        raise InputError(f"{key}.axis: expected 'x', 'y', 'z' or a vector of three numbers.")
    return np.array(table.centre), direction / np.linalg.norm(direction)


def rigid_bodies(case: Case, tiling: Tiling) -> tuple[Rigid, ...]:
    """Those of a case, placed round a domain."""
    dim, made = len(tiling.counts), list[Rigid]()
    taken = {name for table in case.boundary for name in ([table.name] if table.name else table.on)}
    for number, table in enumerate(case.rigid):
        key = f"rigid[{number}]"
        if table.name in {*taken, *case.output.probes, *(rigid.name for rigid in made)}:
            raise InputError(
                f"{key}.name: '{table.name}' is also the name of a boundary, a probe or another "
                "rigid body, so their columns would clash."
            )
        motions = [
            components(f"{key}.{kind}", getattr(table, kind), dim)
            for kind in ("displacement", "velocity")
        ]
        for field in (*motions[0].values(), *motions[1].values()):
            if not field.uniform:
                raise InputError(f"{field.key}: a rigid body moves as a whole, so use only t.")
        for field in motions[1].values() if table.mass else ():
            if not field.steady:
                raise InputError(
                    f"{field.key}: with a mass this is the initial velocity, a number."
                )
        friction = table.friction
        if friction is None:
            friction = case.contact.friction if case.contact else 0.0
        centre, axis = (tuple(vector.tolist()) for vector in _placed(key, table, tiling))
        made.append(
            Rigid(key, table.name, centre, axis, table.radius or 0, friction, table.mass, *motions)
        )
    return tuple(made)
