"""The function `harmonic`."""

import time
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.statics.loads import Loads
from vme_fenicsx.analysis.statics.vibrations import SteadyMotion, Vibrations
from vme_fenicsx.arrays import AXES
from vme_fenicsx.case.load import CaseSource
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.problem import build_problem
from vme_fenicsx.discretise.structure import (
    build_structure,
    ignored_keys,
    preloaded,
    probe_matrix,
    refuse_moving_masses,
)
from vme_fenicsx.errors import InputError, SimulationError
from vme_fenicsx.linalg.direct import Singular
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.parallel import on_root, together
from vme_fenicsx.storage.progress import Saved
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.harmonic.amplitudes import load_part
from vme_fenicsx.studies.mesh_error import mesh_error
from vme_fenicsx.studies.shapes import Shapes
from vme_fenicsx.studies.workspace import Options, Out, Workspace, conduct

_USED = ["traction", "pressure", "absorbing", "initial.preload", "output.probes"]
_USED += ["body.force", "body.acceleration", "body.damping"]


def harmonic(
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
    """Compute the steady response at `harmonic.frequencies`. Every rank of `comm` must call this.

    The arguments are those of `static`. The result's `table("response")` holds the complex
    amplitudes of the probes and the reactions, as exp(iωt).

    Raises:
        InputError: The case cannot be used.
        SimulationError: A frequency is a natural one of an undamped structure.
        RunStopped: The wall time or a signal stopped the work, which can be resumed.
    """
    options = Options(resume, overwrite, wall_time, pictures, quiet, comm)
    return conduct("harmonic", _work, case, out, options)


class Forced:
    """A structure under the amplitudes of its loads. Each rank solves on its own."""

    def __init__(self, case: Case, comm: MPI.Intracomm, cell: UnitCell | None = None) -> None:
        if (frequencies := case.harmonic.frequencies) is None:
            raise InputError(
                "harmonic.frequencies: this key is missing. Give a list, or { from, to, count }."
            )
        self.frequencies = frequencies
        with together(comm):
            steady, moving = load_part(case, steady=True), load_part(case, steady=False)
        self.loaded = loaded = build_structure(steady, comm, share=False, cell=cell)
        structure, self._damping = loaded.structure, case.body.damping
        with together(comm):
            self._probes = probe_matrix(loaded)
            self._loads = Loads(structure, build_problem(moving, 1.0, structure.body.tiling))
            self._load, self._dashpots = self._loads.at(0.0), self._loads.dashpots()
            self._check(frequencies)
            self._state = preloaded(loaded) if case.initial.preload else None
            self.vibrations = Vibrations(loaded.system, case.harmonic.mass, self._state)
            self._force = loaded.system.external(self._load, self.vibrations.u)
            if not (self._force.any() or self._loads.prescribed(0.0, 1.0).any()):
                signals = " With initial.preload, only a signal has an amplitude."
                raise InputError(
                    "The case has no load, so nothing moves. Give a [[boundary]] the amplitude of "
                    f"a traction or a displacement.{signals if case.initial.preload else ''}"
                )
        axes = AXES[: structure.dim]
        self.names = [f"{name}.u{axis}" for name in case.output.probes for axis in axes]
        self.names += [f"{name}.f{axis}" for name in self._loads.names for axis in axes]

    def _check(self, frequencies: list[float]) -> None:
        groups, problem = self.loaded.structure.tiles.groups, self._loads.problem
        highest = max(m.wave_speed / g.cell.spacing.min() for g in groups for m in g.kind)
        if max(frequencies) > 10 * highest:
            raise InputError(
                f"harmonic.frequencies: {max(frequencies):g} is far above any frequency of this "
                f"mesh, which ends near {highest / 2:.2g}. Check that the frequencies, the lengths "
                "and the materials are in consistent units."
            )
        driven = any(not v.zero for b in problem.boundaries for v in b.velocity.values())
        if min(frequencies) == 0 and (driven or self.loaded.free.count):
            cause = "a prescribed velocity" if driven else "a body that is free to move"
            raise InputError(f"harmonic.frequencies: {cause} has no response at 0. Start higher.")

    def _given(self, omega: float) -> np.ndarray:
        given = self._loads.prescribed(0.0, 1 / (1j * omega) if omega else 0.0)
        return given if given.imag.any() else given.real

    def _motion(self, omega: float) -> SteadyMotion:
        try:
            return self.vibrations.response(
                omega, self._damping, self._dashpots.sum(axis=0), self._force, self._given(omega)
            )
        except Singular:
            raise SimulationError(
                f"The response at the frequency {omega / (2 * np.pi):.9g} is unbounded: it is a "
                "natural frequency, and nothing damps it. Leave it out, or add body.damping."
            ) from None

    def _values(self, omega: float, u: np.ndarray, unbalanced: np.ndarray) -> np.ndarray:
        about = self.vibrations.u
        forces = self._loads.reactions(self._load, about, unbalanced)
        forces = forces - 1j * omega * (self._dashpots @ u)
        if self._state:
            forces += self.loaded.loads.turned_pressures(self._state.load, about, u)
        return np.r_[(self._probes @ u.reshape(self._probes.shape[1], -1)).ravel(), forces]

    def solve(self, frequency: float) -> tuple[np.ndarray, np.ndarray]:
        """The nodal displacement, and the values of `names` followed by the error of the mass."""
        u, unbalanced, _ = self._motion(omega := 2 * np.pi * frequency)
        error = self.vibrations.lumping_error(u) * (omega > 0)
        return u, np.r_[self._values(omega, u, unbalanced), error]

    def nearby(self, frequency: float, others: Sequence["Forced"]) -> Iterator[np.ndarray]:
        """To first order, the values of `names` for structures at rest that are nearly this one."""
        motion, basis = self._motion(omega := 2 * np.pi * frequency), self.loaded.system.basis
        for other in others:
            matrix = other.vibrations.dynamic_stiffness(omega, other._damping)
            resistance = 1j * omega * other._dashpots.sum(axis=0)
            u = motion.u + other._given(omega) - self._given(omega)
            u = u - basis @ motion.inverse.solve(
                basis.T @ (matrix @ u + resistance * u - other._force)
            )
            yield other._values(omega, u, matrix @ u + resistance * u - other._force)


def _work(workspace: Workspace) -> None:
    workspace.catch_signals()
    case, comm = workspace.case, workspace.comm
    refuse_moving_masses(case, "harmonic")
    forced = Forced(case, comm)
    loaded, frequencies, count = forced.loaded, forced.frequencies, len(forced.frequencies)
    workspace.at_exit(loaded.system.close)
    rows = list(workspace.saved.arrays["rows"]) if workspace.saved else []
    workspace.say(f"{count} frequencies, {loaded.system.size:,} unknowns, {comm.size} rank(s)")
    shapes, begun = None, time.perf_counter()
    if case.harmonic.shapes:
        workspace.begin()
        with together(comm):
            names, kept = ["mode", "mode_imaginary"], frequencies[: len(rows)]
            shapes = None if comm.rank else Shapes(loaded.structure, workspace.folder, names, kept)
    while (done := len(rows)) < count:
        where = f"frequency {done + 1} of {count}"
        workspace.pause(where, done / count, lambda: Saved({}, {"rows": np.array(rows)}))
        with together(comm):
            ours = [forced.solve(f) for f in frequencies[done + comm.rank :][:1]]
        rows.extend(row for part in comm.allgather([row for _, row in ours]) for row in part)
        if case.harmonic.shapes:
            fields = [u for part in comm.gather([u for u, _ in ours]) or () for u in part]
            with together(comm):
                for frequency, u in zip(frequencies[done:], fields, strict=False):
                    assert shapes
                    shapes.write(frequency, {"mode": u.real, "mode_imaginary": u.imag})
    seconds = time.perf_counter() - begun
    *values, errors = np.array(rows).T
    columns, peaks = {"frequency": np.array(frequencies)}, {}
    for name, value in zip(forced.names, values, strict=True):
        columns |= {f"{name}.re": value.real, f"{name}.im": value.imag}
        top = np.abs(value).argmax()
        peaks[name] = {"amplitude": float(abs(value[top])), "frequency": frequencies[top]}
    estimate = on_root(comm, lambda: mesh_error(loaded, errors.real, "frequencies"))
    if not case.output.probes:
        loaded.warnings.append("There are no output.probes, so the response has only reactions.")
    summary = {
        "warnings": loaded.warnings + estimate.warnings,
        "peaks": peaks,
        "discretisation_error": estimate.summary(),
        "ignored": ignored_keys(case, _USED),
        "seconds": {"solving": seconds},
        **loaded.summary(),
    }
    workspace.finish(summary, {"response": columns})
    workspace.say(f"results in {workspace.folder}")
