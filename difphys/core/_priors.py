"""Priors: scalar functions of the parameters.

A prior that is an `equinox.Module` may also have any of these methods, all shaped like `m`:

- `curvature(m, dm)`: a positive semidefinite matrix that Gauss-Newton uses in place of the Hessian.
- `precondition(m, derivative)`: an approximate inverse of that matrix, symmetric and positive
  definite, with which `GaussNewton` and `Newton` precondition CG.
- `root(m, noise)`: L times `noise`, where `L L'` is its exact inverse, for `laplace`.
- `variance(m)`: the diagonal of that inverse, which `laplace` otherwise estimates from `root`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from difphys.core._inputs import Transformable, as_floats, as_pytree_function, broadcast, require
from difphys.core._losses import half_square, normal_product
from difphys.core._weight import Weight
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree

# How each optional method scales with the prior's weight.
_POWERS = {"curvature": 1.0, "precondition": -1.0, "root": -0.5, "variance": -1.0}


class Tikhonov(Transformable):
    """`strength / 2 * r . W r`, where `r = transform(m) - transform(center)`.

    Args:
        strength: the regularization weight.
        center: what the parameters are drawn to; a number or a PyTree like them. By default
            nothing is subtracted.
        transform: such as `jnp.diff` for smoothness or `jnp.log` for ratios; by default none.
        weight: W, such as a mass or stiffness matrix; by default the identity.
    """

    strength: Array
    center: PyTree
    transform: Callable[[PyTree], PyTree]
    weight: Weight

    def __init__(
        self,
        strength: Any,
        center: PyTree = None,
        *,
        transform: Callable[[PyTree], PyTree] | None = None,
        weight: Any = None,
    ):
        self.strength = as_floats(strength, "The strength")
        require(lambda value: value >= 0, self.strength, "The strength must not be negative.")
        self.center = as_floats(center, "The center")
        self.transform = as_pytree_function(_same if transform is None else transform, "transform")
        self.weight = Weight(weight, "weight")

    def _residual(self, m: PyTree) -> PyTree:
        if self.center is None:
            return self.transform(m)
        center = broadcast(self.center, m, "The center", default=0)
        return tree.subtract(self.transform(m), self.transform(center))

    def __call__(self, m: PyTree) -> Array:
        return tree.scale(self.strength, half_square(self._residual(m), self.weight))

    def curvature(self, m: PyTree, dm: PyTree) -> PyTree:
        (product,) = normal_product(self._residual, self.weight, (m,), (dm,))
        return tree.scale(self.strength, product)


class Weighted(Transformable):
    """A prior times a weight, with those of the optional methods that the prior has."""

    prior: Any
    weight: Array

    def __init__(self, prior: Any, weight: Any):
        self.prior, self.weight = prior, as_floats(weight, "The weight")

    def __call__(self, m: PyTree) -> Array:
        return tree.scale(self.weight, jnp.asarray(self.prior(m)))

    def __getattr__(self, name: str) -> Callable[..., PyTree]:
        if name not in _POWERS:
            raise AttributeError(name)
        method = getattr(self.prior, name)
        return lambda *arguments: tree.scale(self.weight ** _POWERS[name], method(*arguments))


def _same(m: PyTree) -> PyTree:
    return m
