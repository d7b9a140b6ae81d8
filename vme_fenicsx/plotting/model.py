"""The picture of a case before it runs: its cells, and its structure with supports and loads."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyvista
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from vme_fenicsx.arrays import AXES, Ints
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import Placed
from vme_fenicsx.model.problem import Boundary, Problem
from vme_fenicsx.parallel import together
from vme_fenicsx.plotting.renderer import Renderer, Shot
from vme_fenicsx.plotting.scenes import meshed_shape, rigid_shape, view_from
from vme_fenicsx.storage.vtk import padded, vtk_box, vtk_element

# A structure with more elements is drawn as a box for each tile.
_MOST_ELEMENTS, _MOST_CELLS = 400_000, 4
_REGIONS = [colormaps["Pastel1"](i) for i in (1, 4, 2, 3, 0, 5, 6, 7, 8)]
_MARKS = [colormaps["tab10"](i) for i in (3, 0, 2, 4, 1, 5, 6, 8, 9)]


class _Mark(NamedTuple):
    label: str
    shape: Any


def _conditions(boundary: Boundary) -> str:
    """What a boundary does, in a few words."""

    def along(fields: dict[int, Any]) -> str:
        return ", ".join(AXES[i] for i in fields)

    fixed = {i: field for i, field in boundary.displacement.items() if field.zero}
    driven = {
        i: f for i, f in (boundary.displacement | boundary.velocity).items() if i not in fixed
    }
    kinds = (("fixed in", fixed), ("driven in", driven), ("traction in", boundary.traction))
    words = [f"{kind} {along(fields)}" for kind, fields in kinds if fields]
    words += [name for name in ("pressure", "absorbing", "striker") if getattr(boundary, name)]
    return f"{boundary.name}: {'; '.join(words) or 'free'}"


def _copies(body: Body, index: Ints | None, whole: bool, number: int = 0) -> Any:
    """Some tiles or else the cell, or with `whole` false a box for each, coloured by region."""
    tiling = body.tiling
    corners = np.zeros((1, body.dim)) if index is None else tiling.origin + index @ tiling.lattice
    cell, regions = body.cell, body.regions[body.cell.region]
    x, nodes = cell.x, cell.connectivity
    kind, order = vtk_element(cell.element.shape, len(cell.element.points))
    if not whole:
        box, (kind, order) = vtk_box(cell.dim)
        x = box @ cell.lattice
        nodes, regions = np.arange(len(x))[None], np.bincount(regions).argmax()[None]
    links = nodes[:, order] + len(x) * np.arange(len(corners))[:, None, None]
    x = corners[:, None] + x
    points = padded(x if index is None else tiling.placed(x)).reshape(-1, 3)
    grid = pyvista.UnstructuredGrid({kind: links.reshape(-1, len(order))}, points)
    grid.cell_data["region"] = np.tile(regions, len(corners))
    if whole and index is not None and body.domain and body.domain.cuts:
        living = body.domain.cuts.of(number, index)
        return grid.extract_cells(np.flatnonzero(living))
    return grid


def _marks(body: Body, problem: Problem, boundaries: Placed) -> Iterator[_Mark]:
    """The facets of each boundary, and each rigid body. Collective."""
    for boundary in problem.boundaries:
        parts = (f for b, f in boundaries if b is boundary)
        own = [f.body.points(f.tiles[:, None, None], f.surface.flat[f.facets]) for f in parts]
        shape = (-1, body.dim, body.dim)
        pieces = np.vstack([np.zeros(0).reshape(0, *shape[1:]), *(x.reshape(shape) for x in own)])
        pieces = np.vstack(body.comm.allgather(pieces))
        kind = {1: pyvista.CellType.VERTEX, 2: pyvista.CellType.LINE, 3: pyvista.CellType.TRIANGLE}
        nodes = np.arange(len(pieces) * body.dim).reshape(-1, body.dim)
        facets = pyvista.UnstructuredGrid({kind[body.dim]: nodes}, padded(pieces).reshape(-1, 3))
        yield _Mark(_conditions(boundary), facets)
    tiling = body.tiling.whole
    shares = np.indices((17,) * body.dim).reshape(body.dim, -1).T / 16
    outline = padded(tiling.placed(tiling.origin + shares @ tiling.edges))
    low, high = np.nanmin(outline, axis=0), np.nanmax(outline, axis=0)
    middle, extent = (low + high) / 2, high - low
    for rigid in problem.rigid:
        centre, axis = padded(np.array([rigid.centre, rigid.axis]))
        shape = rigid_shape(centre, axis, rigid.radius, middle, extent)
        if rigid.surface:
            shape = meshed_shape(centre + rigid.surface.corners, body.dim)
        motion = (
            "free" if rigid.mass else "driven" if rigid.displacement | rigid.velocity else "fixed"
        )
        yield _Mark(f"{rigid.name}: rigid, {motion}", shape)


def _shot(
    grids: Sequence[Any], marks: Sequence[_Mark], dim: int, size: tuple[int, int], edges: bool
) -> Shot:
    """The picture of some meshes and marks."""
    layers: list[tuple[Any, dict[str, Any]]] = []
    for grid in grids:
        colours = np.array(_REGIONS)[grid["region"] % len(_REGIONS), :3]
        grid.cell_data["colour"] = (colours * (255 if dim == 3 else 225)).astype(np.uint8)
        style = {"lighting": dim == 3, "line_width": 24, "ambient": 0.2}
        layers.append((grid, {"scalars": "colour", "rgb": True, **style}))
        if edges:
            pieces = grid.separate_cells().extract_surface(algorithm="dataset_surface")
            lines = pieces.extract_feature_edges(feature_edges=False, manifold_edges=False)
            if lines.n_points:
                layers.append((lines, {"color": "dimgray", "line_width": 1}))
    for number, (_, shape) in enumerate(marks):
        rigid, width = isinstance(shape, pyvista.PolyData), max(9 - number, 4)
        style = {"lighting": rigid and dim == 3, "opacity": 0.5 if rigid else 1}
        style |= {"line_width": width, "point_size": 4 * width}
        layers.append((shape, {"color": _MARKS[number % len(_MARKS)], **style}))
    if dim == 3:
        return Shot(layers, size, view_from(None, dim))
    width, height, _ = np.ptp(np.vstack([mesh.points for mesh, _ in layers]), axis=0)
    scale = 0.53 * max(height, width * size[1] / size[0])
    return Shot(layers, size, view_from(None, dim), {"parallel_scale": scale})


def _cropped(pixels: np.ndarray) -> np.ndarray:
    rows, columns = np.nonzero((pixels < 250).any(axis=2))
    return pixels[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def model_figure(body: Body, problem: Problem, boundaries: Placed, title: str) -> Figure | None:
    """The figure on rank 0, and None on the others. Collective."""
    marks = list(_marks(body, problem, boundaries))
    indices = [np.vstack(body.comm.allgather(part.tiling.index)) for part in body.parts]
    with together(body.comm):
        figure = None if body.comm.rank else _figure(body, marks, indices, title)
    return figure


def _figure(body: Body, marks: list[_Mark], indices: list[Ints], title: str) -> Figure:
    """The cells above the structure. `indices` are those of each part's tiles."""
    parts, dim = body.parts, body.dim
    whole = sum(p.tiling.total * len(p.cell.connectivity) for p in parts) <= _MOST_ELEMENTS
    grids = [_copies(part, indices[n], whole, n) for n, part in enumerate(parts)]
    shown = [
        parts[i] for i in np.unique(np.linspace(0, len(parts) - 1, _MOST_CELLS).round().astype(int))
    ]
    figure = Figure(figsize=(10, 7.5), dpi=110, layout="constrained")
    panels = figure.subplot_mosaic(
        [[*range(len(shown))], ["all"] * len(shown)], height_ratios=[1, 2]
    )
    with Renderer() as render:
        for number, part in enumerate(shown):
            cell = _copies(part, None, True)
            panels[number].imshow(_cropped(render(_shot([cell], [], dim, (700, 700), edges=True))))
            panels[number].set_title(part.name or "The cell", size="medium")
        panels["all"].imshow(_cropped(render(_shot(grids, marks, dim, (1500, 1000), edges=False))))
    lengths = " x ".join(f"{length:.4g}" for length in np.linalg.norm(body.tiling.edges, axis=1))
    panels["all"].set_title(f"{title}, {lengths}", size="medium")
    for axes in panels.values():
        axes.set_axis_off()
    regions = {label: n for p in parts for label, n in zip(p.cell.labels, p.regions, strict=True)}
    handles: list[Any] = [
        Patch(color=_REGIONS[n % len(_REGIONS)], label=label) for label, n in regions.items()
    ]
    handles += [
        Line2D([], [], color=_MARKS[number % len(_MARKS)], linewidth=4, label=mark.label)
        for number, mark in enumerate(marks)
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
