"""Laws that depend on rate, in a test that is simulated faster than it is done."""

import re
from typing import Any

from vme_fenicsx.case.materials import MaterialTable
from vme_fenicsx.case.schema import Case
from vme_fenicsx.discretise.hardening import material_tables

_RATE = re.compile(r"\brate\b")


def rate_dependent(case: Case) -> str | None:
    """The key of the first law of a case that depends on rate, if there is one."""
    for key, table in material_tables(case).items():
        if table.prony:
            return f"{key}.prony"
        if isinstance(table.yield_stress, str) and _RATE.search(table.yield_stress):
            return f"{key}.yield_stress"
        if table.fracture and _RATE.search(str(table.fracture.strain)):
            return f"{key}.fracture.strain"
    return None


def _hastened(table: MaterialTable, share: float) -> MaterialTable:
    def shorter(tau: float | str) -> float | str:
        return f"({tau}) * {share!r}" if isinstance(tau, str) else tau * share

    changes: dict[str, Any] = {}
    if table.prony:
        changes["prony"] = [t.model_copy(update={"tau": shorter(t.tau)}) for t in table.prony]
    if isinstance(table.yield_stress, str):
        changes["yield_stress"] = _RATE.sub(f"(rate * {share!r})", table.yield_stress)
    if table.fracture and isinstance(strain := table.fracture.strain, str):
        strain = _RATE.sub(f"(rate * {share!r})", strain)
        changes["fracture"] = table.fracture.model_copy(update={"strain": strain})
    return table.model_copy(update=changes)


def hastened(case: Case, share: float) -> Case:
    """A case whose materials do in a share of the time what those of the given case do."""
    share = float(f"{share:.10g}")  # Another machine's round-off must not make another law.
    materials = {name: _hastened(table, share) for name, table in case.materials.items()}
    changes = [_hastened(table, share) for table in case.tile_materials]
    return case.model_copy(update={"materials": materials, "tile_materials": changes})
