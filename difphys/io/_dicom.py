"""The slices and phases of a DICOM series, in files of one frame or of many.

Only geometry, timing and pixels are passed on, and nothing that identifies the patient.
"""

import contextlib
import itertools
import os
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from difphys.base import AnyArray, PyTree
from difphys.errors import InputError
from difphys.io._files import BoundedReader, decoding
from difphys.io._results import without_results
from difphys.io._voxels import LPS, MAX_VOXELS, Stored, check_size

MAX_FILES = 5000
_SAME_PLACE = 0.02  # of a pixel
_GAP = 1.6  # an interval this much longer than the usual one has lost something
_SCOUT = 9  # the most slices that a second stack may have, and still count as unrelated


class _Plane(NamedTuple):
    path: Path
    frame: int
    instance: str
    series: str
    study: str
    shape: tuple[int, int]  # columns, rows
    axes: np.ndarray  # (2, 3): the step to the next column and to the next row, in LPS
    position: np.ndarray
    time: float | None
    phases: int
    scale: tuple[float, float]  # slope and intercept


def files_below(folder: Path) -> list[Path]:
    paths = (Path(root, name) for root, _, names in os.walk(folder) for name in names)
    some = list(itertools.islice(paths, MAX_FILES + 1))
    if len(some) > MAX_FILES:
        raise InputError(f"It holds over {MAX_FILES:,} files. Give one series its own folder.")
    return without_results(sorted(p for p in some if p.name[0] != "." and p.suffix != ".npz"))


def is_dicom(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() == ".dcm":
        return path.is_file()
    with path.open("rb") as stream:
        return stream.read(132)[128:] == b"DICM"


def open_dicom(paths: list[Path], cine: bool = False) -> Stored:
    """The main series among these files, as x, y, slices and phases."""
    faults: dict[str, str] = {}
    planes = [plane for path in filter(is_dicom, paths) for plane in _read_header(path, faults)]
    planes = list({(p.instance or p.path, p.time, *p.position): p for p in planes}.values())
    if not planes:
        raise InputError(min(faults.values(), default="It holds no DICOM image."))
    if cine and not (planes := [plane for plane in planes if plane.time is not None]):
        raise InputError("Its images have no trigger time, so they are not a cine.")
    planes = _main_series(planes)
    if faulty := faults.keys() & {"", *(plane.series for plane in planes)}:
        raise InputError(faults[min(faulty)])
    slices = _by_slice(planes)
    _check_phases(slices)
    shape = (*slices[0][0].shape, len(slices), len(slices[0]))
    check_size(shape, MAX_VOXELS)
    skipped = len(paths) - len({plane.path for part in slices for plane in part})
    note = f"{skipped} of the files were left out: copies, or no images of this series."
    return Stored(shape, _affine(slices), lambda: _load(slices, shape), (note,) * bool(skipped))


def _parse(path: Path, **options: Any) -> Any:
    import pydicom

    with BoundedReader(path) as stream:
        return pydicom.dcmread(stream, force=True, **options)


def _read_header(path: Path, faults: dict[str, str]) -> list[_Plane]:
    """An image that cannot be placed is a fault of its series, and unrelated to any other."""
    series, fault = "", "is damaged, or lacks its size, position or orientation"
    with contextlib.suppress(InputError), decoding():
        tags = _parse(path, stop_before_pixels=True)
        series = str(tags.get("SeriesInstanceUID", ""))
        frames = tags.get("PerFrameFunctionalGroupsSequence", [[]])
        if "DirectoryRecordSequence" in tags:
            return []
        if "MOSAIC" not in tags.get("ImageType", ()):
            return [_plane(path, number, tags, own) for number, own in enumerate(frames)]
        fault = "is a Siemens mosaic. Convert it to NIfTI, as dcm2niix does"
    faults[series] = f"{path.name} {fault}."
    return []


def _plane(path: Path, number: int, tags: Any, own: Any) -> _Plane:
    """An enhanced file has a tag in the groups of a frame, or in those that all frames share."""
    groups = (*own, *tags.get("SharedFunctionalGroupsSequence", [[]])[0])
    items = [item for g in groups if g.VR == "SQ" and not g.is_private for item in g.value]

    def tag(*names: str, default: PyTree = None) -> Any:
        values = (item.get(name) for item in (*items, tags) for name in names)
        return next((value for value in values if value not in (None, "")), default)

    if tag("SamplesPerPixel", default=1) > 1 or (not own and int(tag("NumberOfFrames") or 1) > 1):
        raise ValueError
    spacing = np.array(tag("PixelSpacing", "NominalScannedPixelSpacing"), float).reshape(2, 1)
    axes = np.array(tag("ImageOrientationPatient"), float).reshape(2, 3) * spacing[::-1]
    position = np.array(tag("ImagePositionPatient"), float).reshape(3)
    time = tag("NominalCardiacTriggerDelayTime", "TriggerTime")
    if not (np.isfinite([*position, *axes.flat, float(time or 0)]).all() and np.cross(*axes).any()):
        raise ValueError
    sop, series, study = (str(tags.get(f"{n}InstanceUID", "")) for n in ("SOP", "Series", "Study"))
    return _Plane(
        *(path, number, sop, series, study),
        shape=(int(tags.Columns), int(tags.Rows)),
        axes=axes,
        position=position,
        time=None if time is None else float(time),
        phases=int(tag("CardiacNumberOfImages", default=0)),
        scale=(float(tag("RescaleSlope") or 1), float(tag("RescaleIntercept", default=0))),
    )


def _mixed(one: _Plane, other: _Plane, difference: str) -> InputError:
    names = f"{one.path.name} and {other.path.name}"
    return InputError(f"It mixes several series: {names} {difference}. Give each its own folder.")


def _main_series(planes: list[_Plane]) -> list[_Plane]:
    """Without scouts, and without single slices in other planes."""
    sizes = Counter(plane.series for plane in planes)
    least = min(_SCOUT, max(sizes.values()) // 3)
    planes = [plane for plane in planes if sizes[plane.series] > least]
    stacks: list[list[_Plane]] = []
    for plane in planes:
        alike = (s for s in stacks if (s[0].study, s[0].shape) == (plane.study, plane.shape))
        if stack := next((s for s in alike if np.abs(s[0].axes - plane.axes).max() < 5e-3), None):
            stack.append(plane)
        else:
            stacks.append([plane])
    depths = [len({tuple(plane.position.round(3)) for plane in stack}) for stack in stacks]
    main = stacks[int(np.argmax(depths))]
    for stack, depth in zip(stacks, depths, strict=True):
        if stack is not main and (depth > _SCOUT or 2 * len(stack) > len(main)):
            raise _mixed(main[0], stack[0], "differ in study, size or orientation")
    return main


def _by_slice(planes: list[_Plane]) -> list[list[_Plane]]:
    """In the order of position, and within a slice in the order of time."""
    normal = np.cross(*planes[0].axes)
    heights = np.dot([plane.position for plane in planes], normal) / np.linalg.norm(normal) ** 1.5
    order = np.argsort(heights, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE) + 1)
    slices = [sorted((planes[i] for i in group), key=lambda p: p.time or 0) for group in groups]
    # Some scanners save the one or two slices of each breath-hold as a series of their own.
    each_its_own = max(Counter(part[0].series for part in slices).values()) <= 2
    for part in slices:
        expected = part[0] if each_its_own else planes[0]
        for plane in part:
            if plane.series != expected.series:
                raise _mixed(expected, plane, "have different series identifiers")
        for earlier, later in itertools.pairwise(part):
            if (earlier.time or 0) == (later.time or 0):
                raise _mixed(earlier, later, "show the same slice at the same time")
    return slices


def _check_phases(slices: list[list[_Plane]]) -> None:
    most = max(map(len, slices))
    expected = max(most, slices[0][0].phases) if most > 1 else most
    for number, part in enumerate(slices, 1):
        where = f"slice {number} of {len(slices)}"
        intervals = np.diff([plane.time or 0 for plane in part])
        if len(intervals) > 2 and intervals.max() > _GAP * np.median(intervals):
            before, after = part[intervals.argmax()], part[intervals.argmax() + 1]
            raise InputError(
                f"A frame is missing in {where}, between {before.path.name} at {before.time:.0f} "
                f"ms and {after.path.name} at {after.time:.0f} ms."
            )
        if len(part) < expected:
            raise InputError(
                f"A frame is missing in {where}, that of {part[0].path.name}: it has "
                f"{len(part)} frames, where {expected} are expected. All slices need the same."
            )


def _affine(slices: list[list[_Plane]]) -> np.ndarray:
    positions, axes = np.array([part[0].position for part in slices]), slices[0][0].axes
    step = np.diff(positions, axis=0).mean(axis=0) if len(slices) > 1 else np.cross(*axes)
    misses = positions - positions[0] - np.outer(np.arange(len(slices)), step)
    if np.linalg.norm(misses, axis=1).max() > 0.1 * np.linalg.norm(step):
        distances = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        before, after = (part[0].path.name for part in slices[distances.argmax() :][:2])
        raise InputError(
            f"Its slices are not evenly spaced. One may be missing between {before} and {after}, "
            f"which are {distances.max():.3g} mm apart, where others are {distances.min():.3g} mm."
        )
    return LPS @ np.vstack([np.transpose([*axes, step, positions[0]]), [0, 0, 0, 1]])


def _load(slices: list[list[_Plane]], shape: tuple[int, ...]) -> np.ndarray:
    planes = [plane for phase in zip(*slices, strict=True) for plane in phase]
    files, scaled = {}, []
    for plane in planes:
        try:
            with decoding():
                if plane.path not in files:
                    files[plane.path] = _read_pixels(_parse(plane.path))
                pixels = files[plane.path][plane.frame]
                slope, intercept = np.array(plane.scale, np.float32)
                scaled.append(pixels if plane.scale == (1, 0) else pixels * slope + intercept)
        except InputError as error:
            raise InputError(f"The pixels of {plane.path.name} cannot be read. {error}") from error
    return np.concatenate(scaled).reshape(shape[::-1]).T  # which also gives the native byte order


def _read_pixels(data: AnyArray) -> np.ndarray:
    """pydicom has no plugin for imagecodecs, which decodes all kinds of JPEG."""
    from imagecodecs import jpeg8_decode, jpegls_decode
    from pydicom import encaps, uid

    syntax, count = (meta := data.file_meta).TransferSyntaxUID, int(data.get("NumberOfFrames") or 1)
    if syntax in (*uid.JPEGTransferSyntaxes, *uid.JPEGLSTransferSyntaxes):
        decode = jpegls_decode if syntax in uid.JPEGLSTransferSyntaxes else jpeg8_decode
        stored = np.empty((count, data.Rows, data.Columns), f"<u{data.BitsAllocated // 8}")
        streams = encaps.generate_frames(data.PixelData, number_of_frames=count)
        for stream, frame in zip(streams, stored, strict=True):
            decode(stream, out=frame)
        data.PixelData, meta.TransferSyntaxUID = stored.tobytes(), uid.ExplicitVRLittleEndian
    elif syntax.is_compressed and syntax not in (uid.RLELossless, *uid.JPEG2000TransferSyntaxes):
        raise InputError(f"They are compressed as {syntax.name}, which is not read.")
    pixels = data.pixel_array.reshape(-1, data.Rows, data.Columns)
    return -pixels.astype("f") if data.PhotometricInterpretation == "MONOCHROME1" else pixels
