"""Which library decodes a file of images, and Pillow's formats.

Libraries are imported where they are used, so that a command that reads volumes starts sooner.
"""

import struct
from pathlib import Path

import numpy as np

from difphys.errors import InputError
from difphys.io import _microscopes
from difphys.io._files import MAX_DEFLATE_RATIO, check_input_file, damaged, decoding
from difphys.io._stacks import Stack, check_plane
from difphys.io._tiff import TIFF, read_tiff

FRAME_EXTENSIONS = (*TIFF, ".png", ".jpg", ".jpeg", *_microscopes.EXTENSIONS)

_ORIENTATION_TAG = 274
# A JPEG spends at least one bit on each block of 8 x 8 pixels.
_MAX_JPEG_PIXELS_PER_BYTE = 512


def read_stack(
    path: Path, *, alone: bool = True, labels: bool = False, single: bool = False, series: str = ""
) -> Stack:
    """By the content, since pictures often carry the wrong extension. Call inside `blaming`.

    An OME-TIFF that is not `alone` gives only its own planes. `labels` are the stored numbers,
    never the shades that they stand for. `single` refuses all but one picture.
    """
    check_input_file(path)
    with decoding(), path.open("rb") as stream:
        if series and path.suffix.lower() != ".lif":
            raise InputError("--series chooses among the series of a Leica .lif file.")
        if (start := stream.read(30)).startswith((b"II", b"MM")):
            stack = read_tiff(path, alone, labels, single)
        elif start.startswith((b"\x89PNG", b"\xff\xd8")) or start[8:12] == b"WEBP":
            stack = _read_picture(path, start, labels)
        elif path.suffix.lower() in _microscopes.EXTENSIONS and not single:
            stack = _microscopes.read(path, series)
        else:
            raise damaged("it does not start like a PNG, JPEG or TIFF, nor like a WebP")
    kept = [k for k, size in enumerate(stack.data.shape) if size > 1 or stack.axes[k] in "YX"]
    data = stack.data.reshape([stack.data.shape[k] for k in kept])
    data = data.astype(np.uint8) if data.dtype == bool else data
    return stack._replace(data=data, axes="".join(stack.axes[k] for k in kept))


def _read_picture(path: Path, start: bytes, labels: bool) -> Stack:
    import imagecodecs
    from PIL import JpegImagePlugin, PngImagePlugin, WebPImagePlugin

    size, depth = path.stat().st_size, 8
    if start.startswith(b"\x89PNG"):
        width, height, depth = struct.unpack(">IIB", start[16:25])
        check_plane(width, height, size * MAX_DEFLATE_RATIO * 8 / depth)
        with (kind := PngImagePlugin.PngImageFile)(path) as picture:
            picture.verify()
    elif start.startswith(b"RIFF"):
        kind = WebPImagePlugin.WebPImageFile  # type: ignore[assignment]
        check_plane(*_webp_size(start))  # the decoder allocates its canvas on opening
    else:
        with (kind := JpegImagePlugin.JpegImageFile)(path) as picture:  # type: ignore[assignment]
            check_plane(*picture.size, size * _MAX_JPEG_PIXELS_PER_BYTE)
    with kind(path) as picture:
        if (count := getattr(picture, "n_frames", 1)) > 1:
            raise InputError(f"It is an animation of {count} frames; save one of them.")
        mode = {"P": "P" if labels else "RGBA", "CMYK": "RGB"}.get(picture.mode, picture.mode)
        samples = np.atleast_3d(np.asarray(picture.convert(mode)))
        orientation = picture.getexif().get(_ORIENTATION_TAG, 1)
    if depth == 16 and samples.shape[-1] > 1:
        samples = imagecodecs.png_decode(path.read_bytes())  # Pillow keeps only the upper byte
    elif depth in (2, 4) and labels and mode != "P":
        samples = samples // (255 // (2**depth - 1))
    return Stack(samples, "YXS", alpha=samples.shape[-1] in (2, 4), orientation=orientation)


def _webp_size(start: bytes) -> list[int]:
    """Each of the three layouts has its own header."""
    if start[12:16] == b"VP8X":
        return [int.from_bytes(start[i : i + 3], "little") + 1 for i in (24, 27)]
    if start[12:16] == b"VP8L":
        return [(int.from_bytes(start[21:25], "little") >> shift) % 2**14 + 1 for shift in (0, 14)]
    return [side % 2**14 for side in struct.unpack("<HH", start[26:30])]
