"""The most frequent operations on indices and masks, for which JAX would compile a program each."""

import operator
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.lax import GatherDimensionNumbers

from difphys.base import PyTree
from difphys.settings import Named


def in_numpy(name: str, arguments: Sequence[PyTree], params: Named) -> list[np.ndarray] | None:
    """The results of a primitive, or None if it is left to JAX."""
    if name not in _RULES or any(map(_is_key, arguments)):
        return None
    result = _RULES[name](*(np.asarray(a, jax.typeof(a).dtype) for a in arguments), **params)
    return result if result is None or isinstance(result, list) else [np.asarray(result)]


def _is_key(value: PyTree) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def take_rows(
    array: np.ndarray, indices: np.ndarray, numbers: GatherDimensionNumbers, sizes: Sequence[int]
) -> np.ndarray | None:
    """A gather of whole rows that all exist; None for any other."""
    rest = tuple(range(indices.ndim - 1, indices.ndim + array.ndim - 2))
    if (
        tuple(map(tuple, numbers)) != (rest, (0,), (0,), (), ())
        or tuple(sizes[1:]) != array.shape[1:]
    ):
        return None
    return array[indices[..., 0]] if ((indices >= 0) & (indices < len(array))).all() else None


def _broadcast(x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: object) -> PyTree:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: PyTree) -> PyTree:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: np.ndarray, value: np.ndarray, padding_config: tuple) -> PyTree:
    if not padding_config or any(min(a, b) < 0 or inner for a, b, inner in padding_config):
        return None
    return np.pad(x, [widths[:2] for widths in padding_config], constant_values=value)


_RULES: dict[str, Callable[..., PyTree]] = {
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "gather": lambda x, at, dimension_numbers, slice_sizes, **_: take_rows(
        x, at, dimension_numbers, slice_sizes
    ),
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
}
