"""Newton's method on the KKT system, with safeguards and proximal rounds."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import Linearization, Problem, Status, first_that_holds, forward, shape_of_call
from difphys.errors import InputError
from difphys.optimize._coordinates import Coordinates
from difphys.optimize._dense_step import Dense
from difphys.optimize._elimination import Schur, adjoint_step, combine, eliminate, sensitivities
from difphys.optimize._kernels import Box
from difphys.optimize._method import Answer, Iterate, Method, Verification, traced_option
from difphys.optimize._quadratic import Quadratic
from difphys.optimize._steps import Step, is_sufficient, next_radius, shorter
from difphys.optimize._stopping import gradient_is_small, judge_step

_MAX_PARAMS = 500
_MAX_SENSITIVITIES = 200_000_000  # numbers
_MIN_LENGTH = 1e-10
_ROUND_TOLERANCE = 1e-3  # a round ends when its step is this small beside the way it has come


class _Round(NamedTuple):
    """The proximal term `strength / 2 * |m - center|^2`, relative for positive parameters."""

    center: PyTree
    strength: Array
    number: Array

    def penalty(self, problem: Problem, m: PyTree) -> Array:
        scale = Coordinates(problem, self.center).scale
        distance = jax.tree.map(jnp.divide, tree.subtract(m, self.center), scale)
        return self.strength / 2 * tree.dot(distance, problem.inner_product(distance))


class _State(NamedTuple):
    """The last accepted point, and the step from it of which `length` is tried next."""

    iterate: Iterate
    state: PyTree  # with its Newton correction added
    adjoint: PyTree
    step: Step
    followers: tuple[PyTree, PyTree]  # the steps of the state and the adjoint that go with it
    length: Array
    radius: Array
    gradient: PyTree  # with the proximal term's
    infeasibility: Array  # the size of that Newton correction
    slight: Array
    sensitivities: PyTree
    round: _Round
    initial_norm: Array


class BlockKKT(Method):
    """Newton's method on state, parameters and multiplier together, for few parameters.

    A step costs one factorization and (parameters + 2) solves, and never solves the model in
    full. Where the Schur complement is not positive definite, Gauss-Newton's takes its place. A
    trial point is judged by the objective at its Newton-corrected state, which the next step
    needs anyway, so a rejected one costs one factorization and one solve.

    Args:
        proximal: the weight gamma of a term `gamma / 2 * |m - center|^2` in the problem's inner
            product, with distances relative to the center for positive parameters. Each round
            minimizes with it and then moves the center to its answer, so it steadies the early
            steps and leaves no bias.
        decay: the factor on gamma from one round to the next.
        tolerance, max_steps: as for `GaussNewton`. Rejected trials count as steps.
    """

    proximal: float = eqx.field(default=0.0, static=True, kw_only=True)
    decay: float = eqx.field(default=0.1, static=True, kw_only=True)
    tolerance: float | None = eqx.field(default=None, converter=traced_option, kw_only=True)
    max_steps: int = eqx.field(default=200, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not (self.proximal >= 0 and 0 <= self.decay <= 1):
            raise InputError("proximal must not be negative, and decay must lie in [0, 1].")

    def validate(self, problem: Problem, params: PyTree) -> None:
        count = tree.size(params)
        size = tree.size(shape_of_call(forward, problem.model, params)[0].state)
        if count > _MAX_PARAMS or count * size > _MAX_SENSITIVITIES:
            raise InputError(
                f"BlockKKT solves for and stores one state per parameter, which is too much for "
                f"{count} parameters and a state of {size} numbers. Use GaussNewton()."
            )

    def init(self, problem: Problem, params: PyTree) -> _State:
        point, outcome = forward(problem.model, params)
        u, zeros, count = point.state, tree.zeros_like(point.state), tree.size(params)
        zero, none = (
            jnp.zeros((), shape_of_call(Problem._value, problem, u, params).dtype),
            jnp.int32(0),
        )
        iterate = Iterate.unevaluated(
            params, zero.dtype, step_length=zero, linear_iterations=none, round=none
        )
        return _State(
            iterate=iterate._replace(status=outcome),
            state=u,
            adjoint=zeros,
            step=Step.zero(params),
            followers=(zeros, zeros),
            length=zero,
            radius=jnp.full((), jnp.inf, tree.dtype(params)),
            gradient=tree.zeros_like(params),
            infeasibility=tree.norm(zeros),
            slight=jnp.array(False),
            sensitivities=jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), u),
            round=_Round(params, jnp.asarray(self.proximal, tree.dtype(params)), none),
            initial_norm=zero,
        )

    def step(self, problem: Problem, state: _State) -> _State:
        at = Coordinates(problem, state.iterate.params)
        dz, (du, dadjoint) = tree.scale(state.length, (state.step.value, state.followers))
        params = at.move(dz)
        point, correction = _correct(Linearization(problem, tree.add(state.state, du), params))
        objective = problem._value(tree.add(point.state, correction), params)

        merit = objective + state.round.penalty(problem, params)
        before = state.iterate.objective + state.round.penalty(problem, at.params)
        slope = tree.dot(state.gradient, at.step_to(params))
        # The corrected state stands for the true one only where Newton's method contracts.
        near = tree.norm(correction) <= tree.norm(du) / 2 + state.infeasibility + _rounding(point)
        accepted = near & is_sufficient(merit, before, slope)
        accepted |= (state.length == 0) & tree.all_finite((objective, correction))

        def back_off() -> _State:
            length = shorter(state.length, merit, before, slope)
            # Beside an unfinished correction a short step proves nothing: finish that first.
            restore = length * tree.norm(state.followers[0]) < 10 * state.infeasibility
            reason = first_that_holds(
                (state.iterate.status != Status.OK, state.iterate.status),
                ((state.length == 0) & ~tree.all_finite(correction), Status.SINGULAR),
                (state.length == 0, Status.BAD_OBJECTIVE),
                (state.slight & (length < 1e-2), Status.ROUNDING_LEVEL),
                (length < _MIN_LENGTH, Status.STALLED),
            )
            details = {**tree.zeros_like(state.iterate.details), "round": state.round.number}
            iterate = state.iterate._replace(status=reason, details=details)
            radius = next_radius(state.radius, state.step.size, length, 0)
            return state._replace(
                iterate=iterate, length=jnp.where(restore, 0, length), radius=radius
            )

        def arrive() -> _State:
            gain = (before - merit) / state.step.predicted
            radius = next_radius(state.radius, state.step.size, state.length, gain)
            moved = state._replace(adjoint=tree.add(state.adjoint, dadjoint), radius=radius)
            return self._arrive(moved, point, correction, objective)

        return jax.lax.cond(accepted, arrive, back_off)

    def _arrive(
        self, old: _State, point: Linearization, correction: PyTree, objective: Array
    ) -> _State:
        at, first = Coordinates(point.problem, point.params), jnp.isinf(old.iterate.objective)
        rows, iterations = sensitivities(point, old.sensitivities)
        schur, gradient, matrix = _safe_schur(at, point, old.adjoint, correction, rows)
        norm = at.gradient_norm(gradient).astype(objective.dtype)
        initial_norm = jnp.where(first, norm, old.initial_norm)

        step = _dense_step(point.problem, at, matrix, gradient, objective, old.radius)
        negligible, slight = _judge(at, objective, step)
        slope, round_ = gradient, old.round
        if self.proximal:
            step, slope, round_ = self._proximal(
                point.problem, at, old, matrix, gradient, objective
            )
        dm = tree.multiply(at.scale, step.value)
        followers = combine(rows, dm), adjoint_step(point, schur, dm)

        feasible = tree.norm(correction) == 0
        reason = first_that_holds(
            (~tree.all_finite((norm, followers, step.predicted)), Status.BAD_DERIVATIVE),
            (
                feasible & gradient_is_small(norm, initial_norm, self.tolerance),
                Status.SMALL_GRADIENT,
            ),
            (feasible & negligible, Status.SMALL_STEP),
        )
        details = {
            "step_length": old.length,
            "linear_iterations": iterations,
            "round": round_.number,
        }
        return _State(
            iterate=Iterate(point.params, objective, norm, reason, details),
            state=tree.add(point.state, correction),
            adjoint=old.adjoint,
            step=step,
            followers=followers,
            length=jnp.ones_like(old.length),
            radius=old.radius,
            gradient=slope,
            infeasibility=tree.norm(correction),
            slight=slight & feasible,
            sensitivities=rows,
            round=round_,
            initial_norm=initial_norm,
        )

    def _proximal(
        self,
        problem: Problem,
        at: Coordinates,
        old: _State,
        matrix: Array,
        gradient: PyTree,
        objective: Array,
    ) -> tuple[Step, PyTree, _Round]:
        """The step and the gradient with the proximal term, in a new round if this one is done."""
        flat, unravel = ravel_pytree(at.params)

        def solve(round_: _Round) -> tuple[Step, PyTree, _Round]:
            def penalty(m: Array) -> Array:
                return round_.penalty(problem, unravel(m))

            slope = tree.add(gradient, tree.multiply(at.scale, unravel(jax.grad(penalty)(flat))))
            total = matrix + _in_coordinates(at, jax.hessian(penalty)(flat), gradient, False)
            return _dense_step(problem, at, total, slope, objective, old.radius), slope, round_

        current = step, _, _ = solve(old.round)
        traveled = tree.norm(at.step_to(old.round.center))
        done = tree.norm(step.value) <= _ROUND_TOLERANCE * traveled
        done |= _judge(at, objective, step)[1]
        following = _Round(at.params, self.decay * old.round.strength, old.round.number + 1)
        return tree.select(done, solve(following), current)

    def verification(self, problem: Problem, state: _State, gained: float) -> Verification:
        return Verification((self.tolerance or 0) * gained, dense=True)

    def answer(self, problem: Problem, state: _State) -> Answer:
        iterate = state.iterate
        if not Status(int(iterate.status)).converged:
            return Answer.at(problem, iterate.params)
        adjoint = tree.add(state.adjoint, state.followers[1])
        return Answer(iterate.params, state.state, adjoint, iterate.objective)


def _in_coordinates(at: Coordinates, matrix: Array, gradient: PyTree, full: bool) -> Array:
    """A dense Hessian in the parameters, taken to the method's coordinates."""
    scale, bend = ravel_pytree(at.scale)[0], ravel_pytree(at.bend(gradient))[0]
    return scale[:, None] * matrix * scale + jnp.diag(full * bend)


def _dense_step(
    problem: Problem,
    at: Coordinates,
    matrix: Array,
    gradient: PyTree,
    objective: Array,
    radius: Array,
) -> Step:
    blank, gradient = Dense.blank(Box.of(problem, at.params)), at.movable(gradient)
    movable = blank.box.lower < blank.box.upper
    matrix, sizes = jnp.where(movable[:, None] & movable, matrix, 0), ravel_pytree(at.sizes)[0]
    model = Quadratic.of(lambda basis: basis @ matrix @ basis.T, sizes, tree.epsilon(sizes), 1)
    dense = blank.moved(at.params, gradient, objective, model)
    step = dense.step(at.params, gradient, objective, radius)
    return jax.tree.map(lambda x, like: x.astype(like.dtype), step, Step.zero(at.params))


def _judge(at: Coordinates, objective: Array, step: Step) -> tuple[Array, Array]:
    return judge_step(at.params, objective, step.predicted, at.relative_size(step.value))


def _rounding(point: Linearization) -> Array:
    return tree.epsilon(point.state) ** tol.HALF_DIGITS * tree.norm(point.state)


def _correct(point: Linearization) -> tuple[Linearization, PyTree]:
    """The Newton correction of the state. Where it solves the model outright, as it does a linear
    one, the same factors hold at the corrected state, which is the better place to expand about.
    Even a correction near rounding matters there, where the state is nearly flat."""
    residual = point.residual()
    correction = point.solve(tree.scale(-1, residual))
    corrected = tree.add(point.state, correction)
    left = point.problem.model.residual(corrected, point.params)
    solved = tree.norm(left) <= tree.epsilon(left) ** tol.HALF_DIGITS * tree.norm(residual)
    solved |= tree.norm(correction) <= _rounding(point)
    state, correction = tree.select(
        solved, (corrected, tree.zeros_like(correction)), (point.state, correction)
    )
    return eqx.tree_at(lambda p: p._point.state, point, state), correction


def _safe_schur(
    at: Coordinates, point: Linearization, adjoint: PyTree, correction: PyTree, rows: PyTree
) -> tuple[Schur, PyTree, Array]:
    """Newton's Schur system if it is positive definite on the free parameters, and else
    Gauss-Newton's; with its gradient and matrix in the method's coordinates."""
    unravel = ravel_pytree(at.params)[1]

    def system(full: bool) -> tuple[Schur, PyTree, Array]:
        hessian = functools.partial(point.hessian, adjoint) if full else point.curvature
        schur = eliminate(point, adjoint, correction, rows, hessian)
        gradient = tree.multiply(at.scale, unravel(schur.gradient))
        return schur, gradient, _in_coordinates(at, schur.matrix, gradient, full)

    newton = _, gradient, matrix = system(True)
    free = ravel_pytree(at.pinned(gradient, tree.zeros_like(gradient))[0])[0]
    block = jnp.where(free[:, None] & free, matrix, jnp.eye(len(free), dtype=matrix.dtype))
    return jax.lax.cond(
        tree.all_finite(jnp.linalg.cholesky(block)), lambda: newton, lambda: system(False)
    )
