"""The numbers of a command for a case, and to first order for cases that differ a little from it.

Only the case itself is solved. Effective stiffnesses and eigenvalues are stationary, so the others
need only their energies in its fields. An equilibrium or a steady motion needs the residual of each
other case, and one substitution in the same factors. All forces come from the usual kernels.
"""

import itertools
from collections.abc import Callable, Collection, Generator, Iterable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.bloch import Bloch
from vme_fenicsx.analysis.lattice.inertia import mass_matrix
from vme_fenicsx.analysis.lattice.periodic import Lattice, affine_fields
from vme_fenicsx.analysis.lattice.zone import Zone
from vme_fenicsx.analysis.statics.path import NoEquilibrium
from vme_fenicsx.analysis.statics.vibrations import Vibrations
from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.medium import build_medium, tile_materials
from vme_fenicsx.discretise.structure import (
    Loaded,
    build_structure,
    check_balance,
    explained,
    probe_matrix,
    refuse_moving_masses,
    start_path,
)
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.studies.bands.gaps import BandSamples, gaps_between, search
from vme_fenicsx.studies.design.goal import gap_band
from vme_fenicsx.studies.harmonic.study import Forced
from vme_fenicsx.studies.homogenize.study import properties
from vme_fenicsx.studies.static.study import load_range
from vme_fenicsx.studies.sweep.cases import numbers

SELF = MPI.COMM_SELF
# Eigenvalues beyond the last that is wanted, which may be equal to it.
_SPARE = 3


class NoGradient(InputError):
    """A result has no derivative, so that only a method without gradients can improve it."""


class Variant(NamedTuple):
    """A case with its cell, whose mesh may have been moved."""

    case: Case
    cell: UnitCell

    @property
    def kind(self) -> Kind:
        """The materials of its lattice."""
        return tile_materials(self.case, self.cell, SELF, self.case.cell.smooth_volume).reference


Found = Generator[dict[str, float], None, None]
# Gives the numbers of a case, and then those of each other. It may leave out names not asked for.
Linearised = Callable[[Variant, Iterable[Variant], Collection[str]], Found]


def _homogenize(base: Variant, others: Iterable[Variant], _: Collection[str]) -> Found:
    medium = build_medium(base.case, SELF, cell=base.cell)
    stiffness, correctors = Lattice(base.cell, medium.kind, medium.joined).homogenise(medium.trace)

    def described(cell: UnitCell, kind: Kind, stiffness: Floats) -> dict[str, float]:
        return dict(numbers(properties(cell, kind, (stiffness + stiffness.T) / 2)))

    yield described(base.cell, medium.kind, stiffness)
    for other in others:
        cell, kind = other.cell, other.kind
        fields = affine_fields(cell) + correctors.reshape(cell.x.size, -1)
        yield described(cell, kind, fields.T @ (cell.stiffness(kind) @ fields) / cell.volume)


def _frequencies(modes: np.ndarray, stiff: np.ndarray, heavy: np.ndarray) -> Floats:
    """Those of the best combinations of some modes, from their elastic and inertial forces."""
    squares = scipy.linalg.eigvalsh(modes.conj().T @ stiff, modes.conj().T @ heavy)
    return np.sqrt(np.maximum(squares, 0)) / (2 * np.pi)


def relative_gap(low: float, high: float) -> float:
    """The width of a gap over its centre. It is negative where the bands overlap."""
    return 2 * (high - low) / (high + low) if high + low else 0.0


def _bands(base: Variant, others: Iterable[Variant], names: Collection[str]) -> Found:
    table = base.case.bands
    for key in table.given("stretch", "supercell"):
        raise NoGradient(f"bands.{key}: only the bands of one cell at rest have a gradient.")
    names = [name for name in names if name != "density"]
    bands = [gap_band(name) or table.count for name in names] or [1]
    medium = build_medium(base.case, SELF, table.periodic, base.cell)
    bloch, zone = Bloch(medium, table.mass), Zone(base.cell.lattice[list(medium.joined)])
    count = max(bands) + all(map(gap_band, names))
    bloch.reduce(count)  # That serves the search. The edges have more bands, and so exact modes.
    samples = BandSamples(bloch, count, SELF, lambda: None)
    search(samples, zone, table)
    known = samples.frequencies
    gaps = gaps_between(known)
    below = {*gaps, *(band - 1 for band in bands if band < known.shape[1])}
    rows = {band: (known[:, band].argmax(), known[:, band + 1].argmin()) for band in below}
    modes = {
        row: bloch.waves(samples.points[row], count + _SPARE).modes
        for row in {row for pair in rows.values() for row in pair}
    }
    for one in itertools.chain([base], others):
        kind = one.kind
        stiffness, mass = one.cell.stiffness(kind), mass_matrix(one.cell, kind, table.mass)
        at = {row: _frequencies(u, stiffness @ u, mass @ u) for row, u in modes.items()}
        # The root of a rigid motion's round-off would pass for a change.
        for row, own in at.items():
            own[: (known[row] == 0).sum()] = 0
        edges = {band: (at[top][band], at[foot][band + 1]) for band, (top, foot) in rows.items()}
        found = {f"gap({band + 1})": relative_gap(*pair) for band, pair in edges.items()}
        found["density"] = float(one.cell.mass(kind).sum() / one.cell.volume)
        yield found | dict(numbers({"gaps": [list(edges[band]) for band in gaps]}))


def _refuse_preload(case: Case, command: str) -> None:
    refuse_moving_masses(case, command)
    if case.initial.preload:
        raise NoGradient(f"initial.preload: vme {command} has a gradient only about rest.")


def _modes(base: Variant, others: Iterable[Variant], _: Collection[str]) -> Found:
    _refuse_preload(base.case, "modes")
    table = base.case.modes
    with ExitStack() as stack:
        loaded = build_structure(base.case, SELF, cell=base.cell)
        stack.callback(loaded.system.close)
        count = min(table.count + _SPARE, loaded.system.size)
        _, shapes = Vibrations(loaded.system, table.mass).modes(count)
    rigid = loaded.free.count
    for one in itertools.chain([base], others):
        own = loaded if one is base else build_structure(one.case, SELF, cell=one.cell)
        tiles = own.structure.tiles
        matrices = tiles.tangent(tiles.elastic(), np.inf), tiles.mass(table.mass)
        forces = (np.column_stack([matrix @ u for u in shapes.T]) for matrix in matrices)
        frequencies = _frequencies(shapes, *forces) * (np.arange(count) >= rigid)
        mass = tiles.lumped_mass[:: tiles.dim].sum()
        yield dict(numbers({"frequencies": frequencies[: table.count].tolist(), "mass": mass}))


def _harmonic(base: Variant, others: Iterable[Variant], names: Collection[str]) -> Found:
    _refuse_preload(base.case, "harmonic")
    forced = Forced(base.case, SELF, base.cell)
    with ExitStack() as stack:
        stack.callback(forced.loaded.system.close)
        responses = np.array([forced.solve(f)[1][:-1] for f in forced.frequencies])
        peaks = dict(zip(forced.names, np.abs(responses).argmax(axis=0).tolist(), strict=True))
        found = [
            {
                f"peaks.{name}.amplitude": abs(responses[peaks[name], i])
                for i, name in enumerate(peaks)
            }
        ]
        yield found[0]
        near = [Forced(one.case, SELF, one.cell) for one in others]
        found = [{} for _ in near]
        for top in {top for name, top in peaks.items() if f"peaks.{name}.amplitude" in names}:
            rows = forced.nearby(forced.frequencies[top], near)
            for own, row in zip(found, rows, strict=True):
                pairs = zip(peaks, row, strict=False)
                own |= {
                    f"peaks.{name}.amplitude": abs(x) for name, x in pairs if peaks[name] == top
                }
    yield from found


def _final(loaded: Loaded, end: float, u: Floats) -> tuple[dict[str, float], Floats]:
    """The probes and reactions at a displacement, and the forces that are out of balance."""
    load, axes = loaded.loads.at(end), AXES[: loaded.structure.dim]
    unbalanced = loaded.structure.tiles.elastic(u).force - loaded.system.external(load, u)
    names = [f"final.{name}.u{axis}" for name in loaded.case.output.probes for axis in axes]
    names += [f"final.{name}.f{axis}" for name in loaded.loads.names for axis in axes]
    probes = probe_matrix(loaded) @ u.reshape(-1, len(axes))
    values = np.r_[probes.ravel(), loaded.loads.reactions(load, u, unbalanced)]
    return dict(zip(names, values.tolist(), strict=True)), unbalanced


def _static(base: Variant, others: Iterable[Variant], _: Collection[str]) -> Found:
    refuse_moving_masses(base.case, "static")
    if base.case.rigid:
        raise NoGradient("rigid[0]: an equilibrium with contact has no gradient.")
    end, longest = load_range(base.case)
    loaded = build_structure(base.case, SELF, end, cell=base.cell)
    system, tiles = loaded.system, loaded.structure.tiles
    with ExitStack() as stack:
        stack.callback(system.close)
        if tiles.plastic:
            raise NoGradient("materials: an equilibrium with a yield_stress has no gradient.")
        path = start_path(loaded)
        try:
            if (first := loaded.loads.at(0.0)).change(path.state.load):
                path.apply(0.0, first)
            for state in path.follow(loaded.loads.at, end, longest):
                check_balance(loaded, state)
        except NoEquilibrium as error:
            raise explained(error, f"at t = {error.t:.6g}") from None
        u, load = path.state.u, path.state.load
        inverse = system.floating(tiles.tangent(tiles.elastic(u)), u, system.following(load, u))

        def balanced(own: Loaded, u: Floats) -> Floats:
            return u - system.basis @ inverse.solve(system.basis.T @ _final(own, end, u)[1])

        u = balanced(loaded, u)  # This takes Newton's method from its tolerance to round-off.
        yield _final(loaded, end, u)[0]
        for one in others:
            own = build_structure(one.case, SELF, end, cell=one.cell)
            yield _final(own, end, balanced(own, u + own.loads.at(end).given - load.given))[0]


LINEARISED: dict[str, Linearised] = {
    "homogenize": _homogenize,
    "bands": _bands,
    "modes": _modes,
    "harmonic": _harmonic,
    "static": _static,
}
