"""How the sample moves within the image, from its outline and texture away from the bleach."""

import math

import numpy as np
from scipy import ndimage

from difphys.applications.frap._filters import blur, calming_blur, quotient, thumbnail

_SIDE = 128
_GAIN = 4.0  # the blur of two images' ratio, relative to their own
_AVERAGED = 4  # frames, for the template
_ITERATIONS, _SETTLED = 6, 0.03
_LEAST = 0.4  # thumbnail pixels; a smaller drift does less harm than resampling
_STEEP = 0.01  # the least typical slope to go by, in brightness over the blur's width
_SHARED = 0.5  # the part of their slopes that two frames must have in common
_SMOOTHINGS = 0.5, 1, 2, 4, 8, 16  # in frames


def find_drift(
    frames: list[np.ndarray], anchor: int, where: np.ndarray, dark: float | np.ndarray
) -> np.ndarray | None:
    """(frames, 2): how far each lies from frame `anchor` along y and x, in pixels. None if they
    hardly move, or if the pixels `where` show nothing to follow. Z-stacks are projected."""

    def small(image: np.ndarray) -> np.ndarray:
        return thumbnail(image.mean(axis=0) if image.ndim == 3 else image, _SIDE)

    raw = np.array([small(frame - np.float32(dark)) for frame in frames])
    sigma, weights = calming_blur(raw), small(1.0 * where)
    images, width = blur(raw, (0, sigma, sigma)), _GAIN * sigma
    weights[:2] = weights[-2:] = weights[:, :2] = weights[:, -2:] = 0
    template = (images[:anchor] if anchor else images[1:])[-_AVERAGED:].mean(axis=0)
    slopes, own = (_slopes(image, weights, width) for image in (template, images[anchor]))
    shared = np.einsum("ixy,jxy->ij", weights * slopes, own)
    whole = np.einsum("ixy,jxy->ij", weights * slopes, slopes)
    # Uneven light has only gentle slopes, and noise not the same in two frames.
    least = _STEEP**2 * np.sum(weights * template**2) / sigma**2
    if not np.linalg.eigvalsh(whole)[0] > least:
        return None
    if np.linalg.eigvals(np.linalg.solve(whole, shared)).real.min() < _SHARED:
        return None

    shifts = np.zeros((len(images), 2))
    for t in [*range(anchor, len(images)), *range(anchor - 1, -1, -1)]:
        shifts[t] = shifts[t - np.sign(t - anchor)]
        for _ in range(_ITERATIONS):
            moved = ndimage.shift(images[t], -shifts[t], order=3, mode="nearest")
            gain = np.sum(weights * moved * template) / np.sum(weights * template**2)
            left = _unexplained(moved, template, weights, width) / max(gain, 1e-3)
            step = np.linalg.solve(whole, np.sum(weights * slopes * left, axis=(1, 2)))
            shifts[t] -= step.clip(-2 * sigma, 2 * sigma)
            if np.abs(step).max() < _SETTLED * sigma:
                break
    smooth, noise = _smoothed(shifts)
    smooth -= smooth[anchor]
    if np.abs(smooth).max() < max(_LEAST, 4 * noise):
        return None
    return smooth * [math.ceil(size / _SIDE) for size in frames[0].shape[-2:]]


def _unexplained(
    image: np.ndarray, template: np.ndarray, weights: np.ndarray, width: float
) -> np.ndarray:
    """What a smooth gain, such as that of the recovery, does not explain."""
    both, own = (blur(weights * template * x, width) for x in (image, template))
    return image - quotient(both, own) * template


def _slopes(image: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    return np.array([_unexplained(slope, image, weights, width) for slope in np.gradient(image)])


def _smoothed(shifts: np.ndarray) -> tuple[np.ndarray, float]:
    """Over as many frames as best predicts each from the others; and the error of that guess."""
    trials = []
    for width in _SMOOTHINGS:
        sums, totals, own = (
            ndimage.gaussian_filter1d(x, width, axis=0, mode="constant")
            for x in (shifts, np.ones_like(shifts), np.ones((1, 1)))
        )
        guess = (sums - own * shifts) / (totals - own)
        trials.append((float(np.sqrt(np.mean((guess - shifts) ** 2))), width, sums / totals))
    error, width, smooth = min(trials, key=lambda trial: trial[0])
    # Shifts that their neighbors hardly predict are a shaking, which is kept.
    return (shifts, 0.0) if width == _SMOOTHINGS[0] else (smooth, error)


def steadied(image: np.ndarray, shift: np.ndarray, dark: float | np.ndarray) -> np.ndarray:
    """Moved back by `shift`, and NaN where that lies outside. The dark level stays in place."""
    offsets = [0] * (image.ndim - 2) + list(-shift)
    light, known = image - np.float32(dark), np.isfinite(image)
    moved = ndimage.shift(np.where(known, light, 0), offsets, order=3, mode="nearest")
    seen = ndimage.shift(np.float32(known), offsets, order=1, mode="grid-constant") > 0.9
    return np.where(seen, moved + np.float32(dark), np.float32(np.nan))
