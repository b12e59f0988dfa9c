"""MetaImage and NRRD files, through SimpleITK."""

import os
import re
from pathlib import Path

import numpy as np

from difphys.errors import InputError
from difphys.io._files import MAX_DEFLATE_RATIO
from difphys.io._isolation import isolated
from difphys.io._voxels import LPS, MAX_VOXELS, Stored, check_size, in_millimetres

EXTENSIONS = (".mha", ".mhd", ".nrrd", ".nhdr")
_DETACHED = re.compile(r"(?im)^(?:ElementDataFile *=|data ?file:) *+(?!local\s)(.+?)\s*$")
# ITK takes all lengths for millimetres, whatever these say.
_UNITS = re.compile(r'(?im)^(?:(?:space )?units: |DistanceUnits *=)(?:[ "?]|m?s")*+([^\s"?]+)')
_WITH_TIME = re.compile(r"(?im)^space: *([rl])(\w+-anterior-superior-time|AST)")
_PLACED = re.compile(r"(?m)^(space: |TransformMatrix|Rotation|Orientation)")


def _header(file: Path) -> str:
    with file.open("rb") as stream:
        return stream.read(2**16).partition(b"\n\n")[0].decode(errors="surrogateescape")


def parts_of(file: Path) -> list[Path]:
    """The file, and the one that it names for its voxels; for a list of them, its whole folder."""
    data = file.parent / named[1] if (named := _DETACHED.search(_header(file))) else file
    parts = {file, data} if os.path.isfile(data) else file.parent.iterdir()
    return [part for part in parts if part.is_file()]


def open_itk(file: Path) -> Stored:
    header = _header(file)
    capacity = MAX_DEFLATE_RATIO * sum(part.stat().st_size for part in parts_of(file))
    found, printed = isolated("SimpleITK", file, min(capacity, MAX_VOXELS), capacity / 10)
    # MetaImage's reader reports some failures in print alone.
    if (failures := re.findall(".*(?:[Uu]ncompress fail|not read).*", printed)) or found is None:
        cause = (failures or printed.splitlines())[-1].rpartition("): ")[2]
        raise InputError(f"ITK cannot read it ({cause}). It is unusual, or truncated.")
    size, components = found["Size"], found["NumberOfComponents"]
    check_size((*size, components)[: len(size) + (components > 1)], capacity)
    dim, data = min(len(size), 3), found["data"]
    affine, axes = np.eye(4), np.reshape(found["Direction"], (len(size), -1)) * found["Spacing"]
    affine[:dim, :dim], affine[:dim, 3] = axes[:dim, :dim], found["Origin"][:dim]
    notes = in_millimetres(affine, unit[1] if (unit := _UNITS.search(header)) else "mm")
    if not _PLACED.search(header):
        notes.append("The header gives no orientation; the axes were taken as LPS.")
    if data.dtype.kind == "c":
        raise InputError("It holds complex numbers; save their magnitude instead.")
    if space := _WITH_TIME.search(header):  # ITK turns only the spaces without time into LPS
        affine[int(space[1] in "lL") : 2] *= -1
    shape = (*size[:dim], *[1] * (3 - dim), *size[3:], components)
    volumes = data.reshape(*size[::-1], -1).transpose(*range(len(size))[::-1], -1).reshape(shape)
    return Stored(shape, LPS @ affine, lambda: volumes, tuple(notes))
