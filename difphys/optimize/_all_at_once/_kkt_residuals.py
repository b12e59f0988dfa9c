"""How far a point is from meeting the conditions for an optimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import Problem
from difphys.linalg import ratio
from difphys.optimize._all_at_once._bounds import Penalty, box, state_is_within
from difphys.optimize._all_at_once._scales import after_start, signs_like
from difphys.optimize._all_at_once._system import Blocks, Primal
from difphys.optimize._coordinates import Coordinates


class KKTResiduals(NamedTuple):
    objective: Array
    gradient: Primal  # of the Lagrangian
    gradient_norm: Array  # of its part in the parameters
    infeasibility: Array  # the residual beside the terms that it sums, in the worst field
    feasible: Array
    noise: Array  # the rounding error in the Lagrangian's value


def assess(problem: Problem, x: Primal, adjoint: PyTree, penalty: Penalty) -> KKTResiduals:
    blocks, eps, (u, m) = Blocks(problem, x), tree.epsilon(x), x
    objective, slope = jax.value_and_grad(lambda x: problem._value(*x))(x)
    gradient = tree.add(slope, blocks.transposed(adjoint))
    at = Coordinates(problem, m)
    unbalanced = tree.add(gradient, penalty.whole_multiplier(x))[1]
    norm = at.gradient_norm(tree.multiply(at.scale, unbalanced))

    # Random signs keep the terms of a stencil from cancelling, and so show its rounding error.
    rounding = tree.scale(eps, blocks.by_state(tree.multiply(signs_like(u), u)))
    # Leaving out every other state keeps it from cancelling against the next.
    terms = blocks.by_params(m), blocks.by_state(_odd_steps(problem, u))
    sizes = jax.tree.map(lambda *parts: tree.max_abs(after_start(problem, parts)), *terms)
    later = after_start(problem, (blocks.residual, rounding))
    errors, roundings = jax.tree.map(tree.max_abs, later)
    met = jax.tree.map(
        lambda e, s, r: e <= eps**tol.FEASIBLE * s + 10 * r, errors, sizes, roundings
    )
    start = jax.tree.map(_start_is_met, blocks.residual, later[0], u)
    finite = tree.all_finite(blocks.residual)
    infeasibility = tree.nan_unless(finite, tree.max_abs(jax.tree.map(ratio, errors, sizes)))

    noise = eps * (abs(objective) + tree.norm(tree.multiply(slope, x)))
    noise = 8 * (noise + tree.norm(tree.multiply(adjoint, rounding)))
    # To first order, the objective's error from all the equations, whatever their units.
    felt = tree.dot(*jax.tree.map(jnp.abs, (adjoint, blocks.residual)))
    unfelt = felt <= eps**tol.ROUGH * abs(objective) + 1e3 * noise
    feasible = tree.all_true((met, start, unfelt)) & state_is_within(problem, x)
    values = objective, norm, infeasibility, noise
    objective, norm, infeasibility, noise = (value.astype(tree.dtype(x)) for value in values)
    return KKTResiduals(objective, gradient, norm, infeasibility, feasible, noise)


def holds_entry_by_entry(problem: Problem, x: Primal, adjoint: PyTree, penalty: Penalty) -> Array:
    """Whether each derivative of the Lagrangian is small beside its own terms, and each bound on
    the state is kept beside its own size. Unlike a norm, that holds in any units."""
    blocks, eps = Blocks(problem, x), tree.epsilon(x)
    slope, pull = jax.grad(lambda x: problem._value(*x))(x), penalty.whole_multiplier(x)
    rough = blocks.transposed(tree.multiply(signs_like(adjoint), adjoint))
    parts = slope, blocks.transposed(adjoint), pull, rough, blocks.curvature(x)

    def balanced(slope: Array, carried: Array, pull: Array, rough: Array, whole: Array) -> Array:
        terms = abs(slope) + abs(carried) + abs(rough) + abs(whole)
        return abs(slope + carried + pull) <= eps**tol.FAINT * terms

    def kept(u: Array, lower: Array, upper: Array) -> Array:
        within = jnp.clip(u, lower, upper)
        return (within == 0) | (abs(u - within) <= eps**tol.FAINT * abs(within))

    (lower, _), (upper, _) = box(problem, x)
    return tree.all_true((jax.tree.map(balanced, *parts), jax.tree.map(kept, x[0], lower, upper)))


def _odd_steps(problem: Problem, u: PyTree) -> PyTree:
    if not problem.model.evolves:
        return u
    return jax.tree.map(lambda leaf: leaf.at[::2].set(0), u)


def _start_is_met(residual: Array, later: Array, u: Array) -> Array:
    """The initial state's row has the state's own units."""
    return tree.max_abs(residual - later) <= tree.epsilon(u) ** tol.FEASIBLE * tree.max_abs(u)
