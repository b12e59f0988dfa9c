"""Options that mean the same in every command."""

import enum
import math
from pathlib import Path
from typing import Annotated

import typer


class Derivatives(enum.StrEnum):
    AUTODIFF = "autodiff"
    ADJOINT = "adjoint"


def positive(value: float | None) -> float | None:
    """An option's callback. Typer's own `min` would let zero, NaN and infinity pass."""
    if value is not None and not (math.isfinite(value) and value > 0):
        raise typer.BadParameter(f"it must be a positive number, not {value:g}.")
    return value


Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an earlier result in that folder.")
]
MaxSteps = Annotated[
    int | None,
    typer.Option(metavar="N", callback=positive, help="Give up after this many steps."),
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="The seed of the random numbers.")]
