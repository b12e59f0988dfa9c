"""The one loop that runs every method: stopping, history, progress and callbacks."""

import contextlib
import dataclasses
import math
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from difphys._errors import ConvergenceWarning, InputError
from difphys._sharding import to_host
from difphys.core._condensed import condensed, whole
from difphys.core._fixed import thaw
from difphys.core._inputs import as_floats, is_concrete, require
from difphys.core._problem import Problem, limits
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize import _method as reasons
from difphys.optimize._checkpoints import Checkpoints, running
from difphys.optimize._compiled import compile_method
from difphys.optimize._method import Method
from difphys.optimize._newton import GaussNewton
from difphys.optimize._progress import progress_line
from difphys.optimize._snapshot import Progress

Record = dict[str, float]
Callback = Callable[[PyTree, Record], bool | None]

_MAX_PATH_PARAMS = 1000


@dataclasses.dataclass(frozen=True)
class Result:
    """The outcome of `minimize`: the best point found, whether or not it converged.

    Attributes:
        params: the parameters, shaped like the start.
        state: what the model returns for them; None if it failed at the start, or if that is a
            whole trajectory which a `RunningLoss` did not need to keep.
        adjoint: the multiplier of the residual, shaped like `state`; None if it could not be had,
            or if the trajectory was too large to keep.
        objective: its value there; infinite if the model failed at the start.
        converged: whether a stopping rule was met.
        message: which one, or what went wrong.
        history: a dictionary for the start and for each step, with `step`, `objective`,
            `gradient_norm`, `seconds`, and counts that depend on the method.
        path: the parameters at each entry of the history, stacked on a leading axis; None if
            there are more than 1,000 of them.
    """

    params: PyTree
    state: PyTree = dataclasses.field(repr=False)
    adjoint: PyTree = dataclasses.field(repr=False)
    objective: float
    converged: bool
    message: str
    history: list[Record] = dataclasses.field(repr=False)
    path: PyTree = dataclasses.field(default=None, repr=False)


class Verdict:
    """For an application's outcome, whose verdict is that of its `result`."""

    result: Result

    @property
    def converged(self) -> bool:
        return self.result.converged

    @property
    def message(self) -> str:
        return self.result.message


def minimize_part(
    problem: Problem,
    m0: PyTree,
    method: Method | None = None,
    *,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """`difphys.minimize` as a part of a larger job, which Ctrl-C must end as a whole."""
    params = check_start(problem, m0)
    problem, method = set_up(problem, params, method)
    result = run(problem, params, method, callback, progress)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return as_given(result)


def set_up(problem: Problem, params: PyTree, method: Method | None) -> tuple[Problem, Method]:
    """What any number of fits from starts shaped like `params` have to do only once."""
    method = GaussNewton() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be built, as in GaussNewton() or Optax(...), not {method!r}.")
    problem = problem.prepare(params)._holding(params)
    problem = whole(problem) if method.needs_trajectory else condensed(problem, params)
    return problem, method.prepare(problem, params)


def run(
    problem: Problem,
    params: PyTree,
    method: Method,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoints: Checkpoints | None = None,
    interrupted: threading.Event | None = None,
) -> Result:
    """One fit from a checked start, with no warning. Several may run at once, on threads.

    With an event that tells of Ctrl-C, that ends the fit with a result rather than an exception.
    """
    init, step = compile_method(method, problem, params)
    keeper = checkpoints or running()
    keeping = keeper.slot(problem, params, method) if keeper else contextlib.nullcontext()
    with keeping as slot, progress_line(type(method).__name__, progress) as show:
        now = Progress(init(params), 0, [], [])
        now = (slot and slot.restore(now.state)) or now
        began = time.perf_counter() - (now.history[-1]["seconds"] if now.history else 0)
        try:
            while (reason := _reason(now, method, interrupted)) == reasons.RUNNING:
                now = _advance(now, step, began)
                if slot is not None:
                    slot.note(now)
                show(now.history[-1])
                stop = callback and callback(thaw(now.state.iterate.params), now.history[-1])
                if stop and int(now.state.iterate.status) == reasons.RUNNING:
                    reason = reasons.STOPPED
                    break
        except KeyboardInterrupt:
            if interrupted is None or not now.length:
                raise
            now = now.settled()
            reason = int(now.state.iterate.status) or reasons.INTERRUPTED
        if slot is not None:
            slot.write()
    result = _result(method, problem, params, now.state, reason, now.history)
    path = jax.tree.map(lambda *leaves: np.stack(leaves), *now.path) if now.path else None
    return dataclasses.replace(result, path=path)


def _advance(now: Progress, step: Callable, began: float) -> Progress:
    state = step(now.state)
    iterate = state.iterate
    scalars = {"objective": iterate.objective, "gradient_norm": iterate.gradient_norm}
    numbers = {name: value.item() for name, value in (scalars | iterate.details).items()}
    record = {"step": len(now.history), **numbers, "seconds": time.perf_counter() - began}
    now.history.append(record)
    if tree.size(iterate.params) <= _MAX_PATH_PARAMS:
        now.path.append(jax.tree.map(to_host, iterate.params))
    return now._replace(state=state, length=now.length + 1)


def _reason(now: Progress, method: Method, interrupted: threading.Event | None) -> int:
    if not now.history:
        return reasons.RUNNING
    if (reason := int(now.state.iterate.status)) != reasons.RUNNING:
        return reason
    if interrupted is not None and interrupted.is_set():
        return reasons.INTERRUPTED
    return reasons.OUT_OF_STEPS if len(now.history) > method.max_steps else reasons.RUNNING


def as_given(result: Result) -> Result:
    """With the parameters in the structure of the user's start."""
    return dataclasses.replace(result, params=thaw(result.params), path=thaw(result.path))


def check_start(problem: Problem, m0: PyTree) -> PyTree:
    params = as_floats(m0, "The start")
    if not is_concrete(params):
        raise TypeError("minimize runs on the host, and cannot be used under jit, grad or vmap.")
    if not tree.size(params):
        raise InputError("The start holds no parameters.")
    require(np.isfinite, params, "The start holds NaN or infinity.")
    held = problem._holding(params)
    params, ordered, positive = _project(held.bounds, held.positive, params)
    if not ordered:
        raise InputError("A lower bound lies above its upper bound.")
    if not positive:
        raise InputError("A parameter that is declared positive starts at or below zero.")
    return params


@eqx.filter_jit
def _project(bounds: Any, marks: PyTree, params: PyTree) -> tuple[PyTree, jax.Array, jax.Array]:
    """The start within its bounds, whether these are in order, and whether signs are right."""
    lower, upper, positive = limits(bounds, marks, params)
    params = jax.tree.map(jnp.clip, params, lower, upper)
    signs = jax.tree.map(lambda m, p: (m > 0) | ~p, params, positive)
    return params, tree.all_true(jax.tree.map(jnp.less_equal, lower, upper)), tree.all_true(signs)


def _result(
    method: Method, problem: Problem, start: PyTree, state: Any, reason: int, history: list[Record]
) -> Result:
    cause, steps = reasons.MESSAGES[reason], len(history) - 1
    if not math.isfinite(history[0]["objective"]):
        return Result(start, None, None, math.inf, False, f"Failed at the start: {cause}.", history)
    converged = reason in reasons.CONVERGED
    verdict = "Converged" if converged else "Not converged"
    message = f"{verdict} after {steps} step{'' if steps == 1 else 's'}: {cause}."
    answer = method.answer(problem, state)
    adjoint = None if reason == reasons.BAD_DERIVATIVE else answer.adjoint
    visible = problem.model._reported(answer.params, answer.state, adjoint)
    return Result(answer.params, *visible, float(answer.objective), converged, message, history)
