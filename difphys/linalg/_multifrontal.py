"""A sparse direct solver in pure JAX: multifrontal elimination after nested dissection.

Each separator of the dissection has a dense front: its own unknowns, then the later ones that
they touch (its border). All fronts of one level are padded to one size and eliminated together
by batched dense algebra, so the compiled program has a few kernels per level and no recursion.
"""

import jax
import jax.numpy as jnp
from jax import Array

from difphys.linalg._direct import DirectSolver
from difphys.linalg._fronts import Level, Plan, panel_width, plan_fronts
from difphys.linalg._solver import SparseSolver
from difphys.linalg._sparse import Pattern, take, take_or_zero
from difphys.linalg._tree import PyTree


class SparseLU(SparseSolver, DirectSolver):
    """Sparse LU factorization that runs on any device and under any transformation.

    It does not pivot, which suits the matrices of elliptic and parabolic equations. Where that
    fails, as it may on a saddle point, the solve says so; use `SuperLU` then.
    """

    def _plan(self, pattern: Pattern) -> Plan:
        return plan_fronts(pattern)

    @property
    def factor_size(self) -> int:
        """How many numbers the factors hold. Known after `analyze`."""
        levels = self.plan.levels
        return sum(v.own.size * (v.own.shape[1] + 2 * v.border.shape[1]) for v in levels)

    def _decompose(self, scaled: Array) -> PyTree:
        values = jnp.append(scaled, jnp.ones(1, scaled.dtype))  # the diagonal of the padding
        factors, children = [], None
        for level in self.plan.levels:
            own = level.own.shape[1]
            front = _sweep(_assemble(level, values, children), own)
            children = level.border, front[:, own:, own:]
            factors.append((front[:, :, :own], front[:, :own, own:]))
        return tuple(factors)

    def _substitute(self, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        levels = self.plan.levels
        partial, children = [], None
        for level, (lower, upper) in zip(levels, factors, strict=True):
            own = level.own.shape[1]
            front = jnp.zeros((len(lower), lower.shape[1]), rhs.dtype)
            if children is not None:
                border, passed = children
                front = _add_at(front.ravel(), border % front.size, passed).reshape(front.shape)
            mine = take_or_zero(rhs, level.own) + front[:, :own]
            if transpose:
                passed = front[:, own:] - _product(upper, mine, transpose)
            else:
                product = _product(lower, mine, transpose)
                mine, passed = product[:, :own], front[:, own:] + product[:, own:]
            partial.append(mine)
            children = level.border, passed

        solved, front = [], jnp.zeros(0, rhs.dtype)
        for level, (lower, upper), mine in zip(
            levels[::-1], factors[::-1], partial[::-1], strict=True
        ):
            border = take_or_zero(front.ravel(), level.border)
            if transpose:
                mine = _product(lower, jnp.concatenate([mine, border], axis=1), transpose)
            else:
                mine = mine - _product(upper, border, transpose)
            front = jnp.concatenate([mine, border], axis=1)
            solved.append(mine.ravel())
        return take(jnp.concatenate(solved[::-1]), self.plan.order)


def _product(blocks: Array, x: Array, transpose: bool) -> Array:
    return jnp.einsum("fji,fj->fi" if transpose else "fij,fj->fi", blocks, x, precision="highest")


def _assemble(level: Level, values: Array, children: tuple[Array, Array] | None) -> Array:
    """The fronts: this level's entries of the matrix plus the children's Schur complements."""
    fronts, own = level.own.shape
    size = own + level.border.shape[1]
    flat = jnp.zeros(fronts * size * size, values.dtype)
    flat = _add_at(flat, level.targets, take(values, level.entries))
    if children is not None:
        border, schur = children
        # The padding of a Schur complement is zero, so it does no harm wherever it lands.
        position = border % (fronts * size)
        flat = _add_at(flat, position[:, :, None] * size + position[:, None, :] % size, schur)
    return flat.reshape(fronts, size, size)


def _add_at(flat: Array, positions: Array, values: Array) -> Array:
    place = flat.at[positions.ravel()]
    return place.add(values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)


def _sweep(front: Array, own: int) -> Array:
    """Block Gauss-Jordan: turn [[A, B], [C, D]] into [[1/A, B/A], [-C/A, D - CB/A]]."""
    width = panel_width(own)

    def panel(number: Array, front: Array) -> Array:
        start = number * width
        rows = jax.lax.dynamic_slice_in_dim(front, start, width, axis=1)
        columns = jax.lax.dynamic_slice_in_dim(front, start, width, axis=2)
        inverse = _invert(jax.lax.dynamic_slice_in_dim(rows, start, width, axis=2))
        position = jnp.arange(front.shape[1]) - start
        identity = (position[:, None] == jnp.arange(width)).astype(front.dtype)
        inside = (position >= 0) & (position < width)
        rows = jnp.matmul(inverse, jnp.where(inside, identity.T, rows), precision="highest")
        update = jnp.matmul(
            jnp.where(inside[:, None], -identity, columns), rows, precision="highest"
        )
        return jnp.where(inside[:, None] | inside, 0, front) - update

    return jax.lax.fori_loop(0, own // width, panel, front)


def _invert(blocks: Array) -> Array:
    """Gauss-Jordan on many small blocks. LAPACK's threads would contend with XLA's here."""
    position = jnp.arange(blocks.shape[1])
    # Stands in for a zero pivot. Refinement then removes the error, or reports that it cannot.
    substitute = jnp.finfo(blocks.dtype).eps ** 0.4

    def eliminate(k: Array, blocks: Array) -> Array:
        here = position == k
        row = jax.lax.dynamic_slice_in_dim(blocks, k, 1, axis=1)
        column = jax.lax.dynamic_slice_in_dim(blocks, k, 1, axis=2)
        pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, axis=2)
        pivot = jnp.where(pivot == 0, substitute, pivot)
        update = jnp.where(here[:, None], -1, column) * (jnp.where(here, 1, row) / pivot)
        return jnp.where(here[:, None] | here, 0, blocks) - update

    return jax.lax.fori_loop(0, blocks.shape[1], eliminate, blocks)
