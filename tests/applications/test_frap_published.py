"""The series of Bank, Wu, Shi, Gill, Wang and Lu."""

import numpy as np
import pytest

import difphys as dp

ANGLES = {2: 153.9658, 3: 9.1157}
FILAMENTS = [5, 100, 5, ANGLES[2], 100, 5, ANGLES[3]]
CASES = {
    "spot": ("spot", {"dt": 1}, [29, 5, 5, 5, 5]),
    "layered": ("layered", {"dt": 1}, [5, 20, 30, 1]),
    "known angles": ("filaments", {"dt": 10, "tensors": ANGLES}, FILAMENTS),
    "free tensors": ("filaments", {"dt": 10, "tensors": {2: None, 3: None}}, FILAMENTS),
}


def read(data, name):
    return dp.io.read_frames(data / "frap" / "meshes" / f"{name}.vtu")


def numbers(fit):
    fields = ("diffusivity", "major", "minor", "angle")
    return [getattr(r, field) for r in fit.regions for field in fields if hasattr(r, field)]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, dp.BlockKKT(proximal=1e-5)], ids=["default", "kkt"])
@pytest.mark.parametrize("case", CASES)
def test_true_values_are_found_from_near_and_far(data, case, method):
    name, options, truth = CASES[case]
    series = read(data, name)
    for start in (10, 0.2, 400):
        fit = dp.frap.fit(
            *series, start=start, method=method, time_stepping="backward-euler", **options
        )
        assert numbers(fit) == pytest.approx(truth, rel=1e-4)
        assert all(region.identifiable for region in fit.regions)


@pytest.mark.slow
def test_the_live_cell(data):
    (region,) = dp.frap.fit(*read(data, "membrane-cell"), dt=10).regions
    assert region.diffusivity == pytest.approx(0.140, abs=0.003)


@pytest.mark.slow
def test_intervals_hold_the_truth_on_the_noisy_layered_cell(data):
    (mesh, frames), runs = read(data, "layered"), []
    for seed in range(40):
        noisy = frames + np.random.default_rng(seed).normal(0, 0.01 * np.ptp(frames), frames.shape)
        fit = dp.frap.fit(mesh, noisy, dt=1, time_stepping="backward-euler")
        runs.append([(region.diffusivity, region.std) for region in fit.regions])
    values, errors = np.moveaxis(runs, 2, 0)
    assert np.sum(np.abs(values - [5, 20, 30, 1]) <= 1.96 * errors, axis=0).min() >= 34
    np.testing.assert_allclose(errors.mean(axis=0), values.std(axis=0), rtol=0.3)
