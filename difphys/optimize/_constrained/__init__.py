"""The methods that keep constraints, and the choice between them.

Both work in the space of the parameters, with the state solved for. They decide on the host, and
call kernels for the model, its solves and its derivatives.
"""

import numpy as np

from difphys.base import PyTree
from difphys.core import Problem
from difphys.optimize._constrained._active import ActiveSet
from difphys.optimize._constrained._aggregation import count_functions
from difphys.optimize._constrained._augmented import AugmentedLagrangian
from difphys.optimize._constrained._mma import MMA
from difphys.optimize._constrained._program import NonlinearProgram
from difphys.optimize._kernels import Box, ProblemKernels
from difphys.optimize._method import Method

__all__ = [
    "MMA",
    "ActiveSet",
    "AugmentedLagrangian",
    "NonlinearProgram",
    "constrained_method",
    "undefined_constraint",
]

_MANY_PARAMETERS, _FEW_CONSTRAINTS = 100, 10


def constrained_method(problem: Problem, params: PyTree) -> Method:
    """MMA for a distribution of material. A misfit, a regularizer or an inner product tells of
    parameters that are coupled, which MMA's separable models do not suit."""
    lower, upper, _ = Box.of(problem, params)
    is_design = (
        np.sum(lower < upper) > _MANY_PARAMETERS
        and np.isfinite(upper - lower).all()
        and not problem.loss.has_curvature
        and problem.regularizer is None
        and problem.inner_product.operator is None
    )
    rows, equation = problem._rows(params), problem.model.equation
    # Where the parameters are only sources, a limit in each cell is nearly linear in them.
    in_coefficients = bool(equation and equation.plan and any(equation.plan.depends_on))
    count = count_functions(rows) if in_coefficients else len(rows)
    return MMA() if is_design and count <= _FEW_CONSTRAINTS else AugmentedLagrangian()


def undefined_constraint(problem: Problem, params: PyTree) -> str:
    """The name of the first one that is not finite."""
    program = NonlinearProgram(ProblemKernels(problem, params), params)
    return program.rows.name(int(np.isfinite(program.at(params).values).argmin()))
