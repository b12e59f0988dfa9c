"""The inverse problem: each frame as the labeled one deformed, under the mechanics of the wall."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from difphys import tree
from difphys.applications.cardiac._anatomy import Anatomy
from difphys.applications.cardiac._images import template
from difphys.applications.cardiac._motion import Amplitudes, Motion, Origin
from difphys.applications.cardiac._stack import WALL
from difphys.base import PyTree, Scalar, kernel
from difphys.core import (
    Adjoint,
    Explicit,
    Linearization,
    Loss,
    Problem,
    Reduced,
    Tikhonov,
    as_single,
)

# Intensities are 0 in the myocardium and 1 in blood. Lengths are in radii of the wall.
_NOISE = 0.11
_OUTLIER = 0.3  # a difference beyond which the misfit grows only linearly
_PATCH, _SLAB = 0.15, 0.25  # the side and the depth of what counts as one measurement
_REACH = 0.1  # over which the misfit's weight falls off outside the heart
_ATRIAL = 0.3  # the weight of a slice that the ventricle has left
_BRIGHTNESS = 0.03  # by which blood and wall may change in a slice
_RETAINED = 0.5  # of the cavity's tissue; the rest joins the wall, as experts draw it
_DARKEST = 0.5  # the most of its brightness that the cavity loses, so that it is never invisible
_EDGE = 0.08  # the depth over which the wall gives way to its neighbors
_LONG_AXIS = 0.65  # of the stroke volume, which the base ejects as a piston of its outer area
_VOLUME = 0.045, 0.1  # by how much the wall's may change: in a slice, and within it
# How far the shortening may be off: in the mean, and at a point. A thick slice looks most like
# itself in every frame, which would outweigh a looser mean and hold the base back.
_SHORTENING = 0.001, 0.1
_FLAT = 0.3  # below this ratio of areas or lengths, the bulk motion is resisted
_SLOW = 2.0  # cycles per beat, beyond which the motion's spectrum falls
_PROBES = 8


class Deformed(NamedTuple):
    """At the samples. The ratios are of the labeled frame over this one, for the bulk motion."""

    origin: Origin
    area: Array
    length: Array
    image: Array

    @property
    def cavity(self) -> Array:
        """The same ratio for the volume of the cavity."""
        return (self.origin.inner / self.origin.squeezed) ** 2 * self.area * self.length


class Frame(NamedTuple):
    """The image at the samples, the weight of each slice, and the wall's expected shortening."""

    image: Array
    trust: Array
    shortening: Array


class Tracking(Loss):
    """The parameters are `Amplitudes` with a first axis for the courses in time.

    Attributes:
        courses: (frames - 1, frames - 1), with a row for each frame but the labeled one.
        frames: those frames, along a first axis.
        wall: the labeled one at the samples, with a sum of up to 1 over each slice.
        firmness: how firmly the shortening is held to what is expected.
        blur: the matrices that blur the misfit along x and y.
    """

    motion: Motion
    courses: Array
    template: Array
    frames: Frame
    weights: Array
    wall: Array
    firmness: Array
    blur: Array

    @classmethod
    def of(cls, anatomy: Anatomy, motion: Motion, images: np.ndarray) -> Self:
        stack, radius = anatomy.stack, anatomy.radius
        steps = np.array(motion.steps)

        def sample(values: np.ndarray) -> np.ndarray:
            return anatomy.sample(values, *map(np.asarray, motion.axes[:2]))[:: motion.stride]

        sigma = np.maximum(0.3 * steps[:2] / stack.spacing[:2], 0.5)
        frames = [sample(ndimage.gaussian_filter(image, (*sigma, 0))) for image in images]
        # The heart may move into a slice from either neighbor.
        span = 1 + 2 * max(round(_SLAB * radius / steps[2]), 1)
        heart = ndimage.maximum_filter1d(sample(1.0 * (stack.labels > 0)) > 0.5, span, axis=0)
        distance = ndimage.distance_transform_edt(~heart, (radius, *steps[:2]))
        slab = min(steps[2] / (_SLAB * radius), 1)
        weights = np.exp(-((distance / (_REACH * radius)) ** 2) / 2) / (_PATCH * radius * _NOISE)
        wall = sample(1.0 * (stack.labels == WALL))
        count, moving = len(images) - 1, np.delete(frames, stack.reference, axis=0)
        parts = (
            _courses(len(images), stack.reference),
            template(anatomy, images[stack.reference]),
            Frame(*map(as_single, (moving, np.ones((count, len(wall))), np.zeros(count)))),
            weights * np.sqrt(slab * steps[0] * steps[1]),
            slab * wall / wall.sum(axis=(1, 2)).max(),
            0,
            np.array([np.eye(wall.shape[1])] * 2),
        )
        return cls(motion, *jax.tree.map(as_single, parts))

    def blurred(self, blur: float) -> Self:
        """By so many millimeters."""
        axes = np.array(self.motion.axes[:2])
        kernels = np.exp(-(((axes[:, None] - axes[..., None]) / blur) ** 2) / 2)
        return eqx.tree_at(lambda t: t.blur, self, as_single(kernels / kernels.sum(2)[..., None]))

    def expecting(self, shortening: np.ndarray, atrial: np.ndarray) -> Self:
        """Given the `shortening` of each frame, and the slices that the ventricle has left. Both
        are held while the motion is fitted, or it would shrink the stroke to suit them."""
        parts = np.where(atrial, _ATRIAL, 1), shortening, 1 / _SHORTENING[0]
        return eqx.tree_at(
            lambda t: (t.frames.trust, t.frames.shortening, t.firmness),
            self,
            tuple(map(as_single, parts)),
        )

    def only(self, row: int) -> Self:
        """For that one of the `frames` alone."""
        frames = jax.tree.map(lambda part: as_single(np.asarray(part)[row, None]), self.frames)
        return eqx.tree_at(lambda t: (t.courses, t.frames), self, (as_single(np.eye(1)), frames))

    def start(self) -> Amplitudes:
        zeros = (np.zeros((len(self.courses), *part.shape)) for part in self.motion.rest())
        return Amplitudes(*map(as_single, zeros))

    def in_frames(self, params: Amplitudes) -> Amplitudes:
        return Amplitudes(*(jnp.tensordot(self.courses, p, 1, precision="highest") for p in params))

    def deform(self, amplitudes: Amplitudes) -> Deformed:
        motion = self.motion
        points = motion.samples() + motion.bulk(amplitudes)
        by_z, by_x, by_y = jnp.gradient(points, axis=(1, 2, 3))
        area = (by_x[0] * by_y[1] - by_x[1] * by_y[0]) / (motion.steps[0] * motion.steps[1])
        origin = motion.origin(amplitudes, points)
        sharp, averaged, tissue = origin.read(self.template)
        plain = Deformed(origin, area, by_z[2] / motion.steps[2], sharp)

        # Blood leaves the cavity and tissue stays, so the cavity darkens and loses its pattern.
        ratio = jnp.maximum(plain.cavity, 0.05)
        blood = sharp + jnp.maximum(1 - 1 / ratio, 0) * (averaged - sharp)
        blood = blood * (1 - _DARKEST * jnp.tanh(_RETAINED * (ratio - 1) * tissue / _DARKEST))
        gain, offset = _BRIGHTNESS * amplitudes.brightness[..., None, None]
        in_cavity, in_heart = (jnp.clip((d - origin.depth) / _EDGE + 0.5, 0, 1) for d in (1, 2))
        image = in_cavity * (1 + gain) * blood + (1 - in_cavity) * (sharp + in_heart * offset)
        return plain._replace(image=image)

    def residual(self, amplitudes: Amplitudes, frame: Frame) -> tuple[Array, ...]:
        """Of one frame, in standard deviations."""
        deformed = self.deform(amplitudes)
        miss = deformed.image - frame.image
        miss = jnp.einsum("zab,xa,yb->zxy", miss, *self.blur, precision="highest")
        weights = frame.trust[:, None, None] * self.weights
        flat = jnp.maximum(_FLAT - deformed.area, 0) + jnp.maximum(_FLAT - deformed.length, 0)
        misfit = weights * miss * (1 + (miss / _OUTLIER) ** 2) ** -0.25
        return misfit, flat / _FLAT, *self._mechanics(deformed, frame.shortening)

    def _mechanics(self, deformed: Deformed, expected: Array) -> tuple[Array, ...]:
        """The wall keeps its volume, and shortens as expected."""
        area, length = (jnp.maximum(ratio, 0.05) for ratio in (deformed.area, deformed.length))
        *_, inner, outer, squeezed = deformed.origin
        now, was = (outer**2 - squeezed**2) / (area * length), outer**2 - inner**2
        sums = [jnp.sum(self.wall * x, axis=(1, 2)) + 1e-6 for x in (now, was, 1)]
        swelling, shortening = jnp.log(sums[0] / sums[1]), 1 - 1 / length
        mean = jnp.average(shortening, weights=self.wall)
        return (
            jnp.sqrt(sums[2]) * swelling / _VOLUME[0],
            jnp.sqrt(self.wall) * (jnp.log(now / was) - swelling[:, None, None]) / _VOLUME[1],
            self.firmness * (mean - expected),
            jnp.sqrt(self.wall) * (shortening - mean) / _SHORTENING[1],
        )

    def expected_shortening(self, deformed: Deformed) -> np.ndarray:
        """For each frame of `deformed`. The descent of the base ejects about two thirds of the
        stroke volume, in health and in disease (Carlsson et al. 2007)."""
        *_, inner, outer, _ = deformed.origin
        wall = np.asarray(self.wall) / np.maximum(np.sum(self.wall, (1, 2), keepdims=True), 0.2)
        stroke = inner**2 * (1 - 1 / np.maximum(deformed.cavity, 0.05))
        piston = np.sum(wall * outer**2, axis=(2, 3)).max(axis=1)
        return _LONG_AXIS * np.sum(wall * stroke, axis=(1, 2, 3)) / (wall.sum() * piston)

    def residuals(self, params: Amplitudes) -> tuple[Array, ...]:
        return self._of_frames(self.in_frames(params))

    def _of_frames(self, amplitudes: Amplitudes) -> tuple[Array, ...]:
        return jax.vmap(self.residual)(amplitudes, self.frames)

    def __call__(self, state: Amplitudes, params: Amplitudes) -> Array:
        residuals = self._of_frames(state)
        return tree.dot(residuals, residuals) / 2

    def problem(self, strength: float) -> Problem:
        model = Explicit(_in_frames, args=self)
        adjoint = Adjoint(_gradient, _gauss_newton)
        return Problem(model, self, Tikhonov(np.float32(strength)), adjoint=adjoint)


class Diagonal(eqx.Module):
    """A preconditioner: the Gauss-Newton matrix's diagonal, estimated from random residuals."""

    curvatures: Amplitudes

    @classmethod
    def of(cls, residual: Callable, params: Amplitudes) -> Self:
        like, transpose = jax.vjp(residual, params)

        def squares(key: Array) -> Amplitudes:
            keys = jax.random.split(key, len(like))
            noise = (
                jax.random.normal(k, r.shape, r.dtype) for k, r in zip(keys, like, strict=True)
            )
            return jax.tree.map(jnp.square, transpose(tuple(noise))[0])

        each = jax.lax.map(squares, jax.random.split(jax.random.key(0), _PROBES))
        return cls(jax.tree.map(lambda x: x.mean(axis=0), each))

    def inverse(self, strength: Scalar) -> Callable[[Amplitudes], Amplitudes]:
        return lambda r: jax.tree.map(lambda x, c: x / (c + strength), r, self.curvatures)

    def __call__(self, reduced: Reduced) -> Callable[[Amplitudes], Amplitudes]:
        return self.inverse(reduced.problem.regularizer.strength)


@kernel
def preconditioner(tracking: Tracking, params: Amplitudes) -> Diagonal:
    return Diagonal.of(tracking.residuals, params)


def _in_frames(params: Amplitudes, tracking: Tracking) -> Amplitudes:
    return tracking.in_frames(params)


def _linearized(point: Linearization) -> tuple[PyTree, Callable, Callable]:
    """Done once for each step, where autodiff would read the images in every product."""
    residuals, forward = jax.linearize(point.problem.loss.residuals, point.params)
    return residuals, forward, lambda r: jax.linear_transpose(forward, point.params)(r)[0]


def _gradient(point: Linearization) -> tuple[Amplitudes, None]:
    residuals, _, backward = _linearized(point)
    return backward(residuals), None


def _gauss_newton(point: Linearization, adjoint: None) -> Callable[[Amplitudes], Amplitudes]:
    _, forward, backward = _linearized(point)
    return lambda change: backward(forward(change))


def _courses(frames: int, reference: int) -> np.ndarray:
    """Orthogonal columns, whose sum with independent weights is smooth and periodic in time, and
    zero in the labeled frame."""
    spectrum = (1 + (np.fft.fftfreq(frames, 1 / frames) / _SLOW) ** 2) ** -2
    correlation = np.fft.ifft(spectrum).real
    lags = np.delete(np.arange(frames), reference) - reference
    covariance = correlation[(lags[:, None] - lags) % frames] + correlation[0]
    covariance -= correlation[lags, None] + correlation[lags]
    values, vectors = np.linalg.eigh(covariance / covariance.diagonal().max())
    return vectors * np.sqrt(values)
