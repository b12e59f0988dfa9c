"""The pictures of a registration: the images, their overlays, the grid and the determinant."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from difphys.applications.registration import Field, Registration
from difphys.grid import Image
from difphys.report._figures import FONT_SIZE, add_colorbar, new_figure, set_labels
from difphys.report._page import Section
from difphys.report._planes import Plane, intensity_range, planes_of

Draw = Callable[[Axes, Plane], None]

_WIDTH = 2.9
_GRID_LINES = 26
_GRID_COLOR = "#ffd21f"
_DETERMINANT = "Jacobian determinant"


def cut_sections(fixed: Image, moving: Image, result: Registration) -> list[Section]:
    planes = planes_of(fixed)
    moving_range = intensity_range(moving)
    target = _shades(planes, fixed, intensity_range(fixed))
    before, after = (_shades(planes, image, moving_range) for image in (moving, result.warped))
    overlays = {
        "Before": partial(_overlay, target, before),
        "After": partial(_overlay, target, after),
    }
    images = {"Fixed": target, "Warped": after, "Moving": before}
    volumes = {plane: plane.cut(result.jacobian.data, fixed.affine) for plane in planes}
    deformation = {
        "Deformed grid": partial(_grid, after, result.displacement),
        _DETERMINANT: partial(_determinant, volumes, _symmetric_scale(list(volumes.values()))),
    }
    sides = " The subject's right (R) is on the left; A is anterior, S superior." * (fixed.dim == 3)
    measure = "volume" if fixed.dim == 3 else "area"
    return [
        Section(
            "Before and after",
            "The fixed image is magenta and the moving image green, so what agrees is gray."
            + sides,
            _figures(planes, overlays),
        ),
        Section(
            "Images",
            "The warped image should look like the fixed one. The moving image is shown where its "
            "file places it.",
            _figures(planes, {name: partial(_gray, cuts) for name, cuts in images.items()}),
        ),
        Section(
            "Deformation",
            "A regular grid in the moving image, warped with it. The determinant is the moving "
            f"{measure} over the fixed {measure} that it matches: red was shrunk to fit, and blue "
            "enlarged. Both include the affine part.",
            _figures(planes, deformation),
        ),
    ]


def _shades(
    planes: Sequence[Plane], image: Image, limits: tuple[float, float]
) -> dict[Plane, np.ndarray]:
    """Each plane's cut, from 0 to 1."""
    black, white = limits
    cuts = {plane: plane.cut(image.data, image.affine) for plane in planes}
    return {
        plane: np.clip(np.nan_to_num((cut - black) / (white - black)), 0, 1)
        for plane, cut in cuts.items()
    }


def _symmetric_scale(volumes: Sequence[np.ndarray]) -> LogNorm:
    """Halving is as strong as doubling, and a few extreme voxels do not wash out the rest."""
    changes = np.abs(np.log(volumes))
    changes = changes[np.isfinite(changes)]
    reach = max(float(np.exp(np.quantile(changes, 0.999))) if changes.size else 0, 2)
    return LogNorm(1 / reach, reach)


def _figures(planes: Sequence[Plane], panels: Mapping[str, Draw]) -> dict[str, Figure]:
    """A column for each plane or, if there is only one, for each panel."""
    if len(planes) == 1:
        width = _WIDTH * 3 / len(panels)
        return {name: _column(planes[0], {name: draw}, width) for name, draw in panels.items()}
    return {f"{p.name}: {', '.join(panels).lower()}": _column(p, panels, _WIDTH) for p in planes}


def _column(plane: Plane, panels: Mapping[str, Draw], width: float) -> Figure:
    rows, columns = plane.points.shape[1:]
    height = min(rows / columns, 1.5) * (width - 0.1) + 0.26
    figure = new_figure(width, len(panels) * height + 0.55 * (_DETERMINANT in panels))
    column = figure.subplots(len(panels), squeeze=False)[:, 0]
    for axes, (name, draw) in zip(column, panels.items(), strict=True):
        draw(axes, plane)
        axes.set_axis_off()
        axes.set_anchor("N")
        view = plane.name if axes is column[0] else ""
        set_labels(axes, f"{name} ({view[0].lower()}{view[1:]})" if view else name)
        color = "black" if name == _DETERMINANT else "white"
        for letter, place in zip(plane.letters, [(0.03, 0.5), (0.5, 0.96)], strict=False):
            style = {"ha": "center", "va": "center", "color": color, "fontsize": FONT_SIZE}
            axes.annotate(letter, place, xycoords="axes fraction", **style)  # type: ignore[arg-type]
        if name == _DETERMINANT:
            add_colorbar(figure, axes.images[0], [axes], "")
    return figure


def _show(axes: Axes, red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> None:
    colors = np.rint(255 * np.stack([red, green, blue], -1)).astype(np.uint8)
    axes.imshow(colors, origin="lower", interpolation="nearest")


def _gray(cuts: Mapping[Plane, np.ndarray], axes: Axes, plane: Plane) -> None:
    _show(axes, cuts[plane], cuts[plane], cuts[plane])


def _overlay(
    fixed: Mapping[Plane, np.ndarray], moving: Mapping[Plane, np.ndarray], axes: Axes, plane: Plane
) -> None:
    _show(axes, fixed[plane], moving[plane], fixed[plane])


def _grid(warped: Mapping[Plane, np.ndarray], field: Field, axes: Axes, plane: Plane) -> None:
    """The lines are those along which a coordinate of the matching moving point is constant."""
    _gray({plane: 0.6 * warped[plane]}, axes, plane)
    mapped = [plane.points[a] + plane.cut(field.vectors[a], field.affine) for a in plane.axes]
    if np.isnan(mapped).all():
        return
    step = max(np.nanmax(x) - np.nanmin(x) for x in mapped) / _GRID_LINES
    for x in mapped:
        levels = np.arange(np.nanmin(x) + step / 2, np.nanmax(x), step)
        if len(levels):
            axes.contour(x, levels, colors=_GRID_COLOR, linewidths=0.5, linestyles="solid")


def _determinant(
    volumes: Mapping[Plane, np.ndarray], scale: LogNorm, axes: Axes, plane: Plane
) -> None:
    axes.imshow(volumes[plane], "RdBu_r", scale, origin="lower", interpolation="nearest")
