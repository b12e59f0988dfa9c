"""What all figures share. They are built without pyplot, so they need no display."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator, MaxNLocator

FONT_SIZE = 9
WIDE_FONT_SIZE = 15  # for a figure as wide as the page, which a phone shrinks to a third
LINE_COLOR = "#1f5fa8"


class _Shown(Figure):
    """A notebook shows a plain one only after pyplot has drawn something."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png", dpi=110)
        return stream.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Sizes are in inches. The page is 9 wide, and a phone's shows about 4 at a legible size."""
    return _Shown(figsize=(width, height), layout="constrained")


def axes_for(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """The given axes with their figure, or new ones."""
    ax = ax or new_figure(width, height).subplots()
    return ax.figure.figure, ax


def new_chart(
    title: str, x: str, y: str = "", height: float = 2.8, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Axes for curves. Two fit side by side, and one fits a phone."""
    figure, axes = axes_for(ax, 4.2, height)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    set_labels(axes, title, x, y)
    return figure, axes


def count_along_x(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def set_labels(axes: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Label with plain text, in which a dollar sign starts no formula."""
    for setter, text in ((axes.set_title, title), (axes.set_xlabel, x), (axes.set_ylabel, y)):
        setter(text, fontsize=FONT_SIZE, parse_math=False)
    axes.tick_params(which="both", labelsize=FONT_SIZE - 1)


def show_image(
    axes: Axes,
    image: np.ndarray,
    extent: tuple[float, float, float, float],
    colors: str,
    scale: Normalize,
) -> AxesImage:
    """Row 0 is at the bottom, pixels are square, and NaN is transparent."""
    left, right, bottom, top = extent
    aspect = image.shape[0] / image.shape[1] * (right - left) / (top - bottom)
    return axes.imshow(image, colors, scale, aspect=aspect, origin="lower", extent=extent)


def add_colorbar(figure: Figure, image: AxesImage, beside: Sequence[Axes], label: str) -> None:
    """Below the axes, where it takes none of a narrow page's width."""
    bar = figure.colorbar(image, ax=beside, location="bottom", aspect=25, shrink=0.85, pad=0.02)
    if isinstance(image.norm, LogNorm):
        bar.locator = log_ticks(*image.get_clim())
    else:
        bar.locator = MaxNLocator(5, steps=[1, 2, 5, 10])
    bar.ax.xaxis.set_major_formatter("{x:g}")
    bar.minorticks_off()
    set_labels(bar.ax, x=label)


def log_ticks(low: float, high: float) -> LogLocator:
    return LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
