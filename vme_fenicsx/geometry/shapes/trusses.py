"""Cubic trusses of round struts: the body-centred one, and the edges of Kelvin's foam.

Each cell is 96 images of one piece: a part of a strut's section, from a joint to the strut's
middle. The piece ends on the planes where it meets the joint's other struts.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from vme_fenicsx.arrays import Floats
from vme_fenicsx.geometry.mesh import check_count
from vme_fenicsx.geometry.shapes.parts import Part, prism
from vme_fenicsx.model.mesh import CellMesh

Vector = tuple[float, float, float]


def _unit(vectors: object) -> Floats:
    array = np.array(vectors, dtype=float)
    return array / np.linalg.norm(array, axis=-1, keepdims=True)


@dataclass(frozen=True)
class Truss:
    """The piece of a truss, in a unit cube whose centre is the origin.

    Attributes:
        joint: Where the piece starts.
        middle: The middle of its strut.
        across: The two directions in the section from which angles are measured.
        angles: The edges of the sectors into which the piece's section is divided.
        others: The directions of the struts that the piece meets.
        radii: The least and the greatest radius.
        overlap: The volume that the joints take off, over the radius cubed.
    """

    joint: Vector
    middle: Vector
    across: tuple[Vector, Vector]
    angles: tuple[float, ...]
    others: tuple[Vector, ...]
    radii: tuple[float, float]
    overlap: float

    def density(self, radius: float) -> float:
        """The solid's share of the cube."""
        length = math.dist(self.joint, self.middle)
        return 48 * self.angles[-1] * length * radius**2 - self.overlap * radius**3

    def mesh(self, radius: float, size: float | None, order: int, scale: float) -> CellMesh:
        """The cell. The radius and the elements' size are shares of its side, `scale`."""
        length, size = math.dist(self.joint, self.middle), max(size or 0.04 * order, 1e-9)
        layers = max(round((length - radius / 2) / size), 1)
        rings = max(math.ceil(radius / size / 1.5), 2 // order, round(0.03 / size))
        check_count(288 * (len(self.angles) - 1) * rings**2 * layers, "cell.mesh_size is too small")
        # The section is a polygon of the circle's area. Curved elements would lock in bending.
        arcs = np.diff(self.angles) / rings
        radius *= math.sqrt(arcs.sum() / np.sin(arcs).sum())

        axis, others = _unit(np.subtract(self.middle, self.joint)), _unit(self.others)
        a, b, w = prism(rings, layers, 1)
        sectors = []
        for start, end in itertools.pairwise(self.angles):
            turn = start + (end - start) * b / np.maximum(a, 1e-12)
            out = radius * np.stack([a * np.cos(turn), a * np.sin(turn)], 2) @ _unit(self.across)
            mitre = (out @ others.T / (1 - others @ axis)).max(axis=2)
            sectors.append(self.joint + out + (mitre + w * (length - mitre))[..., None] * axis)
        x = np.vstack(sectors)
        x = np.vstack([x, 0.5 - x[:, :, ::-1]])
        part = Part(x, np.ones(len(x), dtype=int)).permuted().mirrored()
        return part.cell(["solid"], np.eye(3), scale)


_CREASE = math.atan(math.sqrt(8))  # Where a strut of Kelvin's foam meets two others at once.
TRUSSES = {
    "body-centred": Truss(
        joint=(0, 0, 0),
        middle=(0.25, 0.25, 0.25),
        across=((1, 1, -2), (1, -1, 0)),
        angles=(0, math.pi / 3),
        others=((1, 1, -1),),
        radii=(0.005, 0.25),
        overlap=16 * math.sqrt(6),
    ),
    "kelvin": Truss(
        joint=(0.5, 0.25, 0),
        middle=(0.375, 0.375, 0),
        across=((1, 1, 0), (0, 0, 1)),
        angles=(0, _CREASE, (_CREASE + math.pi) / 2, math.pi),
        others=((1, 1, 0), (0, -1, 1)),
        radii=(0.005, 0.15),
        overlap=128 * math.sqrt(2) / 3,
    ),
}
