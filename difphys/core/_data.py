"""Measured data as a loss keeps them: finite everywhere, with marks on those that are present."""

import jax
import jax.numpy as jnp
import numpy as np

from difphys.base import PyTree, Scalar, is_concrete, is_split, on_device
from difphys.core._inputs import as_floats, broadcast, require
from difphys.core._parts import as_parts, is_parts, joined
from difphys.errors import InputError


def as_data(data: PyTree, mask: PyTree = None) -> tuple[PyTree, PyTree, PyTree]:
    """The data, with 1 in place of those that are not used; which are used, or None if all are;
    and how many are missing: NaN or masked, and not left out by `mask`, or None."""
    data = as_parts(data, "The data")
    if mask is None and is_concrete(data) and not _count(jax.tree.map(_is_nan, data)):
        require(np.isfinite, data, _INFINITE)
        return data, None, None
    wanted = jax.tree.map(lambda mark: mark != 0, broadcast(mask, data, "The mask", 1))
    used = jax.tree.map(lambda mark, y: mark & ~jnp.isnan(y), wanted, data)
    if is_concrete(used) and not _count(used):
        raise InputError("There are no data left: all are NaN or masked.")
    data = jax.tree.map(lambda mark, y: jnp.where(mark, y, 1), used, data)
    require(np.isfinite, data, _INFINITE)
    return data, used, _count(wanted) - _count(used)


_INFINITE = "The data hold infinity. Put NaN in place of a value that is missing."


def _is_nan(y: jax.Array) -> Scalar:
    return jnp.isnan(y) if is_split(y) else np.isnan(y)  # on the host there is nothing to compile


def _count(marks: PyTree) -> Scalar:
    return sum((x.real if is_parts(x) else x).sum() for x in jax.tree.leaves(marks, is_parts))


def with_gaps(data: PyTree, used: PyTree, like: PyTree) -> PyTree:
    if used is not None:
        data = jax.tree.map(lambda mark, y: jnp.where(mark, y, jnp.nan), used, data)
    return broadcast(joined(data), like, "The data")


def where_used(values: PyTree, used: PyTree) -> PyTree:
    """Values that are shaped like the data may be anything where there is no datum."""
    arrays = all(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(values))
    if used is None or not arrays or jax.tree.map(np.shape, values) != jax.tree.map(np.shape, used):
        return values
    return jax.tree.map(lambda mark, x: jnp.where(mark, on_device(x), 1), used, values)


def as_noise(noise: PyTree, used: PyTree) -> PyTree:
    noise = where_used(as_floats(noise, "The noise"), used)
    require(lambda level: level > 0, noise, "The noise must be positive.")
    return noise
