"""Inexact minimizers of the quadratic model by CG, within bounds and a trust radius."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import PyTree, Scalar, namespace
from difphys.core import Point, Problem
from difphys.linalg import cg, ratio
from difphys.optimize._coordinates import MAX_LOG_STEP, Coordinates
from difphys.optimize._kernels import Slope, reduced_at
from difphys.optimize._scales import Preconditioner, choose_metric, restraint
from difphys.optimize._steps import Step

_MAX_ROUNDS = 6
_HARMLESS = 0.8  # clipping that leaves this much of a step's gain calls for no further round


class Effort(NamedTuple):
    """How far CG is to go."""

    skip: Scalar  # whether the fit ends here anyway
    flat: (
        Scalar  # whether it does if the gradient's norm in the metric has fallen by `tolerance` too
    )
    max_iterations: Scalar
    tolerance: Scalar
    radius: Scalar
    initial: Scalar  # that norm at the start; infinite until it is known

    def forcing(self, norm: Scalar) -> tuple[Scalar, Scalar]:
        """CG's tolerance where the gradient has this norm, and whether no step is needed."""
        xp = namespace(norm, self.initial)
        fallen = xp.where(xp.isinf(self.initial), 1, norm / self.initial)
        done = self.skip | (self.flat & (fallen <= self.tolerance))
        return xp.minimum(0.5, xp.sqrt(fallen)), done


def krylov_direction(
    problem: Problem,
    point: Point,
    slope: Slope,
    last: PyTree,
    scales: PyTree,
    effort: Effort,
    *,
    full: bool,
    preconditioner: Preconditioner,
) -> tuple[Step, Array, Array]:
    """An inexact step by CG on the parameters that no bound pins; the gradient's norm in CG's
    metric; and the step's size beside the parameters."""
    at, reduced = Coordinates(problem, point.params), reduced_at(problem, point, slope)
    gradient, scale, operator = slope.gradient, at.scale, reduced.operator(full)
    metric = choose_metric(at, reduced, gradient, preconditioner, scales)
    free, to_bounds = at.pinned(gradient, last)

    def product(v: PyTree) -> PyTree:
        image = tree.multiply(scale, operator(tree.multiply(scale, v)))
        if scales is None:
            return image
        return tree.add(image, tree.multiply(jax.tree.map(restraint, gradient, at.positive), v))

    def solve(free: PyTree, slope: PyTree, tolerance: Scalar) -> Step:
        result = cg(
            lambda v: tree.multiply(free, product(v)),
            tree.scale(-1, tree.multiply(free, slope)),
            preconditioner=lambda r: tree.multiply(free, metric.inverse(r)),
            norm=lambda r, z: jnp.sqrt(tree.dot(r, z)) if metric.natural else metric.norm(r),
            tolerance=tolerance,
            radius=effort.radius,
            flat=tree.epsilon(slope),
            max_iterations=effort.max_iterations,
        )
        shrink = jnp.minimum(1, MAX_LOG_STEP / at.largest_log(result.value))
        predicted = shrink * (2 - shrink) * result.decrease
        value = tree.scale(shrink, result.value)
        return Step(value, shrink * result.length, predicted, result.iterations)

    norm = metric.norm(at.projected(gradient))
    forcing, done = effort.forcing(norm)

    def direction() -> Step:
        if problem.bounds is None:
            return solve(free, gradient, forcing)
        return _within_bounds(at, solve, product, metric.norm, gradient, (free, to_bounds), forcing)

    done |= ~(slope.norm > 0)
    step = jax.lax.cond(done, lambda: Step.zero(gradient), direction)
    step = step._replace(predicted=tree.nan_unless(tree.all_finite(step.value), step.predicted))
    return step, norm, at.relative_size(step.value)


class _Round(NamedTuple):
    free: PyTree
    point: PyTree  # a step within the bounds
    slope: PyTree  # the model's gradient there
    best: Step
    gain: Array  # the model's decrease over the best step, once that is clipped
    number: Array
    done: Array


def _within_bounds(
    at: Coordinates,
    solve: Callable[[PyTree, PyTree, Scalar], Step],
    product: Callable[[PyTree], PyTree],
    norm: Callable[[PyTree], Array],
    gradient: PyTree,
    pinned: tuple[PyTree, PyTree],
    tolerance: Scalar,
) -> Step:
    """Hold the parameters that a step takes past their bounds, and solve for the others again.

    Where parameters make up for each other, clipping some spoils the step for all, and a line
    search along it crawls. If no round finds a gain, that line search is all that is left.
    """
    down, up = at.step_to(at.lower), at.step_to(at.upper)
    free, to_bounds = pinned
    target = tolerance * norm(tree.multiply(free, gradient))

    def decrease(point: PyTree, slope: PyTree) -> Array:
        return -tree.dot(point, tree.add(gradient, slope)) / 2

    def again(r: _Round) -> _Round:
        first, remaining = r.number == 0, norm(tree.multiply(r.free, r.slope))
        new = solve(r.free, r.slope, jnp.minimum(ratio(target, remaining), tolerance))
        wanted = tree.add(r.point, new.value)
        point = jax.tree.map(jnp.clip, wanted, down, up)
        inside = jax.tree.map(jnp.equal, point, wanted)
        feasible = tree.all_true(inside)
        slope = jax.lax.cond(
            first & feasible, lambda: gradient, lambda: tree.add(gradient, product(point))
        )
        gain, hoped = decrease(point, slope), decrease(r.point, r.slope) + new.predicted
        usable = (tree.dot(gradient, point) < 0) & (at.largest_log(point) <= 2 * MAX_LOG_STEP)
        better = ~first & usable & (gain > r.gain)
        plain = new._replace(value=wanted)
        best = tree.select(better, r.best._replace(value=point, predicted=gain), r.best)
        best = tree.select(first, plain, best)
        return _Round(
            jax.tree.map(jnp.logical_and, r.free, inside),
            point,
            slope,
            best._replace(iterations=r.best.iterations + new.iterations),
            jnp.where(first | better, jnp.maximum(gain, 0), r.gain),
            r.number + 1,
            feasible | ~(gain < _HARMLESS * jnp.abs(hoped)) | (r.number + 1 >= _MAX_ROUNDS),
        )

    blank = Step.zero(gradient)
    start = _Round(free, to_bounds, gradient, blank, blank.size, jnp.int32(0), jnp.array(False))
    return jax.lax.while_loop(lambda r: ~r.done, again, start).best
