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
    branches: Array  # that all switches call for at the end
    resting: Array  # whether those that are crossed there began on their edge, with no speed
    leaving: Array  # for each switch, whether the state never gets deeper into its branch
    grazes: Array  # whether a margin might dip below zero between two samples
    jumps: Array
    bends: Array


def examine(
    field: Field,
    m: Parameters,
    held: Array,
    clock: Callable[[Array], Array],
    h: Array,
    path: tuple[Array, Array, Array],
    curved: bool,
    allowed: Array,
    wanted: Array,
) -> Crossing:
    """`path` is the state before the step, its rate there, and the state after it. The way between
    is a parabola if `curved`, and else straight, as it must be for a stiff rate. What the field
    does at a crossing is found out only if that is `wanted`."""
    u, rate, new = path
    untimed, length = ~field.timed, h.astype(u.dtype)
    shares = jnp.linspace(0, 1, _SAMPLES + 1, dtype=u.dtype)[:, None]
    bulge = shares * (1 - shares) * (length * rate - (new - u)) if curved else 0
    points = (u + shares * (new - u) + bulge).at[-1].set(new)
    times = clock(shares[:, 0] * h)
    inspect = jax.vmap(lambda t, u: field.inspect(t, u, m, held, False))
    branches, margins = inspect(
        jnp.append(times, times[-1]), jnp.vstack([points, u + length * rate])
    )
    branches, margins, tangent = branches[:-1], margins[:-1], margins[-1].min(-1)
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
    depths = margins.min(-1)
    still = (depths[0] == 0) & (abs(tangent) <= abs(depths[-1]) / 1000)
    return Crossing(
        crossed.any(),
        shares[first, 0].astype(h.dtype),
        held.at[untimed].set(branches[-1]),
        jnp.all(still | ~crossed[-1]),
        jnp.zeros(field.size, bool).at[untimed].set(depths.max(0) <= depths[0]),
        _grazes(margins),
        jumps,
        bends,
    )


def _grazes(margins: Array) -> Array:
    """By the lowest point of the parabola through each three samples."""
    slope, bend = (margins[2:] - margins[:-2]) / 2, jnp.diff(margins, 2, axis=0)
    lowest = margins[1:-1] - slope * (slope / bend) / 2
    return jnp.any((abs(slope) < bend) & (lowest < bend / 4))


class Bracket(NamedTuple):
    """Lengths of step that do not and do cross, and how close they must come."""

    short: Array
    long: Array  # infinite until a crossing is found
    width: Array

    @classmethod
    def unopened(cls, h: Array) -> "Bracket":
        return cls(jnp.zeros_like(h), jnp.full_like(h, jnp.inf), jnp.zeros_like(h))

    @property
    def is_open(self) -> Array:
        return jnp.isfinite(self.long)

    def narrowed(self, h: Array, crosses: Array) -> "Bracket":
        width = jnp.where(self.is_open, self.width, 4 * jnp.finfo(h.dtype).eps * h)
        return Bracket(jnp.where(crosses, self.short, h), jnp.where(crosses, h, self.long), width)

    @property
    def is_closed(self) -> Array:
        return self.long - self.short <= self.width

    @property
    def guess(self) -> Array:
        return jnp.where(self.is_closed, self.long, (self.short + self.long) / 2)
