"""The lowest eigenpairs of a definite pencil, by Knyazev's locally optimal block method.

Vectors are the rows of a matrix. A block method finds every copy of a repeated eigenvalue.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import ITERATIVE, Value

Rows = Callable[[Array], Array]
_MAX_ITERATIONS = 500


def in_full_precision(function: Callable[..., Value]) -> Callable[..., Value]:
    """An accelerator's default keeps 10 bits of a product of matrices."""

    @functools.wraps(function)
    def call(*arguments: object, **options: object) -> Value:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return call


class _Block(NamedTuple):
    vectors: Array  # orthonormal in the stiffness
    ratios: Array  # of mass to stiffness, largest first
    last: Array  # step
    error: Array
    before: Array
    iterations: Array


@jax.named_scope(ITERATIVE)
def lowest_modes(
    stiffness: Rows, mass: Rows, inverse: Rows, start: Array, wanted: int
) -> tuple[Array, Array, Array]:
    """The first `wanted` eigenvalues, their vectors of unit mass, and whether they were found.

    The stiffness must be definite, and `inverse` approximates its inverse. All norms are those of
    the stiffness, so the unknowns' units do not matter. `start` may have more rows than are wanted.
    """
    eps, size = tree.epsilon(start), len(start)

    def whitening(rows: Array) -> Array:
        """What makes them orthonormal, and dependent directions zero; NaN if they have no norm."""
        gram = rows @ stiffness(rows).T
        scale = jnp.where(jnp.diag(gram) == 0, jnp.inf, jnp.diag(gram)) ** -0.5
        values, vectors = jnp.linalg.eigh(scale[:, None] * gram * scale)
        factors = jnp.where(values > eps**tol.ITERATION, values, jnp.inf) ** -0.5
        return tree.nan_unless(values[0] > -0.1, (vectors * factors).T * scale)

    def iterate(old: _Block) -> _Block:
        x, images = old.vectors, stiffness(old.vectors)
        residual = mass(x) - old.ratios[:, None] * images
        residual -= residual @ x.T @ images
        corrections = inverse(residual)
        errors = jnp.sqrt(abs(jnp.sum(corrections * residual, axis=1))) / old.ratios
        new = jnp.concatenate([corrections, old.last])
        for _ in range(2):
            new -= new @ images.T @ x
        basis = jnp.concatenate([x, whitening(new) @ new])
        whitened = whitening(basis)
        ratios, vectors = jnp.linalg.eigh(whitened @ (basis @ mass(basis).T) @ whitened.T)
        mixture = vectors.T[: -size - 1 : -1] @ whitened
        error = jnp.where(old.iterations == 0, jnp.inf, errors[:wanted].max())
        step = mixture[:, size:] @ basis[size:]
        return _Block(
            mixture @ basis, ratios[::-1][:size], step, error, old.error, old.iterations + 1
        )

    def unfinished(now: _Block) -> Array:
        stagnant = (now.error <= eps**tol.PIVOT) & (now.error > 0.9 * now.before)
        return (now.error > eps**tol.MARGIN) & ~stagnant & (now.iterations < _MAX_ITERATIONS)

    # With no vectors yet, the first iteration takes the start for its last step.
    infinity, zeros = jnp.full((), jnp.inf, start.dtype), jnp.zeros_like(start)
    first = _Block(zeros, jnp.ones(size, start.dtype), start, infinity, infinity, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, iterate, first)
    # The huge ratio of a rigid motion has cost the others digits, which this direct form restores.
    vectors = end.vectors[:wanted] / jnp.sqrt(end.ratios[:wanted])[:, None]
    vectors = (1.5 * jnp.eye(wanted, dtype=start.dtype) - vectors @ mass(vectors).T / 2) @ vectors
    values, turn = jnp.linalg.eigh(vectors @ stiffness(vectors).T)
    return values, turn.T @ vectors, (end.error <= eps**tol.PIVOT) & tree.all_finite(vectors)
