"""Smoothed aggregation for elasticity (Vanek, Mandel and Brezina, 1996).

A body's rigid motions cost no energy, so no smoother reduces errors that are locally rigid. Each
aggregate of nodes therefore carries all of them to the next level, rotations included.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys import tree
from difphys.base import PyTree, Scalar
from difphys.linalg._blocks import BlockRows, block_pattern, multiply_blocks
from difphys.linalg._cycle import Stage, pseudo_inverse, v_cycle
from difphys.linalg._graph import adjacency
from difphys.linalg._jacobian import probe
from difphys.linalg._product import Pairs, plan_product
from difphys.linalg._solver import Operator, SparseSolver
from difphys.linalg._sparse import Pattern, add_at, index_array, pad_groups, take, take_or_zero

_COARSEST = 500  # unknowns
_SMOOTHED_RANGE = 12  # the smoother damps eigenvalues down to the largest over this
_POWER_STEPS, _MARGIN = 8, 1.2


class _Level(NamedTuple):
    diagonal: Array  # the entry of each node's own block
    rows: tuple[BlockRows, BlockRows]
    modes: Array  # (nodes, unknowns of one, modes), orthonormal on each aggregate
    own: Array  # for each node, the prolongation's entry from its own aggregate
    prolongation: tuple[Pattern, Pairs]
    transfer: tuple[BlockRows, BlockRows]
    half_product: tuple[Pattern, Pairs]
    coarse: tuple[Pattern, Pairs]


class _Plan(NamedTuple):
    entries: Array
    levels: tuple[_Level, ...]
    coarsest: Pattern


class _Values(NamedTuple):
    inverse: Array
    bound: Array
    matrix: tuple[Array, Array]
    transfer: tuple[Array, Array]


class _Points:
    """Coordinates that stay known under `jit`, where the levels may have to be planned."""

    def __init__(self, points: ArrayLike):
        self.values = np.array(getattr(points, "values", points), float)
        if self.values.ndim != 2 or self.values.shape[1] not in (2, 3):
            raise ValueError(f"The points must be (nodes, 2 or 3), not {self.values.shape}.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Points) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self.values.shape)


class ElasticAMG(SparseSolver):
    """A V-cycle for a displacement of shape (nodes, dim), which knows its rigid-body modes.

    Args:
        points: the nodes' coordinates, in the same shape.
        smoothing_steps: before the coarse correction, and again after it.
    """

    points: _Points = eqx.field(static=True, converter=_Points, repr=False)
    smoothing_steps: int = eqx.field(default=2, static=True)

    def _plan(self, pattern: Pattern) -> _Plan:
        points = self.points.values
        if points.size != pattern.shape[0]:
            raise ValueError(
                f"Points of shape {points.shape} do not match {pattern.shape[0]} unknowns."
            )
        pattern, entries = block_pattern(pattern, points.shape[1])
        modes, levels = _rigid_modes(points), []
        while modes[..., 0].size > _COARSEST:
            level, modes = _coarsen(pattern, modes)
            levels.append(level)
            pattern = level.coarse[0]
        return _Plan(entries, tuple(levels), pattern)

    def factor(self, matrix: Any) -> PyTree:
        blocks, levels = take_or_zero(matrix.values, self.plan.entries), []
        for level in self.plan.levels:
            values, blocks = _fill(level, blocks)
            levels.append(values)
        pattern, size = self.plan.coarsest, blocks.shape[1]
        dense = jnp.zeros((pattern.shape[0], size) * 2, blocks.dtype)
        dense = dense.at[pattern.rows, :, pattern.columns].set(blocks)
        dense = dense.reshape(pattern.shape[0] * size, -1)
        return tuple(levels), pseudo_inverse(dense, _reciprocal(jnp.diag(dense)))

    def product(
        self, matrix: Operator, factors: PyTree, transpose: bool
    ) -> Callable[[Array], Array]:
        if not self.plan.levels:
            return super().product(matrix, factors, transpose)
        return _product(self.plan.levels[0].rows, factors[0][0].matrix, transpose)

    def apply(self, matrix: Operator, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        (levels, coarsest), stages = factors, []
        for level, values in zip(self.plan.levels, levels, strict=True):
            product = _product(level.rows, values.matrix, transpose)
            restrict, prolong = (_product(level.transfer, values.transfer, t) for t in (1, 0))
            bounds = values.bound / _SMOOTHED_RANGE, values.bound
            stages.append(Stage(product, values.inverse, bounds, restrict, prolong))
        return v_cycle(stages, coarsest.T if transpose else coarsest, self.smoothing_steps, rhs)


def _rigid_modes(points: np.ndarray) -> np.ndarray:
    """(nodes, dim, modes): the translations, and a rotation in each coordinate plane."""
    dim, x = points.shape[1], points - points.mean(axis=0)
    x /= np.abs(x).max() or 1
    modes = [np.broadcast_to(unit, x.shape) for unit in np.eye(dim)]
    for i, j in itertools.combinations(range(dim), 2):
        modes.append(x[:, [i]] * np.eye(dim)[j] - x[:, [j]] * np.eye(dim)[i])
    return np.stack(modes, axis=-1)


def _coarsen(pattern: Pattern, modes: np.ndarray) -> tuple[_Level, np.ndarray]:
    """The level, and the modes on the next one."""
    from pyamg.aggregation import standard_aggregation  # slow to import

    nodes, found = np.arange(len(modes)), standard_aggregation(adjacency(pattern))[0].tocoo()
    # The smoother solves for a node without neighbors, which therefore carries no mode.
    group, modes = np.zeros(len(nodes), int), modes * np.isin(nodes, found.row)[:, None, None]
    group[found.row] = found.col
    count, size = group.max() + 1, modes.shape[2]
    members = pad_groups(found.col, count, found.row, len(nodes)).T
    local = np.append(modes, 0 * modes[:1], axis=0)[members]
    gram = np.einsum("gnik,gnil->gkl", local, local)
    weights, axes = np.linalg.eigh(gram)
    lengths = np.sqrt(np.where(weights > 1e-12 * weights[:, -1:], weights, 0))
    basis = modes @ (axes / np.where(lengths > 0, lengths, np.inf)[:, None])[group]

    prolongation = plan_product(pattern, Pattern(nodes, group, (len(nodes), count)))
    half_product = plan_product(pattern, prolongation[0])
    with jax.ensure_compile_time_eval():
        on_device = jnp.asarray(basis)
    level = _Level(
        index_array(pattern.locate(nodes, nodes)),
        (BlockRows(pattern, False), BlockRows(pattern, True)),
        on_device,
        index_array(prolongation[0].locate(nodes, group)),
        prolongation,
        (BlockRows(prolongation[0], False), BlockRows(prolongation[0], True)),
        half_product,
        plan_product(prolongation[0], half_product[0], transpose=True),
    )
    return level, (axes * lengths[:, None]).swapaxes(1, 2).reshape(count, size, size)


def _fill(level: _Level, blocks: Array) -> tuple[_Values, Array]:
    """This level's values, and the blocks of the next."""
    matrix = level.rows[0].arrange(blocks), level.rows[1].arrange(blocks)
    diagonal = jnp.diagonal(take_or_zero(blocks, level.diagonal), axis1=1, axis2=2)
    inverse = _reciprocal(diagonal)
    sums = level.rows[0].times(jnp.abs(matrix[0]), jnp.ones(inverse.size, inverse.dtype))
    sums = sums.reshape(inverse.shape)
    largest = _largest_eigenvalue(_product(level.rows, matrix, False), inverse.ravel())
    bound = jnp.minimum(_MARGIN * largest, jnp.max(sums * jnp.abs(inverse)))

    # Dirichlet rows hold a diagonal alone. The smoother solves them, so they stay off coarse grids.
    tentative = level.modes.astype(blocks.dtype) * (sums > jnp.abs(diagonal))[..., None]
    pattern, pairs = level.prolongation
    weights = multiply_blocks(pairs, blocks, tentative, pattern.nnz)
    weights *= take(-4 / 3 / largest * inverse, pattern.rows)[..., None]
    weights = add_at(weights, level.own, tentative)
    half = multiply_blocks(level.half_product[1], blocks, weights, level.half_product[0].nnz)
    coarse = multiply_blocks(level.coarse[1], weights.swapaxes(1, 2), half, level.coarse[0].nnz)
    transfer = level.transfer[0].arrange(weights), level.transfer[1].arrange(weights)
    return _Values(inverse.ravel(), bound, matrix, transfer), coarse


def _largest_eigenvalue(product: Callable[[Array], Array], inverse: Array) -> Array:
    """Of `inverse * matrix`, from below. Gershgorin's bound is far too high for elasticity."""
    scale = jnp.sqrt(jnp.abs(inverse))

    def step(_: Scalar, x: Array) -> Array:
        return scale * product(scale * x / tree.norm(x))

    return tree.norm(jax.lax.fori_loop(0, _POWER_STEPS, step, probe(inverse) - 1.5))


def _reciprocal(diagonal: Array) -> Array:
    return jnp.where(diagonal == 0, 0, 1 / diagonal)


def _product(rows: tuple, arranged: tuple, transpose: int) -> Callable[[Array], Array]:
    return functools.partial(rows[transpose].times, arranged[transpose])
