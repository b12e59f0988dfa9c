"""Images made ready for fitting: checked, cropped, scaled to [0, 1] and masked."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from difphys.applications.registration._lattice import (
    Lattice,
    blur,
    homogeneous,
    transform,
)
from difphys.applications.registration._warp import resample
from difphys.errors import InputError
from difphys.grid import Image, along_axes, same_grid

FOREGROUND = 0.04  # of the range of intensities
_MIN_VOXELS = 4  # along each axis
_MAX_CHANNELS = 8
_BORDER = 0.1  # kept around the foreground, as a fraction of its extent


@dataclass(frozen=True, eq=False)
class Volume:
    """Scaled intensities on a lattice, in one or more channels. The first one places the object.

    `weights` says how far each value counts, and is None if all do. `frame` maps the lattice's
    positions to the world. `resolution` is the size in millimetres of the finest detail left.
    `voxels` are those of the whole image: beyond `lattice` they hold only background.
    """

    channels: tuple[np.ndarray, ...]
    weights: np.ndarray | None
    lattice: Lattice
    frame: np.ndarray
    resolution: np.ndarray
    voxels: Lattice

    @property
    def values(self) -> np.ndarray:
        return self.channels[0]

    @property
    def affine(self) -> np.ndarray:
        return self.frame @ self.lattice.matrix

    def reduced(self, lattice: Lattice, resolution: float | np.ndarray) -> "Volume":
        """The image on another lattice of its frame, blurred to the given resolution."""
        coarser = np.maximum(resolution, self.resolution)
        matrices = blur(self.lattice, lattice, np.sqrt(coarser**2 - self.resolution**2) / 2)
        weights = self.weights
        if weights is not None:
            weights = np.clip(along_axes(matrices, weights), 0, 1)
        channels = tuple(along_axes(matrices, channel) for channel in self.channels)
        return Volume(channels, weights, lattice, self.frame, coarser, self.voxels)

    def foreground(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the box around all that counts and is brighter than the background."""
        bright = np.any([channel > FOREGROUND for channel in self.channels], axis=0)
        low, high = _bounds(bright if self.weights is None else bright & (self.weights > 0.5))
        return transform(self.lattice.matrix, low), transform(self.lattice.matrix, high)

    def center(self) -> np.ndarray:
        """The center of mass, in the world."""
        mass = np.maximum(self.values, 0) * (1 if self.weights is None else self.weights)
        axes = range(mass.ndim)
        profiles = [mass.sum(tuple(b for b in axes if b != a), dtype=float) for a in axes]
        index = [np.arange(len(p)) @ p / p.sum() for p in profiles]
        return transform(self.affine, np.array(index))

    def is_cut_off(self) -> bool:
        """Whether the object reaches a face, so that nothing is known of what lies beyond."""
        faces = (self.values.take([0, -1], axis) for axis in range(self.values.ndim))
        return any((face > FOREGROUND).mean() > 0.005 for face in faces)


@dataclass(frozen=True)
class Intensities:
    """The values that are mapped to 0 and 1."""

    low: float
    high: float

    def scaled(self, data: np.ndarray) -> np.ndarray:
        values = np.subtract(data, self.low, dtype=np.result_type(data, np.float32))
        values *= 1 / (self.high - self.low)
        # A few very bright voxels must not outweigh the rest.
        return np.clip(values, 0, 1.25, out=values).astype(np.float32, copy=False)


def as_channels(
    fixed: Image | Sequence[Image], moving: Image | Sequence[Image]
) -> tuple[list[Image], list[Image]]:
    """Checked, and on the grid of each side's first channel."""
    sides: list[Any] = [x if isinstance(x, list | tuple) else [x] for x in (fixed, moving)]
    first, second = sides
    if not 0 < len(first) == len(second) <= _MAX_CHANNELS:
        raise InputError(
            f"The fixed image has {len(first)} channels and the moving image {len(second)}; they "
            f"need as many, and at most {_MAX_CHANNELS}.",
            "fixed",
            "moving",
        )
    for pair in zip(first, second, strict=True):
        _check_pair(*pair)
    first, second = ([one, *(_on_grid_of(one, i) for i in rest)] for one, *rest in (first, second))
    return first, second


def _on_grid_of(first: Image, channel: Image) -> Image:
    """NaN where the channel does not reach, which masks those voxels."""
    if same_grid((first.shape, first.affine), (channel.shape, channel.affine)):
        return Image(channel.data, first.affine)
    covered = resample(Image(np.ones(channel.shape, np.uint8), channel.affine), first, labels=True)
    return Image(np.where(covered.data, resample(channel, first).data, np.nan), first.affine)


def _check_pair(fixed: Image, moving: Image) -> None:
    for name, image in (("fixed", fixed), ("moving", moving)):
        if not isinstance(image, Image):
            raise TypeError(f"The {name} image must be an Image, not {type(image).__name__}.")
        if min(image.shape) < _MIN_VOXELS:
            raise InputError(
                f"The {name} image has shape {image.shape}; registration needs at least "
                f"{_MIN_VOXELS} voxels along each axis.",
                name,
            )
    if fixed.dim != moving.dim:
        raise InputError(
            f"The fixed image is {fixed.dim}D but the moving image is {moving.dim}D.",
            "fixed",
            "moving",
        )


def check_overlap(fixed: Image, moving: Image) -> None:
    """Two boxes are apart if one lies wholly beyond a face of the other."""
    for one, other in ((fixed, moving), (moving, fixed)):
        corners = np.array(list(itertools.product(*[(-0.5, n - 0.5) for n in one.shape])))
        seen = transform(np.linalg.inv(other.affine) @ one.affine, corners)
        if (seen.max(0) <= -0.5).any() or (seen.min(0) >= np.array(other.shape) - 0.5).any():
            a, b = (transform(i.affine, (np.array(i.shape) - 1) / 2) for i in (fixed, moving))
            raise InputError(
                "The images do not overlap in world coordinates: their centers are "
                f"{np.linalg.norm(a - b):.0f} mm apart. Correct the origin in a header, or start "
                "from the centers of mass (`align_centers`).",
                "fixed",
                "moving",
            )


def reversed_axes(image: Image) -> Image:
    """Files store x fastest, and JAX the last axis. With the axes reversed no data move."""
    order = [*reversed(range(image.dim)), image.dim]
    return Image(image.data.T, image.affine[:, order])


def aligned_with(image: Image, reference: Image) -> Image:
    """The image with its axes permuted and flipped to follow those of `reference`.

    All ways to store an image give the same result here, and so the same registration.
    """
    own, wanted = (i.affine[:-1, :-1] / np.array(i.spacing) for i in (image, reference))
    # The slight skew decides ties, as at 45 degrees, in a way that does not depend on storage.
    cosines = (wanted + 1e-4 * np.tri(image.dim)).T @ own
    order = linear_sum_assignment(-np.abs(cosines))[1]
    data, affine = image.data.transpose(order), image.affine[:, [*order, image.dim]]
    for axis in np.flatnonzero(cosines[np.arange(image.dim), order] < 0).tolist():
        data = np.flip(data, axis)
        affine[:, -1] += affine[:, axis] * (data.shape[axis] - 1)
        affine[:, axis] *= -1
    return Image(data, affine)


def prepare(
    images: Sequence[Image], mask: Image | None, name: str
) -> tuple[Volume, Intensities, int]:
    """From channels on one grid: the volume, how the first one's intensities were scaled, and the
    number of voxels that are not finite."""
    image, (valid, num_missing) = images[0], _valid(images, mask, name)
    scales = [
        _intensities(channel.data, valid, name, f"'s channel {n}" * (len(images) > 1))
        for n, channel in enumerate(images, 1)
    ]
    bright = np.any(
        [
            i.data > s.low + FOREGROUND * (s.high - s.low)
            for i, s in zip(images, scales, strict=True)
        ],
        axis=0,
    )
    low, high = _bounds(bright if valid is None else bright & valid)
    border = np.ceil(_BORDER * (high - low).max() + _MIN_VOXELS).astype(int)
    start, stop = np.maximum(low - border, 0), np.minimum(high + border + 1, image.shape)
    box = tuple(map(slice, start, stop))

    spacing = np.array(image.spacing)
    frame = image.affine @ homogeneous(np.diag(1 / spacing), 0)
    channels = tuple(
        np.ascontiguousarray(s.scaled(i.data[box])) for i, s in zip(images, scales, strict=True)
    )
    lattice, voxels = (
        Lattice(start * spacing, spacing, channels[0].shape),
        Lattice(0 * spacing, spacing, image.shape),
    )
    volume = Volume(channels, None, lattice, frame, spacing, voxels)
    return volume if valid is None else _filled(volume, valid[box]), scales[0], num_missing


def _valid(images: Sequence[Image], mask: Image | None, name: str) -> tuple[np.ndarray | None, int]:
    image = images[0]
    valid = np.all([np.isfinite(i.data) for i in images if i.data.dtype.kind == "f"], axis=0)
    num_missing = valid.size - int(np.count_nonzero(valid))
    if num_missing == image.data.size:
        raise InputError(f"The {name} image holds nothing but NaN or infinity.", name)
    if mask is None:
        return valid if num_missing else None, num_missing
    if mask.dim != image.dim:
        raise InputError(
            f"The {name} mask is {mask.dim}D but its image is {image.dim}D.", f"{name}_mask"
        )
    marked = Image((mask.data > 0).astype(np.uint8), mask.affine)
    valid = valid & (resample(marked, image, labels=True).data > 0)
    if not valid.any():
        raise InputError(f"The {name} mask covers no voxel of the {name} image.", f"{name}_mask")
    return valid, num_missing


def _intensities(
    data: np.ndarray, valid: np.ndarray | None, name: str, channel: str
) -> Intensities:
    values = data if valid is None else data[valid]
    least, most = float(values.min()), float(values.max())
    if least == most:
        where = "" if valid is None else " where it is not masked"
        raise InputError(
            f"The {name} image{channel} is constant{where} (every value is {least:g}), "
            "so there is nothing to align.",
            name,
        )
    stride = max(round((values.size / 300_000) ** (1 / values.ndim)), 1)
    sample = values[(slice(None, None, stride),) * values.ndim].astype(float).ravel()
    low = np.percentile(sample, 0.5)
    above = sample[sample > low]
    if above.size < 20:
        return Intensities(least, most)
    return Intensities(float(low), float(np.percentile(above, 99.5)))


def _bounds(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last index along each axis at which something is marked."""
    if not marked.any():
        return np.zeros(marked.ndim, int), np.array(marked.shape) - 1
    axes = range(marked.ndim)
    found = [np.flatnonzero(marked.any(tuple(b for b in axes if b != a))) for a in axes]
    return np.array([f[0] for f in found]), np.array([f[-1] for f in found])


def _filled(volume: Volume, valid: np.ndarray) -> Volume:
    """Replace masked values by means of their neighbors, so that blurring cannot spread them."""
    weights, lattice = valid.astype(np.float32), volume.lattice

    def fill(channel: np.ndarray) -> np.ndarray:
        known = np.where(valid, channel, np.float32(0))
        guess = known.sum() / weights.sum()
        for width in (8, 1.5):
            matrices = blur(lattice, lattice, width * lattice.spacing)
            total = along_axes(matrices, known) + 1e-3 * guess
            guess = total / (along_axes(matrices, weights) + 1e-3)
        return np.where(valid, known, guess)

    return replace(volume, channels=tuple(map(fill, volume.channels)), weights=weights)
