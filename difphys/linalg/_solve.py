"""The one differentiable linear solve, and the default choice of solver."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from difphys.linalg import _tree as tree
from difphys.linalg._direct import DenseLU
from difphys.linalg._krylov import GMRES
from difphys.linalg._multifrontal import SparseLU
from difphys.linalg._multigrid import AMG
from difphys.linalg._solver import Factorization, LinearSolver, MatrixFree, Operator, pattern_of
from difphys.linalg._sparse import Pattern, SparseMatrix
from difphys.linalg._superlu import SuperLU
from difphys.linalg._tree import PyTree

SMALL = 150  # up to here a dense factorization is as fast as a sparse one, and compiles faster
_MAX_DENSE = 3000
_MAX_FACTOR_SIZE = 150_000_000


def choose_solver(pattern: Pattern | None, size: int) -> LinearSolver:
    """A solver that suits the pattern, analyzed. No symmetry is assumed."""
    if size <= SMALL:
        return DenseLU()
    if pattern is None:
        return DenseLU() if size <= _MAX_DENSE else GMRES()
    if lacks_diagonal(pattern):
        return SuperLU().analyze(pattern)
    direct = SparseLU().analyze(pattern)
    return direct if direct.factor_size <= _MAX_FACTOR_SIZE else GMRES(AMG()).analyze(pattern)


def lacks_diagonal(pattern: Pattern) -> bool:
    """Whether some diagonal entry is always zero, which calls for pivoting."""
    present = np.count_nonzero(np.asarray(pattern.rows) == np.asarray(pattern.columns))
    return bool(present < pattern.shape[0])


def solve(matrix: Any, rhs: PyTree, solver: LinearSolver | None = None) -> PyTree:
    """Solve `matrix @ x = rhs`, differentiably to any order in both arguments.

    `matrix` is a `SparseMatrix`, a dense array, or a linear function of `x`, in which case `rhs`
    may be any PyTree. A solve that fails gives NaN, and so do its derivatives. For iteration
    counts and the residual, use `solver.setup(matrix).solve(rhs)`.
    """
    rhs = jax.tree.map(jnp.asarray, rhs)
    operator: Operator
    if isinstance(matrix, SparseMatrix):
        operator, rhs = matrix, rhs.astype(jnp.result_type(rhs, matrix.values))
    elif callable(matrix):
        rhs = jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(leaf, 0.0)), rhs)
        operator = MatrixFree(hoist(matrix, rhs), rhs)
    else:
        matrix = jnp.asarray(matrix)
        rhs = rhs.astype(jnp.result_type(rhs, matrix, 0.0))
        operator = MatrixFree(jax.tree_util.Partial(jnp.matmul, matrix), rhs)
    frozen = jax.lax.stop_gradient(operator)
    solver = solver or choose_solver(pattern_of(operator), tree.size(rhs))
    factorization = solver.setup(frozen)
    return implicit_solve(operator.matvec, rhs, lambda: factorization)


def implicit_solve(
    matvec: Callable[[PyTree], PyTree], rhs: PyTree, set_up: Callable[[], Factorization]
) -> PyTree:
    """Derivatives of every order come from `matvec`; what `set_up` returns only solves."""
    return jax.lax.custom_linear_solve(
        matvec,
        rhs,
        lambda _, b: set_up().solve(b).value_or_nan(),
        lambda _, b: set_up().solve(b, transpose=True).value_or_nan(),
    )


def hoist(function: Callable[[PyTree], PyTree], example: PyTree) -> Callable[[PyTree], PyTree]:
    """Trace `function` into a PyTree whose leaves are all the arrays that it closes over, so
    that derivatives can be followed through them or stopped at them."""
    traced, output = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(output)

    def evaluate(constants: list, x: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(x))
        return jax.tree.unflatten(structure, results)

    return jax.tree_util.Partial(evaluate, list(traced.consts))
