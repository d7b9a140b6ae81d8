"""What is asked of a body: its boundary conditions, body forces and initial state."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from vme_fenicsx.arrays import Floats
from vme_fenicsx.expressions.signals import Field
from vme_fenicsx.model.closed_surface import ClosedSurface
from vme_fenicsx.model.crush import BONDS

# A field for each component that has one.
Components = dict[int, Field]


@dataclass(frozen=True)
class Striker:
    """A rigid mass, bonded to a side, that moves along the side's axis."""

    mass: float
    velocity: float


@dataclass(frozen=True)
class Boundary:
    """The conditions on one side or facet group.

    Attributes:
        key: Its place in the case, for messages.
        name: Of its columns among the reactions.
        where: Chooses the facets at whose centres it is not zero.
        until: When the conditions end and leave the boundary free.
    """

    key: str
    name: str
    on: str
    where: Field | None = None
    until: float = math.inf
    displacement: Components = field(default_factory=dict)
    velocity: Components = field(default_factory=dict)
    traction: Components = field(default_factory=dict)
    absorbing: bool = False
    striker: Striker | None = None
    pressure: Field | None = None

    def drives(self, end: float = math.inf) -> "list[Drive]":
        """Its motions and loads, in a problem that ends at some time."""
        tables = {
            "displacement": self.displacement,
            "velocity": self.velocity,
            "traction": self.traction,
            "pressure": {0: self.pressure} if self.pressure else {},
        }
        return [Drive(kind, fields, self, min(self.until, end)) for kind, fields in tables.items()]

    @property
    def holds(self) -> bool:
        """Whether it prescribes any motion."""
        return bool(self.displacement or self.velocity or self.striker)


@dataclass(frozen=True)
class Rigid:
    """A rigid body: a half space, a sphere, an endless cylinder, or the solid in a surface.

    Attributes:
        centre: At time 0. For a half space, a point of its plane.
        axis: A unit vector: the outward normal of a half space, or the direction of a cylinder. It
            is zero for a sphere.
        radius: 0 for a half space. With a surface, that of a sphere which holds it.
        mass: If it has one, the components without a displacement are free, and `velocity` is their
            initial one. Otherwise the components without any motion are fixed.
        surface: In coordinates from the centre.
        inertia: The tensor about the centre at time 0, if the body turns freely. It has three
            dimensions, and no part about an axis round which the body cannot turn.
        spin: The angular velocity, in three dimensions: the initial one, or else the prescribed.
    """

    key: str
    name: str
    centre: tuple[float, ...]
    axis: tuple[float, ...]
    radius: float
    friction: float
    mass: float | None
    displacement: Components
    velocity: Components
    surface: ClosedSurface | None = None
    inertia: Floats | None = None
    spin: Components = field(default_factory=dict)

    @property
    def turns(self) -> bool:
        """Whether it can turn."""
        return self.inertia is not None or not all(own.zero for own in self.spin.values())


@dataclass(frozen=True)
class Drive:
    """A motion or a load that acts in time. Whatever asks what a problem excites reads these.

    Attributes:
        kind: "displacement", "velocity", "traction", "pressure", "force" or "acceleration".
        source: What it belongs to. A body force has None.
    """

    kind: str
    fields: Components
    source: Boundary | Rigid | None
    until: float

    @property
    def moves(self) -> bool:
        """Whether it prescribes a motion."""
        return self.kind in ("displacement", "velocity")

    @property
    def order(self) -> int:
        """Its derivative in time that is like a velocity."""
        return int(self.kind == "displacement")

    def components(self, normal: int) -> Components:
        """Its fields, with a pressure as the component along an axis."""
        return {normal if self.kind == "pressure" else i: f for i, f in self.fields.items()}


@dataclass(frozen=True)
class Resumed:
    """What gives a resumed run the space that it began on.

    Attributes:
        planned_end: The end for which that was chosen. The run may since have been extended.
        space: Where the checkpoint keeps a space that was trained.
    """

    planned_end: float
    space: Path


@dataclass(frozen=True)
class Problem:
    """All loads and conditions.

    Attributes:
        force: The body force per undeformed volume.
        acceleration: The body force per mass.
        damping: The rate α of a force -α ρ v.
        displacement, velocity: At time 0.
        preloaded: Whether the body starts in equilibrium with the loads at time 0.
        expands: Whether the periodic sides move apart, so that they bear no mean stress.
        settling: The time in which the body comes to rest on the last rigid body, while the one
            before that does not touch it. With 0 nothing holds it there.
        slow: Whether only the static answer matters, and the loads' speed was chosen to give it.
        stiffness: The body's force per displacement between its platens, or 0 if it is not known.
    """

    end: float
    boundaries: tuple[Boundary, ...] = ()
    force: Components = field(default_factory=dict)
    acceleration: Components = field(default_factory=dict)
    damping: float = 0.0
    displacement: Components = field(default_factory=dict)
    velocity: Components = field(default_factory=dict)
    rigid: tuple[Rigid, ...] = ()
    resumed: Resumed | None = field(default=None, metadata={"saved": False})
    preloaded: bool = False
    expands: bool = False
    settling: float = 0.0
    slow: bool = False
    stiffness: float = 0.0

    def as_planned(self) -> "Problem":
        """The problem for which to choose a space, which a resumed run must keep."""
        return replace(self, end=self.resumed.planned_end) if self.resumed else self

    def without_rigid(self) -> "Problem":
        """The same problem without its rigid bodies, and without the bonds to them."""
        bonds = {BONDS.get(rigid.name) for rigid in self.rigid}
        others = tuple(boundary for boundary in self.boundaries if boundary.name not in bonds)
        return replace(self, rigid=(), boundaries=others)

    @property
    def reaction_names(self) -> list[str]:
        """The distinct names of the boundaries, in order, and then those of the rigid bodies."""
        return list(dict.fromkeys([b.name for b in self.boundaries] + [r.name for r in self.rigid]))

    def drives(self) -> Iterator[Drive]:
        """All motions and loads. A stored run's digests depend on their order."""
        for boundary in self.without_rigid().boundaries:  # A bond moves with its platen.
            yield from boundary.drives(self.end)
        for rigid in self.rigid:
            yield Drive("displacement", rigid.displacement, rigid, self.end)
            yield Drive("velocity", rigid.velocity, rigid, self.end)
        yield Drive("force", self.force, None, self.end)
        yield Drive("acceleration", self.acceleration, None, self.end)

    def histories(self) -> Iterator[tuple[Field, int, float]]:
        """Each field of the `drives`, with its order and its end."""
        return ((f, d.order, d.until) for d in self.drives() for f in d.fields.values())
