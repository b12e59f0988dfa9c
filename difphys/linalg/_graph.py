"""Host-side graph algorithms on sparsity patterns."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from difphys.linalg._sparse import Pattern


def adjacency(pattern: Pattern) -> sp.csr_array:
    """The symmetrized pattern with a full diagonal, as a matrix of ones."""
    matrix = pattern.to_scipy()
    return as_graph(matrix + matrix.T + sp.eye_array(pattern.shape[0]))


def as_graph(matrix: sp.sparray) -> sp.csr_array:
    """Unit weights, sorted 32-bit indices: the form that PyAMG's kernels take."""
    csr = sp.csr_array(matrix)
    csr.sort_indices()
    indices = (csr.indices.astype(np.int32), csr.indptr.astype(np.int32))
    return sp.csr_array((np.ones(csr.nnz), *indices), shape=csr.shape)


def color(graph: sp.csr_array) -> np.ndarray:
    """A color for each vertex, different from those of its neighbors."""
    if graph.nnz == np.count_nonzero(graph.diagonal()):
        return np.zeros(graph.shape[0], np.int64)
    from pyamg.graph import vertex_coloring  # slow to import, and small models never need it

    return vertex_coloring(as_graph(graph), method="MIS").astype(np.int64)


def search(graph: sp.csr_array, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Breadth first: the vertices in the order of their visits, which starts with that of the
    sources; and each one's steps from the nearest source, or -1 if it is not reached."""
    size = graph.shape[0]
    # A further vertex leads to the sources. SciPy's Dijkstra takes several, but is slower.
    indices = np.concatenate([graph.indices, sources], dtype=np.int32)
    starts = np.concatenate([graph.indptr, [len(indices)]], dtype=np.int32)
    rooted = sp.csr_array((np.broadcast_to(1.0, len(indices)), indices, starts), (size + 1,) * 2)
    order, parents = csgraph.breadth_first_order(rooted, size)
    # Each level ends with the children of the one before it.
    children, ends = np.bincount(parents[order[1:]], minlength=size + 1)[order].cumsum(), [0]
    while ends[-1] < len(order) - 1:
        ends.append(children[ends[-1]])
    steps = np.full(size, -1)
    steps[order[1:]] = np.repeat(np.arange(len(ends) - 1), np.diff(ends))
    return order[1:], steps


def dissect(graph: sp.csr_array, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Nested dissection: halve every part `depth` times, and take out the separators.

    Returns for each vertex its level (0 for the first separator, `depth` for what is left at
    the end) and the number of its part on that level. Part p splits into 2p and 2p + 1.
    """
    n = graph.shape[0]
    level, part = np.full(n, depth), np.zeros(n, np.int64)
    vertices = np.arange(n)
    for current in range(depth):
        side = _bisect(graph, part[vertices])
        keep = ~_separator(graph, side)
        level[vertices[~keep]] = current
        vertices, graph = vertices[keep], graph[keep][:, keep]
        part[vertices] = 2 * part[vertices] + side[keep]
    return level, part


def _bisect(graph: sp.csr_array, part: np.ndarray) -> np.ndarray:
    """Split all parts at once, each at the median of a coordinate along its longest extent."""
    if not len(part):
        return np.zeros(0, bool)
    # In a symmetric graph these are all the components, and SciPy needs no transpose for them.
    count, component = csgraph.connected_components(graph, connection="strong")

    def distance_from_highest(score: np.ndarray) -> np.ndarray:
        highest = np.zeros(count, np.int64)
        np.maximum.at(highest, component, score * len(part) + np.arange(len(part)))
        return search(graph, highest % len(part))[1]

    from_start = distance_from_highest(np.zeros(len(part), np.int64))
    from_one_end = distance_from_highest(from_start)
    from_other_end = distance_from_highest(from_one_end)
    from_flank = distance_from_highest(np.minimum(from_one_end, from_other_end))
    from_other_flank = distance_from_highest(from_flank)
    along, across = from_one_end - from_other_end, from_flank - from_other_flank
    candidates = np.stack([along, across, along + across, along - across, from_one_end], axis=1)
    degree = np.diff(graph.indptr)[:, None]
    for _ in range(4):  # straightens the cut, and breaks ties between whole-number distances
        candidates = graph @ candidates / degree

    counts = np.bincount(part)
    first = np.cumsum(counts) - counts
    ranks, sizes = [], []
    for coordinate in candidates.T:
        rank = np.empty(len(part), np.int64)
        rank[np.lexsort((coordinate, component, part))] = np.arange(len(part))
        ranks.append(rank - first[part])
        sizes.append(np.bincount(part, _separator(graph, 2 * ranks[-1] >= counts[part])))
    # The separator is taken from the upper side, which therefore starts out larger by as much.
    rank = np.array(ranks)[np.argmin(sizes, axis=0)[part], np.arange(len(part))]
    return 2 * rank >= np.maximum(counts - np.min(sizes, axis=0), 1)[part]


def _separator(graph: sp.csr_array, side: np.ndarray) -> np.ndarray:
    """The vertices of one side that touch the other."""
    return side & (graph @ ~side > 0)
