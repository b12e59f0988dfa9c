"""A step, and the rules by which it is accepted and shortened. They run on the host, or traced."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from difphys import tree
from difphys.base import AnyArray, PyTree, Scalar, namespace

_SUFFICIENT = 1e-4
COLLAPSE = 0.01  # a step that leaves a parameter less of its sensitivity has leapt onto a plateau


class Step(NamedTuple):
    """A descent direction in the method's coordinates."""

    value: PyTree
    size: Scalar  # in the norm of the trust region
    predicted: Scalar  # the decrease that the model predicts
    iterations: Scalar

    @classmethod
    def zero(cls, params: PyTree) -> "Step":
        zero = jnp.zeros((), tree.dtype(params))
        return cls(tree.zeros_like(params), zero, zero, jnp.int32(0))


@np.errstate(all="ignore")
def rough_lengths(sizes: AnyArray, gradient: AnyArray, objective: Scalar, eps: float) -> AnyArray:
    """Steps along which the curvature neither underflows nor overflows: the parameters' sizes,
    unless those are far from what the gradient says, as that of one near zero is."""
    xp = namespace(sizes, gradient, objective)
    longest = xp.sqrt(abs(objective)) / abs(gradient)  # in a sum of squares, for a curvature of 1
    known = (longest > 0) & (longest < eps**-5)
    return xp.where(known, xp.clip(sizes, eps**2 * longest, longest), sizes).astype(sizes.dtype)


def is_sufficient(objective: Scalar, before: Scalar, slope: Scalar) -> Scalar:
    """Armijo's condition, for a move whose first-order change is `slope`."""
    lower = (objective < before) & (objective <= before + _SUFFICIENT * slope)
    return lower & namespace(objective).isfinite(objective)


@np.errstate(all="ignore")
def shorter(length: Scalar, objective: Scalar, before: Scalar, slope: Scalar) -> Scalar:
    """The next length: the minimum of the parabola through what is known, within safe limits."""
    xp = namespace(length, objective, before, slope)
    fraction = -slope / (2 * (objective - before - slope))
    return length * xp.clip(xp.nan_to_num(fraction, nan=0.25), 0.1, 0.5).astype(length.dtype)


def next_radius(radius: Scalar, size: Scalar, length: Scalar, gain: Scalar) -> Scalar:
    """Update a trust radius after a step of this `size`, of which the fraction `length` was taken
    and delivered the fraction `gain` of the promised decrease."""
    xp = namespace(radius, size, length, gain)
    grown = xp.where(gain > 0.75, xp.maximum(radius, 2 * size), radius)
    new = xp.where(length < 1, length * size, xp.where(gain < 0.25, size / 2, grown))
    return xp.where(new > 0, new, radius).astype(radius.dtype)
