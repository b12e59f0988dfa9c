"""One step that lowers the augmented Lagrangian, damped as Levenberg and Marquardt's is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from difphys import tolerances as tol
from difphys.core import Status
from difphys.optimize._constrained._local import Metric, Products
from difphys.optimize._constrained._program import Evaluated, Vec
from difphys.optimize._constrained._scaling import Scales
from difphys.optimize._constrained._subproblem import Penalty, Subproblem, Trial

_MAX_TRIALS, _MAX_CORRECTIONS = 30, 2
_SUFFICIENT, _GOOD = 0.01, 0.7  # of the predicted reduction


class Move(NamedTuple):
    local: Products | None  # at the new point, if there is one
    damping: float
    negligible: bool  # whether the step has promised next to nothing
    spent: bool  # or little beside the penalty
    solves: int
    iterations: int
    failure: Status = Status.STALLED  # why there is no new point


class _Outcome(NamedTuple):
    trial: Trial
    at: Evaluated
    multipliers: Vec
    decrease: float


def search(
    local: Products,
    penalty: Penalty,
    metric: Metric,
    scales: Scales,
    damping: float,
    expand: Callable[[Evaluated, Vec], Products],
) -> Move:
    """`expand(point, multipliers)` gives the derivatives at a point that is accepted."""
    here, eps, level = local.at, local.at.program.eps, scales.level
    held = abs(penalty.value(0.0))
    size = abs(here.objective) + held + eps**tol.HALF_DIGITS * level
    noise = eps**tol.NOISE * size + 4 * eps * (level + abs(penalty.slope(0.0)) @ scales.units)
    target, solves, iterations = _target(local, penalty, metric, level), 0, 0
    for _ in range(_MAX_TRIALS):
        model = Subproblem(local, penalty, metric, damping * level, target)
        trial = model.solve()
        if not np.isfinite(predicted := model.predicted(trial)):
            break
        outcome = _tried(model, trial, penalty)
        if outcome.at.needs_fallback:
            return Move(None, damping, False, False, solves + 1, iterations, outcome.at.status)
        outcome, more = _corrected(model, outcome, penalty, _GOOD * predicted - noise)
        solves, iterations = solves + 1 + more, iterations + model.iterations
        damping, hidden = model.damping / level, predicted <= noise
        gain = 1.0 if hidden and outcome.decrease >= -noise else outcome.decrease / abs(predicted)
        if gain > _SUFFICIENT and (new := expand(outcome.at, outcome.multipliers)).is_finite:
            tiny = abs(trial.step / metric.lengths).max() <= eps**tol.NEGLIGIBLE
            # Unless a longer step has just failed, a large damping alone explains a short one.
            free = (
                solves > 1 or damping * level <= level + abs(outcome.multipliers) @ scales.spreads
            )
            negligible = free and (tiny or predicted <= eps**tol.NEGLIGIBLE * size)
            spent = predicted <= eps**tol.SLIGHT * held
            if model.is_jammed and not hidden:  # shorter steps meet fewer constraints
                damping, negligible = (
                    max(10 * damping, min(_secant(trial, metric, predicted, level), 1) / 100),
                    False,
                )
            else:
                damping = max(damping * _factor(gain), np.finfo(float).eps)
            return Move(new, damping, negligible, spent, solves, iterations)
        damping = max(4 * damping, _secant(trial, metric, predicted, level))
    return Move(None, damping, False, False, solves, iterations)


def _secant(trial: Trial, metric: Metric, predicted: float, level: float) -> float:
    """The damping that would matter beside the curvature along this step."""
    squared = trial.step @ metric.times(trial.step)
    return 2 * abs(predicted) / (squared * level) if squared else 0.0


def _factor(gain: float) -> float:
    if abs(gain - 1) < 0.02:
        return 1 / 30
    return 1 / 4 if gain > _GOOD else 1.0 if gain > 0.3 else 2.0


def _target(local: Products, penalty: Penalty, metric: Metric, level: float) -> float:
    """The residual at which CG may stop. It follows the Lagrangian's gradient, since the penalty's
    stiff part of the whole gradient is gone after a few iterations."""
    norm = metric.dual_norm(local.at.projected(local.lagrangian.gradient))
    return norm * min(0.1, np.sqrt(norm / level)) + local.at.program.eps**tol.NOISE * level


def _tried(model: Subproblem, trial: Trial, penalty: Penalty) -> _Outcome:
    here, program = model.local.at, model.local.at.program
    x = np.where(trial.step <= program.lower - here.x, program.lower, here.x + trial.step)
    at = program.at(
        program.params(np.where(trial.step >= program.upper - here.x, program.upper, x))
    )
    decrease = here.objective - at.objective + penalty.value(0.0) - penalty.centered(at).value(0.0)
    usable = at.status == Status.OK and np.isfinite(decrease)
    return _Outcome(trial, at, model.penalty.slope(trial.change), decrease if usable else -np.inf)


def _corrected(
    model: Subproblem, outcome: _Outcome, penalty: Penalty, wanted: float
) -> tuple[_Outcome, int]:
    """Second-order corrections, where it is the constraints' curvature that spoils a step: the
    model is solved again with the values that they really have there."""
    solves = 0
    while solves < _MAX_CORRECTIONS and -np.inf < outcome.decrease < wanted:
        trial, at = outcome.trial, outcome.at
        error = at.values - model.local.at.values - trial.change
        spoilt = penalty.centered(at).value(0.0) - penalty.value(trial.change)
        spoilt -= penalty.slope(trial.change) @ error
        if outcome.decrease + spoilt < wanted / 2:
            break
        model.penalty = penalty.centered(at, trial.change)
        new, solves = _tried(model, model.solve(trial.step), penalty), solves + 1
        if not new.decrease > outcome.decrease:
            break
        outcome = new
    return outcome, solves
