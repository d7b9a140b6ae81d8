"""The method of a run, and the table of what each method supports."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

Feature = Literal[
    "history", "smoothing", "element lanes", "contact", "mass scaling", "several cells",
    "empty tiles", "preload", "imperfection", "sleep", "implicit scheme", "new start", "patch",
    "training", "prepared file", "map", "fracture",
]  # fmt: skip

# The methods that solve for a fine scale by itself have only plain elements in one cell.
_SEPARATED: set[Feature] = {
    "history", "smoothing", "element lanes", "mass scaling", "several cells", "sleep",
    "prepared file", "map", "fracture",
}  # fmt: skip
# The published formulation follows the paper in every detail.
_PUBLISHED: set[Feature] = {"empty tiles", "preload", "sleep", "new start", "prepared file"}

# What each setting rules out. A method supports all that none of its settings rules out. A "new
# start" is that of a run which turns out to need a viscosity or an imperfection.
_LACKS: dict[str, set[Feature]] = {
    "vme": {"training"},
    "dns": {"training", "patch"},
    "coarse": {
        "training", "contact", "mass scaling", "several cells", "preload", "map", "fracture",
    },
    "adaptive": {"patch", "preload", "implicit scheme", "prepared file"},
    "reduced": {
        "patch", "history", "smoothing", "element lanes", "contact", "mass scaling",
        "several cells", "preload", "imperfection", "implicit scheme", "prepared file", "map",
        "fracture",
    },
    "ei-ssm": _SEPARATED | {"contact"},
    "split": _SEPARATED,
    "published": _SEPARATED | _PUBLISHED | {"contact"},
    "published coarse": _PUBLISHED,
    "given patch": {"several cells", "map", "fracture"},
    "dolfinx": {"imperfection", "element lanes", "prepared file", "map", "fracture"},
}  # fmt: skip


@dataclass(frozen=True)
class MethodSettings:
    """The keys of `[method]` and the scheme, as `docs/case.md` explains them.

    Attributes:
        coupling: The one that the method really uses.
        tolerance_given: Whether the case sets the reduced cell's tolerance.
    """

    name: Literal["vme", "dns", "coarse", "reduced", "adaptive"]
    scheme: Literal["ee-cdm", "ee-ssm", "ei-ssm"]
    coupling: Literal["exact", "split", "published"]
    kernel: Literal["vector", "dolfinx"]
    coarse_elements: int | None
    coarse_degree: int | None
    mass_scaling: float | Literal["auto"]
    sleep: bool | None
    split_tolerance: float
    split_iterations: int
    solver: Literal["newton", "anderson"]
    solver_tolerance: float | None
    peak_strain: float | None
    shortest_wavelength: float | None
    tolerance: float
    tolerance_given: bool
    petsc_options: dict[str, Any] = field(default_factory=dict, metadata={"saved": False})
    cell_folder: Path | None = field(default=None, metadata={"saved": False})

    @property
    def implicit(self) -> bool:
        """Whether there is an implicit fine scale. Without a fine scale, EI-SSM is EE-SSM."""
        return self.scheme == "ei-ssm" and self.name != "coarse"

    @property
    def separated(self) -> bool:
        """Whether the two scales are solved for apart, or as the paper does."""
        return self.implicit or self.coupling != "exact"

    @property
    def reduces(self) -> bool:
        """Whether tiles may be reduced."""
        return not self.lacks("training")

    def _settings(self) -> Iterator[tuple[str, str]]:
        """The rows of the table that apply, each with the words for its setting."""
        yield self.name, f"method.name = '{self.name}'"
        if self.implicit:
            yield "ei-ssm", "time.scheme = 'ei-ssm'"
        if self.coupling != "exact":
            row = self.coupling if self.name == "vme" else "published coarse"
            yield row, f"method.coupling = '{self.coupling}'"
        if self.name == "vme" and (self.coarse_elements or self.coarse_degree):
            yield "given patch", f"method.coarse_{'elements' if self.coarse_elements else 'degree'}"
        if self.kernel == "dolfinx":
            yield "dolfinx", "method.kernel = 'dolfinx'"

    def lacks(self, feature: Feature) -> str | None:
        """The words for the first setting that rules a feature out, if there is one."""
        return next((words for row, words in self._settings() if feature in _LACKS[row]), None)
