"""What the shapes of a state's arrays say: its fields, and the coarser grids below theirs."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from difphys.linalg._blocks import rows_of

Shapes = Sequence[tuple[int, ...]]

MAX_COMPONENTS = 4  # an axis up to this long counts the components of a field, not places
_MAX_REACH = 2  # of a stencil, in nodes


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
