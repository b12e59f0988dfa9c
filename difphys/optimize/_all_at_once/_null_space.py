"""The preconditioner for any problem: eliminate the state and the adjoint by solves with L, and run
CG on the reduced Hessian that is left."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tree
from difphys.base import PyTree
from difphys.core import Linearization, preconditions, unit_vectors
from difphys.linalg import cg
from difphys.optimize._all_at_once import _scales as scales
from difphys.optimize._all_at_once._system import Blocks, Primal, Vector

_FEW = 100  # parameters, for each of which the reduced Hessian's diagonal entry is worked out
_MAX_ITERATIONS = 500


class NullSpace:
    """Has the stages and the `weights` of `Matching`."""

    def __init__(self, blocks: Blocks):
        self._blocks, self._point = blocks, Linearization(blocks.problem, *blocks.x)
        tracking = jax.tree.map(jnp.full_like, blocks.x[0], scales.typical_tracking(blocks))
        self.weights: Primal = tracking, self._reduced_diagonal()

    def _reduced_diagonal(self) -> PyTree:
        def energy(dm: PyTree) -> Array:
            dx = self._point.sensitivity(dm)[0], dm
            return abs(tree.dot(dx, self._blocks.curvature(dx)))

        m = self._blocks.x[1]
        flat, unravel = ravel_pytree(m)
        if flat.size <= _FEW:
            diagonal = jax.lax.map(energy, unit_vectors(m))
        else:
            z, weight = scales.signs_like(m), self._blocks.problem.inner_product
            sums = abs(ravel_pytree(weight(tree.ones_like(m)))[0])
            sums = jnp.where(jnp.min(sums) > 1e-6 * jnp.max(sums), sums, 1)
            diagonal = sums * energy(z) / sums.sum()
        unseen = jnp.where(jnp.max(diagonal) > 0, jnp.max(diagonal), 1)
        return unravel(jnp.where(diagonal == 0, unseen, diagonal).astype(flat.dtype))

    def set_up(self, added: Primal, hessian: Callable[[Primal], Primal]) -> "Elimination":
        tracking, diagonal = tree.add(self.weights, added)
        rows = scales.Dynamics.of(self._blocks).rate
        parts = self._point.solve, tracking, rows, hessian, self.weights[1], diagonal
        return Elimination(self._blocks, *parts)


class Elimination(NamedTuple):
    blocks: Blocks
    solve: Callable[..., PyTree]  # with L
    state_weights: PyTree
    rows: PyTree  # the size of L on smooth fields
    hessian: Callable[[Primal], Primal]
    params_weights: PyTree
    diagonal: PyTree  # the same, with what bounds and damping add

    def _follow(self, rhs: Vector, dm: PyTree) -> tuple[Vector, PyTree]:
        """The state and adjoint that meet their equations for `dm`, and what is left of its own."""
        (by_state, by_params), constraint = rhs
        du = self.solve(tree.subtract(constraint, self.blocks.by_params(dm)))
        left = tree.subtract((by_state, by_params), self.hessian((du, dm)))
        dp = self.solve(left[0], transpose=True)
        return ((du, dm), dp), tree.subtract(left[1], self.blocks.transposed(dp)[1])

    def _precondition(self, r: PyTree) -> PyTree:
        problem, m = self.blocks.problem, self.blocks.x[1]
        # A prior's own preconditioner knows nothing of the stiff rows that bounds bring.
        if problem.bounds is None and preconditions(problem.regularizer):
            return problem.regularizer.precondition(m, r)
        return tree.divide(r, self.diagonal)

    def triangular(self, rhs: Vector, tolerance: float) -> Vector:
        nothing = tree.zeros_like(rhs)
        dm = cg(
            lambda v: tree.scale(-1, self._follow(nothing, v)[1]),
            self._follow(rhs, nothing[0][1])[1],
            preconditioner=self._precondition,
            tolerance=tolerance / 100,
            max_iterations=_MAX_ITERATIONS,
            norm=lambda r, z: jnp.sqrt(tree.dot(r, tree.divide(r, self.params_weights))),
        ).value
        return self._follow(rhs, dm)[0]
