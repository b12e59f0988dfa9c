"""Diffusion by finite volumes, with no flux through the box's faces or into closed cells."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from difphys import tree
from difphys.errors import InputError
from difphys.grid._grid import Grid, as_field, as_float
from difphys.linalg import cg


def net_inflow(u: Array, conductances: Mapping[int, ArrayLike], periodic: bool = False) -> Array:
    """What flows into each cell, if a face carries its conductance times the step in `u`.

    `conductances[axis]` is a number, or has an entry for each face between two cells along that
    axis. With `periodic` it is a number, and the last cell is next to the first.
    """
    # Written per cell rather than per face, so that it compiles to a single pass.
    total = jnp.zeros_like(u)
    for axis, conductance in conductances.items():
        widths = [(int(axis % u.ndim == other),) * 2 for other in range(u.ndim)]
        padded = jnp.pad(u, widths, "wrap" if periodic else "constant")
        faces = jnp.broadcast_to(jnp.asarray(conductance, u.dtype), _sides(u, axis)[0].shape)
        sides = (conductance,) * 2 if periodic else _sides(jnp.pad(faces, widths), axis)
        for start, face in zip((0, 2), sides, strict=True):
            neighbor = jax.lax.slice_in_dim(padded, start, start + u.shape[axis], axis=axis)
            total += face * (neighbor - u)
    return total


def face_means(coefficient: Array, axis: int) -> Array:
    """The harmonic mean of the two cells at each face along an axis; zero if either is."""
    left, right = _sides(coefficient, axis)
    is_open = (left > 0) & (right > 0)
    left, right = jnp.where(is_open, left, 1), jnp.where(is_open, right, 1)
    return is_open * (2 * left * right / (left + right))


class Diffusion(eqx.Module):
    """The operator `u -> div(k T grad u)`: symmetric, negative semidefinite and conservative.

    Each node of the grid is the center of a cell, and the box does not wrap around.

    Args:
        grid: the cells.
        coefficient: k, a number or one per cell. A face takes the harmonic mean of its two cells,
            so nothing enters a cell in which k is zero.
        tensor: T, symmetric and positive semidefinite, of shape `(dim, dim, *shape)`.
    """

    grid: Grid = eqx.field(static=True)
    _faces: list[Array]  # per axis; k / h^2, or with a tensor its root, and the box's faces
    _tensor: Array | None

    def __init__(self, grid: Grid, coefficient: ArrayLike, tensor: ArrayLike | None = None):
        k = as_float(coefficient)
        k = jnp.full(grid.shape, k) if k.ndim == 0 else as_field(grid.shape, k)
        self.grid, self._faces = grid, []
        self._tensor = None if tensor is None else as_float(tensor).astype(k.dtype)
        shape = (grid.dim, grid.dim, *grid.shape)
        if self._tensor is not None and self._tensor.shape != shape:
            raise InputError(f"the tensor must have shape {shape}, not {self._tensor.shape}")
        for axis, h in enumerate(grid.spacing):
            faces = face_means(k, axis) / h**2
            if tensor is not None:
                faces = _pad((faces > 0) * jnp.sqrt(jnp.where(faces > 0, faces, 1)), axis)
            self._faces.append(faces)

    def __call__(self, u: ArrayLike) -> Array:
        u = as_field(self.grid.shape, u)
        if self._tensor is not None:
            return self._anisotropic(u, self._tensor)
        return net_inflow(u, dict(enumerate(self._faces)))

    def _anisotropic(self, u: Array, tensor: Array) -> Array:
        """Minus the derivative of an energy that takes `g . T g` at each corner of each cell,
        with g the differences across the faces that meet there."""
        slopes = [faces * jnp.diff(_pad(u, a), axis=a) for a, faces in enumerate(self._faces)]
        centered = [_mean(slope, axis) for axis, slope in enumerate(slopes)]
        total = jnp.zeros_like(u)
        for a, faces in enumerate(self._faces):
            across = jnp.stack([tensor[a, b] * g for b, g in enumerate(centered) if b != a]).sum(0)
            flux = _mean(_pad(tensor[a, a], a), a) * slopes[a] + _mean(_pad(across, a), a)
            total += jnp.diff(faces * flux, axis=a)
        return total

    def step(self, u: ArrayLike, dt: ArrayLike, tolerance: float | None = None) -> Array:
        """One Crank-Nicolson step, solved by CG; NaN if that fails.

        The sum of `u` is kept to rounding, whatever the relative `tolerance`.
        """
        u = as_field(self.grid.shape, u)
        dt = jnp.asarray(dt, u.dtype)

        def solve(matvec: Callable[[Array], Array], rhs: Array) -> Array:
            # Scaling keeps the squares in norms from underflowing.
            size = jnp.maximum(tree.max_abs(rhs), jnp.finfo(rhs.dtype).tiny ** 0.5)
            result = cg(matvec, rhs / size, tolerance=tolerance)
            return tree.nan_unless(result.success, size * result.value)

        middle = jax.lax.custom_linear_solve(
            lambda x: x - dt / 2 * self(x), u, solve, symmetric=True
        )
        return u + dt * self(middle)


def _pad(x: Array, axis: int) -> Array:
    return jnp.pad(x, [(int(axis == other),) * 2 for other in range(x.ndim)])


def _sides(x: Array, axis: int) -> tuple[Array, Array]:
    return jax.lax.slice_in_dim(x, 0, -1, axis=axis), jax.lax.slice_in_dim(x, 1, None, axis=axis)


def _mean(x: Array, axis: int) -> Array:
    left, right = _sides(x, axis)
    return (left + right) / 2
