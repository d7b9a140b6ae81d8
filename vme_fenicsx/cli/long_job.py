"""The options and the signals of the commands that can be stopped and resumed."""

import os
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import vme_fenicsx as vme
from vme_fenicsx.cli.shared import Overwrite, Settings, load, out_option
from vme_fenicsx.errors import InputError, RunStopped
from vme_fenicsx.launcher import is_root

Resume = Annotated[
    bool, typer.Option("--resume", help="Continue from the folder's checkpoint, if it has one.")
]
WallTime = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Save and stop after this long: 90, 45m or 3:50:00."),
]
DEVICE = "Where to take the time steps: auto, cpu or gpu."
Device = Annotated[str, typer.Option(metavar="NAME", help=DEVICE)]

_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def seconds(duration: str) -> float:
    """The length of a duration such as 90, 45m, 1.5h, 3:50:00 or 1-12:00:00."""
    text = duration.strip().lower()
    if found := re.fullmatch(r"(\d{1,9}(?:\.\d*)?|\.\d+) ?(s|m|min|h|d|)", text):
        return float(found[1]) * _UNITS[found[2]]
    if found := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,4}):([0-5]\d):([0-5]\d)", text):
        return sum(
            float(n) * _UNITS[unit] for n, unit in zip(found.groups("0"), "dhms", strict=True)
        )
    raise InputError(f"--wall-time {duration}: expected seconds, or as in 45m, 1.5h or 3:50:00.")


def _leave(number: int, _: Any) -> None:
    """Outside the steps there is nothing to save."""
    name = signal.Signals(number).name
    print(f"The run was stopped by {name}. Continue it with --resume.", file=sys.stderr, flush=True)
    os._exit(RunStopped.exit_status)


def long_command(name: str, purpose: str, report: Callable[[Any], None] | None = None) -> Any:
    """The command that calls the public function of a name.

    Args:
        purpose: Its help.
        report: Prints the main figures from the summary, on one rank.
    """
    steps = name in ("run", "crush")
    devices = steps or name == "optimize"
    suffix = "" if steps else f"-{name}"
    source = f"The case file, in TOML{', or a prepared model' if steps else ''}."

    def command(
        case: Annotated[Path, typer.Argument(metavar="CASE", help=source)],
        out: Annotated[Path | None, out_option(suffix)] = None,
        settings: Settings = None,
        resume: Resume = False,
        overwrite: Overwrite = False,
        wall_time: WallTime = None,
        device: Annotated[
            str, typer.Option(metavar="NAME", help=DEVICE, hidden=not devices)
        ] = "auto",
    ) -> None:
        if not devices and device not in ("auto", "cpu"):
            raise InputError(f"--device {device}: vme {name} runs only on the CPU.")
        folder = out or Path("results") / f"{case.stem}{suffix}"
        deadline = None if wall_time is None else time.monotonic() + seconds(wall_time)
        with _leaving_on_signals():
            study, loaded = getattr(vme, name), load(case, settings, models=steps)
            left = None if deadline is None else max(0.0, deadline - time.monotonic())
            options = {"resume": resume, "overwrite": overwrite, "wall_time": left}
            result = study(loaded, folder, **options, **({"device": device} if devices else {}))
        if report and is_root():
            report(result.summary)
            print(f"results in {folder}")

    command.__doc__ = purpose
    return command


@contextmanager
def _leaving_on_signals() -> Iterator[None]:
    stops = (signal.SIGTERM, signal.SIGINT)
    for number in stops:
        signal.signal(number, _leave)
    try:
        yield
    finally:
        for number in stops:
            signal.signal(number, signal.SIG_IGN)
