"""What a run tells of its mass scaling."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.kernels.vectors import cleared
from vme_fenicsx.engine.stepping.observer import Sampler, Snapshot
from vme_fenicsx.engine.tiles.resident import computed
from vme_fenicsx.engine.tiles.scaled import ScaledMass
from vme_fenicsx.engine.tiles.state import EXTERNAL, State

# In a vibration, added inertia with this share of the energy lowers the frequency by half that.
_LIMIT = 0.02


class InertiaWatch(Sampler):
    """Compares the kinetic energy of the added inertia with the energy that was put in.

    Args:
        gain: The factor by which the step at rest has grown.
    """

    name = "inertia"

    def __init__(self, equations: Equations, masses: Sequence[ScaledMass], gain: float) -> None:
        super().__init__(equations.problem.end)
        self._equations, self._masses, self._gain = equations, masses, gain
        self._initial = self._added = self._supplied = 0.0

    def _added_energy(self, state: State) -> Floats:
        total = cleared(np.empty(1))
        for mass in self._masses:
            mass.add_energy(state.v, total)
        return total

    def look(self, state: State) -> None:
        comm = self._equations.comm
        if self.looked < 0:
            self._initial = comm.allreduce(float(sum(self._equations.energies(state)[:2])))
        added = computed(self._added_energy, state).item()
        sums = comm.allreduce(np.array([added, state.work[EXTERNAL]]))
        self._added = max(self._added, float(sums[0]))
        self._supplied = max(self._supplied, self._initial + float(sums[1]))

    def snapshot(self, last: bool) -> Snapshot:
        return super().snapshot(last) | {"energies": [self._initial, self._added, self._supplied]}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Any]) -> None:
        super().restore(snapshot, t, marks)
        self._initial, self._added, self._supplied = snapshot["energies"]

    @property
    def _share(self) -> float:
        return self._added / self._supplied if self._supplied > 0 else 0.0

    def summary(self) -> dict[str, Any]:
        speed = self._masses[0].body.wave_speed
        figures = {
            "step_gain": self._gain,
            "length": max(mass.time for mass in self._masses) * speed,
            "added_kinetic_energy": self._added,
            "added_share": self._share,
        }
        return {"mass_scaling": figures}

    def warnings(self) -> list[str]:
        if self._share <= _LIMIT:
            return []
        lower = max(1.0, 0.8 * self._gain * (_LIMIT / self._share) ** 0.5)
        return [
            f"The inertia that mass scaling adds held up to {self._share:.1%} of the energy that "
            "was put in, which is enough to change the answer. Lower method.mass_scaling from "
            f"{self._gain:.3g} to {lower:.2g}, or set it to 1 for none."
        ]
