"""The finite deformations that the heart may undergo, and their prior.

A deformation takes a point of some frame back to where its tissue was in the labeled one, in two
stages. The *bulk* motion is smooth: shortening, narrowing, twist, and a series of cosines. Then
each ray from the axis is *unsqueezed*: the cavity is scaled, the wall's area is spread evenly
between its surfaces, and the right ventricle widens. That stage cannot fold, however far the
cavity has closed. All amplitudes are independent, with a standard deviation of 1.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.applications.cardiac._anatomy import ANGLES, DEPTHS, Anatomy
from difphys.core import as_single
from difphys.grid import interpolate

# Lengths are in radii of the wall.
_MARGIN = 0.3  # of the samples around the heart
_THINNEST = 0.15  # slices that are closer than this are skipped
_COSINES, _LEVELS, _HARMONICS = 12, 7, 6  # across the slices, along the axis, and around it
_SHIFT, _BEND = 0.15, 0.04  # the bulk motion within slices: the whole heart's, and the rest
_HEAVE = 0.02  # how the shortening varies from place to place
_NARROWING, _SHORTENING, _TWIST = 0.15, 0.2, 0.05  # logarithms of stretches; radians per radius
_TAPER = 0.08 / np.array([1, 1.5, 2])  # how narrowing varies along the axis
# For the cavity's share of a ray's area, in logits, and the logarithm of the right ventricle's
# width: over the whole heart, and from place to place.
_WHOLE, _REGIONAL = (1.5, 0.7), 0.4
_OFF_CENTER = 3.0  # the cavity closes off its center this much more readily than it dents
_INVERSION_STEPS, _DAMPING = 30, 0.6


class Amplitudes(NamedTuple):
    """Of one frame, or of many along a first axis."""

    field: Array  # (3, levels, cosines, cosines)
    rays: Array  # (2, levels, harmonics): the left ventricle's and the right one's
    whole: Array  # narrowing, shortening, twist, and three of taper
    brightness: Array  # (2, sampled slices): of blood, and of the wall


class Origin(NamedTuple):
    """Where tissue was in the labeled frame, and its ray's radii then and after the bulk motion."""

    slice: Array
    ray: Array
    depth: Array
    inner: Array
    outer: Array
    squeezed: Array  # `inner`, before the ray is unsqueezed

    def read(self, table: Array) -> Array:
        """From `Anatomy.polar`, with any axes before."""
        closed = jnp.concatenate([table, table[..., :1, :]], axis=-2)
        return interpolate(
            closed, [self.slice, self.ray, self.depth / float(DEPTHS[1])], boundary="clamp"
        )


class Motion(eqx.Module):
    """Positions are in millimeters, with x and y counted from each slice's center.

    Attributes:
        axes: x, y and z of the samples, whose arrays have the axes (z, x, y).
        stride: the stack's slices from one sampled slice to the next.
    """

    stride: int = eqx.field(static=True)
    axes: tuple[Array, ...]
    _cosines: tuple[Array, ...]
    _levels: Array  # the cosines along the axis, for all slices
    _harmonics: Array
    _field_sizes: Array
    _ray_sizes: Array
    _radii: Array
    _radius: Array
    _apex: Array
    _thickness: Array

    @classmethod
    def of(cls, anatomy: Anatomy, count: int) -> Self:
        """With `count` samples along x and y."""
        radius, thickness = anatomy.radius, anatomy.stack.spacing[2]
        heart = anatomy.voxels()[:2, anatomy.stack.labels > 0]
        x, y = (
            np.linspace(a.min() - _MARGIN * radius, a.max() + _MARGIN * radius, count)
            for a in heart
        )
        z = thickness * np.arange(len(anatomy.inner))
        stride = int(np.clip(np.ceil(_THINNEST * radius / thickness), 1, max(len(z) // 3, 1)))
        (along_x, kx), (along_y, ky) = (_cosines(a, a[0], a[-1], _COSINES) for a in (x, y))
        levels, kz = _cosines(z, -stride * thickness, z[-1] + stride * thickness, _LEVELS)
        across, along = radius**2 * (kx[:, None] ** 2 + ky**2), 1 + (radius * kz[:, None] / 2) ** 2
        bend = _BEND * _unit((1 + 0.36 * across) ** -1.5 * along[..., None] ** -0.75)
        bend[0, 0, 0] = _SHIFT
        heave = _HEAVE * _unit((1 + 2.25 * across) ** -2 * along[..., None] ** -1.5)

        orders = (np.arange(2 * _HARMONICS + 1) + 1) // 2
        phases = np.r_[0, [0, np.pi / 2] * _HARMONICS]
        harmonics = np.cos(orders * ANGLES[:, None] - phases) * np.where(orders, 2**0.5, 1)
        rays = np.array([_REGIONAL * _unit(along**-0.75 / (1 + (orders / 2) ** 2))] * 2)
        rays[0, :, 1:3] *= _OFF_CENTER
        rays[:, 0, 0] = _WHOLE
        parts = (
            *((x, y, z[::stride]), (along_x, along_y), levels, harmonics),
            *(np.array([radius * bend, radius * bend, heave]), rays),
            np.array([anatomy.inner, anatomy.outer, anatomy.right]),
            *(radius, (anatomy.apex - 0.5) * thickness, thickness),
        )
        return cls(stride, *jax.tree.map(as_single, parts))

    @property
    def steps(self) -> list[Array]:
        return [axis[1] - axis[0] for axis in self.axes]

    def rest(self) -> Amplitudes:
        shapes = self._field_sizes.shape, self._ray_sizes.shape, (6,), (2, len(self.axes[2]))
        return Amplitudes(*(as_single(np.zeros(shape)) for shape in shapes))

    def samples(self) -> Array:
        x, y, z = self.axes
        return jnp.stack(jnp.broadcast_arrays(x[:, None], y, z[:, None, None]))

    def bulk(self, amplitudes: Amplitudes) -> Array:
        """The displacement of the first stage, (3, z, x, y) at the samples."""
        (x, y, z), levels = self.samples(), self._levels[:: self.stride]
        sized = amplitudes.field * self._field_sizes
        field = jnp.einsum(
            "dcab,zc,xa,yb->dzxy", sized, levels, *self._cosines, precision="highest"
        )
        narrowing, shortening, twist = amplitudes.whole[:3]
        taper = jnp.sum(levels[:, 1:4] * _TAPER.astype(x.dtype) * amplitudes.whole[3:], axis=1)
        scale = jnp.exp(_NARROWING * narrowing + taper)[:, None, None]
        turn = _TWIST * twist * ((z - self._apex) / self._radius - 1.5)
        # The pericardium holds the apex still, so a heart shortens toward it.
        lift = (z - self._apex) * jnp.expm1(_SHORTENING * shortening + field[2])
        across = jnp.stack([scale * (x - turn * y) - x, scale * (y + turn * x) - y]) + field[:2]
        return jnp.concatenate([across, lift[None]])

    def origin(self, amplitudes: Amplitudes, points: Array) -> Origin:
        """The second stage, from `points` that the bulk motion gave."""
        distance, z, ray, (inner, outer, right, squeezed, narrow) = self._rays(amplitudes, points)
        share = jnp.clip((distance**2 - squeezed**2) / (outer**2 - squeezed**2), 0, 1)
        in_wall = (jnp.sqrt(inner**2 + share * (outer**2 - inner**2)) - inner) / (outer - inner)
        beyond = _widened(jnp.maximum(distance - outer, 0), narrow, right) / self._radius
        depth = jnp.minimum(distance / squeezed, 1) + in_wall + beyond
        return Origin(z, ray, depth, inner, outer, squeezed)

    def origin_of(self, amplitudes: Amplitudes, points: Array) -> Origin:
        """Both stages, from any `points`, (3, ...)."""
        return self.origin(amplitudes, points + self._read(self.bulk(amplitudes), points))

    def forward(self, amplitudes: Amplitudes, points: Array) -> Array:
        """Where the tissue that was at `points`, (3, ...), in the labeled frame has gone."""
        distance, _, _, (inner, outer, right, squeezed, narrow) = self._rays(amplitudes, points)
        share = jnp.clip((distance**2 - inner**2) / (outer**2 - inner**2), 0, 1)
        moved = jnp.sqrt(squeezed**2 + share * (outer**2 - squeezed**2))
        moved = moved * jnp.minimum(distance / inner, 1)
        moved = moved + _widened(jnp.maximum(distance - outer, 0), right, narrow)
        target, bulk = points.at[:2].multiply(moved / distance), self.bulk(amplitudes)

        def improve(_: Array, guess: Array) -> Array:
            return guess + _DAMPING * (target - guess - self._read(bulk, guess))

        return jax.lax.fori_loop(0, _INVERSION_STEPS, improve, target)

    def _read(self, field: Array, points: Array) -> Array:
        x, y, z = ((p - a[0]) / h for p, a, h in zip(points, self.axes, self.steps, strict=True))
        return interpolate(field, [z, x, y], boundary="clamp")

    def _rays(self, amplitudes: Amplitudes, points: Array) -> tuple[Array, Array, Array, list]:
        """The points' distances from the axis, slices and rays, and the radii of those."""
        sized = amplitudes.rays * self._ray_sizes
        left, right = jnp.einsum(
            "dcm,zc,rm->dzr", sized, self._levels, self._harmonics, precision="highest"
        )
        inner, outer, width = self._radii
        share = jax.nn.sigmoid(jnp.log(inner**2 / (outer**2 - inner**2)) - left)
        now = jnp.stack([outer * jnp.sqrt(share), width * jnp.exp(-right)])
        x, y, z = points[0], points[1], points[2] / self._thickness
        ray = jnp.arctan2(y, x + 1e-6) % (2 * np.pi) / float(ANGLES[1])
        closed = (jnp.concatenate([t, t[..., :1]], axis=-1) for t in (self._radii, now))
        radii = [r for table in closed for r in interpolate(table, [z, ray], boundary="clamp")]
        return jnp.sqrt(x**2 + y**2 + 1e-4), z, ray, radii


def _widened(distance: Array, before: Array, after: Array) -> Array:
    """A distance from the wall, if the layer next to it changes its width."""
    return distance + (after - before) * jnp.minimum(distance / (before + 1e-2), 1)


def _cosines(at: np.ndarray, low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """With a mean square of 1, and their wavenumbers."""
    wavenumbers = np.pi * np.arange(count) / (high - low)
    return np.cos(wavenumbers * (at[:, None] - low)) * np.where(wavenumbers, 2**0.5, 1), wavenumbers


def _unit(spectrum: np.ndarray) -> np.ndarray:
    return spectrum / np.linalg.norm(spectrum)
