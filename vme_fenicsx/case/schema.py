"""The case: all that describes a simulation. `docs/case.md` explains every key."""

import json
import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    StrictBool,
    StrictFloat,
    StrictInt,
    model_validator,
)

from vme_fenicsx.case.analysis import AnalysisTables
from vme_fenicsx.case.cells import CellTable
from vme_fenicsx.case.contact import ContactTable, RigidTable
from vme_fenicsx.case.design import DesignTable
from vme_fenicsx.case.held import HeldFolder
from vme_fenicsx.case.keys import (
    AnyCase,
    Count,
    File,
    Formula,
    Name,
    NotNegative,
    Number,
    OneOrMore,
    Positive,
    Table,
)
from vme_fenicsx.case.loads import BodyTable, BoundaryTable, InitialTable
from vme_fenicsx.case.materials import MaterialTable, TileMaterialTable
from vme_fenicsx.case.structure import SheetTable, TileCellTable, TileChoice
from vme_fenicsx.model.quantities import FrameField, Quantity

# Stands for a `time.end` that a crush test is to choose.
NO_END = 1e300
Tolerance = Annotated[StrictFloat, Field(gt=0, lt=1)]


class DomainTable(Table):
    """`[domain]`."""

    tiles: Annotated[list[Count], OneOrMore]
    origin: Annotated[list[Number], OneOrMore] | None = None
    periodic: Annotated[list[Annotated[Literal["x", "y", "z"], AnyCase]], OneOrMore] = Field(
        default_factory=list
    )
    map: dict[Literal["x", "y", "z"], Formula] | Annotated[list[Formula], OneOrMore] | None = None
    fill: File | None = None
    fill_scale: Positive | None = None


class ViscosityTable(Table):
    """`[viscosity]`: bulk viscosity. Without the table, only a run that finds a shock has it."""

    linear: NotNegative = 0.15
    quadratic: NotNegative = 1.5


class ImperfectionTable(Table):
    """`[imperfection]`."""

    amplitude: Annotated[StrictFloat, Field(ge=0, le=0.05)] = 0.0
    bow: Annotated[StrictFloat, Field(ge=0, le=0.05)] = 0.0
    seed: Annotated[StrictInt, Field(ge=0, lt=2**63)] = 0


class ReducedKeys(Table):
    """The part of `[method]` that only `reduced` and `adaptive` use."""

    peak_strain: Annotated[StrictFloat, Field(ge=1e-6, lt=1)] | None = None
    shortest_wavelength: Positive | None = None
    tolerance: Annotated[StrictFloat, Field(ge=1e-4, le=0.2)] = 0.01
    cell_folder: File | None = None


def _factor(value: Any) -> Any:
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (1 <= value <= 1000 if number else value == "auto"):
        raise ValueError("expected 'auto' or a factor from 1 to 1000")
    return value


class MethodTable(ReducedKeys):
    """`[method]`."""

    name: Annotated[Literal["vme", "dns", "coarse", "reduced", "adaptive"], AnyCase] = "vme"
    coarse_elements: Annotated[StrictInt, Field(ge=1, le=256)] | None = None
    coarse_degree: Annotated[StrictInt, Field(ge=1, le=16)] | None = None
    coupling: Annotated[Literal["exact", "split", "published"], AnyCase] = "exact"
    split_tolerance: Tolerance = 1e-3
    split_iterations: Count = 5000
    solver: Annotated[Literal["newton", "anderson"], AnyCase] = "newton"
    solver_tolerance: Tolerance | None = None
    petsc_options: dict[str, bool | int | float | str] = Field(default_factory=dict)
    kernel: Annotated[Literal["vector", "dolfinx"], AnyCase] = "vector"
    mass_scaling: Annotated[float | Literal["auto"], BeforeValidator(_factor), AnyCase] = 1.0
    sleep: StrictBool | None = None


class TimeTable(Table):
    """`[time]`."""

    end: Positive
    scheme: Annotated[Literal["ee-cdm", "ee-ssm", "ei-ssm"], AnyCase] = "ee-ssm"
    cfl: Positive | None = None
    step: Positive | None = None
    max_step: Positive | None = None
    substep_ratio: Annotated[StrictFloat, Field(ge=0.5, le=0.6)] = 0.54

    @model_validator(mode="after")
    def _one_step(self) -> Self:
        if self.cfl and self.step:
            raise ValueError("expected 'cfl' or 'step', not both")
        return self


class LineTable(Table):
    """`[output.lines.NAME]`."""

    start: Annotated[list[Number], OneOrMore]
    end: Annotated[list[Number], OneOrMore]
    points: Annotated[StrictInt, Field(ge=2, le=10_000)] = 100
    quantities: Annotated[list[Quantity], OneOrMore, Field(min_length=1)] = Field(
        default_factory=lambda: list[Quantity](["velocity"])
    )


class OutputTable(Table):
    """`[output]`."""

    frames: Annotated[StrictInt, Field(ge=0, le=100_000)] = 50
    fields: Annotated[list[FrameField], OneOrMore] | None = None
    precision: Annotated[Literal["single", "double"], AnyCase] = "double"
    frame_tiles: TileChoice | None = None
    row_interval: Positive | None = None
    probes: dict[Name, list[Number] | str] = Field(default_factory=dict)
    gauges: dict[Name, Annotated[list[Number], OneOrMore]] = Field(default_factory=dict)
    lines: dict[Name, LineTable] = Field(default_factory=dict)
    samples: Annotated[StrictInt, Field(ge=1, le=10**7)] = 400
    checkpoint_seconds: Positive = 300.0
    error_limit: Positive = 0.02
    estimate: StrictBool = True
    gravity: Positive | None = None

    @property
    def mesh_limit(self) -> float:
        """`error_limit`, or infinity if no estimate is wanted."""
        return self.error_limit if self.estimate else math.inf


class Case(AnalysisTables):
    """A checked case, as `load_case` returns it. Its attributes are the tables of the file."""

    version: Literal[1] = 1
    cell: CellTable
    cells: dict[Name, CellTable] = Field(default_factory=dict)
    domain: DomainTable | None = None
    tile_cells: list[TileCellTable] = Field(default_factory=list)
    sheet: list[SheetTable] = Field(default_factory=list)
    materials: dict[Name, MaterialTable]
    tile_materials: list[TileMaterialTable] = Field(default_factory=list)
    imperfection: ImperfectionTable = ImperfectionTable()
    initial: InitialTable = InitialTable()
    boundary: list[BoundaryTable] = Field(default_factory=list)
    contact: ContactTable | None = None
    rigid: list[RigidTable] = Field(default_factory=list)
    body: BodyTable = BodyTable()
    viscosity: ViscosityTable | None = None
    method: MethodTable = MethodTable()
    time: TimeTable | None = None
    output: OutputTable = OutputTable()
    design: DesignTable | None = None
    _held: tuple[HeldFolder, ...] = PrivateAttr(())

    def __repr__(self) -> str:
        """The tables that the case sets, one on each line."""
        tables = self.model_dump(mode="json", exclude_unset=True)
        shown = (f"{name} = {json.dumps(t, ensure_ascii=False)}" for name, t in tables.items())
        return "\n  ".join(["Case", *(s if len(s) < 400 else f"{s[:400]} ..." for s in shown)])

    @model_validator(mode="before")
    @classmethod
    def _crush_needs_no_end(cls, data: Any) -> Any:
        if isinstance(data, dict) and "crush" in data and isinstance(data.get("time"), dict):
            return data | {"time": {"end": NO_END} | data["time"]}
        return data
