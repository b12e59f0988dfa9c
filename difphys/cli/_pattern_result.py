"""A pattern as `result.json` and `solution.npz`. Imports JAX, so the command imports it late."""

from pathlib import Path
from typing import NoReturn

import numpy as np

from difphys.applications.patterns import Controlled
from difphys.cli._run import Run
from difphys.report import patterns as report
from difphys.settings import Named

_FORMAT_VERSION = 1
_POOR_ERROR = 0.05


def finish(run: Run, outcome: Controlled, settings: Named, notes: list[str]) -> NoReturn:
    def write(folder: Path) -> None:
        arrays: Named = {"state": outcome.state[0], "target": outcome.target[0]}
        arrays |= {"second_state": outcome.state[1], "second_target": outcome.target[1]}
        arrays |= {"control_a": outcome.controls[0], "control_b": outcome.controls[1]}
        arrays |= {"times": outcome.system.times, "format_version": _FORMAT_VERSION}
        np.savez(folder / "solution.npz", **arrays)

    result, error = outcome.result, outcome.relative_error
    if not result.converged:
        notes = [
            *notes,
            "The state does not yet satisfy the model's equations with these controls.",
        ]
    elif error > _POOR_ERROR:
        notes = [
            *notes,
            "The state misses the picture's finer detail; a smaller --beta keeps more.",
        ]
    values = {"relative_error": error, "krylov_iterations": outcome.krylov_iterations}
    run.finish(
        title=f"Turing pattern from {settings['images'][-1].name}",
        converged=result.converged,
        message=result.message,
        settings=settings,
        values={**values, "objective": result.objective, "history": result.history},
        summary=report.summary(outcome),
        sections=lambda: report.sections(outcome),
        write_files=write,
        notes=notes,
    )
