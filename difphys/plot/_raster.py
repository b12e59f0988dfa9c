"""Finds the triangle under each pixel, once, so that every picture of a mesh is just an image."""

from typing import NamedTuple

import numpy as np

_MAX_ASPECT = 8  # a longer mesh is drawn stretched, or it would be a line


class Raster(NamedTuple):
    """Row 0 is at the bottom. The arrays have one entry for each pixel that is covered."""

    shape: tuple[int, int]
    extent: tuple[float, float, float, float]  # left, right, bottom, top
    pixels: np.ndarray  # the position in the flattened image
    triangles: np.ndarray
    weights: np.ndarray  # of the triangle's three corners


def rasterize(corners: np.ndarray, size: int) -> Raster:
    """`corners` is (triangles, 3, 3): to the right, upward, and towards the viewer.

    The image's longer side has `size` pixels.
    """
    low, high = corners[..., :2].min(axis=(0, 1)), corners[..., :2].max(axis=(0, 1))
    span = np.where(high > low, high - low, 1)
    width, height = np.ceil(size * np.maximum(span / span.max(), 1 / _MAX_ASPECT)).astype(int)
    # In these coordinates the centers of the pixels are whole numbers.
    x, y = np.moveaxis((corners[..., :2] - low) / span * (width, height) - 0.5, -1, 0)
    area = (x[:, 1] - x[:, 0]) * (y[:, 2] - y[:, 0]) - (x[:, 2] - x[:, 0]) * (y[:, 1] - y[:, 0])

    triangle, row = _whole_numbers(y.min(axis=1), np.where(abs(area) > 1e-9, y.max(axis=1), -1))
    # Along a row, each corner's weight is `offset + slope * column`, and must not be negative.
    (x1, y1), (x2, y2) = ((np.roll(x[triangle], k, 1), np.roll(y[triangle], k, 1)) for k in (2, 1))
    slope = (y1 - y2) / area[triangle, None]
    offset = (x1 * y2 - x2 * y1 + (x2 - x1) * row[:, None]) / area[triangle, None]
    # The margin keeps rounding from opening a gap along an edge.
    zero = -(offset + 1e-7) / np.where(slope == 0, 1, slope)
    left = np.where(slope > 0, zero, 0).max(axis=1)
    right = np.where(slope < 0, zero, width - 1).min(axis=1)
    run, column = _whole_numbers(left, right)

    weights = offset[run] + slope[run] * column[:, None]
    triangle, pixel = triangle[run], row[run] * width + column
    nearest_first = np.argsort(-(weights * corners[triangle, :, 2]).sum(axis=1), kind="stable")
    seen = nearest_first[np.unique(pixel[nearest_first], return_index=True)[1]]
    extent = (low[0], low[0] + span[0], low[1], low[1] + span[1])
    return Raster((height, width), extent, pixel[seen], triangle[seen], weights[seen])


def _whole_numbers(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those in each closed interval, after the number of the interval that each is in."""
    first = np.ceil(low).astype(int)
    counts = np.maximum(np.floor(high).astype(int) - first + 1, 0)
    interval = np.repeat(np.arange(len(counts)), counts)
    return interval, np.arange(len(interval)) + (first + counts - np.cumsum(counts))[interval]
