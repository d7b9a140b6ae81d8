"""The numbers of one design, as its command itself gives them."""

import itertools
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import vme_fenicsx
from vme_fenicsx.case.load import load_case
from vme_fenicsx.case.schema import Case
from vme_fenicsx.engine.gpu.choice import Gpu
from vme_fenicsx.storage.result import Result
from vme_fenicsx.studies.design.goal import MISMATCH, gap_band
from vme_fenicsx.studies.design.linearised import relative_gap
from vme_fenicsx.studies.design.target import needed_output, static_mismatch
from vme_fenicsx.studies.sweep.cases import STEPPING, numbers, solve


class Outcome(NamedTuple):
    """A summary, and its numbers with those that only a design knows."""

    summary: dict[str, Any]
    numbers: dict[str, float]

    def may_lack(self, name: str) -> bool:
        """Whether another design could have a number that this one has not."""
        value: Any = self.summary
        for part in name.split("."):
            if isinstance(value, list) and part.isdecimal():
                value = value[int(part)] if int(part) < len(value) else None
            elif isinstance(value, dict) and part in value:
                value = value[part]
            else:
                break
        return value is None


def with_bands(case: Case, names: Collection[str]) -> Case:
    """A case with enough bands for the gaps that are named."""
    needed = max((gap_band(name) or 0 for name in names), default=0) + 1
    return load_case(case, {"bands.count": needed}) if needed > case.bands.count else case


def outcome(
    command: str, case: Case, names: Collection[str], quick: bool, gpu: Gpu | None = None
) -> Outcome:
    """Run a command on this rank. Bands also have the numbers of `homogenize`, if any is named.

    Args:
        quick: Whether to leave out the frames and the estimate of the error.
    """
    target = case.design.target if case.design else None
    changes: dict[str, Any] = {"output.estimate": False, "output.fields": []} if quick else {}
    changes |= {"output.frames": 0} if quick and command in STEPPING else {}
    changes |= needed_output(target, case, command) if target else {}
    case = load_case(case, changes)
    with tempfile.TemporaryDirectory(prefix="vme-") as folder:
        summary = solve(command, case, Path(folder), None, gpu=gpu)
        found = dict(numbers(summary))
        if target and command == "static":
            found[MISMATCH] = static_mismatch(target, Result(folder))
    if target and "crush.measured.difference.curve" in found:
        found[MISMATCH] = found["crush.measured.difference.curve"]
    if command == "bands":
        ranges = summary["ranges"]
        for band, (below, above) in enumerate(itertools.pairwise(ranges), 1):
            found[f"gap({band})"] = relative_gap(below[1], above[0])
        if any(name not in found and name.partition(".")[0] not in summary for name in names):
            effective = vme_fenicsx.homogenize(case, comm=MPI.COMM_SELF)
            summary, found = effective | summary, dict(numbers(effective)) | found
    return Outcome(summary, found)
