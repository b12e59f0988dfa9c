"""Negative log-likelihoods whose noise level is estimated along with the parameters."""

import math
import operator
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core._data import as_data, as_noise, with_gaps
from difphys.core._inputs import UserFunction, as_floats, broadcast, require
from difphys.core._losses import Loss
from difphys.core._parts import refuse_parts
from difphys.errors import InputError


class _Likelihood(Loss):
    """Independent normal errors in the data, or in their logarithms."""

    observe: UserFunction
    data: PyTree
    noise: PyTree
    mask: PyTree
    num_missing: Array
    _logarithmic: ClassVar[bool]

    def __init__(
        self,
        observe: Callable[..., PyTree],
        data: PyTree,
        noise: PyTree = None,
        *,
        mask: PyTree = None,
        args: PyTree = None,
    ):
        self.observe = UserFunction(observe, args, "observe")
        numbers = isinstance(data, list) and all(np.ndim(y) == 0 for y in data)
        data = jnp.asarray(as_floats(data, "The data")) if numbers else data
        self.data, self.mask, self.num_missing = as_data(data, True if mask is None else mask)
        refuse_parts(self.data, type(self).__name__)
        if self._logarithmic:
            message = "Log-normal data must be positive. Leave the others out by `mask`."
            require(lambda y: y > 0, self.data, message)
        if callable(noise):
            self.noise = UserFunction(noise, None, "noise")
        elif isinstance(noise, str):
            raise InputError(f"For a parameter as the noise level, pass `lambda m: m[{noise!r}]`.")
        else:
            self.noise = as_noise(noise, self.mask)

    def measured(self, like: PyTree) -> PyTree:
        """The data, shaped `like` what is observed, with NaN for those that are not used."""
        return with_gaps(self.data, self.mask, like)

    def residual(self, u: PyTree, m: PyTree) -> PyTree:
        """Prediction minus data, as logarithms for log-normal noise; zero where masked."""

        def one(predicted: Array, y: Array, used: Array) -> Array:
            if jnp.shape(predicted) != y.shape:
                raise InputError(
                    f"`observe` gives shape {jnp.shape(predicted)}, "
                    f"but the data have shape {y.shape}."
                )
            # Masking comes first, since the derivative of a logarithm at zero times zero is NaN.
            predicted = jnp.where(used, predicted, 1)
            y = y.astype(predicted.dtype)
            return jnp.log(predicted / y) if self._logarithmic else predicted - y

        predicted = self.observe(u, m)
        given, expected = jax.tree.structure(predicted), jax.tree.structure(self.data)
        if not operator.eq(given, expected):
            raise InputError(
                f"`observe` gives the structure {given}, but the data have {expected}."
            )
        return jax.tree.map(one, predicted, self.data, self.mask)

    def noise_level(self, u: PyTree, m: PyTree) -> PyTree:
        """The standard deviation in use; without a `noise`, the one that fits best."""
        if self.noise is not None:
            return self.noise(m) if callable(self.noise) else self.noise
        r = self.residual(u, m)
        # Data that the model fits exactly would have an infinite likelihood.
        rounding = tree.epsilon(r) ** tol.NEGLIGIBLE * (
            1 if self._logarithmic else tree.max_abs(self.data)
        )
        return jnp.sqrt(tree.dot(r, r) / self._count() + rounding**2)

    def __call__(self, u: PyTree, m: PyTree) -> Array:
        def terms(r: Array, level: Array, used: Array, y: Array) -> Array:
            constant = math.log(2 * math.pi) / 2 + (jnp.log(y) if self._logarithmic else 0)
            return jnp.sum(jnp.where(used, (r / level) ** 2 / 2 + jnp.log(level) + constant, 0))

        r = self.residual(u, m)
        parts = jax.tree.map(terms, r, self._levels(u, m), self.mask, self.data)
        return jax.tree.reduce(operator.add, parts)

    def curvature(self, u: PyTree, m: PyTree, du: PyTree, dm: PyTree) -> tuple[PyTree, PyTree]:
        """Fisher's information, with the part of the noise level scaled to how far off it is."""
        (r, pull_back), levels = jax.vjp(self.residual, u, m), self._levels(u, m)
        change = jax.jvp(self.residual, (u, m), (du, dm))[1]
        wu, wm = pull_back(jax.tree.map(lambda c, level: c / level**2, change, levels))
        if not callable(self.noise):
            return wu, wm

        def logarithms(m: PyTree) -> PyTree:
            return jax.tree.map(jnp.log, self._levels(u, m))

        weights = jax.tree.map(_noise_curvature, r, levels, self.mask)
        weighted = tree.multiply(weights, jax.jvp(logarithms, (m,), (dm,))[1])
        return wu, tree.add(wm, jax.vjp(logarithms, m)[1](weighted)[0])

    def count_missing(self) -> int:
        return int(self.num_missing)

    def _levels(self, u: PyTree, m: PyTree) -> PyTree:
        like = jax.eval_shape(lambda: self.residual(u, m))
        return broadcast(self.noise_level(u, m), like, "The noise")

    def _count(self) -> Array:
        return jax.tree.reduce(operator.add, jax.tree.map(jnp.sum, self.mask))


def _noise_curvature(r: Array, level: Array, used: Array) -> Array:
    """The second derivative in `log(level)` by which Newton's step lands on the best level.

    It is Fisher's 2 there. Elsewhere that would overshoot, and the true derivative would crawl.
    """
    ratio = jnp.sum((r / level) ** 2) / jnp.maximum(used.sum(), 1)
    excess = jnp.log(jnp.maximum(ratio, tree.epsilon(r)))
    return (2 * used * jnp.where(excess == 0, 1, jnp.expm1(excess) / excess)).astype(r.dtype)


class GaussianLikelihood(_Likelihood):
    """The negative log-likelihood of `data = observe(u, m) + noise * e`, for standard normal e.

    Args:
        observe: what is measured, shaped like `data`.
        data: an array, or a PyTree of arrays. Entries that are NaN or masked are missing.
        noise: the standard deviation. By default it is the one that fits best at each point, which
            `noise_level(u, m)` gives. A function `noise(m)` makes it a parameter, as in
            `lambda m: m["noise"]`. It may also be known: one number, or one per datum.
        mask: which data to use; the others may hold anything.
        args: passed to `observe` as its last argument.
    """

    __init__ = _Likelihood.__init__
    _logarithmic: ClassVar[bool] = False


class LogNormalLikelihood(_Likelihood):
    """The negative log-likelihood of `data = observe(u, m) * exp(noise * e)`.

    It takes the arguments of `GaussianLikelihood`. Data and predictions must be positive, and a
    small `noise` is the relative error.
    """

    __init__ = _Likelihood.__init__
    _logarithmic: ClassVar[bool] = True
