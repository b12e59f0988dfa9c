"""The files and options of `difphys frap IMAGES`, read into arguments of `fit_images`."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from difphys.applications.frap import check_dark, find_bleach_frame, looks_unbleached
from difphys.cli._frap_flags import ImageOptions, parse_times
from difphys.errors import InputError
from difphys.io import (
    GAP,
    Series,
    blaming,
    format_shape,
    read_like,
    read_regions,
    read_series,
    read_times,
)
from difphys.settings import Named

_MAX_LISTED = 6


@dataclasses.dataclass
class Inputs:
    """`facts` say what was read and where it came from; `names` are the regions'."""

    frames: np.ndarray
    arguments: Named = dataclasses.field(default_factory=dict)
    names: dict[int, str] = dataclasses.field(default_factory=dict)
    facts: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)


def read_inputs(
    paths: list[Path], dt: float | None, times: str | None, given: ImageOptions
) -> Inputs:
    dark = _number_or_path(given.dark)
    named = [*(given.prebleach or ()), given.mask, given.bleach, given.regions, dark]
    series = read_series(
        paths,
        channel=given.channel,
        slices=given.z_step is not None,
        exclude=[path for path in named if isinstance(path, Path)],
        series=given.series or "",
        compare_times=dt is None and times is None,
    )
    inputs, shape = Inputs(series.frames, notes=list(series.notes)), series.frames.shape[1:]
    inputs.facts.append(f"Frames: {len(series.frames)} of {format_shape(shape[::-1])} pixels.")
    with blaming(paths[0], "read"):
        _pixel_size(inputs, series, given)
    listed = _listed_times(times)
    _prebleach(inputs, series, given)
    with blaming(paths[0], "read"):
        _times(inputs, series, dt, listed)
    inputs.arguments["dark"] = dark
    if isinstance(dark, Path):
        inputs.arguments["dark"] = images = read_like(dark, shape, given.channel)
        with blaming(dark, "read"):
            check_dark(images.mean(axis=0), series.frames[-1])
    if given.mask:
        inputs.arguments["mask"] = read_regions(given.mask, shape)[0] > 0
    if given.bleach:
        inputs.arguments["bleach"] = read_regions(given.bleach, shape)[0] > 0
    if given.regions:
        inputs.arguments["regions"], inputs.names = read_regions(given.regions, shape)
    inputs.arguments["saturation"] = given.saturation or series.saturation
    if given.bleach_frame is not None:
        inputs.arguments["bleach_frame"] = given.bleach_frame - 1
    return inputs


def _number_or_path(text: str | None) -> float | Path | None:
    if text is None:
        return None
    is_number = re.fullmatch(r"[+-]?\d+(\.\d*)?", text.strip()) and not Path(text).exists()
    return float(text) if is_number else Path(text)


def _pixel_size(inputs: Inputs, series: Series, given: ImageOptions) -> None:
    size, source = series.pixel_size, "the metadata"
    if given.pixel_size is not None:
        if size and not np.allclose(size, given.pixel_size, rtol=0.01, atol=0):
            inputs.notes.append(f"--pixel-size overrides the {size[1]:.6g} µm in the metadata.")
        size, source = (given.pixel_size,) * 2, "--pixel-size"
    if size is None:
        raise InputError(
            "There is no pixel size in the metadata (a printer's resolution, such as 72 dpi, is "
            "none); give it in micrometers with --pixel-size."
        )
    stated = f"{size[1]:.6g}" + (f" x {size[0]:.6g}" if size[0] != size[1] else "")
    inputs.facts.append(f"Pixel size: {stated} µm, from {source}.")
    inputs.arguments["pixel_size"] = list(size)
    if series.frames.ndim == 4:
        if (step := given.z_step or series.z_step) is None:
            raise InputError(
                f"Each frame is a stack of {series.frames.shape[1]} slices, and the metadata do "
                "not say how far apart; give that in micrometers with --z-step."
            )
        source = "--z-step" if given.z_step else "the metadata"
        inputs.facts.append(f"Slices: {step:.6g} µm apart, from {source}.")
        inputs.arguments["pixel_size"] = [step, *size]
    elif given.z_step is not None:
        raise InputError("--z-step is for a series of z-stacks, and these frames are flat.")


def _listed_times(text: str | None) -> np.ndarray | None:
    if text is None:
        return None
    inline = re.fullmatch(r"[-+\d.eE\s]+(,[-+\d.eE\s]*)+", text)
    return np.array(parse_times(text)) if inline else read_times(text)


def _times(inputs: Inputs, series: Series, dt: float | None, listed: np.ndarray | None) -> None:
    count, times, source = len(series.frames), series.times, series.time_source
    if dt is not None and source.startswith(GAP):
        raise InputError(
            f"A frame may be missing, since {source}. Give each one's time with --times."
        )
    if dt is not None or listed is not None:
        source = "--dt" if dt else "--times"
        times = dt * np.arange(count) if dt else listed
        assert times is not None
        if len(times) == count + len(series.prebleach):
            times = times[len(series.prebleach) :]
        own: Any = series.times
        comparable = own is not None and len(own) == len(times)
        if comparable and not np.allclose(np.diff(own), np.diff(times), rtol=0.01, atol=0):
            inputs.notes.append(f"{source} overrides the times from {series.time_source}.")
    if times is None:
        raise InputError(
            "There are no times in the metadata or the file names; give the seconds between frames "
            "with --dt, or a table of their times with --times."
        )
    steps = np.diff(times)
    if len(times) > _MAX_LISTED and np.ptp(steps) <= 1e-6 * steps.max():
        stated = f"every {steps.mean():.6g} s"
    else:
        stated = f"{_listing([f'{time:.6g}' for time in times - times[0]], 16)} s"
    inputs.facts.append(f"Times: {stated}, from {source}.")
    inputs.arguments["times"] = times


def _prebleach(inputs: Inputs, series: Series, given: ImageOptions) -> None:
    shape, others = series.frames.shape[1:], list(series.others)
    paths = list(given.prebleach or ())
    if paths:
        others += series.prebleach
    elif series.prebleach:
        paths = list(series.prebleach)
        inputs.notes.append(f"Taken as from before the bleach, by name: {_names(paths)}.")
    elif paths := _unbleached(series, given):
        others.remove(paths[0])
        inputs.notes.append(
            f"{paths[0].name} has no time in its name and looks like the sample before the bleach, "
            "so it is taken as the pre-bleach image. Choose another with --prebleach."
        )
    if paths:
        inputs.arguments["prebleach"] = read_like(paths, shape, given.channel)
    if others:
        timed = series.time_source == "the file names"
        reason = "no time in their names" if timed else "names unlike the frames'"
        inputs.notes.append(f"Files with {reason} are left out: {_names(others)}.")


def _unbleached(series: Series, given: ImageOptions) -> list[Path]:
    """Among frames that are named by their times, the one image that may precede them."""
    if series.time_source != "the file names" or not 0 < len(series.others) <= _MAX_LISTED:
        return []
    found = []
    for path in series.others:
        try:
            images = read_like(path, series.frames.shape[1:], given.channel)
        except InputError:
            continue
        found += [path] * looks_unbleached(images[0], series.frames)
    return found if len(found) == 1 and not find_bleach_frame(series.frames).first else []


def _names(paths: list[Path]) -> str:
    return _listing([path.name for path in paths], _MAX_LISTED)


def _listing(words: list[str], most: int) -> str:
    return ", ".join(words if len(words) <= most else [*words[: most - 2], "...", words[-1]])
