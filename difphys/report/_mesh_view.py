"""A flat picture of any mesh: a slice of a volume, or a surface or curve seen along an axis."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from difphys.fem import Mesh
from difphys.report._raster import Raster, rasterize

_PIXELS, _TRIAL_PIXELS = 600, 100
_RIBBON = 0.015  # half the width at which a curve is drawn, as a share of its extent
_PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # the axes to the right, upward, and along the view
_SIMPLICES = {
    "line": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "tetra": [[0, 1, 2, 3]],
    "hexahedron": [[0, a, b, 6] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}
# The triangles in which a plane meets a tetrahedron whose first 1, 2 or 3 corners lie below it.
# Each of their corners is given by the edge that it lies on.
_CUTS = (
    (1, ((0, 1), (0, 2), (0, 3))),
    (2, ((0, 2), (0, 3), (1, 3))),
    (2, ((0, 2), (1, 3), (1, 2))),
    (3, ((0, 3), (1, 3), (2, 3))),
)


class _Sheet(NamedTuple):
    """Triangles whose corners each lie on the way from one node to another."""

    ends: np.ndarray  # (triangles, 3, 2)
    fraction: np.ndarray  # (triangles, 3)
    cells: np.ndarray  # the cell that each triangle is part of

    def at_corners(self, nodal: np.ndarray) -> np.ndarray:
        first, second = nodal[self.ends[..., 0]], nodal[self.ends[..., 1]]
        return first + self.fraction * (second - first)


@dataclasses.dataclass(frozen=True)
class MeshView:
    """Turns values on a mesh into images, which are NaN outside it and have row 0 at the bottom.

    Attributes:
        axes: the coordinates that run to the right and upward, by number.
        description: a sentence on what is shown; empty if that is the whole mesh.
    """

    axes: tuple[int, int]
    description: str
    raster: Raster
    _sheet: _Sheet

    @property
    def aspect(self) -> float:
        """Height over width."""
        return self.raster.shape[0] / self.raster.shape[1]

    def of_nodes(self, values: np.ndarray) -> np.ndarray:
        corners = self._sheet.at_corners(values)[self.raster.triangles]
        return self._image((corners * self.raster.weights).sum(axis=1))

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        return self._image(values[self._sheet.cells[self.raster.triangles]])

    def _image(self, values: np.ndarray) -> np.ndarray:
        image = np.full(self.raster.shape, np.nan)
        image.flat[self.raster.pixels] = values
        return image


class _Candidate(NamedTuple):
    axes: tuple[int, int]
    description: str
    corners: np.ndarray
    sheet: _Sheet

    def view(self, pixels: int) -> MeshView:
        return MeshView(self.axes, self.description, rasterize(self.corners, pixels), self.sheet)


def view_of(mesh: Mesh, interest: np.ndarray, unit: str) -> MeshView:
    """Of the views along an axis, that with the most regions and then the most `interest`.

    Args:
        mesh: with two or three coordinates.
        interest: for each node, how much it matters, from 0 upward. Slices go through the peak.
        unit: of the coordinates, for the description.
    """

    def merit(candidate: _Candidate) -> tuple[int, float]:
        view = candidate.view(_TRIAL_PIXELS)
        left, right, bottom, top = view.raster.extent
        regions, seen = view.of_cells(mesh.regions), view.of_nodes(interest)
        total = np.nansum(seen) / seen.size * (right - left) * (top - bottom)
        return len(np.unique(regions[np.isfinite(regions)])), total

    candidates = _candidates(mesh, interest, unit)
    return (next(candidates) if mesh.dim == 2 else max(candidates, key=merit)).view(_PIXELS)


def _candidates(mesh: Mesh, interest: np.ndarray, unit: str) -> Iterator[_Candidate]:
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim)))
    simplices, cells = _split(mesh.cells)
    for plane in _PLANES:
        axes, name, turned = plane[:2], "xyz"[plane[2]], points[:, plane]
        if mesh.cell_dim == 3:
            level = turned[simplices[interest[simplices].sum(axis=1).argmax()], 2].mean()
            sheet = _slice(simplices, cells, turned[:, 2] - level)
            corners = np.stack([sheet.at_corners(axis) for axis in turned.T], axis=-1)
            text = f"The pictures show the slice at {name} = {level:.4g} {unit}."
            yield _Candidate(axes, text, corners, sheet)
            continue
        corners, sheet = (_surface if mesh.cell_dim == 2 else _ribbon)(turned, simplices, cells)
        for sign, side in ((1, "+"), (-1, "-")):
            text = f"The pictures show the side that faces {side}{name}." if mesh.dim == 3 else ""
            yield _Candidate(axes, text, corners * (1, 1, sign), sheet)


def _split(blocks: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of simplices that fill the cells, and the cell of each."""
    parts = [block[:, _SIMPLICES[kind]] for kind, block in blocks.items()]
    counts = np.concatenate([np.full(len(part), part.shape[1]) for part in parts])
    simplices = np.concatenate([part.reshape(-1, part.shape[2]) for part in parts])
    return simplices, np.repeat(np.arange(len(counts)), counts)


def _slice(tetrahedra: np.ndarray, cells: np.ndarray, height: np.ndarray) -> _Sheet:
    below = (height < 0)[tetrahedra].sum(axis=1)
    parts = []
    for count, edges in _CUTS:
        cut = tetrahedra[below == count]
        ends = np.take_along_axis(cut, np.argsort(height[cut], axis=1), axis=1)[:, np.array(edges)]
        low, high = height[ends[..., 0]], height[ends[..., 1]]
        parts.append((ends, low / (low - high), cells[below == count]))
    return _Sheet(*map(np.concatenate, zip(*parts, strict=True)))


def _surface(
    points: np.ndarray, triangles: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, _Sheet]:
    ends = np.stack([triangles, triangles], axis=-1)
    return points[triangles], _Sheet(ends, np.zeros(triangles.shape), cells)


def _ribbon(points: np.ndarray, lines: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, _Sheet]:
    triangles = lines[:, [[0, 0, 1], [1, 1, 0]]].reshape(-1, 3)
    corners, sheet = _surface(points, triangles, np.repeat(cells, 2))
    across = np.cross(corners[:, 2] - corners[:, 0], (0, 0, 1))
    length = np.linalg.norm(across, axis=1, keepdims=True)
    across *= _RIBBON * np.ptp(points, axis=0).max() / np.where(length > 0, length, 1)
    return corners + np.array([1, -1, 1])[:, None] * across[:, None], sheet
