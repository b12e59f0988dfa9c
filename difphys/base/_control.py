"""Control flow that runs in Python on values that are at hand, and is traced on those that are not.

An algorithm that is written with it makes its decisions on the host, compiles only the kernels
that it calls, and still works under `jit`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from difphys.base._types import PyTree, Scalar

Value = TypeVar("Value")

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the caller runs under `jit`, `grad`, `vmap` or another transformation."""
    return get_opaque_trace_state() != _UNTRACED


def is_concrete(values: PyTree) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: PyTree) -> Any:
    """NumPy, whose operations need no compiler, if all the values are NumPy's or Python's; or else
    `jax.numpy`."""
    for leaf in jax.tree.leaves(values):
        if not isinstance(leaf, (np.ndarray, np.generic, int, float)):
            return jnp
    return np


def on_host(values: Value) -> Value:
    """Arrays as NumPy's. If any is traced, all stay as they are."""
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, map(np.asarray, leaves)) if is_concrete(leaves) else values


def cond(condition: Scalar, if_true: Callable[[], Value], if_false: Callable[[], Value]) -> Value:
    """`jax.lax.cond`, or Python's `if` where the condition is at hand."""
    if isinstance(condition, jax.core.Tracer):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def either(condition: Scalar, if_true: Callable[[], Value], if_false: Callable[[], Value]) -> Value:
    """Like `cond`, for cheap branches: a trace computes both, which compiles faster."""
    if isinstance(condition, jax.core.Tracer):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true(), if_false())
    return if_true() if condition else if_false()


def while_loop(
    condition: Callable[[Value], Scalar],
    body: Callable[[Value], Value],
    carry: Value,
    compiled: bool = False,
) -> Value:
    """`jax.lax.while_loop`, or Python's `while` if the carry is at hand, unless `compiled`."""
    while not compiled and is_concrete(carry):
        if not condition(carry):
            return carry
        carry = body(carry)
    return jax.lax.while_loop(condition, body, carry)
