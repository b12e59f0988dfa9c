"""How unlike the fixed image a warped one is.

Each distance is a weighted mean over the samples, scaled so that one beta suits all. Each has a
`stiffness`: a diagonal, positive stand-in for its Hessian, which Gauss-Newton uses.
"""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.applications.registration._lattice import transposed
from difphys.core import Loss
from difphys.grid import Stencil, along_axes, interpolate

# Keeps a rule on the relative decrease meaningful when the images match exactly.
_FLOOR = 0.003
_RESIDUAL = 0.15  # the difference of intensities that costs one half
_NOISE = 0.02  # contrast below this counts as flat
# Low, for a stiffer map: a histogram that is free to fit any contrast also fits noise.
_PER_NAT = 0.04
_BINS = 64
_PARZEN = 1.5  # bins


class Distance(eqx.Module):
    """`weights` sum to one. They are an array like `fixed`, or one number."""

    fixed: Array
    weights: Array

    @abc.abstractmethod
    def _value(self, warped: Array) -> Array: ...

    @abc.abstractmethod
    def stiffness(self, warped: Array) -> Array: ...


class Comparison(Loss):
    """The mean of a distance for each channel."""

    parts: tuple[Distance, ...]

    def __call__(self, warped: Sequence[Array], params: object = None) -> Array:
        pairs = zip(self.parts, warped, strict=True)
        return (
            sum((part._value(w) for part, w in pairs), jnp.zeros((), warped[0].dtype)) / len(warped)
            + _FLOOR
        )

    def stiffness(self, warped: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(p.stiffness(w) / len(warped) for p, w in zip(self.parts, warped, strict=True))

    def curvature(self, warped: tuple, params: Array, change: tuple, step: Array) -> tuple:
        return jax.tree.map(jnp.multiply, self.stiffness(warped), change), jnp.zeros_like(step)


class SquaredDifference(Distance):
    def _value(self, warped: Array) -> Array:
        return jnp.sum(self.weights * (warped - self.fixed) ** 2) / (2 * _RESIDUAL**2)

    def stiffness(self, warped: Array) -> Array:
        return jnp.broadcast_to(self.weights / _RESIDUAL**2, warped.shape)


class LocalCorrelation(Distance):
    """One minus the size of the correlation, averaged over overlapping Gaussian windows.

    The noise is added to the covariance as well as the variances, so equal images have distance
    zero, flat or not.
    """

    windows: Sequence[Array]
    mass: Array
    mean: Array
    variance: Array

    def __init__(self, fixed: np.ndarray, weights: np.ndarray, windows: Sequence[np.ndarray]):
        self.fixed, self.weights, self.windows = jax.device_put((fixed, weights, windows))
        mass = along_axes(windows, weights * np.ones_like(fixed))
        mass += 1e-6 * mass.max()
        mean = along_axes(windows, weights * fixed) / mass
        variance = along_axes(windows, weights * fixed**2) / mass - mean**2 + _NOISE**2
        self.mass, self.mean, self.variance = jax.device_put((mass, mean, variance))

    def _statistics(self, warped: Array) -> tuple[Array, Array]:
        """In each window, the correlation and the variance of the warped image."""
        weighted = self.weights * warped
        mean, square, product = (
            along_axes(self.windows, x) / self.mass
            for x in (weighted, weighted * warped, weighted * self.fixed)
        )
        variance = square - mean**2 + _NOISE**2
        covariance = jnp.abs(product - mean * self.mean) + _NOISE**2
        return covariance * jax.lax.rsqrt(variance * self.variance), variance

    def _value(self, warped: Array) -> Array:
        return jnp.sum(self.mass * (1 - self._statistics(warped)[0]))

    def stiffness(self, warped: Array) -> Array:
        """That of a squared difference after each window is fitted with a gain and an offset."""
        correlation, variance = self._statistics(warped)
        return self.weights * along_axes(transposed(self.windows), correlation / variance)


class MutualInformation(Distance):
    """The joint entropy less half that of each image with itself, from smoothed histograms.

    That is half the variation of information. Mutual information alone would move an image that
    already matches, to sharpen the histogram that the smoothing has blurred.
    """

    def _bins(self, image: Array) -> Array:
        # The margin holds the overshoot of cubic resampling and the tails of the Parzen window.
        return (image + 0.1) * ((_BINS - 1) / 1.45)

    def _joint(self, fixed: Array, warped: Array) -> Array:
        def count(fixed: Array, warped: Array, weights: Array) -> Array:
            points = self._bins(fixed), self._bins(warped)
            return Stencil((_BINS, _BINS), points, 1, "clamp").transpose(weights)

        # Slice by slice, because one long sum in single precision would lose its small terms.
        weights = jnp.broadcast_to(self.weights, warped.shape)
        counts = jax.lax.map(lambda row: count(*row), (fixed, warped, weights)).sum(0)
        offsets = np.subtract.outer(np.arange(_BINS), np.arange(_BINS)) / _PARZEN
        window = np.exp(-0.5 * np.minimum(offsets**2, 50))
        parzen = jnp.asarray(window / window.sum(0), warped.dtype)
        smoothed = jnp.einsum("ai,ij,bj->ab", parzen, counts, parzen, precision="highest")
        return smoothed + 1e-4 / _BINS**2

    def _value(self, warped: Array) -> Array:
        pairs = (self.fixed, warped), (warped, warped), (self.fixed, self.fixed)
        both, *alone = (jax.scipy.special.entr(self._joint(*pair)).sum() for pair in pairs)
        return _PER_NAT * (both - (alone[0] + alone[1]) / 2)

    def stiffness(self, warped: Array) -> Array:
        """The Fisher information of the warped intensity, given the fixed one."""
        joint = self._joint(self.fixed, warped)
        slope = jnp.diff(joint, axis=1) * ((_BINS - 1) / 1.45)
        information = (
            2 * _PER_NAT * (slope**2 / (joint[:, 1:] + joint[:, :-1])).sum(1) / joint.sum(1)
        )
        at = self._bins(self.fixed), jnp.zeros_like(warped)
        return self.weights * interpolate(information[:, None], at, 0, "clamp")


DISTANCES = ("auto", "correlation", "squared", "mutual-information", "self-similarity")


def decrease_factor(name: str) -> float:
    """Most of an entropy remains when the images match, so it falls by smaller fractions."""
    return 0.05 if name == "mutual-information" else 1.0


def make_distance(
    name: str,
    fixed: Sequence[np.ndarray],
    weights: np.ndarray | None,
    windows: Sequence[np.ndarray],
) -> Comparison:
    """For "self-similarity", the channels are those of `self_similarity`."""
    share = np.array(1 / fixed[0].size, "f") if weights is None else weights / weights.sum()
    if name == "correlation":
        return Comparison(tuple(LocalCorrelation(channel, share, windows) for channel in fixed))
    kind = MutualInformation if name == "mutual-information" else SquaredDifference
    on_device = jax.device_put(share)
    return Comparison(tuple(kind(jax.device_put(channel), on_device) for channel in fixed))
