"""What a fitted motion says: labels in every frame, volumes, and whether to believe them."""

import dataclasses

import numpy as np
from jax import Array
from scipy import ndimage

from difphys.applications.cardiac._anatomy import Anatomy
from difphys.applications.cardiac._motion import Amplitudes, Motion
from difphys.applications.cardiac._segments import Segment, by_segment
from difphys.applications.cardiac._stack import CAVITY, RIGHT, WALL, Stack
from difphys.applications.cardiac._tracking import Deformed, Tracking
from difphys.applications.cardiac._valves import Valves
from difphys.base import kernel
from difphys.core import as_single
from difphys.grid import Image
from difphys.optimize import Result, Verdict

_DENSITY = 1.05  # of myocardium, in grams per milliliter
_ROUNDING = 0.1  # of the outlines, in radii of the wall, for a cavity that has lost all its volume
_LEAST_CORRELATION = 0.6  # between a frame and its prediction, within the heart


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Verdict):
    """The outcome of `fit`. It has not converged if the motion folds, or misses the images.

    Attributes:
        volumes: the left ventricle's in each frame, in milliliters.
        right_volumes: the right one's; None if it has no label.
        mass: of the left ventricle's wall as it is labeled, in grams.
        longitudinal_strain: the relative change of the wall's length, from end diastole to end
            systole.
        descent: how far the base has moved toward the apex in each frame, in millimeters from the
            labeled frame.
        smallest_jacobian: the least ratio of volumes anywhere in the heart, in any frame. The
            motion folds if it is not positive.
        correlation: between the heart in a frame and its prediction, for the worst frame.
        result: the optimizer's, on the sharpest images.
    """

    volumes: np.ndarray
    right_volumes: np.ndarray | None
    mass: float
    longitudinal_strain: float
    descent: np.ndarray
    segments: tuple[Segment, ...] = dataclasses.field(repr=False)
    smallest_jacobian: float
    correlation: float
    notes: tuple[str, ...]
    result: Result = dataclasses.field(repr=False)
    _stack: Stack = dataclasses.field(repr=False)
    _labels: np.ndarray = dataclasses.field(repr=False)
    _displacements: np.ndarray = dataclasses.field(repr=False)

    @property
    def end_diastole(self) -> int:
        return int(self.volumes.argmax())

    @property
    def end_systole(self) -> int:
        return int(self.volumes.argmin())

    @property
    def ejection_fraction(self) -> float:
        return float(1 - self.volumes.min() / self.volumes.max())

    @property
    def right_ejection_fraction(self) -> float | None:
        """Between the left ventricle's end diastole and end systole; None without a label."""
        if self.right_volumes is None:
            return None
        diastole, systole = self.right_volumes[[self.end_diastole, self.end_systole]]
        return float(1 - systole / diastole)

    def labels(self, frame: int) -> Image:
        """The given labels, carried to this frame, on the cine's grid."""
        return Image(self._stack.paste(self._labels[frame]), self._stack.affine)

    def displacement(self, frame: int) -> np.ndarray:
        """How far each voxel of the labeled frame has moved: (3, *shape), in RAS millimeters."""
        world = np.tensordot(np.float32(self._stack.directions), self._displacements[frame], 1)
        return np.stack([self._stack.paste(component) for component in world])


def conclude(
    anatomy: Anatomy,
    tracking: Tracking,
    deformed: Deformed,
    valves: Valves,
    beta: float,
    result: Result,
) -> Fit:
    """`deformed` has a first axis for all frames."""
    stack, motion = anatomy.stack, tracking.motion
    frames = [Amplitudes(*parts) for parts in zip(*result.state, strict=True)]
    frames.insert(stack.reference, motion.rest())
    volumes, labels, displacements = _carry(anatomy, motion, frames, valves)
    left, right = volumes[:, CAVITY], volumes[:, RIGHT] if RIGHT in stack.labels else None
    segments, strain = by_segment(anatomy, tracking, frames, left, beta)
    smallest, correlations = _checks(tracking, deformed, stack.reference)
    if contradiction := _contradiction(smallest, correlations):
        result = result.rejected(contradiction)

    notes = [*stack.notes, *anatomy.notes]
    if left[stack.reference] < 0.85 * left.max():
        notes.append("The labeled frame is not at end diastole, for which the model is made.")
    mass = float(_DENSITY * volumes[stack.reference, WALL])
    whole = left, right, mass, strain, valves.descent, segments, smallest, correlations.min()
    return Fit(*whole, tuple(notes), result, stack, labels, displacements)


def _carry(
    anatomy: Anatomy, motion: Motion, frames: list[Amplitudes], valves: Valves
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each frame: the volume of each label, the labels, and the voxels' displacements."""
    stack, points = anatomy.stack, anatomy.voxels()
    thickness, heights = stack.spacing[2], points[2, 0, 0]
    masks = np.array([anatomy.polar(1.0 * (stack.labels == label)) for label in range(CAVITY + 1)])
    # The valves alone end the ventricles, so each goes on beyond its last slice.
    masks[WALL:, anatomy.base :] = masks[WALL:, anatomy.base, None]
    last = np.flatnonzero(masks[RIGHT].any(axis=(1, 2))).max(initial=0)
    masks[RIGHT, last:] = masks[RIGHT, last]
    masks[0] = np.maximum(1 - masks[1:].sum(axis=0), 0)
    given, centers = (as_single(masks), as_single(points)), anatomy.centers
    atrial = valves.atrial[:, np.arange(len(heights)) // motion.stride]

    totals, labels, displacements = [], [], []
    for t, amplitudes in enumerate(frames):
        shares, moved = (np.array(x) for x in _move(motion, amplitudes, *given))
        ends = np.array([np.inf, valves.tricuspid[t], valves.mitral[t], valves.mitral[t]])
        below = np.clip((ends[:, None] - heights) / thickness + 0.5, 0, 1)
        totals.append(np.sum(shares.sum(axis=(1, 2)) * below, axis=1))
        below[WALL:] = ~atrial[t] & (heights < valves.mitral[t] + thickness / 2)
        labels.append((shares.astype(np.float16), below > 0.5))
        for axis in (0, 1):
            moved[axis] += np.interp(moved[2], heights, centers[axis]) - centers[axis]
        displacements.append(np.float32(moved - points) * (t != stack.reference))

    # Polar tables blur the labels a little, so volumes are measured against the labeled frame.
    counts = np.bincount(stack.labels.ravel(), minlength=CAVITY + 1)
    ratios = np.array(totals) / np.maximum(totals[stack.reference], 1e-9)
    carried = [
        _outlined(*pair, _ROUNDING * anatomy.radius * max(1 - ratio, 0) / stack.spacing[:2])
        for pair, ratio in zip(labels, ratios[:, CAVITY], strict=True)
    ]
    carried[stack.reference] = stack.labels
    volumes = ratios * counts * abs(np.linalg.det(stack.affine)) / 1000
    return volumes, np.array(carried), np.array(displacements)


@kernel
def _move(
    motion: Motion, amplitudes: Amplitudes, masks: Array, points: Array
) -> tuple[Array, Array]:
    """Each label's share of the voxels at `points`, and where their own tissue has gone."""
    return motion.origin_of(amplitudes, points).read(masks), motion.forward(amplitudes, points)


def _outlined(shares: np.ndarray, present: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """A contraction crumples the outline, where experts draw it round."""
    labels = ndimage.gaussian_filter(np.float32(shares), (0, *sigma, 0)).argmax(axis=0)
    return (labels * present[labels, np.arange(labels.shape[2])]).astype(np.uint8)


def _checks(tracking: Tracking, deformed: Deformed, reference: int) -> tuple[float, np.ndarray]:
    """The least ratio of volumes, and each frame's correlation with its prediction."""
    weights = np.asarray(tracking.weights)
    heart = weights > 0.5 * weights.max()
    bulk = np.where(deformed.origin.depth < 1, deformed.cavity, deformed.area * deformed.length)
    lowest = min(deformed.area[:, heart].min(), deformed.length[:, heart].min())
    smallest = float(lowest if lowest <= 0 else 1 / bulk[:, heart].max())
    correlations = []
    predictions = np.delete(deformed.image, reference, axis=0)
    for *pair, trust in zip(predictions, *tracking.frames[:2], strict=True):
        counted = np.square(weights * np.asarray(trust)[:, None, None]).ravel()
        (a, both), (_, b) = np.cov(np.reshape(pair, (2, -1)), aweights=counted)
        correlations.append(both / np.sqrt(a * b + 1e-12))
    return min(smallest, 1.0), np.insert(correlations, reference, 1)


def _contradiction(smallest: float, correlations: np.ndarray) -> str | None:
    if correlations.min() < _LEAST_CORRELATION:
        return (
            f"Not converged: the motion does not explain frame {correlations.argmin()}. The heart "
            f"there has a correlation of {correlations.min():z.2f} with its prediction, and "
            f"{_LEAST_CORRELATION} is needed. Check that all frames show the same slices."
        )
    return "Not converged: the motion folds. Try a higher `beta`." if smallest <= 0 else None
