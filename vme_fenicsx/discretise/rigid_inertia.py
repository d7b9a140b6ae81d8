"""The inertia of a rigid body that turns freely."""

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.contact import RigidTable
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.closed_surface import ClosedSurface


def _of_shape(table: RigidTable, axle: Floats | None, surface: ClosedSurface | None) -> Floats:
    """The tensor of a uniform solid of unit mass."""
    if surface:
        return np.trace(surface.spread) * np.eye(3) - surface.spread
    assert isinstance(table.radius, float)
    return table.radius**2 * np.eye(3) * (2 / 5 if axle is None else 1 / 2)


def _given(key: str, values: Floats, dim: int) -> Floats:
    if values.size == 1:
        return values.item() * np.eye(3)
    if dim == 2 or values.shape not in ((3,), (3, 3)):
        many = "one number in 2D" if dim == 2 else "one number, three, or three rows of three"
        raise InputError(f"{key}: expected {many}.")
    tensor = np.diag(values) if values.ndim == 1 else values
    symmetric = np.abs(tensor - tensor.T).max() <= 1e-6 * np.abs(tensor).max()
    if not (symmetric and np.linalg.eigvalsh(tensor)[0] > 0):
        raise InputError(f"{key}: the tensor must be symmetric and positive definite.")
    return (tensor + tensor.T) / 2


def inertia_of(
    key: str, table: RigidTable, axle: Floats | None, surface: ClosedSurface | None, dim: int
) -> Floats | None:
    """The tensor about the centre, or None if the body does not turn freely.

    Args:
        axle: The only axis about which it can turn, if it has one.
    """
    wanted = table.inertia or ("auto" if surface and table.mass else "none")
    if wanted == "none":
        return None
    if wanted == "auto":
        assert table.mass
        tensor = table.mass * _of_shape(table, axle, surface)
    else:
        ragged = isinstance(wanted, list) and len({np.size(row) for row in wanted}) != 1
        tensor = _given(f"{key}.inertia", np.array([] if ragged else wanted, dtype=float), dim)
    return tensor if axle is None else (axle @ tensor @ axle) * np.outer(axle, axle)
