"""The pictures of a registration: the images, their overlays, the grid and the determinant.

They are composed as arrays and placed pixel for pixel. Axes for each of the 21 panels of a volume
would take several times as long to lay out and draw.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from difphys.applications.registration import Field, Registration
from difphys.grid import Image
from difphys.plot import FONT_SIZE
from difphys.report._page import DOTS_PER_INCH, Section
from difphys.report._planes import Plane, intensity_range, planes_of

Panels = Mapping[str, Sequence[np.ndarray]]  # by title: for each plane, rows x columns x RGB bytes

_WIDTHS = {2: 640, 3: 420}  # of a panel in pixels, like the following, by the image's dimension
_GAP, _TITLE, _BAR, _TICKS = 8, 36, 16, 32
_GRID_LINES = 24
_GRID_COLOR = (1.0, 0.82, 0.12)
_DETERMINANT = "Jacobian determinant"


def cut_sections(fixed: Image, moving: Image, result: Registration) -> list[Section]:
    planes = planes_of(fixed, _WIDTHS[fixed.dim])
    fixed_range, moving_range = intensity_range(fixed), intensity_range(moving)
    target = [_shades(plane, fixed, fixed_range) for plane in planes]
    before = [_shades(plane, moving, moving_range) for plane in planes]
    after = [_shades(plane, result.warped, moving_range) for plane in planes]
    overlays = {
        name: [_bytes(f, m, f) for f, m in zip(target, cuts, strict=True)]
        for name, cuts in (("Before", before), ("After", after))
    }
    images = {
        name: [_bytes(cut, cut, cut) for cut in cuts]
        for name, cuts in (("Fixed", target), ("Warped", after), ("Moving", before))
    }
    changes = [np.log2(plane.cut(result.jacobian.data, fixed.affine)) for plane in planes]
    reach = _reach(changes)
    grids = [_grid(p, cut, result.displacement) for p, cut in zip(planes, after, strict=True)]
    deformation = {"Deformed grid": grids, _DETERMINANT: [_colors(c / reach) for c in changes]}

    colors = "The fixed image is magenta and the moving image green, so what agrees is gray."
    if fixed.dim == 3:
        colors += " The subject's right (R) is on the left; A is anterior and S superior."
    measure = "volume" if fixed.dim == 3 else "area"
    return [
        Section("Before and after", colors, _figures(planes, overlays, reach)),
        Section(
            "Images",
            "The warped image should look like the fixed one. The moving image is shown where its "
            "file places it.",
            _figures(planes, images, reach),
        ),
        Section(
            "Deformation",
            "A regular grid in the moving image, warped with it. The determinant is the moving "
            f"{measure} over the fixed {measure} that it matches: red was shrunk to fit, and blue "
            "enlarged. Both include the affine part.",
            _figures(planes, deformation, reach),
        ),
    ]


def _shades(plane: Plane, image: Image, limits: tuple[float, float]) -> np.ndarray:
    black, white = limits
    return np.fmin(np.fmax((plane.cut(image.data, image.affine) - black) / (white - black), 0), 1)


def _bytes(*channels: np.ndarray) -> np.ndarray:
    return np.stack([(255 * channel + 0.5).astype(np.uint8) for channel in channels], -1)


def _reach(changes: Sequence[np.ndarray]) -> int:
    """The doublings at which the colors end, so that a few extremes do not wash out the rest."""
    sizes = np.abs(changes)[:, ::2, ::2]
    return max(round(np.quantile(np.nan_to_num(sizes), 0.999)), 1)


def _colors(values: np.ndarray) -> np.ndarray:
    """From blue at -1 to red at 1, and gray for NaN."""
    return colormaps["RdBu_r"].with_extremes(bad="0.8")((values + 1) / 2, bytes=True)[..., :3]


def _grid(plane: Plane, warped: np.ndarray, field: Field) -> np.ndarray:
    """The lines are those along which a coordinate of the matching moving point is constant."""
    mapped = [plane.coordinate(a) + plane.cut(field.vectors[a], field.affine) for a in plane.axes]
    known = np.isfinite(mapped[0])
    ink = np.zeros_like(warped)
    step = max(np.ptp(x[known]) for x in mapped) / _GRID_LINES if known.any() else 1
    for x in mapped:
        with np.errstate(divide="ignore", invalid="ignore"):
            pixels_away = np.abs(x - step * np.rint(x / step)) / np.hypot(*np.gradient(x))
        ink = np.fmax(ink, 1 - pixels_away)
    return _bytes(*(0.6 * warped * (1 - ink) + ink * share for share in _GRID_COLOR))


def _figures(planes: Sequence[Plane], panels: Panels, reach: int) -> dict[str, Figure]:
    """A column for each plane or, if there is only one, for each panel."""
    if len(planes) == 1:
        return {name: _column(planes[0], {name: p[0]}, reach) for name, p in panels.items()}
    return {
        f"{', '.join(panels)} ({plane.name})": _column(
            plane, {name: pictures[number] for name, pictures in panels.items()}, reach
        )
        for number, plane in enumerate(planes)
    }


def _column(plane: Plane, panels: Mapping[str, np.ndarray], reach: int) -> Figure:
    columns, rows = plane.size
    width = _WIDTHS[len(plane.points)] + 2 * _GAP
    top = len(panels) * (_TITLE + rows) + (_GAP + _BAR + _TICKS) * (_DETERMINANT in panels)
    figure = Figure(figsize=(width / DOTS_PER_INCH, top / DOTS_PER_INCH), dpi=DOTS_PER_INCH)
    canvas = np.full((top, width, 4), 255, np.uint8)
    left = (width - columns) // 2
    for number, (name, picture) in enumerate(panels.items()):
        title = f"{name} ({plane.name})" if plane.name and not number else name
        _write(figure, width / 2, top - 0.55 * _TITLE, title)
        top -= _TITLE + rows
        canvas[top : top + rows, left : left + columns, :3] = picture
        places = (left + 14, top + rows / 2), (width / 2, top + rows - 18)
        for letter, place in zip(plane.letters, places, strict=False):
            _write(figure, *place, letter, "black" if name == _DETERMINANT else "white")
    if _DETERMINANT in panels:
        start, stop = width // 8, width - width // 8
        canvas[_TICKS : _TICKS + _BAR, start:stop, :3] = _colors(np.linspace(-1, 1, stop - start))
        for power in np.linspace(-reach, reach, 3 if reach % 2 else 5):
            x = start + (stop - start) * (power / reach + 1) / 2
            _write(figure, x, _TICKS / 2, f"{2**power:g}" if power >= 0 else f"1/{2**-power:g}")
    figure.figimage(canvas, origin="lower")
    return figure


def _write(figure: Figure, x: float, y: float, text: str, color: str = "black") -> None:
    width, height = figure.bbox.size
    figure.text(x / width, y / height, text, color=color, size=FONT_SIZE, ha="center", va="center")
