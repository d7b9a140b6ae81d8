"""`vme crush`."""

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
    """Crush a case's tiles between two platens, for their stress-strain curve."""
    launch("crush", case, out, settings, resume, overwrite, wall_time)
