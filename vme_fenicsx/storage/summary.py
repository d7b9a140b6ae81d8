"""The content of `summary.json`."""

import platform
import sys
from typing import Any

from mpi4py import MPI

import vme_fenicsx
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.stepping.driver import Driver
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.model.trace import Choice
from vme_fenicsx.storage.files import FORMAT


def versions() -> dict[str, str]:
    """Of this package, and of the libraries behind its results that this job has loaded."""
    libraries = ("dolfinx", "ufl", "basix", "petsc4py", "mpi4py", "numpy", "scipy")
    return {
        "vme-fenicsx": vme_fenicsx.__version__,
        "python": platform.python_version(),
        **{name: sys.modules[name].__version__ for name in libraries if sys.modules.get(name)},
    }


def describe_model(equations: Equations, body: Body, choice: Choice) -> dict[str, Any]:
    """The entries that are known before the run."""
    patch, parts = choice.patch, body.parts
    cells = [
        {"name": p.name, "tiles": p.tiling.total, "tile_dofs": p.cell.nodes * p.dim} for p in parts
    ]
    own: dict[str, Any] = {"cells": cells} if body.map and len(parts) > 1 else {}
    if body.map and body.domain and body.domain.cuts:
        own["fill"] = body.domain.cuts.summary(body.map) | {"mass": body.total_mass()}
    return own | {
        "format": FORMAT,
        "dofs": int(equations.dofs),
        "tile_dofs": body.cell.nodes * body.dim,
        "tiles": equations.tiling.with_sleepers,
        "dimension": body.dim,
        "regions": {
            k: int(n) for p in parts for k, n in zip(p.cell.labels, p.regions, strict=True)
        },
        "ranks": equations.comm.size,
        "lanes": body.layout.lanes,
        "trace": {
            "description": choice.description,
            "coarse_elements": patch.elements if patch else None,
            "coarse_degree": patch.degree if patch else None,
            "frequency_error": choice.error,
        },
        "versions": versions(),
    }


def describe_progress(driver: Driver, setup_seconds: float, offline: float) -> dict[str, Any]:
    """The entries that the steps so far have given. Collective."""
    equations, control, steps = driver.equations, driver.control.struct, driver.control.steps
    times = {
        "setup": setup_seconds - offline,
        "offline": offline,
        **vars(driver.seconds),
    }
    seconds = {name: equations.comm.allreduce(value, op=MPI.MAX) for name, value in times.items()}
    evaluations = equations.counters["force_evaluations"]
    return {
        "time": driver.state.t,
        "device": "gpu" if driver.device else "cpu",
        **({"card": driver.device.card.name} if driver.device else {}),
        "steps": steps,
        "step": {"shortest": control.shortest_step, "longest": control.longest_step}
        if steps
        else None,
        "retried_steps": control.retries,
        "min_J": control.least_J,
        "seconds": seconds,
        "seconds_per_dof_and_force": seconds["stepping"] / (equations.dofs * evaluations),
        **equations.counters,
    }
