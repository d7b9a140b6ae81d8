"""The two weak forms of a case's unit cell, for users' own solvers."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from vme_fenicsx.case.load import CaseSource, as_case
from vme_fenicsx.cell.coarse_space import coarse_space, default_patch, given_patch
from vme_fenicsx.discretise.cell import build_cell
from vme_fenicsx.discretise.medium import tile_materials
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.methods.paper.weak_forms import WeakForms
from vme_fenicsx.model.materials import Viscosity


def weak_forms(case: CaseSource) -> WeakForms:
    """The two spaces of one tile, the interpolation matrix, and the coarse and fine weak forms.

    The tile has the materials that `[materials]` gives to the middle of the domain, and the coarse
    elements of `[method]`. Each rank that calls this gets its own copy.
    """
    case = as_case(case)
    cell = build_cell(case.cell, MPI.COMM_SELF, case.materials)
    kind = tile_materials(case, cell, MPI.COMM_SELF, smooth=False).reference
    patch = given_patch(method_settings(case), cell) or default_patch(cell)
    scalar = patch.interpolation[np.argsort(cell.dofs)]
    interpolation = sp.csr_array(sp.kron(scalar, sp.eye_array(cell.dim), format="csr"))
    table = case.viscosity
    viscosity = Viscosity(table.linear, table.quadratic) if table else None
    return WeakForms(
        cell, kind, coarse_space(patch).vector_space(cell.lattice), interpolation, viscosity
    )
