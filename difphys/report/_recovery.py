"""What the reports on FRAP share, whether the frames lie on a mesh or are a microscope's."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from difphys.plot import add_colorbar, new_figure, set_labels

DIFFUSIVITY = "Diffusivity (µm²/s)"
_MAX_FRAMES = 4


def shown_frames(count: int) -> list[int]:
    """The first, and later ones at growing distances, since recovery slows down."""
    later = np.geomspace(1, count - 1, _MAX_FRAMES - 1).round().astype(int)
    return sorted({0, *later.tolist()})


def frame_column(
    name: str,
    captions: Sequence[str],
    frames: np.ndarray,
    draw: Callable[[Axes, np.ndarray], AxesImage],
    height: float,
    unit: str,
) -> Figure:
    """The frames below each other, each `height` inches high, on one color scale."""
    figure = new_figure(2.9, 0.6 + len(frames) * (0.3 + height))
    column = figure.subplots(len(frames), squeeze=False)[:, 0]
    for axes, caption, frame in zip(column, captions, frames, strict=True):
        image = draw(axes, frame)
        axes.set(xticks=[], yticks=[], facecolor="0.85")
        axes.spines[:].set_visible(False)
        set_labels(axes, f"{name}, {caption}")
    add_colorbar(figure, image, list(column), unit)
    return figure
