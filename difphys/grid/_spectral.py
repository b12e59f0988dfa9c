"""Operators that are diagonal in Fourier space.

Each acts on the last `grid.dim` axes of a field. Axes before them are channels.
"""

from collections.abc import Callable, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from difphys.base import AnyArray
from difphys.errors import InputError
from difphys.grid._fft import from_modes, to_modes
from difphys.grid._grid import Grid, as_field, as_float, as_vector_field, checked_shape

# Up to this many nodes along an axis, a dense matrix resamples faster than a pair of FFTs.
_DENSE_LIMIT = 512


def wavenumbers(grid: Grid, dtype: DTypeLike = float, *, odd: bool = False) -> tuple[Array, ...]:
    """Angular wavenumbers along each axis, which broadcast to the shape of `rfftn`'s result.

    `odd=True` zeroes the Nyquist mode, whose sign is undefined, as odd derivatives need.
    """
    axes = []
    for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        cycles = np.fft.rfftfreq(n, h) if axis == grid.dim - 1 else np.fft.fftfreq(n, h)
        if odd and n % 2 == 0:
            cycles[n // 2] = 0
        axes.append(2 * np.pi * cycles)
    return tuple(jnp.asarray(k, dtype) for k in np.meshgrid(*axes, indexing="ij", sparse=True))


def fourier_multiply(
    grid: Grid, field: ArrayLike, symbol: ArrayLike | Callable[[tuple[Array, ...]], ArrayLike]
) -> Array:
    """Multiply each Fourier mode by `symbol`: an array, or a function of the `wavenumbers`."""
    field = as_field(grid.shape, field)
    factor = symbol(wavenumbers(grid, field.dtype)) if callable(symbol) else symbol
    modes = to_modes(grid, field)
    precision = modes.dtype if jnp.iscomplexobj(factor) else field.dtype
    return from_modes(grid, modes * jnp.asarray(factor, precision))


def gradient(grid: Grid, field: ArrayLike) -> Array:
    """The spectral gradient, with the direction of differentiation on a new first axis."""
    field = as_field(grid.shape, field)
    modes = to_modes(grid, field)
    k = wavenumbers(grid, field.dtype, odd=True)
    return from_modes(grid, jnp.stack([1j * k_axis * modes for k_axis in k]))


def divergence(grid: Grid, field: ArrayLike) -> Array:
    """The spectral divergence of a vector field: minus the transpose of `gradient`."""
    field = as_vector_field(grid, field)
    k = wavenumbers(grid, field.dtype, odd=True)
    return from_modes(grid, 1j * _dot(k, to_modes(grid, field)))


def laplacian(grid: Grid, field: ArrayLike) -> Array:
    """The spectral Laplacian. Unlike `divergence(gradient)`, it keeps the Nyquist modes."""
    return fourier_multiply(grid, field, lambda k: -_dot(k, k))


def smooth(grid: Grid, field: ArrayLike, sigma: ArrayLike | Sequence[float]) -> Array:
    """Convolve with a Gaussian of standard deviation `sigma`, in the units of the spacing.

    `sigma` is one number or one per axis, and may be traced.
    """
    field = as_field(grid.shape, field)
    widths = jnp.asarray(sigma, field.dtype)
    if widths.shape not in ((), (grid.dim,)):
        raise InputError(f"sigma must be one number or {grid.dim}, not of shape {widths.shape}")
    modes = to_modes(grid, field)
    for axis, k in enumerate(wavenumbers(grid, field.dtype)):
        modes *= jnp.exp(-0.5 * (k * (widths[axis] if widths.ndim else widths)) ** 2)
    return from_modes(grid, modes)


def leray(grid: Grid, field: ArrayLike) -> Array:
    """The orthogonal projection onto vector fields whose `divergence` is zero."""
    field = as_vector_field(grid, field)
    k = wavenumbers(grid, field.dtype, odd=True)
    modes = to_modes(grid, field)
    squared = _dot(k, k)
    potential = _dot(k, modes) / jnp.where(squared > 0, squared, 1)
    return from_modes(grid, modes - jnp.stack([k_axis * potential for k_axis in k]))


def resample(field: ArrayLike, shape: Sequence[int]) -> Array:
    """Spectral restriction or prolongation of the last axes to `shape`, on the same box.

    Prolongation is trigonometric interpolation. Restriction is its adjoint in the inner products
    weighted by the cell volumes: it drops the modes that the coarse grid cannot hold, and halves
    the coarse grid's Nyquist mode. One axis may grow while another shrinks.
    """
    sizes = checked_shape(shape)
    result = as_float(field)
    if result.ndim < len(sizes):
        raise InputError(f"a field of shape {result.shape} cannot be resampled to {sizes}")
    for axis, new in enumerate(sizes, -len(sizes)):
        old = result.shape[axis]
        if old == new:
            continue
        rows = jnp.moveaxis(result, axis, -1)
        if max(old, new) <= _DENSE_LIMIT:
            matrix = jnp.asarray(_resample_rows(np, np.eye(old), new), result.dtype)
            rows = jnp.matmul(rows, matrix, precision="highest")
        else:
            rows = _resample_rows(jnp, rows, new)
        result = jnp.moveaxis(rows, -1, axis)
    return result


def _resample_rows(xp: ModuleType, rows: AnyArray, new: int) -> AnyArray:
    """Resample along the last axis, with `xp` either NumPy or its JAX counterpart."""
    old = rows.shape[-1]
    coarse = min(old, new)
    weights = np.full(coarse // 2 + 1, new / old)
    if new > old and old % 2 == 0:
        # The fine grid holds this mode twice, with either sign.
        weights[-1] /= 2
    modes = xp.fft.rfft(rows)[..., : len(weights)] * weights.astype(rows.dtype)
    return xp.fft.irfft(modes, new)


def _dot(k: Sequence[Array], vector: Array | Sequence[Array]) -> Array:
    return sum((k[axis] * vector[axis] for axis in range(1, len(k))), k[0] * vector[0])
