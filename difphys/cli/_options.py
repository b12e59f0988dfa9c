"""Options that mean the same in every command."""

import enum
import math
from pathlib import Path
from typing import Annotated

import typer


class Derivatives(enum.StrEnum):
    AUTODIFF = "autodiff"
    ADJOINT = "adjoint"


class _Precision(enum.StrEnum):
    SINGLE = "single"
    DOUBLE = "double"


def positive(value: float | None) -> float | None:
    """An option's callback. Typer's own `min` would let zero, NaN and infinity pass."""
    if value is not None and not (0 < value < math.inf):
        raise typer.BadParameter(f"it must be a positive number, not {value:g}.")
    return value


def plain_option(metavar: str, description: str) -> object:
    return typer.Option(metavar=metavar, help=description)


def file_option(description: str) -> object:
    return plain_option("FILE", description)


def positive_option(metavar: str, description: str) -> object:
    return typer.Option(metavar=metavar, callback=positive, help=description)


Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an earlier result in that folder.")
]
MaxSteps = Annotated[int | None, positive_option("N", "Give up after this many steps.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="The seed of the random numbers.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on from the checkpoints of a run that was stopped.")
]
Device = Annotated[
    str | None,
    typer.Option(
        metavar="KIND[:N]",
        help="cpu, gpu or tpu; by default JAX's choice. register and tumor can be split over N.",
    ),
]
Precision = Annotated[
    _Precision | None,
    typer.Option(help="By default single for register, warp, tumor and cardiac, else double."),
]
