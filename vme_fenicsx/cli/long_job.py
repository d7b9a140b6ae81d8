"""The options and the signals of the commands that can be stopped and resumed."""

import os
import re
import signal
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

import vme_fenicsx as vme
from vme_fenicsx.cli.shared import load
from vme_fenicsx.errors import InputError, RunStopped

Out = Annotated[
    Path | None, typer.Option(help="The folder for the results. [default: results/CASE]")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Continue from the folder's checkpoint, if it has one.")
]
WallTime = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Save and stop after this long: 90, 45m or 3:50:00."),
]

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


def launch(
    name: str,
    case: Path,
    out: Path | None,
    settings: list[str] | None,
    resume: bool,
    overwrite: bool,
    wall_time: str | None,
) -> Any:
    """Call the public function of a command's name."""
    begun, limit = time.monotonic(), None if wall_time is None else seconds(wall_time)
    stops = (signal.SIGTERM, signal.SIGINT)
    for number in stops:
        signal.signal(number, _leave)
    try:
        run, loaded = getattr(vme, name), load(case, settings, name in ("run", "crush"))
        left = None if limit is None else max(0.0, limit - (time.monotonic() - begun))
        folder = out or Path("results") / case.stem
        return run(loaded, folder, resume=resume, overwrite=overwrite, wall_time=left)
    finally:
        for number in stops:
            signal.signal(number, signal.SIG_IGN)
