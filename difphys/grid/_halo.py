"""Interpolation in a table that is split into slabs, at points that are split alike.

Each device extends its slab by a halo from both neighbors, which serves the points that have not
moved far. For any others, the extended slabs are handed around the ring of devices, as many times
as the farthest point needs. So no device ever holds the whole table, and no displacement is too
large.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from difphys.base import Scalar, along
from difphys.grid._fft import divisible
from difphys.grid._window import Window

_LEAST_HALO = 6


def can_split(table_shape: tuple[int, ...], index: Array, degree: int, count: int) -> bool:
    """Whether the points form a grid, and a slab is as thick as a window."""
    return index.ndim == len(table_shape) and table_shape[0] >= count * degree and index.size > 0


class _Ring:
    """What one device knows. All methods run inside `jax.shard_map`."""

    def __init__(self, window: Window):
        assert window.mesh is not None
        self.mesh, self.names, self.count = window.mesh, window.mesh.axis_names, window.mesh.size
        self.slab = -(-window.table_shape[0] // self.count)
        self.halo = min(max(self.slab // 4, _LEAST_HALO), self.slab)
        shape = (self.slab + 2 * self.halo, *window.table_shape[1:])
        self.local = dataclasses.replace(window, table_shape=shape, mesh=None)

    def run(self, function: Callable[..., Array], length: int, *arrays: Array) -> Array:
        spec = along(self.mesh, 0)
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
        return mapped(*(divisible(array, 0, self.count) for array in arrays))[:length]

    def hand(self, array: Array, step: int) -> Array:
        """To the device `step` places further on."""
        pairs = [(k, (k + step) % self.count) for k in range(self.count)]
        return lax.ppermute(array, self.names, pairs)

    def route(self, index: Array, total: int) -> tuple[Array, Array, Array]:
        """For each point, how many places further on the slab is that serves it, and its index
        in that slab; and the number of passes that all devices must make."""
        me, stride = lax.axis_index(self.names), self.local.strides[0]
        plane, rest = jnp.divmod(index, stride)
        here = (plane - me * self.slab + self.halo) % (self.count * self.slab)
        near = here + self.local.degree < self.local.table_shape[0]
        owner, there = jnp.divmod(plane, self.slab)
        turn = jnp.where(near, 0, (owner - me) % self.count)
        row = me * len(index) + lax.broadcasted_iota(index.dtype, index.shape, 0)
        turn = jnp.where(row < total, turn, -1)  # the padding
        local = jnp.where(near, here, there + self.halo) * stride + rest
        return turn, local, lax.pmax(turn.max(), self.names) + 1


def gather(kernel: Callable, table: Array, points: Sequence[Array], window: Window) -> Array:
    ring, total = _Ring(window), len(points[0])

    def on_device(slab: Array, index: Array, *fractions: Array) -> Array:
        turn, local, passes = ring.route(index, total)

        def serve(k: Scalar, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            held, values = carry
            held = lax.cond(k > 0, lambda: ring.hand(held, -1), lambda: held)

            def interpolate() -> Array:
                found = kernel(held, local, *fractions, window=ring.local)
                return jnp.where(turn == k, found, values)

            return held, lax.cond(jnp.any(turn == k), interpolate, lambda: values)

        ends = ring.hand(slab[-ring.halo :], 1), ring.hand(slab[: ring.halo], -1)
        start = jnp.concatenate([ends[0], slab, ends[1]]), jnp.zeros(index.shape, slab.dtype)
        return lax.fori_loop(0, passes, serve, start)[1]

    return ring.run(on_device, total, table, *points)


def scatter(kernel: Callable, values: Array, points: Sequence[Array], window: Window) -> Array:
    """The transpose: the sums travel the other way, and the halos are added to their owners."""
    ring, total = _Ring(window), len(values)

    def on_device(values: Array, index: Array, *fractions: Array) -> Array:
        turn, local, passes = ring.route(index, total)

        def serve(number: Scalar, held: Array) -> Array:
            k = passes - 1 - number

            def add() -> Array:
                mine = jnp.where(turn == k, values, 0)
                return held + kernel(mine, local, *fractions, window=ring.local)

            held = lax.cond(jnp.any(turn == k), add, lambda: held)
            return lax.cond(k > 0, lambda: ring.hand(held, 1), lambda: held)

        held = lax.fori_loop(0, passes, serve, jnp.zeros(ring.local.table_shape, values.dtype))
        halo, slab = ring.halo, held[ring.halo : -ring.halo]
        slab = slab.at[-halo:].add(ring.hand(held[:halo], -1))
        return slab.at[:halo].add(ring.hand(held[-halo:], 1))

    return ring.run(on_device, window.table_shape[0], values, *points)
