"""The figures of `multistart` and `profile`."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from difphys.plot import FONT_SIZE, LINE_COLOR, count_along_x, new_figure, set_labels

if TYPE_CHECKING:
    from difphys.inference import Curve, Multistart, Profile

_COLORS = (LINE_COLOR, "#d9730d", "#23804a", "#8a4fbf", "#b3261e")
_GRAY = "0.45"
_DECADES = 8  # that a waterfall's axis spans at most


def waterfall(outcome: "Multistart | Mapping[str, Multistart]") -> Figure:
    """Each start's objective above the best, in order. A plateau is an optimum.

    Several outcomes of one problem are compared under their names. Hollow marks did not converge,
    and crosses at the top failed.
    """
    named = outcome if isinstance(outcome, Mapping) else {"": outcome}
    everything = np.concatenate([one.objectives for one in named.values()])
    finite = everything[np.isfinite(everything)]
    best = finite.min() if finite.size else 0.0
    # Differences below this are rounding or the stopping rule, and are drawn as none.
    least = max(1e-7 * abs(best), 10.0**-_DECADES * (finite - best).max(initial=0)) or 1.0
    least = 10.0 ** math.ceil(math.log10(least))

    figure = new_figure(4.6, 2.6)
    axes = figure.subplots()
    for number, (name, one) in enumerate(named.items()):
        _draw_starts(axes, one, best, _COLORS[number % len(_COLORS)], name, 5 - min(number, 3))
    axes.set_yscale("symlog", linthresh=least, linscale=0.7)
    axes.set_ylim(-0.4 * least, max(10 * (finite - best).max(initial=0), 100 * least))
    axes.yaxis.set_major_formatter("{x:g}")
    count_along_x(axes)
    _tidy(axes, "", "Starts, the best first", "Objective above the best")
    for text in axes.legend(fontsize=FONT_SIZE - 1, loc="upper left", frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def _draw_starts(
    axes: Axes, outcome: "Multistart", best: float, color: str, name: str, size: float
) -> None:
    ranks, rise = np.arange(1, len(outcome.results) + 1), outcome.objectives - best
    converged = np.array([result.converged for result in outcome.results])
    failed = np.isinf(rise)
    label = f"{name}: " * bool(name) + f"{outcome.reached_best} of {len(ranks)} at the best"
    axes.plot(ranks[~failed], rise[~failed], color=color, linewidth=0.8)
    axes.plot(ranks[converged], rise[converged], "o", color=color, markersize=size, label=label)
    rest = ~converged & ~failed
    axes.plot(ranks[rest], rise[rest], "o", color=color, markerfacecolor="white", markersize=size)
    top = np.full(failed.sum(), 0.97)
    axes.plot(ranks[failed], top, "x", color=color, transform=axes.get_xaxis_transform())


def profiles(profile: "Profile") -> Figure:
    """A panel for each parameter, with the threshold dashed and the interval shaded."""
    count = len(profile.curves)
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure = new_figure(2.8 * columns, 2.2 * rows)
    for number, (name, curve) in enumerate(profile.curves.items(), 1):
        draw_curve(figure.add_subplot(rows, columns, number), profile, curve, name)
    return figure


def draw_curve(axes: Axes, profile: "Profile", curve: "Curve", label: str) -> None:
    rise, threshold = curve.objectives - profile.objective, profile.threshold - profile.objective
    shown = rise <= 3 * threshold
    values, rise = curve.values[shown], rise[shown]
    axes.plot(values, rise, "o-", color=LINE_COLOR, markersize=3, linewidth=1)
    axes.axhline(threshold, color=_GRAY, linestyle="--", linewidth=0.8)
    span = max(curve.lower, values[0]), min(curve.upper, values[-1])
    axes.axvspan(*span, color=LINE_COLOR, alpha=0.1, linewidth=0)
    if values[0] > 0 and values[-1] > 20 * values[0]:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=4))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_ylim(min(rise.min(), 0) - 0.05 * threshold, 1.5 * threshold)
    title = "Closed interval" if curve.identifiable else "Open interval"
    _tidy(axes, title, label, "Rise of the objective")


def _tidy(axes: Axes, title: str, x: str, y: str) -> None:
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    set_labels(axes, title, x, y)
