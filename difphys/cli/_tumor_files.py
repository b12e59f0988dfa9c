"""What `difphys tumor` reads and writes. Imports JAX, so the command imports it late."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NoReturn

from difphys.applications import tumor
from difphys.cli._given import digest
from difphys.cli._messages import naming, with_flags
from difphys.cli._run import Run
from difphys.errors import ConvergenceWarning, InputError
from difphys.grid import Image
from difphys.io import PICTURE_EXTENSIONS, read_channels, read_image, write_image
from difphys.report import DISCLAIMER
from difphys.report import tumor as report
from difphys.settings import Named


@dataclasses.dataclass(frozen=True)
class Files:
    segmentation: Path
    tissue: list[Path]
    second: Path | None
    anisotropy: Path | None
    direction: Path | None
    direction_frame: Literal["fsl", "world"]
    notes: list[str] = dataclasses.field(default_factory=list)

    def read(self) -> Named:
        """The images among the arguments of `tumor.fit`."""
        images: Named = {"segmentation": self._read("Segmentation", self.segmentation)[0]}
        tissues = (self._read("Tissue", path, several=True) for path in self.tissue)
        images["tissue"] = [image for channels in tissues for image in channels]
        images["second"] = self.second and self._read("Second scan", self.second)[0]
        if self.anisotropy and self.direction:
            (anisotropy,) = self._read("Anisotropy", self.anisotropy)
            direction = self._read("Direction", self.direction, several=True)
            images["fibers"] = tumor.Fibers(anisotropy, direction, self.direction_frame)
        return images

    def _read(self, role: str, path: Path, several: bool = False) -> list[Image]:
        if path.suffix.lower() in PICTURE_EXTENSIONS:
            raise InputError(f"{path}: A picture has no size in millimeters. Save it as NIfTI.")
        images = read_channels(path) if several else [read_image(path)]
        self.notes.extend(f"{role}: {note}" for note in images[0].notes)
        return images

    def digests(self) -> Named:
        paths = {name: value for name, value in vars(self).items() if isinstance(value, Path)}
        found: Named = {name: digest([path]) for name, path in paths.items()}
        return found | ({"tissue": [digest([path]) for path in self.tissue]} if self.tissue else {})

    def fit(self, images: Named, labels: dict, settings: dict) -> tumor.Fit:
        files = {
            "segmentation": self.segmentation,
            "second": self.second,
            "tissue": ", ".join(map(str, self.tissue)),
            "fibers.anisotropy": self.anisotropy,
            "fibers.direction": self.direction,
        }
        with naming(files), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the verdict says it
            return tumor.fit(**images, labels=tumor.Labels(**labels), **settings)


def finish(run: Run, files: Files, fit: tumor.Fit, settings: Named) -> NoReturn:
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
        "segmented_volumes": fit.segmented_volumes,
        "origins": [origin._asdict() for origin in fit.origins],
        "outline_error": fit.outline_error,
        "tissue": fit.tissue,
        "history": fit.results[-1].history,
    }
    given = {"sha256": files.digests(), "direction_frame": files.direction_frame}
    run.finish(
        title="Tumor growth",
        converged=fit.converged,
        message=fit.message,
        settings={**given, **settings, **dataclasses.asdict(fit.settings)},
        values=values,
        summary=report.summary(fit),
        sections=lambda: report.sections(fit),
        write_files=write_files,
        write_meanwhile=True,
        notes=[DISCLAIMER, *dict.fromkeys(files.notes), *map(with_flags, fit.notes)],
    )
