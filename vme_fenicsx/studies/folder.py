"""The folders that the studies write, and the arguments on how to treat them."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vme_fenicsx.errors import FileFailure, InputError
from vme_fenicsx.storage import files, progress
from vme_fenicsx.storage.result import Result
from vme_fenicsx.storage.summary import versions

if TYPE_CHECKING:
    from vme_fenicsx.case.schema import Case

_OURS = (
    *("bands.csv", "bands.png", "modes.pvd", f"{files.FRAME_FOLDER}/modes_*vtu"),
    *("transmission.csv", "transmission.png", "signals.csv"),
    *("attenuation.csv", "attenuation.png", "modes.csv", "modes.png", "static.png"),
    *("response.csv", "response.png", "sweep.csv", "sweep.png", progress.NAME),
)


def check_arguments(resume: bool, overwrite: bool, wall_time: float | None) -> None:
    """Refuse arguments that no study which can be stopped and resumed could follow."""
    if resume and overwrite:
        raise InputError("--resume keeps the results and --overwrite replaces them. Choose one.")
    if wall_time is not None and not wall_time >= 0:
        raise InputError(f"wall_time: expected a number of seconds, found {wall_time}.")


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that holds results, unless they may be replaced."""
    files.check_folder(folder, overwrite)
    if not overwrite and (found := [path for name in _OURS for path in folder.glob(name)]):
        raise InputError(
            f"{found[0]} exists. Choose another folder, or replace it with --overwrite."
        )


def clear(folder: Path) -> None:
    """Create a folder, or remove from it the results of any command and no other files."""
    for path in files.stored(folder, _OURS):
        path.unlink()
    files.prepare_folder(folder)


def write_summary(folder: Path, case: "Case", summary: dict[str, Any]) -> None:
    """Write a summary with the entries that all have. On one rank."""
    from vme_fenicsx.discretise.origin import dump  # A prepared model runs without it.

    ending = {"format": files.FORMAT, "versions": versions(), "case": dump(case)}
    files.write_json(folder / files.SUMMARY, {"status": "done", **summary, **ending})


def draw_pictures(folder: Path, draw: Callable[[Result], None]) -> None:
    """Draw results, which count as failed while a picture cannot be written. On one rank."""
    summary = dict(Result(folder).summary)
    if summary.pop("pictures_missing", False):
        summary = {key: value for key, value in summary.items() if key != "error"}
        files.write_json(folder / files.SUMMARY, summary := summary | {"status": "done"})
    try:
        draw(Result(folder))
    except OSError as error:
        message = (
            f"The picture {error.filename2 or error.filename or f'in {folder}'} cannot be written: "
            f"{error.strerror or error}. The other results are kept. Remove the cause, and draw it "
            f"with {'vme plot' if summary.get('command') == 'modes' else '--resume'}."
        )
        if summary["status"] == "done":
            failure = {"status": "failed", "error": message, "pictures_missing": True}
            files.write_json(folder / files.SUMMARY, summary | failure)
        raise FileFailure(message) from None
