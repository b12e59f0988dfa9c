"""Coordinates in the left ventricle's wall, its fibers, and the segments of the AHA."""

import dataclasses

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.linalg import cg

from difphys.applications.cardiac._stack import CAVITY, RIGHT, WALL, Stack

_HELIX = np.radians(60)
_SIX = "anterior", "anteroseptal", "inferoseptal", "inferior", "inferolateral", "anterolateral"
SEGMENTS = (
    *(f"{level} {side}" for level in ("basal", "mid") for side in _SIX),
    *(f"apical {side}" for side in ("anterior", "septal", "inferior", "lateral")),
)
_SEPTUM = np.array([0.75, 0.6, -0.25])  # in RAS, where that of most hearts faces


@dataclasses.dataclass(frozen=True, eq=False)
class Wall:
    """One entry, or one unit vector along the box's axes, for each voxel of the myocardium.

    Attributes:
        depth: from 0 on the inner surface to 1 on the outer.
        angle: from the anterior wall through the septum, which is at pi / 2.
        height: in millimeters from the most apical slice.
        around: the direction in which the angle falls, counterclockwise as seen from the base.
        along: toward the base, within the wall.
        segment: counted from 0.
    """

    voxels: tuple[np.ndarray, ...]
    depth: np.ndarray
    angle: np.ndarray
    height: np.ndarray
    radius: float
    normal: np.ndarray
    around: np.ndarray
    along: np.ndarray
    segment: np.ndarray
    base_is_last: bool
    notes: tuple[str, ...]

    def fibers(self) -> tuple[np.ndarray, np.ndarray]:
        """The fiber's direction, and the one across it within the wall."""
        helix = _HELIX * (1 - 2 * self.depth[:, None])
        cos, sin = np.cos(helix), np.sin(helix)
        return cos * self.around + sin * self.along, cos * self.along - sin * self.around


def describe(stack: Stack) -> Wall:
    labels, spacing = stack.labels, stack.spacing
    voxels, centers = np.nonzero(labels == WALL), _centers(labels) * spacing[:2]
    offsets = np.transpose(voxels[:2]) * spacing[:2] - centers[voxels[2]]
    areas = np.sum(labels >= WALL, axis=(0, 1))
    slices = np.flatnonzero(areas)
    base_is_last = bool(np.average(np.arange(len(areas)), weights=areas) > slices.mean())
    level = voxels[2] - voxels[2].min() if base_is_last else voxels[2].max() - voxels[2]
    septum, anterior, notes = _compass(stack, centers, base_is_last)
    angle = np.arctan2(offsets @ septum, offsets @ anterior)

    depth = _depth(labels, spacing)
    smooth = ndimage.gaussian_filter(depth, 2.0 / spacing, mode="nearest")
    normal = np.stack([slope[voxels] for slope in np.gradient(smooth, *spacing)], axis=1)
    normal = _unit(normal + 1e-3 * _unit(np.pad(offsets, ((0, 0), (0, 1)))))
    falling = np.pad(
        np.outer(np.sin(angle), anterior) - np.outer(np.cos(angle), septum), ((0, 0), (0, 1))
    )
    around = _unit(falling - normal * np.sum(falling * normal, axis=1, keepdims=True))
    along = np.cross(normal, around)
    along *= np.sign(along[:, 2].sum()) * (1 if base_is_last else -1)
    return Wall(
        voxels,
        depth[voxels],
        angle,
        level * spacing[2],
        float(np.linalg.norm(offsets, axis=1).mean()),
        normal,
        around,
        along,
        _segments(angle, (level + 0.5) / (level.max() + 1)),
        base_is_last,
        notes,
    )


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def _centers(labels: np.ndarray) -> np.ndarray:
    """The left ventricle's in each slice, since breath-holds shift the slices."""
    x, y, z = np.nonzero(labels >= WALL)
    counts = np.bincount(z)
    present = np.flatnonzero(counts)
    means = [np.bincount(z, index)[present] / counts[present] for index in (x, y)]
    return np.transpose([np.interp(np.arange(labels.shape[2]), present, mean) for mean in means])


def _compass(
    stack: Stack, centers: np.ndarray, base_is_last: bool
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The directions of the septum and of the anterior wall within a slice."""
    in_plane, notes = stack.directions[:, :2].T, []
    distance = ndimage.distance_transform_edt(stack.labels != WALL, stack.spacing * (1, 1, 10))
    x, y, z = np.nonzero((stack.labels == RIGHT) & (distance < 5))
    if len(x):
        septum = _unit(np.transpose([x, y]) * stack.spacing[:2] - centers[z]).mean(axis=0)
    else:
        septum = in_plane @ _SEPTUM
        notes.append(
            "The labels have no right ventricle, so the segments were placed by the patient's "
            "axes. They may be turned by about half a segment."
        )
    septum = _unit(septum + 1e-9)
    base = stack.directions[:, 2] * (1 if base_is_last else -1)
    if base[2] < -0.999:
        # Such is the header of a stack that was saved as it is shown, with no place in the world.
        base = -base
        notes.append(
            "By the header the apex points straight up, so its orientation was not trusted. To "
            "tell anterior from inferior, the slices were taken as seen from the apex, as is usual."
        )
    return septum, _unit(in_plane @ np.cross(base, septum @ in_plane)), tuple(notes)


def _depth(labels: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Harmonic in the wall, 0 in the cavity and 1 elsewhere."""
    laplacian = sp.csr_array((1, 1))
    for size, h in zip(labels.shape[::-1], spacing[::-1], strict=True):
        difference = sp.diags_array([-1 / h, 1 / h], offsets=[0, 1], shape=(size - 1, size))
        laplacian = sp.kronsum(laplacian, difference.T @ difference, "csr")
    wall, depth = np.ravel(labels == WALL), np.ravel((labels != CAVITY) & (labels != WALL)) * 1.0
    rows = laplacian[wall]
    depth[wall] = cg(rows[:, wall], -(rows @ depth), rtol=1e-8)[0]
    return depth.reshape(labels.shape)


def _segments(angle: np.ndarray, height: np.ndarray) -> np.ndarray:
    third = np.minimum((3 * (1 - height)).astype(int), 2)
    count = np.where(third == 2, 4, 6)
    return 6 * third + np.rint(angle * count / (2 * np.pi)).astype(int) % count
