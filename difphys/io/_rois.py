"""Regions of an image: from a mask, a label image or ImageJ's ROI files."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from difphys.errors import InputError
from difphys.io._decoders import read_stack
from difphys.io._files import BoundedReader, PathLike, damaged, decoding, format_shape, reading
from difphys.io._stacks import one_channel

MAX_REGIONS = 50
_MAX_ROI_BYTES = 10_000_000


def read_regions(path: PathLike, shape: tuple[int, ...]) -> tuple[np.ndarray, dict[int, str]]:
    """A label for each pixel of frames of this shape, 0 outside all regions; and their names.

    The file is an image of whole numbers, a `.roi` file, or a `.zip` or a folder of those. ROIs
    are numbered from 1, and where they overlap the smaller wins. A flat outline goes through all
    slices of a z-stack.
    """
    if Path(path).is_dir():
        files = sorted(Path(path).glob("[!.]*.[rR][oO][iI]"))
        if not files:
            raise InputError(f"{path}: It holds no .roi files.")
        areas = [area for file in files for area in _read_rois(file, shape)]
    elif Path(path).suffix.lower() in (".roi", ".zip"):
        areas = _read_rois(path, shape)
    else:
        with reading(path) as file:
            return _read_labels(file, shape), {}
    labels = np.zeros(shape[-2:], np.int32)
    for label, (_, area) in sorted(enumerate(areas, 1), key=lambda item: -item[1][1].sum()):
        labels[area] = label
    return np.broadcast_to(labels, shape), {k: name for k, (name, _) in enumerate(areas, 1)}


def _read_labels(file: Path, shape: tuple[int, ...]) -> np.ndarray:
    stack = read_stack(file, labels=True)
    data, is_lossy = stack.data, file.suffix.lower() in (".jpg", ".jpeg")
    colors = data[..., : 3 if data.shape[-1] > 2 else 1]
    if stack.axes == "YXS" and not is_lossy and (colors != colors[..., :1]).any():
        # Each color is a region; black is none.
        codes = colors.astype(np.int64) @ 65536 ** np.arange(3)
        data = np.searchsorted(np.union1d(codes, 0), codes)
    else:
        data = one_channel(stack, None).data
        data = data > data.max() / 2 if is_lossy else data  # JPEG blurs, so it can only be a mask
    if data.shape not in (shape, shape[-2:]):
        sizes = format_shape(data.shape[::-1]), format_shape(shape[::-1])
        raise InputError("It has {} pixels, but the frames have {}.".format(*sizes))
    values = np.unique(data)
    whole = np.isfinite(values).all() and (values == np.round(values * 1.0)).all()
    if len(values) > MAX_REGIONS + 1 or not whole or not 0 <= values[0] <= values[-1] < 2**31:
        raise InputError(
            f"It has {len(values):,} different values, from {values[0]:g} to {values[-1]:g}; a "
            f"mask or label image needs 0 and up to {MAX_REGIONS} positive whole numbers."
        )
    if not values[-1]:
        raise InputError("It marks no pixel.")
    return np.broadcast_to(data.astype(np.int32), shape)


def _read_rois(path: PathLike, shape: tuple[int, ...]) -> list[tuple[str, np.ndarray]]:
    import roifile

    with reading(path) as file, decoding():
        if file.suffix.lower() == ".zip":
            with BoundedReader(file) as stream, zipfile.ZipFile(stream) as archive:
                members = [m for m in archive.infolist() if _is_roi(Path(m.filename))]
                if not 0 < len(members) <= MAX_REGIONS:
                    raise InputError(f"It holds {len(members)} ROIs; give 1 to {MAX_REGIONS}.")
                if max(member.file_size for member in members) > _MAX_ROI_BYTES:
                    raise damaged("an entry is too large for a ROI")
                contents = [(Path(m.filename).stem, archive.read(m)) for m in members]
        else:
            contents = [(file.stem, file.read_bytes())]
        rois = [(name, roifile.ImagejRoi.frombytes(content)) for name, content in contents]
        return [(roi.name or name, _area(roi, roi.name or name, shape[-2:])) for name, roi in rois]


def _is_roi(name: Path) -> bool:
    return name.suffix.lower() == ".roi" and not name.name.startswith(".")


def _area(roi: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The pixels whose centers lie inside, as in ImageJ."""
    kind = roi.roitype.name
    y, x = (axis + 0.5 for axis in np.ogrid[: shape[0], : shape[1]])
    left, top, width, height = roi.left, roi.top, roi.right - roi.left, roi.bottom - roi.top
    across, down = np.abs(x - left - width / 2), np.abs(y - top - height / 2)
    if roi.composite or kind in ("POLYGON", "FREEHAND", "TRACED"):
        area = _fill(_outlines(roi), shape)
    elif kind in ("OVAL", "RECT"):  # an oval is a rectangle that consists of its corners
        arc = math.inf if kind == "OVAL" else roi.rounded_rect_arc_size
        radii = np.clip(np.minimum(arc, (width, height)) / 2, 1e-9, None)
        beyond = across - width / 2 + radii[0], down - height / 2 + radii[1]
        area = np.hypot(beyond[0].clip(0) / radii[0], beyond[1].clip(0) / radii[1]) <= 1
    else:
        raise InputError(f"The ROI '{name}' is of the type {kind.lower()}, which has no area.")
    if not area.any():
        raise InputError(f"The ROI '{name}' covers no pixel of {shape[1]} x {shape[0]} frames.")
    return area


def _outlines(roi: Any) -> list[np.ndarray]:
    if roi.composite:
        return _flattened(roi.multi_coordinates)
    points = np.array(roi.coordinates(), float)
    if "SPLINE_FIT" not in (roi.options.name or ""):
        return [points]
    from scipy.interpolate import CubicSpline

    # ImageJ spaces the knots by the root of their distance, and draws a chord every two pixels.
    closed = np.vstack([points, points[0]])
    lengths = np.linalg.norm(np.diff(closed, axis=0), axis=1)
    knots = np.cumsum([0, *np.sqrt(lengths).clip(1e-3)])
    places = np.linspace(0, knots[-1], int(np.clip(lengths.sum() / 2, 100, 1e5)))
    # It closes the curve by going on for up to seven knots at either end.
    laps, k = np.divmod(np.arange(-(more := min(7, len(points))), len(closed) + more), len(points))
    return [CubicSpline(knots[k] + laps * knots[-1], points[k], bc_type="natural")(places)]


def _flattened(path: np.ndarray) -> list[np.ndarray]:
    """A path of Java's. Code 0 moves, 1 to 3 draw a Bézier curve of that degree, and 4 closes."""
    outlines: list[list[np.ndarray]] = []
    while len(path):
        count = {0: 1, 1: 1, 2: 2, 3: 3, 4: 0}[code := int(path[0])]
        points, path = path[1 : 1 + 2 * count].reshape(-1, 2), path[1 + 2 * count :]
        if code in (2, 3):
            t, k = np.linspace(0, 1, 65)[1:, None], np.arange(code + 1)
            weights = [math.comb(code, i) for i in k] * t**k * (1 - t) ** (code - k)
            points = weights @ np.vstack([outlines[-1][-1], points])
        outlines += [[]] * (code == 0)
        outlines[-1].extend(points)
    return list(map(np.array, outlines))


def _fill(outlines: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """By the even-odd rule, so that an inner outline makes a hole."""
    crossings = np.zeros((shape[0], shape[1] + 1), np.int32)
    for outline in outlines:
        for (x0, y0), (x1, y1) in zip(outline, np.roll(outline, 1, axis=0), strict=True):
            rows = np.arange(*np.clip(np.ceil(np.sort([y0, y1]) - 0.5), 0, shape[0]).astype(int))
            places = x0 + (rows + 0.5 - y0) * (x1 - x0) / (y1 - y0 or 1)
            crossings[rows, np.clip(np.floor(places + 0.5), 0, shape[1]).astype(int)] += 1
    return np.cumsum(crossings, axis=1)[:, :-1] % 2 == 1
