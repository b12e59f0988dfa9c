import csv
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

stacks = SimpleNamespace(
    **runpy.run_path(Path(__file__).parents[2] / "experiments/frap/_frap_stacks.py")
)
FRAMES = stacks.photographed(stacks.closed_form("disc", 40, 11, 0.125)[0], 0, 2000)
SCALE = "--pixel-size", 0.25
TIMING = "--dt", 0.125


def save_folder(name, names, frames=FRAMES, **options):
    Path(name).mkdir()
    for file, frame in zip(names, frames, strict=False):
        tifffile.imwrite(Path(name, file), frame, **options)
    return name


def save_stack(name="cell.tif", frames=FRAMES, **metadata):
    options = {"resolution": (4, 4), "metadata": metadata} if metadata else {}
    tifffile.imwrite(name, frames, imagej=bool(metadata), **options)
    return name


@pytest.mark.slow
def test_a_calibrated_stack_needs_no_options(difphys, result, check_report, hostile):
    name = save_stack(f"{hostile}.tif", axes="TYX", unit="um", finterval=0.125)
    status, out, err = difphys("frap", name)
    assert (status, err) == (0, "")
    assert "Pixel size: 0.25 µm, from the metadata" in out
    assert "Times: every 0.125 s, from the metadata" in out
    values = result()
    (region,) = values["regions"]
    assert region["diffusivity"] == pytest.approx(2, rel=0.03)
    assert (region["label"], region["identifiable"], values["bleach_frame"]) == (1, True, 2)
    assert values["mobile_fraction"] == pytest.approx(0.8, abs=0.03)

    with tifffile.TiffFile("results/fit.tif") as file:
        assert file.pages.first.resolution == (4, 4)
        assert {"unit": "micron", "finterval": 0.125}.items() <= file.imagej_metadata.items()
        assert np.abs(file.asarray() / FRAMES - 1).mean() < 0.03
    (row,) = csv.DictReader(Path("results/coefficients.csv").read_text().splitlines())
    assert float(row["diffusivity_um2_per_s"]) == pytest.approx(region["diffusivity"], rel=1e-5)
    assert np.loadtxt("results/recovery.csv", delimiter=",", skiprows=1).shape == (11, 3)
    page = Path("results/report.html").read_text("utf-8")
    for heading in ("Recovery curve", "Frames, fit and residual", "mobile fraction trades"):
        assert heading in page
    check_report(shows=name)


@pytest.mark.slow
def test_a_map_is_written_on_the_frames_pixels(difphys, check_report, hostile):
    name = save_stack(f"{hostile}.tif")
    assert difphys("frap", name, *SCALE, *TIMING, "--map", "--mobile-fraction", 0.8).status == 0
    values, errors = (tifffile.imread(f"results/diffusivity{end}.tif") for end in ("", "_std"))
    assert values.shape == errors.shape == FRAMES.shape[1:]
    assert np.nanmedian(values) == pytest.approx(2, rel=0.1)
    assert "Its standard deviation" in Path("results/report.html").read_text("utf-8")
    check_report(shows=name)


@pytest.mark.slow
def test_the_same_series_gives_the_same_result_however_it_is_saved(difphys, result, monkeypatch):
    monkeypatch.setattr("difphys.report.frap_images.sections", lambda *arguments: [])
    numbered = save_folder("big", [f"F{k}.TIF" for k in range(12)], byteorder=">")
    tifffile.imwrite("big/overview.tif", np.ones((5, 5)))
    Path("big/Thumbs.db").write_text("stray")
    rows = "".join(f"{k};{k / 8}\r\n\r\n".replace(".", ",") for k in range(12))
    Path("big/times.csv").write_text(f"Cell 3\r\nFrame;Time (s)\r\n{rows}", "utf-8-sig")
    clocks = [f"23-59-59.{500 + 125 * k}" for k in range(4)] + [
        f"00-00-00.{125 * k:03}" for k in range(8)
    ]
    two = save_stack("two.tif", np.stack([FRAMES[::-1], FRAMES], 1), axes="TCYX")
    ways = [
        (save_stack(), *TIMING),
        (numbered, "--times", "big/times.csv"),
        (save_folder("night", [f"{clock}.tif" for clock in clocks]),),
        (save_folder("timed", ["start.tif"] + [f"{125 * k}ms.tif" for k in range(11)]),),
        (save_stack("later.tif", FRAMES[1:]), "--prebleach", "big/F0.TIF", *TIMING),
        (two, "--channel", 2, *TIMING),
    ]
    answers = []
    for way in ways:
        assert difphys("frap", *way, *SCALE, "--mobile-fraction", 0.8, "--overwrite").status == 0
        answers.append([result()["regions"][0][key] for key in ("diffusivity", "std")])
    assert np.allclose(answers, answers[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (("cell.tif", *TIMING), "no pixel size"),
        (("cell.tif", *SCALE), "no times"),
        (("clock", *SCALE), "impossible clock time, 10-75-00"),
        (("sizes", *SCALE, *TIMING), "different sizes"),
        (("gap", *SCALE, *TIMING), "2.tif is followed by 4.tif"),
        (("cell.tif", *SCALE, "--times", "0,1,2"), "3 times for 12 frames"),
        (("cell.tif", *SCALE, "--times", "absent.csv"), "absent.csv: The file does not exist"),
        (("flat.tif", *SCALE, *TIMING), "No bleach is visible"),
        (("two.tif", *SCALE, *TIMING), "2 channels; choose one with --channel"),
        (("deep.tif", *SCALE, *TIMING), "--z-step"),
        (
            ("cell.tif", *SCALE, *TIMING, "--dark", "spot.tif"),
            "spot.tif: The dark frame holds a bright",
        ),
        (("cell.tif", *SCALE, *TIMING, "--tie", "1,2"), "--tie is for a mesh"),
        (("cell.tif", *SCALE, *TIMING, "--prior", "smooth"), "give --map too"),
        (("cell.vtu", *SCALE, *TIMING), "--pixel-size is for images"),
    ],
)
def test_bad_input_gets_one_message(difphys, arguments, phrase):
    save_stack()
    save_stack("flat.tif", np.random.default_rng(0).poisson(200, FRAMES.shape).astype(np.uint16))
    save_stack("two.tif", np.stack([FRAMES] * 2, 1), axes="TCYX")
    save_stack("deep.tif", np.stack([FRAMES] * 2, 1), axes="TZYX")
    save_stack("spot.tif", 1000 * (FRAMES[1] < 1000).astype(np.uint16))
    save_folder("clock", ["10-00-00.tif", "10-75-00.tif", "10-10-00.tif"])
    save_folder("sizes", ["1.tif", "2.tif", "3.tif"], [FRAMES[0], FRAMES[1], FRAMES[2, 1:]])
    save_folder("gap", ["0.tif", "1.tif", "2.tif", "4.tif"])
    status, _, err = difphys("frap", *arguments)
    assert (status, err.count("\n")) == (2, 1)
    assert phrase in err
    assert not Path("results").exists()


def test_the_aperture_is_no_dark_frame(difphys, data):
    folder = data / "frap" / "bilayer-tiff"
    status, _, err = difphys("frap", folder, *SCALE, "--dark", folder / "closed.tif")
    assert status == 2
    assert "closed.tif: The dark frame holds a bright spot" in err


@pytest.mark.slow
def test_the_jpeg_bilayer(difphys, data, result):
    folder = data / "frap" / "bilayer-jpeg"
    before = "--prebleach", next(folder.glob("*reference.jpg"))
    assert (
        difphys("frap", folder, "--pixel-size", 0.556, *before, "--mobile-fraction", 1).status == 0
    )
    assert result()["regions"][0]["diffusivity"] == pytest.approx(1.46, rel=0.15)


@pytest.mark.slow
def test_the_tiff_bilayer(difphys, data, result):
    status, out, _ = difphys("frap", data / "frap" / "bilayer-tiff", "--pixel-size", 0.3185)
    assert status == 0
    assert "left out: closed.tif" in out
    assert result()["regions"][0]["diffusivity"] == pytest.approx(2.1, rel=0.1)
    assert result()["residual"]["structured"]


@pytest.mark.slow
def test_binding_in_a_given_bleach(difphys, result, check_report):
    clean = stacks.with_binding(5.0, 2.0, 1.5, 0.1 * np.arange(15), 40)
    save_stack(frames=stacks.photographed(clean, 0, 20_000))
    tifffile.imwrite("spot.tif", np.uint8(clean[0] < 0.65))
    done = difphys("frap", "cell.tif", *SCALE, "--dt", 0.1, "--binding", "--bleach", "spot.tif")
    assert done.status == 0
    assert "The series determines" in done.out
    assert [result()[rate] for rate in ("k_on", "k_off")] == pytest.approx([2, 1.5], rel=0.1)
    (row,) = csv.DictReader(Path("results/coefficients.csv").read_text().splitlines())
    assert float(row["k_off"]) == pytest.approx(result()["k_off"], rel=1e-5)
    check_report()
