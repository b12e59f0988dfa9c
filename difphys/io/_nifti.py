"""NIfTI-1 and NIfTI-2 headers. Where the standard leaves a choice, this makes the one ITK makes."""

import math
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from difphys._errors import InputError
from difphys.io._files import damaged
from difphys.io._voxels import Header

HEADER_BYTES = 540
INTENT_RAS_DISPLACEMENT = 1006
INTENT_VECTOR = 1007

_SCANNER = 1
_UNITS = {1: ("metres", 1e3), 2: ("millimetres", 1.0), 3: ("micrometres", 1e-3)}
_COMPLEX_TYPES = (32, 1792, 2048)
_REAL_TYPES = (2, 4, 8, 16, 64, 256, 512, 768, 1024, 1280)


def parse_header(start: bytes, paired: bool) -> Header:
    """Interpret the first bytes of a `.nii` file, or of the `.hdr` file of a pair."""
    fields = _fields(start)
    rank, *sizes = fields["dim"].tolist()
    if not 1 <= rank <= 7 or min(sizes[:rank]) < 1:
        raise damaged(f"its header gives {rank} axes of sizes {sizes}")
    code = int(fields["datatype"])
    if code in _COMPLEX_TYPES:
        raise InputError("It holds complex numbers; save their magnitude instead.")
    if code not in _REAL_TYPES:
        raise InputError(
            f"It has NIfTI data type {code}; save one integer or float per voxel instead."
        )
    offset = float(fields["vox_offset"])
    if not 0 <= offset < math.inf:
        raise damaged(f"its header puts the voxels at byte {offset}")
    slope, intercept = float(fields["scl_slope"]), float(fields["scl_inter"])
    if slope == 0 or not math.isfinite(slope):
        slope, intercept = 1.0, 0.0
    shape = (*sizes[:rank], *[1] * (3 - rank))
    with np.errstate(all="ignore"):
        affine, notes = _orientation(fields, shape)
        unit_notes = _convert_to_millimetres(affine, int(fields["xyzt_units"]) & 7)
    return Header(
        shape=shape,
        dtype=fields.get_data_dtype(),
        offset=max(int(offset), 0 if paired else fields.single_vox_offset),
        affine=affine,
        notes=(*notes, *unit_notes),
        slope=slope,
        intercept=intercept if math.isfinite(intercept) else 0.0,
        intent=int(fields["intent_code"]),
    )


def build_header(
    shape: tuple[int, ...], dtype: np.dtype, affine: np.ndarray, paired: bool, intent: int = 0
) -> bytes:
    """The bytes before the voxels: NIfTI-1, unless an axis is too long for it."""
    fields: Any = (Nifti1Header if max(shape) < 2**15 else Nifti2Header)(endianness="<")
    fields.set_data_dtype(dtype)
    fields.set_data_shape(shape)
    fields.set_sform(affine, _SCANNER)
    # A qform cannot hold shear, and ITK would silently prefer the wrong one to the sform.
    fields.set_qform(affine, _SCANNER if _is_orthogonal(affine) else 0)
    fields.set_xyzt_units("mm")
    fields["intent_code"] = intent
    fields["scl_slope"], fields["scl_inter"] = 1, 0
    fields["magic"] = fields.pair_magic if paired else fields.single_magic
    fields["vox_offset"] = 0 if paired else fields.single_vox_offset
    return fields.binaryblock + bytes(4)


def _fields(start: bytes) -> Any:
    for kind, size in ((Nifti1Header, 348), (Nifti2Header, HEADER_BYTES)):
        for order, marker in (("<", size.to_bytes(4, "little")), (">", size.to_bytes(4, "big"))):
            if start[:4] != marker:
                continue
            if len(start) < size:
                raise damaged("it ends inside its header")
            fields = kind(start[:size], order, check=False)
            if fields["magic"].item() not in (kind.single_magic, kind.pair_magic):
                raise InputError(
                    "It lacks NIfTI's signature: it is damaged, or in the Analyze format, which "
                    "does not tell left from right and must be converted first."
                )
            return fields
    raise damaged("it does not start with a NIfTI header")


def _orientation(fields: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, list[str]]:
    pixdim = np.abs(fields["pixdim"][1:4].astype(float))
    stated = np.isfinite(pixdim) & (pixdim > 0)
    spacing = np.where(stated, pixdim, 1.0)
    has_qform, has_sform = fields["qform_code"] > 0, fields["sform_code"] > 0
    qform = _qform(fields, spacing) if has_qform else None
    notes: list[str] = []
    if has_sform:
        sform = fields.get_sform()
        if qform is not None and _agree(qform, sform, shape):
            return (sform if _is_invertible(sform) else qform), notes
        use_sform = qform is None or (fields["sform_code"] == _SCANNER and _is_orthogonal(sform))
        if has_qform:
            used = "sform" if use_sform else "qform"
            notes.append(f"The qform and the sform disagree; the {used} was used.")
        if use_sform:
            return sform, notes + _rescale(sform, pixdim, stated & (np.array(shape[:3]) > 1))
    if not stated[np.array(shape[:3]) > 1].all():
        notes.append("The header lacks a voxel size; 1 was assumed.")
    if qform is not None:
        return qform, notes
    if has_qform:
        raise damaged("its qform is not a rotation")
    notes.append("The header has neither a qform nor an sform; the axes were taken as LPS.")
    return np.diag([*spacing * (-1, -1, 1), 1]), notes


def _qform(fields: Any, spacing: np.ndarray) -> np.ndarray | None:
    cleaned = fields.copy()
    cleaned["pixdim"][:4] = (-1 if fields["pixdim"][0] < 0 else 1, *spacing)
    try:
        qform = cleaned.get_qform()
    except ValueError:
        return None
    return qform if np.isfinite(qform).all() else None


def _rescale(sform: np.ndarray, pixdim: np.ndarray, stated: np.ndarray) -> list[str]:
    """Give the sform's axes the lengths in pixdim, in place, where they differ."""
    lengths = np.linalg.norm(sform[:3, :3], axis=0)
    differs = stated & (lengths > 0) & ~np.isclose(lengths, pixdim, rtol=1e-3, atol=0)
    if not differs.any():
        return []
    sform[:3, :3] *= np.where(differs, pixdim / lengths, 1)
    given, used = (" x ".join(f"{h:g}" for h in sizes) for sizes in (lengths, pixdim))
    return [f"The sform's voxel size ({given}) disagrees with pixdim ({used}); pixdim was used."]


def _convert_to_millimetres(affine: np.ndarray, code: int) -> list[str]:
    if code not in _UNITS:
        return ["The header states no unit of length; millimetres were assumed."]
    name, factor = _UNITS[code]
    affine[:3] *= factor
    return [] if factor == 1 else [f"Lengths were converted from {name} to millimetres."]


def _agree(qform: np.ndarray, sform: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether they differ by no more than a quaternion of 32-bit floats explains."""
    spacing = np.linalg.norm(qform[:3, :3], axis=0)
    tolerance = np.append(1e-3 * spacing, 1e-2 * spacing.min())
    matters = np.append(np.array(shape[:3]) > 1, True)
    return bool((np.abs(qform - sform)[:3] <= tolerance)[:, matters].all())


def _is_invertible(affine: np.ndarray) -> bool:
    return bool(abs(np.linalg.det(affine)) > 0)


def _is_orthogonal(affine: np.ndarray) -> bool:
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return np.allclose(axes.T @ axes, np.eye(3), rtol=0, atol=1e-4)
