"""Reasons to be careful with the fit of an image."""

import numpy as np

from difphys.applications.chemokine._outcome import Fit
from difphys.applications.chemokine._pixels import Pixels
from difphys.inference import Profile

_MANY_EXCLUDED = 0.02
_MIN_RESOLUTION = 8  # cells per decay length
_MAX_CORRELATION = 0.3


def notes_on(fit: Fit, stride: int) -> list[str]:
    notes = _on_pixels(fit.pixels) + _on_profile(fit.profile)
    if fit.search.reached_best == 1:
        notes.append("Only one start reached the best fit, so more starts may find a better one.")
    resolution = fit.decay_length / fit.cell_size
    if resolution < _MIN_RESOLUTION and fit.profile["diffusivity"].identifiable:
        notes.append(
            f"The finest mesh has only {resolution:.1f} cells per decay length, which biases the "
            "fit. Crop the image around the vessels."
        )
    if stride > 1:
        notes.append(f"The image is large, so one pixel in {stride} x {stride} was fitted.")
    return notes + _on_residual(fit)


def _on_pixels(pixels: Pixels) -> list[str]:
    notes, finite, inside = [], np.isfinite(pixels.image), pixels.sources > 0.5
    on, off = pixels.image[finite & inside], pixels.image[finite & ~inside]
    if on.size and off.size and on.mean() < off.mean():
        notes.append("The image is darker on the sources than off them. Is the mask inverted?")
    if (share := np.mean(finite & ~pixels.used)) > _MANY_EXCLUDED:
        notes.append(
            f"{share:.0%} of the pixels are zero, negative or saturated. Unless they are a "
            "blanked region, leaving them out biases the fit."
        )
    return notes


def _on_profile(profile: Profile) -> list[str]:
    notes = []
    if vague := [name for name, curve in profile.curves.items() if not curve.identifiable]:
        notes.append(f"The image leaves an open interval for {_listed(vague)}.")
    if profile["production"].open_below and profile["diffusivity"].identifiable:
        notes[-1] += " Far from saturating the sugar, only production times binding shows."
    if unsure := [name for name, curve in profile.curves.items() if not curve.converged]:
        notes.append(f"The interval of {_listed(unsure)} is unsure: a fit along it failed.")
    if not profile.at_optimum:
        notes.append("The profiles found a better fit than this one. Try more starts.")
    return notes


def _on_residual(fit: Fit) -> list[str]:
    used = fit.pixels.used
    r = np.log(np.where(used, fit.pixels.image / fit.predicted, 1))
    pairs = (used[1:] & used[:-1]).sum() + (used[:, 1:] & used[:, :-1]).sum()
    neighbors = (np.sum(r[1:] * r[:-1]) + np.sum(r[:, 1:] * r[:, :-1])) / max(pairs, 1)
    correlation = neighbors / max(np.mean(r[used] ** 2), np.finfo(float).tiny)
    if correlation <= _MAX_CORRELATION:
        return []
    return [
        f"Neighboring residuals correlate at {correlation:.2f}, so the model misses something or "
        "the image was smoothed. The intervals assume independent noise, and are too narrow."
    ]


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
