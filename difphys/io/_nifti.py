"""NIfTI-1 and NIfTI-2 files. Where the standard leaves a choice, this makes the one ITK makes.

ITK itself turns NaN into 0 and refuses a sheared sform, so nibabel reads them.
"""

import contextlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header, Nifti1Image, Nifti1Pair
from nibabel.nifti2 import Nifti2Header, Nifti2Image, Nifti2Pair

from difphys.errors import InputError
from difphys.io._files import damaged, decoding
from difphys.io._voxels import LPS, Stored, in_millimetres, read_voxels, save, unzipped

INTENT_RAS_DISPLACEMENT = 1006
INTENT_VECTOR = 1007

_SCANNER = 1
_UNITS = {1: "m", 2: "mm", 3: "um"}


def open_nifti(file: Path) -> Stored:
    header_file, voxel_file = pair_of(file)
    for part in (header_file, voxel_file):
        if not part.is_file():
            raise InputError(f"It is half of a pair whose other half, {part.name}, is missing.")
    with decoding(), unzipped(header_file) as stream:
        fields = _fields(stream.read(Nifti2Header.sizeof_hdr))
        if (kind := fields.get_data_dtype().kind) not in "iuf":
            what = "complex numbers" if kind == "c" else f"NIfTI data type {fields['datatype']}"
            raise InputError(f"It holds {what}; save one integer or float per voxel instead.")
        shape = (*fields.get_data_shape(), 1, 1, 1)[: max(3, fields["dim"][0])]
        affine, notes = _orientation(fields, shape)
        notes += in_millimetres(affine, _UNITS.get(int(fields["xyzt_units"]) & 7))
        fields["scl_inter"] = np.nan_to_num(fields["scl_inter"], posinf=0, neginf=0)
        least = fields.single_vox_offset if header_file == voxel_file else 0
        load = partial(read_voxels, voxel_file, fields, shape, max(fields.get_data_offset(), least))
    return Stored(shape, affine, load, tuple(notes), int(fields["intent_code"]))


def write_nifti(file: Path, data: np.ndarray, affine: np.ndarray, overwrite: bool) -> None:
    """NIfTI-1, unless an axis is too long for it. A fifth axis holds a vector's components."""
    header_file, voxel_file = pair_of(file)
    kinds = [[Nifti1Pair, Nifti1Image], [Nifti2Pair, Nifti2Image]][max(data.shape) >= 2**15]
    image: Any = kinds[header_file == voxel_file](data, None, dtype=data.dtype)
    image.set_sform(affine, _SCANNER)
    # A qform cannot hold shear, and ITK would silently prefer the wrong one to the sform.
    image.header.set_qform(affine, _SCANNER if _is_orthogonal(affine) else 0)
    image.header.set_xyzt_units("mm")
    image.header.set_intent(INTENT_VECTOR * (data.ndim == 5))
    paired = {"header": header_file} if header_file != voxel_file else {}
    save(image, {"image": voxel_file, **paired}, overwrite)


def pair_of(file: Path) -> tuple[Path, Path]:
    """The header and voxel files. One that does not exist yet takes the other's letter case."""
    if not (other := {".hdr": ".img", ".img": ".hdr"}.get(file.suffix.lower())):
        return file, file
    options = [file.with_suffix(other), file.with_suffix(other.upper())]
    second = next(filter(Path.exists, options), options[file.suffix.isupper()])
    return (file, second) if other == ".img" else (second, file)


def _fields(start: bytes) -> Any:
    for kind in (Nifti1Header, Nifti2Header):
        for order, name in (("<", "little"), (">", "big")):
            if start[:4] == kind.sizeof_hdr.to_bytes(4, name):  # type: ignore[arg-type]
                fields = kind(start[: kind.sizeof_hdr], order, check=False)
                if fields["magic"].item() in (kind.single_magic, kind.pair_magic):
                    return fields
                raise InputError(
                    "It lacks NIfTI's signature: it is damaged, or in the Analyze format, which "
                    "does not tell left from right and must be converted first."
                )
    raise damaged("it does not start with a NIfTI header")


def _orientation(fields: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, list[str]]:
    pixdim, long = np.abs(fields["pixdim"][1:4].astype(float)), np.array(shape[:3]) > 1
    stated = np.isfinite(pixdim) & (pixdim > 0)
    spacing, qform, notes = np.where(stated, pixdim, 1.0), np.full((4, 4), np.nan), []
    fields["pixdim"][:4] = (-1 if fields["pixdim"][0] < 0 else 1, *spacing)
    if has_qform := fields["qform_code"] > 0:
        with contextlib.suppress(ValueError):
            qform = fields.get_qform()
    if fields["sform_code"] > 0:
        # A quaternion of 32-bit floats explains this much of a difference.
        sform, tolerance = fields.get_sform(), [*1e-3 * spacing, 1e-2 * spacing.min()]
        if (np.abs(qform - sform)[:3] <= tolerance)[:, [*long, True]].all():
            return (sform if abs(np.linalg.det(sform)) > 0 else qform), []
        is_scanners = fields["sform_code"] == _SCANNER and _is_orthogonal(sform)
        used = "sform" if is_scanners or not np.isfinite(qform).all() else "qform"
        notes += [f"The qform and the sform disagree; the {used} was used."] * int(has_qform)
        if used == "sform":
            return sform, notes + _rescale(sform, pixdim, stated & long)
    if not stated[long].all():
        notes.append("The header lacks a voxel size; 1 was assumed.")
    if not has_qform:
        notes.append("The header has neither a qform nor an sform; the axes were taken as LPS.")
    return qform if has_qform else LPS * [*spacing, 1], notes


def _rescale(sform: np.ndarray, pixdim: np.ndarray, stated: np.ndarray) -> list[str]:
    """Give the sform's axes the lengths in pixdim, in place, where they differ."""
    lengths = np.linalg.norm(sform[:3, :3], axis=0)
    differs = stated & (lengths > 0) & ~np.isclose(lengths, pixdim, rtol=1e-3, atol=0)
    sform[:3, :3] *= np.where(differs, pixdim / lengths, 1)
    given, used = (" x ".join(f"{h:g}" for h in sizes) for sizes in (lengths, pixdim))
    note = f"The sform's voxel size ({given}) disagrees with pixdim ({used}); pixdim was used."
    return [note] if differs.any() else []


def _is_orthogonal(affine: np.ndarray) -> bool:
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return np.allclose(axes.T @ axes, np.eye(3), rtol=0, atol=1e-4)
