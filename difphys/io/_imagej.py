"""Calibrated TIFFs that open in Fiji."""

import math
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from difphys.io._files import atomic, blaming
from difphys.settings import Named


def write_imagej(
    path: Path,
    images: Iterable[np.ndarray],
    spacing: Sequence[float],
    labels: Sequence[str] = (),
    interval: float | None = None,
) -> None:
    """Write one image, or a frame for each of the `labels`, as float32 and one at a time.

    `spacing` is in micrometers and `interval`, if the frames are evenly spaced, in seconds.
    """
    import tifffile

    images = iter(images)
    first = next(images)
    shape = (len(labels), *first.shape) if labels else first.shape
    metadata: Named = {"axes": "T" * bool(labels) + "ZYX"[-first.ndim :]}
    metadata |= {"unit": "micron"} | ({"spacing": float(spacing[0])} if first.ndim == 3 else {})
    if (finite := first[np.isfinite(first)]).size:
        metadata |= {"min": float(finite.min()), "max": float(finite.max())}
    if labels:
        metadata["Labels"] = np.repeat(labels, math.prod(first.shape[:-2])).tolist()
    if interval:
        metadata["finterval"] = interval
    planes = (
        plane.astype(np.float32)
        for part in ([first], images)
        for image in part
        for plane in image.reshape(-1, *first.shape[-2:])
    )
    with blaming(path, "written"), atomic(path, False) as stream, warnings.catch_warnings():
        # Past 4 GB the file has one header for all pages, which is how ImageJ writes it too.
        warnings.simplefilter("ignore")
        options: Any = {"resolution": (1 / spacing[-1], 1 / spacing[-2]), "metadata": metadata}
        tifffile.imwrite(stream, planes, shape=shape, dtype=np.float32, imagej=True, **options)
