"""Pictures of the deformed body, rendered off screen with one camera and one colour scale."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyvista
from matplotlib import colormaps, rcParams
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from vme_fenicsx.arrays import AXES, Floats
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.model.units import Units
from vme_fenicsx.plotting.charts import TICKS
from vme_fenicsx.plotting.output import Paper
from vme_fenicsx.plotting.renderer import Renderer, Shot
from vme_fenicsx.storage.result import Result

# The most inches that the body takes, unless a size is given.
_WIDTH, _HEIGHT = 8.4, 5.6
# Where the camera stands, and which way is up.
_OBLIQUE, _FROM_ABOVE = [(0.45, -0.75, 0.48), (0, 0, 1)], [(0, 0, 1), (0, 1, 0)]


def _choices(frame: Any, dim: int) -> dict[str, tuple[str, int | None]]:
    """Each quantity that can colour a frame: its array, and its component or None."""
    choices: dict[str, tuple[str, int | None]] = {}
    axes = list(enumerate(AXES))
    parts = {
        (): {},
        (3,): {axis: i for i, axis in axes[:dim]},
        (9,): {a + b: 3 * i + j for i, a in axes for j, b in axes},
    }
    for name in [*frame.point_data.keys(), *frame.cell_data.keys()]:
        choices[name] = (name, None)
        choices |= {f"{name}.{p}": (name, i) for p, i in parts[frame[name].shape[1:]].items()}
    return choices


def _largest_stretch(frame: Any) -> float:
    """The most by which an element's nodes move apart, over its size."""
    nodes, starts = frame.cell_connectivity, np.asarray(frame.GetCells().GetOffsetsArray())[:-1]
    spans, stretches = (
        (np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts)).max(axis=1)
        for x in (np.asarray(frame.points)[nodes], np.asarray(frame["displacement"])[nodes])
    )
    return float((stretches / spans).max())


def view_from(camera: str | Sequence[float] | None, dim: int) -> tuple[Floats, Floats]:
    """The direction towards the camera, and the one that is up."""
    if camera is None:
        view, up = np.array(_OBLIQUE if dim == 3 else _FROM_ABOVE, dtype=float)
        return view, up
    if dim < 3:
        raise InputError("--camera is for a body of three dimensions.")
    words = camera.lower().replace(" ", "").split(",") if isinstance(camera, str) else list(camera)
    view = np.zeros(0)
    if len(words) == 1 and re.fullmatch(r"[-+]?[xyz]", word := str(words[0])):
        view = np.eye(3)[AXES.index(word[-1])] * (-1 if word[0] == "-" else 1)
    with suppress(ValueError):
        view = np.array(words, dtype=float)
    if len(view) == 2 and np.isfinite(view).all():
        turn, rise = np.radians(view)
        view = np.array([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)])
    if len(view) != 3 or not 0 < np.linalg.norm(view) < np.inf:
        raise InputError(
            "--camera: expected an axis such as z or -y, an azimuth and an elevation in degrees "
            f"such as 30,20, or a direction such as 1,-2,1; found '{camera}'."
        )
    view = view / np.linalg.norm(view)
    return view, np.eye(3)[1 if abs(view[2]) > 0.999 else 2]


def meshed_shape(corners: Floats, dim: int) -> Any:
    """The surface of some triangles, given by their corners. In 2D it is pressed flat."""
    points = corners.reshape(-1, 3) * (np.arange(3) < dim)
    faces = np.arange(len(points)).reshape(-1, 3)
    return pyvista.PolyData.from_regular_faces(points, faces).clean()


def _hoops(shape: Any, dim: int) -> Any:
    """Lines round a body that is centred at the origin, which show how it has turned."""
    if dim == 2:
        low, high, *_ = 0.7 * np.array(shape.bounds)
        return pyvista.Line((low, 0, 0), (high, 0, 0))
    return pyvista.merge([shape.slice(axis, origin=(0, 0, 0)) for axis in AXES])


def rigid_shape(centre: Floats, axis: Floats, radius: float, middle: Floats, extent: Floats) -> Any:
    """A rigid body's surface. Planes and cylinders are cut to a specimen's middle and extent."""
    if not radius:
        thickness = 0.01 * extent.max()
        half = 0.55 * np.abs(np.eye(3) - np.outer(axis, axis)) @ extent + thickness * np.abs(axis)
        at = middle + axis * (axis @ (centre - middle) - thickness)
        return pyvista.Box(np.column_stack([at - half, at + half]).ravel())
    if axis.any():
        at, length = centre + axis * (axis @ (middle - centre)), 1.1 * np.abs(axis) @ extent
        return pyvista.Cylinder(center=at, direction=axis, radius=radius, height=length)
    return pyvista.Sphere(radius=radius, center=centre, theta_resolution=72, phi_resolution=37)


class Scene:
    """A run's frames as pictures. Building one reads them all, to find the ranges.

    Args:
        field: The array that gives the colours, or a component of it, as in "velocity.x". By
            default the velocity, if the frames have it.
        scale: The factor on the displacement. By default 1, unless that would show nothing.
        limits: The ends of the colour scale, if not the field's extremes.
    """

    def __init__(
        self,
        result: Result,
        field: str | None,
        scale: float | None,
        limits: Sequence[float] | None = None,
        camera: str | Sequence[float] | None = None,
    ) -> None:
        self._result, self._times, self._dim = result, result.times, result.summary["dimension"]
        first = self._frame(0)
        choices, self._view = _choices(first, self._dim), view_from(camera, self._dim)
        if field is None:
            moving = result.summary.get("command") != "static"
            usual = ["velocity"] * moving + ["cauchy_stress", "von_mises_stress", *choices]
            field = next(name for name in usual if name in choices)
        if field not in choices:
            raise InputError(f"--field: the frames have no '{field}'. {suggestion(field, choices)}")
        self._name, self._component = choices[field]
        shape = first[self._name].shape[1:]
        if self._dim == 1 and shape and self._component is None:  # A curve can show a sign.
            self._component, field = 0, f"{field}.{'x' if shape == (3,) else 'xx'}"
        whole = {(): "", (3,): ", magnitude", (9,): ", von Mises"}[shape]
        self._units = Units.of(result.summary)
        words = field.replace("_", " ").replace(".", ", ").replace("cauchy", "Cauchy")
        words = words.replace("mises", "Mises") + (whole if self._component is None else "")
        self._title = self._units.label_of_key(words, field)
        self._extent, self._middle = np.ptp(first.points, axis=0), np.array(first.center)
        self._size, self._moves = float(self._extent.max()), "displacement" in first.point_data
        ranges, moved, strained = [], 0.0, 0.0
        for index in range(len(result.times)):
            frame = self._frame(index)
            values = self._values(frame)
            ranges += [np.nanmin(values), np.nanmax(values)]
            if self._moves and scale is None and frame.n_cells:
                moved = max(moved, np.abs(frame["displacement"]).max())
                strained = max(strained, _largest_stretch(frame))
        low, high = float(min(ranges)), float(max(ranges))
        self._signed, self._limited = self._component is not None, limits is not None
        if self._signed and self._dim > 1:
            low, high = -max(-low, high), max(-low, high)
        self._range = (low, high) if high > low else (low - self._signed, low + 1)
        if limits is not None:
            self._range = limits[0], limits[1]
        if scale is None:
            visible = 1 / max(moved / (0.05 * self._size), strained / 0.4) if moved else 1.0
            scale = float(f"{visible:.0e}") if visible > 3 else 1.0
        self._scale = scale

    def _instant(self, index: int) -> str:
        """The time of a frame, or its load parameter, which has no unit."""
        text = f"t = {self._times[index]:.5g}"
        static = self._result.summary.get("command") == "static"
        return text if static else self._units.amount(text, "time")

    def _frame(self, index: int) -> Any:
        """A frame without the nodes of elements that are cut away or eroded."""
        frame, summary = self._result.frame(index), self._result.summary
        lacks = "fill" in summary or (summary.get("eroded_elements") and frame.n_cells)
        return frame.remove_unused_points() if lacks else frame

    def _values(self, frame: Any) -> Floats:
        values = np.asarray(frame[self._name], dtype=float)
        if self._component is not None:
            return values[:, self._component]
        if values.shape[1:] == (9,):
            deviator = values - values[:, ::4].mean(axis=1, keepdims=True) * np.eye(3).ravel()
            return np.sqrt(1.5) * np.linalg.norm(deviator, axis=1)
        return values if values.ndim == 1 else np.linalg.norm(values, axis=1)

    def _surface(self, index: int) -> Any:
        frame = self._result.frame(index)
        values, nodal = self._values(frame), self._name in frame.point_data
        if self._moves:
            frame.points = frame.points + self._scale * frame["displacement"]
        frame.clear_data()
        (frame.point_data if nodal else frame.cell_data)["values"] = values
        return frame.extract_surface(algorithm="dataset_surface")

    def _rigid(self, index: int) -> Iterator[Any]:
        """The rigid bodies in a frame, and lines on those that turn."""
        probes, dim = self._result.probes, self._dim

        def at_frame(name: str) -> float:
            return (
                np.interp(self._times[index], probes["t"], probes[name]) if name in probes else 0.0
            )

        for number, (name, body) in enumerate(self._result.summary.get("rigid", {}).items()):
            moved = np.array([at_frame(f"{name}.u{axis}") for axis in AXES])
            centre = np.pad(body["centre"], (0, 3 - dim)) + self._scale * moved
            if body.get("meshed"):
                table = self._result.table("rigid")
                corners = np.column_stack([table[axis] for axis in AXES])[table["body"] == number]
                shapes = [meshed_shape(corners, dim)]
            else:
                axis, middle = np.pad(body["axis"], (0, 3 - dim)), self._middle - centre
                shapes = [rigid_shape(np.zeros(3), axis, body["radius"], middle, self._extent)]
            if f"{name}.qw" in probes:
                turn = Rotation.from_quat([at_frame(f"{name}.q{part}") for part in "xyzw"])
                shapes.append(_hoops(shapes[0], dim).translate((0, 0, body["radius"] * (dim == 2))))
                for shape in shapes:
                    shape.points = turn.apply(np.array(shape.points))
            yield from (shape.translate(centre) for shape in shapes)

    def pictures(self, indices: Sequence[int], paper: Paper) -> Iterator[Figure]:
        """One figure, which shows each of some frames in turn. Nothing else in it moves."""
        return self._curves(indices, paper) if self._dim == 1 else self._bodies(indices, paper)

    def _curves(self, indices: Sequence[int], paper: Paper) -> Iterator[Figure]:
        width, height = paper.size or (7.5, 4.2)
        figure = Figure((width, height), paper.dpi or 120, layout="constrained")
        axes, (low, high) = figure.subplots(), self._range
        (line,), margin = axes.plot([], [], linewidth=1), 0.05 * (high - low) * (not self._limited)
        axes.set(
            xlabel=self._units.label("x, undeformed", "length"),
            ylabel=self._title,
            ylim=(low - margin, high + margin),
        )
        axes.set_xlim(self._middle[0] + self._extent[0] * np.array([-0.5, 0.5]))
        axes.ticklabel_format(**TICKS)
        axes.grid(alpha=0.3)
        for index in indices:
            frame = self._result.frame(index)
            nodes = np.asarray(frame.cell_connectivity)
            starts = np.asarray(frame.GetCells().GetOffsetsArray())
            owner = np.repeat(np.arange(frame.n_cells), np.diff(starts))
            x, values = np.asarray(frame.points[nodes, 0]), self._values(frame)
            values = values[nodes if self._name in frame.point_data else owner]
            order = np.lexsort((x, x[starts[:-1]][owner] + x[starts[:-1] + 1][owner]))
            x, values, owner = x[order], values[order], owner[order]
            gaps = 1 + np.flatnonzero((np.diff(owner) != 0) & (np.diff(x) > 1e-6 * self._size))
            line.set_data(np.insert(x, gaps, np.nan), np.insert(values, gaps, np.nan))
            axes.set_title(self._instant(index), loc="right")
            yield figure

    def _bodies(self, indices: Sequence[int], paper: Paper) -> Iterator[Figure]:
        """Pyvista draws the body, and matplotlib the scales round it."""
        shapes = (shape for i in indices for shape in (self._surface(i), *self._rigid(i)))
        bounds = np.array([shape.bounds for shape in shapes]).reshape(-1, 3, 2)
        box = np.column_stack([bounds[..., 0].min(axis=0), bounds[..., 1].max(axis=0)])
        box[np.abs(box) < 1e-3 * np.ptp(box, axis=1, keepdims=True)] = 0
        colours, solid = colormaps["coolwarm" if self._signed else "viridis"], self._dim == 3
        figure, image, empty = self._layout(box, colours, paper)
        body: dict[str, Any] = {
            "scalars": "values",
            "show_scalar_bar": False,
            "clim": self._range,
            "cmap": colours,
        }
        body |= {"lighting": solid, "ambient": 0.35 * solid, "diffuse": 0.7 if solid else 1.0}
        rigid = {"lighting": solid, "opacity": 0.5 if solid else 1, "color": "darkgray"}
        hoops = {"lighting": False, "color": "dimgray", "line_width": 2}
        with Renderer() as render:
            for index in indices:
                layers = [(s, hoops if s.n_lines else rigid) for s in self._rigid(index)]
                layers.insert(0, (self._surface(index), body))
                image.set_data(render(replace(empty, layers=layers)))
                magnified = "" if self._scale == 1 else f", displacement × {self._scale:g}"
                image.axes.set_title(self._instant(index) + magnified)
                yield figure

    def _layout(self, box: Floats, colours: Any, paper: Paper) -> tuple[Figure, Any, Shot]:
        """The figure, the image in it, and a shot without layers that is aimed at a box."""
        centre, radius = box.mean(axis=1), float(np.linalg.norm(np.diff(box))) / 2
        view, up = self._view
        right = np.cross(up, view) / np.linalg.norm(np.cross(up, view))
        screen = np.array([right, np.cross(view, right) / np.linalg.norm(view)])
        extent = np.abs(screen) @ np.ptp(box, axis=1) + (0.3 if self._dim == 3 else 0.04) * radius
        # The margins are in inches, and hold so many lines of text.
        line, dpi = rcParams["font.size"] / 50, paper.dpi or 100
        left, other, below, above = line * np.array([5 if self._dim == 2 else 1, 1.5, 7, 2.2])
        margins = np.array([left + other, below + above])
        room = np.maximum(paper.size - margins, 0.2) if paper.size else np.array([_WIDTH, _HEIGHT])
        inches = extent / (extent / room).max()
        page = np.array(paper.size or (_WIDTH + margins[0], inches[1] + margins[1]))
        camera: dict[str, Any] = {"position": centre + 4 * radius * view, "focal_point": centre}
        camera |= {"parallel_scale": extent[1] / 2, "clipping_range": (radius, 8 * radius)}
        shot = Shot(
            (), np.ceil(inches * dpi).astype(int).tolist(), self._view, camera, self._dim == 3
        )

        figure = Figure(tuple(page), dpi=dpi)
        corner = (left, below) + (page - margins - inches) / 2
        axes = figure.add_axes(tuple(np.r_[corner / page, inches / page]))
        (x, y), (dx, dy) = centre[:2], extent / 2
        image = axes.imshow(np.ones((2, 2, 3)), extent=(x - dx, x + dx, y - dy, y + dy))
        axes.set(xlabel=self._units.label("x", "length"), ylabel=self._units.label("y", "length"))
        axes.ticklabel_format(**TICKS)
        if self._dim == 3:
            axes.set_axis_off()
            spans = zip(AXES, box, strict=True)
            where = ", ".join(f"{axis} from {low:.3g} to {high:.3g}" for axis, (low, high) in spans)
            where = self._units.label(where, "length")
            axes.text(0.5, 0, where, transform=axes.transAxes, ha="center", va="top", size="small")
        bar = figure.add_axes((0.2, 3 * line / page[1], 0.6, 0.8 * line / page[1]))
        scale = ScalarMappable(Normalize(*self._range), colours)
        figure.colorbar(scale, bar, label=self._title, orientation="horizontal")
        bar.ticklabel_format(axis="x", **TICKS)
        return figure, image, shot
