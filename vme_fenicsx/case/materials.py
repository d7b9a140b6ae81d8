"""The `[materials]` and `[[tile_materials]]` tables."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, StrictBool, Tag, field_serializer

from vme_fenicsx.case.held import is_pair
from vme_fenicsx.case.keys import AnyCase, File, Formula, Name, Number, OneOrMore, Table
from vme_fenicsx.case.structure import TileChoice


class HardeningFile(Table):
    """A CSV file of plastic strains and true stresses."""

    file: File
    column: str | None = None
    over: str | None = None


class TensileFile(Table):
    """A tensile test, as the machine exports it."""

    test: File
    column: str | None = None
    over: str | None = None
    kind: Annotated[Literal["engineering", "true"], AnyCase] | None = None
    scale: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None


class PronyTerm(Table):
    """The shares of the instantaneous shear and bulk moduli that relax in the time `tau`."""

    g: Formula = 0.0
    k: Formula = 0.0
    tau: Formula


class FractureTable(Table):
    """The plastic strain or the principal stress at which cracks start, and their energy."""

    strain: Formula | None = None
    stress: Formula | None = None
    energy: Formula | None = None


def _file_by_name(value: Any) -> Any:
    if is_pair(value) and len(value[0]) == len(value[1]) > 2:  # Two columns, and not two rows.
        return [list(row) for row in zip(*value, strict=True)]
    named = isinstance(value, str) and re.search(r"\.[a-z]{3,4}$", value, re.IGNORECASE)
    return {"file": value} if named or isinstance(value, Path) else value


def _tag(value: Any) -> str:
    if isinstance(value, TensileFile) or (isinstance(value, dict) and "test" in value):
        return "(test)"
    if isinstance(value, dict | HardeningFile):
        return "(file)"
    return "(list)" if isinstance(value, list | tuple) else "(formula)"


_Formula = Annotated[Formula, Tag("(formula)")]
_Row = Annotated[list[Number], Field(min_length=2, max_length=2)]
Terms = Annotated[
    _Formula | Annotated[list[Formula], Field(min_length=1, max_length=6), Tag("(list)")],
    Discriminator(lambda value: "(list)" if _tag(value) == "(list)" else "(formula)"),
]
Hardening = Annotated[
    _Formula
    | Annotated[list[_Row], Field(min_length=1), Tag("(list)")]
    | Annotated[HardeningFile, Tag("(file)")]
    | Annotated[TensileFile, Tag("(test)")],
    Discriminator(_tag),
    BeforeValidator(_file_by_name),
]


class MaterialTable(Table):
    """`[materials.REGION]`. A constant is a number, or a formula in the position of the tile."""

    model: Annotated[str, AnyCase] | Callable[..., Any] | None = None
    density: Formula | None = None
    E: Formula | None = None
    nu: Formula | None = None
    lam: Formula | None = None
    mu: Terms | None = None
    bulk: Formula | None = None
    shear: Formula | None = None
    C10: Formula | None = None
    C01: Formula | None = None
    C20: Formula | None = None
    C30: Formula | None = None
    alpha: Terms | None = None
    lambda_m: Formula | None = None
    D1: Formula | None = None
    yield_stress: Hardening | None = None
    compression_ratio: Formula | None = None
    strict: StrictBool | None = None
    prony: Annotated[list[PronyTerm], OneOrMore, Field(max_length=30)] | None = None
    moduli: Annotated[Literal["instantaneous", "long-term"], AnyCase] | None = None
    fracture: FractureTable | None = None
    energy: str | None = None
    constants: dict[str, Formula] | None = None

    @field_serializer("model")
    def _function_by_name(self, model: Any) -> Any:
        return f"Python function {getattr(model, '__name__', '')}" if callable(model) else model


class TileMaterialTable(TileChoice, MaterialTable):
    """`[[tile_materials]]`: changes to some regions' materials in some tiles."""

    region: Annotated[list[Name], OneOrMore] | None = None
