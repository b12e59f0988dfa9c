"""Fields that their equations determine only up to a constant, such as a pressure.

The first unknown of such a field is held at zero in place of its equation, which keeps the Jacobian
sparse, and symmetric if it was. Callers see the field less its mean.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core._inputs import as_floats, match, require
from difphys.core._parts import is_parts, joined, split_like
from difphys.core._terms import with_terms
from difphys.errors import InputError
from difphys.linalg import probe

Balance = Callable[[PyTree], PyTree]
# The share of the loads by which quadrature or interpolation may leave them out of balance.
_IMBALANCE = 0.01
# Roundings of an equation's terms. On a fine mesh, a tolerance any looser would hide its loads.
_ROUNDINGS = 4


class _Mean(eqx.Module):
    weights: Array  # they sum to one along the axes
    axes: tuple[int, ...] = eqx.field(static=True)

    def total(self, values: Array) -> Array:
        return values.sum(self.axes, keepdims=True)

    def pinned(self, values: Array, first: Array | int) -> Array:
        place = np.arange(self.weights.size).reshape(self.weights.shape) == 0
        return jnp.where(place, first, values)


class Floating(eqx.Module):
    """From the argument `zero_mean`."""

    given: PyTree  # weights for the leading axes of each field that floats
    guess: PyTree  # None for a step in time

    @classmethod
    def of(cls, zero_mean: PyTree, guess: PyTree = None) -> "Floating | None":
        marked = jax.tree.map(lambda x: None if x is False else x, zero_mean)
        given = as_floats(marked, "zero_mean")
        require(lambda w: 0 < w.sum() < np.inf, given, "zero_mean needs weights of positive sum.")
        return cls(given, guess) if jax.tree.leaves(given) else None

    def reference(self, balance: Balance, like: PyTree, inputs: tuple) -> PyTree:
        """A state at which the residual is defined: zero if possible, which adds no rounding."""
        zeros = tree.zeros_like(like)
        state = split_like(joined(inputs[0] if self.guess is None else self.guess), like)
        state = jax.tree.map(lambda x, y: x.astype(y.dtype), state, like)
        return jax.lax.stop_gradient(tree.select(tree.all_finite(balance(zeros)), zeros, state))

    def fitted(self, state: PyTree) -> "Means":
        def mean(weights: PyTree, leaf: Array) -> _Mean | None:
            if weights is None:
                return None
            if not eqx.is_array(weights) or leaf.shape[: weights.ndim] != weights.shape:
                raise InputError(
                    f"zero_mean has the shape {jax.tree.map(jnp.shape, weights)}, which is not "
                    f"that of the leading axes of its field, {leaf.shape}."
                )
            weights = weights if weights.ndim else jnp.ones(leaf.shape)
            shape = weights.shape + (1,) * (leaf.ndim - weights.ndim)
            shares = (weights / weights.sum()).astype(leaf.dtype).reshape(shape)
            return _Mean(shares, tuple(range(weights.ndim)))

        if eqx.is_array(self.given) and len(jax.tree.leaves(state, is_parts)) > 1:
            raise InputError(
                "The state has several fields. Give zero_mean for each, with None for those that "
                "do not float, as in `(None, weights)`."
            )
        return Means(match(mean, self.given, state, "zero_mean", partial=True))


class Means(eqx.Module):
    means: PyTree  # laid out like the state

    def _map(self, function: Callable, *values: PyTree, rest: Callable = lambda x: x) -> PyTree:
        return jax.tree.map(
            lambda mean, x, *more: rest(x) if mean is None else function(mean, x, *more),
            self.means,
            *values,
            is_leaf=lambda node: node is None or isinstance(node, _Mean),
        )

    def centered(self, state: PyTree) -> PyTree:
        return self._map(lambda mean, x: x - mean.total(mean.weights * x), state)

    def residual(self, balance: Balance, reference: PyTree, state: PyTree) -> PyTree:
        """Where the sum of a field's equations is the same for all states, what it lacks of zero is
        spread by the weights, as a Lagrange multiplier for the mean would spread it."""
        held = self._map(lambda mean, x: mean.pinned(x, 0), state)
        direction = jax.tree.map(lambda x: probe(x).reshape(x.shape), reference)
        changes = jax.lax.stop_gradient(_derivative(balance, reference, direction))

        def equations(mean: _Mean, r: Array, same: Array, x: Array, *change: Array) -> Array:
            total, terms = map(mean.total, change)
            conserved = abs(total) <= tree.epsilon(x) ** tol.NEGLIGIBLE * terms
            return mean.pinned(r - mean.weights * jnp.where(conserved, mean.total(same), 0), x)

        return self._map(equations, balance(held), balance(reference), state, *changes)

    def holds(self, balance: Balance, root: PyTree) -> Array:
        """Whether the fields do float, and the equations that were left out hold too."""
        small = _ROUNDINGS * tree.epsilon(root)

        def constant(mean: _Mean, x: Array) -> Array:
            total = mean.total(x)
            return jnp.broadcast_to(probe(total).reshape(total.shape), x.shape)

        def balanced(mean: _Mean, r: Array, terms: Array, loads: Array) -> Array:
            allowed = _IMBALANCE * mean.total(jnp.nan_to_num(abs(loads), posinf=0))
            # The equations' rounding errors add up at random.
            size = terms.max() + jnp.finfo(terms.dtype).tiny
            return (
                abs(mean.total(r))
                <= allowed + small * size * mean.total((terms / size) ** 2) ** 0.5
            )

        change = _derivative(balance, root, self._map(constant, root, rest=jnp.zeros_like))
        floats = jax.tree.map(lambda value, terms: abs(value) <= small * terms, *change)
        loads = balance(tree.zeros_like(root))
        sums = self._map(balanced, *_with_terms(balance, root), loads, rest=lambda _: None)
        return tree.all_true((floats, sums))


def _with_terms(function: Balance, state: PyTree) -> tuple[PyTree, PyTree]:
    flat, unravel = tree.ravel(jax.tree.map(jnp.asarray, state))
    value, terms = with_terms(lambda y: tree.ravel(function(unravel(y)))[0], flat, abs(flat))
    return unravel(value), unravel(terms)


def _derivative(balance: Balance, state: PyTree, direction: PyTree) -> tuple[PyTree, PyTree]:
    """With the size of its terms."""
    return _with_terms(lambda d: jax.jvp(balance, (state,), (d,))[1], direction)
