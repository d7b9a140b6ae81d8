"""The errors that a user can meet, each with the exit status of the command line."""

import difflib
from collections.abc import Iterable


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


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a wrong word, or else lists them all."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if near:
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    return f"Expected one of: {', '.join(by_lower_case.values())}."
