"""`vme run`."""

from vme_fenicsx.cli.long_job import Out, Resume, WallTime, launch
from vme_fenicsx.cli.shared import CaseOrModel, Overwrite, Settings


def command(
    case: CaseOrModel,
    out: Out = None,
    settings: Settings = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    wall_time: WallTime = None,
) -> None:
    """Simulate the motion of a case in time."""
    launch("run", case, out, settings, resume, overwrite, wall_time)
