"""A free species that diffuses and binds to fixed sites, of which there are plenty:

    free_t = D laplacian(free) - k_on free + k_off bound,    bound_t = k_on free - k_off bound

Both are bleached alike, at equilibrium. Each mode of the Laplacian then decays by two exponentials,
so the model needs no other solves than diffusion alone does.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from difphys.base import Scalar

DETERMINED = 0.05  # the largest relative standard error, so that a 95 % interval is within 10 %


def remaining(rates: Array, time: Scalar, binding: Array, since: Scalar = 0.0) -> Array:
    """What is left of each mode after `time`, of what it had `since` after the bleach. `rates`
    are those of the effective diffusivity, `D k_off / (k_on + k_off)`."""
    if not binding.size:
        return jnp.exp(-rates * time)
    ratio, release = jnp.exp(binding)
    spreading = rates * (1 + ratio)
    total = spreading + release * (1 + ratio)
    gap = jnp.sqrt((spreading + release * (ratio - 1)) ** 2 + 4 * ratio * release**2)
    slow = 2 * spreading * release / (total + gap)
    # The sum of both starts at 1, with the slope of effective diffusion.
    quick = (rates - slow) / gap
    quick_then = quick * jnp.exp(-gap * since)
    share = quick_then / (quick_then + 1 - quick)
    return jnp.exp(-slow * time) * (1 + share * jnp.expm1(-gap * time))


class Rate(NamedTuple):
    """`determined` says whether the series gives it to 10 %, at a confidence of 95 %."""

    value: float
    std: float
    determined: bool

    @property
    def interval(self) -> tuple[float, float]:
        """At 95 %, symmetric in the logarithm."""
        factor = math.exp(min(special.ndtri(0.975) * self.std / self.value, 50))
        return self.value / factor, self.value * factor


@dataclasses.dataclass(frozen=True)
class Binding:
    """Rates are per second, and diffusivities in um^2/s.

    Attributes:
        diffusivity: that of the free species.
        effective_diffusivity: that times the free fraction.
        seen: whether binding explains the frames clearly better than diffusion alone. If not, it is
            too fast or too weak to show, and all but the effective diffusivity are NaN.
    """

    k_on: Rate
    k_off: Rate
    diffusivity: Rate
    effective_diffusivity: Rate
    bound_fraction: Rate
    seen: bool

    def statement(self) -> str:
        rates = {name: rate for name, rate in vars(self).items() if isinstance(rate, Rate)}
        known, unknown = (
            ", ".join(
                _WORDS.get(name, name) for name, rate in rates.items() if rate.determined == wanted
            )
            for wanted in (True, False)
        )
        text = "" if self.seen else "Binding is too fast or too weak to be told from diffusion. "
        text += f"The series determines to 10 %: {known or 'nothing'}."
        return text + (f" It does not determine: {unknown}." if unknown else "")


_WORDS = {
    "diffusivity": "the free diffusivity",
    "effective_diffusivity": "the effective diffusivity",
    "bound_fraction": "the bound fraction",
}


def describe(logarithms: np.ndarray, covariance: np.ndarray) -> Binding:
    """From the logarithms of the effective diffusivity, `k_on / k_off` and `k_off`; the last
    two are NaN if no binding was seen."""
    effective, ratio, release = np.exp(logarithms)
    bound = ratio / (1 + ratio)

    def rate(value: float, *slopes: float) -> Rate:
        error = np.sqrt(abs(slopes @ covariance @ slopes))
        return Rate(float(value), float(value * error), bool(value > 0 and error < DETERMINED))

    return Binding(
        k_on=rate(ratio * release, 0, 1, 1),
        k_off=rate(release, 0, 0, 1),
        diffusivity=rate(effective * (1 + ratio), 1, bound, 0),
        effective_diffusivity=rate(effective, 1, 0, 0),
        bound_fraction=rate(bound, 0, 1 - bound, 0),
        seen=not np.isnan(ratio),
    )
