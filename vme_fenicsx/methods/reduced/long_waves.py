"""What long waves see of some kinds of tile."""

import math
from collections.abc import Sequence

import numpy as np

from vme_fenicsx.analysis.lattice.periodic import Lattice
from vme_fenicsx.errors import InputError
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.materials import Kind, acoustic_tensor
from vme_fenicsx.model.trace import nodal_trace


class LongWaves:
    """The effective properties of the kind whose materials are of middling stiffness.

    Attributes:
        joined: For each axis, whether tiles can be joined across it, node to node.
        open_axes: Those whose lower face has material, which can be loaded.
        moduli: By axis and component: the stiffness that a plane wave along the axis feels.
        concentration: By axis: the area of a tile's face over that of the material on it.
        correctors: The periodic part of the displacement under each unit strain.
        speed: Of the fastest wave along an axis.
    """

    def __init__(self, cell: UnitCell, kinds: Sequence[Kind]) -> None:
        surface, axes = cell.surface, range(cell.dim)
        volumes = cell.weights.sum(axis=1)
        means = [volumes @ np.log([m.longitudinal_modulus for m in kind]) for kind in kinds]
        kind = kinds[np.argsort(means, kind="stable")[len(kinds) // 2]]
        facets = [surface.on_face[surface.opposite(axis)[0]] for axis in axes]
        self.joined = [bool(len(facets[axis]) and surface.matches(axis)) for axis in axes]
        self.open_axes = [axis for axis in axes if len(facets[axis])]
        if not self.open_axes:
            raise InputError(
                "method.name: 'reduced' trains by loading a tile's faces, but no material lies "
                "on them. Use method.name = 'vme'."
            )
        stiffness, self.correctors = Lattice(cell, kind, self.joined).homogenise(nodal_trace(cell))

        normals = np.linalg.inv(cell.lattice).T
        areas = cell.volume * np.linalg.norm(normals, axis=1)
        directions = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        moduli = np.array([np.diag(acoustic_tensor(stiffness, n)) for n in directions])
        # Across an axis that is not joined nothing resists, so take the least of the others.
        stiff = moduli > 1e-7 * min(material.longitudinal_modulus for material in kind)
        least = moduli[stiff].min() if stiff.any() else min(m.longitudinal_modulus for m in kind)
        self.moduli = np.where(stiff, moduli, least)
        solid = np.array([surface.areas(some).sum() if len(some) else np.inf for some in facets])
        self.concentration = np.maximum(areas / solid, 1)
        self.density = float(cell.mass(kind).sum() / cell.volume)
        self.speed = math.sqrt(self.moduli.max() / self.density)

    def frequency(self, wavelength: float) -> float:
        """The angular frequency of the fastest wave of some length."""
        return 2 * math.pi * self.speed / wavelength
