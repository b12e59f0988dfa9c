"""What is settled before the first step: the first state, and the block solver."""

import dataclasses

import equinox as eqx
import jax

from difphys import tree
from difphys.base import PyTree, budget, kernel
from difphys.core import MAX_STORED_FACTORS, Model, Problem, Status, broadcast, forward
from difphys.linalg import AMG, Guarded, LinearSolver, Pattern, SparseLU, Unchecked
from difphys.optimize._all_at_once._scales import count_steps

_CYCLES = 2


@kernel
def first_state(model: Model, params: PyTree, guess: PyTree, solve: bool) -> PyTree:
    """The guess if there is one; else the model's solution, if that is wanted and can be had."""
    resting = model.resting_state(params)
    if guess is not None:
        return broadcast(guess, resting, "The guess")
    if not solve:
        return resting
    solved, outcome = forward(model, params)
    return tree.select(outcome == Status.OK, solved.state, resting)


def choose_block_solver(problem: Problem, state: PyTree) -> LinearSolver | None:
    """For the sweeps of a preconditioner: the model's own solver, or cycles of its multigrid.
    Multigrid also replaces a default solver whose factors could not be kept for all steps."""
    equation = problem.model.equation
    if equation is None or equation.plan is None:
        return None
    solver, coloring = equation.plan.solver, equation.plan.coloring
    inner = getattr(solver, "preconditioner", None)
    size = solver.factor_size if isinstance(solver, SparseLU) else 0
    bulky = count_steps(problem) * size > budget(MAX_STORED_FACTORS)
    if isinstance(solver, Guarded):
        solver = solver.preconditioner
    elif equation.solver is None and coloring is not None and bulky:
        assert isinstance(coloring.pattern, Pattern)
        evolves = problem.model.evolves
        shapes = [leaf.shape[evolves:] for leaf in jax.tree.leaves(state)]
        solver = AMG(shapes=shapes).analyze(coloring.pattern)
    elif isinstance(inner, AMG):
        solver = inner
    if isinstance(solver, AMG):
        solver = dataclasses.replace(solver, cycles=max(solver.cycles, _CYCLES))
    return Unchecked(solver)


def with_block_solver(problem: Problem, solver: LinearSolver | None) -> Problem:
    def place(model: Model) -> LinearSolver:
        equation = model.equation
        assert equation is not None
        assert equation.plan is not None
        return equation.plan.solver

    return problem if solver is None else eqx.tree_at(lambda p: place(p.model), problem, solver)
