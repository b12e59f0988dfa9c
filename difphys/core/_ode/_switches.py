"""The operations at which a function jumps or bends, each as a choice among smooth branches."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys.base import PyTree

Margins = tuple[Array, Array]


class Switch(NamedTuple):
    """Each function takes the operation's inputs last. A branch is a whole number, as a float."""

    branch: Callable[..., Array]  # the one that the inputs call for
    margins: Callable[..., Margins]  # how far they are inside a given branch, from below and above
    result: Callable[..., Array]  # on a given branch, continued smoothly beyond it
    jumps: bool = True  # rather than bends
    flat: bool = True  # whether the result is constant on each branch
    ordered: bool = False  # whether each branch must be visited on the way to the next


def _sides(held: Array, level: Array) -> Margins:
    """For the branches 0 and 1, which lie below and above zero."""
    return jnp.where(held > 0, level, jnp.inf), jnp.where(held > 0, jnp.inf, -level)


def _comparison(is_above: Callable[[Array, Array], Array], result: Callable) -> Switch:
    return Switch(is_above, lambda held, a, b: _sides(held, a - b), result)


def _above(held: Array, *inputs: Array) -> Array:
    return held > 0


def _below(held: Array, *inputs: Array) -> Array:
    return held <= 0


def _kink(result: Callable) -> Switch:
    return _comparison(jax.lax.ge, result)._replace(jumps=False, flat=False)


def _sign(level: Callable[..., Array], result: Callable[[Array], Array]) -> Switch:
    def margins(held: Array, *inputs: Array) -> Margins:
        x = level(*inputs)
        return jnp.where(held < 0, jnp.inf, x), jnp.where(held > 0, jnp.inf, -x)

    return Switch(lambda *x: jnp.sign(level(*x)), margins, lambda held, *_: result(held))


def _staircase(branch: Callable[..., Array], lowest: float) -> Switch:
    def margins(held: Array, x: Array) -> Margins:
        return x - (held + lowest), held + lowest + 1 - x

    return Switch(branch, margins, lambda held, x: held)


def _toward_zero(held: Array, x: Array) -> Margins:
    return x - (held - (held <= 0)), held + (held >= 0) - x


def _angle(held: Array, y: Array, x: Array) -> Array:
    angle, side = jnp.arctan2(y, x), jnp.where(held > 0, 1, -1)
    return jnp.where(side * angle < -jnp.pi / 2, angle + 2 * jnp.pi * side, angle)


def _extreme(sign: int, axis: int, branch: Callable) -> Switch:
    """The position of the largest entry of `sign * x`."""

    def margins(held: Array, x: Array) -> Margins:
        x = sign * jnp.moveaxis(x, axis, -1)
        chosen = jnp.arange(x.shape[-1]) == held[..., None]
        lead = jnp.where(chosen, x, 0).sum(-1) - jnp.where(chosen, -jnp.inf, x).max(-1)
        return lead, jnp.full_like(lead, jnp.inf)

    return Switch(branch, margins, lambda held, x: held)


def _search(branch: Callable) -> Switch:
    """The place of `x` in a sorted table."""

    def margins(held: Array, table: Array, x: Array) -> Margins:
        edges = jnp.pad(table.astype(x.dtype), 1, constant_values=(-jnp.inf, jnp.inf))
        index = held.astype(int)
        return x - edges[index], edges[index + 1] - x

    return Switch(branch, margins, lambda held, table, x: held, ordered=True)


_BY_NAME = {
    **dict.fromkeys(["lt", "lt_to"], _comparison(jax.lax.ge, _below)),
    **dict.fromkeys(["le", "le_to"], _comparison(jax.lax.gt, _below)),
    "gt": _comparison(jax.lax.gt, _above),
    "ge": _comparison(jax.lax.ge, _above),
    "eq": _sign(jax.lax.sub, lambda held: held == 0),
    "ne": _sign(jax.lax.sub, lambda held: held != 0),
    "sign": _sign(lambda x: x, lambda held: held),
    "max": _kink(lambda held, a, b: jnp.where((held > 0) | jnp.isnan(a), a, b)),
    "min": _kink(lambda held, a, b: jnp.where((held > 0) | jnp.isnan(b), b, a)),
    "abs": Switch(
        lambda x: x >= 0, _sides, lambda held, x: jnp.where(held > 0, x, -x), False, False
    ),
    "signbit": Switch(lambda x: x >= 0, _sides, _below),
    "atan2": Switch(lambda y, x: y >= 0, lambda held, y, x: _sides(held, y), _angle, flat=False),
    "floor": _staircase(jnp.floor, 0),
    "ceil": _staircase(jnp.ceil, -1),
    "rem": Switch(
        lambda a, b: jnp.trunc(a / b),
        lambda held, a, b: _toward_zero(held, a / b),
        lambda held, a, b: a - held * b,
        flat=False,
    ),
}
KINKS = {"max", "min", "abs", "clamp"}
NAMES = {*_BY_NAME, *KINKS, "round", "argmax", "argmin"}
# On the state these are guards. They hold at single values, for no length of time or for good.
GUARDS = {"eq", "ne"}


def switch_for(name: str, params: dict, apply: Callable) -> Switch | None:
    """The switch that an operation on floats is, if any. `apply` gives its results."""
    own = functools.partial(_only_result, apply)
    if name == "round":
        return _staircase(own, -0.5)
    if name in ("argmax", "argmin"):
        return _extreme(1 if name == "argmax" else -1, params["axes"][0], own)
    if name == "searchsorted":
        return _search(own)
    if name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.integer):
        return Switch(jnp.trunc, _toward_zero, lambda held, x: held)
    if name == "convert_element_type" and params["new_dtype"] == jnp.bool_:
        return _sign(lambda x: x, lambda held: held != 0)
    return _BY_NAME.get(name)


def _only_result(apply: Callable, *inputs: PyTree) -> Array:
    return apply(*inputs)[0]
