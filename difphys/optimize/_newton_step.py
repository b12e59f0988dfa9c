"""One step of Gauss-Newton or Newton: decisions on the host, around compiled kernels.

A step searches along the last direction, then finds the next one at the point reached, so that
each factorization serves the trial, the gradient and the Hessian. The same code runs under `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from difphys._control import cond, namespace, on_host, while_loop
from difphys.core._problem import Problem
from difphys.core._status import OK, first_that_holds
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize import _method as reasons
from difphys.optimize._coordinates import Coordinates
from difphys.optimize._dense_step import Dense
from difphys.optimize._kernels import Kernels, Slope, Trial, attempt, differentiate, matrix, product
from difphys.optimize._krylov_step import Effort, krylov_direction
from difphys.optimize._method import Iterate
from difphys.optimize._scales import find_scales, has_leapt
from difphys.optimize._steps import Step, is_sufficient, next_radius, rough_lengths, shorter
from difphys.optimize._stopping import gradient_is_small, judge_step

_MAX_TRIALS, _TRIALS_AT_ROUNDING = 40, 3
_PATIENCE = 3  # steps that a model may predict poorly before the other takes its place
_CRAWL = 1e-3  # of the objective; a step that gains more is not held against its model


class State(NamedTuple):
    iterate: Iterate
    state: PyTree
    adjoint: PyTree
    gradient: PyTree
    memory: Any  # a `Dense` model; or for Krylov steps the parameters' scales, if those are needed
    step: Step
    slight: Any  # whether the step is so small that rounding may hide its gain
    radius: Any
    initial: tuple[Any, Any]  # the gradient's norm at the start, and that in the problem's units
    slow: Any  # whether the last step fell short of `min_decrease`
    full: Any  # whether the model is Newton's
    far: Any  # whether the step is longer than some parameter
    poor: Any  # how many steps this model has predicted poorly
    steps: Any


class _Search(NamedTuple):
    state: State
    length: Any
    trials: Any
    done: Any


class Stepper:
    """Calling it takes a step. `method` has the options of `GaussNewton`."""

    def __init__(self, kernels: Kernels, method: Any, full: bool):
        self.kernels, self.method, self.full = kernels, method, full
        self.stops_early = method.tolerance is not None or method.min_decrease > 0
        self.own_curvature = hasattr(kernels.problem.loss, "curvature")
        adjoint = kernels.problem.adjoint
        by_hand = adjoint is not None and adjoint.gauss_newton is not None
        self.may_switch = not (full or by_hand or (self.stops_early and self.own_curvature))

    @np.errstate(all="ignore")
    def __call__(self, state: State) -> State:
        state = _scalars_on_host(state)
        start = _Search(state, np.ones((), state.radius.dtype), np.int32(0), np.False_)
        end = while_loop(lambda s: ~s.done, self._try, start)
        details = {**end.state.iterate.details, "forward_solves": end.trials}
        return end.state._replace(iterate=end.state.iterate._replace(details=details))

    def _try(self, s: _Search) -> _Search:
        params, before = s.state.iterate[:2]
        trial = self.kernels(attempt, params, s.state.step.value, s.length, s.state.gradient)
        trial = Trial(trial.point, *on_host(trial[1:]))
        # Arriving inside the loop spares it, when traced, from carrying the factors.
        new = cond(
            is_sufficient(trial.objective, before, trial.slope) & (trial.status == OK),
            lambda: self._arrive(s, trial),
            lambda: self._retreat(
                s, trial, shorter(s.length, trial.objective, before, trial.slope)
            ),
        )
        return new._replace(trials=s.trials + 1)

    def _retreat(self, s: _Search, trial: Trial, length: Any) -> _Search:
        """After a trial that is rejected: a shorter step, or the end."""
        old = s.state
        first, (params, objective, *_) = old.steps == 0, old.iterate
        new, promise = old, length * old.step.promise
        if isinstance(old.memory, Dense) and self.method.globalization != "line-search":
            radius = length * old.step.size
            step = old.memory.step(params, old.gradient, objective, radius)
            new, promise, length = old._replace(step=step, radius=radius), step.promise, s.length
        limit = namespace(old.slight).where(old.slight, _TRIALS_AT_ROUNDING, _MAX_TRIALS)
        hopeful = (
            ~first & (s.trials + 1 < limit) & (promise > tree.epsilon(params) * abs(objective))
        )
        reason = first_that_holds(
            (hopeful, reasons.RUNNING),
            (first & (trial.status != OK), trial.status),
            (first, reasons.BAD_OBJECTIVE),
            (old.slight, reasons.ROUNDING_LEVEL),
            otherwise=reasons.STALLED,
        )
        details: Any = dict.fromkeys(old.iterate.details, 0)
        new = new._replace(iterate=old.iterate._replace(status=reason, details=details))
        return _typed_like(_Search(new, length, s.trials, ~hopeful), s)

    def _arrive(self, s: _Search, trial: Trial) -> _Search:
        old, objective, slope = s.state, trial.objective, self.kernels(differentiate, trial.point)
        xp, norm, first = namespace(objective), on_host(slope.norm), old.steps == 0
        dense, globalization = isinstance(old.memory, Dense), self.method.globalization
        decrease, least = (
            old.iterate.objective - objective,
            self.method.min_decrease * abs(objective),
        )
        gain, radius = decrease / old.step.promise, old.radius
        if globalization == "trust-region" or (dense and globalization is None):
            radius = next_radius(radius, old.step.size, s.length, gain)
        details = {**old.iterate.details, "step_length": xp.where(first, 0, s.length)}
        new = old._replace(
            iterate=Iterate(trial.point.params, objective, norm, old.iterate.status, details),
            state=trial.point.state,
            adjoint=slope.adjoint,
            gradient=slope.gradient,
            radius=radius,
            initial=(xp.where(first, norm, old.initial[0]), old.initial[1]),
            slow=decrease < least,
            steps=old.steps + 1,
        )
        if self.may_switch:
            new = self._with_model(new, ~first & ((s.trials > 0) | (abs(gain - 1) > 0.5)), decrease)
        # One step may gain little because it overshot, and then it had promised more.
        settled = new.slow & (old.slow | (old.step.promise < least))
        inexact = abs(gain - 1) > tree.epsilon(old.gradient) ** 0.4
        if dense:
            new, scaled, change = self._dense(new, trial, slope)
            # Only a model that has proved exact may take the start far from where the user put it.
            bold = (old.steps == 1) & inexact
            leapt = new.memory.has_leapt(old.memory, old.step.value, bold) & ~old.slight
        else:
            # Spares a last long solve, which would only show that nothing is left to gain.
            expected = 10 * old.step.promise * (norm / old.iterate.gradient_norm) ** 2
            spent = (
                ~first & (s.length == 1) & judge_step(new.iterate.params, objective, expected, 1)[0]
            )
            skip = settled | (spent & (not self.stops_early))
            new, leapt = self._rescaled(new, trial, slope, ~skip, old.far & inexact)
            new, scaled, change = self._krylov(new, trial, slope, skip | leapt)
        new = self._judged(new, settled, scaled, change)
        return cond(
            leapt,
            lambda: self._retreat(s, trial, s.length / 4),
            lambda: _typed_like(s._replace(state=new, done=True), s),
        )

    def _with_model(self, state: State, poor: Any, decrease: Any) -> State:
        """Gauss-Newton turns to the full Hessian where its matrix keeps mispredicting, and back.
        That of a loss with no `curvature` of its own may be zero, so it gets one chance."""
        xp = namespace(poor, state.full)
        suspect = ~state.full & (not self.own_curvature)
        count = state.poor + (poor & (suspect | (decrease < _CRAWL * abs(state.iterate.objective))))
        switch = count >= xp.where(suspect, 1, _PATIENCE)
        return state._replace(full=state.full ^ switch, poor=xp.where(switch, 0, count))

    def _by_model(self, state: State, kernel: Callable, *arrays: Any, **options: Any) -> Any:
        def own() -> Any:
            return self.kernels(kernel, *arrays, full=self.full, **options)

        if not self.may_switch:
            return own()
        return cond(state.full, lambda: self.kernels.second_order(kernel, *arrays, **options), own)

    def _dense(self, state: State, trial: Trial, slope: Slope) -> tuple[State, Any, Any]:
        def in_basis(basis: Any) -> Any:
            return on_host(self._by_model(state, matrix, trial.point, slope, basis))

        params, gradient = state.iterate.params, state.gradient
        dense = state.memory.moved(params, gradient, trial.objective, in_basis, refine=True)
        step = dense.step(params, gradient, trial.objective, state.radius)
        sizes = dense.scaled_norm(params, gradient), dense.relative_size(params, step.value)
        return state._replace(memory=dense, step=step), *sizes

    def _rescaled(
        self, state: State, trial: Trial, slope: Slope, wanted: Any, bold: Any
    ) -> tuple[State, Any]:
        """The scales are found anew ever more rarely, and after a `bold` step, which they show to
        have leapt or not."""
        if (before := state.memory) is None:
            return state, np.False_

        def rescale() -> tuple[PyTree, Any]:
            times = functools.partial(self._by_model, state, product, trial.point, slope)
            lengths = self.kernels(_lengths, *state.iterate[:2], state.gradient)
            after = find_scales(times, before, lengths)
            return after, bold & on_host(has_leapt(before, after, state.step.value))

        due = (state.steps & (state.steps - 1) == 0) | (state.steps % 16 == 0)
        scales, leapt = cond(wanted & (due | bold), rescale, lambda: (before, np.False_))
        return state._replace(memory=scales), leapt

    def _krylov(
        self, state: State, trial: Trial, slope: Slope, skip: Any
    ) -> tuple[State, Any, Any]:
        method, scales = self.method, state.memory
        flat = gradient_is_small(state.iterate.gradient_norm, state.initial[0], method.tolerance)
        limits = _typed_like(
            [method.tolerance or 0, state.radius, state.initial[1]], [state.step.size] * 3
        )
        effort = Effort(skip, flat, method.max_krylov_iterations, *limits)
        arrays = trial.point, slope, state.step.value, scales, effort
        step, scaled, change = self._by_model(
            state, krylov_direction, *arrays, preconditioner=method.preconditioner
        )
        return (
            state._replace(step=Step(step.value, *on_host(step[1:]))),
            on_host(scaled),
            on_host(change),
        )

    def _judged(self, state: State, settled: Any, scaled: Any, change: Any) -> State:
        """`scaled` is the gradient's norm in the problem's own units, and `change` the next step's
        size beside the parameters."""
        (params, objective, norm, _, details), promise = state.iterate, state.step.promise
        xp, tolerance = namespace(scaled, state.steps), self.method.tolerance
        initial = state.initial[0], xp.where(state.steps == 1, scaled, state.initial[1])
        flat = gradient_is_small(norm, initial[0], tolerance)
        negligible, slight = judge_step(params, objective, promise, change)
        meager = abs(promise) < self.method.min_decrease * abs(objective) / 10
        reason = first_that_holds(
            (~(xp.isfinite(norm) & xp.isfinite(promise)), reasons.BAD_DERIVATIVE),
            (flat & gradient_is_small(scaled, initial[1], tolerance), reasons.SMALL_GRADIENT),
            (settled | meager, reasons.SMALL_DECREASE),
            (negligible, reasons.SMALL_STEP),
        )
        details = details | {"krylov_iterations": state.step.iterations}
        iterate = Iterate(params, objective, norm, reason, details)
        return state._replace(iterate=iterate, slight=slight, initial=initial, far=change > 1)


def _lengths(problem: Problem, params: PyTree, objective: Any, gradient: PyTree) -> PyTree:
    rough = functools.partial(rough_lengths, objective=objective, eps=tree.epsilon(params))
    return jax.tree.map(rough, Coordinates(problem, params).sizes, gradient)


def _scalars_on_host(state: State) -> State:
    if isinstance(state.steps, np.ndarray):
        return state
    iterate = Iterate(state.iterate.params, *on_host(state.iterate[1:]))
    memory = on_host(state.memory) if isinstance(state.memory, Dense) else state.memory
    step = Step(state.step.value, *on_host(state.step[1:]))
    return State(iterate, *state[1:4], memory, step, *on_host(state[6:]))


def _typed_like(new: Any, old: Any) -> Any:
    def cast(value: Any, like: Any) -> Any:
        if not isinstance(value, jax.Array):
            return np.asarray(value, like.dtype)
        return (
            value if value.dtype == like.dtype and not value.weak_type else value.astype(like.dtype)
        )

    return jax.tree.map(cast, new, old)
