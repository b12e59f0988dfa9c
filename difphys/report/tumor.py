"""The report on a tumor's growth."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from difphys.applications.tumor import INFILTRATED, Fit
from difphys.base import AnyArray
from difphys.grid import Image
from difphys.plot import FONT_SIZE, add_colorbar, new_figure, set_labels
from difphys.report._convergence import convergence_section
from difphys.report._numbers import with_error
from difphys.report._page import Section, Table
from difphys.report._planes import Plane, planes_through
from difphys.settings import Named

_PIXELS, _MARGIN = 320, 28.0
_WHOLE, _CORE, _FAINT = "#00d5ff", "#ff2e2e", "#b6ff4d"
_GRADES = ListedColormap(["#00000000", "#e6c84ab0", "#8c4a12e0"])
_QUANTITIES = {
    "infiltration_length": ("Infiltration length", "mm"),
    "diffusivity_times_age": ("Diffusivity times age", "mm²"),
    "growth_rate_times_age": ("Growth rate times age", ""),
    "gray_ratio": ("Diffusivity, gray over white", ""),
    "diffusivity": ("Diffusivity", "mm²/day"),
    "growth_rate": ("Growth rate", "1/day"),
    "front_speed": ("Speed of the front", "mm/day"),
    "age": ("Age at the first scan", "days"),
}
_OUTLINES = {"whole": "whole tumor", "core": "core", "infiltration": "infiltration"}

Draw = Callable[[Axes, Plane], AxesImage | None]


def summary(fit: Fit) -> Table:
    rows = []
    for key, dice in fit.dice.items():
        *scan, outline = key.split("_")
        name = f"Dice, {_OUTLINES[outline]}" + " at the second scan" * len(scan)
        rows.append((name, "none in the scan" if dice is None else f"{dice:.3f}", ""))
    for key, given in fit.segmented_volumes.items():
        *scan, outline = key.split("_")
        name = f"Volume, {_OUTLINES[outline]}" + " at the second scan" * len(scan)
        rows.append((name, f"{with_error(*fit.volumes[key])}; segmented {given:.3g}", _unit(fit)))
    for key, estimate in fit.parameters.items():
        rows.append((_QUANTITIES[key][0], with_error(*estimate), _QUANTITIES[key][1]))
    rows.append(
        ("Infiltration beyond the tumor", with_error(*fit.volumes["infiltration"]), _unit(fit))
    )
    rows += [("Foci", str(len(fit.origins)), ""), ("Seeds", str(len(fit.seeds)), "")]
    caption = "Diffusivities are for white matter; ± is one standard deviation, if the model holds."
    if fit.settings.age:
        caption += f" Rates per day rest on the assumed age of {fit.settings.age:g} days."
    elif not fit.settings.interval:
        caption += " One scan gives no rates per day."
    return Table(("Quantity", "Value", "Unit"), rows, caption)


def _unit(fit: Fit) -> str:
    return "ml" if fit._case.foci.ndim == 3 else "cm²"


def sections(fit: Fit) -> list[Section]:
    views = _Views(fit)
    later = [_outlines(views, 1)] if "second" in fit.names else []
    forecast = [_forecast(views)] if "forecast" in fit.names else []
    return [
        _outlines(views, 0),
        *later,
        _infiltration(views),
        _spread(views),
        _origin(views),
        *forecast,
        convergence_section(fit.results[-1].history),
    ]


class _Views:
    """Cuts through the middle of each focus's core, on a background of the tissue."""

    def __init__(self, fit: Fit):
        self.fit, self.case = fit, fit._case
        self.affine, self.levels = self.case.window.affine, self.case.outlines(fit.settings)
        self.tissue = 0.65 * self.case.tissue.white + 0.38 * self.case.tissue.gray
        foci, scan = self.case.foci, self.case.scans[0]
        self.planes = []
        for origin in fit.origins[: 3 if foci.ndim == 3 else 1]:  # a slice has only itself to show
            grades = (scan + 1) * (foci == origin.focus)
            self.planes += self.through(self._world(grades == grades.max()).mean(axis=0))

    def _world(self, mask: np.ndarray) -> np.ndarray:
        return self.case.window.to_world(np.argwhere(mask) * self.case.window.spacing)

    def through(self, point: Sequence[float]) -> list[Plane]:
        points = self._world(self.case.foci > 0)
        margin = min(_MARGIN, 2 * self.case.radius())
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        return planes_through(Image(self.tissue, self.affine), np.array(point), low, high, _PIXELS)

    def cut(self, plane: Plane, values: np.ndarray | str) -> np.ndarray:
        data = self.fit._maps[values] if isinstance(values, str) else values
        return np.nan_to_num(plane.cut(data, self.affine))

    def grades(self, axes: Axes, plane: Plane, scan: int) -> None:
        shown = sum(self.cut(plane, self.case.scans[scan] // g > 0) > 0.5 for g in (1, 2))
        axes.imshow(shown, _GRADES, Normalize(0, 2), origin="lower", interpolation="nearest")

    def band(self, axes: Axes, plane: Plane, name: str, level: float, color: str) -> None:
        """An outline, and dotted where two standard deviations either way would put it."""
        c, std = self.cut(plane, name).clip(1e-7, 1 - 1e-6), self.cut(plane, f"{name}_std")
        excess, spread = np.log(c / (1 - c) * (1 - level) / level), std / (c * (1 - c))
        _line(axes, excess, 0, color)
        for sign in (-2, 2):
            _line(axes, excess + sign * spread, 0, color, linestyles="dotted", linewidths=0.7)

    def figures(
        self,
        subject: str,
        draw: Draw,
        legend: Mapping[str, str],
        bar: str = "",
        planes: Sequence[Plane] = (),
    ) -> dict[str, Figure]:
        figures, width = {}, 2.9 if self.tissue.ndim == 3 else 4.2
        for number, plane in enumerate(planes or self.planes, 1):
            height = (width - 0.1) * plane.size[1] / plane.size[0] + 0.3
            figure = new_figure(width, height + 0.55 * bool(bar) + 0.25 * bool(legend))
            axes = figure.subplots()
            axes.imshow(self.cut(plane, self.tissue), "gray", Normalize(0, 1), origin="lower")
            image = draw(axes, plane)
            axes.set(xticks=[], yticks=[], xlim=(0, plane.size[0] - 1), ylim=(0, plane.size[1] - 1))
            set_labels(axes, plane.name)
            for letter, place in zip(plane.letters, ((0.02, 0.48), (0.48, 0.93)), strict=False):
                axes.text(*place, letter, color="w", size=FONT_SIZE, transform=axes.transAxes)
            if image is not None:
                add_colorbar(figure, image, [axes], bar)
            if legend:
                handles = [
                    Line2D([], [], color=color, label=label) for label, color in legend.items()
                ]
                options = {"ncols": 3, "frameon": False, "handlelength": 1, "columnspacing": 1}
                figure.legend(
                    handles=handles, loc="outside lower center", fontsize=FONT_SIZE - 1, **options
                )
            figures[f"{subject}, {plane.name or 'view'} ({number})"] = figure
        return figures


def _line(axes: Axes, values: np.ndarray, level: float, color: str, **style: Any) -> None:
    if values.min() < level < values.max():
        usual: Named = {"linewidths": 1.1, "linestyles": "solid"}
        axes.contour(values, [level], colors=color, **usual | style)


def _outlines(views: _Views, scan: int) -> Section:
    def draw(axes: Axes, plane: Plane) -> None:
        views.grades(axes, plane, scan)
        for level, color in zip(views.levels, (_WHOLE, _CORE), strict=True):
            _line(axes, views.cut(plane, ("density", "second")[scan]), level, color)

    return Section(
        "Fitted outlines" + " at the second scan" * scan,
        "The segmentation's edema is yellow and its core brown. The lines are where the fitted "
        f"density is {views.levels[0]:g} and {views.levels[1]:g}; on average they lie "
        f"{views.fit.outline_error:.1f} mm from the given outlines. White matter is light, gray "
        "matter dark, and what the tumor cannot enter is black.",
        views.figures("Outlines", draw, {"whole tumor": _WHOLE, "core": _CORE}),
    )


def _infiltration(views: _Views) -> Section:
    faint = min(INFILTRATED, views.levels[0] / 2)

    def draw(axes: Axes, plane: Plane) -> AxesImage:
        density = np.ma.masked_less(views.cut(plane, "density"), faint / 2)
        image = axes.imshow(density, "inferno", LogNorm(faint / 2, 1), origin="lower", alpha=0.85)
        _line(axes, views.cut(plane, views.case.scans[0] > 0), 0.5, _WHOLE)
        views.band(axes, plane, "density", faint, _FAINT)
        return image

    legend = {"visible tumor": _WHOLE, f"density {faint:g}": _FAINT}
    return Section(
        "Infiltration beyond the visible tumor",
        f"The model's density goes on where the scan shows nothing. The infiltration is the "
        f"tissue in which it lies between {faint:g} and {views.levels[0]:g}. Dotted lines are two "
        "standard deviations either way. No data check this part: only the model speaks.",
        views.figures("Density", draw, legend, "Density"),
        _volumes(views.fit, ""),
    )


def _volumes(fit: Fit, prefix: str) -> Table:
    rows = [
        (name.capitalize(), with_error(*fit.volumes[prefix + key]))
        for key, name in _OUTLINES.items()
    ]
    return Table(("Region of the model", f"Size ({_unit(fit)})"), rows)


def _spread(views: _Views) -> Section:
    top = max(float(np.quantile(views.fit._maps["density_std"][views.case.foci > 0], 0.99)), 0.01)

    def draw(axes: Axes, plane: Plane) -> AxesImage:
        std = np.ma.masked_less(views.cut(plane, "density_std"), top / 50)
        image = axes.imshow(std, "viridis", Normalize(0, top), origin="lower")
        _line(axes, views.cut(plane, views.case.scans[0] > 0), 0.5, "w")
        return image

    return Section(
        "Uncertainty of the density",
        "By the Laplace approximation, with the outlines counted as one measurement per 10 mm and "
        "with uncertain thresholds. It leaves out other arrangements of seeds, and all that the "
        "model lacks, such as displaced tissue. The white line is the visible tumor.",
        views.figures("Standard deviation", draw, {}, "Standard deviation"),
    )


def _origin(views: _Views) -> Section:
    fit = views.fit

    def draw(axes: Axes, plane: Plane) -> None:
        views.grades(axes, plane, 0)
        for seed in fit.seeds:
            size = 2 + 5 * (seed.weight / fit.seeds[0].weight) ** 0.5
            axes.plot(*plane.locate(seed.center), "o", color=_WHOLE, ms=size, mec="k", mew=0.4)
        for origin in fit.origins:
            center = plane.locate(origin.center)
            corner = plane.locate(np.add(origin.center, 2 * np.array(origin.center_std)))
            axes.plot(*center, "+", color=_FAINT, ms=7)
            ellipse = Ellipse(tuple(center), *2 * np.abs(corner - center), fill=False, color=_FAINT)
            axes.add_patch(ellipse)

    text = (
        f"The seeds are Gaussians with a standard deviation of {fit.settings.seed_width:g} mm, and "
        f"hold {100 * fit.initial_mass_fraction:.2g} % of the tumor's mass. They are projected "
        "onto the cuts. An origin is the center of mass of a focus's seeds, and its ellipse spans "
        "two standard deviations."
    )
    if len(fit.seeds) > len(fit.origins):
        text += (
            " Seeds also stand in for shapes that the model cannot grow, so their scatter of "
            f"{max(origin.scatter for origin in fit.origins):.1f} mm may be the better guide to "
            "how well the origin is known."
        )
    planes = views.through(fit.origins[0].center)
    figures = views.figures("Origin", draw, {"seeds": _WHOLE, "origin": _FAINT}, planes=planes)
    return Section("Origin", text, figures, _places(fit))


def _places(fit: Fit) -> Table:
    def place(point: AnyArray) -> list[str]:
        return [f"{x:z.1f} ± {s:.1f}" for x, s in zip(point.center, point.center_std, strict=True)]

    rows = [(f"Origin of focus {origin.focus}", *place(origin), "") for origin in fit.origins]
    rows += [(f"Seed in focus {s.focus}", *place(s), f"{s.weight:.2g}") for s in fit.seeds]
    header = ("", *(f"{axis} (mm)" for axis in "xyz"[: fit._case.foci.ndim]), "Height")
    return Table(header, rows, "In the world, with RAS axes.")


def _forecast(views: _Views) -> Section:
    def draw(axes: Axes, plane: Plane) -> None:
        views.grades(axes, plane, -1)
        for level, color in zip(views.levels, (_WHOLE, _CORE), strict=True):
            views.band(axes, plane, "forecast", level, color)

    return Section(
        f"Forecast for {views.fit.settings.forecast:g} days after the last scan",
        "The outlines if the tumor goes on growing untreated, on the last segmentation. Dotted "
        "lines are two standard deviations either way.",
        views.figures("Forecast", draw, {"whole tumor": _WHOLE, "core": _CORE}),
        _volumes(views.fit, "forecast_"),
    )
