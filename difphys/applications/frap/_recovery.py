"""The model of a series of images: diffusion among finite volumes, and what a camera sees of it.

A mode of the first frame's concentration that decays at the rate r keeps, at time t,

    1 - share(r) (1 - exp(-r t)),    share(r) = mobile / (mobile + (1 - mobile) exp(r delay)).

The share is the mobile fraction if the first frame follows the bleach at once. After a delay, the
mobile molecules have already lost their finest pattern. With binding, `exp(-r t)` gives way to what
`_binding.remaining` says, and the coefficient is the effective one.

Frame f shows `gain_f * brightness *
concentration`, and the pre-bleach image `brightness`. That image is as noisy as the others, and
dividing by it would print its noise on every frame, where it passes for an immobile fraction. So
each bin's brightness is fitted to all frames, in closed form.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from difphys.applications.frap._binding import remaining
from difphys.applications.frap._schedule import Schedule
from difphys.base import AnyArray, Scalar
from difphys.core import Evolution, LeastSquares, Prior, Problem
from difphys.grid import face_means, net_inflow

_FINEST = 0.02  # keeps the share smooth in the mobile fraction where exp(r delay) is huge


class Params(NamedTuple):
    """Each is an array; `delay` is in units of the schedule's shift."""

    log_diffusivity: AnyArray  # (regions,), or shaped like the bins
    initial: AnyArray  # the first frame's concentration in each cell
    gains: AnyArray  # of each row of frames
    binding: AnyArray  # the logarithms of k_on / k_off and of k_off times the shift; or empty
    mobile: Scalar
    delay: Scalar


class Medium(eqx.Module):
    """The cells, as `Cells.geometry` gives them, and the part of each that a region fills."""

    volumes: AnyArray
    conductances: list
    shared: list
    fractions: AnyArray  # (regions, *cells), or None for a coefficient in each bin
    schedule: Schedule

    def diffusivity(self, logarithm: Array) -> Array:
        if self.fractions is None:
            layers = (len(self.volumes) - len(logarithm)) // 2
            return jnp.pad(jnp.exp(logarithm), layers, mode="edge")
        weights = logarithm.reshape(-1, *[1] * self.volumes.ndim)
        return jnp.exp(jnp.sum(weights * self.fractions, axis=0))


def _residual(following: Array, w: Array, params: Params, k: Array, medium: Medium) -> Array:
    """`M (x - w) + shift K x`. M is a little less than diagonal, by the amount that cancels the
    error of K in the square of the bins' width, averaged over all directions."""
    schedule, diffusivity = medium.schedule, medium.diffusivity(params.log_diffusivity)
    x = following / schedule.scale + schedule.nodes[k] * w
    faces = {a: c * face_means(diffusivity, a) for a, c in enumerate(medium.conductances)}
    shared = {a: volume / (4 * (w.ndim + 2)) for a, volume in enumerate(medium.shared)}
    mass = medium.volumes * (x - w) + net_inflow(x - w, shared)
    return mass - schedule.shift * net_inflow(x, faces)


def _initial(params: Params) -> Array:
    return params.initial


def evolution(medium: Medium) -> Evolution:
    return Evolution.implicit(_residual, _initial, len(medium.schedule.nodes), args=medium)


class Camera(eqx.Module):
    """Row 0 of `data` and `weights` is the pre-bleach image, and the others are the frames."""

    data: AnyArray
    weights: AnyArray
    rates: AnyArray  # per unit of the schedule's shift
    times: AnyArray  # (rows, points), in the same units: each row is a mean over these
    shares: AnyArray  # (rows, points), the weights of that mean
    projection: AnyArray  # (rates, steps)

    def concentration(self, states: AnyArray, params: Params) -> Array:
        kept = _FINEST + (1 - _FINEST) * remaining(self.rates, params.delay, params.binding)
        share = params.mobile * kept / (params.mobile * kept + 1 - params.mobile)
        left = remaining(self.rates, self.times[..., None], params.binding, params.delay)
        recovered = jnp.sum(self.shares[..., None] * (1 - left), axis=1)
        combination = jnp.matmul(recovered * share, self.projection, precision="highest")
        return states[0] - jnp.tensordot(combination, states[1:], 1, precision="highest")

    def parts(self, states: AnyArray, params: Params) -> tuple[Array, Array]:
        """Each bin's brightness, and what multiplies it in each row."""
        dim, layers = self.data.ndim - 1, (states.shape[1] - self.data.shape[1]) // 2
        seen = self.concentration(states[(..., *[slice(layers, -layers)] * dim)], params)
        gains = params.gains.reshape(-1, *[1] * dim)
        rows = jnp.concatenate([jnp.ones_like(seen[:1]), gains * seen])
        total = jnp.sum(self.weights * rows**2, axis=0)
        return jnp.sum(self.weights * rows * self.data, axis=0) / (total + (total == 0)), rows


def observe(states: Array, params: Params, camera: Camera) -> Array:
    brightness, rows = camera.parts(states, params)
    return brightness * rows


def coefficient_problem(
    medium: Medium, camera: Camera, known: Params, prior: Prior | None
) -> Problem:
    """The problem for the diffusivity's logarithm alone, with the other parameters `known`."""
    steps = len(medium.schedule.nodes)
    model = Evolution.implicit(_residual_given, known.initial, steps, args=(known, medium))
    loss = LeastSquares(_observe_given, camera.data, weight=camera.weights, args=(known, camera))
    return Problem(model, loss, prior)


def _residual_given(following: Array, w: Array, logarithm: Array, k: Array, args: tuple) -> Array:
    known, medium = args
    return _residual(following, w, known._replace(log_diffusivity=logarithm), k, medium)


def _observe_given(states: Array, logarithm: Array, args: tuple) -> Array:
    return observe(states, *args)
