"""A scalar or vector field on a mesh, a space or a grid."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from difphys import fem
from difphys.errors import InputError
from difphys.grid import Grid
from difphys.plot._mesh_view import OBLIQUE, cut_view, oblique_view, plane_view
from difphys.plot._pieces import Pieces, at_nodes, lattice
from difphys.plot._style import (
    FONT_SIZE,
    LINE_COLOR,
    add_colorbar,
    axes_for,
    new_chart,
    set_labels,
    show_image,
)

Domain = fem.Mesh | fem.Space | Grid
Values = ArrayLike | fem.Coefficient
_PIXELS, _ARROWS = 1000, 28  # along the longer side


class _Picture(NamedTuple):
    """Images have row 0 at the bottom, and NaN outside the domain."""

    components: list[np.ndarray]
    extent: tuple[float, float, float, float]
    axes: tuple[int, ...]  # the coordinates to the right and upward; none in an oblique view
    title: str = ""
    cells: np.ndarray | None = None
    light: np.ndarray | None = None


def field(
    domain: Domain,
    values: Values,
    *,
    ax: Axes | None = None,
    cut: str | tuple[str, float] | None = None,
    deformed: Values | None = None,
    edges: bool = False,
    label: str = "",
    cmap: str | None = None,
    limits: tuple[float, float] | None = None,
) -> Figure:
    """Draw a field in color. A vector shows its length, with arrows; a complex one its real part.

    Args:
        domain: a `fem.Mesh`, a `fem.Space`, which may be moved, or a `grid.Grid`.
        values: for each node or else for each cell, with a last axis for a vector's components; or
            from `fem.per_node` and its kin. On a grid, `shape` or `(dim, *shape)`.
        ax: Matplotlib's axes to draw in; by default those of a new figure.
        cut: in 3D, a plane such as `("z", 0.5)`, or `"z"` for that through the middle. By default a
            mesh is seen from outside, and a grid is cut across z.
        deformed: a displacement, like `values`, by which the mesh is moved.
        edges: whether to outline the cells.
        label, cmap, limits: of the color bar.
    """
    if isinstance(domain, Grid):
        if deformed is not None or edges:
            raise InputError("`deformed` and `edges` are for meshes.")
        picture = _on_grid(domain, np.asarray(values), cut)
    elif isinstance(domain, fem.Mesh | fem.Space):
        space = fem.Space(domain) if isinstance(domain, fem.Mesh) else domain
        pieces, nodal = _sampled(space, values, deformed)
        if space.dim == 1 and cut is None:
            return _curves(pieces, nodal, label, limits, ax)
        picture = _on_mesh(space.mesh, pieces, nodal, cut)
    else:
        raise InputError(
            f"A field lies on a mesh, one space or a grid, not on a {type(domain).__name__}."
        )
    rows, columns = picture.components[0].shape
    figure, axes = axes_for(ax, 5.4, 1.3 + min(4.7 * rows / columns, 4.2))
    _draw(figure, axes, picture, label, cmap, limits)
    if edges and picture.cells is not None:
        _outline(axes, picture.cells, picture.extent)
    if len(picture.components) > max(picture.axes, default=np.inf) and deformed is None:
        _arrows(axes, picture)
    return figure


def _sampled(
    space: fem.Space, values: Values, deformed: Values | None
) -> tuple[Pieces, np.ndarray]:
    fine = lattice(space)
    pieces, nodal = Pieces.of_space(fine), at_nodes(fine, space, values).real
    if nodal.ndim > 2 or nodal.shape[1:] > (3,):
        raise InputError(f"Values of shape {nodal.shape[1:]} at a point are no scalar or vector.")
    if deformed is not None:
        shift = at_nodes(fine, space, deformed).real
        if shift.shape != pieces.points.shape or not np.isfinite(shift).all():
            raise InputError("`deformed` must be finite, with a component for each axis.")
        pieces = pieces._replace(points=pieces.points + shift)
    return pieces, nodal.reshape(len(nodal), -1).astype(float)


def _plane(cut: str | tuple[str, float], low: np.ndarray, high: np.ndarray) -> tuple[int, float]:
    name, level = (cut, None) if isinstance(cut, str) else cut
    if name not in ("x", "y", "z") or len(low) < 3:
        raise InputError(f'A cut is "x", "y" or "z" with a position, in a volume; not {cut!r}.')
    axis = "xyz".index(name)
    level = (low[axis] + high[axis]) / 2 if level is None else level
    if not low[axis] <= level <= high[axis]:
        raise InputError(
            f"The cut misses the domain: {name} is from {low[axis]:g} to {high[axis]:g}."
        )
    return axis, level


def _on_mesh(
    mesh: fem.Mesh, pieces: Pieces, nodal: np.ndarray, cut: str | tuple[str, float] | None
) -> _Picture:
    light, title = None, ""
    if cut is not None:
        low, high = (f(pieces.points, axis=0)[: pieces.dim] for f in (np.min, np.max))
        axis, level = _plane(cut, low, high)
        margin, title = 1e-6 * (high - low)[axis], f"{'xyz'[axis]} = {level:.4g}"
        view = cut_view(
            pieces, axis, np.clip(level, low[axis] + margin, high[axis] - margin), _PIXELS
        )
    elif mesh.dim == 2:
        view = plane_view(pieces, _PIXELS)
    else:
        view, light = oblique_view(pieces.skin(mesh) if pieces.dim == 3 else pieces, _PIXELS)
    images, cells = list(map(view.of_nodes, nodal.T)), view.of_cells(np.arange(mesh.num_cells))
    axes = view.axes if light is None else ()
    return _Picture(images, view.raster.extent, axes, title, cells, light)


def _on_grid(grid: Grid, values: np.ndarray, cut: str | tuple[str, float] | None) -> _Picture:
    if values.shape not in (grid.shape, (grid.dim, *grid.shape)):
        raise InputError(
            f"A field on this grid has the shape {grid.shape} or {(grid.dim, *grid.shape)}, not "
            f"{values.shape}."
        )
    values, title = values.real.reshape(-1, *grid.shape), ""
    axes, spacing = list(range(grid.dim)), np.array(grid.spacing)
    if grid.dim == 3 or cut is not None:
        axis, level = _plane(cut or "z", 0 * spacing, grid.lengths - spacing)
        index = round(level / spacing[axes.pop(axis)])
        values, title = values.take(index, axis + 1), f"{'xyz'[axis]} = {index * spacing[axis]:.4g}"
    (left, bottom), (right, top) = -spacing[axes] / 2, (grid.lengths - spacing / 2)[axes]
    return _Picture([1.0 * v.T for v in values], (left, right, bottom, top), tuple(axes), title)


def _draw(
    figure: Figure,
    axes: Axes,
    picture: _Picture,
    label: str,
    colors: str | None,
    limits: tuple[float, float] | None,
) -> None:
    first, *others = picture.components
    image = np.linalg.norm(picture.components, axis=0) if others else first
    finite = image[np.isfinite(image)]
    if not finite.size:
        raise InputError("The field has no finite value here; its model may have failed.")
    low, high = (finite.min(), finite.max()) if limits is None else limits
    signed = min(-low, high) > 0.2 * max(-low, high)
    if signed and limits is None:
        low, high = -max(-low, high), max(-low, high)
    if high - low <= 1e-12 * abs(high):  # or the colors would show rounding errors
        low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
    colors = colors or ("RdBu_r" if signed else "viridis")
    shown = show_image(axes, image, picture.extent, colors, Normalize(low, high))
    if len(picture.axes) == 2 and picture.cells is None:
        axes.set_aspect("equal")
    add_colorbar(figure, shown, [axes], label)
    set_labels(axes, picture.title, *("xyz"[axis] for axis in picture.axes))
    if picture.light is not None:
        _darken(axes, 0.55 * (1 - np.nan_to_num(picture.light, nan=1)), picture.extent)
        axes.set_axis_off()
        for name, direction in zip("xyz", OBLIQUE[:2].T, strict=True):
            style = {
                "arrowprops": {"arrowstyle": "<-", "linewidth": 0.6},
                "fontsize": FONT_SIZE - 1,
            }
            place = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "center"}
            axes.annotate(name, (-0.04, 0.04), 26 * direction, ha="center", **style, **place)  # type: ignore[arg-type]


def _darken(axes: Axes, opacity: np.ndarray, extent: tuple[float, float, float, float]) -> None:
    black = np.dstack([np.zeros((*opacity.shape, 3)), opacity.clip(0, 1)])
    axes.imshow(black, origin="lower", extent=extent, aspect=axes.get_aspect())


def _outline(axes: Axes, cells: np.ndarray, extent: tuple[float, float, float, float]) -> None:
    cells = np.nan_to_num(cells, nan=-1)
    changes = (np.diff(cells, axis=axis, prepend=-1) != 0 for axis in (0, 1))
    _darken(axes, 0.6 * np.logical_or(*changes), extent)


def _arrows(axes: Axes, picture: _Picture) -> None:
    u, v = (picture.components[axis] for axis in picture.axes)
    stride, (left, right, bottom, top) = -(-max(u.shape) // _ARROWS), picture.extent
    rows, columns = (np.arange((n - 1) % stride // 2, n, stride) for n in u.shape)
    x = left + (columns + 0.5) / u.shape[1] * (right - left)
    y = bottom + (rows + 0.5) / u.shape[0] * (top - bottom)
    u, v = (np.ma.masked_invalid(part[np.ix_(rows, columns)]) for part in (u, v))
    if (longest := np.ma.filled(np.hypot(u, v), 0).max()) > 0:
        scale = 1.1 * picture.components[0].shape[1] / stride
        axes.quiver(
            x, y, u / longest, v / longest, color="white", pivot="middle", scale=scale, width=0.003
        )


def _curves(
    pieces: Pieces, nodal: np.ndarray, label: str, limits: tuple | None, ax: Axes | None
) -> Figure:
    figure, axes = new_chart("", "x", label, ax=ax)
    gaps = [(0, 0), (0, 1), (0, 0)]  # so that a jump between cells shows as one
    x, y = (np.pad(a[pieces.nodes], gaps, constant_values=np.nan) for a in (pieces.points, nodal))
    color = LINE_COLOR if y.shape[2] == 1 and ax is None else None
    axes.plot(x.ravel(), y.reshape(x.size, -1), color=color, solid_capstyle="round")
    if limits is not None:
        axes.set_ylim(*limits)
    return figure
