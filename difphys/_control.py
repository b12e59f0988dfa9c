"""Control flow that runs in Python on values that are at hand, and is traced on those that are not.

An algorithm that is written with it makes its decisions on the host, compiles only the kernels
that it calls, and still works under `jit`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Value = TypeVar("Value")


def is_concrete(values: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """NumPy, or `jax.numpy` if any of the values is traced."""
    return np if is_concrete(values) else jnp


def on_host(values: Value) -> Value:
    """Small arrays as NumPy's, whose operations need no compiler. Traced ones stay as they are."""
    return jax.tree.map(np.asarray, values) if is_concrete(values) else values


def cond(condition: Any, if_true: Callable[[], Value], if_false: Callable[[], Value]) -> Value:
    if isinstance(condition, jax.core.Tracer):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def while_loop(
    condition: Callable[[Value], Any], body: Callable[[Value], Value], carry: Value
) -> Value:
    while is_concrete(carry):
        if not condition(carry):
            return carry
        carry = body(carry)
    return jax.lax.while_loop(condition, body, carry)
