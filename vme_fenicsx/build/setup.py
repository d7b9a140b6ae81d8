"""From a model to what one rank needs in order to step it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.build.built import Method
from vme_fenicsx.build.implicit_cost import slowness_warnings
from vme_fenicsx.build.material_checks import material_warnings
from vme_fenicsx.build.method import build_control, build_method
from vme_fenicsx.engine.equations.equations import Equations
from vme_fenicsx.engine.kernels.lanes import to_lanes
from vme_fenicsx.engine.stepping.control import StepControl
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.model.model import Model, Preload
from vme_fenicsx.observers.waking import Waking


@dataclass(frozen=True)
class Setup:
    """A body, its method and its scheme, and what the user should know of them.

    Attributes:
        source: The model that it was built from.
        waking: The observer that chooses the tiles' levels, if those can change.
    """

    source: Model
    body: Body
    method: Method
    control: StepControl
    warnings: list[str]
    waking: Waking | None = None

    @property
    def equations(self) -> Equations:
        """The method's equations of motion."""
        return self.method.equations


def assemble(model: Model, body: Body, quiet: bool = True, trained: Any = None) -> Setup:
    """A model's method and scheme on this rank's tiles. Collective.

    Args:
        trained: The reduced cell, if it has been chosen.
    """
    return complete(model, body, build_method(model, body, quiet, trained))


def complete(model: Model, body: Body, method: Method) -> Setup:
    """Add the step control, the preload and the warnings to a method. Collective."""
    control = build_control(model, method)
    materials = [w for p in body.parts for w in material_warnings(p.cell, p.kinds, body.comm)]
    warnings = [*model.warnings, *body.warnings, *dict.fromkeys(materials)]
    warnings += [*method.choice.warnings, *method.contact.warnings]
    if model.method.implicit and model.method.coupling == "exact":  # A split is only for study.
        warnings += slowness_warnings(body, method.choice.trace, control)
    # A resumed run needs it too, since its step and its error are judged at the first state.
    if model.preload:
        method.equations.preload = _own_share(model.preload, body)
        warnings += model.preload.warnings
    return Setup(model, body, method, control, warnings)


def _own_share(preload: Preload, body: Body) -> tuple[Floats, dict[str, Floats]]:
    """The nodal array of this rank's displacements, and its materials' history."""
    u, history = body.layout.zeros(), {}
    for number, part in enumerate(body.parts):
        rows = np.searchsorted(preload.tiles[number], part.tiling.numbers)
        part.layout.own(u)[:] = part.layout.from_tiles(preload.displacement[number][rows])
        for slot in part.slots:
            history[slot.name] = to_lanes(preload.history[number][rows], part.layout.lanes)
    return u, history
