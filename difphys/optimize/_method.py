"""What a method provides to the driver, and the reasons for which a fit ends."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from difphys._errors import InputError
from difphys._programs import OFTEN
from difphys.core import _status as model_status
from difphys.core._problem import Problem
from difphys.core._reduced import Reduced
from difphys.linalg._tree import PyTree
from difphys.optimize._kernels import ProblemKernels

# Numbered after the model's failures, which also end a fit when they happen at its start.
RUNNING = model_status.OK
SMALL_GRADIENT, SMALL_STEP, ROUNDING_LEVEL, SMALL_DECREASE = range(10, 14)
STALLED, BAD_OBJECTIVE, BAD_DERIVATIVE, OUT_OF_STEPS, STOPPED, UNSOLVED_STEP = range(20, 26)
INTERRUPTED, PLATEAU, UNCONFIRMED, CANCELLATION, UNDERFLOW = range(26, 31)

CONVERGED = (SMALL_GRADIENT, SMALL_STEP, ROUNDING_LEVEL, SMALL_DECREASE)
# Those that no other way to solve the model would change.
FINAL = (*CONVERGED, PLATEAU, CANCELLATION, UNDERFLOW)
MESSAGES = {
    **model_status.MESSAGES,
    SMALL_GRADIENT: "the gradient met its tolerance",
    SMALL_STEP: "a further step would change neither the objective nor the parameters",
    ROUNDING_LEVEL: "the objective cannot be lowered beyond its rounding error",
    SMALL_DECREASE: "the decrease of the objective per step met its tolerance",
    STALLED: (
        "no step lowers the objective; the model may fail or be rough nearby, "
        "or a derivative may be wrong (run `difphys.check`)"
    ),
    BAD_OBJECTIVE: "the objective diverged: it or its gradient is NaN or infinite",
    BAD_DERIVATIVE: (
        "a derivative is not finite: the model is not differentiable here, as at a root or a "
        "power of zero, or its Jacobian is singular, or a linear solve failed"
    ),
    OUT_OF_STEPS: "the limit on steps was reached; raise the method's `max_steps`",
    UNSOLVED_STEP: (
        "the step's linear system could not be solved; raise `max_krylov_iterations`, or try the "
        "other `preconditioner` or GaussNewton()"
    ),
    PLATEAU: (
        "the objective is flat here, and has no minimum nearby: a parameter has run off to where "
        "the data no longer see it, or they see none; try another start, bounds or a prior"
    ),
    UNCONFIRMED: (
        "the method keeps stopping short of points that are lower; the objective may be rough, "
        "or have no minimum, or a derivative may be wrong (run `difphys.check`)"
    ),
    CANCELLATION: (
        "the parameters' effects cancel so nearly that rounding hides the answer; subtract a "
        "reference from inputs that lie far from zero, such as time stamps"
    ),
    UNDERFLOW: (
        "the objective is too small for floating point; scale it up, as by a `noise` of the "
        "data's size"
    ),
    STOPPED: "the callback stopped the fit",
    INTERRUPTED: "the fit was interrupted, and this is its best point so far",
}


def explain(reason: int, params: PyTree) -> str:
    if reason in (*CONVERGED, OUT_OF_STEPS, STOPPED, INTERRUPTED):
        return MESSAGES[reason]
    return model_status.explain(reason, params, MESSAGES)


class Iterate(NamedTuple):
    """Where a method stands. `details` holds scalars for the history."""

    params: PyTree
    objective: Array
    gradient_norm: Array
    status: Array
    details: dict[str, Array]

    @classmethod
    def unevaluated(cls, params: PyTree, dtype: Any, **details: Array) -> "Iterate":
        infinity = jnp.full((), jnp.inf, dtype)
        return cls(params, infinity, infinity, jnp.int32(RUNNING), details)


class Answer(NamedTuple):
    """The best point, with the whole state and its multiplier."""

    params: PyTree
    state: PyTree
    adjoint: PyTree
    objective: Array

    @classmethod
    def at(cls, problem: Problem, params: PyTree) -> "Answer":
        reduced = Reduced(problem, params)
        return cls(params, reduced.linearization.state, reduced.adjoint, reduced.value)


class Own(NamedTuple):
    """From a method whose state satisfies the equations, though solving them may not lead to it."""

    objective: float
    gained: float  # since the start
    guessed: bool  # whether the user has chosen among the solutions


class Scrutiny(NamedTuple):
    """How the point at which a method has stopped is to be verified."""

    leeway: float = 0.0  # the decrease that the user's own rule for stopping leaves undone
    thorough: bool = True  # or else only Newton's step is tried
    preconditioner: Any = None  # as `GaussNewton` takes these two
    dense: bool | None = None
    known: Any = None  # the point's `Survey` with Gauss-Newton's model, if the method has it
    own: Own | None = None


class Method(eqx.Module):
    """`init` and `step` can be traced, and pass on a PyTree with an `iterate` field.

    The first step evaluates the start and does not move.
    """

    max_steps: eqx.AbstractVar[int]
    needs_trajectory: ClassVar[bool] = True  # or else it asks only for `Reduced`
    solves_model: ClassVar[bool] = True  # or else it works also where the model cannot be solved

    @property
    def expected_steps(self) -> int:
        """Of all fits, which says how far a compiled `step` is worth optimizing."""
        return OFTEN

    def prepare(self, problem: Problem, params: PyTree) -> Self:
        """On the host, before `init`: the method with its analysis of this problem done."""
        if problem.state_bounds is not None:
            raise InputError(
                f"{type(self).__name__} cannot keep bounds on the state. Use AllAtOnce()."
            )
        self.validate(problem, params)
        return self

    def validate(self, problem: Problem, params: PyTree) -> None:
        """Raise an error that names another method, if this one does not suit the problem."""

    @abc.abstractmethod
    def init(self, problem: Problem, params: PyTree) -> Any: ...

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any: ...

    def stepper(self, kernels: ProblemKernels) -> Callable[[Any], Any] | None:
        """`step` as a function that runs on the host; None if it is to be compiled whole."""
        return None

    def candidate(self, state: Any) -> tuple[PyTree, Any]:
        """The parameters that the method holds to be best, and its objective there."""
        return state.iterate.params, state.iterate.objective

    def scrutiny(self, problem: Problem, state: Any, gained: float) -> Scrutiny | None:
        """Once the method has stopped, with the objective lower by `gained` than at the start. None
        leaves the verdict to the method."""
        return Scrutiny()

    def survey(self, state: Any) -> Any:
        """The `Survey` of the present point, if the method has a dense model there."""
        return None

    def restarted(self, fresh: Any, old: Any) -> Any:
        """The state from `init` at a lower point, with what outlasts the `old` one."""
        return fresh

    @abc.abstractmethod
    def answer(self, problem: Problem, state: Any) -> Answer:
        """Called on the host, once, after at least one finite objective."""
