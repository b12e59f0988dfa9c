"""The V-cycle that all kinds of multigrid run."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from difphys.base import AnyArray


class Stage(NamedTuple):
    """One level, and the way to the next. It is smoothed by the steps of a `chebyshev_table`."""

    product: Callable[[Array], Array]
    inverse: Array
    table: AnyArray
    restrict: Callable[[Array], Array]
    prolong: Callable[[Array], Array]


def v_cycle(stages: Sequence[Stage], coarsest: Array, rhs: Array) -> Array:
    """`coarsest` is the last level's inverse, or the diagonal of that."""
    if not stages and coarsest.ndim == 1:
        return coarsest * rhs
    if not stages:
        x = jnp.matmul(coarsest, rhs.ravel(), precision="highest")
        return x.reshape(rhs.shape).astype(rhs.dtype)
    product, inverse, table, restrict, prolong = stages[0]
    table = jnp.asarray(table, rhs.dtype)

    def turn(state: tuple, shares: Array) -> tuple[tuple, None]:
        """Takes the last step and finds the next, so that each loop holds the product once."""
        x, r, step = state
        r = r - product(step)
        return (x + step, r, shares[0] * step + shares[1] * inverse * r), None

    start = jnp.zeros_like(rhs), rhs, table[0, 1] * inverse * rhs
    x, r, _ = jax.lax.scan(turn, start, table[1:])[0]
    correction = prolong(v_cycle(stages[1:], coarsest, restrict(r)))
    x, _, step = jax.lax.scan(turn, (x, r, correction), table[:-1])[0]
    return x + step


def normalized(function: Callable[[Array], Array], rhs: Array, dtype: DTypeLike) -> Array:
    """A linear function, applied in a precision whose range `rhs` may be outside of."""
    largest = jnp.maximum(jnp.abs(rhs).max(), jnp.finfo(rhs.dtype).tiny)
    return largest * function((rhs / largest).astype(dtype)).astype(rhs.dtype)


def pseudo_inverse(dense: Array, inverse_diagonal: Array) -> Array:
    """Unscaled, it would take regions of small coefficient for a null space."""
    scale = jnp.sqrt(jnp.abs(inverse_diagonal))
    scale = scale[:, None] * scale
    return scale * jnp.linalg.pinv(scale * dense)
