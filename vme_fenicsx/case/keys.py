"""The kinds of value that the tables of a case share."""

import os
import re
import unicodedata
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictFloat,
    StrictInt,
    ValidationInfo,
    model_validator,
)

from vme_fenicsx.case import held
from vme_fenicsx.errors import suggestion


class Table(BaseModel):
    """A table of a case. A key that it does not know is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), cls.model_fields)}")
        return data

    def given(self, *keys: str) -> list[str]:
        """Those of some keys that the case sets."""
        return [k for k in keys if k in self.model_fields_set and getattr(self, k) is not None]


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _named(value: Any) -> Any:
    if isinstance(value, str) and re.search(r"[\x00-\x1f\x7f]", value):
        raise ValueError("a name may hold no line break or other control character")
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    return str(value) if type(value) is int else value


def _beside_case(path: Path, info: ValidationInfo) -> Path:
    """The file as it is named, or else as a Windows, macOS or shell user may have meant it."""
    folder = (info.context or {}).get("folder", Path())
    if "\0" in str(path):
        raise ValueError("a path may hold no null character")
    plain = os.path.expanduser(str(path).replace("\\", "/"))
    spellings = [folder / name for name in (path, plain, unicodedata.normalize("NFD", plain))]
    return next(filter(os.path.exists, spellings), spellings[0]).absolute()


def _held(value: Any, info: ValidationInfo) -> Any:
    """The temporary file of a value that is in memory. `load_case` keeps its folder."""
    if isinstance(value, str | int | float) or "held" not in (info.context or {}):
        return value
    if isinstance(value, os.PathLike):
        folder = held.holder(Path(value))
    else:
        folder = held.HeldFolder()
        value = held.write(value, info.field_name or "", folder.path)
    if folder:
        info.context["held"].append(folder)  # type: ignore[index]
    return value


# Options may be written in any letter case, a list of one as its item, and a name as a number.
AnyCase = BeforeValidator(_lower)
OneOrMore = BeforeValidator(_listed)
Name = Annotated[str, BeforeValidator(_named), Field(min_length=1)]
File = Annotated[Path, BeforeValidator(_held), AfterValidator(_beside_case)]

Number = StrictFloat
Positive = Annotated[StrictFloat, Field(gt=0)]
NotNegative = Annotated[StrictFloat, Field(ge=0)]
Count = Annotated[StrictInt, Field(gt=0, lt=2**63)]
Formula = StrictFloat | str
