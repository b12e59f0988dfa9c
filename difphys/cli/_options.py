"""Options that mean the same in every command."""

import enum
import math
from pathlib import Path
from typing import Annotated, Any

import typer


class Derivatives(enum.StrEnum):
    AUTODIFF = "autodiff"
    ADJOINT = "adjoint"


def positive(value: float | None) -> float | None:
    """An option's callback. Typer's own `min` would let zero, NaN and infinity pass."""
    if value is not None and not (0 < value < math.inf):
        raise typer.BadParameter(f"it must be a positive number, not {value:g}.")
    return value


def positive_option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, callback=positive, help=description)


Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an earlier result in that folder.")
]
MaxSteps = Annotated[int | None, positive_option("N", "Give up after this many steps.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="The seed of the random numbers.")]
