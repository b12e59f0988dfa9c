"""A method's steps, the verdict on where they end, and the ways to go on from there."""

import contextlib
import math
import threading
import time
from collections.abc import Callable

import jax
import numpy as np

from difphys import tree
from difphys.base import PyTree, to_host
from difphys.core import Problem, Status
from difphys.optimize._compiled import calls_host, compile_method
from difphys.optimize._kernels import ProblemKernels, raveled
from difphys.optimize._method import Answer, Finding, Method
from difphys.optimize._snapshot import Progress
from difphys.optimize._verdict import examine, shortcut

_MAX_PATH_PARAMS = 1000
_MAX_RESTARTS = 40
_BEYOND_UNITS, _BROKEN = 1e77, 0.01  # the size of an objective, and a relative violation
# Failures that no other way to solve the model would change.
_FINAL = Status.PLATEAU, Status.CANCELLATION, Status.UNDERFLOW, Status.INFEASIBLE, Status.DEGENERATE
_CRAWL, _SECANT = 20, 5  # steps between shortcuts, and those that give their direction
# Fits on threads that call back into Python could hold all of XLA's threads between them.
_ONE_HOST_CALLER = threading.RLock()


class Fit:
    """`stack` holds what must be given back at the end.

    Attributes:
        now: where the fit stands.
        verified: the model's own solution at the point that the verdict has last examined, unless
            the fit has moved on since.
    """

    def __init__(
        self, problem: Problem, start: PyTree, method: Method, stack: contextlib.ExitStack
    ):
        self.start, self.method, self._stack = start, method, stack
        self._compile(
            problem._with_model(problem.model._without_fallbacks())
            if method.solves_model
            else problem
        )
        self.now = Progress(self.init(start), 0, [], [])
        self.verified: Answer | None = None
        self._fresh: PyTree = None  # a state from which the method starts again

    def _compile(self, problem: Problem) -> None:
        self.problem, self._kernels = problem, ProblemKernels(problem, self.start)
        self.init, self._step = compile_method(self.method, problem, self.start, self._kernels)

    def resume(self, stored: Progress) -> None:
        for failure in stored.fallbacks:
            self._fall_back(failure, stored.state.iterate.params)
        self.now = stored

    def finish(self, after_step: Callable[[], bool], interrupted: threading.Event) -> Status:
        """Why the fit has ended. `after_step` returns whether to stop."""
        began = time.perf_counter() - (self.now.history[-1]["seconds"] if self.now.length else 0)
        stop = False
        while True:
            reason = Status(int(self.now.state.iterate.status) if self.now.length else 0)
            if reason != Status.RUNNING and (reason := self._conclude(reason)) != Status.RUNNING:
                return reason
            if stop or (self.now.length and interrupted.is_set()):
                return Status.STOPPED if stop else Status.INTERRUPTED
            if self.now.length > self.method.max_steps:
                return Status.UNBOUNDED if self._has_plunged() else Status.OUT_OF_STEPS
            if self._fresh is None and self.now.length > _CRAWL and not self.now.length % _CRAWL:
                self._cut_short()
            state = self._step(self._fresh or self.now.state)
            status = Status(int(state.iterate.status))
            if (
                not self.now.length
                and status.is_model_failure
                and self._fall_back(status, self.start)
            ):
                self._fresh = self.init(self.start)
                continue
            self.now, self._fresh, self.verified = _advance(self.now, state, began), None, None
            stop = after_step()

    def _conclude(self, reason: Status) -> Status:
        """The verdict once the method has stopped; RUNNING if it is to start again."""
        state, first = self.now.state, self.now.history[0]["objective"]
        if not math.isfinite(first):
            return reason
        if self._has_plunged():
            return Status.UNBOUNDED
        params, lower = self.method.candidate(state)[0], None
        stopped = reason.converged or reason in (Status.STALLED, Status.INFEASIBLE)
        if stopped and (finding := self._examine(state, first)) is not None:
            status, self.verified, lower = finding
            confirmed = reason if reason.converged else Status.ROUNDING_LEVEL
            reason = confirmed if status == Status.OK else status
        if lower is not None and self.now.restarts < _MAX_RESTARTS:
            self.now, params = self.now._replace(restarts=self.now.restarts + 1), lower
        elif (
            reason.converged
            or reason in _FINAL
            or not (self.method.solves_model and self._fall_back(reason, params))
        ):
            return reason
        self._fresh = self.method.restarted(self.init(params), state)
        return Status.RUNNING

    def _has_plunged(self) -> bool:
        """Whether the objective has fallen far below its first two values and below any unit, or
        nearly to overflow, where every step fails as at a minimum. That says nothing if the fit
        has broken the constraints to get there, or if bounds would have stopped it."""
        history, limits = self.now.history, np.finfo(tree.dtype(self.start))
        values, largest = [record["objective"] for record in history], float(limits.max)
        first = sum(map(abs, values[:2])) / float(limits.eps)
        deep = min(max(first, min(largest**0.5, _BEYOND_UNITS)), largest * float(limits.eps))
        if not any(value < -deep for value in values) or history[-1].get("violation", 0) > _BROKEN:
            return False
        return not np.isfinite([raveled(side) for side in self._kernels.box[:2]]).all()

    def _examine(self, state: PyTree, first: float) -> Finding | None:
        if (finding := self.method.verdict(self._kernels, state, self.start)) is not None:
            return finding
        params, objective = self.method.candidate(state)
        gained = abs(first - float(objective))
        if (verification := self.method.verification(self.problem, state, gained)) is None:
            return None
        return examine(self._kernels, params, self.start, self.now.path, verification, gained)

    def _cut_short(self) -> None:
        state, path, history = self.now.state, self.now.path, self.now.history
        if path and (here := self.method.evaluation(state)) is not None:
            gain = history[-_CRAWL]["objective"] - history[-1]["objective"]
            lower = shortcut(self._kernels, here, path[-1 - _SECANT], gain)
            if lower is not None:
                self._fresh = self.method.restarted(self.init(lower), state)

    def _fall_back(self, failure: int, params: PyTree) -> bool:
        """Whether there is a sturdier model to go on with."""
        code = Status.SINGULAR if failure == Status.BAD_DERIVATIVE else failure
        model = self.problem.model._with_fallback(code, params)
        if model is self.problem.model:
            return False
        self._compile(self.problem._with_model(model))
        self.now = self.now._replace(fallbacks=(*self.now.fallbacks, failure))
        if calls_host(self.problem, self.start, self.method):
            self._stack.enter_context(_ONE_HOST_CALLER)
        return True


def _advance(now: Progress, state: PyTree, began: float) -> Progress:
    iterate = state.iterate
    scalars = {"objective": iterate.objective, "gradient_norm": iterate.gradient_norm}
    scalars |= sorted(iterate.details.items())
    numbers = {name: value.item() for name, value in scalars.items()}
    now.history.append(
        {"step": len(now.history), **numbers, "seconds": time.perf_counter() - began}
    )
    if tree.size(iterate.params) <= _MAX_PATH_PARAMS:
        now.path.append(jax.tree.map(to_host, iterate.params))
    return now._replace(state=state, length=now.length + 1)
