"""The report on a heart's motion."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from difphys.applications.cardiac import Fit
from difphys.grid import extent
from difphys.plot import (
    FONT_SIZE,
    LINE_COLOR,
    WIDE_FONT_SIZE,
    count_along_x,
    new_chart,
    new_figure,
    set_labels,
)
from difphys.report._convergence import convergence_section
from difphys.report._page import Animation, Section, Table

# Each outline is around these labels.
_OUTLINES = ((1,), "#ffd23f"), ((2, 3), "#3fd2ff"), ((3,), "#ff5a4f")
_MOST_SLICES, _MOST_FRAMES = 12, 30
_BORDER = 15.0  # millimeters
# The title, the factor to its unit, the sign of contraction, and the digits to show.
_QUANTITIES = {
    "circumferential_strain": ("Circumferential strain (%)", 100, -1, 0),
    "radial_strain": ("Radial strain (%)", 100, 1, 0),
    "longitudinal_strain": ("Longitudinal strain (%)", 100, -1, 0),
    "active_stress": ("Active stress (wall moduli)", 1, 1, 2),
}


def summary(fit: Fit) -> Table:
    largest, smallest = fit.volumes.max(), fit.volumes.min()
    rows = [
        ("Ejection fraction", f"{100 * fit.ejection_fraction:.1f} %"),
        (f"End-diastolic volume (frame {fit.end_diastole})", f"{largest:.1f} ml"),
        (f"End-systolic volume (frame {fit.end_systole})", f"{smallest:.1f} ml"),
        ("Stroke volume", f"{largest - smallest:.1f} ml"),
        ("Mass of the wall", f"{fit.mass:.0f} g"),
        ("Longitudinal strain", f"{100 * fit.longitudinal_strain:z.0f} %"),
    ]
    if fit.right_ejection_fraction is not None:
        right = f"{100 * fit.right_ejection_fraction:z.0f} %"
        rows.append(("The right ventricle's ejection fraction", right))
    caption = (
        "Frames are counted from 0. Short-axis slices show little of the longitudinal strain: it "
        "follows mostly from the stroke volume."
    )
    return Table(("Left ventricle", "Value"), rows, caption)


def sections(fit: Fit) -> list[Section]:
    moving = Section(
        "Outlines",
        "Slices from base to apex, through the beat. Red is the left ventricle's cavity, blue the "
        "outside of its wall, and yellow the right ventricle. Trust the numbers only as far as the "
        "lines stay on the walls.",
        {"The outlines on the moving images": _movie(fit)},
    )
    systole = Section(
        "End systole", "", {"The outlines at end systole": _Slices(fit, fit.end_systole).figure}
    )
    volume = Section("Volume", "", {"The left ventricle's volume in each frame": _curve(fit)})
    eyes = {title: _bulls_eye(fit, name) for name, (title, *_) in _QUANTITIES.items()}
    rows = [
        (
            f"{segment.number} {segment.name}",
            *(_text(fit, name, n) for name in _QUANTITIES),
            "none" if np.isnan(segment.active_stress_std) else f"{segment.active_stress_std:.2f}",
        )
        for n, segment in enumerate(fit.segments)
    ]
    segments = Section(
        "Segments at end systole",
        "Seen from the apex, with the base as the outer ring. Red is contraction, and blue its "
        "opposite. Strains are counted from end diastole. Images do not show the wall's stiffness, "
        "so compare the stress between segments, not between hearts. A gray segment has no wall, "
        "or a stress that the images do not determine.",
        eyes,
        Table(("Segment", *map(_hyphenated, eyes), "Its error"), rows),
    )
    return [moving, systole, volume, segments, convergence_section(fit.result.history)]


def _hyphenated(title: str) -> str:
    """So that the table fits a phone."""
    return title.replace("Circumfer", "Circum\u00adfer\u00ad").replace("Longi", "Longi\u00ad")


class _Slices:
    def __init__(self, fit: Fit, frame: int):
        stack = fit._stack
        x, y, z = extent(fit._labels.max(axis=0) > 0, stack.spacing, (_BORDER, _BORDER, 0))
        count = min(z.stop - z.start, _MOST_SLICES)
        slices = np.linspace(z.start, z.stop - 1, count).round().astype(int)[::-1]
        self.images, self.labels = (
            np.transpose(a[:, x, y, slices], (0, 3, 2, 1)) for a in (stack.frames, fit._labels)
        )
        aspect, columns = (
            stack.spacing[1] / stack.spacing[0],
            4 if count in (4, 7, 8, 11, 12) else 5,
        )
        rows, (height, width) = -(-count // columns), self.images.shape[2:]
        side = np.clip(aspect * height / width, 0.5, 1.5) * 8.5 / columns
        self.figure = new_figure(8.5, rows * side + 0.4)
        panels = self.figure.subplots(rows, columns, squeeze=False).ravel()
        for axes in panels:
            axes.set_axis_off()
        scale = Normalize(*np.percentile(self.images[stack.reference], [0.5, 99.5]))
        self.pictures = [
            axes.imshow(image, "gray", scale, aspect=aspect, interpolation="bilinear")
            for axes, image in zip(panels, self.images[0], strict=False)
        ]
        self.panels = panels[:count]
        self.show(frame)

    def show(self, frame: int) -> None:
        self.figure.suptitle(f"Frame {frame}", fontsize=WIDE_FONT_SIZE)
        for number, axes in enumerate(self.panels):
            self.pictures[number].set_data(self.images[frame, number])
            for old in list(axes.collections):
                old.remove()
            for members, color in _OUTLINES:
                mask = ndimage.gaussian_filter(
                    1.0 * np.isin(self.labels[frame, number], members), 0.7
                )
                if mask.min() < 0.5 < mask.max():
                    axes.contour(mask, [0.5], colors=color, linewidths=0.9)


def _movie(fit: Fit) -> Animation:
    count, first = len(fit.volumes), fit._stack.reference
    steps = np.linspace(0, count, min(count, _MOST_FRAMES), endpoint=False).astype(int)
    slices = _Slices(fit, first)
    return Animation(
        slices.figure, lambda n: slices.show((first + steps[n]) % count), len(steps), 2
    )


def _curve(fit: Fit) -> Figure:
    figure, axes = new_chart("Left ventricle", "Frame", "Volume (ml)")
    labeled = fit._stack.reference
    axes.plot(fit.volumes, "o-", color=LINE_COLOR, markersize=4)
    axes.plot(labeled, fit.volumes[labeled], "o", color="#d9822b", label="The labeled frame")
    axes.legend(fontsize=FONT_SIZE - 1, loc="lower right", frameon=False)
    axes.set_ylim(0, 1.1 * fit.volumes.max())
    count_along_x(axes)
    return figure


def _at_systole(fit: Fit, name: str) -> np.ndarray:
    values = [getattr(segment, name)[fit.end_systole] for segment in fit.segments]
    return _QUANTITIES[name][1] * np.array(values)


def _text(fit: Fit, name: str, segment: int) -> str:
    value = _at_systole(fit, name)[segment]
    return "none" if np.isnan(value) else f"{value:z.{_QUANTITIES[name][3]}f}"


def _bulls_eye(fit: Fit, name: str) -> Figure:
    title, _, sign, _ = _QUANTITIES[name]
    strengths = sign * _at_systole(fit, name)
    shades = strengths / (np.abs(np.nan_to_num(strengths)).max() + 1e-12)
    figure = new_figure(3, 3.1)
    axes = figure.subplots(subplot_kw={"projection": "polar"})
    for number, shade in enumerate(shades):
        ring, place = divmod(number, 6)
        width, inner = 2 * np.pi / (6 if ring < 2 else 4), 2.5 - ring
        angle, color = np.pi / 2 + place * width, colormaps["RdBu_r"](0.5 + 0.45 * shade)
        color = "0.8" if np.isnan(shade) else color
        axes.bar(angle, 1, width, inner, color=color, edgecolor="0.3", linewidth=0.6)
        ink = "white" if abs(shade) > 0.6 else "black"
        style = {"ha": "center", "va": "center", "fontsize": FONT_SIZE - 1}
        axes.text(angle, inner + 0.5, _text(fit, name, number), style, color=ink)
    for quarter, side in enumerate(("lateral", "anterior", "septal", "inferior")):
        axes.text(quarter * np.pi / 2, 3.8, side, style, rotation=(-90, 0, 90, 0)[quarter])
    axes.set_ylim(0, 4.1)
    axes.set_axis_off()
    set_labels(axes, title)
    return figure
