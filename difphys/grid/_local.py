"""Operators with a short stencil: central differences and window means."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from difphys.errors import InputError
from difphys.grid._grid import Boundary, Grid, as_field, as_vector_field, extend, per_axis

# The factors of f(x + j h) - f(x - j h), for j = 1, 2, by order of accuracy.
_DIFFERENCES = {2: (1 / 2,), 4: (2 / 3, -1 / 12)}


def central_gradient(grid: Grid, field: ArrayLike, order: int = 2) -> Array:
    """The gradient by periodic central differences of order 2 or 4, on a new first axis."""
    field = as_field(grid.shape, field)
    return jnp.stack([central_difference(grid, field, axis, order) for axis in range(grid.dim)])


def central_divergence(grid: Grid, field: ArrayLike, order: int = 2) -> Array:
    """The divergence of a vector field: minus the transpose of `central_gradient`."""
    field = as_vector_field(grid, field)
    first, *rest = (central_difference(grid, field[axis], axis, order) for axis in range(grid.dim))
    return sum(rest, first)


def box_mean(
    grid: Grid, field: ArrayLike, radius: int | Sequence[int], boundary: Boundary = "periodic"
) -> Array:
    """The mean over `2 * radius + 1` nodes along each axis."""
    radii = per_axis(radius, grid.dim, "radius")
    if any(r < 0 or r != int(r) for r in radii):
        raise InputError(f"radius must be a whole number of nodes, at least 0, not {radius}")
    return _window_mean(grid, field, [np.ones(2 * int(r) + 1) for r in radii], boundary)


def gaussian_mean(
    grid: Grid, field: ArrayLike, sigma: float | Sequence[float], boundary: Boundary = "periodic"
) -> Array:
    """The mean under a Gaussian window, cut off at three standard deviations.

    `sigma` is in the units of the spacing. The cost grows with it, while that of `smooth` does not.
    """
    sigmas = per_axis(sigma, grid.dim, "sigma")
    if min(sigmas) < 0:
        raise InputError(f"sigma must be at least 0, not {sigma}")
    windows = []
    for width in np.divide(sigmas, grid.spacing):
        reach = math.ceil(3 * width)
        windows.append(np.exp(-0.5 * (np.arange(-reach, reach + 1) / (width or 1)) ** 2))
    return _window_mean(grid, field, windows, boundary)


def central_difference(grid: Grid, field: Array, axis: int, order: int) -> Array:
    """The derivative along one axis of the grid."""
    if order not in _DIFFERENCES:
        raise InputError(f"central differences have order 2 or 4, not {order}")
    reach = order // 2

    def difference(values: Array) -> Array:
        shifted = _shifts(values, axis - grid.dim, reach, "periodic")
        first, *rest = (
            (shifted[reach + j] - shifted[reach - j]) * (factor / grid.spacing[axis])
            for j, factor in enumerate(_DIFFERENCES[order], 1)
        )
        return sum(rest, first)

    return _with_transpose(difference, lambda values: -difference(values), field)


def _window_mean(
    grid: Grid, field: ArrayLike, windows: Sequence[np.ndarray], boundary: Boundary
) -> Array:
    def mean(values: Array) -> Array:
        for axis, window in enumerate(windows, -grid.dim):
            weights = (window / window.sum()).tolist()
            shifted = _shifts(values, axis, len(window) // 2, boundary)
            first, *rest = (weight * part for weight, part in zip(weights, shifted, strict=True))
            values = sum(rest, first)
        return values

    field = as_field(grid.shape, field)
    symmetric = boundary != "clamp"
    return _with_transpose(mean, mean, field) if symmetric else mean(field)


def _with_transpose(
    linear: Callable[[Array], Array], transpose: Callable[[Array], Array], field: Array
) -> Array:
    """Apply a constant linear map whose transpose is known: autodiff's is a slow sum of paddings.

    `custom_linear_solve` is the public way to state a transpose that keeps forward mode and `vmap`.
    Its matrix enters derivatives only through its parameters, and here there are none.
    """
    return lax.custom_linear_solve(
        lambda x: x, field, lambda _, x: linear(x), lambda _, x: transpose(x)
    )


def _shifts(field: Array, axis: int, reach: int, boundary: Boundary) -> list[Array]:
    """The field at offsets -reach..reach along `axis`, which counts from the end."""
    widths = [(reach, reach)] + [(0, 0)] * (-axis - 1)
    # Fused into its readers, the padded field would be computed again for every offset.
    padded = lax.optimization_barrier(extend(field, widths, boundary))
    size = field.shape[axis]
    return [lax.slice_in_dim(padded, j, j + size, axis=axis) for j in range(2 * reach + 1)]
