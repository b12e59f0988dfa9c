"""The files that `difphys register` is given. Imports JAX, so the command imports it late."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from difphys.applications import registration
from difphys.cli._messages import naming
from difphys.errors import InputError
from difphys.grid import Image
from difphys.io import PICTURE_EXTENSIONS, read_bands, read_channels, read_image, read_transform
from difphys.settings import Named

_SIDES = "fixed", "moving"


@dataclasses.dataclass(frozen=True)
class Inputs:
    """Files and their content by role: `fixed`, `moving`, `fixed_mask`, `fixed_labels`, ...

    `channels` has all of `fixed` and of `moving`, whose first are also in `images`.
    """

    paths: Mapping[str, Path]
    images: Mapping[str, Image]
    channels: Mapping[str, list[Image]]
    initial: np.ndarray | None

    @property
    def notes(self) -> list[str]:
        found = (f"{self.paths[r]}: {n}" for r, image in self.images.items() for n in image.notes)
        return list(dict.fromkeys(found))

    def register(self, options: Named) -> registration.Registration:
        given: Named = {r: i for r, i in self.images.items() if r.endswith("mask")}
        given |= {**self.channels, "initial": self.initial}
        with naming(self.paths), warnings.catch_warnings():
            # The result's notes say the same, without a line of source code.
            warnings.filterwarnings("ignore", ".*NaN or infinite")
            return registration.register(**given, **options)


def read_inputs(paths: Mapping[str, Path]) -> Inputs:
    initial = read_transform(paths["initial"]) if "initial" in paths else None
    channels = dict(zip(_SIDES, _own_channels(paths["fixed"], paths["moving"]), strict=True))
    images = {side: found[0] for side, found in channels.items()}
    for role, path in paths.items():
        if role not in (*_SIDES, "initial"):
            images[role] = read_image(path, labels=role.endswith("labels"))
        if "channel" in role:
            channels[role.partition("_")[0]].append(images[role])
    # Labels are not used until after the fit, which is too late to learn that they are wrong.
    for side in _SIDES:
        if (labels := images.get(f"{side}_labels")) is None:
            continue
        path = paths[f"{side}_labels"]
        if labels.dim != images[side].dim:
            raise InputError(
                f"{path}: The label map is {labels.dim}D, but {paths[side]} is {images[side].dim}D."
            )
        if not labels.data.any():
            raise InputError(f"{path}: The label map holds nothing but 0, the background.")
    return Inputs(paths, images, channels, initial)


def _own_channels(*paths: Path) -> list[list[Image]]:
    """The volumes of two files that hold as many, the colors of two pictures, or one image each."""
    if not any(path.suffix.lower() in PICTURE_EXTENSIONS for path in paths):
        volumes = [read_channels(path) for path in paths]
        if len(volumes[0]) == len(volumes[1]):
            return volumes
    grays, colors = [read_image(path) for path in paths], [read_bands(path) for path in paths]
    # What is transparent counts only in the luminance.
    if not all(bands and (len(bands) == 3 or not np.ptp(bands[3].data)) for bands in colors):
        return [[gray] for gray in grays]
    # Luminance places the object and is written out. With red and blue it spans all colors.
    used = [band for band in (0, 2) if all(np.ptp(bands[band].data) for bands in colors)]
    return [
        [Image(gray.data, gray.affine, bands[0].notes), *(bands[band] for band in used)]
        for gray, bands in zip(grays, colors, strict=True)
    ]
