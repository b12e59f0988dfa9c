"""What `difphys tumor` reads and writes. Imports JAX, so the command imports it late."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NoReturn

from difphys._errors import ConvergenceWarning, InputError
from difphys.applications import tumor
from difphys.cli._messages import in_users_words, with_flags
from difphys.cli._run import Run
from difphys.io import read_image, write_image
from difphys.io._pictures import EXTENSIONS as PICTURES
from difphys.io._volumes import read_channels
from difphys.report import _tumor as report
from difphys.report._page import DISCLAIMER


@dataclasses.dataclass(frozen=True)
class Files:
    segmentation: Path
    tissue: list[Path]
    second: Path | None
    anisotropy: Path | None
    direction: Path | None
    direction_frame: Literal["fsl", "world"]
    notes: list[str] = dataclasses.field(default_factory=list)

    def read(self) -> dict[str, Any]:
        """The images among the arguments of `tumor.fit`."""
        images: dict[str, Any] = {"segmentation": self._one(self.segmentation)}
        images["tissue"] = [image for path in self.tissue for image in read_channels(path)]
        images["second"] = self.second and self._one(self.second)
        if self.anisotropy and self.direction:
            maps = self._one(self.anisotropy), read_channels(self.direction)
            images["fibers"] = tumor.Fibers(*maps, self.direction_frame)
        return images

    def _one(self, path: Path) -> Any:
        if path.suffix.lower() in PICTURES:
            raise InputError(f"{path}: A picture has no size in millimeters. Save it as NIfTI.")
        image = read_image(path)
        self.notes.extend(f"{path}: {note}" for note in image.notes)
        return image

    def fit(self, images: Mapping[str, Any], labels: dict, settings: dict) -> tumor.Fit:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # the verdict says it
                return tumor.fit(**images, labels=tumor.Labels(**labels), progress=True, **settings)
        except InputError as error:
            raise in_users_words(error, self._roles()) from error

    def _roles(self) -> dict[str, object]:
        return {
            "segmentation": self.segmentation,
            "second scan": self.second,
            "tissue map": ", ".join(map(str, self.tissue)),
            "anisotropy map": self.anisotropy,
            "direction map": self.direction,
        }


def finish(run: Run, files: Files, fit: tumor.Fit, settings: Mapping[str, Any]) -> NoReturn:
    def write_files(folder: Path) -> None:
        for name in fit.names:
            write_image(folder / f"{name}.nii.gz", fit.image(name))

    def flat(estimates: Mapping[str, tuple[float, float]]) -> dict[str, float]:
        return {
            name + suffix: number
            for name, pair in estimates.items()
            for suffix, number in zip(("", "_std"), pair, strict=True)
        }

    start = {
        "seeds": [seed._asdict() | {"width": fit.settings.seed_width} for seed in fit.seeds],
        "initial_mass_fraction": fit.initial_mass_fraction,
    }
    values = {
        "dice": fit.dice,
        "parameters": flat(fit.parameters) | start,
        "volumes": flat(fit.volumes),
        "origins": [origin._asdict() for origin in fit.origins],
        "outline_error": fit.outline_error,
        "tissue": fit.tissue,
        "history": fit.results[-1].history,
    }
    paths = {name: value for name, value in vars(files).items() if name != "notes"}
    run.finish(
        title=f"Tumor growth fitted to {files.segmentation.name}",
        converged=fit.converged,
        message=fit.message,
        settings={**paths, **settings, **dataclasses.asdict(fit.settings)},
        values=values,
        summary=report.summary(fit),
        sections=lambda: report.sections(fit),
        write_files=write_files,
        write_meanwhile=True,
        notes=[DISCLAIMER, *files.notes, *map(with_flags, fit.notes)],
    )
