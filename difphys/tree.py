"""Vector-space operations on PyTrees of arrays. Those on NumPy's arrays stay in NumPy."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys.base import PyTree, Scalar, Vector, namespace


def add(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.add, x, y)


def subtract(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, x, y)


def multiply(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.mul, x, y)


def divide(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(operator.truediv, x, y)


def scale(factor: Scalar, x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: (factor * leaf).astype(leaf.dtype), x)


def add_scaled(x: PyTree, factor: Scalar, y: PyTree) -> PyTree:
    return add(x, scale(factor, y))


def zeros_like(x: PyTree) -> PyTree:
    """Also takes the output of `jax.eval_shape`."""
    xp = namespace(x)
    return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), x)


def ones_like(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.ones_like, x)


def select(condition: Scalar, x: PyTree, y: PyTree) -> PyTree:
    if not isinstance(condition, Array) and np.ndim(condition) == 0:
        return x if condition else y
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), x, y)


def nan_unless(condition: Scalar, x: PyTree) -> PyTree:
    """A product rather than a choice, so that the derivatives turn NaN as well."""
    return scale(namespace(condition).where(condition, 1.0, jnp.nan), x)


def index(x: PyTree, position: object) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[position], x)


def combine(weights: Array, stack: PyTree) -> PyTree:
    """The weighted sum over the leading axis."""
    return jax.tree.map(
        lambda leaf: jnp.tensordot(weights.astype(leaf.dtype), leaf, 1, precision="highest"), stack
    )


def dot(x: PyTree, y: PyTree) -> Array:
    """Real also for complex vectors, which the Krylov methods thus take for real ones."""
    xp = namespace(x, y)
    terms = jax.tree.leaves(jax.tree.map(lambda a, b: xp.real(xp.conj(a) * b).sum(), x, y))
    return functools.reduce(operator.add, terms)


def norm(x: PyTree) -> Array:
    return namespace(x).sqrt(dot(x, x))


def safe_norm(x: PyTree) -> Array:
    """`norm`, for entries whose squares may overflow or underflow."""
    size = max_abs(x)
    return size * norm(jax.tree.map(lambda leaf: leaf / (size + (size == 0)), x))


def max_abs(x: PyTree) -> Array:
    xp = namespace(x)
    terms = [xp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(x)]
    return functools.reduce(xp.maximum, terms)


def all_true(x: PyTree) -> Array:
    return functools.reduce(operator.and_, map(namespace(x).all, jax.tree.leaves(x)))


def all_finite(x: PyTree) -> Array:
    return all_true(jax.tree.map(namespace(x).isfinite, x))


def ravel(x: PyTree) -> tuple[Vector, Callable[[Vector], PyTree]]:
    """All entries in one vector, and the function that lays such a vector out like `x`."""
    leaves, structure = jax.tree.flatten(x)
    if namespace(leaves) is jnp:
        return ravel_pytree(x)
    ends = list(itertools.accumulate((leaf.size for leaf in leaves), initial=0))

    def unravel(flat: Array) -> PyTree:
        pairs = zip(leaves, itertools.pairwise(ends), strict=True)
        return jax.tree.unflatten(
            structure, (flat[a:b].reshape(leaf.shape).astype(leaf.dtype) for leaf, (a, b) in pairs)
        )

    return np.concatenate([leaf.ravel() for leaf in leaves]), unravel


def size(x: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(x))


def dtype(x: PyTree) -> Any:
    return jnp.result_type(*[leaf.dtype for leaf in jax.tree.leaves(x)])


def epsilon(x: PyTree) -> float:
    """The rounding unit of the least precise leaf, to which tolerances are scaled."""
    return max(_rounding_unit(leaf.dtype) for leaf in jax.tree.leaves(x))


@functools.cache
def _rounding_unit(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps)
