"""A matrix as the sum of pieces, one on each device, that share only the nodes between them.

A piece has the cells of its device, and numbers their nodes by itself. Its tables are padded to
those of the largest, and all are stacked on a leading axis, which is split over the devices.
Vectors are not split.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from difphys.base import PyTree, along, in_slabs, on_every_device
from difphys.linalg._blocks import NONE, add_or_drop, blocks_at
from difphys.linalg._sparse import index_array


class Pieces(eqx.Module):
    """By default there is one, with no axis of its own, and all methods change nothing."""

    nodes: Array | None = None  # (pieces, nodes of one)
    sharers: Array | None = None  # for each node, the number of pieces that have it

    @classmethod
    def of(cls, nodes: Sequence[np.ndarray], size: int, mesh: Mesh) -> "Pieces":
        return cls(
            stacked(nodes, mesh), index_array(np.bincount(np.concatenate(nodes), minlength=size))
        )

    def each(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        if self.nodes is None:
            return function
        return lambda *parts: jax.tree.map(in_slabs, jax.vmap(function)(*parts))

    def local(self, values: PyTree) -> PyTree:
        """From a leading axis for all nodes."""
        return (
            values
            if self.nodes is None or values is None
            else in_slabs(blocks_at(values, self.nodes))
        )

    def of_cells(self, values: PyTree) -> PyTree:
        """From a last axis for all cells."""
        if (nodes := self.nodes) is None:
            return values
        return jax.tree.map(
            lambda x: in_slabs(jnp.moveaxis(x.reshape(*x.shape[:-1], len(nodes), -1), -2, 0)),
            values,
        )

    def summed(self, values: Array) -> Array:
        """Into a leading axis for all nodes."""
        if self.nodes is None or self.sharers is None:
            return values
        zeros = jnp.zeros((len(self.sharers), *values.shape[2:]), values.dtype)
        return self.total(
            self.each(lambda at, own: add_or_drop(zeros, at, own))(self.nodes, values)
        )

    def total(self, values: Array) -> Array:
        return values if self.nodes is None else on_every_device(values.sum(axis=0))

    def divided(self, values: Array) -> Array:
        """Each node's among the pieces that have it."""
        return (
            values if self.sharers is None else values / self.sharers[:, None].astype(values.dtype)
        )

    def inner(self, values: Array) -> Array:
        """Zero at the nodes that pieces share."""
        return values if self.sharers is None else values * (self.sharers[:, None] == 1)

    def product(self, graph: PyTree, arranged: Array, transpose: bool, size: int) -> Callable:
        """With a square matrix whose nodes have `size` unknowns."""
        times = self.each(
            lambda own, values, x: own.product(values, transpose)(x.ravel()).reshape(x.shape)
        )
        return lambda x: self.summed(
            times(graph, arranged, self.local(x.reshape(-1, size)))
        ).ravel()

    def transfers(self, graph: PyTree, arranged: tuple, size: int) -> tuple[Callable, Callable]:
        """The restriction and the prolongation. A shared node has the same row in each piece."""

        def restrict(r: Array) -> Array:
            times = self.each(lambda own, values, x: own.product(values, True)(x.ravel()))
            return self.total(
                times(graph, arranged[1], self.local(self.divided(r.reshape(-1, size))))
            )

        def prolong(x: Array) -> Array:
            times = self.each(lambda own, values: own.product(values, False)(x).reshape(-1, size))
            return self.divided(self.summed(times(graph, arranged[0]))).ravel()

        return restrict, prolong


def stacked(pieces: Sequence[PyTree], mesh: Mesh) -> PyTree:
    """Indices are padded with `NONE`, and floats with zero."""

    def stack(*arrays: np.ndarray) -> Array:
        shape = len(arrays), *np.max([array.shape for array in arrays], axis=0)
        floating = arrays[0].dtype.kind == "f"
        table = np.full(shape, 0 if floating else NONE, arrays[0].dtype if floating else np.int32)
        for own, array in zip(table, arrays, strict=True):
            own[tuple(map(slice, array.shape))] = array
        with jax.core.eval_context():
            sharding = NamedSharding(mesh, along(mesh, 0))
            return jax.make_array_from_callback(table.shape, sharding, table.__getitem__)

    return jax.tree.map(stack, *pieces)
