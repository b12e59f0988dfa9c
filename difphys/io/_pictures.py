"""2D pictures: PNG, JPEG, WebP and TIFF.

Decoders are imported where they are used, so that a command that reads volumes starts sooner.
"""

import io
import logging
import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from difphys._errors import InputError
from difphys.grid._image import Image
from difphys.io._files import MAX_DEFLATE_RATIO, damaged

EXTENSIONS = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
MAX_PIXELS = 8192**2

_LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)
_ORIENTATION_TAG = 274
# A JPEG spends at least one bit on each block of 8 x 8 pixels.
_MAX_JPEG_PIXELS_PER_BYTE = 512


@dataclass(frozen=True)
class _Decoded:
    """Rows x columns x (gray or RGB) as stored, or indices into a `palette` of RGB rows."""

    samples: np.ndarray
    opacity: np.ndarray | None = None
    palette: np.ndarray | None = None
    orientation: int = 1


def read_picture(path: Path, labels: bool, *, contrast: bool = False) -> Image:
    """A picture as gray values, with x along its columns and y down its rows, at unit spacing.

    The content decides the format, since pictures often carry the wrong extension. What is
    transparent becomes black, or with `contrast` white if the rest is dark.
    """
    with path.open("rb") as stream:
        start = stream.read(30)
    with _decoding():
        if start.startswith(b"\x89PNG"):
            decoded = _decode_png(path, start, labels)
        elif start.startswith(b"\xff\xd8"):
            decoded = _decode_jpeg(path)
        elif start.startswith((b"II", b"MM")):
            decoded = _decode_tiff(path, labels)
        elif start.startswith(b"RIFF") and start[8:12] == b"WEBP":
            decoded = _decode_webp(path, start)
        else:
            raise damaged("it does not start like a PNG, JPEG or TIFF, nor like a WebP")
        gray, notes = _to_gray(decoded, labels, contrast)
    if decoded.orientation in range(2, 9):
        gray = _upright(gray, decoded.orientation)
        notes.append("The picture was turned as its orientation tag asks.")
    return Image(gray.T, np.diag([-1.0, -1.0, 1.0]), tuple(notes))


def encode_picture(data: np.ndarray, extension: str) -> bytes:
    """The content of a gray picture file. Values are never rescaled, rounded or clipped."""
    if data.ndim != 2:
        raise InputError(f"A {extension} file cannot hold a 3D image; write .nii.gz instead.")
    rows = np.ascontiguousarray(data.T, np.uint8 if data.dtype == bool else None)
    buffer = io.BytesIO()
    if extension in (".tif", ".tiff"):
        import tifffile

        tifffile.imwrite(buffer, rows, photometric="minisblack", metadata=None)
        return buffer.getvalue()
    import PIL.Image

    name, limit = ("PNG", 65535) if extension == ".png" else ("JPEG", 255)
    low, high = float(rows.min()), float(rows.max())
    if not (low >= 0 and high <= limit and np.array_equal(rows, np.rint(rows))):
        raise InputError(
            f"{name} holds only whole numbers from 0 to {limit}, and this image runs from {low:g} "
            f"to {high:g} as {data.dtype}; round and scale it, or write .tif or .nii.gz instead."
        )
    if name == "JPEG" and max(rows.shape) > 65500:
        raise InputError("JPEG holds at most 65,500 pixels along a side; write .png instead.")
    wide = high > 255 or (name == "PNG" and rows.dtype == np.uint16)
    PIL.Image.fromarray(rows.astype(np.uint16 if wide else np.uint8)).save(buffer, name, quality=95)
    return buffer.getvalue()


@contextmanager
def _decoding() -> Iterator[None]:
    """Turn whatever a decoder raises or logs as an error into one `InputError`."""
    errors = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    for logger in loggers:
        logger.addFilter(intercept)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # The decoders have no common exception: damaged input raises a dozen kinds.
        raise damaged(error) from error
    finally:
        for logger in loggers:
            logger.removeFilter(intercept)
    if errors:
        raise damaged(errors[0])


def _check_size(width: int, height: int, capacity: float) -> None:
    promise = f"header promises {width} x {height} pixels"
    if width * height > MAX_PIXELS:
        raise InputError(f"Its {promise}, more than the limit of {MAX_PIXELS:,}.")
    if width * height > capacity:
        raise damaged(f"its {promise}, more than the file can hold")


def _decode_png(path: Path, start: bytes, labels: bool) -> _Decoded:
    from PIL.PngImagePlugin import PngImageFile

    width, height, depth, colour_type = struct.unpack(">IIBB", start[16:26])
    _check_size(width, height, path.stat().st_size * MAX_DEFLATE_RATIO * 8 / depth)
    with PngImageFile(path) as picture:
        picture.verify()
    with PngImageFile(path) as picture:
        _check_still(picture.n_frames)
        samples = np.atleast_3d(np.asarray(picture))
        orientation = picture.getexif().get(_ORIENTATION_TAG, 1)
        if picture.mode == "P":
            palette = np.reshape(picture.getpalette() or [], (-1, 3)).astype(np.uint8)
            rgba = np.asarray(picture.convert("RGBA"))
            return _Decoded(samples, rgba[..., 3] / np.float32(255), palette, orientation)
    if depth == 16 and colour_type != 0:
        # Pillow keeps only the upper byte of these.
        import imagecodecs

        samples = imagecodecs.png_decode(path.read_bytes())
    elif depth in (2, 4) and labels:
        samples = samples // (255 // (2**depth - 1))
    if samples.shape[-1] in (2, 4):
        return _Decoded(samples[..., :-1], _opacity(samples[..., -1]), orientation=orientation)
    return _Decoded(samples, orientation=orientation)


def _decode_jpeg(path: Path) -> _Decoded:
    from PIL.JpegImagePlugin import JpegImageFile

    with JpegImageFile(path) as picture:
        _check_size(*picture.size, path.stat().st_size * _MAX_JPEG_PIXELS_PER_BYTE)
        samples = np.atleast_3d(np.asarray(picture.convert("L" if picture.mode == "L" else "RGB")))
        return _Decoded(samples, orientation=picture.getexif().get(_ORIENTATION_TAG, 1))


def _decode_webp(path: Path, start: bytes) -> _Decoded:
    from PIL.WebPImagePlugin import WebPImageFile

    # The decoder allocates its canvas on opening. Each of the three layouts has its own header.
    if start[12:16] == b"VP8X":
        size = [int.from_bytes(start[i : i + 3], "little") + 1 for i in (24, 27)]
    elif start[12:16] == b"VP8L":
        size = [(int.from_bytes(start[21:25], "little") >> shift) % 2**14 + 1 for shift in (0, 14)]
    else:
        size = [side % 2**14 for side in struct.unpack("<HH", start[26:30])]
    _check_size(size[0], size[1], math.inf)
    with WebPImageFile(path) as picture:
        _check_still(picture.n_frames)
        rgba = np.asarray(picture.convert("RGBA"))
        orientation = picture.getexif().get(_ORIENTATION_TAG, 1)
    return _Decoded(rgba[..., :3], _opacity(rgba[..., 3]), orientation=orientation)


def _check_still(frames: int) -> None:
    if frames > 1:
        raise InputError(f"It is an animation of {frames} frames; save one of them.")


def _decode_tiff(path: Path, labels: bool) -> _Decoded:
    import tifffile

    with tifffile.TiffFile(path) as file:
        pages: list[Any] = [page for page in file.pages if not getattr(page, "is_reduced", False)]
        if not pages:
            raise damaged("it holds no picture")
        page = pages[0]
        # ImageJ writes large stacks as one page, and says so only in its description.
        count = max(len(pages), page.imagedepth, (file.imagej_metadata or {}).get("images", 1))
        if count > 1:
            raise InputError(f"It is a stack of {count} pages; save one, or a volume as NIfTI.")
        _check_page(page, path.stat().st_size)
        samples = page.asarray()
        samples = np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else np.atleast_3d(samples)
        return _interpret_page(page, samples, labels)


def _check_page(page: Any, file_size: int) -> None:
    if page.dtype is not None and page.dtype.kind == "c":
        raise InputError("It holds complex numbers; save their magnitude instead.")
    if page.samplesperpixel > 4:
        raise InputError(f"It has {page.samplesperpixel} channels; save one of them.")
    # By compression code: none, deflate twice, LZW, PackBits. The others have no useful bound.
    ratios = {1: 1, 8: MAX_DEFLATE_RATIO, 32946: MAX_DEFLATE_RATIO, 5: 4096, 32773: 64}
    bits = 8 * file_size * ratios.get(page.compression, math.inf)
    _check_size(page.imagewidth, page.imagelength, bits / page.bitspersample)
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > file_size or len(page.dataoffsets) < math.prod(page.chunked):
        raise damaged("it ends before its last pixel")


def _interpret_page(page: Any, samples: np.ndarray, labels: bool) -> _Decoded:
    model = page.photometric.name
    orientation = int(page.tags.valueof(_ORIENTATION_TAG, 1))
    if model == "PALETTE":
        # The standard asks for 16-bit colours, but some writers store 8.
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        return _Decoded(samples.astype(np.uint16), None, palette.astype(np.uint8), orientation)
    # JPEG's decoder has already turned YCbCr into RGB.
    is_colour = model == "RGB" or (model == "YCBCR" and "JPEG" in page.compression.name)
    if not is_colour and model not in ("MINISBLACK", "MINISWHITE"):
        raise InputError(f"It uses the colour model {model}; save it as gray or RGB.")
    colours, extra = np.split(samples, [3 if is_colour else 1], axis=-1)
    alpha = [kind.name for kind in page.extrasamples]
    if not is_colour and extra.size and alpha not in (["ASSOCALPHA"], ["UNASSALPHA"]):
        raise InputError(f"It has {samples.shape[-1]} channels; save one of them.")
    if model == "MINISWHITE" and not labels:
        is_integer = colours.dtype.kind == "u"
        white = 2**page.bitspersample - 1 if is_integer else colours.max().item()
        colours = ~colours if colours.dtype == bool else white - colours
    opacity = _opacity(extra[..., 0]) if alpha == ["UNASSALPHA"] else None
    return _Decoded(colours, opacity, orientation=orientation)


def _opacity(alpha: np.ndarray) -> np.ndarray:
    return alpha / np.float32(np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1)


def _to_gray(decoded: _Decoded, labels: bool, contrast: bool) -> tuple[np.ndarray, list[str]]:
    samples, notes = decoded.samples, []
    if decoded.palette is not None and not labels:
        samples = decoded.palette[samples[..., 0]]
    gray = samples[..., 0].astype(np.uint8 if samples.dtype == bool else samples.dtype)
    if samples.shape[-1] == 3 and (samples != samples[..., :1]).any():
        if labels:
            raise InputError(
                "It is in colour, not a label map; save labels as gray or with a palette."
            )
        gray = samples @ _LUMINANCE
        notes.append("Colours were converted to luminance.")
    if decoded.opacity is not None and not labels and (decoded.opacity < 1).any():
        opacity = decoded.opacity
        white = np.iinfo(samples.dtype).max if samples.dtype.kind in "iu" else 1
        is_dark = contrast and np.sum(gray * opacity) < white / 2 * opacity.sum()
        gray = gray * opacity + is_dark * white * (1 - opacity)
        notes.append(f"Transparent pixels were blended with {'white' if is_dark else 'black'}.")
    return gray, notes


def _upright(rows: np.ndarray, orientation: int) -> np.ndarray:
    """Undo an EXIF orientation: 1 to 4 are mirrorings, and 5 to 8 the same after a transpose."""
    turned = rows.T if orientation > 4 else rows
    return np.flip(turned, ((), (1,), (0, 1), (0,))[(orientation - 1) % 4])
