"""How far a point is from the Karush-Kuhn-Tucker conditions, in measures that have no units."""

from typing import NamedTuple

import jax
import numpy as np

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.optimize._constrained._program import Evaluated, NonlinearProgram, Pulled, Vec
from difphys.optimize._kernels import unraveled
from difphys.optimize._method import Answer


class Yardsticks(NamedTuple):
    """What the residuals are measured against."""

    lengths: Vec  # a large step in each parameter
    units: Vec  # what such steps change each constraint by
    noise: float  # a change of the objective that counts as none
    tolerance: float


class Residuals(NamedTuple):
    """Each is relative. `violation` is that of the `worst` row."""

    stationarity: float
    complementarity: float
    violation: float
    worst: int
    feasible: bool
    hold: bool
    hopeless: bool  # whether it is infeasible, and no large step would mend that to first order


@np.errstate(all="ignore")
def residuals(
    at: Evaluated, gradient: Vec, lagrangian: Vec, multipliers: Vec, against: Yardsticks
) -> Residuals:
    """From the gradients of the objective and of the Lagrangian.

    Stationarity is what the Lagrangian could gain to first order, if each parameter moved by its
    length or to its bound. It is taken beside the same sum for the objective and the constraints
    apart, and so is the share of their forces that does not cancel.
    """
    program, (lengths, units, noise, tolerance) = at.program, against
    rows, floor = program.rows, noise / tolerance + np.finfo(float).tiny
    room = np.minimum(np.where(lagrangian > 0, at.x - program.lower, program.upper - at.x), lengths)
    forces = abs(gradient) + abs(lagrangian - gradient)
    stationarity = abs(lagrangian) @ room / (forces @ room + floor)
    limits = np.where(multipliers > 0, rows.upper, np.where(multipliers < 0, rows.lower, at.values))
    slack = abs(multipliers) @ _beyond_rounding(at.values - limits, at)
    complementarity = slack / (forces @ lengths + floor)
    excess = _beyond_rounding(at.violation, at)
    shares = np.append(np.where(excess > 0, excess / units, 0), 0)
    worst = int(shares.argmax())
    feasible = bool(shares[worst] <= feasibility(program, tolerance))
    hold = feasible and np.isfinite(floor) and stationarity <= tolerance >= complementarity
    hopeless = not feasible and abs(lagrangian) @ room <= abs(multipliers) @ at.violation
    verdicts = feasible, bool(hold), bool(hopeless)
    return Residuals(stationarity, complementarity, shares[worst], worst, *verdicts)


def feasibility(program: NonlinearProgram, tolerance: float) -> float:
    """The share of its unit by which a constraint may be violated."""
    return max(program.eps**tol.FEASIBLE, tolerance / 1000)


def _beyond_rounding(gaps: Vec, at: Evaluated) -> Vec:
    return np.maximum(abs(gaps) - 4 * at.program.eps * abs(at.values), 0)


def answer_at(at: Evaluated, lagrangian: Pulled, found: Residuals) -> Answer:
    rows, dtype = at.program.rows, tree.dtype(at.params)
    like = jax.tree.map(lambda x: x.astype(dtype), rows.like)
    multipliers = unraveled(lagrangian.weights[1:], like) if len(rows) else like
    violated = None if found.feasible else rows.describe(found.worst, at.values[found.worst])
    objective: PyTree = np.asarray(at.objective)
    return Answer(at.params, at.point.state, lagrangian.adjoint, objective, multipliers, violated)
