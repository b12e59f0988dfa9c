"""The list of commands, and the one place where failures become exit statuses."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from difphys.cli import _console, _interrupt
from difphys.cli._cardiac import cardiac
from difphys.cli._chemokine import chemokine
from difphys.cli._compare import compare
from difphys.cli._demo import demo
from difphys.cli._frap import frap
from difphys.cli._job import as_job
from difphys.cli._pattern import pattern
from difphys.cli._register import register
from difphys.cli._tumor import tumor
from difphys.cli._warp import warp
from difphys.errors import ConvergenceWarning, InputError

BAD_INPUT = 2

# Plain help: Rich would read the brackets in `LABEL[:ANGLE]` and in users' arguments as markup.
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    no_args_is_help=True,
)
app.command()(as_job(cardiac))
app.command()(as_job(chemokine))
app.command()(as_job(compare, resumable=False))
app.command()(as_job(demo))
app.command()(as_job(frap))
app.command()(as_job(pattern))
app.command()(as_job(register))
app.command()(as_job(tumor))
app.command()(as_job(warp, resumable=False))


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        _console.say(f"difphys {metadata.version('difphys')}")
        raise typer.Exit


@app.callback()
def _difphys(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit physical models to data. Each fit writes result.json and report.html to a folder.

    Exit status: 0 converged, 1 not converged (results are still written), 2 bad input or usage.

    \b
    Example, with seconds between frames and diffusivities in um^2/s:
      difphys demo
      difphys frap demo/cell.vtu --dt 0.5 --out fit
    """


def main(args: Sequence[str] | None = None) -> None:
    """Run the command in `args`, by default the process's, and exit with its status."""
    with _interrupt.ends_process(), warnings.catch_warnings():
        # The summary says the same, without a line of source code.
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            app(args, prog_name="difphys")
        except InputError as error:
            _console.complain(f"Error: {error}")
            sys.exit(BAD_INPUT)
