"""The constraints that are active at a point, to first and second order."""

import equinox as eqx
import numpy as np

from difphys import tolerances as tol
from difphys.base import PyTree
from difphys.core import Problem, Status
from difphys.errors import InputError
from difphys.optimize._constrained._local import Matrices, Products, suits_matrices
from difphys.optimize._constrained._program import NonlinearProgram, Vec
from difphys.optimize._constrained._scaling import Scales, rescaled
from difphys.optimize._kernels import ProblemKernels

_MAX_ACTIVE, _MAX_ENTRIES = 5000, 200_000_000


class ActiveSet:
    """The equations of a prepared problem, and the inequalities that are at a limit.

    Attributes:
        slopes: their gradients, as rows, in the raveled parameters.

    Raises:
        InputError: if the parameters violate a constraint.
    """

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, params: PyTree):
        plain = eqx.tree_at(lambda p: p.positive, problem, None, is_leaf=lambda x: x is None)
        program = NonlinearProgram(ProblemKernels(plain, params), params)
        self._at = at = program.at(params)
        if at.status != Status.OK:
            raise InputError(f"At these parameters {at.status.message}.")
        rows, zeros = program.rows, np.zeros_like(at.values)
        local = Matrices(at, zeros) if suits_matrices(at) else Products(at, zeros, 0)
        scales = rescaled(local, Scales.unknown(0 * at.x, 0.0, zeros))
        near, self._lengths = program.eps**tol.ROUGH * scales.units, scales.lengths
        if (at.violation > near).any():
            worst = int((at.violation / near).argmax())
            raise InputError(f"These parameters violate {rows.describe(worst, at.values[worst])}.")
        self._rows = np.flatnonzero(
            np.minimum(rows.upper - at.values, at.values - rows.lower) <= near
        )
        if len(self._rows) > min(_MAX_ACTIVE, _MAX_ENTRIES / len(at.x)):
            raise InputError(
                f"{len(self._rows):,} active constraints are too many to condition on."
            )
        if isinstance(local, Matrices):
            self.slopes = local.jacobian[self._rows]
        else:
            units = (1.0 * (np.arange(len(zeros)) == row) for row in self._rows)
            self.slopes = np.reshape([at.pulled(0.0, w).gradient for w in units], (-1, len(at.x)))

    def curvature(self, steps: Vec) -> Vec:
        """What they add to the Hessian of the Lagrangian, times each row of `steps`."""
        at, program = self._at, self._at.program
        if not len(self._rows):
            return np.zeros_like(steps)
        weights = self._lengths * ((program.lower < at.x) & (at.x < program.upper))
        sizes = np.linalg.norm(self.slopes * weights, axis=1)
        sizes[sizes == 0] = 1
        matrix, multipliers = (self.slopes * weights).T / sizes, np.zeros_like(at.values)
        multipliers[self._rows] = (
            np.linalg.lstsq(matrix, -weights * at.of_objective.gradient)[0] / sizes
        )
        pulled = at.pulled(0.0, multipliers)
        return np.array([at.product(pulled, step, np.zeros_like)[0] for step in steps])
