"""Runs every method: the start, progress, callbacks, checkpoints and the result."""

import contextlib
import dataclasses
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from difphys._errors import ConvergenceWarning, InputError
from difphys._programs import kernel
from difphys.core._condensed import condensed, whole
from difphys.core._fixed import thaw
from difphys.core._inputs import as_floats, is_concrete, require
from difphys.core._problem import Problem, limits
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize import _method as reasons
from difphys.optimize._checkpoints import Checkpoints, running
from difphys.optimize._fit import Fit
from difphys.optimize._method import Method
from difphys.optimize._newton import GaussNewton
from difphys.optimize._progress import progress_line

Record = dict[str, float]
Callback = Callable[[PyTree, Record], bool | None]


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
        converged: whether the method stopped at a point that was then verified to be a minimum.
        message: why it stopped, or what went wrong.
        history: a dictionary for the start and for each step, with `step`, `objective`,
            `gradient_norm`, `seconds`, and counts that depend on the method.
        path: the parameters at each entry of the history, stacked on a leading axis; None if
            there are more than 1,000 of them.
        num_missing: how many of the loss's data were NaN or masked, and so left out.
    """

    params: PyTree
    state: PyTree = dataclasses.field(repr=False)
    adjoint: PyTree = dataclasses.field(repr=False)
    objective: float
    converged: bool
    message: str
    history: list[Record] = dataclasses.field(repr=False)
    path: PyTree = dataclasses.field(default=None, repr=False)
    num_missing: int = 0
    _reason: int | None = dataclasses.field(default=None, repr=False)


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
    keeper = checkpoints or running()
    keeping = keeper.slot(problem, params, method) if keeper else contextlib.nullcontext()
    with contextlib.ExitStack() as stack:
        slot = stack.enter_context(keeping)
        show = stack.enter_context(progress_line(type(method).__name__, progress))
        fit = Fit(problem, params, method, stack)
        if slot is not None and (stored := slot.restore(fit.now.state, fit.init)) is not None:
            fit.resume(stored)

        def after_step() -> bool:
            record = fit.now.history[-1]
            if slot is not None:
                slot.note(fit.now)
            show(record)
            return bool(
                callback and callback(thaw(_on_device(fit.now.state.iterate.params)), record)
            )

        try:
            reason = fit.finish(after_step, interrupted or threading.Event())
        except KeyboardInterrupt:
            if interrupted is None or not fit.now.length:
                raise
            fit.now, reason = fit.now.settled(), reasons.INTERRUPTED
        if slot is not None:
            slot.write()
        return _result(fit, reason)


def _result(fit: Fit, reason: int) -> Result:
    history, steps, problem = fit.now.history, fit.now.path, fit.problem
    path = jax.tree.map(lambda *leaves: np.stack(leaves), *steps) if steps else None
    cause = f"{reasons.explain(reason, fit.start)}."
    if missing := int(getattr(problem.loss, "num_missing", None) or 0):
        cause += f" {missing:,} missing {'value was' if missing == 1 else 'values were'} left out."
    rest: dict[str, Any] = {
        "history": history,
        "path": path,
        "num_missing": missing,
        "_reason": reason,
    }
    if not math.isfinite(history[0]["objective"]):
        return Result(
            fit.start, None, None, math.inf, False, f"Failed at the start: {cause}", **rest
        )
    converged, count = reason in reasons.CONVERGED, len(history) - 1
    verdict = "Converged" if converged else "Not converged"
    message = f"{verdict} after {count} step{'' if count == 1 else 's'}: {cause}"
    answer = _on_device(fit.verified or fit.method.answer(problem, fit.now.state))
    adjoint = None if reason == reasons.BAD_DERIVATIVE else answer.adjoint
    state, adjoint = problem.model._reported(answer.params, answer.state, adjoint)
    return Result(
        answer.params, state, adjoint, float(answer.objective), converged, message, **rest
    )


def _on_device(values: PyTree) -> PyTree:
    """A method may keep small arrays in NumPy."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jnp.asarray(x), values)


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


@kernel
def _project(bounds: Any, marks: PyTree, params: PyTree) -> tuple[PyTree, jax.Array, jax.Array]:
    """The start within its bounds, whether these are in order, and whether signs are right."""
    lower, upper, positive = limits(bounds, marks, params)
    params = jax.tree.map(jnp.clip, params, lower, upper)
    signs = jax.tree.map(lambda m, p: (m > 0) | ~p, params, positive)
    return params, tree.all_true(jax.tree.map(jnp.less_equal, lower, upper)), tree.all_true(signs)
