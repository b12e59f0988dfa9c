"""The sizes of the system's blocks, found by probing them, and whether they act point by point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import PyTree, kernel
from difphys.core import Evolution, Problem
from difphys.linalg import signs
from difphys.optimize._all_at_once._system import Blocks, Primal

# A mass matrix's eigenvalues, relative to its row sums, reach down to this for trilinear elements.
LEAST_MASS = 1 / 27
_UNLIKE = 1e-4
_MIN_COVER = 0.25  # of a state, that is both controlled and observed


class Lumps(NamedTuple):
    """Row sums, which stand for the matrices where these are diagonal or mass matrices."""

    tracking: PyTree  # of A, the objective's Hessian in the state
    cost: PyTree  # of R, that in the controls
    reach: PyTree  # of C R^-1 C'


def lump(blocks: Blocks) -> Lumps:
    u, m = tree.ones_like(blocks.x)
    cost = blocks.params_curvature(m)
    return Lumps(blocks.state_curvature(u), cost, reach(blocks, cost, u))


def reach(blocks: Blocks, cost: PyTree, w: PyTree) -> PyTree:
    """`C R^-1 C' w`, for a diagonal R."""
    return blocks.by_params(tree.divide(blocks.transposed(w)[1], cost))


def signs_like(x: PyTree) -> PyTree:
    """A fixed sequence of +1 and -1 that passes for random, and compiles faster than one."""
    leaves, structure = jax.tree.flatten(x)
    return jax.tree.unflatten(structure, [signs(leaf, salt) for salt, leaf in enumerate(leaves, 1)])


def mean_diagonal(product: Callable[[PyTree], PyTree], like: PyTree) -> PyTree:
    """An estimate for each leaf, by Hutchinson's method."""
    z = signs_like(like)
    return jax.tree.map(jnp.mean, tree.multiply(z, product(z)))


def typical_tracking(blocks: Blocks) -> PyTree:
    """A positive number for each field of the state, also one that the objective does not see."""
    means = jax.tree.map(jnp.abs, mean_diagonal(blocks.state_curvature, blocks.x[0]))
    largest = tree.max_abs(means)
    unseen = jnp.where(largest > 0, 1e-3 * largest, 1)
    return jax.tree.map(lambda mean: jnp.where(mean > 0, mean, unseen).astype(mean.dtype), means)


def count_steps(problem: Problem) -> int:
    """A steady model counts as one."""
    return max(problem.model.num_steps, 1) if isinstance(problem.model, Evolution) else 1


def after_start(problem: Problem, u: PyTree, first: float = 0) -> PyTree:
    """With the row of an evolution's initial state replaced."""
    if not problem.model.evolves:
        return u
    return jax.tree.map(lambda leaf: leaf.at[0].set(first), u)


class Dynamics(NamedTuple):
    """What L does to smooth fields."""

    sign: PyTree  # of its diagonal, for each field
    rate: PyTree  # its size on them: mass over time step, or near its least eigenvalue if steady
    decay: PyTree  # how fast a uniform field fades by itself; negative where it grows
    growth: PyTree  # how fast it grows where its total does too, so not by mere transport

    @classmethod
    def of(cls, blocks: Blocks) -> "Dynamics":
        problem, ones = blocks.problem, tree.ones_like(blocks.x[0])
        diagonal = mean_diagonal(lambda z: after_start(problem, blocks.by_state(z)), ones)
        sign = jax.tree.map(lambda d: jnp.where(d < 0, -1, 1).astype(d.dtype), diagonal)
        own = _within_fields(blocks.by_state, ones)
        evolves = problem.model.evolves

        def stiffness(d: Array, like: Array) -> Array:
            return jnp.full_like(like, abs(d) / math.prod(like.shape[evolves:]))

        rate = jax.tree.map(stiffness, diagonal, ones)
        rate = jax.tree.map(lambda r, a, b: r + abs(a - b), rate, own, within_steps(blocks, ones))
        rate = jax.tree.map(lambda r: jnp.where(r > 0, r, 1), after_start(problem, rate, 1))
        decay = tree.multiply(sign, own)
        loss = tree.multiply(sign, _within_fields(lambda w: blocks.transposed(w)[0], ones))
        growth = jax.tree.map(lambda a, b: jnp.maximum(-jnp.maximum(a, b), 0), decay, loss)
        return cls(sign, rate, decay, growth)


def within_steps(blocks: Blocks, x: PyTree) -> PyTree:
    """The product with those blocks of L that join a field to itself at one time."""
    whole = _within_fields(blocks.by_state, x)
    if not blocks.problem.model.evolves:
        return whole

    def flip(y: PyTree) -> PyTree:  # changes the sign of the coupling between steps, and no other
        return jax.tree.map(lambda leaf: leaf.at[1::2].multiply(-1), y)

    return tree.scale(0.5, tree.add(whole, flip(_within_fields(blocks.by_state, flip(x)))))


def _within_fields(product: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """The product without the blocks that couple different leaves."""
    leaves, structure = jax.tree.flatten(x)

    def alone(number: int) -> Array:
        others = [leaf if i == number else jnp.zeros_like(leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.leaves(product(jax.tree.unflatten(structure, others)))[number]

    return jax.tree.unflatten(structure, [alone(number) for number in range(len(leaves))])


@kernel
def classify(problem: Problem, x: Primal) -> tuple[Array, Array, Array]:
    """Whether the matching approximation suits the problem; whether A and R are diagonal; and
    whether the objective sees the entries of each field in like units, as that approximation's
    norms take it to."""
    blocks = Blocks(problem, x)
    lumps, (zu, zm) = lump(blocks), signs_like(x)
    probes = zu, zm, zu
    products = (
        blocks.state_curvature(zu),
        blocks.params_curvature(zm),
        reach(blocks, lumps.cost, zu),
    )
    like_masses = jax.tree.map(_is_like_mass, tuple(lumps), probes, products)
    diagonal = jax.tree.map(_is_diagonal, tuple(lumps)[:2], probes[:2], products[:2])

    def count(marks: PyTree) -> Array:
        return jax.tree.reduce(jnp.add, jax.tree.map(jnp.sum, marks))

    # Controls that are constant in time, or coarse in space, are too few for the rows they reach.
    reached = jax.tree.map(lambda d: d > 0, after_start(problem, lumps.reach))
    one_each = tree.size(x[1]) >= 0.9 * count(reached)
    both = jax.tree.map(lambda mark, a: mark & (a > 0), reached, lumps.tracking)
    if problem.model.evolves:
        both = jax.tree.map(lambda marks: marks.any(axis=0), both)
    covers = count(both) >= _MIN_COVER * tree.size(both)

    def led_by_diagonal(z: Array, response: Array) -> Array:
        return abs(jnp.sum(z * response)) >= 0.25 * jnp.linalg.norm(z) * jnp.linalg.norm(response)

    led = jax.tree.map(led_by_diagonal, *after_start(problem, (zu, blocks.by_state(zu))))
    costly = jax.tree.map(lambda r: r > 0, lumps.cost)
    alike = jax.tree.map(lambda a: (a <= 0) | (a >= _UNLIKE * a.max()), lumps.tracking)
    suits = tree.all_true((like_masses, costly, led, one_each, covers))
    return suits, tree.all_true(diagonal), tree.all_true(alike)


def _is_like_mass(sums: Array, z: Array, product: Array) -> Array:
    """A derivative's trace dwarfs its row sums, and that of a wide average vanishes beside them."""
    trace, total = jnp.sum(z * product), jnp.sum(sums)
    positive = jnp.all(sums >= -1e-6 * jnp.max(sums, initial=0))
    return positive & (trace >= LEAST_MASS * total) & (trace <= 1.5 * total)


def _is_diagonal(sums: Array, z: Array, product: Array) -> Array:
    return jnp.all(abs(product - sums * z) <= 1e-3 * abs(sums))
