"""A registration as `result.json` and its files. Imports JAX, so a command imports it late."""

import statistics
from pathlib import Path
from typing import NoReturn

from difphys.applications.registration import Registration, dice, resample, warp_image
from difphys.cli._register_inputs import Inputs
from difphys.cli._run import Run
from difphys.io import write_field, write_image, write_transform
from difphys.report import Section, Table
from difphys.settings import Named

Overlaps = dict[int, tuple[float, float]]  # each label's Dice coefficient, before and after


def finish(run: Run, inputs: Inputs, result: Registration) -> NoReturn:
    fixed, moving = inputs.images["fixed"], inputs.images["moving"]
    overlaps, label_notes = _overlaps(inputs, result)
    files = {note: f"{inputs.paths[role]}: " for note, role in result.subjects.items()}
    notes = [files.get(note, "") + note for note in result.notes]

    def write_files(folder: Path) -> None:
        write_image(folder / "warped.nii.gz", result.warped)
        write_image(folder / "jacobian.nii.gz", result.jacobian)
        write_transform(folder / "affine.mat", result.affine)
        for name in ("displacement", "inverse", "velocity"):
            write_field(folder / f"{name}.nii.gz", *getattr(result, name))

    def sections() -> list[Section]:
        # Matplotlib loads while the files are being written.
        from difphys.report import registration as report

        return report.sections(fixed, moving, result, overlaps)

    values = {
        "mismatch": result.mismatch,
        "jacobian_min": result.jacobian_min,
        "jacobian_max": result.jacobian_max,
        **({"dice": _dice_entry(overlaps)} if overlaps else {}),
        "affine": result.affine,
        "history": result.history,
    }
    run.finish(
        title=f"Registration of {inputs.paths['moving'].name} to {inputs.paths['fixed'].name}",
        converged=result.converged,
        message=result.message,
        settings={**inputs.paths, **result.settings},
        values=values,
        summary=_summary(result, overlaps),
        sections=sections,
        write_files=write_files,
        write_meanwhile=True,
        notes=[*inputs.notes, *notes, *label_notes],
    )


def _overlaps(inputs: Inputs, result: Registration) -> tuple[Overlaps, list[str]]:
    """Dice before and after, counted on the fixed image's grid, and a note on lone labels."""
    if "fixed_labels" not in inputs.images:
        return {}, []
    fixed = resample(inputs.images["fixed_labels"], result.warped, labels=True)
    moving = inputs.images["moving_labels"]
    before = dice(fixed, moving)
    after = dice(fixed, warp_image(moving, result.displacement, labels=True))
    overlaps = {n: (before.get(n, 0.0), after.get(n, 0.0)) for n in sorted(before | after)}
    if any(after.values()):
        return overlaps, []
    return overlaps, ["No label overlaps its counterpart. Do the label maps belong to the images?"]


def _summary(result: Registration, overlaps: Overlaps) -> Table:
    rows = [
        ("Distance", result.settings["distance"]),
        ("Mismatch", f"{result.mismatch:.3g}"),
        ("Jacobian determinant", f"{result.jacobian_min:.3g} to {result.jacobian_max:.3g}"),
    ]
    if overlaps:
        before, after = _means(overlaps)
        rows += [("Mean Dice before", f"{before:.3f}"), ("Mean Dice after", f"{after:.3f}")]
    caption = "The mismatch is the images' squared difference, after over before"
    if result.settings["distance"] in ("mutual-information", "self-similarity"):
        caption += "; it says little if their contrasts differ"
    return Table(("Measure", "Value"), rows, f"{caption}. A positive determinant means no fold.")


def _means(overlaps: Overlaps) -> list[float]:
    return [statistics.fmean(scores) for scores in zip(*overlaps.values(), strict=True)]


def _dice_entry(overlaps: Overlaps) -> Named:
    before, after = _means(overlaps)
    labels = [{"label": n, "before": b, "after": a} for n, (b, a) in overlaps.items()]
    return {"before": before, "after": after, "labels": labels}
