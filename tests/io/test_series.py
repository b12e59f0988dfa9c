"""A series reads the same however it was saved, and a faulty one is refused with its cause."""

import os

import numpy as np
import PIL.Image
import pytest
import tifffile

from difphys import InputError
from difphys.io import read_image, read_series

FRAMES = np.random.default_rng(0).integers(0, 4000, (12, 9, 10), np.uint16)


def save_frames(folder, names, frames=FRAMES, **options):
    folder.mkdir(exist_ok=True)
    for name, frame in zip(names, frames, strict=False):
        if name.lower().endswith((".tif", ".tiff")):
            tifffile.imwrite(folder / name, frame, **options)
        else:
            PIL.Image.fromarray(frame).save(folder / name)
    return folder


def add_strays(folder):
    for name in ("Thumbs.db", ".DS_Store", "._f1.tif", "notes.txt", "times.csv"):
        (folder / name).write_text("no image")
    (folder / "results.tif").mkdir()
    save_frames(folder, ["overview.png", "f3 copy.tif"], np.ones((2, 4, 4), np.uint8))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"metadata": None},
        {"bigtiff": True, "compression": "lzw"},
        {"imagej": True},
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True, "byteorder": ">", "truncate": True, "metadata": {"axes": "TYX"}},
        {"ome": True, "metadata": {"axes": "TYX"}},
        {"bitspersample": 12, "metadata": None},
    ],
    ids=str,
)
def test_a_stack_in_any_dialect(tmp_path, options):
    tifffile.imwrite(tmp_path / "A.TIF", FRAMES, **options)
    series = read_series(tmp_path / "A.TIF")
    assert np.array_equal(series.frames, FRAMES)
    assert (series.times, series.pixel_size) == (None, None)
    assert series.saturation == (4095 if "bitspersample" in options else None)


def test_a_stack_that_was_written_page_by_page(tmp_path):
    for frame in FRAMES:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    assert np.array_equal(read_series(tmp_path / "a.tif").frames, FRAMES)


@pytest.mark.parametrize("name", ["f{}.tif", "F{:03}.TIFF", "f{}.PNG", "c{}.tif", "30ms_{}.tif"])
@pytest.mark.parametrize("order", "<>")
def test_a_folder_with_strays(tmp_path, name, order):
    folder = save_frames(tmp_path / "a", map(name.format, range(12)), byteorder=order)
    add_strays(folder)
    for source in (folder, sorted(folder.iterdir())):
        series = read_series(source)
        assert np.array_equal(series.frames, FRAMES)
        assert [path.name for path in series.others] == ["f3 copy.tif", "overview.png"]
        assert series.times is None


def test_a_folder_that_holds_one_stack(tmp_path):
    tifffile.imwrite(tmp_path / "cell.tif", FRAMES)
    add_strays(tmp_path)
    assert np.array_equal(read_series(tmp_path).frames, FRAMES)


def test_unlike_names_keep_the_order_of_a_list(tmp_path):
    names = ["one.tif", "two.tif", "three.tif"]
    save_frames(tmp_path, names)
    assert np.array_equal(read_series([tmp_path / name for name in names]).frames, FRAMES[:3])


def test_frames_named_pre_are_set_apart(tmp_path):
    save_frames(tmp_path, [f"{part}_{k}.tif" for part in ("pre", "post") for k in range(6)])
    series = read_series(tmp_path)
    assert np.array_equal(series.frames, FRAMES[6:])
    assert len(series.prebleach) == 6


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("20s 1m 1m30s 1h2m", [0, 40, 70, 3700]),
        ("t0s t500ms t1.5s t2,5s", [0, 0.5, 1.5, 2.5]),
        ("exp50ms_0sec exp50ms_30sec exp50ms_1min exp50ms_1min_30sec", [0, 30, 60, 90]),
        ("5s_exp50ms 10s_exp50ms 1m_exp50ms 1m30s_exp50ms", [0, 5, 55, 85]),
        ("50s 1m 1m30 2m", [0, 10, 40, 70]),
        ("14-52-00 14-52-01 14-52-02", [0, 1, 2]),
        ("20240115_001000 20240115_001010 20240115_001020", [0, 10, 20]),
        ("a_00_min a_01_min a_02_min", [0, 60, 120]),
        ("t-5s t0s t5s", [0, 5, 10]),
        ("a50ul-time14-52-38 a50ul-time14-54-04 a50ul-time15-00-00", [0, 86, 442]),
        ("23-59-30 23-59-59 00-00-10 00-01-00", [0, 29, 40, 90]),
        ("23h59m30s 00h00m10s 00h01m00s", [0, 40, 90]),
        ("2024-12-31-23-59-30 2025-01-01-00-00-10 2025-01-02-00-00-10", [0, 40, 86440]),
        ("img_20240101_235950 img_20240102_000005 img_20240102_000100", [0, 15, 70]),
        ("24-05-12_10.00.00.250 24-05-12_10.00.00.750 24-05-12_10.00.02.250", [0, 0.5, 2]),
        ("11.59.50_AM 12.00.10_PM 1.00.10_PM", [0, 20, 3620]),
    ],
)
def test_times_in_names(tmp_path, names, times):
    save_frames(tmp_path, [f"{name}.tif" for name in names.split()] + ["closed.tif"])
    series = read_series(tmp_path)
    assert series.times.tolist() == pytest.approx(times)
    assert np.array_equal(series.frames, FRAMES[: len(times)])
    assert [path.name for path in series.others] == ["closed.tif"]


@pytest.mark.parametrize(
    ("names", "phrase"),
    [
        ("14-52-38 14-61-04 14-58-00", "14-61-04.tif holds an impossible clock time"),
        ("23-52-38 25-00-04 23-58-00", "impossible clock time, 25-00-04"),
        ("2023-02-28_10-00-00 2023-02-29_10-00-00", "impossible clock time"),
        ("30s 60s 1m 2m", "1m.tif and 60s.tif have the same time"),
        ("a1 a2 a3 b1 b2 b3", "two series"),
        ("t1_z1 t1_z2 t2_z1 t3_z1 t3_z2", "missing beside t2_z1.tif"),
    ],
)
def test_faulty_names(tmp_path, names, phrase):
    save_frames(tmp_path, [f"{name}.tif" for name in names.split()])
    with pytest.raises(InputError, match=phrase):
        read_series(tmp_path)


@pytest.mark.parametrize(
    ("options", "size", "times"),
    [
        ({"resolution": (72, 72)}, None, None),
        ({"resolution": (4e4, 2e4), "resolutionunit": "centimeter"}, (0.5, 0.25), None),
        ({"imagej": True, "resolution": (4, 4), "metadata": {"unit": "pixel"}}, None, None),
        ({"imagej": True, "resolution": (72, 72), "metadata": {"unit": "inch"}}, None, None),
        (
            {
                "imagej": True,
                "resolution": (0.004, 0.004),
                "metadata": {"axes": "TYX", "unit": "nm", "finterval": 500, "tunit": "ms"},
            },
            (0.25, 0.25),
            0.5 * np.arange(12),
        ),
        (
            {
                "ome": True,
                "metadata": {
                    **{"axes": "TYX", "PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm"},
                    **{"PhysicalSizeY": 0.25, "TimeIncrement": 7},
                    "Plane": {"DeltaT": [k * k for k in range(12)], "DeltaTUnit": ["min"] * 12},
                },
            },
            (0.25, 0.25),
            60 * np.arange(12) ** 2,
        ),
    ],
)
def test_calibration(tmp_path, options, size, times):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, **options)
    series = read_series(tmp_path / "a.tif")
    assert series.pixel_size == (size and pytest.approx(size))
    assert series.times == (times if times is None else pytest.approx(times))


def test_channels_and_slices(tmp_path):
    data, path = FRAMES.reshape(3, 2, 2, 9, 10), tmp_path / "a.ome.tif"
    metadata = {"axes": "TCZYX", "PhysicalSizeZ": 1.5, "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(path, data, metadata=metadata)
    for channel in (2, "2", "gfp"):
        series = read_series(path, channel=channel)
        assert np.array_equal(series.frames, data[:, 1])
        assert series.z_step == 1.5
    with pytest.raises(InputError, match=r"2 channels; choose one with --channel: 1 \(DAPI\), 2"):
        read_series(path)
    with pytest.raises(InputError, match="no channel 0"):
        read_series(path, channel=0)

    names = [f"x_t{t}_ch{c}_z{z}.tif" for t in range(3) for c in range(2) for z in range(2)]
    folder = save_frames(tmp_path / "planes", names)
    assert np.array_equal(read_series(folder, channel=2).frames, data[:, 1])
    with pytest.raises(InputError, match="2 channels"):
        read_series(folder)
    folder = save_frames(tmp_path / "stacks", ["1.tif", "2.tif", "3.tif"], data[:, 1])
    assert np.array_equal(read_series(folder).frames, data[:, 1])


def test_axes_without_names_are_not_guessed(tmp_path):
    data, path = FRAMES.reshape(6, 2, 9, 10), tmp_path / "a.tif"
    tifffile.imwrite(path, data)
    with pytest.raises(InputError, match=r"--channel.*--z-step"):
        read_series(path)
    assert np.array_equal(read_series(path, channel=1).frames, data[:, 0])
    assert np.array_equal(read_series(path, slices=True).frames, data)


def test_colors(tmp_path):
    gray, names = (FRAMES // 16).astype(np.uint8), [f"{k}.png" for k in range(12)]
    for colors in ([1, 1, 1], [0, 1, 0]):
        save_frames(tmp_path, names, gray[..., None] * np.uint8(colors))
        assert np.array_equal(read_series(tmp_path).frames, gray)
    save_frames(tmp_path, names, np.stack([gray // 2, gray, gray // 3], -1))
    assert np.array_equal(read_series(tmp_path, channel="green").frames, gray)
    with pytest.raises(InputError, match="3 channels"):
        read_series(tmp_path)


def test_frames_of_different_sizes(tmp_path):
    frames = [FRAMES[0], FRAMES[1], FRAMES[2, :8]]
    save_frames(tmp_path / "a", ["1.tif", "2.tif", "3.tif"], frames)
    with pytest.raises(InputError, match=r"3.tif: .*different sizes: .*10 x 8 .* 1.tif has 10 x 9"):
        read_series(tmp_path / "a")
    for frame in frames:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True, metadata=None)
    with pytest.raises(InputError, match="different sizes: 10 x 9 and 10 x 8"):
        read_series(tmp_path / "a.tif")


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}])
def test_a_stack_that_was_cut_off(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", np.tile(FRAMES, (1, 5, 5)), **options)
    os.truncate(tmp_path / "a.tif", 30_000)
    with pytest.raises(InputError, match="truncated or damaged"):
        read_series(tmp_path / "a.tif")


def test_a_series_past_the_limit_is_refused_from_its_header(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", shape=(300, 4096, 4096), dtype=np.uint16, bigtiff=True)
    with pytest.raises(InputError, match="the limit is 8 GB"):
        read_series(tmp_path / "a.tif")


@pytest.mark.parametrize(
    "name",
    [
        *("img_{:09}_H2B_000", "t{:03}_s1", "t{:03}_m01", "t{:03}m01", "a_{:03}_MS2", "{}_Sec61"),
        *(
            "a_time{:06}",
            "20240101_{:06}",
            "a_01_02_{:02}",
            "a_{:03}_MIN",
            "a_{}_H",
            "a_{}_MS",
            "{:03}0_m-Cherry",
            "t{}_s1_m02",
        ),
    ],
)
def test_an_index_or_a_label_is_no_time(tmp_path, name):
    frames = np.tile(FRAMES, (6, 1, 1))
    save_frames(tmp_path, [f"{name.format(k)}.tif" for k in range(1, 73)], frames)
    series = read_series(tmp_path)
    assert series.times is None
    assert np.array_equal(series.frames, frames)


def test_names_and_metadata_must_agree(tmp_path):
    names = [f"{2 * k}s.tif" for k in range(12)]
    save_frames(tmp_path, names, imagej=True, metadata={"finterval": 2.03})
    assert read_series(tmp_path).times[-1] == 22
    save_frames(tmp_path, names, imagej=True, metadata={"finterval": 0.1})
    with pytest.raises(InputError, match=r"names .* 0, 2, ..., 22 s, but .* 0, 0.1, ..., 1.1 s"):
        read_series(tmp_path)
    assert len(read_series(tmp_path, compare_times=False).frames) == 12


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_each_file_of_an_image_sequence_may_describe_the_whole_stack(tmp_path, compression):
    text = "ImageJ=1.52a\nimages=410\nframes=410\nunit=micron\nfinterval=0.5\n"
    options = {"description": text, "metadata": None, "resolution": (4, 4)}
    options["compression"] = compression
    series = read_series(save_frames(tmp_path, [f"a{k:04}.tif" for k in range(12)], **options))
    assert np.array_equal(series.frames, FRAMES)
    assert (series.times[-1], series.pixel_size) == (5.5, (0.25, 0.25))
    assert np.array_equal(read_image(tmp_path / "a0003.tif").data.T, FRAMES[3])


@pytest.mark.parametrize(("writer", "step"), [("1.54f", 1), ("1.11a", None)])
def test_imagej_leaves_out_a_z_step_of_1(tmp_path, writer, step):
    """tifffile signs as 1.11a, and leaves out a step that it was not given."""
    options = {"imagej": True, "resolution": (4, 4), "metadata": {"axes": "TZYX", "unit": "um"}}
    tifffile.imwrite(path := tmp_path / "a.tif", FRAMES.reshape(4, 3, 9, 10), **options)
    path.write_bytes(path.read_bytes().replace(b"1.11a", writer.encode()))
    assert read_series(path).z_step == step


def test_an_ome_series_in_two_files_is_whole_or_refused(tmp_path):
    planes = "".join(
        f'<TiffData FirstT="{6 * k}" PlaneCount="6"><UUID FileName="{k}.ome.tif">urn:uuid:{k}'
        "</UUID></TiffData>"
        for k in range(2)
    )
    for k in range(2):
        xml = (
            '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="10" '
            f'SizeY="9" SizeZ="1" SizeC="1" SizeT="12">{planes}</Pixels></Image></OME>'
        )
        part = FRAMES[6 * k : 6 * k + 6]
        tifffile.imwrite(tmp_path / f"{k}.ome.tif", part, description=xml, metadata=None)
    np.testing.assert_array_equal(read_series(tmp_path / "0.ome.tif").frames, FRAMES)
    (tmp_path / "1.ome.tif").unlink()
    with pytest.raises(InputError, match="lacks 6 of the 12 planes"):
        read_series(tmp_path / "0.ome.tif")
