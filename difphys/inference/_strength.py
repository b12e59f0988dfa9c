"""The choice of the regularizer's weight: by the L-curve, or by the discrepancy principle."""

import dataclasses
import math
import warnings
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tree
from difphys.base import PyTree, kernel
from difphys.core import (
    LeastSquares,
    Problem,
    Reduced,
    Weighted,
    as_floats,
    penalty_product,
    preconditions,
)
from difphys.errors import ConvergenceWarning, InputError
from difphys.optimize import Method, Monitor, Result, minimize

_DECADES = np.arange(0, -8.1, -0.5)
_MAX_FITS = 30
_PROBES = 16


@dataclasses.dataclass(frozen=True)
class Choice:
    """A weight for the regularizer, and the fits that led to it.

    Attributes:
        weight: the factor on the regularizer that the problem came with.
        problem: the problem with that factor, as `laplace` needs it.
        result: its fit.
        found: whether the rule singled out a weight. If not, `weight` is the nearest miss.
        weights: all that were tried, largest first.
        losses, penalties: the loss and the unweighted regularizer of each one's fit.
    """

    weight: float
    problem: Problem = dataclasses.field(repr=False)
    result: Result = dataclasses.field(repr=False)
    found: bool
    weights: np.ndarray = dataclasses.field(repr=False)
    losses: np.ndarray = dataclasses.field(repr=False)
    penalties: np.ndarray = dataclasses.field(repr=False)


def l_curve(
    problem: Problem,
    m0: PyTree,
    method: Method | None = None,
    *,
    weights: Iterable[float] | None = None,
    progress: bool | Monitor = False,
) -> Choice:
    """The weight at which log(regularizer) against log(loss) bends most. It needs no noise level.

    Args:
        problem, m0, method, progress: as for `minimize`. Each fit starts from the one before.
        weights: at least three factors on the regularizer. By default 17 that span eight decades
            down from where the regularizer outweighs the loss.
    """
    path = _Path(problem, m0, method, progress)
    values = path.balance() * 10**_DECADES if weights is None else np.unique(list(weights))[::-1]
    if len(values) < 3 or not ((values > 0) & (values < np.inf)).all():
        raise InputError("An L-curve needs at least three different, positive weights.")
    for weight in values:
        path.fit(float(weight))
    weight, loss, penalty = path.table()
    loss, penalty = (np.maximum(x, np.finfo(float).tiny ** 0.25) for x in (loss, penalty))
    # At a minimum the curve's slope is known, so only one derivative is taken numerically.
    angle = np.arctan2(loss, weight * penalty)
    steps = np.hypot(np.diff(np.log(loss)), np.diff(np.log(penalty)))
    # The floor keeps points that crowd together at the curve's end from counting as a corner.
    bend = (angle[2:] - angle[:-2]) / (steps[1:] + steps[:-1] + np.mean(steps) / 4 + 1e-12)
    failure = "The L-curve has no corner among these weights. Try others, or `discrepancy`."
    return path.choose(float(weight[1 + np.argmax(bend)]), None if bend.max() > 0 else failure)


def discrepancy(
    problem: Problem,
    m0: PyTree,
    method: Method | None = None,
    *,
    target: float | None = None,
    tolerance: float = 0.01,
    start: float | None = None,
    progress: bool | Monitor = False,
) -> Choice:
    """The weight at which the loss is what the noise alone would give (Morozov's principle).

    Args:
        problem, m0, method, progress: as for `minimize`. Each fit starts from the nearest before.
        target: that loss. For `LeastSquares` it is by default half the number of data, counted
            with their weights, which is right if its `noise` is.
        tolerance: on the loss, relative to the target.
        start: the first weight; by default one at which the regularizer outweighs the loss.
    """
    path = _Path(problem, m0, method, progress)
    target = _expected_loss(path.problem, path.start) if target is None else target
    if not (0 < target < math.inf and tolerance > 0 and (start is None or 0 < start < math.inf)):
        raise InputError("target, tolerance and start must be positive numbers.")
    weight, gaps = path.balance() if start is None else start, {}
    for _ in range(_MAX_FITS):
        gaps[weight] = math.log(max(path.fit(weight) / target, 1e-300))
        if abs(gaps[weight]) <= tolerance:
            return path.choose(weight, None)
        if (following := _next_weight(gaps, tolerance)) is None:
            break
        weight = following
    weight = min(gaps, key=lambda w: abs(gaps[w]))
    return path.choose(
        weight,
        f"No weight gives a loss of {target:.4g}; the nearest is {path.fits[weight][1]:.4g}. The "
        f"noise level may be too {'low, or the model wrong' if gaps[weight] > 0 else 'high'}.",
    )


def _next_weight(gaps: dict[float, float], tolerance: float) -> float | None:
    """By decades until the target is bracketed, then by secants. None once the loss levels off."""
    over, under = [w for w in gaps if gaps[w] > 0], [w for w in gaps if gaps[w] < 0]
    if over and under:
        high, low = min(over), max(under)
        fraction = np.clip(gaps[low] / (gaps[low] - gaps[high]), 0.15, 0.85)
        return float(low * (high / low) ** fraction) if high > 1.001 * low else None
    changes = np.abs(np.diff(list(gaps.values())))
    if len(changes) >= 3 and changes[-1] <= min(changes[-2], tolerance / 10):
        return None
    return min(over) / 10 if over else max(under) * 10


class _Path:
    """The fits of one problem under several weights, which share one compiled program."""

    def __init__(
        self, problem: Problem, m0: PyTree, method: Method | None, progress: bool | Monitor
    ):
        if problem.regularizer is None:
            raise InputError("The problem has no regularizer whose weight could be chosen.")
        self.start = as_floats(m0, "The start")
        self.problem, self.method, self.progress = problem.prepare(self.start), method, progress
        self.fits: dict[float, tuple[Result, float, float]] = {}

    def weighted(self, weight: float) -> Problem:
        regularizer = Weighted(self.problem.regularizer, weight)
        return eqx.tree_at(lambda p: p.regularizer, self.problem, regularizer)

    def balance(self) -> float:
        ratio = float(_curvature_ratio(Reduced(self.problem, self.start)))
        return ratio if 0 < ratio < math.inf else 1.0

    def fit(self, weight: float) -> float:
        """The loss at this weight's minimum."""
        nearest = min(self.fits, key=lambda w: abs(math.log(w / weight)), default=None)
        start = self.start if nearest is None else self.fits[nearest][0].params
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = minimize(
                self.weighted(weight), start, self.method, progress=Monitor.of(self.progress)
            )
        if not math.isfinite(result.objective):
            raise InputError(f"The fit for the weight {weight:.3g} failed. {result.message}")
        penalty = float(_penalty(self.problem, result.params))
        self.fits[weight] = result, result.objective - weight * penalty, penalty
        return self.fits[weight][1]

    def table(self) -> np.ndarray:
        return np.array([(w, *self.fits[w][1:]) for w in sorted(self.fits, reverse=True)]).T

    def choose(self, weight: float, failure: str | None) -> Choice:
        result = self.fits[weight][0]
        if failure or not result.converged:
            warnings.warn(failure or result.message, ConvergenceWarning, stacklevel=3)
        return Choice(weight, self.weighted(weight), result, failure is None, *self.table())


_penalty = kernel(Problem._penalty)


@kernel
def _curvature_ratio(reduced: Reduced) -> Array:
    """The loss's curvature over the regularizer's, along the loss's steepest descent."""
    problem, m = reduced.problem, reduced.params
    direction = tree.subtract(reduced.gradient, jax.grad(problem._penalty)(m))
    if preconditions(problem.regularizer):
        direction = problem.regularizer.precondition(m, direction)
    stiffness = tree.dot(direction, penalty_product(problem, m, direction, False))
    return tree.dot(direction, reduced.loss_operator()(direction)) / stiffness


def _expected_loss(problem: Problem, m: PyTree) -> float:
    """Half the trace of the misfit's weight, from random signs: exact if that is diagonal."""
    loss: Any = problem.loss
    if not isinstance(loss, LeastSquares):
        raise InputError("This loss is not a LeastSquares, so give `target`: its expected value.")
    if loss.noise is None:
        raise InputError("The discrepancy principle needs the noise level; give it, or a `target`.")
    like = jax.eval_shape(lambda m: loss.residual(problem.model(m), m), m)
    random, total = np.random.default_rng(0), 0.0
    for _ in range(_PROBES):
        signs = jax.tree.map(lambda r: jnp.asarray(random.choice([-1, 1], r.shape), r.dtype), like)
        total += float(tree.dot(signs, loss.weight(loss.present(signs))))
    return total / _PROBES / 2
