"""A plain explicit solver in JAX, for `gpu.py`: central differences on a free neo-Hookean lattice.

It does what a careful user would: double precision, one table of gradients for all tiles, the
stress in closed form, and the whole loop over the steps compiled at once.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def _joined_nodes(cell, counts):
    """Each tile's nodes by their numbers in the whole lattice, and the positions of those."""
    index = np.indices(counts).reshape(3, -1).T
    xi = (index[:, None] + cell.xi).reshape(-1, 3)
    keys = np.ravel_multi_index(np.rint(xi * 2**14).astype(int).T, np.add(counts, 1) * 2**14)
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return numbers.reshape(len(index), -1), xi[first] @ cell.lattice


def solve(cell, material, counts, velocity, dt, steps):
    """The seconds of a step, and the last kinetic energy, from a velocity at each position."""
    numbers, x = _joined_nodes(cell, counts)
    mu, lam = material.constants
    mass = np.bincount(numbers.ravel(), np.tile(cell.mass((material,)), len(numbers)))[:, None]
    tables = numbers[:, cell.connectivity].astype(np.int32), cell.gradients, cell.quadrature_weights

    def acceleration(u, elements, gradients, weights, mass):
        # Sums of products fuse into one kernel, which small matrix products do not.
        F = jnp.eye(3) + (u[elements][:, :, None, :, :, None] * gradients[..., None, :]).sum(axis=3)
        cofactor = jnp.cross(jnp.roll(F, -1, axis=-2), jnp.roll(F, -2, axis=-2))
        J = (F[..., :1, :] * cofactor[..., :1, :]).sum(axis=-1, keepdims=True)
        P = (mu * F + (lam * jnp.log(J) - mu) / J * cofactor) * weights[..., None, None]
        forces = (P[:, :, :, None] * gradients[..., None, :]).sum(axis=(2, 5))
        return -jnp.zeros_like(u).at[elements].add(forces) / mass

    @jax.jit
    def advance(v, *tables):
        def step(_, state):
            u, v, a = state
            v = v + dt / 2 * a
            u = u + dt * v
            a = acceleration(u, *tables)
            return u, v + dt / 2 * a, a

        return jax.lax.fori_loop(0, steps, step, (0 * v, v, 0 * v))[1]

    arguments = [jnp.asarray(array) for array in (velocity(x), *tables, mass)]
    advance(*arguments).block_until_ready()
    begun = time.perf_counter()
    v = advance(*arguments).block_until_ready()
    return (time.perf_counter() - begun) / steps, float((mass * v**2).sum() / 2)
