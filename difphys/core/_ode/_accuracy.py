"""How much error a step may make, entry by entry and in no particular units.

Each entry of the state is held to a share of its own size. A state at rest would allow any step,
however wrong its derivatives came out, so one derivative of it is integrated beside it and watched
as well: that in a rough direction of the state and the parameters. Arrays have a row for each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tolerances as tol
from difphys.base import AnyArray, Scalar
from difphys.core._ode._field import Parameters
from difphys.core._ode._runge_kutta import Attempt, Step, finite_part
from difphys.linalg import probe

_RELATIVE = 2e-9
_ROUNDING_UNITS = 16  # the least relative tolerance
_DERIVATIVE = 100  # times the tolerance; it starts rough, and would else set all steps
# An entry that rises from zero has no size to be held to. Until it first reaches this share of the
# size that it is expected to have, that share stands in.
_FLOOR = 1e-14
_SHORTFALL = 1e-3  # an entry that stays below this share of the expected size is done again
_MAX_PASSES = 6
_FADING = 0.8
_NEAR = 200  # roundings of the time


class Gauge(NamedTuple):
    """What is known of the sizes since the last output time."""

    expected: Array  # (entries,)
    peak: Array  # (rows, entries)
    excused: Array  # (entries,): whether a step was kept only thanks to the floor
    noise: Array  # (rows, entries): of recent steps, since one sample of it may well be zero
    passes: Array
    mode: Array  # (entries,): the power iteration for the Jacobian's largest eigenvalue
    stiffness: Array  # positive where that eigenvalue and not the solution sets the steps


class Samples(NamedTuple):
    """Of the field at the start of a step."""

    rate: Array
    jitter: Array  # (samples, rows, entries): what rounding does to the rates
    image: Array  # of the gauge's `mode` under the Jacobian
    abrupt: Array  # whether a rate that matters changes between times that are all but the same


def rough(like: Array, seed: Scalar = 0) -> Array:
    """Numbers of both signs and of sizes from 1/2 to 1."""
    fraction = (probe(like) * 997 + jnp.asarray(seed % 1024, like.dtype) * 0.618034) % 1
    return jnp.where(fraction < 0.5, fraction - 1, fraction).reshape(like.shape).astype(like.dtype)


def rough_direction(m: Parameters) -> list[Array]:
    return [rough(x, number + 1) * (abs(x) + (x == 0)) for number, x in enumerate(m)]


class Accuracy:
    """`tolerances` are the relative and absolute ones of a user's controller, if it has them."""

    def __init__(self, u: Array, rows: int, tolerances: tuple[Scalar, Array] | None):
        self._rows, self._type = rows, jnp.finfo(u.dtype)
        self.rtol = max(_RELATIVE, _ROUNDING_UNITS * float(self._type.eps))
        self._shares = jnp.asarray([[self.rtol], [_DERIVATIVE * self.rtol]][:rows], u.dtype)
        self._atol: Scalar = 0
        if tolerances is not None:
            self._shares = jnp.full_like(self._shares, jnp.maximum(tolerances[0], self._type.eps))
            self._atol = tolerances[1]

    def start(self, u: Array) -> Gauge:
        largest = abs(u).max()
        expected = jnp.full_like(u, jnp.where(largest > 0, largest, 1))
        peak, zero = jnp.zeros((self._rows, len(u)), u.dtype), jnp.zeros((), u.dtype)
        return Gauge(expected, peak, jnp.zeros(len(u), bool), peak, jnp.int32(0), rough(u), zero)

    def rows(self, gauge: Gauge, u: Array) -> tuple[Gauge, Array]:
        """The state with a new derivative, for the start or a switch."""
        size = jnp.maximum(abs(u), jnp.where(u == 0, 1, _FLOOR) * gauge.expected)
        y = jnp.stack([u, rough(u) * jnp.maximum(size, 1e4 * self._atol)][: self._rows])
        return gauge._replace(peak=abs(y).at[0].max(gauge.peak[0])), y

    def allowed(
        self, gauge: Gauge, y: Array, new: Array, noise: Array, h: Array, floor: bool = True
    ) -> Array:
        sizes = jnp.maximum(abs(y), abs(new))
        least = _FLOOR * gauge.expected * floor
        state = jnp.maximum(sizes[0], jnp.where(gauge.peak[0] < least, least, 0))
        derivative = jnp.maximum(jnp.maximum(sizes.max(0), gauge.peak[-1]), least)
        sizes = jnp.stack([state, derivative][: self._rows])
        underflow = 100 * self._type.tiny * jnp.maximum(h, 1).astype(y.dtype)
        return self._shares * sizes + self._atol + jnp.maximum(noise, gauge.noise) + underflow

    def sample(
        self, step: Step, gauge: Gauge, y: Array, direction: Parameters, seed: Array
    ) -> Samples:
        """Rounding is measured, since terms that cancel leave no other trace of their size.

        The step must hold its switches, or a jump would pass for rounding.
        """
        eps = float(self._type.eps)
        shift = eps**tol.SOLVED * rough(y, seed) * y
        points = jnp.stack([y, y + shift, y - shift, y, y.at[1:].set(gauge.mode)])
        blur = 4 * jnp.finfo(step.h.dtype).eps * abs(step.origin + step.elapsed)

        def rates(y: Array, delay: AnyArray, forced: AnyArray) -> Array:
            return step.rates(delay * blur, y, [forced.astype(x.dtype) * x for x in direction])

        delays, forced = np.array([1, 1, 1, 2, 1]), np.array([1, 1, 1, 1, 0])
        middle, above, below, later, image = jax.vmap(rates)(points, delays, forced)
        of_state, of_time = 4 * eps**tol.SLIGHT * (above - below), later - middle
        of_field = 2 * ((above - middle) + (below - middle))
        rate, sizes = abs(middle[0]), jnp.maximum(gauge.peak[0], gauge.expected)
        abrupt = jnp.any((abs(of_time[0]) > rate / _NEAR) & (rate * blur > sizes / _NEAR**2))
        jitter = finite_part(jnp.stack([of_state, of_time, of_field]))
        return Samples(middle[0], jitter, image[-1], abrupt)

    def update(self, gauge: Gauge, y: Array, attempt: Attempt, samples: Samples, h: Array) -> Gauge:
        """After a step that is kept."""
        allowed, strict = (
            self.allowed(gauge, y, attempt.y, attempt.noise, h, floor) for floor in (True, False)
        )
        weights = allowed[0] / self._shares[0]
        before, after = (jnp.max(abs(v) / weights) for v in (gauge.mode, samples.image))
        alive = (after > 0) & jnp.isfinite(after)
        pace = jnp.max(abs(attempt.y[0] - y[0]) / weights)
        lead = h.astype(y.dtype) * after / before / jnp.maximum(30 * pace, 0.1)
        lead = jnp.where(alive, jnp.clip(jnp.nan_to_num(jnp.log(lead)), -5, 5), -5)
        decay = jnp.where(abs(attempt.y) < abs(y), abs(attempt.y / y), 1)
        return gauge._replace(
            peak=jnp.maximum(gauge.peak, abs(attempt.y)),
            excused=gauge.excused | (abs(attempt.error) > strict).any(0),
            noise=_FADING * decay * jnp.maximum(gauge.noise, attempt.noise),
            mode=jnp.where(alive, samples.image / after, rough(weights) * weights),
            stiffness=gauge.stiffness + (lead - gauge.stiffness) / 64,
        )

    def is_harmless(self, gauge: Gauge, error: Array) -> Array:
        """For the shortest step there is, which must cross what no step can resolve."""
        young = gauge.peak[0] < _FLOOR * gauge.expected
        return jnp.all(young | (abs(error[0]) <= self.rtol**0.5 * gauge.peak[0]))

    def bounded(self, gauge: Gauge, y: Array) -> tuple[Gauge, Array]:
        """A derivative that nears overflow, as in chaos, is scaled down."""
        huge = (gauge.peak[-1].max() > self._type.max * 1e-6) & (np.arange(self._rows) > 0)
        factors = jnp.where(huge, 1e-6, 1).astype(y.dtype)[:, None]
        return gauge._replace(peak=factors * gauge.peak), factors * y

    def misjudged(self, gauge: Gauge) -> Array:
        """Whether an entry was held to a size that it came nowhere near."""
        return jnp.any(gauge.excused & (gauge.peak[0] < _SHORTFALL * gauge.expected))

    def revised(self, gauge: Gauge) -> Gauge:
        """For doing all again, with the sizes that were found."""
        expected = jnp.where(gauge.excused | (gauge.peak[0] > 0), gauge.peak[0], gauge.expected)
        expected = jnp.where(gauge.passes < _MAX_PASSES, jnp.minimum(expected, gauge.expected), 0)
        return self.start(expected)._replace(expected=expected, passes=gauge.passes + 1)
