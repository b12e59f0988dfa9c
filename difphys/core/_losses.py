"""Losses: scalar functions of the state and the parameters.

Gauss-Newton uses a loss's own Hessian, unless the loss has a method `curvature(u, m, du, dm)`
that returns the product of a positive semidefinite stand-in with `(du, dm)`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys._errors import InputError
from difphys.core._inputs import (
    Transformable,
    UserFunction,
    as_floats,
    broadcast,
    match,
    require,
)
from difphys.core._weight import Weight
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree


class LeastSquares(Transformable):
    """`r . W r / 2`, where `r = (observe(u, m) - data) / noise`.

    Args:
        observe: what is measured, shaped like `data`.
        data: an array, or a PyTree of arrays.
        noise: the standard deviation; one number, or one per datum.
        weight: W, such as a mask or a mass matrix; by default the identity.
        args: passed to `observe` as its last argument.
    """

    observe: UserFunction
    data: PyTree
    noise: PyTree
    weight: Weight

    def __init__(
        self,
        observe: Callable[..., PyTree],
        data: PyTree,
        noise: PyTree = 1.0,
        *,
        weight: Any = None,
        args: PyTree = None,
    ):
        self.observe = UserFunction(observe, args, "observe")
        self.data, self.noise = as_floats(data, "The data"), as_floats(noise, "The noise")
        self.weight = Weight(weight, "weight")
        require(
            np.isfinite,
            self.data,
            "The data hold NaN or infinity. Replace such values, and give them a weight of zero.",
        )
        require(lambda noise: noise > 0, self.noise, "The noise must be positive.")

    def residual(self, u: PyTree, m: PyTree) -> PyTree:
        """The misfit in units of the noise."""
        predicted = self.observe(u, m)
        misfit = match(_misfit, self.data, predicted, "The data")
        return jax.tree.map(jnp.divide, misfit, broadcast(self.noise, misfit, "The noise"))

    def __call__(self, u: PyTree, m: PyTree) -> Array:
        return half_square(self.residual(u, m), self.weight)

    def curvature(self, u: PyTree, m: PyTree, du: PyTree, dm: PyTree) -> tuple[PyTree, PyTree]:
        return normal_product(self.residual, self.weight, (u, m), (du, dm))


def _misfit(data: Any, predicted: Array) -> Array:
    data = jnp.asarray(data, jnp.result_type(predicted))
    if data.shape not in (jnp.shape(predicted), ()):
        raise InputError(
            f"`observe` gives shape {jnp.shape(predicted)}, but the data have shape {data.shape}."
        )
    return predicted - data


def half_square(r: PyTree, weight: Weight) -> Array:
    return tree.dot(r, weight(r)) / 2


def normal_product(residual: Callable, weight: Weight, point: tuple, direction: tuple) -> tuple:
    """`J' W J direction`, for the Jacobian J of `residual` at `point`."""
    _, change = jax.jvp(residual, point, direction)
    return jax.vjp(residual, *point)[1](weight(change))


class RunningLoss(Transformable):
    """The sum of `term(u_k, m, k)` over states 0 to `num_steps` of an `Evolution`.

    It sees every state, whatever the model saves, and the objective stores none of them.
    `args` is passed to `term` as its last argument.
    """

    term: UserFunction

    def __init__(self, term: Callable[..., Array], *, args: PyTree = None):
        self.term = UserFunction(term, args, "term")

    def __call__(self, u: PyTree, m: PyTree) -> Array:
        """The sum along a stored trajectory."""
        steps = jnp.arange(len(jax.tree.leaves(u)[0]))
        term = jax.checkpoint(lambda step: self.term(step[0], m, step[1]))
        return jax.lax.map(term, (u, steps)).sum()
