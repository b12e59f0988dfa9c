"""A chemokine fit as `result.json` and `fit.tif`. Imports JAX, so it is imported late."""

from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from difphys.applications.chemokine import Fit
from difphys.cli._run import Run
from difphys.grid import Image
from difphys.io import write_image
from difphys.report import chemokine as report
from difphys.settings import Named

_UNITS = {"diffusivity": "um^2", "decay_length": "um", "binding": "image", "background": "image"}


def finish(run: Run, fit: Fit, settings: Named, notes: Sequence[str]) -> NoReturn:
    def write_files(folder: Path) -> None:
        write_image(folder / "fit.tif", Image(fit.predicted.T.astype(np.float32), np.eye(3)))

    values = {
        "parameters": fit.parameters,
        "intervals": fit.intervals,
        "identifiable": {name: fit.profile[name].identifiable for name in fit.parameters},
        "level": fit.profile.level,
        "decay_length": fit.decay_length,
        "decay_length_interval": fit.decay_length_interval,
        "units": _UNITS,
        "used_pixels": int(fit.pixels.used.sum()),
        "excluded_pixels": fit.pixels.excluded,
        "starts": {
            "objectives": fit.search.objectives,
            "converged": [result.converged for result in fit.search.results],
            "reached_best": fit.search.reached_best,
        },
    }
    run.finish(
        title=f"Chemokine gradient in {settings['image'].name}",
        converged=fit.converged,
        message=fit.message,
        settings=settings,
        values=values,
        summary=report.summary(fit),
        sections=lambda: report.sections(fit),
        write_files=write_files,
        notes=[*notes, *fit.notes],
    )
