"""The standing waves that the Bloch check compares, and the lifetime of cached cells."""

import gc
import weakref

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI
from support import hole, strip

import vme_fenicsx as vme
from vme_fenicsx.analysis.lattice.periodic import Lattice, impedance
from vme_fenicsx.discretise.medium import build_medium
from vme_fenicsx.engine.spaces.reduced.kinematics import mean_gradient
from vme_fenicsx.engine.spaces.reduced.tile import fine_stiffness


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize(("element_type", "n"), [("quadrilateral", 6), ("hexahedron", 3)])
def test_every_copy_of_a_repeated_frequency_is_found(tmp_path, element_type, n, sign):
    case = strip(tmp_path, element_type, region=lambda centre: "soft", n=n)
    medium = build_medium(vme.load_case(case), MPI.COMM_SELF)
    lattice, signs = Lattice(medium.cell, medium.kind, medium.joined), [sign] * medium.cell.dim
    basis = lattice.basis(medium.trace, signs).toarray()
    squares = scipy.linalg.eigvalsh(
        basis.T @ (lattice.stiffness @ basis), basis.T @ (lattice.mass[:, None] * basis)
    )
    found = lattice.standing_frequencies(medium.trace, signs, 24)
    assert found[3:] == pytest.approx(np.sqrt(squares[3:24]), rel=1e-5)


def test_caches_do_not_keep_a_cell_alive(tmp_path):
    medium = build_medium(vme.load_case(strip(tmp_path, region=hole)), MPI.COMM_SELF)
    cell, kind = medium.cell, medium.kind
    assert impedance(cell, kind, (0, 1)) is impedance(cell, kind, (0, 1))
    fine_stiffness(cell, kind), mean_gradient(cell)
    alive = weakref.ref(cell)
    del medium, cell
    gc.collect()
    assert alive() is None
