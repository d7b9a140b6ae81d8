"""An explicit solver in plain dolfinx on the merged mesh: the reference for answers and speed.

It shares no code with `vme_fenicsx`. It is written as an experienced user would: a diagonal mass,
the stress in closed form, a reduced quadrature, forms compiled for this processor, coefficients
that are packed only if they change, and updates in place.
"""

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy.linalg.blas import daxpy

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-fno-math-errno"], "timeout": 300}


def merged_mesh(points, elements, element_type, tiles):
    """Copies of a first-order mesh with common vertices joined, and each element's source."""
    size = np.ptp(points, axis=0)
    shifts = np.indices(tiles).reshape(len(tiles), -1).T * size
    everywhere = (points - points.min(axis=0) + shifts[:, None]).reshape(-1, len(tiles))
    rounded = np.round(everywhere / size * 1e6 + 0.123).astype(np.int64)
    _, first, number = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    cells = number.reshape(len(shifts), -1)[:, elements].reshape(-1, elements.shape[1])
    geometry = basix.ufl.element("P", element_type, 1, shape=(len(tiles),))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, geometry, everywhere[first])
    return mesh, np.asarray(mesh.topology.original_cell_index) % len(elements)


class PlainSolver:
    """A Neo-Hookean body with a traction on its lowest x and clamped on its highest.

    Args:
        constants: E, nu and the density of each element.
        traction: The traction vector as a function of time.
    """

    def __init__(self, mesh, degree, constants, traction):
        dim, simplex = mesh.geometry.dim, dolfinx.cpp.mesh.is_simplex(mesh.topology.cell_type)
        simplex = simplex and dim > 1
        self.space = space = fem.functionspace(mesh, ("P", degree, (dim,)))
        self.function, self.traction = fem.Function(space), traction
        self.u = self.function.x.array
        self.v, self.a, self.earlier = (np.zeros_like(self.u) for _ in range(3))
        self.t = 0.0

        E, nu, density = np.transpose(constants)
        lame = fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))))
        lame.x.array[:] = np.ravel([E / (2 + 2 * nu), E * nu / (1 + nu) / (1 - 2 * nu)], "F")
        test = ufl.TestFunction(space)
        F = ufl.Identity(dim) + ufl.grad(self.function)
        stress = lame[0] * F + (lame[1] * ufl.ln(ufl.det(F)) - lame[0]) * ufl.inv(F).T
        dx = ufl.dx(degree=degree if simplex else 2 * degree + 1)
        self.force = fem.form(-ufl.inner(stress, ufl.grad(test)) * dx, jit_options=JIT)
        self.constants = fem.pack_constants(self.force)

        self.inverse_mass = np.repeat(1 / self._mass(mesh, degree, density, simplex), dim)
        x = space.tabulate_dof_coordinates()[:, 0]
        self.inverse_mass[np.repeat(np.isclose(x, x.max()), dim)] = 0
        facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda p: np.isclose(p[0], 0))
        tags = dolfinx.mesh.meshtags(mesh, dim - 1, np.sort(facets), 1)
        ds = ufl.ds(1, domain=mesh, subdomain_data=tags)
        areas = fem.assemble_vector(fem.form(test[0] * ds, jit_options=JIT)).array[::dim]
        self.loaded = np.flatnonzero(areas)
        self.areas = areas[self.loaded, None]
        self.accelerate()

    @staticmethod
    def _mass(mesh, degree, density, simplex):
        """Gauss-Lobatto quadrature on boxes, and the scaled diagonal on simplices."""
        scalar = fem.functionspace(mesh, ("P", degree))
        rho = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        rho.x.array[:] = density
        if not simplex:
            form = rho * ufl.TestFunction(scalar) * ufl.dx(scheme="GLL", degree=2 * degree - 1)
            return fem.assemble_vector(fem.form(form, jit_options=JIT)).array.copy()
        form = rho * ufl.TestFunction(rho.function_space) * ufl.dx
        masses = fem.assemble_vector(fem.form(form, jit_options=JIT)).array
        element = scalar.element.basix_element
        points, weights = basix.make_quadrature(element.cell_type, 2 * degree)
        diagonal = weights @ element.tabulate(0, points)[0, :, :, 0] ** 2
        shares = np.outer(masses, diagonal / diagonal.sum())
        return np.bincount(scalar.dofmap.list.ravel(), shares.ravel())

    def accelerate(self):
        self.a[:] = 0
        fem.assemble_vector(self.a, self.force, self.constants)
        self.a.reshape(-1, self.space.dofmap.bs)[self.loaded] += self.areas * self.traction(self.t)
        self.a *= self.inverse_mass

    def _stage(self, dt, before, after):
        daxpy(self.v, self.u, a=dt)
        daxpy(self.a, self.u, a=dt**2 / 2)
        daxpy(self.a, self.v, a=before)
        self.t += dt
        self.accelerate()
        daxpy(self.a, self.v, a=after)

    def step(self, dt, p=0.54):
        """One step of Noh and Bathe's scheme."""
        q1 = (1 - 2 * p) / (2 * p * (1 - p))
        q2, rest = 0.5 - p * q1, (1 - p) * dt
        self.earlier[:] = self.a
        self._stage(p * dt, p * dt / 2, p * dt / 2)
        self._stage(rest, (0.5 + q1) * rest, q2 * rest)
        daxpy(self.earlier, self.v, a=(0.5 - q1 - q2) * rest)
