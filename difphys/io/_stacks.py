"""The images of one file, as an array with named axes and a calibration."""

import math
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from difphys.errors import InputError
from difphys.io._calibration import Calibration
from difphys.io._files import damaged, format_shape

MAX_BYTES = 8 << 30
MAX_PIXELS = 8192**2
_COLORS = ("red", "green", "blue")
_MAX_CHANNELS = 4

Channel = int | str | None


class Stack(NamedTuple):
    """`axes` has a letter for each: T, Z, C, S (color), Y, X, or Q if the file does not say.

    With `alpha`, the last color is the opacity. `orientation` is a tag that is not yet applied.
    """

    data: np.ndarray
    axes: str
    calibration: Calibration = Calibration()
    channels: tuple[str, ...] = ()
    alpha: bool = False
    orientation: int = 1
    notes: tuple[str, ...] = ()


def check_plane(width: int, height: int, capacity: float = math.inf) -> None:
    promise = f"header promises {width} x {height} pixels"
    if width * height > MAX_PIXELS:
        raise InputError(f"Its {promise}, more than the limit of {MAX_PIXELS:,}.")
    if width * height > capacity:
        raise damaged(f"its {promise}, more than the file can hold")


def check_size(shape: tuple[int, ...], dtype: DTypeLike, capacity: float = math.inf) -> None:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > MAX_BYTES:
        raise InputError(
            f"The series has {format_shape(shape)} values, or {size / 2**30:,.0f} GB, and the "
            f"limit is {MAX_BYTES >> 30} GB; crop it around the bleach, or keep fewer frames."
        )
    if size > capacity:
        raise damaged(f"it promises {format_shape(shape)} values, more than it can hold")


def one_channel(stack: Stack, channel: Channel) -> Stack:
    """Colors that are all alike, or all but one black, are one channel."""
    if "S" in stack.axes:
        colors = np.moveaxis(stack.data, stack.axes.index("S"), 0)[: -1 if stack.alpha else 3]
        lit = [color for color in colors if color.any()] or [colors[0]]
        axes = stack.axes.replace("S", "")
        if all(np.array_equal(color, lit[0]) for color in lit[1:]):
            stack = stack._replace(data=lit[0], axes=axes)
        else:
            chosen = colors[channel_index(channel, len(colors), _COLORS)]
            return one_channel(stack._replace(data=chosen, axes=axes), None)
    if "C" not in stack.axes:
        return stack
    axis = stack.axes.index("C")
    if stack.axes == "CYX" and len(stack.data) > _MAX_CHANNELS and channel is None:
        # ImageJ's format calls a lone axis channels unless it is told otherwise.
        return stack._replace(axes="QYX")
    index = channel_index(channel, stack.data.shape[axis], stack.channels)
    return stack._replace(data=stack.data.take(index, axis), axes=stack.axes.replace("C", ""))


def channel_index(channel: Channel, count: int, names: tuple[str, ...] = ()) -> int:
    """From 0, for a channel that is given by its name or, as in Fiji, by its number from 1."""
    names = names[:count] if len(names) >= count else ()
    known = {name.casefold(): k for k, name in enumerate(names)}
    known |= {str(k + 1): k for k in range(count)}
    if (index := known.get(str(channel).strip().casefold())) is not None:
        return index
    listed = ", ".join(f"{k} ({name})" for k, name in enumerate(names, 1)) or f"1 to {count}"
    if channel is None:
        raise InputError(f"There are {count} channels; choose one with --channel: {listed}.")
    raise InputError(f"There is no channel {channel}; the channels are {listed}.")
