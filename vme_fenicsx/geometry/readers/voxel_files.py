"""The files that hold voxels, each read by its own rules for axes, spacing and numbers."""

import json
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vme_fenicsx.arrays import AXES
from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.geometry.readers.raw import read_bytes

MAX_VOXELS = 2**25
COARSER = "Crop it to one unit cell, or keep every second voxel, as with array[::2, ::2, ::2]"
# The numbers of TIFF's tags.
_PHOTOMETRIC, _DESCRIPTION, _X_RESOLUTION, _Y_RESOLUTION = 262, 270, 282, 283
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "inch": 0.0254}
_METRES |= dict.fromkeys(("um", "µm", "μm", "micron", "microns", r"\u00B5m"), 1e-6)


class Voxels(NamedTuple):
    """The content of a file, in the order [x][y][z].

    Attributes:
        spacing: The sides of a voxel, if the file gives them. One is NaN if its unit is not known.
        calibrated: Whether those are lengths, and not only proportions.
    """

    values: Any
    spacing: Sequence[float] | None = None
    calibrated: bool = True


def load_voxels(
    path: Path,
    region_data: str | None,
    axes: str | None,
    pixels: str | None,
    described: Callable[[Any], bool],
) -> Voxels:
    """The voxels of a file, whose suffix gives its format.

    Args:
        axes, pixels: As in `[cell]`.
        described: Whether the case has a material, or a void, for each number in an array.
    """
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"{path.name} does not exist, or is not a regular file")
    if suffix in (".h5", ".hdf5", ".hdf"):
        return _hdf5(path, region_data, axes)
    if suffix == ".mat":
        return _matlab(path, region_data, axes)
    if suffix == ".vti" and not axes:
        return _image_data(path, region_data)
    if region_data:
        raise InputError("cell.region_data is for HDF5, MATLAB and VTK files. Leave it out")
    if suffix == ".npy":
        values = _npy(path)
        return Voxels(values.transpose(_order(axes or AXES[: values.ndim], values.ndim)))
    if axes:
        raise InputError("cell.axes is for arrays, since a picture has its own axes. Leave it out")
    return _picture(path, pixels, described)


def _check_shape(shape: Sequence[int]) -> None:
    """Called before the values are read, since a small file may stand for a vast array."""
    text = " x ".join(map(str, shape))
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise InputError(f"expected an array of 1, 2 or 3 dimensions, found one of shape ({text})")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(
            f"it is too large: it has {text} voxels, and the limit is {MAX_VOXELS:,}. {COARSER}"
        )


def _check_type(dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"expected an array of region numbers, found one of type {dtype}")


def _order(axes: Sequence[str], dim: int) -> list[int]:
    """The places of x, y and z among an array's indices. A flat array's own axes may be omitted."""
    present = [axis for axis in axes if axis in AXES[:dim]]
    if len(present) != dim:
        raise InputError(f"cell.axes: expected {dim} letters, since the array has {dim} axes")
    return [present.index(axis) for axis in AXES[:dim]]


def _npy(path: Path) -> Any:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    _check_shape(shape)
    _check_type(dtype)
    return np.load(path, allow_pickle=False)


def _chosen(dimensions: Mapping[str, int], wanted: str | None, kind: str) -> str:
    """The name of the wanted array, or else of the only one with the most dimensions."""
    most = max(dimensions.values(), default=0)
    choices = [wanted.strip("/")] if wanted else [n for n in dimensions if dimensions[n] == most]
    if wanted and choices[0] not in dimensions:
        hint = suggestion(choices[0], dimensions)
        raise InputError(f"cell.region_data: it has no {kind} '{wanted}'. {hint}")
    if not choices:
        raise InputError(f"it has no {kind}")
    if len(choices) > 1:
        raise InputError(
            f"its voxels could be any of the {kind}s {', '.join(choices[:10])}. Choose one with "
            "cell.region_data"
        )
    return choices[0]


def _matlab(path: Path, wanted: str | None, axes: str | None) -> Voxels:
    """Its first index runs along x, unless `axes` gives the order of MATLAB's indices."""
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):  # Version 7.3 stores the indices in reverse.
        return _hdf5(path, wanted, axes and axes[::-1])
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
    name = _chosen(
        {n: sum(count > 1 for count in s) for n, s in shapes.items()}, wanted, "variable"
    )
    _check_shape(shapes[name])
    values = np.asarray(scipy.io.loadmat(path, variable_names=[name])[name])
    _check_type(values.dtype)
    values = values.ravel() if values.ndim == 2 and 1 in values.shape else values
    return Voxels(values.transpose(_order(axes or AXES[: values.ndim], values.ndim)))


def _image_data(path: Path, wanted: str | None) -> Voxels:
    """VTK's. A field on its points is taken as a voxel round each, as a scan has it."""
    import pyvista

    content = read_bytes(path)
    extent = re.search(rb"""WholeExtent\s*=\s*["']([^"']*)""", content[:10_000])
    if not extent or b"</VTKFile>" not in content[-1000:]:
        raise InputError("it has no WholeExtent or no end, so it is truncated or is no VTI file")
    _check_shape(np.maximum(np.diff(np.array(extent[1].split(), int))[::2], 1).tolist())
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
        grid = pyvista.XMLImageDataReader(path).read()
    if caught.error_events:
        raise InputError("VTK finds it damaged. Save it again")
    if not np.allclose(grid.direction_matrix, np.eye(3)):
        raise InputError("its axes are turned or mirrored. Resample it along x, y and z")
    fields = {n: 1 for n in grid.point_data if grid.point_data[n].ndim == 1}
    fields |= {n: 2 for n in grid.cell_data if grid.cell_data[n].ndim == 1}
    name, counts = _chosen(fields, wanted, "field"), np.array(grid.dimensions)
    shape = (counts - (fields[name] == 2))[counts > 1]
    values = np.asarray((grid.cell_data if fields[name] == 2 else grid.point_data)[name])
    return Voxels(values.reshape(shape, order="F"), np.array(grid.spacing)[counts > 1].tolist())


def _hdf5(path: Path, wanted: str | None, axes: str | None) -> Voxels:
    import h5py

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        arrays = [name for name in names if isinstance(file[name], h5py.Dataset)]
        name = _chosen({name: file[name].ndim for name in arrays}, wanted, "dataset")
        data = file[name]
        # A last axis of length one is how some programs store a scalar field.
        shape = data.shape[:3] if data.shape[3:] == (1,) else data.shape
        _check_shape(shape)
        _check_type(data.dtype)
        dim = len(shape)
        if not (axes := axes or _stored_axes(data, dim)):
            forwards = "".join(AXES[:dim])
            raise InputError(
                f"its dataset '{name}' does not say in which order it stores the axes. Set "
                f'cell.axes = "{forwards}" if its first index runs along x, or "{forwards[::-1]}" '
                "if its last one does, as in a stack of pictures"
            )
        order = _order(axes, dim)
        return Voxels(data[()].reshape(shape).transpose(order), _stored_spacing(data, order))


def _words(value: Any) -> str:
    """An attribute that is a text or a list of texts, as one text."""
    return "".join(np.ravel(value).astype(str).tolist()).lower()


def _stored_axes(data: Any, dim: int) -> str | None:
    """The order of a dataset's axes, if it is noted in one of the ways that programs have."""
    attributes = {**data.file.attrs, **data.parent.attrs, **data.attrs}
    orders = ["".join(axis.label for axis in data.dims).lower()]
    orders += [_words(attributes.get(name, "")) for name in ("permute_order", "axes", "axis_order")]
    if "axistags" in attributes:  # As ilastik writes it.
        orders.append("".join(a["key"] for a in json.loads(_words(attributes["axistags"]))["axes"]))
    # DREAM.3D, Fiji and MATLAB store x last.
    if dim == 1 or attributes.keys() & {"TupleDimensions", "element_size_um", "MATLAB_class"}:
        orders.append("zyx")
    letters = (re.sub(r"[\W_ct]", "", order) for order in orders)
    return next((o for o in letters if sorted(o) in (list("xyz"), list("xyz")[:dim])), None)


def _stored_spacing(data: Any, order: Sequence[int]) -> list[float] | None:
    """The sides of a voxel along x, y and z, as Fiji or DREAM.3D note them, or as `spacing`."""
    geometry, dim = data.parent.parent, len(order)
    if "element_size_um" in data.attrs:
        sides = data.attrs["element_size_um"][::-1]
    elif "_SIMPL_GEOMETRY/SPACING" in geometry:
        sides = geometry["_SIMPL_GEOMETRY/SPACING"][()]
    elif "_SPACING" in geometry.attrs:
        sides = geometry.attrs["_SPACING"]
    elif np.shape(data.attrs.get("spacing")) == (dim,):
        sides = data.attrs["spacing"][list(order)]
    else:
        return None
    return np.ravel(sides)[:dim].astype(float).tolist()


def _picture(path: Path, pixels: str | None, described: Callable[[Any], bool]) -> Voxels:
    """Its pixels, with x to the right, y upwards, and z through the pages."""
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The count of voxels has a lower limit of its own.
        try:
            image = Image.open(path, formats=["PNG", "BMP", "GIF", "TIFF"])
        except Image.DecompressionBombError:
            raise InputError(f"it is too large: the limit is {MAX_VOXELS:,} pixels") from None
        with image:
            count, has_palette = getattr(image, "n_frames", 1), image.mode == "P"
            _check_shape((*image.size, count) if count > 1 else image.size)
            spacing, calibrated = _pixel_spacing(image, count)
            values = _pages(image, stored=pixels == "stored" or not (pixels or has_palette))
            # A palette may only colour the labels, or be the means to store the colours.
            if has_palette and not pixels and not described(values):
                indices = _pages(image, stored=True)
                values = indices if described(indices) else values
    return Voxels(values, spacing[: values.ndim], calibrated)


def _pages(image: Any, stored: bool) -> Any:
    """The numbers that a picture stores, or else the grey levels or colours that it shows."""
    from PIL import Image, ImageOps, ImageSequence

    pages = []
    for page in ImageSequence.Iterator(image):
        # Pillow turns the numbers of a TIFF file whose zero is white into grey levels.
        inverted = getattr(page, "tag_v2", {}).get(_PHOTOMETRIC) == 0 and page.mode in ("1", "L")
        page = ImageOps.exif_transpose(page)
        if stored and inverted:
            page = ImageOps.invert(page)
        if page.mode[0] not in "IF" and not (stored and page.mode == "P"):
            white = Image.new("RGBA", page.size, "white")
            page = Image.alpha_composite(white, page.convert("RGBA")).convert("RGB")
        pages.append(np.asarray(page)[::-1].swapaxes(0, 1))
    if len({page.shape for page in pages}) > 1:
        raise InputError("its pages differ in size or in kind")
    values = np.stack(pages, axis=2) if len(pages) > 1 else pages[0]
    if pages[0].ndim == 2:
        return values
    return values[..., 0] if (values == values[..., :1]).all() else values @ (2**16, 2**8, 1)


def _pixel_spacing(image: Any, pages: int) -> tuple[list[float], bool]:
    """The sides of a voxel, and whether they are lengths. A resolution for print is no length."""
    tags = getattr(image, "tag_v2", {})
    resolution = image.info.get("dpi") or image.info.get("aspect") or (1, 1)
    resolution = tags.get(_X_RESOLUTION, resolution[0]), tags.get(_Y_RESOLUTION, resolution[1])
    x, y = (1 / float(r) for r in (resolution if min(resolution) > 0 else (1, 1)))
    description = str(tags.get(_DESCRIPTION, ""))
    if description.startswith("ImageJ="):
        notes = dict(re.findall(r"(?m)^(\w+)=(.*)$", description))
        _check_stack([notes.get(key, "1") for key in ("slices", "channels", "frames")], pages)
        if notes.keys() & {"unit", "spacing"}:
            units = [notes.get(key, notes.get("unit")) for key in ("unit", "yunit", "zunit")]
            return _in_first_unit([x, y, abs(float(notes.get("spacing", 1)))], units), True
    elif ome := re.search(r"<(?:\w+:)?Pixels\b[^>]*>", description):
        notes = dict(re.findall(r"""(\w+)=["']([^"']*)""", ome[0]))
        _check_stack([notes.get(f"Size{axis}", "1") for axis in "ZT"], pages)
        if "PhysicalSizeX" in notes:
            return _ome_spacing(notes), True
    return [x, y, x], False


def _ome_spacing(notes: Mapping[str, str]) -> list[float]:
    keys = [f"PhysicalSize{a}" if f"PhysicalSize{a}" in notes else "PhysicalSizeX" for a in "XYZ"]
    units = [notes.get(f"{key}Unit", "um") for key in keys]
    return _in_first_unit([float(notes[key]) for key in keys], units)


def _in_first_unit(lengths: Sequence[float], units: Sequence[Any]) -> list[float]:
    metres = [_METRES.get(unit, math.nan) for unit in units]
    return [
        length if unit == units[0] else length * size / metres[0]
        for length, unit, size in zip(lengths, units, metres, strict=True)
    ]


def _check_stack(counts: Sequence[str], pages: int) -> None:
    """The pages must be layers along one axis, and not also channels or times."""
    if max(map(int, counts)) not in (1, pages):
        raise InputError(
            f"its {pages} pages are not the layers of one stack, since it has several channels or "
            "times, or lacks some pages. Save one channel at one time"
        )
