"""A command's checkpoints: in a folder beside its results, until those are written."""

import warnings
from pathlib import Path
from typing import Any

from difphys.cli import _console, _interrupt
from difphys.cli._job import Job
from difphys.optimize import Checkpoints, checkpoint_files

_FOLDER = "checkpoint"


def keep_checkpoints(
    job: Job, command: str, precision: str, out: Path, overwrite: bool
) -> Checkpoints | None:
    """None for a command that keeps none."""
    folder = out / _FOLDER
    if job.resume is None:
        return None
    checkpoints = Checkpoints(
        folder,
        lambda: {"the command": command, "precision": precision, **job.identity()},
        job.resume,
        flags=("--resume", "pass --overwrite"),
        replace=overwrite and not job.resume,
    )

    def save() -> str:
        checkpoints.flush()
        saved = f"Stopped. The best point so far is in {folder}; add --resume to go on from it.\n"
        return saved if checkpoint_files(folder) else ""

    def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if "checkpoint" in str(message):
            _console.complain(f"Warning: {message}", "yellow")
        else:
            usual(message, category, *rest)

    if job.resume:
        found = bool(checkpoint_files(folder))
        _console.say(f"Going on from {folder}." if found else f"{folder} is empty; starting anew.")
    job.cleanup.enter_context(warnings.catch_warnings())
    usual, warnings.showwarning = warnings.showwarning, show  # type: ignore[assignment]
    job.cleanup.enter_context(_interrupt.before_leaving(save))
    return checkpoints
