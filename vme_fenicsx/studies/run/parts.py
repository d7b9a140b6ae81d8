"""The parts of a run that remember anything, and their way into and out of a checkpoint."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from vme_fenicsx.build.output import frame_content, sample_points
from vme_fenicsx.build.setup import Setup
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.stepping.observer import Observer
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.observers.contact import ContactReview
from vme_fenicsx.observers.crossing import CrossingWatch, ReducedCrossingWatch
from vme_fenicsx.observers.erosion import ErosionWatch
from vme_fenicsx.observers.frames import Frames
from vme_fenicsx.observers.ledger import Ledger
from vme_fenicsx.observers.probes import Histories
from vme_fenicsx.observers.rigid_bodies import RigidBodies
from vme_fenicsx.observers.rotation import RotationWatch
from vme_fenicsx.observers.samples import Samples
from vme_fenicsx.storage import checkpoint, summary

MoreObservers = Callable[[Setup], list[Observer]]


def _crossing_watches(setup: Setup) -> list[CrossingWatch]:
    """The watch for the tiles that have no self-contact, if there are any."""
    equations, method = setup.equations, setup.method
    allowed = setup.source.contact.may_cross
    if setup.body.dim == 1:
        return []
    if method.reduced and not (method.space and allowed):
        start, stops = (method.space.start, False) if method.space else (0, not allowed)
        return [ReducedCrossingWatch(equations, method.reduced, method.trained.speed, start, stops)]
    return [CrossingWatch(equations, setup.body.parts)] if method.contact.friction is None else []


class Parts:
    """A driver and its observers. Collective.

    Args:
        state: The one to go on from, if not the initial one.

    Attributes:
        observers: In the order in which they see a step.
        serial: The number of checkpoints so far.
        saved: The time of the last one.
    """

    def __init__(
        self,
        setup: Setup,
        folder: Path,
        more: MoreObservers | None = None,
        state: State | None = None,
    ) -> None:
        self._folder, self._attachments = folder, setup.method.attachments
        equations, body, output = setup.equations, setup.body, setup.source.output
        contact = setup.method.contact
        histories = Histories(equations, body, output.probes, folder, output.row_interval)
        crossing = _crossing_watches(setup)
        touching = (
            [ContactReview(contact.surface, lambda: contact.term, equations.problem)]
            if contact.surface
            else []
        )
        self.frames = Frames(equations, body, frame_content(setup.source, body), folder, crossing)
        self.ledger = Ledger(equations, body, folder)
        # The ledger may stop the run, so it comes after those that must see every step.
        self.observers: list[Observer] = [
            histories,
            self.frames,
            *setup.method.reviewers,
            *touching,
            self.ledger,
            *crossing,
        ]
        if equations.problem.rigid:
            self.observers.insert(
                1, RigidBodies(body.comm, equations.problem, output.gravity, folder)
            )
        self.rotation = RotationWatch(body, equations.problem.end, equations.nodal)
        self.observers.append(self.rotation)
        if points := sample_points(setup.source, body):
            self.observers.insert(0, Samples(equations, body, points, output.samples, folder))
        self.observers += more(setup) if more else []
        self.observers += [setup.waking] if setup.waking else []
        self.driver = Driver(equations, setup.control, state or equations.initial_state())
        if resurface := setup.method.resurface:
            step = 2 * setup.control.cfl / equations.frequency(self.driver.state)
            step = setup.control.fixed or min(step, setup.control.struct.longest)
            self.observers.append(ErosionWatch(body, step, partial(self._recapture, resurface)))
        self.serial = 0
        self.saved: float | None = None

    def _recapture(self, change: Callable[[State], None], state: State) -> None:
        """Change the equations, and have the driver capture its steps again."""
        change(state)
        self.driver.recapture()

    def flush(self) -> None:
        """Write the rows of the tables that are still held."""
        for observer in self.observers:
            observer.flush()

    def snapshot(self, last: bool) -> dict[str, Any]:
        """All that has accumulated beside the state. With `last`, the next step ends the run."""
        return {
            "tables": {name: mark for o in self.observers for name, mark in o.marks().items()},
            **self.driver.snapshot(),
            "counters": self.driver.equations.counters,
            "observers": {observer.name: observer.snapshot(last) for observer in self.observers},
        }

    def save(self, identity: dict[str, Any], last: bool, durable: bool) -> None:
        """Write a checkpoint of the state before a step, which may be the last one."""
        equations, state = self.driver.equations, self.driver.state
        record = {
            "serial": self.serial + 1,
            "last": last,
            "planned_end": equations.problem.as_planned().end,
            "energy": self.ledger.held(state),
            "dofs": equations.dofs,
            **identity,
            "versions": summary.versions(),
            **self.snapshot(last),
        }
        checkpoint.write(self._folder, equations, state, record, self._attachments, durable)
        self.serial, self.saved = self.serial + 1, state.t

    def restore(self, record: checkpoint.Record) -> None:
        """Go on from a checkpoint."""
        equations, state = self.driver.equations, self.driver.state
        checkpoint.restore(self._folder, record, equations, state)
        if record["dofs"] != equations.dofs or not self.ledger.agrees(state, record["energy"]):
            raise checkpoint.other_space(self._folder)
        self.serial, self.saved = record["serial"], state.t
        self.take_up(record)

    def take_up(self, record: dict[str, Any]) -> None:
        """Go on from a snapshot of the driver's state."""
        equations, state = self.driver.equations, self.driver.state
        self.driver.restore(record)
        equations.restore(record["counters"])
        for observer in self.observers:
            if observer.name in record["observers"]:  # An older release may not have had it.
                observer.restore(record["observers"][observer.name], state.t, record["tables"])
