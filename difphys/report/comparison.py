"""The report of a comparison of gradients."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from difphys.core import Comparison, Part, comparison_caption, comparison_routes, comparison_table
from difphys.plot import FONT_SIZE, LINE_COLOR, new_figure, set_labels
from difphys.report._page import Section, Table

_STYLES = {"Autodiff": (LINE_COLOR, "o", 7), "Adjoint": ("#d9730d", "x", 5)}

_TAYLOR = (
    "The parameters take a step of length h in a random direction, and the change that a gradient "
    "predicts is taken from that of the objective. What remains falls with slope 2 for the true "
    "gradient, until rounding error takes over. For any other it bends to slope 1, the earlier the "
    "larger the error. A discretized continuous adjoint does so too, later as the grid is refined."
)
_PARTS = (
    "The objective's derivative in each parameter; for a larger array, along a random unit vector. "
    "The adjoint's relative difference from autodiff is taken over the whole array, and leaves out "
    "the regularizer."
)


def summary(comparison: Comparison) -> Table:
    header, *rows = comparison_table(comparison)
    return Table(["Figure", *header[1:]], rows, comparison_caption(comparison))


def sections(comparison: Comparison) -> list[Section]:
    plot = {"Taylor remainders against the step, on logarithmic axes": _taylor_plot(comparison)}
    header = [
        "Parameter",
        *comparison_routes(comparison),
        *["Difference"] * (comparison.adjoint is not None),
    ]
    parts = Table(header, [_row(part) for part in comparison.parts])
    return [Section("Taylor test", _TAYLOR, plot), Section("Derivatives", _PARTS, table=parts)]


def _row(part: Part) -> list[str]:
    values = part.autodiff, part.adjoint, part.finite_differences
    difference = [] if part.difference is None else [f"{part.difference:.1e}"]
    return [part.name, *(f"{value:.10g}" for value in values if value is not None), *difference]


def _drawable(values: tuple[float, ...] | None) -> np.ndarray:
    array = np.array(values, float)
    return np.where(np.isfinite(array) & (array > 0), array, np.nan)


def _taylor_plot(comparison: Comparison) -> Figure:
    figure = new_figure(5.2, 3.8)
    axes, steps = figure.subplots(), np.array(comparison.steps)
    axes.set(xscale="log", yscale="log", xlim=(steps[-1] / 2, steps[0] * 2))
    axes.plot(
        steps, _drawable(comparison.rounding), ":", color="0.5", label="Not counted below here"
    )
    for name, route in comparison_routes(comparison).items():
        if route.remainders is not None:
            color, marker, size = _STYLES[name]
            label = f"{name}, slope {route.taylor_slope:.2f}"
            left = _drawable(route.remainders)
            axes.plot(
                steps, left, marker + "-", color=color, ms=size, mfc="none", lw=1, label=label
            )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(numticks=7))
        axis.set_major_formatter("{x:.0e}")
    axes.minorticks_off()
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(fontsize=FONT_SIZE, frameon=False)
    set_labels(axes, "", "Step h, as a fraction of the parameters", "Remainder")
    return figure
