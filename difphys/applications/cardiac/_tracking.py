"""The inverse problem: the loads in all frames, from the frames' likeness to the labeled one."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from difphys.applications.cardiac._body import Body
from difphys.applications.cardiac._images import blurred
from difphys.applications.cardiac._motion import on_grid, volume_ratios
from difphys.core._evolution import Evolution
from difphys.core._inputs import as_single
from difphys.core._linearization import Linearization
from difphys.core._priors import Tikhonov
from difphys.core._problem import Adjoint, Problem
from difphys.core._reduced import Reduced
from difphys.grid import interpolate
from difphys.grid._axes import extent
from difphys.linalg import _tree as tree

# Intensities are 0 in the myocardium and 1 in blood. Lengths are in radii of the wall.
_NOISE = 0.15
_OUTLIER = 0.25  # a difference beyond which the misfit grows only linearly
_PATCH = 0.15  # the side of a patch that counts as one measurement
_REACH = 0.25  # over which the misfit's weight falls off outside the heart
_SAMPLES = np.array([24, 24, 4])  # about the most along one radius
_SQUEEZED = 0.1  # a cell resists being squeezed below this part of its volume
_SLOW = 2.0  # cycles per beat, beyond which the loads' spectrum falls


class Tracking(eqx.Module):
    """The parameters are (frames - 1, modes): the amplitude of each mode in each course in time.

    Attributes:
        modes: (modes, 3, *nodes).
        courses: (frames - 1, frames - 1), with a row for each frame but the labeled one.
        moving, fixed: those frames, and the labeled frame at the samples.
        samples: along each axis, in voxels.
        between: the steps of `moving` from one slice to the next.
        tables: for each axis, from the nodes to the samples.
    """

    between: int = eqx.field(static=True)
    modes: Array
    courses: Array
    moving: Array
    fixed: Array
    weights: Array
    samples: list[Array]
    tables: list[Array]
    spacing: Array
    widths: list[Array]
    resistance: Array

    @classmethod
    def of(cls, body: Body, modes: np.ndarray, radius: float) -> Self:
        stack = body.stack
        # An edge between slices is placed rightly only if both of them count alike.
        heart = ndimage.maximum_filter1d(stack.labels > 0, 3, axis=2)
        distance = ndimage.distance_transform_edt(~heart, stack.spacing) / (_REACH * radius)
        near = extent(distance < 2)
        strides = np.maximum(np.rint(radius / _SAMPLES / stack.spacing), 1).astype(int)
        samples = [np.arange(p.start, p.stop, s) for p, s in zip(near, strides, strict=True)]
        share = np.prod(np.minimum(strides * stack.spacing / (_PATCH * radius), 1))
        weights = np.sqrt(share) / _NOISE * np.exp(-(distance[np.ix_(*samples)] ** 2) / 2)
        tables = body.interpolation([i * h for i, h in zip(samples, stack.spacing, strict=True)])
        courses = _courses(len(stack.frames), stack.reference)
        widths = [np.diff(axis) for axis in body.axes]
        parts = modes, courses, stack.frames[1:], weights, weights, samples, tables, stack.spacing
        between = int(np.clip(np.ceil(stack.spacing[2] / (_PATCH * radius)), 1, 4))
        return cls(between, *jax.tree.map(as_single, (*parts, widths, 0)))

    def with_frames(
        self, frames: np.ndarray, reference: int, blur: float, resistance: float
    ) -> Self:
        """`blur` is in millimeters."""
        frames = blurred(frames, blur / np.asarray(self.spacing), self.between)
        index = np.ix_(*(np.asarray(i, int) for i in self.samples))
        fixed = frames[reference, ..., :: self.between][index]
        parts = tuple(map(as_single, (np.delete(frames, reference, axis=0), fixed, resistance)))
        return eqx.tree_at(lambda t: (t.moving, t.fixed, t.resistance), self, parts)

    def start(self) -> Array:
        return jnp.zeros((len(self.courses), len(self.modes)), jnp.float32)

    def displacement(self, amplitudes: Array) -> Array:
        each = jnp.matmul(self.courses, amplitudes, precision="highest")
        return jnp.tensordot(each, self.modes, 1, precision="highest")

    def residual(self, displacement: Array) -> tuple[Array, Array]:
        def compare(image: Array, u: Array) -> Array:
            grid = jnp.meshgrid(*self.samples, indexing="ij", sparse=True)
            points = [x + u[a] / self.spacing[a] for a, x in enumerate(grid)]
            points[2] *= self.between
            difference = interpolate(image, points, boundary="clamp") - self.fixed
            return self.weights * difference * (1 + (difference / _OUTLIER) ** 2) ** -0.25

        misfit = jax.vmap(compare)(self.moving, on_grid(displacement, self.tables))
        ratios = volume_ratios(displacement, self.widths)
        squeezed = sum(jnp.maximum(_SQUEEZED - ratio, 0) for ratio in ratios)
        return misfit, self.resistance * squeezed

    def __call__(self, states: Array, amplitudes: Array) -> Array:
        residual = self.residual(states[-1])
        return tree.dot(residual, residual) / 2

    def problem(self, strength: float) -> Problem:
        rest = jnp.zeros((len(self.courses), *self.modes.shape[1:]), jnp.float32)
        return Problem(
            Evolution(_respond, rest, 1, args=self),
            self,
            Tikhonov(np.float32(strength)),
            adjoint=Adjoint(_gradient, _gauss_newton),
        )

    def preconditioner(self) -> "_Kronecker":
        """Every frame is taken to have the labeled frame's edges."""
        values, vectors = np.linalg.eigh(np.asarray(_information(self), float))
        sizes = np.sum(np.asarray(self.courses) ** 2, axis=0)
        return _Kronecker(as_single(vectors), as_single(np.outer(sizes, np.maximum(values, 0))))


class _Kronecker(eqx.Module):
    vectors: Array
    curvatures: Array

    def __call__(self, reduced: Reduced) -> Callable[[Array], Array]:
        total = self.curvatures + reduced.problem.regularizer.strength
        product = functools.partial(jnp.matmul, precision="highest")
        return lambda r: product(product(r, self.vectors) / total, self.vectors.T)


@eqx.filter_jit
def _information(tracking: Tracking) -> Array:
    steps = [h * (i[1] - i[0]) for h, i in zip(tracking.spacing, tracking.samples, strict=True)]
    slopes = jnp.stack([g / h for g, h in zip(jnp.gradient(tracking.fixed), steps, strict=True)])
    slopes *= tracking.weights

    def change(mode: Array) -> Array:
        moved = on_grid(mode, tracking.tables) * slopes
        return (moved[0] + moved[1] + moved[2]).ravel()

    rows = jax.lax.map(change, tracking.modes)
    return jnp.matmul(rows, rows.T, precision="highest")


def _respond(u: Array, amplitudes: Array, k: Array, tracking: Tracking) -> Array:
    return tracking.displacement(amplitudes)


def _linearized(point: Linearization) -> tuple[Any, Callable, Callable]:
    """Done once for each step, where autodiff would read the images in every product."""
    tracking: Tracking = point.problem.loss
    residual, by_state = jax.linearize(tracking.residual, point.state[-1])

    def forward(change: Array) -> Any:
        return by_state(tracking.displacement(change))

    return residual, forward, lambda r: jax.linear_transpose(forward, point.params)(r)[0]


def _gradient(point: Linearization) -> tuple[Array, None]:
    residual, _, backward = _linearized(point)
    return backward(residual), None


def _gauss_newton(point: Linearization, adjoint: None) -> Callable[[Array], Array]:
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
