"""The makers' own formats, in files that are put together here from their published layouts."""

import struct
import sys
import uuid

import numpy as np
import pytest
import tifffile

from difphys import InputError
from difphys.io import read_series

DATA = np.random.default_rng(0).integers(0, 4000, (4, 2, 3, 9, 10), np.uint16)  # TCZYX
TIMES = np.array([0, 0.5, 1.25, 3])


def czi(path, planes=None, width=10):
    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    content, entries = bytearray(32 + 512), []
    for t, c, z in planes or np.ndindex(DATA.shape[:3]):
        axes = {b"X": (0, width), b"Y": (0, 9), b"Z": (z, 1), b"C": (c, 1), b"T": (t, 1)}
        entry = struct.pack("<2siqii6xi", b"DV", 1, len(content), 0, 0, len(axes))
        entry += b"".join(struct.pack("<4siifi", k, a, n, 0, n) for k, (a, n) in axes.items())
        head = struct.pack("<iiq", 0, 0, DATA[t, c, z].nbytes) + entry
        content += segment(b"ZISRAWSUBBLOCK", head.ljust(256, b"\0") + DATA[t, c, z].tobytes())
        entries.append(entry)
    directory = len(content)
    content += segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    sizes = {"X": 2.5e-7, "Y": 2e-7, "Z": 1.5e-6}
    xml = (
        "<ImageDocument><Metadata><Information><Image><ComponentBitCount>12</ComponentBitCount>"
        '<Dimensions><Channels><Channel Name="DAPI"/><Channel Name="GFP"/></Channels></Dimensions>'
        "</Image></Information><Scaling><Items>"
        + "".join(f'<Distance Id="{a}"><Value>{v}</Value></Distance>' for a, v in sizes.items())
        + "</Items></Scaling></Metadata></ImageDocument>"
    ).encode()
    metadata = len(content)
    content += segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    stamps = struct.pack("<ii", 40, 4) + (1700 + TIMES).tobytes()
    entry = struct.pack("<2s10xqi16s8s80s", b"A1", len(content), 0, b"", b"CZTIMS", b"TimeStamps")
    head = struct.pack("<i12x", len(stamps)) + entry
    content += segment(b"ZISRAWATTACH", head.ljust(256, b"\0") + stamps)
    attachments = len(content)
    content += segment(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry)
    guid = uuid.UUID(int=1).bytes
    header = struct.pack(
        "<ii8x16s16siqqiq", 1, 0, guid, guid, 0, directory, metadata, 0, attachments
    )
    content[:544] = segment(b"ZISRAWFILE", header.ljust(512, b"\0"))
    path.write_bytes(content)


def lif(path, parts=(("Series001", slice(None)),), width=10):
    elements, blocks = "", b""
    for number, (name, frames) in enumerate(parts):
        data, block = DATA[frames], f"MemBlock_{number}"
        steps = {1: (width, 2.5e-7, 2), 2: (9, 2e-7, 2 * width), 3: (3, 1.5e-6, 18 * width)}
        steps[4] = len(data), 1, 108 * width
        dimensions = "".join(
            f'<DimensionDescription DimID="{k}" NumberOfElements="{n}" Origin="0" '
            f'Length="{(n - 1) * h}" Unit="{"ms"[k == 4]}" BitInc="0" BytesInc="{stride}"/>'
            for k, (n, h, stride) in steps.items()
        )
        channels = "".join(
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="12" Min="0" Max="4095" '
            'NameOfMeasuredQuantity="" Unit="" LUTName="Green" IsLUTInverted="0" BitInc="0" '
            f'BytesInc="{54 * width * c}"/>'
            for c in range(2)
        )
        ticks = [133 * 10**15 + int(1e7 * t) + 10**4 * k for t in TIMES[frames] for k in range(6)]
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription><TimeStampList>"
            f"{' '.join(f'{tick:x}' for tick in ticks)}</TimeStampList></Image></Data>"
            f'<Memory Size="{data.nbytes}" MemoryBlockID="{block}"/></Element>'
        )
        head = 0x70, 14 + 2 * len(block), 0x2A, data.nbytes, 0x2A, len(block)
        blocks += struct.pack("<IIBQBI", *head) + block.encode("utf-16-le") + data.tobytes()
    xml = (
        f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{elements}</Children>'
        "</Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml))
    path.write_bytes(head + xml.encode("utf-16-le") + blocks)


def lsm(path, width=10):
    """Each plane is followed by its thumbnail, and the first has a record of the whole."""
    record = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    fields = {"MagicNumber": 67127628, "StructureSize": record.nbytes, "DataType": 2, "ScanType": 6}
    fields |= {"DimensionX": width, "DimensionY": 9, "DimensionZ": 3, "DimensionChannels": 2}
    fields |= {"DimensionTime": 4, "ThumbnailX": 2, "ThumbnailY": 2, "OffsetTimeStamps": 10**4}
    for name, value in (fields | {"VoxelSizeX": 2.5e-7, "VoxelSizeY": 2e-7}).items():
        record[name] = value
    record["VoxelSizeZ"] = 1.5e-6
    options = {"planarconfig": "separate", "metadata": None}
    for _ in range(2):  # the second time with the place of the times
        with tifffile.TiffWriter(path) as file:
            for t, z in np.ndindex(4, 3):
                tags = [(34412, "B", record.nbytes, record.tobytes(), True)] * (t + z == 0)
                file.write(DATA[t, :, z], photometric="minisblack", extratags=tags, **options)
                file.write(np.zeros((3, 2, 2), "u1"), photometric="rgb", subfiletype=1, **options)
        record["OffsetTimeStamps"] = path.stat().st_size
    content = path.read_bytes() + struct.pack("<ii", 40, 4) + (1700 + TIMES).tobytes()
    # Unlike TIFF, it keeps the bits of two channels outside their tag.
    tag, bits = struct.pack("<HHI", 258, 3, 2), struct.pack("<HH", 16, 16)
    path.write_bytes(content.replace(tag + bits, tag + struct.pack("<I", len(content))) + bits)


def compound_file(streams):
    """Microsoft's container. No stream is short enough for its second, finer table."""
    end, sectors, table, entries = 0xFFFFFFFE, b"", [], []

    def add(content):
        nonlocal sectors
        first, count = len(table), -(-len(content) // 4096)
        table.extend([*range(first + 1, first + count), end])
        sectors += content.ljust(4096 * count, b"\0")
        return first

    for k, (name, content) in enumerate([("Root Entry", b""), *streams.items()]):
        right, child = (k + 1 if 0 < k < len(streams) else -1), (-1 if k else 1)
        place = (add(content), max(len(content), 4096)) if k else (end, 0)
        title = name.encode("utf-16-le"), 2 * len(name) + 2, 2 if k else 5, 1
        entries.append(struct.pack("<64sHBBiii36xIQ", *title, -1, right, child, *place))
    directory, own = add(b"".join(entries)), len(table)
    listing = np.array([*table, 0xFFFFFFFD], "<u4").tobytes().ljust(4096, b"\xff")
    fields = 0x3E, 4, 0xFFFE, 12, 6, -(-len(entries) // 32), 1, directory, 0, 4096, end, 0, end, 0
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x10I", *fields, own)
    return header.ljust(512, b"\xff").ljust(4096, b"\0") + sectors + listing


def oib(path, width=10):
    def settings(sections):
        lines = []
        for name, values in sections.items():
            lines += [f"[{name}]", *(f"{key}={value}" for key, value in values.items())]
        return "\r\n".join([*lines, ";".ljust(2048)]).encode("utf-16")

    image = {"ImageHeight": 9, "ImageWidth": width, "ValidBitCounts": 12}
    image |= {"WidthConvertValue": 0.25, "WidthUnit": '"um"'}
    image |= {"HeightConvertValue": 0.2, "HeightUnit": '"um"'}
    depth = {"Interval": -1500, "PixUnit": '"nm"'}
    main = {"Reference Image Parameter": image, "Axis 3 Parameters Common": depth}
    files = {"a.oif": settings(main)}
    for t, c, z in np.ndindex(DATA.shape[:3]):
        name = f"s_C{c + 1:03}Z{z + 1:03}T{t + 1:03}"
        tifffile.imwrite(path, DATA[t, c, z], metadata=None)
        moment = {"AbsPositionValue": 1000 * TIMES[t] + 9 * z, "AbsPositionUnitName": '"ms"'}
        files[f"{name}.tif"] = path.read_bytes()
        files[f"{name}.pty"] = settings({"Axis 4 Parameters": moment})
    names = {f"Stream{k:05}": name for k, name in enumerate(files)}
    index = settings({"OibSaveInfo": {"MainFileName": "Stream00000", **names}})
    streams = {stream: files[name] for stream, name in names.items()}
    path.write_bytes(compound_file({"OibInfo.txt": index, **streams}))


FORMATS = {"czi": (czi, "czifile"), "lif": (lif, "liffile"), "oib": (oib, "oiffile")}
FORMATS["lsm"] = lsm, "tifffile"


@pytest.fixture(params=FORMATS)
def write(request, tmp_path):
    writer, library = FORMATS[request.param]
    pytest.importorskip(library)

    def write(**options):
        writer(path := tmp_path / f"a.{request.param.upper()}", **options)
        return path

    return write


def test_pixels_sizes_and_times(write):
    path = write()
    for source in (path, path.parent):
        series = read_series(source, channel=2)
        np.testing.assert_array_equal(series.frames, DATA[:, 1])
        assert (*series.pixel_size, series.z_step) == pytest.approx((0.2, 0.25, 1.5))
        assert series.times - series.times[0] == pytest.approx(TIMES)
        assert series.saturation == 4095


def test_a_huge_series_is_refused_from_its_header(write):
    with pytest.raises(InputError, match="the limit is 8 GB"):
        read_series(write(width=2 * 10**9), channel=1)


def test_damage_gives_a_series_or_a_message(write, capfd):
    random, content = np.random.default_rng(0), (path := write()).read_bytes()
    for number in range(30):
        altered = bytearray(content[: random.integers(9, len(content)) if number % 2 else None])
        altered[random.integers(len(altered))] = random.integers(256)
        path.write_bytes(altered)
        try:
            assert read_series(path, channel=1).frames.size
        except InputError as error:
            assert str(error).startswith(f"{path}: ")  # noqa: PT017
    assert capfd.readouterr() == ("", "")


def test_missing_planes_of_a_zeiss_file_are_not_taken_for_black(tmp_path):
    pytest.importorskip("czifile")
    czi(tmp_path / "a.czi", list(np.ndindex(DATA.shape[:3]))[:-1])
    with pytest.raises(InputError, match="lacks some of its planes"):
        read_series(tmp_path / "a.czi", channel="gfp")


def test_the_series_of_a_leica_file_are_chosen_and_joined(tmp_path):
    pytest.importorskip("liffile")
    parts = ("FRAP Pre", slice(2)), ("Bleach", slice(1)), ("FRAP Pb1", slice(2, 4))
    lif(path := tmp_path / "a.lif", parts)
    with pytest.raises(InputError, match=r"--series: 1 \(FRAP Pre\), 2 \(Bleach\), 3"):
        read_series(path, channel=1)
    joined = read_series(path, channel=1, series="FRAP Pre, 3")
    np.testing.assert_array_equal(joined.frames, DATA[:, 0])
    assert joined.times == pytest.approx(TIMES)


def test_a_format_without_a_library_gets_a_way_out(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "czifile", None)
    for name, phrase in (("a.czi", "microscopy extra"), ("a.oir", "does not read .oir")):
        (tmp_path / name).write_bytes(b"content")
        with pytest.raises(InputError, match=rf"{phrase}.*Bio-Formats Exporter as .ome.tif"):
            read_series(tmp_path / name)


def test_a_nikon_file(data):
    """The sample in the source distribution of pims-nd2, and the values in its tests."""
    pytest.importorskip("nd2")
    if not (path := data / "formats" / "cluster.nd2").exists():
        pytest.skip("formats/cluster.nd2 is absent")
    series = read_series(path, channel=2)
    assert series.frames.shape == (3, 10, 31, 38)
    assert series.pixel_size == pytest.approx((0.167808983,) * 2)
    assert series.times[0] == pytest.approx(0.44508349828)
    assert 2 / np.ptp(series.times) == pytest.approx(0.094, rel=0.01)
