"""The augmented Lagrangian with its constraints linearized, and its minimum within the bounds."""

import contextlib
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq

from difphys.optimize._constrained._local import Metric, Products, System
from difphys.optimize._constrained._program import Evaluated, Vec
from difphys.optimize._coordinates import MAX_LOG_STEP, held_at_bounds

_REACH = 10.0  # lengths, beyond which no step goes
_MAX_CONVEXIFICATIONS = 12
_JAMMED = 3.0  # Newton's last step promised so many times what all steps have gained
_TOO_CONCAVE = 10.0  # times the damping; CG then does without the Hessian


class Penalty(NamedTuple):
    """Powell, Hestenes and Rockafellar's, as a function of the constraints' change from a point
    at which their limits lie `below` and `above` them."""

    multipliers: Vec
    weights: Vec
    below: Vec
    above: Vec

    def centered(self, at: Evaluated, shift: Vec | float = 0.0) -> Self:
        rows, values = at.program.rows, at.values - shift
        return self._replace(below=rows.lower - values, above=rows.upper - values)

    def active(self, change: Vec | float) -> Vec:
        shifted = change + self.multipliers / self.weights
        return (shifted <= self.below) | (shifted >= self.above)

    def excess(self, change: Vec | float) -> Vec:
        """It vanishes where the constraints hold, and are complementary to their multipliers."""
        return change - np.clip(change + self.multipliers / self.weights, self.below, self.above)

    def value(self, change: Vec | float) -> float:
        excess = self.excess(change)
        return excess @ (self.multipliers + self.weights * excess / 2)

    def slope(self, change: Vec | float) -> Vec:
        """Which is the next estimate of the multipliers."""
        estimate = self.multipliers + self.weights * self.excess(change)
        return np.where(self.active(change), estimate, 0)


class Trial(NamedTuple):
    """A step, with the constraints' change, and the damped model's value and gradient there."""

    step: Vec
    change: Vec
    value: float
    slope: Vec


class _NotConvexError(Exception):
    pass


class Subproblem:
    """Minimize `g d + d H d / 2 + penalty(J d) + damping d M d / 2`, by semismooth Newton.

    The penalty stays piecewise, so that a step sees the constraints that it is about to meet.
    Where the model proves not to be convex, H is replaced or `damping` rises. Linear solves stop at
    a residual of `target`. Steps start from the point of the derivatives, or an `origin` near it.
    """

    def __init__(
        self,
        local: Products,
        penalty: Penalty,
        metric: Metric,
        damping: float,
        target: float,
        origin: Vec | None = None,
    ):
        self.local, self.penalty, self.metric, self.damping = local, penalty, metric, damping
        self._most = _TOO_CONCAVE * damping
        self._target, self.iterations, self.is_jammed = target, 0, False
        x, program = local.at.x if origin is None else origin, local.at.program
        reach = np.where(program.positive, MAX_LOG_STEP, _REACH * metric.lengths)
        self._low = np.maximum(program.lower - x, -reach)
        self._high = np.minimum(program.upper - x, reach)

    def solve(self, start: Vec | None = None) -> Trial:
        """Negative curvature may lie only across constraints that the step is yet to meet. So once
        it has met others, the damping that was asked for gets another chance."""
        asked, now = self.damping, self._trial(np.zeros_like(self._low) if start is None else start)
        for _ in range(self.local.retries):
            before, now = now, self._convexified(now, asked)
            if self.damping == asked or self._has_same_face(before, now):
                break
            now, self.damping = self._redamped(now, self.damping, asked), asked
        else:
            now = self._convexified(now, asked)
        return now

    def _convexified(self, start: Trial, damping: float) -> Trial:
        """From a trial that has this damping."""
        local = self.local
        for _ in range(_MAX_CONVEXIFICATIONS):
            if self.local is not local:
                start, damping, local = self._trial(start.step), self.damping, self.local
            now = self._redamped(start, damping, self.damping)
            with contextlib.suppress(_NotConvexError):
                for _ in range(self.local.passes):
                    now, exact = self._improved(now)
                    if exact or self.iterations > 2 * self.local.max_iterations:
                        break
                return now
        return self._redamped(start, damping, self.damping)

    def _redamped(self, trial: Trial, old: float, new: float) -> Trial:
        if new == old:
            return trial
        more = (new - old) * self.metric.times(trial.step)
        return trial._replace(value=trial.value + trial.step @ more / 2, slope=trial.slope + more)

    def _has_same_face(self, one: Trial, other: Trial) -> bool:
        active = self.penalty.active(one.change) == self.penalty.active(other.change)
        return bool(active.all() and (self._free(one) == self._free(other)).all())

    def predicted(self, trial: Trial) -> float:
        """The reduction of the model without its damping."""
        damped = self.damping * (trial.step @ self.metric.times(trial.step)) / 2
        return self.penalty.value(0.0) - trial.value + damped

    def _trial(self, step: Vec) -> Trial:
        image, change = self.local.product(step, self.penalty.slope)
        image = image + self.damping * self.metric.times(step)
        bend = step @ image - change @ self.penalty.slope(change)
        value = self.local.gradient @ step + bend / 2 + self.penalty.value(change)
        return Trial(step, change, value, self.local.gradient + image)

    def _newton(self, system: System, slope: Vec) -> Vec:
        direction = self.local.solve(system, -slope, self._target)
        self.iterations += direction.iterations
        if direction.lacking:
            grossly, finite = direction.lacking > self._most, np.isfinite(direction.lacking)
            if finite and (convex := self.local.convexified(self.metric, grossly)):
                self.local = convex
            else:
                self.damping = 2 * (self.damping + direction.lacking)
            raise _NotConvexError
        return direction.value

    def _improved(self, now: Trial) -> tuple[Trial, bool]:
        """With whether there is no more to gain."""
        free, active = self._free(now), self.penalty.active(now.change)
        system = System(free, active * self.penalty.weights, self.damping, self.metric)
        first = self._newton(system, now.slope)
        if not first.any():
            return now, True
        end, clipped = self._within_bounds(system, now, first)
        new = self._along(now, self._trial(end))
        hoped = -(now.slope @ first) / 2
        if clipped and not now.value - new.value > hoped / 50:
            new = min(new, self._projected(now, first), key=lambda trial: trial.value)
        gained = self.penalty.value(0.0) - min(new.value, now.value)
        self.is_jammed = bool(hoped > _JAMMED * gained) and new.step is not end
        if not new.value < now.value:
            return (new if not clipped and new.step is end else now), True
        if hoped < self.local.remainder * gained:
            return new, True
        return new, not clipped and new.step is end and self._has_same_face(now, new)

    def _free(self, now: Trial) -> Vec:
        held = held_at_bounds(now.step, now.slope, self._low, self._high)
        return ~held & (self._low < self._high)

    def _within_bounds(self, system: System, now: Trial, direction: Vec) -> tuple[Vec, bool]:
        """Holds the parameters that a step takes past their bounds, and solves for the others
        again, since clipping alone would upset the constraints."""
        end = now.step
        for number in range(self.local.rounds):
            wanted = end + direction
            end = np.clip(wanted, self._low, self._high)
            if (inside := end == wanted).all() or number + 1 == self.local.rounds:
                break
            system = system._replace(free=system.free & inside)
            direction = self._newton(system, now.slope + self.local.times(system, end - now.step))
        return end, number > 0

    def _along(self, now: Trial, end: Trial) -> Trial:
        """The minimum between two trials. All but the penalty is a parabola there."""
        step, change = end.step - now.step, end.change - now.change
        first, last = now.slope @ step, end.slope @ step
        if not first < 0:
            return now
        if not last > -1e-3 * first:
            return end

        def of_penalty(t: float) -> float:
            return self.penalty.slope(now.change + t * change) @ change

        smooth = first - of_penalty(0), last - of_penalty(1)

        def derivative(t: float) -> float:
            return (1 - t) * smooth[0] + t * smooth[1] + of_penalty(t)

        if not derivative(0) < 0 < derivative(1):
            return now
        length = brentq(derivative, 0, 1, xtol=1e-300, rtol=1e-10, disp=False)
        return self._trial(now.step + length * step)

    def _projected(self, now: Trial, direction: Vec) -> Trial:
        """Backtracks along the projected path, down to its first bend."""
        walls = np.where(direction > 0, self._high, self._low)
        bends = (walls - now.step) / direction
        first = bends[(direction != 0) & (bends > 0)].min(initial=1.0)
        for length in (*(t for t in 4.0 ** -np.arange(1, 5) if t > first), first):
            met = (direction != 0) & (bends <= length)
            end = self._trial(np.where(met, walls, now.step + length * direction))
            if end.value < now.value:
                return end
        return self._along(now, end)
