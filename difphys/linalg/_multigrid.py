"""Algebraic multigrid with a traceable set-up.

The coarse levels are planned from the pattern, or from the values of one matrix. Smoothing the
prolongation and the Galerkin products use the values at hand, under `jit` and `vmap` too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike

from difphys import tree
from difphys.base import PyTree, Scalar, is_concrete
from difphys.linalg._block_matrix import Blocking, BlockMatrix, BlockPattern, Nodal
from difphys.linalg._blocks import Graph, blocks_at
from difphys.linalg._coarsening import (
    Hints,
    Level,
    Shapes,
    is_stencil,
    number_fields,
    on_grids,
    plan_levels,
)
from difphys.linalg._cycle import Stage, normalized, pseudo_inverse, v_cycle
from difphys.linalg._jacobian import probe
from difphys.linalg._relaxation import chebyshev_table
from difphys.linalg._solver import Factorization, MatrixFree, Operator, SparseSolver

# The smoother damps eigenvalues down to the largest over this, for scalars and for blocks.
_SMOOTHED_RANGE = 6, 12
_POWER_STEPS, _MARGIN = 8, 1.2
# From so many numbers on, the finest level is read in single precision. Its rounding is rough, so
# smoothing removes it; that of the coarse levels, which hold the soft modes, would stay.
_LARGE = 1_000_000


class _Plan(NamedTuple):
    blocking: Blocking | None  # unless the matrix has blocks already
    levels: tuple[Level, ...]


class _Values(NamedTuple):
    """Of one level. Each matrix is arranged for products with itself and with its transpose."""

    inverse: Array
    table: Array
    matrix: tuple[Array, Array]
    transfer: tuple[Array, Array]


class _Hierarchy(NamedTuple):
    levels: tuple[_Values, ...]
    coarsest: Array  # its inverse; or only that of its diagonal, if nothing is coupled there
    scale: Array  # by which a rounded matrix was divided, for the range of single precision


class Points:
    """Coordinates that stay known under `jit`, where the levels may have to be planned."""

    def __init__(self, points: ArrayLike):
        self.values = np.array(getattr(points, "values", points), float)
        if self.values.ndim != 2 or self.values.shape[1] not in (2, 3):
            raise ValueError(f"The points must be (nodes, 2 or 3), not {self.values.shape}.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Points) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self.values.shape)


def _as_shapes(shapes: Shapes | None) -> Shapes | None:
    return None if shapes is None else tuple(map(tuple, shapes))


def _as_points(points: Any) -> Points | None:
    return None if points is None else Points(points)


class AMG(SparseSolver):
    """V-cycles with Chebyshev smoothing, for elliptic and parabolic equations.

    Args:
        smoothing_steps: before the coarse correction, and again after it.
        cycles: how many are run.
        shapes: of the arrays that the unknowns were raveled from. Each array is then coarsened by
            itself, as is each component along an axis of up to 4 entries, while the coupling
            between them is kept on all levels. If they are grids of two or more dimensions under a
            short stencil, linear interpolation takes the place of smoothed aggregation.
        points: where the nodes of a displacement lie, shaped like it. The coarse levels then keep
            its rigid-body modes, rotations included.
    """

    smoothing_steps: int = eqx.field(default=2, static=True)
    cycles: int = eqx.field(default=1, static=True, kw_only=True)
    shapes: Shapes | None = eqx.field(default=None, static=True, kw_only=True, converter=_as_shapes)
    points: Any = eqx.field(
        default=None, static=True, kw_only=True, converter=_as_points, repr=False
    )

    def _plan(self, pattern: Any) -> _Plan:
        return self._planned(pattern, None)

    def adapted(self, matrix: Any) -> Self:
        """Analyzed, with aggregates that follow the strong couplings of this matrix."""
        return dataclasses.replace(self, plan=self._planned(matrix.pattern, matrix))

    def setup(self, matrix: Operator) -> Factorization:
        adapts = self.needs_analysis and not isinstance(matrix, MatrixFree) and is_concrete(matrix)
        return SparseSolver.setup(self.adapted(matrix) if adapts else self, matrix)

    def _planned(self, pattern: Any, matrix: Any) -> _Plan:
        blocking = None
        if not isinstance(pattern, BlockPattern):
            blocking = Blocking(pattern.numbers(), [self._field(pattern.shape[0])])
            pattern = blocking.pattern
        numbers, size, links = pattern.graphs[0, 0].numbers(), pattern.fields[0].components, None
        if matrix is not None:
            with jax.core.eval_context():
                blocks = (matrix if blocking is None else blocking(matrix.values)).values.parts[
                    0, 0
                ]
            links = sp.csr_array((np.einsum("eii->e", blocks), *(numbers.indices, numbers.indptr)))
        rigid = pattern.has_points[0] or self.points is not None
        hints = Hints(size * (size + 1) // 2 if rigid else size, iter(()), None, links)
        if (given := pattern.interpolations[0]) is not None:
            hints = hints._replace(interpolations=iter([given.on_host(numbers.shape[0])]))
        elif self.shapes is not None and size == 1:
            hints = hints._replace(fields=number_fields(self.shapes))
            if links is None and is_stencil(numbers, self.shapes):
                hints = hints._replace(interpolations=on_grids(self.shapes))
        return _Plan(blocking, plan_levels(numbers, size, hints))

    def _field(self, size: int) -> Nodal:
        if self.shapes is not None and sum(map(math.prod, self.shapes)) != size:
            raise ValueError(f"The shapes {self.shapes} do not add up to {size} unknowns.")
        if self.points is None:
            return Nodal(size, 1)
        if self.points.values.size != size:
            shape = self.points.values.shape
            raise ValueError(f"Points of shape {shape} do not match {size} unknowns.")
        return Nodal(*self.points.values.shape)

    def _in_blocks(self, matrix: Any) -> BlockMatrix:
        if self.plan.blocking is None:
            return matrix
        points = self.points and jnp.asarray(self.points.values - self.points.values.mean(axis=0))
        return self.plan.blocking(matrix.values, points)

    def _finest(self, matrix: Any) -> Graph:
        return (self.plan.blocking or matrix).pattern.graphs[0, 0]

    def factor(self, matrix: Operator) -> PyTree:
        own = self._in_blocks(matrix)
        graph, at, (points,) = self._finest(matrix), own.pattern.diagonals[0], own.values.points
        scale = tree.max_abs(own.diagonal())
        blocks, levels = own.values.parts[0, 0], []
        if points is not None:
            points = (points / jnp.ptp(points, axis=0).max()).astype(blocks.dtype)
        unit = scale if blocks.size >= _LARGE and blocks.dtype != jnp.float32 else None
        for level in self.plan.levels:
            values, blocks, points = _fill(
                level, graph, at, blocks, points, unit, self.smoothing_steps
            )
            levels.append(values)
            graph, at, unit = level.coarse, level.diagonal, None
        inverse = _reciprocal(_diagonal(blocks, at)).ravel()
        if graph.nnz > graph.shape[0] or inverse.size <= _LARGE**0.5:
            dense = jnp.zeros((graph.shape[0], blocks.shape[1]) * 2, blocks.dtype)
            dense = dense.at[graph.rows, :, graph.columns].set(blocks[: graph.nnz])
            inverse = pseudo_inverse(dense.reshape(inverse.size, -1), inverse)
        return _Hierarchy(tuple(levels), inverse, scale)

    def apply(self, matrix: Operator, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        graph, stages = self._finest(matrix), []
        for level, values in zip(self.plan.levels, factors.levels, strict=True):
            restrict, prolong = (
                level.transfer.product(values.transfer[t], t) for t in (True, False)
            )
            product, graph = graph.product(values.matrix[transpose], transpose), level.coarse
            if values.matrix[0].dtype != rhs.dtype:
                product = functools.partial(_times, factors.scale, product)
                prolong = functools.partial(_in_range, factors.scale, prolong)
            stages.append(Stage(product, values.inverse, values.table, restrict, prolong))
        last = factors.coarsest.T if transpose else factors.coarsest

        cycle = functools.partial(v_cycle, stages, last)

        def cycles(rhs: Array) -> Array:
            if self.cycles == 1 or not stages:
                return cycle(rhs)
            again = lambda _, x: x + cycle(rhs - stages[0].product(x))  # noqa: E731
            return jax.lax.fori_loop(0, self.cycles, again, jnp.zeros_like(rhs))

        is_rounded = bool(stages) and factors.levels[0].matrix[0].dtype != rhs.dtype
        return normalized(cycles, rhs, rhs.dtype) if is_rounded else cycles(rhs)


def ElasticAMG(points: ArrayLike, smoothing_steps: int = 2) -> AMG:
    """`AMG` for a displacement of shape (nodes, 2 or 3), whose nodes lie at these `points`."""
    return AMG(smoothing_steps, points=points)


def _times(scale: Array, product: Callable[[Array], Array], x: Array) -> Array:
    """A rounded matrix's product. What it acts on is of the size of one over the `scale`."""
    return product(scale * x)


def _in_range(scale: Array, product: Callable[[Array], Array], x: Array) -> Array:
    return product(scale * x) / scale


def _diagonal(blocks: Array, at: Array) -> Array:
    return jnp.diagonal(blocks_at(blocks, at), axis1=1, axis2=2)


def _fill(
    level: Level,
    graph: Graph,
    at: Array,
    blocks: Array,
    points: Array | None,
    scale: Array | None,
    steps: int,
) -> tuple[_Values, Array, Array | None]:
    """This level's values, rounded if there is a `scale`; and the next one's blocks and points."""
    unit, dtype = (1, blocks.dtype) if scale is None else (scale, np.dtype(np.float32))
    rounded = (blocks / unit).astype(dtype)
    matrix = graph.arrange(rounded, False), graph.arrange(rounded, True)
    diagonal = _diagonal(blocks, at)
    sums = jax.ops.segment_sum(abs(blocks[: graph.nnz]).sum(2), graph.rows, graph.shape[0])
    inverse = _reciprocal(jnp.where(diagonal == 0, sums, diagonal))
    largest = bound = jnp.max(sums * abs(inverse))
    if blocks.shape[1] > 1:  # for which Gershgorin's bound is far too high
        largest = _largest_eigenvalue(graph.product(matrix[0], False), unit * inverse.ravel())
        bound = jnp.minimum(_MARGIN * largest, bound)
    # Dirichlet rows hold a diagonal alone. The smoother solves them, so they stay off coarse grids.
    free = (sums > abs(diagonal)).astype(blocks.dtype)
    weights, points = level.prolongation.values(
        graph, blocks, free, points, 4 / 3 / largest * inverse, level.transfer
    )
    half = level.half_product.multiply(blocks, weights, len(level.half_entries))
    coarse = level.whole_product.multiply(weights.swapaxes(1, 2), half, level.coarse.nnz)[:-1]
    forth, back = (level.transfer.arrange(weights.astype(dtype), t) for t in (False, True))
    # Where the diagonal dominates, Gershgorin's discs bound the spectrum from below too.
    least = jnp.maximum(bound / _SMOOTHED_RANGE[blocks.shape[1] > 1], 2 - bound)
    table = chebyshev_table((least, bound), steps)
    return _Values(inverse.ravel(), table, matrix, (forth, back)), coarse, points


def _largest_eigenvalue(product: Callable[[Array], Array], inverse: Array) -> Array:
    """Of `inverse * matrix`, from below."""
    scale = jnp.sqrt(jnp.abs(inverse))

    def step(_: Scalar, x: Array) -> Array:
        return scale * product(scale * x / tree.norm(x))

    return tree.norm(jax.lax.fori_loop(0, _POWER_STEPS, step, probe(inverse) - 1.5))


def _reciprocal(diagonal: Array) -> Array:
    return jnp.where(diagonal == 0, 0, 1 / diagonal)
