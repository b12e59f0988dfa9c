"""Tries steps from one position until one can be kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.core._ode._accuracy import Samples
from difphys.core._ode._course import Course, Position, either
from difphys.core._ode._crossings import Bracket, examine
from difphys.core._ode._enclosure import Range
from difphys.core._ode._runge_kutta import Attempt
from difphys.core._ode._search import spacing
from difphys.core._status import Status, first_that_holds

# The least numbers of steps over all the times: where an input cannot be bounded, so that only
# samples can find its pulses; and else, since the state could pass through a narrow window.
_BLIND_STEPS, _LEAST_STEPS = 1024, 128
_FINEST_FEATURE, _FINEST_GRAZE = 1e-9, 1e-5  # of the interval
_MAX_FORCED = 100
_POLE_REACH = 1000  # in spacings of the time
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
    unopened = Bracket.unopened(position.h)

    @jax.jit  # so that it is traced once, for the shapes and for the loop
    def once(position: Position, bracket: Bracket) -> Trial:
        return _try(course, position, bracket)

    def goes_on(trial: Trial) -> Array:
        return ~trial.kept & (trial.position.status == Status.OK)

    blank = tree.zeros_like(jax.eval_shape(once, position, unopened))
    first = blank._replace(position=position, bracket=unopened, kept=jnp.array(False))
    return jax.lax.while_loop(goes_on, lambda trial: once(trial.position, trial.bracket), first)


def _shortest(course: Course, position: Position) -> Array:
    eps = jnp.finfo(position.h.dtype).eps
    return jnp.maximum(eps**2 * position.elapsed, eps**3 * course.span)


def _length(course: Course, position: Position, bracket: Bracket) -> Array:
    """Of the step to try."""
    field = course.field
    h = jnp.maximum(position.h, _shortest(course, position))
    if position.due is not None:
        h = jnp.minimum(h, position.due)
    elif not field.autonomous and field.features.blind:
        h = jnp.minimum(h, course.whole_span / _BLIND_STEPS)
    elif field.jumps_with_state or course.controller is None:
        h = jnp.minimum(h, course.whole_span / _LEAST_STEPS)
    h = jnp.where(h > 0.999 * position.left, position.left, h)
    if course.spacing is None and not field.autonomous:
        h = _resolving(course, position, h, bracket.is_open)
    return jnp.where(position.hunt.arrived, 0, jnp.where(bracket.is_open, bracket.guess, h))


def _resolving(course: Course, position: Position, h: Array, settled: Array) -> Array:
    """Halves the step until it cannot pass over a feature of an input."""
    piece, elapsed = position.piece, position.elapsed
    now = course.clock(piece, elapsed, h, jnp.zeros_like(h))
    finest = jnp.maximum(_FINEST_FEATURE * course.span, 16 * spacing(now, course.span))

    def is_coarse(h: Array) -> Array:
        stretch = Range(now, course.clock(piece, elapsed, h, h))
        alone, mixed = course.field.features.missed(
            stretch, position.y[0], position.held, *course.m
        )
        # Bounds that pass through the state, as in a network, are often far too wide.
        mixed &= h > course.whole_span / _BLIND_STEPS
        return (alone | mixed) & (h > finest) & ~settled

    return jax.lax.while_loop(is_coarse, lambda h: h / 2, h)


def _try(course: Course, position: Position, bracket: Bracket) -> Trial:
    accuracy, gauge, y, hunt = course.accuracy, position.gauge, position.y, position.hunt
    h = _length(course, position, bracket)
    hold = hunt.arrived | (hunt.within > 0)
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
    cut = kept & ((h >= position.left) | trial.bracket.is_open)
    proposal = jnp.where(cut, jnp.maximum(proposal, position.h), proposal)

    cornered = ~kept & (h <= 1.5 * _shortest(course, position))
    harmless = usable & course.accuracy.is_harmless(position.gauge, attempt.error)
    forced = jnp.where(cornered, position.forced + 1, jnp.where(kept, 0, position.forced))
    stuck = gives_up & ~cut | cornered & (~harmless | (forced > _MAX_FORCED))
    if course.spacing is None and not course.field.autonomous:
        stuck |= trial.samples.abrupt & _nears_pole(course, position, h)
    outcome = first_that_holds(
        (diverged | stuck & ~finite, Status.NOT_FINITE),
        (stuck, Status.STEP_VANISHED),
        *_over_budget(course, position, h),
    )
    position = position._replace(h=proposal, forced=forced, status=outcome)
    return trial._replace(position=position, kept=kept | cornered)


def _nears_pole(course: Course, position: Position, h: Array) -> Array:
    """So closely that the error of a step would pass for the rounding of the time."""
    now = course.clock(position.piece, position.elapsed, h, jnp.zeros_like(h))
    ahead = Range(now, now + _POLE_REACH * spacing(now, course.span))
    return course.field.features.has_pole(ahead, position.y[0], position.held, *course.m)


def _over_budget(course: Course, position: Position, h: Array) -> list[tuple[Array, int]]:
    spare = course.max_steps - position.tries
    if course.spacing is not None or course.method.implicit:
        return [(spare <= 0, Status.TOO_MANY_STEPS)]
    hopeless = position.left > 4 * spare * jnp.maximum(h, position.h)
    ended = (spare <= 0) | hopeless & (position.tries > _EVIDENCE)
    return [
        (ended & (position.gauge.stiffness > 0), Status.STIFF),
        (spare <= 0, Status.TOO_MANY_STEPS),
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
        (position.y[0], trial.samples.rate, new),
        not course.method.implicit,
        limits,
        usable & ~hold & ~hunt.sliding,
    )
    begins = crossing.jumps | crossing.bends & (course.spacing is None)
    crosses = jnp.any(crossing.branches != position.held)
    bisects = hold & trial.kept & (crosses | bracket.is_open)
    arrives = bisects & bracket.is_open & bracket.is_closed
    passes = begins | hold & trial.kept & ~bisects & crossing.inside
    grazes = crossing.grazes & (course.field.jumps_with_state and course.spacing is None)
    grazes &= ~crossing.inside & ~bracket.is_open & (h > _FINEST_GRAZE * course.span)

    returns = (hunt.latest >= 0) & (crossing.branches[hunt.latest] == hunt.former)
    slides = arrives & hunt.jumps & returns & crossing.leaving[hunt.latest]
    gives_up = slides & (course.spacing is None and course.controller is None)
    hunt = hunt._replace(
        within=jnp.where(begins, h, jnp.where(arrives, 0, hunt.within)),
        jumps=jnp.where(begins, crossing.jumps, hunt.jumps),
        arrived=arrives,
        resting=jnp.where(bracket.is_open, hunt.resting, crossing.resting),
        sliding=hunt.sliding | slides,
    )
    following = jnp.where(grazes, jnp.minimum(h / 2, position.h), position.h)
    position = position._replace(
        hunt=hunt,
        h=jnp.where(passes, h * crossing.share, following),
        status=first_that_holds((gives_up, Status.SLIDING), otherwise=position.status),
    )
    bracket = tree.select(bisects, bracket.narrowed(h, crosses), Bracket.unopened(h))
    kept = arrives | trial.kept & ~bisects & ~passes & ~grazes
    return trial._replace(position=position, bracket=bracket, kept=kept)
