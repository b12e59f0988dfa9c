"""Images and vector fields in files, with their place in the world."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from difphys.errors import InputError
from difphys.grid import Image, checked_affine
from difphys.io import _dicom, _itk, _nifti, _pictures
from difphys.io._files import PathLike, atomic, blaming, check_input_file, format_shape, reading
from difphys.io._mgh import open_mgh, write_mgh
from difphys.io._voxels import Stored, in_file_order

_NIFTI = (".nii", ".nii.gz", ".hdr", ".img")
_MGH = (".mgz", ".mgh", ".mgh.gz")
VOLUME_EXTENSIONS = (*_NIFTI, *_MGH, *_itk.EXTENSIONS)
WRITTEN_EXTENSIONS = (*_NIFTI, *_MGH, *_pictures.PICTURE_EXTENSIONS)

_MAX_CHANNELS = 8


def read_image(path: PathLike, *, labels: bool = False) -> Image:
    """Read a 2D or 3D image: NIfTI, MGH, MetaImage, NRRD, a DICOM file or folder, or a picture.

    The values keep the file's type unless they are scaled or converted from colour. With
    `labels=True` they are integers exactly as stored, and anything else is refused.
    """
    with blaming(path, "read") as file:
        if file.suffix.lower() in _pictures.PICTURE_EXTENSIONS:
            image = _pictures.gray_image(file, labels)
        elif math.prod((stored := open_volume(file)).shape[3:]) > 1:
            kind = "4D series" if stored.shape[3] > 1 else "vector field"
            raise InputError(f"It is a {kind} of {format_shape(stored.shape)}; save one image.")
        else:
            (image,) = as_images(stored)
        return Image(_as_labels(image.data), image.affine, image.notes) if labels else image


def read_channels(path: PathLike) -> list[Image]:
    """Each volume of a file that may hold a few, such as a vector's components."""
    with blaming(path, "read") as file:
        if (count := math.prod((stored := open_volume(file)).shape[3:])) > _MAX_CHANNELS:
            raise InputError(f"It holds {count} volumes, and the limit is {_MAX_CHANNELS}.")
        return as_images(stored)


def open_volume(path: Path) -> Stored:
    if path.is_dir() and not path.name.lower().endswith(VOLUME_EXTENSIONS):
        return _dicom.open_dicom(_dicom.files_below(path))
    check_input_file(path)
    if _dicom.is_dicom(path):
        return _dicom.open_dicom([path])
    extension = _extension(path, (*VOLUME_EXTENSIONS, *_pictures.PICTURE_EXTENSIONS))
    if extension in _itk.EXTENSIONS:
        return _itk.open_itk(path)
    return open_mgh(path) if extension in _MGH else _nifti.open_nifti(path)


def write_image(path: PathLike, image: Image, overwrite: bool = False) -> None:
    """Write an image, atomically, in the format that the extension names."""
    with blaming(path, "written") as file:
        extension = _extension(file, WRITTEN_EXTENSIONS)
        volume, affine = np.atleast_3d(image.data), _embed(image.affine)
        if extension in _NIFTI:
            _nifti.write_nifti(file, in_file_order([volume], image.shape), affine, overwrite)
        elif extension in _MGH:
            write_mgh(file, volume, affine, overwrite)
        else:
            with atomic(file, overwrite) as stream:
                _pictures.write_picture(stream, image.data, extension)


def read_field(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Read a vector field as ITK writes it: `(dim, *shape)` in RAS millimetres, and its affine."""
    with reading(path) as file:
        header, affine = _field_header(file)
        shape, dim = header.shape, header.shape[-1]
        stored = header.load().reshape((*shape[:dim], dim), order="F")
        field = np.moveaxis(stored, -1, 0).astype(np.result_type(stored, np.float32), copy=False)
        if header.intent == _nifti.INTENT_VECTOR:
            field[:2] *= -1
        return field, affine


def read_field_grid(path: PathLike) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape and the affine of a vector field's grid, from its header alone."""
    with reading(path) as file:
        header, affine = _field_header(file)
        return header.shape[: header.shape[-1]], affine


def write_field(
    path: PathLike, field: ArrayLike, affine: ArrayLike, overwrite: bool = False
) -> None:
    """Write a vector field, `(dim, *shape)` in RAS millimetres, as ITK, ANTs and Slicer apply it.

    The file is a NIfTI of shape `(X, Y, Z, 1, dim)` with intent 1007 and components in LPS.
    """
    with blaming(path, "written") as file:
        _extension(file, _NIFTI)
        dim = (vectors := np.asarray(field)).ndim - 1
        if dim not in (2, 3) or len(vectors) != dim or vectors.size == 0:
            raise InputError(f"A field has shape (2, X, Y) or (3, X, Y, Z), not {vectors.shape}.")
        if vectors.dtype.kind not in "iuf":
            raise InputError(f"A vector field holds real numbers, not {vectors.dtype}.")
        stored = _in_lps([vectors.astype(np.result_type(vectors, np.float32), copy=False)])
        _nifti.write_nifti(file, stored, _embed(checked_affine(affine, dim)), overwrite)


def write_series(path: Path, volumes: Sequence[np.ndarray], affine: np.ndarray) -> None:
    """A new 4D NIfTI file, from a 3D array for each frame. Vector fields `(3, *shape)` in their
    place give `(X, Y, Z, frames, 3)`, with the conventions of `write_field`."""
    with blaming(path, "written") as file:
        shape = (*volumes[0].shape, len(volumes))
        stored = _in_lps(volumes) if len(shape) == 5 else in_file_order(volumes, shape)
        _nifti.write_nifti(file, stored, affine, overwrite=False)


def _in_lps(fields: Sequence[np.ndarray]) -> np.ndarray:
    parts = [np.atleast_3d(field[axis]) for axis in range(len(fields[0])) for field in fields]
    stored = in_file_order(parts, (*parts[0].shape, len(fields), -1))
    stored[..., :2] *= -1
    return stored


@np.errstate(all="ignore")  # a damaged affine overflows on its way to being refused
def _field_header(file: Path) -> tuple[Stored, np.ndarray]:
    _extension(file, _NIFTI)
    header = _nifti.open_nifti(file)
    shape, dim = header.shape, header.shape[-1]
    if shape[3:] not in ((1, 2), (1, 3)) or (dim == 2 and shape[2] > 1):
        raise InputError(f"It has shape {shape}, but a vector field has (X, Y, Z, 1, 2 or 3).")
    if header.intent not in (_nifti.INTENT_VECTOR, _nifti.INTENT_RAS_DISPLACEMENT):
        raise InputError(f"It has intent code {header.intent}; 1007 (LPS) or 1006 (RAS) is needed.")
    return header, checked_affine(header.affine if dim == 3 else _flatten(header.affine, 2)[0], dim)


@np.errstate(all="ignore")
def as_images(header: Stored) -> list[Image]:
    shape, affine, notes = header.shape[:3], header.affine, header.notes
    if 1 in shape:
        axis = 2 - shape[::-1].index(1)
        shape = shape[:axis] + shape[axis + 1 :]
        affine, remarks = _flatten(affine, axis)
        notes += remarks
    affine = checked_affine(affine, len(shape))
    stored = header.load().reshape((*shape, -1), order="F")
    return [Image(volume, affine, notes) for volume in np.moveaxis(stored, -1, 0)]


def _extension(file: Path, known: tuple[str, ...]) -> str:
    for extension in known:
        if file.name.lower().endswith(extension):
            return extension
    raise InputError(f"It has an unknown type; the name must end in one of {', '.join(known)}.")


def _flatten(affine: np.ndarray, axis: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """The 2D affine of a single slice across `axis`, in the nearest coordinate plane."""
    slab = np.delete(affine[:3], axis, 1)
    if not np.isfinite(slab).all():
        raise InputError("The affine from voxels to the world is not finite.")
    normal = np.abs(np.cross(slab[:, 0], slab[:, 1]))
    dropped = 2 - int(normal[::-1].argmax())
    flat = np.vstack([np.delete(slab, dropped, 0), [0, 0, 1]])
    tilted = np.linalg.norm(normal) > (1 + 1e-9) * normal[dropped]
    if tilted:
        # A projection would foreshorten the slice, so it is turned into the plane instead.
        spacing = np.linalg.norm(slab[:, :2], axis=0)
        left, _, right = np.linalg.svd(flat[:2, :2] / spacing)
        flat[:2, :2] = left @ right * spacing
    if dropped == 2 and not tilted:
        return flat, ()
    plane = ("sagittal", "coronal", "axial")[dropped]
    return flat, (f"The single slice was placed in the {plane} plane, whose axes are its x and y.",)


def _embed(affine: np.ndarray) -> np.ndarray:
    result, kept = np.eye(4), [*range(len(affine) - 1), 3]
    result[np.ix_(kept, kept)] = affine
    return result


def _as_labels(data: np.ndarray) -> np.ndarray:
    if data.dtype.kind != "f":
        return data
    whole = (np.rint(data) == data) & (np.abs(data) < np.float32(2**63))
    if not whole.all():
        example = data[np.unravel_index(whole.argmin(), data.shape)]
        raise InputError(f"It is not a label map: it holds {example!s}, and labels are integers.")
    return data.astype(np.int32 if np.abs(data).max() < np.float32(2**31) else np.int64)
