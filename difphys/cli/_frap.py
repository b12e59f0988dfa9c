"""`difphys frap`."""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from difphys._errors import InputError
from difphys.cli import _console
from difphys.cli._frap_flags import parse_tensors, parse_ties, parse_times
from difphys.cli._jax import skip_optimization
from difphys.cli._options import Derivatives, MaxSteps, Out, Overwrite, positive
from difphys.cli._run import Run

if TYPE_CHECKING:
    from difphys.optimize._method import Method

_PROXIMAL = 1e-5  # as in the paper that BlockKKT comes from
_SMALL = 50_000  # nodes times frames times regions, up to which compiling outweighs computing


class TimeStepping(enum.StrEnum):
    EXACT = "exact"
    BACKWARD_EULER = "backward-euler"


class MethodName(enum.StrEnum):
    GAUSS_NEWTON = "gauss-newton"
    NEWTON = "newton"
    BLOCK_KKT = "block-kkt"


def _number(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, callback=positive, help=description)


_MESH = typer.Argument(metavar="MESH", help="A .vtu, .vtk, .msh or other file that meshio reads.")
_DT = _number("S", "The seconds between frames.")
_TIMES = typer.Option(metavar="T0,T1,...", help="Instead of --dt: each frame's time in seconds.")
_STEPPING = typer.Option(help="backward-euler takes one step per frame, which biases real data.")
_TENSOR = typer.Option(
    metavar="LABEL[:ANGLE[:ELEVATION]]",
    help="Fit a tensor in this region. Give its axis if known: in degrees from x towards y, and in "
    "3D from that plane towards z. Can be repeated.",
)
_TIE = typer.Option(
    metavar="LABEL,LABEL...", help="These regions share their coefficients. Can be repeated."
)
_START = _number("D", "The diffusivity to start from, in um^2/s; by default about 10.")
_NOISE = _number("SIGMA", "The noise's standard deviation in the frames' units; else estimated.")
_METHOD = typer.Option(help="The optimization method.")
_DERIVATIVES = typer.Option(help="The gradient by autodiff, or by the hand-derived adjoint.")


def frap(
    path: Annotated[Path, _MESH],
    dt: Annotated[float | None, _DT] = None,
    times: Annotated[str | None, _TIMES] = None,
    time_stepping: Annotated[TimeStepping, _STEPPING] = TimeStepping.EXACT,
    tensor: Annotated[list[str] | None, _TENSOR] = None,
    tie: Annotated[list[str] | None, _TIE] = None,
    start: Annotated[float | None, _START] = None,
    noise: Annotated[float | None, _NOISE] = None,
    method: Annotated[MethodName, _METHOD] = MethodName.GAUSS_NEWTON,
    derivatives: Annotated[Derivatives, _DERIVATIVES] = Derivatives.AUTODIFF,
    max_steps: MaxSteps = None,
    out: Out = Path("results"),
    overwrite: Overwrite = False,
) -> None:
    """Estimate diffusivities from a FRAP series on a mesh.

    MESH holds the frames as point arrays frame_00, frame_01, ..., from the first one after the
    bleach, and the regions as a cell array named region or as physical groups. Its coordinates are
    taken as micrometers, so diffusivities are in um^2/s. A LABEL is a region's number or its name.

    \b
    Examples:
      difphys frap cell.vtu --dt 0.5 --out fit
      difphys frap cell.msh --times 0,1,2,5 --tensor fiber:30 --tie 3,4 --out fit
    """
    options = _timing(dt, times) | {"start": start, "noise": noise}
    options |= {"time_stepping": time_stepping.value, "derivatives": derivatives.value}
    run = Run("frap", out, overwrite, ["fit.vtu"])
    with _console.working(f"Reading {path}"):
        from difphys.applications.frap import fit
        from difphys.cli._frap_result import finish
        from difphys.io import read_frames
        from difphys.io._files import blaming

        mesh, frames = read_frames(path)

    options |= {"tensors": parse_tensors(tensor or (), mesh), "ties": parse_ties(tie or (), mesh)}
    skip_optimization(frames.size * len(mesh.labels) <= _SMALL)
    optimizer = _build(method, max_steps)
    with blaming(path, "read"):
        outcome = fit(mesh, frames, method=optimizer, progress=True, **options)
    settings = {"mesh": path, **options, "method": method.value, "max_steps": optimizer.max_steps}
    settings["start"] = float(outcome.experiment.start(start)[0])
    finish(run, outcome, f"FRAP fit of {path.name}", settings)


def _timing(dt: float | None, times: str | None) -> dict[str, Any]:
    if dt is None and times is None:
        raise InputError("Give the seconds between frames with --dt, or their times with --times.")
    if dt is not None and times is not None:
        raise InputError("Give either --dt or --times, not both.")
    return {"dt": dt, "times": None if times is None else parse_times(times)}


def _build(name: MethodName, max_steps: int | None) -> "Method":
    from difphys.optimize._block_kkt import BlockKKT
    from difphys.optimize._newton import GaussNewton, Newton

    limit: dict[str, Any] = {} if max_steps is None else {"max_steps": max_steps}
    if name is MethodName.BLOCK_KKT:
        return BlockKKT(proximal=_PROXIMAL, **limit)
    return Newton(**limit) if name is MethodName.NEWTON else GaussNewton(**limit)
