"""The deformable stages: where the grids lie, and the way from coarse to fine."""

import dataclasses
import itertools
import math
import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from difphys.applications.registration._affine import checked_weights
from difphys.applications.registration._distances import decrease_factor, make_distance
from difphys.applications.registration._lattice import (
    Lattice,
    interpolation,
    transform,
    windows,
)
from difphys.applications.registration._map_problem import (
    Flow,
    MapLoss,
    map_problem,
    shifted_regularization,
)
from difphys.applications.registration._settings import Settings
from difphys.applications.registration._similarity import self_similarity
from difphys.applications.registration._sobolev import named_prior
from difphys.applications.registration._volume import FOREGROUND, Volume
from difphys.applications.registration._warp import is_inside, mapped_nodes
from difphys.base import AnyArray, kernel, spread, to_host
from difphys.core import Problem, as_single, in_precision
from difphys.errors import ConvergenceWarning
from difphys.grid import Grid, along_axes, fft_size, interpolate, jacobian_determinant
from difphys.optimize import Continued, GaussNewton, Monitor, Result, continuation

_BORDER = 0.025  # sampled around the objects, as a fraction of their size
# Up to this many samples, compiling a level takes longer than solving it on a finer one's grids.
_FEW_SAMPLES = 300_000
_STIFFER = 10.0, 100.0  # factors on beta that are tried in turn, while the evidence improves
_MIN_ACROSS, _MAX_ACROSS = 12, 40  # details across the object on the coarsest level


class Level(NamedTuple):
    """The finest detail of the images and the spacing of the samples, both in millimetres."""

    resolution: float
    spacing: float
    beta: float


class Deformation(NamedTuple):
    velocity: Array
    flow: Flow
    lattice: Lattice


def fit_velocity(
    fixed: Volume,
    moving: Volume,
    affine: np.ndarray,
    settings: Settings,
    mesh: Mesh | None,
    progress: bool | Monitor,
    validate: bool,
) -> tuple[Deformation, Continued]:
    """The velocity that takes `fixed` to `moving` seen through `affine`, and how it was found.

    With `validate`, beta is raised if detail that the fit has not seen asks for it.
    """
    pyramid = _Pyramid(fixed, moving, affine, settings, mesh)
    method = GaussNewton(
        min_decrease=settings.min_decrease * decrease_factor(settings.distance),
        max_steps=settings.max_steps,
        preconditioner=shifted_regularization,
        max_krylov_iterations=20,
    )
    levels, bound = pyramid.levels(), settings.jacobian_bound
    start = None
    if validate and bound is None and len(levels) > 2:
        factor, start = _validated(pyramid, levels, method, progress)
        levels = [level._replace(beta=factor * level.beta) for level in levels]
    if bound is not None:
        # The search starts from a map that is stiff enough to be admissible.
        first, *rest = (settings.beta * 10.0**power for power in range(3, -3, -1))
        levels = [level._replace(beta=first) for level in levels]
        levels += [levels[-1]._replace(beta=beta) for beta in rest]

    def is_admissible(level: Level, result: Result) -> bool:
        return bound is None or level.resolution > pyramid.finest or _is_within(bound, result)

    path = continuation(
        pyramid.build,
        levels,
        start,
        method,
        accept=is_admissible,
        bisections=0 if bound is None else 3,
        midpoint=lambda a, b: b._replace(beta=math.sqrt(a.beta * b.beta)),
        progress=progress,
    )
    return pyramid.deformation(path.value, path.result.params), path


def at_rest(fixed: Volume, moving: Volume, affine: np.ndarray, settings: Settings) -> Deformation:
    pyramid = _Pyramid(fixed, moving, affine, dataclasses.replace(settings, max_samples=1000), None)
    return pyramid.deformation(pyramid.levels()[-1], None)


def _validated(
    pyramid: "_Pyramid", levels: list[Level], method: GaussNewton, progress: bool | Monitor
) -> tuple[float, Array]:
    """The factor on beta, and the coarsest level's velocity for it.

    That level sees only blurred images. A true deformation also aligns the finest detail, while
    one that merely mimics a difference in appearance pulls it apart.
    """
    judge = pyramid.build(levels[-1], None)[0].loss
    best = math.inf, 1.0, jnp.zeros(())
    for factor in (1.0, *_STIFFER):
        level = levels[0]._replace(beta=factor * levels[0].beta)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = continuation(pyramid.build, [level], None, method, progress=progress).result
        velocity, flow, _ = pyramid.deformation(levels[-1], found.params)
        flow, velocity = in_precision((flow, velocity), pyramid.settings.precision)
        score = float(_distance(flow, velocity, judge))
        if factor > 1 and not score < best[0]:
            break
        best = score, factor, found.params
    return best[1:]


@kernel
def _distance(flow: Flow, velocity: Array, loss: MapLoss) -> Array:
    return loss(flow(velocity), velocity)


def _is_within(bound: float, result: Result) -> bool:
    determinant = np.asarray(_determinant(to_host(result.state)))
    return bool(bound <= determinant.min() and determinant.max() <= 1 / bound)


@kernel
def _determinant(displacement: AnyArray) -> Array:
    return jacobian_determinant(Grid(displacement.shape[1:]), displacement)


class _Pyramid:
    """The two images in the fixed one's frame, from which the problem of any level is built."""

    def __init__(
        self,
        fixed: Volume,
        moving: Volume,
        affine: np.ndarray,
        settings: Settings,
        mesh: Mesh | None,
    ):
        self.settings, self.voxels, self.mesh = settings, fixed.voxels, mesh
        self.low, self.high = _extent(fixed, moving, affine)
        if settings.regularization == "incompressible":
            # The velocity is compressed where it fades, so that must happen beyond the image.
            self.low, self.high = self.voxels.origin, self.voxels.end
        self.size = float(np.mean(self.high - self.low))
        self.margin = settings.margin * self.size + 2 * self.voxels.spacing
        self.finest = self._spacing_for(settings.max_samples)
        samples = self._samples(self.finest)
        self.fixed = fixed.reduced(samples, self.finest)
        self.moving = _seen_from(self.fixed, moving, affine, self._table(samples), self.finest)

    def levels(self) -> list[Level]:
        enough = 1 + math.ceil(math.log2(self.size / self.finest / _MAX_ACROSS))
        resolutions = [self.finest * 2**k for k in range(self.settings.levels or max(enough, 4))]
        shared = next(
            (r for r in resolutions if self._samples(r).size <= _FEW_SAMPLES), resolutions[-1]
        )
        return [
            Level(r, min(r, shared), self.settings.beta * math.sqrt(r / self.finest))
            for r in reversed(resolutions)
            if r == self.finest or r * _MIN_ACROSS <= self.size
        ]

    def build(self, level: Level, velocity: Array | None) -> tuple[Problem, Array]:
        samples = self._samples(level.spacing)
        table = self._table(samples)
        fixed = self.fixed.reduced(samples, level.resolution)
        moving = self.moving.reduced(table, level.resolution)
        if self.settings.distance == "self-similarity":
            fixed, moving = self_similarity(fixed), self_similarity(moving)
        velocity, flow, nodes = self.deformation(level, velocity)
        width = self.settings.window * np.maximum(level.resolution, self.voxels.spacing)
        stride = max(self.settings.window, 2) * samples.spacing
        centers = Lattice.within(samples.origin - stride / 2, samples.end + stride / 2, stride)
        weighted = partial(
            make_distance,
            self.settings.distance,
            fixed.channels,
            windows=windows(samples, centers, width),
        )
        arrays = (
            moving.channels,
            ((samples.origin - table.origin) / table.spacing).round().astype("f"),
            (nodes.spacing / samples.spacing).astype("f"),
            interpolation(nodes, samples, cubic=True),
            interpolation(nodes, samples),
        )
        loss = MapLoss(weighted(fixed.weights), *jax.device_put(arrays))
        if moving.weights is not None:
            # Held for the level, or hiding samples would be rewarded.
            seen = np.asarray(_seen(flow, loss, velocity, moving.weights))
            weights = checked_weights(seen if fixed.weights is None else seen * fixed.weights)
            loss = dataclasses.replace(loss, distance=weighted(weights))
        flow, loss, velocity = in_precision((flow, loss, velocity), self.settings.precision)
        if self.mesh is not None:
            # The table is clamped at its faces, so repeating the last plane changes nothing.
            widths = [(0, -table.shape[0] % self.mesh.size)] + [(0, 0)] * (nodes.dim - 1)
            loss = dataclasses.replace(
                loss, tables=tuple(np.pad(t, widths, "edge") for t in loss.tables)
            )
            loss = jax.tree.map(lambda x: self._split(x, fixed.values.size), loss)
            velocity = spread(velocity, self.mesh, nodes.dim)
        if level.resolution == self.finest and np.any(to_host(velocity)):
            # What coarser levels found is dropped if the detail that they missed is against it.
            starts = velocity, 0 * velocity
            velocity = min(starts, key=lambda start: float(_distance(flow, start, loss)))
        return map_problem(flow, loss, self.settings.derivatives), velocity

    def _split(self, array: Array, size: int) -> Array:
        """Of a loss's arrays, only the images are worth splitting."""
        is_image = array.ndim == self.voxels.dim and array.size >= size
        return spread(array, self.mesh, array.ndim) if is_image else array

    def deformation(self, level: Level, velocity: Array | None) -> Deformation:
        """The velocity on the level's grid. All such grids span the same periodic box."""
        settings, samples = self.settings, self._samples(level.spacing)
        low, lengths = self.low - self.margin, self.high - self.low + 2 * self.margin
        spacing = np.maximum(settings.velocity_spacing * level.spacing, self.voxels.spacing)
        shape = tuple(fft_size(max(round(0.97 * n), 4), 2) for n in lengths / spacing)
        nodes = Lattice.spanning(low, low + lengths, shape)
        values = np.zeros((nodes.dim, *shape)) if velocity is None else to_host(velocity)
        if values.shape[1:] != shape:
            coarse = Lattice.spanning(low, low + lengths, values.shape[1:])
            matrices = interpolation(coarse, nodes, cubic=True)
            values = np.stack([along_axes(matrices, v) for v in values])
        # The distance is a mean over the samples, so the prior is one too.
        beta = level.beta / (samples.size * samples.spacing.prod())
        grid = Grid(shape, nodes.spacing.tolist())
        prior = named_prior(
            settings.regularization, grid, beta, beta * settings.divergence, self.finest
        )
        return Deformation(
            as_single(values), Flow(prior, jax.device_put(self._taper(nodes))), nodes
        )

    def _taper(self, nodes: Lattice) -> list[np.ndarray]:
        rises = []
        for axis, margin in enumerate(self.margin):
            x = nodes.positions(axis)
            rises.append(
                np.sin(np.pi / 2 * np.minimum(np.minimum(x - x[0], x[-1] - x) / margin, 1))
            )
        return [rise.astype("f") for rise in np.meshgrid(*rises, indexing="ij", sparse=True)]

    def _samples(self, spacing: float) -> Lattice:
        low, high = np.maximum(self.low, self.voxels.origin), np.minimum(self.high, self.voxels.end)
        return Lattice.within(low, high, np.maximum(spacing, self.voxels.spacing))

    def _table(self, samples: Lattice) -> Lattice:
        return samples.padded(self.low - self.margin / 2, self.high + self.margin / 2)

    def _spacing_for(self, count: int) -> float:
        candidates = (self.voxels.spacing.min() * 1.03**k for k in itertools.count())
        return float(next(h for h in candidates if self._samples(h).size <= count))


def _extent(fixed: Volume, moving: Volume, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The box around both objects, on the fixed image's voxels.

    The moving object widens it only in large steps and only by much, so that the grids, and with
    them the compiled programs, rarely change from one subject to the next.
    """
    voxels = fixed.voxels
    low, high = fixed.foreground()
    size = np.mean(high - low + voxels.spacing)
    stride = max(max(moving.lattice.shape) // 64, 1)
    bright = np.argwhere(moving.values[(slice(None, None, stride),) * voxels.dim] > FOREGROUND)
    if len(bright):
        seen = transform(np.linalg.inv(affine @ fixed.frame) @ moving.affine, stride * bright)
        first, last = np.percentile(seen, [0.5, 99.5], axis=0)
        step = 0.1 * size
        low = low - step * np.ceil(np.maximum(low - first, 0) / step)
        high = high + step * np.ceil(np.maximum(last - high, 0) / step)
    border = _BORDER * size + 2 * voxels.spacing
    low, high = np.maximum(low - border, voxels.origin), np.minimum(high + border, voxels.end)
    first, last = (np.round((x - voxels.origin) / voxels.spacing) for x in (low, high))
    return transform(voxels.matrix, first), transform(voxels.matrix, last)


def _seen_from(
    fixed: Volume, moving: Volume, affine: np.ndarray, table: Lattice, resolution: float
) -> Volume:
    """The moving image through the affine map, on a lattice in the fixed image's frame."""
    own, cut_off = moving.lattice, moving.is_cut_off()
    detail = resolution * abs(np.linalg.det(affine)) ** (1 / own.dim)
    if detail > 1.01 * own.spacing.min():
        spacing = np.maximum(0.7 * detail, own.spacing)
        moving = moving.reduced(Lattice.within(own.origin, own.end, spacing), detail)
    matrix = (np.linalg.inv(moving.affine) @ affine @ fixed.frame @ table.matrix).astype("f")
    resampled = jax.device_get([_resample(c, matrix, table.shape) for c in moving.channels])
    channels, (inside, *_) = zip(*resampled, strict=True)
    weights = inside.astype("f") if cut_off else None
    if moving.weights is not None:
        masked = np.asarray(_resample(moving.weights, matrix, table.shape)[0]).clip(0, 1)
        weights = masked if weights is None else masked * weights
    return dataclasses.replace(fixed, channels=channels, weights=weights, lattice=table)


@kernel
def _resample(values: AnyArray, matrix: AnyArray, shape: tuple[int, ...]) -> tuple[Array, Array]:
    points = mapped_nodes(matrix, shape)
    inside = jnp.broadcast_to(is_inside(points, values.shape), shape)
    return interpolate(values, points, 3, "clamp"), inside


@kernel
def _seen(flow: Flow, loss: MapLoss, velocity: Array, weights: np.ndarray) -> Array:
    return interpolate(weights, loss.points(flow(velocity)), 1, "clamp")
