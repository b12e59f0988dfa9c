import struct

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import SimpleITK as sitk
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from difphys import InputError
from difphys.grid import Image
from difphys.io import read_image, read_regions, read_series, write_image

RGBA = np.random.default_rng(0).integers(0, 256, (12, 17, 4), np.uint8)
GRAY = RGBA[..., 0]
WEIGHTS = [0.2125, 0.7154, 0.0721]


def picture(rows):
    return Image(rows.T, np.eye(3))


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("a.png", GRAY),
        ("a.PNG", GRAY * np.uint16(257)),
        ("a.tif", GRAY.astype(np.int32) - 70000),
        ("a.TIFF", np.where(GRAY > 9, GRAY / 7, np.nan).astype(np.float32)),
    ],
)
def test_lossless_formats_keep_values_and_have_the_world_of_itk(tmp_path, name, rows):
    write_image(tmp_path / name, picture(rows))
    ours, theirs = read_image(tmp_path / name), sitk.ReadImage(tmp_path / name)
    assert_array_equal(ours.data, rows.T, strict=True)
    assert_array_equal(sitk.GetArrayFromImage(theirs), rows)
    assert_allclose(-(ours.affine @ [3, 5, 1])[:2], theirs.TransformIndexToPhysicalPoint((3, 5)))


def test_jpeg_is_close_and_is_recognized_under_another_name(tmp_path):
    rows = np.add.outer(np.arange(20.0), 3 * np.arange(30))
    write_image(tmp_path / "a.jpeg", picture(rows))
    assert_allclose(
        read_image((tmp_path / "a.jpeg").rename(tmp_path / "a.png")).data, rows.T, atol=2
    )


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("channels", [2, 3, 4])
def test_colour_and_alpha_become_luminance_over_black(tmp_path, name, channels):
    PIL.Image.fromarray(RGBA[..., :channels]).save(tmp_path / name)
    expected = GRAY if channels == 2 else RGBA[..., :3] @ WEIGHTS
    if channels != 3:
        expected = expected * (RGBA[..., channels - 1] / 255)
    assert_allclose(read_image(tmp_path / name).data.T, expected, rtol=1e-5)


def test_16_bit_colour_keeps_its_lower_byte(tmp_path):
    rows = RGBA[..., :3] + np.uint16(1000)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(rows))
    planes = np.moveaxis(rows, -1, 0)
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": "lzw"}
    tifffile.imwrite(tmp_path / "a.tif", planes, byteorder=">", **options)
    for name in ("a.png", "a.tif"):
        assert_allclose(read_image(tmp_path / name).data.T, rows @ WEIGHTS, rtol=1e-6)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_palette_gives_colours_to_images_and_indices_to_labels(tmp_path, name):
    indices, palette = GRAY % 12, RGBA[:, 0, :3]
    stored = PIL.Image.fromarray(indices)
    stored.putpalette(palette.tobytes())
    stored.save(tmp_path / name)
    assert_allclose(read_image(tmp_path / name).data.T, palette[indices] @ WEIGHTS, rtol=1e-5)
    assert_array_equal(read_image(tmp_path / name, labels=True).data.T, indices)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_labels_may_be_one_bit_or_gray_rgb_but_not_colour(tmp_path, name):
    for stored, expected in ((GRAY > 99, GRAY > 99), (np.dstack([GRAY] * 3), GRAY)):
        PIL.Image.fromarray(stored).save(tmp_path / name)
        labels = read_image(tmp_path / name, labels=True).data
        assert_array_equal(labels.T, expected.astype(np.uint8), strict=True)
    PIL.Image.fromarray(RGBA).save(tmp_path / name)
    with pytest.raises(InputError, match="not a label map"):
        read_image(tmp_path / name, labels=True)


_RAMP = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
_RANDOM = np.random.default_rng(0).integers(0, 2**16, (3, 256), np.uint16)
_FIJI = {"description": "ImageJ=1.54f\n", "metadata": None}


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "miniswhite"},
        {"photometric": "miniswhite", **_FIJI},
        {"colormap": _RAMP},
        {"colormap": _RANDOM, **_FIJI},
    ],
)
def test_stored_values_are_the_data_whatever_the_lookup_table(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "a.tif", rows := GRAY % 40, **options)
    image, series = read_image(path), read_series(path)
    for found in (image.data.T, series.frames[0], read_regions(path, rows.shape)[0]):
        assert_array_equal(found, rows)
    assert (
        image.notes == series.notes == ("The stored values were used, without the lookup table.",)
    )


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_tags_are_applied_as_pillow_does(tmp_path, orientation):
    exif = PIL.Image.Exif()
    exif[274] = orientation
    for name in ("a.jpg", "a.png"):
        PIL.Image.fromarray(GRAY).save(tmp_path / name, exif=exif)
        with PIL.Image.open(tmp_path / name) as stored:
            expected = np.asarray(PIL.ImageOps.exif_transpose(stored))
        assert_array_equal(read_image(tmp_path / name).data.T, expected)
    tifffile.imwrite(tmp_path / "a.tif", GRAY, extratags=[(274, "H", 1, orientation)])
    assert_array_equal(read_image(tmp_path / "a.tif").data.T, expected)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.stack([GRAY] * 5), {}, "stack of 5"),
        (np.stack([GRAY] * 5), {"imagej": True, "truncate": True}, "stack of 5"),
        (GRAY * 1j, {}, "complex"),
        (RGBA, {"photometric": "separated"}, "colour model"),
        (RGBA, {"photometric": "minisblack", "planarconfig": "contig"}, "4 channels"),
    ],
)
def test_a_tiff_that_is_not_one_picture_is_refused(tmp_path, rows, options, message):
    tifffile.imwrite(tmp_path / "a.tif", rows, **options)
    with pytest.raises(InputError, match=rf"a\.tif: .*{message}"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize(("side", "message"), [(60000, "limit"), (8000, "file can hold")])
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_a_false_size_is_refused_from_the_header(tmp_path, name, side, message):
    path = tmp_path / name
    write_image(path, picture(GRAY))
    if name == "a.tif":
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side)
    else:
        layout, sizes = (">II", (17, 12)) if name == "a.png" else (">HH", (12, 17))
        true, false = struct.pack(layout, *sizes), struct.pack(layout, side, side)
        path.write_bytes(path.read_bytes().replace(true, false, 1))
    with pytest.raises(InputError, match=message):
        read_image(path)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
@given(fraction=st.floats(0, 0.98))
def test_truncation_is_refused(tmp_path_factory, name, fraction):
    path = tmp_path_factory.mktemp("cut") / name
    write_image(path, picture(GRAY))
    content = path.read_bytes()
    path.write_bytes(content[: int(fraction * len(content))])
    with pytest.raises(InputError, match=rf"{name}: .*(truncated|empty)"):
        read_image(path)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("a.png", RGBA, "3D image"),
        ("a.tif", RGBA, "3D image"),
        ("a.png", GRAY / 255, "whole numbers"),
        ("a.png", GRAY - 300.0, "whole numbers"),
        ("a.png", GRAY * np.nan, "whole numbers"),
        ("a.jpg", GRAY + 300.0, "0 to 255"),
    ],
)
def test_what_a_format_cannot_hold_is_not_written(tmp_path, name, values, message):
    with pytest.raises(InputError, match=message):
        write_image(tmp_path / name, Image(values, np.eye(values.ndim + 1)))
    assert not list(tmp_path.iterdir())


def test_public_slices_agree_with_itk(data):
    paths = list((data / "registration/slices").glob("*.jpg"))
    assert len(paths) >= 8
    for path in paths:
        assert_allclose(
            read_image(path).data.T, sitk.GetArrayFromImage(sitk.ReadImage(path)), atol=1
        )
