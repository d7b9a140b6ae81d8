"""The function `prepare`."""

import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.periodic import impedance
from vme_fenicsx.arrays import Floats
from vme_fenicsx.build.limits import in_bytes
from vme_fenicsx.case.load import CaseSource, as_case, load_case
from vme_fenicsx.case.schema import NO_END, Case
from vme_fenicsx.discretise.origin import discretise_job
from vme_fenicsx.discretise.preload import preload
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.discretise.tile_materials import TileMaterials
from vme_fenicsx.engine.tiles.facets import EMPTY
from vme_fenicsx.errors import InputError, RunStopped, VmeError, naming, suggestion
from vme_fenicsx.model.domain import Block, Domain, KindTable
from vme_fenicsx.model.faces import Place, axis_of, sides
from vme_fenicsx.model.materials import Kind
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.tile_map import NO_CELL
from vme_fenicsx.observers.buckling import BucklingWatch
from vme_fenicsx.parallel import abort_on_bug, on_root, one_thread, together
from vme_fenicsx.storage import prepared
from vme_fenicsx.studies.run.job import Job
from vme_fenicsx.studies.run.variants import with_chosen

_COMMANDS = ("run", "crush")


def prepare(
    case: CaseSource,
    out: str | os.PathLike[str],
    *,
    command: str | None = None,
    quiet: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Path:
    """Write the discretised model of a case, and return its path. Every rank must call this.

    `run` or `crush` takes that file in place of the case, on any number of ranks, and then needs
    no FEniCSx.

    Args:
        out: The file. An earlier model there is replaced, but no other file.
        command: "run" or "crush". By default it is a crush test if the case has that table and no
            end in time.
        quiet: Whether to print nothing.

    Raises:
        InputError: The case cannot be run, or its method cannot be prepared.
    """
    path = Path(out)
    with abort_on_bug(comm), one_thread(), naming(case):
        with together(comm):
            loaded = as_case(case)
            command = _checked(loaded, command)
        on_root(comm, lambda: _check_place(path))
        model, loaded = discretise_job(loaded, command, comm, {}, quiet=quiet)
        # A job checks all that a run would, and finds the first step, which the estimate needs.
        job = Job(model, path.parent, None, quiet, comm, None, time.perf_counter())
        model = _with_imperfect_preload(replace(model, estimate=job.accuracy), loaded, job)
        with together(comm, path):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                prepared.write(path, _tabulated(model))
        for warning in job.warnings:
            job.progress.say(f"warning: {warning}")
        size = on_root(comm, lambda: in_bytes(path.stat().st_size))
        job.progress.say(f"Wrote {path} ({size}). Run it with: vme {command} {path}")
        return path


def _checked(case: Case, command: str | None) -> str:
    """The command to prepare a case for, unless its method cannot be prepared."""
    if setting := method_settings(case).lacks("prepared file"):
        raise InputError(
            f"The case cannot be prepared, since {setting} needs FEniCSx while it runs. Use "
            "method.name = 'vme', 'dns' or 'coarse' with exact coupling, an explicit scheme and "
            "the default kernel, or run the case itself."
        )
    if command is None:
        ends = case.time and case.time.end != NO_END
        return "crush" if case.given("crush") and not ends else "run"
    if command not in _COMMANDS:
        raise InputError(f"--command: cannot prepare '{command}'. {suggestion(command, _COMMANDS)}")
    return command


def _check_place(path: Path) -> None:
    if path.exists() and not prepared.is_prepared(path):
        raise InputError(f"--out: {path} exists and is no prepared model. Choose another file.")


def _with_imperfect_preload(model: Model, case: Case, job: Job) -> Model:
    """A run that buckles starts again with an imperfection, and so from another equilibrium."""
    watches = [w for w in job.setup.method.reviewers if isinstance(w, BucklingWatch)]
    keys, origin = watches[0].remedy if watches else {}, model.origin
    if not (model.preload and keys and keys.keys() <= set(origin.open_keys)):
        return model
    try:
        imperfect = load_case(case, keys), with_chosen(model, keys)
        return replace(model, imperfect_preload=preload(*imperfect, job.comm))
    except RunStopped:
        raise
    except VmeError:  # There is none. Such a run goes on perfect, and warns if it buckles.
        still_open = tuple(key for key in origin.open_keys if key not in keys)
        return replace(model, origin=replace(origin, open_keys=still_open))


def _tabulated(model: Model) -> Model:
    """The same model with all that a rank would otherwise find for its own tiles."""
    domain = model.domain
    absorbing = {b.on.removeprefix(f"{EMPTY}.") for b in model.problem.boundaries if b.absorbing}
    blocks = tuple(_block(domain, number, absorbing) for number in range(len(domain.blocks)))
    return replace(model, domain=replace(domain, blocks=blocks))


def _block(domain: Domain, number: int, absorbing: set[str]) -> Block:
    """A block with the table of its kinds, and their impedances on some sides."""
    block, tiles = domain.blocks[number], domain.map
    own, table = tiles.own(number) if tiles else None, block.kinds
    if isinstance(table, TileMaterials):
        table = table.tabulated(own)
    assert isinstance(table, KindTable)
    impedances: dict[tuple[Kind, Place], Floats] = {}
    for name, face in sides(domain.dim).items():
        if name not in absorbing or not len(block.cell.surface.on_face[face]):
            continue
        if tiles and own is not None:
            kinds = table(own[tiles.at(own + tiles.core + face - 1) == NO_CELL])[0]
        else:
            outermost = table.numbers.take(-1 if max(face) == 2 else 0, axis_of(face))
            kinds = [table.kinds[kind] for kind in np.unique(outermost)]
        impedances |= {(kind, face): impedance(block.cell, kind, face) for kind in kinds}
    return replace(block, kinds=table, impedances=impedances)
