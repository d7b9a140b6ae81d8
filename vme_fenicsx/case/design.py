"""The `[design]` table."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictInt, StrictStr, model_validator

from vme_fenicsx.case.analysis import MeasuredFile, file_by_name
from vme_fenicsx.case.held import is_pair
from vme_fenicsx.case.keys import AnyCase, Count, File, Name, Number, OneOrMore, Positive, Table
from vme_fenicsx.case.settings import quoted

Command = Literal[
    "run", "crush", "static", "modes", "harmonic", "bands", "homogenize", "transmission"
]
VOID = "void"


def _dotted(value: Any) -> Any:
    """TOML makes tables of a dotted key that has no quotes."""
    if not isinstance(value, dict):
        return value
    flat: dict[str, Any] = {}
    for key, inner in value.items():
        if isinstance(inner, dict):
            flat |= {f"{quoted(key)}.{name}": bounds for name, bounds in _dotted(inner).items()}
        else:
            flat[key] = inner
    return flat


def _curve(value: Any) -> Any:
    return {"file": value} if is_pair(value) else file_by_name(value)


_Bounds = Annotated[list[Number], Field(min_length=2, max_length=2)]


class DesignTable(Table):
    """`[design]`."""

    command: Annotated[Command, AnyCase] | None = None
    maximize: StrictStr | None = None
    minimize: StrictStr | None = None
    constraints: Annotated[list[StrictStr], OneOrMore] = Field(default_factory=list)
    vary: Annotated[dict[str, _Bounds], BeforeValidator(_dotted)] = Field(default_factory=dict)
    target: Annotated[MeasuredFile, BeforeValidator(_curve)] | None = None
    topology: Annotated[list[Name], Field(min_length=2, max_length=2)] | None = None
    grid: Annotated[list[Count], OneOrMore] | None = None
    shares: File | None = None
    feature: Positive | None = None
    evaluations: Annotated[StrictInt, Field(ge=2, le=100_000)] | None = None
    seed: Annotated[StrictInt, Field(ge=0, lt=2**32)] = 0

    @model_validator(mode="after")
    def _one_problem(self) -> Self:
        if self.maximize and self.minimize:
            raise ValueError("expected 'maximize' or 'minimize', not both")
        if self.vary and self.topology:
            raise ValueError("expected 'vary' or 'topology', not both")
        for key, (low, high) in self.vary.items():
            if not low < high:
                raise ValueError(
                    f"the bounds of '{key}' are empty: expected a lower and then a higher number, "
                    f"found {low:g} and {high:g}"
                )
        if self.topology and self.topology[0] in (VOID, self.topology[1]):
            raise ValueError(f"'topology' names a region, and then another one or '{VOID}'")
        for key in self.given(*(() if self.topology else ("grid", "shares", "feature"))):
            raise ValueError(f"'{key}' needs a 'topology'")
        return self
