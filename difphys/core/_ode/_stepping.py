"""Tries steps from one position until one can be kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys.core import _status as status
from difphys.core._ode._accuracy import Samples
from difphys.core._ode._course import Course, Position, either
from difphys.core._ode._crossings import Bracket, examine
from difphys.core._ode._enclosure import Range
from difphys.core._ode._runge_kutta import Attempt
from difphys.core._ode._search import spacing
from difphys.linalg import _tree as tree

# The least numbers of steps over all the times: where an input cannot be bounded, so that only
# samples can find its pulses; and where the state could pass through a switch and back.
_BLIND_STEPS, _SWITCHING_STEPS = 1024, 128
_FINEST_FEATURE = 1e-9  # of the interval
_MAX_FORCED = 100
_EVIDENCE = 2000  # steps, before the field is called stiff


class Trial(NamedTuple):
    position: Position  # as before the step, but for the counts and what to try next
    h: Array
    hold: Array
    attempt: Attempt
    samples: Samples
    bracket: Bracket
    kept: Array


def take_step(course: Course, position: Position) -> Trial:
    """The trial that is kept, or the last one if the position's status says why none was."""
    zero, no = jnp.zeros_like(position.h), jnp.array(False)
    unopened = Bracket(zero, zero + jnp.inf, zero)

    @jax.jit  # so that it is traced once, for the shapes and for the loop
    def once(position: Position, bracket: Bracket) -> Trial:
        return _try(course, position, bracket)

    def goes_on(trial: Trial) -> Array:
        return ~trial.kept & (trial.position.status == status.OK)

    blank = tree.zeros_like(jax.eval_shape(once, position, unopened))
    first = blank._replace(position=position, bracket=unopened, kept=no)
    return jax.lax.while_loop(goes_on, lambda trial: once(trial.position, trial.bracket), first)


def _shortest(course: Course, position: Position) -> Array:
    eps = jnp.finfo(position.h.dtype).eps
    return jnp.maximum(4 * eps * position.elapsed, eps**3 * course.span)


def _length(course: Course, position: Position, bracket: Bracket) -> Array:
    """Of the step to try."""
    piece, elapsed, field = position.piece, position.elapsed, course.field
    h = jnp.maximum(position.h, _shortest(course, position))
    if course.spacing is not None:
        now = piece.offset + elapsed
        h = jnp.minimum(h, (jnp.floor(now / course.spacing + 1e-3) + 1) * course.spacing - now)
    elif not field.autonomous and field.features.blind:
        h = jnp.minimum(h, course.whole_span / _BLIND_STEPS)
    elif field.jumps_with_state:
        h = jnp.minimum(h, course.whole_span / _SWITCHING_STEPS)
    left = piece.length - elapsed
    h = jnp.where(h > 0.999 * left, left, (elapsed + h) - elapsed)
    if course.spacing is None and not field.autonomous:
        h = _resolving(course, position, h, bracket.is_open)
    return jnp.where(position.hunt.arrived, 0, jnp.where(bracket.is_open, bracket.guess, h))


def _resolving(course: Course, position: Position, h: Array, settled: Array) -> Array:
    """Halves the step until it cannot pass over a feature of an input."""
    piece, elapsed = position.piece, position.elapsed
    now = course.clock(piece, elapsed, h, jnp.zeros_like(h))
    finest = jnp.maximum(_FINEST_FEATURE * course.span, 16 * spacing(now, course.span))
    finest = jnp.maximum(finest, 4 * _shortest(course, position))

    def is_coarse(h: Array) -> Array:
        stretch = Range(now, course.clock(piece, elapsed, h, h))
        alone, mixed = course.field.features.missed(
            stretch, position.y[0], position.held, *course.m
        )
        # Bounds that pass through the state, as in a network, are often far too wide.
        mixed &= h > course.whole_span / _BLIND_STEPS
        return (alone | mixed) & (h > finest) & ~settled

    return jax.lax.while_loop(is_coarse, lambda h: (elapsed + h / 2) - elapsed, h)


def _try(course: Course, position: Position, bracket: Bracket) -> Trial:
    accuracy, gauge, y, hunt = course.accuracy, position.gauge, position.y, position.hunt
    h = _length(course, position, bracket)
    hold = hunt.arrived | (position.elapsed < hunt.until)
    step = course.step(position.piece, position.elapsed, h, position.held, hold, position.fresh)
    smooth = course.step(
        position.piece, position.elapsed, h, position.held, jnp.array(True), position.fresh
    )
    samples = accuracy.sample(smooth, gauge, y, course.direction, position.tries)

    def allowed(new: Array, noise: Array) -> Array:
        return accuracy.allowed(gauge, y, new, noise, h)

    attempt = course.method.attempt(
        step, y, course.direction, position.memory, samples.jitter, allowed
    )
    trial = Trial(position, h, hold, attempt, samples, bracket, jnp.array(True))
    limits = allowed(attempt.y, attempt.noise)
    trial = _judged(course, trial, limits)
    if course.field.has_untimed:
        trial = _hunted(course, trial, limits[0])
    if course.field.size:
        # A step of no length is there for the derivatives alone, and has nothing to be judged by.
        trial = trial._replace(position=either(h > 0, trial.position, position))
    position = trial.position._replace(tries=position.tries + ~bracket.is_open)
    return trial._replace(position=position, kept=trial.kept | (h <= 0))


def _judged(course: Course, trial: Trial, limits: Array) -> Trial:
    """By its error."""
    position, h, attempt = trial.position, trial.h, trial.attempt
    finite = jnp.isfinite(attempt.y[0]).all() & jnp.isfinite(attempt.error[0]).all()
    usable, gives_up = finite & attempt.solved, jnp.array(False)
    diverged = ~jnp.isfinite(trial.samples.rate).all()
    if course.spacing is not None:
        kept, proposal = usable, jnp.where(usable, jnp.inf, h / 2)
        diverged |= ~finite & (not course.method.implicit)
    else:
        watched = slice(0 if course.controller is None else 1, None)
        ratios = (abs(attempt.error) / limits)[watched]
        ratio = jnp.max(jnp.where(jnp.isnan(ratios), 0, ratios)).astype(h.dtype)
        kept = usable & (ratio <= 1)
        factor = jnp.clip(0.9 * ratio ** (-1 / course.order), 0.1, 10)
        proposal = h * jnp.where(usable, factor, 0.2)
    if course.controller is not None:
        error = jnp.where(usable, attempt.error[0], jnp.inf)
        origin = course.start + position.piece.offset
        agrees, theirs, state, gives_up = course.controller.judge(
            position.controller, origin, position.elapsed, h, position.y[0], attempt.y[0], error
        )
        position = position._replace(
            controller=tree.select(kept | ~agrees, state, position.controller)
        )
        kept, proposal = kept & agrees, jnp.minimum(proposal, theirs)
    # A step that was cut short says nothing against a longer one.
    cut = kept & (h >= position.piece.length - position.elapsed) | trial.bracket.is_open & kept
    proposal = jnp.where(cut, jnp.maximum(proposal, position.h), proposal)

    cornered = ~kept & (h <= 1.5 * _shortest(course, position))
    harmless = usable & course.accuracy.is_harmless(position.gauge, attempt.error)
    forced = jnp.where(cornered, position.forced + 1, jnp.where(kept, 0, position.forced))
    stuck = gives_up & ~cut | cornered & (~harmless | (forced > _MAX_FORCED))
    outcome = status.first_that_holds(
        (diverged | stuck & ~finite, status.NOT_FINITE),
        (stuck, status.STEP_VANISHED),
        *_over_budget(course, position, h),
    )
    position = position._replace(h=proposal, forced=forced, status=outcome)
    return trial._replace(position=position, kept=kept | cornered)


def _over_budget(course: Course, position: Position, h: Array) -> list[tuple[Array, int]]:
    spare = course.max_steps - position.tries
    if course.spacing is not None or course.method.implicit:
        return [(spare <= 0, status.TOO_MANY_STEPS)]
    hopeless = position.piece.length - position.elapsed > 4 * spare * jnp.maximum(h, position.h)
    ended = (spare <= 0) | hopeless & (position.tries > _EVIDENCE)
    return [
        (ended & (position.gauge.stiffness > 0), status.STIFF),
        (spare <= 0, status.TOO_MANY_STEPS),
    ]


def _hunted(course: Course, trial: Trial, limits: Array) -> Trial:
    """By the switches that the state crosses in it."""
    position, h, bracket, hold = trial.position, trial.h, trial.bracket, trial.hold
    hunt, new, elapsed = position.hunt, trial.attempt.y[0], position.elapsed
    usable = jnp.isfinite(new).all() & trial.attempt.solved
    crossing = examine(
        course.field,
        course.m,
        position.held,
        lambda s: course.clock(position.piece, elapsed, h, s),
        h,
        (position.y[0], None if course.method.implicit else trial.samples.rate, new),
        limits,
        usable & ~hold & ~hunt.sliding,
    )
    begins = crossing.jumps | crossing.bends & (course.spacing is None)
    crosses = crossing.at_end.any()
    bisects = hold & trial.kept & (crosses | bracket.is_open)
    arrives = bisects & bracket.is_open & bracket.is_closed
    passes = begins | hold & trial.kept & ~bisects & crossing.inside

    eps = jnp.finfo(h.dtype).eps
    returns = (hunt.latest >= 0) & crossing.at_end[hunt.latest] & hunt.jumps
    slides = arrives & returns & (h <= eps**0.5 * (hunt.until - elapsed) + 4 * bracket.width)
    gives_up = slides & (course.spacing is None and course.controller is None)
    hunt = hunt._replace(
        until=jnp.where(begins, elapsed + h, jnp.where(arrives, 0, hunt.until)),
        jumps=jnp.where(begins, crossing.jumps, hunt.jumps),
        arrived=arrives,
        resting=crossing.resting,
        sliding=hunt.sliding | slides,
    )
    position = position._replace(
        hunt=hunt,
        h=jnp.where(passes, h * crossing.share, position.h),
        status=jnp.where(gives_up, status.SLIDING, position.status),
    )
    unopened = Bracket(0 * h, 0 * h + jnp.inf, 0 * h)
    bracket = tree.select(bisects, bracket.narrowed(h, crosses, elapsed), unopened)
    kept = arrives | trial.kept & ~bisects & ~passes
    return trial._replace(position=position, bracket=bracket, kept=kept)
