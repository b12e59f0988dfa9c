"""Steps from a dense model, in the coordinates in which methods step."""

from collections.abc import Callable
from typing import Any, NamedTuple

from difphys._control import namespace
from difphys.core._inputs import shape_of_call
from difphys.core._model import forward
from difphys.core._problem import Problem
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize._coordinates import MAX_LOG_STEP
from difphys.optimize._kernels import Box, raveled, unraveled
from difphys.optimize._quadratic import Array, Quadratic, Region, dense_algebra, minimizer
from difphys.optimize._steps import COLLAPSE, Step, rough_lengths

_FADE = 0.5  # in each step, of the size that a parameter has had
_MAX_PARAMS = 100
_MAX_SENSITIVITIES = 50_000_000  # numbers


def is_few(problem: Problem, params: PyTree) -> bool:
    """Whether the parameters are few enough for a dense model."""
    count = tree.size(params)
    if count > _MAX_PARAMS:
        return False
    state = shape_of_call(forward, problem.model, params)[0].state
    return count * tree.size(state) <= _MAX_SENSITIVITIES


class Dense(NamedTuple):
    """The model at a point, and the metric of the trust region around it."""

    model: Quadratic
    metric: Array
    sizes: Array
    box: Box

    @classmethod
    def blank(cls, box: Box) -> "Dense":
        xp = namespace(box)
        zeros = xp.zeros_like(box.lower)
        return cls(Quadratic(xp.diag(zeros), zeros), zeros, zeros, box)

    @dense_algebra()
    def moved(
        self,
        params: PyTree,
        gradient: PyTree,
        objective: Any,
        in_basis: Callable[[Array], Array],
        refine: bool,
    ) -> "Dense":
        """The model at the next point. `in_basis(B)` gives `B H B'` there."""
        x, g, eps = raveled(params), raveled(gradient), tree.epsilon(params)
        xp, (lower, upper, positive) = namespace(x, g, self), self.box
        sizes = xp.where(positive | (x == 0), 1, abs(x))
        lengths = xp.where(self.metric > 0, 1 / self.metric, sizes)
        lengths = rough_lengths(lengths, g, objective, eps)
        movable = lower < upper
        model = Quadratic.of(lambda basis: in_basis(basis * movable), lengths, eps, refine)
        # Without curvature, the natural step is one of the parameter's own size.
        own = xp.where(model.scale > 0, model.scale, xp.sqrt(abs(g) / sizes))
        # Logarithms share one scale, so that the damping falls on those that the data barely see.
        own = xp.where(positive, xp.max(own * positive), own)
        # A parameter that the data barely see must not be free to go anywhere.
        recent = xp.maximum(abs(x), _FADE * self.sizes)
        least = xp.where(positive | (recent == 0), 0, xp.sqrt(2 * abs(objective)) / recent)
        return Dense(model, xp.maximum(own, least), recent, self.box)

    @dense_algebra()
    def step(self, params: PyTree, gradient: PyTree, objective: Any, radius: Any) -> Step:
        x, g, eps = raveled(params), raveled(gradient), tree.epsilon(params)
        xp, (lower, upper, positive) = namespace(x, g, self, radius), self.box
        down, up = (
            xp.where(positive, xp.log(xp.maximum(side, 0) / x), side - x) for side in (lower, upper)
        )
        limit = xp.where(positive, MAX_LOG_STEP, xp.inf).astype(x.dtype)
        region = Region(down, up, limit, xp.where(self.metric > 0, self.metric, 1), radius)
        step, size, promise = minimizer(self.model, g, objective, region, eps**0.8, True)
        promise = xp.where(xp.isfinite(self.model.scale).all(), promise, xp.nan)
        return Step(unraveled(step, params), size, promise, xp.int32(0))

    @dense_algebra()
    def relative_size(self, params: PyTree, step: PyTree) -> Any:
        """The largest change of a parameter, beside that parameter."""
        x, z = raveled(params), raveled(step)
        xp = namespace(x, z, self)
        return xp.max(xp.where(z == 0, 0, abs(z) / xp.where(self.box.positive, 1, abs(x))))

    @dense_algebra()
    def scaled_norm(self, params: PyTree, gradient: PyTree) -> Any:
        """Of the gradient's part that no bound holds, in the units that the model itself sets."""
        x, g = raveled(params), raveled(gradient)
        xp = namespace(x, g, self)
        held = ((x <= self.box.lower) & (g > 0)) | ((x >= self.box.upper) & (g < 0))
        return xp.linalg.norm(xp.where(held | (g == 0), 0, g / self.metric))

    @dense_algebra()
    def has_leapt(self, before: "Dense", step: PyTree, bold: Any) -> Any:
        """Whether the step has taken a parameter to where the data hardly see it any more; or, if
        it is `bold`, further than that parameter's own size."""
        z = abs(raveled(step))
        xp, share = namespace(z, self, bold), z * before.model.scale
        lost = self.model.scale < COLLAPSE * before.model.scale
        lost &= share > 0.01 * xp.linalg.norm(share)
        far = bold & (z > before.sizes) & (before.sizes > 0)
        return xp.any((lost | far) & ~self.box.positive)
