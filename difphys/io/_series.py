"""A time series of microscope images, from one file, a folder or a list of files."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from difphys.errors import InputError
from difphys.io._calibration import Calibration
from difphys.io._decoders import FRAME_EXTENSIONS, read_stack
from difphys.io._files import PathLike, as_paths, blaming, format_shape, reading
from difphys.io._frame_names import Listing, list_series
from difphys.io._results import without_results
from difphys.io._stacks import Channel, Stack, channel_index, check_size, one_channel

GAP = "the numbers in the names are uneven"


@dataclass(frozen=True, eq=False)
class Series:
    """What `read_series` found. None stands for what the files do not say.

    Attributes:
        frames: (frames, rows, columns) or (frames, slices, rows, columns), with the stored values.
        times: of each frame, in seconds.
        time_source: where they come from, or else why there are none.
        pixel_size: (y, x) in micrometers.
        z_step: between slices, in micrometers.
        saturation: the camera's largest value.
        files: those of the frames, in order.
        prebleach: the files beside them with names like `prebleach`.
        others: the further images beside them, which are left out.
        notes: what the reader decided.
    """

    frames: np.ndarray = field(repr=False)
    times: np.ndarray | None
    time_source: str
    pixel_size: tuple[float, float] | None
    z_step: float | None
    saturation: float | None
    files: tuple[Path, ...] = field(repr=False)
    prebleach: tuple[Path, ...] = ()
    others: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()


def read_series(
    source: PathLike | Sequence[PathLike],
    *,
    channel: Channel = None,
    slices: bool = False,
    exclude: Iterable[PathLike] = (),
    series: str = "",
    compare_times: bool = True,
) -> Series:
    """Read a TIFF stack, a microscope's own file, or a folder or list of frames.

    Args:
        source: the file, folder or files.
        channel: its name, or its number from 1. It is needed if there are several.
        slices: whether an axis that the file does not name, beside time, is z.
        exclude: files that are no frames. Nor are those of a result, unless one is given alone.
        series: the number or name of one in a Leica file; or several, with commas, to be joined.
        compare_times: whether to refuse names and metadata that give different times.
    """
    given = as_paths(source)
    is_folder = len(given) == 1 and given[0].is_dir()
    skipped = {Path(path).resolve() for path in exclude}
    if len(given) == 1 and not is_folder:
        return _from_stack(given[0], channel, slices, series)
    with blaming(given[0] if is_folder else given[0].parent if given else "", "read"):
        if missing := [path.name for path in given if not path.exists()]:
            raise InputError(f"The file {missing[0]} does not exist.")
        files = without_results(sorted(given[0].iterdir()) if is_folder else given)
        files = [path for path in files if _is_image(path) and path.resolve() not in skipped]
        if not files:
            raise InputError("The folder holds no TIFF, PNG or JPEG images.")
        listing = list_series(files, keep_order=not is_folder)
    if stack := _only_stack(listing, files):
        before = tuple(path for path in _flat(listing.prebleach) if path != stack)
        others = tuple(path for path in files if path != stack and path not in before)
        return replace(_from_stack(stack, channel, slices, series), prebleach=before, others=others)
    return _from_frames(listing, channel, slices, compare_times)


def read_like(
    source: PathLike | Sequence[PathLike], shape: tuple[int, ...], channel: Channel
) -> np.ndarray:
    """All images in these files, each of the frames' shape, on a leading axis."""
    images, paths = [], as_paths(source)
    for path in paths:
        with reading(path) as file:
            data = one_channel(read_stack(file, alone=False), channel).data
            if data.shape[-2:] != shape[-2:]:
                raise _mismatch(data.shape[-2:], "the frames have", shape[-2:])
            images.append(data.reshape(-1, *shape[-2:]))
    planes = np.concatenate(images)
    if planes.size % np.prod(shape):
        raise InputError(f"{paths[0]}: It has {len(planes)} slices, and the frames {shape[0]}.")
    return planes.reshape(-1, *shape)


def _mismatch(shape: tuple[int, ...], whose: str, other: tuple[int, ...]) -> InputError:
    return InputError(
        f"The images have different sizes: this one has {format_shape(shape[::-1])} pixels, "
        f"but {whose} {format_shape(other[::-1])}."
    )


def _is_image(path: Path) -> bool:
    """Hidden files, such as the `._` twins that macOS leaves, are none."""
    return path.suffix.lower() in FRAME_EXTENSIONS and path.is_file() and path.name[0] not in ".~"


def _flat(frames: list[list[list[Path]]]) -> list[Path]:
    return [path for slices in frames for channels in slices for path in channels]


def _only_stack(listing: Listing, files: list[Path]) -> Path | None:
    """The file that holds the whole series, if the others are only stray pictures beside it."""
    if len(files) == 1:
        return files[0]
    largest, second = sorted(files, key=lambda path: path.stat().st_size, reverse=True)[:2]
    if listing.times is not None or largest.stat().st_size < 2 * second.stat().st_size:
        return None
    frames = _flat(listing.frames)
    if len(frames) > 2 and largest not in frames:
        return None
    with reading(largest):
        return largest if set(read_stack(largest, alone=False).axes) & set("TZQ") else None


def _named(stack: Stack, channel: Channel, slices: bool, lone: str) -> Stack:
    """One channel, with its axes in the order TZYX. A `lone` axis without a name is T or Z."""
    if stack.axes == "QQYX" and channel is not None and not slices:
        stack = stack._replace(axes="TCYX")
    if channel is not None and not set(stack.axes) & set("CS") and stack.axes != "QQYX":
        channel_index(channel, 1, stack.channels)
    stack = one_channel(stack, channel)
    axes = stack.axes
    if axes == "QYX" or (axes == "ZYX" and lone == "T"):
        # ImageJ calls the pages of a plain stack slices.
        axes = lone + "YX"
    elif axes == "QQYX" and slices:
        axes = "TZYX"
    if "Q" in axes:
        raise InputError(
            f"It does not say what its axes, of sizes {format_shape(stack.data.shape)}, are. "
            "If the second holds channels, choose one with --channel; if slices, give --z-step."
        )
    data = stack.data.transpose([axes.index(axis) for axis in "TZYX" if axis in axes])
    return stack._replace(data=data if "T" in axes else data[None])


def _from_stack(path: Path, channel: Channel, slices: bool, series: str) -> Series:
    with reading(path):
        stack = _named(read_stack(path, series=series), channel, slices, "T")
    return _series(stack, [stack.calibration], [path])


def _from_frames(listing: Listing, channel: Channel, slices: bool, compare_times: bool) -> Series:
    files = _chosen(listing.frames, channel)
    paths, lone = [p for own in files for p in own], "Z" if slices or len(files) > 2 else "T"
    own_channel = channel if len(listing.frames[0][0]) == 1 else None
    parts: list[np.ndarray] = []
    calibrations = []
    for path in paths:
        with reading(path):
            stack = _named(read_stack(path, alone=False), own_channel, slices, lone)
            first = (parts or [stack.data])[0]
            check_size((len(paths), *first.shape), first.dtype)
            if stack.data.shape[1:] != first.shape[1:]:
                raise _mismatch(stack.data.shape[1:], f"{paths[0].name} has", first.shape[1:])
            if (own := stack.data.dtype.name) != first.dtype.name:
                raise InputError(f"It holds {own} values, but {paths[0].name} {first.dtype.name}.")
        parts.append(stack.data)
        calibrations.append(stack.calibration)
    frames, depth = _joined(parts), len(files[0])
    frames = frames.reshape(-1, depth, *frames.shape[1:]) if depth > 1 else frames
    series = _series(stack._replace(data=frames), calibrations[::depth], paths)
    if listing.times is not None and len(listing.times) == len(frames):
        if compare_times and series.times is not None:
            _compare(listing.times, series.times - series.times[0], paths[0].parent)
        series = replace(series, times=listing.times, time_source="the file names")
    elif listing.gap and calibrations[0].times is None:
        series = replace(series, times=None, time_source=f"{GAP}: {listing.gap}")
    before = tuple(path for own in _chosen(listing.prebleach, channel) for path in own)
    return replace(series, prebleach=before, others=tuple(listing.others))


def _compare(named: np.ndarray, stated: np.ndarray, folder: Path) -> None:
    """Names may be rounded to the second, or give the times that were planned."""
    if (np.abs(named - stated) > min(np.diff(named).min(), 1) + 0.05 * named).any():
        shown = (f"0, {times[1]:g}, ..., {times[-1]:g} s" for times in (named, stated))
        raise InputError(
            "{}: The file names give the times {}, but the metadata {}. Say which are right with "
            "--dt or --times.".format(folder, *shown)
        )


def _chosen(frames: list[list[list[Path]]], channel: Channel) -> list[list[Path]]:
    """Each frame's files, one per slice."""
    if not frames:
        return []
    with blaming(frames[0][0][0].parent, "read"):
        counts = [list(map(len, slices)) for slices in frames]
        for slices, count in zip(frames, counts, strict=True):
            if count != [counts[0][0]] * len(counts[0]):
                raise InputError(f"A slice or a channel is missing beside {slices[0][0].name}.")
        index = channel_index(channel, counts[0][0]) if counts[0][0] > 1 else 0
    return [[channels[index] for channels in slices] for slices in frames]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Empties the list as it goes, so that the series is never held twice."""
    end = sum(map(len, parts))
    frames = np.empty((end, *parts[0].shape[1:]), parts[0].dtype.newbyteorder("="))
    while parts:
        part = parts.pop()
        frames[end - len(part) : end], end = part, end - len(part)
    return frames


def _series(stack: Stack, calibrations: list[Calibration], files: list[Path]) -> Series:
    first, frames = calibrations[0], stack.data
    own = [c.times for c in calibrations if c.times is not None]
    options = [np.concatenate(own), own[0]] if own else []
    options += [first.interval * np.arange(len(frames))] if first.interval else []
    times = next((t for t in options if len(t) == len(frames) and (np.diff(t) > 0).all()), None)
    source = "neither metadata nor names give any" if times is None else "the metadata"
    # Some cameras store their bits at the top of a word, and so exceed what they state.
    is_short = frames.dtype.kind == "u" and 0 < (first.bits or 0) < 8 * frames.itemsize
    top = 2.0 ** (first.bits or 0) - 1
    scale = first.pixel_size, first.z_step, top if is_short and frames.max() <= top else None
    return Series(frames, times, source, *scale, tuple(files), notes=stack.notes)
