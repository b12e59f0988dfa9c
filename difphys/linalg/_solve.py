"""The one differentiable linear solve."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import scipy.sparse as sp
from jax import Array

from difphys import tree
from difphys.base import AnyArray, PyTree, is_concrete
from difphys.linalg._choice import SMALL, choose_solver, judged_by_parts
from difphys.linalg._solver import Factorization, LinearSolver, MatrixFree, Operator, pattern_of
from difphys.linalg._sparse import SparseMatrix, as_values


def solve(matrix: PyTree, rhs: PyTree, solver: LinearSolver | None = None) -> PyTree:
    """Solve `matrix @ x = rhs`, differentiably to any order in both arguments.

    `matrix` is a `SparseMatrix`, a SciPy sparse matrix or a dense array, with a vector or several
    columns as `rhs`; or it is a linear function of `x`, and `rhs` is any PyTree. A solve that fails
    gives NaN, and so do its derivatives. For iteration counts and the residual, use
    `solver.setup(matrix).solve(rhs)`.
    """
    if callable(matrix):
        rhs = jax.tree.map(
            lambda leaf: jnp.asarray(as_values(leaf), jnp.result_type(leaf, 0.0)), rhs
        )
        # A complex matrix has a complex solution, whatever the right-hand side.
        rhs = jax.tree.map(_widened, rhs, jax.eval_shape(matrix, rhs))
        function = hoist(matrix, rhs)
        frozen = MatrixFree(jax.lax.stop_gradient(function), tree.zeros_like(rhs))
        factorization = _set_up(frozen, tree.size(rhs), solver)
        return implicit_solve(function, rhs, lambda: factorization)

    matrix, rhs = _as_system(matrix, rhs)
    factorization = _set_up(_freeze(matrix), len(rhs), solver)

    def product(x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return matrix @ x

    def one(column: Array) -> Array:
        return implicit_solve(product, column, lambda: factorization)

    return one(rhs) if rhs.ndim == 1 else jax.vmap(one, 1, 1)(rhs)


def _widened(leaf: Array, image: jax.ShapeDtypeStruct) -> Array:
    return leaf.astype(image.dtype) if jnp.iscomplexobj(image) else leaf


def _as_system(matrix: PyTree, rhs: AnyArray) -> tuple[SparseMatrix | Array, Array]:
    """The matrix and the right-hand side in one float dtype."""
    if sp.issparse(matrix):
        matrix = SparseMatrix.from_scipy(matrix)
    sparse = isinstance(matrix, SparseMatrix)
    values, rhs = matrix.values if sparse else as_values(matrix), as_values(rhs)
    dtype = jnp.result_type(values, rhs, 0.0)
    matrix = SparseMatrix(matrix.pattern, values.astype(dtype)) if sparse else values.astype(dtype)
    if rhs.ndim not in (1, 2) or matrix.shape != (len(rhs), len(rhs)):
        raise ValueError(
            "A linear solve needs a square matrix and a right-hand side with as many rows, "
            f"but the shapes are {matrix.shape} and {rhs.shape}."
        )
    return matrix, rhs.astype(dtype)


def _freeze(matrix: SparseMatrix | Array) -> Operator:
    if isinstance(matrix, SparseMatrix):
        # Under `jit`, stopping the whole PyTree would turn the pattern into tracers too.
        return SparseMatrix(matrix.pattern, jax.lax.stop_gradient(matrix.values))
    product = functools.partial(jnp.matmul, jax.lax.stop_gradient(matrix), precision="highest")
    return MatrixFree(product, jnp.zeros(len(matrix), matrix.dtype))


def _set_up(operator: Operator, size: int, solver: LinearSolver | None) -> Factorization:
    if solver is None:
        solver = choose_solver(pattern_of(operator) if size > SMALL else None, size, solves=2)[0]
    if isinstance(operator, SparseMatrix) and is_concrete(operator.pattern):
        solver = judged_by_parts(solver, operator.pattern, [(size,)])
    return solver.setup(operator)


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
