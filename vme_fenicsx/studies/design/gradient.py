"""The function `gradient`."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.case.load import CaseSource, as_case, load_case
from vme_fenicsx.case.schema import Case
from vme_fenicsx.case.settings import key_parts
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.discretise.cell import build_mesh
from vme_fenicsx.discretise.fracture import for_study
from vme_fenicsx.discretise.motion import Motion, motion_of, moved
from vme_fenicsx.discretise.tile_map import is_structure
from vme_fenicsx.errors import InputError, naming, suggestion
from vme_fenicsx.model.mesh import CellMesh
from vme_fenicsx.parallel import abort_on_bug, on_root, one_thread
from vme_fenicsx.studies.design.goal import Formula, Numbers
from vme_fenicsx.studies.design.linearised import LINEARISED, NoGradient, Variant
from vme_fenicsx.studies.design.shares import SharesProblem

SHARES = "design.shares"
# The tables whose numbers have derivatives.
_TABLES = ("cell", "materials", "tile_materials", "boundary", "body")
# The relative change of a key over which the forces and energies of a fixed state are compared.
_STEP = 1e-4


def gradient(
    case: CaseSource,
    command: str,
    objective: str,
    keys: Sequence[str],
    *,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> tuple[float, dict[str, Any]]:
    """An objective and its derivatives. Every rank of `comm` must call this.

    Args:
        command: "homogenize", "bands", "modes", "harmonic" or "static".
        objective: A formula in the numbers of that command's summary, by dotted name.
        keys: Dotted keys of numbers in the case, or "design.shares".

    Returns:
        The objective's value, and its derivative by each key. That by the shares is an array.

    Raises:
        InputError: The case cannot be used, or the objective has no derivative by a key.
        SimulationError: The case has no solution.
    """
    keys = [keys] if isinstance(keys, str) else list(keys)

    def differentiate(loaded: Case) -> tuple[float, dict[str, Any]]:
        formula = Formula("objective", objective)
        if not formula.names:
            raise InputError(f"objective: the formula '{objective}' names no result.")
        if SHARES in keys:
            for key in set(keys) - {SHARES}:
                raise InputError(f"{key}: ask for {SHARES} in a call of its own.")
            problem = SharesProblem(loaded, command)
            found, rates = problem.solve(problem.given, formula.names)
        else:
            found, rates = derivatives(loaded, command, formula.names, keys, steady=True)
        formula.check(found, f"{command} has no gradient of")
        total = sum(slope * rates[name] for name, slope in formula.slopes(found).items())
        by_key = [total] if SHARES in keys else np.asarray(total).tolist()
        return formula(found), dict(zip(keys, by_key, strict=True))

    with abort_on_bug(comm), one_thread(), naming(case):
        return on_root(comm, lambda: differentiate(as_case(case)))


def value_of(case: Case, key: str) -> float | None:
    """The number that a dotted key has, if it has one."""
    value: Any = case.model_dump(exclude_none=True)
    for part in key_parts(key):
        if isinstance(value, list) and part.isdecimal() and int(part) < len(value):
            value = value[int(part)]
        elif isinstance(value, dict) and part in value:
            value = value[part]
        else:
            return None
    return value if isinstance(value, float) else None


def with_values(case: Case, values: dict[str, float]) -> Case:
    """A case with other numbers. The layers of a laminate that are not given share what is left."""
    layers = {
        f"cell.layers.{n}.fraction": own.fraction for n, own in enumerate(case.cell.layers or ())
    }
    given = {".".join(key_parts(key)): value for key, value in values.items()}
    if own := {key: given[key] for key in layers if key in given}:
        rest = {key: share for key, share in layers.items() if key not in own} or own
        left = 1 if rest is own else 1 - sum(own.values())
        values = values | {key: left * share / sum(rest.values()) for key, share in rest.items()}
    return load_case(case, values) if values else case


class _Shapes:
    """The mesh of a case, and its motion by some keys of `[cell]`.

    Args:
        steady: Whether a mesh that its mesher does not move smoothly is made for the keys' values
            in two digits, and moved from there. Results are then smooth between those values.
    """

    mesh: CellMesh
    motions: dict[str, Motion]

    def __init__(self, case: Case, command: str, values: dict[str, float], steady: bool) -> None:
        self._case, self._lattice = case, command in ("homogenize", "bands")
        self._meshed(values)
        if steady and not all(motion.smooth for motion in self.motions.values()):
            rounded = {key: float(f"{value:.2g}") for key, value in values.items()}
            try:
                self._meshed(rounded)
            except InputError:  # The rounded shape does not fit its cell.
                return
            for key, value in values.items():
                self.mesh = moved(self.mesh, self.motions[key], value - rounded[key])

    def _make(self, values: dict[str, float]) -> CellMesh:
        case = with_values(self._case, values)
        repeats = (self._lattice and case.bands.periodic) or AXES
        endless = self._lattice and set(repeats) == set(AXES)
        return build_mesh(case.cell, case.materials, repeats, endless)

    def _meshed(self, values: dict[str, float]) -> None:
        mesh, motions = self._make(values), dict[str, Motion]()
        for key, value in values.items():
            if not (found := motion_of(mesh, value, lambda x, k=key: self._make(values | {k: x}))):  # type: ignore[misc]
                raise NoGradient(
                    f"{key} has no gradient for this cell: its surface is meshed anew after any "
                    "change. vme optimize varies it without one."
                )
            motions[key] = found
        self.mesh, self.motions = mesh, motions


def derivatives(
    case: Case, command: str, names: Collection[str], keys: Sequence[str], steady: bool = False
) -> tuple[Numbers, dict[str, Floats]]:
    """The numbers of a command that have derivatives, and those of some by each key. On one rank.

    No derivative is found if a name is not among the numbers.

    Raises:
        NoGradient: The command, the case or a key has none.
    """
    if command not in LINEARISED:
        raise NoGradient(f"vme {command} has no gradient. {suggestion(command, LINEARISED)}")
    if is_structure(case):
        raise NoGradient("A structure of several cells, graded cells or sheets has no gradient.")
    case, values = for_study(case, command), {}
    for key in keys:
        if (value := value_of(case, key)) is None:
            raise InputError(f"{key}: expected a key to which the case gives a real number.")
        if key_parts(key)[0] not in _TABLES:
            raise NoGradient(f"{key} has no gradient. The keys of {', '.join(_TABLES)} have.")
        values[key] = value
    shapes = _Shapes(
        case, command, {k: v for k, v in values.items() if key_parts(k)[0] == "cell"}, steady
    )
    rule = case.cell.degree, case.cell.quadrature_degree
    base, spans = Variant(case, unit_cell(shapes.mesh, *rule)), []

    def changed(key: str, change: float) -> Variant:
        if key in shapes.motions:
            return Variant(case, unit_cell(moved(shapes.mesh, shapes.motions[key], change), *rule))
        return Variant(load_case(case, {key: values[key] + change}), base.cell)

    def others() -> Iterator[Variant]:
        for key, value in values.items():
            if value or key in shapes.motions:
                step = _STEP * (abs(value) or 1)
                ends = step, -step
            else:  # Most keys that may be 0 may be no less.
                ends = _STEP**2, 0.0
            spans.append(ends[0] - ends[1])
            yield from (changed(key, change) for change in ends)

    with closing(LINEARISED[command](base, others(), names)) as solved:
        found = next(solved)
        if not set(names) <= set(found):
            return found, {}
        near = np.array([[own[name] for name in names] for own in solved])
    rates = (near[::2] - near[1::2]).T.reshape(len(names), len(spans)) / spans
    return found, dict(zip(names, rates, strict=True))
