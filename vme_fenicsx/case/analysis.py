"""The tables of the commands other than `vme run`."""

import itertools
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    StrictBool,
    StrictFloat,
    StrictInt,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from vme_fenicsx.case.held import is_pair
from vme_fenicsx.case.keys import (
    AnyCase,
    Count,
    File,
    Name,
    NotNegative,
    Number,
    OneOrMore,
    Positive,
    Table,
)
from vme_fenicsx.errors import suggestion
from vme_fenicsx.model.units import BASE_UNITS

Axis = Annotated[Literal["x", "y", "z"], AnyCase]
Space = Annotated[Literal["vme", "reduced", "coarse"], AnyCase]
Mass = Annotated[Literal["blended", "consistent", "lumped"], AnyCase]
MOST_FREQUENCIES = 100_000


def _spread(value: Any) -> Any:
    """The list that `{ from, to, count }` stands for."""
    if not isinstance(value, dict):
        return value if isinstance(value, list | tuple) else [value]
    keys = ("from", "to", "count")
    for key in value.keys() - keys:
        raise ValueError(f"unknown key '{key}'. {suggestion(str(key), keys)}")
    first, last, count = map(value.get, keys)
    if not all(type(end) is int or isinstance(end, float) for end in (first, last)):
        raise ValueError("expected a list, or numbers for 'from', 'to' and 'count'")
    if type(count) is not int or not 1 <= count <= MOST_FREQUENCIES:
        raise ValueError(f"expected a 'count' from 1 to {MOST_FREQUENCIES:,}, found {count!r}")
    if count == 1 and first != last:
        raise ValueError("a 'count' of 1 cannot reach from one frequency to another")
    return [first + (last - first) * i / (count - 1) for i in range(count - 1)] + [last]  # type: ignore[operator]


Frequencies = Annotated[
    list[NotNegative], BeforeValidator(_spread), Field(min_length=1, max_length=MOST_FREQUENCIES)
]


def _counts(value: Any) -> Any:
    if isinstance(value, str) and value != "auto":
        raise ValueError("expected 'auto', or a number of tiles for each axis")
    return value


class BandsTable(Table):
    """`[bands]`."""

    count: Annotated[StrictInt, Field(ge=1, le=200)] = 10
    path: Annotated[list[str | Annotated[list[Number], OneOrMore]], Field(min_length=2)] | None = (
        None
    )
    points: Annotated[StrictInt, Field(ge=2, le=10_000)] = 37
    zone_grid: Annotated[StrictInt, Field(ge=0, le=64)] | None = None
    periodic: Annotated[list[Axis], OneOrMore, Field(min_length=1)] | None = None
    mass: Mass = "blended"
    overlay: Annotated[list[Space], OneOrMore] = Field(default_factory=list)
    stretch: Annotated[list[Positive | Literal["free"] | list[Number]], OneOrMore] | None = None
    supercell: Annotated[
        Annotated[list[Count], OneOrMore] | Literal["auto"] | None,
        BeforeValidator(_counts),
        AnyCase,
    ] = None
    refine: StrictBool | None = None
    attenuation: Frequencies | None = None
    attenuation_axis: Axis | None = None


class ModesTable(Table):
    """`[modes]`."""

    count: Annotated[StrictInt, Field(ge=1, le=1000)] = 10
    mass: Mass = "blended"


class HarmonicTable(Table):
    """`[harmonic]`."""

    frequencies: Frequencies | None = None
    mass: Mass = "blended"
    shapes: StrictBool = False


class TransmissionTable(Table):
    """`[transmission]`."""

    wave: Annotated[Literal["longitudinal", "shear", "shear-x", "shear-y", "shear-z"], AnyCase] = (
        "longitudinal"
    )
    axis: Axis = "x"
    amplitudes: Annotated[
        list[Annotated[StrictFloat, Field(ge=1e-9, lt=1)]], OneOrMore, Field(min_length=1)
    ] = Field(default_factory=lambda: [1e-6])
    frequency: Positive | None = None
    cycles: Annotated[StrictFloat, Field(ge=2)] | None = None
    duration: Positive | None = None
    lead: Name | None = None
    lead_tiles: Annotated[StrictInt, Field(ge=1, le=1000)] | None = None


class MeasuredFile(Table):
    """A testing machine's record of one specimen or of several."""

    file: File
    column: str | None = None
    over: str | None = None
    kind: Annotated[Literal["force-displacement", "stress-strain"], AnyCase] | None = None
    scale: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None


def _curve_in_memory(value: Any) -> Any:
    return {"file": value, "kind": "stress-strain"} if is_pair(value) else value


def file_by_name(value: Any) -> Any:
    return {"file": value} if isinstance(value, str | Path) else value


def _kind_of(value: Any) -> str:
    """The member of a union that a value is meant for, so that a message speaks of that one."""
    return "(list)" if isinstance(value, list | tuple) else "(number)"


_Speed = Annotated[
    Annotated[Positive, Tag("(number)")] | Annotated[Literal["quasi-static"], Tag("(word)")],
    Discriminator(lambda value: "(word)" if isinstance(value, str) else "(number)"),
    AnyCase,
]
# The platen's motion becomes one formula, whose length is limited.
_Cycles = Annotated[
    list[Annotated[StrictFloat, Field(ge=0, lt=1)]], Field(min_length=1, max_length=40)
]
_Strain = Annotated[
    Annotated[StrictFloat, Field(gt=0, lt=1), Tag("(number)")] | Annotated[_Cycles, Tag("(list)")],
    Discriminator(_kind_of),
]


class CrushTable(Table):
    """`[crush]`."""

    axis: Axis | None = None
    speed: _Speed | None = None
    strain_rate: Positive | None = None
    strain: _Strain = 0.7
    mass: Positive | None = None
    rise: NotNegative | None = None
    ends: Annotated[Literal["contact", "bonded"], AnyCase] = "contact"
    lateral: Annotated[Literal["fixed", "free"], AnyCase] = "fixed"
    error_limit: Annotated[StrictFloat, Field(ge=0.025)] = 0.05
    plateau_error: NotNegative | None = None
    filter: Positive | None = None
    measured: Annotated[
        list[Annotated[MeasuredFile, BeforeValidator(file_by_name)]],
        OneOrMore,
        BeforeValidator(_curve_in_memory),
    ] = Field(default_factory=list)

    @property
    def strains(self) -> list[float]:
        """The strains to which the platen goes, one after the other."""
        return self.strain if isinstance(self.strain, list) else [self.strain]

    @model_validator(mode="after")
    def _one_test(self) -> Self:
        driven = {
            "'rise'": self.rise,
            "speed = 'quasi-static'": self.speed == "quasi-static",
            "'strain_rate'": self.strain_rate,
            "a list of strains": len(self.strains) > 1,
            "ends = 'bonded'": self.ends == "bonded",
        }
        for words in (words for words, given in driven.items() if given and self.mass):
            raise ValueError(f"{words} is for a driven platen; one with a 'mass' falls freely")
        if any(a == b for a, b in itertools.pairwise([0, *self.strains])):
            raise ValueError(
                "each 'strain' must differ from the one before it, and the first from 0"
            )
        if self.ends == "bonded" and self.lateral == "free":
            raise ValueError("ends = 'bonded' holds the sides, so 'lateral' cannot be 'free'")
        return self


class UnitsTable(Table):
    """`[units]`: the units that the case's numbers are in, for the labels of pictures."""

    length: str
    mass: str
    time: str

    @field_validator("length", "mass", "time")
    @classmethod
    def _known(cls, name: str, info: ValidationInfo) -> str:
        known = BASE_UNITS[str(info.field_name)]
        # Letter case matters here: a Mg is not a mg.
        plain = name.strip().replace("\N{MICRO SIGN}", "u").replace("μ", "u").replace("tonne", "t")
        if plain not in known:
            raise ValueError(f"expected one of {', '.join(known)}")
        return plain


class AnalysisTables(Table):
    """The part of a case that only those commands use."""

    bands: BandsTable = BandsTable()
    transmission: TransmissionTable = TransmissionTable()
    crush: CrushTable = CrushTable()
    modes: ModesTable = ModesTable()
    harmonic: HarmonicTable = HarmonicTable()
    units: UnitsTable | None = None
