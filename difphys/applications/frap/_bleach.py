"""When and where the sample was bleached."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from difphys.applications.frap._filters import (
    blur,
    calming_blur,
    pixel_noise,
    quotient,
    thumbnail,
)

_THUMBNAIL = 96
_LEAST_DEPTH = 0.03
_SUDDEN = 1.6  # how much a bleach exceeds the changes that noise makes between frames
_STEADY = 0.01  # of the brightness: a loss from one frame to the next that is nothing unusual
_VISIBLE, _CLEAR = 8, 14  # depths, in standard deviations of the smoothed noise


class Timing(NamedTuple):
    """Frames `[:before]` precede the bleach and frames `[first:]` follow it."""

    before: int
    first: int


def find_bleach_frame(frames: np.ndarray) -> Timing:
    """The bleach is the largest change of pattern, if that is a loss which later frames do not
    continue. Any other series starts after the bleach."""
    small = _thumbnails(frames).reshape(len(frames), -1)
    changes = _changes(small)
    # A bleach dims each place once or twice, and a neighbor that moves does so again and again.
    repeated, usual = _repeated_loss(small, changes, 3)
    calm = 1 / (1 + (repeated / (3 * usual)) ** 4)
    small = small * calm
    changes = changes * calm
    sizes, raw = np.linalg.norm(changes, axis=1), np.diff(small, axis=0)
    losses = -raw.min(axis=1) > 2 * raw.max(axis=1)
    large = sizes > sizes.max() / 4
    # The bleaching light may itself show in a frame; its end is then the largest loss.
    candidates = np.flatnonzero(losses & (sizes > sizes.max() / 2))
    if not len(candidates):
        return Timing(0, 0)
    first = last = int(candidates[0])
    while last + 1 < len(sizes) and losses[last + 1] and large[last + 1]:
        if _cosine(changes[last + 1], changes[first]) < 0.3:
            break
        last += 1
    later = _new_pattern(small[last + 1], small[-1])
    goes_on = _cosine(later, changes[first]) > 0.3 and np.linalg.norm(later) > sizes[first] / 4
    if (
        goes_on
        or last + 1 == len(sizes)
        or sizes[first : last + 1].sum() < _SUDDEN * np.quantile(sizes, 0.2)
    ):
        return Timing(0, 0)
    while first > 0 and large[first - 1]:
        if -0.7 < _cosine(changes[first - 1], changes[first]) < 0.3:
            break
        first -= 1
    return Timing(first + 1, last + 1)


def _thumbnails(frames: np.ndarray) -> np.ndarray:
    small = np.stack([thumbnail(frame, _THUMBNAIL) for frame in frames])
    sigma = calming_blur(small)
    return blur(small, (0, *[1] * (small.ndim - 3), sigma, sigma))


def _changes(small: np.ndarray) -> np.ndarray:
    return np.stack([_new_pattern(*pair) for pair in pairwise(small)])


def _repeated_loss(small: np.ndarray, changes: np.ndarray, rank: int) -> tuple[np.ndarray, float]:
    """For each pixel, the loss of this rank from one frame to the next; and what is usual."""
    losses = -changes
    repeated = np.sort(losses, axis=0)[-min(rank, len(losses))].clip(0) * (len(losses) >= rank)
    mean = small.mean(axis=0)
    lit = mean >= np.quantile(mean, 0.95) / 2
    return repeated, max(
        float(np.quantile(repeated[lit], 0.7)), _STEADY * float(mean[lit].mean()), 1e-30
    )


def find_restless(frames: np.ndarray, timing: Timing) -> np.ndarray:
    """The pixels that darken in other frames nearly as they do in the bleach: something moves."""
    if not timing.before:
        return np.zeros(frames.shape[1:], bool)
    small = _thumbnails(frames)
    repeated, usual = _repeated_loss(small, _changes(small), timing.first - timing.before + 2)
    drop = small[timing.before - 1] - small[timing.first]
    restless = ndimage.binary_dilation(repeated > np.maximum(3 * usual, drop / 4), iterations=2)
    restless |= ndimage.binary_closing(restless)
    blocks = (math.ceil(size / _THUMBNAIL) for size in frames.shape[1:])
    index = zip(frames.shape[1:], blocks, restless.shape, strict=True)
    return restless[np.ix_(*(np.minimum(np.arange(n) // b, m - 1) for n, b, m in index))]


def _new_pattern(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """What a change of gain and offset does not explain."""
    difference = later - earlier * quotient(later.sum(), earlier.sum())
    return difference - difference.mean()


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    return float(quotient(a @ b, np.linalg.norm(a) * np.linalg.norm(b)))


class Bleach(NamedTuple):
    """The first frame's dip below a reference.

    Attributes:
        area: the pixels that lost more than half as much as the deepest.
        radius: that of the largest ball in the area, in micrometers.
        depth: the largest loss, as a fraction.
        level: the ratio of first frame to reference where nothing was bleached.
    """

    area: np.ndarray
    radius: float
    depth: float
    level: float


def find_bleach(
    first: np.ndarray, reference: np.ndarray, inside: np.ndarray, spacing: np.ndarray
) -> Bleach | None:
    """None if no dip stands out from the noise, however much the images are smoothed."""
    first, reference = _without_specks(first, inside), _without_specks(reference, inside)
    if not (first.sum() > 0 and reference.sum() > 0):
        return None
    # Shot noise grows with brightness, so a dark background would pass the sample's for a dip.
    smooth = blur(reference, 2 * spacing.min() / spacing)
    lit = inside & (smooth >= np.quantile(smooth[inside], 0.9) / 2)
    noise = pixel_noise(first - reference * (first.sum() / reference.sum()), lit)
    best: tuple[float, np.ndarray, np.ndarray, float] | None = None
    for scale in 2.0 ** np.arange(max(math.log2(max(first.shape) / 12), 1)):
        sigma = scale * spacing.min() / spacing
        bright = blur(reference, sigma)
        ratio = quotient(blur(first, sigma), bright)
        level = float(np.quantile(ratio[inside], 0.9))
        depth = (1 - quotient(ratio, level, 1)) * inside
        # Mirroring at the image's edges, and the outline, leave fewer pixels to average.
        count = np.prod(np.maximum(2 * math.sqrt(math.pi) * sigma, 1))
        cover = ndimage.gaussian_filter(inside.astype(np.float32), sigma, mode="constant")
        score = depth * level * bright * np.sqrt(count * cover) / max(noise, 1e-6 * bright.max())
        if best is None or score.max() > best[0]:
            best = float(score.max()), depth, score, level
        if np.sum(score > _CLEAR) > 2 * count:
            break
    assert best is not None
    return _measure(*best[1:], inside, spacing) if best[0] > _VISIBLE else None


def measure_bleach(
    first: np.ndarray,
    reference: np.ndarray,
    inside: np.ndarray,
    spacing: np.ndarray,
    area: np.ndarray,
) -> Bleach | None:
    """Of a given area. None if that is no darker than the rest."""
    area = area & inside
    rest = inside & ~ndimage.binary_dilation(area, iterations=2)
    if not (area.any() and rest.any()):
        return None
    within, level = (
        float(quotient(first[part].sum(), reference[part].sum())) for part in (area, rest)
    )
    if not within < (1 - _LEAST_DEPTH) * level:
        return None
    return Bleach(area, _radius(area, inside, spacing), min(1 - within / level, 1.0), level)


def _radius(area: np.ndarray, inside: np.ndarray, spacing: np.ndarray) -> float:
    # Where the area meets the outline, the outline is its mirror rather than its edge.
    return float(ndimage.distance_transform_edt(area | ~inside, spacing)[area].max())


def _without_specks(image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    typical = ndimage.median_filter(image, 3, axes=(-2, -1))
    speck = image > 1.5 * typical + 5 * pixel_noise(image, inside)
    return np.where(speck, typical, image) * inside


def _measure(
    depth: np.ndarray, score: np.ndarray, level: float, inside: np.ndarray, spacing: np.ndarray
) -> Bleach | None:
    seen = score > _VISIBLE / 2
    labels, strengths = _dips(depth, seen & (depth > depth[seen].max() / 4))
    peak = float(np.quantile(depth[labels == np.argmax(strengths)], 0.98))
    if peak < _LEAST_DEPTH:
        return None
    shift = float(np.median(depth[inside & (depth < peak / 5)]))
    depth, peak, level = (
        (depth - shift) / (1 - shift),
        (peak - shift) / (1 - shift),
        level * (1 - shift),
    )
    # Specks that move leave small dips, and uneven fading shallow ones.
    labels, strengths = _dips(depth, seen & (depth > peak / 2))
    area = (strengths > strengths.max() / 10)[labels]
    labels, _ = ndimage.label(~area)
    holes = np.bincount(labels.ravel()) < area.sum() / 100
    area |= holes[labels] & inside
    return Bleach(area, _radius(area, inside, spacing), min(peak, 1.0), level)


def _dips(depth: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels, _ = ndimage.label(where)
    return labels, np.bincount(labels.ravel(), (depth**2 * where).ravel())


def looks_unbleached(image: np.ndarray, frames: np.ndarray) -> bool:
    """Whether the image shows this sample before the bleach: it is much like the last frame, and
    clearly brighter than that where the first frame is darkest."""
    image, first, last = (blur(thumbnail(x, _THUMBNAIL), 1) for x in (image, *frames[[0, -1]]))
    lit = last > np.quantile(last, 0.99) / 3
    early, late = quotient(first, last)[lit], quotient(last, image)[lit]
    low, level, high = np.quantile(late, [0.1, 0.5, 0.9])
    left = 1 - quotient(np.mean(late[early <= np.quantile(early, 0.01)]), level, 1)
    return bool(0.5 < level < 1.1 and high - low < 0.15 * level and left > 0.01)
