"""The augmented Lagrangian method, with damped Newton steps."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import Problem, Status
from difphys.optimize._constrained._kkt import Residuals, Yardsticks, residuals
from difphys.optimize._constrained._local import Matrices, Metric, Products, suits_matrices
from difphys.optimize._constrained._method import (
    ConstrainedMethod,
    ended,
    in_double,
    iterate_at,
    unevaluated,
)
from difphys.optimize._constrained._program import Evaluated, NonlinearProgram, Vec
from difphys.optimize._constrained._scaling import Scales, rescaled
from difphys.optimize._constrained._search import Move, search
from difphys.optimize._constrained._subproblem import Penalty
from difphys.optimize._method import Iterate

_FIRST_DAMPING = 0.1
_STRONGEST = np.finfo(float).eps ** -tol.NEGLIGIBLE  # the host factors in double precision
_POLISH = 3  # steps that sharpen the constraints only slowly
_GROSS, _ASIDE = 0.1, 0.03  # shares of what a large step changes a constraint by
_FEW_EQUATIONS, _MAX_AFTER_CG, _PATIENCE = 30, 2000, 30  # the last in steps
_STUCK, _IDLE = 5, 8  # updates that lower no violation, and steps that change nothing


class _Pace(NamedTuple):
    """How fast the penalty stiffens. A factorization does not mind that, and CG does."""

    first: float
    growth: float
    error: float  # the share of their change, by which new multipliers may be wrong

    @classmethod
    def of(cls, local: Products) -> "_Pace":
        return cls(100, 10, 0.5) if isinstance(local, Matrices) else cls(20, 4, 0.2)


class State(NamedTuple):
    iterate: Iterate
    multipliers: Vec  # as the last step has estimated them
    shifts: Vec  # the multipliers in the penalty
    weights: Vec  # of the penalty, at a strength of one
    scales: Scales
    strength: float
    damping: float  # in units of the objective's level
    excess: float  # the penalty's, when its multipliers were last updated
    steps: int
    stuck: int
    idle: int
    dense: int  # whether the fit has given up on CG

    def penalty(self, at: Evaluated) -> Penalty:
        weights = self.strength * self.weights**2
        return Penalty(self.shifts, weights, at.values, at.values).centered(at)

    def metric(self, program: NonlinearProgram) -> Metric:
        return Metric(program, self.scales.lengths, self.scales.size)


class AugmentedLagrangian(ConstrainedMethod):
    """Newton's method on an augmented Lagrangian: for any constraints, few or one for every cell.

    A product with its Hessian costs one tangent and one adjoint solve, however many constraints
    there are. Steps are damped in the problem's inner product, and the start need not be feasible.

    Args:
        tolerance: on the relative KKT residuals; by default 6e-6, or 5e-3 in single precision.
            Constraints hold to a thousandth of it. With the default, a dense fit goes on until a
            step would change nothing.
        max_steps: the limit on steps.
        dense: whether to form the Hessian and the Jacobian, at one tangent solve per parameter,
            rather than run CG on their products. By default it is done for up to 200 parameters,
            and for up to 2,000 under more than 30 equations, once CG has proved too weak for them.
        max_krylov_iterations: the limit on the iterations of one run of CG.
    """

    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)
    max_steps: int = eqx.field(default=500, static=True, kw_only=True)
    dense: bool | None = eqx.field(default=None, static=True, kw_only=True)
    max_krylov_iterations: int = eqx.field(default=200, static=True, kw_only=True)

    def init(self, problem: Problem, params: PyTree) -> State:
        dtype, count = tree.dtype(params), tree.size(problem._constraint_shapes(params))
        zero, rows, x = (jnp.zeros(shape, dtype) for shape in ((), count, tree.size(params)))
        parts: PyTree = (
            *(rows, rows, rows, Scales.unknown(x, zero, rows)),
            *(zero, zero + _FIRST_DAMPING, zero + jnp.inf, *[jnp.int32(0)] * 4),
        )
        return State(unevaluated(params, "krylov_iterations"), *parts)

    def restarted(self, fresh: State, old: State) -> State:
        if old.iterate.status != Status.KKT:
            return super().restarted(fresh, old)
        return fresh._replace(multipliers=old.multipliers, shifts=old.multipliers)

    def _local(self, at: Evaluated, multipliers: Vec, state: State) -> Products:
        if (state.dense or suits_matrices(at)) if self.dense is None else self.dense:
            return Matrices(at, multipliers)
        return Products(at, multipliers, self.max_krylov_iterations)

    def _yardsticks(self, program: NonlinearProgram, state: State) -> Yardsticks:
        scales, tolerance = state.scales, self.tolerance or program.eps**tol.KKT
        noise = program.eps**tol.SOLVED * scales.level
        return Yardsticks(scales.lengths, scales.units, noise, tolerance)

    def _residuals(self, local: Products, state: State) -> Residuals:
        gradients = local.gradient, local.lagrangian.gradient
        against = self._yardsticks(local.at.program, state)
        return residuals(local.at, *gradients, state.multipliers, against)

    def _curvature(self, at: Evaluated, state: State) -> tuple[Products, Scales]:
        return self._local(at, state.multipliers, state), state.scales

    def _advance(self, program: NonlinearProgram, state: State, known: Products | None) -> tuple:
        if known is None:
            at = program.at(state.iterate.params)
            if at.status != Status.OK:
                return ended(state, at.status, 1), None
            known = self._local(at, state.multipliers, state)
        if self._gives_up_on_cg(known.at, state):
            fresh = in_double(self.init(program.kernels.problem, state.iterate.params))
            state = fresh._replace(dense=1)
            known = self._local(known.at, state.multipliers, state)
        if not state.steps:
            return self._begin(known, state), known
        penalty, metric = state.penalty(known.at), state.metric(program)
        expand = functools.partial(self._local, state=state)
        move = search(known, penalty, metric, state.scales, state.damping, expand)
        if move.local is None:
            return ended(state, move.failure, move.solves), None
        return self._arrive(move.local, move, state), move.local

    def _gives_up_on_cg(self, at: Evaluated, state: State) -> bool:
        """Nothing preconditions the penalty, which a long chain of equations makes very stiff."""
        rows, details = at.program.rows, state.iterate.details
        if self.dense is not None or np.sum(rows.lower == rows.upper) <= _FEW_EQUATIONS:
            return False
        cut_short = details["krylov_iterations"] >= self.max_krylov_iterations
        astray = state.steps >= _PATIENCE and details["violation"] > at.program.eps**tol.COARSE
        by_cg = details["krylov_iterations"] > 0
        return bool(by_cg and (cut_short or astray) and suits_matrices(at, _MAX_AFTER_CG))

    def _begin(self, local: Products, state: State) -> State:
        status = Status.RUNNING if local.is_finite else Status.BAD_DERIVATIVE
        if local.is_finite:
            state = _reweighted(state._replace(scales=rescaled(local, state.scales)))
        found, counts = self._residuals(local, state), {"forward_solves": 1, "krylov_iterations": 0}
        iterate = iterate_at(local.at, local.lagrangian.gradient, found, status, **counts)
        return state._replace(iterate=iterate, steps=1, strength=_Pace.of(local).first)

    def _arrive(self, local: Products, move: Move, old: State) -> State:
        multipliers = local.lagrangian.weights[1:]
        state = old._replace(multipliers=multipliers, damping=move.damping, steps=old.steps + 1)
        at, gradient, pace = local.at, local.lagrangian.gradient, _Pace.of(local)
        error = state.metric(at.program).dual_norm(at.projected(gradient))
        if move.negligible or _is_nearly_solved(at, state, error / pace.error):
            state = _with_new_multipliers(at, state, error, pace.growth)
        state = _relaxed(at, state, error, pace.first)
        state = _kept_near(at, _with_new_scales(local, state), old, pace.growth)
        found = self._residuals(local, state)
        idle = move.negligible and (found.feasible or state.strength == old.strength)
        before, cut_short = old.iterate.details, move.iterations >= self.max_krylov_iterations
        sharper = found.violation < before["violation"] / 4
        sharper |= cut_short and found.stationarity < before["stationarity"]
        state = state._replace(idle=(old.idle + (not sharper)) * idle)
        polishes = self.tolerance is None and isinstance(local, Matrices)
        status = _status(state, found, move, at.program.eps, polishes)
        counts = {"forward_solves": move.solves, "krylov_iterations": move.iterations}
        iterate = iterate_at(local.at, local.lagrangian.gradient, found, status, **counts)
        return state._replace(iterate=iterate)


def _status(state: State, found: Residuals, move: Move, eps: float, polishes: bool) -> Status:
    exact = max(found.violation, found.complementarity) <= eps**tol.LAST_DIGITS
    if found.hold and (not polishes or (move.negligible and (exact or state.idle >= _POLISH))):
        return Status.KKT
    if state.stuck >= _STUCK:
        hardly = found.violation <= eps**tol.FAINT
        if hardly and (state.strength > _STRONGEST / 2 or state.stuck >= 6 * _STUCK):
            return Status.DEGENERATE
        # The multipliers have grown until the objective no longer counts.
        outweighed = state.scales.level < np.finfo(float).eps ** tol.SLIGHT * _force(state)
        if outweighed and found.hopeless and move.spent:
            return Status.INFEASIBLE
    return Status.STALLED if state.idle >= _IDLE else Status.RUNNING


def _with_new_scales(local: Products, state: State) -> State:
    """Those of a field are found ever more rarely. The penalty follows them only now and then, so
    that most steps lower one and the same function."""
    due = state.steps & (state.steps - 1) == 0 or state.steps % 16 == 0
    each_own = isinstance(local, Matrices) and state.metric(local.at.program).is_diagonal
    if not (due or each_own):
        return state
    state = state._replace(scales=rescaled(local, state.scales))
    off = abs(np.log10(_reweighted(state).weights / state.weights)).max(initial=0)
    return _reweighted(state) if due or off > 0.5 else state


def _reweighted(state: State) -> State:
    """The weights are kept as their roots, which single precision has the range for."""
    return state._replace(weights=np.sqrt(state.scales.level) / state.scales.spreads)


def _is_nearly_solved(at: Evaluated, state: State, error: float) -> bool:
    """Whether the `error` that an inexact minimum leaves in the multipliers is below their move."""
    spreads = state.scales.spreads
    change = np.linalg.norm((state.multipliers - state.shifts) * spreads)
    mismatch = np.linalg.norm((state.penalty(at).slope(0.0) - state.multipliers) * spreads)
    return bool(error <= change and mismatch <= 10 * change)


def _with_new_multipliers(at: Evaluated, state: State, error: float, growth: float) -> State:
    """The penalty grows if its excess falls slowly, and is what keeps the fit from converging."""
    eps, penalty = at.program.eps, state.penalty(at)
    excess = abs((state.multipliers - state.shifts) / penalty.weights / state.scales.units)
    excess = excess.max(initial=0)
    relative = error / (state.scales.level + eps**tol.COARSE * _force(state))
    slow = excess > max(state.excess / 4, eps**tol.NEGLIGIBLE, relative)
    return state._replace(
        shifts=state.multipliers,
        strength=min(state.strength * (growth if slow else 1), _STRONGEST),
        excess=excess,
        stuck=(state.stuck + 1) * (excess > 0.9 * state.excess),
    )


def _relaxed(at: Evaluated, state: State, error: float, least: float) -> State:
    """A penalty that is stiffer than feasibility needs only makes the steps harder to find."""
    excess = abs(state.penalty(at).excess(0.0) / state.scales.units).max(initial=0)
    if excess < 1e-2 * error / (state.scales.level + _force(state)):
        return state._replace(strength=max(state.strength / 2, least))
    return state


def _kept_near(at: Evaluated, state: State, old: State, growth: float) -> State:
    """Far from the constraints their units grow, so their weights fall, and the fit would stray
    further yet. So no weight falls under a gross violation, and the penalty stiffens if that rises.
    Where a weight does fall, its old multiplier must not push the constraint far aside."""
    if (share := (at.violation / old.scales.units).max(initial=0)) > _GROSS:
        least = old.strength * growth * (share > old.iterate.details["violation"])
        strength = min(max(state.strength, least), _STRONGEST)
        state = state._replace(weights=np.maximum(state.weights, old.weights), strength=strength)
    harmless = _ASIDE * state.strength * state.weights**2 * state.scales.spreads
    most = np.maximum(harmless, abs(state.shifts) * (state.weights / old.weights) ** 2)
    return state._replace(shifts=np.clip(state.shifts, -most, most))


def _force(state: State) -> float:
    return float(np.linalg.norm(state.multipliers * state.scales.spreads))
