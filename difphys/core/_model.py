"""What every kind of model provides, to users and to the derivatives built on it."""

import abc
import copy
import operator
import warnings
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tree
from difphys.base import (
    Kernels,
    Layout,
    PyTree,
    Scalar,
    Unconstrained,
    is_concrete,
    is_tracing,
    kernel,
    on_host,
)
from difphys.core._equation import Equation, Shift
from difphys.core._fallbacks import expecting, loosened, with_fallback, without_fallbacks
from difphys.core._host import HostFactors
from difphys.core._inputs import Transformable, as_floats
from difphys.core._parts import has_parts
from difphys.core._plan import shapes_of
from difphys.core._stamp import Stamp
from difphys.core._status import Status
from difphys.core._with_args import with_args
from difphys.errors import ConvergenceWarning
from difphys.linalg import LinearSolution, SparseMatrix, sparse_jacobian


class Solution(eqx.Module):
    """A model's state, and whether it was found. The state is not finite where it was not."""

    state: PyTree
    _status: Array
    _where: str = eqx.field(default="", static=True, repr=False)

    @property
    def status(self) -> Status:
        """It needs a value at hand; under a transformation, use `success`."""
        return Status(int(self._status))

    @property
    def success(self) -> Array:
        return self._status == Status.OK

    @property
    def message(self) -> str:
        return self._where + self.status.explain(self.state)


class Point(NamedTuple):
    """A whole state (every step of an evolution), with what solves at that point reuse."""

    state: PyTree
    params: PyTree
    factors: PyTree
    shift: Shift | None = None

    @property
    def is_on_host(self) -> bool:
        """Whether its arrays are NumPy's, and no compiled code can use its factors."""
        return isinstance(self.factors, HostFactors)

    def placed(self, values: PyTree) -> PyTree:
        """Where this point's own arrays are."""
        return on_host(values) if self.is_on_host else values


Forward = Callable[[PyTree], tuple[Point, Array]]


class Model(Transformable):
    """Equations `R(u, m) = 0` for a whole state `u`, of which callers may see only a part.

    `Steady`, `Evolution` and `Explicit` build one from a function. A subclass that brings its own
    solver has `residual`, `forward`, `factor` and `solve_block`, which give it all derivatives.

    Attributes:
        evolves: whether the whole state has a leading axis of steps in time.
    """

    evolves: ClassVar[bool] = False
    _fails_in_part: ClassVar[bool] = False  # and leaves the rest of its state finite
    _known_factors: PyTree = eqx.field(default=None, kw_only=True, repr=False)
    _stamp: Stamp | None = eqx.field(default=None, static=True, kw_only=True, repr=False)
    _prepared_for: tuple | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    def __call__(self, m: PyTree) -> PyTree:
        """The state for parameters `m`, or NaN (infinity, on overflow) if it cannot be found."""
        solution = self.solve(m)
        if has_failed(solution._status):
            warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
        return solution.state

    def solve(self, m: PyTree) -> Solution:
        """Like a call, with the cause of a failure as a value."""
        m = as_floats(m, "The parameters")
        model, (state, outcome) = self.prepare(m)._attempt(lambda model: visible_state(model, m), m)
        return Solution(state, outcome, model._culprit(m) if has_failed(outcome) else "")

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
    def residual(self, state: PyTree, m: PyTree, batched: bool = False) -> PyTree:
        """R, laid out like the state. With `batched`, all steps in time are evaluated at once."""

    @abc.abstractmethod
    def forward(self, m: PyTree) -> tuple[Point, Array]:
        """The solved point, as `factor` gives it, and the number of its `Status`."""

    @abc.abstractmethod
    def factor(self, state: PyTree, m: PyTree, shift: Shift | None) -> Point:
        """Set up solves with the state Jacobian `R_u`, plus the `shift` if there is one."""

    @abc.abstractmethod
    def solve_block(
        self, point: Point, step: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution:
        """Solve with `R_u`; in time, with the block of one `step`. The `guess` may be None."""

    def tangent(self, point: Point, rhs: PyTree, dm: PyTree, guess: PyTree) -> tuple[PyTree, Array]:
        """Solve `R_u du + R_m dm = rhs`, and count iterations. None stands for zero."""
        rhs = tree.zeros_like(point.state) if rhs is None else rhs
        if dm is not None:
            rhs = tree.subtract(rhs, point.placed(_pushed(self, point.state, point.params, dm)))
        solution = self.solve_block(point, None, rhs, False, guess)
        return solution.value_or_nan(), solution.iterations

    def _tangents(self, point: Point, directions: PyTree) -> PyTree:
        """For changes of the parameters that are stacked on a leading axis."""
        if not point.is_on_host:
            return jax.vmap(lambda dm: self.tangent(point, None, dm, None)[0])(directions)
        sources = on_host(_sources(self, point.state, point.params, directions))
        count = len(jax.tree.leaves(sources)[0])
        changes = [self.tangent(point, tree.index(sources, k), None, None)[0] for k in range(count)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *changes)

    def adjoint(self, point: Point, rhs: PyTree) -> tuple[PyTree, PyTree]:
        """The solution of `R_u' w = rhs`, and `R_m' w`."""
        adjoint = self.solve_block(point, None, rhs, True, None).value_or_nan()
        return adjoint, point.placed(_pulled(self, point.state, point.params, adjoint))

    def visible(self, state: PyTree) -> PyTree:
        """What callers and losses see of the whole state."""
        return state

    def resting_state(self, m: PyTree) -> PyTree:
        """A whole state to start from, for methods that do not solve the model."""
        return tree.zeros_like(self._whole_shapes(m))

    @property
    def equation(self) -> Equation | None:
        """The implicit equation that is solved once or in each step, if there is one."""
        return None

    def _describe(self, m: PyTree) -> list[str]:
        return [f"{tree.size(self._whole_shapes(m)):,} unknowns; solved by {type(self).__name__}"]

    def _prepare(self, m: PyTree) -> Self:
        """A new object with the analysis done. A subclass's methods may read global variables."""
        twin = copy.copy(self)
        object.__setattr__(twin, "_stamp", Stamp(self))
        return twin

    def _solve(self, m: PyTree) -> Solution:
        """What callers see, differentiably by the implicit function theorem."""
        frozen = jax.tree.map(_frozen, self)
        point, outcome = frozen.forward(jax.lax.stop_gradient(m))

        # As one vector, since JAX cannot transpose a solve in which only some leaves have tangents.
        root, unravel = ravel_pytree(point.state)

        def solve(transpose: bool) -> Callable[[Callable, Array], Array]:
            return lambda _, b: ravel_pytree(
                frozen.solve_block(point, None, unravel(b), transpose, None).value_or_nan()
            )[0]

        flat = jax.lax.custom_root(
            lambda x: ravel_pytree(self.residual(unravel(x), m))[0],
            root,
            lambda _, x: x,
            lambda product, b: jax.lax.custom_linear_solve(product, b, solve(False), solve(True)),
        )
        state = unravel(flat)
        return Solution(tree.nan_unless(outcome == Status.OK, self.visible(state)), outcome)

    def _block(self, point: Point, step: PyTree) -> SparseMatrix:
        """The state Jacobian, or its diagonal block for one step."""
        flat, unravel = ravel_pytree(point.state)
        return sparse_jacobian(
            lambda x: ravel_pytree(self.residual(unravel(x), point.params))[0], flat
        )

    def _whole_shapes(self, m: PyTree) -> PyTree:
        """Those of the whole state."""
        return jax.eval_shape(lambda m: forward(self, m)[0].state, m)

    @property
    def _shares_forward(self) -> bool:
        """Whether `forward` costs no more than `_solve`, so that one program serves for both."""
        return False

    def _shows_all(self, state: PyTree) -> bool:
        """Whether it has no complex parts, history or floating level, which callers do not see."""
        return not has_parts(state) and (self.equation is None or self.equation.is_plain)

    def _on_host(self) -> "Forward | None":
        """`forward` with Newton's method and the factorization on the host, if that suits."""
        return None

    def _with_args(self, args: PyTree) -> Self:
        """A copy with other `args`, which has yet to be prepared."""
        twin = with_args(self, args, Model)
        object.__setattr__(twin, "_prepared_for", None)
        return twin

    @property
    def _repeats(self) -> bool:
        """Whether all experiments of a batch can use `_common_factors`."""
        return False

    def _common_factors(self, m: PyTree) -> PyTree:
        raise NotImplementedError

    def _reusing(self, factors: PyTree) -> Self:
        twin = copy.copy(self)
        object.__setattr__(twin, "_known_factors", factors)
        return twin

    def _is_long(self, m: PyTree) -> bool:
        """Whether the whole state, with the adjoint and their changes, is over the budget."""
        return False

    @property
    def _time_axis(self) -> int | None:
        return 0 if self.evolves else None

    @property
    def _saves_few(self) -> bool:
        return False

    def _status_at(self, m: PyTree) -> Status:
        return Status(int(visible_state(self, m)[1]))

    def _culprit(self, m: PyTree) -> str:
        """The part of it that fails at `m`, in words that go before the cause."""
        return ""

    def _without_fallbacks(self) -> Self:
        """This prepared model without its fallbacks, for a caller that sees whether it fails."""
        return self._with_equations(without_fallbacks)

    def _expecting(self, solves: int) -> Self:
        """This prepared model, for a caller that will solve so often with each Jacobian."""
        return self._with_equations(lambda equation: expecting(equation, solves))

    def _loosened(self, tolerance: float) -> Self:
        """This prepared model, for a caller to whom linear solves to this tolerance are enough."""
        return self._with_equations(lambda equation: loosened(equation, tolerance))

    def _first_system(self, m: PyTree) -> tuple[PyTree, tuple]:
        """The unknown and the inputs with which its `equation` is first solved."""
        return self.resting_state(m), (m,)

    def _with_fallback(self, outcome: Scalar, m: PyTree = None) -> Self:
        """The model to try after this outcome at `m`; itself if there is none, or no need. A traced
        outcome might be any failure, except that pivoting is chosen only on the host."""
        code = int(outcome) if is_concrete(outcome) else Status.NEWTON_FAILED
        if code in (Status.OK, Status.WRONG_PATTERN, Status.UNBALANCED):
            return self
        place = None if m is None else lambda: self._first_system(m)
        return self._with_equations(
            lambda e: with_fallback(e, code, place if e is self.equation else None)
        )

    def _with_equations(self, change: Callable[[Equation], Equation]) -> Self:
        nodes, structure = jax.tree.flatten(self, lambda node: isinstance(node, Equation))
        new = [change(node) if isinstance(node, Equation) else node for node in nodes]
        return self if all(map(operator.is_, new, nodes)) else jax.tree.unflatten(structure, new)

    def _attempt(self, solve: Callable[[Self], tuple], m: PyTree) -> tuple[Self, tuple]:
        """`solve(model)`, which ends in a status, with as few fallbacks as it needs; and the model
        that gave it."""
        model = self._without_fallbacks() if is_concrete((self, m)) else self
        while True:
            outcome = solve(model)
            if (sturdier := model._with_fallback(outcome[-1], m)) is model:
                return model, outcome
            model = sturdier

    def _reported(self, m: PyTree, state: PyTree, adjoint: PyTree) -> tuple[PyTree, PyTree]:
        """What users are given of a whole state and its multiplier."""
        state, adjoint = (None if x is None else self.visible(x) for x in (state, adjoint))
        return state, adjoint


def swept(
    model: Model, point: Point, rhs: PyTree, transpose: bool, guess: PyTree
) -> LinearSolution:
    """`solve_block` for a model that has its own `tangent` and `adjoint`."""
    if transpose:
        value, iterations = model.adjoint(point, rhs)[0], jnp.int32(0)
    else:
        value, iterations = model.tangent(point, rhs, None, guess)
    return LinearSolution(value, iterations, jnp.zeros(()), tree.all_finite(value))


def _frozen(leaf: object) -> object:
    return jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf


@kernel
def _pushed(model: Model, u: PyTree, m: PyTree, dm: PyTree) -> PyTree:
    """`R_m dm`."""
    return jax.jvp(lambda m: model.residual(u, m), (m,), (dm,))[1]


@kernel
def _sources(model: Model, u: PyTree, m: PyTree, directions: PyTree) -> PyTree:
    return tree.scale(-1, jax.vmap(lambda dm: _pushed(model, u, m, dm))(directions))


@kernel
def _pulled(model: Model, u: PyTree, m: PyTree, w: PyTree) -> PyTree:
    """`R_m' w`."""
    return jax.vjp(lambda m: model.residual(u, m), m)[1](w)[0]


def visible_state(model: Model, m: PyTree) -> tuple[PyTree, Array]:
    """What callers see of a prepared model, and the status."""
    if is_tracing() or not model._shares_forward:
        return _solve(model, m)
    state, outcome = whole_state(model, m)
    return state if model._shows_all(state) else _visible(model, state), outcome


def whole_state(model: Model, m: PyTree) -> tuple[PyTree, Array]:
    point, outcome = (model._on_host() or compiled_forward(model))(m)
    found = point.state, outcome
    return jax.device_put(found) if point.is_on_host else found


@kernel
def _visible(model: Model, state: PyTree) -> PyTree:
    return model.visible(state)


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
    point, outcome = model.forward(m)
    return point.state, Unconstrained(point.factors), outcome


def has_failed(outcome: Array) -> bool:
    """Under a transformation there is no value to look at, and NaN carries the news."""
    return is_concrete(outcome) and int(outcome) != Status.OK


def warn_on_failure(model: Model, m: PyTree, outcome: Array, values: PyTree) -> None:
    if has_failed(outcome):
        message = model._culprit(m) + Status(int(outcome)).explain(values)
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
