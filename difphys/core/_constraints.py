"""Equations and inequalities on the state and the parameters."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tree
from difphys.base import PyTree, is_concrete, on_host
from difphys.core._inputs import UserFunction, as_floats, broadcast, require
from difphys.core._model import Model
from difphys.core._table import entry_names
from difphys.errors import InputError


class Constraint(eqx.Module):
    """`lower <= function(u, m) <= upper`, entry by entry. Equal limits make an equation.

    Args:
        function: a pure JAX function of what the model returns and of the parameters. It gives a
            number, an array or a PyTree of arrays, in any units.
        lower, upper: each a number, or shaped like those values. None or infinity is no limit.
        name: what messages call it; by default its position among the problem's constraints.
        args: passed to `function` as its last argument. New values do not recompile.
    """

    function: UserFunction
    lower: PyTree
    upper: PyTree
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., PyTree],
        lower: PyTree = None,
        upper: PyTree = None,
        *,
        name: str | None = None,
        args: PyTree = None,
    ):
        self.function, self.name = UserFunction(function, args, "A constraint's function"), name
        if lower is None and upper is None:
            raise InputError("A constraint needs `lower`, `upper` or both.")
        given = _numbers(lower), _numbers(upper)
        self.lower, self.upper = as_floats(given, "The limits of a constraint")
        require(lambda x: ~np.isnan(x), (self.lower, self.upper), "A constraint's limit is NaN.")
        arrays = isinstance(self.lower, Array) and isinstance(self.upper, Array)
        if arrays and is_concrete(given) and () in (self.lower.shape, self.upper.shape):
            _check_order(*on_host((self.lower, self.upper)), self.label(None))

    def label(self, position: int | None) -> str:
        if self.name is not None:
            return f"constraint {self.name!r}"
        return "the constraint" if position is None else f"constraint {position}"

    @property
    def _sees_whole_state(self) -> bool:
        return False

    def _values(self, model: Model, state: PyTree, m: PyTree) -> PyTree:
        return self._of(model.visible(state), m)

    def _of(self, u: PyTree, m: PyTree) -> PyTree:
        values = self.function(u, m)
        values = jnp.asarray(values) if _is_row(values) else values
        return jax.tree.map(jnp.asarray, values)

    def _limits(self, model: Model, values: PyTree, label: str) -> tuple[PyTree, PyTree]:
        return (
            broadcast(self.lower, values, f"The lower limit of {label}", -np.inf),
            broadcast(self.upper, values, f"The upper limit of {label}", np.inf),
        )


class StateBounds(Constraint):
    """A problem's `state_bounds`. They hold for the whole state, except an evolution's first."""

    def __init__(self, lower: PyTree, upper: PyTree):
        self.function, self.name = UserFunction(_state, None, "function"), "state_bounds"
        self.lower, self.upper = lower, upper

    @property
    def _sees_whole_state(self) -> bool:
        return True

    def _values(self, model: Model, state: PyTree, m: PyTree) -> PyTree:
        return self.function(state, m)

    def _limits(self, model: Model, values: PyTree, label: str) -> tuple[PyTree, PyTree]:
        axis = model._time_axis or 0

        def after_start(side: PyTree, far: float) -> PyTree:
            def freed(limit: np.ndarray) -> np.ndarray:
                return np.where(np.indices(limit.shape, sparse=True)[axis] == 0, far, limit)

            return jax.tree.map(freed, side)

        lower, upper = on_host(super()._limits(model, values, label))
        if model._time_axis is not None:
            return after_start(lower, -np.inf), after_start(upper, np.inf)
        return lower, upper


def _state(u: PyTree, m: PyTree) -> PyTree:
    return u


def _is_row(values: PyTree) -> bool:
    return (
        isinstance(values, list | tuple)
        and len(values) > 0
        and all(eqx.is_array_like(x) and not np.ndim(x) for x in values)
    )


def _numbers(limit: PyTree) -> PyTree:
    """A list of numbers is an array, for values and for limits."""
    if not _is_row(limit):
        return limit
    return np.asarray(limit, float) if is_concrete(limit) else jnp.asarray(limit)


def _check_order(lower: np.ndarray, upper: np.ndarray, label: str) -> None:
    if np.any(lower > upper):
        raise InputError(f"A lower limit of {label} lies above its upper limit.")
    if np.any(lower == np.inf) or np.any(upper == -np.inf):
        raise InputError(f"A limit of {label} is infinite on the side where nothing can meet it.")


def as_constraints(given: Constraint | Sequence[Constraint] | None) -> tuple[Constraint, ...]:
    found = () if given is None else given if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(constraint, Constraint) for constraint in found):
        raise InputError(
            "`constraints` is a list such as [Constraint(function, upper=1.0)], with "
            "`function(u, m)`."
        )
    return tuple(found)  # type: ignore[arg-type]


class ConstraintRows:
    """All constraints of a problem as one vector, on the host.

    Attributes:
        like: zeros in the shape of each constraint's values.
        lower, upper: the limits of each row.
        owner: the position of each row's constraint.
    """

    def __init__(self, constraints: Sequence[Constraint], model: Model, shapes: Sequence[PyTree]):
        self._labels = [constraint.label(k) for k, constraint in enumerate(constraints)]
        self.like = jax.tree.map(lambda x: np.zeros(x.shape), tuple(shapes))
        sides = [np.empty((2, 0))]
        for constraint, label, shape, like in zip(
            constraints, self._labels, shapes, self.like, strict=True
        ):
            leaves = jax.tree.leaves(shape)
            if not leaves or not all(jnp.issubdtype(x.dtype, jnp.floating) for x in leaves):
                raise InputError(
                    f"The function of {label} must give real numbers that have derivatives. Give "
                    "the quantity itself, not a comparison, and its limits as `lower` or `upper`."
                )
            pair = on_host(on_host(constraint)._limits(model, like, label))
            sides.append(np.array([tree.ravel(side)[0] for side in pair], float))
            _check_order(sides[-1][0], sides[-1][1], label)
        self.lower, self.upper = np.concatenate(sides, axis=1)
        self.owner = np.repeat(np.arange(len(shapes)), list(map(tree.size, self.like)))

    def __len__(self) -> int:
        return len(self.owner)

    def violation(self, values: np.ndarray) -> np.ndarray:
        return abs(values - np.clip(values, self.lower, self.upper))

    def name(self, row: int) -> str:
        """Such as "constraint 1 at entry 3.0"."""
        number = self.owner[row]
        like, place = self.like[number], row - int(np.searchsorted(self.owner, number))
        entry = f" at entry {entry_names(like)[place]}" if tree.size(like) > 1 else ""
        return self._labels[number] + entry

    def describe(self, row: int, value: float) -> str:
        lower, upper = self.lower[row], self.upper[row]
        wanted = f"at least {lower:.6g}" if value < lower else f"at most {upper:.6g}"
        wanted = f"{lower:.6g}" if lower == upper else wanted
        limit = np.clip(value, lower, upper)
        if f"{value:.6g}" == f"{limit:.6g}":
            return f"{self.name(row)}, which must be {wanted} and is off by {value - limit:.2g}"
        return f"{self.name(row)}, which is {value:.6g} and must be {wanted}"
