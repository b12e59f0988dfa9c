"""The voxels of a volume file: a raw array with its first axis fastest, plain or in gzip."""

import contextlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from isal import igzip
from nibabel.volumeutils import array_from_file

from difphys.errors import InputError
from difphys.io._calibration import scaled
from difphys.io._files import MAX_DEFLATE_RATIO, atomic, damaged, decoding, format_shape

MAX_VOXELS = 1024**3
LPS = np.diag([-1.0, -1, 1, 1])  # from ITK's and DICOM's world to RAS, and back


class Stored(NamedTuple):
    """A file's volumes before they are loaded: three axes or more, and an affine to RAS mm."""

    shape: tuple[int, ...]
    affine: np.ndarray
    load: Callable[[], np.ndarray]
    notes: tuple[str, ...] = ()
    intent: int = 0


def check_size(shape: tuple[int, ...], capacity: float) -> None:
    promise = f"header promises {format_shape(shape)} voxels"
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"Its {promise}, more than the limit of {MAX_VOXELS:,}.")
    if min(shape) < 1 or math.prod(shape) > capacity:
        raise damaged(f"its {promise}, which its bytes cannot hold")


def in_millimetres(affine: np.ndarray, unit: str | None) -> list[str]:
    """Converts it in place, and gives the notes on that."""
    if unit is None:
        return ["The header states no unit of length; millimetres were assumed."]
    if (size := scaled(1, unit)) is None:
        raise InputError(f"Its unit of length, '{unit}', is not known.")
    affine[:3] *= size / 1000
    return [] if size == 1000 else [f"Lengths were converted from {unit} to millimetres."]


def unzipped(path: Path) -> Any:
    with path.open("rb") as stream:
        return igzip.open(path) if stream.read(2) == b"\x1f\x8b" else path.open("rb")


def read_voxels(path: Path, header: Any, shape: tuple[int, ...], offset: int) -> np.ndarray:
    """What a header of nibabel's describes, scaled and in native byte order."""
    with decoding(), unzipped(path) as stream, np.errstate(over="raise"):
        dtype, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
        ratio = MAX_DEFLATE_RATIO if isinstance(stream, igzip.IGzipFile) else 1
        check_size(shape, (path.stat().st_size * ratio - offset) / dtype.itemsize)
        data = array_from_file(shape, dtype, stream, offset, mmap=False)
        while stream.read(2**22):  # gzip verifies its checksum only at the end
            pass
        if slope is None or (slope, intercept) == (1, 0):
            return data.astype(dtype.newbyteorder("="), copy=False)
        return data.astype(np.result_type(data, np.float32)) * slope + intercept


def in_file_order(volumes: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """3D arrays as one with the first axis fastest, in a type that NIfTI has."""
    given = volumes[0].dtype
    dtype = {"b": "u1", "f": "f4" if given.itemsize <= 4 else "f8"}.get(given.kind, given.name)
    result = np.empty((*volumes[0].shape, len(volumes)), dtype, order="F")
    for k, volume in enumerate(volumes):
        for y in range(0, volume.shape[1], 4):  # in one go, a transpose would miss the cache
            result[:, y : y + 4, :, k] = volume[:, y : y + 4].copy(order="K")
    return result.reshape(shape, order="F")


def save(image: Any, files: dict[str, Path], overwrite: bool) -> None:
    """Write an image of nibabel's. Equal content gives equal bytes, with no name and no time."""
    with contextlib.ExitStack() as stack:
        streams: dict = {k: stack.enter_context(atomic(f, overwrite)) for k, f in files.items()}
        if files["image"].suffix.lower() in (".gz", ".mgz"):
            zipped = igzip.IGzipFile("", "wb", 1, streams["image"], mtime=0)
            streams["image"] = stack.enter_context(zipped)
        image.to_file_map(image.make_file_map(streams))
