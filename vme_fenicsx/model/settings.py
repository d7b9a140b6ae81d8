"""How a run steps, what touches in it, and what it writes. `docs/case.md` explains the keys."""

from dataclasses import dataclass
from typing import Literal

from vme_fenicsx.model.domain import TileSelection
from vme_fenicsx.model.quantities import FrameField, Quantity


@dataclass(frozen=True)
class TimeSettings:
    """The length of the steps. The end belongs to the problem, and the scheme to the method."""

    substep_ratio: float
    cfl: float | None = None
    step: float | None = None
    max_step: float | None = None


@dataclass(frozen=True)
class ContactSettings:
    """What a run has of contact, besides its rigid bodies.

    Attributes:
        friction: Of self-contact, or None if there is no self-contact.
        delay: The longest delay of friction, if the case sets it.
        may_cross: Whether the case lets walls pass through each other.
    """

    friction: float | None = None
    delay: float | None = None
    may_cross: bool = False


@dataclass(frozen=True)
class Line:
    """Evenly spaced points at which some quantities are sampled."""

    start: tuple[float, ...]
    end: tuple[float, ...]
    points: int
    quantities: tuple[Quantity, ...]


@dataclass(frozen=True)
class OutputSettings:
    """The keys of `[output]`."""

    frames: int
    fields: tuple[FrameField, ...] | None
    precision: Literal["single", "double"]
    frame_tiles: TileSelection | None
    row_interval: float | None
    probes: dict[str, tuple[float, ...] | str]
    gauges: dict[str, tuple[float, ...]]
    lines: dict[str, Line]
    samples: int
    checkpoint_seconds: float
    error_limit: float
    gravity: float | None = None
