"""A sample's frames, averaged over bins of pixels and runs of frames, as a `Problem`."""

import copy
import math
from typing import Self

import numpy as np

from difphys.applications.frap import _curve
from difphys.applications.frap._bins import Cells, Window
from difphys.applications.frap._filters import blur, quotient, spread
from difphys.applications.frap._recovery import Camera, Medium, Params, evolution, observe
from difphys.applications.frap._sample import Sample
from difphys.applications.frap._schedule import make_schedule, projection
from difphys.base import AnyArray, PyTree, Scalar, kernel
from difphys.core import LeastSquares, Prior, Problem

_MAX_ROWS = 40
_TOLERANCE = 1e-4  # of the time integration, relative to the bleach's depth
_RANGE = math.log(1e4)  # of the diffusivity on either side of the start
# Of the first frame beyond the window, in units of a bin's noise. The frames still outweigh that
# wherever it matters, and a looser guess would only slow the fit.
_LOOSEST = 10.0
_FREE = 10.0
_MOST_BOUND = math.log(1e3)  # of k_on over k_off, and of its reciprocal
# With binding, the data may say this much less of a rate. CG copes with a few curvatures that are
# guessed too low, and overlooks those that are guessed too high.
_FAINTEST = 1e-2
_POINTS = 4  # at which the mean of a run of frames is taken
_LEAST_MOBILE = 0.01
_VAGUE = 1e-2  # a precision that only keeps the curvature regular
# No bin is trusted beyond this fraction of the brightness, which is about the model's own error.
LEAST_NOISE = 3e-4


class Binned:
    """Intensities are relative to the mean of the reference.

    Attributes:
        pixels: the number of usable ones in each bin.
        frames, reference: their means.
        data: the reference, and then the mean of each run of frames.
        counts: how many pixels each datum averages.
        weights: one over each datum's variance.
        closed: whether nothing crosses the image's edge.
        start: parameters to start from.
    """

    def __init__(self, sample: Sample, fine: bool, closed: bool, binding: bool = False):
        self.sample, self.closed, bleach = sample, closed, sample.bleach
        self.window = window = Window.around(bleach.area, bleach.radius, sample.spacing, fine)
        usable = sample.usable[window.pixels]
        self.pixels = window.sums(usable)
        self.unit = float(sample.reference[window.pixels][usable].mean())
        self.reference = self._bin(sample.reference[window.pixels] * usable)
        self.frames = np.stack(
            [self._bin(sample.signal(f, window.pixels)) for f in range(len(sample.times))]
        )
        self.area = quotient(window.sums(bleach.area[window.pixels] & usable), self.pixels)
        self.distance = quotient(window.sums(sample.distance[window.pixels] * usable), self.pixels)
        self.radius = bleach.radius / (sample.spacing * window.block)  # in bins, along each axis

        runs = _runs(len(self.frames))
        self.averaging = runs / runs.sum(axis=1, keepdims=True)
        self.data = np.concatenate([[self.reference], np.tensordot(self.averaging, self.frames, 1)])
        self.counts = np.multiply.outer(np.append(sample.references, runs.sum(axis=1)), self.pixels)
        self.weights = self._first_weights()

        # The free species is faster than the effective one, as if it had more time.
        span = np.append(sample.times, [_FREE * sample.times[-1]] * binding)
        self._schedule = make_schedule(span, "exact", _TOLERANCE)
        self._nodes = _nodes(sample.times, runs)
        self._rates, self._projection = projection(self._schedule)
        gains = self._far_gains()
        guess = _curve.rough_diffusivity(sample.times, self.in_area(self.frames) / gains, bleach)
        reach = 4 * math.sqrt(guess * span[-1])
        self.cells = Cells.around(window, reach, sample.spacing, sample.inside.shape)
        initial, self._initial_precision = self._first_frame()
        gains = self.averaging @ gains
        self.start = Params(
            np.log([guess]), initial, gains / gains[0], np.zeros(0), np.array(0.9), np.array(0.0)
        )

    def _bin(self, cropped: np.ndarray) -> np.ndarray:
        return quotient(self.window.sums(cropped), self.pixels) / self.unit

    def in_area(self, images: np.ndarray) -> np.ndarray:
        """The mean of each binned image over the bleached area."""
        return np.tensordot(images, self.area * self.pixels, self.area.ndim)

    def _far(self) -> np.ndarray:
        present = self.pixels > 0
        return present & (self.distance >= np.quantile(self.distance[present], 0.7))

    def _far_gains(self) -> np.ndarray:
        far = self._far()
        totals = self.frames[:, far] @ self.pixels[far]
        return np.maximum(totals / (self.reference[far] @ self.pixels[far]), 1e-3)

    def _first_weights(self) -> np.ndarray:
        """From the roughness of the change between the last two rows."""
        present, counts = self.pixels > 0, self.counts[-2:]
        change = (self.data[-1] - self.data[-2]) * np.sqrt(quotient(counts.prod(0), counts.sum(0)))
        noise = spread(np.diff(change)[present[..., 1:] & present[..., :-1]]) / math.sqrt(2)
        return self.weigh(np.full(self.data.shape, noise**2))

    def weigh(self, pixel_variance: np.ndarray) -> np.ndarray:
        weights = quotient(self.counts, pixel_variance + LEAST_NOISE**2 * self.counts)
        if not self.sample.references:
            # A smooth surface misses the sample's texture, which shows away from the bleach.
            far = self._far()
            ratio = self.data[1:6, far].mean(axis=0) / self.reference[far]
            weights[0] = (self.pixels > 0) / (np.var(ratio / ratio.mean()) + LEAST_NOISE**2)
        return weights

    def _first_frame(self) -> tuple[np.ndarray, np.ndarray]:
        """A guess of the concentration, and its precision. Outside the window that is all there
        is to go by, and it is the less sure the more was bleached there."""
        sample, level = self.sample, self.sample.bleach.level
        images = (sample.signal(0), sample.reference * sample.usable)
        first, reference = (blur(self.cells.mean(image), 1) for image in images)
        guess = np.clip(quotient(first, reference, level), 0, 2 * level)
        noise = np.median(self.weights[1][self.pixels > 0]) ** -0.5
        precision = (np.minimum(np.abs(guess - level), _LOOSEST * noise) + noise) ** -2.0
        guess -= (guess - level) / (1 + ((guess - level) / (2 * noise)) ** 2)
        core = self.cells.core
        seen = self.reference**2 * self.weights[1] > 25
        guess[core] = np.where(seen, quotient(self.data[1], self.reference), guess[core])
        precision[core] = np.where(seen, 1e-2, 10) / level**2
        return guess, precision

    def camera(self, each_frame: bool = False) -> Camera:
        times, shares = self._nodes
        if each_frame:
            times, shares = self.sample.times[:, None], np.ones((len(self.frames), 1))
        shift = self._schedule.shift
        return Camera(
            self.data, self.weights, self._rates * shift, times / shift, shares, self._projection
        )

    def each_frame(
        self, states: AnyArray, params: Params
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The model's brightness in each bin, and each frame's gain and concentration."""
        camera = self.camera(each_frame=True)
        brightness, concentration = map(np.asarray, _each(states, params, self.camera(), camera))
        model = brightness * concentration[self.cells.core]
        weighted, axes = self.pixels * model, tuple(range(1, model.ndim))
        gains = np.sum(weighted * self.frames, axes) / np.sum(weighted * model, axes)
        return brightness, gains, concentration

    def likely_delay(self) -> float:
        return float(min(self.sample.longest_delay, self.sample.times[1]) / self._schedule.shift)

    def seconds(self, delay: Scalar) -> float:
        return float(delay * self._schedule.shift)

    def with_binding(self, ratio: float, release: float) -> Self:
        """To be fitted from `k_on / k_off` and `k_off`."""
        other = copy.copy(self)
        other.start = self.start._replace(binding=np.log([ratio, self.seconds(release)]))
        return other

    def predict(self, states: AnyArray, params: Params) -> np.ndarray:
        """The model's value for each datum."""
        return np.asarray(_observe(states, params, self.camera()))

    def noisier(self, params: Params) -> Params:
        """With as much noise again in the first frame's concentration as its fit has left there."""
        before, first = self.weights[:2] * self.reference**2
        precision = self._initial_precision[self.cells.core] + quotient(
            before * first, before + first
        )
        initial, noise = np.array(params.initial), np.random.default_rng(0).normal(size=first.shape)
        initial[self.cells.core] += noise / np.sqrt(precision) * (first > 0)
        return params._replace(initial=initial)

    def with_data(self, data: np.ndarray) -> Self:
        other = copy.copy(self)
        other.data = data
        return other

    def loss(self, predicted: np.ndarray) -> float:
        return float(np.sum(self.weights * (self.data - predicted) ** 2) / 2)

    def medium(self, fractions: np.ndarray | None) -> Medium:
        volumes, conductances, shared = self.cells.geometry(self.sample.inside, self.closed)
        volumes = np.where(volumes > 0, volumes, volumes.max())
        return Medium(volumes, conductances, shared, fractions, self._schedule)

    def problem(
        self,
        fractions: np.ndarray | None,
        mobile: float | None,
        delay: float | None,
        prior: Prior | None,
    ) -> Problem:
        """For a diffusivity in each region or, with a `prior` and no `fractions`, in each bin.

        `mobile` and `delay` are the mobile fraction and the delay if they are known.
        What is known of the other parameters counts as data, so the prior can be weighed alone.
        """
        center = self.start.log_diffusivity[0]
        longest = self.sample.longest_delay / self._schedule.shift if delay is None else delay
        binds = self.start.binding
        room = np.array([_MOST_BOUND, _RANGE])[: len(binds)]
        lower = Params(
            center - _RANGE, -np.inf, -np.inf, binds - room, mobile or _LEAST_MOBILE, delay or 0.0
        )
        upper = Params(center + _RANGE, np.inf, np.inf, binds + room, mobile or 1.0, longest)
        precision = Params(0.0 if prior else _VAGUE, self._initial_precision, *[_VAGUE] * 4)
        known = self.data, self.start._replace(log_diffusivity=center)
        return Problem(
            evolution(self.medium(fractions)),
            LeastSquares(_with_params, known, weight=(self.weights, precision), args=self.camera()),
            prior,
            (lower, upper),
            inner_product=self._curvatures(fractions),
        )

    def information(self) -> np.ndarray:
        """For each bin, how far its change in time exceeds the noise, as a sum of squares."""
        gains = self.start.gains.reshape(-1, *[1] * self.pixels.ndim)
        rows, weights = self.data[1:] / gains, self.weights[1:]
        change = rows - quotient(np.sum(weights * rows, 0), weights.sum(0))
        return np.sum(weights * blur(change, (0, *np.ones(self.pixels.ndim))) ** 2, axis=0)

    def steepness(self) -> np.ndarray:
        """The same for its slope from bin to bin, by which fine detail of a map shows."""
        gains = self.start.gains.reshape(-1, *[1] * self.pixels.ndim)
        sigma = (0, *np.full(self.pixels.ndim, 1.5))
        reference = blur(self.reference * self.pixels, sigma[1:])
        ratio = quotient(blur(self.data[1:] * self.pixels / gains, sigma), reference)
        squares = sum(slope**2 for slope in np.gradient(ratio, axis=tuple(range(1, ratio.ndim))))
        return np.sum(self.weights[1:] * squares, axis=0) * self.reference**2

    def _curvatures(self, fractions: np.ndarray | None) -> Params:
        """Rough diagonal entries of the Gauss-Newton matrix, which precondition it."""
        squares = self.weights * self.reference**2
        core, information = self.cells.core, self.information()
        initial = self._initial_precision + np.median(squares[1][self.pixels > 0]) / 10
        initial[core] = self._initial_precision[core] + squares[:2].sum(axis=0)
        by_row = np.sum(self.weights * self.data**2, tuple(range(1, squares.ndim)))[1:]
        if fractions is None:
            local = self.steepness()
        else:
            local = np.tensordot(fractions[core], information, self.pixels.ndim) / 4
        total = information.sum() + 1
        binding = np.full(len(self.start.binding), total * _FAINTEST)
        local = local * (_FAINTEST if len(binding) else 1)
        return Params(local + _VAGUE, initial, by_row / 4 + 1, binding, total / 2, total / 100)


_observe = kernel(observe)


@kernel
def _each(states: AnyArray, params: Params, rows: Camera, frames: Camera) -> tuple[PyTree, PyTree]:
    return rows.parts(states, params)[0], frames.concentration(states, params)


def _with_params(states: AnyArray, params: Params, camera: Camera) -> tuple[PyTree, Params]:
    return observe(states, params, camera), params


def _nodes(times: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few times for each run, and weights with which they give the mean over its frames."""
    nodes, shares = np.zeros((2, len(runs), _POINTS))
    for row, own in enumerate(times[run > 0] for run in runs):
        count = min(len(own), _POINTS)
        chosen = own[np.linspace(0, len(own) - 1, count).round().astype(int)]
        powers = [np.vander((t - own[0]) / (np.ptp(own) or 1), count) for t in (chosen, own)]
        nodes[row, :count], shares[row, :count] = (
            chosen,
            np.linalg.solve(powers[0].T, powers[1].mean(0)),
        )
    return nodes, shares


def _runs(count: int) -> np.ndarray:
    """Which frames make each row. Early frames, which change fastest, stay alone."""
    rows = min(count, _MAX_ROWS)
    steps = np.arange(rows + 1)
    bounds = steps + np.floor((count - rows) * (steps / rows) ** 3)
    return 1.0 * ((bounds[:-1, None] <= np.arange(count)) & (np.arange(count) < bounds[1:, None]))
