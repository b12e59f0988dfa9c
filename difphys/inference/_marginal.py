"""The covariance of a few quantities beside a field that the data determine everywhere.

Such a field leaves the curvature no low rank, but it leaves it well conditioned. So one CG solve
per quantity gives its column of the Laplace covariance, with all else marginalized.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from difphys import tree
from difphys.base import PyTree, kernel
from difphys.core import Problem, Reduced, as_floats
from difphys.errors import InputError
from difphys.linalg import cg


def marginal_covariance(
    problem: Problem,
    params: PyTree,
    slopes: PyTree,
    free: PyTree = None,
    *,
    preconditioner: Callable[[Reduced], Callable] | None = None,
    tolerance: float = 3e-3,
    max_iterations: int = 1000,
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance, and whether each column has converged. One that has not is too small.

    Args:
        problem, params: a problem and its optimum.
        slopes: the quantities' derivatives, shaped like the parameters after a leading axis.
        free: 0 for the parameters that are taken as known, and 1 for the others.
        preconditioner: as for `GaussNewton`; by default the problem's inner product.
        tolerance, max_iterations: of CG.
    """
    if problem.constraints:
        raise InputError("This covariance knows nothing of constraints. Use `laplace`.")
    params, slopes, free = as_floats((params, slopes, free), "The parameters")
    options = preconditioner, tolerance, max_iterations
    columns, converged = _columns(problem.prepare(params), params, slopes, free, *options)
    return (np.array(columns, float) + np.transpose(columns)) / 2, np.asarray(converged)


@kernel
def _columns(
    problem: Problem,
    params: PyTree,
    slopes: PyTree,
    free: PyTree,
    preconditioner: Callable[[Reduced], Callable] | None,
    tolerance: float,
    max_iterations: int,
) -> tuple[Array, Array]:
    reduced, free = Reduced(problem, params), tree.ones_like(params) if free is None else free
    operator = reduced.operator()
    inverse = problem.inner_product.solve if preconditioner is None else preconditioner(reduced)

    def column(slope: PyTree) -> tuple[Array, Array]:
        solution = cg(
            lambda v: tree.multiply(free, operator(v)),
            tree.multiply(free, slope),
            preconditioner=inverse,
            norm=lambda r, z: tree.dot(r, z) ** 0.5,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
        return jax.vmap(tree.dot, (0, None))(slopes, solution.value), solution.success

    return jax.lax.map(column, slopes)
