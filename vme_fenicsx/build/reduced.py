"""The model that `method.name = "reduced"` asks for: its range, its cell, and what it refuses."""

import dataclasses
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from vme_fenicsx.arrays import AXES
from vme_fenicsx.build.built import Method
from vme_fenicsx.cache import cache_folder
from vme_fenicsx.cell.coarse_space import default_patch
from vme_fenicsx.engine.equations.explicit import full_forces, reduced_model
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.spaces.interface import Interface
from vme_fenicsx.engine.spaces.nodal import NodalSpace
from vme_fenicsx.engine.spaces.reduced.cell import ReducedCell, Settings
from vme_fenicsx.engine.spaces.reduced.holds import check_held
from vme_fenicsx.engine.spaces.reduced.kinematics import tile_length
from vme_fenicsx.engine.spaces.reduced.space import ReducedSpace
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import Placed, place
from vme_fenicsx.errors import InputError
from vme_fenicsx.methods.reduced import estimate
from vme_fenicsx.methods.reduced.checkpoint import TrainingCheckpoint
from vme_fenicsx.methods.reduced.long_waves import LongWaves
from vme_fenicsx.methods.reduced.resonances import slow_resonances
from vme_fenicsx.methods.reduced.training import least_cost, train
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.problem import Problem
from vme_fenicsx.model.trace import Choice, Trace, mismatched_axes, nodal_trace
from vme_fenicsx.observers.audit.observer import Audit
from vme_fenicsx.parallel import on_root
from vme_fenicsx.storage import files, reduced_cell

MOST_KINDS = 100


def _refuse(reason: str) -> InputError:
    return InputError(f"method.name: 'reduced' cannot {reason}. Use method.name = 'vme'.")


def _unjoined(glued: list[int]) -> InputError:
    axes = " and ".join(AXES[axis] for axis in glued)
    return _refuse(f"join faces that do not match, as the cell's do across {axes}")


def _settings(
    keys: MethodSettings, body: Body, problem: Problem | None, boundaries: Placed, medium: LongWaves
) -> Settings:
    strain, wavelength = keys.peak_strain, keys.shortest_wavelength
    if problem:
        strain = strain or estimate.peak_strain(body, problem, boundaries, medium)
        wavelength = wavelength or estimate.wavelength(body, problem, medium)
    settings = Settings(strain or 0.1, wavelength or 4 * tile_length(body.cell), keys.tolerance)
    if not problem or keys.shortest_wavelength:
        return settings
    small = estimate.small_signal_wavelength(body, problem, boundaries, medium)
    return estimate.for_small_signals(settings, body, small, not keys.tolerance_given)


class _Request:
    """The cell that a case asks for. Building one refuses what cannot be reduced. Collective."""

    def __init__(self, keys: MethodSettings, body: Body) -> None:
        self.keys, self.body, cell = keys, body, body.cell
        if glued := mismatched_axes(cell, body.tiling.joined):
            raise _unjoined(glued)
        if cell.nodes == cell.interface_nodes:
            raise _refuse("reduce a cell that has no nodes inside it")
        if len(kinds := body.all_kinds(MOST_KINDS)) > MOST_KINDS:
            count = f"there are at least {len(kinds)}"
            raise _refuse(f"reduce more than {MOST_KINDS} kinds of tile; {count}")
        self.kinds = sorted(kinds, key=reduced_cell.fingerprint)
        tiles = (keys.shortest_wavelength or tile_length(cell)) / tile_length(cell)
        if not 0.5 <= tiles <= 200:
            raise InputError(
                f"method.shortest_wavelength: {keys.shortest_wavelength:g} is {tiles:.3g} tiles. "
                "Expected a length, in the units of the mesh, from half a tile to 200 tiles."
            )
        if keys.cell_folder and keys.cell_folder.exists() and not keys.cell_folder.is_dir():
            raise InputError(f"method.cell_folder: {keys.cell_folder} is not a folder.")

    def settle(self, problem: Problem | None, boundaries: Placed) -> None:
        """Choose the settings that the keys leave open and the file, and read any saved cell.

        A resumed run takes the cell of its checkpoint.
        """
        keys, body = self.keys, self.body

        def choose() -> tuple[LongWaves, Settings, str, Path, ReducedCell | None]:
            medium = LongWaves(body.cell, self.kinds)
            kept = (
                reduced_cell.read(problem.resumed.space, None)
                if problem and problem.resumed
                else None
            )
            settings = kept[0] if kept else _settings(keys, body, problem, boundaries, medium)
            key = reduced_cell.content_key(body.cell, self.kinds, settings)
            path = (keys.cell_folder or cache_folder("reduced")) / f"{key}.h5"
            saved = kept or reduced_cell.read(path, key)
            return medium, settings, key, path, saved[1] if saved else None

        self.medium, self.settings, self.key, self.path, self._saved = on_root(body.comm, choose)

    def obtain(self, quiet: bool) -> tuple[ReducedCell, bool, list[str]]:
        """The cell, whether it had to be trained, and any warning on saving it."""
        comm, settings = self.body.comm, self.settings

        def say(message: str) -> None:
            if not quiet and comm.rank == 0:
                print(f"training: {message}", file=sys.stderr, flush=True)

        def save() -> list[str]:
            try:
                reduced_cell.write(self.path, self.key, settings, reduced)
            except OSError as error:
                return [f"The reduced cell was not saved ({error}). Set method.cell_folder."]
            return []

        if self._saved:
            return self._saved, False, []
        if self.path.exists():
            say(f"{self.path} is damaged or stale, and will be replaced")
        say(str(settings))
        checkpoint = TrainingCheckpoint(comm, self.path.with_suffix(".training"), say)
        with checkpoint.clock.catching_signals():
            reduced = train(
                comm, self.body.cell, self.kinds, self.medium, settings, say, checkpoint
            )
            unsaved = on_root(comm, save) if reduced.error < np.inf else []
            on_root(comm, checkpoint.remove)
        checkpoint.pause("once the cell was saved", timed=False)
        if reduced.error == np.inf:
            raise InputError(
                f"method.peak_strain: no reduced cell stayed stable at {settings.peak_strain:g}; "
                "the cell may buckle. Set a lower one, or use method.name = 'vme'."
            )
        return reduced, True, unsaved


def _checked(body: Body, problem: Problem, boundaries: Placed) -> Forces:
    if body.kernel.viscosity:
        raise _refuse("carry the shocks that [viscosity] is for")
    for boundary, facets in boundaries:
        if boundary.holds and facets.inner:
            raise _refuse(f"prescribe the motion of walls inside a tile, as {boundary.key} does")
    if glued := mismatched_axes(body.cell, body.tiling.joined):
        raise _unjoined(glued)
    interface = Interface(body, nodal_trace(body.cell))
    fine = full_forces(NodalSpace(interface, default_patch(body.cell)), problem, boundaries)
    for balance in fine.balances:
        check_held(body, balance.conditions.supports.positions)
    return fine


def check_reduced(keys: MethodSettings, body: Body, problem: Problem, boundaries: Placed) -> None:
    """Refuse what cannot be reduced, without training. Collective."""
    _checked(body, problem, boundaries)
    _Request(keys, body)


def training_cost(keys: MethodSettings, body: Body, problem: Problem | None) -> str:
    """Words for what the training of a body's reduced cell would take. Collective."""
    request = _Request(keys, body)
    request.settle(problem, place(body, problem) if problem else [])
    if request.path.exists():
        return f"none, since {request.path} holds the cell"
    runs, steps, seconds = on_root(
        body.comm, lambda: least_cost(body.cell, request.kinds, request.medium, request.settings)
    )
    return (
        f"{runs} training runs of about {steps:,} steps take at least "
        f"{seconds * math.ceil(runs / body.comm.size):.2g} s. With their repeats and the search "
        "for a basis, expect several times that"
    )


def reduced_trace(
    keys: MethodSettings, body: Body, problem: Problem | None = None, quiet: bool = True
) -> Trace:
    """The space of a body's reduced cell, which is trained unless it was saved. Collective."""
    request = _Request(keys, body)
    request.settle(problem, place(body, problem) if problem else [])
    return request.obtain(quiet)[0].basis.trace(body.cell)


@dataclasses.dataclass(frozen=True)
class Trained:
    """A reduced cell, with what a run tells and keeps of it.

    Attributes:
        speed: Of the fastest long wave.
        slowest: The angular frequency of the slowest resonance, or of a wave across a tile.
    """

    cell: ReducedCell
    settings: Settings
    speed: float
    slowest: float
    description: str
    warnings: list[str]
    summary: dict[str, Any]
    attachments: dict[str, Callable[[Path], None]]
    seconds: float


def train_for(
    keys: MethodSettings, body: Body, problem: Problem, boundaries: Placed, quiet: bool
) -> Trained:
    """The reduced cell for a problem on a body. It is trained unless it was saved. Collective."""
    request = _Request(keys, body)
    request.settle(problem.as_planned(), boundaries)
    begun, settings = time.perf_counter(), request.settings
    reduced, trained, warnings = request.obtain(quiet)
    offline = time.perf_counter() - begun
    functions = int(reduced.basis.sizes.sum())
    summary = {
        "file": str(request.path),
        "trained": trained,
        **dataclasses.asdict(settings),
        "functions": functions,
        "points": len(reduced.points),
        "held_out_error": reduced.error,
        "trained_strain": reduced.strain,
    }
    if reduced.error > settings.tolerance:
        warnings.append(
            f"The reduced cell was off by {100 * reduced.error:.2g} % in the test runs that "
            f"follow its training, and method.tolerance allows {100 * settings.tolerance:g} %. It "
            "may buckle or resonate in this range: lower method.peak_strain, raise "
            "method.shortest_wavelength, or use method.name = 'vme'."
        )
    description = f"{functions} functions and {len(reduced.points)} points a tile, {settings}"

    low = request.medium.speed / tile_length(body.cell)
    slowest = on_root(body.comm, lambda: slow_resonances(body.cell, request.kinds, low)[0])

    # A checkpoint keeps the cell, which training on another machine would not give to the bit.
    def keep(path: Path) -> None:
        reduced_cell.write(path, request.key, settings, reduced)

    return Trained(
        cell=reduced,
        settings=settings,
        speed=request.medium.speed,
        slowest=slowest,
        description=description,
        warnings=warnings,
        summary={"reduced_cell": summary},
        attachments={files.CHECKPOINT_SPACE: keep},
        seconds=offline,
    )


def build_reduced(
    keys: MethodSettings,
    body: Body,
    problem: Problem,
    boundaries: Placed,
    quiet: bool,
    trained: Trained | None = None,
) -> Method:
    """The reduced model, on a cell that may be given. Collective."""
    fine = _checked(body, problem, boundaries)
    trained = trained or train_for(keys, body, problem, boundaries, quiet)
    space = ReducedSpace(fine.space, trained.cell)
    model, low = reduced_model(space, problem, boundaries), trained.speed / tile_length(body.cell)
    return Method(
        model,
        Choice(space.interface.trace, space.patch, trained.description, None, trained.warnings),
        [Audit(model, space, fine, trained.settings, low, trained.slowest)],
        trained.summary,
        trained.attachments,
        trained.seconds,
        on_failure="A reduced cell can fail where the mesh does not: first try "
        "method.name = 'vme'.",
        trained=trained,
        reduced=space,
    )
