"""The tables of loads, boundary conditions and initial conditions."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, StrictBool, Tag, model_validator

from vme_fenicsx.case.keys import (
    AnyCase,
    File,
    Formula,
    Name,
    NotNegative,
    Number,
    OneOrMore,
    Positive,
    Table,
)

# The keys that each signal needs, and those that it may have.
_SIGNAL_KEYS = {
    "ricker": (["frequency"], []),
    "tone-burst": (["frequency", "cycles"], []),
    "ramp": (["duration"], []),
    "table": (["file"], ["column", "over"]),
}


class Signal(Table):
    """A history in time, times an amplitude that may vary in space."""

    signal: Annotated[Literal["ricker", "tone-burst", "ramp", "table"], AnyCase]
    amplitude: Formula = 1.0
    delay: NotNegative | None = None
    frequency: Positive | None = None
    cycles: Positive | None = None
    duration: Positive | None = None
    file: File | None = None
    column: str | None = None
    over: str | None = None

    @model_validator(mode="after")
    def _own_keys(self) -> Self:
        needed, optional = _SIGNAL_KEYS[self.signal]
        given = self.given("frequency", "cycles", "duration", "file", "column", "over")
        if [key for key in given if key not in optional] != needed:
            raise ValueError(
                f"a {self.signal} signal takes {', '.join(needed)}, amplitude and delay"
            )
        return self


def _value_tag(value: Any) -> str:
    return "(signal)" if isinstance(value, dict | Signal) else "(formula)"


Value = Annotated[
    Annotated[Formula, Tag("(formula)")] | Annotated[Signal, Tag("(signal)")],
    Discriminator(_value_tag),
]


class Vector(Table):
    """A value for each of some components."""

    x: Value | None = None
    y: Value | None = None
    z: Value | None = None


class InitialTable(Table):
    """`[initial]`."""

    displacement: Vector | None = None
    velocity: Vector | None = None
    preload: StrictBool = False


class BodyTable(Table):
    """`[body]`: a force per undeformed volume, an acceleration, and a damping rate."""

    force: Vector | None = None
    acceleration: Vector | None = None
    damping: NotNegative = 0.0


class StrikerTable(Table):
    """A rigid mass, and its initial velocity along the axis of its side."""

    mass: Positive
    velocity: Number


class BoundaryTable(Table):
    """`[[boundary]]`."""

    on: Annotated[list[Name], OneOrMore, Field(min_length=1)]
    name: Name | None = None
    where: str | None = None
    until: Positive | None = None
    displacement: Vector | None = None
    velocity: Vector | None = None
    traction: Vector | None = None
    pressure: Value | None = None
    absorbing: StrictBool = False
    striker: StrikerTable | None = None
