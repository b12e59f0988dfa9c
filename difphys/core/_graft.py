"""An identity that carries a derivative rule, and keeps it under every transformation.

`jax.custom_jvp` would do, but when JAX differentiates a `scan` in reverse mode it drops the custom
rules in the loop's body. The gradient is then right, and a Hessian taken of it is silently wrong.
A primitive is never taken apart in that way.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from difphys.base import PyTree

_graft = Primitive("graft")
_graft.def_impl(lambda value, *operands, rule: value)
_graft.def_abstract_eval(lambda value, *operands, rule: value)
mlir.register_lowering(_graft, lambda context, value, *operands, rule: [value])


def graft(value: Array, operands: PyTree, rule: Callable[[Array, PyTree, PyTree], Array]) -> Array:
    """`value` as a function of `operands`, with the derivative `rule(value, operands, tangents)`.

    Tangents that are known to be zero are None. The rule must close over no traced value.
    """
    leaves, structure = jax.tree.flatten(operands)

    def flat_rule(value: Array, leaves: Sequence, tangents: Sequence) -> Array:
        return rule(value, *(jax.tree.unflatten(structure, x) for x in (leaves, tangents)))

    return _graft.bind(value, *leaves, rule=flat_rule)


def _differentiate(
    primals: Sequence, tangents: Sequence, *, rule: Callable
) -> tuple[Array, PyTree]:
    # Grafted again, so that higher derivatives see the value move.
    value = _graft.bind(*primals, rule=rule)
    given = [None if type(t) is ad.Zero else t for t in tangents[1:]]
    return value, rule(value, list(primals[1:]), given)


def _batch(arguments: Sequence, axes: Sequence, *, rule: Callable) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    (value, *operands), (axis, *operand_axes) = arguments, axes
    if axis is None:
        value, axis = jnp.broadcast_to(value, (size, *value.shape)), 0
    batched = jax.vmap(rule, (axis, operand_axes, operand_axes), axis)
    return _graft.bind(value, *operands, rule=batched), axis


ad.primitive_jvps[_graft] = _differentiate
batching.primitive_batchers[_graft] = _batch
