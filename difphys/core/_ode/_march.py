"""Integrates between two output times, from switch to switch.

The steps are decided without derivatives. Their derivatives are those of the same steps with
their ends moved: by the *delay* of a switch, which is zero but depends on the parameters.
Switches that coincide flip one by one, with a step of no length between each two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import AnyArray, PyTree, Scalar
from difphys.core._ode._course import Course, Hunt, Piece, Position, either
from difphys.core._ode._enclosure import Range
from difphys.core._ode._loop import MAX_LENGTH, Progress, loop
from difphys.core._ode._runge_kutta import KUTTA, Step
from difphys.core._ode._search import next_flip, spacing
from difphys.core._ode._stepping import Trial, take_step
from difphys.core._status import Status, first_that_holds


class Record(NamedTuple):
    """One step."""

    before: Array
    piece: Piece
    elapsed: Array
    h: Array
    held: Array
    hold: Array
    fresh: Array
    notes: PyTree
    edge: Array  # the margin, among those of all switches, that is zero at its end; or -1

    def step(self, course: Course) -> Step:
        return course.step(self.piece, self.elapsed, self.h, self.held, self.hold, self.fresh)


def march(
    course: Course, u: Array, window: Range, delays: tuple[Array, Array], h: Array
) -> tuple[Array, Array]:
    """The state at the end, and the status.

    Args:
        window: the switches within it belong to this interval.
        delays: of the two output times.
        h: the first step to try.
    """
    origin = _origin(course, jax.lax.stop_gradient(u), window, h)
    memory = jnp.zeros(course.method.memory_size, u.dtype)

    # What cannot change is kept out of the loops, so that a field pays only for what it has.
    idle = [] if course.field.has_untimed else ["hunt"]
    idle += [] if course.field.has_timed else ["piece", "seeking"]
    idle += [] if course.field.size or course.method.memory_size else ["fresh"]

    def without_idle(values: AnyArray) -> PyTree:
        return values._replace(**{name: None for name in idle if name in values._fields})

    def with_idle(values: AnyArray) -> PyTree:
        return values._replace(**{n: getattr(origin, n) for n in idle if n in values._fields})

    def plan(position: Position) -> tuple[Position, Progress]:
        first = position.taken == 0
        position, record = _advance(course, with_idle(position), window)
        value = _packed(position.y[0], 0, position.memory[0])
        overlong = position.taken >= MAX_LENGTH - 1
        outcome = first_that_holds((overlong, Status.TOO_MANY_STEPS), otherwise=position.status)
        last = position.done | (outcome != Status.OK)
        sound = (outcome == Status.OK) & ~position.hunt.sliding
        position = without_idle(position)
        if course.spacing is None and course.controller is None:
            again = last & course.accuracy.misjudged(position.gauge)
            position, last = jax.lax.cond(again, restart, lambda p: p, position), last & ~again
        return position, Progress(without_idle(record), value, first, last, outcome, sound)

    def restart(position: Position) -> Position:
        gauge, y = course.accuracy.rows(course.accuracy.revised(position.gauge), origin.y[0])
        return without_idle(origin._replace(gauge=gauge, y=y))

    def replay(value: Array, record: Record) -> Array:
        return _replay(course, value, with_idle(record), delays)

    start = _packed(u, delays[0], memory)
    value, outcome = loop(plan, replay, without_idle(origin), start, course.field.refusal)
    return value[: len(u)], outcome


def _packed(u: Array, delay: Scalar, memory: Array) -> Array:
    return jnp.concatenate([u, jnp.full(1, delay, u.dtype), memory])


def _origin(course: Course, u: Array, window: Range, h: Array) -> Position:
    field, zero, count = course.field, jnp.zeros_like(course.span), jnp.int32(0)
    no, yes = jnp.array(False), jnp.array(True)
    gauge, y = course.accuracy.rows(course.accuracy.start(u), u)
    held, state = jnp.zeros(field.size), None
    if field.size:
        held = field.follow(window.low, u, jax.lax.stop_gradient(course.m), held, True)[0]
    if course.controller is not None:
        h, state = course.controller.start(course.start, course.span, u, h)
    end = course.start + course.span
    return Position(
        piece=Piece(zero, course.span, course.start, end, window.low, no),
        elapsed=zero,
        lag=zero,
        h=h,
        due=course.spacing,
        y=y,
        memory=jnp.zeros((len(y), course.method.memory_size), u.dtype),
        held=held,
        gauge=gauge,
        hunt=Hunt(zero, no, no, no, jnp.int32(-1), jnp.zeros(()), no),
        controller=state,
        tries=count,
        forced=count,
        taken=count,
        fresh=yes,
        seeking=yes,
        done=no,
        status=jnp.int32(Status.OK),
    )


def _advance(course: Course, position: Position, window: Range) -> tuple[Position, Record]:
    """To the end of the next step."""

    def once(position: Position) -> tuple[Position, Record, Array]:
        if course.field.has_timed:
            position = _with_end(course, position, window)
        trial = take_step(course, position)
        after, edge = _moved(course, trial), jnp.int32(-1)
        if course.field.size:
            after, edge = _flipped(course, after, trial.h)
        record = Record(
            _packed(position.y[0], 0, position.memory[0]),
            *(position.piece, position.elapsed, trial.h, position.held, trial.hold, position.fresh),
            trial.attempt.notes,
            edge,
        )
        # Between two switches that coincide, the field may be undefined.
        counts = jnp.isfinite(trial.attempt.y[0]).all() | after.done | (after.status != Status.OK)
        return after._replace(taken=after.taken + counts), record, counts

    if not course.field.size:
        return once(position)[:2]
    traced = jax.jit(once)
    start: tuple = position, *tree.zeros_like(jax.eval_shape(traced, position)[1:])
    position, record, _ = jax.lax.while_loop(lambda s: ~s[2], lambda s: traced(s[0]), start)
    return position, record


def _with_end(course: Course, position: Position, window: Range) -> Position:
    """Finds where the piece ends, if it has just begun."""
    piece, u = position.piece, position.y[0]
    stretch = Range(piece.beyond, window.high)
    flip = next_flip(
        course.field, u, course.m, position.held, stretch, course.span, position.seeking
    )
    end = (flip.before - course.start) + flip.share * (flip.after - flip.before)
    end = jnp.where(flip.found, jnp.minimum(end, course.span), course.span)
    unit = spacing(flip.after, course.span)
    new = piece._replace(
        length=jnp.maximum(end - piece.offset, 0),
        latest=jnp.where(flip.found, flip.before - 2 * unit * course.walled, window.high),
        # Far enough that `t > a` and `t < a` have both flipped, and are taken in order.
        beyond=jnp.minimum(flip.after + 2 * unit, window.high),
        switches=flip.found,
    )
    return position._replace(piece=either(position.seeking, new, piece), seeking=jnp.array(False))


def _moved(course: Course, trial: Trial) -> Position:
    position, attempt, h = trial.position, trial.attempt, trial.h
    piece, y, gauge = position.piece, position.y, position.gauge
    if course.spacing is None:
        gauge = course.accuracy.update(gauge, y, attempt, trial.samples, h)
    ended, elapsed = h >= position.left, position.elapsed + (h + position.lag)
    gauge, y = course.accuracy.bounded(gauge, attempt.y)
    moved = position._replace(y=y, memory=attempt.memory, gauge=gauge, fresh=jnp.array(False))
    if position.due is not None and course.spacing is not None:
        due = position.due - h
        moved = moved._replace(due=jnp.where(due > 1e-6 * position.due, due, due + course.spacing))
    if course.field.size:
        moved = either(h > 0, moved, position)
    return moved._replace(
        elapsed=jnp.where(ended, piece.length, elapsed),
        lag=jnp.where(ended, 0, (h + position.lag) - (elapsed - position.elapsed)),
        hunt=position.hunt._replace(within=jnp.maximum(position.hunt.within - h, 0)),
        done=ended & ~piece.switches & ~position.hunt.arrived,
    )


def _flipped(course: Course, position: Position, h: Array) -> tuple[Position, Array]:
    """Flips the first switch that is due, and gives its edge."""
    field, piece, hunt, u = course.field, position.piece, position.hunt, position.y[0]
    at_end = (position.left <= 0) & piece.switches & ~hunt.arrived
    t = jnp.where(at_end, piece.beyond, course.clock(piece, position.elapsed, 0 * h, 0 * h))
    allowed = jnp.where(field.timed, at_end, hunt.arrived & (h <= 0))

    # One loop for both looks, so that they round alike.
    def look(state: tuple, _: None) -> tuple:
        held, calls, margins = field.follow(t, u, course.m, *state)
        due = (calls != held) & allowed
        first = jnp.argmax(due).astype(jnp.int32)
        edge = jnp.where(due.any(), 2 * first + jnp.argmin(margins[first]).astype(jnp.int32), -1)
        return (held, due & (jnp.arange(field.size) == first), calls), edge

    free = ~field.timed & ~hunt.arrived & (h > 0)
    start = position.held, jnp.asarray(free), jnp.full_like(position.held, jnp.nan)
    edges: Array
    (held, _, _), edges = jax.lax.scan(look, start, length=2)
    edge, following = edges

    passed = at_end & (following < 0)
    crossed = hunt.arrived & (h <= 0)
    onward = piece._replace(offset=piece.offset + piece.length, earliest=piece.beyond)
    gauge, y = course.accuracy.rows(position.gauge, u)
    renewed = position._replace(gauge=gauge, y=y, fresh=jnp.array(True))
    position = either(edge >= 0, renewed, position)._replace(
        piece=either(passed, onward, piece),
        elapsed=jnp.where(passed, 0, position.elapsed),
        held=held,
        tries=jnp.where(passed, 0, position.tries),
        seeking=passed,
        hunt=hunt._replace(
            within=jnp.where(passed, 0, hunt.within),
            arrived=hunt.arrived & ~(crossed & (following < 0)),
            latest=jnp.where(crossed, edge // 2, jnp.where(hunt.arrived, hunt.latest, -1)),
            former=jnp.where(crossed, position.held[edge // 2], hunt.former),
        ),
    )
    return position, jnp.where(crossed & hunt.resting, -1, edge)


def _replay(course: Course, value: Array, record: Record, delays: tuple[Array, Array]) -> Array:
    value = record.before + (value - jax.lax.stop_gradient(value))
    size = len(value) - 1 - course.method.memory_size
    u, before, memory = value[:size], value[size].astype(record.h.dtype), value[size + 1 :]
    step = record.step(course)
    share = (record.piece.offset + record.elapsed + record.h) / course.span
    after = delays[0] + share * (delays[1] - delays[0])
    if course.field.size:
        after = jax.lax.cond(
            record.edge >= 0, lambda: _delay(course, record, u, before), lambda: after
        )
    u, memory = course.method.repeat(step, (before, after), u, memory, record.notes)
    return _packed(u, after, memory)


def _delay(course: Course, record: Record, u: Array, before: Array) -> Array:
    """Of the switch at the end of a step: that which keeps its margin at zero."""
    field, piece, step = course.field, record.piece, record.step(course)
    end = course.clock(piece, record.elapsed, record.h, record.h)

    def margin(delay: Array) -> Array:
        state = u
        if field.has_untimed:  # whose step has no length
            state = KUTTA.advance(lambda s, u: step.rate(before + s, u), delay - before, u)[0]
        margins = field.inspect(end + delay, state, course.m, record.held)[1]
        return margins.ravel()[record.edge].astype(delay.dtype)

    def improve(delay: Array, _: None) -> tuple:
        miss, slope = jax.jvp(margin, (delay,), (jnp.ones_like(delay),))
        limits = jnp.finfo(delay.dtype)
        steep = (abs(slope) > limits.tiny / limits.eps) & jnp.isfinite(slope)
        miss = jnp.where(steep, miss - jax.lax.stop_gradient(miss), 0)
        return delay - miss / jnp.where(steep, slope, 1), None

    # Two of Newton's steps make the first three derivatives right.
    return jax.lax.scan(improve, jnp.zeros_like(before), length=2)[0]
