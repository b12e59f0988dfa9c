"""Profile likelihoods: one parameter is held, the others are fitted, and the objective rises."""

import dataclasses
import math
import statistics
import warnings
from collections.abc import Sequence

import numpy as np

from difphys.base import PyTree
from difphys.core import Problem, entry_names
from difphys.errors import ConvergenceWarning, InputError
from difphys.inference._laplace import laplace
from difphys.inference._noise import lacks_noise
from difphys.inference._profile_walk import Side, Walker
from difphys.inference._threads import side_by_side, usable_workers
from difphys.optimize import Callback, Method, Monitor, Result, check_start, unraveled

_MAX_UNCHOSEN = 100  # parameters that are all profiled without being named
_BETTER = 0.01  # a drop of the objective that shows the given point not to be the optimum


@dataclasses.dataclass(frozen=True)
class Curve:
    """One parameter's profile.

    Attributes:
        values: at which it was held, in rising order.
        objectives: the least objective at each.
        estimate: its value at the optimum.
        lower, upper: the ends of its interval. An open end is infinite, or the parameter's bound,
            or zero for a positive one.
        open_below, open_above: whether the profile stays below the threshold on that side.
        converged: whether the fits that decide the ends did.
    """

    values: np.ndarray = dataclasses.field(repr=False)
    objectives: np.ndarray = dataclasses.field(repr=False)
    estimate: float
    lower: float
    upper: float
    open_below: bool
    open_above: bool
    converged: bool

    @property
    def interval(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def identifiable(self) -> bool:
        return not (self.open_below or self.open_above)


@dataclasses.dataclass(frozen=True)
class Profile:
    """The outcome of `profile`. `profile[name]` is short for `profile.curves[name]`.

    Attributes:
        curves: by the name of the parameter: its key, its index, or both as in "rates.0".
        lower, upper: the intervals' ends, shaped like the parameters; NaN where not profiled.
        level: the confidence level.
        objective, threshold: the objective at the optimum, and at the intervals' ends.
    """

    curves: dict[str, Curve]
    lower: PyTree = dataclasses.field(repr=False)
    upper: PyTree = dataclasses.field(repr=False)
    level: float
    objective: float
    threshold: float

    def __getitem__(self, name: str | int) -> Curve:
        return self.curves[str(name)]

    @property
    def at_optimum(self) -> bool:
        """False if a profile led to a clearly lower objective."""
        return all(c.objectives.min() >= self.objective - _BETTER for c in self.curves.values())


def profile(
    problem: Problem,
    params: PyTree,
    method: Method | None = None,
    *,
    which: str | int | Sequence[str | int] | None = None,
    level: float = 0.95,
    reach: float = 1e4,
    workers: int | None = None,
    progress: bool | Monitor = False,
) -> Profile:
    """Confidence intervals that follow the likelihood, however far it is from a Gaussian.

    The objective must be a negative log-likelihood, such as a `LeastSquares` with the right noise.
    With `noise=None`, the level is the one that `laplace` estimates. The interval of a parameter
    that is `fixed`, or held by equal bounds, is its value alone.

    Args:
        problem: the problem that was fitted.
        params: its optimum, or a `Result`.
        method: for the fits along the profiles; by default as for `minimize`.
        which: the name of a parameter or of a part of them, or a list of such; by default all.
        level: the confidence level of each interval.
        reach: an end is open if the profile stays low until a positive parameter has changed by
            this factor, or another one by this many times its size.
        workers, progress: as for `multistart`.
    """
    if not 0 < level < 1:
        raise InputError(f"The level must lie between 0 and 1, as 0.95 does, but is {level}.")
    if not 1 < reach < math.inf:
        raise InputError(f"The reach must be a number above 1, not {reach}.")
    params = check_start(problem, params.params if isinstance(params, Result) else params)
    names = entry_names(params)
    chosen = _chosen(names, which)
    if lacks_noise(problem):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of open intervals
            posterior = laplace(problem, params)
        problem, params = posterior.problem, posterior.mean
    monitor, height = Monitor.of(progress), statistics.NormalDist().inv_cdf((1 + level) / 2)
    walker = Walker(problem, params, method, height, monitor.quiet())

    def walk(side: tuple[int, int], callback: Callback) -> Side:
        return walker.walk(*side, reach, callback)

    ways = [(index, sign) for index in chosen for sign in (-1, 1)]
    workers = usable_workers(workers, walker.problem, params, walker.method)
    sides = side_by_side(walk, ways, workers, "Profiles", monitor)
    curves, ends = {}, np.full((2, len(names)), np.nan)
    for index, below, above in zip(chosen, sides[::2], sides[1::2], strict=True):
        points = [(fit.params[index], fit.objective) for fit in below.fits + above.fits[1:]]
        values, objectives = np.array(sorted(p for p in points if math.isfinite(p[1]))).T
        ends[:, index] = below.end, above.end
        verdict = below.open, above.open, below.converged and above.converged
        estimate = float(walker.center.params[index])
        curves[names[index]] = Curve(values, objectives, estimate, below.end, above.end, *verdict)
    objective = walker.center.objective
    lower, upper = (unraveled(end, params) for end in ends)
    outcome = Profile(curves, lower, upper, level, objective, objective + walker.height**2 / 2)
    _warn(outcome)
    return outcome


def _chosen(names: list[str], which: str | int | Sequence[str | int] | None) -> list[int]:
    if which is None:
        if len(names) > _MAX_UNCHOSEN:
            raise InputError(f"There are {len(names):,} parameters; name some with `which`.")
        return list(range(len(names)))
    chosen: set[int] = set()
    for wanted in np.ravel(which):
        found = {k for k, name in enumerate(names) if f"{name}.".startswith(f"{wanted}.")}
        if not found:
            known = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
            raise InputError(f"No parameter is named {str(wanted)!r}. The names are {known}.")
        chosen |= found
    return sorted(chosen)


def _warn(outcome: Profile) -> None:
    if unsure := [name for name, curve in outcome.curves.items() if not curve.converged]:
        message = f"Fits failed along the profile of {', '.join(unsure)}; the interval is unsure."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if not outcome.at_optimum:
        message = "A profile found a lower objective, so these parameters are not the optimum."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
