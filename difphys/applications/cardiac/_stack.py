"""The cine and its labels, checked, and cut to a box around the heart, slices last, apex first."""

import dataclasses
import operator
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from difphys.errors import InputError
from difphys.grid import Image, extent, same_grid

RIGHT, WALL, CAVITY = 1, 2, 3
MAX_FRAMES = 100
_MARGIN = 30.0  # millimeters around the labels, within a slice
_END_MARGIN = 20.0  # and beyond their first and last slice
_WIDTHS = 15.0, 200.0  # of a left ventricle, in millimeters
_FEWEST_SLICES = 3
_MAX_VOXELS = 100_000_000
_STRAY = 0.02  # a piece of the labels that is smaller than this part of the largest


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
    """Positions are in millimeters along the box's axes, from its first voxel's center.

    Attributes:
        frames: (frames, x, y, slices).
        labels: those of frame `reference`.
        shape, affine: of the cine's grid.
        order, part: the box is `array.transpose(order)[part]` of an array on that grid.
    """

    frames: np.ndarray
    labels: np.ndarray
    reference: int
    shape: tuple[int, ...]
    affine: np.ndarray
    order: tuple[int, ...]
    part: tuple[slice, ...]
    notes: tuple[str, ...]

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, self.order], axis=0)

    @property
    def directions(self) -> np.ndarray:
        """The box's axes in the world, as columns."""
        return self.affine[:3, self.order] / self.spacing * [p.step or 1 for p in self.part]

    def paste(self, values: np.ndarray) -> np.ndarray:
        """On the cine's grid, with zeros outside the box."""
        whole = np.zeros(self.shape, values.dtype, order="F")
        whole.transpose(self.order)[self.part] = values
        return whole


def prepare(frames: Sequence[Image], labels: Image, label_frame: int) -> Stack:
    reference = _check_frames(frames, label_frame)
    first = frames[0]
    marks, notes = _on_grid(_as_labels(labels), labels.affine, first)
    marks, strays = _without_strays(marks)
    order = _slices_last(marks, np.array(first.spacing))
    marks, spacing = marks.transpose(order), np.take(first.spacing, order)
    _check_anatomy(marks, spacing)
    # Less a trace, so that rounding in a header adds no slice.
    margins = np.array([_MARGIN, _MARGIN, _END_MARGIN]) - 1e-3 * spacing
    part = _apex_first(marks, extent(marks > 0, spacing, margins))
    if len(frames) * marks[part].size > _MAX_VOXELS:
        raise InputError(
            f"The cine has {len(frames) * marks[part].size:,} voxels near the heart, and the limit "
            f"is {_MAX_VOXELS:,}. Resample it to larger voxels.",
            "frames",
        )
    if strays:
        notes.append(f"{strays} labeled voxels lie apart from the heart, and were left out.")
    data = np.stack([frame.data.transpose(order)[part] for frame in frames]).astype(np.float32)
    if not np.isfinite(data).all():
        raise InputError("The cine holds NaN or infinity near the heart.", "frames")
    if (data == data[0]).all():
        notes.append("All frames are the same near the heart.")
    return Stack(data, marks[part], reference, first.shape, first.affine, order, part, (*notes,))


def _check_frames(frames: Sequence[Image], label_frame: int) -> int:
    if isinstance(frames, Image) or len(frames) < 2:
        raise InputError("The cine has a single frame, and motion needs at least two.", "frames")
    if len(frames) > MAX_FRAMES:
        raise InputError(
            f"The cine has {len(frames)} frames, and the limit is {MAX_FRAMES}.", "frames"
        )
    if not all(isinstance(frame, Image) and frame.dim == 3 for frame in frames):
        raise InputError("The cine must be a stack of slices: a 3D Image for each frame.", "frames")
    for number, frame in enumerate(frames):
        if not same_grid((frame.shape, frame.affine), (frames[0].shape, frames[0].affine)):
            raise InputError(
                f"The cine's frame {number} lies on another grid than frame 0.", "frames"
            )
    if not 0 <= operator.index(label_frame) < len(frames):
        raise InputError(
            f"The cine has frames 0 to {len(frames) - 1}, so `label_frame` cannot be "
            f"{label_frame}.",
            "frames",
        )
    return int(label_frame)


def _as_labels(labels: Image) -> np.ndarray:
    if labels.dim != 3:
        raise InputError(
            "The label map is a single slice, but the cine is a stack.", "labels", "frames"
        )
    meaning = "1 is the right ventricle, 2 the myocardium and 3 the left ventricle's cavity"
    found = np.unique(labels.data)
    unknown = np.setdiff1d(found, [0, RIGHT, WALL, CAVITY])
    if len(found) > 50:
        raise InputError(
            f"The label map has {len(found)} values, like an image; {meaning}.", "labels"
        )
    if len(unknown):
        listed = ", ".join(f"{value:g}" for value in unknown[:8])
        raise InputError(f"The label map holds unknown labels ({listed}); {meaning}.", "labels")
    for label, name in ((WALL, "myocardium"), (CAVITY, "left ventricle")):
        if label not in found:
            raise InputError(f"The label map has no {name} (label {label}); {meaning}.", "labels")
    return labels.data.astype(np.uint8)


def _on_grid(labels: np.ndarray, affine: np.ndarray, frame: Image) -> tuple[np.ndarray, list[str]]:
    if same_grid((labels.shape, affine), (frame.shape, frame.affine)):
        return labels, []
    matrix = np.round(np.linalg.solve(affine, frame.affine), 5)
    moved = ndimage.affine_transform(
        labels, matrix, output_shape=frame.shape, order=0, mode="grid-constant"
    )
    kept = np.sum(moved >= WALL) * abs(np.linalg.det(matrix)) / np.sum(labels >= WALL)
    if kept < 0.5:
        raise InputError(
            f"The label map lies elsewhere in the world: only {kept:.0%} of its left ventricle is "
            "within the cine. Check the position and orientation in both headers.",
            "labels",
            "frames",
        )
    notes = ["The labels were resampled to the cine's grid, in world coordinates."]
    if kept < 0.9:
        notes.append(f"Only {kept:.0%} of the labeled left ventricle lies within the cine.")
    return moved, notes


def _without_strays(labels: np.ndarray) -> tuple[np.ndarray, int]:
    pieces, _ = ndimage.label(labels > 0, np.ones((3, 3, 3)))
    sizes = np.bincount(pieces.ravel())
    stray = (sizes < _STRAY * sizes[1:].max())[pieces] & (labels > 0)
    return labels * ~stray, int(stray.sum())


def _enclosed(labels: np.ndarray) -> float:
    """The part of the cavity's outline, within slices, that is myocardium."""
    cavity = labels == CAVITY
    rim = ndimage.binary_dilation(cavity, np.ones((3, 3, 1), bool)) & ~cavity
    return float(np.mean(labels[rim] == WALL)) if rim.any() else 0.0


def _slices_last(labels: np.ndarray, spacing: np.ndarray) -> tuple[int, ...]:
    orders = [(0, 1, 2), (0, 2, 1), (1, 2, 0)]
    if spacing.max() > 1.5 * np.median(spacing):
        return orders[2 - int(spacing.argmax())]
    return max(orders, key=lambda order: _enclosed(labels.transpose(order)))


def _apex_first(labels: np.ndarray, part: tuple[slice, ...]) -> tuple[slice, ...]:
    areas, z = np.sum(labels >= WALL, axis=(0, 1)), part[2]
    slices = np.flatnonzero(areas)
    # The last slice at the base may hold a mere crescent.
    slices = slices[1:-1] if len(slices) > 4 else slices
    if np.average(slices, weights=areas[slices]) > slices.mean():
        return part
    return *part[:2], slice(z.stop - 1, z.start - 1 if z.start else None, -1)


def _check_anatomy(labels: np.ndarray, spacing: np.ndarray) -> None:
    slices = np.count_nonzero((labels == WALL).any((0, 1)) & (labels == CAVITY).any((0, 1)))
    if slices < _FEWEST_SLICES:
        raise InputError(
            f"The label map shows the left ventricle and its wall in {slices} of the cine's "
            f"slices, and at least {_FEWEST_SLICES} are needed.",
            "labels",
            "frames",
        )
    if (np.diff(np.flatnonzero((labels >= WALL).any((0, 1)))) > 1).any():
        raise InputError(
            "The label map skips slices of the left ventricle; label every one.", "labels"
        )
    if _enclosed(labels) < 0.5:
        raise InputError(
            "The label map's myocardium (2) does not enclose its left ventricle (3). Are the "
            "labels numbered in another way?",
            "labels",
        )
    width = max(np.ptp(np.argwhere(labels >= WALL), axis=0)[:2] * spacing[:2])
    if not _WIDTHS[0] <= width <= _WIDTHS[1]:
        raise InputError(
            f"The label map's left ventricle is {width:.3g} mm wide, and {_WIDTHS[0]:g} to "
            f"{_WIDTHS[1]:g} mm are expected. Check the voxel size, and look for stray labels.",
            "labels",
        )
