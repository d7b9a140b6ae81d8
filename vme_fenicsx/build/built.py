"""What building a method gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vme_fenicsx.build.contact import Contact
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.stepping.observer import Sampler
from vme_fenicsx.engine.tiles.frequency import FrequencyBound
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.model.trace import Choice

if TYPE_CHECKING:
    from vme_fenicsx.engine.spaces.mixed.space import MixedSpace
    from vme_fenicsx.engine.spaces.reduced.space import ReducedSpace


@dataclass(frozen=True)
class Method:
    """A model, and what a run must tell and keep of the way that it was made.

    Attributes:
        reviewers: The observers that judge whether this method can be trusted in a run.
        contact: What it has of contact.
        summary: Its entries of the summary.
        attachments: For files that a checkpoint needs, the functions that write them on one rank.
        offline_seconds: The part of the set-up that went into work that later runs can reuse.
        on_failure: What to add to the message of a run that fails.
        trained: Its reduced cell, for building the same method again on other tiles.
        reduced: The space of its reduced tiles.
        nominal: The frequency that a given `time.cfl` refers to, if not the model's own bound.
        space: That of `adaptive`, which carries a tile's motion from one level to the other.
        resurface: If elements can be eroded, what makes the equations follow that.
    """

    equations: Equations
    choice: Choice
    reviewers: list[Sampler]
    summary: dict[str, Any] = field(default_factory=dict)
    attachments: dict[str, Callable[[Path], None]] = field(default_factory=dict)
    offline_seconds: float = 0.0
    on_failure: str = ""
    trained: Any = None
    reduced: "ReducedSpace | None" = None
    space: "MixedSpace | None" = None
    nominal: FrequencyBound | None = None
    contact: Contact = field(default_factory=lambda: Contact(None, []))
    resurface: Callable[[State], None] | None = None
