"""Independent fits, spread over cores or devices."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from difphys.base import PyTree, check_devices
from difphys.core import Problem, Status
from difphys.errors import ConvergenceWarning, InputError
from difphys.inference._threads import Places, side_by_side, usable_workers
from difphys.optimize import (
    Callback,
    Method,
    Monitor,
    Result,
    as_given,
    catching_ctrl_c,
    check_start,
    run_fit,
    set_up,
)

Fit = tuple[Problem, PyTree, Method]


def minimize_each(
    problems: Sequence[Problem],
    starts: Sequence[PyTree],
    method: Method | None = None,
    *,
    workers: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | Monitor = False,
) -> list[Result]:
    """Fit independent problems, such as one per experiment, side by side. Warns if one fails.

    Problems that differ only in their data and `args` share their compiled program. After Ctrl-C
    the list ends with the last fit that had begun.

    Args:
        problems: what to minimize.
        starts: one for each problem.
        method: as for `minimize`.
        workers: as for `multistart`.
        devices: as for `multistart`.
        progress: whether to show a line of progress on a terminal.
    """
    if not problems or len(problems) != len(starts):
        raise InputError(f"{len(problems)} problems need as many starts, not {len(starts)}.")
    fits = []
    for problem, start in zip(problems, starts, strict=True):
        params = check_start(problem, start)
        prepared, chosen = set_up(problem, params, method)
        fits.append((prepared, params, chosen))
    results = run_each(
        fits, "Fits", workers, devices, Monitor.of(progress), isinstance(progress, Monitor)
    )[0]
    if (failed := len(fits) - sum(result.converged for result in results)) > 0:
        message = f"{failed} of {len(fits)} fits did not converge; see their messages."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return list(map(as_given, results))


def run_each(
    fits: Sequence[Fit],
    name: str,
    workers: int | None,
    devices: Sequence[jax.Device] | None,
    monitor: Monitor,
    is_part: bool,
) -> tuple[list[Result], bool]:
    """The results in order, and whether Ctrl-C cut them short. A part of a larger job raises then.

    An exception in a fit becomes its message, unless all fits raise.
    """
    if workers is None and devices is not None and len(check_devices(devices)) > 1:
        workers = len(devices)
    count = usable_workers(workers, *fits[0])
    places = Places(devices, count)
    errors: list[Exception] = []
    results: list[Any] = [None] * len(fits)

    def work(number: int, callback: Callback) -> None:
        if not (number and interrupted.is_set()):
            results[number] = attempt(fits[number], callback)

    def attempt(fit: Fit, callback: Callback) -> Result:
        try:
            with places.placed(fit) as (problem, start, method):
                result = run_fit(problem, start, method, callback, monitor.quiet(), interrupted)
            if devices is None:
                return result
            # Arrays that are tied to different devices could not be compared.
            return dataclasses.replace(result, params=jax.device_put(jax.device_get(result.params)))
        except Exception as error:  # a model may raise anything for parameters that it rejects
            errors.append(error)
            cause = f"{type(error).__name__}: {error}".strip()
            return Result(
                fit[1],
                None,
                None,
                math.inf,
                False,
                f"Failed with {cause}",
                [],
                status=Status.RAISED,
                feasible=not fit[0].constraints,
            )

    with catching_ctrl_c() as interrupted:
        try:
            side_by_side(work, range(len(fits)), count, name, monitor)
        except KeyboardInterrupt:
            if not interrupted.is_set() or results[0] is None:
                raise
    if is_part and interrupted.is_set():
        raise KeyboardInterrupt
    if len(errors) == len(fits):
        raise errors[0]
    begun = list(itertools.takewhile(lambda result: result is not None, results))
    return begun, interrupted.is_set()
