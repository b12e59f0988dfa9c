"""Between the voxels of images and the cells on which the tumor grows."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import ndimage, optimize

from difphys.grid import (
    Grid,
    Image,
    along_axes,
    averaging_matrix,
    extent,
    interpolation_matrix,
    nearest_known,
)


@dataclasses.dataclass(frozen=True)
class Window:
    """Part of an image's grid, with its axes turned to run along the world's as nearly as they can.

    Everything is computed in a window, so the order in which voxels are stored has no effect.
    """

    source: Image
    order: tuple[int, ...]
    signs: tuple[int, ...]
    part: tuple[slice, ...]

    @classmethod
    def whole(cls, image: Image) -> Self:
        directions = image.affine[:-1, :-1] / image.spacing
        rows, order = optimize.linear_sum_assignment(-np.abs(directions))
        signs = np.where(directions[rows, order] < 0, -1, 1)
        part = tuple(slice(0, image.shape[axis]) for axis in order)
        return cls(image, tuple(order.tolist()), tuple(signs.tolist()), part)

    def around(self, mask: np.ndarray, margin: float) -> Self:
        """The part within `margin` millimeters of a mask on the whole window."""
        return dataclasses.replace(self, part=extent(mask, np.array(self.spacing), margin))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.part)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(self.source.spacing[axis] for axis in self.order)

    @property
    def affine(self) -> np.ndarray:
        to_source = np.zeros_like(self.source.affine)
        to_source[-1, -1] = 1
        for own, (axis, sign) in enumerate(zip(self.order, self.signs, strict=True)):
            start = self.part[own].start
            to_source[axis, own] = sign
            to_source[axis, -1] = start if sign > 0 else self.source.shape[axis] - 1 - start
        return self.source.affine @ to_source

    def cut(self, data: np.ndarray) -> np.ndarray:
        """A view of an array on the source's grid."""
        return data.transpose(self.order)[tuple(slice(None, None, s) for s in self.signs)][
            self.part
        ]

    def paste(self, values: np.ndarray) -> Image:
        """The image on the source's grid that is zero outside the window."""
        data = np.zeros(self.source.shape, values.dtype, order="F")
        self.cut(data)[...] = values
        return Image(data, self.source.affine)

    def sample(self, image: Image, data: np.ndarray, order: int) -> np.ndarray:
        """An array on the grid of `image` at this window's voxels, matched in the world."""
        other = Window.whole(image)
        matrix = np.round(np.linalg.solve(other.affine, self.affine), 5)
        return ndimage.affine_transform(
            other.cut(data), matrix, output_shape=self.shape, order=order, mode="grid-constant"
        )

    def to_world(self, positions: np.ndarray) -> np.ndarray:
        """From millimeters along the window's axes, counted from its first voxel's center."""
        return positions @ (self.affine[:-1, :-1] / self.spacing).T + self.affine[:-1, -1]


@dataclasses.dataclass(frozen=True)
class Box:
    """Cells that tile a part of a window."""

    grid: Grid
    part: tuple[slice, ...]
    voxel: tuple[float, ...]

    @classmethod
    def around(
        cls, mask: np.ndarray, voxel: Sequence[float], margin: float, cells: int, finest: float
    ) -> Self:
        """About as many `cells` as allowed, but none smaller than `finest`."""
        part = extent(mask, np.array(voxel), margin)
        lengths = np.array([p.stop - p.start for p in part]) * voxel
        size = max((math.prod(lengths) / cells) ** (1 / len(part)), finest)
        shape = np.maximum(np.rint(lengths / size).astype(int), 1)
        return cls(Grid.box(shape, lengths), part, tuple(voxel))

    @property
    def centers(self) -> list[np.ndarray]:
        """The cells' positions along each axis, as for `Window.to_world`."""
        axes = zip(self.part, self.voxel, self.grid.shape, self.grid.spacing, strict=True)
        return [(p.start - 0.5) * v + (np.arange(n) + 0.5) * h for p, v, n, h in axes]

    def average(self, values: np.ndarray) -> np.ndarray:
        """The mean over each cell of an array on the window."""
        values = values[self.part].astype(np.float32)
        means = [
            averaging_matrix(np.linspace(0, size, n + 1), size).astype(np.float32)
            for size, n in zip(values.shape, self.grid.shape, strict=True)
        ]
        return along_axes(means, values)

    def interpolate(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Values in the `known` cells at the voxels of the box, linearly."""
        filled = np.asarray(values, np.float32)[nearest_known(known, self.grid.spacing)]
        weights = [
            interpolation_matrix(v * np.arange(part.start, part.stop), x).astype(np.float32)
            for part, v, x in zip(self.part, self.voxel, self.centers, strict=True)
        ]
        return along_axes(weights, filled)
