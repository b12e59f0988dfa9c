"""The covariance of a few parameters beside a field that the data determine everywhere.

Such a field leaves the curvature no low rank, but it leaves it well conditioned. So one CG solve
per parameter gives its column of the Laplace covariance, with all the others marginalized.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tree
from difphys.base import PyTree, kernel
from difphys.core import Problem, Reduced, as_floats
from difphys.errors import ConvergenceWarning
from difphys.linalg import cg


def marginal_covariance(
    problem: Problem, params: PyTree, entries: Sequence[int], held: PyTree
) -> np.ndarray:
    """For these entries of the raveled parameters, with those marked in `held` taken as known."""
    params = as_floats(params, "The parameters")
    problem = problem.prepare(params)
    flat, unravel = ravel_pytree(params)
    free = unravel(1 - ravel_pytree(held)[0].astype(flat.dtype))
    columns = []
    for entry in entries:
        unit = unravel((np.arange(flat.size) == entry).astype(flat.dtype))
        column, success = _column(problem, params, unit, free)
        if not success:
            message = "A standard error did not converge, and may be too small."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        columns.append(np.asarray(column)[list(entries)])
    return (np.array(columns) + np.transpose(columns)) / 2


@kernel
def _column(problem: Problem, params: PyTree, unit: PyTree, free: PyTree) -> tuple[Array, Array]:
    operator = Reduced(problem, params).operator()
    solution = cg(
        lambda v: tree.multiply(free, operator(v)),
        tree.multiply(free, unit),
        preconditioner=problem.inner_product.solve,
        norm=lambda r, z: tree.dot(r, z) ** 0.5,
        tolerance=3e-3,
    )
    return ravel_pytree(solution.value)[0], solution.success
