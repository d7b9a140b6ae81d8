"""Finding the regions among the cell fields of a VTU or XDMF file."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from vme_fenicsx.errors import InputError, suggestion

# What meshers and converters call the regions, in lower case and without punctuation.
_USUAL = [
    "region",
    "regions",
    "gmshphysical",
    "meditref",
    "material",
    "materials",
    "materialid",
    "materialids",
    "matid",
    "celltags",
    "cellmarkers",
    "subdomains",
    "nametoread",
    "cellentityids",
]


def region_field(fields: Mapping[str, Any], wanted: str | None) -> str | None:
    """The cell field that holds the regions, if any does."""
    whole = [k for k, a in fields.items() if a.size == len(a) and np.array_equal(a, np.round(a))]
    if wanted is not None and wanted not in whole:
        hint = suggestion(wanted, whole) if whole else "It has none."
        raise InputError(f"cell.region_data: it has no cell field '{wanted}' of integers. {hint}")
    usual = [name for name in whole if re.sub(r"[^a-z]", "", name.lower()) in _USUAL]
    choices = [wanted] if wanted else usual or [n for n in whole if not n.startswith("vtk")]
    if len(choices) > 1:
        raise InputError(
            f"its regions could be any of the cell fields {', '.join(choices)}. "
            "Choose one with cell.region_data"
        )
    return choices[0] if choices else None


def field_name(name: str) -> str:
    """A field's name with its accents composed, as they are in a case."""
    return unicodedata.normalize("NFC", name)


def unused_fields(fields: Mapping[str, Any]) -> tuple[str, ...]:
    """For a file without regions: a warning if its cell fields may have been meant as regions."""
    varying = [k for k, a in fields.items() if not k.startswith("vtk") and (a != a[:1]).any()]
    if not varying:
        return ()
    return (
        f"The mesh file is taken as one region, since none of its cell fields "
        f"({', '.join(varying)}) holds whole numbers. Save the regions as a field of integers.",
    )
