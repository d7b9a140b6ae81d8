"""The estimate of the discretisation error that a summary holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """Relative errors by name, and the warnings on those that are too large.

    Attributes:
        causes: The errors that make up one of the parts. They may cancel.
        step: The longest time step that keeps the phase, if the errors are for that.
    """

    parts: dict[str, Any]
    warnings: list[str]
    causes: dict[str, float] = field(default_factory=dict)
    step: float | None = None

    @property
    def total(self) -> float | None:
        """The largest error, or None if there is no estimate."""
        return max((float(np.max(part)) for part in self.parts.values()), default=None)

    def summary(self) -> dict[str, Any]:
        """The entry `discretisation_error` of a summary."""
        return {"total": self.total, **self.parts, **self.causes}
