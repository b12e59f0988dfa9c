"""Fits from many starts, and the optima that they end in."""

import dataclasses
import math
import os
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, Scalar
from difphys.core import Problem, thaw
from difphys.errors import ConvergenceWarning, InputError
from difphys.inference._each import run_each
from difphys.inference._ranges import Box, box_for, shape_of_params
from difphys.inference._threads import positive_count
from difphys.optimize import (
    Method,
    Monitor,
    Result,
    as_given,
    check_start,
    monitor_for,
    raveled,
    set_up,
    unraveled,
)

_SAME_PLACE = 1e-2  # of each parameter's range


@dataclasses.dataclass(frozen=True)
class Optimum:
    """A place where fits converged. `members` are their positions in `Multistart.results`."""

    params: PyTree
    objective: float
    members: tuple[int, ...]

    @property
    def count(self) -> int:
        return len(self.members)


@dataclasses.dataclass(frozen=True)
class Multistart:
    """The outcome of `multistart`.

    Attributes:
        results: one for each start, the lowest objective first. That of a failed one is infinite.
            Those that violate a constraint come last.
        starts: in the same order.
        optima: the converged results grouped by objective and parameters, the best first.
        reached_best: how many results have the best objective, within the tolerance.
        interrupted: whether Ctrl-C ended the search.
    """

    results: tuple[Result, ...] = dataclasses.field(repr=False)
    starts: tuple[PyTree, ...] = dataclasses.field(repr=False)
    optima: tuple[Optimum, ...]
    reached_best: int
    interrupted: bool = False

    @property
    def best(self) -> Result:
        """The lowest result; among those that tie, one that converged."""
        ties = self.results[: self.reached_best]
        return next((result for result in ties if result.converged), self.results[0])

    @property
    def objectives(self) -> np.ndarray:
        return np.array([result.objective for result in self.results])


def multistart(
    problem: Problem,
    m0: PyTree = None,
    method: Method | None = None,
    *,
    ranges: tuple[PyTree, PyTree] | None = None,
    num_starts: int = 20,
    log: PyTree = None,
    seed: int = 0,
    tolerance: float = 1e-5,
    workers: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | Monitor = False,
    checkpoint: str | os.PathLike | None = None,
    resume: bool = False,
) -> Multistart:
    """Fit from the points of a Latin hypercube. Warns if the best fit did not converge.

    After Ctrl-C the outcome holds the fits that had begun, each with its best point so far.

    Args:
        problem: what to minimize.
        m0: typical parameters. They are needed where neither ranges nor bounds limit the starts,
            which then lie within a factor of 100 of a positive one, or within twice its size.
        method: as for `minimize`. It is compiled once.
        ranges: `(lower, upper)` for the starts; by default the problem's bounds. Fits may leave
            the ranges.
        num_starts: how many fits to run.
        log: whether to spread the starts evenly in their logarithms; one boolean, or a PyTree of
            them. By default that is done for the problem's positive parameters.
        seed: of the hypercube.
        tolerance: the relative difference up to which two objectives count as equal.
        workers: how many fits run at once; by default one per core, or per device. A model that
            calls back into Python, as one with `SuperLU` does, runs them one by one.
        devices: of this process, over which the fits are spread. Each compiles the method once.
        progress: whether to show a line of progress on a terminal.
        checkpoint: a folder in which the fits keep their state.
        resume: whether to go on from what that folder holds, if it holds anything.
    """
    if ranges is not None and not (isinstance(ranges, tuple | list) and len(ranges) == 2):
        raise InputError("ranges must be a pair (lower, upper).")
    like = shape_of_params(problem, m0, ranges)
    box = box_for(problem, like, m0 is not None, ranges, log)
    points = box.sample(positive_count("num_starts", num_starts), seed)
    starts = [check_start(problem, unraveled(point, like)) for point in points]
    problem, chosen = set_up(problem, starts[0], method)
    monitor = monitor_for(progress, checkpoint, resume, problem, starts, chosen)
    fits = [(problem, start, chosen) for start in starts]
    results, interrupted = run_each(
        fits, "Starts", workers, devices, monitor, isinstance(progress, Monitor)
    )
    order = sorted(
        range(len(results)), key=lambda k: (not results[k].feasible, results[k].objective)
    )
    outcome = _grouped([results[k] for k in order], [starts[k] for k in order], box, tolerance)
    if not outcome.best.converged:
        message = f"The best of {len(results)} starts: {outcome.best.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    elif interrupted:
        message = f"Interrupted after {len(results)} of {len(starts)} starts."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Multistart(
        tuple(map(as_given, outcome.results)),
        thaw(outcome.starts),
        tuple(dataclasses.replace(o, params=thaw(o.params)) for o in outcome.optima),
        outcome.reached_best,
        interrupted,
    )


def _grouped(results: list[Result], starts: list[PyTree], box: Box, tolerance: float) -> Multistart:
    finite = [result for result in results if result.feasible and math.isfinite(result.objective)]
    if not finite:
        return Multistart(tuple(results), tuple(starts), (), 0)
    # Where the misfit vanishes, objectives differ by rounding alone and by any factor.
    gains = [result.history[0]["objective"] - result.objective for result in finite]
    floor = tree.epsilon(starts[0]) ** tol.NEGLIGIBLE * min(
        (gain for gain in gains if gain > 0), default=0
    )
    places = [box.even(raveled(result.params)) for result in finite]
    widths = box.even(box.upper) - box.even(box.lower)

    def level(a: int, b: int) -> bool:
        low, high = finite[a].objective, finite[b].objective
        return high - low <= tolerance * abs(low) + floor

    def near(a: int, b: int, fraction: Scalar) -> bool:
        scale = np.where(box.log, 1, np.maximum(np.abs(places[a]), widths / 100))
        return bool(np.all(np.abs(places[a] - places[b]) <= fraction * scale))

    def same(a: int, b: int) -> bool:
        return near(a, b, _SAME_PLACE if level(a, b) else tolerance)

    groups: list[list[int]] = []
    for number in (k for k, result in enumerate(finite) if result.converged):
        group = next((group for group in groups if same(group[0], number)), None)
        if group is None:
            groups.append([number])
        else:
            group.append(number)
    optima = tuple(Optimum(finite[g[0]].params, finite[g[0]].objective, tuple(g)) for g in groups)
    reached = 1 + max(k for k in range(len(finite)) if level(0, k) or same(0, k))
    return Multistart(tuple(results), tuple(starts), optima, reached)
