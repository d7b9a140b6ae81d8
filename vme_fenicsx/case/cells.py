"""The `[cell]` table."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    StrictBool,
    StrictFloat,
    StrictInt,
    StrictStr,
    model_validator,
)

from vme_fenicsx.case.keys import AnyCase, Count, File, Name, Number, OneOrMore, Positive, Table
from vme_fenicsx.errors import InputError

Shape = Literal[
    "laminate",
    "inclusion",
    "hole",
    "coated-resonator",
    "honeycomb",
    "re-entrant-honeycomb",
    "sphere",
    "octet-truss",
    "square",
    "triangular",
    "kagome",
    "chiral",
    "tetrachiral",
    "body-centred",
    "kelvin",
    "gyroid",
    "schwarz-p",
    "struts",
    "implicit",
]
_PICTURES = (".png", ".bmp", ".gif", ".tif", ".tiff")
VOXEL_SUFFIXES = (".npy", ".h5", ".hdf5", ".hdf", ".mat", ".vti", *_PICTURES)
SURFACE_SUFFIXES = (".stl", ".3mf", ".obj", ".ply")
STEP_SUFFIXES = (".step", ".stp")
# Abaqus's, Nastran's and LS-DYNA's files. They may be in plane stress, or hold beams.
DECK_SUFFIXES = (".inp", ".bdf", ".nas", ".nastran", ".fem", ".dat", ".k", ".key", ".dyn")

# A formula in the tile's position, kept as text. Each of these keys may be one.
Graded = Annotated[StrictStr, Field(min_length=1)]
GRADED_KEYS = ("radius", "thickness", "relative_density")

_DEEP = ("depth", "depth_elements")
_ROUND = ("size", "lattice", "radius", "mesh_size", *_DEEP)
_POROUS = ("size", "relative_density", "mesh_size")
_SHEET = (*_POROUS, "thickness", "wall_elements")
_WALLED = (*_SHEET, *_DEEP)
_FILE = ("lattice", "drop_fragments", "strict")
_MESH, _VOXELS, _STEP = "a mesh file", "a voxel file", "a STEP file"
_DECK, _SURFACE, _THREE_MF = "a deck", "a surface file", "a 3MF file"
_KINDS = {
    **dict.fromkeys(VOXEL_SUFFIXES, _VOXELS),
    **dict.fromkeys(STEP_SUFFIXES, _STEP),
    **dict.fromkeys(DECK_SUFFIXES, _DECK),
    **dict.fromkeys(SURFACE_SUFFIXES, _SURFACE),
    ".3mf": _THREE_MF,
}
# The keys that only a file of beams takes.
BEAM_KEYS = (*_POROUS, "radius", "thickness", "strut_elements")
# The keys that each kind of file takes, and how many numbers its `size` may have.
_FILES: dict[str, tuple[tuple[str, ...], tuple[int, ...]]] = {
    _MESH: ((*_FILE, "region_data", "merge_nodes"), ()),
    _VOXELS: ((*_FILE, "size", "void", "region_data", "axes", "spacing", "pixels"), (1, 2, 3)),
    _STEP: ((*_FILE, "mesh_size", "unit"), ()),
    _DECK: ((*_FILE, "region_data", "merge_nodes", *BEAM_KEYS), (1, 2, 3)),
    _SURFACE: ((*_FILE, "size", "mesh_size"), (1, 3)),
    _THREE_MF: ((*_FILE, "unit", *BEAM_KEYS), (1, 3)),
}
# The same for each shape.
_SHAPES: dict[str, tuple[tuple[str, ...], tuple[int, ...]]] = {
    "laminate": (("size", "layers", "elements", *_DEEP), (1, 2, 3)),
    "inclusion": (_ROUND, (1, 2, 3)),
    "hole": ((*_ROUND, "wall_elements", "relative_density"), (1, 2, 3)),
    "coated-resonator": ((*_ROUND, "thickness"), (1, 2, 3)),
    **dict.fromkeys(("honeycomb", "re-entrant-honeycomb"), ((*_WALLED, "angle"), (1, 2))),
    **dict.fromkeys(("square", "triangular", "kagome"), (_WALLED, (1, 2))),
    **dict.fromkeys(("chiral", "tetrachiral"), ((*_POROUS, "thickness", "radius", *_DEEP), (1,))),
    "sphere": (("size", "radius", "mesh_size"), (1, 3)),
    **dict.fromkeys(
        ("octet-truss", "body-centred", "kelvin"), ((*_POROUS, "radius", "strut_elements"), (1, 3))
    ),
    **dict.fromkeys(("gyroid", "schwarz-p"), (_SHEET, (1, 3))),
    "struts": ((*_WALLED, "radius", "nodes", "struts", "strut_elements", "lattice"), (1, 2, 3)),
    "implicit": (("formula", "size", "mesh_size", "drop_fragments", "strict"), (1, 3)),
}
_TAKES = _FILES | _SHAPES
_CUBES = ("octet-truss", "body-centred", "kelvin", "gyroid", "schwarz-p")
_SPELLINGS = {shape.replace("-", ""): shape for shape in _SHAPES} | {
    "resonator": "coated-resonator",
    "auxetic": "re-entrant-honeycomb",
    "auxetichoneycomb": "re-entrant-honeycomb",
    "reentrant": "re-entrant-honeycomb",
    "octet": "octet-truss",
    "hexachiral": "chiral",
    "bcc": "body-centred",
    "bodycentered": "body-centred",
    "schwarz": "schwarz-p",
    "primitive": "schwarz-p",
}


def _spelled(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return _SPELLINGS.get(re.sub(r"[-_\s]", "", value.lower()), value)


_Node = Annotated[list[Annotated[Number, Field(ge=-1, le=2)]], Field(min_length=2, max_length=3)]
_Strut = Annotated[list[Annotated[StrictInt, Field(ge=0)]], Field(min_length=2, max_length=2)]

_StrutRadius = Positive | Annotated[list[Positive], Field(min_length=2, max_length=2)]


class Layer(Table):
    """One layer of a laminate."""

    region: Name
    fraction: Positive


class CellTable(Table):
    """`[cell]`: a mesh file or a built-in shape, and its fine elements."""

    mesh: File | None = None
    region_data: Name | None = None
    merge_nodes: StrictBool | None = None
    void: Annotated[list[StrictInt], OneOrMore] | None = None
    axes: (
        Annotated[Literal["xy", "yx", "xyz", "xzy", "yxz", "yzx", "zxy", "zyx"], AnyCase] | None
    ) = None
    spacing: Annotated[list[Positive], OneOrMore, Field(min_length=1, max_length=3)] | None = None
    pixels: Annotated[Literal["stored", "shown"], AnyCase] | None = None
    unit: Annotated[Literal["m", "cm", "mm", "um", "nm", "inch", "foot"], AnyCase] | None = None
    drop_fragments: StrictBool | None = None
    strict: StrictBool | None = None
    lattice: list[list[Number]] | None = None
    shape: Annotated[Shape, BeforeValidator(_spelled)] | None = None
    size: Annotated[list[Positive], OneOrMore, Field(min_length=1, max_length=3)] | None = None
    formula: Annotated[StrictStr, Field(min_length=1)] | None = None
    layers: Annotated[list[Layer], Field(min_length=1)] | None = None
    elements: Count | list[Count] | None = None
    radius: Positive | Graded | list[_StrutRadius] | None = None
    thickness: Positive | Graded | None = None
    relative_density: Annotated[StrictFloat, Field(gt=0, lt=1)] | Graded | None = None
    angle: Annotated[StrictFloat, Field(gt=0, le=75)] | None = None
    nodes: Annotated[list[_Node], Field(min_length=2, max_length=2000)] | None = None
    struts: Annotated[list[_Strut], Field(min_length=1, max_length=500)] | None = None
    mesh_size: Positive | None = None
    strut_elements: Annotated[StrictInt, Field(ge=1, le=60)] | None = None
    wall_elements: Annotated[StrictInt, Field(ge=1, le=64)] | None = None
    depth: Positive | None = None
    depth_elements: Count | None = None
    mesh_version: Annotated[StrictInt, Field(ge=1, le=2)] = 2
    degree: Annotated[StrictInt, Field(ge=1, le=2)] = 2
    scale: Positive = 1.0
    quadrature_degree: Annotated[StrictInt, Field(ge=1, le=12)] | None = None
    smooth_volume: StrictBool | None = None
    plane: Annotated[Literal["strain", "stress"], AnyCase] = "strain"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.mesh is None) == (self.shape is None):
            raise ValueError("expected either 'mesh' or 'shape'")
        suffix = self.mesh.suffix.lower() if self.mesh else ""
        file = _KINDS.get(suffix, _MESH)
        keys, lengths = _TAKES[self.shape or file]
        source = f"the shape '{self.shape}'" if self.shape else file
        takes = ", ".join(f"'{key}'" for key in keys)
        for key in self.given(*(key for others, _ in _TAKES.values() for key in others)):
            if key not in keys:
                raise ValueError(f"'{key}' does not go with {source}, which takes {takes}")
        if self.shape == "laminate" and len(self.given("size", "layers", "elements")) < 3:
            raise ValueError("a laminate needs 'size', 'layers' and 'elements'")
        if self.shape == "implicit" and not self.formula:
            raise ValueError("the shape 'implicit' needs a 'formula'")
        if self.shape == "struts":
            self._check_struts()
        if isinstance(self.radius, list) and self.shape != "struts":
            raise ValueError("a list of radii goes only with the shape 'struts'")
        if self.tetrahedral_struts and (swept := self.needs_swept_struts):
            other = "'mesh_size'" if self.mesh_size else "mesh_version = 1"
            if self.degree == 1:
                other = "degree = 1"
            raise ValueError(
                f"{other} gives tetrahedra, which do not take this '{swept}'. Remove it"
            )
        if len(self.given(self.sized_by, "relative_density")) == 2:
            raise ValueError(f"expected '{self.sized_by}' or 'relative_density', not both")
        if self.depth_elements and not self.depth:
            raise ValueError("'depth_elements' needs a 'depth'")
        if self.size and self.lattice is not None:
            raise ValueError("expected 'size' or 'lattice', not both")
        if self.size and len(self.size) not in lengths:
            raise ValueError(f"'size' of {source} has {' or '.join(map(str, lengths))} numbers")
        if self.shape in _CUBES and len(set(self.size or [])) > 1:
            raise ValueError(f"{source} is a cube, so 'size' is one length")
        return self

    def _check_struts(self) -> None:
        if not (self.nodes and self.struts):
            raise ValueError("the shape 'struts' needs 'nodes' and 'struts'")
        dim = len(self.nodes[0])
        if any(len(node) != dim for node in self.nodes) or len(self.size or [1]) not in (1, dim):
            raise ValueError(
                f"every node, and a 'size' of several numbers, must have {dim} numbers"
            )
        for number, strut in enumerate(self.struts):
            if max(strut) >= len(self.nodes):
                raise ValueError(
                    f"struts[{number}] names node {max(strut)}, but the nodes are numbered from 0 "
                    f"to {len(self.nodes) - 1}"
                )
            if max(abs(a - b) for a, b in zip(*(self.nodes[n] for n in strut), strict=True)) > 1:
                raise ValueError(
                    f"struts[{number}] reaches over more than one cell. Give the nodes as shares "
                    "of the cell's sides, from 0 to 1"
                )
        if isinstance(self.radius, list) and len(self.radius) != len(self.struts):
            raise ValueError(
                f"'radius' has {len(self.radius)} entries, but there are {len(self.struts)} struts"
            )
        for key in self.given(*(("strut_elements", "lattice") if dim == 2 else ())):
            raise ValueError(f"'{key}' goes only with struts in 3D")
        for key in self.given(*(("radius",) if dim == 2 else ("thickness", "wall_elements"))):
            raise ValueError(f"'{key}' does not go with struts in {dim}D. Give '{self.sized_by}'")

    @property
    def sized_by(self) -> str:
        """The key of a porous shape that `relative_density` replaces."""
        walls = "thickness" in _SHAPES.get(self.shape or "", ((), ()))[0]
        return "thickness" if walls and not (self.nodes and len(self.nodes[0]) == 3) else "radius"

    @property
    def tetrahedral_struts(self) -> bool:
        """Whether a truss in three dimensions is meshed with tetrahedra."""
        return self.mesh_size is not None or self.mesh_version == 1 or self.degree == 1

    @property
    def needs_swept_struts(self) -> str | None:
        """A key that is given, and that a truss of tetrahedra cannot have."""
        keys = self.given("strut_elements", *(("lattice",) if self.shape == "struts" else ()))
        return "radius" if self.strut_radii else next(iter(keys), None)

    @property
    def strut_radii(self) -> list[tuple[float, float]] | None:
        """The radius at both ends of each strut, if `radius` is a list."""
        if not isinstance(self.radius, list):
            return None
        return [(r[0], r[1]) if isinstance(r, list) else (r, r) for r in self.radius]

    @property
    def given_plane(self) -> str | None:
        """`plane`, if the case sets it. Otherwise a mesh file may."""
        return self.plane if self.given("plane") else None

    def number(self, key: str) -> float | None:
        """The value of one of `GRADED_KEYS`, which must not be a formula here.

        Of a list of radii, it is the largest.
        """
        if key == "radius" and self.strut_radii:
            return max(map(max, self.strut_radii))
        value: float | str | None = getattr(self, key)
        if isinstance(value, str):
            raise InputError(
                f"cell.{key} is the formula '{value}', but this command needs a number, since it "
                f"works on one cell. Give one, as with --set cell.{key}=NUMBER."
            )
        return value
