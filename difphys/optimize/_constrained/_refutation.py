"""Looks for a lower feasible point near one at which the first-order conditions hold.

Those also hold at a saddle, at a maximum and on a plateau. Second derivatives suggest where to
look, and only a lower value refutes.
"""

import numpy as np

from difphys import tolerances as tol
from difphys.base import PyTree
from difphys.core import Status
from difphys.optimize._constrained._local import Metric, Products, System
from difphys.optimize._constrained._program import Evaluated, Vec
from difphys.optimize._constrained._scaling import Scales
from difphys.optimize._constrained._subproblem import Penalty, Subproblem
from difphys.optimize._coordinates import onward

_LENGTHS = 0.01, 0.1, 1.0, 10.0
_MAX_CORRECTIONS, _RANDOM = 5, 3
_GROSS = 1e-2  # a violation, beside its limit and the terms of its constraint
_STRENGTH = 1e3  # of the penalty that keeps a direction along the constraints


def is_misjudged(at: Evaluated) -> bool:
    """Whether a violation is small only beside the sizes that a far start has left behind."""
    limits = abs(np.clip(at.values, at.program.rows.lower, at.program.rows.upper))
    if not (suspect := (at.violation > _GROSS * limits) & (limits > 0)).any():
        return False
    step = np.where(at.program.positive, 1, at.x) * np.random.default_rng(0).uniform(
        -1, 1, len(at.x)
    )
    return bool((at.violation > _GROSS * (limits + abs(at.pushed(step))))[suspect].any())


def less_violated(at: Evaluated, multipliers: Vec, lengths: Vec) -> PyTree:
    """Where a violation has no slope it may still have a maximum, as `x @ x = 1` has at zero."""
    program, random = at.program, np.random.default_rng(0)
    least = (1 - program.eps**tol.COARSE) * (abs(multipliers) @ at.violation)
    for length in _LENGTHS[1:]:
        for direction in random.uniform(-1, 1, (_RANDOM, len(lengths))):
            new = program.at(program.params(at.x + length * lengths * direction))
            no_worse = (new.violation <= at.violation).all()
            if new.status == Status.OK and no_worse and abs(multipliers) @ new.violation < least:
                return new.params
    return None


def lower_point(local: Products, scales: Scales, tolerance: float | None, way: Vec) -> PyTree:
    """A `tolerance` of the user's leaves a leeway. The `way` that the fit has come may lead on over
    an inflection."""
    at, program, level = local.at, local.at.program, scales.level
    weights, multipliers = _STRENGTH * level / scales.spreads**2, local.lagrangian.weights[1:]
    penalty = Penalty(multipliers, weights, at.values, at.values).centered(at)
    metric = Metric(program, scales.lengths, scales.size)
    eps, gradient = program.eps, local.lagrangian.gradient
    faint = max(eps**tol.KKT, tolerance or 0) * level
    # Bounds and constraints that are active without pressing leave their direction open.
    pressed = np.where(gradient > 0, at.x <= program.lower, at.x >= program.upper)
    pressed &= abs(gradient) * metric.lengths * metric.size > faint
    binding = abs(penalty.multipliers) * scales.spreads > faint
    binding |= program.rows.lower == program.rows.upper
    free = ~pressed & (program.lower < program.upper)
    system = System(free, binding * penalty.weights, 0.0, metric)
    margin = eps**tol.MARGIN * abs(at.objective) + max(eps**tol.RANK, (tolerance or 0) ** 2) * level
    doubts = [d / abs(d / metric.lengths).max() for d in local.doubts(system, faint)]
    rays = [[at.x + sign * t * d for t in _LENGTHS] for d in doubts for sign in (1, -1)]
    for ray in [*rays, onward(at.x, way * free)]:
        for x in ray:
            step = np.clip(x, program.lower, program.upper) - at.x
            found = _restored(local, step, penalty, metric, scales) if step.any() else None
            rise = np.inf if found is None else _value(found, penalty) - at.objective
            if found is not None and rise < -margin:
                return found.params
            if rise > faint:
                break
    return None


def _value(at: Evaluated, penalty: Penalty) -> float:
    """With what the remaining violation may have gained, twice."""
    return at.objective + 2 * abs(penalty.multipliers) @ at.violation


def _restored(
    local: Products, step: Vec, penalty: Penalty, metric: Metric, scales: Scales
) -> Evaluated | None:
    """The end of a step, taken back onto the constraints by the shortest corrections."""
    program = local.at.program
    at = program.at(program.params(local.at.x + step))
    for _ in range(_MAX_CORRECTIONS):
        if at.status != Status.OK:
            return None
        excess = abs(penalty.centered(at).excess(0.0)) / scales.units
        if excess.max(initial=0) <= program.eps**tol.FEASIBLE:
            break
        stiff = penalty._replace(weights=penalty.weights * _STRENGTH).centered(at)
        target = 1e-3 * np.linalg.norm(stiff.weights * stiff.excess(0.0) * scales.spreads)
        model = Subproblem(local, stiff, metric, scales.level, target, origin=at.x)
        at = program.at(program.params(at.x + model.solve().step))
    feasible = (at.violation <= program.eps**tol.SLIGHT * scales.units).all()
    return at if at.status == Status.OK and feasible else None
