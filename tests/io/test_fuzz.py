"""Every reader, on sound files of every format that are then damaged at random."""

import ast
import contextlib
import gzip
import re
import signal
import struct
import tempfile
import tracemalloc
import warnings
import zlib
from functools import partial
from pathlib import Path

import meshio
import nibabel
import numpy as np
import PIL.Image
import pydicom
import pytest
import roifile
import SimpleITK as sitk
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid

from difphys import InputError, cli, fem, io
from difphys.cli._warp_files import Map, warp_image_file, warp_table
from difphys.grid import Image
from difphys.io import _pictures, _results, _series, _volumes

MAX_BYTES = 100e6  # that reading may allocate, for files of a few kB
MAX_CPU_SECONDS = 10  # after which a reader is taken to hang

SHAPE = (10, 12)
PIXELS = np.random.default_rng(0).integers(0, 256, (4, *SHAPE), np.uint8)
RGBA, LABELS = np.moveaxis(PIXELS, 0, -1).copy(), PIXELS[0] % 4
AFFINE = np.array([[0, 0, 8, -10], [-2, 0, 0, -20], [0, -1.5, 0, 30], [0, 0, 0, 1]])

_WORDS = (
    *(b"", b"0", b"1", b"-1", b"7", b"99", b"0.5", b"nan", b"inf", b"1e308", b"1e-320", b"x"),
    *(b"4000000", b"400000000", b"2147483647", b"9" * 19, b"9" * 5000, b'"', b"\n", b"[]"),
)
_FIELDS = {
    "B": (0, 1, 2, 3, 4, 16, 128, 255),
    "H": (0, 1, 3, 5000, 2**15 - 1, 2**16 - 1),
    "I": (0, 1, 8000, 4 * 10**6, 4 * 10**8, 2**31 - 1, 2**32 - 1),
    "Q": (0, 4 * 10**8, 2**63 - 1, 2**64 - 1),
    "f": (np.nan, np.inf, -1, 3e38, 1e-44),
    "d": (np.nan, np.inf, 1e308, 1e-320),
}


def edited(content, random):
    """With one flipped bit, overwritten field or word, or cut or repeated range or line."""
    reach = random.choice([64, 400, len(content), len(content)])  # headers come first
    start = random.randrange(min(reach, len(content)))
    stop = start + random.choice([1, 2, 4, 16, 200])
    kind = random.choice(["truncate", "flip", "field", "field", "word", "word", "range", "line"])
    if kind == "truncate":
        return content[: random.randrange(len(content))]
    if kind == "flip":
        stop, new = start + 1, bytes([content[start] ^ 1 << random.randrange(8)])
    elif kind == "word" and (words := list(re.finditer(rb"\d[\d.e+-]*", content))):
        (start, stop), new = random.choice(words[:reach]).span(), random.choice(_WORDS)
    elif kind in ("field", "word"):
        code = random.choice(list(_FIELDS))
        new = struct.pack(random.choice("<>") + code, random.choice(_FIELDS[code]))
        start -= start % random.choice([1, 2, len(new)])
        stop = start + len(new)
    else:
        if kind == "line":
            start, stop = content.rfind(b"\n", 0, start) + 1, content.find(b"\n", start) + 1 or stop
        new = content[start:stop] * random.choice([0, 0, 2, 30])
    return content[:start] + new + content[stop:]


def damaged(content, random):
    """Mostly with valid checksums, which would else keep the damage from the parser."""
    mend = random.random() < 0.8
    if mend and content.startswith(b"\x1f\x8b"):
        return gzip.compress(damaged(gzip.decompress(content), random), mtime=0)
    for _ in range(random.choice([1, 1, 2, 4])):
        content = content and edited(content, random)
    if mend and content.startswith(b"\x89PNG"):
        content, start = bytearray(content), 8
        while (end := start + 8 + int.from_bytes(content[start : start + 4])) + 4 <= len(content):
            content[end : end + 4] = zlib.crc32(content[start + 4 : end]).to_bytes(4)
            start = end + 4
    return bytes(content)


def mesh(file_format=None, solid=False, frames=0, **options):
    def write(path):
        shape = fem.box(1, 1, 1) if solid else fem.rectangle(2, 2)
        labels = [1 + np.arange(shape.num_cells, dtype=np.int32) % 2]
        names = ["gmsh:physical", "gmsh:geometrical"] if file_format == "gmsh22" else ["region"]
        content = meshio.Mesh(
            np.pad(shape.points, ((0, 0), (0, 3 - shape.dim))),
            shape.cells,
            {f"frame_{k}": shape.points[:, 0] + k for k in range(frames)},
            {} if path.suffix in (".xml", ".ply", ".mdpa") else dict.fromkeys(names, labels),
        )
        if path.suffix == ".inp":
            content.point_sets, content.cell_sets = {"left": [0, 3, 6]}, {"a": [np.arange(3)]}
        with np.printoptions(legacy="1.25"):  # some writers print the `repr` of their numbers
            content.write(path, file_format, **options)

    return write


def nifti(data, kind=nibabel.Nifti1Image):
    return lambda path: nibabel.save(kind(data, AFFINE), path)


def field(*shape):
    dim = len(shape)
    return lambda path: io.write_field(path, np.ones((dim, *shape), "f"), np.eye(dim + 1))


def picture(data, mode=None, **options):
    return lambda path: PIL.Image.fromarray(data).convert(mode).save(path, **options)


def tiff(data, **options):
    return lambda path: tifffile.imwrite(path, data, **{"photometric": "minisblack"} | options)


def text(content, encoding="utf-8"):
    return lambda path: path.write_bytes(content.encode(encoding))


def folder(*files):
    def write(path):
        path.mkdir()
        for name, writer in files:
            writer(path / name)

    return write


def dicom(syntax):
    def write(z, t, path):
        data = pydicom.Dataset()
        data.SOPClassUID, data.SOPInstanceUID = uid.MRImageStorage, f"1.3.{z}.{t}"
        data.set_pixel_data(PIXELS[z + t, :3, :4], "MONOCHROME2", 8, generate_instance_uid=False)
        data.SeriesInstanceUID, data.PixelSpacing, data.TriggerTime = "1.2", [1.5, 2], 40 * t
        data.ImageOrientationPatient, data.RescaleSlope = [1, 0, 0, 0, 1, 0], 2
        data.ImagePositionPatient = [10, 20, 8 * z]
        if syntax.is_compressed:
            data.compress(syntax, generate_instance_uid=False)
        data.file_meta.TransferSyntaxUID = syntax
        data.save_as(path, enforce_file_format=True)

    return folder(*((f"IM{z}{t}", partial(write, z, t)) for z, t in np.ndindex(2, 2)))


def rois(*which):
    corners = np.array([[1, 1], [9, 2], [3, 8]])
    known = [roifile.ImagejRoi.frompoints(points, name="a") for points in (corners, corners + 0.3)]
    for kind in (roifile.ROI_TYPE.OVAL, roifile.ROI_TYPE.RECT):
        known.append(roifile.ImagejRoi(roitype=kind, right=8, bottom=6, name=kind.name))
    chosen = [known[k] for k in which]
    return lambda path: roifile.roiwrite(path, chosen if len(chosen) > 1 else chosen[0])


def result(path):
    path.write_text('{"format_version": 1, "command": "register", "converged": true}')


def warp(path):
    mapping = Map.read(path, inverse=False)
    with tempfile.TemporaryDirectory(dir=path) as out:
        io.write_image(image := Path(out, "a.tif"), Image(PIXELS[0], np.eye(3)))
        io.write_points(table := Path(out, "a.csv"), io.Points([[1, 2]]))
        warp_image_file(image, mapping, False, Path(out, "b.tif"), False)
        warp_table(table, mapping, "pixels", Path(out, "b.csv"), False)


PLAIN_MESHES = "avs bdf dat inp mdpa mesh meshb obj off post post.gz vol vol.gz wkt xml"
MESHES = {
    **{f"a.{extension}": mesh() for extension in PLAIN_MESHES.split()},
    **{f"a.{extension}": mesh(solid=True) for extension in ("ele", "ugrid", "b8.ugrid")},
    **{f"{b}.{e}": mesh(binary=b) for e in ("ply", "stl") for b in (True, False)},
    **{f"{b}.f3grid": mesh(solid=True, binary=b) for b in (True, False)},
    **{f"{b}-ansys.msh": mesh("ansys", binary=b) for b in (True, False)},
    **{f"{b}-gmsh4.msh": mesh("gmsh", binary=b) for b in (True, False)},
    "grid.vtk": text(
        "# vtk DataFile Version 4.2\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\n"
        "ORIGIN 0 0 0\nSPACING 1 1 1\n"
    ),
    "a.su2": text(
        "NDIME= 2\nNPOIN= 4\n0 0\n1 0\n0 1\n1 1\nNELEM= 2\n5 0 1 2\n5 1 3 2\n"
        "NMARK= 1\nMARKER_TAG= 1\nMARKER_ELEMS= 1\n3 0 1\n"
    ),
}
FRAMES = {
    **{
        f"{binary}-{name}.{extension}": mesh(name, frames=2, binary=binary)
        for name, extension in {"vtu": "vtu", "vtk": "vtk", "vtk42": "vtk", "gmsh22": "msh"}.items()
        for binary in (True, False)
    },
    "plain.vtu": mesh(frames=2, compression=None),
}
VOLUME = PIXELS[:, :3, :2].astype(np.int16)
SERIES = np.stack([VOLUME] * 2, -1)
TURNED = PIL.Image.Exif()
TURNED[274] = 6
IMAGES = {
    **{f"a.{extension}": nifti(VOLUME) for extension in ("nii", "nii.gz", "hdr", "mgh", "mgz")},
    **{
        f"a.{end}": lambda path: sitk.WriteImage(sitk.GetImageFromArray(VOLUME), path)
        for end in ("mha", "nrrd")
    },
    "two.nii": nifti(VOLUME[..., :1], nibabel.Nifti2Image),
    "a.png": picture(RGBA, exif=TURNED),
    "palette.png": picture(RGBA[..., :3], "P"),
    "a.jpg": picture(RGBA[..., :3], exif=TURNED),
    "progressive.jpg": picture(PIXELS[0], progressive=True),
    "a.tif": tiff(PIXELS[0].astype(">f4")),
    "color.tif": tiff(RGBA, photometric="rgb", compression="lzw", rowsperstrip=4),
    "tiled.tif": tiff(PIXELS[0], tile=(16, 16), compression="zlib", bigtiff=True),
    "zstd.tif": tiff(PIXELS[0], compression="zstd"),
}
_OME = {"axes": "TYX", "PhysicalSizeX": 0.5, "UUID": "1", "Plane": {"DeltaT": [0, 1, 2, 4]}}
_IMAGEJ = {"axes": "TZYX", "unit": "um", "finterval": 0.5, "spacing": 2}
STACKS = {
    "a.tif": tiff(PIXELS),
    "bare.tif": tiff(PIXELS, metadata=None, compression="packbits"),
    "a.ome.tif": tiff(PIXELS, metadata=_OME),
    "imagej.tif": tiff(PIXELS.reshape(2, 2, *SHAPE), imagej=True, metadata=_IMAGEJ),
    "tiffs": folder(*((f"{k}s.tif", tiff(PIXELS[k])) for k in range(3))),
    "pngs": folder(*((f"{k}.png", picture(PIXELS[k])) for k in range(3))),
}
REGIONS = {
    **{f"{k}.roi": rois(k) for k in range(4)},
    "a.zip": rois(0, 2),
    "a.png": picture(LABELS),
    "a.tif": tiff(LABELS.astype("f")),
}
POINTS = {
    "a.csv": text('# marks\nname,x (mm),y (mm),z\n"a, b",1.5,2,3\nc,4e1,-5,6\n'),
    "b.csv": text("x;y\r\n1,5;2\r\n1.000,5;4\r\n", "utf-16"),
    "a.txt": text("Marks\n1 2 3\n4 5 6\n"),
}
TIMES = {
    "a.csv": text("Cell 3\nFrame;Time (ms)\n1;0\n2;12,5\n3;25\n"),
    "b.csv": text("1,0\n2,5\n3,10\n"),
    "clock.txt": text("a.tif\t23:59:58\nb.tif\t23:59:59.5\nc.tif\t00:00:01\n"),
    "row.txt": text("time, 0 s, 30 s, 1 min\n"),
}
CINES = {
    "explicit": dicom(uid.ExplicitVRLittleEndian),
    "implicit": dicom(uid.ImplicitVRLittleEndian),
    "rle": dicom(uid.RLELossless),
    "a.nii": nifti(SERIES),
    "volumes": folder(("1.nii", nifti(VOLUME)), ("2.nii", nifti(VOLUME))),
}
_FIELD_FILES = [(f"{name}.nii.gz", field(5, 4)) for name in ("displacement", "inverse")]
READERS = {
    io.read_mesh: MESHES,
    io.read_frames: FRAMES,
    io.read_image: IMAGES,
    partial(io.read_image, labels=True): {"l.nii": nifti(1.0 * VOLUME), "l.png": picture(LABELS)},
    partial(_pictures.read_picture, contrast=True): {
        f"{lossless}.webp": picture(RGBA, lossless=lossless) for lossless in (True, False)
    },
    _pictures.read_bands: {"a.png": picture(RGBA)},
    io.read_transform: {"a.mat": lambda path: io.write_transform(path, AFFINE)},
    io.read_field: {"a.nii": field(3, 2, 2)},
    _volumes.read_field_grid: {"a.nii": field(3, 2)},
    _volumes.read_channels: {"a.nii": nifti(SERIES)},
    io.read_series: STACKS,
    partial(_series.read_like, shape=SHAPE, channel=None): {"a.tif": tiff(PIXELS)},
    partial(io.read_regions, shape=SHAPE): REGIONS,
    io.read_points: POINTS,
    io.read_times: TIMES,
    io.read_cine: CINES,
    partial(_results.read_result, command="register"): {"fit": folder(("result.json", result))},
    warp: {"fit": folder(("result.json", result), *_FIELD_FILES)},
}


def name_of(reader):
    return getattr(reader, "func", reader).__name__


CASES = {
    f"{name_of(reader)}-{name}": (reader, name, write)
    for reader, files in READERS.items()
    for name, write in files.items()
}


class Hang(BaseException):
    """No `Exception`, which a reader would report as damage."""


@contextlib.contextmanager
def bounded():
    def interrupt(*_):
        raise Hang

    earlier = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, MAX_CPU_SECONDS)
    tracemalloc.start()
    try:
        with warnings.catch_warnings(record=True, action="always") as warned:
            yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)
    assert peak < MAX_BYTES, "a huge allocation"
    assert [str(warning.message) for warning in warned] == []


def message_of(reader, path):
    """The refusal, or None for a result."""
    with bounded():
        try:
            reader(path)
            return None
        except InputError as error:
            refusal = error
    message, cause = str(refusal), refusal.__cause__
    assert not isinstance(cause, MemoryError), "a huge allocation"
    assert message.startswith(str(path)), "no name"
    assert message.isprintable(), "not one line"
    assert len(message) < 2 * len(str(path)) + 500, "too long"
    return message


def prepare(case, directory):
    """Writes a case's sound files, and returns a function that reads them with one damaged."""
    reader, name, write = CASES[case]
    write(directory / name)
    reader(directory / name)
    files = {path: path.read_bytes() for path in sorted(directory.rglob("*")) if path.is_file()}

    def attempt(random):
        victim = random.choice(list(files))
        for path, content in files.items():
            path.write_bytes(damaged(content, random) if path == victim else content)
        return message_of(reader, directory / name)

    return attempt


def starts_a_process(case):
    is_own = case.endswith(".inp") or "gmsh" in case
    return case.endswith(("mha", "nrrd", "a.mat")) or (
        case.startswith(("read_mesh", "read_frames")) and not is_own
    )


needs_timer = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no timer for hangs")


@needs_timer
@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=pytest.mark.slow) if starts_a_process(c) else c for c in CASES]
)
def test_damage_ends_in_a_result_or_a_message(case, tmp_path, capfd):
    attempt, messages = prepare(case, tmp_path), []
    capfd.readouterr()

    @settings(max_examples=4 if starts_a_process(case) else 25)
    @given(st.randoms(use_true_random=True))
    def check(random):
        messages.append(attempt(random))
        assert capfd.readouterr() == ("", "")

    check()
    assert any(messages) or starts_a_process(case)


def replaced(sound, wrong):
    return lambda content: content.replace(sound, wrong)


@pytest.mark.slow
@pytest.mark.parametrize("extension", ["hmf", "med", "xdmf"])
def test_damage_to_hdf5_ends_in_a_result_or_a_message(extension, tmp_path):
    """Few examples, since each starts a process."""
    pytest.importorskip("h5py")
    mesh()(path := tmp_path / f"a.{extension}")
    assert io.read_mesh(path).num_cells == 8
    victim = path.with_suffix(".h5") if extension == "xdmf" else path
    content, messages = victim.read_bytes(), []

    @settings(max_examples=5)
    @given(st.randoms(use_true_random=True))
    def check(random):
        victim.write_bytes(damaged(content, random))
        messages.append(message_of(io.read_mesh, path))

    check()
    assert any(messages)


@pytest.mark.parametrize(
    ("fault", "phrase"),
    [
        ("while True: pass", "too much time"),
        ("a = b'x' * 10**9\n    while True: pass", "too much memory"),
        ("import os; os._exit(11)", "crashed"),
    ],
)
def test_a_library_that_hangs_or_crashes_gives_a_message(fault, phrase, tmp_path, monkeypatch):
    (tmp_path / "meshio.py").write_text(f"def read(*_):\n    {fault}")
    (tmp_path / "a.hmf").write_bytes(b"damaged")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert phrase in message_of(io.read_mesh, tmp_path / "a.hmf")


def overwritten(mark, offset, number, size=4):
    """A little-endian field that lies `offset` bytes from the start of the last `mark`."""

    def spoil(content):
        start = content.rindex(mark) + offset
        return content[:start] + number.to_bytes(size, "little") + content[start + size :]

    return spoil


def described(sound, wrong):
    def spoil(content):
        with tempfile.TemporaryDirectory() as directory:
            (path := Path(directory, "a.tif")).write_bytes(content)
            tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(sound, wrong))
            return path.read_bytes()

    return spoil


@needs_timer
@pytest.mark.parametrize(
    ("case", "spoil", "phrase"),
    [
        ("read_image-tiled.tif", overwritten(b"\x42\x01\x04\0", 12, 2**28), "promises"),
        ("read_image-a.nii", overwritten(b"n+1\0", -232, 0x7F000000), "overflow"),
        ("read_mesh-True.ply", replaced(b"face 8", b"face 4000000"), "truncated"),
        ("read_series-bare.tif", overwritten(b"\x17\x01", 8, 2**30), None),
        ("read_series-a.tif", described("[4,", "[4000000,"), "more than it can hold"),
        ("read_series-a.ome.tif", described('T="4"', 'T="9"'), "lacks 5 of the 9 planes"),
        ("read_series-a.ome.tif", described('T="4"', 'T="400000000"'), "limit of 2,000,000"),
        ("read_regions-a.zip", overwritten(b"PK\x01\x02", 20, 2**30), None),
        ("read_regions-2.roi", lambda c: c[:6] + b"\3" + c[7:].replace(b"V", b"\n"), r"O\nAL"),
        ("read_mesh-True.f3grid", overwritten(b"\4\0\0\0", 0, 2**28), None),
        ("read_cine-implicit", overwritten(b"\x28\0\x30\0", 4, 2**30), "IM11"),
        ("read_times-a.csv", replaced(b"\n3;", b"\n" + b"9" * 5000 + b";"), None),
        ("read_times-a.csv", replaced(b";25", b";" + b"9" * 5000), " ... "),
        ("read_times-row.txt", replaced(b"1 min", b"1e308 min"), "too large for a time"),
    ],
)
def test_damage_that_chance_seldom_finds(case, spoil, phrase, tmp_path, capfd):
    """Without a phrase, the damage may also go unnoticed."""
    reader, name, write = CASES[case]
    write(path := tmp_path / name)
    victim = max(path.iterdir()) if path.is_dir() else path
    victim.write_bytes(spoil(victim.read_bytes()))
    capfd.readouterr()
    message = message_of(reader, path)
    assert phrase is None or phrase in message
    assert capfd.readouterr() == ("", "")


def test_every_reader_that_users_or_commands_call_is_fuzzed():
    used = set(io.__all__)
    for path in Path(cli.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("difphys.io"):
                used |= {alias.name for alias in node.names}
    assert {name for name in used if name.startswith("read_")} <= set(map(name_of, READERS))


def test_every_mesh_format_is_fuzzed_unless_it_needs_another_package():
    names = [*MESHES, *FRAMES]
    formats = meshio.extension_to_filetypes
    fuzzed = {f for end in formats for f in formats[end] if any(n.endswith(end) for n in names)}
    left = {name for group in formats.values() for name in group} - fuzzed
    assert left == {"cgns", "exodus", "h5m", "hmf", "med", "svg", "xdmf"}
