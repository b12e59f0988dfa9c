"""The flow in Diffrax: a linearly implicit solver, a mount for any other, and the step control."""

import abc
import numbers
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, Scalar, kernel
from difphys.core import Point, Status
from difphys.optimize.flow._directions import descend, solve_among
from difphys.optimize.flow._expansion import Expansion, times
from difphys.optimize.flow._field import Field, FlowPoint

_ATTEMPTS = 40  # for one step; each rejection shortens it by up to five
_OF_STRIDE = 0.05  # the largest error of a mounted solver, beside the change in that step


class _Position(NamedTuple):
    """What Diffrax integrates. An event sees nothing else, so the verdict travels along."""

    params: Array
    state: Array
    status: Array
    steps: Array


def _velocity(t: Scalar, y: _Position, args: tuple[Field, FlowPoint]) -> _Position:
    field, station = args
    by_params, by_state = field.velocity(y.params, y.state, station)
    scale = field.posed.ravel(field.posed.coordinates(y.params).scale)
    return _Position(scale * by_params, by_state, 0 * y.status, 0 * y.steps)


class _Trial(NamedTuple):
    at: Expansion
    point: Point
    params_error: Array
    state_error: Array


class _FlowSolver(diffrax.AbstractAdaptiveSolver):
    """Its `args` are the `Field` and the first `FlowPoint`, and its state is the station reached.
    Errors are relative to the local sizes, and a step that fails or climbs has an infinite one."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @abc.abstractmethod
    def attempt(self, field: Field, old: FlowPoint, length: Array) -> _Trial: ...

    def init(self, terms: PyTree, t0: Scalar, t1: Scalar, y0: PyTree, args: PyTree) -> FlowPoint:
        return args[1]

    def func(self, terms: PyTree, t0: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: Scalar,
    ) -> tuple:
        new, errors = self._judged(args[0], solver_state, jnp.asarray(t1 - t0, y0.params.dtype))
        y1 = _Position(new.at.params, new.at.state, new.status.astype(y0.steps.dtype), y0.steps + 1)
        y1 = tree.select(tree.all_finite(y1), y1, y0._replace(status=y1.status))
        error = _Position(errors[0], errors[1], 0 * y0.steps, 0 * y0.steps)
        return y1, error, {"y0": y0, "y1": y1}, new, diffrax.RESULTS.successful

    @kernel  # Diffrax traces a step several times
    def _judged(self, field: Field, old: FlowPoint, length: Array) -> tuple[FlowPoint, tuple]:
        at, point, params_error, state_error = self.attempt(field, old, length)
        errors = (
            params_error / jnp.maximum(field.sizes(old.at.params), field.sizes(at.params)),
            state_error / jnp.maximum(field.scales(old.at), field.scales(at)),
        )
        sound = (at.status == Status.OK) & ~field.climbs(old.at, at)
        first = jnp.isinf(old.initial_norm)
        errors = jax.tree.map(lambda e: jnp.where(first, 0, jnp.where(sound, e, jnp.inf)), errors)
        return field.arrive(old, at, point), errors


class LinearlyImplicit(_FlowSolver):
    """The linearly implicit Euler method, split so that it needs no dense state Jacobian.

    With `w = du - S dz` the flow's Jacobian is nearly block diagonal: `-P^-1 H` for the parameters
    and `lambda C_u` for w. So a step is one small dense solve, a move along the tangent, and one
    sparse solve for the retraction. The field at its end gives the error, and starts the next.
    """

    def order(self, terms: PyTree) -> int:
        return 1

    def error_order(self, terms: PyTree) -> int:
        return 2

    def attempt(self, field: Field, old: FlowPoint, length: Array) -> _Trial:
        posed, before, span = field.posed, old.at, length * old.factor
        system = old.metric / length + before.matrix
        step, free = descend(system, before.gradient, *field.room(before.params))
        params = field.move(before.params, step)
        state = before.state + times(step, before.sensitivity)
        change, point, smooth = field.retraction.implicit(posed, params, state, span)
        point = posed.moved(point, state + jnp.where(jnp.isinf(old.initial_norm), 0, change))
        at = field.expand(point)

        turn = field.descent(at, field.metric(at, old.metric)) - old.direction
        drift = times(step, at.sensitivity - before.sensitivity)
        drift += span * (field.retraction.pull(at) - field.retraction.pull(before))
        # Filtering by the step's own matrices keeps modes that have died out of the estimate.
        params_error = solve_among(free, system, times(old.metric, jnp.where(free, turn, 0))) / 2
        return _Trial(at, point, params_error, smooth(drift) / 2)


class Mounted(_FlowSolver):
    """Any Diffrax solver, given the flow in units in which one tolerance suits all entries."""

    solver: diffrax.AbstractSolver
    accuracy: Array

    def __init__(self, solver: diffrax.AbstractSolver, accuracy: Array):
        def is_implicit(node: PyTree) -> bool:
            return isinstance(node, diffrax.AbstractImplicitSolver)

        def with_tolerances(node: PyTree) -> PyTree:
            if not is_implicit(node) or isinstance(node.root_finder.rtol, numbers.Real | Array):
                return node
            return eqx.tree_at(_root_tolerances, node, (accuracy / 10, accuracy / 10, tree.max_abs))

        solver = jax.tree.map(with_tolerances, solver, is_leaf=is_implicit)
        adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        self.accuracy = accuracy
        self.solver = solver if adaptive else diffrax.HalfSolver(solver)

    def error_order(self, terms: PyTree) -> PyTree:
        return self.solver.error_order(terms)

    def attempt(self, field: Field, old: FlowPoint, length: Array) -> _Trial:
        posed, before, first = field.posed, old.at, jnp.isinf(old.initial_norm)
        sizes, scales = field.sizes(before.params), field.scales(before)

        def locate(y: tuple[Array, Array]) -> tuple[Array, Array]:
            return field.move(before.params, sizes * y[0]), scales * y[1]

        def velocity(t: Scalar, y: tuple[Array, Array], args: None) -> tuple[Array, Array]:
            by_params, by_state = field.velocity(*locate(y), old)
            return by_params / sizes, by_state / scales

        y0 = jnp.zeros_like(sizes), before.state / scales
        interval = diffrax.ODETerm(velocity), jnp.zeros_like(length), length, y0, None
        y1, error, _, _, result = self.solver.step(*interval, self.solver.init(*interval), False)
        error = tree.nan_unless(result == diffrax.RESULTS.successful, error)
        # At the edge of its stability a solver would hover as far from rest as the accuracy allows.
        stride = tree.max_abs(tree.subtract(y1, y0)) + posed.epsilon**tol.NOISE
        error = tree.scale(jnp.maximum(1, self.accuracy / (_OF_STRIDE * stride)), error)
        point = posed.factor(*locate(tree.select(first, y0, y1)))
        return _Trial(field.expand(point), point, sizes * error[0], scales * error[1])


def _root_tolerances(solver: PyTree) -> tuple:
    return solver.root_finder.rtol, solver.root_finder.atol, solver.root_finder.norm


class _Resumable(diffrax.PIDController):
    """Keeps the next step's length in its state, so that a later solve can go on with it."""

    # Not passed as `dt0`, whose check by a callback would bar the compilation cache.
    first: PyTree = None

    def init(
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: PyTree, dt0: Scalar, *rest: PyTree
    ) -> tuple:  # type: ignore[override]
        t1, state = super().init(terms, t0, t1, y0, self.first, *rest)
        return t1, (state, t1 - t0)

    def adapt_step_size(self, *arguments: PyTree) -> tuple:  # type: ignore[override]
        given = *arguments[:-1], arguments[-1][0]
        keep, t0, t1, jump, state, result = super().adapt_step_size(*given)
        return keep, t0, t1, jump, (state, t1 - t0), result


class Leg(NamedTuple):
    station: FlowPoint
    duration: Array
    next_length: Array
    accepted: Array
    rejected: Array


def integrate(
    field: Field,
    solver: diffrax.AbstractSolver,
    station: FlowPoint,
    length: Array,
    accuracy: Array,
    steps: int,
) -> Leg:
    """Follow the flow for this many steps, or until it comes to rest.

    Time starts from zero, since steps come in lengths that are too far apart to be added up.
    """
    zero = jnp.zeros_like(length)
    wanted = jnp.where(jnp.isinf(station.initial_norm), 1, steps)

    def stop(t: Scalar, y: _Position, args: PyTree, **unused: Any) -> Array:
        return (y.status != Status.OK) | (y.steps >= wanted)

    longest = float(jnp.finfo(length.dtype).max) ** 0.75
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_velocity),
        LinearlyImplicit() if solver is None else Mounted(solver, accuracy),
        zero,
        zero + jnp.inf,
        None,
        _Position(station.at.params, station.at.state, zero, zero),
        (field, station),
        saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
        stepsize_controller=_Resumable(0, accuracy, tree.max_abs, dtmax=longest, first=length),
        event=diffrax.Event(stop),
        adjoint=diffrax.ForwardMode(),
        max_steps=_ATTEMPTS * steps,
        throw=False,
    )
    ends: PyTree = solution.solver_state, solution.ts, solution.controller_state
    counts = solution.stats["num_accepted_steps"], solution.stats["num_rejected_steps"]
    return Leg(ends[0], ends[1][0], ends[2][1], *(jnp.int32(count) for count in counts))
