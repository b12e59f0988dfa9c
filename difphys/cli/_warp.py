"""`difphys warp`."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from difphys.cli import _console, _job
from difphys.cli._memory import collect_rarely
from difphys.errors import InputError


class Coordinates(enum.StrEnum):
    RAS = "ras"
    LPS = "lps"
    PIXELS = "pixels"


_IMAGE = typer.Argument(metavar="IMAGE", help="An image, a label map or a table of points.")
_USING = typer.Option(metavar="DIR", help="The folder that `difphys register` wrote.")
_OUT = typer.Option(metavar="FILE", help="The file to write; its extension sets the format.")
_LABELS = typer.Option("--labels", help="IMAGE is a label map: take the nearest voxel's label.")
_INVERSE = typer.Option("--inverse", help="Go from the fixed image's space to the moving image's.")
_COORDINATES = typer.Option(
    help="What a table holds, and will hold: millimeters in RAS (as NIfTI) or in LPS (as ITK and "
    "ANTs), or indices of pixels or voxels, counted from 0. Required for a table."
)
_OVERWRITE = typer.Option("--overwrite", help="Replace FILE if it exists.")


def warp(
    path: Annotated[Path, _IMAGE],
    using: Annotated[Path, _USING],
    out: Annotated[Path, _OUT],
    labels: Annotated[bool, _LABELS] = False,
    inverse: Annotated[bool, _INVERSE] = False,
    coordinates: Annotated[Coordinates | None, _COORDINATES] = None,
    overwrite: Annotated[bool, _OVERWRITE] = False,
) -> None:
    """Apply a registration to an image, a label map or points.

    Images and points alike go from the moving image's space to the fixed image's, and with
    --inverse the other way. A table is a .csv, .tsv or .txt file with columns x, y and, in 3D, z,
    in millimeters or pixels.

    \b
    Examples:
      difphys warp subject_labels.nii.gz --using fit --labels --out labels_on_atlas.nii.gz
      difphys warp on_atlas.csv --using fit --inverse --coordinates ras --out on_subject.csv
    """
    collect_rarely()
    with _console.working(f"Warping {path}"):
        _job.current().set_up("warp", x64=False)
        from difphys.cli._warp_files import Map, warp_image_file, warp_table
        from difphys.io import TABLE_EXTENSIONS

        is_table = path.suffix.lower() in TABLE_EXTENSIONS
        _check_flags(path, is_table, labels, coordinates)
        _check_destination(out, is_table, labels, overwrite)
        _check_not_an_input(out, path, using)
        mapping = Map.read(using, inverse)
        if coordinates:
            what, notes = warp_table(path, mapping, coordinates.value, out, overwrite)
        else:
            what, notes = warp_image_file(path, mapping, labels, out, overwrite)
    _console.say(f"Warped {what} from the {mapping.source} to the {mapping.target} image's space.")
    for note in (*mapping.notes, *notes):
        _console.say(f"Note: {note}", "yellow")
    _console.say(f"Wrote {out}.")


def _check_flags(path: Path, is_table: bool, labels: bool, coordinates: Coordinates | None) -> None:
    if is_table and labels:
        raise InputError(f"{path}: --labels is for label maps, and this is a table of points.")
    if is_table and not coordinates:
        raise InputError(
            f"{path}: Say what its numbers are with --coordinates: ras or lps for millimeters, or "
            "pixels for indices."
        )
    if coordinates and not is_table:
        raise InputError(f"{path}: --coordinates is for points in a .csv, .tsv or .txt file.")


def _check_not_an_input(out: Path, path: Path, using: Path) -> None:
    from difphys.io import files_of, result_files

    inputs = [*files_of(path), *(using / name for name in result_files(using))]
    for written in files_of(out):
        if any(file.exists() and written.samefile(file) for file in inputs):
            raise InputError(f"{out}: It would replace an input; choose another name with --out.")


def _check_destination(out: Path, is_table: bool, labels: bool, overwrite: bool) -> None:
    from difphys.io import TABLE_EXTENSIONS, WRITTEN_EXTENSIONS, blaming, check_output_file

    kind, known = ("A table", TABLE_EXTENSIONS) if is_table else ("An image", WRITTEN_EXTENSIONS)
    with blaming(out, "written"):
        check_output_file(out, overwrite=True)
        if not out.name.lower().endswith(known):
            raise InputError(f"{kind} needs a name that ends in one of {', '.join(known)}.")
        if labels and out.suffix.lower() in (".jpg", ".jpeg"):
            raise InputError("JPEG is lossy and would invent labels; write .png instead.")
        if out.exists() and not overwrite:
            raise InputError("The file exists; pass --overwrite to replace it.")
