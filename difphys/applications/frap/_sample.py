"""From a camera's frames to a checked sample: dark level, reference, outline and bleach."""

import dataclasses
import itertools
from typing import Literal, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from scipy import ndimage

from difphys.applications.frap._bleach import (
    Bleach,
    Timing,
    find_bleach,
    find_bleach_frame,
    find_restless,
    measure_bleach,
)
from difphys.applications.frap._drift import find_drift, steadied
from difphys.applications.frap._filters import blur, pixel_noise, thumbnail
from difphys.applications.frap._outline import Outline, find_outline
from difphys.applications.frap._saturation import recognize, survey, uncensored
from difphys.applications.frap._schedule import frame_times
from difphys.base import AnyArray
from difphys.errors import InputError
from difphys.grid import nearest_known

Boundary = Literal["auto", "open", "closed"]

_LEAST_SIDE = 8
_RIM = 4  # pixels around the sample, in which its outline shows how it drifts
_NO_REFERENCE = (
    "There is no pre-bleach image, so the sample is taken to have been smooth before the bleach. "
    "The mobile fraction rests on that; give one with --prebleach if you can."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """What the fit needs to know of the images. Lengths are in micrometers, times in seconds.

    Attributes:
        frames: those after the bleach, as the camera gave them unless they drifted.
        times: theirs, counted from the first.
        first: its place in the series, from 0.
        longest_delay: the most time that can have passed between the bleach and that frame.
        spacing: of the pixels along each axis.
        dark: what the camera shows without light; a number or an image.
        reference: the sample before the bleach, less `dark`.
        references: how many frames were averaged for it; 0 if it is only a smooth surface.
        inside: the pixels of the sample.
        usable: those of them that are known in every frame.
        saturated: the number of pixels in the sample that were saturated in some frame.
        saturation: the value at which `frames` are censored; infinite if they are not.
        drift: (frames, 2), by how many pixels along y and x each was moved back; None if none was.
        distance: of each pixel from the bleached area.
    """

    frames: np.ndarray
    times: np.ndarray
    first: int
    longest_delay: float
    spacing: np.ndarray
    dark: AnyArray
    reference: np.ndarray
    references: int
    inside: np.ndarray
    usable: np.ndarray
    saturated: int
    saturation: float
    drift: np.ndarray | None
    bleach: Bleach
    distance: np.ndarray
    notes: tuple[str, ...]

    def signal(self, frame: int, window: AnyArray = ...) -> np.ndarray:
        """A frame less the dark level, and zero where it is not usable."""
        dark = self.dark[window] if np.ndim(self.dark) else self.dark
        image = uncensored(self.frames[frame][window], self.saturation)
        return np.where(self.usable[window], image - np.float32(dark), 0)


def prepare(
    frames: AnyArray,
    pixel_size: AnyArray,
    dt: float | None,
    times: AnyArray,
    *,
    prebleach: AnyArray = None,
    dark: AnyArray = None,
    mask: AnyArray = None,
    boundary: Boundary = "auto",
    bleach_frame: int | None = None,
    bleach: AnyArray = None,
    saturation: float | None = None,
) -> Sample:
    frames = _checked_frames(frames)
    shape, notes = frames.shape[1:], list[str]()
    spacing = _checked_spacing(pixel_size, len(shape))
    timing = _timing(frames, bleach_frame, notes)
    times, delay = _times(len(frames), timing, dt, times)
    before = frames[: timing.before]
    if prebleach is not None:
        before = as_stack(prebleach, shape, "pre-bleach image")
    area = None if bleach is None else _marked(bleach, shape, "bleached area")
    place = _Place(spacing, dark, mask, boundary, area, ~find_restless(frames, timing))
    frames = frames[timing.first :]
    level = recognize([*before, *frames]) if saturation is None else saturation
    counts, unknown = survey([*before, *frames], level)
    faulty = _not_finite([*before, *frames])
    scene = _look(before, frames, level, ~(unknown | faulty), place)

    apart = scene.distance > max(scene.bleach.radius / 2, 3 * spacing[-1])
    near = ndimage.binary_dilation(scene.inside, iterations=_RIM)
    drift = find_drift([*before, *frames], len(before), near & apart & ~faulty, scene.dark)
    if drift is not None:
        moved = np.empty((len(drift), *shape), np.float32)
        for t, image in enumerate([*before, *frames]):
            known = np.where(unknown, np.float32(np.nan), uncensored(image, level))
            moved[t] = steadied(known, drift[t], scene.dark)
        before, frames = moved[: len(before)], moved[len(before) :]
        level, drift = np.inf, drift[len(before) :]
        if prebleach is None:
            place = place._replace(calm=~find_restless(moved, Timing(len(before), len(before))))
        scene = _look(before, frames, level, ~_not_finite(list(moved)), place)
        farthest = np.linalg.norm(drift * spacing[-2:], axis=1).max()
        notes.append(
            f"The sample drifts by up to {farthest:.2g} µm, and the frames were moved back. What "
            "leaves the image is left out."
        )

    inside, reference, found = scene.inside, scene.reference, scene.bleach
    notes += scene.notes
    if not len(before):
        reference = inside * _surface(scene.first, scene.usable, scene.distance / found.radius)
        found = found._replace(level=1.0)
        notes.append(_NO_REFERENCE)
    if count := int(counts[inside & ~unknown].sum()):
        notes.append(f"Saturated samples count as at least the camera's largest value: {count:,}.")
    notes += _left_out(unknown & inside, "mostly saturated, or amid saturated ones")
    notes += _left_out(faulty & inside, "not finite in some frame")
    return Sample(
        frames=frames,
        times=times,
        first=timing.first,
        longest_delay=delay,
        spacing=spacing,
        dark=scene.dark,
        reference=reference,
        references=len(before),
        inside=inside,
        usable=scene.usable,
        saturated=int(np.count_nonzero(counts[inside])),
        saturation=level,
        drift=drift,
        bleach=found,
        distance=scene.distance,
        notes=tuple(notes),
    )


class _Place(NamedTuple):
    """What is known before the images are looked at. `calm` pixels may belong to the bleach."""

    spacing: np.ndarray
    dark: AnyArray
    mask: AnyArray
    boundary: Boundary
    area: np.ndarray | None
    calm: np.ndarray


class _Scene(NamedTuple):
    dark: AnyArray
    first: np.ndarray
    reference: np.ndarray
    inside: np.ndarray
    usable: np.ndarray
    bleach: Bleach
    distance: np.ndarray
    notes: list[str]


def _look(
    before: np.ndarray, frames: np.ndarray, level: float, valid: np.ndarray, place: _Place
) -> _Scene:
    late = before if len(before) else frames[-max(len(frames) // 10, 1) :]
    early, late = (_mean([uncensored(i, level) for i in images]) for images in (frames[:1], late))
    dark, notes = 0.0 if place.dark is None else _checked_dark(place.dark, late), []
    outline = (
        None if place.boundary == "open" else _outline(early - dark, late - dark, valid, place)
    )
    if place.dark is None and outline is not None and outline.background > late.max() / 1000:
        dark = outline.background
        notes.append(f"The dark level is taken from the background of the sample: {dark:.4g}.")
    first, reference = early - dark, late - dark
    inside = np.ones(late.shape, bool) if outline is None else outline.inside
    inside = inside if place.mask is None else _marked(place.mask, late.shape, "mask")
    if np.sum(inside & valid) < inside.sum() / 4:
        raise InputError("Most of the sample is saturated, or not finite, in some frame.")
    if reference[inside & valid].sum() <= 0:
        raise InputError("The sample is no brighter than the dark level.")
    if (bleach := _bleach(first, reference, inside & valid, place)) is None:
        what = (
            "no area of the first frame is clearly"
            if place.area is None
            else "the given area is no"
        )
        raise InputError(
            f"No bleach is visible: {what} darker than in the "
            f"{'pre-bleach image' if len(before) else 'last'}. Check the channel, and that the "
            "series holds the frames just after the bleach."
        )
    # Other cells take no part.
    labels, _ = ndimage.label(inside)
    inside = np.isin(labels, np.unique(labels[bleach.area & inside]))
    distance = ndimage.distance_transform_edt(~bleach.area, place.spacing).astype(np.float32)
    return _Scene(dark, first, reference, inside, inside & valid, bleach, distance, notes)


def _bleach(
    first: np.ndarray, reference: np.ndarray, usable: np.ndarray, place: _Place
) -> Bleach | None:
    if place.area is not None:
        return measure_bleach(first, reference, usable, place.spacing, place.area)
    found = find_bleach(first, reference, usable & place.calm, place.spacing)
    if place.calm.all():
        return found
    # A spreading bleach darkens its own rim again and again, and a drifting sample all its edges.
    if found is not None:
        distance = ndimage.distance_transform_edt(~found.area, place.spacing)
        usable = usable & (place.calm | (distance < max(found.radius, _RIM * place.spacing[-1])))
    return find_bleach(first, reference, usable, place.spacing)


def _not_finite(images: list[np.ndarray]) -> np.ndarray:
    faulty = np.zeros(images[0].shape, bool)
    for image in (image for image in images if image.dtype.kind == "f"):
        faulty |= ~np.isfinite(image)
    return faulty


def _left_out(pixels: np.ndarray, fault: str) -> list[str]:
    count = int(pixels.sum())
    subject = "1 pixel is" if count == 1 else f"{count:,} pixels are"
    return [f"{subject} {fault}, and left out of all frames."] if count else []


def _checked_frames(frames: AnyArray) -> np.ndarray:
    frames = np.asarray(frames)
    if frames.ndim not in (3, 4) or frames.dtype.kind not in "uif":
        raise InputError(
            "The frames must be numbers, as (frames, rows, columns) or (frames, slices, rows, "
            f"columns), not {frames.dtype} of shape {frames.shape}."
        )
    if len(frames) < 3:
        raise InputError(f"A fit needs at least three frames, and the series has {len(frames)}.")
    if min(frames.shape[-2:]) < _LEAST_SIDE:
        raise InputError(f"A frame needs at least {_LEAST_SIDE} rows and columns.")
    return frames


def _checked_spacing(pixel_size: ArrayLike, dim: int) -> np.ndarray:
    spacing = np.asarray(pixel_size, float)
    if spacing.shape != (dim,) and (spacing.ndim or dim == 3):
        wanted = "one number, or (y, x)" if dim == 2 else "(z, y, x) for z-stacks"
        raise InputError(f"The pixel size must be {wanted}, not {pixel_size}.")
    if not ((spacing > 1e-6) & (spacing < 1e6)).all():
        raise InputError(f"The pixel size must lie between 1e-6 and 1e6 µm, not {pixel_size}.")
    return spacing * np.ones(dim)


def as_stack(images: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    """One image or several of the frames' shape, on a leading axis."""
    images = np.asarray(images)
    if images.shape != shape and images.shape[1:] != shape:
        sizes = (" x ".join(map(str, s[::-1])) for s in (images.shape, shape))
        raise InputError("The {} has {} pixels, but the frames have {}.".format(name, *sizes))
    return images.reshape(-1, *shape)


def _mean(images: AnyArray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.asarray(images).mean(axis=0, dtype=np.float32), posinf=0, neginf=0)


def _timing(frames: np.ndarray, given: int | None, notes: list[str]) -> Timing:
    if given is not None and not 0 <= given < len(frames):
        raise InputError(f"The bleach frame is not among the series' {len(frames)} frames.")
    timing = find_bleach_frame(frames) if given is None else Timing(given, given)
    if len(frames) - timing.first < 3:
        raise InputError("A fit needs at least three frames after the bleach.")
    if count := timing.first - timing.before:
        notes.append(f"Frames taken during the bleach are left out: {count}.")
    return timing


def _times(
    count: int, timing: Timing, dt: float | None, times: ArrayLike
) -> tuple[np.ndarray, float]:
    """The times may be those of all frames, or of the frames after the bleach."""
    after = count - timing.first
    if times is None or np.size(times) == count or not timing.first:
        times = frame_times(count, dt, times)
        later = times[timing.first :] - times[timing.first]
        gap = times[timing.first] - times[timing.before - 1] if timing.before else later[-1]
        return later, float(min(gap, later[-1]))
    if np.size(times) != after:
        raise InputError(
            f"There are {np.size(times)} times for {count} frames, of which {after} follow the "
            "bleach."
        )
    later = frame_times(after, dt, times)
    return later, float(later[-1])


def _outline(
    first: np.ndarray, reference: np.ndarray, valid: np.ndarray, place: _Place
) -> Outline | None:
    """What was bleached is no background, however bright the things that lie on it."""
    # What drift has left unknown is no dark background.
    known = valid | (reference > 0)
    outline = find_outline(reference[nearest_known(known)] if 0 < known.mean() < 1 else reference)
    if outline is None:
        return None
    bleach = _bleach(first, reference, valid, place)
    return outline if bleach is None or outline.inside[bleach.area].mean() > 0.4 else None


def _marked(images: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    marked = np.count_nonzero(as_stack(images, shape, name), axis=0) > 0
    if not marked.any():
        raise InputError(f"The {name} is empty.")
    return marked


def _checked_dark(dark: AnyArray, image: np.ndarray) -> AnyArray:
    if np.ndim(dark) == 0:
        if not np.isfinite(dark):
            raise InputError(f"The dark level must be a finite number, not {dark}.")
        return float(dark)
    dark = _mean(as_stack(dark, image.shape, "dark frame"))
    check_dark(dark, image)
    return dark


def check_dark(dark: np.ndarray, image: np.ndarray) -> None:
    """Refuse a dark frame that saw light. Hot pixels and a faint glow are no light."""
    small = ndimage.median_filter(thumbnail(dark, 128), 3)
    level, peak = float(np.median(small)), float(blur(small, 1).max())
    signal = float(np.nanquantile(image, 0.99)) - level
    noise = pixel_noise(thumbnail(dark, 128), np.ones(small.shape, bool))
    if peak - level > max(6 * noise, 0.1 * signal):
        raise InputError(
            f"The dark frame holds a bright spot, of {peak:.4g} on a level of {level:.4g}, so it "
            f"was taken with light. If that level is the camera's offset, give --dark {level:.4g}."
        )
    if level > 0.9 * float(np.nanquantile(image, 0.9)) and signal < 0.25 * level:
        raise InputError("The dark frame is as bright as the sample, so it was taken with light.")


def _surface(first: np.ndarray, usable: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Stands in for a pre-bleach image: a quadratic through the first frame around the bleach.
    `distance` is in radii of the bleach."""
    around = usable & (distance > 2.5) & (distance < 6)
    if around.sum() < np.sum(distance == 0):
        # The bleach leaves too little of the sample to tell its shape.
        far = usable & (distance >= np.quantile(distance[usable], 0.9))
        return np.full(first.shape, first[far].mean(), np.float32)
    places = np.nonzero(around)
    grids = np.ogrid[tuple(map(slice, first.shape))]
    axes = [
        (np.clip(grid, x.min(), x.max()) - x.mean()) / max(x.std(), 1)
        for grid, x in zip(grids, places, strict=True)
    ]
    pairs = itertools.combinations_with_replacement([np.ones(1), *axes], 2)
    terms = [np.broadcast_to(a * b, first.shape) for a, b in pairs]
    chosen = tuple(x[:: len(x) // 200_000 + 1] for x in places)
    weights = np.linalg.lstsq(np.stack([t[chosen] for t in terms], 1), first[chosen], 1e-2)[0]
    surface = sum(weight * term for weight, term in zip(weights, terms, strict=True))
    return np.maximum(surface, first[around].mean() / 10).astype(np.float32)
