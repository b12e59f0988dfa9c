"""Upright cuts through images, whatever the order and the direction in which they are stored."""

import dataclasses
import itertools

import numpy as np
import PIL.Image
from numpy.typing import ArrayLike
from scipy import ndimage

from difphys.grid import Image

_MAX_ASPECT = 1.5
_COARSE = 48  # samples along each axis, enough to find the object and its range of intensity
_BORDER = 0.08

# The world's axes that run leftward and upward, and the letters on the left and at the top. This is
# the radiologists' way, and it leaves a picture, whose world is minus its index, as it was.
_VIEWS = {"axial": (0, 1, "RA"), "coronal": (0, 2, "RS"), "sagittal": (1, 2, "AS")}


@dataclasses.dataclass(frozen=True, eq=False)
class Plane:
    """A rectangle in the world, as square pixels with the bottom row first.

    Attributes:
        name, letters: where it lies, and the sides at its left and top. A 2D image's has neither.
        axes: the world's two axes within it.
        size: its width and height in pixels.
        points: where it is sampled, `(dim, rows, columns)`. They may be fewer than the pixels.
    """

    name: str
    letters: str
    axes: tuple[int, int]
    size: tuple[int, int]
    points: np.ndarray

    def cut(self, data: np.ndarray, affine: np.ndarray) -> np.ndarray:
        """An array's values at the pixels, and NaN outside its grid."""
        to_index = np.linalg.inv(affine)[:-1]
        index = np.einsum("ab,b...", to_index[:, :-1], self.points) + to_index[:, -1]
        inside = ((index >= -0.5) & (index <= np.array(data.shape) - 0.5)).all(-1)
        values = np.full(inside.shape, np.nan)
        values[inside] = ndimage.map_coordinates(data, index[inside].T, float, 1, "nearest")
        return self._enlarged(values)

    def coordinate(self, axis: int) -> np.ndarray:
        """The pixels' positions along one of the world's axes."""
        return self._enlarged(self.points[axis])

    def locate(self, point: ArrayLike) -> np.ndarray:
        """The column and the row onto which a point of the world projects."""
        first, last = self.points[list(self.axes), 0, 0], self.points[list(self.axes), -1, -1]
        counts = np.array(self.points.shape[:0:-1])
        samples = (np.take(point, self.axes) - first) / (last - first) * (counts - 1)
        return (samples + 0.5) * self.size / counts - 0.5

    def _enlarged(self, values: np.ndarray) -> np.ndarray:
        picture = PIL.Image.fromarray(values.astype(np.float32))
        return np.asarray(picture.resize(self.size, PIL.Image.Resampling.BILINEAR))


def planes_of(image: Image, pixels: int) -> list[Plane]:
    """Cuts through the object in an image, all of one size and scale, and at most `pixels` wide."""
    low, high = _extent(image)
    through = (low + high) / 2
    # The very middle of a brain is the gap between its halves.
    through[0] += 0.1 * (high - low)[0]
    return planes_through(image, through, low, high, pixels)


def planes_through(
    image: Image, point: np.ndarray, low: np.ndarray, high: np.ndarray, pixels: int
) -> list[Plane]:
    """Cuts that meet at a point, and show the box between two corners in the world."""
    center, lengths = (low + high) / 2, high - low
    views = {"": (0, 1, "")} if image.dim == 2 else _VIEWS
    sides = np.max([lengths[[across, up]] for across, up, _ in views.values()], axis=0)
    pixel = max(sides[0], sides[1] / _MAX_ASPECT) / pixels
    width, height = (max(round(side / pixel), 2) for side in sides)
    spacing = np.clip(min(image.spacing), pixel, 2 * pixel)
    counts = [max(round(side / spacing), 2) for side in sides]
    right, above = np.meshgrid(
        *(side * ((np.arange(n) + 0.5) / n - 0.5) for side, n in zip(sides, counts, strict=True))
    )
    planes = []
    for name, (across, up, letters) in views.items():
        points = center[:, None, None] + np.zeros_like(right)
        points[across] -= right
        points[up] += above
        if name:
            normal = 3 - across - up
            points[normal] = point[normal]
            name = f"{name}, {'xyz'[normal]} = {point[normal]:z.4g} mm"
        planes.append(Plane(name, letters, (across, up), (width, height), points))
    return planes


def intensity_range(image: Image) -> tuple[float, float]:
    """The values to show as black and white, which a few outliers do not decide."""
    sample = _coarse(image)[0]
    for values in (sample, image.data):
        finite = values[np.isfinite(values)].astype(float)
        low = np.percentile(finite, 0.5) if finite.size else 0.0
        if (finite > low).any():
            return float(low), float(np.percentile(finite[finite > low], 99.5))
    return float(low), float(low) + 1


def _coarse(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """Some of the voxels, and the strides between them."""
    strides = np.maximum(np.array(image.shape) // _COARSE, 1)
    return image.data[tuple(slice(None, None, stride) for stride in strides)], strides


def _extent(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box in the world: around a volume's object, or all of a 2D image."""
    linear, origin = image.affine[:-1, :-1], image.affine[:-1, -1]
    corners = np.array(list(itertools.product(*[(-0.5, n - 0.5) for n in image.shape])))
    corners = corners @ linear.T + origin
    low, high = corners.min(0), corners.max(0)
    (sample, strides), (black, white) = _coarse(image), intensity_range(image)
    bright = (strides * np.argwhere(sample > black + 0.1 * (white - black))) @ linear.T + origin
    if image.dim == 2 or not len(bright):
        return low, high
    border = _BORDER * np.ptp(bright, axis=0).max() + max(image.spacing)
    return np.maximum(bright.min(0) - border, low), np.minimum(bright.max(0) + border, high)
