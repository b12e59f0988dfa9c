"""Finds the next time at which a timed switch of a field flips."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys.core._ode._enclosure import Range
from difphys.core._ode._field import Field, Parameters

# Bounds never clear a margin that is zero only by cancellation, as in `sin(t) - sin(t)`. So the
# stretch that its ends may speak for grows with the tries: to 4e-6 of the span after 4,000.
_PATIENCE, _PATIENCE_POWER = 2.0**15, 6


class Flip(NamedTuple):
    """It lies between `before` and `after`, which are next to each other if one was `found`."""

    found: Array
    before: Array
    after: Array
    share: Array  # of the way from the one to the other


def spacing(t: Array, span: Array) -> Array:
    """Of the times that can be told apart near `t`."""
    eps = jnp.finfo(t.dtype).eps
    return eps * jnp.maximum(abs(t), eps * span)


def next_flip(
    field: Field, u: Array, m: Parameters, held: Array, stretch: Range, span: Array, wanted: Array
) -> Flip:
    """The first flip in the stretch. Nothing is done unless it is `wanted`."""
    timed = held[field.timed]

    def look(state: tuple) -> tuple:
        flip, probe, tries, _ = state
        start, width = flip.before, probe - flip.before
        ends = jax.vmap(lambda t: field.inspect(t, u, m, held, timed=True))
        branches, (near, far) = ends(jnp.stack([start, probe]))
        changed = branches[1] != timed
        least = field.least_margins(Range(start, probe), u, m, held)
        safe = (least >= jnp.minimum(jnp.minimum(near, far), 0)) | (
            jnp.isnan(near) & jnp.isnan(far)
        )
        unit = spacing(jnp.maximum(abs(start), abs(probe)), span)
        trusted = span * (tries.astype(span.dtype) / _PATIENCE) ** _PATIENCE_POWER
        flipped, narrow = changed.any(), width <= 2 * unit
        clear = ~flipped & (safe.all() | narrow | (width <= trusted))

        shares = near / (near - far)
        crossing = changed[:, None] & (far <= 0) & jnp.isfinite(shares)
        share = jnp.where(crossing, jnp.clip(shares, 0, 1), 1).min().astype(span.dtype)
        # The secant is exact for a margin that is linear in time. Halving bounds its worst case.
        aimed = flipped & crossing.any() & (tries % 4 < 3)
        inner = jnp.clip(start + jnp.where(aimed, share, 0.5) * width, start + unit, probe - unit)
        flip = Flip(
            flip.found | flipped,
            jnp.where(clear, probe, start),
            jnp.where(flipped, probe, flip.after),
            share,
        )
        onward = jnp.minimum(probe + 4 * jnp.maximum(width, unit), flip.after)
        done = (flipped & narrow) | (clear & (probe >= flip.after)) | ~jnp.isfinite(width)
        return flip, jnp.where(clear, onward, inner), tries + 1, done

    flip = Flip(jnp.array(False), stretch.low, stretch.high, jnp.zeros_like(span))
    state = flip, stretch.high, jnp.int32(0), ~wanted
    return jax.lax.while_loop(lambda state: ~state[3], look, state)[0]
