"""What every fit is given, and what it finds."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, StrictInt

from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.keys import AnyCase, Number, OneOrMore, Positive, Table
from vme_fenicsx.expressions.table_coupon import Coupon

# A fit with this relative error needs no more terms.
EXACT = 1e-4


class Settings(Table):
    """The keys of `--set`, as `docs/fit.md` explains them."""

    over: str | None = None
    column: str | None = None
    kind: Annotated[Literal["engineering", "true"], AnyCase] | None = None
    scale: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    density: Positive | None = None
    E: Positive | None = None
    nu: Annotated[Number, Field(gt=-1, lt=0.5)] | None = None
    terms: Annotated[StrictInt, Field(ge=1, le=8)] | None = None
    rates: Annotated[list[Positive], OneOrMore] | None = None
    reference_rate: Positive | None = None
    k: Annotated[Number, Field(ge=0, le=0)] | None = None
    strain: Positive | None = None


class Comparison(NamedTuple):
    """A test's stresses over some argument, and those of the fitted material."""

    name: str
    argument: Floats
    measured: Floats
    fitted: Floats

    @property
    def errors(self) -> Floats:
        """The differences, over the largest measured stress."""
        return (self.fitted - self.measured) / np.abs(self.measured).max()


@dataclass(frozen=True)
class Fitted:
    """A material that fits some tests.

    Attributes:
        material: Its table, without a density.
        constants: The numbers that were found, by name.
        labels: Of the argument and of the stress in the comparisons.
        notes: Sentences on what has been done or assumed.
    """

    material: dict[str, Any]
    constants: dict[str, Any]
    labels: tuple[str, str]
    comparisons: list[Comparison]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def error(self) -> float:
        """The root mean square of the errors. Every test counts alike."""
        return float(np.sqrt(np.mean([np.mean(own.errors**2) for own in self.comparisons])))


def rounded(value: float) -> float:
    """A constant as it is printed."""
    return float(f"{value:.6g}")


def stress_labels(coupon: Coupon) -> tuple[str, str]:
    """Those of a chart of a test's stress over its strain."""
    return "engineering strain", "true stress" if coupon.true else "nominal stress"


def file_notes(coupons: list[Coupon]) -> list[str]:
    """A sentence for each test whose numbers were changed."""
    return [f"In {own.path.name}, vme {'; '.join(own.notes)}." for own in coupons if own.notes]
