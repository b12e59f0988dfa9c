"""What the residual says of the noise, and of the model."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from difphys.applications.frap._binned import Binned
from difphys.applications.frap._filters import blur, quotient

_OUTLIER = 6.0  # standard deviations from the neighbors
_NOTABLE_POWER, _NOTABLE_SIZE = 3.0, 0.001


def noise_weights(binned: Binned, predicted: np.ndarray) -> np.ndarray:
    """Weights for a pixel variance of `a + b * brightness`, with none for bins that a speck
    crosses. Both come from the residual's roughness, in which a wrong model has little part."""
    residual, counts = binned.data - predicted, binned.counts
    present = np.broadcast_to(binned.pixels > 0, residual.shape)
    scaled = residual * np.sqrt(counts)
    # The first frame's residual is small, since its concentration is fitted to it.
    pairs = (present[..., 1:] & present[..., :-1])[2:]
    squares = (np.diff(scaled[2:]) ** 2 / 2)[pairs]
    levels = np.maximum(predicted, 0)
    between = (levels[2:, ..., 1:] + levels[2:, ..., :-1])[pairs] / 2
    groups = np.array_split(np.argsort(between, kind="stable"), 16)
    design = np.array([[1, between[group].mean()] for group in groups if len(group)])
    variances = np.array([_trimmed_mean(squares[group]) for group in groups if len(group)])
    # Each bin's brightness, fitted to all its rows, takes up one row's worth of the noise.
    variances *= (len(residual) - 1) / (len(residual) - 2)
    constant, slope = optimize.nnls(design, variances)[0]
    weights = binned.weigh(np.maximum(constant + slope * levels, variances.mean() / 10))

    neighbors = ndimage.median_filter(residual, 3, axes=(-2, -1))
    # Where the first frames are steep, the model's own error can stand out as well.
    steep = ndimage.morphological_gradient(predicted, 3, axes=(-2, -1)) / 10
    outliers = (np.abs(residual - neighbors) - steep) * np.sqrt(weights) > _OUTLIER
    return np.where(outliers, 0, weights)


def _trimmed_mean(squares: np.ndarray) -> float:
    """The variance of a normal variable, from the smaller 98 % of its squares."""
    return float(np.mean(squares[squares <= np.quantile(squares, 0.98)]) / 0.8735)


class Structure(NamedTuple):
    """The residual at the scale of the bleach, where the recovery happens.

    Attributes:
        power: its mean square, relative to what independent noise would give.
        size: its root mean square, relative to the bleach's depth.
        inflation: the factor by which it raises variances, its persistence in time included.
    """

    power: float
    size: float
    inflation: float

    @property
    def notable(self) -> bool:
        return self.power > _NOTABLE_POWER and self.size > _NOTABLE_SIZE


def structure(binned: Binned, predicted: np.ndarray, scale: float = 0.5) -> Structure:
    """`scale` is the width of the smoothing, in radii of the bleach."""
    weights, sigma = binned.weights[1:], (0, *np.maximum(scale * binned.radius, 0.7))
    white = (binned.data - predicted)[1:] * np.sqrt(weights)
    smooth = ndimage.gaussian_filter(white, sigma, mode="constant")
    expected = (weights > 0) * 1.0
    for axis, width in enumerate(sigma[1:], 1):
        reach = int(4 * width + 0.5)
        kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        expected = ndimage.convolve1d(expected, (kernel / kernel.sum()) ** 2, axis, mode="constant")
    scores = quotient(smooth, np.sqrt(expected))

    importance = blur(binned.information(), sigma[1:]) * (binned.pixels > 0)
    importance = quotient(importance, importance.sum() * len(scores))
    power = float(np.sum(importance * scores**2))
    lagged = float(np.sum(importance * scores[1:] * scores[:-1]))
    excess = max(power - 1, 0)
    correlation = np.clip(lagged / max(excess, 1), 0, 0.99)
    persistence = min((1 + correlation) / (1 - correlation), len(scores) / 2)
    relative = quotient(smooth, blur(np.sqrt(weights) * binned.reference, sigma))
    bleach = binned.sample.bleach
    size = np.sqrt(np.sum(importance * relative**2)) / (bleach.depth * bleach.level)
    return Structure(power, float(size), float(1 + excess * persistence))
