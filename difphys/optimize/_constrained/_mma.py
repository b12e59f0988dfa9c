"""The method of moving asymptotes, in a globally convergent form."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import Problem, Status
from difphys.errors import InputError
from difphys.optimize._constrained._aggregation import (
    TOLERANCE,
    Aggregation,
    apart,
    count_functions,
)
from difphys.optimize._constrained._kkt import Yardsticks, feasibility, residuals
from difphys.optimize._constrained._local import Matrices, Products, suits_matrices
from difphys.optimize._constrained._method import ConstrainedMethod, ended, iterate_at, unevaluated
from difphys.optimize._constrained._mma_trial import LEAST_STIFFNESS, Known, State, Trial
from difphys.optimize._constrained._program import Evaluated, NonlinearProgram, Vec
from difphys.optimize._constrained._scaling import Scales, rescaled
from difphys.optimize._kernels import ProblemKernels

_MAX_ROWS, _MAX_KRYLOV = 200, 50
_FIRST_GAP, _WIDER, _NARROWER, _GAPS = 0.5, 1.2, 0.7, (1e-5, 10.0)  # in units of the ranges
_MAX_TRIALS, _TOLERANCE = 25, 1e-3
_INEXACT = 1e-5  # of that, for a step's linear solves: a hundredth of what constraints may miss by


class MMA(ConstrainedMethod):
    """Svanberg's method of moving asymptotes: for many bounded parameters under few constraints.

    A step costs one forward solve, and an adjoint solve for the objective and for each constraint
    that depends on the state. One that its approximations have misjudged, and that lowers no merit
    function either, is tried again with more conservative ones. So it converges from any start.
    Under the default multigrid, a step solves no more accurately than it needs; the verdict and
    the result come from a full solve.

    A constraint of more than ten inequalities, such as a stress in each cell, is joined into one
    with weights that adapt. Its entries then hold to a thousandth of their size. Convergence is
    slower there, and not assured.

    Args:
        tolerance: on the relative KKT residuals; by default 1e-3, or 2e-2 in single precision.
            Constraints hold to a thousandth of it.
        move: the share of its range by which a step may change a parameter.
        max_steps: the limit on steps.
    """

    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)
    move: float = eqx.field(default=0.5, static=True, kw_only=True)
    max_steps: int = eqx.field(default=2000, static=True, kw_only=True)
    _functions: int = eqx.field(default=0, static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if not 0 < self.move <= 1:
            raise InputError(f"`move` is a share of the range, from 0 to 1; not {self.move}.")

    def prepare(self, problem: Problem, params: PyTree) -> Self:
        super().prepare(problem, params)
        if (count := count_functions(problem._rows(params))) > _MAX_ROWS:
            raise InputError(
                f"MMA needs an adjoint solve for each of these {count:,} constraints. Use "
                "AugmentedLagrangian()."
            )
        return dataclasses.replace(self, _functions=count)

    def init(self, problem: Problem, params: PyTree) -> State:
        rows, size = tree.size(problem._constraint_shapes(params)), tree.size(params)
        count = self._functions
        shapes = rows, rows, rows, (), count, count, count + 1, count + 1, (), size, size, size
        zeros: PyTree = (jnp.zeros(shape, tree.dtype(params)) for shape in shapes)
        return State(unevaluated(params), *zeros)

    def _tolerance(self, eps: float) -> float:
        return self.tolerance or max(_TOLERANCE, eps**tol.FAINT)

    def _program(self, kernels: ProblemKernels, params: PyTree) -> NonlinearProgram:
        problem, enough = kernels.problem, _INEXACT * self._tolerance(tree.epsilon(params))
        if (rough := problem._with_model(problem.model._loosened(enough))) is not problem:
            kernels = ProblemKernels(rough, params)
        return NonlinearProgram(kernels, params)

    def _yardsticks(self, program: NonlinearProgram, state: State) -> Yardsticks:
        # Inside the bounds and constraints no forces are left to measure the gradient against.
        objective = abs(float(state.iterate.objective))
        share = self._tolerance(program.eps)
        noise = min(share**2 * objective, share**3 * state.first)
        noise = max(noise, program.eps**tol.NOISE * state.first)
        own, units = apart(program.rows), state.scales * TOLERANCE / feasibility(program, share)
        units[own] = state.sizes[1 : 1 + len(own)]
        return Yardsticks(state.ranges, units, noise, share)

    def _curvature(self, at: Evaluated, state: State) -> tuple[Products, Scales] | None:
        """For many parameters only if the start was never left, as a symmetric one may not be."""
        if suits_matrices(at):
            local: Products = Matrices(at, state.multipliers)
        elif not state.last.any():
            local = Products(at, state.multipliers, _MAX_KRYLOV)
        else:
            return None
        unknown = Scales.unknown(0 * at.x, 0.0, 0 * at.values)
        return (local, rescaled(local, unknown)) if local.is_finite else None

    def _advance(self, program: NonlinearProgram, state: State, known: Known | None) -> tuple:
        if known is None:
            at = program.at(state.iterate.params)
            if at.status != Status.OK:
                return ended(state, at.status, 1), None
            joined = Aggregation.of(program.rows, state.scales, state.logs, state.sharpness)
            if not state.first:
                state = state._replace(ranges=_ranges(at, state))
                joined = joined.scaled(at, state.ranges)
            known = _differentiated(at, joined)
            if not state.first:
                return self._arrive(at, known, state, 1), known
            del at  # with its factors
        failure = None
        for solves in range(1, _MAX_TRIALS + 1):
            trial = Trial(program, known, state, self.move)
            at = program.at(program.params(trial.x))
            failure = at.status if at.status != Status.OK else failure
            cornered = abs((trial.x - known.x) / state.ranges).max() < _GAPS[0]
            if failure is not None and (at.needs_fallback or cornered):
                return ended(state, failure, solves), None
            judgment, state = trial.judged(at), state._replace(prices=trial.prices)
            new = _differentiated(at, known.joined.reweighted(at)) if judgment.accepted else None
            if new is not None and np.isfinite(new.slopes).all():
                state = _adapted(state, (new.x - known.x) / state.ranges, _ranges(at, state))
                state = state._replace(duals=trial.multipliers, stiffness=judgment.stiffness)
                return self._arrive(at, new, state, solves, judgment.hopeless), new
            state = state._replace(stiffness=judgment.firmer)
            del at
        return ended(state, Status.STALLED, solves), None

    def _arrive(
        self, at: Evaluated, known: Known, state: State, solves: int, hopeless: bool = False
    ) -> State:
        state = _measured(at, known, state)
        objective: PyTree = at.objective
        state = state._replace(iterate=state.iterate._replace(objective=objective))
        lagrangian = np.append(1, state.duals) @ known.slopes
        against = self._yardsticks(at.program, state)
        found = residuals(at, known.slopes[0], lagrangian, state.multipliers, against)
        status = Status.RUNNING
        if not np.isfinite(known.slopes).all():
            status = Status.BAD_DERIVATIVE
        elif found.hold:
            status = Status.KKT
        elif hopeless and found.hopeless:
            status = Status.INFEASIBLE
        iterate = iterate_at(at, lagrangian, found, status, forward_solves=solves)
        return state._replace(iterate=iterate)


def _differentiated(at: Evaluated, joined: Aggregation) -> Known:
    functions = joined.values(at)
    rows = [at.pulled(w[0], joined.spread(at, w[1:])).gradient for w in np.eye(len(functions))]
    return Known(at.x, functions, np.where(at.program.lower < at.program.upper, rows, 0), joined)


def _ranges(at: Evaluated, state: State) -> Vec:
    """The widths of close bounds. A parameter without them has a range that grows with it."""
    program = at.program
    widths, x = program.upper - program.lower, np.where(program.positive, 1.0, abs(at.x))
    if state.first:
        own = np.maximum(state.ranges, 2 * x)
    else:
        typical = x.max() or 1.0
        own = np.where((widths > 0) & (widths <= 1e3 * typical), widths, 2 * x)
        own = np.where(own > 0, own, typical)
    return np.where(widths > 0, np.minimum(own, widths), own)


def _measured(at: Evaluated, known: Known, state: State) -> State:
    """With the functions' sizes at this point, and the multipliers of all rows."""
    joined, start = known.joined, not state.first
    unmet = np.append(0, joined.violation(known.functions[1:]))
    sizes = np.maximum(abs(known.slopes) @ state.ranges, unmet)
    sizes = np.where(sizes > 0, sizes, abs(known.functions) if start else state.sizes)
    sizes = np.where(sizes > 0, sizes, 1.0)
    if start:
        gaps = np.full_like(at.x, _FIRST_GAP)
        state = state._replace(first=sizes[0], gaps=gaps, stiffness=LEAST_STIFFNESS * sizes)
    multipliers = joined.spread(at, state.duals)
    return state._replace(
        sizes=sizes,
        multipliers=multipliers,
        scales=joined.scales,
        logs=joined.logs,
        sharpness=joined.sharpness,
    )


def _adapted(state: State, step: Vec, ranges: Vec) -> State:
    """The asymptotes close in on a parameter that oscillates, and leave one that keeps its way."""
    trend = step * state.last
    factors = np.where(trend > 0, _WIDER, np.where(trend < 0, _NARROWER, 1))
    return state._replace(gaps=np.clip(state.gaps * factors, *_GAPS), last=step, ranges=ranges)
