"""Follows one side of a profile likelihood out to its threshold."""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np

from difphys.base import PyTree
from difphys.core import Problem, Reduced, Status, limits
from difphys.errors import InputError
from difphys.inference._ranges import Box
from difphys.optimize import Callback, Method, Monitor, Result, raveled, run_fit, set_up, unraveled

_MAX_FITS, _MAX_FAILURES = 60, 12  # on one side
_STRIDE = 0.4  # of the way to the threshold, in one step
_PRECISION = 1e-4  # of an end, relative to its distance from the optimum
_LOG_STEP = 1.2  # the longest, so that the last fit is a good start for the next
_FIRST_STEP = 0.03  # relative to the parameter


class Fit(NamedTuple):
    """A point of a profile. `height` is `sqrt(2 rise)`, which a Gaussian makes a straight line."""

    distance: float
    height: float
    params: np.ndarray
    objective: float
    converged: bool


class Side(NamedTuple):
    fits: list[Fit]  # the optimum first
    end: float
    open: bool
    converged: bool


class _Ray(NamedTuple):
    """The way from the optimum along one parameter, or along its logarithm if it is positive."""

    entry: int
    sign: int
    log: bool
    estimate: float
    size: float
    bound: float
    room: float  # the distance to the bound
    farthest: float

    def value(self, distance: float) -> float:
        if distance >= self.room:
            return self.bound
        step = self.sign * distance
        return float(self.estimate * math.exp(step) if self.log else self.estimate + step)


class Walker:
    """Holds a parameter by closing its bounds, so any method serves and nothing is recompiled."""

    def __init__(
        self,
        problem: Problem,
        params: PyTree,
        method: Method | None,
        height: float,
        monitor: Monitor,
    ):
        self.monitor = monitor
        self.problem, self.method = set_up(problem, params, method)
        lower, upper, positive = map(
            raveled, limits(self.problem.bounds, self.problem.positive, params)
        )
        self.box, self.like, self.height = Box(lower, upper, positive != 0), params, height
        self.problem = self._within(lower, upper)
        # An estimate that is not quite the optimum would widen every interval.
        result = run_fit(self.problem, params, self.method, None, monitor)
        if not (result.feasible and math.isfinite(result.objective)):
            raise InputError(f"These parameters cannot be profiled. {result.message}")
        self.center = Fit(0, 0, raveled(result.params), result.objective, result.converged)

    def _within(self, lower: np.ndarray, upper: np.ndarray) -> Problem:
        bounds = unraveled(lower, self.like), unraveled(upper, self.like)
        return eqx.tree_at(lambda p: p.bounds, self.problem, bounds, is_leaf=lambda x: x is None)

    def walk(self, index: int, sign: int, reach: float, callback: Callback) -> Side:
        ray = self._ray(index, sign, reach)
        if self.box.lower[index] == self.box.upper[index]:
            return Side([self.center], ray.estimate, False, True)
        fits, failures, wall = [self.center], 0, math.inf
        while len(fits) < _MAX_FITS and failures < _MAX_FAILURES:
            inner, outer = self._bracket(fits)
            if outer is None:
                if inner.distance >= ray.farthest:
                    ray = self._extended(ray, reach)
                if inner.distance >= ray.farthest:
                    return Side(fits, ray.bound, True, True)
                distance = min(inner.distance + self._stride(fits, ray), ray.farthest)
            elif math.isinf(outer.height) and outer.distance <= _PRECISION * _FIRST_STEP * ray.size:
                return Side(fits, ray.estimate, False, True)  # an active constraint ends it
            elif self._is_sharp(inner, outer):
                end = self._crossing(inner, outer)
                if fits[1].height > self.height / 2:  # the first step hid the profile's shape
                    more = [self._fit(fits, ray, end * k / 3, callback) for k in (1, 2)]
                    fits += filter(None, more)
                return Side(fits, ray.value(end), False, outer.converged)
            else:
                # Now and then towards the middle, since interpolation may creep along one end.
                margin = (outer.distance - inner.distance) / 4 if len(fits) % 4 == 0 else 0
                distance = max(self._crossing(inner, outer), inner.distance + margin)
                distance = min(distance, outer.distance - margin)
            distance = min(distance, (inner.distance + wall) / 2)
            if (fit := self._fit(fits, ray, distance, callback)) is None:
                failures, wall = failures + 1, distance
            else:
                fits.append(fit)
        inner, outer = self._bracket(fits)
        end = ray.bound if outer is None else ray.value(self._crossing(inner, outer))
        return Side(fits, end, outer is None, False)

    def _ray(self, index: int, sign: int, reach: float) -> _Ray:
        log, estimate = bool(self.box.log[index]), float(self.center.params[index])
        bound = float((self.box.upper if sign > 0 else self.box.lower)[index])
        if log:
            bound, size, farthest = max(bound, 0.0), 1.0, math.log(reach)
            room = abs(math.log(bound / estimate)) if bound > 0 else math.inf
        else:
            size, room = abs(estimate) or 1.0, abs(bound - estimate)
            farthest = reach * max(np.abs(self.center.params[~self.box.log]).max(), 1)
        return _Ray(index, sign, log, estimate, size, bound, room, min(farthest, room))

    def _extended(self, ray: _Ray, reach: float) -> _Ray:
        """An estimate near zero says nothing of its unit; the curvature along it does."""
        if ray.log or ray.farthest >= ray.room:
            return ray
        unit = unraveled(1.0 * (np.arange(len(self.center.params)) == ray.entry), self.like)
        reduced = Reduced(self.problem, unraveled(self.center.params, self.like))
        curvature = raveled(reduced.gauss_newton(unit))[ray.entry]
        least = reach / math.sqrt(curvature) if curvature > 0 else 0
        return ray._replace(farthest=min(max(ray.farthest, least), ray.room))

    def _bracket(self, fits: list[Fit]) -> tuple[Fit, Fit | None]:
        """The last fit below the threshold, and the first one above it."""
        ordered = sorted(fits, key=lambda fit: fit.distance)
        first = next((k for k, fit in enumerate(ordered) if fit.height >= self.height), None)
        return (ordered[-1], None) if first is None else (ordered[first - 1], ordered[first])

    def _crossing(self, inner: Fit, outer: Fit) -> float:
        share = (self.height - inner.height) / (outer.height - inner.height)
        share = share if math.isfinite(outer.height) else 0.5
        return inner.distance + share * (outer.distance - inner.distance)

    def _is_sharp(self, inner: Fit, outer: Fit) -> bool:
        miss = min(self.height - inner.height, outer.height - self.height) / self.height
        return min(miss, 1 - inner.distance / outer.distance) <= _PRECISION

    def _stride(self, fits: list[Fit], ray: _Ray) -> float:
        """The next step outward, from the slope of the last."""
        if len(fits) == 1:
            return _FIRST_STEP * ray.size
        last, rise = fits[-1].distance - fits[-2].distance, fits[-1].height - fits[-2].height
        growth = min(_STRIDE * self.height / rise, 4) if rise > 0 else 4
        return min(growth * last, _LOG_STEP if ray.log else math.inf)

    def _fit(self, fits: list[Fit], ray: _Ray, distance: float, callback: Callback) -> Fit | None:
        """Starts on the line through the two nearest fits, or else from the nearest low one."""
        box, lower, upper = self.box, self.box.lower.copy(), self.box.upper.copy()
        lower[ray.entry] = upper[ray.entry] = ray.value(distance)
        starts = [self._bracket(fits)[0].params]
        if len(fits) > 1:
            a, b = sorted(fits, key=lambda fit: abs(fit.distance - distance))[:2]
            share = (distance - a.distance) / (b.distance - a.distance or math.inf)
            starts.insert(
                0, box.plain((1 - share) * box.even(a.params) + share * box.even(b.params))
            )
        problem, results = self._within(lower, upper), []
        for start in starts:
            clipped = unraveled(np.clip(start, lower, upper), self.like)
            results.append(run_fit(problem, clipped, self.method, callback, self.monitor))
            if _is_least(results[-1]):
                break
        best = min(results, key=lambda result: (not result.feasible, result.objective))
        if best.status == Status.INFEASIBLE:  # the likelihood drops to zero here
            return Fit(distance, math.inf, raveled(best.params), math.inf, True)
        if not (best.feasible and math.isfinite(best.objective)):
            return None
        height = math.sqrt(2 * max(best.objective - self.center.objective, 0))
        return Fit(distance, height, raveled(best.params), best.objective, _is_least(results[-1]))


def _is_least(result: Result) -> bool:
    """A profile needs only the objective, which has a limit where another parameter has none."""
    return result.converged or result.status == Status.PLATEAU
