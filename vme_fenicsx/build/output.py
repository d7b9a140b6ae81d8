"""What `[output]` asks the observers to write."""

import numpy as np

from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.points import find_point
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.model import Model
from vme_fenicsx.observers.frames import Content
from vme_fenicsx.observers.probes import check_point, in_material
from vme_fenicsx.observers.samples import Point


def frame_content(model: Model, body: Body) -> Content:
    """That of a model's frames."""
    output, core = model.output, body.map.core if body.map else 0
    selected = output.frame_tiles
    return Content(
        output.frames,
        output.fields,
        real="f4" if output.precision == "single" else "f8",
        chosen=None if selected is None else lambda index: selected(index - core),
        history=body.tiling.sleeps and model.domain.has_history,
    )


def sample_points(model: Model, body: Body) -> list[Point]:
    """The gauges of a model, and the points of its lines."""
    quantities = ["stress", "strain", "von_mises_stress"]
    if model.domain.has_history:
        quantities.append("plastic_strain")
    points = [
        Point("gauges.csv", name, in_material(body, f"output.gauges.{name}", place), quantities)
        for name, place in model.output.gauges.items()
    ]
    for name, line in model.output.lines.items():
        for end in ("start", "end"):
            check_point(body, f"output.lines.{name}.{end}", getattr(line, end))
        found = [
            find_point(body, place) for place in np.linspace(line.start, line.end, line.points)
        ]
        if not any(found):
            raise InputError(f"output.lines.{name}: none of its points lies in the material.")
        points += [
            Point("lines.csv", f"{name}.{n}", f, line.quantities) for n, f in enumerate(found)
        ]
    return points
