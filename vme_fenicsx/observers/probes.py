"""Histories in time: the probes and the reactions."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.arrays import AXES, Floats, Ints
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.kernels.capture import when
from vme_fenicsx.engine.kernels.library import Struct
from vme_fenicsx.engine.kernels.native import engine_library
from vme_fenicsx.engine.kernels.vectors import Rows, Sparse, Weight, copy
from vme_fenicsx.engine.stepping.observer import Snapshot
from vme_fenicsx.engine.terms.contact.rigid import MOTION
from vme_fenicsx.engine.terms.contact.rigid_turning import QUATERNION, ROTATION, SPIN, WIDTH
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import select, select_sleepers
from vme_fenicsx.engine.tiles.points import Found, find_point, unmapped
from vme_fenicsx.engine.tiles.state import State
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.problem import Boundary, Rigid
from vme_fenicsx.observers.tables import TableWriter
from vme_fenicsx.storage.files import Mark


def check_point(body: Body, key: str, point: Sequence[float]) -> None:
    """Refuse a point that is not in the domain's box."""
    tiling = body.tiling.whole
    if len(point) != body.dim:
        raise InputError(f"{key}: expected {body.dim} coordinate(s), found {len(point)}.")
    if (straight := unmapped(tiling, np.array(point))) is None:
        raise InputError(
            f"{key}: {list(point)} is outside the domain. With domain.map, give a point by its "
            "mapped coordinates."
        )
    xi = (straight - tiling.origin) @ np.linalg.inv(tiling.lattice)
    if (xi < -1e-5).any() or (xi > tiling.extent + 1e-5).any():
        far = ", ".join(f"{x:g}" for x in tiling.origin + tiling.edges.sum(axis=0))
        near = ", ".join(f"{x:g}" for x in tiling.origin)
        raise InputError(f"{key}: {list(point)} is outside the domain, ({near}) to ({far}).")


def in_material(body: Body, key: str, point: Sequence[float]) -> Found:
    """Where a point lies, which must be in the material."""
    check_point(body, key, point)
    if not (found := find_point(body, np.array(point))):
        void = "a void of the cell" + " or an empty tile" * body.tiling.mapped
        void += "" if body.living is None else ", or is outside domain.fill"
        raise InputError(f"{key}: {list(point)} is in {void}. Move it into the material.")
    return found


def at_point(body: Body, key: str, point: Sequence[float]) -> tuple[Ints, Floats]:
    """The entries (of component 0) and weights that interpolate at a point, if this rank has it."""
    found = in_material(body, key, point)
    for part in body.parts:  # Reduced and full tiles are parts with the same cell.
        if (tile := part.tiling.local(found.tile)) is not None:
            return part.layout.index(tile, part.cell.connectivity[found.element]), found.weights
    return np.zeros(0, dtype=int), np.zeros(0)


def on_side(body: Body, key: str, name: str) -> tuple[Ints, Floats]:
    """The same for the mean over a side or a facet group. Collective."""
    parts = select(body, boundary := Boundary(key, name, name))
    areas = np.concatenate([np.zeros(0), *(facets.areas.ravel() for facets in parts)])
    total = areas.sum() + sum(facets.areas.sum() for facets in select_sleepers(body, boundary))
    entries = [f.body.layout.index(f.tiles[:, None], f.nodes).ravel() for f in parts]
    return np.concatenate([np.zeros(0, dtype=int), *entries]), areas / body.comm.allreduce(total)


def _rotation_columns(bodies: Sequence[Rigid], dim: int) -> dict[str, int]:
    """Those of the angular velocities and the quaternions, each with its entry in the history."""
    columns, entries = dict[str, int](), np.arange(len(bodies) * WIDTH).reshape(-1, WIDTH)
    for rigid, row in zip(bodies, entries.tolist(), strict=True):
        names = dict(zip(("wx", "wy", "wz"), row[SPIN], strict=True))
        if rigid.turns:
            names |= zip(("qw", "qx", "qy", "qz"), row[QUATERNION], strict=True)
        kept = ("", "wz", "wxyz")[dim - 1]
        columns |= {f"{rigid.name}.{q}": entry for q, entry in names.items() if q[1] in kept}
    return columns


class Histories(TableWriter):
    """The observer that writes `probes.csv` and `reactions.csv`. Collective.

    Args:
        interval: With one, there is a row only for each step that passes a multiple of that time,
            and for the last.
    """

    name = "histories"

    def __init__(
        self,
        equations: Equations,
        body: Body,
        probes: Mapping[str, Sequence[float] | str],
        folder: Path,
        interval: float | None = None,
    ) -> None:
        super().__init__(equations.comm, folder)
        axes, rigid = AXES[: body.dim], [rigid.name for rigid in equations.problem.rigid]
        self._probe_columns = [
            f"{name}.{q}{axis}" for name in (*probes, *rigid) for q in "uv" for axis in axes
        ]
        self._force_columns = [
            f"{name}.f{axis}" for name in equations.problem.reaction_names for axis in axes
        ]
        entries, weights, columns = (
            [np.zeros(0, dtype=int)],
            [np.zeros(0)],
            [np.zeros(0, dtype=int)],
        )
        for number, (name, place) in enumerate(probes.items()):
            key = f"output.probes.{name}"
            at, shares = (
                on_side(body, key, place) if isinstance(place, str) else at_point(body, key, place)
            )
            for component in range(body.dim):
                entries.append(at + component * body.layout.lanes)
                weights.append(shares)
                columns.append(np.full(len(at), number * body.dim + component))
        positions, rows = np.unique(np.concatenate(entries), return_inverse=True)
        count, dim = len(probes) * body.dim, body.dim
        matrix = sp.csr_array(
            (np.concatenate(weights), (rows, np.concatenate(columns))), (len(positions), count)
        )
        used, matrix = equations.sampler(positions, matrix)
        # A row has the columns of `probes.csv`, and then those of `reactions.csv`.
        places = np.arange(len(self._probe_columns)).reshape(-1, 2, dim).swapaxes(0, 1)
        self._probes = [Sparse(matrix.T, own[: len(probes)].ravel(), used) for own in places]
        own = places[:, len(probes) :].ravel()
        self._rigid = (
            Sparse.copying(np.arange(len(own)), own) if rigid and not self._comm.rank else None
        )
        turning, first = _rotation_columns(equations.problem.rigid, dim), len(self._probe_columns)
        self._turning = None
        if not self._comm.rank and any(rigid.turns for rigid in equations.problem.rigid):
            self._turning = Sparse.copying(
                np.array([*turning.values()]), first + np.arange(len(turning))
            )
        self._probe_columns += turning
        # A run that an earlier release began has no columns of rotation.
        self._written, self._without_rotation = len(self._probe_columns), first
        self._row = np.zeros(len(self._probe_columns) + len(self._force_columns))
        self._rows = Rows(len(self._row), interval)

    def snapshot(self, last: bool) -> Snapshot:
        return {"columns": self._written}

    def restore(self, snapshot: Snapshot, t: float, marks: Mapping[str, Mark]) -> None:
        super().restore(snapshot, t, marks)
        self._written = snapshot.get("columns", self._without_rotation)

    def start(self, state: State) -> None:
        probes = self._probe_columns[: self._written]
        tables = {"probes.csv": probes, "reactions.csv": self._force_columns}
        self._open(tables)
        if not self._marks:
            self._keep(state, state.t, np.zeros(1))
            self.flush()

    def _keep(self, state: State, t: Weight, stop: Floats) -> None:
        for matrix, values in zip(self._probes, (state.u, state.v), strict=True):
            matrix.put(values, self._row)
        if self._rigid:  # The displacements and the velocities come first.
            self._rigid.put(state.history[MOTION], self._row)
        if self._turning:
            self._turning.put(state.history[ROTATION], self._row)
        copy(state.reactions, self._row[len(self._probe_columns) :])
        self._rows.keep(t, self._row, stop)

    def after_step(self, state: State, control: Struct) -> None:
        engine_library().want_row(self._rows.struct, control)
        when(self._rows.struct["wanted"], lambda: self._keep(state, control["t"], control["stop"]))

    def observe(self, old: State, new: State) -> None:
        if self._rows.full:
            self.flush()

    def finish(self, state: State) -> None:
        self.flush()

    def flush(self) -> None:
        rows = self._rows.take()
        values = np.array(rows[:, 1:], order="C")
        self._comm.Allreduce(MPI.IN_PLACE, values)
        parts = values[:, : self._written], values[:, len(self._probe_columns) :]
        for file, part in zip(self._files.values(), parts, strict=True):
            file.append(np.hstack([rows[:, :1], part]))
