"""Compilation of UFL forms on one rank, safe beside concurrent and killed jobs."""

from typing import Any

import numpy as np
from dolfinx import fem

from vme_fenicsx.arrays import Floats
from vme_fenicsx.cache import cache_folder, locked


def compiled(form: Any) -> Any:
    """The dolfinx form for a UFL form on a serial mesh."""
    folder = cache_folder("forms")
    with locked(folder / "lock"):
        # With the lock held, a source with no mark of completion is left from a killed job, and
        # FFCx would wait for that job until it timed out.
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink(missing_ok=True)
        return fem.form(form, jit_options={"cache_dir": folder, "timeout": 600})


def element_matrices(form: Any) -> Floats:
    """The matrix of each element, for a compiled bilinear form on a discontinuous space."""
    dofmap = form.function_spaces[0].dofmaps[0]
    dofs, size = dofmap.map(), dofmap.bs
    rows = (dofs[:, :, None] * size + np.arange(size)).reshape(len(dofs), -1)
    width = rows.shape[1]
    matrix = fem.assemble_matrix(form).to_scipy().tocsr()
    entries = matrix[np.repeat(rows, width, axis=1).ravel(), np.tile(rows, width).ravel()]
    return np.asarray(entries).reshape(-1, width, width)
