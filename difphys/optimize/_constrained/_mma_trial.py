"""One trial step of the method of moving asymptotes, and the judgment on it."""

from typing import NamedTuple

import numpy as np

from difphys.core import Status
from difphys.optimize._constrained._aggregation import Aggregation
from difphys.optimize._constrained._asymptotes import Approximation, minimum
from difphys.optimize._constrained._program import Evaluated, NonlinearProgram, Vec
from difphys.optimize._method import Iterate

LEAST_STIFFNESS = 1e-5
_LARGEST = 1e6  # multiplier, where the objective and the constraints have slopes of one
_NOISE = 3e4  # rounding units in a function, which the solves of a model with voids leave
_SUFFICIENT = 0.01  # of the predicted reduction
_EXCURSION, _NOTHING = 0.02, 1e-5  # of a constraint's size; and of its violation


class State(NamedTuple):
    iterate: Iterate
    multipliers: Vec
    scales: Vec  # of the rows that are joined
    logs: Vec  # of their weights
    sharpness: float
    duals: Vec  # the multipliers of the functions that are left after that
    prices: Vec  # of a violation, in the merit function
    stiffness: Vec  # of the objective's approximation, and then of each constraint's
    sizes: Vec  # what each of these would change by over the ranges
    first: float  # the objective's size at the start
    ranges: Vec
    gaps: Vec
    last: Vec  # step


class Known(NamedTuple):
    """Of a point, without its state and factors."""

    x: Vec
    functions: Vec
    slopes: Vec
    joined: Aggregation


class Judgment(NamedTuple):
    accepted: bool
    hopeless: bool  # whether a step that went for feasibility alone has gained next to nothing
    stiffness: Vec  # to go on with
    firmer: Vec  # to try again with, if the point is of no use after all


class Trial:
    """The minimum of the approximations, in units of the ranges and of the functions' sizes.

    A constraint with two limits is approximated for the one that it presses on or violates.
    """

    def __init__(self, program: NonlinearProgram, known: Known, state: State, move: float):
        self._known, self._state, self._rows, self._eps = known, state, known.joined, program.eps
        rows, sizes, values = known.joined, state.sizes, known.functions[1:]
        reach = np.minimum(0.9 * state.gaps, move)
        down, up = ((side - known.x) / state.ranges for side in (program.lower, program.upper))
        self._limits = np.maximum(down, -reach), np.minimum(up, reach)
        nearer = np.where(rows.upper - values <= values - rows.lower, 1.0, -1.0)
        sides = np.where(state.duals != 0, np.sign(state.duals), nearer)
        y = self._solve(sides)
        ahead = values + known.slopes[1:] @ (self._step * state.ranges)
        if (wrong := (y == 0) & np.where(sides > 0, ahead < rows.lower, ahead > rows.upper)).any():
            y = self._solve(sides := np.where(wrong, -sides, sides))
        x = np.where(self._step <= down, program.lower, known.x + self._step * state.ranges)
        self.x = np.where(self._step >= up, program.upper, x)
        self.multipliers = sides * y * sizes[0] / sizes[1:]
        least = np.maximum(1.5 * abs(self.multipliers), 0.1 * sizes[0] / sizes[1:])
        self.prices = np.maximum(least, (least + np.minimum(state.prices, 100 * least)) / 2)
        self._changes = self._signs * self._model.changes(self._step) * sizes
        self._promise = self._merit(known.functions) - self._merit(known.functions + self._changes)
        self._at_limit = bool((y >= _LARGEST).any())

    def _solve(self, sides: Vec) -> Vec:
        state, rows, values = self._state, self._rows, self._known.functions[1:]
        self._signs, sizes = np.append(1, sides), state.sizes
        slopes = (self._signs / sizes)[:, None] * self._known.slopes * state.ranges
        self._model = Approximation(slopes, state.stiffness / sizes, state.gaps, *self._limits)
        excess = np.where(sides > 0, values - rows.upper, rows.lower - values) / sizes[1:]
        start = np.maximum(sides * state.duals, 0) * sizes[1:] / sizes[0]
        self._step, y = minimum(self._model, np.maximum(excess, -1e30), start, _LARGEST)
        return y

    def _merit(self, functions: Vec) -> float:
        return functions[0] + self.prices @ self._rows.violation(functions[1:])

    def judged(self, at: Evaluated) -> Judgment:
        stiffness, sizes, before = self._state.stiffness, self._state.sizes, self._known.functions
        firmer = np.maximum(10 * stiffness, 0.1 * sizes)
        if at.status != Status.OK:
            return Judgment(False, False, firmer, firmer)
        after = self._rows.values(at)
        errors = self._signs * (after - before - self._changes) - _NOISE * self._eps * abs(before)
        old, new = (self._rows.violation(functions[1:]) for functions in (before, after))
        # A price can be far too low where a violation seems cheap to mend.
        units = np.where(np.arange(len(old)) < len(self._rows.apart), sizes[1:], 1)
        tame = (new <= np.maximum(old, _EXCURSION * units)).all()
        lower = self._merit(before) - self._merit(after) > _SUFFICIENT * abs(self._promise)
        if (errors <= 0).all() or (tame and lower):
            gained = max(self._promise, self.prices @ (old - new))
            hopeless = self._at_limit and gained <= _NOTHING * (self.prices @ old)
            softer = np.maximum(stiffness / 10, LEAST_STIFFNESS * sizes)
            return Judgment(True, bool(hopeless), softer, firmer)
        enough = 1.1 * (stiffness + np.maximum(errors, 0) / self._model.softness(self._step))
        firmer = np.maximum(np.fmin(enough, np.maximum(100 * stiffness, sizes)), 2 * stiffness)
        return Judgment(False, False, firmer, firmer)
