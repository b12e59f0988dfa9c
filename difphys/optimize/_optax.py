"""First-order and quasi-Newton methods from Optax."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, fingerprint
from difphys.core import Problem, Reduced, Status, first_that_holds, forward
from difphys.optimize._coordinates import Coordinates
from difphys.optimize._method import Iterate, Method, Verification, traced_option
from difphys.optimize._stopping import gradient_is_small

if TYPE_CHECKING:
    import optax


class _State(NamedTuple):
    iterate: Iterate
    position: PyTree  # the next point, as Optax sees it: positive parameters as logarithms
    optimizer: PyTree
    best: tuple[PyTree, Array]
    initial_norm: Array


class Optax(Method):
    """Any Optax optimizer, such as `optax.adam(0.1)` or `optax.lbfgs()`.

    Bounds are kept by projection. The optimizer steps in the Euclidean metric; the problem's
    inner product only measures the gradient.

    Args:
        optimizer: an `optax.GradientTransformation`.
        tolerance: stop once the gradient's norm has fallen by this factor; by default 5e-7 in
            double precision and 2e-3 in single, after which it goes on if that is no minimum.
        max_steps: the limit on steps.
    """

    optimizer: "optax.GradientTransformation" = eqx.field(static=True)
    tolerance: float | None = eqx.field(default=None, converter=traced_option, kw_only=True)
    max_steps: int = eqx.field(default=2000, static=True, kw_only=True)
    needs_trajectory: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                "Optax needs an optimizer that is already built, as in optax.adam(0.1)."
            )

    def init(self, problem: Problem, params: PyTree) -> _State:
        dtype = jax.eval_shape(problem.objective, params).dtype
        iterate = Iterate.unevaluated(params, dtype)
        position, infinity = _origin(problem, params).step_to(params), iterate.objective
        return _State(
            iterate,
            position,
            self.optimizer.init(position),
            (params, infinity),
            jnp.zeros_like(infinity),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        import optax  # slow to import, and only this method needs it

        origin, first = _origin(problem, state.iterate.params), jnp.isinf(state.iterate.objective)
        params, objective = origin.move(state.position), _objective(problem, origin)

        def evaluate() -> tuple[Array, PyTree, Array]:
            return _evaluate(problem, params)

        # A line search has already evaluated the point where it ended.
        value, gradient = (
            optax.tree.get(state.optimizer, key, filtering=_is_field) for key in ("value", "grad")
        )
        if value is None or gradient is None:
            value, gradient, outcome = evaluate()
        else:
            stored = value.astype(state.initial_norm.dtype), gradient, jnp.int32(Status.OK)
            usable = ~first & tree.all_finite(stored)
            value, gradient, outcome = jax.lax.cond(usable, lambda: stored, evaluate)

        updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.optimizer,
            state.position,
            value=value,
            grad=gradient,
            value_fn=objective,
        )
        position = origin.step_to(origin.move(optax.apply_updates(state.position, updates)))
        norm = problem.inner_product.dual_norm(gradient).astype(value.dtype)
        initial_norm = jnp.where(first, jnp.maximum(norm, state.initial_norm), state.initial_norm)
        tolerance = tree.epsilon(params) ** tol.SLIGHT if self.tolerance is None else self.tolerance
        reason = first_that_holds(
            (outcome != Status.OK, outcome),
            (~jnp.isfinite(value), Status.BAD_OBJECTIVE),
            (~jnp.isfinite(norm) & (value > state.best[1]), Status.BAD_OBJECTIVE),
            (~jnp.isfinite(norm), Status.BAD_DERIVATIVE),
            (gradient_is_small(norm, initial_norm, tolerance), Status.SMALL_GRADIENT),
        )
        improved = jnp.isfinite(value) & (value < state.best[1])
        best = tree.select(improved, (params, value), state.best)
        return _State(
            Iterate(params, value, norm, reason, {}), position, optimizer, best, initial_norm
        )

    def candidate(self, state: _State) -> tuple[PyTree, Array]:
        return state.best

    def verification(self, problem: Problem, state: _State, gained: float) -> Verification:
        return Verification((self.tolerance or 0) * gained)

    def restarted(self, fresh: _State, old: _State) -> _State:
        return fresh._replace(initial_norm=old.initial_norm)

    def identity(self, params: PyTree) -> dict[str, str]:
        """Other versions may trace the same optimizer otherwise, and so get another name."""
        import optax

        def update(x: PyTree) -> PyTree:
            extra = {"value": tree.dot(x, x), "grad": x, "value_fn": lambda y: tree.dot(y, y)}
            optimizer = optax.with_extra_args_support(self.optimizer)
            return optimizer.update(x, optimizer.init(x), x, **extra)

        name = f"the optimizer (of Optax {optax.__version__}, on JAX {jax.__version__})"
        return {name: fingerprint(update, params)}


def _is_field(path: tuple, value: PyTree) -> bool:
    """Of a line search's state, and not a parameter that has the same name."""
    return getattr(path[-1], "tuple_name", "").endswith("LinesearchState")


def _origin(problem: Problem, like: PyTree) -> Coordinates:
    """The coordinates in which a parameter is itself, or its logarithm if it is positive."""
    positive = Coordinates(problem, like).positive
    return Coordinates(problem, jax.tree.map(lambda p, m: p.astype(m.dtype), positive, like))


def _evaluate(problem: Problem, params: PyTree) -> tuple[Array, PyTree, Array]:
    point, outcome = forward(problem.model, params)
    at, reduced = Coordinates(problem, params), Reduced(problem, params, _point=point)
    return reduced.value, at.projected(tree.multiply(at.scale, reduced.gradient)), outcome


def _objective(problem: Problem, origin: Coordinates) -> Callable[[PyTree], Array]:
    """For line searches: the objective, with the gradient that the method itself uses."""

    @jax.custom_jvp
    def objective(position: PyTree) -> Array:
        return _evaluate(problem, origin.move(position))[0]

    @objective.defjvp
    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, gradient, _ = _evaluate(problem, origin.move(primals[0]))
        return value, tree.dot(gradient, tangents[0]).astype(value.dtype)

    return objective
