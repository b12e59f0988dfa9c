"""Stress, and smooth stand-ins for the largest of many values."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from difphys.core import require
from difphys.errors import InputError


def von_mises(stress: ArrayLike) -> Array:
    """Of tensors on the last two axes. One of 2 x 2 is a plane stress. Its derivative is zero,
    and not NaN, where there is no stress."""
    stress = jnp.asarray(stress)
    if stress.shape[-2:] not in ((2, 2), (3, 3)):
        raise InputError(f"A stress is 2 x 2 or 3 x 3 on its last axes, not {stress.shape}.")
    squared = 1.5 * jnp.sum(stress**2, (-2, -1)) - 0.5 * jnp.trace(stress, 0, -2, -1) ** 2
    return jnp.where(squared <= 0, 0, jnp.sqrt(jnp.where(squared <= 0, 1, squared)))


def p_norm(values: ArrayLike, power: ArrayLike = 8) -> Array:
    """`sum(|values|**power)**(1 / power)`, with no overflow. For n values it lies between the
    largest magnitude and `n**(1 / power)` times that, so a limit on it is safe."""
    require(lambda p: p >= 1, power, "The power of a norm must be at least 1.")
    sizes = jnp.abs(jnp.asarray(values))
    largest = jax.lax.stop_gradient(sizes.max())
    shares = jnp.where(sizes == 0, 1, sizes / jnp.where(largest == 0, 1, largest))
    total = jnp.sum(jnp.where(sizes == 0, 0, shares**power))
    return largest * jnp.where(largest == 0, 1, total) ** (1 / power)


def smooth_max(values: ArrayLike, width: ArrayLike) -> Array:
    """Kreisselmeier and Steinhauser's, `width * log(sum(exp(values / width)))`. For n values it
    exceeds their maximum by at most `width * log(n)`. The `width` is in their unit."""
    require(lambda w: w > 0, width, "The width of a smooth maximum must be positive.")
    return jax.nn.logsumexp(jnp.asarray(values) / width) * width


def smooth_min(values: ArrayLike, width: ArrayLike) -> Array:
    """Its mirror image, as for the least of several eigenvalues that may cross."""
    return -smooth_max(-jnp.asarray(values), width)
