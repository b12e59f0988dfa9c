"""Damped Newton's method for a model's equations, and what is tried when it fails.

A step is judged by the size of the next Newton correction (Deuflhard's natural monotonicity test),
or by the residual with each equation over the size of its terms. The verdict is entry by entry, so
it depends on the units of no equation and no unknown.

It runs in NumPy on a guess that is NumPy's, and is traced otherwise. All stages share one loop, so
that a trace holds the factorization and the solve only once.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, Scalar, Vector, cond, either, namespace, while_loop
from difphys.core._status import Status, first_that_holds
from difphys.linalg import SMALL, LinearSolution, probe, ratio

_MIN_DAMPING, _MAX_TRIALS = 2.0**-30, 80
_MAX_STALLS = 3
_CREEPING, _RUNAWAY = 0.6, 3  # the share of the last step that is taken again, and how often
_RUNNING = -1
_LONG, _LOOSE = 1e-2, 1e-5  # a step beside the unknowns, and the tolerance of the solve after it
_SLOWER = 1.3  # than at its best, a preconditioner is set up anew
# Each stage starts from the guess. Pseudo-time runs first in the direction that the Jacobian's
# diagonal makes stable there, and then, for a small system, in the other.
_NEWTON, _LOAD, _TIME, _REVERSED_TIME, _NUDGE, _EXHAUSTED = range(6)
_FIRST_LOAD, _LEAST_LOAD = 0.25, 1e-4
_LEAST_SHIFT, _MOST_SHIFT = 1e-9, 1e9


class Factors(NamedTuple):
    """A Jacobian that is set up for solves. `values` is None where it is not assembled."""

    values: Array | None
    data: PyTree
    verified: Scalar


class Root(NamedTuple):
    value: PyTree
    factors: Factors
    status: Scalar


class Economy(NamedTuple):
    """What an iterative solver may spare itself in one step."""

    tolerance: Scalar
    earlier: Factors
    works: Scalar  # whether their preconditioner still does


class Linearized(NamedTuple):
    factors: Factors
    solve: Callable[[Array], LinearSolution]
    diagonal: Callable[[], Array]


class System(Protocol):
    """Equations under a fraction `load` of their prescribed values."""

    @property
    def continues(self) -> bool:
        """Whether to try more than Newton's method."""

    @property
    def iterates(self) -> bool:
        """Whether its linear solver has use for an `Economy`."""

    def residual(self, x: Vector, load: Scalar) -> Array: ...

    def with_terms(self, x: Vector, load: Scalar, size: Vector) -> tuple[Array, Array]: ...

    def linearize(
        self, x: Vector, load: Scalar, shift: Array, economy: Economy | None = None
    ) -> Linearized:
        """The Jacobian plus the diagonal `shift`."""


def step_status(r: Vector, factors: Factors, solved: Scalar) -> Array:
    return first_that_holds(
        (~tree.all_finite(r), Status.NOT_FINITE),
        (~factors.verified, Status.WRONG_PATTERN),
        (~solved, Status.SINGULAR),
    )


class _Path(NamedTuple):
    """The path of `R(x, load) = (1 - load) R(guess, 0)`, as far as it has been followed."""

    point: Vector
    load: Scalar
    slope: Vector
    stride: Scalar
    offset: Vector


class _Stage(NamedTuple):
    number: Scalar
    x: Vector
    load: Scalar
    path: _Path
    shift: Array  # the inverse of the step in pseudo-time, relative to each equation's own
    largest: Vector  # of each unknown so far
    remainder: Vector  # what the last linear solve left of each equation
    error: Scalar  # the last backward error, and the last step's length
    length: Scalar
    step: Vector
    creeps: Scalar  # the steps in a row that have gone on the same way, hardly shorter
    steps: Scalar
    stalls: Scalar


class _State(NamedTuple):
    stage: _Stage
    factors: Factors
    signs: Vector  # of the Jacobian's diagonal at the guess
    cause: Scalar  # for which Newton's method itself failed
    status: Scalar
    paces: PyTree  # of an iterative solver, the iterations per digit: the last and the least


class _Search(NamedTuple):
    step: Vector
    remainder: Vector
    solved: Scalar
    damping: Scalar
    contraction: Scalar
    accepted: Scalar
    overshoot: Scalar  # the residual after the full step, beside that before
    trials: Scalar
    pace: Scalar


def damped_newton(system: System, guess: Vector, tolerance: float | None, max_steps: int) -> Root:
    """The root, with factors from a point within the tolerance of it."""
    xp, eps = namespace(guess), tree.epsilon(guess)
    tolerance = eps**tol.ITERATION if tolerance is None else tolerance

    def iterate(state: _State) -> _State:
        s, offset, shift = state.stage, xp.zeros_like(guess), xp.zeros_like(guess)
        size = abs(s.x) + eps * s.largest
        r, terms = system.with_terms(s.x, s.load, size)
        if system.continues:
            s = s._replace(path=s.path._replace(offset=xp.where(s.load == 0, r, s.path.offset)))
            offset = xp.where(s.load < 1, (1 - s.load) * s.path.offset, 0)
            r, shift = r - offset, _shift(s, state.signs, terms)
        error = xp.max(ratio(xp.maximum(abs(r) - 2 * s.remainder, 0), terms))

        def residual(dx: Vector) -> Array:
            return system.residual(s.x + dx, s.load) - offset + shift * dx

        economy, is_loose = _economy(state, r, terms) if system.iterates else (None, False)
        jacobian = system.linearize(s.x, s.load, shift, economy)
        # At the level of rounding, no damping would help.
        search = _search(
            residual,
            jacobian,
            r,
            terms,
            tolerance * size,
            s.step,
            error <= eps**tol.BACKWARD_STABLE,
        )
        if system.iterates:  # what a loose solve leaves is no excuse for the next residual
            search = search._replace(remainder=xp.where(is_loose, 0, search.remainder))
            state = state._replace(paces=(search.pace, xp.fmin(search.pace, state.paces[1])))
        failure = step_status(r, jacobian.factors, search.solved)
        broken = failure != Status.OK
        new = _advance(s, search, broken, error)
        # On an asymptote the residual vanishes, and the steps do not.
        runaway = (
            (new.creeps >= _RUNAWAY)
            & (error <= eps**tol.BACKWARD_STABLE)
            & (new.length > size.max() / 1e3)
        )
        converged = ~broken & ~runaway & _is_root(s, new, search, size, error, tolerance)
        failed = broken | runaway | (new.stalls >= _MAX_STALLS)
        cause = first_that_holds(
            ((failure == Status.SINGULAR) & (s.steps > 0), Status.SINGULAR_ON_THE_WAY),
            (broken, failure),
            otherwise=Status.NEWTON_FAILED,
        )
        if not system.continues:
            ends = (converged, Status.OK), (failed | (new.steps >= max_steps), cause)
            outcome = first_that_holds(*ends, otherwise=_RUNNING)
            return state._replace(stage=new, factors=jacobian.factors, status=outcome)

        new, failed = _continue(new, failed, search, broken, converged)
        converged &= (s.load == 1) & (s.shift == 0)
        failed = ~converged & (failed | (new.steps >= max_steps))
        downhill = xp.where(r > 0, -1, 1)  # where the diagonal is zero, so that the unknown grows
        diagonal = jacobian.diagonal()
        signs = xp.where(diagonal == 0, downhill, xp.sign(diagonal))
        first = (s.number == _NEWTON) & (s.steps == 0)
        signs = xp.where(first, xp.nan_to_num(signs, nan=1), state.signs).astype(guess.dtype)
        cause = xp.where(s.number == _NEWTON, cause, state.cause)
        number = _following(s.number, cause, guess.size)
        ends = (converged, Status.OK), (failed & (number == _EXHAUSTED), cause)
        outcome = first_that_holds(*ends, otherwise=_RUNNING)
        stage = tree.select(failed, _begin(number, guess), new)
        return _State(stage, jacobian.factors, signs, cause, outcome, state.paces)

    start = _begin(xp.int32(_NEWTON), guess)
    shapes = xp is jnp and jax.eval_shape(
        lambda: system.linearize(guess, start.load, guess).factors
    )
    paces = (start.error, start.error) if system.iterates else None
    state = _State(
        start, tree.zeros_like(shapes or None), guess, xp.int32(0), xp.int32(_RUNNING), paces
    )
    end = while_loop(lambda s: s.status == _RUNNING, iterate, state, xp is jnp)
    return Root(end.stage.x, end.factors, end.status)


def _economy(state: _State, r: Vector, terms: Vector) -> tuple[Economy, Scalar]:
    """Inexact Newton. While the steps are long, the solves are loose; and near the root, each only
    has to bring the residual down to its rounding."""
    s, (last, least), eps = state.stage, state.paces, tree.epsilon(r)
    is_loose = ~(s.length <= _LONG * tree.max_abs(s.x))
    enough = jnp.minimum(eps / jnp.maximum(ratio(abs(r), terms).max(), eps), _LOOSE)
    tolerance = jnp.where(is_loose, _LOOSE, enough).astype(r.dtype)
    return Economy(tolerance, state.factors, last <= _SLOWER * least), is_loose


def _begin(number: Scalar, guess: Vector) -> _Stage:
    xp = namespace(guess)
    zeros, zero, none = xp.zeros_like(guess), xp.zeros((), guess.dtype), xp.int32(0)
    x = xp.where(number == _NUDGE, guess + _or_largest(guess) * probe(guess) / 10, guess)
    load = zero + (number != _LOAD)
    shift = zero + ((number == _TIME) | (number == _REVERSED_TIME))
    path = _Path(guess, zero, zeros, zero + _FIRST_LOAD, zeros)
    infinity = zero + np.inf
    last = zeros, infinity, infinity, zeros, none
    return _Stage(number, x, load, path, shift, abs(x), *last, none, none)


def _following(number: Scalar, cause: Scalar, size: int) -> Array:
    number = number + 1
    number += (number == _REVERSED_TIME) & (size > SMALL)
    number += (number == _NUDGE) & (cause != Status.SINGULAR) & (cause != Status.NOT_FINITE)
    return namespace(cause).where(cause == Status.WRONG_PATTERN, _EXHAUSTED, number)


def _or_largest(values: Array) -> Array:
    """Magnitudes, with the largest or else 1 in place of a zero."""
    xp, largest = namespace(values), tree.max_abs(values)
    return xp.where(values != 0, abs(values), xp.where(largest > 0, largest, 1))


def _shift(s: _Stage, signs: Vector, terms: Vector) -> Array:
    """At a `shift` of 1, no unknown would change by much more than its own size."""
    xp = namespace(terms)
    signs = xp.where(s.number == _REVERSED_TIME, -signs, signs)
    return xp.where(s.shift > 0, s.shift * signs * _or_largest(terms) / _or_largest(s.largest), 0)


def _search(
    residual: Callable[[Array], Array],
    jacobian: Linearized,
    r: Vector,
    terms: Vector,
    negligible: Vector,
    last: Vector,
    undamped: Scalar,
) -> _Search:
    """The first pass solves for the step, and each later one tries a fraction of it."""
    xp = namespace(r)

    def solve(rhs: Vector) -> tuple[Array, ...]:
        step, iterations, reached, solved, left = jacobian.solve(rhs)
        pace = (iterations / -xp.log10(reached)).astype(r.dtype)
        return step, zeros if left is None else abs(left), solved, pace

    def first(s: _Search, step: Vector, remainder: Vector, solved: Scalar, pace: Scalar) -> _Search:
        done = undamped | ~solved | _is_final(step, last, negligible)
        return s._replace(step=step, remainder=remainder, solved=solved, accepted=done, pace=pace)

    def later(
        s: _Search, damping: Scalar, fall: Scalar, needed: Scalar, correction: Vector
    ) -> _Search:
        # The rounding error of an unknown that has converged must not hide one in smaller units.
        moving = abs(s.step) > negligible
        weights = moving / tree.max_abs(s.step * moving)
        natural = tree.norm(correction * weights) / tree.norm(s.step * weights)
        contraction = xp.where(needed, xp.fmin(natural, fall), fall)
        accepted = contraction < 1 - xp.maximum(damping / 4, _MIN_DAMPING)
        overshoot = xp.where(s.trials == 1, fall, s.overshoot)
        return _Search(*s[:3], damping, contraction, accepted, overshoot, s.trials, s.pace)

    def attempt(s: _Search) -> _Search:
        shorter = xp.where(s.contraction < 1e3, s.damping / 2, s.damping / 10)
        damping = xp.where(s.trials > 1, shorter, 1)
        new = cond(s.trials == 0, lambda: r, lambda: residual(damping * s.step))
        fall = tree.norm(xp.where(new == 0, 0, new / terms)) / before
        # Where the residual has fallen well, the next correction need not be solved for.
        needed = (s.trials == 0) | ~(fall <= 0.25)
        solution = cond(needed, lambda: solve(-new), lambda: (zeros, zeros, no, zero))
        return either(
            s.trials == 0,
            lambda: first(s, *solution),
            lambda: later(s, damping, fall, needed, solution[0]),
        )._replace(trials=s.trials + 1)

    def unfinished(s: _Search) -> Array:
        hopeful = (s.damping > _MIN_DAMPING) | ~(s.contraction < 1.01)
        return ~s.accepted & hopeful & (s.trials < _MAX_TRIALS)

    before = tree.norm(ratio(r, terms))
    zeros, zero, no = xp.zeros_like(r), xp.zeros((), r.dtype), xp.array(False)
    start = _Search(zeros, zeros, no, zero + 1, zero, no, zero, xp.int32(0), zero)
    return while_loop(unfinished, attempt, start, xp is jnp)


def _is_final(step: Vector, last: Vector, negligible: Vector) -> Array:
    """Beside a large offset every step is small, so it must also be far shorter than the last."""
    now, before = (ratio(abs(x), negligible).max() for x in (step, last))
    return (abs(step) <= negligible).all() & (now <= namespace(now).maximum(before, 1) / 100)


def _is_root(
    s: _Stage, new: _Stage, search: _Search, size: Vector, error: Scalar, tolerance: float
) -> Array:
    """`error` is the largest residual beside the terms of its equation."""
    eps, step, length = tree.epsilon(size), abs(search.step), tree.max_abs(search.step)
    shrinking = ((s.steps > 0) & (new.creeps == 0)) | (error <= eps**tol.LAST_DIGITS)
    within = (step <= tolerance * size).all() & (error <= tolerance**0.5)
    final = within & shrinking & _is_final(step, s.step, tolerance * size)
    # An unknown that is zero but for rounding never has a small step beside itself.
    stagnant = (error >= s.error / 2) & (length >= s.length / 2)
    short = (length <= tolerance * size.max()) & shrinking
    at_rounding = (error <= eps**tol.BACKWARD_STABLE) & (stagnant | short)
    # A residual may be rougher than its operations show, as one with a solver inside is.
    nearly = (error <= eps**tol.SLIGHT) & ((step > eps**tol.SLIGHT * size).mean() <= 0.05)
    # No part of the step helps then, though the whole does little harm, as it would near a fold.
    rough = ~search.accepted & (search.overshoot < 10)
    return final | at_rounding | ((nearly | within) & rough)


def _is_full(search: _Search, broken: Scalar) -> Array:
    return ~broken & search.accepted & (search.damping == 1)


def _advance(s: _Stage, search: _Search, broken: Scalar, error: Scalar) -> _Stage:
    xp = namespace(error)
    # A stalled step is taken all the same: it moves off a kink in the residual.
    x = xp.where(broken, s.x, s.x + search.damping * search.step)
    largest = xp.maximum(s.largest, abs(x))
    now, before = ratio(search.step, largest), ratio(s.step, largest)
    creeping = (now * before).sum() > _CREEPING * (before**2).sum()
    return s._replace(
        x=x,
        largest=largest,
        step=search.step,
        creeps=creeping * (s.creeps + 1),
        remainder=xp.where(_is_full(search, broken), search.remainder, 0),
        error=error,
        length=tree.max_abs(search.step),
        steps=s.steps + 1,
        stalls=s.stalls + (~search.accepted & (s.shift == 0)),
    )


def _continue(
    s: _Stage, failed: Scalar, search: _Search, broken: Scalar, converged: Scalar
) -> tuple[_Stage, Array]:
    """The stage with its next load or step in pseudo-time, and whether it has failed."""
    xp, full = namespace(failed), _is_full(search, broken)
    pace = xp.where(full, xp.where(search.contraction < 0.1, 0.1, 0.5), 4)
    shift = (s.shift * pace).astype(s.shift.dtype)
    in_time = (
        s._replace(shift=xp.where(shift < _LEAST_SHIFT, 0, shift)),
        (shift > _MOST_SHIFT) | ~xp.isfinite(s.error),
    )
    ahead = _follow(s, converged | (full & (search.contraction <= 0.25)), ~full & ~converged)
    under_load = ahead, (ahead.path.stride < _LEAST_LOAD) | (broken & (s.load == 0))
    # The last stride ends at the full load, and may still have to be shortened.
    following = (s.number == _LOAD) & (s.path.load < 1)
    return tree.select(following, under_load, tree.select(s.shift > 0, in_time, (s, failed)))


def _follow(s: _Stage, arrived: Scalar, lost: Scalar) -> _Stage:
    """Go on along the secant from a point that has been reached, or else try a shorter stride."""
    xp, old = namespace(arrived), s.path
    slope = ratio(s.x - old.point, s.load - old.load) * (s.load > 0)
    ahead = _Path(s.x, s.load, slope, old.stride + (s.load > 0) * old.stride, old.offset)
    path = tree.select(arrived, ahead, old._replace(stride=(s.load - old.load) / 4))
    load = xp.minimum(path.load + path.stride, 1)
    moved = s._replace(
        x=path.point + (load - path.load) * path.slope, load=load, path=path, stalls=0 * s.stalls
    )
    return tree.select(arrived | lost, moved, s)
