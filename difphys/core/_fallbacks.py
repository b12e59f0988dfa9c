"""The ways in which a prepared equation's solver changes: to spare work, and after a failure."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from difphys import tree
from difphys.base import PyTree, is_concrete, is_split, kernel, on_host
from difphys.core._analysis import make_plan
from difphys.core._equation import SOLVES, Equation
from difphys.core._plan import Skeleton
from difphys.core._status import Status
from difphys.linalg import Guarded, LinearSolver, SparseLU, for_saddle_point
from difphys.settings import host_callbacks_allowed

_LINEAR = Status.SINGULAR, Status.SINGULAR_ON_THE_WAY  # the failures of a linear solve
_MANY_SOLVES = 100
_assembled = kernel(Equation.assembled)


def solves_for_curvature(params: PyTree) -> int:
    """With one Jacobian: a solve for each of a few parameters, or else those of CG's products."""
    return min(SOLVES + tree.size(params), _MANY_SOLVES)


def expecting(equation: Equation, solves: int) -> Equation:
    """Prepared anew if so many solves with each Jacobian call for another solver."""
    costs = None if equation.plan is None else equation.plan.costs
    if costs is None or not costs.favor_multigrid:
        return equation
    more = costs._replace(solves=costs.solves * solves // SOLVES)
    return equation if more.favor_multigrid else _planned_anew(equation, solves)


def loosened(equation: Equation, tolerance: float) -> Equation:
    """Only the default iterative solver: one that was asked for keeps its own tolerance."""
    if equation.plan is None or not isinstance(equation.plan.solver, Guarded):
        return equation
    return _with_solver(equation, equation.plan.solver.loosened(np.float32(tolerance)))


def without_fallbacks(equation: Equation) -> Equation:
    """Without the continuations, which take as long to compile as Newton's method itself; and with
    a solver that is hopeful."""
    if (plan := equation.plan) is None:
        return equation
    equation = equation if plan.affine else dataclasses.replace(equation, continues=False)
    if plan.seems_symmetric and isinstance(plan.solver, SparseLU):
        return _with_solver(equation, dataclasses.replace(plan.solver, ldl=True))
    if isinstance(plan.solver, Guarded) and not is_split(equation):
        return _with_solver(equation, dataclasses.replace(plan.solver, has_fallback=True))
    return equation


def with_fallback(equation: Equation, outcome: int, place: Callable[[], tuple] | None) -> Equation:
    """After this failure: with the continuations, or with a sturdier solver in place of the
    default. `place` gives an unknown and inputs, for a solver that adapts to the values."""
    plan: Any = equation.plan
    solver = None if plan is None or equation.solver is not None else plan.solver
    multigrid = isinstance(solver, Guarded) and solver.has_fallback
    if not equation.continues and not (multigrid and outcome == Status.SINGULAR):
        return dataclasses.replace(equation, continues=True)
    if outcome not in _LINEAR:
        return equation
    if multigrid:
        return _after_multigrid(equation, place)
    if not (isinstance(solver, SparseLU) and is_concrete(plan.coloring)):
        return equation
    if solver.ldl:
        return _with_solver(equation, dataclasses.replace(solver, ldl=False), seems_symmetric=False)
    pattern = plan.coloring.pattern
    solver = for_saddle_point(pattern.shape[0])[0].analyze(pattern)
    return _with_solver(equation, solver, reason="the values call for pivoting")


def _after_multigrid(equation: Equation, place: Callable[[], tuple] | None) -> Equation:
    plan: Any = equation.plan
    if place is not None and not plan.solver.is_adapted:
        x, inputs = place()
        matrix, verified = _assembled(equation, x, inputs, None)
        if verified and tree.all_finite(on_host(matrix.values)):
            reason = "the coarse levels must follow the values"
            return _with_solver(equation, plan.solver.adapted(matrix), reason=reason)
    if plan.solver.factorable:
        return _planned_anew(equation, None)
    return _with_solver(equation, dataclasses.replace(plan.solver, has_fallback=False))


def _planned_anew(equation: Equation, solves: int | None) -> Equation:
    bare = dataclasses.replace(equation, plan=None, continues=True)
    if equation.plan is None or not is_concrete(bare) or is_split(bare):
        return equation
    plan = make_plan(Skeleton(bare), equation.plan.shapes, None, host_callbacks_allowed(), solves)
    return dataclasses.replace(equation, plan=plan)


def _with_solver(equation: Equation, solver: LinearSolver, **changes: PyTree) -> Equation:
    assert equation.plan is not None
    plan = dataclasses.replace(equation.plan, solver=solver, **changes)
    return dataclasses.replace(equation, plan=plan)
