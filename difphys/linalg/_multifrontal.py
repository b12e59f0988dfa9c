"""A sparse direct solver in pure JAX: multifrontal elimination after nested dissection.

Each separator of the dissection has a dense front: its own unknowns, then the later ones that
they touch (its border). All fronts of one level are padded to one size and eliminated together
by batched dense algebra, so the compiled program has a few kernels per level and no recursion.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys.base import PyTree, Scalar, budget
from difphys.linalg._direct import DirectSolver, small_pivot
from difphys.linalg._fronts import Level, Plan, panel_width, plan_fronts
from difphys.linalg._scaling import Entries
from difphys.linalg._solver import SparseSolver
from difphys.linalg._sparse import Pattern, SparseMatrix, add_at, take, take_or_zero


def largest_factors() -> float:
    """The numbers that they may hold, for the solver to be chosen by default."""
    return budget(150_000_000)


class SparseLU(SparseSolver, DirectSolver):
    """Sparse LU factorization that runs on any device and under any transformation.

    It does not pivot, which suits the matrices of elliptic and parabolic equations. A diagonal
    entry that is too small is raised, and refinement removes the error. Where that fails, as it
    may on a saddle point, the solve says so; use `SuperLU` then.

    Args:
        ldl: for a symmetric matrix, store the factors of `L D L'`, which take 0.6 of the memory.
            With any other, the solve may fail.
    """

    ldl: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    def name(self) -> str:
        return "SparseLU(ldl=True)" if self.ldl else "SparseLU"

    def _scales(self, entries: Entries) -> tuple[Array, Array]:
        """Elimination in a fixed order rounds alike in all units."""
        assert isinstance(entries, SparseMatrix)
        sums = entries.absolute_sums()
        return (jnp.sqrt(sums),) * 2 if self.ldl else (sums, jnp.ones_like(sums))

    def _plan(self, pattern: Pattern) -> Plan:
        return plan_fronts(pattern)

    @property
    def factor_size(self) -> int:
        """How many numbers the factors hold. Known after `analyze`."""
        levels = self.plan.levels
        return sum(v.own.size * (v.own.shape[1] + 2 * v.border.shape[1]) for v in levels)

    @property
    def fits(self) -> bool:
        """Whether the factors are small enough for it to be chosen by default."""
        return self.factor_size <= largest_factors()

    def _decompose(self, scaled: Entries) -> tuple[PyTree, Scalar]:
        """For each front [[A, B], [C, D]]: the inverse of A, C, and the inverse of A times B."""
        assert isinstance(scaled, SparseMatrix)
        values, diagonal, doubtful = _with_fair_diagonal(scaled, self.plan)
        values = jnp.append(values, jnp.ones(1, values.dtype))  # the diagonal of the padding
        factors, inverse_pivots, children = [], [], None
        for level in self.plan.levels:
            blocks, schur = _eliminate(level, values, children)
            children = level, schur
            factors.append((blocks[0], None, blocks[2]) if self.ldl else blocks)
            inverse_pivots.append(jnp.diagonal(blocks[0], axis1=1, axis2=2).ravel())
        growth = jnp.abs(take(jnp.concatenate(inverse_pivots), self.plan.order) * diagonal)
        return tuple(factors), doubtful | (growth.max() > 1 / small_pivot(growth))

    def _substitute(self, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        stages, children, transpose = [], None, transpose and not self.ldl
        for level, (inverse, lower, upper) in zip(self.plan.levels, factors, strict=True):
            fronts, own = level.own.shape
            front = jnp.zeros((fronts, own + level.border.shape[1]), rhs.dtype)
            if children is not None:
                front = add_at(front.ravel(), *children).reshape(front.shape)
            mine = take_or_zero(rhs, level.own) + front[:, :own]
            passed = front[:, own:] - _product(upper, mine, True) if transpose or self.ldl else None
            if not transpose:
                mine = _product(inverse, mine, False)
            if passed is None:
                passed = front[:, own:] - _product(lower, mine, False)
            stages.append((level, mine, inverse, lower if transpose else upper))
            children = level.border.ravel(), passed.ravel()

        solved, front = [], jnp.zeros(1, rhs.dtype)
        for level, mine, inverse, coupling in reversed(stages):
            border = take(front.ravel(), level.border)
            mine = mine - _product(coupling, border, transpose)
            if transpose:
                mine = _product(inverse, mine, transpose)
            front = jnp.concatenate([mine, border], axis=1)
            solved.append(mine.ravel())
        return take(jnp.concatenate(solved[::-1]), self.plan.order)


@functools.partial(jax.jit, inline=True)
def _with_fair_diagonal(matrix: SparseMatrix, plan: Plan) -> tuple[Array, Array, Array]:
    """Raise each diagonal entry that is tiny beside what eliminating its neighbors would add to it,
    to a small part of that. Gives the values, their diagonal, and whether any was raised."""
    values, rows, columns = matrix.values, matrix.pattern.rows, matrix.pattern.columns
    given, small = take_or_zero(values, plan.diagonal), small_pivot(values)

    def raise_them() -> tuple[Array, Array, Array]:
        own, other = take(given, rows), take(given, columns)
        added = jnp.where(
            abs(other) > abs(own), values * take_or_zero(values, plan.mirror) / other, 0
        )
        least = -small * add_at(jnp.zeros_like(given), rows, added)
        raised = abs(given) < small**0.5 * abs(least)
        diagonal = jnp.where(raised, least, given)
        return jnp.where(rows == columns, take(diagonal, rows), values), diagonal, raised.any()

    # Rows sum to one, so nothing larger than this can be raised.
    doubtful = abs(given).min() < small**0.75
    return jax.lax.cond(doubtful, raise_them, lambda: (values, given, doubtful))


@functools.partial(jax.jit, inline=True)
def _eliminate(level: Level, values: Array, children: tuple[Level, Array] | None) -> tuple:
    """Outside `jit`, each level is a program of its own. That takes far less memory, since
    in one program XLA allocates the fronts of all levels at once."""
    own, front = level.own.shape[1], _assemble(level, values, children)
    inverse, lower = _invert(front[:, :own, :own]), front[:, own:, :own]
    upper = _times(inverse, front[:, :own, own:])
    return (inverse, lower, upper), front[:, own:, own:] - _times(lower, upper)


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _product(blocks: Array, x: Array, transpose: bool) -> Array:
    if transpose:  # written so that the blocks are read as they lie
        return _times(x[:, None], blocks)[:, 0]
    return _times(blocks, x[..., None])[..., 0]


def _assemble(level: Level, values: Array, children: tuple[Level, Array] | None) -> Array:
    """The fronts: this level's entries of the matrix plus the children's Schur complements."""
    fronts, own = level.own.shape
    size = own + level.border.shape[1]
    flat = jnp.zeros(fronts * size * size, values.dtype)
    flat = add_at(flat, level.targets, take(values, level.entries))
    if children is not None:
        below, schur = children
        positions = below.border[:, :, None] * size + below.slot[:, None, :]
        flat = add_at(flat, positions.ravel(), schur.ravel())
    return flat.reshape(fronts, size, size)


def _invert(blocks: Array) -> Array:
    """Block Gauss-Jordan on many small matrices. LAPACK's threads would contend with XLA's."""
    size = blocks.shape[1]
    width = panel_width(size)
    if width == size:
        return _invert_panel(blocks)

    def eliminate(number: Array, blocks: Array) -> Array:
        start = number * width
        rows = jax.lax.dynamic_slice_in_dim(blocks, start, width, axis=1)
        columns = jax.lax.dynamic_slice_in_dim(blocks, start, width, axis=2)
        inverse = _invert_panel(jax.lax.dynamic_slice_in_dim(rows, start, width, axis=2))
        position = jnp.arange(size) - start
        identity = (position[:, None] == jnp.arange(width)).astype(blocks.dtype)
        inside = (position >= 0) & (position < width)
        rows = _times(inverse, jnp.where(inside, identity.T, rows))
        update = _times(jnp.where(inside[:, None], -identity, columns), rows)
        return jnp.where(inside[:, None] | inside, 0, blocks) - update

    return jax.lax.fori_loop(0, size // width, eliminate, blocks)


def _invert_panel(blocks: Array) -> Array:
    """Gauss-Jordan, one pivot at a time, with the longest axis last so that it vectorizes."""
    count, size, _ = blocks.shape
    first = 0 if count >= size else 1  # where the rows' axis goes
    # Stands in for a zero pivot. Refinement then removes the error, or reports that it cannot.
    substitute = jnp.finfo(blocks.dtype).eps ** tol.SLIGHT

    def eliminate(k: Array, blocks: Array) -> Array:
        row = jax.lax.dynamic_slice_in_dim(blocks, k, 1, first)
        column = jax.lax.dynamic_slice_in_dim(blocks, k, 1, first + 1)
        pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, first + 1)
        pivot = jnp.where(pivot == 0, substitute, pivot)
        in_row = jax.lax.broadcasted_iota(k.dtype, column.shape, first) == k
        in_column = jax.lax.broadcasted_iota(k.dtype, row.shape, first + 1) == k
        update = jnp.where(in_row, -1, column) * (jnp.where(in_column, 1, row) / pivot)
        return jnp.where(in_row | in_column, 0, blocks) - update

    batch = 0 if first else 2
    inverses = jax.lax.fori_loop(0, size, eliminate, jnp.moveaxis(blocks, 0, batch))
    return jnp.moveaxis(inverses, batch, 0)
