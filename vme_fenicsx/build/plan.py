"""A run whose tiles change their levels: asleep or awake and, in `adaptive`, reduced or full."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.build.adaptive import (
    STRUCTURE,
    build_adaptive,
    elastic,
    train_for_bulk,
    why_not_reduce,
)
from vme_fenicsx.build.body import build_body, level_body
from vme_fenicsx.build.contact import Contact
from vme_fenicsx.build.elements import limited_method
from vme_fenicsx.build.limits import check_memory
from vme_fenicsx.build.method import ignored_keys
from vme_fenicsx.build.problem import build_problem
from vme_fenicsx.build.reduced import Trained
from vme_fenicsx.build.setup import Setup, assemble, build, complete, run_tables, with_full_tiles
from vme_fenicsx.build.stirring import Stirring
from vme_fenicsx.build.tile_map import Cells, build_cells
from vme_fenicsx.case.schema import Case
from vme_fenicsx.domain.body import Body
from vme_fenicsx.domain.levels import FULL, Levels, decoded
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.problem import Resumed
from vme_fenicsx.model.trace import Choice
from vme_fenicsx.observers.promotion import levels_of
from vme_fenicsx.observers.waking import Waking, with_margin
from vme_fenicsx.parallel import together
from vme_fenicsx.reduction.estimate import TooFast

# By default tiles sleep only in a domain of so many tiles and fine unknowns, of which at most this
# share is awake at first. In a smaller one, the new set-ups would cost more than they save.
_LEAST_TILES, _LEAST_DOFS, _MOST_AT_FIRST = 400, 1e6, 0.5
# Every rank holds a level for each tile.
_MOST_TILES = 1e8
# The share of the largest motion at which a tile is stirred: with every node, and in `reduced`.
_STILL, _STILL_WHEN_REDUCED = 1e-9, 1e-5


def _why_awake(case: Case, cells: Cells) -> str | None:
    """The setting that keeps all tiles awake, if there is one."""
    if not isinstance(cells, UnitCell):
        return STRUCTURE
    if case.method.name == "coarse" and case.method.coupling == "published":
        return "method.coupling = 'published'"
    if case.initial.preload:
        return "initial.preload"
    return None if case.method.name == "reduced" else limited_method(case)


def may_sleep(case: Case, cells: Cells) -> bool:
    """Whether a run may leave tiles asleep, by the case's choice or else by its size."""
    if case.domain is None or not isinstance(cells, UnitCell):
        return False
    tiles = math.prod(map(float, case.domain.tiles))
    large = tiles >= _LEAST_TILES and tiles * cells.nodes * cells.dim >= _LEAST_DOFS
    wanted = large if case.method.sleep is None else case.method.sleep
    return wanted and tiles <= _MOST_TILES and not _why_awake(with_full_tiles(case), cells)


class Plan:
    """Builds a case for its first levels, and again whenever they change. Collective.

    Args:
        saved: The runs of the levels that a checkpoint has, if it has any.

    Attributes:
        setup: For the first levels. Its `waking` is None if they never change.
    """

    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm,
        quiet: bool,
        cells: Cells | None,
        resumed: Resumed | None,
        saved: list[list[int]] | None,
    ) -> None:
        self._case, self._quiet = case, quiet
        self._choice: Choice | None = None
        self._trained: Trained | None = None
        self._stirring: Stirring | None = None
        self._mixed, self._why_full = False, ""
        cells = cells or build_cells(case, comm)
        levels = self._first_levels(comm, cells, resumed, saved)
        self.setup = (
            self._said(build(case, comm, quiet, resumed=resumed, cell=cells))
            if levels is None
            else self(levels)
        )

    def _first_levels(
        self, comm: MPI.Intracomm, cells: Cells, resumed: Resumed | None, saved: Any
    ) -> Levels | None:
        case, (domain, time) = self._case, run_tables(self._case)
        sleep, adaptive = case.method.sleep, case.method.name == "adaptive"
        tiles, reason = (
            math.prod(map(float, domain.tiles)),
            _why_awake(with_full_tiles(case), cells),
        )
        if sleep and reason:
            raise InputError(f"method.sleep: with {reason} all tiles are awake. Remove the key.")
        if reason or tiles > _MOST_TILES or not isinstance(cells, UnitCell):
            self._why_full = f"reduced tiles do not go with {reason or 'so many tiles'}"
            return None
        sleeps = saved is not None if resumed else may_sleep(case, cells)
        if not (sleeps or adaptive):
            return None
        self._body = body = build_body(case, domain, comm, cells, asleep=True)
        with together(comm):
            self._problem = replace(build_problem(case, time.end, body.tiling), resumed=resumed)
        if adaptive:
            self._why_full = why_not_reduce(case, body) or self._train(body)
            self._mixed = not self._why_full
        if not (sleeps or self._mixed):
            return None
        self._stirring = stirring = Stirring(body, self._problem)
        if saved is not None:
            return decoded(saved, domain.tiles)
        periodic, start = body.tiling.periodic, stirring.start.copy()
        start.flat[0] |= not start.any()
        awake = with_margin(start, periodic) | (sleep is False)
        if self._mixed:
            return levels_of(
                awake, stirring.initial | stirring.forced(0.0, time.end / 100), periodic
            )
        return (FULL * awake).astype(np.int8) if sleep or awake.mean() <= _MOST_AT_FIRST else None

    def _train(self, body: Body) -> str:
        """Train the reduced cell, and return the reason for not using it, if there is one."""
        resumed, case = self._problem.resumed, self._case
        if resumed and not resumed.space.exists():
            return "the run began without a reduced cell"
        asleep = np.zeros(tuple(body.tiling.counts), dtype=np.int8)
        both = level_body(case, body, asleep, elastic(body.composition))
        try:
            trained = train_for_bulk(case, both, self._problem, self._quiet)
        except TooFast:
            return "a small signal in the loads has waves too short for a reduced cell"
        if trained.cell.error > trained.settings.tolerance:
            return f"the reduced cell was off by {100 * trained.cell.error:.2g} % in its training"
        self._trained = trained
        return ""

    def _said(self, setup: Setup) -> Setup:
        """The same set-up, saying so if `adaptive` has only full tiles."""
        if self._case.method.name != "adaptive":
            return setup
        method, total = setup.method, setup.body.tiling.whole.total
        choice = replace(method.choice, description=f"all tiles are full, since {self._why_full}")
        adaptive = {"most_full_tiles": total, "full_tiles": total, "reason": self._why_full}
        return replace(setup, method=replace(method, choice=choice, summary={"adaptive": adaptive}))

    def check(self, levels: Levels) -> None:
        """Refuse levels that the memory cannot hold."""
        case, body = self._case, self._body
        check_memory(case, body.cell, body.comm, np.count_nonzero(levels) / levels.size)
        check_memory(with_full_tiles(case), body.cell, body.comm, float((levels == FULL).mean()))

    def __call__(self, levels: Levels) -> Setup:
        """The set-up for some levels."""
        case, problem = self._case, self._problem
        self.check(levels)
        reduced = elastic(self._body.composition) if self._mixed else None
        body = level_body(case, self._body, levels, reduced)
        if self._mixed:
            assert self._trained and self._stirring and case.time
            contact = Contact.of(case, case.time, problem, body.dim)
            method, watch = build_adaptive(
                body, problem, contact, levels, self._trained, self._stirring
            )
            setup = complete(
                with_full_tiles(case), body, method, contact, ignored_keys(case, case.time)
            )
            return replace(setup, waking=watch)
        setup = assemble(case, body, problem, self._quiet, self._choice, self._trained)
        self._choice, self._trained = setup.method.choice, setup.method.trained
        threshold = _STILL_WHEN_REDUCED if self._trained else _STILL
        return self._said(replace(setup, waking=Waking(setup.model, body, levels, threshold)))
