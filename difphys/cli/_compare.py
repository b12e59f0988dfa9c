"""`difphys compare`."""

import contextlib
import dataclasses
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from difphys.cli import _console
from difphys.cli._options import Out, Overwrite, Seed
from difphys.cli._run import Run
from difphys.errors import InputError

if TYPE_CHECKING:
    from difphys.core import Problem

_DEFAULT_SIZE = 32

_CASE = typer.Argument(
    metavar="CASE",
    help="frap, patterns, registration, tumor or chemokine; or your own FILE.py.",
)
_SIZE = typer.Option(
    metavar="N", help=f"Cells along each side of a built-in case; by default {_DEFAULT_SIZE}."
)
_HESSIAN = typer.Option(help="Measure the Hessian's symmetry, which takes the longest to compile.")


def compare(
    case: Annotated[str, _CASE] = "chemokine",
    size: Annotated[int | None, _SIZE] = None,
    hessian: Annotated[bool, _HESSIAN] = True,
    seed: Seed = 0,
    out: Out = Path("results"),
    overwrite: Overwrite = False,
) -> None:
    """Compare autodiff, a hand-derived adjoint and finite differences.

    Gives their relative differences, Taylor slopes, times in seconds and memory in bytes. The exit
    status is 0 if they agree and 1 if not.

    FILE.py is run as Python, and must define `problem`, a difphys.Problem with or without an
    Adjoint, and `m`, the parameters at which to compare.

    \b
    Examples:
      difphys compare tumor --size 64 --out tumor
      difphys compare my_problem.py --out mine
    """
    own = case.lower().endswith(".py")
    if own and size is not None:
        raise InputError(f"--size is for the built-in cases; {case} sets its own.")
    run = Run("compare", out, overwrite, [])
    from difphys.core import compare_gradients
    from difphys.report.comparison import sections, summary

    size = _DEFAULT_SIZE if size is None else size
    with _running(Path(case)) if own else contextlib.nullcontext():
        problem, m = _from_file(Path(case)) if own else _built_in(case, size)
        with _console.working("Compiling and comparing"):
            found = compare_gradients(problem, m, hessian=hessian, seed=seed)
    run.finish(
        title=f"Gradients of {Path(case).name}" if own else f"Gradients of the {case} example",
        converged=found.agrees,
        message=found.message,
        settings={"case": case, "size": None if own else size, "hessian": hessian, "seed": seed},
        values=dataclasses.asdict(found),
        summary=summary(found),
        sections=lambda: sections(found),
        write_files=lambda folder: None,
    )


def _built_in(name: str, size: int) -> tuple["Problem", object]:
    from difphys.applications.examples import EXAMPLES, example_problem

    if name not in EXAMPLES:
        raise InputError(f"{name}: Give one of {', '.join(EXAMPLES)}, or a file that ends in .py.")
    with _console.working("Building the problem"):
        return example_problem(name, size)


def _from_file(path: Path) -> tuple["Problem", object]:
    from difphys.core import Problem
    from difphys.io import check_input_file

    check_input_file(path)
    names = runpy.run_path(str(path))
    if missing := [f"`{name}`" for name in ("problem", "m") if name not in names]:
        raise InputError(
            f"It does not define {' or '.join(missing)}. Set `problem` to a difphys.Problem and "
            "`m` to its parameters, outside any function or `__main__` block."
        )
    if not isinstance(names["problem"], Problem):
        kind = type(names["problem"]).__name__
        raise InputError(f"`problem` must be a difphys.Problem, not a {kind}.")
    return names["problem"], names["m"]


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    """Lets a file import its neighbors, and blames it for all that goes wrong: its functions run
    only when they are traced, long after it was read."""
    earlier = sys.path[:], sys.argv
    sys.path.insert(0, str(path.absolute().parent))
    sys.argv = [str(path)]
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{place}: {kind}{cause}".removesuffix(": ")) from error
    finally:
        sys.path[:], sys.argv = earlier
