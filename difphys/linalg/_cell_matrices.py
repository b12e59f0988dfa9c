"""The derivatives of a function that is cut at its `CellMarks`, taken in chunks of cells."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys.base import PyTree, Value
from difphys.linalg._cell_marks import CellMarks, cut

_CHUNK = 96_000  # unknowns of all cells in a chunk: enough for XLA to share the work among threads


def stacked(arrays: Sequence[Array]) -> Array:
    """As rows, with the cells along each."""
    return jnp.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays])


def unstacked(rows: Array, like: Sequence[PyTree]) -> list[Array]:
    parts = zip(jax.lax.split(rows, list(map(height, like))), like, strict=True)
    return [part.reshape(*kind.shape[:-1], -1).astype(kind.dtype) for part, kind in parts]


def height(kind: PyTree) -> int:
    return math.prod(kind.shape[:-1])


class CellMatrices(NamedTuple):
    """Of one group. The last three are (inputs or outputs of one cell, cells)."""

    marks: CellMarks
    varying: tuple[list[int], list[int]]  # the places of its inputs and outputs among the marks
    nodal: list[Array]
    per_cell: PyTree
    shared: PyTree
    inner: Array  # the multiple of its unknown that each input is
    outer: Array  # and that of each output in its equation
    extra: Array | None  # a change of the inputs, whose image comes after the columns

    @property
    def arrays(self) -> tuple:
        """Those with the cells last."""
        return self.nodal, self.per_cell, self.inner, self.outer, self.extra

    def with_arrays(self, arrays: tuple) -> "CellMatrices":
        nodal, per_cell, inner, outer, extra = arrays
        return self._replace(nodal=nodal, per_cell=per_cell, inner=inner, outer=outer, extra=extra)

    def fold(
        self, add: Callable[[Value, Array, PyTree], Value], total: Value, tables: PyTree
    ) -> Value:
        """`add(total, matrices, tables)` for each chunk, with matrices (inputs, outputs, cells).
        The `tables` have the cells last. A cell that comes twice has zeros the second time."""
        cells = self.inner.shape[1]
        count = -(-self.inner.size // _CHUNK)
        # XLA vectorizes a multiple of 8, and one of a large power of 2 makes cache lines collide.
        size, whole = 8 * (-(-cells // (8 * count)) | 1), self.arrays
        if size >= cells:
            return add(total, self._columns(*whole), tables)

        def one(number: Array, total: Value) -> Value:
            start = jnp.minimum(number * size, cells - size)
            own, part = jax.tree.map(
                lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, -1), (whole, tables)
            )
            new = start + jnp.arange(size) >= number * size
            return add(total, jnp.where(new, self._columns(*own), 0), part)

        return jax.lax.fori_loop(0, -(-cells // size), one, total)

    def _columns(
        self, nodal: list[Array], per_cell: PyTree, inner: Array, outer: Array, extra: Array | None
    ) -> Array:
        (inputs, outputs), count = self.varying, len(inner)
        like = [nodal[k] for k in inputs]

        def function(rows: Array) -> Array:
            given = dict(enumerate(nodal)) | dict(zip(inputs, unstacked(rows, like), strict=True))
            results = self.marks.kernel(list(given.values()), per_cell, self.shared)
            return stacked([results[k] for k in outputs])

        product = jax.linearize(function, stacked(like))[1]

        def column(k: Array) -> Array:
            seed = inner * (jnp.arange(count) == k)[:, None]
            return outer * product(seed if extra is None else jnp.where(k == count, extra, seed))

        return jax.lax.map(column, jnp.arange(count + (extra is not None)))


def cut_at(
    function: Callable[[Array], Array], x: Array, count: int, direction: Array | None = None
) -> tuple[Callable[[Array], Array], list[CellMatrices]]:
    """The function with the outputs of its first `count` groups held; and those groups at `x`."""
    parts = cut(function, x)
    groups = parts.groups[:count]
    at = parts.run({0: x}, [parts.result, *(v for group in groups for v in group.variables)])
    fixed = {v: value for v, value in at.items() if v not in parts.varying}

    def between(starts: Sequence[dict[int, int]], ends: dict[int, int]) -> Callable:
        def part(*stacks: Array) -> Array:
            given = dict(fixed)
            for own, rows in zip(starts, stacks, strict=True):
                like = [parts.types[v] for v in own.values()]
                given.update(zip(own.values(), unstacked(rows, like), strict=True))
            values = parts.run(given, list(ends.values()))
            return stacked([values[v] for v in ends.values()])

        return part

    def outer(x: Array, z: list[Array]) -> Array:
        rest = between([{0: 0}, *(group.outputs for group in groups)], {0: parts.result})
        return rest(x[None], *z)[0]

    z = [stacked([at[v] for v in group.outputs.values()]) for group in groups]
    weights, found = jax.vjp(lambda z: outer(x, z), z)[1](jnp.ones_like(x))[0], []
    for group, weight in zip(groups, weights, strict=True):
        gather = jax.linearize(between([{0: 0}], group.inputs), x[None])[1]
        nodal, _, kept = ([at[v] for v in side.values()] for side in group.marked)
        inner = gather(jnp.ones_like(x)[None])
        extra = None if direction is None else gather(direction[None])
        varying = list(group.inputs), list(group.outputs)
        per_cell, shared = group.marks.structure.unflatten(kept)
        found.append(
            CellMatrices(group.marks, varying, nodal, per_cell, shared, inner, weight, extra)
        )
    return lambda x: outer(x, z), found
