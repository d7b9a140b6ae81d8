"""The audit: an error indicator of a reduced run, which estimates its distance from `dns`.

Now and then the fine fields are rebuilt and put into the fine equations. That gives the energy that
the basis, the cubature and the changed mass each get wrong, and so a relative error δ of the
frequencies. Waves then drift out of phase, as in `observers.drift`.
The stress is off by what the residual would add to it, and by the same drift of phase.
"""

import dataclasses
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.equations.coupling import Coupling
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.spaces.reduced.cell import Settings
from vme_fenicsx.engine.spaces.reduced.kinematics import polar, rotates, tile_length
from vme_fenicsx.engine.spaces.reduced.space import ReducedSpace
from vme_fenicsx.engine.stepping.observer import Sampler, Snapshot
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.model.problem import Components
from vme_fenicsx.observers.audit import worst_tiles
from vme_fenicsx.observers.audit.residual import Flexibility
from vme_fenicsx.observers.drift import MARGIN, step_energy

_AUDITS, _GROWTH = 16, 1.15
# The static response to the residual gave about 0.8 of the measured errors in stress.
_STRESS_MARGIN = 1.25
# The error in stress that draws a warning: this share, or this many times the tolerance if more.
_STRESS_LIMIT, _STRESS_TOLERANCES = 0.1, 5.0
# So many of the loaded tiles that were once the worst are kept for a closer look.
_EARLIER = 3
# The least share of a pushed corner's real error that any of them shows: if the evenly spaced
# audits follow the motion closely, and if they are so far apart that they may miss its peak.
_SEEN = 0.75, 0.65
SOURCES = ("basis", "cubature", "mass", "step")


@dataclasses.dataclass
class _Totals:
    """All that accumulates. Norms are weighted by the mass. The names are keys of a checkpoint."""

    audits: int = 0
    time: float = 0.0
    evaluations: int = 0
    speed: float = 0.0
    energy: float = 0.0
    dissipated: float = 0.0
    largest: float = 0.0
    fastest: float = 0.0
    peaks: list[float] = dataclasses.field(default_factory=lambda: [0.0, 0.0])  # Of u and v.
    misfit: float = 0.0
    drift: list[float] = dataclasses.field(default_factory=lambda: [0.0] * len(SOURCES))
    worst: list[float] = dataclasses.field(default_factory=lambda: [0.0] * len(SOURCES))
    # Sums that fade: the energy that each source gets wrong, and the energy that it is part of.
    wrong: list[float] = dataclasses.field(default_factory=lambda: [0.0] * len(SOURCES))
    whole: list[float] = dataclasses.field(default_factory=lambda: [0.0] * len(SOURCES))
    # Sums over the audits of the squared stress: that of the residual, and that of the state.
    stress_squares: list[float] = dataclasses.field(default_factory=lambda: [0.0, 0.0])
    # The error of the velocity from the drift of phase: now, and at its largest.
    velocity_drift: list[float] = dataclasses.field(default_factory=lambda: [0.0, 0.0])
    # The largest integrals of the squared displacement, from the residual and in the state.
    volume_squares: list[float] = dataclasses.field(default_factory=lambda: [0.0, 0.0])
    missed_energy: float = 0.0  # Of the initial velocity.
    strain_energies: float = 0.0  # The sum over the audits.
    strain: float = 0.0
    inverted: float | None = None
    audited_strain: float = 0.0
    squeezed: worst_tiles.TileSnapshot = dataclasses.field(default_factory=worst_tiles.no_tile)
    loaded: worst_tiles.TileSnapshot = dataclasses.field(default_factory=worst_tiles.no_tile)
    loaded_before: list[worst_tiles.TileSnapshot] = dataclasses.field(default_factory=list)


class Audit(Sampler):
    """The observer that audits a model on a reduced space.

    Args:
        fine: The forces of the same problem in direct simulation.
        low: The long waves' speed over the tile's length.
        slowest: The angular frequency at which residuals are weighed: `low`, or that of a slower
            resonance. At `low` the inertia of a soft region would hide its errors.
    """

    name = "audit"

    def __init__(
        self,
        equations: Equations,
        space: ReducedSpace,
        fine: Forces,
        settings: Settings,
        low: float,
        slowest: float,
    ) -> None:
        super().__init__(equations.problem.end)
        self._equations, self.space, self.body, self.comm = (
            equations,
            space,
            space.body,
            equations.comm,
        )
        self._fine, self.problem = fine, equations.problem
        self._settings, self._record = settings, _Totals()
        self._low, self._slowest, self._resonant = low, slowest, slowest < low
        self._rotates = all(self.comm.allgather(rotates(self.body.kinds)))
        self._local: dict[str, float] = {}

    @cached_property
    def _flexibility(self) -> Flexibility:
        return Flexibility(self.space, self._slowest)

    def look(self, state: State) -> None:
        """Audit a state at even times, and whenever the strain has grown well past its record."""
        record, end, space = self._record, self.problem.end, self.space
        gradients = space.times([tile.force.mean for tile in space.tiles], space.by_tile(state.u))
        gradients = gradients[:, : self.body.dim]  # A rank without tiles has no matrix to say so.
        rotations, strains = polar(gradients.swapaxes(1, 2), self._rotates)
        strain = self.comm.allreduce(float(strains.max(initial=0)), op=MPI.MAX)
        record.strain = max(record.strain, strain)
        due = not record.audits or state.t >= min(end, record.time + 0.95 * end / _AUDITS)
        if due or strain > _GROWTH * max(record.audited_strain, self._settings.peak_strain / 2):
            record.audited_strain = max(record.audited_strain, strain)
            stretches = gradients @ rotations + rotations
            record.squeezed = worst_tiles.most_squeezed(space, record.squeezed, state, stretches)
            self._accumulate(state, self._energies(state, rotations))

    def _energies(self, state: State, rotations: Floats) -> Floats:
        """The residual's energy, the fine and reduced strain energy, and the fine kinetic one."""
        equations, kernel, record = self._equations, self.body.kernel, self._record
        nodal = dataclasses.replace(equations.nodal(state), a=self.body.layout.zeros())
        strain, kinetic = kernel.energy(nodal.u)[0].sum(), kernel.kinetic_energy(nodal.v).sum()
        peaks = self.comm.allgather([kernel.peak(nodal.u), kernel.peak(nodal.v)])
        record.peaks = np.max([record.peaks, *peaks], axis=0).tolist()
        with np.errstate(all="ignore"):
            report = Coupling(self._fine).start(nodal)[1]
        lowest = self.comm.allreduce(report.lowest_J, op=MPI.MIN)
        reduced = equations.energies(state).strain
        if lowest <= 0 or not math.isfinite(self.comm.allreduce(strain + nodal.a.sum())):
            record.inverted = record.inverted or state.t
            row = np.array([0, reduced, reduced, kinetic])
        else:
            forces, measures = nodal.a, self.body.measures(nodal)
            stress = sum(np.einsum("tec,tec->e", m.cauchy, m.cauchy) @ m.volume for m in measures)
            volumes = self.body.cell.weights.sum(axis=0)
            u = self.body.layout.shaped(nodal.u)
            size = np.einsum("bnil,bnil,n->", u, u, volumes)
            del nodal, u
            forces -= self.space.nodal(state.a)
            self.body.times_mass(forces, forces)
            residuals, stresses, motions = self._flexibility.response(forces, rotations)
            squares = self.comm.allreduce(np.array([stresses.sum(), stress, motions.sum(), size]))
            record.stress_squares = (record.stress_squares + squares[:2]).tolist()
            record.volume_squares = np.maximum(record.volume_squares, squares[2:]).tolist()
            conditions = self._fine.balance(state.t).conditions
            before = record.loaded
            record.loaded = worst_tiles.worst_loaded(
                self.space, conditions, before, state, forces, residuals, self._resonant
            )
            if record.loaded is not before:
                record.loaded_before = [*record.loaded_before, before][-_EARLIER:]
            row = np.array([residuals.sum(), strain, reduced, kinetic])
        return self.comm.allreduce(row)

    def _accumulate(self, state: State, energies: Floats) -> None:
        record, space = self._record, self.space
        residual, fine_strain, strain, fine_kinetic = energies
        size, speed, rate = map(space.norm, (state.u, state.v, state.a))
        kinetic, elapsed = speed**2 / 2, state.t - record.time
        evaluations = self._equations.counters["force_evaluations"]
        dissipated = self.comm.allreduce(state.work[1])
        # The cubature's error is cubic in the strain.
        wrong = [
            residual,
            1.5 * abs(fine_strain - strain),
            abs(kinetic - fine_kinetic),
            step_energy(rate, elapsed, evaluations - record.evaluations),
        ]
        # Round-off is of the first order in a difference of strain energies, but of the second in
        # the other measures. So only the cubature goes unjudged at strains below 1e-7.
        noise = self._round_off(size)
        whole = [abs(strain) + noise, abs(strain) + 1e-14 * self._unit_energy + noise]
        whole += [kinetic + noise] * 2
        record.wrong = (np.array(record.wrong) / 2 + wrong).tolist()
        record.whole = (np.array(record.whole) / 2 + whole).tolist()
        shares = np.array(record.wrong) / record.whole / 2

        # The part of the motion that dashpots and damping remove takes its error with it.
        held = (kinetic + abs(strain) + record.energy) / 2 + noise
        fading = math.exp(-max(dissipated - record.dissipated, 0) / held / 2)
        drift = fading * np.array(record.drift) + shares * elapsed * (speed + record.speed) / 2
        record.drift = drift.tolist()
        lost = fading * record.velocity_drift[0] + float(shares.sum()) * elapsed * rate
        record.velocity_drift = [lost, max(lost, record.velocity_drift[1])]
        # A stiffness that is off by 2 δ also shifts the static deflection.
        record.worst = np.maximum(record.worst, drift + shares * [size, size, 0, 0]).tolist()
        if not record.audits:
            record.misfit = math.sqrt(2 * self._missed(state.u, self.problem.displacement, 0))
            record.missed_energy = self._missed(state.v, self.problem.velocity, 1)
        record.strain_energies += abs(strain)
        record.largest = max(record.largest, size)
        record.speed, record.energy = speed, kinetic + abs(strain)
        record.time, record.evaluations, record.dissipated = state.t, evaluations, dissipated
        record.fastest = max(record.fastest, speed)
        record.audits += 1

    @cached_property
    def _unit_energy(self) -> float:
        """Twice the strain energy of the whole body at a strain of 1."""
        mass = self.body.cell.mass(self.body.reference).sum() * self.body.tiling.total
        return float(mass * (self._low * tile_length(self.body.cell)) ** 2)

    def _round_off(self, size: float) -> float:
        """An energy below which all is round-off, for a displacement of some norm."""
        return 1e-24 * self._unit_energy + 1e-10 * (self._low * size) ** 2

    def _stress_error(self) -> float:
        """The relative L2 error of the stress."""
        record = self._record
        missing, whole = record.stress_squares
        modulus = max(material.longitudinal_modulus for material in self.body.reference)
        noise = self._round_off(record.largest)
        # What the space misses of the initial kinetic energy would be half strain energy later.
        missed = record.missed_energy / 2 / (record.strain_energies / (record.audits or 1) + noise)
        drift = record.velocity_drift[1] / (record.fastest or 1)
        return _STRESS_MARGIN * math.sqrt(missing / (whole + modulus * noise) + missed + drift**2)

    def _missed(self, array: Floats, components: Components, order: int) -> float:
        """Half the squared norm of what an initial displacement or velocity lost to the space."""
        field = self._fine.balance(0.0).initial(components, order)
        field -= self.space.nodal(array)
        return self.comm.allreduce(float(self.body.kernel.kinetic_energy(field).sum()))

    def summary(self) -> dict[str, Any]:
        record = self._record
        # The error sits at a wave's front, but the displaced body behind it dominates the norm.
        # Scale the estimate up to make up for that.
        focus = record.peaks[1] * record.largest / (record.peaks[0] * record.fastest or 1)
        parts = MARGIN * max(1, 0.7 * focus) * np.array(record.worst) / (record.largest or 1)
        parts[0] += record.misfit / (record.largest or 1)
        # A soft region may be far off with little of the mass or the energy. Its volume shows that.
        parts[0] += MARGIN * math.sqrt(record.volume_squares[0] / (record.volume_squares[1] or 1))
        audit = {
            "error": float(parts.sum()),
            "sources": dict(zip(SOURCES, parts.tolist(), strict=True)),
            "limit": 2 * self._settings.tolerance,
            "stress_error": self._stress_error(),
            "stress_limit": max(_STRESS_LIMIT, _STRESS_TOLERANCES * self._settings.tolerance),
            "peak_strain": float(record.strain),
            "audits": record.audits,
        }
        return {"audit": audit | self._local}

    def snapshot(self, last: bool) -> Snapshot:
        return super().snapshot(last) | {"record": dataclasses.asdict(self._record)}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        super().restore(snapshot, t, marks)
        self._record = _Totals(**snapshot["record"])

    def warnings(self) -> list[str]:
        """On a run that has left what the cell was built for. Collective."""
        record, audit, settings = self._record, self.summary()["audit"], self._settings
        built, warnings = self.space.reduced.strain, []
        stronger = f"set method.peak_strain = {1.1 * record.strain:.2g}"
        if not (
            audit["error"] <= audit["limit"] and audit["stress_error"] <= audit["stress_limit"]
        ):
            remedies = [
                f"lower method.shortest_wavelength from {settings.shortest_wavelength:.3g}",
                f"lower method.tolerance from {settings.tolerance:g}",
            ]
            if record.strain > 1.2 * built:
                remedies.insert(0, stronger)
            if max(audit["sources"], key=audit["sources"].get) == "step":
                remedies.insert(0, "shorten the step (time.cfl)")
            warnings.append(
                f"The audit puts the error of the reduced cell near {100 * audit['error']:.1f} % "
                f"in displacement and {100 * audit['stress_error']:.0f} % in stress: the run has "
                "shorter waves, larger strains or longer travel than the cell was built for. To "
                f"mend that, {', or '.join(remedies)}, or use method.name = 'vme'."
            )
        elif record.strain > 2 * max(built, settings.peak_strain):
            warnings.append(
                f"The audit found a strain of {record.strain:.2g}, but the reduced cell was built "
                f"for {settings.peak_strain:.2g}. To be sure of the result, {stronger}."
            )
        if warnings and self.problem.displacement:
            warnings[0] += (
                " An initial displacement that ignores the materials rings inside every tile, "
                "which a reduced cell cannot follow: an initial velocity or a load suits it better."
            )
        if record.inverted is not None:
            warnings.append(
                f"The audit found an inverted element at t = {record.inverted:.3g}, so the reduced "
                "cell is not to be trusted. Lower the load, or use method.name = 'vme'."
            )
        return warnings + self._local_warnings()

    def _local_warnings(self) -> list[str]:
        record, audit, warnings = self._record, self.summary()["audit"], []

        def local_error(snapshot: worst_tiles.TileSnapshot) -> float:
            return worst_tiles.local_error(self.space, snapshot, self._slowest) / (
                record.peaks[0] or 1
            )

        local, snapshot = local_error(record.loaded), record.loaded
        doubtful = local + min(audit["error"], audit["limit"]) / MARGIN > audit["limit"]
        if not doubtful and local > audit["limit"] / 10:
            # A corner rings as it curls, so it may have been further off while its load was rising.
            for earlier in record.loaded_before:
                if (found := local_error(earlier)) > local:
                    local, snapshot = found, earlier
        self._local["under_load"] = min(local, 1.0)
        spacing = self.problem.end / _AUDITS * record.peaks[1] / (record.peaks[0] or 1)
        if doubtful or local > np.interp(spacing, [0, 1], _SEEN) * audit["limit"]:
            _, t, index, *_ = snapshot
            fault = f"off by at least {100 * local:.1f} %" if local < 1 else "unstable"
            cause = "a soft region resonates, or " if self._resonant else ""
            warnings.append(
                f"The audit found tile {index} {fault} at t = {t:.3g}, where {cause}a traction "
                "curls a free corner or a thin wall. If that place matters, lower method.tolerance "
                f"from {self._settings.tolerance:g}, or use method.name = 'vme'."
            )
        if worst_tiles.buckles(
            self.space, record.squeezed, max(1e-2 * self._low, 1 / self.problem.end)
        ):
            _, t, index, _ = record.squeezed
            warnings.append(
                f"The audit found tile {index} past its buckling load at t = {t:.3g}. A reduced "
                "cell may buckle at the wrong time, in the wrong shape or not at all: use "
                "method.name = 'vme' or 'dns'."
            )
        return warnings
