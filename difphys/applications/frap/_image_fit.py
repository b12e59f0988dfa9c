"""Fits the frames of a microscope, and says how far the answer can be trusted."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

import numpy as np
from jax.typing import ArrayLike

from difphys.applications.frap._binding import Binding, describe
from difphys.applications.frap._binned import Binned
from difphys.applications.frap._curve import Curve, half_time
from difphys.applications.frap._estimate import (
    QUANTILE,
    Estimator,
    Tradeoff,
    estimates,
    gauss_newton,
)
from difphys.applications.frap._filters import quotient
from difphys.applications.frap._map import Map, Prior, fit_map
from difphys.applications.frap._misfit import Structure, structure
from difphys.applications.frap._regions import MAX_RELATIVE_ERROR, ScalarRegion
from difphys.applications.frap._sample import Boundary, Sample, as_stack, prepare
from difphys.base import AnyArray
from difphys.errors import ConvergenceWarning, InputError
from difphys.grid import nearest_known
from difphys.optimize import Monitor, Result, Verdict

MAX_REGIONS = 50
# Gains in the negative log likelihood. A fit that starts near its answer gains little per step
# while it is still a part of a standard error away; beside a map, that does not matter.
_NEGLIGIBLE, _NEGLIGIBLE_BESIDE_MAP = 0.002, 0.05
_MAX_KRYLOV = 60, 300  # without binding, and with it
_SLIVER = 0.02  # of the sample
_CONTRADICTED = 0.05  # of the bleach's depth: a residual this large refutes the model
_LEAST_RADIUS = 2.0  # bins


class Model(NamedTuple):
    """The fitted brightness of each bin, and each frame's gain and concentration in the cells."""

    brightness: np.ndarray
    gains: np.ndarray
    concentration: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class ImageFit(Verdict):
    """The outcome of `fit_images`. Errors are standard errors.

    Attributes:
        regions: an estimate for each region, in the order of the labels.
        intervals: the 95 % interval of each region's diffusivity.
        mobile_fraction, mobile_fraction_std: the error is zero if the fraction was held.
        mobile_fraction_interval: its 95 % interval. A hidden delay extends the intervals to one
            side, and so they are narrower than the errors make them.
        binding: the rates, if they were asked for. `regions` then has the free diffusivity, which
            is NaN if no binding was seen.
        delay: seconds from the bleach to the first frame, if the frames show any; else zero.
        delay_error: the part of `mobile_fraction_std` that is for a delay which they cannot show.
        tradeoff: fits with the mobile fraction held at other values.
        map: the coefficient in each pixel, if it was asked for.
        curve: the classical recovery curve, with the model's.
        structure: how far the residual is from noise. The errors allow for it.
        notes: reasons to be careful with the result.
        sample: what was made of the images: bleach frame, outline, reference and more.
        result: from `minimize`, for the last fit.
    """

    regions: tuple[ScalarRegion, ...]
    intervals: tuple[tuple[float, float], ...]
    mobile_fraction: float
    mobile_fraction_std: float
    mobile_fraction_interval: tuple[float, float]
    binding: Binding | None
    delay: float
    delay_error: float
    tradeoff: tuple[Tradeoff, ...] = dataclasses.field(repr=False)
    map: Map | None
    curve: Curve = dataclasses.field(repr=False)
    structure: Structure
    notes: tuple[str, ...]
    sample: Sample = dataclasses.field(repr=False)
    result: Result = dataclasses.field(repr=False)
    _binned: Binned = dataclasses.field(repr=False)
    _model: Model = dataclasses.field(repr=False)

    def predicted(self) -> Iterator[np.ndarray]:
        """The model's image for each frame of the series, in the camera's units."""
        sample, cells = self.sample, self._binned.cells
        yield from [sample.dark + sample.reference] * sample.first
        filled = nearest_known(cells.geometry(sample.inside, self._binned.closed)[0] > 0)
        for gain, concentration in zip(self._model.gains, self._model.concentration, strict=True):
            seen = np.where(sample.inside, cells.to_pixels(concentration[filled]), 1)
            yield sample.dark + gain * sample.reference * seen


def fit_images(
    frames: ArrayLike,
    pixel_size: ArrayLike,
    *,
    dt: float | None = None,
    times: AnyArray = None,
    regions: AnyArray = None,
    mobile_fraction: float | None = None,
    map: Prior | bool = False,
    binding: bool = False,
    boundary: Boundary = "auto",
    tradeoff: bool = True,
    max_steps: int = 60,
    progress: bool | Monitor = False,
    **images: Any,
) -> ImageFit:
    """Estimate the diffusivity, in um^2/s, and the mobile fraction. Warns if not converged.

    Args:
        frames: (frames, rows, columns), or (frames, slices, rows, columns). They may start before
            the bleach.
        pixel_size: in micrometers; a number, (y, x) or (z, y, x).
        dt: the seconds between frames, if they are evenly spaced.
        times: otherwise those of all frames, or of the frames after the bleach.
        regions: an image of labels, for a coefficient in each. Pixels labelled 0 share one.
        mobile_fraction: its value, if it is known.
        map: True or "total-variation" for a map with sharp edges, "smooth" for a smooth one.
        binding: whether to fit the rates at which the molecules bind and are released, too.
        boundary: "closed" if nothing crosses the image's edge; "open" if the sample fills the
            field and goes on beyond it. By default an outline is looked for, and the frames decide.
        tradeoff: whether to fit with the mobile fraction held at other values too.
        max_steps: the limit on the steps of each fit.
        progress: whether to show a line of progress on a terminal.
        images: any of these:
            prebleach: an image from before the bleach, or several.
            dark: what the camera shows without light; a number, an image or several.
            mask: the pixels of the sample, whose outline nothing crosses.
            bleach: the pixels that were bleached; by default they are found.
            bleach_frame: the index of the first frame after the bleach; by default it is found.
            saturation: the camera's largest value; by default it is recognized.
    """
    prior = _check_options(mobile_fraction, map, boundary)
    if binding and (prior or regions is not None):
        raise InputError("Binding is fitted for the whole sample, without regions or a map.")
    sample = prepare(frames, pixel_size, dt, times, boundary=boundary, **images)
    binned = Binned(sample, bool(prior) or regions is not None, boundary == "closed", binding)
    labels, fractions = _fractions(regions, binned)
    negligible = _NEGLIGIBLE_BESIDE_MAP if prior else _NEGLIGIBLE
    method = gauss_newton(
        binned, negligible, max_steps=max_steps, max_krylov_iterations=_MAX_KRYLOV[binding]
    )
    whole = fractions.sum(axis=0, keepdims=True)
    estimator = Estimator(binned, whole if prior else fractions, mobile_fraction, method, progress)
    start = binned.start.log_diffusivity.repeat(1 if prior else len(labels))
    result = estimator.refit(estimator.fit(binned.start._replace(log_diffusivity=start)))

    if prior:
        mapped, fine, best = fit_map(estimator, result.params, prior, boundary == "auto")
        # A slow place passes for an immobile fraction unless the map is there to explain it.
        estimator = dataclasses.replace(estimator, fractions=fractions, delay=fine.delay)
        start = np.repeat(result.params.log_diffusivity, len(labels))
        result = estimator.fit(
            best.params._replace(log_diffusivity=start), float(best.params.mobile)
        )
    else:
        mapped, best = None, (result := estimator.select(result, boundary == "auto"))
    if binding and (bound := estimator.with_binding(result)):
        estimator, result = bound
        best = result
    return _conclude(estimator, labels, result, best, mapped, tradeoff and not binding, binding)


def _check_options(mobile: float | None, prior: Prior | bool, boundary: str) -> Prior | None:
    if mobile is not None and not 0 < mobile <= 1:
        raise InputError(f"The mobile fraction must be above 0 and at most 1, not {mobile:g}.")
    if boundary not in get_args(Boundary):
        raise InputError(f'The boundary is "auto", "open" or "closed", not {boundary!r}.')
    if isinstance(prior, bool):
        return "total-variation" if prior else None
    if prior not in get_args(Prior):
        raise InputError(f'The map\'s prior is "total-variation" or "smooth", not {prior!r}.')
    return prior


def _fractions(regions: ArrayLike, binned: Binned) -> tuple[list[int], np.ndarray]:
    """The labels, and the part of each cell's sample that each one covers."""
    inside, cells = binned.sample.inside, binned.cells
    if regions is None:
        return [1], np.ones((1, *binned.start.initial.shape))
    regions = as_stack(regions, inside.shape, "image of regions")[0]
    if regions.dtype.kind not in "uib" or regions.min() < 0:
        raise InputError("The regions' labels must be whole numbers, and not negative.")
    if not regions[inside].any():
        raise InputError("No region overlaps the bleached sample.")
    if np.mean(regions[inside] == 0) < _SLIVER:
        regions = regions[nearest_known(regions != 0)]
    labels = np.unique(regions).astype(int).tolist()
    if len(labels) > MAX_REGIONS + 1:
        raise InputError(f"There are {len(labels)} regions, and the limit is {MAX_REGIONS}.")
    parts = np.stack([cells.mean(inside & (regions == label)) for label in labels])
    return labels, quotient(parts, parts.sum(axis=0), 1 / len(labels))


def _conclude(
    estimator: Estimator,
    labels: list[int],
    result: Result,
    best: Result,
    mapped: Map | None,
    tradeoff: bool,
    binding: bool,
) -> ImageFit:
    """`result` is the fit for the regions, and `best` the map's if there is one."""
    binned, params = estimator.binned, result.params
    inflation = structure(binned, estimator.predict(result)).inflation
    covariance = estimator.covariance(params, inflation)
    shift, fitted = estimator.unseen_delay(result)
    values, errors = estimates(params), np.sqrt(covariance.diagonal())
    low = (values + np.minimum(shift, 0) - QUANTILE * errors).tolist()
    high = (values + np.maximum(shift, 0) + QUANTILE * errors).tolist()
    mobile_error, delay_error = float(errors[-1]), float(abs(shift[-1]) / QUANTILE)
    covariance += fitted * np.outer(shift, shift)
    rates = _rates(binned, values, covariance) if binding else None
    if rates:
        regions: tuple[ScalarRegion, ...] = (ScalarRegion(labels[0], *rates.diffusivity),)
        intervals = [rates.diffusivity.interval]
    else:
        relative = np.sqrt(covariance.diagonal()).tolist()
        regions = tuple(
            ScalarRegion(label, value, value * error, error < MAX_RELATIVE_ERROR)
            for label, value, error in zip(labels, np.exp(values).tolist(), relative, strict=False)
        )
        intervals = [
            (math.exp(a), math.exp(min(b, 100))) for a, b in zip(low[:-1], high, strict=False)
        ]
    profile = tradeoff and estimator.mobile is None and mapped is None and result.converged
    model = Model(*binned.each_frame(best.state, best.params))
    misfit = structure(binned, estimator.predict(best))
    final = best if result.converged else result
    if final.converged and misfit.notable and misfit.size > _CONTRADICTED:
        message = (
            f"Not converged: the model misses the frames by {misfit.size:.0%} of the bleach's "
            "depth. Check the bleach and the outline in the report, and look for binding, flow or "
            "a change of shape."
        )
        final = final.rejected(message)
    if not final.converged:
        warnings.warn(final.message, ConvergenceWarning, stacklevel=3)
    return ImageFit(
        regions=regions,
        intervals=tuple(intervals),
        mobile_fraction=float(params.mobile),
        mobile_fraction_interval=(max(low[-1], 0), min(high[-1], 1)),
        binding=rates,
        mobile_fraction_std=mobile_error + delay_error,
        delay=binned.seconds(best.params.delay),
        delay_error=delay_error,
        tradeoff=estimator.tradeoff(result, mobile_error) if profile else (),
        map=mapped,
        curve=_curve(binned, model),
        structure=misfit,
        notes=(*binned.sample.notes, *_notes(binned, regions, misfit, mapped, rates)),
        sample=binned.sample,
        result=final,
        _binned=binned,
        _model=model,
    )


def _rates(binned: Binned, values: np.ndarray, covariance: np.ndarray) -> Binding:
    """From the `estimates`, which lack the binding's if none was seen."""
    # With both rates adrift, the curvature says nothing true of the free diffusivity.
    if len(values) == 2 or covariance.diagonal()[1:3].min() > MAX_RELATIVE_ERROR**2:
        return describe(np.array([values[0], np.nan, np.nan]), np.diag([covariance[0, 0], 0, 0]))
    return describe(values[:3] - [0, 0, math.log(binned.seconds(1))], covariance[:3, :3])


def _curve(binned: Binned, model: Model) -> Curve:
    sample = binned.sample
    before = sample.bleach.level * binned.in_area(binned.reference)
    measured = binned.in_area(binned.frames) / model.gains / before
    fitted = binned.in_area(model.brightness * model.concentration[binned.cells.core])
    time = half_time(sample.times, measured)
    return Curve(sample.times, measured, fitted / before, time, sample.bleach.radius)


def _notes(
    binned: Binned,
    regions: tuple[ScalarRegion, ...],
    misfit: Structure,
    mapped: Map | None,
    rates: Binding | None,
) -> Iterator[str]:
    if rates:
        yield rates.statement()
    for region in () if rates else regions:
        if not region.identifiable:
            what = f"region {region.label}" if len(regions) > 1 else "the coefficient"
            yield (
                f"The data do not determine {what}: too little recovers there, or it recovers too "
                "fast or too slowly for these frames."
            )
    if misfit.notable:
        yield (
            f"The residual has structure that diffusion{' with binding' * bool(rates)} does not "
            "explain: "
            f"{100 * misfit.size:.2g} % of the bleach's depth, {misfit.power**0.5:.1f} times what "
            "noise would give. Look for a change of shape, binding, flow or uneven fading. The "
            "errors are widened for it, but the values may be biased by more."
        )
    if binned.radius[-2:].min() < _LEAST_RADIUS:
        yield "The bleached area is too narrow for the pixels or bins, so the result is rough."
    area = binned.sample.bleach.area
    if not binned.closed and any(area.take([0, -1], axis).any() for axis in (-2, -1)):
        yield (
            "The bleach reaches the image's edge, and what was bleached beyond it can only be "
            "estimated. The errors may be too small."
        )
    if mapped is not None and mapped.coverage < 0.5:
        yield f"The data determine the map in only {mapped.coverage:.0%} of the bleached area."
