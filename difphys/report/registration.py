"""The sections of a registration's report."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from difphys.applications.registration import Registration
from difphys.grid import Image
from difphys.plot import FONT_SIZE, LINE_COLOR, count_along_x, set_labels
from difphys.report._page import Section, Table
from difphys.report._registration_cuts import cut_sections
from difphys.settings import Named

Overlaps = Mapping[int, tuple[float, float]]  # each label's Dice coefficient, before and after
Stage = Named

_WIDTH = 4.2
_MAX_NAMED = 40
_GRAY = "#8a949e"


def sections(
    fixed: Image, moving: Image, result: Registration, overlaps: Overlaps
) -> list[Section]:
    dice = [_dice_section(overlaps)] if overlaps else []
    return [*cut_sections(fixed, moving, result), *dice, _convergence_section(result.history)]


def _dice_section(overlaps: Overlaps) -> Section:
    rows = [(str(n), f"{b:.3f}", f"{a:.3f}", f"{a - b:+z.3f}") for n, (b, a) in overlaps.items()]
    return Section(
        "Overlap of the labels",
        "The Dice coefficient is 1 where two regions coincide, and 0 for a label that only one map "
        "has. The labels played no part in the fit.",
        {"Dice coefficient of each label, before and after": _dice_chart(overlaps)},
        Table(("Label", "Before", "After", "Change"), rows),
    )


def _dice_chart(overlaps: Overlaps) -> Figure:
    before, after = np.array(list(overlaps.values())).T
    places, is_named = np.arange(len(overlaps)), len(overlaps) <= _MAX_NAMED
    left = 0.4 + 0.075 * max(len(str(label)) for label in overlaps)
    figure, axes = _chart(1.1 + 0.13 * min(len(overlaps), _MAX_NAMED), left)
    axes.hlines(places, before, after, color="0.8", linewidth=1)
    for values, color, name in ((before, _GRAY, "Before"), (after, LINE_COLOR, "After")):
        axes.plot(values, places, "o", color=color, label=name, markersize=4 if is_named else 2)
    axes.set(xlim=(-0.02, 1.02), ylim=(len(overlaps) - 0.4, -0.6))
    named = slice(None, None, -(-len(overlaps) // _MAX_NAMED))
    axes.set_yticks(places[named], [str(label) for label in overlaps][named])
    axes.grid(axis="x", color="0.92")
    figure.legend(loc="upper center", ncols=2, fontsize=FONT_SIZE, frameon=False, borderpad=0)
    set_labels(axes, x="Dice coefficient", y="Label")
    return figure


def _convergence_section(history: Sequence[Stage]) -> Section:
    rows = [
        (
            f"{number}. {stage['name']}",
            str(stage["steps"][-1]["step"]),
            f"{stage['steps'][-1]['seconds']:.1f}",
            "yes" if stage["converged"] else "no",
        )
        for number, stage in enumerate(history, 1)
    ]
    names = {"objective": "Objective", "gradient_norm": "Norm of the gradient"}
    return Section(
        "Convergence",
        "Each stage starts from the one before and has an objective of its own, so each curve is "
        "relative to its start. Gray stages are affine, and blue ones deformable.",
        {f"{name} at each step": _curves(history, key, name) for key, name in names.items()},
        Table(("Stage", "Steps", "Seconds", "Converged"), rows, "Times include compilation."),
    )


def _curves(history: Sequence[Stage], key: str, name: str) -> Figure:
    (figure, axes), first = _chart(2.6, 0.5), 0
    for number, stage in enumerate(history, 1):
        values = np.array([record[key] for record in stage["steps"]], float)
        if np.isfinite(values[0]) and values[0] != 0:
            values = 1 + (values - values[0]) / abs(values[0])
        color = LINE_COLOR if "beta" in stage else _GRAY
        axes.plot(first + np.arange(len(values)), values, color=color, marker="o", markersize=2.5)
        place = (first, values[0])
        axes.annotate(str(number), place, (-2, 4), textcoords="offset points", size=FONT_SIZE - 1)
        first += len(values) - 1
    axes.margins(y=0.12)
    count_along_x(axes)
    axes.grid(color="0.92")
    set_labels(axes, f"{name}, relative", "Step")
    return figure


def _chart(height: float, left: float) -> tuple[Figure, Axes]:
    """Sizes are in inches. The margins are fixed, since fitting them costs more than drawing."""
    figure = Figure(figsize=(_WIDTH, height))
    axes = figure.add_axes(
        (left / _WIDTH, 0.5 / height, 1 - (left + 0.15) / _WIDTH, 1 - 0.8 / height)
    )
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
