"""Preconditioners for pointwise controls, on the matching approximation of the Schur complement:

    S = L A^-1 L' + D  ~  (L + N) A^-1 (L + N)',    D = C R^-1 C',    N = sqrt(A D)

A solve with `L + N` is a sweep through time. Where L dissipates and the ratio of A to D is uniform,
the eigenvalues of S relative to its approximation lie in [1/2, 1], whatever the mesh and weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import PyTree
from difphys.linalg import chebyshev, ratio
from difphys.optimize._all_at_once import _scales as scales
from difphys.optimize._all_at_once._system import Blocks, Primal, Vector

_CHEBYSHEV_DEGREE = 10


class Matching:
    """Set up in two stages, since the diagonal that bounds and damping add follows from `weights`.

    Attributes:
        weights: a positive diagonal of H's size.
    """

    def __init__(self, blocks: Blocks, diagonal: bool):
        self._blocks, self._diagonal = blocks, diagonal
        self._lumps, self._dynamics = scales.lump(blocks), scales.Dynamics.of(blocks)
        steps, (_, rate, _, growth) = scales.count_steps(blocks.problem), self._dynamics

        def raised(a: Array, d: Array, rate: Array, growth: Array, typical: Array) -> Array:
            """The matching needs A > 0, which a target at the final time does not give. What is
            added changes the reduced Hessian by about R at most, or keeps the sweeps stable."""
            harmless = jnp.minimum(ratio((rate / steps) ** 2, d), typical / steps)
            return jnp.maximum(a, jnp.where(d > 0, jnp.maximum(harmless, ratio(growth**2, d)), 0))

        typical = scales.typical_tracking(blocks)
        parts = self._lumps.tracking, self._lumps.reach, rate, growth, typical
        self._tracking = jax.tree.map(raised, *parts)
        positive = jax.tree.map(
            lambda a, t: jnp.where(a > 0, a, t / steps), self._tracking, typical
        )
        self.weights: Primal = positive, self._lumps.cost

    def set_up(self, added: Primal, hessian: Callable[[Primal], Primal]) -> "Sweeps":
        blocks, lumps = self._blocks, self._lumps
        tracking, cost = tree.add((self._tracking, lumps.cost), added)
        shift = self._match(tracking, scales.reach(blocks, cost, tree.ones_like(tracking)))
        if blocks.problem.bounds is not None:
            shift = self._feather(shift, self._match(tracking, lumps.reach))
        rows = tree.add(shift, self._dynamics.rate)
        shift = tree.multiply(self._dynamics.sign, shift)
        ratios, positive = jax.tree.map(ratio, shift, tracking), tree.add(self.weights[0], added[0])
        masses = blocks.state_curvature, blocks.params_curvature
        inverses = map(self._inverse, masses, lumps[:2], (positive, cost))
        solve = blocks.point.shifted(shift).solve
        return Sweeps(blocks, solve, tracking, positive, rows, ratios, *inverses)

    def _match(self, tracking: PyTree, reach: PyTree) -> PyTree:
        """The size of N."""

        def root(a: Array, d: Array) -> Array:
            return jnp.sqrt(jnp.maximum(a, 0)) * jnp.sqrt(jnp.maximum(d, 0))

        return scales.after_start(self._blocks.problem, jax.tree.map(root, tracking, reach))

    def _feather(self, shift: PyTree, ceiling: PyTree) -> PyTree:
        """Let N fade into the active set, where a plain cut would spoil the matching.

        At that set's edge S clamps a field, in value and slope, while `L + N` only pins its value.
        Hardy's potentials make up the difference: a multiple of `1 / t` at a time t after a bound
        became active, and `1.5 diffusivity / d^2` at a distance d from the edge. Both are read off
        the field y that solves `(L + N) y = L 1 + 1 / duration`, which is near zero where the
        controls are free, and grows like t and d away from there.
        """
        blocks, (sign, rate, decay, growth) = self._blocks, self._dynamics
        slow = tree.scale(1 / scales.count_steps(blocks.problem), rate)
        # Where the controls are stuck, only N keeps the sweeps from growing.
        shift = jax.tree.map(jnp.clip, tree.scale(2, growth), shift, ceiling)
        source = jax.tree.map(lambda s, d, slow: s * (jnp.maximum(d, 0) + slow), sign, decay, slow)
        solve = blocks.point.shifted(tree.multiply(sign, shift)).solve
        y = solve(scales.after_start(blocks.problem, source, 1))
        powers = jax.tree.map(lambda y: jnp.stack([jnp.ones_like(y), y, y**2]), y)
        images = jax.vmap(lambda power: scales.within_steps(blocks, power))(powers)

        def fade(y: Array, images: Array, slow: Array, sign: Array, n: Array, top: Array) -> Array:
            slope = jnp.maximum(sign * (y * images[1] - (images[2] + y**2 * images[0]) / 2), 0)
            y = jnp.maximum(abs(y), tree.epsilon(y))
            potential = 2 * jnp.maximum(slow / y - n, 0) + 1.5 * slope / y**2
            return jnp.minimum(n + potential, top)

        return jax.tree.map(fade, y, images, slow, sign, shift, ceiling)

    def _inverse(self, mass: Callable, sums: PyTree, total: PyTree) -> Callable[[PyTree], PyTree]:
        """Of a mass matrix with these row sums, plus the diagonal that brings them to `total`."""
        inverse, added = jax.tree.map(jnp.reciprocal, total), tree.subtract(total, sums)
        if self._diagonal:
            return lambda r: tree.multiply(inverse, r)

        def product(x: PyTree) -> PyTree:
            return tree.add(mass(x), tree.multiply(added, x))

        return lambda r: chebyshev(product, inverse, r, (scales.LEAST_MASS, 1), _CHEBYSHEV_DEGREE)


class Sweeps(NamedTuple):
    """The three preconditioners. Each costs one sweep forward and one back."""

    blocks: Blocks
    solve: Callable[..., PyTree]  # with L + N
    tracking: PyTree  # A
    state_weights: PyTree  # the same, made positive everywhere
    rows: PyTree  # the size of L + N on smooth fields
    ratios: PyTree  # N / A
    state_inverse: Callable[[PyTree], PyTree]
    control_inverse: Callable[[PyTree], PyTree]

    def _primal(self, f: Primal) -> Primal:
        return self.state_inverse(f[0]), self.control_inverse(f[1])

    def _schur(self, g: PyTree) -> PyTree:
        return self.solve(tree.multiply(self.state_weights, self.solve(g)), transpose=True)

    def block_diagonal(self, rhs: Vector) -> Vector:
        """The inverse of `[H 0; 0 S]`."""
        return self._primal(rhs[0]), self._schur(rhs[1])

    def lower(self, rhs: Vector) -> Vector:
        """The inverse of `[H 0; B -S]`."""
        dx = self._primal(rhs[0])
        return dx, self._schur(tree.subtract(self.blocks.jacobian(dx), rhs[1]))

    def upper(self, rhs: Vector) -> Vector:
        """The transpose of `lower`."""
        dx = self._primal(rhs[0])
        dp = self._schur(tree.scale(-1, rhs[1]))
        return tree.subtract(dx, self._primal(self.blocks.transposed(dp))), dp

    def triangular(self, rhs: Vector, tolerance: float) -> Vector:
        """`lower`, then back substitution with the upper triangular factor, at no further solve.

        The products with L are cancelled against the sweeps on paper. Computed, they would
        magnify the errors of multigrid by the inverse square of the mesh width.
        """
        (by_state, by_control), constraint = rhs
        remainder = tree.subtract(
            constraint, self.blocks.by_params(self.control_inverse(by_control))
        )
        z = self.solve(tree.add(remainder, tree.multiply(self.ratios, by_state)))
        dp = self.solve(tree.subtract(by_state, tree.multiply(self.tracking, z)), transpose=True)
        dm = self.control_inverse(tree.subtract(by_control, self.blocks.transposed(dp)[1]))
        return (tree.add(z, tree.multiply(self.ratios, dp)), dm), dp
