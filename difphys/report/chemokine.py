"""The table and the figures of a chemokine fit."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from difphys.applications.chemokine import Fit
from difphys.plot import FONT_SIZE, LINE_COLOR, add_colorbar, new_chart, new_figure, set_labels
from difphys.report._inference import draw_curve, waterfall
from difphys.report._page import UNFINISHED, Section, Table

_LABELS = {
    "diffusivity": "diffusivity (µm²)",
    "production": "production",
    "binding": "binding (image units)",
    "background": "background (image units)",
    "noise": "noise (relative)",
}
_MAX_SHOWN = 1000  # pixels along a side
_BINS = 40


def summary(fit: Fit) -> Table:
    entries = [("decay length (µm)", fit.decay_length, fit.decay_length_interval)]
    entries += [(_LABELS[name], fit.parameters[name], fit.intervals[name]) for name in _LABELS]
    rows = [(label, *_with_interval(value, *ends)) for label, value, ends in entries]
    muted = {k for k, (_, _, ends) in enumerate(entries) if ends[0] == 0 or math.isinf(ends[1])}
    counts = [f"{n:,} {reason.replace('_', ' ')}" for reason, n in fit.pixels.excluded.items() if n]
    left_out = f"Left out: {', '.join(counts)}." if counts else "None was left out."
    caption = (
        ("" if fit.converged else UNFINISHED)
        + f"Intervals come from profile likelihoods. {fit.pixels.used.sum():,} pixels were usable. "
        + left_out
    )
    return Table(
        ("Parameter", "Estimate", f"{100 * fit.profile.level:g} % interval"), rows, caption, muted
    )


def _with_interval(value: float, lower: float, upper: float) -> tuple[str, str]:
    """With enough digits to tell the ends apart."""
    width = min(max(upper - lower, 1e-4 * value), value)
    digits = max(math.floor(math.log10(value)) - math.floor(math.log10(width)) + 2, 3)

    def text(number: float) -> str:
        rounded = float(f"{number:.{digits}g}")
        whole = 10 ** (digits - 1) <= rounded < 1e7
        return f"{rounded:.0f}" if whole else f"{number:#.{digits}g}"

    if lower == 0 and math.isinf(upper):
        return text(value), "open: any value"
    if lower == 0:
        return text(value), f"open: below {text(upper)}"
    if math.isinf(upper):
        return text(value), f"open: above {text(lower)}"
    return text(value), f"{text(lower)} to {text(upper)}"


def sections(fit: Fit) -> list[Section]:
    used = fit.pixels.used
    data = np.where(used, fit.pixels.image, np.nan)
    residual, noise = np.log(data / fit.predicted), fit.parameters["noise"]
    scale, spread = (
        Normalize(*np.percentile(data[used], [0.2, 99.8])),
        Normalize(-3 * noise, 3 * noise),
    )
    images = {
        "The image": _picture(fit, data, "Image", "magma", scale, "Intensity"),
        "The fit": _picture(fit, fit.predicted, "Fit", "magma", scale, "Intensity"),
        "The residual": _picture(fit, residual, "Residual", "RdBu_r", spread, "log(image / fit)"),
    }
    curves = {}
    for name, label in _LABELS.items():
        curves[f"Profile of the {name}"] = figure = new_figure(2.85, 2.0)
        draw_curve(figure.subplots(), fit.profile, fit.profile[name], label)
    return [
        Section("Fit", "The line is the vessels' outline. Pixels left out are gray.", images),
        Section(
            "Gradient",
            "Mean intensity by distance from the nearest vessel wall, which is negative inside.",
            {"Intensity by distance from the vessels": _gradient(fit)},
        ),
        Section(
            "Profile likelihoods",
            "Each parameter is held while the others are fitted. Its interval ends where the "
            "negative log-likelihood has risen to the dashed line.",
            curves,
        ),
        Section(
            "Starts",
            "Where each start of the search ended. A long plateau at zero suggests that the best "
            "fit is the global one. Hollow marks did not converge, and crosses failed.",
            {"Waterfall plot of the starts": waterfall(fit.search)},
        ),
    ]


def _picture(
    fit: Fit, image: np.ndarray, title: str, colors: str, scale: Normalize, label: str
) -> Figure:
    """With row 0 at the top, as image viewers show it."""
    height, width = (pixels * fit.pixel_size for pixels in image.shape)
    some = (slice(None, None, math.ceil(max(image.shape) / _MAX_SHOWN)),) * 2
    figure = new_figure(2.85, 1.45 + 2.45 * float(np.clip(height / width, 0.3, 1.6)))
    axes, extent = figure.subplots(), (0, width, height, 0)
    palette = colormaps[colors].with_extremes(bad="0.6")
    shown = axes.imshow(image[some], palette, scale, extent=extent)
    sources = fit.pixels.sources[some]
    if min(sources.shape) > 1 and np.ptp(sources):
        line = "black" if title == "Residual" else "#35d0e0"
        level = [sources.max() / 2]
        y, x = ((np.arange(n)[some[0]] + 0.5) * fit.pixel_size for n in image.shape)
        axes.contour(x, y, sources, level, colors=line, linewidths=0.6)
    set_labels(axes, title, "µm")
    add_colorbar(figure, shown, [axes], label)
    return figure


def _gradient(fit: Fit) -> Figure:
    used, sources = fit.pixels.used, fit.pixels.sources
    inside = sources > (sources.min() + sources.max()) / 2
    outward, inward = (ndimage.distance_transform_edt(side) - 0.5 for side in (~inside, inside))
    distance = np.where(inside, -inward, outward)[used] * fit.pixel_size
    width = max(np.ptp(distance) / _BINS, fit.pixel_size)
    bins = np.unique(distance // width, return_inverse=True)[1]

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values) / np.bincount(bins)

    figure, axes = new_chart("", "Distance (µm)", "Intensity")
    x = means(distance)
    # Geometric means, which log-normal noise does not bias.
    axes.plot(
        x, np.exp(means(np.log(fit.pixels.image[used]))), "o", color="0.3", ms=3, label="Image"
    )
    axes.plot(x, np.exp(means(np.log(fit.predicted[used]))), color=LINE_COLOR, label="Fit")
    axes.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.legend(fontsize=FONT_SIZE - 1, frameon=False)
    return figure
