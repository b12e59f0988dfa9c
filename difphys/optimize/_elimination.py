"""Newton's step on the KKT conditions, by block elimination (Bank et al., section 3).

With Z the sensitivities, c the Newton correction of the state and H the Lagrangian's Hessian,

    du = c + Z dm,      (Z, I)' H (Z, I) dm = -(Z, I)' (grad L + H (c, 0)),

and the multiplier's step takes one transposed solve. That makes two solves besides those for Z.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tree
from difphys.base import PyTree
from difphys.core import Linearization, pair, unit_vectors


class Schur(NamedTuple):
    """The small dense system for the parameters, and what it takes to recover the rest."""

    matrix: Array
    gradient: Array
    columns: PyTree  # the state's part of H (Z, I)
    offset: PyTree  # the state's part of grad L + H (c, 0)


def sensitivities(point: Linearization, guess: PyTree) -> tuple[PyTree, Array]:
    """Z with one row per parameter, each started from its guess, and the iterations in all."""
    rows, iterations = jax.vmap(point.sensitivity)(unit_vectors(point.params), guess)
    return rows, iterations.sum(dtype=jnp.int32)


def eliminate(
    point: Linearization,
    adjoint: PyTree,
    correction: PyTree,
    rows: PyTree,
    hessian: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
) -> Schur:
    columns, by_params = jax.vmap(hessian)(rows, unit_vectors(point.params))
    offset, rest = tree.add(
        point.gradient(adjoint), hessian(correction, tree.zeros_like(point.params))
    )
    rest = ravel_pytree(rest)[0]
    gradient = rest + jax.vmap(tree.dot, (0, None))(rows, offset).astype(rest.dtype)
    matrix = pair((columns, by_params), (rows, unit_vectors(point.params))).astype(rest.dtype)
    return Schur(matrix, gradient, columns, offset)


def combine(rows: PyTree, dm: PyTree) -> PyTree:
    return tree.combine(ravel_pytree(dm)[0], rows)


def adjoint_step(point: Linearization, schur: Schur, dm: PyTree) -> PyTree:
    rhs = tree.add(schur.offset, combine(schur.columns, dm))
    return point.solve(tree.scale(-1, rhs), transpose=True)
