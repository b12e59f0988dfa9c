"""The table and the figures of a FRAP fit."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from difphys.applications.frap import Fit, Region, ScalarRegion, TensorRegion
from difphys.plot import FONT_SIZE, MeshView, new_figure, set_labels, show_image, view_of
from difphys.report._convergence import convergence_section
from difphys.report._numbers import with_error
from difphys.report._page import UNFINISHED, Section, Table
from difphys.report._recovery import DIFFUSIVITY, frame_column, shown_frames
from difphys.report._region_map import region_map, region_profile

_LENGTH = "µm"


def principal_values(region: Region) -> list[tuple[str, float, float]]:
    """The name, the value and the standard error of each diffusivity, the largest first."""
    if isinstance(region, ScalarRegion):
        return [("", region.diffusivity, region.std)]
    names = ("major", "minor") if region.middle is None else ("major", "middle", "minor")
    return [(name, getattr(region, name), getattr(region, f"{name}_std")) for name in names]


def region_table(fit: Fit, truth: Mapping[int, float] | None = None) -> Table:
    """A row for each diffusivity, without the columns that would be empty."""
    header = ("Region", "True (µm²/s)", DIFFUSIVITY, "Axis (degrees)", "Elevation", "")
    rows: list[tuple[str, ...]] = []
    muted = set()
    for region in fit.regions:
        title = f"{region.label} {fit.experiment.mesh.region_names.get(region.label, '')}".strip()
        true = f"{truth[region.label]:g}" if truth else ""
        remark = "" if region.identifiable else "not determined"
        for part, value, error in principal_values(region):
            if remark:
                muted.add(len(rows))
            axis = _axis(region) if isinstance(region, TensorRegion) and part == "major" else None
            name = f"{title}, {part}" if part else title
            rows.append((name, true, with_error(value, error), *(axis or ("", "")), remark))
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]
    rows = [tuple(row[column] for column in used) for row in rows]
    return Table([header[column] for column in used], rows, _caption(fit), muted)


def _axis(region: TensorRegion) -> tuple[str, str]:
    angle = with_error(region.angle, region.angle_std)
    if region.elevation is None:
        return angle, ""
    return angle, with_error(region.elevation, region.elevation_std or 0)


def _caption(fit: Fit) -> str:
    if fit.predicted is None:
        return "These are the starting values, not estimates. Coordinates are taken as micrometers."
    caveat = "" if fit.converged else UNFINISHED
    return (
        f"{caveat}± is one standard error, for noise of {fit.noise:.3g} in the frames' units. "
        "Coordinates are taken as micrometers."
    )


def sections(fit: Fit) -> list[Section]:
    mesh, frames = fit.experiment.mesh, fit.experiment.frames
    view = view_of(mesh, np.var(frames, axis=0), _LENGTH) if mesh.dim > 1 else None
    return [
        _map_section(fit, view),
        _frames_section(fit, view),
        convergence_section(fit.result.history),
    ]


def _map_section(fit: Fit, view: MeshView | None) -> Section:
    mesh, regions = fit.experiment.mesh, fit.regions
    values = np.array([principal_values(r)[0][1] if r.identifiable else np.nan for r in regions])
    directions = {
        number: np.linalg.eigh(np.array(region.tensor))[1][:, -1]
        for number, region in enumerate(regions)
        if isinstance(region, TensorRegion) and region.identifiable
    }
    text = [f"The mesh has {mesh.num_nodes:,} nodes and {mesh.num_cells:,} cells."]
    if view is None:
        figure = region_profile(mesh, values, DIFFUSIVITY, _LENGTH)
    else:
        figure = region_map(mesh, view, values, directions, DIFFUSIVITY, _LENGTH)
        text.append(view.description)
    if directions:
        text.append("A tensor has the color of its major value, and strokes along its major axis.")
    if np.isnan(values).any():
        text.append("The data do not determine the hatched regions.")
    return Section("Map", " ".join(filter(None, text)), {"Map of the diffusivity": figure})


def _frames_section(fit: Fit, view: MeshView | None) -> Section:
    frames, times = fit.experiment.frames, fit.experiment.times
    shown = shown_frames(len(frames))
    captions, data = [f"{times[number]:.4g} s" for number in shown], frames[shown]
    intensity = Normalize(data.min(), data.max())
    series = {"Data": (data, "magma", intensity)}
    text = f"{len(shown)} of the {len(frames)} frames. " if len(shown) < len(frames) else ""
    if fit.predicted is None:
        text += "The model failed, so there is no fit to show."
    else:
        residual = data - fit.predicted[shown]
        # A few outliers must not wash out the rest, nor rounding errors pass for structure.
        reach = np.fmax(np.quantile(np.abs(residual[1:]), 0.998), fit.noise)
        series["Fit"] = fit.predicted[shown], "magma", intensity
        series["Residual"] = residual, "RdBu_r", Normalize(-reach, reach)
        text += (
            "The model starts from the first frame. The residual is data minus fit; "
            "where the model is right, it looks like noise."
        )
    figures = {
        f"{name} at {', '.join(captions)}": (
            _curves(fit.experiment.mesh.points[:, 0], name, captions, values)
            if view is None
            else _pictures(view, name, captions, values, colors, scale)
        )
        for name, (values, colors, scale) in series.items()
    }
    return Section("Frames, fit and residual", text, figures)


def _pictures(
    view: MeshView,
    name: str,
    captions: list[str],
    frames: np.ndarray,
    colors: str,
    scale: Normalize,
) -> Figure:
    def draw(axes: Axes, frame: np.ndarray) -> AxesImage:
        return show_image(axes, view.of_nodes(frame), view.raster.extent, colors, scale)

    return frame_column(name, captions, frames, draw, min(2.6 * view.aspect, 2.2), "Intensity")


def _curves(x: np.ndarray, name: str, captions: list[str], frames: np.ndarray) -> Figure:
    figure, order = new_figure(2.9, 2.6), np.argsort(x)
    axes = figure.subplots()
    axes.plot(x[order], frames[:, order].T, linewidth=1, label=captions)
    axes.legend(fontsize=FONT_SIZE - 1, loc="lower right")
    set_labels(axes, name, f"x ({_LENGTH})")
    return figure
