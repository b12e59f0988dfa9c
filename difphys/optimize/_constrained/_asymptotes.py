"""Svanberg's separable convex approximations, and their minimum by way of the dual problem."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from difphys.optimize._constrained._program import Vec

_SHARE = 1e-3  # of each slope, that also goes to the asymptote which it points away from
_MAX_NEWTON = 60


class Approximation:
    """For steps d from the present point, each function changes by

        sum(p / (gap - d) + q / (gap + d) - (p + q) / gap),

    which has its slope at zero, and more curvature the nearer the asymptotes at `d = +-gap` are.

    Args:
        slopes: (functions, parameters), with the objective first.
        stiffness: for each function, a curvature beyond what its slopes give.
        gaps, low, high: the distance of the asymptotes, and the limits of a step.
    """

    def __init__(self, slopes: Vec, stiffness: Vec, gaps: Vec, low: Vec, high: Vec):
        extra = _SHARE * abs(slopes) + stiffness[:, None] / len(gaps)
        self._p = gaps**2 * (np.maximum(slopes, 0) + extra)
        self._q = gaps**2 * (np.maximum(-slopes, 0) + extra)
        self.gaps, self._low, self._high = gaps, low, high

    def changes(self, step: Vec) -> Vec:
        share = step / self.gaps
        return self._p @ (share / (self.gaps - step)) - self._q @ (share / (self.gaps + step))

    def softness(self, step: Vec) -> float:
        """How much the changes grow with the stiffness."""
        return np.mean(2 * self.gaps * step**2 / (self.gaps**2 - step**2))

    def step(self, multipliers: Vec) -> Vec:
        """That which minimizes the Lagrangian."""
        weights = np.append(1, multipliers)
        root = np.sqrt((weights @ self._q) / (weights @ self._p))
        return np.clip(self.gaps * (root - 1) / (root + 1), self._low, self._high)

    def dual_curvature(self, multipliers: Vec, step: Vec) -> Vec:
        weights, free = np.append(1, multipliers), (self._low < step) & (step < self._high)
        up, down = 1 / (self.gaps - step)[free], 1 / (self.gaps + step)[free]
        p, q = self._p[:, free] * up**2, self._q[:, free] * down**2
        return (p - q)[1:] / (2 * weights @ (p * up + q * down)) @ (p - q)[1:].T


class Minimum(NamedTuple):
    step: Vec
    multipliers: Vec


def minimum(model: Approximation, excess: Vec, start: Vec, largest: float) -> Minimum:
    """With `excess + changes <= 0` for each constraint. One that cannot be met has the `largest`
    multiplier, so that its violation is minimized."""

    def slope(multipliers: Vec) -> Vec:
        return excess + model.changes(model.step(multipliers))[1:]

    y = np.clip(start, 0, largest)
    gradient = slope(y)
    for _ in range(_MAX_NEWTON):
        free = ~(((y <= 0) & (gradient <= 0)) | ((y >= largest) & (gradient >= 0)))
        if not abs(gradient[free]).max(initial=0) > 1e-13:
            break
        direction = _ascent(model.dual_curvature(y, model.step(y)), gradient, y, free, largest)
        room = np.where(direction > 0, largest - y, -y) / direction
        longest = room[direction != 0].min(initial=np.inf)

        def moved(t: float, y: Vec = y, direction: Vec = direction, room: Vec = room) -> Vec:
            wall = np.where(direction > 0, largest, 0)
            return np.where((direction != 0) & (t >= room), wall, y + t * direction)

        length, rise = min(1.0, longest), gradient @ direction
        if not rise > 0:
            break
        while (left := (gradient := slope(moved(length))) @ direction) > rise / 2:
            if length >= longest:
                break
            length = min(8 * length, longest)
        if left < -rise / 10:
            along = lambda t, d=direction, moved=moved: slope(moved(t)) @ d  # noqa: E731
            length = brentq(along, 0, length, xtol=1e-300, rtol=1e-3, disp=False)
            gradient = slope(moved(length))
        if ((new := moved(length)) == y).all():
            break
        y = new
    return Minimum(model.step(y), y)


def _ascent(curvature: Vec, gradient: Vec, y: Vec, free: Vec, largest: float) -> Vec:
    """Newton's direction. A ridge keeps it finite where no parameter is free to respond."""
    ridge = 1e-12 * np.diag(curvature) + 1e-3 * abs(gradient[free]).max() / (1 + y)
    matrix, free = curvature + np.diag(ridge), free.copy()
    while True:
        direction = np.zeros_like(y)
        direction[free] = np.linalg.solve(matrix[np.ix_(free, free)], gradient[free])
        outward = ((y <= 0) & (direction < 0)) | ((y >= largest) & (direction > 0))
        if not outward.any():
            return direction
        free &= ~outward
