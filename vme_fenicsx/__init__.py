"""Waves and impact in architected materials, by variational multiscale enrichment.

The names in `__all__` are the public API. The modules behind them may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from vme_fenicsx.errors import InputError, SimulationError, VmeError

if TYPE_CHECKING:
    from vme_fenicsx.case.load import load_case
    from vme_fenicsx.case.schema import Case
    from vme_fenicsx.results.result import Result
    from vme_fenicsx.simulation import run

__version__ = "0.1.0"

# These load on first use, so that the command line answers at once.
_MODULES = {
    "Case": "case.schema",
    "Result": "results.result",
    "load_case": "case.load",
    "run": "simulation",
}

__all__ = ["Case", "InputError", "Result", "SimulationError", "VmeError", "load_case", "run"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
