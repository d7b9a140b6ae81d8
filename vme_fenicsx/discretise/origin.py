"""The record of a case that a model carries, for summaries and for resuming."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from vme_fenicsx.build.changes import digests, fill_digest
from vme_fenicsx.case.cells import DECK_SUFFIXES
from vme_fenicsx.case.schema import Case, ViscosityTable
from vme_fenicsx.case.upgrade import lacks, sets, with_chosen
from vme_fenicsx.discretise.case import discretise
from vme_fenicsx.discretise.crush.plan import plan_crush
from vme_fenicsx.discretise.hardening import table_digests, tensile_tests
from vme_fenicsx.discretise.settings import unused_keys
from vme_fenicsx.model.materials import Viscosity
from vme_fenicsx.model.method import MethodSettings
from vme_fenicsx.model.model import Model, Origin
from vme_fenicsx.model.problem import Resumed
from vme_fenicsx.parallel import together


def dump(case: Case, **options: bool) -> dict[str, Any]:
    """A case as JSON values, with its defaults."""
    tables = case.model_dump(mode="json", exclude_none=True, **options)  # type: ignore[arg-type]
    decks = [
        c
        for c in (case.cell, *case.cells.values())
        if c.mesh and c.mesh.suffix.lower() in DECK_SUFFIXES
    ]
    if decks and not case.cell.given_plane:  # Those files decide.
        tables.get("cell", {}).pop("plane", None)
    return tables


def _open_keys(case: Case, method: MethodSettings) -> tuple[str, ...]:
    keys = ["time.max_step"]
    if not method.lacks("new start"):
        keys.append("viscosity")
        if not method.lacks("imperfection"):
            keys += ["imperfection.amplitude", "imperfection.bow"]
    return tuple(key for key in keys if not sets(case, key))


def discretise_job(
    case: Case,
    command: str,
    comm: MPI.Intracomm,
    chosen: Mapping[str, Any],
    resumed: Resumed | None = None,
    quiet: bool = True,
) -> tuple[Model, Case]:
    """The model for "run" or "crush" with its origin, and the case as it is run. Collective.

    Args:
        chosen: Values for keys that the case leaves out, which an earlier job has fixed.
    """
    with together(comm):
        case = with_chosen(case, chosen)
    cells, rig, stiffness, warnings = None, None, 0.0, list[str]()
    if command == "crush":
        case, cells, rig, stiffness, chosen, warnings = plan_crush(case, comm, chosen, quiet)
    model = discretise(case, comm, cells, resumed=resumed)
    model = replace(model, problem=replace(model.problem, stiffness=stiffness))
    tests = tensile_tests(case)
    warnings = [*warnings, *(warning for test in tests.values() for warning in test.warnings)]
    origin = Origin(
        case=json.dumps(dump(case)),
        given=json.dumps(dump(case, exclude_defaults=True)),
        ignored=tuple(unused_keys(case)),
        digests=digests([b.cell for b in model.domain.blocks], model.problem)
        | table_digests(case)
        | fill_digest(model.domain.cuts),
        chosen=json.dumps(dict(chosen)),
        open_keys=_open_keys(case, model.method),
        usual_viscosity=Viscosity(**dict(ViscosityTable())),
        notes={key: test.words() for key, test in tests.items()},
    )
    return replace(model, rig=rig, origin=origin, warnings=(*lacks(chosen, case), *warnings)), case
