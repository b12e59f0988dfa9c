"""`difphys tumor` on slices, which are quick. The tumors are grown on a finer grid."""

import nibabel
import numpy as np
import pytest

from difphys import tumor
from difphys.grid import Grid
from difphys.io._volumes import read_channels

AFFINE = np.diag([-1.0, 1, 1, 1])
SEEDS = [(25, 30), (72, 38)]


def save(name, data):
    nibabel.save(nibabel.Nifti1Image(np.asarray(data, np.float32), AFFINE), name)
    return name


def grown(days):
    """With a diffusivity of 0.08 mm^2 and a growth rate of 0.02 per day."""
    grid = Grid((200, 140), 0.5)
    x = np.moveaxis(np.asarray(grid.coordinates()), 0, -1)
    start = sum(0.5 * np.exp(-np.sum((x - seed) ** 2, axis=-1) / 8) for seed in SEEDS)
    c = tumor.simulate(tumor.Brain(grid), start, 0.08, 0.02, days, num_steps=40)[::2, ::2]
    return np.select([c >= 0.7, c >= 0.2], [3, 2])


def disc(radius=9):
    return 2 * (np.linalg.norm(np.indices((40, 40)) - 20, axis=0) < radius)


@pytest.mark.slow
def test_two_dated_scans_give_rates_foci_and_a_forecast(
    difphys, result, tmp_path, check_report, hostile
):
    scans = save(f"{hostile}.nii", grown(250)), "--second", save("b.nii", grown(320))
    dates = "--date", "2024-01-01", "--second-date", "2024-03-11"
    outcome = difphys("tumor", *scans, *dates, "--forecast", 60, "--max-seeds", 4)
    assert outcome.status == 0, outcome.err
    found = result()
    assert min(found["dice"].values()) > 0.95
    assert found["segmented_volumes"]["whole"] == pytest.approx(np.sum(grown(250) > 0) / 100)
    for name, segmented in found["segmented_volumes"].items():
        assert found["volumes"][name] == pytest.approx(segmented, rel=0.05)
    for name, truth in {"infiltration_length": 2, "diffusivity": 0.08, "growth_rate": 0.02}.items():
        assert found["parameters"][name] == pytest.approx(truth, rel=0.2)
        assert (
            abs(found["parameters"][name] - truth) < 2 * found["parameters"][f"{name}_std"] < truth
        )
    origins = sorted(origin["center"] for origin in found["origins"])
    np.testing.assert_allclose(origins, [(-72, 38), (-25, 30)], atol=1)
    forecast, truth = nibabel.load("results/forecast.nii.gz").get_fdata() >= 0.2, grown(380) > 0
    assert np.sum(forecast != truth) < 0.06 * truth.sum()
    page = (tmp_path / "results/report.html").read_text()
    assert all(text in page for text in ("not for clinical", "uniform", "Forecast for 60 days"))
    check_report()


@pytest.mark.slow
def test_one_scan_without_a_core_gives_no_rates(difphys, result):
    tissue = np.where(disc(17), 3, 1)
    arguments = save("a.nii", disc()), "--tissue", save("t.nii", tissue), "--max-seeds", 1
    outcome = difphys("tumor", *arguments)
    assert outcome.status == 0, outcome.err
    found, density = result(), nibabel.load("results/density.nii.gz")
    assert found["dice"] == {"whole": pytest.approx(1, abs=0.04), "core": None}
    assert not {"diffusivity", "growth_rate", "age"} & set(found["parameters"])
    assert found["parameters"]["initial_mass_fraction"] < 0.05
    np.testing.assert_array_equal(density.affine, AFFINE)
    assert 0.2 < density.get_fdata().max() < 0.7
    assert not density.get_fdata()[tissue == 1].any()


def test_volumes_of_one_file_are_read_as_channels(tmp_path):
    data = np.arange(72).reshape(2, 3, 4, 3)
    channels = read_channels(save(tmp_path / "vectors.nii.gz", data))
    np.testing.assert_array_equal(np.stack([image.data for image in channels], axis=-1), data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("empty.nii", "empty.nii: The segmentation holds no tumor"),
        ("odd.nii", "odd.nii: The segmentation has unknown labels: 18"),
        ("odd.nii", "with --core, --edema"),
        ("scan.nii", "scan.nii: The segmentation has 1599 different values"),
        ("a.nii --tissue empty.nii", "empty.nii: The tissue map does not overlap"),
        ("a.nii --second odd.nii --interval 9", "odd.nii: The second scan has unknown labels"),
        ("a.nii --second a.nii --date 2024-05-02 --second-date 2024-05-01", "must be later"),
        ("a.nii --second a.nii --date 02/05/2024 --second-date 2024-06-01", "year first"),
        ("a.nii --second a.nii --date 2024-02-30 --second-date 2024-06-01", "not a date"),
        ("a.nii --second a.nii", "Give either both"),
        ("a.nii --forecast 30", "a dated --second scan, or --age"),
        ("a.nii --core one", "whole numbers"),
        ("a.nii --anisotropy a.nii", "Give both"),
        ("a.png", "no size in millimeters"),
    ],
)
def test_bad_input_gets_one_message(difphys, tmp_path, arguments, message):
    files = {"a": disc(), "empty": 0 * disc(), "odd": 9 * disc()}
    for name, data in (files | {"scan": np.arange(1600).reshape(40, 40)}).items():
        save(f"{name}.nii", data)
    outcome = difphys("tumor", *arguments.split())
    assert outcome.status == 2
    assert message in outcome.err
    assert not (tmp_path / "results").exists()
