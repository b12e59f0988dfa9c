"""What the two constrained methods have in common."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from difphys import tree
from difphys.base import PyTree, is_split, is_tracing
from difphys.core import Problem, Status
from difphys.errors import InputError
from difphys.optimize._constrained._kkt import Residuals, Yardsticks, answer_at, residuals
from difphys.optimize._constrained._local import Products
from difphys.optimize._constrained._program import Evaluated, NonlinearProgram
from difphys.optimize._constrained._refutation import is_misjudged, less_violated, lower_point
from difphys.optimize._constrained._scaling import Scales
from difphys.optimize._kernels import ProblemKernels
from difphys.optimize._method import Answer, Finding, Iterate, Method
from difphys.optimize._newton_state import typed_like


class ConstrainedMethod(Method):
    """Its state has the `multipliers` of all rows."""

    tolerance: eqx.AbstractVar[float | None]
    needs_trajectory: ClassVar[bool] = False
    keeps_constraints: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(f"The tolerance must lie between 0 and 1, but is {self.tolerance}.")

    def validate(self, problem: Problem, params: PyTree) -> None:
        problem._rows(params)
        if is_split(params):
            raise InputError(
                f"{type(self).__name__} keeps the parameters on the host, so they cannot be split "
                "over devices. The model's own arrays can."
            )

    @abc.abstractmethod
    def _advance(self, program: NonlinearProgram, state: PyTree, known: PyTree) -> tuple:
        """The next state, and what is known of its point. `known` is None after a checkpoint."""

    @abc.abstractmethod
    def _yardsticks(self, program: NonlinearProgram, state: PyTree) -> Yardsticks: ...

    @abc.abstractmethod
    def _curvature(self, at: Evaluated, state: PyTree) -> tuple[Products, Scales] | None:
        """The second derivatives with which a point is examined, unless they cost too much."""

    def _program(self, kernels: ProblemKernels, params: PyTree) -> NonlinearProgram:
        """The one on which it steps."""
        return NonlinearProgram(kernels, params)

    def stepper(self, kernels: ProblemKernels) -> Callable[[PyTree], PyTree]:
        program: NonlinearProgram | None = None
        last = known = None

        @np.errstate(all="ignore")
        def step(state: PyTree) -> PyTree:
            nonlocal program, last, known
            program = program or self._program(kernels, state.iterate.params)
            # Handed over, so that the old point's factors can be freed during the step.
            given, known = [known if state is last else None], None
            new, known = self._advance(program, in_double(state), given.pop())
            last = typed_like(new, state)
            return last

        return step

    def step(self, problem: Problem, state: PyTree) -> PyTree:
        if is_tracing():
            raise InputError(
                f"{type(self).__name__} decides on the host, so its step is no single program that "
                "could be compiled or measured."
            )
        return self.stepper(ProblemKernels(problem, state.iterate.params))(state)

    def restarted(self, fresh: PyTree, old: PyTree) -> PyTree:
        """With a sturdier model it goes on where it was."""
        goes_on = Status(int(old.iterate.status)).is_model_failure
        return old._replace(iterate=old.iterate._replace(status=np.int32(0))) if goes_on else fresh

    def _verified(self, kernels: ProblemKernels, state: PyTree) -> tuple:
        """The model is solved anew, and the Lagrangian's gradient comes from its own adjoint."""
        program, state = NonlinearProgram(kernels, state.iterate.params), in_double(state)
        at = program.at(state.iterate.params)
        lagrangian = at.pulled(1.0, state.multipliers)
        gradients = at.of_objective.gradient, lagrangian.gradient
        found = residuals(at, *gradients, state.multipliers, self._yardsticks(program, state))
        return at, found, answer_at(at, lagrangian, found)

    @np.errstate(all="ignore")
    def verdict(self, kernels: ProblemKernels, state: PyTree, start: PyTree) -> Finding:
        at, found, answer = self._verified(kernels, state)
        if at.status != Status.OK:
            return Finding(at.status)
        infeasible = state.iterate.status == Status.INFEASIBLE
        if not (found.hold or infeasible):
            return Finding(Status.STALLED, answer)
        state, lower = in_double(state), None
        against = self._yardsticks(at.program, state)
        if infeasible:
            lower = less_violated(at, state.multipliers, against.lengths)
            return Finding(Status.INFEASIBLE, answer, lower)
        if is_misjudged(at):
            return Finding(Status.UNCONFIRMED, answer, at.params)
        if (curvature := self._curvature(at, state)) is not None:
            lower = lower_point(*curvature, self.tolerance, at.x - at.program.coordinates(start))
        return Finding(Status.OK if lower is None else Status.UNCONFIRMED, answer, lower)

    def answer(self, problem: Problem, state: PyTree) -> Answer:
        return self._verified(ProblemKernels(problem, state.iterate.params), state)[2]


def in_double(state: PyTree) -> PyTree:
    """On the host, but for the parameters."""

    def convert(leaf: PyTree) -> np.ndarray:
        return np.asarray(leaf, float if leaf.dtype.kind == "f" else None)

    new = jax.tree.map(convert, state._replace(iterate=state.iterate._replace(params=None)))
    return new._replace(iterate=new.iterate._replace(params=state.iterate.params))


def unevaluated(params: PyTree, *counts: str) -> Iterate:
    zero = jnp.zeros((), tree.dtype(params))
    details = dict.fromkeys(("forward_solves", *counts), jnp.int32(0))
    return Iterate.unevaluated(params, zero.dtype, violation=zero, stationarity=zero, **details)


def iterate_at(
    at: Evaluated, lagrangian: np.ndarray, found: Residuals, status: Status, **counts: int
) -> Iterate:
    details: PyTree = {"violation": found.violation, "stationarity": found.stationarity, **counts}
    numbers: PyTree = at.objective, np.linalg.norm(at.projected(lagrangian)), status
    return Iterate(at.params, numbers[0], numbers[1], numbers[2], details)


def ended(state: PyTree, status: Status, solves: int) -> PyTree:
    """Where it was, after a step that found no point to go to."""
    details = state.iterate.details | {"forward_solves": solves}
    return state._replace(iterate=state.iterate._replace(status=status, details=details))
