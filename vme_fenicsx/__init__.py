"""Waves and impact in architected materials, by variational multiscale enrichment.

The names in `__all__` are the public API. The modules behind them may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from vme_fenicsx.errors import InputError, RunStopped, SimulationError, VmeError, needing_fenicsx

if TYPE_CHECKING:
    from vme_fenicsx.case.load import load_case
    from vme_fenicsx.case.schema import Case
    from vme_fenicsx.discretise.weak_forms import weak_forms
    from vme_fenicsx.methods.paper.weak_forms import WeakForms
    from vme_fenicsx.plotting.plots import figures, plot
    from vme_fenicsx.storage.result import Result
    from vme_fenicsx.studies.bands.study import bands
    from vme_fenicsx.studies.compare.study import compare
    from vme_fenicsx.studies.crush.study import crush
    from vme_fenicsx.studies.design.gradient import gradient
    from vme_fenicsx.studies.design.study import optimize
    from vme_fenicsx.studies.fit.study import fit
    from vme_fenicsx.studies.harmonic.study import harmonic
    from vme_fenicsx.studies.homogenize.study import homogenize
    from vme_fenicsx.studies.modes.study import modes
    from vme_fenicsx.studies.prepare.study import prepare
    from vme_fenicsx.studies.run.simulation import Simulation
    from vme_fenicsx.studies.run.study import run
    from vme_fenicsx.studies.static.study import static
    from vme_fenicsx.studies.sweep.study import sweep
    from vme_fenicsx.studies.transmission.study import transmission

__version__ = "0.2.0"

# These load on first use, so that the command line answers at once.
_MODULES = {
    "Case": "case.schema",
    "Result": "storage.result",
    "Simulation": "studies.run.simulation",
    "WeakForms": "methods.paper.weak_forms",
    "bands": "studies.bands.study",
    "compare": "studies.compare.study",
    "crush": "studies.crush.study",
    "figures": "plotting.plots",
    "fit": "studies.fit.study",
    "gradient": "studies.design.gradient",
    "harmonic": "studies.harmonic.study",
    "homogenize": "studies.homogenize.study",
    "load_case": "case.load",
    "modes": "studies.modes.study",
    "optimize": "studies.design.study",
    "plot": "plotting.plots",
    "prepare": "studies.prepare.study",
    "run": "studies.run.study",
    "static": "studies.static.study",
    "sweep": "studies.sweep.study",
    "transmission": "studies.transmission.study",
    "weak_forms": "discretise.weak_forms",
}

__all__ = [
    "Case",
    "InputError",
    "Result",
    "RunStopped",
    "Simulation",
    "SimulationError",
    "VmeError",
    "WeakForms",
    "bands",
    "compare",
    "crush",
    "figures",
    "fit",
    "gradient",
    "harmonic",
    "homogenize",
    "load_case",
    "modes",
    "optimize",
    "plot",
    "prepare",
    "run",
    "static",
    "sweep",
    "transmission",
    "weak_forms",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    with needing_fenicsx():
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
