"""What stays fixed between two output times, and the position within that interval."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys.base import PyTree
from difphys.core._ode._accuracy import Accuracy, Gauge
from difphys.core._ode._controller import Controller
from difphys.core._ode._field import Field, Parameters
from difphys.core._ode._runge_kutta import Step


def either(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    """A choice between many small arrays, which as a branch costs no kernel for each."""
    return jax.lax.cond(condition, lambda: first, lambda: second)


class Piece(NamedTuple):
    """From one timed switch to the next. Offsets count from the start of the interval."""

    offset: Array
    length: Array
    earliest: Array  # the field is evaluated between these two times
    latest: Array
    beyond: Array  # a time just after the switch at its end
    switches: Array  # whether there is one, or else the interval ends


class Hunt(NamedTuple):
    """For the place where the state crosses a switch."""

    within: Array  # how far ahead it is expected, or zero
    jumps: Array  # whether the field jumps there, rather than bends
    arrived: Array  # whether the state is there, with switches still to flip
    resting: Array  # whether it was at rest there, so that the time of crossing does not move
    latest: Array  # the switch that the last step ended at, or -1
    former: Array  # the branch which that switch has left
    sliding: Array  # whether the state has been found to slide along a switch


class Position(NamedTuple):
    piece: Piece
    elapsed: Array  # in the piece
    lag: Array  # what rounding has kept from `elapsed`, so that steps may be shorter than that
    h: Array  # the next step to try
    due: Array | None  # the time to the next point of the grid of constant steps
    y: Array
    memory: Array
    held: Array
    gauge: Gauge
    hunt: Hunt
    controller: PyTree  # the state of the user's
    tries: Array  # in the piece
    forced: Array  # steps in a row that were kept for being the shortest there is
    taken: Array  # the number of steps kept since the start
    fresh: Array  # whether none was kept since the last switch
    seeking: Array  # whether the piece's end is still to be found
    done: Array
    status: Array

    @property
    def left(self) -> Array:
        return (self.piece.length - self.elapsed) - self.lag


@dataclasses.dataclass(frozen=True)
class Course:
    field: Field
    method: PyTree  # a `RungeKutta` or a `DiffraxSolver`
    order: float
    accuracy: Accuracy
    controller: Controller | None
    m: Parameters
    direction: Parameters  # of the parameters, in the derivative that is watched
    start: Array
    span: Array
    whole_span: Array  # of all output times
    spacing: Array | None  # of constant steps
    max_steps: int
    walled: bool  # whether the field may have jumps that are not held

    def clock(self, piece: Piece, elapsed: Array, h: Array, s: Array) -> Array:
        """The time `s` into a step, kept from straying over a switch by rounding."""
        fixed = jax.lax.stop_gradient(s)
        t = self.start + (piece.offset + (elapsed + fixed))
        inside = jnp.minimum(jnp.maximum(t, piece.earliest), piece.latest)
        if not self.walled:
            # Some methods have a stage beyond the step's end, where the held branch goes on.
            beyond = (fixed > 1.001 * h) & (h > jnp.finfo(h.dtype).eps ** tol.HALF_DIGITS * elapsed)
            inside = jnp.where(beyond, t, inside)
        return inside + (s - fixed)

    def step(
        self, piece: Piece, elapsed: Array, h: Array, held: Array, hold: Array, fresh: Array
    ) -> Step:
        def parts(s: Array, u: Array, m: Parameters) -> list[Array]:
            t = self.start if self.field.autonomous else self.clock(piece, elapsed, h, s)
            return self.field.parts(t, u, m, held, hold)

        return Step(parts, self.m, h, elapsed, self.start + piece.offset, fresh)
