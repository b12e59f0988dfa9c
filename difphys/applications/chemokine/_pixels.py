"""Which pixels of an image can be fitted, and the parameters that their intensities suggest."""

import math
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from difphys.applications.chemokine._tissue import check_sources
from difphys.errors import InputError

_MIN_PIXELS = 25
_MIN_PILE = 3
_DEPTHS = (8, 10, 12, 14, 16)  # of cameras, whose files have more bits than they use

Range = tuple[dict[str, float], dict[str, float]]


class Pixels(NamedTuple):
    image: np.ndarray
    sources: np.ndarray
    used: np.ndarray
    excluded: dict[str, int]  # by the reason
    saturation: float


def screen(image: ArrayLike, sources: ArrayLike, saturation: float | None = None) -> Pixels:
    """Check an image against its mask, and leave out what log-normal noise cannot describe."""
    image = np.asarray(image)
    if image.ndim != 2 or image.dtype.kind not in "iuf":
        raise InputError(f"The image must be 2D and real, not {image.dtype} of {image.shape}.")
    sources = check_sources(sources, image.shape)
    if saturation is not None and not saturation > 0:
        raise InputError(f"The saturation level must be positive, not {saturation}.")
    finite = np.isfinite(image)
    level = _saturation(image[finite]) if saturation is None else saturation
    reasons = {
        "zero": image == 0,
        "negative": finite & (image < 0),
        "saturated": finite & (image >= level),
        "not_finite": ~finite,
    }
    used = ~np.any(list(reasons.values()), axis=0)
    excluded = {reason: int(marks.sum()) for reason, marks in reasons.items()}
    if finite.any() and np.ptp(image[finite].astype(float)) == 0:
        raise InputError("The image has the same value everywhere, so there is no gradient to fit.")
    if used.sum() < _MIN_PIXELS:
        raise InputError(
            f"The image has {used.sum()} usable pixels, and the fit needs {_MIN_PIXELS}. "
            "Pixels that are zero, negative, saturated or NaN do not count."
        )
    return Pixels(image.astype(float), sources, used, excluded, float(level))


def _saturation(values: np.ndarray) -> float:
    """The largest value, if it is a camera's limit or if pixels pile up at it; else infinity."""
    if not values.size or (top := values.max()) <= 0:
        return math.inf
    limits = [2**bits - 1 for bits in _DEPTHS]
    if values.dtype.kind in "iu" and top in (*limits, np.iinfo(values.dtype).max):
        return float(top)
    counts = np.unique(values, return_counts=True)[1][-5:]
    piled = len(counts) > 1 and counts[-1] >= max(_MIN_PILE, 2 * counts[:-1].max() + 1)
    return float(top) if piled else math.inf


def ranges(pixels: Pixels, pixel_size: float) -> tuple[Range, Range]:
    """Those of the starts, and the far wider bounds. Both scale with the intensity's unit."""
    dim, bright = np.percentile(pixels.image[pixels.used], [2, 99.5])
    contrast, field = max(bright - dim, bright / 100), max(pixels.image.shape) * pixel_size
    starts = {
        "diffusivity": (pixel_size**2, field**2),
        "production": (1e-2, 1e2),
        "binding": (contrast / 3, 300 * contrast),
        "background": (dim / 30, 2 * dim),
        "noise": (3e-3, 1.0),
    }
    bounds = {
        "diffusivity": ((pixel_size / 10) ** 2, (10 * field) ** 2),
        "production": (1e-4, 1e5),
        "binding": (1e-4 * contrast, 1e7 * contrast),
        "background": (1e-5 * dim, 10 * bright),
        "noise": (1e-6, 100.0),
    }
    return _sides(starts), _sides(bounds)


def _sides(pairs: dict[str, tuple[float, float]]) -> Range:
    return {k: float(v[0]) for k, v in pairs.items()}, {k: float(v[1]) for k, v in pairs.items()}
