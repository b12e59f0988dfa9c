"""The V-cycle that all kinds of multigrid run."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from difphys.base import Scalar
from difphys.linalg._relaxation import chebyshev


class Stage(NamedTuple):
    """One level, and the way to the next. `bounds` are the eigenvalues of `inverse` times the
    matrix that the smoother damps."""

    product: Callable[[Array], Array]
    inverse: Array
    bounds: tuple[Scalar, Scalar]
    restrict: Callable[[Array], Array]
    prolong: Callable[[Array], Array]


def v_cycle(
    stages: Sequence[Stage], coarsest: Array, steps: int, rhs: Array, start: Array | None = None
) -> Array:
    """`coarsest` is the last level's inverse, or its diagonal. Chebyshev's `steps` smooth the others."""
    if not stages and coarsest.ndim == 1:
        return coarsest * rhs
    if not stages:
        x = jnp.matmul(coarsest, rhs.ravel(), precision="highest")
        return x.reshape(rhs.shape).astype(rhs.dtype)
    product, inverse, bounds, restrict, prolong = stages[0]
    smooth = functools.partial(chebyshev, product, inverse, rhs, bounds, steps)
    x = smooth(start)
    return smooth(x + prolong(v_cycle(stages[1:], coarsest, steps, restrict(rhs - product(x)))))


def normalized(function: Callable[[Array], Array], rhs: Array, dtype: DTypeLike) -> Array:
    """A linear function, applied in a precision whose range `rhs` may be outside of."""
    largest = jnp.maximum(jnp.abs(rhs).max(), jnp.finfo(rhs.dtype).tiny)
    return largest * function((rhs / largest).astype(dtype)).astype(rhs.dtype)


def pseudo_inverse(dense: Array, inverse_diagonal: Array) -> Array:
    """Unscaled, it would take regions of small coefficient for a null space."""
    scale = jnp.sqrt(jnp.abs(inverse_diagonal))
    scale = scale[:, None] * scale
    return scale * jnp.linalg.pinv(scale * dense)
