"""Objectives and constraints: formulas in the numbers of a summary, by their dotted names."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.case.design import DesignTable
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.expressions.formula import parse_key
from vme_fenicsx.expressions.symbolic import derivative, evaluate, symbol

Numbers = Mapping[str, float]
# The distance of a curve from `design.target`.
MISMATCH = "mismatch"
# An equation holds within this share of its larger side.
_EQUAL = 1e-3

_NAME = re.compile(
    r"""(?<![\w.])(?: gap\s*\(\s*(?P<band>\d{1,3})\s*\)
        | (?!pi\b)[^\W\d]\w*+(?:\.\w++|\."[^"]*"|\[\d+\])*+(?!\s*\() )""",
    re.VERBOSE,
)


def gap_band(name: str) -> int | None:
    """The n of the name gap(n)."""
    return int(name[4:-1]) if re.fullmatch(r"gap\(\d+\)", name) else None


class Formula:
    """A formula in named numbers. It is parsed, and never run as Python.

    Attributes:
        names: Those that it uses, in their plain spelling: `a.0` for `a[0]`.
    """

    def __init__(self, key: str, text: str) -> None:
        self.key, self.text = key, text
        aliases: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            name = re.sub(r"\[(\d+)\]", r".\1", match[0]).replace('"', "")
            if match["band"]:
                if not int(match["band"]):
                    raise InputError(f"{key}: bands count from 1, so there is no gap(0).")
                name = f"gap({int(match['band'])})"
            return aliases.setdefault(name, f"number_{len(aliases)}_")

        plain = _NAME.sub(alias, text)
        try:
            self._expression = parse_key(key, plain, list(aliases.values()))
        except InputError as error:
            message = str(error)
            for name, short in aliases.items():
                message = message.replace(short, name)
            raise InputError(message) from None
        self._aliases, self.names = aliases, list(aliases)

    def _values(self, numbers: Numbers) -> dict[str, np.float64]:
        return {short: np.float64(numbers[name]) for name, short in self._aliases.items()}

    def __call__(self, numbers: Numbers) -> float:
        """Its value, which may not be finite."""
        with np.errstate(all="ignore"):
            return float(evaluate([self._expression], self._values(numbers))[0])

    def slopes(self, numbers: Numbers) -> dict[str, float]:
        """Its derivative by each of its names."""
        outputs = [derivative(self._expression, symbol(short)) for short in self._aliases.values()]
        with np.errstate(all="ignore"):
            slopes = evaluate(outputs, self._values(numbers))
        return dict(zip(self.names, map(float, slopes), strict=True))

    def check(self, numbers: Numbers, lacks: str) -> None:
        """Refuse a name that is not among some numbers, with words such as "bands has no"."""
        for name in (name for name in self.names if name not in numbers):
            raise InputError(
                f"{self.key}: vme {lacks} '{name}' for this case. {suggestion(name, numbers)}"
            )


@dataclass(frozen=True)
class Constraint:
    """The demand that one formula is at most another, or with some slack equal to it."""

    text: str
    low: Formula
    high: Formula
    slack: float = 0.0

    def scale(self, numbers: Numbers) -> float:
        """The size of its limit, or else of its sides."""
        sizes = [abs(side(numbers)) for side in (self.low, self.high) if not side.names]
        return max(sizes, default=0) or max(abs(self.low(numbers)), abs(self.high(numbers))) or 1.0

    def excess(self, numbers: Numbers) -> float:
        """By how much it is broken. That is at most 0 where it holds."""
        return self.low(numbers) - self.high(numbers) - self.slack * self.scale(numbers)

    def slopes(self, numbers: Numbers) -> dict[str, float]:
        """The derivatives of `excess` by name."""
        low, high = self.low.slopes(numbers), self.high.slopes(numbers)
        return {name: low.get(name, 0) - high.get(name, 0) for name in low | high}


def _constraints(key: str, text: str) -> Iterable[Constraint]:
    parts = re.split(r"(<=?|>=?|==?)(?![^(]*\))", text.replace("≤", "<=").replace("≥", ">="))
    if len(parts) < 3:
        raise InputError(f"{key}: expected a comparison such as 'density <= 0.5', found '{text}'.")
    sides = [Formula(key, side) for side in parts[::2]]
    for left, sign, right in zip(sides, parts[1::2], sides[1:], strict=False):
        slack = _EQUAL * (sign[0] == "=")
        if sign[0] != ">":
            yield Constraint(text, left, right, slack)
        if sign[0] != "<":
            yield Constraint(text, right, left, slack)


class Goal:
    """The objective and the constraints of a `[design]`.

    Attributes:
        sign: Makes the objective one to be minimised.
        names: All numbers that they use.
    """

    def __init__(self, table: DesignTable) -> None:
        text = table.maximize or table.minimize or (MISMATCH if table.target else None)
        if not text:
            raise InputError("design: expected 'maximize' or 'minimize', or a 'target' to match.")
        self.sign = -1.0 if table.maximize else 1.0
        self.objective = Formula(f"design.{'maximize' if table.maximize else 'minimize'}", text)
        if not self.objective.names:
            raise InputError(f"{self.objective.key}: the formula '{text}' names no result.")
        self.constraints = [
            constraint
            for number, text in enumerate(table.constraints)
            for constraint in _constraints(f"design.constraints[{number}]", text)
        ]
        self.formulas = [self.objective, *(f for c in self.constraints for f in (c.low, c.high))]
        self.names = list(dict.fromkeys(name for f in self.formulas for name in f.names))

    def check(self, numbers: Numbers, command: str) -> None:
        """Refuse a name that is not among a command's numbers."""
        for formula in self.formulas:
            formula.check(numbers, f"{command} gives no number")

    def values(self, numbers: Numbers) -> Floats:
        """What is to be minimised, and then the excess of each constraint."""
        excesses = (constraint.excess(numbers) for constraint in self.constraints)
        return np.array([self.sign * self.objective(numbers), *excesses])

    def scales(self, numbers: Numbers) -> Floats:
        """A typical size for each of `values`."""
        sizes = [abs(self.objective(numbers)), *(c.scale(numbers) for c in self.constraints)]
        return np.array([size if 0 < size < math.inf else 1.0 for size in sizes])

    def slopes(self, numbers: Numbers) -> Floats:
        """The derivatives of `values` (rows) by `names` (columns)."""
        rows = [self.objective.slopes(numbers), *(c.slopes(numbers) for c in self.constraints)]
        slopes = np.array([[row.get(name, 0.0) for name in self.names] for row in rows])
        slopes[0] *= self.sign
        return slopes

    def violation(self, numbers: Numbers) -> float:
        """The largest relative excess of a constraint, or 0 if all hold to round-off."""
        worst = (self.values(numbers) / self.scales(numbers))[1:].max(initial=0)
        return float(worst) if worst > 1e-12 else 0.0

    def rank(self, numbers: Numbers | None) -> tuple[float, float]:
        """Sorts designs from the best to those that failed."""
        if numbers is None or not np.isfinite(values := self.values(numbers)).all():
            return math.inf, math.inf
        return self.violation(numbers), float(values[0])

    def broken(self, numbers: Numbers) -> str:
        """Words for the constraint that is broken most."""
        worst = self.constraints[(self.values(numbers) / self.scales(numbers))[1:].argmax()]
        names = dict.fromkeys(worst.low.names + worst.high.names)
        return f"'{worst.text}', with {', '.join(f'{n} = {numbers[n]:.6g}' for n in names)}"
