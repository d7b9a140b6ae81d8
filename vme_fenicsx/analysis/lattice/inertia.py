"""The mass matrices that problems of small vibration may use."""

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Bools
from vme_fenicsx.model.cell import UnitCell, cached_on_cell
from vme_fenicsx.model.materials import Kind

_element_masses = cached_on_cell(maxsize=1)(UnitCell.mass_matrices)


def mass_matrix(cell: UnitCell, kind: Kind, name: str, living: Bools | bool = True) -> sp.csr_array:
    """That of a tile, by node and then component.

    Args:
        name: "lumped" as in a run, "consistent", or "blended". The two err in opposite directions,
            and on boxes of degree p a lumped share of p / (p + 1) cancels the leading error.
        living: Whether each element is kept.
    """
    scaled = cell.element.serendipity or (cell.simplex and cell.degree > 1)
    blend = 0.0 if scaled else cell.degree / (cell.degree + 1)
    share = {"lumped": 1.0, "consistent": 0.0, "blended": blend}[name]
    densities = np.array([material.density for material in kind])[cell.region] * living
    consistent = cell.assemble(_element_masses(cell) * densities[:, None, None])
    lumped = np.bincount(
        cell.connectivity.ravel(), (cell.element_weights * densities[:, None]).ravel()
    )
    scalar = (1 - share) * consistent + sp.diags_array(share * lumped)
    return sp.csr_array(sp.kron(scalar, sp.eye_array(cell.dim), format="csr"))
