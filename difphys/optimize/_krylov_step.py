"""Inexact minimizers of the quadratic model by CG, within bounds and a trust radius."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys.linalg import _tree as tree
from difphys.linalg import cg
from difphys.linalg._solver import ratio
from difphys.linalg._tree import PyTree
from difphys.optimize._coordinates import MAX_LOG_STEP, Coordinates
from difphys.optimize._steps import Step

_MAX_ROUNDS = 6
_HARMLESS = 0.8  # clipping that leaves this much of a step's gain calls for no further round


def krylov_step(
    at: Coordinates,
    product: Callable[[PyTree], PyTree],
    preconditioner: Callable[[PyTree], PyTree] | None,
    gradient: PyTree,
    last: PyTree,
    *,
    natural_norm: bool,
    bounded: bool,
    tolerance: Any,
    **options: Any,
) -> Step:
    """An inexact step by CG on the parameters that no bound pins. `options` go to `cg`.

    The residual is measured by the preconditioner if `natural_norm`, else by the inner product.
    """
    free, to_bounds = at.pinned(gradient, last)
    inverse = preconditioner or at.weight.solve

    def solve(free: PyTree, slope: PyTree, tolerance: Any) -> Step:
        result = cg(
            lambda v: tree.multiply(free, product(v)),
            tree.scale(-1, tree.multiply(free, slope)),
            preconditioner=lambda r: tree.multiply(free, inverse(r)),
            norm=lambda r, z: jnp.sqrt(tree.dot(r, z)) if natural_norm else at.weight.dual_norm(r),
            tolerance=tolerance,
            **options,
        )
        shrink = jnp.minimum(1, MAX_LOG_STEP / at.largest_log(result.value))
        # A step that was cut short says nothing of how far the minimum is.
        cut_short = result.on_boundary | (result.negative_curvature & (result.iterations == 1))
        undamped = jax.tree.map(lambda x: jnp.where(cut_short, jnp.inf, x), result.value)
        promise = shrink * (2 - shrink) * result.decrease
        value = tree.scale(shrink, result.value)
        return Step(value, shrink * result.length, promise, undamped, result.iterations)

    if not bounded:
        return solve(free, gradient, tolerance)
    return _within_bounds(at, solve, product, gradient, free, to_bounds, tolerance)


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
    solve: Callable[[PyTree, PyTree, Any], Step],
    product: Callable[[PyTree], PyTree],
    gradient: PyTree,
    free: PyTree,
    to_bounds: PyTree,
    tolerance: Any,
) -> Step:
    """Hold the parameters that a step takes past their bounds, and solve for the others again.

    Where parameters make up for each other, clipping some spoils the step for all, and a line
    search along it crawls. If no round finds a gain, that line search is all that is left.
    """
    down, up = at.step_to(at.lower), at.step_to(at.upper)
    target = tolerance * at.weight.dual_norm(tree.multiply(free, gradient))

    def decrease(point: PyTree, slope: PyTree) -> Array:
        return -tree.dot(point, tree.add(gradient, slope)) / 2

    def again(r: _Round) -> _Round:
        first, remaining = r.number == 0, at.weight.dual_norm(tree.multiply(r.free, r.slope))
        new = solve(r.free, r.slope, jnp.minimum(ratio(target, remaining), tolerance))
        wanted = tree.add(r.point, new.value)
        point = jax.tree.map(jnp.clip, wanted, down, up)
        inside = jax.tree.map(jnp.equal, point, wanted)
        feasible = tree.all_true(inside)
        slope = jax.lax.cond(
            first & feasible, lambda: gradient, lambda: tree.add(gradient, product(point))
        )
        gain, hoped = decrease(point, slope), decrease(r.point, r.slope) + new.promise
        usable = (tree.dot(gradient, point) < 0) & (at.largest_log(point) <= 2 * MAX_LOG_STEP)
        better = ~first & usable & (gain > r.gain)
        plain = new._replace(value=wanted, undamped=tree.add(r.point, new.undamped))
        best = tree.select(better, r.best._replace(value=point, promise=gain), r.best)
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
