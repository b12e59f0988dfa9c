"""The method: its options, one step, and when to stop."""

import dataclasses
import functools
from typing import ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import Problem, Status, as_floats, first_that_holds
from difphys.errors import InputError
from difphys.linalg import LinearSolution, LinearSolver, ratio
from difphys.optimize._all_at_once import _bounds as bounds
from difphys.optimize._all_at_once import _krylov as krylov
from difphys.optimize._all_at_once._kkt_residuals import KKTResiduals, assess, holds_entry_by_entry
from difphys.optimize._all_at_once._matching import Matching
from difphys.optimize._all_at_once._merit import Promise, move, search
from difphys.optimize._all_at_once._null_space import NullSpace
from difphys.optimize._all_at_once._scales import classify
from difphys.optimize._all_at_once._start import (
    choose_block_solver,
    first_state,
    with_block_solver,
)
from difphys.optimize._all_at_once._system import Blocks, Primal, Vector
from difphys.optimize._method import (
    Answer,
    Iterate,
    Method,
    OwnSolution,
    Verification,
    traced_option,
)

_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e6
_USEFUL_RESIDUAL = 0.1  # of a Krylov solve, above which a small step proves nothing


class _Analysis(eqx.Module):
    block_solver: LinearSolver | None
    matching: bool = eqx.field(static=True)
    diagonal: bool = eqx.field(static=True)
    alike: bool = eqx.field(static=True)


class _Progress(NamedTuple):
    """What a step hands on."""

    x: Primal
    adjoint: PyTree
    penalty: bounds.Penalty
    length: Array
    size: Array  # of the full step, relative to the objective
    lost: Array  # whether its promise was below the rounding error
    damping: Array
    full: Array  # whether the next step is to use the Lagrangian's own Hessian
    krylov: LinearSolution


class _State(NamedTuple):
    iterate: Iterate
    progress: _Progress
    kkt: KKTResiduals


class AllAtOnce(Method):
    """Newton's method on the states, controls and adjoints of all time steps together.

    It never solves the model, so it also works where that is unstable; the states satisfy their
    equations only once it has converged. It is at its best with a control at each point.

    Args:
        hessian: "gauss-newton", or "newton" for the Lagrangian's own. After a Newton step that
            fails or meets negative curvature comes one of Gauss-Newton.
        krylov: "gmres" with the block-triangular preconditioner, "minres" with the block-diagonal
            one, or "bicg" with the triangular one as Stoll, Pearson and Maini use it.
        krylov_tolerance: by which each linear system's residual falls.
        preconditioner: "matching" or "null-space"; by default the first where the controls are
            pointwise.
        guess: the state to start from; for an `Evolution`, of all steps. By default "matching"
            starts from the model's guess or initial state, and "null-space" from its solution.
        tolerance: stop once the equations hold and a step is this small, in the objective's norm
            and relative to it. By default the cube root of the rounding unit.
        max_steps, max_krylov_iterations: the limits on steps, and on iterations in each.
    """

    hessian: Literal["gauss-newton", "newton"] = eqx.field(
        default="gauss-newton", static=True, kw_only=True
    )
    krylov: Literal["gmres", "minres", "bicg"] = eqx.field(
        default="gmres", static=True, kw_only=True
    )
    krylov_tolerance: float = eqx.field(default=1e-4, static=True, kw_only=True)
    preconditioner: Literal["matching", "null-space"] | None = eqx.field(
        default=None, static=True, kw_only=True
    )
    guess: PyTree = eqx.field(default=None, kw_only=True, repr=False)
    tolerance: float | None = eqx.field(default=None, converter=traced_option, kw_only=True)
    max_steps: int = eqx.field(default=100, static=True, kw_only=True)
    max_krylov_iterations: int = eqx.field(default=200, static=True, kw_only=True)
    _analysis: PyTree = eqx.field(default=None, kw_only=True, repr=False)
    solves_model: ClassVar[bool] = False

    def __check_init__(self) -> None:
        for name, allowed in (
            ("hessian", ("gauss-newton", "newton")),
            ("krylov", krylov.NAMES),
            ("preconditioner", (None, "matching", "null-space")),
        ):
            if (value := getattr(self, name)) not in allowed:
                raise InputError(
                    f"{name} is one of {', '.join(map(repr, allowed))}, not {value!r}."
                )
        if not (0 < self.krylov_tolerance < 1 and self.max_krylov_iterations > 0):
            raise InputError(
                "krylov_tolerance must lie between 0 and 1, and max_krylov_iterations be positive."
            )

    def prepare(self, problem: Problem, params: PyTree) -> Self:
        if len(problem.constraints) > (problem.state_bounds is not None):
            raise InputError(
                "AllAtOnce keeps `bounds` and `state_bounds`, and no other constraints. Give no "
                "method, or use AugmentedLagrangian()."
            )
        guess = as_floats(self.guess, "The guess")
        state = first_state(problem.model, params, guess, False)
        bounds.check(problem, (state, params))
        suits, diagonal, alike = map(bool, classify(problem, (state, params)))
        matching = suits if self.preconditioner is None else self.preconditioner == "matching"
        if not matching and self.krylov != "gmres":
            raise InputError(
                f'krylov="{self.krylov}" needs a fixed preconditioner, and the one for controls '
                'that are not pointwise varies. Use AllAtOnce(krylov="gmres").'
            )
        solver = choose_block_solver(problem, state) if matching else None
        analysis = _Analysis(solver, matching, diagonal, alike)
        return dataclasses.replace(self, guess=guess, _analysis=analysis)

    def init(self, problem: Problem, params: PyTree) -> _State:
        x = first_state(problem.model, params, self.guess, not self._analysis.matching), params
        zero, no = jnp.zeros((), tree.dtype(x)), jnp.array(False)
        progress = _Progress(
            x=x,
            adjoint=tree.zeros_like(x[0]),
            penalty=bounds.Penalty.start(problem, x),
            length=zero,
            size=zero + jnp.inf,
            lost=no,
            damping=zero,
            full=no,
            krylov=LinearSolution(None, jnp.int32(0), zero, ~no),
        )
        kkt = tree.zeros_like(jax.eval_shape(functools.partial(_assess, problem), progress))
        iterate = Iterate.unevaluated(params, zero.dtype, **_details(progress, kkt))
        return _State(iterate, progress, kkt)

    def step(self, problem: Problem, state: _State) -> _State:
        first, old = jnp.isinf(state.iterate.objective), state.progress
        new = jax.lax.cond(first, lambda: old, lambda: self._advance(problem, old, state.kkt))
        kkt = _assess(problem, new)
        tolerance = tree.epsilon(new.x) ** tol.KKT if self.tolerance is None else self.tolerance
        solved = new.krylov.residual <= _USEFUL_RESIDUAL
        settled = kkt.feasible & solved & (old.damping <= _LEAST_DAMPING)
        if problem.state_bounds is not None and not self._analysis.alike:  # see `verification`
            settled &= holds_entry_by_entry(problem, *new[:3])
        stalled = new.damping > _MOST_DAMPING
        reason = first_that_holds(
            (~jnp.isfinite(kkt.infeasibility), Status.NOT_FINITE),
            (~jnp.isfinite(kkt.objective), Status.BAD_OBJECTIVE),
            (~tree.all_finite(kkt.gradient), Status.BAD_DERIVATIVE),
            (jnp.isnan(new.krylov.residual), Status.SINGULAR),
            (settled & (new.size <= tolerance), Status.SMALL_STEP),
            (settled & new.lost & (new.size > old.size / 2), Status.ROUNDING_LEVEL),
            (stalled, jnp.where(solved, Status.STALLED, Status.UNSOLVED_STEP)),
        )
        objective = jnp.where(reason == Status.NOT_FINITE, jnp.inf, kkt.objective)
        details = _details(new, kkt)
        iterate = Iterate(new.x[1], objective, kkt.gradient_norm, reason, details)
        return _State(iterate, new, kkt)

    def _advance(self, problem: Problem, old: _Progress, kkt: KKTResiduals) -> _Progress:
        analysis, (x, adjoint, penalty) = self._analysis, old[:3]
        blocks = Blocks(with_block_solver(problem, analysis.block_solver), x)
        scheme = Matching(blocks, analysis.diagonal) if analysis.matching else NullSpace(blocks)
        weights = scheme.weights
        stiffness, pull = penalty.diagonal(weights), penalty.gradient(problem, x, weights)
        added = tree.add(stiffness, penalty.restraint(problem, x, kkt.gradient, weights))
        added = tree.add_scaled(added, old.damping, weights)
        hessian = blocks.hessian(adjoint, old.full if self.hessian == "newton" else False, added)
        inverse, product = scheme.set_up(added, hessian), functools.partial(blocks.product, hessian)

        slope: Vector = tree.add(kkt.gradient, pull), blocks.residual
        rhs, start = tree.scale(-1, slope), tree.zeros_like(slope)
        if tree.size(penalty.side):
            # The stiff rows would dwarf all others in the residual, and are nearly diagonal.
            start = jax.tree.map(lambda r, s: ratio(r, s) * (s > 0), rhs[0], stiffness), start[1]
            rhs = tree.subtract(rhs, product(start))
        limits = self.krylov_tolerance, self.max_krylov_iterations
        solution = krylov.solve(self.krylov, product, rhs, inverse, weights[1], *limits)
        step = dx, _ = tree.add(start, solution.value)

        def violation(residual: PyTree) -> Array:
            correction = inverse.solve(residual)
            return tree.dot(correction, tree.multiply(inverse.state_weights, correction))

        stiffened = tree.multiply(stiffness, dx)
        derivatives = tree.dot(pull, dx), tree.dot(stiffened, dx)
        predicted = Promise(
            tree.dot(slope, step), tree.dot(dx, hessian(dx)), derivatives, kkt.noise
        )
        length, descent = search(problem, (x, adjoint), step, predicted, violation)
        energy = abs(tree.dot(dx, blocks.curvature(dx)))
        length = jnp.where(old.full & (predicted.energy < 1e-2 * energy), 0, length)

        taken = tree.select(length > 0, tree.scale(length, step), tree.zeros_like(step))
        moved = move(problem, x, taken[0])
        change = tree.subtract(tree.add(pull, stiffened), penalty.whole_multiplier(x))
        penalty, unsettled = penalty.moved(problem, moved, length, change, weights)
        floor = tree.epsilon(x) ** tol.HALF_DIGITS * tree.dot(x[0], tree.multiply(weights[0], x[0]))
        size = jnp.sqrt(ratio(energy + unsettled, 2 * abs(kkt.objective) + floor))
        return _Progress(
            x=bounds.clip_params(problem, moved),
            adjoint=tree.add(adjoint, taken[1]),
            penalty=penalty,
            length=length,
            size=size,
            lost=abs(descent) + unsettled <= 10 * kkt.noise,
            damping=jnp.where(old.full, old.damping, _next_damping(old.damping, length)),
            full=(length == 1) & (self.hessian == "newton"),
            krylov=solution._replace(value=None),
        )

    def verification(self, problem: Problem, state: _State, gained: float) -> Verification | None:
        """The reduced problem knows no bounds on the state. Where the controls are pointwise, its
        Hessian is far worse conditioned than the system that the method has solved, so it is asked
        only if that system's norm is in doubt, or the start was never left."""
        objective, analysis = float(state.iterate.objective), self._analysis
        moved = gained > tree.epsilon(state.progress.x) ** tol.HALF_DIGITS * abs(objective)
        if problem.state_bounds is not None or (analysis.matching and analysis.alike and moved):
            return None
        if not Status(int(state.iterate.status)).converged:
            return None
        leeway = 100 * (self.tolerance or 0) ** 2 * abs(objective)
        return Verification(leeway, own=OwnSolution(objective, gained, self.guess is not None))

    def answer(self, problem: Problem, state: _State) -> Answer:
        (u, m), adjoint = state.progress.x, state.progress.adjoint
        answer = Answer(m, u, adjoint, state.iterate.objective)
        if problem.state_bounds is None:
            return answer
        violated = None if bounds.state_is_within(problem, (u, m)) else bounds.worst(problem, u, m)
        return answer._replace(multipliers=state.progress.penalty.multiplier[:1], violated=violated)


def _assess(problem: Problem, progress: _Progress) -> KKTResiduals:
    return assess(problem, progress.x, progress.adjoint, progress.penalty)


def _next_damping(damping: Array, length: Array) -> Array:
    """Levenberg and Marquardt's, for where shortening the step is not enough."""
    raised = jnp.maximum(damping * jnp.where(length > 0, 10, 100), _LEAST_DAMPING)
    lowered = jnp.where(damping > _LEAST_DAMPING, damping / 10, 0)
    return jnp.where(length < 0.1, raised, jnp.where(length > 0.5, lowered, damping))


def _details(progress: _Progress, kkt: KKTResiduals) -> dict[str, Array]:
    return {
        "infeasibility": kkt.infeasibility,
        "step_length": progress.length,
        "step_size": progress.size,
        "krylov_iterations": progress.krylov.iterations,
        "krylov_residual": progress.krylov.residual,
        "active": progress.penalty.share(),
    }
