"""`difphys warp`, with a registration that is a known shift between two different grids."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from difphys.cli._result_json import write_result
from difphys.grid import Image
from difphys.io import read_image, read_points, write_field, write_image
from difphys.io._results import FORMAT_VERSION

FIXED = np.diag([-2.0, -2.0, 1.0])
MOVING = np.diag([-1.0, -1.0, 1.0])
SHIFT = np.array([-3.0, -1.25])  # so the fixed pixel (i, j) is the moving (2 i + 3, 2 j + 1.25)
RAMP = 10 * np.arange(24)[:, None] + np.arange(20)


@pytest.fixture
def warp(difphys, tmp_path):
    folder = tmp_path / "fit"
    folder.mkdir()
    write_field(folder / "displacement.nii.gz", SHIFT[:, None, None] * np.ones((8, 6)), FIXED)
    write_field(folder / "inverse.nii.gz", -SHIFT[:, None, None] * np.ones((24, 20)), MOVING)
    write_result(folder, {"command": "register", "converged": True})
    write_image("ramp.png", Image(RAMP, MOVING))
    (tmp_path / "p.csv").write_text("name,x,y\n=a,7,5.25\n")
    return lambda path, out, *flags: difphys("warp", path, "--using", "fit", "--out", out, *flags)


@pytest.mark.parametrize(("name", "offset"), [("a.nii.gz", 1.25), ("a.tif", 1.25), ("a.png", 1)])
def test_an_image_goes_to_the_fixed_grid_and_is_rounded_only_if_it_must_be(warp, name, offset):
    status, out, _ = warp("ramp.png", name)
    assert status == 0
    assert "from the moving to the fixed" in out
    i, j = np.indices((8, 6))
    assert_allclose(read_image(name).data, 10 * (2 * i + 3) + 2 * j + offset, atol=1e-4)


def test_the_inverse_brings_it_back_and_a_forgotten_flag_is_noted(warp):
    warp("ramp.png", "there.nii")
    assert "Note" not in warp("there.nii", "back.nii", "--inverse").out
    assert_allclose(read_image("back.nii").data[3:17, 2:11], RAMP[3:17, 2:11], atol=1e-4)
    assert "add --inverse" in warp("there.nii", "twice.nii").out


@pytest.mark.parametrize("labels", [[0, 7, 200], [0, -5, 2**24 + 1], [0, 3, 2**40 + 1]])
def test_no_label_is_invented(warp, labels):
    data = np.random.default_rng(0).choice(labels, (24, 20))
    write_image("labels.nii", Image(data, MOVING))
    assert warp("labels.nii", "a.nii", "--labels").status == 0
    assert_array_equal(read_image("a.nii", labels=True).data, data[3:19:2, 1:13:2])


@pytest.mark.parametrize(
    ("coordinates", "moving", "fixed"),
    [("pixels", "7,5.25", [2, 2]), ("lps", "7,5.25", [4, 4]), ("ras", "-7,-5.25", [-4, -4])],
)
def test_points_go_where_the_image_goes_and_back(warp, tmp_path, coordinates, moving, fixed):
    (tmp_path / "p.csv").write_text(f"name,x,y\n=a,{moving}\n")
    status, out, _ = warp("p.csv", "there.tsv", "--coordinates", coordinates)
    assert status == 0
    assert coordinates in out.lower()
    there = read_points("there.tsv")
    assert_allclose(there.coordinates, [fixed])
    assert there.columns == (("name", ("'=a",)),)
    warp("there.tsv", "back.csv", "--coordinates", coordinates, "--inverse")
    assert_allclose(read_points("back.csv").coordinates, read_points("p.csv").coordinates)


def test_lps_mirrors_x_and_y_but_not_z(warp, tmp_path):
    shift = np.reshape([1.0, 2, 3], (3, 1, 1, 1)) * np.ones((5, 5, 5))
    write_field("fit/inverse.nii.gz", shift, np.eye(4), overwrite=True)
    (tmp_path / "p.csv").write_text("x,y,z\n-1,-2,4\n")
    warp("p.csv", "a.csv", "--coordinates", "lps")
    assert_allclose(read_points("a.csv").coordinates, [[-2, -4, 7]])


def test_a_point_outside_keeps_its_row_without_coordinates(warp, tmp_path):
    (tmp_path / "p.csv").write_text("x (px),y (px),name\n7,5.25,in\n99,5,out\n")
    assert "1 of 2 (number 2)" in warp("p.csv", "a.csv", "--coordinates", "pixels").out
    assert (tmp_path / "a.csv").read_text().split() == ["x,y,name", "2.0,2.0,in", ",,out"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("p.csv", "a.csv"), "p.csv: Say what its numbers are"),
        (("p.csv", "a.csv", "--coordinates", "ras"), "no point lies in the moving image"),
        (("mm.csv", "a.csv", "--coordinates", "pixels"), "'x (mm)' is not in pixels"),
        (("p.csv", "a.nii", "--coordinates", "lps"), "a.nii: A table needs"),
        (("p.csv", "a.csv", "--labels"), "--labels is for label maps"),
        (("ramp.png", "a.png", "--coordinates", "lps"), "--coordinates is for points"),
        (("ramp.png", "a.csv"), "a.csv: An image needs"),
        (("ramp.png", "a.jpg", "--labels"), "would invent labels"),
        (("ramp.png", "absent/a.png"), "folder does not exist"),
        (("cube.nii", "a.nii"), "cube.nii: It is 3D, but the registration is 2D"),
        (("cube.nii", "a.nii", "--labels"), "not a label map"),
    ],
)
def test_misuse_gets_one_message_and_writes_nothing(warp, tmp_path, args, message):
    write_image("cube.nii", Image(np.full((4, 4, 4), 0.5), np.eye(4)))
    (tmp_path / "mm.csv").write_text("x (mm),y (mm)\n1,2\n")
    status, out, err = warp(*args)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not (tmp_path / args[1]).exists()


def test_a_file_is_replaced_only_when_asked(warp, tmp_path):
    (tmp_path / "a.png").write_text("earlier")
    assert "--overwrite" in warp("ramp.png", "a.png").err
    assert (tmp_path / "a.png").read_text() == "earlier"
    warp("ramp.png", "a.png", "--overwrite")
    assert read_image("a.png").shape == (8, 6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "holds no result.json"),
        ("{", "damaged"),
        ("[1]", "not written by difphys"),
        (json.dumps({"format_version": 1, "command": "frap"}), "result of `difphys frap`"),
        (json.dumps({"format_version": FORMAT_VERSION + 1}), "upgrade difphys"),
    ],
)
def test_a_folder_without_a_usable_registration_is_refused(warp, tmp_path, content, message):
    (tmp_path / "fit/result.json").unlink()
    if content:
        (tmp_path / "fit/result.json").write_text(content)
    status, _, err = warp("ramp.png", "a.png")
    assert status == 2
    assert message in err


def test_a_registration_that_did_not_converge_is_applied_with_a_note(warp, tmp_path):
    write_result(tmp_path / "fit", {"command": "register", "converged": False})
    status, out, _ = warp("ramp.png", "a.png")
    assert status == 0
    assert "did not converge" in out


def test_device_and_precision_are_those_of_every_command(warp):
    assert warp("ramp.png", "a.nii", "--device", "cpu", "--precision", "double").status == 0
    i, j = np.indices((8, 6))
    assert_allclose(read_image("a.nii").data, 10 * (2 * i + 3) + 2 * j + 1.25, atol=1e-4)
    assert "runs on one device" in warp("ramp.png", "b.nii", "--device", "cpu:2").err
