"""The tables `[contact]` and `[[rigid]]`."""

from typing import Annotated, Literal, Self

from pydantic import StrictBool, model_validator

from vme_fenicsx.case.analysis import Axis
from vme_fenicsx.case.keys import AnyCase, Name, NotNegative, Number, OneOrMore, Positive, Table
from vme_fenicsx.case.loads import Vector


class ContactTable(Table):
    """`[contact]`. Without a value for `self`, it is true wherever the method supports it."""

    self: StrictBool | None = None
    friction: NotNegative = 0.0
    friction_delay: NotNegative | None = None


class RigidTable(Table):
    """`[[rigid]]`: a plane beyond a side of the domain, a sphere or a cylinder."""

    name: Name
    on: Name | None = None
    gap: Number | None = None
    shape: Annotated[Literal["sphere", "cylinder"], AnyCase] | None = None
    centre: Annotated[list[Number], OneOrMore] | None = None
    radius: Positive | None = None
    axis: Axis | list[Number] | None = None
    displacement: Vector | None = None
    velocity: Vector | None = None
    mass: Positive | None = None
    friction: NotNegative | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.on is None) == (self.shape is None):
            raise ValueError("expected either 'on', for a plane beyond a side, or 'shape'")
        if self.on and (extra := self.given("centre", "radius", "axis")):
            raise ValueError(f"'{extra[0]}' does not go with a plane, which takes 'on' and 'gap'")
        if self.shape and (self.centre is None or self.radius is None or self.gap is not None):
            raise ValueError(f"a {self.shape} needs 'centre' and 'radius', and takes no 'gap'")
        if self.shape == "sphere" and self.axis is not None:
            raise ValueError("'axis' goes with a cylinder, not with a sphere")
        for axis in self.displacement.given(*"xyz") if self.displacement else ():
            if self.velocity and self.velocity.given(axis):
                raise ValueError(f"'displacement' and 'velocity' both set the {axis} component")
        return self
