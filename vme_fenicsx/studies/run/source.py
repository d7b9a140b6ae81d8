"""Where the model of a job comes from."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

from vme_fenicsx.model.model import Model
from vme_fenicsx.model.problem import Resumed
from vme_fenicsx.parallel import together


class Source(NamedTuple):
    """A case or a prepared model.

    Attributes:
        model: Gives the model, for the defaults that the run has fixed so far. Collective.
        upgraded: Gives the identity of an earlier run with the defaults of its release.
    """

    model: Callable[[Mapping[str, Any], Resumed | None], Model]
    upgraded: Callable[[Mapping[str, Any]], dict[str, Any]]
    checkpoint_seconds: float


def open_source(given: Any, command: str, comm: MPI.Intracomm) -> Source:
    """That of a case or its file, for the command "run" or "crush". Collective."""
    from vme_fenicsx.case.load import as_case
    from vme_fenicsx.case.upgrade import upgraded
    from vme_fenicsx.discretise.origin import discretise_job

    with together(comm):
        case = as_case(given)
    return Source(
        lambda chosen, resumed: discretise_job(case, command, comm, chosen, resumed)[0],
        upgraded,
        case.output.checkpoint_seconds,
    )
