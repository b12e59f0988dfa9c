"""A dense model of the objective and its steps, in the coordinates in which methods step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys.core._problem import Problem
from difphys.core._status import OK
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize._coordinates import MAX_LOG_STEP, Coordinates
from difphys.optimize._kernels import (
    Box,
    Kernels,
    attempt,
    differentiate,
    raveled,
    reduced_at,
    unraveled,
)
from difphys.optimize._quadratic import Quadratic, Region, minimizer
from difphys.optimize._steps import COLLAPSE, Step, is_sufficient, rough_lengths

_FADE = 0.5  # in each step, of the size that a parameter has had
_MAX_PARAMS = 100
_MAX_SENSITIVITIES = 50_000_000  # numbers
VALUE, GRADIENT, MODEL = range(3)


def is_few(kernels: Kernels, params: PyTree) -> bool:
    """Whether the parameters are few enough for a dense model."""
    count = tree.size(params)
    return (
        count <= _MAX_PARAMS and count * tree.size(kernels.shapes(params)[0]) <= _MAX_SENSITIVITIES
    )


class Survey(NamedTuple):
    """A trial point. What was not asked for, or is of no use, is zero."""

    params: PyTree
    state: PyTree
    objective: Array
    status: Any
    slope: Any
    is_lower: Any
    gradient: PyTree
    norm: Array
    adjoint: PyTree
    model: Any  # a `Quadratic`


def survey(
    problem: Problem,
    params: PyTree,
    step: PyTree,
    length: Any,
    gradient: PyTree,
    objective: Any,
    metric: Any,
    depth: Any,
    *,
    full: bool,
) -> Survey:
    """Solve the model after a fraction of a step; and if that lowers the `objective` enough, go on
    to the given `depth`. `metric` roughly has the roots of the curvature's diagonal, or zeros.

    It is one program, so that the factors need not leave it.
    """
    trial = attempt(problem, params, step, length, gradient)
    point, eps = trial.point, tree.epsilon(params)
    is_lower = is_sufficient(trial.objective, objective, trial.slope) & (trial.status == OK)
    at = Coordinates(problem, point.params)
    (scale, unravel), box = ravel_pytree(at.scale), Box.of(problem, params)

    def derivatives() -> tuple:
        slope = differentiate(problem, point)

        def in_basis(basis: Array) -> Array:
            steps = jax.vmap(unravel)(basis * scale * (box.lower < box.upper))
            return reduced_at(problem, point, slope).projected(steps, full)

        lengths = jnp.where(metric > 0, 1 / metric, raveled(at.sizes))
        lengths = rough_lengths(lengths, raveled(slope.gradient), trial.objective, eps)
        model = Quadratic.of(in_basis, lengths.astype(scale.dtype), eps, 2 * (depth == MODEL))
        return slope.gradient, slope.norm, slope.adjoint, model

    # Traced once, for the shapes of the other branch too.
    derivatives = jax.jit(derivatives, inline=True)
    blank = tree.zeros_like(derivatives.eval_shape())
    found = jax.lax.cond(is_lower & (depth > VALUE), derivatives, lambda: blank)
    return Survey(point.params, point.state, *trial[1:], is_lower, *found)


def surveyor(
    kernels: Kernels, like: PyTree, known: Survey | None = None
) -> Callable[[PyTree, int], Survey]:
    """`survey` at given parameters and to a given depth, by the program that a method compiles."""
    flat = np.zeros(tree.size(like), tree.dtype(like))
    objective = kernels.shapes(like)[1] if known is None else known.objective
    zeros, infinity = unraveled(flat, like), np.full((), np.inf, objective.dtype)
    rest = zeros, np.ones((), flat.dtype), zeros, infinity, flat
    return lambda params, depth: kernels(survey, params, *rest, depth, full=False)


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
        x, g, positive = raveled(params), raveled(gradient), self.box.positive
        # Without curvature, the natural step is one of the parameter's own size.
        sizes = jnp.where(positive | (x == 0), 1, abs(x))
        own = jnp.where(model.scale > 0, model.scale, jnp.sqrt(abs(g) / sizes))
        # Logarithms share one scale, so that the damping falls on those that the data barely see.
        own = jnp.where(positive, jnp.max(own * positive), own)
        # Nor must any other parameter that they barely see be free to go anywhere.
        recent = jnp.maximum(abs(x), _FADE * self.sizes)
        least = jnp.where(positive | (recent == 0), 0, jnp.sqrt(2 * abs(objective)) / recent)
        return Dense(model, jnp.maximum(own, least).astype(x.dtype), recent, self.box)

    def step(self, params: PyTree, gradient: PyTree, objective: Array, radius: Array) -> Step:
        x, g, (lower, upper, positive) = raveled(params), raveled(gradient), self.box
        down, up = (
            jnp.where(positive, jnp.log(jnp.maximum(side, 0) / x), side - x)
            for side in (lower, upper)
        )
        limit = jnp.where(positive, MAX_LOG_STEP, jnp.inf).astype(x.dtype)
        region = Region(down, up, limit, jnp.where(self.metric > 0, self.metric, 1), radius)
        level, cutoff = objective.astype(x.dtype), tree.epsilon(params) ** 0.8
        step, size, promise = minimizer(self.model, g, level, region, cutoff, patient=True)
        promise = tree.nan_unless(tree.all_finite(self.model.scale), promise)
        return Step(unraveled(step, params), size, promise, jnp.int32(0))

    def relative_size(self, params: PyTree, step: PyTree) -> Array:
        """The largest change of a parameter, beside that parameter."""
        x, z = raveled(params), raveled(step)
        return jnp.max(jnp.where(z == 0, 0, abs(z) / jnp.where(self.box.positive, 1, abs(x))))

    def scaled_norm(self, params: PyTree, gradient: PyTree) -> Array:
        """Of the gradient's part that no bound holds, in the units that the model itself sets."""
        x, g = raveled(params), raveled(gradient)
        held = ((x <= self.box.lower) & (g > 0)) | ((x >= self.box.upper) & (g < 0))
        return tree.safe_norm(jnp.where(held | (g == 0), 0, g / self.metric))

    def has_leapt(self, before: "Dense", step: PyTree, bold: Array) -> Array:
        """Whether the step has taken a parameter to where the data hardly see it any more; or, if
        it is `bold`, further than that parameter's own size."""
        z = abs(raveled(step))
        share = z * before.model.scale
        lost = (self.model.scale < COLLAPSE * before.model.scale) & (share > share.max() / 100)
        far = bold & (z > before.sizes) & (before.sizes > 0)
        return jnp.any((lost | far) & ~self.box.positive)
