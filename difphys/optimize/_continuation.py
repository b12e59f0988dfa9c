"""Continuation: a sequence of problems, each started from the answer to the one before."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable

from difphys.base import PyTree
from difphys.core import Problem
from difphys.errors import ConvergenceWarning, InputError
from difphys.optimize._driver import Callback
from difphys.optimize._method import Method
from difphys.optimize._minimize import minimize
from difphys.optimize._monitor import Monitor
from difphys.optimize._result import Record, Result


@dataclasses.dataclass(frozen=True)
class Stage:
    """How the fit for one value of a continuation ended. The other fields are `Result`'s."""

    value: PyTree
    accepted: bool
    converged: bool
    message: str
    history: list[Record] = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True)
class Continued:
    """The `result` for the last `value` that was accepted, and all `stages` that were tried."""

    value: PyTree
    result: Result
    stages: list[Stage]


def continuation(
    build: Callable[[PyTree, PyTree], tuple[Problem, PyTree]],
    values: Iterable[PyTree],
    m0: PyTree,
    method: Method | Callable[[PyTree], Method] | None = None,
    *,
    accept: Callable[[PyTree, Result], bool] | None = None,
    bisections: int = 0,
    midpoint: Callable[[PyTree, PyTree], PyTree] = lambda a, b: math.sqrt(a * b),
    callback: Callback | None = None,
    progress: bool | Monitor = False,
) -> Continued:
    """Solve a problem for each of `values` in turn. Warns if the answer has not converged.

    Earlier stages only supply a start, so they need not converge.

    Args:
        build: `build(value, params)` returns the problem and its start, given the last accepted
            parameters. It carries them to another grid, if the value asks for one.
        values: anything, such as grids, widths of a blur or weights of the regularizer.
        m0: the parameters that the first stage is given.
        method: one for all stages, or `method(value)`.
        accept: `accept(value, result)` says whether an answer is admissible. The first that is not
            ends the sequence. If that is the very first, it is returned as not converged.
        bisections: how often the gap between the last accepted value and the rejected one is then
            halved.
        midpoint: `midpoint(accepted, rejected)` is the value to try between two. By default it is
            their geometric mean.
        callback: as for `minimize`.
        progress: as for `minimize`.
    """
    stages: list[Stage] = []
    best: Continued | None = None

    def attempt(value: PyTree) -> bool:
        nonlocal best
        problem, start = build(value, m0 if best is None else best.result.params)
        chosen = method(value) if callable(method) else method
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = minimize(
                problem, start, chosen, callback=callback, progress=Monitor.of(progress)
            )
        accepted = math.isfinite(result.objective) and (accept is None or accept(value, result))
        stages.append(
            Stage(value, bool(accepted), result.converged, result.message, result.history)
        )
        if accepted:
            best = Continued(value, result, stages)
        elif best is None or not (bisections or math.isfinite(result.objective)):
            best = Continued(value, _rejected(result), stages)
        return accepted

    for value in values:
        if not attempt(value):
            break
    if best is None:
        raise InputError("A continuation needs at least one value.")
    if stages[0].accepted and not stages[-1].accepted:
        rejected = stages[-1].value
        for _ in range(bisections):
            middle = midpoint(best.value, rejected)
            rejected = rejected if attempt(middle) else middle
    if not best.result.converged:
        warnings.warn(best.result.message, ConvergenceWarning, stacklevel=2)
    return best


def _rejected(result: Result) -> Result:
    if not math.isfinite(result.objective):
        return result
    message = "Not converged: even the answer for the first value is not admissible."
    return result.rejected(message)
