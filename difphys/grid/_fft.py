"""The real FFT of a field's last axes. Split over devices, it takes one all-to-all exchange.

Left to itself, the compiler would gather the whole field on every device.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh

from difphys.base import active_mesh, along
from difphys.grid._grid import Grid


def to_modes(grid: Grid, field: Array) -> Array:
    """As `rfftn`. Slabs along the grid's first axis become slabs along its second."""
    mesh, first = active_mesh(field), field.ndim - grid.dim
    if mesh is None:
        return jnp.fft.rfftn(field, axes=range(first, field.ndim))

    def transform(slab: Array) -> Array:
        modes = jnp.fft.rfftn(slab, axes=range(first + 1, field.ndim))
        return jnp.fft.fft(_turn(modes, mesh, first, first + 1, grid.shape[0]), axis=first)

    return _on_slabs(transform, field, mesh, first, first + 1, _mode_shape(grid)[1])


def from_modes(grid: Grid, modes: Array) -> Array:
    """As `irfftn`: the inverse of `to_modes`."""
    mesh, first = active_mesh(modes), modes.ndim - grid.dim
    if mesh is None:
        return jnp.fft.irfftn(modes, grid.shape, axes=range(first, modes.ndim))

    def transform(slab: Array) -> Array:
        turned = _turn(jnp.fft.ifft(slab, axis=first), mesh, first + 1, first, _mode_shape(grid)[1])
        return jnp.fft.irfftn(turned, grid.shape[1:], axes=range(first + 1, modes.ndim))

    return _on_slabs(transform, modes, mesh, first + 1, first, grid.shape[0])


def _mode_shape(grid: Grid) -> tuple[int, ...]:
    return *grid.shape[:-1], grid.shape[-1] // 2 + 1


def divisible(array: Array, axis: int, count: int) -> Array:
    """With zeros appended, until the axis divides into `count` slabs."""
    widths = [(0, -n % count if a == axis else 0) for a, n in enumerate(array.shape)]
    return jnp.pad(array, widths)


def _on_slabs(
    function: Callable, array: Array, mesh: AbstractMesh, before: int, after: int, length: int
) -> Array:
    """`function` takes slabs along the axis `before` to slabs along `after`, of that `length`."""
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=along(mesh, before), out_specs=along(mesh, after)
    )
    return lax.slice_in_dim(mapped(divisible(array, before, mesh.size)), 0, length, axis=after)


def _turn(slab: Array, mesh: AbstractMesh, before: int, after: int, length: int) -> Array:
    """Make the axis `before` whole, at its `length`, and split `after` in its place."""
    even = divisible(slab, after, mesh.size)
    turned = lax.all_to_all(even, mesh.axis_names, after, before, tiled=True)
    return lax.slice_in_dim(turned, 0, length, axis=before)
