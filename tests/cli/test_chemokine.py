"""`difphys chemokine`, on images from a cosine series."""

import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy import fft

from difphys.applications.chemokine import _fit, vessel
from difphys.cli._chemokine_inputs import read_inputs

TRUTH = {"diffusivity": 60, "production": 2, "binding": 3e4, "background": 900, "noise": 0.02}
MASK = vessel((40, 56), 1.5)
NOISE = np.random.default_rng(0).lognormal(0, TRUTH["noise"], MASK.shape)
ARGS = "chemokine", "image.tif", "--sources", "mask.png"


def clean_image(params=TRUTH):
    fine = np.kron(MASK, np.ones((6, 6)))
    down, across = (np.pi * np.arange(n) / (n * 0.25) for n in fine.shape)
    symbol = 1 + params["diffusivity"] * (down[:, None] ** 2 + across**2)
    u = fft.idctn(fft.dctn(params["production"] * fine) / symbol)
    bound = (u / (1 + u)).reshape(40, 6, 56, 6).mean(axis=(1, 3))
    return params["background"] + params["binding"] * bound


@pytest.fixture(autouse=True)
def _files(tmp_path):
    image = clean_image() * NOISE
    image[:2, :5], image[20, :3] = 0, 65535
    tifffile.imwrite(tmp_path / "image.tif", np.rint(image).astype(np.uint16))
    PIL.Image.fromarray(MASK).save(tmp_path / "mask.png")


@pytest.fixture
def _small_meshes(difphys, monkeypatch):
    """They compile quickly, and leave the correction by the fine one much to do."""
    sizes = {"_SEARCH_CELLS": 11**2, "_FIT_CELLS": 24**2, "_REFERENCE_CELLS": 90**2}
    for name, size in (sizes | {"_FIT_RESOLUTION": 100}).items():
        monkeypatch.setattr(_fit, name, size)


@pytest.mark.slow
@pytest.mark.usefixtures("_small_meshes")
def test_it_recovers_the_parameters_and_reports(difphys, result, tmp_path, check_report, hostile):
    image = (tmp_path / "image.tif").rename(f"{hostile}.tif")
    status, out, _ = difphys("chemokine", image, *ARGS[2:], "--pixel-size", 1.5, "--starts", 6)
    assert status == 0
    assert "10 zero, 3 saturated" in out
    found = result()
    assert found["parameters"] == pytest.approx(TRUTH, rel=0.05)
    for name, (lower, upper) in found["intervals"].items():
        assert abs(found["parameters"][name] - TRUTH[name]) < upper - lower < 0.2 * TRUTH[name]
    assert found["decay_length"] ** 2 == pytest.approx(found["parameters"]["diffusivity"])
    assert (found["starts"]["reached_best"], found["notes"]) == (6, [])
    assert np.allclose(tifffile.imread(tmp_path / "results/fit.tif"), clean_image(), rtol=0.01)
    page = (tmp_path / "results/report.html").read_text("utf-8")
    assert all(f'alt="{name}' in page for name in ("The fit", "The residual", "Waterfall"))
    check_report(shows=image.name)


@pytest.mark.slow
@pytest.mark.usefixtures("_small_meshes")
def test_far_from_saturation_production_and_binding_are_both_open(difphys, result):
    faint = clean_image(TRUTH | {"production": 1e-3, "binding": 6e7})
    tifffile.imwrite("image.tif", 1e-9 * faint * NOISE)
    assert difphys(*ARGS, "--pixel-size", 1.5, "--starts", 6).status == 0
    found, intervals = result()["parameters"], result()["intervals"]
    assert (intervals["production"][0], intervals["binding"][1]) == (0, None)
    assert found["production"] * found["binding"] == pytest.approx(6e-5, rel=0.05)
    assert "only production times binding" in result()["notes"][0]


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (0 * MASK, "mask.png: The mask is empty"),
        (MASK.T, "mask.png: The mask has shape 56 x 40, but the image has 40 x 56"),
        (1 + MASK, "mask.png: The mask marks every pixel"),
    ],
)
def test_a_bad_mask_is_named(difphys, tmp_path, mask, message):
    PIL.Image.fromarray(mask.astype(np.uint8)).save("mask.png")
    status, _, err = difphys(*ARGS, "--pixel-size", 1)
    assert (status, err.count("\n")) == (2, 1)
    assert message in err
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("flags", [(), ("--pixel-size", 0), ("--pixel-size", "nan")])
def test_the_pixel_size_is_never_guessed(difphys, flags):
    status, _, err = difphys(*ARGS, *flags)
    assert status == 2
    assert "--pixel-size" in err


def test_an_image_with_nothing_to_fit_is_named(difphys):
    tifffile.imwrite("image.tif", np.zeros(MASK.shape, np.uint16))
    status, _, err = difphys(*ARGS, "--pixel-size", 1)
    assert status == 2
    assert "image.tif: The image has the same value everywhere" in err


@pytest.mark.parametrize(
    "stored",
    [
        MASK.astype(np.uint8),
        MASK * np.uint8(255),
        MASK * np.uint16(65535),
        MASK * np.float32(1),
        MASK * np.arange(1, 57, dtype=np.uint8),
        MASK[..., None] * np.array([255, 0, 0], np.uint8),
    ],
    ids=["ones", "8 bits", "16 bits", "floats", "labels", "red"],
)
def test_masks_are_read_as_people_save_them(tmp_path, stored):
    tifffile.imwrite(tmp_path / "mask.tif", stored)
    assert np.array_equal(read_inputs(tmp_path / "image.tif", tmp_path / "mask.tif", None)[1], MASK)


def test_soft_edges_are_fractions_and_the_ringing_of_a_jpeg_is_not(tmp_path):
    soft = np.rint(255 * (0.6 * MASK + 0.4 * np.roll(MASK, 1, 1))).astype(np.uint8)
    PIL.Image.fromarray(soft).save(tmp_path / "soft.png")
    _, mask, notes = read_inputs(tmp_path / "image.tif", tmp_path / "soft.png", None)
    assert np.allclose(mask, soft / 255)
    assert notes == ["soft.png: Gray values were taken as the fraction of a pixel in a vessel."]
    PIL.Image.fromarray(MASK * np.uint8(255)).save(tmp_path / "mask.jpg")
    assert np.array_equal(read_inputs(tmp_path / "image.tif", tmp_path / "mask.jpg", None)[1], MASK)
