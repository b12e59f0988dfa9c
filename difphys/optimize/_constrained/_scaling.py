"""The sizes of the parameters, the objective and the constraints, found from their derivatives.

Each changes with the unit of what it measures, so that no unit changes a step.
"""

from typing import NamedTuple

import jax
import numpy as np

from difphys import tolerances as tol
from difphys.base import PyTree
from difphys.optimize._constrained._local import Matrices, Metric, Products
from difphys.optimize._constrained._program import Evaluated, Vec
from difphys.optimize._kernels import raveled, unraveled
from difphys.optimize._scales import find_scales

_FADE = 0.5  # in each step, of the length that a parameter has had
_ALIKE = 10.0  # within this factor, scales that come from random probes count as one
_PROBES, _POWERS, _MAX_GROUPS = 6, 2, 8


class Scales(NamedTuple):
    lengths: Vec  # a large step in each parameter; zeros before the first are known
    least: Vec  # below which a length does not fade
    size: float  # of the `Metric`
    level: float  # what a large step changes the objective by
    units: Vec  # and each constraint
    spreads: Vec  # the same, with the effect that the other rows of a field add to its penalty

    @classmethod
    def unknown(cls, x: PyTree, zero: PyTree, rows: PyTree) -> "Scales":
        """From zeros of each shape."""
        return cls(x, x, zero, zero, rows, rows)


def rescaled(local: Products, old: Scales) -> Scales:
    at = local.at
    if isinstance(local, Matrices):
        hessian = (
            at.matrices(at.of_objective)[0] if local.lagrangian is not at.of_objective else None
        )
        return _of_few(local, local.hessian if hessian is None else hessian, old)
    lengths = old.lengths if old.lengths.all() else _field_lengths(at)
    return _of_many(at, _limited(at, np.maximum(lengths, _leaf_sizes(at, lengths))), old)


def _gaps(at: Evaluated) -> Vec:
    """From each constraint's nearer limit."""
    rows = at.program.rows
    gaps = np.minimum(abs(at.values - rows.lower), abs(at.values - rows.upper))
    return np.where(np.isfinite(gaps), gaps, 0)


def _limited(at: Evaluated, lengths: Vec) -> Vec:
    widths = at.program.upper - at.program.lower
    lengths = np.where(at.program.positive | ~((lengths > 0) & np.isfinite(lengths)), 1, lengths)
    return np.where(widths > 0, np.minimum(lengths, widths), lengths)


def _finished(at: Evaluated, metric: Metric, level: float, units: Vec, old: Scales) -> Scales:
    """A constraint without slope or gap gets the unit that a finite step shows."""
    lengths, program = metric.lengths, at.program
    units = np.maximum(units, _gaps(at))
    if not units.all() and not old.units.all():
        step = np.random.default_rng(0).uniform(0.5, 1, len(lengths)) * lengths
        step = np.where(at.x + step <= program.upper, step, -step)
        change = abs(program.at(program.params(at.x + step)).values - at.values)
        old = old._replace(units=np.where(change > 0, change, 1))
    units = np.where(units > 0, np.maximum(units, program.eps**tol.FAINT * old.units), old.units)
    least = old.least if old.least.all() else program.eps**tol.FAINT * lengths
    level = level if level > 0 else old.level or abs(at.objective) or 1.0
    return Scales(lengths, least, metric.size, level, units, units)


def _normalized(at: Evaluated, lengths: Vec, default: float) -> Metric:
    """An inner product's size is that of its steepest descent, at the height of the lengths."""
    metric = Metric(at.program, lengths)
    if metric.is_diagonal:
        return Metric(at.program, lengths, default)
    step = metric.solve(at.of_objective.gradient)
    step = step / abs(step / lengths).max() if step.any() else lengths
    return Metric(at.program, lengths, step @ metric.times(step))


def _of_few(local: Matrices, hessian: Vec, old: Scales) -> Scales:
    at, movable = local.at, local.at.program.lower < local.at.program.upper
    if Metric(at.program, old.lengths).is_diagonal:
        lengths = _own_lengths(local, hessian, old)
    else:
        lengths = old.lengths if old.lengths.all() else _field_lengths(at)
        lengths = np.maximum(lengths, _leaf_sizes(at, lengths))
    metric = _normalized(at, _limited(at, lengths), 1.0)
    # Steps that are orthonormal in the metric.
    basis = np.linalg.inv(np.linalg.cholesky(metric.matrix)) * metric.lengths * movable
    level = np.linalg.norm(basis @ local.gradient) + abs(basis @ hessian @ basis.T).max() / 2
    return _finished(at, metric, level, np.linalg.norm(local.jacobian @ basis.T, axis=1), old)


def _own_lengths(local: Matrices, hessian: Vec, old: Scales) -> Vec:
    """Each parameter's size. One near zero gets the step that changes some function as much as
    that function's terms are large, and one far from zero the step that curvature allows."""
    at, x = local.at, abs(local.at.x)
    slopes, bends = abs(np.vstack([local.gradient, local.jacobian])), abs(np.diag(hessian))
    sizes = np.where(at.program.positive, 1, x)
    terms = slopes @ sizes + np.append(abs(at.objective) + sizes @ abs(hessian) @ sizes, _gaps(at))

    def positive(values: Vec, otherwise: float) -> Vec:
        return np.where((values > 0) & np.isfinite(values), values, otherwise)

    natural = positive(terms[:, None] / slopes, np.inf).min(axis=0)
    natural = np.minimum(natural, positive(np.sqrt(terms[0] / bends), np.inf))
    natural = np.minimum(natural, positive(slopes[0] / bends, np.inf) if not terms[0] else np.inf)
    if old.lengths.all():
        lengths = np.maximum(np.minimum(natural / 10, old.lengths), _FADE * old.lengths)
    else:
        lengths = np.where(x > 0, np.minimum(natural / 10, 1e6 * x), positive(natural, 0))
    energy = abs(at.objective) + np.fmin(slopes[0] ** 2 / bends, slopes[0] * sizes).sum()
    needed = positive(at.violation[:, None] / slopes[1:], 0).max(axis=0, initial=0)
    allowed = 10 * np.maximum(positive(np.sqrt(energy / bends), np.inf), needed)
    allowed = np.maximum(allowed, np.maximum(_FADE * old.lengths, at.program.eps**tol.SLIGHT * x))
    return np.maximum(np.minimum(np.maximum(x, lengths), allowed), old.least)


def _by_leaf(at: Evaluated, function: PyTree, values: Vec) -> Vec:
    ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(at.params)])[:-1]
    parts = (part for part in np.split(values, ends) if len(part))
    return np.concatenate([np.broadcast_to(function(part), part.shape) for part in parts])


def alike(scales: Vec, factor: float) -> Vec:
    """With their median in place of those that are unknown, or within this factor of it."""
    usable = (scales > 0) & np.isfinite(scales)
    middle = np.median(scales[usable]) if usable.any() else 0.0
    return np.where(~usable | (abs(np.log(scales / middle)) < np.log(factor)), middle, scales)


def _leaf_sizes(at: Evaluated, lengths: Vec) -> Vec:
    """The lengths, grown to the size of their leaves."""
    return lengths * _by_leaf(at, lambda part: np.sqrt(np.mean(part**2)), at.x / lengths)


def _field_lengths(at: Evaluated) -> Vec:
    """For many parameters: the width of close bounds; or else from the objective's curvature,
    one for all entries of a leaf that are alike."""
    program, sizes = at.program, _by_leaf(at, np.max, abs(at.x))
    widths = program.upper - program.lower
    known = program.positive | (widths <= _ALIKE**2 * sizes)
    if known.all():
        return _limited(at, widths)

    def product(scale: PyTree, v: PyTree) -> PyTree:
        scale, v = raveled(scale), raveled(v)
        return unraveled(
            scale * at.product(at.of_objective, scale * v, np.zeros_like)[0], at.params
        )

    rough = unraveled(_limited(at, np.where(at.x != 0, abs(at.x), sizes)), at.params)
    factor = _ALIKE if Metric(program, sizes).is_diagonal else np.inf
    found = raveled(find_scales(product, rough, rough))
    scales = _by_leaf(at, lambda part: alike(part, factor), found)
    curved = (scales > 0) & ~known
    if curved.any():
        descent = curved * at.of_objective.gradient * scales**2
        bend = descent @ at.product(at.of_objective, descent, np.zeros_like)[0]
        descent *= descent @ at.of_objective.gradient / abs(bend) if bend else 0
        steps = np.array([at.x, descent])[:, curved] / scales[curved]
        energy = np.mean(steps**2, axis=1).max() or abs(at.objective) / curved.sum() or 1.0
        sizes = np.where(curved, np.sqrt(energy) * scales, sizes)
    return _limited(at, np.where(known | (np.isfinite(widths) & (sizes == 0)), widths, sizes))


def _of_many(at: Evaluated, lengths: Vec, old: Scales) -> Scales:
    """Random steps give the rows' sizes beside each other, and the power method that of each
    constraint as a whole."""
    program, random = at.program, np.random.default_rng(0)
    movable, metric = program.lower < program.upper, _normalized(at, lengths, len(lengths))
    gradient = movable * at.of_objective.gradient

    def unit(step: Vec) -> Vec:
        return step / np.sqrt(step @ metric.times(step))

    noises = random.standard_normal((_PROBES, len(lengths)))
    probes = [unit(movable * metric.solve(noise / lengths)) for noise in noises]
    step = unit(movable * metric.solve(gradient)) if gradient.any() else probes[0]
    bend = step @ at.product(at.of_objective, step, np.zeros_like)[0]
    rows = np.sqrt(np.mean([at.pushed(probe) ** 2 for probe in probes], axis=0))
    owner = program.rows.owner * (len(program.rows.like) <= _MAX_GROUPS)
    counts = np.ones_like(rows)
    for group in (owner == number for number in np.unique(owner)):
        if (seen := group & (rows > 0)).any():
            rows[seen] = alike(rows[seen], _ALIKE**0.5)
            w, largest = seen * random.uniform(0.5, 1.5, len(rows)), 0.0
            inverse = np.where(seen, 1 / rows, 0)
            for _ in range(_POWERS if seen.sum() > 1 else 1):
                pulled = movable * at.pulled(0.0, inverse * w / np.linalg.norm(w)).gradient
                w = inverse * at.pushed(movable * metric.solve(pulled))
                largest = float(np.linalg.norm(w))
            counts[group] = seen.sum()
            rows[group] *= np.sqrt(largest / seen.sum())
    new = _finished(at, metric, metric.dual_norm(gradient) + abs(bend) / 2, rows, old)
    return new._replace(spreads=new.units * np.sqrt(counts))
