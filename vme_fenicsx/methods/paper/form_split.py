"""The operator split on residuals that dolfinx assembles from the paper's two weak forms."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from vme_fenicsx.arrays import Floats
from vme_fenicsx.cell.coarse_space import coarse_space
from vme_fenicsx.cell.fine_space import fine_space
from vme_fenicsx.engine.spaces.space import Space
from vme_fenicsx.linalg.schur import Schur
from vme_fenicsx.methods.paper.fine_scale import InteriorGroup
from vme_fenicsx.methods.paper.scales import DirectSum
from vme_fenicsx.methods.paper.split import SplitIteration
from vme_fenicsx.methods.paper.stage import Iteration
from vme_fenicsx.methods.paper.tangent import DIRECT
from vme_fenicsx.methods.paper.weak_forms import WeakForms
from vme_fenicsx.parallel import together

# An explicit stage is linear in the acceleration, so one step of Newton's method is exact.
_ONE_STEP = {**DIRECT, "snes_type": "ksponly"}


class _GroupForms:
    """The weak forms of one group of tiles, and the maps from the solver's unknowns to theirs.

    The coarse space is the patch's if that holds the group's trace. A trace that is richer than
    the patch needs every node on the faces, so its coarse space is a copy of the fine one. Either
    way, P continues the values on the faces into the tile with the least strain energy.

    Attributes:
        from_trace: The coarse function's nodal values for each function of the trace.
        from_faces: Those for a field that is given at the fine nodes on the faces.
        entries: Those of a fine dolfinx vector, by node of the cell and component.
    """

    def __init__(self, space: Space, group: InteriorGroup) -> None:
        cell, trace = group.cell, group.members.basis.toarray()
        dim, shared, self.group = cell.dim, cell.interface_nodes, group
        assert space.patch is not None
        coarse = coarse_space(space.patch).vector_space(cell.lattice)
        on_faces = space.patch.at(slice(shared))
        self.from_faces = np.linalg.pinv(on_faces, 1e-6)
        if np.abs(on_faces @ (self.from_faces @ trace) - trace).max() > 1e-10 * np.abs(trace).max():
            coarse = fine_space(cell).space.clone()
            on_faces = sp.eye_array(cell.nodes, format="csr")[cell.dofs[:shared]]
            self.from_faces = on_faces.T
        self.from_trace = self.from_faces @ trace

        split = shared * dim
        inside = Schur(cell.stiffness(group.kind), split).extension
        extension = sp.vstack([sp.eye_array(split), sp.csr_array(inside)], format="csr")
        entries = (cell.dofs[:, None] * dim + np.arange(dim)).ravel()
        P = extension[np.argsort(entries)] @ sp.kron(on_faces, sp.eye_array(dim), format="csr")
        viscosity = space.body.kernel.viscosity
        self.forms = WeakForms(cell, group.kind, coarse, sp.csr_array(P), viscosity)
        self.entries = entries.reshape(-1, dim)


class FormSplit(SplitIteration):
    """The `StageSolver` that assembles each scale's own weak form, tile by tile. Collective.

    It is the reference for `OperatorSplit`, which takes the same iterates from precomputed masses
    and one force for both scales. Here those masses serve only to correct the coarse iterate, so
    the solution is where the two forms vanish.

    The extension into a tile turns with the tile. The forms see it at rest, so the difference
    between the two is passed to them as a part of the fine function.
    """

    def __init__(self, scales: DirectSum, iteration: Iteration) -> None:
        self._body = scales.space.body
        with together(self._body.comm):
            self._groups = [_GroupForms(scales.space, group) for group in scales.fine.groups]
        super().__init__(scales, iteration)
        if self._snes is None:
            self._make_snes(_ONE_STEP, {})

    def _tiles(self, q: Floats, w: Floats) -> Iterator[tuple[_GroupForms, int, int]]:
        """Set the forms' functions to each tile in turn, for a coarse and a fine acceleration.

        Yields:
            The tile's group, its number there, and its number on this rank.
        """
        cell, layout, state = self._body.cell, self._body.layout, self._stage.state
        total, order = layout.zeros(), np.argsort(cell.dofs)
        self.scales.combine(q, w, total)
        arrays = (state.u, state.v, total, self._applied)
        u, v, a, applied = (layout.by_tile(array)[:, order] for array in arrays)
        faces = cell.dofs[: cell.interface_nodes]
        for part in self._groups:
            forms, P = part.forms, part.forms.interpolation
            for number, tile in enumerate(part.group.members.tiles):
                forms.u_coarse.x.array[:] = (part.from_faces @ u[tile, faces]).ravel()
                forms.u_fine.x.array[:] = u[tile].ravel() - P @ forms.u_coarse.x.array
                own = q[part.group.dofs[..., number]]
                forms.a_coarse.x.array[:] = (part.from_trace @ own).ravel()
                forms.a_fine.x.array[:] = a[tile].ravel() - P @ forms.a_coarse.x.array
                forms.velocity.x.array[:] = v[tile].ravel()
                forms.set_nodal_forces(applied[tile])
                yield part, number, tile

    def _begin(self) -> None:
        self._applied = self._stage.applied()

    def _coarse_load(self, q: Floats, w: Floats) -> Floats:
        """Mᶜ q less the coarse residual: the solve with Mᶜ is then a step of Newton's method."""
        r, dim = np.zeros(len(q)), self._body.dim
        for part in self._groups:
            part.group.add_forces(part.group.coarse_mass @ part.group.coefficients(q), r)
        for part, number, _ in self._tiles(q, w):
            residual = part.forms.coarse_residual(part.group.rotation[:, :, number]).reshape(
                -1, dim
            )
            np.subtract.at(r, part.group.dofs[..., number], part.from_trace.T @ residual)
        return r

    def _solve_fine(self, q: Floats) -> Floats:
        self._q = q.copy()
        if self._stage.stage.fine:
            return self._newton(self.fine.apply(self.scales.couplings, q))
        assert self._snes is not None
        self._snes.x[:] = 0
        self.counters["snes_iterations"] += 1
        # The solve fails only where a force is not finite, which the driver reports.
        return self._snes.x.copy() if self._snes.solve(0.0) else np.full(self.fine.size, np.nan)

    def _residual(self, w: Floats, out: Floats) -> bool:
        cell, layout = self._body.cell, self._body.layout
        sound = True
        if self._stage.stage.fine:
            sound, self._applied = self._stage.move(w), self._stage.applied()
        residuals = np.zeros((layout.tiles, cell.nodes, cell.dim))
        for part, _, tile in self._tiles(self._q, w):
            residuals[tile] = part.forms.fine_residual().reshape(-1, cell.dim)[cell.dofs]
        out[:] = self.fine.force(layout.from_tiles(residuals))
        return sound

    def _linearise(self, iteration: int) -> None:
        if self._stage.stage.fine:
            super()._linearise(iteration)
        elif not self.counters["tangent_assemblies"]:  # The mass never changes.
            self._assemble_jacobian()
            self.counters["tangent_assemblies"] = 1

    def _assemble_jacobian(self) -> None:
        stage, (first, second) = self._stage, self._tangent.pairs
        weights = (stage.beta, stage.gamma + stage.kick) if stage.stage.fine else ()
        blocks: dict[_GroupForms, list[Floats]] = {part: [] for part in self._groups}
        assert self._snes is not None
        for part, _, _ in self._tiles(self._q, self._snes.x):
            at = np.broadcast_arrays(part.entries[first, :, None], part.entries[second, None, :])
            values = part.forms.fine_jacobian(*weights)[at[0].ravel(), at[1].ravel()]
            blocks[part].append(values.reshape(at[0].shape))
        self._tangent.set([np.array(tiles) for tiles in blocks.values()])
