"""The inner loops of interpolation, as a pair of primitives that are each other's transpose.

A point is the flat index of the first node of its window in a padded table, and its fractional
position along each axis. Autodiff of plain gathers would store every node of every window (64 per
point for a cubic in 3D) and transpose to as many scatters. Here a derivative with respect to the
position is the same primitive with differentiated weights, so the pair is closed under forward
and reverse mode to any order.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from difphys.base import AnyArray, PyTree, active_mesh, default_device
from difphys.grid import _halo
from difphys.grid._window import Window

# Points per scatter. On a CPU their windows stay in the cache; elsewhere they fill the device.
_CHUNK, _WIDE_CHUNK = 4096, 2**21


def gather(table: Array, index: Array, *fractions: Array, window: Window) -> Array:
    """The weighted sum of the table over each point's window."""
    return _gather_p.bind(table, index, *fractions, window=_placed(window, table, index))


def scatter(values: Array, index: Array, *fractions: Array, window: Window) -> Array:
    """The table that results from spreading each point's value over its window."""
    return _scatter_p.bind(values, index, *fractions, window=_placed(window, values, index))


def _placed(window: Window, operand: Array, index: Array) -> Window:
    mesh = active_mesh(operand) or active_mesh(index)
    if mesh is None or not _halo.can_split(window.table_shape, index, window.degree, mesh.size):
        return window
    return replace(window, mesh=mesh)


def _gather(table: Array, index: Array, *fractions: Array, window: Window, cpu: bool) -> Array:
    if window.mesh is not None:
        return _halo.gather(partial(_gather, cpu=cpu), table, (index, *fractions), window)
    # Left to itself, XLA stores every load as an array as soon as the sum has several readers or
    # derivatives, and hoists the weights out of time loops. On a CPU `optimization_barrier` does
    # not prevent that. A branch does, on a condition that always holds but is not known to.
    if index.size == 0:
        return jnp.zeros(index.shape, table.dtype)
    if not cpu:  # where a branch would wait for the host
        return _weighted_sum(window, table, index, fractions)
    return lax.cond(
        index[(0,) * index.ndim] >= 0,
        partial(_weighted_sum, window),
        lambda *_: jnp.full(index.shape, jnp.nan, table.dtype),
        table,
        index,
        fractions,
    )


def _weighted_sum(window: Window, table: Array, index: Array, fractions: Sequence[Array]) -> Array:
    flat = table.ravel()
    weights = window.weights(fractions)
    dim = len(weights)
    strides = window.strides
    length = flat.size - window.degree * sum(strides)

    def contract(axis: int, offset: int) -> Array:
        if axis == dim:
            # Shifting the table instead of the index leaves one bounds check per point, not one
            # per node, and loads at constant offsets. The slices are fused, never copied.
            shifted = flat[offset : offset + length]
            return shifted.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        first, *rest = (
            weight * contract(axis + 1, offset + j * strides[axis])
            for j, weight in enumerate(weights[axis])
        )
        return sum(rest, first)

    return contract(0, 0)


def _scatter(values: Array, index: Array, *fractions: Array, window: Window, cpu: bool) -> Array:
    if window.mesh is not None:
        return _halo.scatter(partial(_scatter, cpu=cpu), values, (index, *fractions), window)
    dim = len(fractions)
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, dim + 1)), (), tuple(range(dim)))
    strides, sizes = np.array([[window.strides], [window.table_shape]], np.int32)

    def add(table: Array, points: Sequence[Array]) -> Array:
        blocks, starts, *positions = points
        for axis, weights in enumerate(window.weights(positions)):
            blocks = blocks[..., None] * jnp.expand_dims(jnp.stack(weights, -1), range(1, axis + 1))
        corners = lax.rem(lax.div(starts[:, None], strides), sizes)
        # Fused into the scatter, these would be computed one element at a time.
        corners, blocks = lax.optimization_barrier((corners, blocks))
        return lax.scatter_add(table, corners, blocks, numbers, mode="promise_in_bounds")

    def add_chunk(k: Array, table: Array) -> Array:
        return add(table, [lax.dynamic_slice_in_dim(x, k * chunk, chunk) for x in points])

    points = lax.optimization_barrier([x.ravel() for x in (values, index, *fractions)])
    chunk = _CHUNK if cpu else _WIDE_CHUNK
    num_chunks, remainder = divmod(values.size, chunk)
    table = jnp.zeros(window.table_shape, values.dtype)
    if num_chunks:
        table = lax.fori_loop(0, num_chunks, add_chunk, table)
    return add(table, [x[-remainder:] for x in points]) if remainder else table


def _gather_jvp(tangent: Array, *operands: Array, window: Window) -> Array:
    return tangent * gather(*operands, window=window)


def _scatter_jvp(tangent: Array, values: Array, *points: Array, window: Window) -> Array:
    return scatter(tangent * values, *points, window=window)


def _define(
    name: str,
    kernel: Callable[..., Array],
    result_shape: Callable[[AnyArray, Window], tuple[int, ...]],
    position_jvp: Callable[..., Array],
    transposed: Callable[..., Array],
) -> Primitive:
    """A primitive of `(linear operand, index, *fractions)`."""
    primitive = Primitive(name)

    def abstract(linear: AnyArray, index: AnyArray, *_: object, window: Window) -> ShapedArray:
        return ShapedArray(result_shape(index, window), linear.dtype)

    def jvp(primals: PyTree, tangents: PyTree, *, window: Window) -> tuple[Array, Array]:
        value = primitive.bind(*primals, window=window)
        terms = [
            position_jvp(tangent, *primals, window=window.differentiated(axis))
            for axis, tangent in enumerate(tangents[2:])
            if not isinstance(tangent, ad.Zero) and window.derivative[axis] < window.degree
        ]
        if not isinstance(tangents[0], ad.Zero):
            terms.append(primitive.bind(tangents[0], *primals[1:], window=window))
        return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)

    def transpose(
        cotangent: AnyArray, _: object, *points: Array, window: Window
    ) -> list[Array | None]:
        zero = isinstance(cotangent, ad.Zero)
        result = None if zero else transposed(cotangent, *points, window=window)
        return [result, *(None for _ in points)]

    def batch(operands: PyTree, axes: Sequence[int | None], *, window: Window) -> tuple[Array, int]:
        # A loop keeps the rules above and the memory of one call.
        mapped = {k: jnp.moveaxis(operands[k], a, 0) for k, a in enumerate(axes) if a is not None}

        def call(member: dict[int, Array]) -> Array:
            return primitive.bind(
                *(member.get(*item) for item in enumerate(operands)), window=window
            )

        return lax.map(call, mapped), 0

    def run(*operands: Array, window: Window) -> Array:
        return kernel(*operands, window=window, cpu=default_device().platform == "cpu")

    primitive.def_impl(jax.jit(run, static_argnames="window"))
    primitive.def_abstract_eval(abstract)
    for platform in (None, "cpu"):
        rule = mlir.lower_fun(partial(kernel, cpu=platform == "cpu"), multiple_results=False)
        mlir.register_lowering(primitive, rule, platform)
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch
    return primitive


_gather_p = _define("difphys_gather", _gather, lambda index, _: index.shape, _gather_jvp, scatter)
_scatter_p = _define("difphys_scatter", _scatter, lambda _, w: w.table_shape, _scatter_jvp, gather)
