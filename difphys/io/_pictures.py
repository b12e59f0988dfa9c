"""2D pictures, as gray images or by their colors: PNG, JPEG, WebP and TIFF."""

from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from difphys.errors import InputError
from difphys.grid import Image
from difphys.io._decoders import read_stack
from difphys.io._files import PathLike, atomic, blaming
from difphys.io._stacks import Stack

PICTURE_EXTENSIONS = (".png", ".jpg", ".jpeg", ".tif", ".tiff")

_LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)


def read_picture(path: PathLike, *, contrast: bool = False) -> Image:
    """A picture in any of the four formats, whatever its name. See `gray_image`."""
    with blaming(path, "read") as file:
        return gray_image(file, labels=False, contrast=contrast)


def gray_image(path: Path, labels: bool, contrast: bool = False) -> Image:
    """A picture as gray values, with x along its columns and y down its rows, at unit spacing.

    What is transparent becomes black, or with `contrast` white if the rest is dark.
    """
    decoded = read_stack(path, labels=labels, single=True)
    return _placed(decoded, *_to_gray(decoded, labels, contrast))


def read_bands(path: PathLike) -> list[Image]:
    """Red, green and blue if it is a picture in color, and then its opacity if it has one. Any
    other file gives none."""
    with blaming(path, "read") as file:
        if file.suffix.lower() not in PICTURE_EXTENSIONS:
            return []
        stored = _samples(decoded := read_stack(file, labels=False, single=True))
        if not _is_in_color(stored):
            return []
        bands = [0, 1, 2, -1] if decoded.alpha else [0, 1, 2]
        return [_placed(decoded, stored[..., band], [*decoded.notes]) for band in bands]


def _placed(decoded: Stack, rows: np.ndarray, notes: list[str]) -> Image:
    if decoded.orientation in range(2, 9):
        # 1 to 4 are mirrorings, and 5 to 8 the same after a transpose.
        mirrored = ((), (1,), (0, 1), (0,))[(decoded.orientation - 1) % 4]
        rows = np.flip(rows.T if decoded.orientation > 4 else rows, mirrored)
        notes.append("The picture was turned as its orientation tag asks.")
    return Image(rows.T, np.diag([-1.0, -1.0, 1.0]), tuple(notes))


def write_bands(path: PathLike, bands: Sequence[np.ndarray], overwrite: bool) -> None:
    """A picture in color, from arrays like those of `read_bands`."""
    import PIL.Image
    import tifffile

    rows = np.stack([band.T for band in bands], axis=-1)
    with blaming(path, "written") as file, atomic(file, overwrite) as stream:
        if file.suffix.lower() in (".tif", ".tiff"):
            tifffile.imwrite(stream, rows, photometric="rgb", metadata=None)
        elif rows.dtype != np.uint8:
            raise InputError(f"Its colors are {rows.dtype}, not 8-bit; write .tif instead.")
        elif file.suffix.lower() == ".png":
            PIL.Image.fromarray(rows).save(stream, "PNG")
        else:
            PIL.Image.fromarray(rows[..., :3]).save(stream, "JPEG", quality=95)


def write_picture(stream: BinaryIO, data: np.ndarray, extension: str) -> None:
    """Values are never rescaled, rounded or clipped."""
    import PIL.Image
    import tifffile

    if data.ndim != 2:
        raise InputError(f"A {extension} file cannot hold a 3D image; write .nii.gz instead.")
    rows = np.ascontiguousarray(data.T, np.uint8 if data.dtype == bool else None)
    if extension in (".tif", ".tiff"):
        tifffile.imwrite(stream, rows, photometric="minisblack", metadata=None)
        return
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
    PIL.Image.fromarray(rows.astype(np.uint16 if wide else np.uint8)).save(stream, name, quality=95)


def _samples(decoded: Stack) -> np.ndarray:
    if decoded.axes.replace("S", "") != "YX":
        raise InputError("It is a stack of pictures; save one, or a volume as NIfTI.")
    stored = np.atleast_3d(decoded.data)
    return np.moveaxis(stored, 0, -1) if decoded.axes[0] == "S" else stored


def _is_in_color(stored: np.ndarray) -> bool:
    return stored.shape[-1] > 2 and bool((stored[..., 1:3] != stored[..., :1]).any())


def _to_gray(decoded: Stack, labels: bool, contrast: bool) -> tuple[np.ndarray, list[str]]:
    stored, notes = _samples(decoded), list(decoded.notes)
    gray, white = stored[..., 0], np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else 1
    if _is_in_color(stored):
        if labels:
            raise InputError("It is in colour, not a label map; save it gray or with a palette.")
        gray = stored[..., :3] @ _LUMINANCE
        notes.append("Colours were converted to luminance.")
    if decoded.alpha and not labels and (stored[..., -1] < white).any():
        opacity = stored[..., -1] / np.float32(white)
        is_dark = contrast and np.sum(gray * opacity) < white / 2 * opacity.sum()
        gray = gray * opacity + is_dark * white * (1 - opacity)
        notes.append(f"Transparent pixels were blended with {'white' if is_dark else 'black'}.")
    return gray, notes
