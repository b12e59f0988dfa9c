"""Switches that depend on the state: whether a step crosses one that matters, and where.

Steps follow such switches freely until one is crossed at which the field jumps, or bends by more
than the tolerance. Then the branches are held, and bisection shortens the step to end there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys.core._ode._field import Field, Parameters

_SAMPLES = 8
_BEND = 100  # times the allowed error; a state that hovers at a kink stays below it


class Crossing(NamedTuple):
    inside: Array  # whether any sample of the step lies across a switch
    share: Array  # of the step, up to the first that does
    at_end: Array  # for each switch
    resting: Array  # whether those at the end began right on their edge
    jumps: Array
    bends: Array


def examine(
    field: Field,
    m: Parameters,
    held: Array,
    clock: Callable[[Array], Array],
    h: Array,
    path: tuple[Array, Array | None, Array],
    allowed: Array,
    wanted: Array,
) -> Crossing:
    """`path` is the state before the step, perhaps its rate there, and the state after it.
    What the field does at a crossing is found out only if that is `wanted`."""
    u, rate, new = path
    untimed, length = ~field.timed, h.astype(u.dtype)
    shares = jnp.linspace(0, 1, _SAMPLES + 1, dtype=u.dtype)[:, None]
    bulge = 0 if rate is None else shares * (1 - shares) * (length * rate - (new - u))
    points = (u + shares * (new - u) + bulge).at[-1].set(new)
    times = clock(shares[:, 0] * h)
    branches, margins = jax.vmap(lambda t, u: field.inspect(t, u, m, held, False))(times, points)
    crossed = branches[1:] != held[untimed]
    first = 1 + jnp.argmax(crossed.any(1))

    def compare() -> tuple[Array, Array]:
        other = field.follow(times[first], points[first], m, held, untimed)[0]
        both = jax.vmap(field.held_rate, (None, None, None, 0))
        ends = jnp.array([0, first])
        rates = jax.vmap(lambda t, u: both(t, u, m, jnp.stack([held, other])))(
            times[ends], points[ends]
        )
        gaps = rates[:, 1] - rates[:, 0]
        largest, eps = abs(gaps).max(0), jnp.finfo(u.dtype).eps
        rounding = (largest <= 100 * eps * abs(rates).max((0, 1))) | (
            length * largest <= eps * abs(u)
        )
        # Where the field is continuous, its two branches meet on the way.
        meet = jnp.sign(gaps[0]) * jnp.sign(gaps[1]) <= 0
        return jnp.any(~meet & ~rounding), jnp.any(length * largest > _BEND * allowed)

    no = jnp.array(False)
    jumps, bends = jax.lax.cond(crossed.any() & wanted, compare, lambda: (no, no))
    resting = jnp.all(~crossed[-1] | (margins[0] == 0).any(-1))
    at_end = jnp.zeros(field.size, bool).at[untimed].set(crossed[-1])
    return Crossing(crossed.any(), shares[first, 0].astype(h.dtype), at_end, resting, jumps, bends)


class Bracket(NamedTuple):
    """Lengths of step that do not and do cross, and how close they must come."""

    short: Array
    long: Array  # infinite until a crossing is found
    width: Array

    @property
    def is_open(self) -> Array:
        return jnp.isfinite(self.long)

    def narrowed(self, h: Array, crosses: Array, elapsed: Array) -> "Bracket":
        width = jnp.where(self.is_open, self.width, 4 * jnp.finfo(h.dtype).eps * (elapsed + h))
        return Bracket(jnp.where(crosses, self.short, h), jnp.where(crosses, h, self.long), width)

    @property
    def is_closed(self) -> Array:
        return self.long - self.short <= self.width

    @property
    def guess(self) -> Array:
        return jnp.where(self.is_closed, self.long, (self.short + self.long) / 2)
