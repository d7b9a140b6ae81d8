"""The user's tiles between two leads, which bring a plane wave and carry away what leaves."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from vme_fenicsx.analysis.lattice.medium import effective_stiffness
from vme_fenicsx.analysis.lattice.periodic import impedance
from vme_fenicsx.arrays import AXES, Floats, Ints
from vme_fenicsx.build.body import body_of
from vme_fenicsx.case.cells import GRADED_KEYS
from vme_fenicsx.case.loads import BodyTable, BoundaryTable, InitialTable
from vme_fenicsx.case.materials import MaterialTable
from vme_fenicsx.case.schema import Case, DomainTable
from vme_fenicsx.case.structure import MAIN, SheetTable
from vme_fenicsx.cell.fine_space import unit_cell
from vme_fenicsx.discretise.cell import build_cell, in_plane_stress
from vme_fenicsx.discretise.domain import block_of, build_body, domain_of
from vme_fenicsx.discretise.elements import smoothing_choice, without_locking
from vme_fenicsx.discretise.mapping import refuse_map
from vme_fenicsx.discretise.medium import graded, join, tile_materials
from vme_fenicsx.discretise.settings import method_settings
from vme_fenicsx.discretise.structure import resolved
from vme_fenicsx.discretise.tile_map import Cells, build_cells, is_structure
from vme_fenicsx.engine.tiles.body import Body
from vme_fenicsx.engine.tiles.facets import select
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.checks import check_tiling
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.domain import Grid
from vme_fenicsx.model.faces import sides
from vme_fenicsx.model.materials import Kind, Material, acoustic_tensor
from vme_fenicsx.model.problem import Boundary
from vme_fenicsx.model.tile_map import TileMap
from vme_fenicsx.parallel import on_root, together
from vme_fenicsx.physics.energies import linear_elastic
from vme_fenicsx.physics.laws import elastic_law


class Stack:
    """The geometry and materials of a transmission test. Collective.

    The leads are tiles of one material, which end in dashpots. Tiles with voids cannot be made
    uniform, so a porous stack has the dashpots on its own faces, with its long-wave impedance.

    Attributes:
        axis, component: Along which the wave travels, and along which it moves the material.
        lead: The leads' material, or None for a porous stack.
        speed: Of long waves in the stack.
        lead_speed: Of the wave in the leads.
        impedances: The traction per velocity of the two ends.
        solid: The share of the first end's face that is material.
        outlet: The far end.
        outlet_factor: It makes the square of the velocity there a share of the incident power.
    """

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        if case.domain is None:
            raise InputError("The case has no [domain] table. Its 'tiles' are the stack.")
        refuse_map(case, "transmission", "Use vme harmonic or vme run.")
        self._mapped = is_structure(case)
        self.case, self.comm, table = case, comm, case.transmission
        given = _usual_cell(case, comm)
        warnings = on_root(comm, lambda: check_tiling(given, [1] * given.dim, [True] * given.dim))
        self.materials = tile_materials(case, given, comm, smoothing_choice(case))
        self.axis, self.component = _directions(table.axis, table.wave, given.dim)
        kind, axis, dim = self.materials.reference, self.axis, given.dim
        with together(comm):
            self.cell = cell = _facing(given, kind, axis)
        # Equal rows of tiles across the wave would all move alike.
        along = np.arange(dim) == axis
        self.counts = np.where(along | graded(case) | self._mapped, case.domain.tiles, 1)
        self.medium = join(cell, kind, (True,) * dim, comm)
        self.medium.warnings.extend(warnings)
        self.faces = cell.surface.opposite(axis)
        self.period = float(cell.lattice[axis, axis])
        stiffness = on_root(comm, lambda: effective_stiffness(self.medium))
        modulus = acoustic_tensor(stiffness, np.eye(dim)[axis])[self.component, self.component]
        if not modulus > 1e-11 * min(material.longitudinal_modulus for material in kind):
            raise InputError(
                f"The lattice does not carry {table.wave} waves along {table.axis}: its material "
                "does not connect across the tiles. Change transmission.axis, or the cell."
            )
        self.speed = self.lead_speed = float(np.sqrt(modulus / self.medium.density))
        self.lead: Material | None = None
        self.lead_tiles, self._region = 0, "the stack's own long waves"
        if cell.weights.sum() > (1 - 1e-5) * cell.volume:
            self._choose_lead()
        elif given_keys := table.given("lead", "lead_tiles"):
            raise InputError(
                f"transmission.{given_keys[0]}: a cell with voids has no lead tiles, since they "
                "would be porous too. Leave the key out: dashpots on the stack's own ends then "
                "absorb its long waves."
            )
        if self._mapped and cell is not given:
            raise InputError(
                "transmission.axis: a stack with [[tile_cells]], sheets or a graded shape needs "
                f"its faces across {table.axis} to be normal to {table.axis}."
            )
        self._sides = [f"{AXES[axis]}{end}" for end in ("min", "max")]
        self.outlet = Boundary("transmission", self._sides[1], self._sides[1])
        self._cells: Cells | None = None
        self.impedances, self.solid = self._measure_ends()
        self.outlet_factor = float(np.sqrt(self.impedances[1] / self.impedances[0]))

    def _choose_lead(self) -> None:
        cell, table, surface = self.cell, self.case.transmission, self.cell.surface
        if table.lead is None:
            facets = surface.on_face[self.faces[0]]
            areas = surface.matrices[facets].sum(axis=(1, 2))
            region = int(np.bincount(cell.region[surface.element[facets]], areas).argmax())
        else:
            region = cell.region_named("transmission.lead", table.lead)
        self.lead = lead = self.materials.reference[region]
        self._region = cell.labels[region]
        self.lead_tiles = table.lead_tiles or (1 if cell.dim == 1 else 2)
        modulus = lead.moduli[self.component, self.axis, self.component, self.axis]
        self.lead_speed = float(np.sqrt(modulus / lead.density))

    def _lame(self, lead: Material) -> tuple[float, float]:
        """The μ and λ of a linear material in which the wave is what it is in the lead."""
        dim, axis = self.cell.dim, self.axis
        across = (axis + 1) % dim if self.component == axis else self.component
        normal = lead.moduli[axis, axis, axis, axis]
        shear = lead.moduli[across, axis, across, axis] if dim > 1 else normal / 2
        return float(shear), float(normal - 2 * shear)

    def _lead_kind(self, linearised: bool) -> Kind:
        lead = self.lead
        assert lead is not None
        if linearised or lead.law.memory:  # The dashpots match only a lead without loss.
            law = elastic_law(linear_elastic, 2, self.cell.dim)
            linear = Material(law, self._lame(lead), lead.density)
            lead = without_locking(linear, self.cell, wanted=lead.law.projected)
        return (lead,) * len(self.cell.labels)

    def _domain(self, counts: Ints) -> DomainTable:
        periodic = [name for name in AXES[: self.cell.dim] if name != AXES[self.axis]]
        origin = self.case.domain.origin if self._mapped and self.case.domain else None
        tables = {"tiles": counts.tolist(), "periodic": periodic, "origin": origin}
        return DomainTable.model_validate(tables)

    def _structure(self, case: Case, comm: MPI.Intracomm) -> Body:
        """Several cells or sheets. Any leads are two more sheets, of a linear material."""
        domain = self._domain(self.counts)
        changes: dict[str, Any] = {"domain": domain, "rigid": []}
        if self.lead:
            mu, lam = self._lame(self.lead)
            if in_plane_stress(case.cell, self.cell) and self.cell.dim == 2:
                lam *= 2 * mu / (2 * mu - lam)
            name = "lead" + "'" * max(map(len, case.materials))
            table = {"model": "linear-elastic", "mu": mu, "lam": lam, "density": self.lead.density}
            layers = np.ceil(self.lead_tiles * abs(self.period) / self.cell.spacing.mean() / 2)
            sheet = {"on": self._sides, "region": name, "elements": int(min(layers, 64))}
            sheet["thickness"] = self.lead_tiles * abs(self.period)
            changes["materials"] = case.materials | {name: MaterialTable.model_validate(table)}
            changes["sheet"] = [*case.sheet, SheetTable.model_validate(sheet)]
        case = case.model_copy(update=changes)
        self._cells = self._cells or build_cells(case, self.comm)
        return build_body(case, domain, comm, self._cells)

    def _measure_ends(self) -> tuple[Floats, float]:
        """The `impedances` and `solid`. One row of tiles stands for a stack of one cell."""
        case, sums = resolved(self.case, 1.0), np.zeros((2, 2))
        body, domain = self.body(False, False, case, self.comm, one_row=True)
        for end, side in zip(sums, self._sides, strict=True):
            for facets in select(body, Boundary("transmission", side, side)):
                part, areas = facets.body, facets.areas.sum(axis=1)
                kinds = part.kind_of_tile[facets.tiles]
                with together(self.comm):
                    for kind in np.unique(kinds):
                        own, face = kinds == kind, sides(part.dim)[side]
                        local = impedance(part.cell, part.kinds[kind], face)[:, self.component]
                        end += areas[own] @ local[facets.facets[own]], areas[own].sum()
        section = self.cell.volume / abs(self.period) * np.delete(domain.tiles, self.axis).prod()
        totals, solids = self.comm.allreduce(sums).T / section
        return totals, float(solids[0])

    def traction(self, amplitude: float) -> float:
        """That which sends in a wave of some peak strain. The dashpot takes the other half."""
        size = 2 * self.impedances[0] * amplitude * self.lead_speed / self.solid
        return float(np.sign(self.period) * size)

    def driven(self, case: Case, domain: DomainTable, load: dict[str, Any]) -> Case:
        """A case with dashpots at both ends, a load on the first, and no loads of its own."""
        boundaries = [{"on": self._sides, "absorbing": True}, {"on": self._sides[0], **load}]
        changes = {
            "domain": domain,
            "boundary": list(map(BoundaryTable.model_validate, boundaries)),
            "initial": InitialTable(),
            "rigid": [],
            "body": BodyTable(damping=case.body.damping),
        }
        return case.model_copy(update=changes)

    @property
    def has_reference(self) -> bool:
        """Whether the leads can be run alone. Otherwise the incident pulse is the reference."""
        return bool(self.lead) and not self._mapped

    @property
    def length(self) -> float:
        """Of the stack without its leads."""
        return abs(self.period) * int(self.counts[self.axis])

    def body(
        self, empty: bool, linearised: bool, case: Case, comm: MPI.Intracomm, one_row: bool = False
    ) -> tuple[Body, DomainTable]:
        """The stack and its leads, or with `empty` the leads alone, and their domain.

        Args:
            linearised: Whether to make the leads linear, so that they absorb at any amplitude.
            case: Gives the method.
            comm: The ranks that share the body.
            one_row: Whether a stack of one cell keeps only its first row of tiles along the wave.
        """
        if self._mapped:
            return self._structure(case, comm), self._domain(self.counts)
        axis, leads, dim = self.axis, self.lead_tiles, self.cell.dim
        inner, counts = 0 if empty else self.counts[axis], np.where(one_row, 1, self.counts)
        counts[axis] = inner + 2 * leads
        shift, periodic = leads * (np.arange(dim) == axis), np.arange(dim) != axis
        lead = [self._lead_kind(linearised)] if self.lead else []

        def composition(index: Ints) -> tuple[list[Kind], Ints]:
            inside = (leads <= index[:, axis]) & (index[:, axis] < leads + inner)
            kinds, numbers = self.materials(index[inside] - shift)
            chosen = np.full(len(index), len(kinds))
            chosen[inside] = numbers
            used, chosen = np.unique(chosen, return_inverse=True)
            return [[*kinds, *lead][number] for number in used], chosen

        reference = lead[0] if empty else self.materials.reference
        block = block_of(case, self.cell, composition, reference)
        grid = Grid(counts, self.cell.lattice, np.zeros(dim))
        domain = domain_of(case, grid, tuple(periodic.tolist()), (block,))
        return body_of(domain, method_settings(case), comm), self._domain(counts)

    def describe_leads(self) -> dict[str, Any]:
        """Their entry in the summary."""
        return {
            "material": self._region,
            "tiles": self.lead_tiles,
            "speed": self.lead_speed,
            "impedance": float(self.impedances[0]),
        }


def _usual_cell(case: Case, comm: MPI.Intracomm) -> UnitCell:
    """That of `[cell]`. If its shape is graded, the cell of the tile that is nearest the middle."""
    if not any(isinstance(getattr(case.cell, key), str) for key in GRADED_KEYS):
        return build_cell(case.cell, comm, case.materials)
    tiles = build_cells(case, comm)
    assert isinstance(tiles, TileMap)
    own = [n for n, member in enumerate(tiles.members) if member.name.startswith(f"[{MAIN}]")]
    index = np.argwhere(np.isin(tiles.numbers, own or [0]))
    middle = index[np.abs(index - tiles.counts // 2).sum(axis=1).argmin()]
    return tiles.cells[int(tiles.at(middle))]


def _directions(name: str, wave: str, dim: int) -> tuple[int, int]:
    """The axis that a wave travels along, and its component."""
    if (axis := AXES.index(name)) >= dim:
        raise InputError(f"transmission.axis: the cell has no {name} axis.")
    if wave == "longitudinal":
        return axis, axis
    across = {f"shear-{AXES[i]}": i for i in range(dim) if i != axis}
    if not across:
        raise InputError(
            "transmission.wave: a cell of one dimension has no shear waves. Give it a second, as "
            "with two numbers in cell.size."
        )
    if wave != "shear" and wave not in across:
        raise InputError(f"transmission.wave: along {name}, expected {' or '.join(across)}.")
    return axis, across.get(wave, min(across.values()))


def _facing(cell: UnitCell, kind: Kind, axis: int) -> UnitCell:
    """The cell, turned if need be so that its faces across an axis are normal to that axis."""
    normal, eye = np.linalg.inv(cell.lattice)[:, axis], np.eye(cell.dim)
    normal = normal / np.copysign(np.linalg.norm(normal), normal[axis])
    if np.abs(normal - eye[axis]).max() < 1e-9:
        return cell
    spin = np.outer(eye[axis], normal) - np.outer(normal, eye[axis])
    turn = eye + spin + spin @ spin / (1 + normal[axis])
    for material in kind:
        turned = np.einsum("ai,bj,ck,dl,ijkl->abcd", *[turn] * 4, material.moduli)
        if np.abs(turned - material.moduli).max() > 1e-9 * material.longitudinal_modulus:
            raise InputError(
                f"transmission.axis: a skew cell of anisotropic material needs its faces across "
                f"{AXES[axis]} to be normal to {AXES[axis]}. Choose another axis, or turn the mesh."
            )
    source = replace(cell.source, points=cell.source.points @ turn.T, lattice=cell.lattice @ turn.T)
    return unit_cell(source, cell.degree, cell.quadrature_degree)
