"""The names of a case's units, for labels. No number is ever converted."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

# Each unit that a case may name, as a power of ten of the SI unit.
BASE_UNITS = {
    "length": {"m": 0, "cm": -2, "mm": -3, "um": -6, "nm": -9},
    "mass": {"t": 3, "kg": 0, "g": -3, "mg": -6, "ug": -9, "ng": -12, "pg": -15},
    "time": {"s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12},
}
# The SI name of each derived unit, and its powers of length, mass and time.
_DERIVED = {
    "force": ("N", (1, 1, -2)),
    "stress": ("Pa", (-1, 1, -2)),
    "energy": ("J", (2, 1, -2)),
    "frequency": ("Hz", (0, 0, -1)),
}
_PREFIXES = dict(zip(range(-15, 13, 3), [*"fpnµm", "", *"kMGT"], strict=True))
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# The quantity of a key of a case or a summary, or of an array of the frames.
_KEYS = {
    "stress": r"stress(\.[xyz]{2})?$|\.(modulus|[EG](_[xyz]+)?|mises|s[xyz]{2})$",
    "length": r"^displacement|\.u[xyz]$|^cell\.(size|thickness|radius|depth)$",
    "velocity": r"^velocity|\.v[xyz]$|[._]speed$",
    "frequency": r"^(frequencies|gaps)\.|\.frequency$",
    "density": r"(^|^materials\..*\.)density$",
}


@dataclass(frozen=True)
class Units:
    """The units of a result.

    Attributes:
        base: The case's `[units]`, which is empty if it names none.
        dim: Forces and energies are per unit depth in 2D, and per unit area in 1D.
    """

    base: Mapping[str, str]
    dim: int = 3

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> "Units":
        return cls(summary.get("case", {}).get("units", {}), summary.get("dimension", 3))

    def name(self, quantity: str) -> str:
        """The unit of a quantity, such as "MPa" for "stress". It is empty if it is not known."""
        if not self.base:
            return ""
        length, mass, time = (self.base[kind].replace("u", "µ") for kind in BASE_UNITS)
        names = {"length": length, "time": time, "velocity": f"{length}/{time}"}
        names["density"] = f"{mass}/{length}³"
        if quantity not in _DERIVED:
            return names.get(quantity, "")
        symbol, powers = _DERIVED[quantity]
        exponents = (known[self.base[kind]] for kind, known in BASE_UNITS.items())
        power = sum(a * b for a, b in zip(powers, exponents, strict=True))
        prefix = _PREFIXES.get(power, f"10{str(power).translate(_SUPERSCRIPTS)} ")
        if quantity in ("force", "energy") and self.dim < 3:
            symbol += f"/{length}" if self.dim == 2 else f"/{length}²"
        return prefix + symbol

    def label(self, words: str, quantity: str | None = None) -> str:
        """An axis label, such as "time (ms)". The words name the quantity, unless it is given."""
        unit = self.name(quantity or words)
        if not unit and (quantity or words) == "frequency":
            unit = "cycles per unit time"
        return f"{words} ({unit})" if unit else words

    def label_of_key(self, words: str, key: str) -> str:
        """The same for a dotted key, whose name tells its quantity."""
        quantity = next((name for name, form in _KEYS.items() if re.search(form, key)), None)
        return self.label(words, quantity) if quantity and self.base else words

    def amount(self, number: str, quantity: str) -> str:
        """A number with its unit, such as "0.5 ms"."""
        return f"{number} {self.name(quantity)}".rstrip()
