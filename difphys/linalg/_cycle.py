"""The V-cycle that all kinds of multigrid run."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from difphys.base import Scalar
from difphys.linalg._relaxation import chebyshev_step


class Stage(NamedTuple):
    """One level, and the way to the next. `bounds` are the eigenvalues of `inverse` times the
    matrix that the smoother damps."""

    product: Callable[[Array], Array]
    inverse: Array
    bounds: tuple[Scalar, Scalar]
    restrict: Callable[[Array], Array]
    prolong: Callable[[Array], Array]


def v_cycle(
    stages: Sequence[Stage], coarsest: Array, steps: int, rhs: Array
) -> Array:
    """`coarsest` is the last level's inverse, or its diagonal. The others get Chebyshev `steps`."""
    if not stages and coarsest.ndim == 1:
        return coarsest * rhs
    if not stages:
        x = jnp.matmul(coarsest, rhs.ravel(), precision="highest")
        return x.reshape(rhs.shape).astype(rhs.dtype)
    product, inverse, bounds, restrict, prolong = stages[0]

    def relax(first: int, state: tuple) -> tuple:
        """Each turn takes the last step and finds the next, so a loop holds the product once."""

        def turn(number: Array, state: tuple) -> tuple:
            x, r, step, factor = state
            r = r - product(step)
            return x + step, r, *chebyshev_step(number, inverse * r, step, factor, bounds)

        return jax.lax.fori_loop(first, first + steps, turn, state)

    factor = jnp.asarray(2 / (bounds[0] + bounds[1]), rhs.dtype)
    x, r, *_ = relax(1, (jnp.zeros_like(rhs), rhs, factor * inverse * rhs, factor))
    correction = prolong(v_cycle(stages[1:], coarsest, steps, restrict(r)))
    x, _, step, _ = relax(0, (x, r, correction, factor))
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
