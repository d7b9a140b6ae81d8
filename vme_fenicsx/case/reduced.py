"""The keys of `method.name = "reduced"`, and the model that they describe."""

from collections.abc import Sequence

from vme_fenicsx.case.keys import Positive, Table
from vme_fenicsx.errors import InputError
from vme_fenicsx.physics.problem import Boundary, Problem
from vme_fenicsx.scales.body import Body
from vme_fenicsx.scales.choice import Choice
from vme_fenicsx.scales.facets import Facets
from vme_fenicsx.scales.model import Model


class ReducedKeys(Table):
    """The part of `[method]` that only `reduced` uses."""

    peak_strain: Positive | None = None
    shortest_wavelength: Positive | None = None


def build_reduced(
    keys: ReducedKeys,
    body: Body,
    problem: Problem,
    boundaries: Sequence[tuple[Boundary, Facets]],
    quiet: bool,
) -> tuple[Model, Choice]:
    """The reduced model, and a description of its basis. Collective."""
    raise InputError("method.name: 'reduced' is not in this release. Use 'vme' or 'dns'.")
