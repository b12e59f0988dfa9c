"""A heart's motion as `result.json`, volumes and tables. Imports JAX, so it is imported late."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from difphys.applications.cardiac import Fit, Segment
from difphys.cli._run import Run
from difphys.io import write_series
from difphys.report import DISCLAIMER
from difphys.report import cardiac as report
from difphys.settings import Named


def finish(run: Run, result: Fit, settings: Mapping[str, object], notes: Sequence[str]) -> NoReturn:
    run.finish(
        title="Motion of the heart",
        converged=result.converged,
        message=result.message,
        settings=settings,
        values=_values(result),
        summary=report.summary(result),
        sections=lambda: report.sections(result),
        write_files=lambda folder: _write(folder, result),
        write_meanwhile=True,
        notes=[DISCLAIMER, *notes],
    )


def _values(fit: Fit) -> Named:
    return {
        "ejection_fraction": fit.ejection_fraction,
        "right_ejection_fraction": fit.right_ejection_fraction,
        "mass": fit.mass,
        "longitudinal_strain": fit.longitudinal_strain,
        "volumes": fit.volumes,
        "right_volumes": fit.right_volumes,
        "descent": fit.descent,
        "end_diastole": fit.end_diastole,
        "end_systole": fit.end_systole,
        "segments": [segment._asdict() for segment in fit.segments],
        "smallest_jacobian": fit.smallest_jacobian,
        "correlation": fit.correlation,
        "history": fit.result.history,
    }


def _write(folder: Path, fit: Fit) -> None:
    frames, affine = range(len(fit.volumes)), fit.labels(0).affine
    write_series(folder / "labels.nii.gz", [fit.labels(frame).data for frame in frames], affine)
    write_series(
        folder / "displacement.nii.gz", [fit.displacement(frame) for frame in frames], affine
    )
    volumes = [f"{frame},{volume:.2f}" for frame, volume in enumerate(fit.volumes)]
    (folder / "volumes.csv").write_text("\n".join(["frame,volume_ml", *volumes, ""]))
    rows = [
        f"{frame},{number},{name}," + ",".join(f"{course[frame]:.4f}" for course in courses)
        for number, name, *courses, _ in fit.segments
        for frame in frames
    ]
    (folder / "segments.csv").write_text(
        "\n".join([",".join(["frame", *Segment._fields[:-1]]), *rows, ""])
    )
