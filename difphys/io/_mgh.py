"""FreeSurfer's MGH header, which is big-endian and places the volume by its centre."""

import struct

import numpy as np

from difphys._errors import InputError
from difphys.io._files import damaged
from difphys.io._voxels import Header

HEADER_BYTES = 284

# Version, four sizes, type, degrees of freedom; whether geometry follows; spacing, axes, centre.
_LAYOUT = struct.Struct(">7ih15f")
_TYPES = {0: ">u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}
_CORONAL = (1, 1, 1, -1, 0, 0, 0, 0, -1, 0, 1, 0, 0, 0, 0)


def parse_header(start: bytes) -> Header:
    if len(start) < HEADER_BYTES:
        raise damaged("it ends inside its header")
    values = _LAYOUT.unpack_from(start)
    version, shape, code, has_geometry = values[0], values[1:5], values[5], values[7] > 0
    # The upper bytes of the version hold an optional intent.
    if version & 0xFF != 1 or min(shape) < 1:
        raise damaged("it does not start with an MGH header")
    if code not in _TYPES:
        raise InputError(
            f"It has MGH data type {code}; save one integer or float per voxel instead."
        )
    spacing, *axes, centre = np.reshape(values[8:] if has_geometry else _CORONAL, (5, 3))
    affine = np.eye(4)
    with np.errstate(all="ignore"):
        affine[:3, :3] = np.transpose(axes) * spacing
        affine[:3, 3] = centre - affine[:3, :3] @ np.array(shape[:3]) / 2
    notes = () if has_geometry else ("The header has no geometry; coronal 1 mm was assumed.",)
    return Header(shape, np.dtype(_TYPES[code]), HEADER_BYTES, affine, notes)


def build_header(shape: tuple[int, ...], dtype: np.dtype, affine: np.ndarray) -> bytes:
    code = next(code for code, name in _TYPES.items() if np.dtype(name) == dtype)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    centre = affine[:3, :3] @ np.array(shape) / 2 + affine[:3, 3]
    axes = (affine[:3, :3] / spacing).T.ravel()
    packed = _LAYOUT.pack(1, *shape, 1, code, 0, 1, *spacing, *axes, *centre)
    return packed.ljust(HEADER_BYTES, b"\0")


def storage_type(data: np.ndarray) -> np.dtype:
    """The MGH type for these values. Doubles are rounded; integers must fit exactly."""
    if data.dtype.kind == "f":
        if data.itemsize > 4 and (np.abs(data[np.isfinite(data)]) > np.finfo("f4").max).any():
            raise InputError("MGH cannot hold values beyond 32-bit floats; write NIfTI instead.")
        return np.dtype(">f4")
    for name in (">u1", ">i2"):
        if np.can_cast(data.dtype, name):
            return np.dtype(name)
    if not -(2**31) <= int(data.min()) <= int(data.max()) < 2**31:
        raise InputError("MGH cannot hold integers beyond 32 bits; write NIfTI instead.")
    return np.dtype(">i4")
