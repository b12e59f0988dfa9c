"""From photographs to a system that grows them: the grid, the target and the controls' cost."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import PIL.Image
import scipy.fft

from difphys.applications.patterns._control import Controlled, control
from difphys.applications.patterns._kinetics import Kinetics, gierer_meinhardt
from difphys.applications.patterns._system import MIN_NODES, System
from difphys.base import AnyArray, require_memory
from difphys.errors import InputError

DARKEST, BRIGHTEST = 1.0, 2.0
TRACKING = 100.0
_NODES = 128**2
_LEAST_CONTRAST = 1 / 255  # of the original's, that resampling must leave
_AIMED_ERROR = 0.025
# Cost over tracking. Beyond the largest, the lag in time that the estimate ignores would count.
_COSTS = np.geomspace(1e-8, 1e-18, 101)
_BYTES_PER_UNKNOWN = 1300


def default_kinetics() -> Kinetics:
    """The paper's choice for its photograph."""
    return gierer_meinhardt(r=1e-5)


def grid_shape(picture: tuple[int, ...], resolution: int | None) -> tuple[int, ...]:
    """`resolution` is the number of nodes along the longer side. By default there are about 128^2
    in all, or one per pixel if that is fewer."""
    if resolution is not None and resolution < MIN_NODES:
        raise InputError(f"The resolution must be at least {MIN_NODES}, not {resolution}.")
    longest = max(picture)
    if resolution is None:
        scale = min(1, math.sqrt(_NODES / math.prod(picture)))
        resolution = min(round(scale * longest), _NODES // MIN_NODES)
    return tuple(max((resolution * side + longest // 2) // longest, MIN_NODES) for side in picture)


def check_memory(shape: tuple[int, ...], num_steps: int, species: int) -> None:
    nodes = " x ".join(map(str, shape))
    require_memory(
        3 * species * num_steps * math.prod(shape) * _BYTES_PER_UNKNOWN,
        f"A resolution of {nodes} nodes with {num_steps} time steps",
        "lower the resolution or the number of time steps",
    )


def check_picture(picture: np.ndarray, like: np.ndarray | None) -> None:
    """`like` is another picture of the series."""
    if picture.ndim != 2 or not picture.size:
        raise InputError(f"A picture needs rows and columns, but this has shape {picture.shape}.")
    if not np.isfinite(picture).all():
        raise InputError("The picture holds NaN or infinite values.")
    if like is not None and abs(np.diff(np.log(picture.shape) - np.log(like.shape))[0]) > 0.05:
        sizes = [" x ".join(map(str, one.shape[::-1])) for one in (picture, like)]
        raise InputError(
            f"The picture has {sizes[0]} pixels and the first has {sizes[1]}; crop a series to one "
            "aspect ratio."
        )


def as_targets(pictures: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Resampled, with one gray scale for all that runs from `DARKEST` to `BRIGHTEST`."""
    low = min(float(picture.min()) for picture in pictures)
    span = max(float(picture.max()) for picture in pictures) - low

    def resample(picture: np.ndarray) -> np.ndarray:
        unit = PIL.Image.fromarray(((picture - low) / (span or 1)).astype(np.float32))
        return np.asarray(unit.resize((shape[1], shape[0]), PIL.Image.Resampling.HAMMING), float)

    stack = np.stack([resample(picture) for picture in pictures])
    if np.ptp(pictures[-1].astype(float)) == 0:
        raise InputError("The picture is blank: all its pixels have one shade.")
    if np.ptp(stack[-1]) < _LEAST_CONTRAST:
        raise InputError("The picture is blank at this resolution; raise it, or crop the picture.")
    return DARKEST + (BRIGHTEST - DARKEST) * (stack - stack.min()) / np.ptp(stack)


def _gain(system: System, shade: float) -> float:
    """How strongly the first control drives the first species where that has this value."""
    species = [jnp.asarray(shade), *(jnp.mean(start) for start in system.initial[1:])]
    first, *others = [jnp.zeros(())] * len(species)
    return abs(float(jax.grad(lambda a: system.kinetics.rates(species, [a, *others])[0])(first)))


def choose_cost(system: System, targets: np.ndarray) -> float:
    """The largest cost at which the error is estimated to stay within its aim for each picture.

    Holding up a cosine against diffusion takes a control of `e = D k^2 / gain` times its amplitude,
    so the optimum gives up the share `x / (1 + x)` of it, where `x = e^2 cost / tracking`.
    """
    kinetics, spacing = system.kinetics, system._elements.spacing
    # The detail may lie in any shade, so the weakest gain counts.
    gain = min(_gain(system, shade) for shade in (targets.min(), targets.max()))
    if not gain > 0:
        raise InputError("The first control does not act on the first species; give the cost.")
    rows, columns = (2 / spacing * np.sin(np.linspace(0, np.pi / 2, n)) for n in system.shape)
    effort = (float(kinetics.diffusivities[0]) * (rows[:, None] ** 2 + columns**2) / gain) ** 2
    # The cosines are orthogonal under the mass matrix, in which nodes on the edges count half.
    weighted = targets * np.sqrt(system._elements.mass(jnp.ones(system.shape))) / spacing
    power = scipy.fft.dctn(weighted, 1, axes=(1, 2), norm="ortho") ** 2
    power[:, 0, 0] = 0
    allowed = _AIMED_ERROR**2 * power.sum(axis=(1, 2))

    def suffices(cost: float) -> bool:
        lost = (power * (cost * effort / (1 + cost * effort)) ** 2).sum(axis=(1, 2))
        return bool(np.all((lost <= allowed) | (allowed < 1e-12 * allowed.max())))

    return TRACKING * float(next(filter(suffices, _COSTS), _COSTS[-1]))


def from_pictures(
    pictures: AnyArray,
    kinetics: Kinetics | None = None,
    *,
    resolution: int | None = None,
    num_steps: int = 20,
    cost: float | None = None,
    **options: Any,
) -> Controlled:
    """Make the first species grow into a gray picture, or pass through a series of them.

    The darkest gray becomes 1, which is the initial state, and the brightest 2. The other species
    are held near 1.

    Args:
        pictures: an array of rows and columns, or a list of them.
        kinetics: by default `gierer_meinhardt(r=1e-5)`.
        resolution: the nodes along the longer side; by default about 128^2 in all.
        num_steps: in time.
        cost: of the controls, beside a tracking weight of 100. By default it is chosen from the
            pictures' detail, for a relative error below about 0.025.
        options: further ones of `control`.
    """
    single = not isinstance(pictures, list | tuple)
    series = [np.asarray(picture) for picture in ([pictures] if single else pictures)]
    if not 1 <= len(series) <= num_steps:
        raise InputError(f"{len(series)} pictures do not fit {num_steps} time steps.")
    for picture in series:
        check_picture(picture, like=series[0])
    kinetics = default_kinetics() if kinetics is None else kinetics
    shape = grid_shape(series[-1].shape, resolution)
    check_memory(shape, num_steps, len(kinetics.diffusivities))
    targets = as_targets(series, shape)
    system = System(kinetics, shape, num_steps, initial=DARKEST)
    cost = choose_cost(system, targets) if cost is None else cost
    return control(system, system.blend(list(targets)), tracking=TRACKING, cost=cost, **options)
