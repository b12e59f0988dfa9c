"""The table and the figures of a fit to a microscope's frames."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from difphys.applications.frap import ImageFit, Map, Rate, quotient
from difphys.plot import FONT_SIZE, LINE_COLOR, add_colorbar, new_chart, new_figure, set_labels
from difphys.report._numbers import with_error
from difphys.report._page import UNFINISHED, Section, Table
from difphys.report._recovery import DIFFUSIVITY, frame_column, shown_frames

_UNKNOWN = "not determined"
_RATES = {
    "diffusivity": "Free diffusivity (µm²/s)",
    "effective_diffusivity": "Effective diffusivity (µm²/s)",
    "k_on": "Rate of binding (1/s)",
    "k_off": "Rate of release (1/s)",
    "bound_fraction": "Bound fraction",
}
_MAX_CURVES = 8
_LEAST_MAP_RANGE = 2.0  # so that a flat map looks flat


def region_table(fit: ImageFit, names: dict[int, str]) -> Table:
    rows: list[tuple[str, str, str]] = []
    for region, (low, high) in zip(fit.regions, fit.intervals, strict=True):
        name = f"{region.label} {names.get(region.label, '')}".strip()
        name = "Diffusivity" if len(fit.regions) == 1 else f"Diffusivity, region {name}"
        reach = f"{low:#.4g} to {high:#.4g}" if region.identifiable else _UNKNOWN
        rows.append((f"{name} (µm²/s)", with_error(region.diffusivity, region.std), reach))
    if fit.binding:
        rows = [(title, *_rate(getattr(fit.binding, name))) for name, title in _RATES.items()]
    muted = {number for number, row in enumerate(rows) if row[2] == _UNKNOWN}
    mobile, error = fit.mobile_fraction, fit.mobile_fraction_std
    reach = "{:.3f} to {:.3f}".format(*fit.mobile_fraction_interval)
    rows.append(
        (
            "Mobile fraction",
            with_error(mobile, error),
            reach if error else "given" if mobile < 1 or not fit.binding else "assumed",
        )
    )
    caption = "" if fit.converged else UNFINISHED
    caption += "± is one standard error of this fit; it leaves out how samples differ."
    if fit.map is not None:
        shown = fit.map.diffusivity[np.isfinite(fit.map.diffusivity)]
        if shown.size:
            low, middle, high = np.quantile(shown, [0.02, 0.5, 0.98])
            caption += (
                f" The map runs from {low:.3g} to {high:.3g} µm²/s, with a median of {middle:.3g}."
            )
    return Table(("", "Estimate", "95 % interval"), rows, caption, muted)


def _rate(rate: Rate) -> tuple[str, str]:
    estimate = with_error(rate.value, rate.std) if rate.std < rate.value else "none"
    return estimate, "{:#.4g} to {:#.4g}".format(*rate.interval) if rate.determined else _UNKNOWN


def sections(fit: ImageFit, inputs: list[str]) -> list[Section]:
    parts = [] if fit.map is None else [_map_section(fit, fit.map)]
    parts += [_curve_section(fit), _frames_section(fit)]
    parts += [_tradeoff_section(fit)] if len(fit.tradeoff) > 1 else []
    return [*parts, _sample_section(fit, inputs)]


def _plane(fit: ImageFit, volume: np.ndarray, binned: bool = False) -> np.ndarray:
    """Of a z-stack, the slice in which most was bleached."""
    if volume.ndim == 2:
        return volume
    area = fit._binned.area if binned else fit.sample.bleach.area
    return volume[np.argmax(area.sum(axis=(1, 2)))]


def _show(axes: Axes, fit: ImageFit, image: np.ndarray, window: bool, **style: Any) -> Any:
    """The window or the whole field, in micrometers, with row 0 on top as in Fiji."""
    parts = fit._binned.window.pixels if window else tuple(map(slice, fit.sample.inside.shape))
    (top, bottom), (left, right) = (
        ((part.start or 0) * step, part.stop * step)
        for part, step in zip(parts[-2:], fit.sample.spacing[-2:], strict=True)
    )
    axes.set_facecolor("0.85")
    return axes.imshow(image, extent=(left, right, bottom, top), **style)


def _outline(axes: Axes, fit: ImageFit, area: np.ndarray, color: str) -> None:
    plane = _plane(fit, area)
    if plane.any() and not plane.all():
        step = max(plane.shape) // 512 + 1
        y, x = (
            (np.arange(0, n, step) + 0.5) * h
            for n, h in zip(plane.shape, fit.sample.spacing[-2:], strict=True)
        )
        limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
        axes.contour(x, y, 1.0 * plane[::step, ::step], [0.5], colors=color, linewidths=0.8)
        axes.set(**limits)


def _aspect(fit: ImageFit, shape: tuple[int, ...]) -> float:
    height, width = np.multiply(shape[-2:], fit.sample.spacing[-2:])
    return float(np.clip(height / width, 0.25, 1.3))


def _map_section(fit: ImageFit, mapped: Map) -> Section:
    text = (
        f"Gray is where the data do not determine the coefficient. They do in "
        f"{mapped.coverage:.0%} of the bleached area, which is outlined. The prior is "
        f"{mapped.prior.replace('-', ' ')}, with a weight of {mapped.weight:.3g}."
    )
    window = fit._binned.window.pixels
    values, errors = (_plane(fit, x)[window[-2:]] for x in (mapped.diffusivity, mapped.std))
    if not np.isfinite(values).any():
        return Section("Map", text)
    low, high = np.nanquantile(values, [0.005, 0.995])
    widening = np.sqrt(max(_LEAST_MAP_RANGE * low / high, 1))
    panels = {
        DIFFUSIVITY: (values, "viridis", LogNorm(low / widening, high * widening)),
        "Its standard deviation (%)": (100 * errors / values, "cividis", Normalize(0, 25)),
    }
    figures = {}
    for name, (image, colors, scale) in panels.items():
        figures[name] = figure = new_figure(4.2, 1.2 + 3.6 * _aspect(fit, image.shape))
        axes = figure.subplots()
        add_colorbar(figure, _show(axes, fit, image, True, cmap=colors, norm=scale), [axes], name)
        _outline(axes, fit, fit.sample.bleach.area, "orangered")
        set_labels(axes, x="x (µm)", y="y (µm)")
    return Section("Map", text, figures)


def _curve_section(fit: ImageFit) -> Section:
    curve, time = fit.curve, "Time from the first frame (s)"
    figure, axes = new_chart("", time, "Bleached area, relative to before")
    axes.plot(curve.times, curve.measured, "o", color="0.25", markersize=3, label="Data")
    axes.plot(curve.times, curve.fitted, color=LINE_COLOR, label="Model")
    axes.legend(fontsize=FONT_SIZE - 1, loc="lower right")
    fading, axes = new_chart("", time, "Fading, relative to the first frame")
    axes.plot(
        curve.times, fit._model.gains / fit._model.gains[0], "o-", color=LINE_COLOR, markersize=3
    )
    axes.update_datalim([(0, 0.95), (0, 1.01)])
    axes.autoscale_view()
    text = "The mean over the bleached area, corrected for fading. "
    if np.isfinite(curve.half_time):
        text += (
            f"It is halfway to its last value after {curve.half_time:.3g} s. With the area's "
            f"radius of {curve.radius:.3g} µm, the classical formula 0.224 r²/t½ gives "
            f"{curve.diffusivity:.3g} µm²/s; that holds for a sharp disc that has fully recovered. "
        )
    text += "The model is fitted to the images, not to this curve."
    return Section("Recovery curve", text, {"Recovery curve": figure, "Fading": fading})


def _frames_section(fit: ImageFit) -> Section:
    binned, (brightness, gains, concentration) = fit._binned, fit._model
    shown = shown_frames(len(gains))
    before = np.where(binned.pixels > 0, brightness * fit.sample.bleach.level, 0)
    data = np.stack([quotient(binned.frames[f] / gains[f], before, np.nan) for f in shown])
    model = quotient(brightness * concentration[shown][binned.cells.core], before, np.nan)
    low, high = np.nanquantile(data, [0.001, 0.99])
    reach = max(float(np.nanquantile(np.abs(data - model)[1:], 0.99)), 1e-4)
    captions = [f"{fit.sample.times[f]:.4g} s" for f in shown]
    series = {
        "Data": (data, "magma", Normalize(low, high)),
        "Fit": (model, "magma", Normalize(low, high)),
        "Residual": (data - model, "RdBu_r", Normalize(-reach, reach)),
    }

    def column(name: str, images: np.ndarray, colors: str, scale: Normalize) -> Figure:
        def draw(axes: Axes, image: np.ndarray) -> Any:
            return _show(axes, fit, _plane(fit, image, True), True, cmap=colors, norm=scale)

        height = 2.4 * _aspect(fit, data.shape)
        return frame_column(name, captions, images, draw, height, "Relative to before the bleach")

    figures = {f"{n} at {', '.join(captions)}": column(n, *parts) for n, parts in series.items()}
    text = (
        f"{len(shown)} of the {len(gains)} frames, binned and corrected for fading. The residual "
        "is data minus fit; where the model is right, it looks like noise. The first frame's is "
        "smooth, since the bleach's shape is fitted to it."
    )
    return Section("Frames, fit and residual", text, figures)


def _tradeoff_section(fit: ImageFit) -> Section:
    mobile, values, misfits = map(np.array, zip(*fit.tradeoff, strict=True))
    known = [k for k, region in enumerate(fit.regions) if region.identifiable][:_MAX_CURVES] or [0]
    first, axes = new_chart("", "Mobile fraction", DIFFUSIVITY)
    for k in known:
        axes.plot(mobile, values[:, k], "o-", markersize=3, label=f"Region {fit.regions[k].label}")
    if len(known) > 1:
        axes.legend(fontsize=FONT_SIZE - 1)
    second, other = new_chart("", "Mobile fraction", "Residual above the best fit's (%)")
    other.plot(mobile, 100 * (misfits - 1), "o-", color=LINE_COLOR, markersize=3)
    for each in (axes, other):
        each.axvline(fit.mobile_fraction, color="0.5", linestyle="--", linewidth=1)
    header = (
        [f"Region {fit.regions[k].label} (µm²/s)" for k in known]
        if len(known) > 1
        else [DIFFUSIVITY]
    )
    rows = [
        (
            f"{fraction:.3f}",
            *(f"{value:#.3g}" for value in row[known]),
            f"{100 * (misfit - 1):+.2f} %",
        )
        for fraction, row, misfit in zip(mobile, values, misfits, strict=True)
    ]
    return Section(
        "How the mobile fraction trades against the coefficient",
        "Molecules that stay put look much like slow ones, above all in a short series. These fits "
        "hold the mobile fraction at other values; the dashed line is the best. Where the residual "
        "rises by only a few percent, a small flaw of the model can move the answer that far.",
        {"Diffusivity against mobile fraction": first, "Residual against mobile fraction": second},
        Table(("Mobile fraction", *header, "Residual"), rows),
    )


def _sample_section(fit: ImageFit, inputs: list[str]) -> Section:
    sample, window = fit.sample, fit._binned.window
    first = _plane(fit, sample.frames[0] - np.float32(sample.dark))
    before = "Before the bleach" if sample.references else "Assumed before the bleach"
    figures = {}
    for name, image in ((before, _plane(fit, sample.reference)), ("First frame", first)):
        figures[name] = figure = new_figure(4.2, 0.7 + 3.6 * _aspect(fit, image.shape))
        axes = figure.subplots()
        top = np.quantile(image[np.isfinite(image)], 0.999)
        _show(axes, fit, image, False, cmap="gray", vmin=0, vmax=top)
        _outline(axes, fit, sample.inside, "cyan")
        _outline(axes, fit, sample.bleach.area, "orange")
        y, x = (
            np.array([p.start, p.stop]) * h
            for p, h in zip(window.pixels[-2:], sample.spacing[-2:], strict=True)
        )
        axes.add_patch(Rectangle((x[0], y[0]), np.ptp(x), np.ptp(y), fill=False, color=LINE_COLOR))
        set_labels(axes, name, "x (µm)", "y (µm)")
    text = [
        *inputs,
        "Orange is the bleached area, cyan the sample's outline if it has one, and blue the part "
        f"that is fitted, in bins of {' x '.join(map(str, window.block[::-1]))} pixels.",
        f"The image's edge is taken as {'closed' if fit._binned.closed else 'open'}, "
        f"and the dark level as {np.median(sample.dark):.4g}.",
    ]
    if fit.delay_error > fit.mobile_fraction_std / 2:
        text.append(
            "The fraction's error allows for a delay between the bleach and the first frame, "
            "which these frames cannot show. With one, more is mobile."
        )
    if fit.delay:
        text.append(f"The frames fit best if the bleach came {fit.delay:.2g} s before the first.")
    if sample.inside.ndim == 3:
        text.append("All pictures show the slice in which most was bleached.")
    return Section("What was fitted", " ".join(text), figures)
