"""`difphys tumor`. Names and dates may identify the patient, so no result holds them."""

import datetime
import enum
import re
from pathlib import Path
from typing import Annotated

import typer

from difphys.cli import _console, _job
from difphys.cli._jax import skip_optimization
from difphys.cli._memory import collect_rarely, keep_freed_memory
from difphys.cli._options import MaxSteps, Out, Overwrite, plain_option, positive_option
from difphys.cli._run import Run
from difphys.errors import InputError


class Frame(enum.StrEnum):
    FSL = "fsl"
    WORLD = "world"


_SEGMENTATION = typer.Argument(metavar="SEGMENTATION", help="A label map of the tumor.")
_TISSUE = plain_option(
    "FILE",
    "Labels of the tissue, or probabilities (give it twice, for gray and white matter), on any "
    "grid in the same world.",
)
_SECOND = plain_option("FILE", "A later segmentation, registered to the first.")
_DATE = plain_option("YYYY-MM-DD", "The date of the first scan.")
_SECOND_DATE = plain_option("YYYY-MM-DD", "The date of the second scan.")
_INTERVAL = plain_option("DAYS", "The days between the scans, in place of their dates.")
_AGE = positive_option(
    "DAYS", "With one scan: the tumor's assumed age in days, to get daily rates."
)
_FORECAST = positive_option("DAYS", "How many days to look beyond the last scan; by default 90.")
_CORE = plain_option("N,N", "The labels of the core; by default 1,3,4.")
_EDEMA = plain_option("N,N", "The labels of edema; by default 2.")
_GRAY = plain_option("N,N", "The labels of gray matter, or the number of its probability map.")
_WHITE = plain_option("N,N", "The same for white matter.")
_FLUID = plain_option("N,N", "The labels of fluid.")
_IGNORE = plain_option("N,N", "Labels of the segmentation that mean nothing here.")
_ANISOTROPY = plain_option("FILE", "Fractional anisotropy from diffusion imaging.")
_DIRECTION = plain_option("FILE", "The first eigenvector, on the same grid.")
_FRAME = typer.Option(help="The eigenvector's axes: the voxels', as FSL has them, or RAS.")
_EDEMA_LEVEL = positive_option(
    "C", "The density at the edema's outline, as a share of the capacity; by default 0.2."
)
_CORE_LEVEL = positive_option("C", "The same share at the core's outline; by default 0.7.")
_SEEDS = positive_option("N", "The most Gaussians that the tumor grows from; by default 20.")
_WIDTH = positive_option("MM", "Their standard deviation in millimeters; by default at most 4.")
_CELLS = positive_option("N", "The most cells of the finest grid; by default 250,000.")


def tumor(
    segmentation: Annotated[Path, _SEGMENTATION],
    out: Out = Path("results"),
    overwrite: Overwrite = False,
    tissue: Annotated[list[Path] | None, _TISSUE] = None,
    second: Annotated[Path | None, _SECOND] = None,
    date: Annotated[str | None, _DATE] = None,
    second_date: Annotated[str | None, _SECOND_DATE] = None,
    interval: Annotated[float | None, _INTERVAL] = None,
    age: Annotated[float | None, _AGE] = None,
    forecast: Annotated[float | None, _FORECAST] = None,
    core: Annotated[str | None, _CORE] = None,
    edema: Annotated[str | None, _EDEMA] = None,
    gray: Annotated[str | None, _GRAY] = None,
    white: Annotated[str | None, _WHITE] = None,
    fluid: Annotated[str | None, _FLUID] = None,
    ignore: Annotated[str | None, _IGNORE] = None,
    anisotropy: Annotated[Path | None, _ANISOTROPY] = None,
    direction: Annotated[Path | None, _DIRECTION] = None,
    direction_frame: Annotated[Frame, _FRAME] = Frame.FSL,
    edema_threshold: Annotated[float | None, _EDEMA_LEVEL] = None,
    core_threshold: Annotated[float | None, _CORE_LEVEL] = None,
    max_seeds: Annotated[int | None, _SEEDS] = None,
    seed_width: Annotated[float | None, _WIDTH] = None,
    max_cells: Annotated[int | None, _CELLS] = None,
    max_steps: MaxSteps = None,
) -> None:
    """Grow a brain tumor that matches a segmentation.

    Estimates the density of tumor cells beyond the visible tumor, and where it began, in
    millimeters. Two dated scans also give rates per day and a forecast. Research software, not for
    clinical decisions.

    \b
    Examples:
      difphys tumor seg.nii.gz --tissue atlas.nii.gz --out fit
      difphys tumor may.nii.gz --date 2024-05-02 --second july.nii.gz --second-date 2024-07-11
    """
    if (anisotropy is None) != (direction is None):
        raise InputError("Give both --anisotropy and --direction, or neither.")
    texts = {"core": core, "edema": edema, "gray": gray, "white": white}
    texts |= {"fluid": fluid, "ignore": ignore}
    labels = {name: _numbers(name, text) for name, text in texts.items() if text is not None}
    options = {"interval": _days_between(second, date, second_date, interval), "age": age}
    options |= {"edema_threshold": edema_threshold, "core_threshold": core_threshold}
    options |= {"forecast": forecast, "max_seeds": max_seeds, "seed_width": seed_width}
    options |= {"max_cells": max_cells, "max_steps": max_steps}
    maps = ["density", *["second"] * bool(second), *["forecast"] * bool(second or age)]
    files = [f"{name}{suffix}.nii.gz" for name in maps for suffix in ("", "_std")]

    _job.current().arguments["days_between_scans"] = options["interval"]
    collect_rarely()
    keep_freed_memory()
    run = Run("tumor", out, overwrite, ["initial.nii.gz", *files], x64=False, splits=True)
    with _console.working("Reading the images"):
        from difphys.cli._tumor_files import Files, finish

        given = Files(
            segmentation, tissue or [], second, anisotropy, direction, direction_frame.value
        )
        images = given.read()
    skip_optimization(images["segmentation"].dim == 2)
    chosen = {**options, "devices": run.devices, "precision": run.precision}
    settings = {name: value for name, value in chosen.items() if value is not None}
    result = given.fit(images, labels, settings | {"progress": run.monitor})
    finish(run, given, result, {"labels": labels})


def _numbers(name: str, text: str) -> tuple[int, ...]:
    parts = [part for part in re.split(r"[\s,;]+", text) if part]
    if not all(re.fullmatch(r"-?[0-9]{1,9}", part) and int(part) for part in parts):
        raise InputError(f"--{name} takes whole numbers other than 0, as in 1,4, not {text!r}.")
    return tuple(map(int, parts))


def _days_between(
    second: Path | None, first_date: str | None, second_date: str | None, interval: float | None
) -> float | None:
    if second is None:
        if second_date is not None or interval is not None:
            raise InputError("--second-date and --interval need a second scan, given by --second.")
        if first_date is not None:
            _date("--date", first_date)
        return None
    if interval is not None and first_date is None and second_date is None:
        days, when = interval, f"--interval is {interval:g} days"
    elif interval is None and first_date is not None and second_date is not None:
        start, end = _date("--date", first_date), _date("--second-date", second_date)
        days, when = (end - start).days, f"it is dated {end} and the first {start}"
    else:
        raise InputError(f"{second}: Give either both --date and --second-date, or --interval.")
    if not days > 0:
        raise InputError(f"{second}: The second scan must be later than the first, but {when}.")
    return float(days)


def _date(flag: str, text: str) -> datetime.date:
    """Only with the year first, since the order of day and month would be a guess."""
    parts = re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)", text.strip())
    if parts is None:
        raise InputError(
            f"{flag} must be a date with the year first, as in 2024-05-31, not {text!r}."
        )
    try:
        return datetime.date(*(int(part) for part in parts.groups() if part))
    except ValueError as error:
        raise InputError(f"{flag} {text} is not a date: {error}.") from None
