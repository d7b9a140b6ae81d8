"""A pulse of any amplitude, sent through a stack step by step."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import AXES
from vme_fenicsx.build import limits
from vme_fenicsx.build.setup import Setup
from vme_fenicsx.case.schema import MethodTable, TimeTable
from vme_fenicsx.discretise.case import build
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.vectors import Rows, Sparse
from vme_fenicsx.engine.stepping.central_difference import CentralDifference
from vme_fenicsx.engine.stepping.clock import TimeLeft
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.tiles.facets import select
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import InputError
from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage import checkpoint, progress
from vme_fenicsx.storage.progress import Saved
from vme_fenicsx.studies.transmission.record import Pulse, TimeRecord
from vme_fenicsx.studies.transmission.stack import Stack

# Up to this strain the waves stay linear: no shock forms, and the stable step does not change.
LINEAR = 1e-5
# The most work that goes into waiting for a record to settle: steps times (unknowns + overhead).
_MOST_WORK, _OVERHEAD = 4e9, 4000
# The shortest record that can be judged, as a multiple of the time that the pulse takes to pass.
_SHORTEST_RECORD = 1.8
# Once a signal has died, this share of the frequencies may be unsettled without a warning.
_FEW = 0.02


class Transient:
    """The run of one amplitude, or with `empty` that of the leads alone. Collective.

    Attributes:
        steps: About how many the shortest record takes.
    """

    def __init__(
        self, stack: Stack, pulse: Pulse, method: MethodTable, amplitude: float, empty: bool
    ) -> None:
        self._stack, self._pulse, self._amplitude, self._comm = stack, pulse, amplitude, stack.comm
        self.label = "the leads alone" if empty else f"amplitude {amplitude:g}"
        self._duration = None if empty else stack.case.transmission.duration
        leads = 2 * stack.lead_tiles * abs(stack.period) / stack.lead_speed
        self._passed = pulse.duration + leads + (0 if empty else stack.length / stack.speed)
        self._due = self._duration or _SHORTEST_RECORD * self._passed
        self._setup = setup = self._build(method, empty)
        self.driver = Driver(setup.equations, setup.control, setup.equations.initial_state())
        self._warnings = setup.warnings + setup.control.check(self.driver.state)
        step = setup.control.length(self.driver.state)
        if amplitude <= LINEAR and not stack.case.viscosity:
            setup.control.struct.fixed = step
        self.steps = self._due / step
        if self.steps > limits.MAX_STEPS or self._due > setup.control.end:
            raise InputError(
                f"transmission.{'duration' if self._duration else 'frequency'}: a record up to "
                f"t = {self._due:.3g} takes about {self.steps:.2g} steps of {step:.3g}, and the "
                f"pulse passes in {self._passed:.3g}. That would never end. Check that the time, "
                "the lengths and the materials are in consistent units."
            )
        self._leaving, self._rows = self._outlet(), Rows(1)
        self.driver.after_each_step(self._keep)
        self._times, self._values, self._serial = [0.0], [0.0], 0

    def _build(self, method: MethodTable, empty: bool) -> Setup:
        stack, amplitude, case = self._stack, self._amplitude, self._stack.case
        timing = case.time.model_dump(exclude_unset=True) if case.time and not empty else {}
        if amplitude <= LINEAR and timing.get("scheme") != "ei-ssm":
            timing = {"scheme": "ee-cdm"}  # Any damping would blunt the sharp resonances.
        table = TimeTable.model_validate(timing | {"end": float(1e6 * self._passed)})
        case = case.model_copy(update={"method": method, "time": table})
        body, domain = stack.body(empty, amplitude > LINEAR, case, self._comm)
        push = {AXES[stack.component]: self._pulse.signal(stack.traction(amplitude))}
        load = {"traction": push, "until": self._pulse.duration}
        return build(stack.driven(case, domain, load), self._comm, body=body)

    def _outlet(self) -> Sparse:
        """The wave that leaves, as a product with the velocity.

        It is scaled so that its square is the power as a share of the incident peak's.
        """
        stack, parts = self._stack, select(self._setup.body, self._stack.outlet)
        areas = np.concatenate([facets.areas.ravel() for facets in parts])
        scale = stack.outlet_factor / (self._amplitude * stack.lead_speed)
        weights = sp.csr_array(areas[:, None] * scale / self._comm.allreduce(areas.sum()))
        places = (f.body.layout.index(f.tiles[:, None], f.nodes, stack.component) for f in parts)
        entries = np.concatenate([place.ravel() for place in places])
        entries, weights = self._setup.equations.sampler(entries, weights)
        return Sparse(weights.T, columns=entries)

    def _keep(self, state: State, control: Struct) -> None:
        self._rows.keep(control["t"], self._leaving @ state.v, control["stop"])

    def _record(self) -> TimeRecord:
        control = self._setup.control
        central = control.fixed if isinstance(control.scheme, CentralDifference) else None
        values = self._comm.allreduce(np.array(self._values))
        return TimeRecord(self._pulse, np.array(self._times), values, central)

    def save(self, folder: Path) -> None:
        """Write the record and then the state, so that the record always reaches the state."""
        record, equations = self._record(), self._setup.equations
        saved = Saved({}, {"times": record.times, "values": record.values})
        on_root(self._comm, lambda: progress.write(folder, saved))
        self._serial += 1
        entries = {
            "serial": self._serial,
            "tables": {},
            "due": self._due,
            "dofs": equations.dofs,
            "counters": equations.counters,
            "reviewers": [reviewer.snapshot(False) for reviewer in self._setup.method.reviewers],
            **self.driver.snapshot(),
        }
        checkpoint.write(folder, equations, self.driver.state, entries, {}, durable=True)

    def restore(self, folder: Path) -> None:
        """Go on from what a folder holds, if it holds a state."""
        found, saved = on_root(self._comm, lambda: (checkpoint.read(folder), progress.read(folder)))
        if not (found and saved):
            return
        equations, state, times = self._setup.equations, self.driver.state, saved.arrays["times"]
        if found["dofs"] != equations.dofs or found["time"] not in times:
            raise checkpoint.other_space(folder)
        count = int(np.searchsorted(times, found["time"], "right"))
        if self._duration and count > 1 and self._duration <= times[count - 2]:
            raise InputError(
                f"transmission.duration = {self._duration:g}, but the record of {self.label} has "
                f"already reached t = {found['time']:g}. Choose a longer one, or start again with "
                "--overwrite."
            )
        checkpoint.restore(folder, found, equations, state)
        self.driver.restore(found)
        equations.restore(found["counters"])
        for reviewer, seen in zip(self._setup.method.reviewers, found["reviewers"], strict=True):
            reviewer.restore(seen, state.t, {})
        self._times = times[:count].tolist()
        values = saved.arrays["values"][:count]  # They are sums over the ranks.
        self._values = values.tolist() if self._comm.rank == 0 else [0.0] * count
        self._serial, self._due = found["serial"], self._duration or found["due"]

    def _advance(self, pause: Callable[[str], None]) -> None:
        """Step until the record is next to be judged."""
        driver = self.driver
        time_left = TimeLeft(driver.state.t / self._due)
        least = "" if self._duration else "at least "
        with np.errstate(all="ignore"):  # The driver reports a run that fails.
            while (t := driver.state.t) < self._due:
                where = f"t = {t:.4g} of {least}{self._due:.4g} for {self.label}"
                if left := time_left(t / self._due):
                    where += f", with {least}{left:.0f} s left"
                pause(where)
                driver.stretch(self._due)
                times, values = self._rows.take().T.tolist()
                self._times += times
                self._values += values

    def run(self, pause: Callable[[str], None]) -> TimeRecord:
        """Run until the spectrum of what leaves has settled, or for `transmission.duration`.

        Args:
            pause: Called between steps, with words for how far the run is.
        """
        setup, passed = self._setup, self._passed
        while True:
            self._advance(pause)
            for reviewer in setup.method.reviewers:
                reviewer.see(self.driver.state)
            record = self._record()
            unsettled = on_root(self._comm, record.unsettled)
            work = setup.control.steps * (setup.equations.dofs + _OVERHEAD)
            # A large pulse excites modes that hardly leak. Their faint, narrow lines never settle.
            died = self._amplitude > LINEAR and record.has_died
            share = len(unsettled) / len(record.frequencies())
            too_long = work > _MOST_WORK and self._due > 5 * passed
            if self._duration or not len(unsettled) or died or too_long:
                break
            self._due *= 1.3
        warnings, due = list(self._warnings), self._due
        longer = "Continue it with --resume and a transmission.duration"
        if due < _SHORTEST_RECORD * passed:
            warnings.append(
                f"The record is cut short at t = {due:.4g}, too soon after the pulse to show the "
                f"spectrum. {longer} far above {passed:.3g}, or leave that key out."
            )
        elif share > _FEW * died:
            warnings.append(
                f"The record of {self.label} is cut short at t = {due:.4g}: the stack still rings, "
                f"and the spectrum has not settled at {share:.1%} of its frequencies, between "
                f"{unsettled[0]:.4g} and {unsettled[-1]:.4g}. {longer} that is longer."
            )
        # Below 1e-6, round-off hides the strain energy.
        if not record.central_step and self._amplitude >= 1e-6:
            warnings += self._energy_warnings()
        for reviewer in setup.method.reviewers:
            warnings += reviewer.warnings()
        record.warnings = warnings + setup.equations.warnings()
        return record

    def _energy_warnings(self) -> list[str]:
        """A warning if the time scheme has lost a part of the pulse's energy that matters."""
        state = self.driver.state
        held = sum(self._setup.equations.energies(state)[:2])
        held, external, dissipated = self._comm.allreduce(np.array([held, *state.work[:2]]))
        loss = external - dissipated - held
        if loss <= 0.05 * external:
            return []
        return [
            f"At {self.label} the time scheme lost {loss / external:.0%} of the energy, to waves "
            "too short for the mesh. The spectrum may be too low: refine the mesh."
        ]
