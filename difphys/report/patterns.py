"""The report on a controlled Turing system in two dimensions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from difphys.applications.patterns import Controlled
from difphys.plot import WIDE_FONT_SIZE, add_colorbar, new_figure, set_labels
from difphys.report._convergence import convergence_section
from difphys.report._page import Animation, Section, Table

_CURVES = {"step_size": "Relative size of the step", "infeasibility": "Residual of the equations"}
_MOMENTS = 4
_MAX_FRAMES = 40
_MAX_ASPECT = 5  # a longer picture is drawn stretched, or it would be a line


class _Series(NamedTuple):
    """Images at all times, on one color scale."""

    name: str
    images: np.ndarray
    colors: str
    scale: Normalize


def summary(outcome: Controlled) -> Table:
    counts, rows_and_columns = outcome.krylov_iterations, outcome.system.shape
    rows = [
        ("Relative error at the end", f"{outcome.relative_error:.3g}"),
        ("Cost of the controls (--beta)", f"{outcome.cost:.3g}"),
        ("Nodes (width x height)", " x ".join(map(str, rows_and_columns[::-1]))),
        ("Time steps", str(outcome.system.num_steps)),
        ("Unknowns", f"{3 * sum(control.size for control in outcome.controls):,}"),
        ("Krylov iterations per step", f"at most {max(counts, default=0)}"),
    ]
    caption = (
        "The error is the first species' distance from the picture, over the picture's distance "
        "from its mean. The picture's longer side and the time span are the units."
    )
    return Table(("Quantity", "Value"), rows, caption)


def sections(outcome: Controlled) -> list[Section]:
    times, wanted = outcome.system.times, np.asarray(outcome.target[0])
    gray = Normalize(wanted.min(), wanted.max())
    target = _Series("Target", wanted, "gray", gray)
    state = _Series("State u", np.asarray(outcome.state[0]), "gray", gray)
    miss = _signed("State minus target", state.images - wanted)
    # The control of a step is shown at the time that it leads to.
    controls = [
        _signed(f"Control {name}", np.concatenate([np.zeros_like(values[:1]), values]))
        for name, values in zip("ab", outcome.controls, strict=False)
    ]
    second = np.asarray(outcome.state[1])
    other = _Series("State v", second, "viridis", Normalize(*_around(second)))
    moments = np.unique(np.linspace(0, len(times) - 1, _MOMENTS + 1)[1:].round().astype(int))
    moments = moments[moments > 0]
    return [
        Section(
            "The pattern grows",
            "The color scales are those of the pictures below.",
            {"Target, state and control, animated": _play([target, state, controls[0]], times)},
        ),
        Section(
            "Target and state over time",
            "The target runs from the uniform initial state to the picture. The second species, v, "
            "has the initial state as its target.",
            {
                f"{s.name} at several times": _strip(s, times, moments)
                for s in (target, state, miss, other)
            },
        ),
        Section(
            "Controls over time",
            "Diffusion wears fine detail down fastest, so the controls are strongest at edges. The "
            "color scales leave out the most extreme 0.5 % of the values.",
            {f"{s.name} at several times": _strip(s, times, moments) for s in controls},
        ),
        convergence_section(outcome.result.history[1:] or outcome.result.history, _CURVES),
    ]


def _signed(name: str, images: np.ndarray) -> _Series:
    reach = float(np.percentile(np.abs(images), 99.5)) or 1.0
    return _Series(name, images, "RdBu_r", Normalize(-reach, reach))


def _around(values: np.ndarray) -> tuple[float, float]:
    """Wide enough that rounding errors do not pass for a pattern."""
    margin = 0.01 * max(np.abs(values).max(), 1)
    return values.min() - margin, values.max() + margin


def _panels(
    count: int, shape: tuple[int, ...], width: float, columns: int, extra: float
) -> tuple[Figure, np.ndarray, float]:
    """A grid of panels, or a column if they are very wide; and the aspect of their pixels.

    `width` is the most that the figure has, and `extra` its further height, in inches.
    """
    natural = shape[0] / shape[1]
    drawn = float(np.clip(natural, 1 / _MAX_ASPECT, _MAX_ASPECT))
    columns = 1 if drawn < 0.3 else min(columns, count)
    rows, side = -(-count // columns), min(width / columns, 4.5 / drawn)
    figure = new_figure(width, rows * (side * drawn + 0.3) + extra)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    return figure, np.array(panels), drawn / natural


def _show(axes: Axes, series: _Series, moment: int, aspect: float) -> AxesImage:
    axes.set(xticks=[], yticks=[])
    return axes.imshow(series.images[moment], series.colors, series.scale, aspect=aspect)


def _strip(series: _Series, times: np.ndarray, moments: np.ndarray) -> Figure:
    figure, panels, aspect = _panels(len(moments), series.images.shape[1:], 4.3, 2, 0.6)
    for axes, moment in zip(panels, moments, strict=True):
        image = _show(axes, series, moment, aspect)
        set_labels(axes, f"{series.name}, t = {times[moment]:.2f}")
    add_colorbar(figure, image, list(panels), "")
    return figure


def _play(series: Sequence[_Series], times: np.ndarray) -> Animation:
    figure, panels, aspect = _panels(len(series), series[0].images.shape[1:], 8.6, 3, 0.6)
    images = [_show(axes, one, 0, aspect) for axes, one in zip(panels, series, strict=True)]
    for axes, one in zip(panels, series, strict=True):
        axes.set_title(one.name, fontsize=WIDE_FONT_SIZE)
    moments = np.linspace(0, len(times) - 1, min(len(times), _MAX_FRAMES)).round().astype(int)
    moments = np.roll(moments, 1)  # to rest on the end

    def show(frame: int) -> None:
        figure.suptitle(f"t = {times[moments[frame]]:.2f}", fontsize=WIDE_FONT_SIZE)
        for image, one in zip(images, series, strict=True):
            image.set_data(one.images[moments[frame]])

    return Animation(figure, show, len(moments))
