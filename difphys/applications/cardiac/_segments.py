"""Strain and active stress by segment, and how well the images determine the stress."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tree
from difphys.applications.cardiac._anatomy import ANGLES, SEGMENTS, Anatomy
from difphys.applications.cardiac._motion import Amplitudes, Motion
from difphys.applications.cardiac._tracking import Tracking, preconditioner
from difphys.base import kernel
from difphys.core import as_single
from difphys.inference import marginal_covariance

Values = TypeVar("Values", np.ndarray, Array)

_DETERMINED = 1 / 3  # the largest standard error, as a part of the wall's mean stress
_TOLERANCE, _ITERATIONS = 0.03, 60


class Segment(NamedTuple):
    """One of the AHA's 16, with a value for each frame, counted from end diastole.

    Strains are relative changes of length: around and along the middle of the wall, and of its
    thickness. The active stress is in units of the wall's Young's modulus, with a standard error
    at end systole. It is NaN if that error exceeds a third of the wall's mean stress. All are NaN
    if the labels have no myocardium there.
    """

    number: int
    name: str
    circumferential_strain: np.ndarray
    radial_strain: np.ndarray
    active_stress: np.ndarray
    longitudinal_strain: np.ndarray
    active_stress_std: float


def by_segment(
    anatomy: Anatomy, tracking: Tracking, frames: list[Amplitudes], volumes: np.ndarray, beta: float
) -> tuple[tuple[Segment, ...], float]:
    """The segments, and the whole wall's longitudinal strain at end systole."""
    points, shares = as_single(_surfaces(anatomy)), as_single(anatomy.segments)
    lengths = np.array([_lengths(tracking.motion, frame, points) for frame in frames])
    diastole, systole, reference = volumes.argmax(), volumes.argmin(), anatomy.stack.reference
    stretches = np.stack([_stretches(now, lengths[diastole], shares) for now in lengths], axis=2)
    stretches[:, ~anatomy.segments.any(axis=(1, 2))] = np.nan
    stress = _stress(*stretches[:2])

    # The labeled frame has no error of its own; if it is end systole, end diastole has.
    frame = diastole if systole == reference else systole
    row = min(int(frame - (frame > reference)), len(frames) - 2)
    alone, params = tracking.only(row), jax.tree.map(lambda x: np.asarray(x)[None], frames[frame])
    covariance, converged = marginal_covariance(
        alone.problem(beta),
        params,
        _slopes(tracking.motion, params, points, as_single(lengths[reference]), shares),
        preconditioner=preconditioner(alone, params),
        tolerance=_TOLERANCE,
        max_iterations=_ITERATIONS,
    )
    errors = np.where(converged, np.sqrt(np.abs(covariance.diagonal())), np.inf)
    errors[np.isnan(stress[:, 0])] = np.nan
    stress[~(errors <= _DETERMINED * np.abs(np.nanmean(stress[:, systole])))] = np.nan
    around, across, along = stretches - 1
    columns = zip(SEGMENTS, around, across, stress, along, errors.tolist(), strict=True)
    walled = anatomy.segments.any(axis=0)
    total = lengths[[systole, diastole], 2][:, walled].sum(axis=1)
    segments = tuple(Segment(number, *values) for number, values in enumerate(columns, 1))
    return segments, float(total[0] / total[1] - 1)


def _surfaces(anatomy: Anatomy) -> np.ndarray:
    """(3, surfaces, slices, rays): the inner, middle and outer one; and the middle one half a
    slice toward the base and the apex, within the labels."""
    inner, outer = anatomy.inner, anatomy.outer
    middle, slices = (inner + outer) / 2, np.arange(len(inner))
    radii, heights = [inner, middle, outer], [slices] * 3
    for step in (1, -1):
        neighbor = np.clip(slices + step, anatomy.apex, anatomy.base)
        radii.append((middle + middle[neighbor]) / 2)
        heights.append((slices + neighbor) / 2)
    z = np.array(heights)[..., None] * anatomy.stack.spacing[2]
    return np.array(np.broadcast_arrays(radii * np.cos(ANGLES), radii * np.sin(ANGLES), z))


@kernel
def _lengths(motion: Motion, amplitudes: Amplitudes, points: Array) -> Array:
    """Of line elements around, across and along the wall."""
    inner, middle, outer, above, below = jnp.moveaxis(motion.forward(amplitudes, points), 1, 0)
    around = jnp.roll(middle, 1, axis=-1) - jnp.roll(middle, -1, axis=-1)
    lines = jnp.stack([around, outer - inner, above - below])
    return jnp.sqrt(jnp.sum(lines**2, axis=1) + 1e-6)


@kernel
def _stretches(lengths: Array, rest: Array, shares: Array) -> Array:
    """(3, segments). Edges do not show how tissue slides around the ring. So where a segment seems
    to gain more volume than its slices do, its two stretches within them share the excess."""
    local = lengths / rest
    swelling = jnp.log(local[0] * local[1] * local[2])
    usual = jnp.average(swelling, 1, shares.any(axis=0) + 1e-6, keepdims=True)
    excess = jnp.sum(shares * (swelling - usual), axis=(1, 2))
    return jnp.sum(local[:, None] * shares, axis=(2, 3)).at[:2].multiply(jnp.exp(-excess / 2))


def _stress(around: Values, across: Values) -> Values:
    """The tension that holds an unloaded neo-Hookean wall at these stretches."""
    return (across**2 - around**2) / 3


@kernel
def _slopes(motion: Motion, params: Amplitudes, points: Array, rest: Array, shares: Array) -> Array:
    """Of each segment's stress, in the one frame that `params` has."""

    def stress(params: Amplitudes) -> Array:
        lengths = _lengths(motion, tree.index(params, 0), points)
        return _stress(*_stretches(lengths, rest, shares)[:2])

    return jax.jacrev(stress)(params)
