"""The search for the best layout of two materials, or of one and void, on a grid.

The shares are filtered, and then projected ever more sharply on 0 and 1.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import nlopt
import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from vme_fenicsx.arrays import Bools, Floats
from vme_fenicsx.case.design import DesignTable
from vme_fenicsx.case.load import load_case
from vme_fenicsx.case.schema import Case
from vme_fenicsx.errors import InputError
from vme_fenicsx.parallel import on_root, together
from vme_fenicsx.studies.design.goal import Goal, Numbers
from vme_fenicsx.studies.design.history import History, Trial
from vme_fenicsx.studies.design.shares import SharesProblem
from vme_fenicsx.studies.workspace import Workspace

# The sharpness of the projection in each stage.
_STAGES = (4.0, 8.0, 16.0, 32.0)
# The level of the filtered shares above which a thinned copy of the design is solid.
_THINNED = 0.7
_BULK = "constants.bulk"


def _projected(filtered: Floats, sharpness: float, level: float = 0.5) -> tuple[Floats, Floats]:
    """Shares that are pushed away from a level, and their derivatives."""
    step, low = np.tanh(sharpness * (filtered - level)), np.tanh(sharpness * level)
    height = low + np.tanh(sharpness * (1 - level))
    return np.clip((low + step) / height, 0, 1), sharpness * (1 - step**2) / height


def _largest_piece(solid: Bools) -> Bools:
    """The voxels that are joined by faces to most others, within the cell or across its sides."""
    numbers = np.arange(solid.size).reshape(solid.shape)
    links = np.hstack(
        [
            [numbers[both], np.roll(numbers, 1, axis)[both]]
            for axis in range(solid.ndim)
            for both in [solid & np.roll(solid, 1, axis)]
        ]
    )
    graph = sp.coo_array((np.ones(links.shape[1]), tuple(links)), (solid.size,) * 2)
    labels = connected_components(graph, directed=False)[1].reshape(solid.shape)
    return solid & (labels == np.bincount(labels[solid], minlength=1).argmax())


class TopologySearch:
    """Every rank runs the same optimiser. They share the wave vectors of bands. Collective."""

    method = "MMA"

    def __init__(self, workspace: Workspace, case: Case, table: DesignTable, goal: Goal) -> None:
        self._case, self._goal, self._comm, self.first = case, goal, workspace.comm, case
        with together(self._comm):
            self._problem = problem = SharesProblem(case, table.command or "", self._comm)
        self.history = History(workspace, goal, table.evaluations or 200)
        counts, self._porous = np.array(problem.counts), len(problem.regions) == 1
        steps, side = (np.linalg.norm(v, axis=1) for v in (problem.edges, problem.lattice))
        self.feature = table.feature or float(max(2 * steps.max(), side.min() / 32))
        if not steps.max() * 0.999 <= self.feature <= side.min() / 3:
            raise InputError(
                f"design.feature: expected {steps.max():.4g} to {side.min() / 3:.4g}, which is one "
                f"voxel to a third of the cell, found {self.feature:g}."
            )
        index = np.moveaxis(np.indices(problem.counts), 0, -1)
        distance = np.linalg.norm(
            ((index + counts // 2) % counts - counts // 2) @ problem.edges, axis=-1
        )
        cone = np.maximum(1.25 * self.feature - distance, 0)
        self._filter = scipy.fft.rfftn(cone / cone.sum()).real
        widths = np.maximum(np.round(self.feature / steps), 1).astype(int)
        places = (np.moveaxis(np.indices(tuple(widths)), 0, -1) + 0.5) / widths - 0.5
        self._brush = np.linalg.norm(places, axis=-1) <= 0.5

        start, found = self._start(table)
        self._scales = goal.scales(found)
        if problem.command == "bands":  # A gap is a share already, and may start near 0.
            self._scales[0] = max(self._scales[0], 0.5)
        # Nothing else keeps a solid from falling into pieces if that widens a gap, or if the
        # direction of the pieces does not count.
        named = {name for name in goal.names if name.startswith("constants.")}
        self._guarded = self._porous and (problem.command == "bands" or bool(named - {_BULK}))
        self._least_bulk = (
            problem.kind[0].youngs_modulus * (steps / side).max() ** (len(counts) - 1) / 8
        )
        self.history.arrays.setdefault("shares", start)
        self.history.arrays.setdefault("stage", np.zeros(2, int))

    def _start(self, table: DesignTable) -> tuple[Floats, Numbers]:
        """`design.shares`, or else the best of some thicker and thinner copies of the cell.

        A uniform mix is a local optimum, so a start needs a pattern. A plain cell is given one.
        """
        problem, goal = self._problem, self._goal
        starts, counts = [problem.given], np.array(problem.counts)
        if not table.shares:
            index = np.moveaxis(np.indices(problem.counts), 0, -1)
            pattern = np.cos(2 * np.pi * (index + 0.5) / counts).mean(axis=-1)
            if problem.command == "homogenize":  # A closed pore is stiffer than open ones.
                pattern = np.linalg.norm((index + 0.5) / counts - 0.5, axis=-1)
            if np.ptp(problem.given):
                pattern = ndimage.gaussian_filter(problem.given, counts / 8, mode="wrap")
            noise = self._symmetric(np.random.default_rng(table.seed).normal(0, 0.1, counts))
            pattern = pattern / pattern.std() + noise
            levels = np.quantile(pattern, np.linspace(0.1, 0.9, 9))
            starts = [np.clip(0.5 + pattern - level, 0.05, 0.95) for level in levels]
        found = []
        for start in starts:
            shares = _projected(self._filtered(start), _STAGES[0])[0]
            found.append(problem.solve(shares, goal.names)[0])
            goal.check(found[-1], f"{table.command} with design.topology")
        return min(zip(starts, found, strict=True), key=lambda pair: goal.rank(pair[1]))

    def _symmetric(self, values: Floats) -> Floats:
        symmetries = self._problem.symmetries
        return np.mean([np.flip(values.transpose(order), axes) for order, axes in symmetries], 0)

    def _filtered(self, values: Floats) -> Floats:
        """This map is its own transpose. The standard path holds a gap only in a symmetric cell."""
        values = self._symmetric(values) if self._problem.command == "bands" else values
        return scipy.fft.irfftn(scipy.fft.rfftn(values) * self._filter, values.shape)

    def _evaluate(self, design: Floats, sharpness: float) -> tuple[Floats, Floats]:
        """The scaled objective and constraints, and their derivatives by the design."""
        problem, goal, filtered = self._problem, self._goal, self._filtered(design)
        shares, slopes = _projected(filtered, sharpness)
        found, rates = problem.solve(shares, goal.names)
        values = goal.values(found) / self._scales
        weights = goal.slopes(found) / self._scales[:, None]
        rows = [*np.tensordot(weights, [rates[name] for name in goal.names], 1) * slopes]
        if self._guarded:
            thinned, slopes = _projected(filtered, sharpness, _THINNED)
            own, rate = on_root(self._comm, lambda: problem.effective(thinned, [_BULK]))
            values = np.r_[values, np.log(self._least_bulk / own[_BULK]) / 4]
            rows.append(-rate[_BULK] * slopes / (4 * own[_BULK]))
        self.history.arrays["stage"][1] += 1
        self.history.add([Trial({"sharpness": sharpness}, {n: found[n] for n in goal.names})])
        return values, np.array([self._filtered(row).ravel() for row in rows])

    def _improve(self, sharpness: float, evaluations: int) -> None:
        arrays = self.history.arrays
        shape, size = arrays["shares"].shape, arrays["shares"].size
        # NLopt's first step suits derivatives of about 1, and these are of about 1 / size.
        scale, last = size / 4, dict[str, Any](best=(np.inf, np.inf))

        def solved(x: Floats) -> tuple[Floats, Floats]:
            if not np.array_equal(x, last.get("x", ())):
                values, rates = self._evaluate(x.reshape(shape), sharpness)
                last.update(x=x.copy(), values=scale * values, rates=scale * rates)
                if (rank := (values[1:].max(initial=1e-3), values[0])) < last["best"]:
                    last["best"], arrays["shares"] = rank, x.reshape(shape).copy()
            return last["values"], last["rates"]

        def objective(x: Floats, slopes: Floats) -> float:
            values, rates = solved(x)
            slopes[:] = rates[0, : len(slopes)]
            return float(values[0])

        def constraints(result: Floats, x: Floats, slopes: Floats) -> None:
            values, rates = solved(x)
            result[:] = values[1:]
            if slopes.size:
                slopes[:] = rates[1:]

        method = nlopt.opt(nlopt.LD_MMA, size)
        method.set_lower_bounds(0.0)
        method.set_upper_bounds(1.0)
        method.set_min_objective(objective)
        if count := len(self._goal.constraints) + self._guarded:
            method.add_inequality_mconstraint(constraints, [1e-4 * scale] * count)
        method.set_param("dual_ftol_rel", 1e-8)
        method.set_initial_step(min(0.15, 0.5 / sharpness))  # Longer ones may wipe out the pattern.
        method.set_maxeval(evaluations)
        method.set_ftol_abs(1e-6 * scale)
        with suppress(nlopt.RoundoffLimited):
            method.optimize(arrays["shares"].ravel())

    def run(self) -> None:
        """Go through the stages, from the one that a checkpoint is in."""
        place = self.history.arrays["stage"]
        while place[0] < len(_STAGES):
            if (left := self.history.budget // len(_STAGES) - int(place[1])) > 0:
                self._improve(_STAGES[place[0]], left)
            place[:] = place[0] + 1, 0

    def _layout(self, filtered: Floats, level: float) -> Bools:
        """Where the first material is, without gaps or parts that are thinner than the feature."""
        options = {"footprint": self._brush, "mode": "wrap"}
        first = ndimage.grey_closing((filtered > level).astype("u1"), **options)
        first = ndimage.grey_opening(first, **options) > 0
        return _largest_piece(first) if self._porous else first

    def _whole(self, shares: Floats) -> bool:
        """Whether a layout has any material, and holds together if it must."""
        if not (self._guarded and shares.any()):
            return bool(shares.any())
        return self._problem.effective(shares, [])[0][_BULK] > self._least_bulk / 10

    def _as_case(self, first: Bools) -> Case:
        case, problem = self._case, self._problem
        layout = np.where(first, 1, 0 if self._porous else 2).astype("u1")
        cell: dict[str, Any] = {"mesh": layout, "lattice": problem.lattice}
        cell |= {"void": [0]} if self._porous else {}
        cell |= {"plane": "stress"} if problem.plane_stress else {}
        cell |= {key: getattr(case.cell, key) for key in case.cell.given("smooth_volume")}
        materials = {
            str(number): case.materials[name]
            for number, name in enumerate(problem.regions, 1)
            if number in layout
        }
        return load_case(case, {"cell": cell, "materials": materials})

    def named(self, found: Numbers) -> dict[str, float]:
        """The numbers of a case of voxels, with the regions' names in place of their numbers."""
        regions = enumerate(self._problem.regions, 1)
        key = "volume_fractions.{}".format
        return {**found, **{key(name): found.get(key(number), 0.0) for number, name in regions}}

    def candidates(self, truths: list[Numbers | None]) -> Iterator[Case]:
        """Cases in black and white, from the level that is best on the grid.

        Args:
            truths: The caller adds the numbers of each case on its own mesh. Their difference from
                the grid's is allowed for in the choice of the next.
        """
        filtered, names = self._filtered(self.history.arrays["shares"]), self._goal.names
        known: dict[float, Numbers] = {}
        layouts: dict[bytes, Numbers] = {}
        offsets, tried = dict.fromkeys(names, 0.0), list[Numbers]()

        def rank(level: float) -> tuple[float, float]:
            layout = self._layout(filtered, level)
            if (key := layout.tobytes()) not in layouts:
                shares = layout.astype(float)
                layouts[key] = self._problem.solve(shares, names)[0] if self._whole(shares) else {}
            own = known[level] = layouts[key]
            if not own or any(own is other for other in tried):
                return self._goal.rank(None)
            return self._goal.rank({name: own[name] + offsets[name] for name in names})

        for _ in range(4):
            level = 0.5
            for width in (0.3, 0.075, 0.02, 0.005):
                level = min(
                    (level + width * np.array([0, -1, 1, -2, 2, -3, 3]) / 3).tolist(), key=rank
                )
            if rank(level)[0] == np.inf:
                return
            tried.append(known[level])
            yield self._as_case(self._layout(filtered, level))
            if truth := truths[-1]:
                offsets = {name: truth[name] - known[level][name] for name in names}
