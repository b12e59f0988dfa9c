"""What a method provides to the driver."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from difphys.base import OFTEN, PyTree, Scalar
from difphys.core import Problem, Reduced, Status
from difphys.errors import InputError
from difphys.optimize._kernels import ProblemKernels


def traced_option(value: float | None) -> Scalar | None:
    """As an array, so that a compiled step serves for other values too."""
    return None if value is None else np.asarray(value, float)


class Iterate(NamedTuple):
    """Where a method stands. `details` holds scalars for the history."""

    params: PyTree
    objective: Array
    gradient_norm: Array
    status: Array
    details: dict[str, Array]

    @classmethod
    def unevaluated(cls, params: PyTree, dtype: DTypeLike, **details: Array) -> "Iterate":
        infinity = jnp.full((), jnp.inf, dtype)
        return cls(params, infinity, infinity, jnp.int32(Status.RUNNING), details)


class Answer(NamedTuple):
    """The best point, with the whole state and its multiplier.

    Under constraints it has theirs too. `violated` describes the worst one that does not hold.
    """

    params: PyTree
    state: PyTree
    adjoint: PyTree
    objective: Array
    multipliers: tuple[PyTree, ...] = ()
    violated: str | None = None

    @classmethod
    def at(cls, problem: Problem, params: PyTree) -> "Answer":
        reduced = Reduced(problem, params)
        return cls(params, reduced.linearization.state, reduced.adjoint, reduced.value)


class Finding(NamedTuple):
    """`status` is OK for a minimum, or else why not. With `lower` parameters the fit can go on."""

    status: Status
    answer: Answer | None = None
    lower: PyTree = None


class OwnSolution(NamedTuple):
    """From a method whose state satisfies the equations, though solving them may not lead to it."""

    objective: float
    gained: float  # since the start
    guessed: bool  # whether the user has chosen among the solutions


class Verification(NamedTuple):
    """How the point at which a method has stopped is to be verified."""

    leeway: float = 0.0  # the decrease that the user's own rule for stopping leaves undone
    thorough: bool = True  # or else only Newton's step is tried
    preconditioner: Callable | None = None  # as `GaussNewton` takes these two
    dense: bool | None = None
    known: PyTree = None  # the point's `Evaluation` with Gauss-Newton's model, if the method has it
    own: OwnSolution | None = None


class Method(eqx.Module):
    """`init` and `step` can be traced, and pass on a PyTree with an `iterate` field.

    The first step evaluates the start and does not move.
    """

    max_steps: eqx.AbstractVar[int]
    needs_trajectory: ClassVar[bool] = True  # or else it asks only for `Reduced`
    solves_model: ClassVar[bool] = True  # or else it works also where the model cannot be solved
    keeps_constraints: ClassVar[bool] = False

    @property
    def expected_steps(self) -> int:
        """Of all fits, which says how far a compiled `step` is worth optimizing."""
        return OFTEN

    def solves_per_step(self, params: PyTree) -> int:
        """With one Jacobian of the model, by which a large model's solver is chosen."""
        return 2

    def prepare(self, problem: Problem, params: PyTree) -> Self:
        """On the host, before `init`: the method with its analysis of this problem done."""
        if problem.constraints and not self.keeps_constraints:
            name = type(self).__name__
            if len(problem.constraints) == 1 and problem.state_bounds is not None:
                raise InputError(
                    f"{name} cannot keep bounds on the state. Use AllAtOnce(), or give no method."
                )
            raise InputError(
                f"{name} cannot keep constraints. Give no method, or use AugmentedLagrangian() or "
                "MMA()."
            )
        self.validate(problem, params)
        return self

    def validate(self, problem: Problem, params: PyTree) -> None:
        """Raise an error that names another method, if this one does not suit the problem."""

    @abc.abstractmethod
    def init(self, problem: Problem, params: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def step(self, problem: Problem, state: PyTree) -> PyTree: ...

    def identity(self, params: PyTree) -> dict[str, str]:
        """What tells its checkpoints from others besides its numeric and named options. A name
        that a checkpoint lacks is not compared."""
        return {}

    def stepper(self, kernels: ProblemKernels) -> Callable[[PyTree], PyTree] | None:
        """`step` as a function that runs on the host; None if it is to be compiled whole."""
        return None

    def candidate(self, state: PyTree) -> tuple[PyTree, Scalar]:
        """The parameters that the method holds to be best, and its objective there."""
        return state.iterate.params, state.iterate.objective

    def verification(self, problem: Problem, state: PyTree, gained: float) -> Verification | None:
        """Once the method has stopped, with the objective lower by `gained` than at the start. None
        leaves the verdict to the method."""
        return Verification()

    def verdict(self, kernels: ProblemKernels, state: PyTree, start: PyTree) -> Finding | None:
        """In place of `verification`, which knows nothing of constraints."""
        return None

    def evaluation(self, state: PyTree) -> PyTree:
        """The `Evaluation` of the present point, if the method has a dense model there."""
        return None

    def restarted(self, fresh: PyTree, old: PyTree) -> PyTree:
        """The state from `init` at a lower point, with what outlasts the `old` one."""
        return fresh

    def answer(self, problem: Problem, state: PyTree) -> Answer:
        """Called on the host, once, after at least one finite objective."""
        return Answer.at(problem, self.candidate(state)[0])
