"""The coarse levels of a multigrid method, planned on the host from a pattern alone."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys.linalg._graph import adjacency
from difphys.linalg._product import Pairs, plan_product
from difphys.linalg._sparse import Pattern, SparseMatrix, index_array, take

Shapes = Sequence[tuple[int, ...]]

_COARSEST = 100
_MAX_COMPONENTS = 4  # an axis up to this long counts the components of a field, not places
_MAX_REACH = 2  # of a stencil, in nodes


class Aggregation(NamedTuple):
    """A constant on each aggregate, smoothed by the entries that stay within one field."""

    pattern: Pattern
    pairs: Pairs
    members: Array  # the unknowns that belong to an aggregate

    def values(self, matrix: SparseMatrix, damped_inverse: Array, coupled: Array) -> Array:
        rows, columns = matrix.pattern.rows, matrix.pattern.columns
        smoother = (rows == columns) - take(damped_inverse, rows) * matrix.values
        tentative = take(coupled, self.members).astype(smoother.dtype)
        return self.pairs.multiply(smoother, tentative, self.pattern.nnz)


class Interpolation(NamedTuple):
    """Linear along each axis of a grid, from every other node."""

    pattern: Pattern
    weights: Array

    def values(self, matrix: SparseMatrix, damped_inverse: Array, coupled: Array) -> Array:
        return self.weights.astype(matrix.values.dtype) * take(coupled, self.pattern.rows)


class Level(NamedTuple):
    prolongation: Aggregation | Interpolation
    half_product: tuple[Pattern, Pairs]
    coarse: tuple[Pattern, Pairs]


def plan_levels(pattern: Pattern, shapes: Shapes | None) -> tuple[Level, ...]:
    """`shapes` are those of the arrays that the unknowns were raveled from."""
    shapes = [pattern.shape[:1]] if shapes is None else shapes
    if sum(map(math.prod, shapes)) != pattern.shape[0]:
        raise ValueError(f"The shapes {shapes} do not add up to {pattern.shape[0]} unknowns.")
    fields, levels = _fields(shapes), []
    interpolations = _interpolations(shapes) if _is_stencil(pattern, shapes) else None
    while pattern.shape[0] > _COARSEST:
        prolongation: Aggregation | Interpolation
        if interpolations is None:
            prolongation, fields = _aggregate(pattern, fields)
        else:
            prolongation = next(interpolations)
        if prolongation.pattern.shape[1] == pattern.shape[0]:
            break
        half_product = plan_product(pattern, prolongation.pattern)
        coarse = plan_product(prolongation.pattern, half_product[0], transpose=True)
        levels.append(Level(prolongation, half_product, coarse))
        pattern = coarse[0]
    return tuple(levels)


def _fields(shapes: Shapes) -> np.ndarray:
    """A number for each unknown, which it shares with the same component of the same array."""
    parts, count = [], 0
    for shape in shapes:
        components = [n if n <= _MAX_COMPONENTS else 1 for n in shape]
        numbers = count + np.arange(math.prod(components)).reshape(components)
        parts.append(np.broadcast_to(numbers, shape).ravel())
        count += numbers.size
    return np.concatenate(parts)


def _is_stencil(pattern: Pattern, shapes: Shapes) -> bool:
    """Whether each array is a grid, periodic or not, on which only near nodes are coupled."""
    rows, columns, start = np.asarray(pattern.rows), np.asarray(pattern.columns), 0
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


def _aggregate(pattern: Pattern, fields: np.ndarray) -> tuple[Aggregation, np.ndarray]:
    """The prolongation, and the field of each aggregate."""
    from pyamg.aggregation import standard_aggregation  # slow to import

    rows, columns = np.asarray(pattern.rows), np.asarray(pattern.columns)
    kept = np.flatnonzero(fields[rows] == fields[columns])
    within = (
        pattern if len(kept) == len(rows) else Pattern(rows[kept], columns[kept], pattern.shape)
    )
    tentative = Pattern.from_scipy(standard_aggregation(adjacency(within))[0])
    smoothed, pairs = plan_product(within, tentative)
    pairs = pairs._replace(left=index_array(kept[np.asarray(pairs.left)]))
    coarse_fields = np.zeros(tentative.shape[1], int)
    coarse_fields[np.asarray(tentative.columns)] = fields[np.asarray(tentative.rows)]
    return Aggregation(smoothed, pairs, tentative.rows), coarse_fields


def _interpolations(shapes: Shapes) -> Iterator[Interpolation]:
    """From each level to the one above it, without end."""
    hierarchies = [[_halvings(length) for length in shape] for shape in shapes]
    product = functools.partial(sp.kron, format="csr")
    while True:
        blocks = [functools.reduce(product, map(next, axes)) for axes in hierarchies]
        matrix = sp.csr_array(sp.block_diag(blocks))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        with jax.ensure_compile_time_eval():
            weights = jnp.asarray(matrix.data)
        yield Interpolation(Pattern.from_scipy(matrix), weights)


def _halvings(length: int) -> Iterator[sp.csr_array]:
    """Along one axis. It shrinks to a single node, or a thin grid would turn anisotropic."""
    places = np.arange(length)
    while True:
        coarse = np.union1d(places[::2], places[-1:]) if len(places) > 2 else places[:1]
        if length <= _MAX_COMPONENTS:
            coarse = places
        position = np.interp(places, coarse, np.arange(len(coarse)))
        left, rows = position.astype(int), np.arange(len(places))
        columns = np.append(left, np.minimum(left + 1, len(coarse) - 1))
        weights = np.append(1 - (position - left), position - left)
        yield sp.csr_array((weights, (np.tile(rows, 2), columns)), (len(places), len(coarse)))
        places = coarse
