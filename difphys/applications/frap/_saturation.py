"""Samples at the camera's largest value, which say only that the light was at least that."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from difphys.applications.frap._filters import blur

_FULL_SCALES = (*(2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)), 65520, 65532)
_NEIGHBORHOOD = 2.0  # its standard deviation, in pixels
_SOLID = 0.7  # where more of a neighborhood is saturated, too little is left to go by


def recognize(images: Sequence[np.ndarray]) -> float:
    """The camera's largest value, or infinity if no sample has reached it."""
    tops = [image.max(where=np.isfinite(image), initial=0) for image in images]
    highest, kind = max(tops), images[-1].dtype
    if kind.kind in "ui" and highest == np.iinfo(kind).max:
        return float(highest)
    if highest not in _FULL_SCALES:
        return np.inf
    # A camera of fewer bits than its file shows by a pile of samples at its last value.
    last, before = (sum(np.sum(image == highest - k) for image in images) for k in (0, 1))
    return float(highest) if last > before else np.inf


def survey(images: Sequence[np.ndarray], level: float) -> tuple[np.ndarray, np.ndarray]:
    """How often each pixel is saturated, and the pixels that this leaves unknown."""
    counts, solid = np.zeros(images[0].shape, int), np.zeros(images[0].shape, bool)
    for image in images if np.isfinite(level) else ():
        counts += (censored := np.isfinite(image) & (image >= level))
        if np.count_nonzero(censored) > _NEIGHBORHOOD**2:
            solid |= censored & (_local(censored) > _SOLID)
    return counts, solid | (counts > _SOLID * len(images))


def uncensored(image: np.ndarray, level: float) -> np.ndarray:
    """With each saturated sample at its expected value. The samples around it are taken as normal;
    how many of them are saturated, and how far the rest fall short, give their mean and spread."""
    if not (censored := image >= level).any():
        return image
    edge = level - 0.5 * (image.dtype.kind in "ui")
    shortfall = np.nan_to_num(edge - image.astype(np.float32), posinf=0, neginf=0).clip(0)
    own = 1 / (2 * np.pi * _NEIGHBORHOOD**2)
    share = np.clip((_local(censored)[censored] - own) / (1 - own), 1e-3, _SOLID)
    z = special.ndtri(1 - share)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    spread = _local(shortfall)[censored] / (1 - own) / (z * (1 - share) + density)
    result = image.astype(np.float32)
    result[censored] = edge + spread * (density / share - z)
    return result


def _local(image: np.ndarray) -> np.ndarray:
    return blur(image, (0,) * (image.ndim - 2) + (_NEIGHBORHOOD,) * 2)
