"""Fits the steady gradient to an image: a search on a coarse mesh, then a fit with intervals."""

import dataclasses
import math

import numpy as np
from jax import Array

from difphys.applications.chemokine import _models as models
from difphys.applications.chemokine._intervals import unbounded
from difphys.applications.chemokine._models import NAMES
from difphys.applications.chemokine._notes import notes_on
from difphys.applications.chemokine._outcome import Fit
from difphys.applications.chemokine._pixels import Pixels, Range, ranges, screen
from difphys.applications.chemokine._tissue import Tissue, check_length
from difphys.base import AnyArray, PyTree, Scalar, kernel
from difphys.core import Problem, Steady
from difphys.inference import multistart, profile
from difphys.optimize import GaussNewton, Method, Monitor, Result, minimize
from difphys.optimize.flow import Flow

_SEARCH_CELLS, _SEARCH_PIXELS = 48**2, 128**2
_FIT_CELLS, _FIT_PIXELS = 160**2, 1024**2
_REFERENCE_CELLS = 400**2
_FIT_RESOLUTION, _REFERENCE_RESOLUTION = 4, 20  # cells per decay length
_CORRECTIONS, _SETTLED = 6, 1e-3


def fit(
    image: AnyArray,
    sources: AnyArray,
    pixel_size: float,
    *,
    saturation: float | None = None,
    num_starts: int = 20,
    seed: int = 0,
    method: Method | None = None,
    max_steps: int = 200,
    progress: bool | Monitor = False,
) -> Fit:
    """Estimate the five parameters of the steady model, with 95 % intervals.

    Args:
        image: intensities in any unit, as (rows, columns).
        sources: shaped like it: whether a pixel lies in a vessel, or the fraction that does.
        pixel_size: in micrometers.
        saturation: the intensity from which on pixels are left out; by default detected.
        num_starts, seed, progress: as for `difphys.multistart`.
        method: of the search; by default `Flow()`.
        max_steps: the limit on steps in each fit, unless the `method` has its own.
    """
    pixel_size = float(check_length("pixel size", pixel_size))
    pixels = screen(image, sources, saturation)
    starts, bounds = ranges(pixels, pixel_size)
    area = pixels.image.size * pixel_size**2

    def cell_size(wanted: float, most: int) -> float:
        return max(wanted, math.sqrt(area / most))

    coarsest, monitor = cell_size(0, _SEARCH_CELLS), Monitor.of(progress)
    search = multistart(
        _Level(pixels, pixel_size, coarsest, _SEARCH_PIXELS, bounds).problem(),
        method=Flow(max_steps=max_steps) if method is None else method,
        ranges=starts,
        num_starts=num_starts,
        seed=seed,
        tolerance=1e-7,
        progress=monitor,
    )
    length = max(math.sqrt(search.best.params["diffusivity"]), pixel_size / 2)
    size = min(cell_size(length / _FIT_RESOLUTION, _FIT_CELLS), coarsest)
    finest = min(cell_size(length / _REFERENCE_RESOLUTION, _REFERENCE_CELLS), size / 2)
    with monitor.line("Refining the best fit"):
        level = _Level(pixels, pixel_size, size, _FIT_PIXELS, bounds)
        reference = Tissue(pixels.sources, pixel_size, finest)
        # The decrease is relative to an objective that grows with the number of pixels.
        newton = GaussNewton(min_decrease=1e-5 / level.used.size, max_steps=max_steps)
        problem, result, predicted = _corrected_fit(
            level, reference, search.best.params, newton, monitor.quiet()
        )
    curves = unbounded(profile(problem, result, newton, reach=1e12, progress=progress))
    intervals = {name: curves[name].interval for name in NAMES}
    parameters = {name: float(result.params[name]) for name in NAMES}
    outcome = Fit(
        parameters, intervals, predicted, pixels, pixel_size, finest, (), search, result, curves
    )
    return dataclasses.replace(outcome, notes=tuple(notes_on(outcome, level.stride)))


class _Level:
    """A mesh, and the evenly spread pixels that are fitted on it."""

    def __init__(self, pixels: Pixels, pixel_size: float, cell: float, most: int, bounds: Range):
        self.stride = math.ceil(math.sqrt(pixels.used.sum() / most))
        while self.stride > 1 and self.sampled(pixels.used).sum() < most / 8:
            self.stride -= 1  # the usable pixels lie in a pattern, such as every other row
        self.tissue = Tissue(pixels.sources, pixel_size, cell, stride=self.stride)
        self.image, self.used = self.sampled(pixels.image), self.sampled(pixels.used)
        self.bounds = bounds

    def sampled(self, image: np.ndarray) -> np.ndarray:
        return image[:: self.stride, :: self.stride]

    def problem(self, correction: Scalar = 1) -> Problem:
        return models.problem(self.tissue, self.image * correction, self.used, self.bounds)


def _corrected_fit(
    level: _Level, reference: Tissue, params: PyTree, method: Method, monitor: Monitor
) -> tuple[Problem, Result, np.ndarray]:
    """Defect correction: the data take on the error that the mesh has beside a finer one.

    The production rests on a slight curvature of the signal, and so needs a fine mesh. This way
    that mesh is only solved on, a few times, and every fit runs on the coarse one.
    """
    fine = models.steady(reference).prepare(params)
    predicted = np.asarray(_image(fine, params, reference))
    for _ in range(_CORRECTIONS):
        own = _image(models.steady(level.tissue).prepare(params), params, level.tissue)
        problem = level.problem(np.asarray(own) / level.sampled(predicted))
        result = minimize(problem, params, method, progress=monitor)
        change = max(abs(math.log(result.params[name] / params[name])) for name in NAMES)
        params = result.params
        predicted = np.asarray(_image(fine, params, reference))
        if change < _SETTLED or not result.converged:
            break
    return problem, result, predicted


@kernel
def _image(model: Steady, params: PyTree, tissue: Tissue) -> Array:
    return models.intensity(model(params), params, tissue)
