"""The classical analysis: the mean over the bleached area against time, and its half-time."""

import dataclasses

import numpy as np
from scipy.optimize import isotonic_regression

from difphys.applications.frap._bleach import Bleach

_SOUMPASIS = 0.224  # D t / r^2 when a bleached disc has half recovered


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """The bleached area's brightness, relative to before the bleach and corrected for fading.

    Attributes:
        times: in seconds from the first frame after the bleach.
        measured, fitted: the data's and the model's.
        half_time: when the measured curve is halfway from its first value to its last.
        radius: of the bleached area at half its depth, in micrometers.
    """

    times: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray
    half_time: float
    radius: float

    @property
    def diffusivity(self) -> float:
        """By the half-time formula for a disc, `0.224 radius^2 / half_time`."""
        return _SOUMPASIS * self.radius**2 / self.half_time


def half_time(times: np.ndarray, values: np.ndarray) -> float:
    """NaN if the curve does not rise."""
    rising = isotonic_regression(values).x
    if rising[-1] <= rising[0]:
        return np.nan
    return float(np.interp((rising[0] + rising[-1]) / 2, rising, times))


def rough_diffusivity(times: np.ndarray, values: np.ndarray, bleach: Bleach) -> float:
    """A start for the fit. A curve that is still rising is taken to go on to full recovery."""
    time = half_time(times, values)
    risen = (values[-1] / values[0] - 1) * max(1 / (0.75 * bleach.depth) - 1, 0.1)
    time = times[-1] if np.isnan(time) else time / np.clip(risen, 0.1, 1)
    return _SOUMPASIS * bleach.radius**2 / float(time)
