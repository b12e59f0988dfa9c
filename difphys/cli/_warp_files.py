"""A saved registration applied to files. Imports JAX, so the command imports it late."""

import dataclasses
from pathlib import Path

import numpy as np

from difphys.applications.registration import warp_image, warp_points
from difphys.cli import _interrupt
from difphys.errors import InputError
from difphys.grid import Image, same_grid
from difphys.io import (
    PICTURE_EXTENSIONS,
    blaming,
    read_bands,
    read_field,
    read_field_grid,
    read_image,
    read_points,
    read_result,
    write_bands,
    write_image,
    write_points,
)

_FIELD_ON = {"fixed": "displacement.nii.gz", "moving": "inverse.nii.gz"}
_WHOLE_NUMBERS_ONLY = (".png", ".jpg", ".jpeg")
_MAX_LISTED = 10


@dataclasses.dataclass(frozen=True)
class Map:
    """A registration's folder, and the way to go: `source` and `target` are "fixed" or "moving".

    The field on either image's grid points to the other image. So points move by the field on the
    source's grid, while an image is fetched by the field on the target's.
    """

    folder: Path
    source: str
    target: str
    notes: tuple[str, ...]

    @classmethod
    def read(cls, folder: Path, inverse: bool) -> "Map":
        converged = read_result(folder, "register").get("converged")
        notes = () if converged else (f"The registration in {folder} did not converge.",)
        source, target = ("fixed", "moving") if inverse else ("moving", "fixed")
        return cls(folder, source, target, notes)

    def field(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        return read_field(self.folder / _FIELD_ON[side])

    def grid(self, side: str) -> tuple[tuple[int, ...], np.ndarray]:
        return read_field_grid(self.folder / _FIELD_ON[side])

    def check_dimension(self, path: Path, dim: int) -> None:
        if dim != (own := len(self.grid(self.source)[0])):
            raise InputError(f"{path}: It is {dim}D, but the registration is {own}D.")

    @property
    def other_way(self) -> str:
        flag = "add" if self.source == "moving" else "leave out"
        return f"if it belongs to the {self.target} image, {flag} --inverse"


def warp_image_file(
    path: Path, mapping: Map, labels: bool, out: Path, overwrite: bool
) -> tuple[str, list[str]]:
    """Returns what was warped, in words, and notes."""
    image = read_image(path, labels=labels)
    mapping.check_dimension(path, image.dim)
    notes = [f"{path}: {note}" for note in image.notes]
    own = image.shape, image.affine
    if [side for side in _FIELD_ON if same_grid(own, mapping.grid(side))] == [mapping.target]:
        notes.append(f"{path} has the {mapping.target} image's grid; {mapping.other_way}.")
    field = mapping.field(mapping.target)
    warped = warp_image(image, field, labels=labels)
    if image.data.any() and not warped.data.any():
        notes.append(
            f"The result is all 0: nothing in {path} maps into the {mapping.target} image."
        )
    if not labels and out.suffix.lower() in PICTURE_EXTENSIONS and (bands := read_bands(path)):
        colors, kind = [warp_image(band, field).data for band in bands], bands[0].data.dtype
        with _interrupt.unwinds():
            write_bands(
                out, [c if kind.kind == "f" else np.rint(c).astype(kind) for c in colors], overwrite
            )
        return "the colors", [f"{path}: {n}" for n in bands[0].notes] + notes[len(image.notes) :]
    was_whole = image.data.dtype.kind != "f" or path.suffix.lower() in _WHOLE_NUMBERS_ONLY
    if not labels and was_whole and out.suffix.lower() in _WHOLE_NUMBERS_ONLY:
        stored = np.uint16 if image.data.dtype == np.uint16 else warped.data.dtype
        warped = Image(np.rint(warped.data).astype(stored), warped.affine)
    with _interrupt.unwinds():
        write_image(out, warped, overwrite)
    return "the labels" if labels else "the intensities", notes


def warp_table(
    path: Path, mapping: Map, coordinates: str, out: Path, overwrite: bool
) -> tuple[str, list[str]]:
    """Returns what was warped, in words, and notes."""
    points = read_points(path, pixels=coordinates == "pixels")
    count, dim = points.coordinates.shape
    mapping.check_dimension(path, dim)
    if coordinates == "pixels":
        given, wanted = mapping.grid(mapping.source)[1], mapping.grid(mapping.target)[1]
    else:
        sign = 1.0 if coordinates == "ras" else -1.0
        given = wanted = np.diag([sign, sign, *[1] * (dim - 1)])
    moved = warp_points(_apply(given, points.coordinates), mapping.field(mapping.source))
    outside = np.flatnonzero(np.isnan(moved).any(axis=1)) + 1
    unit = "pixels" if coordinates == "pixels" else f"{coordinates.upper()} millimeters"
    with blaming(path, "read"):
        if len(outside) == count:
            raise InputError(
                f"Read as {unit}, no point lies in the {mapping.source} image. "
                f"Check --coordinates; {mapping.other_way}."
            )
    moved = _apply(np.linalg.inv(wanted), moved)
    with _interrupt.unwinds():
        write_points(out, dataclasses.replace(points, coordinates=moved), overwrite)
    what = f"{count:,} point{'s' * (count > 1)}, in {unit},"
    notes = [f"{path}: {note}" for note in points.notes]
    if not len(outside):
        return what, notes
    listed = ", ".join(map(str, outside[:_MAX_LISTED])) + ", ..." * (len(outside) > _MAX_LISTED)
    return what, [
        *notes,
        f"Points outside the {mapping.source} image got empty coordinates: "
        f"{len(outside):,} of {count:,} (number {listed}).",
    ]


def _apply(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ affine[:-1, :-1].T + affine[:-1, -1]
