"""The pixel size and the times that a file states, in micrometers and seconds."""

import math
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from difphys.base import AnyArray

SECONDS = {
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec"), 1e-3),
    **dict.fromkeys(("millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
MICROMETERS = {
    **{"nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "inch": 25400.0, "inches": 25400.0},
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns"), 1.0),
}
for _prefix, _size in {"nano": 1e-3, "micro": 1.0, "milli": 1e3, "centi": 1e4, "": 1e6}.items():
    MICROMETERS |= {_prefix + name: _size for name in ("meter", "meters", "metre", "metres")}
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# Coarser resolutions, such as 72 or 300 dpi, are meant for a printer.
_LARGEST_PIXEL = 20.0


class Calibration(NamedTuple):
    """None stands for what the file does not say."""

    pixel_size: tuple[float, float] | None = None  # (y, x)
    z_step: float | None = None
    interval: float | None = None
    times: np.ndarray | None = None
    bits: int | None = None


def in_metres(sizes: AnyArray, times: AnyArray, bits: int | None) -> Calibration:
    z, y, x = (scaled(size, "m") for size in sizes)
    stamps = None if times is None else np.array(times, float)
    return Calibration((y or x, x) if x else None, z, None, stamps, bits)


def of_tiff(file: Any) -> Calibration:
    page = file.pages.first
    if lsm := file.lsm_metadata:
        found = in_metres([lsm[f"VoxelSize{a}"] for a in "ZYX"], lsm.get("TimeStamps"), None)
        interval = scaled(lsm.get("TimeIntervall"), "s", SECONDS)
        return found._replace(interval=interval, bits=12 if lsm["DataType"] == 2 else None)
    found = _of_ome(file.ome_metadata) if file.ome_metadata else Calibration()
    imagej = file.imagej_metadata or {}
    unit = imagej.get("unit") or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    x, y = (page.tags.valueof(f"{axis}Resolution") or (0, 0) for axis in "XY")
    x = scaled(x[0] and x[1] / x[0], unit)
    y = scaled(y[0] and y[1] / y[0], imagej.get("yunit", unit))
    stated = "unit" in imagej and unit not in ("inch", "cm")
    size = (y or x, x) if x and (stated or x < _LARGEST_PIXEL) else None
    # ImageJ leaves out a spacing of 1. tifffile, which signs as 1.11a, leaves out an unknown one.
    implied = 1 if stated and imagej.get("ImageJ") != "1.11a" and "slices" in imagej else None
    return Calibration(
        found.pixel_size or size,
        found.z_step or scaled(imagej.get("spacing", implied), imagej.get("zunit", unit)),
        found.interval or scaled(imagej.get("finterval"), imagej.get("tunit", "s"), SECONDS),
        found.times,
        found.bits or (page.bitspersample if page.dtype.kind == "u" else None),
    )


def scaled(value: AnyArray, unit: object, units: dict[str, float] = MICROMETERS) -> float | None:
    """None unless the value is a positive number in a known unit."""
    try:
        number = float(value) * units[str(unit).strip().lower()]
    except (KeyError, TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def _of_ome(xml: str) -> Calibration:
    pixels = ElementTree.fromstring(xml).find(".//{*}Pixels")
    if pixels is None:
        return Calibration()

    def value(name: str, default: str, units: dict[str, float] = MICROMETERS) -> float | None:
        return scaled(pixels.get(name), pixels.get(f"{name}Unit", default), units)

    z, y, x = (value(f"PhysicalSize{axis}", "um") for axis in "ZYX")
    stamps: dict[int, float] = {}
    for plane in pixels.findall("{*}Plane"):
        unit = SECONDS.get(plane.get("DeltaTUnit", "s"))
        if unit and (delta := plane.get("DeltaT")):
            number = int(plane.get("TheT", 0))
            stamps[number] = min(float(delta) * unit, stamps.get(number, math.inf))
    times = np.array([stamps[number] for number in sorted(stamps)])
    usable = len(times) == int(pixels.get("SizeT", 1)) and (np.diff(times) > 0).all()
    interval, bits = value("TimeIncrement", "s", SECONDS), int(pixels.get("SignificantBits", 0))
    return Calibration((y or x, x) if x else None, z, interval, times if usable else None, bits)
