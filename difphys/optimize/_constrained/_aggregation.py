"""Many inequalities as one for MMA, by the exponential method of multipliers.

A field of rows `c <= 0` becomes `log(sum(w * exp(P c))) / P <= 0`, with weights that sum to one.
Each step moves weight to the rows that are violated. Where the weights have settled, all rows that
have any are at their limit and the others below it, so the sharpness P leaves no bias. It grows
while a row is violated, and falls again when none is.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from difphys.core import ConstraintRows
from difphys.optimize._constrained._program import Evaluated, Vec
from difphys.optimize._constrained._scaling import alike

_MAX_APART = 10  # rows of one constraint that each get an adjoint solve
TOLERANCE = 1e-3  # of its scale, by which a joined row may exceed its limit
_FIRST, _GROWTH, _SHARPEST = 8.0, 1.01, 2000.0
_RATE = 0.1  # of the full update of the weights, in each step
_LEAST = -6.0  # the logarithm of the least weight, beside the largest; from there a row can return


def fields(rows: ConstraintRows) -> list[Vec]:
    """The rows of each constraint that are joined."""
    members = (
        np.flatnonzero((rows.owner == number) & (rows.lower < rows.upper) & _is_limited(rows))
        for number in range(len(rows.like))
    )
    return [own for own in members if len(own) > _MAX_APART]


def _is_limited(rows: ConstraintRows) -> Vec:
    return np.isfinite(rows.lower) | np.isfinite(rows.upper)


def apart(rows: ConstraintRows) -> Vec:
    """The other rows that have a limit."""
    return np.setdiff1d(np.flatnonzero(_is_limited(rows)), np.concatenate([[], *fields(rows)]))


def count_functions(rows: ConstraintRows) -> int:
    return len(apart(rows)) + len(fields(rows))


class Aggregation(NamedTuple):
    """The functions that MMA sees: the rows that stay apart, and then one for each field."""

    rows: ConstraintRows
    apart: Vec
    fields: list[Vec]
    scales: Vec
    logs: Vec  # of the weights
    sharpness: float

    @classmethod
    def of(cls, rows: ConstraintRows, scales: Vec, logs: Vec, sharpness: float) -> Self:
        return cls(rows, apart(rows), fields(rows), scales, logs, sharpness or _FIRST)

    @property
    def lower(self) -> Vec:
        return np.append(self.rows.lower[self.apart], np.full(len(self.fields), -np.inf))

    @property
    def upper(self) -> Vec:
        return np.append(self.rows.upper[self.apart], np.zeros(len(self.fields)))

    def violation(self, values: Vec) -> Vec:
        return abs(values - np.clip(values, self.lower, self.upper))

    def _excess(self, values: Vec) -> tuple[Vec, Vec]:
        """Over the nearer limit, and its derivative."""
        above, below = values - self.rows.upper, self.rows.lower - values
        return np.maximum(above, below) / self.scales, np.where(above > below, 1, -1) / self.scales

    def values(self, at: Evaluated) -> Vec:
        """With the objective first."""
        raised = self.logs + self.sharpness * self._excess(at.values)[0]
        joined = [
            (logsumexp(raised[f]) - logsumexp(self.logs[f])) / self.sharpness for f in self.fields
        ]
        return np.concatenate([[at.objective], at.values[self.apart], joined])

    def spread(self, at: Evaluated, weights: Vec) -> Vec:
        """Weights on its functions, as weights on the rows that give the same gradient."""
        result, (excess, slopes) = np.zeros_like(at.values), self._excess(at.values)
        result[self.apart] = weights[: len(self.apart)]
        for own, weight in zip(self.fields, weights[len(self.apart) :], strict=True):
            result[own] = weight * softmax((self.logs + self.sharpness * excess)[own]) * slopes[own]
        return result

    def reweighted(self, at: Evaluated) -> Self:
        logs, excess = self.logs.copy(), self._excess(at.values)[0]
        for own in self.fields:
            raised = logs[own] + _RATE * np.clip(self.sharpness * excess[own], -5, 5)
            logs[own] = np.maximum(raised - raised.max(), _LEAST)
        violated = any(excess[own].max() > TOLERANCE for own in self.fields)
        sharpness = self.sharpness * _GROWTH ** (1 if violated else -1)
        return self._replace(logs=logs, sharpness=float(np.clip(sharpness, _FIRST, _SHARPEST)))

    def scaled(self, at: Evaluated, ranges: Vec) -> Self:
        """A row's scale is its distance from its limit, or what a step changes it by."""
        scales, program = np.ones_like(at.values), at.program
        if not self.fields:
            return self._replace(scales=scales)
        step = np.random.default_rng(0).uniform(0, 0.02, len(ranges)) * ranges
        moved = program.at(
            program.params(at.x + np.where(at.x + step > program.upper, -step, step))
        )
        nearer = abs(at.values - self.rows.upper) < abs(at.values - self.rows.lower)
        limits = np.where(nearer, self.rows.upper, self.rows.lower)
        sizes = np.fmax(abs(at.values - limits), abs(moved.values - at.values))
        for own in self.fields:
            found = alike(sizes[own], 100)
            scales[own] = np.where(found > 0, found, 1)
        return self._replace(scales=scales)
