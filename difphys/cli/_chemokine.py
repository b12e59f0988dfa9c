"""`difphys chemokine`."""

from pathlib import Path
from typing import Annotated

import typer

from difphys.cli import _console
from difphys.cli._options import MaxSteps, Out, Overwrite, Seed, positive_option
from difphys.cli._run import Run
from difphys.errors import InputError

_MAX_STARTS = 1000
_MAX_STEPS = 200

_IMAGE = typer.Argument(metavar="IMAGE", help="One channel of fluorescence: TIFF, PNG or NIfTI.")
_SOURCES = typer.Option(metavar="MASK", help="An image of the same size, zero outside the vessels.")
_PIXEL_SIZE = positive_option("UM", "Micrometers per pixel. Required.")
_SATURATION = positive_option(
    "LEVEL", "The camera's largest value, in the image's units; by default it is recognized."
)
_STARTS = typer.Option(metavar="N", min=1, max=_MAX_STARTS, help="How many starts to fit from.")


def chemokine(
    path: Annotated[Path, _IMAGE],
    sources: Annotated[Path, _SOURCES],
    pixel_size: Annotated[float | None, _PIXEL_SIZE] = None,
    saturation: Annotated[float | None, _SATURATION] = None,
    starts: Annotated[int, _STARTS] = 20,
    seed: Seed = 0,
    max_steps: MaxSteps = None,
    out: Out = Path("results"),
    overwrite: Overwrite = False,
) -> None:
    """Fit a chemokine's steady gradient around vessels.

    The chemokine is produced in the vessels, diffuses, decays and binds to sugars, where IMAGE
    shows it. The fit gives the decay length, in micrometers, and five parameters, with 95 %
    intervals. Intensities may have any unit. Pixels that are zero, negative or saturated are left
    out.

    \b
    Example:
      difphys chemokine ccl21.tif --sources vessels.png --pixel-size 0.8 --out fit
    """
    if pixel_size is None:
        raise InputError(
            "The pixel size is missing: give it in micrometers with --pixel-size. "
            "It is not read from the image, whose tags are too often wrong."
        )
    run = Run("chemokine", out, overwrite, ["fit.tif"])
    with _console.working(f"Reading {path}"):
        from difphys.applications.chemokine import fit
        from difphys.cli._chemokine_inputs import read_inputs
        from difphys.cli._chemokine_result import finish

        image, mask, notes = read_inputs(path, sources, saturation)

    steps = max_steps or _MAX_STEPS
    outcome = fit(
        image,
        mask,
        pixel_size,
        saturation=saturation,
        num_starts=starts,
        seed=seed,
        max_steps=steps,
        progress=run.monitor,
    )
    settings = {"image": path, "sources": sources, "pixel_size": pixel_size}
    settings |= {"saturation": saturation, "starts": starts, "seed": seed, "max_steps": steps}
    finish(run, outcome, settings, notes)
