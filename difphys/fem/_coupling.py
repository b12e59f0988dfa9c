"""Which components of its test functions a weak form couples to which of its fields'."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from difphys.base import PyTree, is_concrete
from difphys.fem._fields import Field
from difphys.fem._forms import is_field
from difphys.linalg import Trace, find_structure


def with_coupling(
    factors: Callable[..., list[tuple]], arguments: tuple
) -> tuple[Callable[..., list[tuple]], list, Callable[[], np.ndarray]]:
    """`factors(*arguments)` are those of each test function, for arguments that are shapes. Gives
    that function traced, with the constants that it now takes first; and a function that finds the
    coupling. Neither holds anything traced."""
    fields = list(filter(is_field, jax.tree.leaves(arguments, is_field)))
    sizes = [math.prod(field.value.shape) for field in fields]
    with jax.default_matmul_precision("highest"):
        traced, like = jax.make_jaxpr(factors, return_shape=True)(*arguments)
    run = functools.partial(_run, traced.jaxpr, jax.tree.structure(like))
    if sum(sizes) == 1:
        return run, list(traced.consts), lambda: np.ones((1, 1), bool)
    known = [c if is_concrete(c) else jax.ShapeDtypeStruct(c.shape, c.dtype) for c in traced.consts]

    def function(levels: Array, constants: list, arguments: tuple) -> Array:
        nodes, structure = jax.tree.flatten(arguments, is_field)
        shifts = iter(jnp.split(levels, np.cumsum(sizes)[:-1]))
        shifted = [_shifted(node, next(shifts)) if is_field(node) else node for node in nodes]
        found = run(constants, *jax.tree.unflatten(structure, shifted))
        return jnp.concatenate([jnp.ravel(a + (b + c).sum(-1)).real for a, b, c in found])

    def coupling() -> np.ndarray:
        levels = jax.ShapeDtypeStruct((sum(sizes),), fields[0].x.dtype)
        trace = Trace(function, levels, known, arguments)
        found, shape = find_structure(trace), (trace.types[trace.value].size, sum(sizes))
        return np.ones(shape, bool) if found is None else found.toarray() > 0

    return run, list(traced.consts), coupling


def _run(jaxpr: Jaxpr, structure: PyTree, constants: list, *arguments: PyTree) -> list[tuple]:
    return structure.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments)))


def _shifted(field: Field, levels: Array) -> Field:
    levels = levels.reshape(field.value.shape)
    return Field(
        field.value + levels, field.grad + levels[..., None], field.x, None, None, field.cell_size
    )
