"""What is made of the images before any fit: bleach frame, outline, dark level and faults."""

import numpy as np
import pytest
from scipy import ndimage

from difphys import InputError
from difphys.applications.frap._bleach import find_bleach_frame, looks_unbleached
from difphys.applications.frap._outline import find_outline
from difphys.applications.frap._sample import prepare
from difphys.applications.frap._saturation import uncensored
from difphys.io import read_series

Y, X = np.mgrid[:64, :64] - 31.5
CELL = np.hypot(X / 26, Y / 18) < 1
LIGHT = np.exp(-(X**2 + Y**2) / 2000)


def spot(time, depth=0.7):
    variance = 16 + 4 * time
    return 1 - depth * 16 / variance * np.exp(-(X**2 + Y**2) / (2 * variance))


def half(time):
    return 0.65 + 0.35 * np.tanh(X / 2) * np.exp(-time / 4)


def shot(images, photons=200, seed=0):
    clean = np.stack([image * np.ones(X.shape) for image in images])
    return np.random.default_rng(seed).poisson(photons * clean).astype(np.uint16)


@pytest.mark.parametrize("photons", [10, 5000])
@pytest.mark.parametrize("before", [0, 1, 7])
@pytest.mark.parametrize(
    "after",
    [
        [spot(t) for t in range(9)],
        [spot(t) for t in (0, 1, 2, 30, 31, 32)],
        [spot(0), 1, 1, 1],
        [spot(0)] * 5,
        [half(t) for t in range(9)],
        [spot(t) * 0.85**t for t in range(9)],
    ],
    ids=["spot", "pause", "fast", "immobile", "half", "fading"],
)
def test_the_bleach_frame(after, before, photons):
    frames = shot([LIGHT * image for image in [1] * before + after], photons)
    assert find_bleach_frame(frames) == (before, before)


def test_frames_during_the_bleach_belong_to_neither_side():
    recovery = [spot(t) for t in range(5)]
    assert find_bleach_frame(shot([1, 1, spot(0, 0.35), *recovery])) == (2, 3)
    assert find_bleach_frame(shot([1, 1, spot(0, -3), *recovery])) == (2, 3)


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("nucleus", [1, 4])
def test_the_outline(offset, nucleus):
    (image,) = shot([0.05 + CELL * np.where(np.hypot(X, Y) < 9, nucleus, 1)]) + offset
    inside, background = find_outline(image.astype(np.float32))
    assert np.sum(inside != CELL) < 0.03 * CELL.sum()
    assert background == pytest.approx(offset + 10, abs=2)


@pytest.mark.parametrize(
    "light", [1, LIGHT, LIGHT**5, 1 + X / 40, LIGHT * np.exp(X / 60)], ids=range(5)
)
@pytest.mark.parametrize("photons", [3, 200])
def test_uneven_light_is_no_outline(light, photons):
    assert find_outline(shot([light], photons)[0].astype(np.float32)) is None


def test_bright_things_on_the_sample_are_no_outline():
    scene = 1 + 3 * (np.hypot(X - 20, Y) < 8)
    assert prepare(shot([scene * x for x in (1, *map(spot, range(3)))]), 1, 1.0, None).inside.all()


def test_another_cell_and_a_speck_are_not_the_bleach():
    other = np.hypot(X - 27, Y - 27) < 5
    frames = shot([(CELL | other) * image for image in (1, spot(0), spot(1), spot(2))])
    frames[0, 30:32, 12:14] = 3000
    sample = prepare(frames, 0.5, 1.0, None)
    assert not sample.inside[other].any()
    assert sample.bleach.radius == pytest.approx(0.5 * 4 * np.sqrt(2 * np.log(2)), rel=0.2)
    assert np.hypot(X, Y)[sample.bleach.area].max() < 7


@pytest.mark.parametrize(("kind", "top"), [(np.uint8, 255), (np.uint16, 4095), (np.float32, 4095)])
def test_saturated_samples_are_counted_and_only_solid_patches_left_out(kind, top):
    frames = shot([1, spot(0), spot(1), spot(2)], 100).astype(kind)
    assert prepare(frames, 1, 1.0, None).saturated == 0
    frames[0, 5, :3] = frames[3, 5, 1:7] = top
    sample = prepare(frames, 1, 1.0, None)
    assert (sample.saturated, np.sum(~sample.usable)) == (7, 0)
    assert "largest value: 9." in sample.notes[0]
    frames[:, 40:60, 40:60] = top
    assert not prepare(frames, 1, 1.0, None, boundary="open").usable[44:56, 44:56].any()


@pytest.mark.parametrize("level", [120, 105, 98])
def test_saturated_samples_keep_their_mean(level):
    (image,) = shot([1], 100)
    assert uncensored(image.clip(0, level), level).mean() == pytest.approx(image.mean(), abs=0.4)


def test_a_neighbor_that_drifts_away_is_not_the_bleach():
    images = []
    for t in range(16):
        neighbor = 1 / (1 + np.exp(np.hypot(X - 22 - t, Y - 26) - 9))
        images.append(CELL * (spot(t - 5, 0.4) if t >= 5 else 1) + 1.5 * neighbor)
    sample = prepare(shot(images), 1, 1.0, None)
    assert sample.first == 5
    assert np.hypot(X, Y)[sample.bleach.area].max() < 7


def test_a_given_bleach_is_used_if_it_is_darker():
    frames, area = shot([1, *map(spot, range(3))]), np.hypot(X, Y) < 6
    np.testing.assert_array_equal(prepare(frames, 1, 1.0, None, bleach=area).bleach.area, area)
    with pytest.raises(InputError, match="the given area is no darker"):
        prepare(frames, 1, 1.0, None, bleach=X > 25)


@pytest.mark.parametrize("speed", [0, 0.3])
def test_drift_is_followed_by_the_outline(speed):
    times = np.arange(-2, 12)
    edges = [np.hypot((X - speed * t) / 22, (Y + speed * t / 2) / 16) for t in times]
    images = [
        spot(max(t, 0), 0.7 * (t >= 0)) / (1 + np.exp(15 * (r - 1)))
        for t, r in zip(times, edges, strict=True)
    ]
    drift = prepare(shot(images), 1, 1.0, None).drift
    if speed:
        np.testing.assert_allclose(drift, np.outer(times[2:], [-speed / 2, speed]), atol=0.2)
    else:
        assert drift is None


def test_times_may_leave_out_the_frames_before_the_bleach():
    frames = shot([1, 1, spot(0), spot(1), spot(3)])
    for times in ([-9, -8, 2, 3, 5], [0, 1, 3]):
        assert prepare(frames, 1, None, times).times.tolist() == [0, 1, 3]
    with pytest.raises(InputError, match="4 times for 5 frames, of which 3 follow the bleach"):
        prepare(frames, 1, None, [0, 1, 2, 3])


@pytest.mark.parametrize("photons", [3, 200, 50_000])
@pytest.mark.parametrize("scene", [1, LIGHT, CELL], ids=range(3))
@pytest.mark.parametrize("given", [False, True])
def test_fading_alone_is_no_bleach(scene, photons, given):
    frames = shot([scene * 0.97**k for k in range(8)], photons)
    with pytest.raises(InputError, match="No bleach is visible"):
        prepare(frames[1:], 1, 1.0, None, prebleach=frames[0] if given else None)


def test_a_dark_frame_may_have_hot_pixels_but_no_light():
    frames, (dark,) = shot([1, spot(0), spot(1), spot(2)]) + 100, shot([0.5])
    dark[::13, ::17] = 4000
    assert np.median(prepare(frames, 1, 1.0, None, dark=dark).reference) == pytest.approx(
        200, abs=2
    )
    with pytest.raises(InputError, match="bright spot"):
        prepare(frames, 1, 1.0, None, dark=dark + 150 * (np.hypot(X, Y) < 5))
    with pytest.raises(InputError, match="taken with light"):
        prepare(frames, 1, 1.0, None, dark=frames[0])


def test_only_an_image_from_before_the_bleach_looks_unbleached():
    frames = shot([LIGHT * spot(t) for t in (0, 3, 9)], 2000)
    images = shot([LIGHT, LIGHT * spot(9), LIGHT * spot(1), 0.05, 1 - spot(0), 1], 2000, seed=1)
    assert [looks_unbleached(image, frames) for image in images] == [True] + [False] * 5


@pytest.mark.parametrize(
    ("number", "center"), [(1, (29, 28)), (2, (20, 20)), (3, (32, 27)), (4, (21, 21))]
)
def test_the_bleach_in_droplets_whose_neighbors_move(data, number, center):
    sample = prepare(
        read_series(data / f"frap/droplets/droplet_0{number}.tif").frames, 1, 1.0, None
    )
    assert sample.first == 4
    assert np.linalg.norm(np.argwhere(sample.bleach.area) - center, axis=1).max() < 7


@pytest.mark.parametrize("before", [0, 2])
def test_a_sharp_bleach_that_spreads_fast_is_found_whole_and_does_not_drift(before):
    disc = np.hypot(X - 8, Y) < 7
    later = [1 - 0.8 * ndimage.gaussian_filter(1.0 * disc, np.sqrt(8 * t)) for t in range(20)]
    sample = prepare(shot([1] * before + later, 1000), 1, 1.0, None)
    assert np.sum(sample.bleach.area != disc) < 0.2 * disc.sum()
    assert sample.drift is None


@pytest.mark.parametrize("before", [0, 1])
def test_uneven_light_around_a_recovery_is_no_drift(before):
    light = np.exp(-((X - 10) ** 2 + (Y + 6) ** 2) / 4000)
    frames = shot([light * image for image in [1] * before + [*map(spot, range(15))]], 30_000)
    assert prepare(frames, 1, 1.0, None).drift is None
