"""The errors that a user can meet, each with the exit status of the command line."""

import difflib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from vme_fenicsx.launcher import share_cores, start_mpi

_FENICSX = ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "mpi4py")
# Reading a case needs these too, though running a prepared model does not.
_FOR_CASES = ("pydantic", "bs4", "threadpoolctl")
# The cause of a stop that no signal asked for.
WALL_TIME = "the wall time"
_KEY = re.compile(
    r"The case\b|(cell|cells|tile_cells|sheet|domain|materials|tile_materials|initial|boundary"
    r"|body|viscosity|method|time|contact|rigid|imperfection|crush|output|bands|transmission"
    r"|modes|harmonic)(\.\S|\[\d|:)"
)


class VmeError(Exception):
    """A failure that its message explains. Under MPI every rank raises it."""

    exit_status = 1


class InputError(VmeError):
    """The case, a file that it names, or an argument cannot be used."""

    exit_status = 2


class SimulationError(VmeError):
    """The simulation started but cannot go on."""

    exit_status = 3


class StepFailure(SimulationError):
    """A step failed that may succeed if it is shorter. The message is a clause that says how."""


class FileFailure(SimulationError):
    """A file could not be read or written, as on a full disk."""


class RunStopped(VmeError):
    """A signal or the wall time stopped a run, which has a checkpoint and can be resumed.

    Attributes:
        cause: "the wall time", or the name of the signal, such as "SIGTERM".
    """

    exit_status = 4

    def __init__(self, message: str = "", cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


@contextmanager
def naming(case: object) -> Iterator[None]:
    """If a case is a file, put its name before any refusal that starts with one of its keys."""
    try:
        yield
    except InputError as error:
        named = isinstance(case, str | os.PathLike)
        if named and _KEY.match(str(error)) and not str(error).startswith(f"{case}"):
            error.args = (f"{case}: {error}",)
        raise


@contextmanager
def needing_fenicsx() -> Iterator[None]:
    """Prepare for FEniCSx to load, and turn its absence into a message that says how to get it."""
    # UCX and PETSc would take signals for themselves, even the SIGHUP that `nohup` ignores.
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")
    if "signal_handler" not in (options := os.environ.get("PETSC_OPTIONS", "")):
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".lstrip()
    share_cores()
    try:
        start_mpi()
        yield
    except ModuleNotFoundError as error:
        if (name := (error.name or "").partition(".")[0]) in _FOR_CASES:
            raise InputError(
                f"There is no module '{name}', so only prepared models can run here. Install the "
                "environment of environment.yml, or write a model elsewhere with vme prepare."
            ) from None
        if name not in _FENICSX:
            raise
        raise InputError(
            f"FEniCSx is not installed (there is no module '{name}'), and pip cannot install it. "
            "Create the conda-forge environment of environment.yml with 'make env', or add it to "
            "your own with 'conda install -c conda-forge fenics-dolfinx=0.11 mpich'."
        ) from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a wrong word, or else lists them all."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if not by_lower_case:
        return "There are none."
    near = difflib.get_close_matches(word[:200].lower(), by_lower_case, n=1)
    if near:
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    return f"Expected one of: {', '.join(by_lower_case.values())}."
