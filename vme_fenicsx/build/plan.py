"""A run whose tiles change their levels: asleep or awake and, in `adaptive`, reduced or full."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.build.active_tiles import ActiveTiles
from vme_fenicsx.build.body import body_of, level_body
from vme_fenicsx.build.contact import Contact
from vme_fenicsx.build.limits import check_memory
from vme_fenicsx.build.setup import Setup, assemble, complete
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.levels import FULL, Levels, decoded
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.domain import Composition
from vme_fenicsx.model.model import Model
from vme_fenicsx.model.tile_map import STRUCTURE
from vme_fenicsx.observers.waking import Waking, with_margin

# By default tiles sleep only in a domain of so many tiles and fine unknowns, of which at most this
# share is awake at first. In a smaller one, the new set-ups would cost more than they save.
_LEAST_TILES, _LEAST_DOFS, _MOST_AT_FIRST = 400, 1e6, 0.5
# Every rank holds a level for each tile.
_MOST_TILES = 1e8
# The share of the largest motion at which a tile becomes active: with every node, and in `reduced`.
_STILL, _STILL_WHEN_REDUCED = 1e-9, 1e-5


def _why_awake(model: Model) -> str | None:
    """The setting that keeps all tiles awake, if there is one."""
    if model.domain.map:
        return STRUCTURE
    if model.domain.breaks:
        return "fracture"
    if model.domain.grid.mapping:
        return "domain.map"
    return "initial.preload" if model.problem.preloaded else model.method.lacks("sleep")


def may_sleep(model: Model) -> bool:
    """Whether a run may leave tiles asleep, by the case's choice or else by its size."""
    block, tiles = model.domain.counted()[0]
    large = tiles >= _LEAST_TILES and tiles * block.cell.x.size >= _LEAST_DOFS
    wanted = large if model.method.sleep is None else model.method.sleep
    return wanted and tiles <= _MOST_TILES and not _why_awake(model)


class Plan:
    """Builds a model for its first levels, and again whenever they change. Collective.

    Only `adaptive` has reduced tiles here. Its modules are loaded late, since they need FEniCSx.

    Args:
        saved: The runs of the levels that a checkpoint has, if it has any.

    Attributes:
        setup: For the first levels. Its `waking` is None if they never change.
    """

    def __init__(
        self, model: Model, comm: MPI.Intracomm, quiet: bool, saved: list[list[int]] | None
    ) -> None:
        self._model, self._comm, self._quiet = model, comm, quiet
        self._adaptive = model.method.name == "adaptive"
        self._trained: Any = None
        self._reduced: Composition | None = (
            None  # The materials of reduced tiles, if there are any.
        )
        self._why_full = ""
        if (levels := self._first_levels(saved)) is None:
            self.setup = self._said(
                assemble(model, body_of(model.domain, model.method, comm), quiet)
            )
        else:
            self.setup = self(levels)

    def _first_levels(self, saved: list[list[int]] | None) -> Levels | None:
        model, problem, sleep = self._model, self._model.problem, self._model.method.sleep
        counts, reason = model.domain.grid.counts.tolist(), _why_awake(model)
        if sleep and reason:
            raise InputError(f"method.sleep: with {reason} all tiles are awake. Remove the key.")
        if reason or model.domain.counted()[0][1] > _MOST_TILES:
            self._why_full = f"reduced tiles do not go with {reason or 'so many tiles'}"
            return None
        sleeps = saved is not None if problem.resumed else may_sleep(model)
        if not (sleeps or self._adaptive):
            return None
        asleep = np.zeros(counts, dtype=np.int8)
        body = level_body(model.domain, model.method, self._comm, asleep)
        if self._adaptive:
            self._why_full = self._train(body, asleep)
        if not (sleeps or self._reduced):
            return None
        self._active_tiles = active_tiles = ActiveTiles(body, problem)
        if saved is not None:
            return decoded(saved, counts)
        periodic, start = body.tiling.periodic, active_tiles.start.copy()
        start.flat[0] |= not start.any()
        awake = with_margin(start, periodic) | (sleep is False)
        if self._reduced:
            from vme_fenicsx.observers.promotion import levels_of

            full = active_tiles.initial | active_tiles.forced(0.0, problem.end / 100)
            return levels_of(awake, full, periodic)
        return (FULL * awake).astype(np.int8) if sleep or awake.mean() <= _MOST_AT_FIRST else None

    def _train(self, body: Body, asleep: Levels) -> str:
        """Train the reduced cell, and return the reason for not using it, if there is one."""
        from vme_fenicsx.build.adaptive import elastic, train_for_bulk, why_not_reduce
        from vme_fenicsx.methods.reduced.estimate import TooFast

        model, problem, reduced = self._model, self._model.problem, elastic(body.composition)
        if reason := why_not_reduce(model, body):
            return reason
        if problem.resumed and not problem.resumed.space.exists():
            return "the run began without a reduced cell"
        both = level_body(model.domain, model.method, self._comm, asleep, reduced)
        try:
            trained = train_for_bulk(model.method, both, problem, self._quiet)
        except TooFast:
            return "a small signal in the loads has waves too short for a reduced cell"
        if trained.cell.error > trained.settings.tolerance:
            return f"the reduced cell was off by {100 * trained.cell.error:.2g} % in its training"
        self._trained, self._reduced = trained, reduced
        return ""

    def _said(self, setup: Setup) -> Setup:
        """The same set-up, saying so if `adaptive` has only full tiles."""
        if not self._adaptive:
            return setup
        method, total = setup.method, setup.body.tiling.whole.total
        choice = replace(method.choice, description=f"all tiles are full, since {self._why_full}")
        adaptive = {"most_full_tiles": total, "full_tiles": total, "reason": self._why_full}
        return replace(setup, method=replace(method, choice=choice, summary={"adaptive": adaptive}))

    def check(self, levels: Levels) -> None:
        """Refuse levels that the memory cannot hold."""
        domain, method = self._model.domain, self._model.method
        check_memory(domain, method, self._comm, np.count_nonzero(levels) / levels.size)
        if self._adaptive:
            full = float((levels == FULL).mean())
            check_memory(domain, replace(method, name="vme"), self._comm, full)

    def __call__(self, levels: Levels) -> Setup:
        """The set-up for some levels."""
        self.check(levels)
        model = self._model
        body = level_body(model.domain, model.method, self._comm, levels, self._reduced)
        if self._reduced:
            from vme_fenicsx.build.adaptive import build_adaptive

            method, watch = build_adaptive(
                body,
                model.problem,
                Contact.of(model.contact),
                levels,
                self._trained,
                self._active_tiles,
            )
            return replace(complete(model, body, method), waking=watch)
        setup = assemble(model, body, self._quiet, self._trained)
        self._model, self._trained = (
            replace(model, choice=setup.method.choice),
            setup.method.trained,
        )
        threshold = _STILL_WHEN_REDUCED if self._trained else _STILL
        return self._said(replace(setup, waking=Waking(setup.equations, body, levels, threshold)))
