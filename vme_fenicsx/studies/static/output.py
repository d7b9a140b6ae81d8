"""The files of a run, written for states of equilibrium by a run's own observers."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from scipy.spatial.transform import Rotation

from vme_fenicsx.analysis.statics.increment import Equilibrium
from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.contact import ContactTable
from vme_fenicsx.case.loads import BodyTable, BoundaryTable, InitialTable
from vme_fenicsx.discretise.case import build
from vme_fenicsx.discretise.structure import Loaded, resolved
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.terms.contact.penalty import RIGID
from vme_fenicsx.engine.terms.contact.rigid import MOTION
from vme_fenicsx.engine.terms.contact.rigid_motion import U
from vme_fenicsx.engine.terms.contact.rigid_turning import QUATERNION, ROTATION
from vme_fenicsx.engine.tiles.state import DISSIPATED, EXTERNAL, PLASTIC, State
from vme_fenicsx.parallel import together
from vme_fenicsx.storage.files import check_tables
from vme_fenicsx.studies.run.parts import Parts

_KEPT = ("samples", "histories", "frames", "ledger", "crossing", "rotation", "rigid")
_WARNING = ("frames", "crossing", "rotation")


class StaticOutput:
    """The probes, reactions, energies and frames. Each rank writes its own tiles. Collective."""

    def __init__(self, loaded: Loaded, folder: Path) -> None:
        self._loaded, self._folder = loaded, folder
        case, self._comm = loaded.case, loaded.structure.comm
        # This model is never stepped, so it needs only the names of the boundaries.
        bare = {
            "boundary": [BoundaryTable(on=table.on, name=table.name) for table in case.boundary],
            "contact": ContactTable(self=False),
            "initial": InitialTable(),
            "body": BodyTable(),
        }
        plain = resolved(case, loaded.loads.problem.end).model_copy(update=bare)
        whole = loaded.structure.body
        self.setup = build(
            plain,
            self._comm,
            body=whole if self._comm.size == 1 else None,
            domain=whole.domain,
        )
        self._parts = Parts(self.setup, folder)
        self._observers = [observer for observer in self._parts.observers if observer.name in _KEPT]
        self._state = self._parts.driver.state
        self._external = self._released = 0.0
        history = self._state.history
        self._rigid = {name: history[name] for name in (RIGID, MOTION, ROTATION) if name in history}

    def _works(self, found: Equilibrium) -> Floats:
        work = 0 * self._state.work
        work[[EXTERNAL, PLASTIC]] = self._external, found.plastic_work
        work[DISSIPATED] = found.plastic_work + self._released
        return work * (self._comm.rank == 0)

    def _as_state(self, found: Equilibrium) -> State:
        loaded, body, root = self._loaded, self.setup.body, self._comm.rank == 0
        applied = loaded.system.external(found.load, found.u, found.touch)
        unbalanced: Floats = found.internal.force - applied
        history = loaded.structure.local_history(body, found.u, found.history)
        history |= {name: 0 * own for name, own in self._rigid.items()}
        if MOTION in history:
            history[MOTION][U] = found.load.poses[:, 0, : body.dim]
        if ROTATION in history:
            turns = Rotation.from_rotvec(found.load.poses[:, 1])
            history[ROTATION][:, QUATERNION] = turns.as_quat(scalar_first=True)
        return replace(
            self._state,
            t=found.t,
            u=loaded.structure.local(body, found.u),
            history=history,
            reactions=loaded.loads.reactions(found.load, found.u, unbalanced, found.touch) * root,
            work=self._works(found),
        )

    def admit(self, found: Equilibrium) -> State:
        """The state of a run for an equilibrium, unless that has turned too far for a material."""
        self._parts.rotation.see(state := self._as_state(found))
        return state

    def start(self, found: Equilibrium, snapshot: dict[str, Any] | None) -> None:
        """Write the first state, or go on from a snapshot of that state."""
        if snapshot:
            with together(self._comm):
                check_tables(self._folder, snapshot["tables"])
            self._external, released = snapshot["works"]
            self._released = max(released, 0.0)
            for observer in self._observers:
                if observer.name in snapshot:  # An older release may not have had it.
                    observer.restore(snapshot[observer.name], found.t, snapshot["tables"])
        self._found, self._state = found, self._as_state(found)
        for observer in self._observers:
            observer.start(self._state)

    def add(self, found: Equilibrium, jumped: bool) -> None:
        """Write the next state. The energy that a jump to it released counts as dissipated."""
        before, old, held = self._found, self._state, self._parts.ledger.held
        new = self.admit(found)
        work = float((before.internal.force + found.internal.force) @ (found.u - before.u)) / 2
        self._external += work
        if jumped:
            gained = held(new) - held(old)
            # What a jump seems to gain is the increment's own error, and so is numerical loss.
            self._released += max(work - gained - (found.plastic_work - before.plastic_work), 0.0)
        self._found, self._state = found, replace(new, work=self._works(found))
        control = engine_library().struct(
            "Control", before=old.t, t=new.t, end=self._loaded.loads.problem.end
        )
        for observer in self._observers:
            observer.after_step(self._state, control)
            observer.observe(old, self._state)

    def snapshot(self) -> dict[str, Any]:
        """What `start` needs to go on from the last state. It is whole on rank 0."""
        for observer in self._observers:
            observer.flush()
        tables = {name: mark for o in self._observers for name, mark in o.marks().items()}
        own = {"tables": tables, "works": [self._external, self._released]}
        return own | {observer.name: observer.snapshot(False) for observer in self._observers}

    def finish(self) -> tuple[dict[str, float], list[str]]:
        """Write what is left. Return entries of the summary, and warnings."""
        for observer in self._observers:
            observer.finish(self._state)
        watches = [o for o in self._observers if o.name in _WARNING]
        summary = self._parts.ledger.summary() | {"released_energy": self._released}
        for observer in self._observers:
            summary |= observer.summary() if observer.name == "rigid" else {}
        return summary, [warning for observer in watches for warning in observer.warnings()]
