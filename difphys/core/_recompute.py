"""A loop in time whose reverse pass keeps a few states, and computes the others again."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from difphys.base import PyTree, budget
from difphys.errors import InputError

# Memory per state of a trajectory, in states. Autodiff keeps a few for an implicit step.
# A checkpoint has a tangent in a Hessian product, and a cotangent may be stored beside each.
PER_STEP, PER_CHECKPOINT = 16, 4

Body = Callable[[PyTree, Array], tuple[PyTree, PyTree]]


def memory_budget(memory: float | None) -> float:
    """The bytes that a model's `memory` stands for."""
    if not (memory is None or memory > 0):
        raise InputError(f"memory must be a positive number of bytes, not {memory}.")
    return float(memory or budget(1e9))


def depth_for(num_steps: int, capacity: float, innermost: int) -> int:
    """How many loops must nest for the checkpoints to fit in `capacity` states.

    A step of the innermost loop costs `innermost` states. Past the depth at which each loop has
    three turns, nesting saves nothing.
    """
    deepest = max(round(math.log(max(num_steps, 1), 3)), 1)
    for depth in range(1, deepest):
        if num_steps ** (1 / depth) * (PER_CHECKPOINT * (depth - 1) + innermost) <= capacity:
            return depth
    return deepest


def nested_scan(body: Body, carry: PyTree, steps: Array, depth: int) -> tuple[PyTree, PyTree]:
    """`jax.lax.scan`, as `depth` loops within each other. Each level costs one more forward run."""
    count = len(steps)
    if depth <= 1 or count < 4:
        return jax.lax.scan(body, carry, steps)
    length = _chunk_length(count, count ** (1 - 1 / depth))
    whole = count - count % length

    def chunk(carry: PyTree, steps: Array) -> tuple[PyTree, PyTree]:
        return nested_scan(body, carry, steps, depth - 1)

    carry, outputs = jax.lax.scan(recomputed(chunk), carry, steps[:whole].reshape(-1, length))
    outputs = jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), outputs)
    if whole == count:
        return carry, outputs
    carry, rest = chunk(carry, steps[whole:])
    return carry, jax.tree.map(lambda a, b: jnp.concatenate([a, b]), outputs, rest)


def recomputed(body: Body) -> Body:
    # Inside a loop the compiler cannot merge the two computations, so nothing has to prevent it.
    return jax.checkpoint(body, prevent_cse=False)


def _chunk_length(count: int, ideal: float) -> int:
    """A divisor if one is near, since a remainder compiles the step once more."""
    near = range(math.ceil(ideal / 1.4), math.floor(ideal * 1.4) + 1)
    divisors = [length for length in near if count % length == 0]
    return min(divisors, key=lambda length: abs(length - ideal), default=round(ideal))
