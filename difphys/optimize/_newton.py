"""Gauss-Newton and Newton in the space of the parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from difphys._control import cond, namespace, on_host, while_loop
from difphys._errors import InputError
from difphys._sharding import is_split
from difphys.core._problem import Problem
from difphys.core._reduced import Reduced
from difphys.core._status import OK, first_that_holds
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize import _method as reasons
from difphys.optimize._coordinates import Coordinates
from difphys.optimize._dense_step import Dense, is_few
from difphys.optimize._kernels import Box, Kernels, Slope, Trial, attempt, differentiate, matrix, product
from difphys.optimize._krylov_step import Effort, krylov_direction
from difphys.optimize._method import Answer, Iterate, Method, Scrutiny
from difphys.optimize._prior_inverse import prior_inverse
from difphys.optimize._scales import find_scales, needs_scales
from difphys.optimize._steps import Step, is_sufficient, next_radius, shorter
from difphys.optimize._stopping import gradient_is_small, judge_step

_MAX_TRIALS, _TRIALS_AT_ROUNDING = 40, 3
_PATIENCE = 3  # steps that a model may predict poorly before the other takes its place


class _State(NamedTuple):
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
    poor: Any  # how many steps this model has predicted poorly
    steps: Any


class _Search(NamedTuple):
    state: _State
    length: Any
    trials: Any
    done: Any


class _NewtonType(Method):
    """A step searches along the last direction, then finds the next one at the point reached, so
    that each factorization serves the trial, the gradient and the Hessian."""

    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)
    min_decrease: float = eqx.field(default=0.0, static=True, kw_only=True)
    max_steps: int = eqx.field(default=1000, static=True, kw_only=True)
    globalization: Literal["line-search", "trust-region"] | None = eqx.field(
        default=None, static=True, kw_only=True
    )
    dense: bool | None = eqx.field(default=None, static=True, kw_only=True)
    preconditioner: Callable[[Reduced], Callable[[PyTree], PyTree]] | None = eqx.field(
        default=None, kw_only=True
    )
    max_krylov_iterations: int = eqx.field(default=500, static=True, kw_only=True)
    needs_trajectory: ClassVar[bool] = False
    _full: ClassVar[bool]

    def __check_init__(self) -> None:
        if self.globalization not in (None, "line-search", "trust-region"):
            raise InputError(
                f'globalization is "line-search" or "trust-region", not {self.globalization!r}.'
            )

    def prepare(self, problem: Problem, params: PyTree) -> Self:
        prior, method = problem.regularizer, super().prepare(problem, params)
        provided = self.preconditioner is not None or hasattr(prior, "precondition")
        if prior is None or provided or self._is_dense(problem, params) or is_split((problem, params)):
            return method
        return dataclasses.replace(method, preconditioner=prior_inverse(prior, params))

    def _is_dense(self, problem: Problem, params: PyTree) -> bool:
        if self.dense is not None:
            return self.dense
        return self.preconditioner is None and is_few(problem, params)

    @property
    def _stops_early(self) -> bool:
        return self.tolerance is not None or self.min_decrease > 0

    def init(self, problem: Problem, params: PyTree) -> _State:
        def first_order(m: PyTree) -> tuple:
            trial = attempt(problem, m, m, 0, m)
            return trial.objective, trial.point.state, differentiate(problem, trial.point).adjoint

        value, state, adjoint = tree.zeros_like(jax.eval_shape(first_order, params))
        zero, no, step = jnp.int32(0), jnp.array(False), Step.zero(params)
        iterate = Iterate.unevaluated(
            params, value.dtype, step_length=value, forward_solves=zero, krylov_iterations=zero
        )
        memory = None
        if self._is_dense(problem, params):
            memory = Dense.blank(Box.of(problem, params))
        elif needs_scales(problem.regularizer, self.preconditioner):
            memory = step.value
        infinity = jnp.full_like(step.size, jnp.inf)
        rules = no, infinity, (infinity, infinity), no, no | self._full, zero, zero
        return _State(iterate, state, adjoint, step.value, memory, step, *rules)

    def stepper(self, kernels: Kernels) -> Callable[[_State], _State]:
        return functools.partial(self._step, kernels)

    def step(self, problem: Problem, state: _State) -> _State:
        return self._step(Kernels(problem, state.iterate.params), state)

    @np.errstate(all="ignore")
    def _step(self, kernels: Kernels, state: _State) -> _State:
        state = _scalars_on_host(state)

        def search(s: _Search) -> _Search:
            old = s.state
            trial = kernels(attempt, old.iterate.params, old.step.value, s.length, old.gradient)
            trial = Trial(trial.point, *on_host(trial[1:]))
            lower = is_sufficient(trial.objective, old.iterate.objective, trial.slope)
            # Arriving inside the loop spares it, when traced, from carrying the factors.
            new = cond(
                lower & (trial.status == OK),
                lambda: self._arrive(kernels, s, trial),
                lambda: self._retreat(s, trial, shorter(s.length, trial.objective, old.iterate.objective, trial.slope)),
            )
            return new._replace(trials=s.trials + 1)

        start = _Search(state, np.ones((), state.radius.dtype), np.int32(0), np.False_)
        end = while_loop(lambda s: ~s.done, search, start)
        details = {**end.state.iterate.details, "forward_solves": end.trials}
        return end.state._replace(iterate=end.state.iterate._replace(details=details))

    def _retreat(self, s: _Search, trial: Trial, length: Any) -> _Search:
        """After a trial that is rejected: a shorter step, or the end."""
        old = s.state
        first, (params, objective, *_) = old.steps == 0, old.iterate
        new, promise = old, length * old.step.promise
        if isinstance(old.memory, Dense) and self.globalization != "line-search":
            radius = length * old.step.size
            step = old.memory.step(params, old.gradient, objective, radius)
            new, promise, length = old._replace(step=step, radius=radius), step.promise, s.length
        xp = namespace(promise, first)
        limit = xp.where(old.slight, _TRIALS_AT_ROUNDING, _MAX_TRIALS)
        hopeless = first | (s.trials + 1 >= limit) | ~(promise > tree.epsilon(params) * abs(objective))
        reason = first_that_holds(
            (~hopeless, reasons.RUNNING),
            (trial.status != OK, trial.status),
            (first, reasons.BAD_OBJECTIVE),
            (old.slight, reasons.ROUNDING_LEVEL),
            otherwise=reasons.STALLED,
        )
        details = dict.fromkeys(old.iterate.details, 0)
        new = new._replace(iterate=old.iterate._replace(status=reason, details=details))
        return _typed_like(_Search(new, length, s.trials, hopeless), s)

    def _arrive(self, kernels: Kernels, s: _Search, trial: Trial) -> _Search:
        old, objective, slope = s.state, trial.objective, kernels(differentiate, trial.point)
        xp, norm, first = namespace(objective), on_host(slope.norm), old.steps == 0
        decrease = old.iterate.objective - objective
        gain = decrease / old.step.promise
        radius = old.radius
        if self.globalization == "trust-region" or (
            isinstance(old.memory, Dense) and self.globalization is None
        ):
            radius = next_radius(radius, old.step.size, s.length, gain)
        least = self.min_decrease * abs(objective)
        details = {"step_length": xp.where(first, 0, s.length), "forward_solves": 0, "krylov_iterations": 0}
        new = old._replace(
            iterate=Iterate(trial.point.params, objective, norm, reasons.RUNNING, details),
            state=trial.point.state,
            adjoint=slope.adjoint,
            gradient=slope.gradient,
            radius=radius,
            initial=(xp.where(first, norm, old.initial[0]), old.initial[1]),
            slow=decrease < least,
            steps=old.steps + 1,
        )
        new = self._with_model(kernels.problem, new, ~first & ((s.trials > 0) | (abs(gain - 1) > 0.5)), decrease)
        # One step may gain little because it overshot, and then it had promised more.
        settled = new.slow & (old.slow | (old.step.promise < least))
        if isinstance(old.memory, Dense):
            new, scaled, change = self._dense(kernels, new, trial, slope)
            leapt = new.memory.has_leapt(old.memory, old.step.value) & ~old.slight
        else:
            # Rather than a last long solve, which would only show that nothing is left to gain.
            expected = 10 * old.step.promise * (norm / old.iterate.gradient_norm) ** 2
            spent = ~first & (s.length == 1) & judge_step(trial.point.params, objective, expected, 1)[0]
            skip = settled | (spent & (not self._stops_early))
            new, scaled, change = self._krylov(kernels, new, trial, slope, skip)
            leapt = False
        new = self._judged(new, settled, scaled, change)
        return cond(
            leapt,
            lambda: self._retreat(s, trial, s.length / 4),
            lambda: _typed_like(s._replace(state=new, done=True), s),
        )

    def _with_model(self, problem: Problem, state: _State, poor: Any, decrease: Any) -> _State:
        """Gauss-Newton turns to the full Hessian where its own matrix keeps mispredicting. That of
        a loss with no `curvature` of its own may be zero, so it gets one chance."""
        if not self._may_switch(problem):
            return state
        xp, own = namespace(poor, state.full), hasattr(problem.loss, "curvature")
        crawling = decrease < 1e-3 * abs(state.iterate.objective)
        count = state.poor + (poor & (crawling | ((not own) & ~state.full)))
        switch = count >= xp.where(state.full | own, _PATIENCE, 1)
        return state._replace(full=state.full ^ switch, poor=xp.where(switch, 0, count))

    def _may_switch(self, problem: Problem) -> bool:
        by_hand = problem.adjoint is not None and problem.adjoint.gauss_newton is not None
        return not (self._full or by_hand or (self._stops_early and hasattr(problem.loss, "curvature")))

    def _by_model(self, kernels: Kernels, state: _State, kernel: Callable, *arrays: Any, **options: Any) -> Any:
        def own() -> Any:
            return kernels(kernel, *arrays, full=self._full, **options)

        if not self._may_switch(kernels.problem):
            return own()
        return cond(state.full, lambda: kernels.second_order(kernel, *arrays, **options), own)

    def _dense(self, kernels: Kernels, state: _State, trial: Trial, slope: Slope) -> tuple:
        params, gradient = state.iterate.params, state.gradient

        def in_basis(basis: Any) -> Any:
            return on_host(self._by_model(kernels, state, matrix, trial.point, slope, basis))

        dense = state.memory.moved(params, gradient, in_basis, refine=True)
        step = dense.step(params, gradient, trial.objective, state.radius)
        new = state._replace(memory=dense, step=step)
        return new, dense.scaled_norm(params, gradient), dense.relative_size(params, step.value)

    def _krylov(self, kernels: Kernels, state: _State, trial: Trial, slope: Slope, skip: Any) -> tuple:
        def rescale() -> PyTree:
            times = functools.partial(self._by_model, kernels, state, product, trial.point, slope)
            return find_scales(times, state.memory, kernels(_sizes, state.iterate.params))

        scales = state.memory
        if scales is not None:
            due = (state.steps & (state.steps - 1) == 0) | (state.steps % 16 == 0)
            scales = cond(due & ~skip, rescale, lambda: state.memory)
        flat = gradient_is_small(state.iterate.gradient_norm, state.initial[0], self.tolerance)
        limits = self.tolerance or 0, state.radius, state.initial[1]
        effort = Effort(skip, flat, *(namespace(x).asarray(x, state.radius.dtype) for x in limits), self.max_krylov_iterations)
        arrays = trial.point, slope, state.step.value, scales, effort
        step, *sizes = self._by_model(kernels, state, krylov_direction, *arrays, preconditioner=self.preconditioner)
        return state._replace(memory=scales, step=Step(step.value, *on_host(step[1:]))), *on_host(sizes)

    def _judged(self, state: _State, settled: Any, scaled: Any, change: Any) -> _State:
        """`scaled` is the gradient's norm in the problem's own units, and `change` the next step's
        size beside the parameters."""
        (params, objective, norm, _, details), promise = state.iterate, state.step.promise
        xp = namespace(scaled, state.steps)
        initial = state.initial[0], xp.where(state.steps == 1, scaled, state.initial[1])
        flat = gradient_is_small(norm, initial[0], self.tolerance)
        negligible, slight = judge_step(params, objective, promise, change)
        reason = first_that_holds(
            (~xp.isfinite(norm + promise), reasons.BAD_DERIVATIVE),
            (flat & gradient_is_small(scaled, initial[1], self.tolerance), reasons.SMALL_GRADIENT),
            (settled | (abs(promise) < self.min_decrease * abs(objective) / 10), reasons.SMALL_DECREASE),
            (negligible, reasons.SMALL_STEP),
        )
        details = details | {"krylov_iterations": state.step.iterations}
        iterate = Iterate(params, objective, norm, reason, details)
        return state._replace(iterate=iterate, slight=slight, initial=initial)

    def scrutiny(self, problem: Problem, state: _State, gained: float) -> Scrutiny | None:
        objective, reason = abs(float(state.iterate.objective)), int(state.iterate.status)
        stationary = float(state.iterate.gradient_norm) == 0 and objective > 0
        if self._stops_early and not (isinstance(state.memory, Dense) or stationary):
            return None
        leeway = max(10 * self.min_decrease * objective, (self.tolerance or 0) * gained)
        return Scrutiny(leeway, reason != reasons.SMALL_DECREASE, self.preconditioner, self.dense)

    def answer(self, problem: Problem, state: _State) -> Answer:
        return Answer(state.iterate.params, state.state, state.adjoint, state.iterate.objective)


def _sizes(problem: Problem, params: PyTree) -> PyTree:
    return Coordinates(problem, params).sizes


def _scalars_on_host(state: _State) -> _State:
    iterate = Iterate(state.iterate.params, *on_host(state.iterate[1:]))
    memory = on_host(state.memory) if isinstance(state.memory, Dense) else state.memory
    step = Step(state.step.value, *on_host(state.step[1:]))
    return _State(iterate, *state[1:4], memory, step, *on_host(state[6:]))


def _typed_like(new: PyTree, old: PyTree) -> PyTree:
    def cast(value: Any, like: Any) -> Any:
        if isinstance(value, jax.Array):
            return value if value.dtype == like.dtype and not value.weak_type else value.astype(like.dtype)
        return np.asarray(value, like.dtype)

    return jax.tree.map(cast, new, old)


class GaussNewton(_NewtonType):
    """Gauss-Newton, the default method: Newton's without the residual's second derivatives.

    Args:
        tolerance: stop once the gradient's norm has fallen by this factor. By default the method
            goes on until a step would change nothing, to near working precision.
        min_decrease: also stop once two steps in a row have each lowered the objective by less
            than this fraction of it, or one that had promised no more; or once the next step
            promises less than a tenth of that.
        max_steps: the limit on steps.
        globalization: "line-search" (Armijo) or "trust-region". By default dense steps use a
            trust region and Krylov steps a line search.
        dense: whether to form the matrix rather than run CG on its products. By default it is
            formed for up to 100 parameters, unless there is a preconditioner.
        preconditioner: `preconditioner(reduced)` returns a function that applies an approximate
            inverse of the matrix. By default the regularizer's `precondition`, if it has one;
            or its curvature, if that is sparse and couples neighbors; or else the inverse of the
            problem's inner product.
        max_krylov_iterations: the limit on the iterations of one run of CG. A step that meets
            bounds takes up to six runs.
    """

    _full: ClassVar[bool] = False


class Newton(_NewtonType):
    """Newton's method with the full Hessian, and the options of `GaussNewton`.

    It converges faster where the misfit stays large, and is less sure far from the answer.
    """

    _full: ClassVar[bool] = True
