"""The band diagram of a case's cell."""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.analysis.accuracy.bands import estimate_bands
from vme_fenicsx.analysis.lattice.bloch import UNRESOLVED, Bloch, share_out
from vme_fenicsx.analysis.lattice.medium import Medium
from vme_fenicsx.analysis.lattice.zone import Zone
from vme_fenicsx.analysis.statics.assembly import TileAssembly, TileGroup
from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.load import CaseSource
from vme_fenicsx.discretise.medium import INSTANTANEOUS, build_medium, build_supercell, repeated
from vme_fenicsx.errors import InputError
from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage.progress import Saved
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.bands.attenuation import Attenuation
from vme_fenicsx.studies.bands.gaps import BandSamples, search, zone_divisions
from vme_fenicsx.studies.bands.modes import scaled_modes, write_modes
from vme_fenicsx.studies.bands.overlays import overlay_trace
from vme_fenicsx.studies.bands.prestretch import Stretched, Stretching, growth_near
from vme_fenicsx.studies.workspace import Options, Out, Workspace, conduct

_MOST_BANDS = 200
# Of wave vectors times bands times unknowns: about a month on one core.
_MOST_WORK = 1e12


def bands(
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
    """Compute the Bloch bands and gaps of a case's cell. Every rank of `comm` must call this.

    The arguments are those of `static`. The result's `summary["gaps"]` lists the complete gaps, and
    its `table("bands")` holds the frequencies.

    Raises:
        InputError: The case cannot be used.
        SimulationError: The cell has no equilibrium under `bands.stretch`.
        RunStopped: The wall time or a signal stopped the work, which can be resumed.
    """
    return conduct(
        "bands", _work, case, out, Options(resume, overwrite, wall_time, pictures, quiet, comm)
    )


def _work(workspace: Workspace) -> None:
    workspace.catch_signals()
    diagram, table = _Diagram(workspace), workspace.case.bands
    workspace.say(
        f"{diagram.count} bands along {table.points} wave vectors, {workspace.comm.size} rank(s)"
    )
    diagram.solve()
    for name in dict.fromkeys(table.overlay):
        diagram.overlay(name, workspace.options.quiet)
    tables = {"bands": diagram.columns} | diagram.attenuation()
    cell, rows, state = diagram.medium.cell, diagram.mode_rows, diagram.state
    shapes = share_out(
        workspace.comm,
        lambda point: scaled_modes(cell, diagram.bloch.waves(point, diagram.count).modes),
        diagram.route.points[rows],
    )
    modes, stretch = dict(zip(rows, shapes, strict=True)), state.displacement if state else None
    workspace.begin()
    on_root(workspace.comm, lambda: write_modes(workspace.folder, cell, modes, stretch))
    workspace.finish(diagram.summary, tables)


class _Diagram:
    """The columns of `bands.csv` and the entries of the summary, as they are found. Collective."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self.case, self.comm = workspace, workspace.case, workspace.comm
        table, saved = self.case.bands, workspace.saved
        self.state: Stretched | None = None
        self._spectrum: BandSamples | None = None
        self._decays: list[complex] = list(saved.arrays.get("decays", ())) if saved else []
        self._settle()
        self.zone = Zone(self.medium.cell.lattice[list(self.medium.joined)])
        self.route = self.zone.route(table.path, table.points)
        self.bloch = Bloch(self.medium, table.mass, self._stiffness(np.inf) if self.state else None)
        dofs, tiles = self.bloch.space(self.route.points[0]).shape[1], math.prod(self.counts)
        if table.count > dofs and table.given("count"):
            raise InputError(
                f"bands.count: the cell has only {dofs} unknowns, and so no more bands. Ask for "
                "fewer, or refine the mesh."
            )
        self.count = min(table.count * (1 if table.given("count") else tiles), _MOST_BANDS, dofs)
        self._divisions = zone_divisions(self.zone, table)
        points = table.points + self._divisions**self.zone.dim // 2
        if points * self.count * dofs > _MOST_WORK:
            raise InputError(
                f"bands.points: {self.count} bands of {dofs:,} unknowns at {points:,} wave vectors "
                "would take months. Lower bands.points, bands.zone_grid or bands.count."
            )
        self._lossy = None
        if table.attenuation:
            self._lossy = Attenuation(
                table, self.bloch, self._stiffness, self.case.body.damping, self.counts
            )
        self.warnings = list(self.medium.warnings) + (self.state.warnings if self.state else [])
        if INSTANTANEOUS in self.warnings and (table.attenuation or self.state):
            self.warnings[self.warnings.index(INSTANTANEOUS)] = (
                "The bands use the instantaneous elastic moduli. Only bands.stretch has plastic "
                "flow and relaxation, and only bands.attenuation has loss."
            )
        ignored = {
            "bands.attenuation_axis": table.attenuation_axis and not table.attenuation,
            "imperfection": self.case.imperfection.amplitude,
        }
        self.summary: dict[str, Any] = {
            "warnings": self.warnings,
            "dofs": dofs,
            "dimension": self.medium.cell.dim,
            "supercell": self.counts,
            "overlays": {},
            "ignored": [key for key, given in ignored.items() if given],
        }

    def _settle(self) -> None:
        """Choose the supercell, and bring it to the state that the waves travel in."""
        case, table, saved = self.case, self.case.bands, self._workspace.saved
        if table.overlay and table.supercell:
            raise InputError(
                "bands.overlay: a method's space belongs to one tile, not to a supercell."
            )
        given = table.supercell if isinstance(table.supercell, list) else None
        base = (
            build_supercell(case, given, self.comm)
            if given
            else build_medium(case, self.comm, table.periodic)
        )
        Zone(base.cell.lattice[list(base.joined)]).route(table.path, table.points)

        @functools.lru_cache(maxsize=1)
        def medium(*counts: int) -> Medium:
            return base if given else repeated(base, counts, self.comm)

        self.counts = given or [1] * base.cell.dim
        if saved and "state" in saved.record:
            arrays: dict[str, Any] = {
                name: saved.arrays[name] for name in ("displacement", "history")
            }
            self.state = Stretched(**saved.record["state"], **arrays)
        elif table.stretch:
            stretching = Stretching(
                lambda counts: medium(*counts), table.stretch, self.comm, self._pause
            )
            self.state = stretching.reach(
                self.counts, bool(table.supercell), table.supercell == "auto"
            )
        self.counts = self.state.counts if self.state else self.counts
        self.medium = medium(*self.counts)

    @functools.cached_property
    def _tile(self) -> tuple[TileAssembly, Any]:
        cell, state = self.medium.cell, self.state
        tiles = TileAssembly(
            MPI.COMM_SELF, [TileGroup(cell, self.medium.kind, 0, np.zeros((1, cell.dim)))]
        )
        return tiles, tiles.elastic(state.displacement, state.history) if state else tiles.elastic()

    def _stiffness(self, omega: float) -> sp.csr_array:
        """That of the cell for small vibrations about its state."""
        tiles, internal = self._tile
        if np.isfinite(omega) and not tiles.relaxing:
            return self.bloch.stiffness
        return tiles.tangent(internal, omega).share()

    def _pause(self, where: str, done: float | None = None) -> None:
        self._workspace.pause(where, done, self._save)

    def _save(self) -> Saved:
        record, arrays = {}, {"decays": np.array(self._decays, dtype=complex)}
        if self.state:
            record["state"] = dict(vars(self.state))
            arrays |= {name: record["state"].pop(name) for name in ("displacement", "history")}
        if spectrum := self._spectrum:
            arrays |= {
                name: getattr(spectrum, name) for name in ("points", "frequencies", "mesh_errors")
            }
        return Saved(record, arrays)

    def solve(self) -> None:
        """The bands of the full cell, their gaps, and warnings on those that are unresolved."""
        table, zone, divisions = self.case.bands, self.zone, self._divisions

        def pause() -> None:
            solved = len(spectrum.points)
            self._pause(
                f"wave vector {solved + 1}",
                solved / table.points if solved < table.points else None,
            )

        if table.points + divisions**zone.dim > 12:
            self.bloch.reduce(self.count)
        self._spectrum = spectrum = BandSamples(self.bloch, self.count, self.comm, pause)
        if (saved := self._workspace.saved) and "points" in saved.arrays:
            spectrum.restore(
                *(saved.arrays[name] for name in ("points", "frequencies", "mesh_errors"))
            )
        self.route, along, gaps = search(spectrum, zone, table)
        self._tabulate(spectrum)
        self.summary |= {"gaps": gaps, "path_gaps": along, "zone_searched": divisions > 0}
        if self.state:
            self._judge_state(spectrum)
        ranges = spectrum.frequencies.min(axis=0), spectrum.frequencies.max(axis=0)
        self.summary |= {"ranges": np.column_stack(ranges).tolist()}
        self.summary |= {"mesh_errors": spectrum.mesh_errors.tolist()}
        self.summary |= {"wave_vectors_solved": len(spectrum.points)}
        self._judge_mesh(spectrum)

    def _tabulate(self, spectrum: BandSamples) -> None:
        route = self.route
        self.frequencies, vectors = spectrum(route.points), route.points @ self.zone.reciprocal
        self.columns = {"distance": route.distance}
        self.columns |= {f"k{axis}": k for axis, k in zip(AXES, vectors.T, strict=False)}
        self.columns |= {f"band_{i}": band for i, band in enumerate(self.frequencies.T, 1)}
        first = np.unique(route.points[route.corners], axis=0, return_index=True)[1]
        self.mode_rows = route.corners[np.sort(first)]
        self.summary["mode_rows"] = self.mode_rows.tolist()
        self.summary["path"] = [
            {"label": label, "row": row, "fractions": route.points[row].tolist()}
            for label, row in zip(route.labels, route.corners.tolist(), strict=True)
        ]

    def attenuation(self) -> dict[str, dict[str, Floats]]:
        """The table of `bands.attenuation` by its name, if that is asked for."""
        frequencies, found = self.case.bands.attenuation, self._decays
        if not (self._lossy and frequencies):
            return {}
        while (done := len(found)) < len(frequencies):
            self._pause(f"frequency {done + 1} of {len(frequencies)}")
            found += share_out(
                self.comm, self._lossy, np.array(frequencies[done:][: self.comm.size])
            )
        columns = self._lossy.columns(frequencies, found)
        top = columns["attenuation"].argmax()
        self.summary["attenuation"] = {
            "axis": self._lossy.axis,
            "largest": float(columns["attenuation"][top]),
            "frequency": frequencies[top],
        }
        return {"attenuation": columns}

    def _judge_mesh(self, spectrum: BandSamples) -> None:
        """Estimate the error of the bands at rest at the path's corners, and warn of it."""
        points, limit = self.route.points[self.mode_rows], self.case.output.mesh_limit
        estimate = estimate_bands(
            self.medium, self.bloch.inertia, points, self.count, limit, self.comm
        )
        self.summary["discretisation_error"] = estimate.summary()
        sentences = []
        if (doubtful := np.flatnonzero(spectrum.mesh_errors > UNRESOLVED)).size:
            band = doubtful[0]
            lowest = spectrum.frequencies[:, band].min()
            sentences.append(
                f"The mesh may be too coarse for band {band + 1} and those above it"
                f"{f', from frequency {lowest:.4g}' if lowest > 0 else ''}: lumping the mass "
                f"shifts them by up to {100 * spectrum.mesh_errors.max():.2g} %. Refine the mesh "
                "before you rely on them or on their gaps."
            )
        if sentences := sentences + estimate.warnings:
            self.warnings.append(" ".join(sentences))

    def _judge_state(self, spectrum: BandSamples) -> None:
        state, lowest = self.state, spectrum.frequencies[:, 0]
        assert state is not None
        faults = state.faults
        if not faults and lowest.min() < 0:
            faults = [growth_near(spectrum.points[lowest.argmin()])]
        if faults:
            remedy = " bands.supercell = 'auto' follows the buckling."
            self.warnings.append(
                f"The stretched state is unstable: {', and '.join(faults)}. The lattice would "
                "buckle, so these bands are not those of a state that it stays in. Waves that grow "
                f"have negative frequencies.{'' if self.case.bands.supercell == 'auto' else remedy}"
            )
        self.summary["stretch"] = {"stable": not faults, **state.summary}

    def overlay(self, name: str, quiet: bool) -> None:
        """Add the bands of a method's space."""
        exact = self.frequencies
        trace, description = overlay_trace(
            name, self.case, self.medium, 2 * np.pi * exact.max(), self.comm, quiet
        )
        rows = share_out(
            self.comm,
            lambda point: self.bloch.waves(point, self.count, trace).frequencies,
            self.route.points,
        )
        count = min(map(len, rows))
        found, exact = np.array([row[:count] for row in rows]), exact[:, :count]
        self.columns |= {f"{name}.band_{i}": band for i, band in enumerate(found.T, 1)}
        least = 1e-2 * np.sqrt(self.bloch.shift)  # Rigid motion has no relative error.
        errors = np.abs(found - exact) / np.maximum(np.abs(exact), least)
        self.summary["overlays"][name] = {
            "description": description,
            "errors": errors.max(axis=0).tolist(),
        }
