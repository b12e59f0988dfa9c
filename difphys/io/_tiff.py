"""TIFF, with the dialects of ImageJ, OME and Zeiss's LSM. Call inside `decoding`."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from difphys.errors import InputError
from difphys.io._calibration import of_tiff
from difphys.io._files import MAX_DEFLATE_RATIO, BoundedReader, damaged
from difphys.io._stacks import Stack, check_plane, check_size

TIFF = (".tif", ".tiff", ".btf", ".tf8", ".lsm")
_MAX_PLANES = 2_000_000
# By compression code: none, deflate twice, LZW, PackBits. The others have no useful bound.
_RATIOS = {1: 1, 8: MAX_DEFLATE_RATIO, 32946: MAX_DEFLATE_RATIO, 5: 4096, 32773: 64}
_SMOOTH = 8  # of 255: the most that a lookup table's colors change from one value to the next


def read_tiff(path: Path, alone: bool, labels: bool, single: bool) -> Stack:
    import tifffile

    with BoundedReader(path) as stream:
        file = tifffile.TiffFile(stream)
        if not file.pages:
            raise damaged("it holds no picture")
        _check_page(page := file.pages.first)
        calibration, xml, is_imagej = of_tiff(file), file.ome_metadata or "", file.is_imagej
        # tifffile makes a list with a place for each plane that the metadata count.
        for element in re.findall(r"<(?:\w+:)?(?:Pixels|TiffData)\s[^>]*", xml):
            sizes = re.findall(r"""(?:Size[ZCT]|PlaneCount|NumPlanes)\s*=\s*["'](\d+)""", element)
            if math.prod(map(int, sizes)) > _MAX_PLANES:
                raise InputError(f"Its metadata promise over the limit of {_MAX_PLANES:,} planes.")
        is_part = (single or not alone) and len(set(re.findall(r'FileName="([^"]*)"', xml))) > 1
        # Each file of an image sequence still describes the whole stack that it was saved from.
        rest = path.stat().st_size - page.dataoffsets[-1] - page.databytecounts[-1]
        is_one = len(file.pages) == 1 and (rest < 16 or page.offset > page.dataoffsets[0])
        if is_part or (is_imagej and is_one):
            stream.seek(0)
            file = tifffile.TiffFile(stream, is_ome=False, is_imagej=False)
        with file:
            names = tuple(re.findall(r'<(?:\w+:)?Channel\s[^>]*?\bName="([^"]*)"', xml))
            stack = Stack(*_pixels(file, single), calibration, names)
            return _interpreted(stack, page, labels, single, is_imagej or bool(xml) or file.is_lsm)


def _capacity(page: Any) -> float:
    """The most bytes, at a whole number of them for each sample, that the page's file can hold."""
    unpacked = 8 * page.dtype.itemsize / page.bitspersample
    return page.parent.filehandle.size * _RATIOS.get(page.compression, math.inf) * unpacked


def _check_page(page: Any) -> None:
    if page.dtype.kind == "c":
        raise InputError("It holds complex numbers; save their magnitude instead.")
    if page.samplesperpixel > 4 and not page.parent.is_lsm:
        raise InputError(f"It has {page.samplesperpixel} channels; save one of them.")
    check_plane(page.imagewidth, page.imagelength, _capacity(page))
    check_plane(page.tilewidth, page.tilelength * page.tiledepth, _capacity(page))
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > page.parent.filehandle.size or len(page.dataoffsets) < math.prod(page.chunked):
        raise damaged("it ends before its last pixel")


def _pixels(file: Any, single: bool) -> tuple[np.ndarray, str]:
    parts = [part for part in file.series if not part.keyframe.is_reduced] or file.series
    first = parts[0]
    if single and (count := sum(part.size // part.keyframe.size for part in parts)) > 1:
        raise InputError(f"It is a stack of {count} pages; save one, or a volume as NIfTI.")
    if len(sizes := {f"{p.keyframe.imagewidth} x {p.keyframe.imagelength}": 0 for p in parts}) > 1:
        raise InputError("Its frames have different sizes: {} and {} pixels.".format(*sizes))
    if len(parts) > 1 and any(part.shape != part.keyframe.shape for part in parts):
        raise InputError(f"It holds {len(parts)} separate series; save the one to fit by itself.")
    check_size((len(parts), *first.shape)[len(parts) == 1 :], first.dtype)
    for part in parts:
        _check_page(part.keyframe)
        # These may span several files, and tifffile fills what it does not find with zeros.
        if part.kind not in ("ome", "mmstack"):
            check_size(part.shape, part.dtype, _capacity(part.keyframe))
        elif missing := sum(plane is None for plane in part):
            raise InputError(
                f"It lacks {missing:,} of the {len(part):,} planes that its metadata list. If no "
                "file of the series is missing, save the recorded frames from Fiji as a new stack."
            )
    # Programs that append a page at a time make a series of each.
    data = first.asarray() if len(parts) == 1 else np.stack([part.asarray() for part in parts])
    return data, "Q" * (len(parts) > 1) + re.sub("[^TZCSYX]", "Q", first.axes)


def _interpreted(stack: Stack, page: Any, labels: bool, single: bool, measured: bool) -> Stack:
    """A lookup table only shows the data. But the palette of an indexed picture has no order."""
    model, extra = page.photometric.name, [kind.name for kind in page.extrasamples]
    if model == "PALETTE" and not (labels or measured):
        # The standard asks for 16-bit colors, but some writers store 8.
        palette = page.colormap.T.astype(int) >> (8 if page.colormap.max() > 255 else 0)
        steps = np.diff(palette[: max(stack.data.max(), 1) + 1], axis=0)
        if np.median(np.abs(steps).max(axis=1)) > _SMOOTH or np.median(steps) < -1:
            colors = palette.astype(np.uint8)[stack.data.astype(int)]
            stack, model = stack._replace(data=colors, axes=stack.axes + "S"), "RGB"
    if model in ("PALETTE", "MINISWHITE") and not labels:
        stack = stack._replace(notes=("The stored values were used, without the lookup table.",))
    # JPEG's decoder has already turned YCbCr into RGB.
    elif single and model != "RGB" and (model, page.compression.name) != ("YCBCR", "JPEG"):
        if model not in ("MINISBLACK", "MINISWHITE", "PALETTE"):
            raise InputError(f"It uses the colour model {model}; save it as gray or RGB.")
        if page.samplesperpixel > 1 and extra not in (["ASSOCALPHA"], ["UNASSALPHA"]):
            raise InputError(f"It has {page.samplesperpixel} channels; save one of them.")
    return stack._replace(alpha=extra == ["UNASSALPHA"], orientation=page.tags.valueof(274, 1))
