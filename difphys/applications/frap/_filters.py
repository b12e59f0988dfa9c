"""Averages over pixels."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from difphys.base import AnyArray

_FAINT = 0.04  # noise in the difference of two frames, relative to the brightness


def block_sums(image: np.ndarray, block: Sequence[int]) -> np.ndarray:
    """Sums over whole blocks; pixels that fill none are dropped."""
    for axis, size in enumerate(block):
        count = image.shape[axis] // size
        whole = image[(slice(None),) * axis + (slice(count * size),)]
        image = whole.reshape(*image.shape[:axis], count, size, *image.shape[axis + 1 :])
        image = image.sum(axis + 1, dtype=float)
    return image


def thumbnail(image: np.ndarray, side: int) -> np.ndarray:
    """Block means, with at most `side` along each axis. A pixel that is not finite counts as 0."""
    block = [math.ceil(size / side) for size in image.shape]
    if image.dtype.kind == "f":
        image = np.where(np.isfinite(image), image, 0)
    return block_sums(image, block) / math.prod(block)


def blur(image: np.ndarray, sigma: AnyArray) -> np.ndarray:
    return ndimage.gaussian_filter(image.astype(np.float32), sigma, truncate=3.0)


def quotient(numerator: AnyArray, denominator: AnyArray, default: float = 0.0) -> np.ndarray:
    """`default` wherever the denominator is not positive."""
    positive = denominator > 0
    return np.where(positive, numerator / np.where(positive, denominator, 1), default)


def spread(values: np.ndarray) -> float:
    """The standard deviation of values around zero, unmoved by a few outliers."""
    sizes = np.abs(values).ravel()
    if not sizes.size:
        return 0.0
    # Unlike the median, a trimmed mean square is not zero for coarsely rounded values.
    kept = sizes[sizes <= np.quantile(sizes, 0.95)]
    return float(np.sqrt(np.mean(np.square(kept, dtype=float)) / 0.759))


def pixel_noise(image: np.ndarray, inside: np.ndarray) -> float:
    """From second differences along the rows."""
    whole = inside[..., 2:] & inside[..., 1:-1] & inside[..., :-2]
    return spread(np.diff(image, 2)[whole]) / math.sqrt(6)


def calming_blur(frames: np.ndarray) -> float:
    """The width in pixels that makes their noise faint, or the most that a bleach would survive."""
    mean = frames.mean(axis=0)
    lit = mean >= np.quantile(mean, 0.95) / 2
    noise = pixel_noise(frames[-1] - frames[-2], lit) / max(float(np.abs(mean[lit]).mean()), 1e-30)
    return float(
        np.clip(noise / (2 * math.sqrt(math.pi) * _FAINT), 1, max(max(mean.shape) / 20, 1))
    )
