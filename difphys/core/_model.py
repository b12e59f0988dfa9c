"""What every kind of model provides, to users and to the derivatives built on it."""

import abc
import operator
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
from jax import Array

from difphys._control import is_tracing, on_host
from difphys._errors import ConvergenceWarning
from difphys._programs import Kernels, kernel
from difphys._sharding import Layout, Unconstrained
from difphys.core import _status as status
from difphys.core._equation import Equation, Shift
from difphys.core._host import HostFactors
from difphys.core._inputs import Transformable, as_floats, is_concrete
from difphys.core._plan import shapes_of
from difphys.linalg import SparseMatrix
from difphys.linalg._solver import LinearSolution
from difphys.linalg._tree import PyTree


class Solution(eqx.Module):
    """A model's state, and whether it was found. The state is not finite where it was not."""

    state: PyTree
    _status: Array

    @property
    def success(self) -> Array:
        return self._status == status.OK

    @property
    def message(self) -> str:
        return status.explain(int(self._status), self.state)


class Point(NamedTuple):
    """A whole state (every step of an evolution), with what solves at that point reuse."""

    state: PyTree
    params: PyTree
    factors: PyTree
    shift: Shift | None = None

    @property
    def is_on_host(self) -> bool:
        """Whether its arrays are NumPy's, and only code that is not compiled can use its factors."""
        return isinstance(self.factors, HostFactors)

    def placed(self, values: PyTree) -> PyTree:
        """Where this point's own arrays are."""
        return on_host(values) if self.is_on_host else values


Forward = Callable[[PyTree], tuple[Point, Array]]


class Model(Transformable):
    """Equations `R(u, m) = 0` for a whole state `u`, of which callers may see only a part."""

    _prepared_for: Any = eqx.field(default=None, static=True, kw_only=True, repr=False)

    def __call__(self, m: PyTree) -> PyTree:
        """The state for parameters `m`, or NaN (infinity, on overflow) if it cannot be found."""
        solution = self.solve(m)
        warn_on_failure(solution._status, solution.state)
        return solution.state

    def solve(self, m: PyTree) -> Solution:
        """Like a call, with the cause of a failure as a value."""
        m = as_floats(m, "The parameters")
        return Solution(*self.prepare(m)._attempt(lambda model: visible_state(model, m), m)[1])

    def prepare(self, m: PyTree) -> Self:
        """A copy that holds its sparsity and solver analysis for parameters shaped like `m`.

        Calls do this by themselves. Doing it first and passing the copy through `jit` keeps the
        index tables of a large model out of the compiled program.
        """
        m = as_floats(m, "The parameters")
        shapes = shapes_of(m)
        if self._prepared_for == shapes:
            return self
        copy = self._prepare(m)
        object.__setattr__(copy, "_prepared_for", shapes)  # `tree_at` cannot reach a static field
        return copy

    def describe(self, m: PyTree) -> str:
        """What was found and chosen for parameters like `m`: the Jacobian's sparsity, the linear
        solver and the reason for it, and how much of a run in time is stored."""
        m = as_floats(m, "The parameters")
        return "\n".join(self.prepare(m)._describe(m))

    @abc.abstractmethod
    def _describe(self, m: PyTree) -> list[str]: ...

    @abc.abstractmethod
    def _prepare(self, m: PyTree) -> Self:
        """A new object with the analysis done."""

    @abc.abstractmethod
    def _solve(self, m: PyTree) -> Solution:
        """What callers see, differentiably."""

    @abc.abstractmethod
    def _forward(self, m: PyTree) -> tuple[Point, Array]:
        """The solved point and its status."""

    def _whole_shapes(self, m: PyTree) -> PyTree:
        """Those of the whole state."""
        return jax.eval_shape(lambda m: forward(self, m)[0].state, m)

    @property
    def _shares_forward(self) -> bool:
        """Whether `_forward` costs no more than `_solve`, so that one program serves for both."""
        return False

    def _on_host(self) -> "Forward | None":
        """`_forward` with Newton's method and the factorization on the host, if that suits."""
        return None

    def _hasty(self) -> Self:
        """This prepared model without its fallbacks, for a caller that sees whether it fails."""
        return self._with_equations(Equation.hasty)

    def _sturdier(self, outcome: Any) -> Self:
        """The model to try after this outcome; itself if there is none, or no need. A traced
        outcome might be any failure, except that pivoting is chosen only on the host."""
        code = int(outcome) if is_concrete(outcome) else status.NEWTON_FAILED
        if code in (status.OK, status.WRONG_PATTERN):
            return self
        return self._with_equations(lambda equation: equation.sturdier(code))

    def _with_equations(self, change: Callable[[Equation], Equation]) -> Self:
        nodes, structure = jax.tree.flatten(self, lambda node: isinstance(node, Equation))
        new = [change(node) if isinstance(node, Equation) else node for node in nodes]
        return self if all(map(operator.is_, new, nodes)) else jax.tree.unflatten(structure, new)

    def _attempt(self, solve: Callable[[Self], tuple], m: PyTree) -> tuple[Self, tuple]:
        """`solve(model)`, which ends in a status, with as few fallbacks as it needs; and the model
        that gave it."""
        model = self._hasty() if is_concrete((self, m)) else self
        while True:
            outcome = solve(model)
            if (sturdier := model._sturdier(outcome[-1])) is model:
                return model, outcome
            model = sturdier

    def _visible(self, state: PyTree) -> PyTree:
        return state

    def _reported(self, m: PyTree, state: PyTree, adjoint: PyTree) -> tuple[PyTree, PyTree]:
        """What users are given of a whole state and its multiplier."""
        return self._visible(state), self._visible(adjoint)

    @abc.abstractmethod
    def _residual(self, state: PyTree, m: PyTree, batched: bool = False) -> PyTree:
        """With `batched`, all steps of an evolution are evaluated at once, not in a loop."""

    @abc.abstractmethod
    def _factor(self, state: PyTree, m: PyTree, shift: Shift | None) -> Point: ...

    @abc.abstractmethod
    def _tangent(
        self, point: Point, rhs: PyTree, dm: PyTree, guess: PyTree
    ) -> tuple[PyTree, Array]:
        """Solve `R_u du + R_m dm = rhs`, and count iterations. None stands for zero."""

    def _tangents(self, point: Point, directions: PyTree) -> PyTree:
        """The state's changes for changes of the parameters that are stacked on a leading axis."""
        return jax.vmap(lambda dm: self._tangent(point, None, dm, None)[0])(directions)

    @abc.abstractmethod
    def _adjoint(self, point: Point, rhs: PyTree) -> tuple[PyTree, PyTree]:
        """The solution of `R_u' w = rhs`, and `R_m' w`."""

    @abc.abstractmethod
    def _block(self, point: Point, step: PyTree) -> SparseMatrix:
        """The state Jacobian, or its diagonal block for one step."""

    @abc.abstractmethod
    def _solve_block(
        self, point: Point, step: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution: ...


def visible_state(model: Model, m: PyTree) -> tuple[PyTree, Array]:
    """What callers see of a prepared model, and the status."""
    if is_tracing() or not model._shares_forward:
        return _solve(model, m)
    point, outcome = (model._on_host() or compiled_forward(model))(m)
    return jax.device_put((point.state, outcome))


@kernel
def _solve(model: Model, m: PyTree) -> tuple[PyTree, Array]:
    solution = model._solve(m)
    return solution.state, solution._status


def forward(model: Model, m: PyTree) -> tuple[Point, Array]:
    """The solved point and its status, traced once however many callers there are."""
    return compiled_forward(model)(m)


def compiled_forward(model: Model, layout: Layout | None = None) -> Forward:
    """`forward`, for many calls."""
    kernels = Kernels(model, layout)

    def solve(m: PyTree) -> tuple[Point, Array]:
        state, factors, outcome = kernels(_forward, m)
        return Point(state, m, factors.values), outcome

    return solve


def _forward(model: Model, m: PyTree) -> tuple[PyTree, Unconstrained, Array]:
    point, outcome = model._forward(m)
    return point.state, Unconstrained(point.factors), outcome


def warn_on_failure(outcome: Array, values: PyTree) -> None:
    """Under a transformation there is no value to look at, and NaN carries the news."""
    if is_concrete(outcome) and int(outcome) != status.OK:
        warnings.warn(status.explain(int(outcome), values), ConvergenceWarning, stacklevel=3)
