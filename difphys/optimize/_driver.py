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
from difphys.core import _status as model_status
from difphys.core._condensed import condensed, whole
from difphys.core._fixed import thaw
from difphys.core._inputs import as_floats, is_concrete, require
from difphys.core._problem import Problem, limits
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize import _method as reasons
from difphys.optimize._checkpoints import Checkpoints, running
from difphys.optimize._compiled import calls_host, compile_method
from difphys.optimize._kernels import Kernels
from difphys.optimize._method import Answer, Method
from difphys.optimize._newton import GaussNewton
from difphys.optimize._progress import progress_line
from difphys.optimize._snapshot import Progress
from difphys.optimize._verdict import examine

Record = dict[str, float]
Callback = Callable[[PyTree, Record], bool | None]

_MAX_PATH_PARAMS = 1000
_MAX_RESTARTS = 40
# Fits on threads that call back into Python could hold all of XLA's threads between them.
_ONE_HOST_CALLER = threading.RLock()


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
        slot, show = (
            stack.enter_context(keeping),
            stack.enter_context(progress_line(type(method).__name__, progress)),
        )
        fit = _Fit(problem, params, method, stack)
        fit.resume(slot and slot.restore(fit.now.state, fit.init))

        def after_step() -> bool:
            if slot is not None:
                slot.note(fit.now)
            show(fit.now.history[-1])
            return bool(
                callback and callback(thaw(fit.now.state.iterate.params), fit.now.history[-1])
            )

        try:
            reason = fit.finish(after_step, interrupted or threading.Event())
        except KeyboardInterrupt:
            if interrupted is None or not fit.now.length:
                raise
            fit.now, reason = fit.now.settled(), reasons.INTERRUPTED
        if slot is not None:
            slot.write()
        return fit.result(reason)


class _Fit:
    """A method's steps, the verdict on where they end, and the ways to go on from there."""

    def __init__(
        self, problem: Problem, start: PyTree, method: Method, stack: contextlib.ExitStack
    ):
        self.start, self.method, self._stack = start, method, stack
        self._compile(problem._with_model(problem.model._hasty()))
        self.now = Progress(self.init(start), 0, [], [])
        self.answer: Answer | None = None

    def _compile(self, problem: Problem) -> None:
        self.problem, self.kernels = problem, Kernels(problem, self.start)
        self.init, self.step = compile_method(self.method, problem, self.start, self.kernels)

    def resume(self, stored: Progress | None) -> None:
        if stored is not None:
            for failure in stored.fallbacks:
                self._fall_back(failure)
            self.now = stored
        self._began = time.perf_counter() - (
            self.now.history[-1]["seconds"] if self.now.length else 0
        )

    def finish(self, after_step: Callable[[], bool], interrupted: threading.Event) -> int:
        """Why the fit has ended. `after_step` returns whether to stop."""
        stop = False
        while True:
            reason = int(self.now.state.iterate.status) if self.now.length else reasons.RUNNING
            if reason != reasons.RUNNING and (reason := self._conclude(reason)) != reasons.RUNNING:
                return reason
            if stop or (self.now.length and interrupted.is_set()):
                return reasons.STOPPED if stop else reasons.INTERRUPTED
            if self.now.length > self.method.max_steps:
                return reasons.OUT_OF_STEPS
            state = self.step(self._fresh or self.now.state)
            failure = int(state.iterate.status)
            if (
                not self.now.length
                and failure in model_status.MESSAGES
                and self._fall_back(failure)
            ):
                self._fresh = self.init(self.start)
                continue
            self.now, self._fresh, self.answer = _advance(self.now, state, self._began), None, None
            stop = after_step()

    _fresh: Any = None  # a state from which the method starts again

    def _conclude(self, reason: int) -> int:
        """The verdict once the method has stopped; RUNNING if it is to start again."""
        state, first = self.now.state, self.now.history[0]["objective"]
        if not math.isfinite(first):
            return reason
        params, objective = self.method.candidate(state)
        scrutiny = None
        if reason in (*reasons.CONVERGED, reasons.STALLED):
            scrutiny = self.method.scrutiny(self.problem, state, abs(first - float(objective)))
        lower = None
        if scrutiny is not None:
            status, self.answer, lower = examine(self.kernels, params, self.start, scrutiny)
            confirmed = reason if reason in reasons.CONVERGED else reasons.ROUNDING_LEVEL
            reason = confirmed if status == model_status.OK else status
        if lower is not None and self.now.restarts < _MAX_RESTARTS:
            self.now, params = self.now._replace(restarts=self.now.restarts + 1), lower
        elif reason in (*reasons.CONVERGED, reasons.PLATEAU) or not self._fall_back(reason):
            return reason
        self._fresh = self.method.restarted(self.init(params), state)
        return reasons.RUNNING

    def _fall_back(self, failure: int) -> bool:
        """Whether there is a sturdier model to go on with."""
        code = model_status.SINGULAR if failure == reasons.BAD_DERIVATIVE else failure
        model = self.problem.model._sturdier(code)
        if model is self.problem.model:
            return False
        self._compile(self.problem._with_model(model))
        self.now = self.now._replace(fallbacks=(*self.now.fallbacks, failure))
        if calls_host(self.problem, self.start):
            self._stack.enter_context(_ONE_HOST_CALLER)
        return True

    def result(self, reason: int) -> Result:
        history, problem = self.now.history, self.problem
        path = (
            jax.tree.map(lambda *leaves: np.stack(leaves), *self.now.path)
            if self.now.path
            else None
        )
        missing = int(getattr(problem.loss, "num_missing", None) or 0)
        note = (
            f" {missing:,} missing {'value was' if missing == 1 else 'values were'} left out."
            * (missing > 0)
        )
        cause = reasons.explain(reason, self.start)
        if not math.isfinite(history[0]["objective"]):
            message = f"Failed at the start: {cause}.{note}"
            return Result(self.start, None, None, math.inf, False, message, history, path, missing)
        converged, steps = reason in reasons.CONVERGED, len(history) - 1
        verdict = "Converged" if converged else "Not converged"
        message = f"{verdict} after {steps} step{'' if steps == 1 else 's'}: {cause}.{note}"
        answer = self.answer or self.method.answer(problem, self.now.state)
        adjoint = None if reason == reasons.BAD_DERIVATIVE else answer.adjoint
        visible = problem.model._reported(answer.params, answer.state, adjoint)
        outcome = float(answer.objective), converged, message, history, path, missing
        return Result(answer.params, *visible, *outcome, _reason=reason)


def _advance(now: Progress, state: Any, began: float) -> Progress:
    iterate = state.iterate
    scalars = {"objective": iterate.objective, "gradient_norm": iterate.gradient_norm}
    numbers = {
        name: value.item()
        for name, value in (scalars | dict(sorted(iterate.details.items()))).items()
    }
    record = {"step": len(now.history), **numbers, "seconds": time.perf_counter() - began}
    now.history.append(record)
    if tree.size(iterate.params) <= _MAX_PATH_PARAMS:
        now.path.append(jax.tree.map(to_host, iterate.params))
    return now._replace(state=state, length=now.length + 1)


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
