"""The transmission spectrum of a finite stack of tiles."""

import shutil
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.bloch import UNRESOLVED
from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.load import CaseSource
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.medium import graded
from vme_fenicsx.discretise.tile_map import is_structure
from vme_fenicsx.errors import FileFailure, InputError, RunStopped, SimulationError
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage import files, progress
from vme_fenicsx.storage.progress import Saved
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.transmission.plan import TransmissionPlan
from vme_fenicsx.studies.transmission.record import TimeRecord
from vme_fenicsx.studies.transmission.steady import Steady, SteadySpectrum
from vme_fenicsx.studies.transmission.transient import LINEAR, Transient
from vme_fenicsx.studies.workspace import Options, Out, Workspace, conduct

# It holds a folder for each amplitude, from which its record can go on.
_RECORDS = f"{files.CHECKPOINT_FOLDER}/transmission"
_USED_OUTPUT = {"error_limit", "checkpoint_seconds"}


def transmission(
    case: CaseSource,
    out: Out = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    pictures: bool = True,
    quiet: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Send a pulse through a case's tiles. Every rank of `comm` must call this.

    The arguments are those of `static`. With `resume` and a longer `transmission.duration`, the
    records of a finished test are extended. The result's `table("transmission")` holds the spectra.

    Raises:
        InputError: The case cannot be used.
        SimulationError: A run failed. The folder holds the amplitudes before that one, if any.
        RunStopped: The wall time or a signal stopped the work, which can be resumed.
    """
    options = Options(resume, overwrite, wall_time, pictures, quiet, comm)
    return conduct("transmission", _work, case, out, options, _fixed_keys, _has_new_duration)


def _fixed_keys(case: Case) -> dict[str, Any]:
    """The duration is the one key that a resumed test may change."""
    return {"transmission": case.transmission.model_dump(exclude={"duration"})}


def _has_new_duration(workspace: Workspace) -> bool:
    before = on_root(workspace.comm, lambda: Result(workspace.folder).summary["case"])
    duration = workspace.case.transmission.duration
    return duration not in (None, before["transmission"].get("duration"))


def _work(workspace: Workspace) -> None:
    workspace.catch_signals()
    _Test(workspace).conduct()


class _Test:
    """The records of a stack so far, and their way into a folder. Collective."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.case, self.comm = workspace, workspace.case, workspace.comm
        self.plan = plan = TransmissionPlan(self.case, self.comm)
        self.stack, self.pulse, self.stop_bands = plan.stack, plan.pulse, plan.stop_bands
        self.records: dict[float, TimeRecord | SteadySpectrum] = {}
        self.steps, self._spectra = 0, dict[bool, SteadySpectrum]()
        self._store, self._begun = workspace.folder / _RECORDS, False
        workspace.say(
            f"{self.case.transmission.wave} waves of frequency {self.pulse.band[0]:.4g} to "
            f"{self.pulse.band[1]:.4g} through {self.stack.counts[self.stack.axis]} tiles, "
            f"{self.comm.size} rank(s)"
        )

    def _begin(self) -> None:
        """Take the folder, once nothing more can be refused."""
        if not (self._begun or self.workspace.resumed):
            on_root(self.comm, lambda: shutil.rmtree(self._store, ignore_errors=True))
        self._begun = True
        self.workspace.begin()

    def _holds(self, name: str) -> bool:
        """Whether the folder has earlier work on this case under a name."""
        return self.workspace.resumed and on_root(self.comm, (self._store / name).exists)

    def _pause(self, where: str, done: float | None, save: Callable[[], None]) -> None:
        def saved() -> Saved:
            save()
            return Saved({}, {})

        self.workspace.pause(where, done, saved)

    def _transient(self, amplitude: float, empty: bool = False) -> Transient | None:
        """The run of an amplitude, or None if its spectrum is found by frequency."""
        name = "leads" if empty else repr(amplitude)
        linear = amplitude <= LINEAR
        if empty and self.plan.steady_leads:
            return None
        if not (empty or self._holds(name)) and linear and self._steady_stack():
            return None
        try:
            transient = self.plan.transient(amplitude, empty)
        except RunStopped:  # The training of a reduced cell keeps its own work.
            self._begin()
            self.workspace.write_summary({"status": "stopped"})
            raise
        if self._holds(name):
            transient.restore(self._store / name)
        return transient

    def _steady_stack(self) -> bool:
        return self.plan.steady or self._holds("steady")

    def _run(self, transient: Transient, name: str) -> TimeRecord:
        def save() -> None:
            transient.save(self._store / name)

        record = transient.run(lambda where: self._pause(where, None, save))
        save()
        steps = transient.driver.control.steps
        self.workspace.say(f"{transient.label}: {steps} steps to t = {record.times[-1]:.4g}")
        self.steps += steps
        return record

    def _spectrum(self, empty: bool) -> SteadySpectrum:
        if empty in self._spectra:
            return self._spectra[empty]
        name, label = ("steady-leads", "the leads alone") if empty else ("steady", "small waves")
        steady, folder = Steady(self.stack, self.pulse, empty), self._store / name
        if self._holds(name) and (saved := on_root(self.comm, lambda: progress.read(folder))):
            arrays = saved.arrays
            steady.known = dict(zip(arrays["points"].tolist(), arrays["ratios"], strict=True))

        def write() -> None:
            points, ratios = np.array([*steady.known], int), np.array([*steady.known.values()])
            progress.write(folder, Saved({}, {"points": points, "ratios": ratios}))

        def pause(done: float) -> None:
            where = f"frequency {len(steady.known) + 1} for {label}"
            self._pause(where, None if empty else done, lambda: on_root(self.comm, write))

        try:
            self._spectra[empty] = spectrum = steady.spectrum(pause)
        finally:
            steady.close()
        on_root(self.comm, write)
        self.workspace.say(f"{label}: solved at {spectrum.solves} frequencies")
        return spectrum

    def conduct(self) -> None:
        """Find every amplitude's record, and write the results."""
        amplitudes = list(dict.fromkeys(self.case.transmission.amplitudes))
        # Whatever refuses the first run in time must do so before any result is replaced.
        ready: dict[float, Transient | None] = {}
        for amplitude in amplitudes:
            ready[amplitude] = self._transient(amplitude)
            if ready[amplitude]:
                break
        self._begin()
        for amplitude in amplitudes:
            try:
                transient = (
                    ready.pop(amplitude) if amplitude in ready else self._transient(amplitude)
                )
                found = (
                    self._run(transient, repr(amplitude)) if transient else self._spectrum(False)
                )
            except FileFailure:
                raise
            except (SimulationError, InputError) as error:
                message = f"With amplitude {amplitude:g}: {error}"
                if self.records:
                    self._conclude(status="failed", error=message)
                else:
                    self.workspace.write_summary({"status": "failed", "error": message})
                raise SimulationError(message) from None
            self.records[amplitude] = found
        self._conclude()

    def _warnings(self, reference: Floats, accuracy: Estimate) -> list[str]:
        stop, top = self.stop_bands, self.pulse.band[1]
        warnings = self.stack.medium.warnings + accuracy.warnings
        coarse = stop.resolved[(stop.resolved[:, 1] > UNRESOLVED) & (stop.resolved[:, 0] < top)]
        unresolved = len(coarse) or np.abs(20 * np.log10(reference)).max() > 0.5
        if unresolved and not accuracy.warnings:
            lowest = coarse[0, 0] if len(coarse) else 0
            where = f"waves above frequency {lowest:.4g}" if lowest else "this pulse"
            warnings.append(
                f"The mesh may be too coarse for {where}. Refine it, or lower "
                "transmission.frequency."
            )
        if self.case.viscosity and self.case.viscosity.linear:
            warnings.append(
                "viscosity.linear damps small waves too, and so changes every spectrum."
            )
        if stop.reach < top:
            warnings.append(f"The gaps are marked only up to frequency {stop.reach:.4g}.")
        if graded(self.case):
            warnings.append("The gaps are those of [materials] as they are in the middle tile.")
        if is_structure(self.case):
            warnings.append("The gaps are those of [cell] alone, as it is in the middle tile.")
        return warnings

    def _conclude(self, **more: str) -> None:
        """Find the reference, and write the results."""
        case, pulse, records = self.case, self.pulse, self.records
        longest = max(records.values(), key=lambda record: record.times[-1])
        frequencies = self._spectra.get(False, longest).frequencies()
        step = max(1 / (16 * pulse.band[1]), longest.times[-1] / 200_000)
        t = np.arange(0, longest.times[-1], step)
        signals, reference = {"t": t, "incident": pulse(t)}, np.ones_like(frequencies)
        if self.stack.has_reference:
            transient = self._transient(LINEAR / 10, empty=True)
            empty = self._run(transient, "leads") if transient else self._spectrum(True)
            reference = np.abs(empty.gain(frequencies))
            signals["reference"] = np.interp(t, empty.times, empty.values, right=0)
        accuracy = self.plan.accuracy()
        spectra, warnings = {"frequency": frequencies}, self._warnings(reference, accuracy)
        runs: list[dict[str, Any]] = []
        for amplitude, record in records.items():
            gain = np.abs(record.gain(frequencies)) / reference
            spectra[f"dB_{amplitude!r}"] = 20 * np.log10(np.maximum(gain, 1e-15))
            signals[f"out_{amplitude!r}"] = np.interp(t, record.times, record.values, right=np.nan)
            run = {"amplitude": amplitude, "duration": record.times[-1], "energy": record.energy}
            runs.append(run | {"solver": "time" if isinstance(record, TimeRecord) else "harmonic"})
            warnings += record.warnings
        stepped = any(isinstance(record, TimeRecord) for record in records.values())
        unused = [*case.given("boundary", "rigid", "initial")]
        if case.output.model_fields_set - _USED_OUTPUT:
            unused.append("output")
        unused += [f"body.{key}" for key in case.body.given("force", "acceleration")]
        unused += ["time.end"] if case.time else []
        unused += [] if stepped else case.given("method")
        summary = {
            **more,
            "warnings": list(dict.fromkeys(warnings)),
            "ignored": unused,
            "wave": case.transmission.wave,
            "method": self.plan.method.name if stepped else "dns",
            "pulse": {"frequency": pulse.frequency, "band": pulse.band},
            "leads": self.stack.describe_leads(),
            "gaps": [gap for gap in self.stop_bands.gaps if gap[0] < pulse.band[1]],
            "runs": runs,
            "discretisation_error": accuracy.summary(),
            "steps": self.steps,
            "solves": sum(spectrum.solves for spectrum in self._spectra.values()),
        }
        self.workspace.finish(summary, {"transmission": spectra, "signals": signals})
