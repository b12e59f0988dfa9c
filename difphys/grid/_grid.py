"""The description of a periodic box, and what lies beyond its faces."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from difphys.base import active_mesh
from difphys.errors import InputError

Boundary = Literal["periodic", "clamp", "zero"]

_PAD_MODES = {"periodic": "wrap", "clamp": "edge", "zero": "constant"}


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Grid:
    """A periodic box in 2D or 3D whose node `i` lies at `i * spacing`.

    A grid holds no arrays: it is hashable, and passes through `jax.jit` as a static value.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    def __init__(self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        sizes = checked_shape(shape)
        steps = per_axis(spacing, len(sizes), "spacing")
        if min(steps) <= 0:
            raise InputError(f"the spacing must be positive, not {steps}")
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "spacing", steps)

    @classmethod
    def box(cls, shape: Sequence[int], lengths: float | Sequence[float] = 2 * math.pi) -> "Grid":
        """The grid of `shape` nodes on a box with the given periods."""
        sizes = checked_shape(shape)
        periods = per_axis(lengths, len(sizes), "lengths")
        return cls(sizes, [period / n for period, n in zip(periods, sizes, strict=True)])

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def lengths(self) -> tuple[float, ...]:
        """The period along each axis."""
        return tuple(n * h for n, h in zip(self.shape, self.spacing, strict=True))

    @property
    def cell_volume(self) -> float:
        return math.prod(self.spacing)

    def with_shape(self, shape: Sequence[int]) -> "Grid":
        """The same box with another number of nodes."""
        return Grid.box(shape, self.lengths)

    def coordinates(self, dtype: DTypeLike = float) -> Array:
        """The positions of the nodes, of shape `(dim, *shape)`."""
        indices = jnp.indices(self.shape, dtype)
        return jnp.stack([indices[axis] * h for axis, h in enumerate(self.spacing)])


def fft_size(minimum: int, multiple_of: int = 1) -> int:
    """The smallest size from `minimum` that is `multiple_of` times a product of 2, 3 and 5.

    `multiple_of=4` gives a size that can be halved twice.
    """
    if minimum < 1 or multiple_of < 1:
        raise InputError(f"sizes must be at least 1, not {minimum} and {multiple_of}")
    count = -(-minimum // multiple_of)
    while 30 ** int(count).bit_length() % int(count):
        count += 1
    return count * multiple_of


def checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    sizes = tuple(operator.index(n) for n in shape)
    if len(sizes) not in (2, 3) or min(sizes) < 1:
        raise InputError(f"a grid has 2 or 3 axes of at least one node, not the shape {sizes}")
    return sizes


def per_axis(value: float | Sequence[float], dim: int, name: str) -> tuple[float, ...]:
    values = np.asarray(value, float)
    if values.shape not in ((), (dim,)) or not np.isfinite(values).all():
        raise InputError(f"{name} must be one finite number or {dim} of them, not {value}")
    return tuple(np.broadcast_to(values, dim).tolist())


def as_float(values: ArrayLike) -> Array:
    array = jnp.asarray(values)
    if jnp.iscomplexobj(array):
        raise InputError("fields must be real; pass the real and imaginary parts as two channels")
    return array.astype(jnp.result_type(array, float))


def as_field(shape: tuple[int, ...], values: ArrayLike) -> Array:
    """`values` as floats, after checking that their last axes are `shape`."""
    field = as_float(values)
    if field.shape[field.ndim - len(shape) :] != shape:
        raise InputError(f"a field of shape {field.shape} does not end in the grid's {shape}")
    return field


def as_vector_field(grid: Grid, values: ArrayLike) -> Array:
    field = as_float(values)
    if field.shape != (grid.dim, *grid.shape):
        raise InputError(
            f"a vector field on this grid has shape {(grid.dim, *grid.shape)}, not {field.shape}"
        )
    return field


def check_boundary(boundary: Boundary) -> None:
    if boundary not in _PAD_MODES:
        raise InputError(f"boundary must be 'periodic', 'clamp' or 'zero', not {boundary!r}")


def extend(field: Array, widths: Sequence[tuple[int, int]], boundary: Boundary) -> Array:
    """Add ghost nodes before and after each of the last `len(widths)` axes."""
    check_boundary(boundary)
    leading = [(0, 0)] * (field.ndim - len(widths))
    axis, (before, after) = len(leading), widths[0]
    if boundary == "zero" or active_mesh(field) is None or max(before, after) > field.shape[axis]:
        return jnp.pad(field, [*leading, *widths], mode=_PAD_MODES[boundary])
    field = jnp.pad(field, [*leading, (0, 0), *widths[1:]], mode=_PAD_MODES[boundary])
    return _extend_split(field, axis, before, after, boundary == "periodic")


def _extend_split(field: Array, axis: int, before: int, after: int, periodic: bool) -> Array:
    """To join arrays along an axis that is split, the compiler gives each device the whole result.
    It pads with zeros by an exchange between neighbors, so the ghosts are chosen plane by plane."""
    size = field.shape[axis]
    result = jnp.pad(field, [(before, after) if a == axis else (0, 0) for a in range(field.ndim)])
    source, target = (jax.lax.broadcasted_iota(np.int32, x.shape, axis) for x in (field, result))
    for ghost in (*range(-before, 0), *range(size, size + after)):
        own = ghost % size if periodic else min(max(ghost, 0), size - 1)
        plane = jnp.where(source == own, field, 0).sum(axis, keepdims=True)
        result = jnp.where(target == ghost + before, plane, result)
    return result
