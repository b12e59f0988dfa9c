"""Priors: scalar functions of the parameters."""

import abc
from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from difphys import tree
from difphys.base import PyTree, Scalar
from difphys.core._inputs import (
    Transformable,
    Wrapper,
    as_floats,
    as_pytree_function,
    broadcast,
    require,
    scalar,
)
from difphys.core._losses import half_square, hessian_product, normal_product
from difphys.core._stamp import is_ours
from difphys.core._weight import Weight


class Prior(Transformable):
    """The base class of regularizers. A subclass declares its arrays as fields, and has `__call__`.
    The other methods are optional, and each gives something shaped like `m`."""

    @abc.abstractmethod
    def __call__(self, m: PyTree) -> Array:
        """The scalar penalty: the negative logarithm of the prior's density."""

    def curvature(self, m: PyTree, dm: PyTree) -> PyTree:
        """The product with `dm` that Gauss-Newton and `laplace` use: by default the Hessian's.
        Where that may be indefinite, give a positive semidefinite stand-in."""
        return hessian_product(lambda m: scalar(self(m), "regularizer"), (m,), (dm,))[0]

    def precondition(self, m: PyTree, derivative: PyTree) -> PyTree:
        """A symmetric, positive approximation of that matrix's inverse, for CG."""
        raise NotImplementedError

    def root(self, m: PyTree, noise: PyTree) -> PyTree:
        """L times `noise`, where `L L'` is its exact inverse, so that `laplace` factors nothing."""
        raise NotImplementedError

    def variance(self, m: PyTree) -> PyTree:
        """The diagonal of `L L'`; or None, for `laplace` to estimate it from `root`."""
        return None

    @property
    def has_curvature(self) -> bool:
        return type(self).curvature is not Prior.curvature

    @property
    def has_preconditioner(self) -> bool:
        return type(self).precondition is not Prior.precondition

    @property
    def has_root(self) -> bool:
        return type(self).root is not Prior.root


class Weighted(Prior, Wrapper):
    """Any function of the parameters times a `weight`, with what it has of these methods."""

    _weight: Array | None

    def __init__(self, prior: Callable[[PyTree], Array], weight: ArrayLike | None = None):
        self.given = as_pytree_function(prior, "regularizer")
        self._weight = as_floats(weight, "The weight")

    def _scaled(self, power: float, values: PyTree) -> PyTree:
        return values if self._weight is None else tree.scale(self._weight**power, values)

    def __call__(self, m: PyTree) -> Array:
        return self._scaled(1, scalar(self.given(m), "regularizer"))

    def curvature(self, m: PyTree, dm: PyTree) -> PyTree:
        if not self.has_curvature:
            return super().curvature(m, dm)
        return self._scaled(1, self.given.curvature(m, dm))

    def precondition(self, m: PyTree, derivative: PyTree) -> PyTree:
        return self._scaled(-1, self.given.precondition(m, derivative))

    def root(self, m: PyTree, noise: PyTree) -> PyTree:
        return self._scaled(-0.5, self.given.root(m, noise))

    def variance(self, m: PyTree) -> PyTree:
        return self._scaled(-1, self.given.variance(m)) if hasattr(self.given, "variance") else None

    @property
    def has_curvature(self) -> bool:
        return self.offers("has_curvature", "curvature")

    @property
    def has_preconditioner(self) -> bool:
        return self.offers("has_preconditioner", "precondition")

    @property
    def has_root(self) -> bool:
        return self.offers("has_root", "root")


def as_prior(prior: Callable[[PyTree], Array]) -> Prior:
    return prior if isinstance(prior, Prior) and is_ours(prior) else Weighted(prior)


def preconditions(prior: Prior | None) -> bool:
    return prior is not None and prior.has_preconditioner


class Tikhonov(Prior):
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
        strength: Scalar,
        center: PyTree = None,
        *,
        transform: Callable[[PyTree], PyTree] | None = None,
        weight: PyTree = None,
    ):
        self.strength = as_floats(strength, "The strength")
        require(lambda value: value >= 0, self.strength, "The strength must not be negative.")
        self.center = as_floats(center, "The center")
        self.transform = as_pytree_function(
            unchanged if transform is None else transform, "transform"
        )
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


def unchanged(m: PyTree) -> PyTree:
    return m
