"""The tables `[contact]` and `[[rigid]]`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, StrictBool, model_validator

from vme_fenicsx.case.analysis import Axis
from vme_fenicsx.case.keys import (
    AnyCase,
    File,
    Name,
    NotNegative,
    Number,
    OneOrMore,
    Positive,
    Table,
)
from vme_fenicsx.case.loads import Vector

# The keys of its geometry that each shape needs, and those that it may have.
_SHAPES = {
    "plane": (["centre", "axis"], []),
    "sphere": (["centre", "radius"], []),
    "cylinder": (["centre", "radius"], ["axis"]),
    "ellipsoid": (["centre", "radius"], []),
    "mesh": (["mesh"], ["centre", "scale"]),
}
_GEOMETRY = ("centre", "radius", "axis", "mesh", "scale", "gap")


class ContactTable(Table):
    """`[contact]`. Without a value for `self`, it is true wherever the method supports it."""

    self: StrictBool | None = None
    friction: NotNegative = 0.0
    friction_delay: NotNegative | None = None


def _by_axis(spin: Any) -> Any:
    """A list as a table of its components, and one value as that about z."""
    if isinstance(spin, list | tuple):
        if len(spin) not in (1, 3):
            raise ValueError("expected one number, or three")
        return dict(zip("xyz"[-len(spin) :], spin, strict=True))
    is_table = isinstance(spin, Vector) or (isinstance(spin, dict) and "signal" not in spin)
    return spin if is_table or spin is None else {"z": spin}


class RigidTable(Table):
    """`[[rigid]]`: a plane beyond a side of the domain, or a body of some shape."""

    name: Name
    on: Name | None = None
    gap: Number | None = None
    shape: (
        Annotated[Literal["plane", "sphere", "cylinder", "ellipsoid", "mesh"], AnyCase] | None
    ) = None
    centre: Annotated[list[Number], OneOrMore] | None = None
    radius: Positive | list[Positive] | None = None
    axis: Axis | list[Number] | None = None
    mesh: File | None = None
    scale: Positive | None = None
    displacement: Vector | None = None
    velocity: Vector | None = None
    spin: Annotated[Vector | None, BeforeValidator(_by_axis)] = None
    mass: Positive | None = None
    inertia: (
        Annotated[Literal["auto", "none"], AnyCase]
        | Positive
        | list[Positive]
        | list[list[Number]]
        | None
    ) = None
    friction: NotNegative | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.on is None) == (self.shape is None):
            raise ValueError("expected either 'on', for a plane beyond a side, or 'shape'")
        needed, optional = _SHAPES[self.shape] if self.shape else ([], ["gap"])
        takes = " and ".join(f"'{key}'" for key in needed or ["on", "gap"])
        if self.given(*needed) != needed:
            raise ValueError(f"a {self.shape} needs {takes}")
        for key in self.given(*(key for key in _GEOMETRY if key not in needed + optional)):
            raise ValueError(
                f"'{key}' does not go with a {self.shape or 'plane'}, which takes {takes}"
            )
        if self.radius and isinstance(self.radius, list) != (self.shape == "ellipsoid"):
            raise ValueError("'radius' is a list for an ellipsoid, and else one number")
        for key in self.given(*(("spin", "inertia") if self.shape in (None, "plane") else ())):
            raise ValueError(f"a plane cannot turn, so it has no '{key}'. Use shape = 'mesh'")
        if self.inertia == "auto" and not self.mass:
            raise ValueError("inertia = 'auto' needs a 'mass'")
        for axis in self.displacement.given(*"xyz") if self.displacement else ():
            if self.velocity and self.velocity.given(axis):
                raise ValueError(f"'displacement' and 'velocity' both set the {axis} component")
        return self
