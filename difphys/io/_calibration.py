"""The pixel size and the times that a TIFF states, in micrometers and seconds."""

import math
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

SECONDS = {
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
}
_MICROMETERS = {
    **dict.fromkeys(("nm", "nanometer", "nanometers"), 1e-3),
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer"), 1.0),
    **{"mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6, "inch": 25400.0},
}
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


def of_tiff(file: Any) -> Calibration:
    page = file.pages.first
    found = _of_ome(file.ome_metadata) if file.ome_metadata else Calibration()
    imagej = file.imagej_metadata or {}
    unit = imagej.get("unit") or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    units = imagej.get("yunit", unit), unit
    y, x = (
        _scaled(_length(page.tags.valueof(f"{axis}Resolution")), name, _MICROMETERS)
        for axis, name in zip("YX", units, strict=True)
    )
    stated = "unit" in imagej and unit not in ("inch", "cm")
    size = (y or x, x) if x and (stated or x < _LARGEST_PIXEL) else None
    return Calibration(
        found.pixel_size or size,
        found.z_step or _scaled(imagej.get("spacing"), imagej.get("zunit", unit), _MICROMETERS),
        found.interval or _scaled(imagej.get("finterval"), imagej.get("tunit", "s"), SECONDS),
        found.times,
        found.bits or (page.bitspersample if page.dtype.kind == "u" else None),
    )


def _length(resolution: tuple[int, int] | None) -> float | None:
    return resolution[1] / resolution[0] if resolution and resolution[0] else None


def _scaled(value: Any, unit: Any, units: dict[str, float]) -> float | None:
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

    def value(name: str, default: str, units: dict[str, float]) -> float | None:
        return _scaled(pixels.get(name), pixels.get(f"{name}Unit", default), units)

    z, y, x = (value(f"PhysicalSize{axis}", "um", _MICROMETERS) for axis in "ZYX")
    stamps: dict[int, float] = {}
    for plane in pixels.findall("{*}Plane"):
        unit = SECONDS.get(plane.get("DeltaTUnit", "s"))
        if unit and (delta := plane.get("DeltaT")):
            number = int(plane.get("TheT", 0))
            stamps[number] = min(float(delta) * unit, stamps.get(number, math.inf))
    times = np.array([stamps[number] for number in sorted(stamps)])
    usable = len(times) == int(pixels.get("SizeT", 1)) and (np.diff(times) > 0).all()
    return Calibration(
        (y or x, x) if x else None,
        z,
        value("TimeIncrement", "s", SECONDS),
        times if usable else None,
        int(pixels.get("SignificantBits", 0)) or None,
    )
