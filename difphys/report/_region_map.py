"""A map of one positive coefficient per region, for any mesh."""

from collections.abc import Mapping

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from difphys.fem import Mesh
from difphys.plot import (
    FONT_SIZE,
    LINE_COLOR,
    MeshView,
    add_colorbar,
    new_figure,
    set_labels,
    show_image,
)

_MAX_LABELS = 30
_STROKES = 16  # of an axis, along the picture's longer side
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]


def region_map(
    mesh: Mesh,
    view: MeshView,
    values: np.ndarray,
    directions: Mapping[int, np.ndarray],
    title: str,
    unit: str,
) -> Figure:
    """Color each region, and hatch it where its value is NaN.

    Args:
        mesh, view: what to draw, and how it is seen.
        values: in the order of `mesh.labels`.
        directions: unit vectors to draw across regions, by position in that order.
        title, unit: what the values are, and the unit of the coordinates.
    """
    regions = view.of_cells(np.searchsorted(mesh.labels, mesh.regions))
    regions = np.nan_to_num(regions, nan=-1).astype(int)
    colors = np.append(values, np.nan)[regions]
    figure = new_figure(4.8, 1.2 + min(4.1 * view.aspect, 4.6))
    axes = figure.subplots()
    image = show_image(axes, colors, view.raster.extent, "viridis", _scale(values))
    if np.isfinite(values).any():
        add_colorbar(figure, image, [axes], title)

    around = [extreme(regions, 3) for extreme in (ndimage.minimum_filter, ndimage.maximum_filter)]
    border = (around[0] != around[1]) & (regions >= 0)
    unknown = np.isnan(colors) & (regions >= 0)
    stripes = np.indices(regions.shape).sum(axis=0) % 14 < 3
    gray = np.select([border & (regions < around[1]), unknown & stripes, unknown], [1, 0.5, 0.2])
    show_image(
        axes, np.where(gray > 0, gray, np.nan), view.raster.extent, "gray_r", Normalize(0, 1)
    )

    depth = ndimage.distance_transform_edt(np.pad(~border, 1))[1:-1, 1:-1]
    for region, direction in directions.items():
        _draw_direction(axes, view, np.where(regions == region, depth + 1, 0), direction)
    if len(visible := np.unique(regions[regions >= 0])) <= _MAX_LABELS:
        for region in visible:
            x, y = _position(view, *ndimage.maximum_position((depth + 1) * (regions == region)))
            style = {"fontsize": FONT_SIZE, "path_effects": _HALO}
            axes.text(x, y, str(mesh.labels[region]), style, ha="center", va="center", zorder=4)
    set_labels(axes, "", *(f"{'xyz'[axis]} ({unit})" for axis in view.axes))
    return figure


def region_profile(mesh: Mesh, values: np.ndarray, title: str, unit: str) -> Figure:
    """The same for a mesh with one coordinate."""
    figure = new_figure(4.8, 2.8)
    axes = figure.subplots()
    ends = np.sort(mesh.points[mesh.corners["line"], 0], axis=1)
    heights = values[np.searchsorted(mesh.labels, mesh.regions)]
    known = np.isfinite(heights)
    axes.hlines(heights[known], ends[known, 0], ends[known, 1], color=LINE_COLOR, linewidth=2.5)
    axes.broken_barh(
        [(left, right - left) for left, right in ends[~known]],
        (0, 1),
        transform=axes.get_xaxis_transform(),
        facecolor="0.8",
        edgecolor="0.5",
        linewidth=0,
        hatch="///",
    )
    axes.set(xlim=(ends.min(), ends.max()), ylim=(0, 1.1 * heights[known].max(initial=0) or 1))
    set_labels(axes, title, f"x ({unit})")
    return figure


def _scale(values: np.ndarray) -> Normalize:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (1, 1)
    # From zero where the values are alike, so that the colors do not make much of a small gap.
    return LogNorm(low, high) if high > 10 * low else Normalize(0, high)


def _position(view: MeshView, row: float, column: float) -> np.ndarray:
    left, right, bottom, top = view.raster.extent
    share = (np.array([column, row]) + 0.5) / view.raster.shape[::-1]
    return (left, bottom) + share * (right - left, top - bottom)


def _draw_direction(axes: Axes, view: MeshView, depth: np.ndarray, direction: np.ndarray) -> None:
    """Strokes from the region's deepest points outward, so that a thin region gets some too."""
    gap = max(depth.shape) // _STROKES
    left, right, bottom, top = view.raster.extent
    half = 0.3 * max(right - left, top - bottom) / _STROKES * direction[list(view.axes)]
    least, strokes = depth.max() / 4, []
    while depth.max() > least:
        row, column = divmod(int(depth.argmax()), depth.shape[1])
        depth[max(row - gap, 0) : row + gap, max(column - gap, 0) : column + gap] = 0
        strokes.append(_position(view, row, column) + np.outer([-1, 1], half))
    lines = LineCollection(strokes, color="black", linewidth=1, capstyle="round")
    lines.set_path_effects(list(_HALO))
    axes.add_collection(lines, autolim=False)
