"""The microscope makers' own formats, through the libraries of the `microscopy` extra."""

import importlib
import math
import re
from pathlib import Path
from types import ModuleType
from typing import Any
from xml.etree import ElementTree

import numpy as np
from jax.typing import DTypeLike

from difphys.errors import InputError
from difphys.io._calibration import SECONDS, Calibration, in_metres, scaled
from difphys.io._files import MAX_DEFLATE_RATIO, BoundedReader, damaged
from difphys.io._stacks import Stack, check_size

_LIBRARIES = {".czi": "czifile", ".lif": "liffile", ".nd2": "nd2", ".oib": "oiffile"}
EXTENSIONS = (*_LIBRARIES, ".oif", ".zvi", ".lof", ".xlef", ".lei", ".oir", ".vsi")
_EXPORT = (
    "open it in Fiji with Plugins > Bio-Formats > Bio-Formats Importer, and save it with "
    "Bio-Formats Exporter as .ome.tif, which keeps the pixel size and the times"
)


def read(path: Path, series: str) -> Stack:
    if (name := _LIBRARIES.get(path.suffix.lower())) is None:
        raise InputError(f"difphys does not read {path.suffix} files; {_EXPORT}.")
    try:
        library = importlib.import_module(name)
    except ImportError:
        message = f"It needs the microscopy extra, or `pip install {name}`; or else {_EXPORT}."
        raise InputError(message) from None
    if name == "liffile":
        return _leica(library, path, series)
    return {"czifile": _zeiss, "nd2": _nikon, "oiffile": _olympus}[name](library, path)


def _check(axes: Any, shape: tuple[int, ...], dtype: DTypeLike, capacity: float = math.inf) -> None:
    if any(size > 1 and axis not in "TZCYXS" for axis, size in zip(axes, shape, strict=True)):
        raise InputError("It holds several positions or spectra; save the one to fit by itself.")
    check_size(shape, dtype, capacity)


def _nikon(nd2: ModuleType, path: Path) -> Stack:
    with nd2.ND2File(path) as file:
        _check(file.sizes, file.shape, file.dtype)
        channels = file.metadata.channels or []
        known = channels[0].volume.axesCalibrated if channels else (False,) * 3
        (x, y, z), bits = file.voxel_size(), file.attributes.bitsPerComponentSignificant
        firsts = {place.get("T", 0): k for k, place in [*enumerate(file.loop_indices)][::-1]}
        stamps = [file.frame_metadata(firsts[t]).channels[0].time for t in sorted(firsts)]
        times = np.array([stamp.relativeTimeMs / 1000 for stamp in stamps])
        sizes = (y, x) if known[0] else None, z if known[2] else None
        found = Calibration(*sizes, None, times, bits)
        names = tuple(channel.channel.name for channel in channels)
        return Stack(np.array(file.asarray()), "".join(file.sizes), found, names)


def _zeiss(czifile: ModuleType, path: Path) -> Stack:
    with BoundedReader(path) as stream, czifile.CziFile(stream) as file:
        # Python 3.11 has only the czifile of 2019. Its scenes are the axis S, and its colors 0.
        recent, blocks = hasattr(file, "scenes"), file.filtered_subblock_directory
        image = next(iter(file.scenes.values())) if recent else file
        _check("M", (len(file.scenes) if recent else 1,), "u1")
        axes = image.axes if recent else image.axes.replace("S", "M").replace("0", "S")
        _check(axes, image.shape, image.dtype)
        if math.prod(image.shape) > sum(math.prod(block.shape) for block in blocks):
            raise InputError("It lacks some of its planes or tiles; save the complete frames.")
        if not recent and blocks[0].compression in (5, 6):
            raise InputError("Reading its Zstandard compression needs Python 3.12 or later.")
        root = ElementTree.fromstring(file.metadata())
        scales = (root.findtext(f".//Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX")
        stamps = (a.data() for a in file.attachments() if a.attachment_entry.name == "TimeStamps")
        bits = int(root.findtext(".//Information/Image/ComponentBitCount") or 0)
        channels = root.iterfind(".//Information/Image/Dimensions/Channels/Channel")
        # Its threads would swallow errors.
        data = image.asarray() if recent else image.asarray(max_workers=1)
        calibration = in_metres(scales, next(stamps, None), bits)
        return Stack(data, axes, calibration, tuple(c.get("Name", "") for c in channels))


def _leica(liffile: ModuleType, path: Path, series: str) -> Stack:
    """Leica's FRAP wizard saves the frames before and after the bleach as separate series."""
    with BoundedReader(path) as stream, liffile.LifFile(stream) as file:
        numbered = {str(number): image for number, image in enumerate(file.images, 1)}
        known = {image.name: image for image in numbered.values()} | numbered
        words = [series] if series in known else re.findall(r"[^,\s][^,]*", series)
        timed = [k for k, image in numbered.items() if "T" in image.sizes or len(numbered) == 1]
        images = [known.get(word.strip()) for word in words or timed]
        if not images or None in images or (len(images) > 1 and not series):
            listed = ", ".join(f"{number} ({image.name})" for number, image in numbered.items())
            raise InputError(f"Choose one or more of its series with --series: {listed}.")
        return _joined(images, path.stat().st_size)


def _joined(images: list[Any], capacity: int) -> Stack:
    first, parts, stamps = images[0], [], []
    axes = "T" + "".join(first.dims).replace("T", "")
    for image in images:
        _check(image.dims, image.shape, image.dtype, capacity)
        steps = [np.ptp(image.coords.get(a, 0)) / max(image.sizes.get(a, 1) - 1, 1) for a in "ZYX"]
        zoom = np.ptp(image.coords.get("X", 1)) - np.ptp(first.coords.get("X", 1))
        if (image.sizes | {"T": 1}) != (first.sizes | {"T": 1}) or abs(zoom) > steps[2]:
            raise InputError(f"The series {first.name} and {image.name} differ in size or zoom.")
        at = image.dims.index("T") if "T" in image.dims else None
        parts.append(image.asarray()[None] if at is None else np.moveaxis(image.asarray(), at, 0))
        if image.timestamps is not None and len(image.timestamps):  # one for each plane
            stamps += image.timestamps.reshape(len(parts[-1]), -1).min(axis=1).astype(int).tolist()
    times = (np.array(stamps) - stamps[0]) / 1000 if stamps else first.coords.get("T")
    bits = first.xml_element.find("Data/Image//ChannelDescription").get("Resolution")
    return Stack(np.concatenate(parts), axes, in_metres(steps, times, int(bits)))


def _olympus(oiffile: ModuleType, path: Path) -> Stack:
    with oiffile.OifFile(path) as file:
        planes, image = file.series[0], file.mainfile["Reference Image Parameter"]
        axes, shape = planes.axes + "YX", (*planes.shape, image["ImageHeight"], image["ImageWidth"])
        _check(axes, shape, file.dtype, path.stat().st_size * MAX_DEFLATE_RATIO)
        if len(planes) < math.prod(planes.shape):
            raise damaged("it lacks some of its planes")
        stamps: dict[str, float] = {}
        for name in sorted(planes, reverse=True):  # the first plane of each time comes last
            stamp = oiffile.SettingsFile(file.open_file(f"{name[:-4]}.pty"))["Axis 4 Parameters"]
            moment = "".join(re.findall(r"T\d+", Path(name).stem))
            stamps[moment] = stamp["AbsPositionValue"] * SECONDS[stamp["AbsPositionUnitName"]]
        y, x = (scaled(image[f"{s}ConvertValue"], image[f"{s}Unit"]) for s in ("Height", "Width"))
        depth = file.mainfile["Axis 3 Parameters Common"]
        z, times = scaled(abs(depth["Interval"]), depth["PixUnit"]), np.sort([*stamps.values()])
        found = Calibration((y, x) if x and y else None, z, None, times, image["ValidBitCounts"])
        return Stack(file.asarray(), axes, found)
