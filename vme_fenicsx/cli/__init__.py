"""The `vme` command. Each module of `commands` is a subcommand: its function `command`."""

import atexit
import functools
import gc
import importlib
import os
import pkgutil
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

import vme_fenicsx as vme
from vme_fenicsx.cli import commands
from vme_fenicsx.errors import RunStopped, naming, needing_fenicsx
from vme_fenicsx.launcher import is_root


def _version(wanted: bool) -> None:
    if wanted:
        print(f"vme-fenicsx {vme.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Waves and impact in architected materials.

    Start with 'vme new', which writes an example case. 'vme check' says what a case would cost,
    'vme run' simulates it, and 'vme plot' draws the results. Every command also runs under mpirun.
    """


def _explained(command: Callable[..., None]) -> Callable[..., None]:
    """A command whose refusals name its case file."""

    @functools.wraps(command)
    def explained(**arguments: Any) -> None:
        with needing_fenicsx(), naming(arguments.get("case")):
            command(**arguments)

    return explained


def main() -> None:
    """Run a command, and turn a user's error into one message and an exit status."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # Ranks fill the cores; threads would fight them.
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # An exception on one rank would hang the others.
    if os.getpid() == 1:  # The first process of a container gets only the signals that it handles.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, _: os._exit(128 + number))
    gc.set_threshold(20_000)  # The usual 700 spends a tenth of a second on the imports.
    atexit.register(gc.freeze)  # A last collection of the libraries' objects takes half a second.
    errors = sys.stderr
    if not is_root():
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for module in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{module.name}").command
        app.command(module.name, short_help=command.__doc__)(_explained(command))
    try:
        app(prog_name="vme")
    except vme.VmeError as error:
        if is_root():  # So is every task of a launcher that does not match.
            label = "" if isinstance(error, RunStopped) else "error: "
            print(f"{label}{error}", file=errors, flush=True)
        sys.exit(error.exit_status)
