"""Algebraic multigrid with a traceable set-up.

The coarse levels are planned from the pattern, or from the values of one matrix. Smoothing the
prolongation and the Galerkin products use the values at hand, under `jit` and `vmap` too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from difphys import tree
from difphys.base import PyTree, Scalar, is_concrete
from difphys.linalg._block_matrix import Blocking, BlockMatrix, BlockPattern, Nodal
from difphys.linalg._blocks import Graph, diagonal_of
from difphys.linalg._coarsening import (
    AtNodes,
    Galerkin,
    Hints,
    Level,
    Piece,
    plan_levels,
    plan_split_levels,
)
from difphys.linalg._cycle import Stage, normalized, pseudo_inverse, v_cycle
from difphys.linalg._grids import Shapes, is_stencil, number_fields, on_grids
from difphys.linalg._jacobian import probe
from difphys.linalg._pieces import Pieces
from difphys.linalg._relaxation import chebyshev_table
from difphys.linalg._solver import Factorization, MatrixFree, Operator, SparseSolver

# The smoother damps eigenvalues down to the largest over this, for scalars and for blocks.
_SMOOTHED_RANGE = 6, 12
_POWER_STEPS, _MARGIN = 8, 1.2
# From so many numbers on, the finest level is read in single precision. Its rounding is rough, so
# smoothing removes it; that of the coarse levels, which hold the soft modes, would stay.
_LARGE = 1_000_000
_MAX_DENSE = 1000  # a larger last level has no strong links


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


def _as_points(points: ArrayLike | None) -> Points | None:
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

    def adapted(self, matrix: Operator) -> Self:
        """Analyzed, with aggregates that follow the strong couplings of this matrix."""
        if isinstance(matrix, MatrixFree):
            return self.analyze(None)
        return dataclasses.replace(self, plan=self._planned(matrix.pattern, matrix))

    def setup(self, matrix: Operator) -> Factorization:
        adapts = self.needs_analysis and is_concrete(matrix)
        return SparseSolver.setup(self.adapted(matrix) if adapts else self, matrix)

    def _planned(self, pattern: Any, matrix: Any) -> _Plan:
        blocking = None
        if not isinstance(pattern, BlockPattern):
            blocking = Blocking(pattern.numbers(), [self._field(pattern.shape[0])])
            pattern = blocking.pattern
        numbers, size, links = pattern.graphs[0, 0].numbers(), pattern.fields[0].components, None
        if matrix is not None:
            with jax.core.eval_context():
                own = matrix if blocking is None else blocking(matrix.values)
            traces = np.einsum("eii->e", own.values.parts[0, 0])
            links = sp.csr_array((traces, numbers.indices, numbers.indptr), numbers.shape)
        hints = self._hints(pattern, links)
        if pattern.interpolations[0] is None and self.shapes is not None and size == 1:
            hints = hints._replace(fields=number_fields(self.shapes))
            if links is None and is_stencil(numbers, self.shapes):
                hints = hints._replace(interpolations=on_grids(self.shapes))
        return _Plan(blocking, plan_levels(numbers, size, hints))

    def _hints(self, pattern: BlockPattern, links: sp.csr_array | None) -> Hints:
        (nodes, size), lower = pattern.fields[0], pattern.interpolations[0]
        modes = size * (size + 1) // 2 if pattern.has_points[0] or self.points is not None else size
        return Hints(modes, iter([] if lower is None else [lower.on_host(nodes)]), None, links)

    def in_pieces(
        self, pattern: BlockPattern, whole: sp.csr_array, pieces: Sequence[Piece], mesh: Mesh
    ) -> Self:
        """Analyzed for a matrix that is split over devices, from its pieces on the host."""
        size, hints = pattern.fields[0].components, self._hints(pattern, None)
        return dataclasses.replace(
            self, plan=_Plan(None, plan_split_levels(whole, pieces, size, hints, mesh))
        )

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

    def factor(self, matrix: Operator) -> PyTree:
        given = self._in_blocks(matrix)
        pattern, blocks, (points,) = given.pattern, given.values.parts[0, 0], given.values.points
        if points is not None:
            points = (points / jnp.ptp(points, axis=0).max()).astype(blocks.dtype)
        own = _Matrix(pattern.pieces, pattern.graphs[0, 0], pattern.diagonals[0], blocks, points)
        scale, levels = tree.max_abs(given.diagonal()), list[_Values]()
        is_rounded = blocks.size >= _LARGE and blocks.dtype != jnp.float32
        for level in self.plan.levels:
            values, own = _fill(
                level, own, scale if is_rounded and not levels else None, self.smoothing_steps
            )
            levels.append(values)
        inverse, graph = _reciprocal(diagonal_of(own.blocks, own.at)).ravel(), own.graph
        if inverse.size <= _MAX_DENSE:
            dense = jnp.zeros((graph.shape[0], own.blocks.shape[1]) * 2, blocks.dtype)
            dense = dense.at[graph.rows, :, graph.columns].set(own.blocks)
            inverse = pseudo_inverse(dense.reshape(inverse.size, -1), inverse)
        return _Hierarchy(tuple(levels), inverse, scale)

    def apply(self, matrix: Any, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        pattern, stages = (self.plan.blocking or matrix).pattern, list[Stage]()
        pieces, graph, size = pattern.pieces, pattern.graphs[0, 0], pattern.fields[0].components
        for level, values in zip(self.plan.levels, factors.levels, strict=True):
            size = values.inverse.size // graph.shape[0] if stages else size
            product = pieces.product(graph, values.matrix[transpose], transpose, size)
            restrict, prolong = pieces.transfers(level.galerkin.transfer, values.transfer, size)
            if values.matrix[0].dtype != rhs.dtype:
                product = functools.partial(_times, factors.scale, product)
                prolong = functools.partial(_in_range, factors.scale, prolong)
            stages.append(Stage(product, values.inverse, values.table, restrict, prolong))
            pieces, graph = Pieces(), level.coarse
        last = factors.coarsest.T if transpose else factors.coarsest
        cycle = functools.partial(v_cycle, stages, last)

        def cycles(rhs: Array) -> Array:
            def again(_: Scalar, x: Array) -> Array:
                return x + cycle(rhs - stages[0].product(x))

            if self.cycles == 1 or not stages:
                return cycle(rhs)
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


class _Matrix(NamedTuple):
    """Of one level."""

    pieces: Pieces
    graph: Graph
    at: Array  # the entry of each node's own block
    blocks: Array
    points: Array | None


def _fill(
    level: Level, matrix: _Matrix, scale: Array | None, steps: int
) -> tuple[_Values, _Matrix]:
    """This level's values, which are rounded if there is a `scale`; and the next one's matrix."""
    pieces, graph, at, blocks, points = matrix
    unit, dtype = (1, blocks.dtype) if scale is None else (scale, np.dtype(np.float32))
    arranged, size = pieces.each(_both_ways)(graph, (blocks / unit).astype(dtype)), blocks.shape[-1]
    diagonal = pieces.summed(pieces.each(diagonal_of)(blocks, at))
    sums = pieces.summed(pieces.each(_absolute_sums)(graph, blocks))
    inverse = _reciprocal(jnp.where(diagonal == 0, sums, diagonal))
    largest = bound = jnp.max(sums * abs(inverse))
    if size > 1:  # for which Gershgorin's bound is far too high
        largest = _largest_eigenvalue(
            pieces.product(graph, arranged[0], False, size), unit * inverse.ravel()
        )
        bound = jnp.minimum(_MARGIN * largest, bound)
    # Where the diagonal dominates, Gershgorin's discs bound the spectrum from below too.
    table = chebyshev_table(
        (jnp.maximum(bound / _SMOOTHED_RANGE[size > 1], 2 - bound), bound), steps
    )
    # Dirichlet rows hold a diagonal alone. The smoother solves them, so they stay off coarse grids.
    free, damping = (
        (sums > abs(diagonal)).astype(blocks.dtype),
        pieces.inner(4 / 3 / largest * inverse),
    )
    centers = (
        None
        if points is None or level.centers is None
        else level.centers(points, level.coarse.shape[0])
    )

    def galerkin(tables: Galerkin, graph: Graph, blocks: Array, nodal: AtNodes) -> tuple:
        weights = tables.prolongation.values(graph, tables.transfer, blocks, nodal, centers)
        half = tables.half_product.multiply(blocks, weights, len(tables.half_entries))
        coarse = tables.whole_product.multiply(weights.swapaxes(1, 2), half, level.coarse.nnz)
        return _both_ways(tables.transfer, weights.astype(dtype)), coarse[:-1]

    nodal = AtNodes(*map(pieces.local, (free, points, damping)))
    transfer, coarse = pieces.each(galerkin)(level.galerkin, graph, blocks, nodal)
    below = _Matrix(Pieces(), level.coarse, level.diagonal, pieces.total(coarse), centers)
    return _Values(inverse.ravel(), table, arranged, transfer), below


def _both_ways(graph: Graph, blocks: Array) -> tuple[Array, Array]:
    return graph.arrange(blocks, False), graph.arrange(blocks, True)


def _absolute_sums(graph: Graph, blocks: Array) -> Array:
    return jax.ops.segment_sum(abs(blocks).sum(2), graph.rows, graph.shape[0])


def _largest_eigenvalue(product: Callable[[Array], Array], inverse: Array) -> Array:
    """Of `inverse * matrix`, from below."""
    scale = jnp.sqrt(jnp.abs(inverse))

    def step(_: Scalar, x: Array) -> Array:
        return scale * product(scale * x / tree.norm(x))

    return tree.norm(jax.lax.fori_loop(0, _POWER_STEPS, step, probe(inverse) - 1.5))


def _reciprocal(diagonal: Array) -> Array:
    return jnp.where(diagonal == 0, 0, 1 / diagonal)
