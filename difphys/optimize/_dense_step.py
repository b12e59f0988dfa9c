"""A dense model of the objective and its steps, in the coordinates in which methods step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, Scalar, Vector, namespace, on_host
from difphys.core import Point, Problem, Reduced, Status
from difphys.optimize._coordinates import MAX_LOG_STEP, held_at_bounds
from difphys.optimize._kernels import (
    Box,
    Line,
    ProblemKernels,
    Slope,
    attempt,
    differentiate,
    raveled,
    unraveled,
)
from difphys.optimize._quadratic import Quadratic, Region, minimizer
from difphys.optimize._steps import COLLAPSE, Step, is_sufficient, rough_lengths

_FADE = 0.5  # in each step, of the size that a parameter has had
_MAX_PARAMS = 100
_MAX_SENSITIVITIES = 50_000_000  # numbers
VALUE, GRADIENT, MODEL = range(3)


def is_few(problem: Problem, params: PyTree) -> bool:
    """Whether the parameters are few enough for a dense model."""
    count = tree.size(params)
    if count > _MAX_PARAMS:
        return False
    return count * tree.size(problem.model._whole_shapes(params)) <= _MAX_SENSITIVITIES


class Evaluation(NamedTuple):
    """A trial point. What was not asked for, or is of no use, is zero."""

    params: PyTree
    state: PyTree
    objective: Array
    status: Scalar
    slope: Scalar
    is_lower: Scalar
    gradient: PyTree
    norm: Array
    adjoint: PyTree
    model: PyTree  # a `Quadratic`


@np.errstate(all="ignore")
def evaluate_line(
    kernels: ProblemKernels,
    line: Line,
    objective: Scalar,
    metric: Vector,
    depth: int,
    second: Callable[..., Array],
) -> Evaluation:
    """Solve the model at the end of the line; and if that lowers the `objective` enough, go on to
    the given `depth`. `metric` roughly has the roots of the curvature's diagonal, or zeros.
    `second(function, *arrays)` calls a kernel with the choice between the two matrices."""
    point, value, outcome, change = attempt(kernels, kernels.dense_forward, line)
    is_lower = is_sufficient(value, objective, change) & (outcome == Status.OK)
    found = point.params, point.state, value, outcome, change, is_lower
    x, (lower, upper, positive) = raveled(point.params), kernels.box
    xp, eps, dtype = namespace(x), tree.epsilon(line.params), tree.dtype(line.params)
    model = Quadratic(xp.zeros((len(x), len(x)), dtype), xp.zeros(len(x), dtype))
    if depth == VALUE or (xp is np and not is_lower):
        return Evaluation(*found, unraveled(0 * model.scale, line.params), 0 * change, None, model)
    slope = kernels(differentiate, point)

    def in_basis(basis: Array) -> Array:
        steps = unraveled(basis * xp.where(positive, x, 1) * (lower < upper), line.params)
        return on_host(second(_projected, point, slope, steps))

    if depth == MODEL:
        lengths = xp.where(metric > 0, 1 / metric, xp.where(positive | (x == 0), 1, abs(x)))
        lengths = rough_lengths(lengths, raveled(slope.gradient), value, eps)
        model = Quadratic.of(in_basis, lengths.astype(dtype), eps)
    return Evaluation(*found, slope.gradient, slope.norm, slope.adjoint, model)


def _projected(problem: Problem, point: Point, slope: Slope, steps: PyTree, *, full: bool) -> Array:
    first = None, None, slope.adjoint, slope.shared
    return Reduced(problem, None, _point=point, _first=first).projected(steps, full)


def evaluate_at(kernels: ProblemKernels, params: PyTree, depth: int) -> Evaluation:
    """With Gauss-Newton's matrix."""
    second = functools.partial(kernels, full=False)
    return evaluate_line(
        kernels, Line.at(params), np.inf, np.zeros(tree.size(params)), depth, second
    )


class Dense(NamedTuple):
    """The model at a point, and the metric of the trust region around it."""

    model: Quadratic
    metric: Array
    sizes: Array
    box: Box

    @classmethod
    def blank(cls, box: Box) -> "Dense":
        zeros = jnp.zeros_like(box.lower)
        return cls(Quadratic(jnp.diag(zeros), zeros), zeros, zeros, box)

    def moved(
        self, params: PyTree, gradient: PyTree, objective: Array, model: Quadratic
    ) -> "Dense":
        xp = namespace(self)
        x, g, positive = raveled(params), raveled(gradient), self.box.positive
        # Without curvature, the natural step is one of the parameter's own size.
        sizes = xp.where(positive | (x == 0), 1, abs(x))
        own = xp.where(model.scale > 0, model.scale, xp.sqrt(abs(g) / sizes))
        # Logarithms share one scale, so that the damping falls on those that the data barely see.
        own = xp.where(positive, xp.max(own * positive), own)
        # Nor must any other parameter that they barely see be free to go anywhere.
        recent = xp.maximum(abs(x), _FADE * self.sizes)
        least = xp.where(positive | (recent == 0), 0, xp.sqrt(2 * abs(objective)) / recent)
        return Dense(model, xp.maximum(own, least).astype(x.dtype), recent, self.box)

    def step(self, params: PyTree, gradient: PyTree, objective: Array, radius: Array) -> Step:
        xp = namespace(self)
        x, g, (lower, upper, positive) = raveled(params), raveled(gradient), self.box
        down, up = (
            xp.where(positive, xp.log(xp.maximum(side, 0) / x), side - x) for side in (lower, upper)
        )
        limit = xp.where(positive, MAX_LOG_STEP, np.inf).astype(x.dtype)
        region = Region(down, up, limit, xp.where(self.metric > 0, self.metric, 1), radius)
        level, cutoff = objective.astype(x.dtype), tree.epsilon(params) ** tol.RANK
        step, size, predicted = minimizer(self.model, g, level, region, cutoff, patient=True)
        predicted = tree.nan_unless(tree.all_finite(self.model.scale), predicted)
        return Step(unraveled(step, params), size, predicted, xp.int32(0))

    def relative_size(self, params: PyTree, step: PyTree) -> Array:
        """The largest change of a parameter, beside that parameter."""
        xp = namespace(self)
        x, z = raveled(params), raveled(step)
        return xp.max(xp.where(z == 0, 0, abs(z) / xp.where(self.box.positive, 1, abs(x))))

    def scaled_norm(self, params: PyTree, gradient: PyTree) -> Array:
        """Of the gradient's part that no bound holds, in the units that the model itself sets."""
        xp = namespace(self)
        x, g = raveled(params), raveled(gradient)
        held = held_at_bounds(x, g, self.box.lower, self.box.upper)
        return tree.safe_norm(xp.where(held | (g == 0), 0, g / self.metric))

    def has_leapt(self, before: "Dense", step: PyTree, bold: Array) -> Array:
        """Whether the step has taken a parameter to where the data hardly see it any more; or, if
        it is `bold`, further than that parameter's own size."""
        xp = namespace(self)
        z = abs(raveled(step))
        share = z * before.model.scale
        lost = (self.model.scale < COLLAPSE * before.model.scale) & (share > share.max() / 100)
        far = bold & (z > before.sizes) & (before.sizes > 0)
        return xp.any((lost | far) & ~self.box.positive)
