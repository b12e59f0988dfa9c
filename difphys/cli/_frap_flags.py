"""The options of `difphys frap` for images, and the text of `--times`, `--tensor` and `--tie`."""

import dataclasses
import enum
import math
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from difphys.errors import InputError

if TYPE_CHECKING:
    from difphys.applications.frap import Axis
    from difphys.fem import Mesh

_MAX_LISTED = 20


class Boundary(enum.StrEnum):
    AUTO = "auto"
    OPEN = "open"
    CLOSED = "closed"


class Prior(enum.StrEnum):
    TOTAL_VARIATION = "total-variation"
    SMOOTH = "smooth"


@dataclasses.dataclass(frozen=True)
class ImageOptions:
    """The options that only images take. None or False stands for one that is not given."""

    pixel_size: float | None
    z_step: float | None
    channel: str | None
    series: str | None
    prebleach: list[Path] | None
    dark: str | None
    mask: Path | None
    bleach: Path | None
    regions: Path | None
    mobile_fraction: float | None
    binding: bool
    map: bool
    prior: Prior | None
    boundary: Boundary | None
    bleach_frame: int | None
    saturation: float | None

    def given(self) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name, value in vars(self).items() if value]


def parse_times(text: str) -> list[float]:
    times = _numbers(text.split(","))
    if times is None or len(times) < 2:
        raise InputError(
            f"--times needs each frame's time in seconds, as in 0,1,2.5, not '{text}'."
        )
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise InputError(f"--times must rise, but {earlier:g} is followed by {later:g}.")
    return times


def parse_tensors(texts: Iterable[str], mesh: "Mesh") -> dict[int, "Axis"]:
    tensors: dict[int, Axis] = {}
    for text in texts:
        labels, axis = _tensor(text, mesh)
        for label in labels:
            if tensors.setdefault(label, axis) != axis:
                raise InputError(
                    f"--tensor is given twice for region {label}, with different axes."
                )
    return tensors


def parse_ties(texts: Iterable[str], mesh: "Mesh") -> list[list[int]]:
    ties = []
    for text in texts:
        words = text.split(",")
        labels = [n for w in words if w.strip() for n in _labels(w, mesh, f"--tie {text}")]
        if len(words) == 1 and (group := _group(text.strip(), mesh, f"--tie {text}")):
            labels = group
        if not all(map(str.strip, words)) or len(set(labels)) < 2:
            raise InputError(f"--tie needs two or more different regions, as in 2,3, not '{text}'.")
        ties.append(list(dict.fromkeys(labels)))
    return ties


def _tensor(text: str, mesh: "Mesh") -> tuple[list[int], "Axis"]:
    # A name may itself hold colons.
    known = *mesh.region_names.values(), *mesh.groups
    names = [name for name in known if f"{text}:".startswith(f"{name}:")]
    region = max(names, key=len, default=text.partition(":")[0])
    angles = _numbers(text[len(region) :].split(":")[1:])
    if not region.strip() or angles is None or len(angles) > 2:
        raise InputError(
            f"--tensor needs LABEL, LABEL:ANGLE or LABEL:ANGLE:ELEVATION, in degrees, not '{text}'."
        )
    labels = _labels(region, mesh, f"--tensor {text}")
    if len(angles) < 2:
        return labels, angles[0] if angles else None
    if mesh.dim < 3:
        raise InputError(f"--tensor {text}: An elevation needs a 3D mesh; this one is {mesh.dim}D.")
    return labels, (angles[0], angles[1])


def _group(name: str, mesh: "Mesh", flag: str) -> list[int]:
    """The regions that make up a group, if there is one of that name."""
    inside = mesh.regions[mesh.groups.get(name, [])]
    labels = sorted(set(inside.tolist()))
    if sum((mesh.regions == label).sum() for label in labels) > len(inside):
        raise InputError(f"{flag}: The group '{name}' holds only a part of some region.")
    return labels


def _labels(word: str, mesh: "Mesh", flag: str) -> list[int]:
    """The region with that label, or else with that name, or else those of that group."""
    word, names = word.strip(), mesh.region_names
    labels = {str(label): label for label in mesh.labels.tolist()}
    named = {name.strip(): label for label, name in names.items()}
    if (label := (named | labels).get(word)) is not None:
        return [label]
    if group := _group(word, mesh, flag):
        return group
    known = [f"{n} ({names[n]})" if n in names else str(n) for n in labels.values()]
    listed = ", ".join(known[:_MAX_LISTED]) + (", ..." if len(known) > _MAX_LISTED else "")
    raise InputError(f"{flag}: There is no region '{word}'; the mesh has {listed}.")


def _numbers(words: Iterable[str]) -> list[float] | None:
    """None unless every word is a finite number."""
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None
