"""A series of volumes in time: a 4D file, several 3D files, or DICOM."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from difphys.errors import InputError
from difphys.grid import Image, same_grid
from difphys.io._dicom import files_below, is_dicom, open_dicom
from difphys.io._files import PathLike, as_paths, blaming, format_shape
from difphys.io._results import without_results
from difphys.io._volumes import VOLUME_EXTENSIONS, as_images, open_volume
from difphys.io._voxels import Stored

MAX_VOXELS = 2**28
_LABELS = re.compile(r"(?<![a-z])(gt|seg(mentation)?|labels?|mask)(?![a-z])", re.IGNORECASE)


def read_cine(
    source: PathLike | Sequence[PathLike], *, skip: PathLike | None = None
) -> list[Image]:
    """One image for each frame of a cine.

    Args:
        source: a 4D file; a list of 3D ones, in the order of time; a folder of them, in the order
            of the numbers in their names; or a folder or list of DICOM files.
        skip: a file among these which is not a frame. Names with the word `gt`, `seg`, `label`
            or `mask` are skipped anyway, and so are the files of a result.
    """
    paths = as_paths(source)
    if not paths:
        raise InputError("No file of the cine was given.")
    with blaming(paths[0] if len(paths) == 1 else paths[0].parent, "read"):
        folder = len(paths) == 1 and paths[0].is_dir()
        if any(map(is_dicom, files := files_below(paths[0]) if folder else paths)):
            if (stored := open_dicom(files, cine=True)).shape[2] == 1:
                raise InputError("It holds a single slice, where a stack of them is needed.")
            return _frames(stored, [], 1)
        paths = _volumes_in(paths[0], skip) if folder else paths
    given, frames, notes = len(paths), list[Image](), []
    paths = [path for path in without_results(paths) if not _is_labels(path, skip)] or paths
    for path in paths:
        with blaming(path, "read"):
            frames += _frames(open_volume(path), frames, len(paths))
    if len(paths) < given:
        notes.append(f"{given - len(paths)} of the files were left out, as label maps or results.")
    if paths != sorted(paths, key=_numbers):
        notes.append("The frames were taken in the order given, which is not that of their names.")
    return [Image(frame.data, frame.affine, (*frame.notes, *notes)) for frame in frames]


def _is_labels(path: Path, known: PathLike | None) -> bool:
    same = known is not None and path.resolve() == Path(known).resolve()
    return same or bool(_LABELS.search(path.name))


def _numbers(path: Path) -> list[int]:
    return [int(number) for number in re.findall(r"[0-9]{1,18}", path.name)]


def _volumes_in(folder: Path, skip: PathLike | None) -> list[Path]:
    paths = [
        path
        for path in without_results(list(folder.iterdir()))
        if path.name.lower().endswith(VOLUME_EXTENSIONS)
        and path.suffix.lower() != ".img"
        and not (path.name.startswith(".") or _is_labels(path, skip))
    ]
    if not paths:
        raise InputError("It holds neither DICOM files nor volumes.")
    if len({tuple(_numbers(path)) for path in paths}) < len(paths):
        raise InputError("The names of its volumes do not give their order. List them in order.")
    return sorted(paths, key=_numbers)


def _frames(stored: Stored, earlier: list[Image], num_files: int) -> list[Image]:
    if math.prod(stored.shape) * num_files > MAX_VOXELS:
        raise InputError(f"The cine has over {MAX_VOXELS:,} voxels, which is the limit.")
    if sum(size > 1 for size in stored.shape[3:]) > (num_files == 1):
        shape = format_shape(stored.shape)
        raise InputError(f"It has shape {shape}. Give one 4D file, or 3D files alone.")
    frames = as_images(stored)
    first = (earlier or frames)[0]
    if not same_grid((frames[0].shape, frames[0].affine), (first.shape, first.affine)):
        raise InputError("It lies on another grid than the first frame.")
    return frames
