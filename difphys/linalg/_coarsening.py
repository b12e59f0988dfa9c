"""The coarse levels of a multigrid method, planned on the host; their values may be traced."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.sharding import Mesh

from difphys.linalg._blocks import (
    Graph,
    Pairs,
    add_or_drop,
    block_products,
    clipped,
    locate,
    numbered,
    product_of,
    rows_of,
    values_at,
)
from difphys.linalg._graph import as_graph
from difphys.linalg._pieces import stacked
from difphys.linalg._sparse import index_array

_COARSEST, _COARSEST_BLOCKS = 100, 500  # unknowns
# Beside a node's strongest link. Bilinear cells that are stretched without limit leave 1/4.
_STRONG = 0.3
_CHUNK = 4096


class AtNodes(NamedTuple):
    free: Array  # 0 for an unknown that is coupled to no other
    points: Array | None
    damping: Array  # of the step that smooths a prolongation


class Centers(NamedTuple):
    """Where the coarse nodes lie: each amid some fine ones."""

    fine: Array
    coarse: Array

    def __call__(self, points: Array, count: int) -> Array:
        own = clipped(jnp.append(points, jnp.ones_like(points[:, :1]), 1), self.fine)
        sums = jax.ops.segment_sum(own, self.coarse, count)
        return sums[:, :-1] / sums[:, -1:]


class Aggregation(NamedTuple):
    """Smoothed aggregation (Vanek, Mandel and Brezina, 1996). No smoother reduces an error that is
    locally constant, or a rigid motion, so each aggregate carries those to the next level.

    Across a weak link, a node sees the motion of its own aggregate, continued."""

    aggregates: Array  # of each node
    sources: Array  # for each entry of the matrix, the aggregate whose motion it acts on
    targets: Array  # and the prolongation's entry that it adds to
    own: Array  # for each node, that from its own aggregate

    @classmethod
    def of(
        cls, numbers: sp.csr_array, aggregates: np.ndarray, sources: np.ndarray, count: int
    ) -> tuple["Aggregation", sp.csr_array]:
        """With the prolongation's entry numbers. -1 is none of the `count` aggregates."""
        rows, used = rows_of(numbers), sources >= 0
        shape = len(aggregates), count
        transfer = numbered(sp.csr_array((used[used], (rows[used], sources[used])), shape))
        targets, own = (
            locate(transfer, rows, sources),
            locate(transfer, np.arange(shape[0]), aggregates),
        )
        tables = np.maximum(aggregates, 0), np.maximum(sources, 0), targets, own
        return cls(*map(index_array, tables)), transfer

    def values(
        self, fine: Graph, to: Graph, blocks: Array, nodal: AtNodes, centers: Array | None
    ) -> Array:
        """The prolongation's blocks."""
        (free, points, damping), size = nodal, blocks.shape[1]

        def motions(nodes: Array, aggregates: Array) -> Array:
            if points is None or centers is None:
                return clipped(free, nodes)[..., None] * jnp.eye(size, dtype=blocks.dtype)
            arms = clipped(points, nodes) - clipped(centers, aggregates)
            return clipped(free, nodes)[..., None] * _rigid_motions(arms, size)

        def add(number: Array, total: Array) -> Array:
            start = jnp.minimum(number * chunk, fine.nnz - chunk)
            own, columns, sources, targets = (
                jax.lax.dynamic_slice_in_dim(x, start, chunk)
                for x in (blocks, fine.columns, self.sources, self.targets)
            )
            targets = jnp.where(start + jnp.arange(chunk) >= number * chunk, targets, to.nnz)
            return add_or_drop(total, targets, block_products(own, motions(columns, sources)))

        tentative = motions(jnp.arange(len(free)), self.aggregates)
        chunk, zeros = (
            min(_CHUNK, fine.nnz),
            jnp.zeros_like(tentative, shape=(to.nnz + 1, *tentative.shape[1:])),
        )
        images = jax.lax.fori_loop(0, -(-fine.nnz // chunk), add, zeros)
        weights = -clipped(damping, jnp.append(to.rows, 0))[..., None] * images
        return add_or_drop(weights, self.own, tentative)[:-1]


def _rigid_motions(arms: Array, size: int) -> Array:
    """(nodes, `size`, motions): translations, and a rotation in each coordinate plane. A node of a
    coarse level has all of these as its unknowns."""
    dim = arms.shape[1]
    planes = list(itertools.combinations(range(dim), 2))
    turns = np.zeros((dim, size, dim + len(planes)), arms.dtype)
    for k, (i, j) in enumerate(planes, dim):
        turns[i, j, k], turns[j, i, k] = 1, -1
    return sum(
        (arms[:, a, None, None] * turn for a, turn in enumerate(turns)),
        jnp.eye(size, turns.shape[2], dtype=arms.dtype),
    )


class Interpolated(NamedTuple):
    """With fixed weights: on a grid, or from a lower order."""

    weights: Array

    @classmethod
    def of(cls, weights: sp.csr_array) -> tuple["Interpolated", sp.csr_array]:
        weights = weights.sorted_indices()
        with jax.ensure_compile_time_eval():
            return cls(jnp.asarray(weights.data)), numbered(weights)

    def values(
        self, fine: Graph, to: Graph, blocks: Array, nodal: AtNodes, centers: Array | None
    ) -> Array:
        diagonal = self.weights.astype(blocks.dtype)[:, None] * clipped(nodal.free, to.rows)
        return diagonal[..., None] * jnp.eye(blocks.shape[1], dtype=blocks.dtype)


class Galerkin(NamedTuple):
    """The tables of `P' A P`."""

    prolongation: Aggregation | Interpolated
    transfer: Graph
    half_product: Pairs
    half_entries: Array  # empty, and as long as `A P` has entries
    whole_product: Pairs


class Level(NamedTuple):
    """The way to the next. Where the matrix is in `Pieces`, the first table is too."""

    galerkin: Galerkin
    centers: Centers | None
    coarse: Graph
    diagonal: Array  # the coarse entry of each node's own block


class Piece(NamedTuple):
    """On the host. Its nodes are padded with -1."""

    nodes: np.ndarray
    numbers: sp.csr_array


class Hints(NamedTuple):
    """What is known beside the pattern.

    Attributes:
        modes: the unknowns of an aggregate.
        interpolations: for the first levels, each with its `kept` nodes.
        fields: numbers the nodes that must not share an aggregate.
        links: a scalar matrix between the nodes, whose values say which are strongly coupled.
    """

    modes: int
    interpolations: Iterator[tuple[sp.csr_array, np.ndarray | None]]
    fields: np.ndarray | None
    links: sp.csr_array | None


def plan_levels(numbers: sp.csr_array, size: int, hints: Hints) -> tuple[Level, ...]:
    """From the entry numbers of a matrix whose blocks have this `size`."""
    levels, (modes, interpolations, fields, links) = [], hints
    while numbers.shape[0] * size > (_COARSEST if modes == 1 else _COARSEST_BLOCKS):
        made: tuple[Aggregation | Interpolated, sp.csr_array]
        if (given := next(interpolations, None)) is not None:
            made, weights, below, fields = Interpolated.of(given[0]), given[0], size, None
            centers = None if given[1] is None else _centers_at(given[1])
        else:
            aggregates, sources = _aggregates(numbers, fields, links)
            made, below = Aggregation.of(numbers, aggregates, sources, aggregates.max() + 1), modes
            centers, (kept, first) = _centers(aggregates), np.unique(aggregates, return_index=True)
            fields = None if fields is None else fields[first[kept >= 0]]
            weights = None if links is None else _smoothed(links, numbers, aggregates, sources)
        if made[1].shape[1] in (0, numbers.shape[0]):
            break
        level, numbers = _level([(numbers, *made)], centers, (size, below), None)
        levels.append(level)
        size, links = below, None if links is None else sp.csr_array(weights.T @ links @ weights)
    return tuple(levels)


def plan_split_levels(
    numbers: sp.csr_array, pieces: Sequence[Piece], size: int, hints: Hints, mesh: Mesh
) -> tuple[Level, ...]:
    """No piece has the whole row of a node that it shares, so those rows are not smoothed."""
    made: list[tuple] = []
    if (given := next(hints.interpolations, None)) is not None:
        weights, centers, below = given[0], _centers_at(given[1]), size  # type: ignore[arg-type]
        for nodes, own in pieces:
            rows = sp.diags_array(1.0 * (nodes >= 0)) @ weights[nodes]
            made.append((own, *Interpolated.of(sp.csr_array(rows))))
    else:
        aggregates, below = _aggregates(numbers, None, None)[0], hints.modes
        centers, sharers = (
            _centers(aggregates),
            np.bincount(np.concatenate([p.nodes[p.nodes >= 0] for p in pieces])),
        )
        for nodes, own in pieces:
            local = np.where(nodes >= 0, aggregates[nodes], -1)
            rows = rows_of(own)
            sources = local[np.where(sharers[nodes][rows] == 1, own.indices, rows)]
            made.append((own, *Aggregation.of(own, local, sources, aggregates.max() + 1)))
    level, coarse = _level(made, centers, (size, below), mesh)
    return level, *plan_levels(coarse, below, hints)


def _level(
    pieces: Sequence[tuple], centers: Centers | None, block: tuple[int, int], mesh: Mesh | None
) -> tuple[Level, sp.csr_array]:
    """From each piece's entry numbers, its prolongation and that one's numbers."""
    halves = [product_of(numbers, transfer) for numbers, _, transfer in pieces]
    back = [transfer.T.tocsr() for *_, transfer in pieces]
    parts = list(map(product_of, back, halves))
    coarse = numbered(sum((part.astype(bool) for part in parts[1:]), parts[0].astype(bool)))
    tables = [
        Galerkin(
            prolongation,
            Graph(transfer, block, mesh is not None),
            Pairs.of(numbers, transfer, half),
            index_array(np.zeros((half.nnz, 0))),
            Pairs.of(restriction, half, coarse),
        )
        for (numbers, prolongation, transfer), half, restriction in zip(
            pieces, halves, back, strict=True
        )
    ]
    diagonal = index_array(locate(coarse, *[np.arange(coarse.shape[0])] * 2))
    galerkin = tables[0] if mesh is None else stacked(tables, mesh)
    return Level(galerkin, centers, Graph(coarse, (block[1],) * 2), diagonal), coarse


def _centers(aggregates: np.ndarray) -> Centers:
    members = np.flatnonzero(aggregates >= 0)
    return Centers(index_array(members), index_array(aggregates[members]))


def _centers_at(nodes: np.ndarray) -> Centers:
    return Centers(index_array(nodes), index_array(np.arange(len(nodes))))


def _aggregates(
    numbers: sp.csr_array, fields: np.ndarray | None, links: sp.csr_array | None
) -> tuple[np.ndarray, np.ndarray]:
    """Of each node, and the one on whose motion each entry acts. A node without a strong link has
    none, since the smoother solves for it."""
    from pyamg.aggregation import standard_aggregation  # slow to import

    rows, columns = rows_of(numbers), numbers.indices
    within = np.ones(len(rows), bool) if fields is None else fields[rows] == fields[columns]
    strong = within if links is None else within & values_at(_strong(links), rows, columns)
    graph = sp.csr_array((strong.copy(), columns.copy(), numbers.indptr.copy()), numbers.shape)
    graph.eliminate_zeros()
    found = standard_aggregation(as_graph(graph + graph.T))[0].tocoo()
    aggregates = np.full(numbers.shape[0], -1, np.int32)
    aggregates[found.row[found.data != 0]] = found.col[found.data != 0]
    return aggregates, np.where(strong, aggregates[columns], np.where(within, aggregates[rows], -1))


def _smoothed(
    links: sp.csr_array, numbers: sp.csr_array, aggregates: np.ndarray, sources: np.ndarray
) -> sp.csr_array:
    """The prolongation that the scalar matrix would have."""
    used, members, diagonal = sources >= 0, np.flatnonzero(aggregates >= 0), links.diagonal()
    rows, shape = rows_of(numbers)[used], (len(aggregates), aggregates.max() + 1)
    damped = (
        2
        / 3
        * values_at(links, rows, numbers.indices[used])
        / np.where(diagonal == 0, np.inf, diagonal)[rows]
    )
    tentative = sp.csr_array((np.ones(len(members)), (members, aggregates[members])), shape)
    return tentative - sp.csr_array((damped, (rows, sources[used])), shape)


def _strong(links: sp.csr_array) -> sp.csr_array:
    """Links that oppose the diagonal, and are among the largest such of either node."""
    pull = sp.csr_array(-sp.diags_array(np.sign(links.diagonal())) @ links)
    largest = pull.max(axis=1).toarray().ravel()
    pull.data = (pull.data > 0) & (pull.data >= _STRONG * largest[rows_of(pull)])
    return sp.csr_array(pull + pull.T + sp.eye_array(pull.shape[0], dtype=bool), dtype=bool)
