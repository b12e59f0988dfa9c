"""`difphys pattern`."""

import enum
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from difphys.cli import _console
from difphys.cli._memory import collect_rarely, keep_freed_memory
from difphys.cli._options import MaxSteps, Out, Overwrite, positive_option
from difphys.cli._run import Run
from difphys.errors import InputError
from difphys.settings import Named

if TYPE_CHECKING:
    from difphys.cli._pattern_inputs import Box


class ModelName(enum.StrEnum):
    GIERER_MEINHARDT = "gierer-meinhardt"
    SCHNAKENBERG = "schnakenberg"


_IMAGES = typer.Argument(
    metavar="IMAGE...",
    help="A PNG, JPEG, WebP or TIFF picture, or several to pass through in turn.",
)
_MODEL = typer.Option(help="The reaction-diffusion system.")
_CROP = typer.Option(
    metavar="LEFT,TOP,RIGHT,BOTTOM",
    help="Use only this box, in pixels from the top left corner of the upright picture. RIGHT and "
    "BOTTOM are the first column and row that are left out.",
)
_INVERT = typer.Option("--invert", help="Take dark, not bright, for a high concentration.")
_RESOLUTION = positive_option(
    "N",
    "The nodes along the longer side; by default about 128 x 128 in all, at most one per pixel.",
)
_TIME_STEPS = positive_option("N", "The number of time steps.")
_BETA = positive_option(
    "W",
    "The weight of the regularization, without units: the controls' cost nu, beside a weight of "
    "100 on the target. Finer detail needs less; by default it is chosen from the picture.",
)


def pattern(
    paths: Annotated[list[Path], _IMAGES],
    model: Annotated[ModelName, _MODEL] = ModelName.GIERER_MEINHARDT,
    crop: Annotated[str | None, _CROP] = None,
    invert: Annotated[bool, _INVERT] = False,
    resolution: Annotated[int | None, _RESOLUTION] = None,
    time_steps: Annotated[int, _TIME_STEPS] = 20,
    beta: Annotated[float | None, _BETA] = None,
    max_steps: MaxSteps = None,
    out: Out = Path("results"),
    overwrite: Overwrite = False,
) -> None:
    """Find the controls that make a Turing system grow a picture.

    The first species starts uniform, at 1, and is steered to the picture's gray values, scaled to
    run from 1 to 2. Lengths are in units of the picture's longer side, and time runs from 0 to 1.

    \b
    Examples:
      difphys pattern jaguar.jpg --crop 280,85,408,213 --out coat
      difphys pattern young.png adult.png --model schnakenberg --resolution 64
    """
    box = None if crop is None else _parse_box(crop)
    if len(paths) > time_steps:
        raise InputError(f"{len(paths)} pictures need at least as many --time-steps.")
    keep_freed_memory()
    collect_rarely()
    run = Run("pattern", out, overwrite, ["solution.npz"])
    with _console.working("Reading"):
        from difphys.applications import patterns
        from difphys.applications.patterns import default_kinetics
        from difphys.cli._pattern_inputs import read_inputs
        from difphys.cli._pattern_result import finish
        from difphys.io import blaming
        from difphys.optimize import AllAtOnce

        pictures, notes = read_inputs(paths, box, invert)

    kinetics = patterns.schnakenberg() if model is ModelName.SCHNAKENBERG else default_kinetics()
    method = AllAtOnce() if max_steps is None else AllAtOnce(max_steps=max_steps)
    options: Named = {"resolution": resolution, "num_steps": time_steps, "cost": beta}
    with blaming(paths[-1], "read"):
        outcome = patterns.from_pictures(
            pictures, kinetics, method=method, progress=run.monitor, **options
        )
    settings: Named = {"images": paths, "model": model.value, "crop": box}
    settings |= {
        "invert": invert,
        "resolution": max(outcome.system.shape),
        "time_steps": time_steps,
    }
    settings |= {"beta": outcome.cost, "max_steps": method.max_steps}
    finish(run, outcome, settings, notes)


def _parse_box(text: str) -> "Box":
    parts = re.split(r"[\s,;]+", text.strip())
    if len(parts) == 4 and all(part.isdecimal() for part in parts):
        left, top, right, bottom = map(int, parts)
        if left < right and top < bottom:
            return left, top, right, bottom
    raise InputError(
        f"--crop takes LEFT,TOP,RIGHT,BOTTOM in whole pixels, with LEFT below RIGHT and TOP below "
        f"BOTTOM, as in 10,20,110,120; not '{text}'."
    )
