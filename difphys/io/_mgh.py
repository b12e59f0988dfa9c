"""FreeSurfer's MGH files."""

from functools import partial
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, MGHImage

from difphys.errors import InputError
from difphys.io._files import damaged, decoding
from difphys.io._voxels import Stored, read_voxels, save, unzipped


def open_mgh(file: Path) -> Stored:
    with decoding(), unzipped(file) as stream:
        header, notes = MGHHeader(stream.read(90), check=False), []
        # The upper bytes of the version hold an optional intent.
        if header["version"] & 0xFF != 1:
            raise damaged("it does not start with an MGH header")
        stream.seek(28)  # nibabel has set this flag, and taken other axes than FreeSurfer does
        if stream.read(2) == bytes(2):
            header["Mdc"] = [[-1, 0, 0], [0, 0, -1], [0, 1, 0]]
            notes.append("The header has no geometry; coronal 1 mm was assumed.")
        shape, affine = tuple(header["dims"].tolist()), header.get_affine().astype(float)
    return Stored(shape, affine, partial(read_voxels, file, header, shape, DATA_OFFSET), (*notes,))


def write_mgh(file: Path, volume: np.ndarray, affine: np.ndarray, overwrite: bool) -> None:
    """Doubles are rounded; integers must fit exactly."""
    fitting = (name for name in ("u1", "i2") if np.can_cast(volume.dtype, name))
    with np.errstate(over="ignore"):
        data = volume.astype("f4" if volume.dtype.kind == "f" else next(fitting, "i4"))
    if (np.isinf(data) & np.isfinite(volume) if data.dtype.kind == "f" else data != volume).any():
        raise InputError("MGH cannot hold values beyond 32 bits; write NIfTI instead.")
    save(MGHImage(data, affine), {"image": file}, overwrite)
