"""The labeled heart in polar coordinates about the left ventricle, and the segments of the AHA.

Along each ray the *depth* is 0 at the center, 1 on the wall's inner surface and 2 on its outer one,
and grows by 1 for each radius of the wall beyond that. Equal depths in neighboring slices are like
tissue, so thick slices can be interpolated without smearing the wall.
"""

import dataclasses

import numpy as np
from scipy import ndimage

from difphys.applications.cardiac._stack import CAVITY, RIGHT, WALL, Stack

ANGLES = 2 * np.pi * np.arange(128) / 128
DEPTHS = np.arange(100) / 20
_SIX = "anterior", "anteroseptal", "inferoseptal", "inferior", "inferolateral", "anterolateral"
SEGMENTS = (
    *(f"{level} {side}" for level in ("basal", "mid") for side in _SIX),
    *(f"apical {side}" for side in ("anterior", "septal", "inferior", "lateral")),
)
_SEPTUM = np.array([0.75, 0.6, -0.25])  # in RAS, where that of most hearts faces
_SMOOTHING = 3  # of the radii, in rays
_LEAST_CAVITY, _LEAST_WALL = 0.04, 0.1  # in radii of the wall, so that depths always differ


@dataclasses.dataclass(frozen=True, eq=False)
class Anatomy:
    """Lengths are in millimeters, and tables have the axes (slices, `ANGLES`).

    Attributes:
        centers: (2, slices), the cavity's in each slice, since breath-holds shift the slices.
        radius: the mean distance of the myocardium from them.
        inner, outer: the radii of the wall's surfaces.
        right: how much of each ray lies in the right ventricle.
        segments: (`SEGMENTS`, slices, `ANGLES`), the weights of a mean over each segment.
        apex, base: the first and the last slice of the left ventricle.
    """

    stack: Stack
    centers: np.ndarray
    radius: float
    inner: np.ndarray
    outer: np.ndarray
    right: np.ndarray
    segments: np.ndarray
    apex: int
    base: int
    notes: tuple[str, ...]

    def polar(self, values: np.ndarray) -> np.ndarray:
        """From the stack's voxels to (slices, `ANGLES`, `DEPTHS`)."""
        inner, outer = self.inner[..., None], self.outer[..., None]
        radii = inner * np.minimum(DEPTHS, 1) + (outer - inner) * np.clip(DEPTHS - 1, 0, 1)
        radii += self.radius * np.maximum(DEPTHS - 2, 0)
        return _along_rays(values, self.centers, radii, self.stack.spacing)

    def sample(self, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """From the stack's voxels to (slices, x, y), counted from each slice's center."""
        offsets = np.array(np.meshgrid(x, y, indexing="ij"))
        shifts = np.broadcast_to(offsets, (self.centers.shape[1], *offsets.shape))
        return _in_slices(values, self.centers, shifts, self.stack.spacing)

    def voxels(self) -> np.ndarray:
        """Their positions, (3, x, y, slices), with x and y counted from each slice's center."""
        points = np.indices(self.stack.labels.shape) * self.stack.spacing[:, None, None, None]
        points[:2] -= self.centers[:, None, None]
        return points


def describe(stack: Stack) -> Anatomy:
    labels, spacing = stack.labels, stack.spacing
    present = np.flatnonzero((labels >= WALL).any((0, 1)))
    apex, base, every = present[0], present[-1], np.arange(labels.shape[2])
    middles = [
        np.argwhere(labels[..., z] >= labels[..., z].max()).mean(axis=0) * spacing[:2]
        for z in present
    ]
    centers = np.array([np.interp(every, present, along) for along in np.transpose(middles)])
    x, y, z = np.nonzero(labels == WALL)
    radius = float(np.hypot(x * spacing[0] - centers[0, z], y * spacing[1] - centers[1, z]).mean())

    step = radius / 60
    steps = np.broadcast_to(step * (np.arange(300) + 0.5), (len(every), len(ANGLES), 300))
    cavity, muscle, right = (
        ndimage.gaussian_filter1d(
            step * _along_rays(1.0 * (labels == label), centers, steps, spacing).sum(axis=2),
            _SMOOTHING,
            mode="wrap",
        )
        for label in (CAVITY, WALL, RIGHT)
    )
    nearest = present[np.abs(present - every[:, None]).argmin(axis=1)]
    inner = np.maximum(cavity[nearest], _LEAST_CAVITY * radius)
    outer = np.maximum((cavity + muscle)[nearest], inner + _LEAST_WALL * radius)

    septum, anterior, notes = _compass(stack, centers)
    rays = np.transpose([np.cos(ANGLES), np.sin(ANGLES)])
    heights = np.clip((every - apex + 0.5) / (base - apex + 1), 0, 1)
    number = _segments(np.arctan2(rays @ septum, rays @ anterior), heights[:, None])
    # The apical cap belongs to none of the 16, and slices near it cut the wall aslant.
    walled = (cavity > _LEAST_CAVITY * radius) & (muscle > _LEAST_WALL * radius)
    shares = (number == np.arange(len(SEGMENTS))[:, None, None]) * walled * inner**2
    shares /= np.maximum(shares.sum(axis=(1, 2), keepdims=True), 1e-12)
    return Anatomy(stack, centers, radius, inner, outer, right, shares, apex, base, notes)


def _along_rays(
    values: np.ndarray, centers: np.ndarray, radii: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    rays = np.array([np.cos(ANGLES), np.sin(ANGLES)])[..., None]
    return _in_slices(values, centers, radii[:, None] * rays, spacing)


def _in_slices(
    values: np.ndarray, centers: np.ndarray, offsets: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """At `offsets`, (slices, 2, ., .), from the centers."""
    places = (centers.T[..., None, None] + offsets) / spacing[:2, None, None]
    return np.array(
        [
            ndimage.map_coordinates(values[..., z], at, order=1, mode="nearest")
            for z, at in enumerate(places)
        ]
    )


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def _compass(stack: Stack, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The directions of the septum and of the anterior wall within a slice."""
    in_plane, notes = stack.directions[:, :2].T, []
    distance = ndimage.distance_transform_edt(stack.labels != WALL, stack.spacing * (1, 1, 10))
    x, y, z = np.nonzero((stack.labels == RIGHT) & (distance < 5))
    if len(x):
        septum = _unit(np.transpose([x, y]) * stack.spacing[:2] - centers.T[z]).mean(axis=0)
    else:
        septum = in_plane @ _SEPTUM
        notes.append(
            "The labels have no right ventricle, so the segments were placed by the patient's "
            "axes. They may be turned by about half a segment."
        )
    septum = _unit(septum + 1e-9)
    base = stack.directions[:, 2]
    if base[2] < -0.999:
        # Such is the header of a stack that was saved as it is shown, with no place in the world.
        base = -base
        notes.append(
            "By the header the apex points straight up, so its orientation was not trusted. To "
            "tell anterior from inferior, the slices were taken as seen from the apex, as is usual."
        )
    return septum, _unit(in_plane @ np.cross(base, septum @ in_plane)), tuple(notes)


def _segments(angle: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Counted from 0. The angle runs from the anterior wall through the septum."""
    third = np.minimum((3 * (1 - height)).astype(int), 2)
    count = np.where(third == 2, 4, 6)
    return 6 * third + np.rint(angle * count / (2 * np.pi)).astype(int) % count
