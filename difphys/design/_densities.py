"""From a density between 0 and 1 to a material, entry by entry."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys.base import is_concrete
from difphys.core import require
from difphys.errors import InputError


def project(density: ArrayLike, sharpness: ArrayLike, threshold: ArrayLike = 0.5) -> Array:
    """A smooth step from 0 to 1 at the `threshold`, which turns a filter's gray into black and
    white. Raise the `sharpness`, beta, from 1 to 16 or more by `difphys.continuation`."""
    require(lambda beta: beta > 0, sharpness, "The sharpness of a projection must be positive.")
    require(lambda eta: (eta >= 0) & (eta <= 1), threshold, "The threshold lies between 0 and 1.")
    below, above = jnp.tanh(sharpness * threshold), jnp.tanh(sharpness * (1 - threshold))
    return (below + jnp.tanh(sharpness * (jnp.asarray(density) - threshold))) / (below + above)


def simp(
    density: ArrayLike,
    penalty: ArrayLike = 3,
    *,
    solid: ArrayLike = 1.0,
    void: ArrayLike | None = None,
) -> Array:
    """`void + density**penalty * (solid - void)`, which makes gray material a poor buy.

    By default `void` is 1e-9 of `solid`, or 1e-3 in single precision: enough to keep the model
    solvable.
    """
    require(lambda p: p > 0, penalty, "The penalty of SIMP must be positive.")
    density = jnp.asarray(density) * 1.0
    if isinstance(penalty, int | float) and penalty == int(penalty):
        return _between(density ** int(penalty), solid, void)
    # At zero a power's derivatives would be NaN.
    least = jnp.finfo(density.dtype).eps
    lifted = least + (1 - least) * density
    return _between(jnp.maximum(lifted, least / 2) ** penalty, solid, void)


def ramp(
    density: ArrayLike,
    penalty: ArrayLike = 8,
    *,
    solid: ArrayLike = 1.0,
    void: ArrayLike | None = None,
) -> Array:
    """Like `simp`, with `density / (1 + penalty * (1 - density))`. It keeps a slope at zero, which
    suits vibration, self-weight and flow. A `penalty` between -1 and 0 bends it the other way."""
    require(lambda q: q > -1, penalty, "The penalty of RAMP must be above -1.")
    density = jnp.asarray(density)
    return _between(density / (1 + penalty * (1 - density)), solid, void)


def _between(share: Array, solid: ArrayLike, void: ArrayLike | None) -> Array:
    if void is None:
        void = solid * (1e-9 if share.dtype == jnp.float64 else 1e-3)
    return (1 - share) * void + share * solid


def hold(density: ArrayLike, *, solid: ArrayLike = False, void: ArrayLike = False) -> Array:
    """The density with 1 where `solid` is true, and 0 where `void` is. Apply it after a filter, so
    that these regions keep their edges."""
    density = jnp.asarray(density)
    for name, marks in {"solid": solid, "void": void}.items():
        if jnp.result_type(marks) != np.dtype(bool) or jnp.shape(marks) not in ((), density.shape):
            raise InputError(f"`{name}` needs True or False for each density, as {density.shape}.")
    if is_concrete((solid, void)) and np.logical_and(solid, void).any():
        raise InputError("A cell cannot be held both solid and void.")
    return jnp.where(solid, 1, jnp.where(void, 0, density))
