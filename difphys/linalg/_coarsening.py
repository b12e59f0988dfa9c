"""The coarse levels of a multigrid method, planned on the host; their values may be traced."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys.linalg._blocks import Graph, Pairs, block_products, locate, numbered, rows_of
from difphys.linalg._graph import as_graph
from difphys.linalg._sparse import add_at, index_array, take

Shapes = Sequence[tuple[int, ...]]

MAX_COMPONENTS = 4  # an axis up to this long counts the components of a field, not places
_COARSEST, _COARSEST_BLOCKS = 100, 500  # unknowns
_MAX_REACH = 2  # of a stencil, in nodes
# Beside a node's strongest link. Bilinear cells that are stretched without limit leave 1/4.
_STRONG = 0.3
_CHUNK = 4096


class Aggregation(NamedTuple):
    """Smoothed aggregation (Vanek, Mandel and Brezina, 1996). No smoother reduces an error that is
    locally constant, or a rigid motion, so each aggregate carries those to the next level.

    Across a weak link, a node sees the motion of its own aggregate, continued."""

    aggregates: Array  # of each node
    members: Array  # 0 for a node without a strong link, for which the smoother solves
    sources: Array  # for each entry of the matrix, the aggregate whose motion it acts on
    targets: Array  # and the prolongation's entry that it adds to
    own: Array  # for each node, that from its own aggregate

    def values(
        self,
        fine: Graph,
        blocks: Array,
        free: Array,
        points: Array | None,
        damping: Array,
        to: Graph,
    ) -> tuple[Array, Array | None]:
        """The prolongation's blocks, and the points of the next level."""
        centers, size = None, blocks.shape[1]
        if points is not None:
            sums = jax.ops.segment_sum(
                self.members[:, None] * jnp.append(points, jnp.ones_like(points[:, :1]), 1),
                self.aggregates,
                to.shape[1],
            )
            centers = sums[:, :-1] / sums[:, -1:]

        def motions(nodes: Array, aggregates: Array) -> Array:
            if points is None or centers is None:
                return take(free, nodes)[..., None] * jnp.eye(size, dtype=blocks.dtype)
            arms = take(points, nodes) - take(centers, aggregates)
            return take(free, nodes)[..., None] * _rigid_motions(arms, size)

        def add(number: Array, total: Array) -> Array:
            start = jnp.minimum(number * chunk, fine.nnz - chunk)
            own, columns, sources, targets = (
                jax.lax.dynamic_slice_in_dim(x, start, chunk)
                for x in (blocks, fine.columns, self.sources, self.targets)
            )
            targets = jnp.where(start + jnp.arange(chunk) >= number * chunk, targets, to.nnz)
            return add_at(total, targets, block_products(own, motions(columns, sources)))

        tentative = motions(jnp.arange(len(free)), self.aggregates)
        chunk, zeros = (
            min(_CHUNK, fine.nnz),
            jnp.zeros_like(tentative, shape=(to.nnz + 1, *tentative.shape[1:])),
        )
        images = jax.lax.fori_loop(0, -(-fine.nnz // chunk), add, zeros)
        weights = -take(damping, jnp.append(to.rows, 0))[..., None] * images
        return add_at(weights, self.own, tentative)[:-1], centers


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
        jnp.eye(*turns.shape[1:], dtype=arms.dtype),
    )


class Interpolated(NamedTuple):
    """With fixed weights: on a grid, or from a lower order."""

    weights: Array
    kept: Array | None  # the node above, for each one of the coarse level

    def values(
        self,
        fine: Graph,
        blocks: Array,
        free: Array,
        points: Array | None,
        damping: Array,
        to: Graph,
    ) -> tuple[Array, Array | None]:
        diagonal = self.weights.astype(blocks.dtype)[:, None] * take(free, to.rows)
        below = None if points is None or self.kept is None else take(points, self.kept)
        return diagonal[..., None] * jnp.eye(blocks.shape[1], dtype=blocks.dtype), below


class Level(NamedTuple):
    """With the Galerkin product that gives the next."""

    prolongation: Aggregation | Interpolated
    transfer: Graph
    half_product: Pairs
    half_entries: Array  # empty, and as long as that product has entries
    whole_product: Pairs
    coarse: Graph
    diagonal: Array  # the coarse entry of each node's own block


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
        prolongation: Aggregation | Interpolated
        if (given := next(interpolations, None)) is not None:
            (weights, kept), below, fields = given, size, None
            transfer = numbered(weights)
            with jax.ensure_compile_time_eval():
                on_device = jnp.asarray(weights.data)
            prolongation = Interpolated(on_device, None if kept is None else index_array(kept))
        elif (found := _aggregate(numbers, fields, links)) is not None:
            (prolongation, transfer, fields, weights), below = found, modes
        else:
            break
        if transfer.shape[1] == transfer.shape[0]:
            break
        half, between = Pairs.of(numbers, transfer)
        whole, numbers = Pairs.of(transfer.T.tocsr(), between)
        diagonal = locate(numbers, *[np.arange(numbers.shape[0])] * 2)
        graphs = Graph(transfer, (size, below)), Graph(numbers, (below, below))
        count = index_array(np.zeros((between.nnz, 0)))
        levels.append(
            Level(prolongation, graphs[0], half, count, whole, graphs[1], index_array(diagonal))
        )
        size, links = below, None if links is None else sp.csr_array(weights.T @ links @ weights)
    return tuple(levels)


def _aggregate(
    numbers: sp.csr_array, fields: np.ndarray | None, links: sp.csr_array | None
) -> tuple[Aggregation, sp.csr_array, np.ndarray | None, sp.csr_array] | None:
    """With the prolongation's entry numbers, the next fields, and the prolongation of the links."""
    from pyamg.aggregation import standard_aggregation  # slow to import

    rows, columns, count = rows_of(numbers), numbers.indices, numbers.shape[0]
    within = np.ones(len(rows), bool) if fields is None else fields[rows] == fields[columns]
    strong = within if links is None else within & _strong(links)[rows, columns]
    graph = sp.csr_array((strong, columns.copy(), numbers.indptr.copy()), numbers.shape)
    graph.eliminate_zeros()
    found = standard_aggregation(as_graph(graph + graph.T))[0].tocoo()
    if not found.data.any():
        return None
    aggregates = np.full(count, -1, np.int32)
    aggregates[found.row] = found.col
    sources = np.where(strong, aggregates[columns], np.where(within, aggregates[rows], -1))
    used, shape = sources >= 0, found.shape
    values = np.ones(used.sum()) if links is None else links[rows[used], columns[used]]
    images = sp.csr_array((values, (rows[used], sources[used])), shape)
    transfer = numbered(images)
    tables = (
        np.maximum(aggregates, 0),
        aggregates >= 0,
        np.maximum(sources, 0),
        locate(transfer, rows, sources),
        locate(transfer, np.arange(count), aggregates),
    )
    if fields is not None:
        fields = fields[found.row[np.unique(found.col, return_index=True)[1]]]
    if links is not None:
        diagonal = links.diagonal()
        images = found - sp.diags_array(2 / 3 / np.where(diagonal == 0, np.inf, diagonal)) @ images
    return Aggregation(*map(index_array, tables)), transfer, fields, images


def _strong(links: sp.csr_array) -> sp.csr_array:
    """Links that oppose the diagonal, and are among the largest such of either node."""
    pull = sp.csr_array(-sp.diags_array(np.sign(links.diagonal())) @ links)
    largest = pull.max(axis=1).toarray().ravel()
    pull.data = (pull.data > 0) & (pull.data >= _STRONG * largest[rows_of(pull)])
    return sp.csr_array(pull + pull.T + sp.eye_array(pull.shape[0], dtype=bool), dtype=bool)


def number_fields(shapes: Shapes) -> np.ndarray:
    """A number for each unknown, which it shares with the same component of the same array."""
    numbers, count = [], 0
    for shape in shapes:
        short = [size if size <= MAX_COMPONENTS < max(shape) else 1 for size in shape]
        components = count + np.arange(math.prod(short), dtype=np.int32).reshape(short)
        numbers.append(np.broadcast_to(components, shape).ravel())
        count += components.size * bool(math.prod(shape))
    return np.concatenate(numbers)


def is_stencil(numbers: sp.csr_array, shapes: Shapes) -> bool:
    """Whether each array is a grid, periodic or not, on which only near nodes are coupled."""
    rows, columns, start = rows_of(numbers), numbers.indices, 0
    for shape in shapes:
        end = start + math.prod(shape)
        inside = (np.minimum(rows, columns) >= start) & (np.maximum(rows, columns) < end)
        if len(shape) < 2:
            return False
        ends = (np.unravel_index(indices[inside] - start, shape) for indices in (rows, columns))
        for length, here, there in zip(shape, *ends, strict=True):
            distance = np.abs(here - there)
            if np.minimum(distance, length - distance).max(initial=0) > _MAX_REACH:
                return False
        start = end
    return True


def on_grids(shapes: Shapes) -> Iterator[tuple[sp.csr_array, None]]:
    """Linear along each axis, from every other node of a level to all; without end."""
    hierarchies = [[_halvings(length) for length in shape] for shape in shapes]
    product = functools.partial(sp.kron, format="csr")
    while True:
        blocks = [functools.reduce(product, map(next, axes)) for axes in hierarchies]
        matrix = sp.csr_array(sp.block_diag(blocks))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        yield matrix, None


def _halvings(length: int) -> Iterator[sp.csr_array]:
    """Along one axis. It shrinks to a single node, or a thin grid would turn anisotropic."""
    places = np.arange(length)
    while True:
        coarse = np.union1d(places[::2], places[-1:]) if len(places) > 2 else places[:1]
        if length <= MAX_COMPONENTS:
            coarse = places
        position = np.interp(places, coarse, np.arange(len(coarse)))
        left, rows = position.astype(int), np.arange(len(places))
        columns = np.append(left, np.minimum(left + 1, len(coarse) - 1))
        weights = np.append(1 - (position - left), position - left)
        yield sp.csr_array((weights, (np.tile(rows, 2), columns)), (len(places), len(coarse)))
        places = coarse
