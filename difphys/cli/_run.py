"""The beginning and the end that all commands with a result folder share."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

from difphys.cli import _console, _interrupt, _job
from difphys.cli._messages import with_flags
from difphys.settings import Named

if TYPE_CHECKING:
    from difphys.report import Section, Table

REPORT = "report.html"
NOT_CONVERGED = 1


class Run:
    """Checks the destination and sets up JAX and checkpoints; `finish` writes, prints and exits.

        run = Run("frap", out, overwrite, files=["fit.vtu"])
        ...  # read and fit; an `InputError` ends the command with status 2
        run.finish(title=..., converged=..., message=..., settings=..., ...)

    Args:
        command: its name, for `result.json`.
        out, overwrite: the options of those names.
        files: what the command writes besides `result.json` and `report.html`.
        x64: whether to compute in double precision, unless `--precision` is given.
        splits: whether the command can use several devices.

    Attributes:
        devices, precision: what was chosen.
        monitor: for the fit to take as its `progress`.
    """

    def __init__(
        self,
        command: str,
        out: Path,
        overwrite: bool,
        files: Sequence[str],
        *,
        x64: bool = True,
        splits: bool = False,
    ):
        self._command, self._began = command, time.perf_counter()
        job = _job.current()
        with _console.working("Starting"):
            self.devices, self.precision = job.set_up(command, x64, splits)
            from difphys.cli._folder import ResultFolder
            from difphys.cli._resume import keep_checkpoints
            from difphys.io import files_of
            from difphys.optimize import Monitor

            inputs = [file for path in job.inputs() for file in files_of(path)]
            self._folder = ResultFolder(out, overwrite, [REPORT, *files], inputs)
        self.monitor = Monitor(True, keep_checkpoints(job, command, self.precision, out, overwrite))
        self._where = {"device": job.device, "precision": self.precision}

    def finish(
        self,
        *,
        title: str,
        converged: bool,
        message: str,
        settings: Mapping[str, object],
        values: Named,
        summary: "Table",
        sections: Callable[[], Sequence["Section"]],
        write_files: Callable[[Path], None],
        write_meanwhile: bool = False,
        notes: Sequence[str] = (),
        remarks: Sequence[str] = (),
    ) -> NoReturn:
        """Write the whole result or none of it, and exit with status 0 or 1.

        Args:
            title, converged, message: the report's heading and verdict.
            settings: what was asked for, with the defaults filled in.
            values: the command's own keys of `result.json`.
            summary: the main numbers, for the terminal and the top of the report.
            sections: draws the rest of the report.
            write_files: writes the further files into the folder that it is given.
            write_meanwhile: whether it may do so on a thread, while the report is drawn.
            notes: reasons to be careful with the result.
            remarks: last lines for the terminal.
        """
        message = with_flags(message)
        settings = {**settings, **self._where}
        with _console.working("Writing the report"):
            from difphys.cli._result_json import versions, write_result
            from difphys.io import RESULT
            from difphys.optimize import remove_checkpoints
            from difphys.report import Page

            def render() -> str:
                parts = summary, notes, sections(), settings, versions()
                return Page(title, converged, message, *parts).render()

            html = "" if write_meanwhile else render()
            with _interrupt.unwinds(), self._folder.staging() as stage:
                if write_meanwhile:
                    with ThreadPoolExecutor(1) as pool:
                        writing, html = pool.submit(write_files, stage), render()
                    writing.result()
                else:
                    write_files(stage)
                (stage / REPORT).write_text(html, "utf-8", errors="replace")
                written = sorted([RESULT, *(path.name for path in stage.iterdir())])
                seconds = time.perf_counter() - self._began
                outcome = {"converged": converged, "message": message, "seconds": seconds}
                details = {**values, "notes": list(notes), "settings": settings}
                write_result(stage, {"command": self._command, **outcome, **details})
            if self.monitor.checkpoints is not None:
                remove_checkpoints(self.monitor.checkpoints.folder)

        _print_summary(converged, message, summary, notes)
        _console.say(f"Wrote {', '.join(written)} to {self._folder.path} in {seconds:.1f} s.")
        for remark in remarks:
            _console.say(remark)
        raise typer.Exit(0 if converged else NOT_CONVERGED)


def _print_summary(converged: bool, message: str, summary: "Table", notes: Sequence[str]) -> None:
    if converged:
        _console.say(message, "green")
    else:
        _console.complain(message, "yellow")
    _console.say()
    _console.show_table(summary)
    _console.say()
    if summary.caption:
        _console.say(summary.caption)
    for note in notes:
        _console.say(f"Note: {note}", "yellow")
