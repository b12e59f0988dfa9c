"""Values of a field between its nodes."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from difphys.errors import InputError
from difphys.grid._grid import Boundary, as_field, as_float, check_boundary, checked_shape, extend
from difphys.grid._kernels import Window, gather, scatter

# More channels than this go through a loop, so that compile time does not grow with them.
_MAX_UNROLLED = 4


class Stencil(eqx.Module):
    """Points located on a grid once, for interpolating any number of fields at them.

    `points` holds index coordinates, as `(dim, ...)` or as one array per axis. The stencil
    stores one integer and `dim` floats per point. See `interpolate` for the other arguments.
    """

    index: Array
    fractions: tuple[Array, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    boundary: Boundary = eqx.field(static=True)

    def __init__(
        self,
        shape: Sequence[int],
        points: ArrayLike | Sequence[ArrayLike],
        order: int = 1,
        boundary: Boundary = "periodic",
    ) -> None:
        if order not in (1, 3):
            raise InputError(f"order must be 1 (linear) or 3 (cubic), not {order}")
        check_boundary(boundary)
        self.shape, self.order, self.boundary = checked_shape(shape), order, boundary
        positions = _by_axis(points)
        if len(positions) != len(self.shape):
            raise InputError(f"points in {len(positions)}D do not fit a grid of shape {self.shape}")
        table_shape = self._window.table_shape
        _check_addressable(table_shape)
        index, fractions = jnp.zeros((), jnp.int32), []
        for position, size, padded in zip(positions, self.shape, table_shape, strict=True):
            start, fraction = _locate(position, size, (order + 1) // 2, boundary)
            index = index * padded + start
            fractions.append(fraction)
        self.index, self.fractions = index, tuple(fractions)

    def __call__(self, field: ArrayLike) -> Array:
        """Interpolate a field of shape `(*channels, *shape)`."""
        return self._apply(lambda x, *at: gather(self._pad(x), *at, window=self._window), field)

    def transpose(self, values: ArrayLike) -> Array:
        """Spread values at the points onto the nodes: the exact transpose of calling."""

        def spread(channel: Array, *at: Array) -> Array:
            fold = jax.linear_transpose(self._pad, jax.ShapeDtypeStruct(self.shape, channel.dtype))
            return fold(scatter(channel, *at, window=self._window))[0]

        return self._apply(spread, values, self.index.shape)

    @property
    def _ghosts(self) -> tuple[int, int]:
        reach = (self.order + 1) // 2
        return (2 * reach - 1, 2 * reach) if self.boundary == "zero" else (reach - 1, reach)

    @property
    def _window(self) -> Window:
        table_shape = tuple(n + sum(self._ghosts) for n in self.shape)
        return Window(table_shape, self.order, (0,) * len(self.shape))

    def _pad(self, channel: Array) -> Array:
        return extend(channel, [self._ghosts] * len(self.shape), self.boundary)

    def _apply(
        self, kernel: Callable[..., Array], values: ArrayLike, shape: tuple[int, ...] | None = None
    ) -> Array:
        """Run `kernel` on each channel of `values`, whose last axes are `shape`."""
        shape = self.shape if shape is None else shape
        dtype = jnp.result_type(jnp.asarray(values), *self.fractions)
        field = as_field(shape, jnp.asarray(values, dtype))
        at = (self.index, *(fraction.astype(dtype) for fraction in self.fractions))
        leading = field.shape[: field.ndim - len(shape)]
        channels = field.reshape(math.prod(leading), *shape)
        if 0 < len(channels) <= _MAX_UNROLLED:
            result = jnp.stack([kernel(channel, *at) for channel in channels])
        else:
            result = lax.map(lambda channel: kernel(channel, *at), channels)
        return result.reshape(leading + result.shape[1:])


def interpolate(
    field: ArrayLike,
    points: ArrayLike | Sequence[ArrayLike],
    order: int = 1,
    boundary: Boundary = "periodic",
) -> Array:
    """Evaluate `field`, `(*channels, *shape)`, at the index coordinates `points`, `(dim, ...)`.

    The result has shape `(*channels, ...)`.

    - `order`: 1 is linear. 3 is the cubic through four nodes per axis, accurate to fourth order.
      0 takes the nearest node and keeps the field's dtype, for labels.
    - `boundary`: "periodic" wraps around, "clamp" moves a point outside to the nearest face, and
      "zero" continues the field with nodes of value zero.

    On a node, where the interpolant has a kink, derivatives are those of the cell above.
    """
    field, positions = jnp.asarray(field), _by_axis(points)
    if order not in (0, 1, 3):
        raise InputError(f"order must be 0 (nearest), 1 (linear) or 3 (cubic), not {order}")
    if field.ndim < len(positions):
        raise InputError(f"points in {len(positions)}D do not fit a field of shape {field.shape}")
    if order == 0:
        return _nearest(field, positions, boundary)
    return Stencil(field.shape[-len(positions) :], positions, order, boundary)(field)


def _nearest(field: Array, positions: Sequence[Array], boundary: Boundary) -> Array:
    check_boundary(boundary)
    dim = len(positions)
    shape = field.shape[-dim:]
    _check_addressable(shape)
    index, inside = jnp.zeros((), jnp.int32), jnp.array(True)
    for position, size in zip(positions, shape, strict=True):
        node = jnp.floor(position + 0.5)
        inside &= (node >= 0) & (node < size)
        node = _wrap(node, size) if boundary == "periodic" else node
        index = index * size + jnp.clip(node, 0, size - 1).astype(jnp.int32)
    values = jnp.take(field.reshape(*field.shape[:-dim], -1), index, axis=-1, mode="clip")
    return jnp.where(inside, values, jnp.zeros_like(values)) if boundary == "zero" else values


def _locate(position: Array, size: int, reach: int, boundary: Boundary) -> tuple[Array, Array]:
    """Along one axis, where the window starts in the padded table, and the place in the cell."""
    margin = reach if boundary == "zero" else 0
    low, high = -margin, size - 1 + margin
    if boundary != "periodic":
        # `clip` would halve the derivative of a point that lies exactly on a face.
        position = jnp.where(position < low, low, jnp.where(position > high, high, position))
    cell = jnp.floor(lax.stop_gradient(position))
    start = _wrap(cell, size) if boundary == "periodic" else cell - low
    # NaN and huge coordinates must give a valid index too.
    return jnp.clip(start.astype(jnp.int32), 0, high - low), position - cell


def _wrap(node: Array, size: int) -> Array:
    # Unlike an integer remainder, this is vectorized. The half keeps rounding off the jumps.
    return node - size * jnp.floor((node + 0.5) * (1 / size))


def _by_axis(points: ArrayLike | Sequence[ArrayLike]) -> list[Array]:
    axes = points if isinstance(points, Sequence) else jnp.atleast_1d(points)
    if len(axes) not in (2, 3):
        raise InputError(f"points need 2 or 3 coordinates on their first axis, not {len(axes)}")
    return jnp.broadcast_arrays(*(as_float(axis) for axis in axes))


def _check_addressable(shape: tuple[int, ...]) -> None:
    if math.prod(shape) >= 2**31:
        raise InputError(f"a grid of shape {shape} has too many nodes for 32-bit indices")
