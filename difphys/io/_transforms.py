"""Affine maps in ITK's transform files, as ANTs and Slicer read and write them."""

import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from difphys.errors import InputError
from difphys.io._files import PathLike, atomic, blaming, reading
from difphys.io._isolation import isolated

_EXTENSIONS = ".mat", ".tfm", ".txt", ".h5"
_FARTHEST = 1e12  # millimeters
_MAX_BYTES = 1_000_000  # an affine map takes far less, and a field far more


def read_transform(path: PathLike) -> np.ndarray:
    """The matrix that takes fixed to moving points, in RAS millimeters."""
    with reading(path) as file:
        _check_name(file)
        if (size := file.stat().st_size) > _MAX_BYTES:
            raise InputError("It is too large to be a rigid or affine transform.")
        found, _ = isolated("SimpleITK", file, "transform", size)
        if found is None:
            raise InputError(
                "It is no ITK transform, or damaged. The bare matrices of FSL and others do not "
                "say in which coordinates they act; convert them, as with c3d_affine_tool."
            )
        if not found["linear"]:
            raise InputError("It holds a deformation, where a rigid or affine transform is needed.")
        if not (np.abs(found["points"]) < _FARTHEST).all():
            raise InputError("It holds numbers that are not finite, or far too large.")
        origin, *ends = np.array(found["points"])
        matrix = np.eye(len(origin) + 1)
        matrix[:-1] = np.transpose([*(ends - origin), origin])
        return _mirrored(matrix)


def write_transform(path: PathLike, matrix: ArrayLike, overwrite: bool = False) -> None:
    """Write such a matrix, atomically, in the format that the extension names."""
    import SimpleITK as sitk

    with blaming(path, "written") as file, tempfile.TemporaryDirectory() as folder:
        _check_name(file)
        lps = _mirrored(np.asarray(matrix, float))
        transform = sitk.AffineTransform(lps[:-1, :-1].ravel().tolist(), lps[:-1, -1].tolist())
        sitk.WriteTransform(transform, str(staged := Path(folder, "affine" + file.suffix.lower())))
        with atomic(file, overwrite) as stream:
            stream.write(staged.read_bytes())


def _check_name(file: Path) -> None:
    if file.suffix.lower() not in _EXTENSIONS:
        raise InputError(f"A transform's name must end in one of {', '.join(_EXTENSIONS)}.")


def _mirrored(matrix: np.ndarray) -> np.ndarray:
    """Between RAS and ITK's LPS, in either direction."""
    signs = np.where(np.arange(len(matrix)) < 2, -1.0, 1.0)
    return signs[:, None] * matrix * signs
