"""The space that each method would give a cell, to compare its bands with the full cell's."""

from mpi4py import MPI

from vme_fenicsx.analysis.lattice.medium import Medium
from vme_fenicsx.build.reduced import reduced_trace
from vme_fenicsx.case.schema import Case, DomainTable
from vme_fenicsx.cell.coarse_space import default_patch, given_patch
from vme_fenicsx.discretise.domain import build_body, build_tiling
from vme_fenicsx.discretise.mapping import refuse_map
from vme_fenicsx.discretise.problem import build_problem
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.engine.spaces.bandwidth import highest_excited
from vme_fenicsx.engine.spaces.traces import tied_trace
from vme_fenicsx.errors import InputError
from vme_fenicsx.methods.coarse_mesh.choice import choose_trace, glue_patches
from vme_fenicsx.model.trace import Trace, mismatched_axes
from vme_fenicsx.parallel import on_root, together


def overlay_trace(
    name: str, case: Case, medium: Medium, highest: float, comm: MPI.Intracomm, quiet: bool
) -> tuple[Trace, str]:
    """A method's space and its description. Collective.

    Args:
        highest: The angular frequency to choose it for, if the case has no loads that tell.
    """
    cell, kind, joined = medium.cell, medium.kind, medium.joined
    with together(comm):
        tiling = build_tiling(case.domain, cell, MPI.COMM_SELF) if case.domain else None
        problem = build_problem(case, case.time.end, tiling) if tiling and case.time else None
    if name == "reduced":
        refuse_map(case, "bands", "Remove the key for the overlay 'reduced'.")
        body = build_body(case, case.domain or DomainTable(tiles=[1] * cell.dim), comm)
        if mismatched_axes(cell, joined):
            raise InputError("bands.overlay: 'reduced' cannot join faces that do not match.")
        return reduced_trace(method_settings(case), body, problem, quiet), "the trained basis"

    def choose() -> tuple[Trace, str]:
        patch, excited = given_patch(method_settings(case), cell), 0.0
        if name == "coarse":
            if mismatched_axes(cell, joined):
                patch = glue_patches(cell, joined, patch)[0]
            patch = patch or default_patch(cell)
            return tied_trace(cell, cell.mass(kind), joined, patch, whole=True), str(patch)
        if tiling and problem:
            excited = highest_excited(problem, cell, kind, tiling)
        implicit = bool(case.time and case.time.scheme == "ei-ssm")
        choice = choose_trace(cell, kind, joined, excited or highest, patch, implicit)
        return choice.trace, choice.description

    return on_root(comm, choose)
