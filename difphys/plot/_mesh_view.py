"""A flat picture of any mesh: a slice of a volume, or a surface or curve seen along an axis."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from difphys.fem import Mesh
from difphys.plot._pieces import Pieces
from difphys.plot._raster import Raster, rasterize

_PIXELS, _TRIAL_PIXELS = 600, 100
_RIBBON = 0.015  # half the width at which a curve is drawn, as a share of its extent
_PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # the axes to the right, upward, and along the view
# The directions to the right, upward and to the viewer, who stands before, above and to the right.
OBLIQUE = Rotation.from_euler("yx", [-32, 22], degrees=True).as_matrix()
_LIGHT = np.array([-0.2, 0.4, 0.89])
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
        mesh: with two or three coordinates, and straight cells.
        interest: for each node, how much it matters, from 0 upward. Slices go through the peak.
        unit: of the coordinates, for the description.
    """

    def merit(candidate: _Candidate) -> tuple[int, float]:
        view = candidate.view(_TRIAL_PIXELS)
        left, right, bottom, top = view.raster.extent
        regions, seen = view.of_cells(mesh.regions), view.of_nodes(interest)
        total = np.nansum(seen) / seen.size * (right - left) * (top - bottom)
        return len(np.unique(regions[np.isfinite(regions)])), total

    candidates = _candidates(Pieces.of(mesh), interest, unit)
    return (next(candidates) if mesh.dim == 2 else max(candidates, key=merit)).view(_PIXELS)


def _candidates(pieces: Pieces, interest: np.ndarray, unit: str) -> Iterator[_Candidate]:
    for plane in _PLANES:
        name = "xyz"[plane[2]]
        if pieces.dim == 3:
            peak = pieces.nodes[interest[pieces.nodes].sum(axis=1).argmax()]
            level = pieces.points[peak, plane[2]].mean()
            text = f"The pictures show the slice at {name} = {level:.4g} {unit}."
            yield _Candidate(plane[:2], text, *_cut(pieces, plane, level))
            continue
        corners, sheet = _flat(pieces, _in_space(pieces.points)[:, plane])
        for sign, side in ((1, "+"), (-1, "-")):
            text = f"The pictures show the side that faces {side}{name}."
            yield _Candidate(
                plane[:2], text * (pieces.points.shape[1] == 3), corners * (1, 1, sign), sheet
            )


def plane_view(pieces: Pieces, pixels: int) -> MeshView:
    return _Candidate((0, 1), "", *_flat(pieces, _in_space(pieces.points))).view(pixels)


def cut_view(pieces: Pieces, axis: int, level: float, pixels: int) -> MeshView:
    plane = _PLANES[2 - axis]
    return _Candidate(plane[:2], "", *_cut(pieces, plane, level)).view(pixels)


def oblique_view(pieces: Pieces, pixels: int) -> tuple[MeshView, np.ndarray]:
    """Of a surface or a curve in space; and how brightly each pixel is lit."""
    corners, sheet = _flat(pieces, pieces.points @ OBLIQUE.T)
    view = _Candidate((0, 1), "", corners, sheet).view(pixels)
    seen = corners[view.raster.triangles]
    normals = np.cross(seen[:, 1] - seen[:, 0], seen[:, 2] - seen[:, 0])
    return view, view._image(abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1))


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _flat(pieces: Pieces, points: np.ndarray) -> tuple[np.ndarray, _Sheet]:
    return (_surface if pieces.dim == 2 else _ribbon)(points, pieces.nodes, pieces.cells)


def _cut(pieces: Pieces, plane: tuple[int, ...], level: float) -> tuple[np.ndarray, _Sheet]:
    turned = pieces.points[:, plane]
    sheet = _slice(pieces.nodes, pieces.cells, turned[:, 2] - level)
    return np.stack([sheet.at_corners(axis) for axis in turned.T], axis=-1), sheet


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
