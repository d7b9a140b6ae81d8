"""What the curve of a crush test needs to know of its rig."""

from dataclasses import dataclass

# The names of its two rigid bodies.
PLATEN, BASE = "platen", "base"
# A test is quasi-static only below this kinetic energy over the work.
MOST_KINETIC = 0.05


@dataclass(frozen=True)
class Rig:
    """The specimen between the platens, and the keys of `[crush]` that outlast the set-up.

    Attributes:
        normal: The unit vector from the base to the moving platen.
        height, area: Of the undeformed specimen, voids included.
    """

    normal: tuple[float, ...]
    height: float
    area: float
    strain: float
    mass: float | None
    filter: float | None
