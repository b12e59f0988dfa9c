"""What is settled before the first step: the first state, and the block solver."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from difphys._programs import kernel
from difphys.core._equation import Equation
from difphys.core._evolution import _MAX_STORED_FACTORS, Evolution
from difphys.core._inputs import broadcast
from difphys.core._model import Model, forward
from difphys.core._problem import Problem
from difphys.core._status import OK
from difphys.linalg import AMG, LinearSolver, SparseLU
from difphys.linalg import _tree as tree
from difphys.linalg._solver import Unchecked
from difphys.linalg._tree import PyTree
from difphys.optimize._all_at_once._scales import count_steps

_CYCLES = 2


@kernel
def first_state(model: Model, params: PyTree, guess: PyTree, solve: bool) -> PyTree:
    """The guess if there is one; else the model's solution, if that is wanted and can be had."""
    resting = _resting_state(model, params)
    if guess is not None:
        return broadcast(guess, resting, "The guess")
    if not solve:
        return resting
    solved, outcome = forward(model, params)
    return tree.select(outcome == OK, solved.state, resting)


def _resting_state(model: Any, params: PyTree) -> PyTree:
    """A steady model's guess, or an evolution's initial state at all times."""
    if not isinstance(model, Evolution):
        return model.guess
    first = model._start(params)
    return jax.tree.map(lambda u: jnp.broadcast_to(u, (model.num_steps + 1, *u.shape)), first)


def _equation(model: Any) -> Equation | None:
    if isinstance(model, Evolution):
        return getattr(model._stepper, "equation", None)
    return model._equation


def choose_block_solver(problem: Problem, state: PyTree) -> LinearSolver | None:
    """For the sweeps of a preconditioner: the model's own solver, or cycles of its multigrid.
    Multigrid also replaces a default solver whose factors could not be kept for all steps."""
    equation = _equation(problem.model)
    if equation is None or equation.plan is None:
        return None
    solver, coloring = equation.plan.solver, equation.plan.coloring
    inner = getattr(solver, "preconditioner", None)
    size = solver.factor_size if isinstance(solver, SparseLU) else 0
    bulky = count_steps(problem) * size > _MAX_STORED_FACTORS
    if equation.solver is None and coloring is not None and (bulky or isinstance(inner, AMG)):
        evolves = isinstance(problem.model, Evolution)
        shapes = [leaf.shape[evolves:] for leaf in jax.tree.leaves(state)]
        solver = AMG(cycles=_CYCLES, shapes=shapes).analyze(coloring.pattern)
    elif isinstance(inner, AMG):
        cycles = max(inner.cycles, _CYCLES)
        solver = AMG(inner.smoothing_steps, cycles=cycles, shapes=inner.shapes, plan=inner.plan)
    return Unchecked(solver)


def with_block_solver(problem: Problem, solver: LinearSolver | None) -> Problem:
    def place(model: Model) -> LinearSolver:
        equation = _equation(model)
        assert equation is not None
        assert equation.plan is not None
        return equation.plan.solver

    return problem if solver is None else eqx.tree_at(lambda p: place(p.model), problem, solver)
