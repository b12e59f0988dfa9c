"""Solves the saddle-point system, in norms that depend on no unit."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tree
from difphys.base import PyTree
from difphys.linalg import LinearSolution, bicg, gmres, minres
from difphys.optimize._all_at_once._matching import Sweeps
from difphys.optimize._all_at_once._null_space import Elimination
from difphys.optimize._all_at_once._system import Vector

NAMES = ("gmres", "minres", "bicg")
_MAX_NESTED = 4  # iterations around a preconditioner that is a solver itself
_RESTARTS, _SMALL_BASIS = (20, 100), 5_000_000  # the longer one while the basis has so few numbers


def solve(
    name: str,
    product: Callable[[Vector], Vector],
    rhs: Vector,
    inverse: Sweeps | Elimination,
    params_weights: PyTree,
    tolerance: float,
    max_iterations: int,
) -> LinearSolution:
    roots = jax.tree.map(jnp.sqrt, (inverse.state_weights, params_weights))
    # On one long vector, each operation of the Krylov method is one kernel to compile, not many.
    flat, unravel = ravel_pytree(rhs)
    units = ravel_pytree((roots, tree.divide(inverse.rows, roots[0])))[0].astype(flat.dtype)

    def matvec(y: Array) -> Array:
        return ravel_pytree(product(unravel(y / units)))[0] / units

    def scaled(apply: Callable[[Vector], Vector]) -> Callable[[Array], Array]:
        return lambda r: units * ravel_pytree(apply(unravel(units * r)))[0]

    flat = flat / units
    limit = max_iterations if isinstance(inverse, Sweeps) else min(max_iterations, _MAX_NESTED)
    options = {"tolerance": tolerance, "max_iterations": limit}
    if name == "gmres" or isinstance(inverse, Elimination):
        restart = min(max(_RESTARTS[0], _SMALL_BASIS // flat.size), _RESTARTS[1], limit)
        triangular = scaled(functools.partial(inverse.triangular, tolerance=tolerance))
        solution = gmres(matvec, flat, preconditioner=triangular, restart=restart, **options)
    elif name == "minres":
        solution = minres(matvec, flat, preconditioner=scaled(inverse.block_diagonal), **options)
    else:
        pair = scaled(inverse.lower), scaled(inverse.upper)
        solution = bicg((matvec, matvec), flat, preconditioners=pair, **options)
    return solution._replace(value=unravel(solution.value / units))
