"""The units of many parameters, found from products with the matrix, and CG's metric from them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import PyTree, Scalar, while_loop
from difphys.core import Prior, Reduced, preconditions
from difphys.linalg import signs
from difphys.optimize._coordinates import MAX_LOG_STEP, Coordinates
from difphys.optimize._prior_inverse import PriorInverse
from difphys.optimize._steps import COLLAPSE

_PROBES, _MAX_ROUNDS = 4, 12
_BALANCED = 1e-3, 10.0  # the sizes that a row may have; a few random sums are often small
# Scales within this factor count as one. Telling them apart would spread the eigenvalues that a
# regularizer has gathered in one place.
_ALIKE = 10.0

Preconditioner = Callable[..., PyTree] | None  # a user's, or a `PriorInverse`
Product = Callable[[PyTree, PyTree], PyTree]


def find_scales(product: Product, earlier: PyTree, sizes: PyTree) -> PyTree:
    """The s for which the rows of `s H s` have about unit length, by Ruiz's iteration on random
    probes; zero where a row is zero. `product(s, v)` gives `s H s v`.

    It starts from `earlier` scales, or where those are zero from the parameters' `sizes`.
    """

    def refine(carry: tuple) -> tuple:
        scales, _, count = carry

        def add(carry: tuple) -> tuple:
            rows, k = carry
            return _add_sizes(rows, product(scales, _probe(scales, count * _PROBES + k))), k + 1

        rows = while_loop(lambda c: c[1] < _PROBES, add, (_probe(scales, 0, 0.0), 0))[0]
        return *_rescaled(scales, rows), count + 1

    start = _either(earlier, sizes), False, 0
    return while_loop(lambda c: (c[1] == 0) & (c[2] < _MAX_ROUNDS), refine, start)[0]


@jax.jit
def _either(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(a > 0, a, b), first, second)


@jax.jit
def _probe(like: PyTree, number: Array, size: Scalar = 1.0) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    salted = (signs(leaf, number * len(leaves) + k) for k, leaf in enumerate(leaves))
    return tree.scale(size, jax.tree.unflatten(structure, salted))


@jax.jit
def _add_sizes(rows: PyTree, image: PyTree) -> PyTree:
    return jax.tree.map(lambda total, y: total + abs(y) / _PROBES, rows, image)


@jax.jit
def _rescaled(scales: PyTree, rows: PyTree) -> tuple[PyTree, Array]:
    balanced = jax.tree.map(lambda r: (r == 0) | ((r > _BALANCED[0]) & (r < _BALANCED[1])), rows)
    new = jax.tree.map(lambda s, r: jnp.where(r > 0, s / jnp.sqrt(r), 0), scales, rows)
    return new, tree.all_true(balanced)


@jax.jit
def has_leapt(before: PyTree, after: PyTree, step: PyTree) -> Array:
    """Whether the step has taken a parameter to where the data hardly see it any more."""
    shares = jax.tree.map(lambda z, s: jnp.where(s > 0, abs(z) / s, 0), step, before)
    least = tree.max_abs(shares) / 100
    lost = jax.tree.map(
        lambda old, new, share: (share > least) & ~((new > 0) & (COLLAPSE * new < old)),
        before,
        after,
        shares,
    )
    return tree.max_abs(lost) > 0


class Metric(NamedTuple):
    """CG's preconditioner, and the norm of a gradient; `natural` if that follows from the first."""

    inverse: Callable[[PyTree], PyTree]
    norm: Callable[[PyTree], Array]
    natural: bool


def needs_scales(regularizer: Prior | None, preconditioner: Preconditioner) -> bool:
    if isinstance(preconditioner, PriorInverse):
        return preconditioner.coupled is not None
    return preconditioner is None and not preconditions(regularizer)


def choose_metric(
    at: Coordinates,
    reduced: Reduced,
    gradient: PyTree,
    preconditioner: Preconditioner,
    scales: PyTree,
) -> Metric:
    """In the coordinates in which methods step. What a user gives is in their units already."""
    regularizer = reduced.problem.regularizer
    unscale = jax.tree.map(jnp.reciprocal, at.scale)

    def in_coordinates(inverse: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        return lambda r: tree.multiply(unscale, inverse(tree.multiply(unscale, r)))

    if scales is not None:
        scales = jax.tree.map(_restrained, scales, gradient, at.sizes, at.positive)
    if isinstance(preconditioner, PriorInverse):
        own = None if scales is None else tree.multiply(scales, at.scale)
        inverse, units = preconditioner(reduced, own)
        units = tree.multiply(unscale, units)
        if at.weight.operator is not None:
            return Metric(in_coordinates(inverse), at.weight.dual_norm, False)
        return Metric(in_coordinates(inverse), lambda r: tree.norm(tree.multiply(units, r)), False)
    if preconditioner is not None:
        return Metric(in_coordinates(preconditioner(reduced)), at.weight.dual_norm, False)
    if scales is None:
        inverse = in_coordinates(lambda r: regularizer.precondition(reduced.params, r))
        return Metric(inverse, at.weight.dual_norm, True)
    factors = _corrections(at, scales)

    def scaled(r: PyTree) -> PyTree:
        return tree.multiply(factors, at.weight.solve(tree.multiply(factors, r)))

    return Metric(scaled, lambda r: at.weight.dual_norm(tree.multiply(factors, r)), True)


def restraint(gradient: Array, positive: Array) -> Array:
    """A curvature that keeps a logarithm from being driven far by its own slope. It vanishes at
    the answer."""
    return jnp.where(positive, abs(gradient) / MAX_LOG_STEP, 0)


def _restrained(scale: Array, gradient: Array, size: Array, positive: Array) -> Array:
    """Without curvature, the natural step is one of the parameter's own size."""
    own = jnp.where(gradient != 0, jnp.sqrt(size) / jnp.sqrt(abs(gradient)), 0)
    return jnp.where(
        scale > 0, scale / jnp.sqrt(1 + scale * restraint(gradient, positive) * scale), own
    )


def _corrections(at: Coordinates, scales: PyTree) -> PyTree:
    """Factors on the inner product: one for all that is alike, and else each leaf's or entry's own.

    An inner product of the user's says that the entries which the data barely see are alike too.
    """
    sums = at.weight(tree.ones_like(scales))
    lumped = tree.all_true(jax.tree.map(lambda w: w > 1e-6 * jnp.max(abs(w), initial=0), sums))
    logs = jax.tree.map(
        lambda s, w: jnp.log(s) + jnp.log(jnp.where(lumped, w, 1)) / 2, scales, sums
    )

    def mean(values: list[Array]) -> Scalar:
        total = sum(jnp.sum(jnp.where(jnp.isfinite(x), x, 0)) for x in values)
        return total / sum(jnp.sum(jnp.isfinite(x)) for x in values)

    def near(own: Array, common: Array, spare: bool = False) -> Array:
        off = common - own if spare else abs(own - common)
        return jnp.where(jnp.isfinite(own) & (off > math.log(_ALIKE)), own, common)

    level, given = jnp.nan_to_num(mean(jax.tree.leaves(logs))), at.weight.operator is not None
    return jax.tree.map(
        lambda x: jnp.exp(near(x, near(mean([x]), level), given)).astype(x.dtype), logs
    )
