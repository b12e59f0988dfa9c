"""`difphys cardiac`. Files are often named after the patient, so no result holds their names."""

from pathlib import Path
from typing import Annotated

import typer

from difphys.cli import _console
from difphys.cli._memory import collect_rarely
from difphys.cli._messages import naming, with_flags
from difphys.cli._options import MaxSteps, Out, Overwrite, positive_option
from difphys.cli._run import Run
from difphys.settings import Named

_FILES = "labels.nii.gz", "displacement.nii.gz", "volumes.csv", "segments.csv"
_CINE = typer.Argument(
    metavar="CINE...", help="A 4D file, 3D ones in order, or a folder of DICOM files."
)
_LABELS = typer.Option(
    metavar="FILE",
    help="A label map of one frame: 1 right ventricle (optional), 2 myocardium, 3 left ventricle.",
)
_FRAME = typer.Option(metavar="K", min=0, help="The frame that the labels show, counted from 0.")
_BETA = positive_option(
    "W", "The weight of the regularization, without units; more gives a smoother motion."
)
_RESOLUTION = positive_option("N", "How finely the images are sampled, from 8 to 48.")


def cardiac(
    cine: Annotated[list[Path], _CINE],
    labels: Annotated[Path, _LABELS],
    label_frame: Annotated[int, _FRAME] = 0,
    out: Out = Path("results"),
    overwrite: Overwrite = False,
    beta: Annotated[float, _BETA] = 1.0,
    resolution: Annotated[int, _RESOLUTION] = 30,
    max_steps: MaxSteps = None,
) -> None:
    """Follow the heart through a short-axis cine, from the labels of one frame.

    Gives labels and displacements (mm) for every frame, both ventricles' volumes (ml) and
    ejection fractions, the wall's mass (g), and strain and active stress by segment. Research
    software, not for clinical decisions.

    \b
    Examples:
      difphys cardiac cine.nii.gz --labels diastole.nii.gz --out fit
      difphys cardiac dicom/ --labels diastole.nii.gz --label-frame 18 --out fit
    """
    collect_rarely()
    run = Run("cardiac", out, overwrite, _FILES, x64=False)
    with _console.working("Reading the images"):
        from difphys import io
        from difphys.applications.cardiac import fit
        from difphys.cli._cardiac_result import finish
        from difphys.cli._given import digest

        marks, frames = io.read_image(labels), io.read_cine(cine, skip=labels)
    options: Named = {"label_frame": label_frame, "beta": beta}
    options |= {"resolution": resolution} | ({"max_steps": max_steps} if max_steps else {})
    with naming({"frames": cine[0], "labels": labels}):
        result = fit(frames, marks, precision=run.precision, progress=run.monitor, **options)

    notes = list(dict.fromkeys(f"Cine: {note}" for frame in frames for note in frame.notes))
    notes += [f"Labels: {note}" for note in marks.notes]
    notes += [with_flags(note) for note in result.notes]
    finish(
        run, result, {"sha256": {"cine": digest(cine), "labels": digest([labels])}} | options, notes
    )
