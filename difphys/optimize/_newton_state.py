"""What Gauss-Newton and Newton carry from step to step, and the rules that dense and Krylov steps
share. The rules run on the host, or traced."""

from typing import NamedTuple

import jax
import numpy as np

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, Scalar, namespace
from difphys.core import Status, first_that_holds
from difphys.optimize._method import Iterate
from difphys.optimize._steps import Step, next_radius
from difphys.optimize._stopping import gradient_is_small, judge_step
from difphys.settings import Named

_MAX_TRIALS, _TRIALS_AT_ROUNDING = 40, 3
_PATIENCE = 8  # steps that a model may predict poorly before the other takes its place
_CRAWL = 1e-3  # of the objective; a step that gains more is not held against its model


class State(NamedTuple):
    iterate: Iterate
    state: PyTree
    adjoint: PyTree
    gradient: PyTree
    memory: (
        PyTree  # a `Dense` model; or for Krylov steps the parameters' scales, if those are needed
    )
    step: Step
    slight: Scalar  # whether the step is so small that rounding may hide its gain
    radius: Scalar
    initial: tuple[
        Scalar, Scalar
    ]  # the gradient's norm at the start, and that in the problem's units
    slow: Scalar  # whether the last step fell short of `min_decrease`
    full: Scalar  # whether the model is Newton's
    far: Scalar  # whether the step is longer than some parameter
    poor: Scalar  # how many steps this model has predicted poorly
    steps: Scalar
    length: Scalar  # the fraction of the step that is tried next
    trials: Scalar  # of this step so far; zero once one has been accepted, or none is left


class Rules(NamedTuple):
    """The options that decide a step."""

    tolerance: float | None
    min_decrease: float
    trust_region: bool
    may_switch: bool  # between Gauss-Newton's matrix and the Hessian
    own_curvature: bool  # whether the loss has a `curvature`

    def arrived(
        self, old: State, params: PyTree, objective: Scalar, gradient: PyTree, norm: Scalar
    ) -> tuple[State, Scalar, Scalar]:
        """The state at an accepted trial, still with the old step; whether the decrease has met
        its tolerance; and whether the model has predicted that less than exactly."""
        xp, first = namespace(objective), old.steps == 0
        decrease, least = old.iterate.objective - objective, self.min_decrease * abs(objective)
        gain, radius = decrease / old.step.predicted, old.radius
        if self.trust_region:
            radius = next_radius(radius, old.step.size, old.length, gain)
        details = {"step_length": xp.where(first, 0, old.length), "forward_solves": old.trials + 1}
        new = old._replace(
            iterate=Iterate(
                params, objective, norm, old.iterate.status, old.iterate.details | details
            ),
            gradient=gradient,
            radius=radius,
            initial=(xp.where(first, norm, old.initial[0]), old.initial[1]),
            slow=decrease < least,
            steps=old.steps + 1,
            length=xp.ones_like(old.length),
            trials=0 * old.trials,
        )
        if self.may_switch:
            new = self._with_model(
                new, ~first & ((old.trials > 0) | (abs(gain - 1) > 0.5)), decrease
            )
        # One step may gain little because it overshot, and then it had promised more.
        settled = new.slow & (old.slow | (old.step.predicted < least))
        return new, settled, abs(gain - 1) > tree.epsilon(params) ** tol.SLIGHT

    def _with_model(self, state: State, poor: Scalar, decrease: Scalar) -> State:
        """Gauss-Newton turns to the full Hessian where its matrix keeps mispredicting, and back.
        That of a loss with no `curvature` of its own may be zero, so it gets one chance."""
        xp = namespace(poor, state.full)
        suspect = ~state.full & (not self.own_curvature)
        count = state.poor + (poor & (suspect | (decrease < _CRAWL * abs(state.iterate.objective))))
        switch = count >= xp.where(suspect, 1, _PATIENCE)
        return state._replace(full=state.full ^ switch, poor=xp.where(switch, 0, count))

    def judged(self, state: State, settled: Scalar, scaled: Scalar, change: Scalar) -> State:
        """With the next step in place. `scaled` is the gradient's norm in the problem's own units,
        and `change` that step's size beside the parameters."""
        (params, objective, norm, _, details), predicted = state.iterate, state.step.predicted
        xp = namespace(scaled, state.steps)
        initial = state.initial[0], xp.where(state.steps == 1, scaled, state.initial[1])
        flat = gradient_is_small(norm, initial[0], self.tolerance)
        negligible, slight = judge_step(params, objective, predicted, change)
        meager = abs(predicted) < self.min_decrease * abs(objective) / 10
        reason = first_that_holds(
            (~(xp.isfinite(norm) & xp.isfinite(predicted)), Status.BAD_DERIVATIVE),
            (flat & gradient_is_small(scaled, initial[1], self.tolerance), Status.SMALL_GRADIENT),
            (settled | meager, Status.SMALL_DECREASE),
            (negligible, Status.SMALL_STEP),
        )
        details = details | {"krylov_iterations": state.step.iterations}
        iterate = Iterate(params, objective, norm, reason, details)
        return state._replace(iterate=iterate, slight=slight, initial=initial, far=change > 1)


def retreated(state: State, outcome: Scalar) -> State:
    """With a shorter step in place after a rejected trial, whose model had this `outcome`: the
    state to try that from, or to end with."""
    first, trials, (params, objective, *_) = state.steps == 0, state.trials + 1, state.iterate
    xp = namespace(trials, outcome)
    hopeful = ~first & (trials < xp.where(state.slight, _TRIALS_AT_ROUNDING, _MAX_TRIALS))
    hopeful &= state.length * state.step.predicted > tree.epsilon(params) * abs(objective)
    reason = first_that_holds(
        (hopeful, Status.RUNNING),
        (first & (outcome != Status.OK), outcome),
        (first, Status.BAD_OBJECTIVE),
        (state.slight, Status.ROUNDING_LEVEL),
        otherwise=Status.STALLED,
    )
    details: Named = dict.fromkeys(state.iterate.details, 0) | {"forward_solves": trials}
    iterate = state.iterate._replace(status=reason, details=details)
    return state._replace(iterate=iterate, trials=trials * hopeful)


def typed_like(new: PyTree, old: PyTree) -> PyTree:
    def cast(value: PyTree, like: PyTree) -> PyTree:
        if not isinstance(value, jax.Array):
            return np.asarray(value, like.dtype)
        return (
            value if value.dtype == like.dtype and not value.weak_type else value.astype(like.dtype)
        )

    return jax.tree.map(cast, new, old)
