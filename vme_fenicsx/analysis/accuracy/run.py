"""The discretisation error of a run, estimated before its first step."""

import copy
import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from vme_fenicsx.analysis.accuracy.cell_errors import CellErrors, Joined
from vme_fenicsx.analysis.accuracy.dispersion import mesh_dispersion, quick_dispersion, step_drift
from vme_fenicsx.analysis.accuracy.estimate import (
    mesh_remedy,
    percent,
    stiffness_warning,
    too_large,
)
from vme_fenicsx.analysis.accuracy.spectra import Excitation, excitations
from vme_fenicsx.analysis.accuracy.twin import cell_errors
from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.stepping.scheme import Scheme
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.straightened import straightened
from vme_fenicsx.engine.tiles.tiling import Tiling
from vme_fenicsx.model.estimate import Estimate
from vme_fenicsx.model.faces import axis_of, sides
from vme_fenicsx.model.materials import Kind, unit_strains
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.parallel import on_root

# A body with more tiles than this through its thickness bends by stretching its tiles.
_THICK = 8
# In three dimensions, the Bloch waves of a cell with more degrees of freedom are slow to find.
_LARGE = 1000
# A default step is shortened once the phase error passes the first of these, until the step alone
# causes the second. That is pointless if the mesh causes the third. The last is the largest cut.
_TOLERATED, _AIM, _HOPELESS, _MOST_CUT = 0.015, 0.008, 0.3, 16


def estimate_run(
    body: Body,
    tiling: Tiling,
    problem: Problem,
    scheme: Scheme,
    step: float,
    limit: float,
    shorten: bool = False,
) -> Estimate:
    """The errors in stiffness and in phase, with warnings on those above `limit`. Collective.

    Args:
        body: Gives the cell and the materials. It may be a sample of the tiles.
        tiling: Of the whole domain.
        step: The length of a time step at the start.
        shorten: Whether to choose a shorter one if the phase needs it.
    """
    problem = straightened(problem, tiling)
    judged = [(part, _waves(part, tiling, problem, step)) for part in _judged(body)]
    loads = [load for _, some in judged for load in some]
    needed = _step_for_phase(loads, scheme, step) if shorten else None
    estimates = [
        too_large(part.cell) or _conclude(part, some, scheme, needed or step, limit)
        for part, some in judged
    ]
    totals = [math.inf if estimate.total is None else estimate.total for estimate in estimates]
    name, worst = judged[at := int(np.argmax(totals))][0].name, estimates[at]
    named = [f"{name}: {warning}" if name else warning for warning in worst.warnings]
    return replace(worst, warnings=named, step=needed)


def _judged(body: Body) -> list[Body]:
    """All parts but those of a long series, of which the first, the middle and the last will do."""
    series: dict[str, list[Body]] = {}
    for part in body.parts if body.map else [body]:
        series.setdefault(part.name.partition(" with ")[0], []).append(part)
    return [own[i] for own in series.values() for i in sorted({0, len(own) // 2, len(own) - 1})]


def _waves(
    body: Body, tiling: Tiling, problem: Problem, step: float
) -> list[list["_LoadResponse"]]:
    """What each load sends through a part, by component. Collective."""
    kinds, own = _kinds_to_judge(body), tiling
    if body.map and (across := body.map.members[body.parts.index(body)].sheet) is not None:
        # A sheet is judged as a plate of its own.
        own = copy.copy(body.tiling)
        own.counts = np.where(np.arange(body.dim) == across, 1, tiling.counts)
        own.joined = tuple(joined and a != across for a, joined in enumerate(tiling.joined))

    def compute() -> list[list[_LoadResponse]]:
        if too_large(body.cell):
            return []
        loads = list(excitations(problem, tiling, step))
        judges = [_Judge(cell_errors(body.cell, kind), own, problem) for kind in kinds]
        return [[judge.waves(part) for part in load] for judge in judges for load in loads]

    return on_root(body.comm, compute)


def _kinds_to_judge(body: Body) -> list[Kind]:
    """The reference kind, and the kind with the slowest waves if they are much slower."""

    def slowest(kind: Kind) -> float:
        return min(math.sqrt(np.linalg.eigvalsh(m.strain_moduli)[0] / m.density) for m in kind)

    if body.uniform:
        return [body.reference]
    numbers, tiles = np.unique(body.kind_of_tile, return_index=True)
    ours = [
        (slowest(body.kinds[number]), body.tiling.index[tile].tolist())
        for number, tile in zip(numbers, tiles, strict=True)
    ]
    speed, index = min(body.comm.allgather(min(ours, default=(math.inf, []))))
    if speed > 0.9 * slowest(body.reference):
        return [body.reference]
    kinds, (number,) = body.composition(np.array([index]))
    return [body.reference, kinds[number]]


@dataclass(frozen=True)
class _LoadResponse:
    """What one component of a load sends through one kind of tile.

    Attributes:
        stiffness, bending: The relative errors of the stiffness that it feels.
        omega, weights: Its angular frequencies, and the share of the response at each.
        mesh: The relative error of each frequency on this mesh.
        duration: For how long the errors of the frequencies add up.
        share: Its share of the squared size of the whole load.
        fundamental: At most the body's lowest natural frequency. Slower loads make no waves.
    """

    stiffness: float
    bending: float
    omega: Floats
    weights: Floats
    mesh: Floats
    duration: float
    share: float
    fundamental: float

    def error(self, scheme: Scheme, step: float, mesh: bool = True) -> float:
        """The relative L2 error of the signal at the end. A step of 0 leaves out the scheme."""
        drift = 1j * self.omega * self.mesh * mesh
        if step:
            drift = drift + step_drift(scheme, self.omega, step)
        drift = drift * np.minimum(self.omega / max(self.fundamental, 1e-300), 1) ** 2
        # A lag of more than a radian counts as 100 %, since whole turns do not mend a signal.
        return math.sqrt(self.weights @ np.minimum(np.abs(drift * self.duration), 1) ** 2)


class _Judge:
    """Picks the cell problems that stand for a load on a domain."""

    def __init__(self, errors: CellErrors, tiling: Tiling, problem: Problem) -> None:
        self.errors, self.cell, self.tiling, self.problem = errors, errors.cell, tiling, problem
        self.lengths = tiling.counts * np.linalg.norm(tiling.lattice, axis=1)
        self.longest = int(self.lengths.argmax())

    def _joined(self, axis: int) -> Joined:
        """The tiling's joints. A single tile is also repeated along `axis` if its faces match."""
        surface, tiling = self.cell.surface, self.tiling
        filled = [
            all(len(surface.on_face[f]) for f in surface.opposite(a)) for a in range(self.cell.dim)
        ]
        repeats = surface.matches(axis) and filled[axis]
        return tuple(
            (j and filled[a]) or (a == axis and repeats) for a, j in enumerate(tiling.joined)
        )

    def waves(self, load: Excitation) -> _LoadResponse:
        """The errors that a load's response will have."""
        cell, tiling, axis = self.cell, self.tiling, load.axis
        if not tiling.joined[axis] and not load.spatial:
            axis = self.longest  # A load on the flank of a strip sends waves along the strip.
        joined, plane = self._joined(axis), load.plane and axis == load.axis
        if not joined[axis]:
            return self._free_waves(load, joined)
        confined = plane and bool(np.delete(tiling.periodic, axis).all())
        stiffness, along, speed, slow = self._statics(joined, axis, load.component, confined)
        bending = self._bending(load) if not confined else 0.0
        if bending and not speed:  # A flexural wave has no speed of its own.
            speed = self._statics(joined, axis, axis, confined)[2]
        static = math.sqrt(1 + max(along if plane else stiffness, bending)) - 1
        omega, weights, duration = self._spectrum(load, axis, speed, bool(bending))

        highest = omega[np.searchsorted(np.cumsum(weights), 0.99 * weights.sum())]
        slowest = min(speed, *(material.wave_speed for material in self.errors.kind))
        slender = 1 if confined else self.lengths.min() / self.lengths.max()
        fundamental = float(slow / self.lengths[axis if confined else self.longest] * slender)
        long = highest * np.linalg.norm(cell.lattice[axis]) < np.pi / 2 * slowest
        if cell.dim < 3 or 3 * cell.nodes <= _LARGE:
            waves = mesh_dispersion(self.errors, joined, axis, highest)
            mesh = waves.error(omega, static, load.component if plane else None)
            fundamental = min(fundamental, *waves.frequencies[waves.frequencies > 0][:1], math.inf)
        elif long and 3 * cell.nodes > 10 * _LARGE:
            mesh = np.full_like(omega, static)  # So fine a mesh hardly disperses so long a wave.
        else:
            # Any load but a plane one also sends shear waves, which are the shortest.
            component = load.component if plane else (axis + 1) % 3
            mesh = quick_dispersion(self.errors, joined, axis, component).error(omega, static, None)
        return _LoadResponse(
            stiffness, bending, omega, weights, mesh, duration, load.share, fundamental
        )

    def _free_waves(self, load: Excitation, joined: Joined) -> _LoadResponse:
        """A tile that does not repeat is judged by its lowest modes of vibration."""
        waves = mesh_dispersion(self.errors, joined, load.axis, math.inf)
        first = np.flatnonzero(waves.frequencies)[:3]
        static = float(np.abs(waves.errors[first]).max(initial=0))
        speed = min(material.wave_speed for material in self.errors.kind)
        omega, weights, duration = self._spectrum(load, load.axis, speed, True)
        mesh = waves.error(omega, static, None)
        # A beam that is held at one end is six times as slow as a free one.
        fundamental = float(waves.frequencies[first].min()) / 6 if len(first) else 0.0
        stiffness = (1 + static) ** 2 - 1
        return _LoadResponse(
            stiffness, 0.0, omega, weights, mesh, duration, load.share, fundamental
        )

    def _statics(
        self, joined: Joined, axis: int, component: int, confined: bool
    ) -> tuple[float, float, float, float]:
        """The worst error of stiffness, a long plane wave's error and speed, and the least speed.

        A plane wave between periodic sides is confined, and has one strain only.
        """
        cell, strains = self.cell, unit_strains(self.cell.dim)
        normal = np.linalg.inv(cell.lattice)[:, axis]
        gradient = np.outer(np.eye(cell.dim)[component], normal / np.linalg.norm(normal))
        if confined:
            energies, amplitudes = self.errors.strains(joined, gradient[None]), np.ones(1)
        else:
            energies = self.errors.strains(joined, strains)
            amplitudes = np.tensordot(strains, gradient) / (strains**2).sum(axis=(1, 2))
        energy = amplitudes @ energies.own @ amplitudes
        square = energy / cell.mass(self.errors.kind).sum() if energy > energies.noise else 0.0
        values = np.linalg.eigvalsh(energies.own)
        least = min(values[values > energies.noise], default=0) / cell.mass(self.errors.kind).sum()
        return energies.error(), energies.error_along(amplitudes), math.sqrt(square), least**0.5

    def _bending(self, load: Excitation) -> float:
        """The error of the bending stiffness of a thin body that the load bends, or else 0."""
        tiling, axis, worst = self.tiling, self.longest, 0.0
        joined = self._joined(axis)
        for across, count in enumerate(tiling.counts):
            bends = load.component == across or not load.plane
            thin = across != axis and count <= _THICK and not tiling.periodic[across]
            if bends and thin and joined[axis]:
                layer = tuple(join and a != across for a, join in enumerate(joined))
                # With n layers, the bending of each about its own axis holds 1 / n² of the energy.
                error = self.errors.bending(layer, axis, across).error() / count**2
                worst = max(worst, float(error), 1e-16)
        return worst

    def _spectrum(
        self, load: Excitation, axis: int, speed: float, bends: bool
    ) -> tuple[Floats, Floats, float]:
        """A load's angular frequencies, their weights, and for how long its waves last."""
        problem, length, dim = self.problem, float(self.lengths[axis]), self.cell.dim
        duration = problem.end - load.start
        if problem.damping:  # The amplitude falls by a factor e in this time.
            duration = min(duration, 2 / problem.damping)
        places = [sides(dim).get(b.on) for b in problem.boundaries if b.absorbing and not b.where]
        if speed and any(place and axis_of(place) == axis for place in places):
            duration = min(duration, length / speed)
        if load.spatial:
            return load.rates * speed, load.weights(1 / length), duration
        lowest, boundaries = 1 / problem.end, problem.boundaries
        rings = not (load.driven or any(b.striker for b in boundaries))
        if rings and any(b.holds for b in boundaries):
            # A sudden load rings the lowest mode: that of a bar or a beam held at one end.
            slender = float(self.lengths.min() / self.lengths.max())
            lowest = max(lowest, speed / length * (slender if bends else np.pi / 2))
        omega = np.hypot(load.rates, lowest) if load.sudden else load.rates
        return omega, load.weights(lowest), duration


def _phase(
    loads: list[list[_LoadResponse]], scheme: Scheme, step: float, mesh: bool = True
) -> float:
    """The worst phase error of any load."""
    squares = (sum(w.share * w.error(scheme, step, mesh) ** 2 for w in load) for load in loads)
    return math.sqrt(max(squares, default=0.0))


def _shortened(
    loads: list[list[_LoadResponse]], scheme: Scheme, step: float, aim: float, most: float
) -> float:
    """A step whose own phase error is within an aim, but at most so many times shorter."""
    shorter = step
    while _phase(loads, scheme, shorter, mesh=False) > aim and most * shorter > step:
        shorter *= 0.9
    return shorter


def _step_for_phase(loads: list[list[_LoadResponse]], scheme: Scheme, step: float) -> float | None:
    """A shorter step, if this one would spoil the phase that the mesh gives."""
    of_mesh = _phase(loads, scheme, 0.0)
    if _phase(loads, scheme, step) <= _TOLERATED or of_mesh > _HOPELESS:
        return None
    shorter = _shortened(loads, scheme, step, max(_AIM, of_mesh / 2), _MOST_CUT)
    return float(f"{shorter:.3g}") if shorter < step else None


def _conclude(
    body: Body, loads: list[list[_LoadResponse]], scheme: Scheme, step: float, limit: float
) -> Estimate:
    """The worst error of each sort over all loads, with the warnings."""
    phase = functools.partial(_phase, loads, scheme)
    cell, warnings, waves = body.cell, [], [some for load in loads for some in load]
    stiffness = max((some.stiffness for some in waves), default=0.0)
    bending = max((some.bending for some in waves), default=0.0)
    if max(stiffness, bending) > limit:
        where = "in bending" if bending > stiffness else "under uniform strain"
        warnings.append(stiffness_warning(cell, max(stiffness, bending), where))
    both, of_mesh, of_step = phase(step), phase(0.0), phase(step, mesh=False)
    if both > limit:
        remedies = [mesh_remedy(cell)] if of_mesh > limit / 2 else []
        if of_step > max(limit / 2, 0.55 * of_mesh):  # More than a default step causes.
            shorter = _shortened(loads, scheme, step, 0.4 * limit, 1e6)
            remedies.append(f"Shorten the time step from {step:.3g} to time.step = {shorter:.2g}.")
        warnings.append(
            f"The waves drift out of phase over this run: the discretisation error reaches about "
            f"{percent(both)} of the signal. The mesh and its lumped mass alone would cause "
            f"{percent(of_mesh)}, and the time step alone {percent(of_step)}. {' '.join(remedies)}"
        )
    parts = {"stiffness": stiffness, "bending": bending, "phase": both}
    return Estimate(parts, warnings, {"phase_from_mesh": of_mesh, "phase_from_step": of_step})
