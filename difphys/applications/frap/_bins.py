"""The finite volumes: even bins of pixels around the bleach, and ever wider cells beyond them."""

import dataclasses
import math
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy import ndimage, optimize

from difphys.applications.frap._filters import block_sums
from difphys.base import AnyArray
from difphys.grid import along_axes, averaging_matrix, interpolation_matrix

# By dimension. Counts come in steps, so that similar series share a compiled program.
_LAYERS = {2: 6, 3: 3}
_STEP = {2: 8, 3: 2}
_MARGIN = {2: 3.0, 3: 2.0}  # around the bleached area, in its radii
_BINS_PER_RADIUS = {2: 6.0, 3: 3.0}
_FEWEST, _MOST = {2: 40**2, 3: 12**3}, {2: 112**2, 3: 20**3}
_FINE = {2: 96**2, 3: 16**3}


@dataclasses.dataclass(frozen=True)
class Window:
    """The pixels that are fitted, and how many of them make a bin along each axis."""

    pixels: tuple[slice, ...]
    block: tuple[int, ...]

    @classmethod
    def around(cls, area: np.ndarray, radius: float, spacing: np.ndarray, fine: bool) -> Self:
        """`fine` is for coefficients that vary from place to place."""
        dim, (box,) = area.ndim, ndimage.find_objects(area.astype(np.uint8))
        margin = _MARGIN[dim] * radius / spacing
        low = np.maximum([part.start for part in box] - margin, 0)
        high = np.minimum([part.stop for part in box] + margin, area.shape)

        def block(width: float) -> np.ndarray:
            return np.clip(np.round(width / spacing), 1, np.maximum((high - low) // 2, 1))

        def count(width: float) -> float:
            return float(np.prod((high - low) / block(width)))

        width = radius / _BINS_PER_RADIUS[dim]
        fewest, most = (_FINE[dim],) * 2 if fine else (_FEWEST[dim], _MOST[dim])
        while count(width) < fewest and block(width).max() > 1:
            width /= 1.05
        while count(width) > most:
            width *= 1.05
        sizes = block(width).astype(int)
        counts = np.ceil((high - low) / sizes / _STEP[dim] - 0.25) * _STEP[dim]
        lengths = sizes * np.clip(counts, 2, area.shape // sizes).astype(int)
        starts = np.clip(np.round((low + high - lengths) / 2), 0, area.shape - lengths).astype(int)
        pixels = tuple(map(slice, starts.tolist(), (starts + lengths).tolist()))
        return cls(pixels, tuple(sizes.tolist()))

    def sums(self, cropped: np.ndarray) -> np.ndarray:
        return block_sums(cropped, self.block)


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """A window's bins, with layers around them that go on past the image's edge.

    `edges` are in pixels along each axis, and those of the image are among them where they are
    in reach. A cell beyond the image takes the values of the image's last pixels.
    """

    edges: tuple[np.ndarray, ...]
    spacing: np.ndarray
    image_shape: tuple[int, ...]

    @classmethod
    def around(
        cls, window: Window, reach: float, spacing: np.ndarray, image_shape: tuple[int, ...]
    ) -> Self:
        """`reach` is how far the layers extend, in micrometers."""
        edges = []
        for part, size, step, end in zip(
            window.pixels, window.block, spacing, image_shape, strict=True
        ):
            below, above = (
                _layers(size, reach / step, room, _LAYERS[len(spacing)])
                for room in (part.start, end - part.stop)
            )
            even = np.arange(part.start, part.stop + 1, size)
            edges.append(np.concatenate([part.start - below[::-1], even, part.stop + above]))
        return cls(tuple(edges), spacing, image_shape)

    @property
    def layers(self) -> int:
        return _LAYERS[len(self.edges)]

    @property
    def core(self) -> AnyArray:
        """The index of the window's bins, in the last axes of an array of cells."""
        return (..., *[slice(self.layers, -self.layers)] * len(self.edges))

    @property
    def in_image(self) -> np.ndarray:
        within = np.ones((), bool)
        for edges, end in zip(self.edges, self.image_shape, strict=True):
            within = np.logical_and.outer(within, (edges[:-1] >= 0) & (edges[1:] <= end))
        return within

    def mean(self, image: np.ndarray, skip: int | None = None) -> np.ndarray:
        """Each cell's mean; or that along all axes but `skip`."""
        means = list(map(averaging_matrix, self.edges, self.image_shape))
        if skip is not None:
            means[skip] = sp.eye_array(image.shape[skip], format="csr")
        return along_axes(means, image)

    def to_pixels(self, values: np.ndarray) -> np.ndarray:
        """Linear between the cells' centers."""
        weights = [
            interpolation_matrix(np.arange(end) + 0.5, (edges[1:] + edges[:-1]) / 2)
            for edges, end in zip(self.edges, self.image_shape, strict=True)
        ]
        return along_axes(weights, values)

    def geometry(
        self, inside: np.ndarray, closed: bool
    ) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """The sample's volume in each cell; and for the faces along each axis, their open area
        over the distance between centers, and the volume that they share."""
        widths = [np.diff(edges) * h for edges, h in zip(self.edges, self.spacing, strict=True)]
        grids = np.meshgrid(*widths, indexing="ij")
        full, present = np.prod(grids, axis=0), self.in_image | (not closed)
        volumes = full * self.mean(inside) * present
        conductances, shared = [], []
        for axis, (edges, end) in enumerate(zip(self.edges, self.image_shape, strict=True)):
            sides = (inside.take(np.clip(edges[1:-1] - k, 0, end - 1), axis) for k in (0, 1))
            opening = self.mean(np.logical_and(*sides), skip=axis)
            smaller = np.minimum(*_neighbors(volumes, axis))
            areas = _neighbors(full / grids[axis], axis)[0] * opening * (smaller > 0)
            conductances.append(2 * areas / np.add(*_neighbors(grids[axis], axis)))
            shared.append(smaller * (opening > 0))
        return volumes, conductances, shared


def _layers(size: int, reach: float, room: int, count: int) -> np.ndarray:
    """Distances of the layers' edges from the window. One of them is `room`, the image's edge."""
    powers = np.arange(1, count + 1)
    reach = max(reach, size * np.sum(1.2**powers) + 1)
    growth = optimize.brentq(lambda g: size * np.sum(g**powers) - reach, 1, reach)
    distances = np.round(size * np.cumsum(growth**powers)).astype(int)
    if 0 < room < distances[-1]:
        distances[np.argmin(np.abs(np.log(distances[:-1]) - math.log(room)))] = room
    return distances


def _neighbors(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    return np.delete(values, -1, axis), np.delete(values, 0, axis)
