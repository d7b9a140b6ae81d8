"""What a transmission test will send through its stack, how it will solve, and what that costs."""

import time

from mpi4py import MPI

from vme_fenicsx.analysis.accuracy.bands import estimate_waves
from vme_fenicsx.case.schema import Case, MethodTable
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.parallel import together
from vme_fenicsx.studies.transmission.record import Pulse
from vme_fenicsx.studies.transmission.stack import Stack
from vme_fenicsx.studies.transmission.steady import Steady
from vme_fenicsx.studies.transmission.stop_bands import StopBands
from vme_fenicsx.studies.transmission.transient import LINEAR, Transient

# The longest wave, in lengths of the stack.
_LONGEST = 1e5


class TransmissionPlan:
    """Building one refuses a test that makes no sense. Collective.

    Attributes:
        method: That of the runs in time.
        steady, steady_leads: Whether small waves in the stack, and in the leads alone, are solved
            by frequency.
    """

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        if case.method.mass_scaling != 1:
            raise InputError(
                "method.mass_scaling: a transmission test would measure the gaps of the added "
                "inertia, which lie too low. Remove the key."
            )
        self.stack = stack = Stack(case, comm)
        table, method = case.transmission, case.method
        if table.frequency:
            self._check(table.frequency)
        self.stop_bands = stop = StopBands(stack.medium, stack.axis, stack.component, comm)
        # By default the pulse spans the first gap, or else the first Bragg frequency.
        first = stop.gaps[0] if stop.gaps else [stack.speed / (2 * abs(stack.period))] * 2
        usual = sum(first) / 2 if table.cycles else 0.55 * first[1]
        self.pulse = Pulse(table.frequency or float(f"{usual:.3g}"), table.cycles)
        stop.extend(self.pulse.band[1])
        name = "vme" if stack.medium.trace.functions else "dns"
        self._plain = MethodTable.model_validate({"name": name, "kernel": method.kernel})
        self.method = method if method.model_fields_set - {"kernel"} else self._plain
        self.steady_leads = not (case.viscosity and case.viscosity.linear)
        # Whoever asks for a coarse model wants its spectrum, and not that of the whole mesh.
        patch = method.given("coarse_elements", "coarse_degree")
        coarse = method.name == "coarse" or patch or method.coupling == "published"
        self.steady = self.steady_leads and not (coarse or table.duration)

    def _check(self, frequency: float) -> None:
        stack = self.stack
        fastest = max(material.wave_speed for material in stack.materials.reference)
        low, high = stack.speed / (_LONGEST * stack.length), 10 * fastest / stack.cell.spacing.min()
        if not low <= frequency <= high:
            raise InputError(
                f"transmission.frequency: waves of frequency {frequency:g} are "
                f"{stack.speed / frequency / abs(stack.period):.2g} tiles long. The first gap is "
                f"usually near {stack.speed / (2 * abs(stack.period)):.3g}. Check that the "
                "frequency, the lengths and the materials are in consistent units."
            )

    def accuracy(self) -> Estimate:
        """The mesh's error for the waves of the pulse."""
        stack, top = self.stack, self.pulse.band[1]
        count = max(int((self.stop_bands.resolved[:, 0] < top).sum()), stack.cell.dim)
        limit = stack.case.output.error_limit
        return estimate_waves(stack.medium, stack.axis, top, count, limit, stack.comm)

    def transient(self, amplitude: float, empty: bool = False) -> Transient:
        """The run of an amplitude in time, or that of the leads alone."""
        return Transient(
            self.stack, self.pulse, self._plain if empty else self.method, amplitude, empty
        )

    def cost(self) -> list[str]:
        """A line on the work for each amplitude, from a trial of it. Nothing is trained."""
        comm, (low, high) = self.stack.comm, self.pulse.band
        lines = [f"a pulse of frequencies {low:.4g} to {high:.4g}"]
        for amplitude in dict.fromkeys(self.stack.case.transmission.amplitudes):
            if self.steady and amplitude <= LINEAR:
                steady, begun = Steady(self.stack, self.pulse, False), time.perf_counter()
                with together(comm):
                    steady.ratio(self.pulse.frequency)
                seconds = time.perf_counter() - begun
                steady.close()
                work = f"50 to 500 solves of {steady.dofs:,} unknowns, up to {seconds:.2g} s each"
            else:
                method = self._plain if self.method.name == "reduced" else self.method
                transient = Transient(self.stack, self.pulse, method, amplitude, False)
                transient.driver.advance()
                begun = time.perf_counter()
                transient.driver.advance(most=10)
                seconds = (time.perf_counter() - begun) / 10 * transient.steps
                work = (
                    f"at least {transient.steps:.2g} steps of '{method.name}', or {seconds:.2g} s"
                )
            lines.append(f"amplitude {amplitude:g}: {work}")
        return lines
