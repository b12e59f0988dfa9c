"""The fits that lead to a coefficient for each region: noise, edge, delay and standard errors."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from difphys import tree
from difphys.applications.frap._binned import Binned
from difphys.applications.frap._misfit import noise_weights, structure
from difphys.applications.frap._recovery import Params
from difphys.core import Prior, Problem
from difphys.errors import ConvergenceWarning, InputError
from difphys.inference import marginal_covariance
from difphys.optimize import GaussNewton, Monitor, Result, minimize

_SIGNIFICANT = 6.0  # a gain in the negative log likelihood that is no accident
# A delay also gains where the first frame happens to be noisier than the pre-bleach image. That
# gain has a standard deviation of about the root of the number of bins; this many are no accident.
_BEYOND_CHANCE = 3.0
_LEAST_SIGNAL = 0.25  # the least share of the curvature that is taken for information
_TRADEOFF_POINTS = 5
QUANTILE = 1.96  # standard errors in half of a 95 % interval
_PATIENCE = 5  # steps


class Tradeoff(NamedTuple):
    """A fit with the mobile fraction held. `misfit` is its residual relative to the best fit's."""

    mobile_fraction: float
    diffusivities: tuple[float, ...]
    misfit: float


def gauss_newton(binned: Binned, negligible: float, **options: Any) -> GaussNewton:
    """Stops when a step gains less than about `negligible` in the negative log likelihood."""
    # The objective is about half the number of data. Rounding that lets series share a program.
    size = 4 ** math.ceil(math.log(binned.data.size / 2, 4))
    return GaussNewton(min_decrease=negligible / size, dense=False, **options)


def estimates(params: Params) -> np.ndarray:
    """The logarithms of the diffusivities and of the binding, and the mobile fraction."""
    return np.hstack([params.log_diffusivity, params.binding, params.mobile])


def _shows_delay(params: Params, most_mobile: float = 1.0) -> bool:
    """With one species alone, any frame may as well be the first."""
    return bool(params.mobile < most_mobile or len(params.binding))


@dataclasses.dataclass
class Estimator:
    """Runs fits of one compiled problem, each from the answer to the last.

    `fractions`, `mobile`, `delay` and `prior` are as for `Binned.problem`.
    """

    binned: Binned
    fractions: np.ndarray | None
    mobile: float | None
    method: GaussNewton
    progress: bool | Monitor
    delay: float | None = 0.0
    prior: Prior | None = None

    def problem(self, mobile: float | None = None) -> Problem:
        return self.binned.problem(self.fractions, mobile or self.mobile, self.delay, self.prior)

    def fit(
        self, params: Params, mobile: float | None = None, rival: Result | None = None
    ) -> Result:
        """Gives up once it is clear that the fit will not catch up with a `rival`."""
        objectives = []

        def hopeless(params: Params, record: dict[str, float]) -> bool:
            objectives.append(record["objective"])
            if rival is None or len(objectives) < _PATIENCE:
                return False
            return objectives[-1] - rival.objective > _PATIENCE * (objectives[-3] - objectives[-1])

        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = minimize(
                self.problem(mobile),
                params,
                self.method,
                callback=hopeless,
                progress=Monitor.of(self.progress),
            )
        if result.state is None:
            raise InputError(f"These frames cannot be fitted. {result.message}")
        return result

    def refit(self, result: Result) -> Result:
        """With the noise that this result's residual shows."""
        self.binned.weights = noise_weights(self.binned, self.predict(result))
        return self.fit(result.params)

    def predict(self, result: Result) -> np.ndarray:
        return self.binned.predict(result.state, result.params)

    def loss(self, result: Result) -> float:
        return self.binned.loss(self.predict(result))

    def select(self, result: Result, try_closed: bool) -> Result:
        """Try a closed edge and a delay, and keep each if it explains the frames clearly better."""
        if try_closed and self._reaches_edge(result):
            self.binned.closed = True
            other = self.fit(result.params, rival=result)
            self.binned.closed = self._is_better(other, result)
            result = self.refit(other) if self.binned.closed else result
        if _shows_delay(result.params, 0.98):
            # From no delay, the noise of the first frame would keep the fit where it is.
            self.delay, likely = None, np.array(self.binned.likely_delay())
            other = self.fit(result.params._replace(delay=likely), rival=result)
            self.delay = None if self._is_better(other, result, self._chance()) else 0.0
            result = self.refit(other) if self.delay is None else result
        return result

    def _chance(self) -> float:
        return _BEYOND_CHANCE * math.sqrt(np.count_nonzero(self.binned.pixels))

    def with_binding(self, pure: Result) -> tuple[Self, Result] | None:
        """The fit with binding, if it is clearly better than `pure`, which has none."""
        binned, times = self.binned, self.binned.sample.times
        middle = math.sqrt(times[1] * times[-1])
        # Release may be slow beside diffusion, as fast, or faster. No descent joins these.
        trials = []
        for release, speed in ((3 / times[-1], 3.0), (1 / middle, 1.0), (10 / middle, 1.0)):
            other = dataclasses.replace(self, binned=binned.with_binding(1.0, release))
            other.mobile, other.delay = self.mobile or 1.0, 0.0
            # The first frame that suits diffusion alone is a poor start.
            effective = pure.params.log_diffusivity + math.log(speed)
            trials.append(
                (other, other.fit(other.binned.start._replace(log_diffusivity=effective)))
            )
        other, result = min(trials, key=lambda trial: trial[1].objective)
        if self.mobile is None:
            free = dataclasses.replace(other, mobile=None)
            if other._is_better(rival := free.fit(result.params, rival=result), result):
                other, result = free, rival
        if not other._gains(result, self.loss(pure), 0.0):
            return None
        return other, other.select(other.refit(result), False)

    def unseen_delay(self, result: Result) -> tuple[np.ndarray, bool]:
        """How far the `estimates` shift under the longest delay, up to one interval between frames,
        that these neither show nor rule out; and whether that was fitted, not scaled down."""
        binned, params = self.binned, result.params
        if self.delay is None or not _shows_delay(params):
            return 0 * estimates(params), True
        late, mobile = params._replace(delay=np.array(binned.likely_delay())), self.mobile
        if mobile is None:
            # The fraction with which the last frame stays as it is.
            fractions = np.linspace(float(params.mobile), 1, 21)
            ends = [self._end(result, late._replace(mobile=np.array(value))) for value in fractions]
            mobile = float(np.interp(self._end(result, params), ends, fractions))
        held = dataclasses.replace(self, delay=binned.likely_delay())
        other = held.fit(late._replace(mobile=np.array(mobile)), mobile, rival=result)
        rise = (self.loss(other) - self.loss(result)) / self._chance()
        if rise > 1 and len(params.binding):
            # The free species recovers so fast that the shift does not scale with the delay.
            other, rise = dataclasses.replace(self, delay=None).fit(other.params), 1
        return (estimates(other.params) - estimates(params)) / math.sqrt(max(rise, 1)), rise <= 1

    def _end(self, result: Result, params: Params) -> float:
        binned = self.binned
        concentration = binned.each_frame(result.state, params)[2][binned.cells.core]
        return float(binned.in_area(binned.reference * concentration)[-1])

    def _reaches_edge(self, result: Result) -> bool:
        binned = self.binned
        change = np.ptp(binned.each_frame(result.state, result.params)[2], axis=0)
        beyond = change[~binned.cells.in_image]
        return bool(beyond.size and beyond.max() > 0.01 * change.max())

    def _is_better(self, other: Result, result: Result, chance: float = 0.0) -> bool:
        return other.converged and self._gains(other, self.loss(result), chance)

    def _gains(self, other: Result, loss: float, chance: float) -> bool:
        binned, predicted = self.binned, self.predict(other)
        gain = loss - binned.loss(predicted) - chance
        return gain > _SIGNIFICANT * structure(binned, predicted).inflation

    def covariance(self, params: Params, inflation: float) -> np.ndarray:
        """Of the `estimates`.

        The first frame's concentration is fitted, noise and all. That noise decays in the model
        like a pattern, so the curvature counts it as information, while it only adds scatter. As
        much noise again shows its share, and the sandwich formula takes that out.
        """
        size = sum(np.size(part) for part in params)
        last = size - 1 - (self.mobile is not None)
        entries = [
            *range(len(params.log_diffusivity)),
            *range(size - 2 - len(params.binding), last),
        ]
        unravel = tree.ravel(jax.tree.map(np.asarray, params))[1]
        units = (unravel(1.0 * (np.arange(size) == entry)) for entry in entries)
        slopes = jax.tree.map(lambda *rows: np.stack(rows), *units)
        free = unravel(np.ones(size))._replace(
            mobile=float(self.mobile is None), delay=float(self.delay is None)
        )
        (once, first), (twice, second) = (
            marginal_covariance(self.problem(), at, slopes, free)
            for at in (params, self.binned.noisier(params))
        )
        if not (first & second).all():
            message = "A standard error did not converge, and may be too small."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        variances, axes = np.linalg.eigh(once)
        root = axes * np.sqrt(np.abs(variances))
        growth, turn = np.linalg.eigh(root.T @ np.linalg.pinv(twice, 1e-14) @ root)
        root = root @ turn / np.clip(2 - growth, _LEAST_SIGNAL, 1)
        return np.pad(inflation * root @ root.T, (0, int(self.mobile is not None)))

    def tradeoff(self, best: Result, error: float) -> tuple[Tradeoff, ...]:
        """Fits with the mobile fraction held, from 1 down to as far below the best fit's."""
        mobile = float(best.params.mobile)
        span = max(2 * error, 0.1, min(1 - mobile, 0.2))
        top = min(mobile + span, 1)
        values = np.linspace(max(top - 2 * span, 0.05), top, _TRADEOFF_POINTS).round(2)
        points = [(mobile, best)]
        for side in (values[values > mobile + 0.005], values[values < mobile - 0.005][::-1]):
            result = best
            for value in side.tolist():
                result = self.fit(result.params, value)
                points += [(value, result)] * result.converged
        return tuple(
            Tradeoff(
                value,
                tuple(np.exp(result.params.log_diffusivity).tolist()),
                (result.objective / best.objective) ** 0.5,
            )
            for value, result in sorted(points, key=lambda point: point[0])
        )
