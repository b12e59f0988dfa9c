"""A residual with only a fraction of its prescribed values applied, for continuation in the load.

A boundary value that a residual splices into the state, by `where`, `at[].set`, `pad` or a mask, is
there in full at any guess. It may turn the cells beside it inside out, so that the residual is not
even finite, and no damping of a step can help. Those values are found from the operations.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from difphys.core._interpret import MOVES, interpret, is_float
from difphys.linalg import apply_equation

_OVERWRITES = ("select_n", "scatter", "dynamic_update_slice")


class _Plain(NamedTuple):
    """The note on an array whose entries are unknowns, multiples of them, or constants."""

    unknown: Array  # not zero where the entry is an unknown
    rest: Array  # the array at the guess, with no load


def loaded(function: Callable[[Array], Array], guess: Array, load: Array, x: Array) -> Array:
    """`function(x)` at a `load` of 1. At 0, prescribed entries are as the guess has them, or zero
    if it does not."""
    note = _Plain(jnp.ones_like(guess), guess)
    return interpret(function, x, note, functools.partial(_ramp, load))[0]


def _ramp(load: Array, equation: JaxprEqn, values: list, notes: list) -> tuple[list, list]:
    name, results = equation.primitive.name, apply_equation(equation, values)
    constants = [k for k, value in enumerate(values) if notes[k] is None and is_float(value)]
    is_plain = all(isinstance(note, _Plain) for note in notes if note is not None)
    if not (is_plain and (name in MOVES or (name in ("add", "mul") and constants))):
        return results, [False if is_float(result) else None for result in results]

    def with_constants(part: str, keep: bool) -> list:
        given = [v if n is None else getattr(n, part) for v, n in zip(values, notes, strict=True)]
        zeroed = [jnp.zeros_like(v) if k in constants else v for k, v in enumerate(given)]
        return apply_equation(equation, given if keep else zeroed)

    unknown, full = with_constants("unknown", name == "mul"), with_constants("rest", True)
    if not constants or name == "mul":
        return results, list(map(_Plain, unknown, full))
    rest = with_constants("rest", False)[0]
    if name in _OVERWRITES:
        alike = (n.rest for n in notes if n is not None and n.rest.shape == rest.shape)
        rest = next(alike, rest)
    held_back = jnp.where((unknown[0] == 0) & (load < 1), rest - full[0], 0)
    result = results[0] + (1 - load).astype(held_back.dtype) * held_back
    return [result], [_Plain(unknown[0], full[0] + held_back)]
