"""A distribution of material, and a picture of it that is renewed as it grows."""

import math
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from difphys import fem
from difphys.base import PyTree
from difphys.errors import InputError
from difphys.grid import Grid
from difphys.plot._field import field

_WORK_PER_PICTURE = 10  # so that drawing takes at most a tenth of the time


def material(
    domain: fem.Mesh | Grid, density: ArrayLike, *, level: float = 0.5, ax: Axes | None = None
) -> Figure:
    """Draw a density, with solid as black. Of a mesh in 3D it shows the cells above the `level`,
    or the denser half while there are none."""
    density = np.asarray(density)
    if isinstance(domain, fem.Mesh) and domain.cell_dim == 3:
        if density.shape != (domain.num_cells,):
            raise InputError(f"A density in 3D needs a value for each of {domain.num_cells} cells.")
        kept = density >= (level if density.max() >= level else np.median(density))
        part, values = fem.submesh(domain, kept), fem.per_cell(density[kept])
        return field(part, values, ax=ax, label="Density", cmap="Wistia", limits=(0, 1))
    on_cells = isinstance(domain, fem.Mesh) and density.shape == (domain.num_cells,)
    shown = fem.per_cell(density) if on_cells else density
    return field(domain, shown, ax=ax, label="Density", cmap="gray_r", limits=(0, 1))


def watch(
    path: str | os.PathLike, draw: Callable[[PyTree], Figure], *, seconds: float = 2.0
) -> Callable[[PyTree, dict[str, float]], None]:
    """A `callback` for `minimize` or `continuation` that keeps a picture of the run up to date.

    Args:
        path: a file such as `design.png`, which is replaced whole each time. With `{step}` in its
            name each picture is kept, for a film.
        draw: `draw(params)` returns the figure.
        seconds: the least time between two pictures. Unless it is zero, they are also rare enough
            to take a tenth of the time at most.
    """
    if not Path(path).suffix or not Path(path).parent.is_dir():
        raise InputError(
            f"{path}: A picture needs a suffix such as .png, and a folder that exists."
        )
    due, count = -math.inf, -1

    def callback(params: PyTree, record: dict[str, float]) -> None:
        nonlocal due, count
        count += 1
        if (began := time.perf_counter()) < due:
            return
        target, figure = Path(str(path).replace("{step}", f"{count:04}")), draw(params)
        figure.suptitle(f"Step {count}: objective {record['objective']:.6g}", fontsize="medium")
        partial = target.with_name(f".{target.name}")
        figure.savefig(partial)
        partial.replace(target)
        now = time.perf_counter()
        due = now + (seconds and max(seconds, _WORK_PER_PICTURE * (now - began)))

    return callback
