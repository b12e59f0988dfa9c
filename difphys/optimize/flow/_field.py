"""The flow's vector field, what it carries from step to step, and when it has come to rest."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import kernel
from difphys.core import Point, Status, as_rows, first_that_holds, unit_vectors
from difphys.optimize._coordinates import MAX_LOG_STEP
from difphys.optimize._stopping import gradient_is_small, judge_step
from difphys.optimize.flow._directions import damped, descend, semidefinite, updated
from difphys.optimize.flow._expansion import Expansion, SteadyProblem, flat, times
from difphys.optimize.flow._retraction import Retraction

NEAR = 1e-3  # the distance up to which a state counts as being on the manifold
_FAR = 0.3
_IDLE_AT_ROUNDING, _IDLE_WHEN_STALLED = 8, 25


class FlowPoint(NamedTuple):
    """A point of the path, with all that the next step needs."""

    at: Expansion  # with a semidefinite matrix
    metric: Array
    direction: Array
    factor: Array  # lambda
    gradient_norm: Array
    initial_norm: Array  # infinite until the start has been evaluated
    slight: Array  # whether rounding may hide what is left to gain
    least: Array  # the smallest norm of the residual since the state was last near the manifold
    idle: Array  # steps in a row that gained nothing
    status: Array


class Field(eqx.Module):
    """`dz/dr = g` and `du/dr = S g + lambda C`, with positive parameters as logarithms in z.

    With a `lead`, lambda adapts so that the retraction is that many times faster than the descent.
    """

    posed: SteadyProblem
    retraction: Retraction
    start: Array
    natural: Array  # the change of each parameter that would have mattered there; infinite if none
    damping: Array
    direction: str = eqx.field(static=True)
    lead: float | None = eqx.field(static=True)
    tolerance: float | None

    def blank(self, state: Array, factor: Array) -> FlowPoint:
        """A station at the start, from which a step evaluates it and does not move."""
        shapes = jax.eval_shape(lambda: self.expand(self.posed.factor(self.start, state)))
        at = tree.zeros_like(shapes)._replace(params=self.start, state=state)
        metric, infinity = jnp.eye(self.start.size, dtype=state.dtype), at.objective + jnp.inf
        zero = jnp.int32(0)
        progress = zero > 0, infinity, zero, zero
        return FlowPoint(at, metric, at.gradient, factor, infinity, infinity, *progress)

    @kernel
    def expand(self, point: Point) -> Expansion:
        at = self.posed.expand(point, self.direction == "newton")
        # Implicit solvers differentiate the field. They can do without the metric's derivative,
        # which is infinite where eigenvalues repeat.
        return at._replace(matrix=semidefinite(jax.lax.stop_gradient(at.matrix)))

    def metric(self, at: Expansion, remembered: Array | None = None) -> Array:
        """P in `g = -P^-1 gradient`. The quasi-Newton one changes only between steps."""
        if self.direction == "quasi-newton" and remembered is not None:
            return remembered
        weigh = jax.vmap(self.posed.problem.inner_product)
        weight = as_rows(weigh(unit_vectors(self.posed.like))).astype(at.matrix.dtype)
        if self.direction == "gradient":
            return weight
        return damped(at.matrix, weight, self.sizes(at.params), self.damping).astype(weight.dtype)

    def room(self, params: Array) -> tuple[Array, Array]:
        """The steps to the lower and the upper bounds."""
        at, ravel = self.posed.coordinates(params), self.posed.ravel
        return ravel(at.step_to(at.lower)), ravel(at.step_to(at.upper))

    def move(self, params: Array, step: Array) -> Array:
        """A step that uses all the room ends on the bound exactly."""
        posed, (down, up) = self.posed, self.room(params)
        at = posed.coordinates(params)
        moved = posed.ravel(at.move(posed.as_params(step)))
        return jnp.where(step <= down, flat(at.lower), jnp.where(step >= up, flat(at.upper), moved))

    def descent(self, at: Expansion, metric: Array) -> Array:
        """g, without the parts that lead out through a bound."""
        down, up = self.room(jax.lax.stop_gradient(at.params))
        unlimited = jnp.full_like(down, jnp.inf)
        limits = jnp.where(down < 0, -unlimited, 0), jnp.where(up > 0, unlimited, 0)
        return descend(metric, at.gradient, *limits)[0]

    def velocity(self, params: Array, state: Array, last: FlowPoint) -> tuple[Array, Array]:
        """`dz/dr` and `du/dr`, with the factor and the quasi-Newton metric of the last station."""
        at = self.expand(self.posed.factor(params, state))
        g = self.descent(at, self.metric(at, last.metric))
        return g, times(g, at.sensitivity) + last.factor * self.retraction.pull(at)

    def sizes(self, params: Array) -> Array:
        """What counts as a large step in each parameter: 1 in a logarithm, else its magnitude."""
        posed = self.posed
        own = jnp.maximum(jnp.abs(jax.lax.stop_gradient(params)), jnp.abs(self.start) / 10)
        peers = _largest_of_leaf(posed.as_params(own), posed)
        # The entries of one array may differ in their units, and a zero has none.
        least = jnp.minimum(jnp.where(peers > 0, peers / 10, 1), self.natural)
        sizes = jnp.maximum(
            own, jnp.where((self.start == 0) & (self.natural < jnp.inf), self.natural, least)
        )
        return jnp.where(flat(posed.coordinates(params).positive), 1, sizes)

    def calibrated(self, station: FlowPoint) -> tuple["Field", FlowPoint]:
        """With the natural sizes that the first station shows; and that station under them."""
        at = station.at
        natural = jnp.sqrt(2 * jnp.abs(at.objective)) / jnp.sqrt(jnp.diag(at.matrix))
        field = dataclasses.replace(self, natural=jnp.where(natural > 0, natural, jnp.inf))
        metric = field.metric(at)
        return field, station._replace(metric=metric, direction=field.descent(at, metric))

    def scales(self, at: Expansion) -> Array:
        """The same for the state, leaf by leaf, since fields may differ in their units."""
        reach = jnp.max(jnp.abs(at.sensitivity) * self.sizes(at.params)[:, None], axis=0)
        own = jnp.maximum(jnp.maximum(jnp.abs(at.state), jnp.abs(at.state + at.correction)), reach)
        scales = _largest_of_leaf(self.posed.as_state(own), self.posed)
        scales = jnp.maximum(scales, self.posed.epsilon**tol.HALF_DIGITS * scales.max())
        return jnp.where(scales > 0, scales, 1)

    def distance(self, at: Expansion) -> Array:
        """From the constraint manifold, relative to the state."""
        return jnp.max(jnp.abs(at.correction) / self.scales(at))

    def speed(self, station: FlowPoint) -> Array:
        return jnp.max(jnp.abs(station.direction) / self.sizes(station.at.params))

    def climbs(self, old: Expansion, new: Expansion) -> Array:
        """Whether the objective rose by more than rounding and the retraction can explain."""
        slack = 2 * (old.doubt + new.doubt) + self.posed.epsilon**tol.NOISE * jnp.abs(old.objective)
        return (new.objective > old.objective + slack) & (self.distance(old) < NEAR)

    def arrive(self, old: FlowPoint, at: Expansion, point: Point) -> FlowPoint:
        first, posed = jnp.isinf(old.initial_norm), self.posed
        here = posed.coordinates(at.params)
        step = -posed.ravel(here.step_to(posed.as_params(old.at.params)))
        metric = self.metric(at)
        if self.direction == "quasi-newton":
            change = at.gradient - old.at.gradient
            metric = jnp.where(first, metric, updated(old.metric, step, change))
        norm = here.gradient_norm(posed.as_params(at.gradient)).astype(posed.dtype)
        new = old._replace(
            at=at,
            metric=metric,
            direction=self.descent(at, metric),
            gradient_norm=norm,
            initial_norm=jnp.where(first, norm, old.initial_norm),
        )
        if self.lead is not None:
            factor = self.lead * self._pace(new) / self.retraction.rate(posed, point)
            usable = jnp.isfinite(factor) & (factor > 0)
            new = new._replace(factor=jnp.where(usable, factor, old.factor))
        return self._judged(old, new, step)

    def _pace(self, station: FlowPoint) -> Array:
        """The rate at which the parameters change, or that at which their change dies down."""
        g = station.direction / tree.max_abs(station.direction)
        settling = times(g, times(station.at.matrix, g)) / times(g, times(station.metric, g))
        return jnp.maximum(self.speed(station), settling)

    def _remainder(self, at: Expansion) -> tuple[Array, Array]:
        """Whether Newton's step from here is negligible, and whether it is slight."""
        posed = self.posed
        here, (down, up) = posed.coordinates(at.params), self.room(at.params)
        # The limit is for a parameter that matters less and less, as one on its way to zero does.
        limit = posed.epsilon**-tol.COARSE * self.sizes(at.params)
        limit = jnp.where(flat(here.positive), MAX_LOG_STEP, limit)
        step, _ = descend(at.matrix, at.gradient, jnp.maximum(down, -limit), jnp.minimum(up, limit))
        change = jnp.max(jnp.abs(step) / self.sizes(at.params))
        return judge_step(here.params, at.objective, times(at.gradient, step) / 2, change)

    def _judged(self, old: FlowPoint, new: FlowPoint, step: Array) -> FlowPoint:
        """By the rules of the Newton-type methods, once the state is on the manifold."""
        at, eps = new.at, self.posed.epsilon
        negligible, slight = self._remainder(at)
        distance = self.distance(at)
        closer = distance < 0.99 * self.distance(old.at)
        feasible = (distance <= eps**tol.SOLVED) | ((distance <= eps**tol.SLIGHT) & ~closer)
        slight &= distance <= eps**tol.ROUGH
        unmoved = jnp.max(jnp.abs(step) / self.sizes(at.params)) <= eps**tol.SOLVED
        vain = jnp.where(slight, at.objective >= old.at.objective, unmoved & ~closer)
        # Where the matrix misses much of the curvature, it promises a gain even at the minimum.
        vain |= feasible & (
            old.at.objective - at.objective <= eps**tol.NOISE * jnp.abs(at.objective)
        )
        far, residual = distance > _FAR, tree.norm(at.residual)
        if self.lead is not None:  # a retraction that is meant to lead, and gains nothing
            vain |= far & (residual >= (1 - 1e-6) * old.least)
        least = jnp.where(far, jnp.minimum(residual, old.least), jnp.inf)
        idle = jnp.where(slight & old.slight, old.idle + vain, (old.idle + 1) * vain)
        flat_enough = gradient_is_small(new.gradient_norm, new.initial_norm, self.tolerance)
        status = first_that_holds(
            (at.status != Status.OK, at.status),
            (feasible & flat_enough, Status.SMALL_GRADIENT),
            (feasible & negligible, Status.SMALL_STEP),
            (slight & (idle >= _IDLE_AT_ROUNDING), Status.ROUNDING_LEVEL),
            (idle >= _IDLE_WHEN_STALLED, Status.STALLED),
        )
        return new._replace(slight=slight, least=least, idle=idle, status=status)

    def bound(self, on: Expansion, off: Expansion, mass: Array) -> Array:
        """Remark 5.2's lower bound on lambda, from a point off the manifold and the one on it that
        has the same parameters. States are measured with `mass`, and directions with the metric."""
        gap, metric = off.state - on.state, self.metric(on)
        square = times(gap, mass * gap)
        g_on, g_off = self.descent(on, metric), self.descent(off, self.metric(off))
        drift = times(times(g_off, off.sensitivity - on.sensitivity), mass * gap) / square
        along = times(metric, g_on)
        coupling = jnp.where(
            g_on.any(), times(along, g_on - g_off) ** 2 / times(along, g_on) / square, 0
        )
        decay = times(self.retraction.pull(on) - self.retraction.pull(off), mass * gap) / square
        return jnp.where(square > 0, (drift + coupling / 4) / decay, 0)


def _largest_of_leaf(values: tree.PyTree, posed: SteadyProblem) -> Array:
    return posed.ravel(jax.tree.map(lambda x: jnp.full_like(x, tree.max_abs(x)), values))
