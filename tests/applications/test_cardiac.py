"""The phantom, the anatomy, the deformations, and whole fits."""

import jax
import numpy as np
import pytest

import difphys as dp
from difphys import cardiac
from difphys.applications.cardiac._anatomy import ANGLES, DEPTHS, describe
from difphys.applications.cardiac._motion import Motion
from difphys.applications.cardiac._stack import prepare
from difphys.grid import Image


@pytest.fixture(scope="module")
def heart():
    return cardiac.phantom(0.6, 2, pixel_size=2.0, noise=0)


def test_the_phantoms_images_follow_its_motion_and_its_wall_keeps_its_volume(heart):
    assert heart.volumes[0] == pytest.approx(2 / 3 * np.pi * 25**2 * 72 / 1000, rel=1e-3)
    assert heart.volumes[1] / heart.volumes[0] == pytest.approx(0.4)
    motion, points = heart._motions[1], np.array([[28.0, 0], [5, -27], [-10, -30]])
    np.testing.assert_allclose(motion.backward(motion.forward(*points)), points, atol=1e-6)
    moved = np.array([motion.forward(*(points + h[:, None])) for h in 1e-6 * np.eye(3)])
    slopes = (moved - motion.forward(*points)) / 1e-6
    np.testing.assert_allclose(np.linalg.det(slopes.T), 1, atol=1e-4)


def stored(image, order, flips):
    matrix = np.eye(4)
    for axis in flips:
        matrix[axis, axis], matrix[axis, 3] = -1, image.shape[axis] - 1
    affine = (image.affine @ matrix)[:, [*order, 3]]
    return Image(np.flip(image.data, flips).transpose(order), affine)


@pytest.mark.parametrize(
    ("order", "flips"), [((0, 1, 2), ()), ((2, 1, 0), (2,)), ((0, 2, 1), (0,))]
)
def test_segments_do_not_depend_on_how_the_voxels_are_stored(heart, order, flips):
    *frames, labels = (stored(image, order, flips) for image in (*heart.frames, heart.labels))
    found = segments(frames, labels)
    places = {1: (0, 30, -5), 9: (23, -13, -35), 11: (-23, -13, -35), 16: (-15, 0, -65)}
    for segment, place in places.items():
        index = np.linalg.solve(labels.affine, [*place, 1])[:3].round().astype(int)
        assert found[tuple(index)] == segment


def segments(frames, labels):
    anatomy = describe(prepare(frames, labels, 0))
    x, y, z = anatomy.voxels()
    rays = np.rint(np.arctan2(y, x) / ANGLES[1]).astype(int) % len(ANGLES)
    numbers = anatomy.segments.argmax(axis=0) + 1
    return anatomy.stack.paste(numbers[np.arange(z.shape[2]), rays])


@pytest.mark.parametrize("turns", range(4))
def test_a_placeholder_header_leaves_the_segments_in_their_order(heart, turns):
    affine, wall = np.diag([-2.0, -2, 10, 1]), np.rot90(heart.labels.data == 2, turns)
    *frames, labels = (
        Image(np.rot90(i.data, turns), affine) for i in (*heart.frames, heart.labels)
    )
    expected = np.rot90(segments(heart.frames, heart.labels), turns)
    assert np.mean((segments(frames, labels) != expected)[wall]) < 0.05


def test_specks_do_not_move_the_wall(heart):
    data = heart.labels.data.copy()
    data[1, 1, 0], data[70, 70, 5] = 2, 1
    stack = prepare(heart.frames, Image(data, heart.labels.affine), 0)
    assert "2 labeled voxels lie apart" in stack.notes[0]
    np.testing.assert_array_equal(stack.paste(stack.labels), heart.labels.data)


def test_the_radii_are_those_of_the_phantom(heart):
    anatomy = describe(prepare(heart.frames, heart.labels, 0))
    z = -15 / np.array([72, 80])
    found = [table[anatomy.base - 1].mean() for table in (anatomy.inner, anatomy.outer)]
    np.testing.assert_allclose(found, np.sqrt(1 - z**2) * [25, 34], rtol=0.015)
    cavity = anatomy.polar(1.0 * (anatomy.stack.labels == 3))[anatomy.base - 1].mean(axis=0)
    assert DEPTHS[np.abs(cavity - 0.5).argmin()] == 1


def test_a_deformation_is_undone_by_its_inverse_when_the_cavity_has_nearly_closed(heart):
    anatomy = describe(prepare(heart.frames, heart.labels, 0))
    motion, random = Motion.of(anatomy, 48), np.random.default_rng(0)
    amplitudes = jax.tree.map(lambda x: random.normal(0, 0.4, x.shape).astype("f"), motion.rest())
    amplitudes.rays[0, 0, 0] = 2
    points = jax.device_put(np.float32(anatomy.voxels()[:, anatomy.stack.labels > 0]))

    @jax.jit
    def there_and_back(amplitudes):
        return motion.origin_of(amplitudes, motion.forward(amplitudes, points))

    back, rest = there_and_back(amplitudes), there_and_back(motion.rest())
    assert np.median(back.squeezed / back.inner) < 0.4
    np.testing.assert_allclose(back.slice, points[2] / 10, atol=1e-3)
    off_axis = rest.depth > 0.1
    np.testing.assert_allclose(back.depth[off_axis], rest.depth[off_axis], atol=0.02)


def cut(image, slices):
    """The phantom's stack starts two slices above its base."""
    affine = image.affine.copy()
    affine[:3, 3] += slices.start * affine[:3, 2]
    return Image(image.data[..., slices], affine)


@pytest.mark.slow
def test_fits_of_a_base_that_leaves_the_stack_and_of_frames_that_do_not_match():
    truth = cardiac.phantom(0.7, 2, pixel_size=2.0)
    *frames, labels = (cut(image, slice(2, 11)) for image in (*truth.frames, truth.labels))
    # The atrium's wall is too thin to see, where the phantom has tissue all around it.
    systole = frames[1].data.copy()
    systole[:36, 25:50, 0] = 1
    frames[1] = Image(systole, labels.affine)
    fit = cardiac.fit(frames, labels, resolution=14)
    assert fit.converged
    assert fit.ejection_fraction == pytest.approx(0.7, abs=0.03)
    assert not (fit.labels(1).data[..., 0] > 1).any()
    assert fit.descent[1] == pytest.approx(0.2 * 0.7 * 80, abs=2)
    z = np.arange(-65.0, 0, 10)
    radii = (25 * np.sqrt(1 - (z / 72) ** 2) + 34 * np.sqrt(1 - (z / 80) ** 2)) / 2
    meridians = [np.diff(motion.forward(radii, 0 * z, z)) for motion in truth._motions]
    before, after = np.linalg.norm(meridians, axis=1).sum(axis=1)
    assert fit.longitudinal_strain == pytest.approx(after / before - 1, abs=0.03)
    wall = 2 / 3 * np.pi * (34**2 * 80 - 25**2 * 72) / 1000
    assert fit.mass == pytest.approx(1.05 * wall, rel=0.03)
    stress = [segment.active_stress[1] for segment in fit.segments]
    assert np.argmin(stress) + 1 == truth.weak_segment

    still = cardiac.fit([frames[0]] * 2, labels, resolution=14)
    assert abs(still.ejection_fraction) < 0.01
    assert abs(still.right_ejection_fraction) < 0.02
    assert np.isnan([segment.active_stress for segment in still.segments]).all()

    noise = Image(np.random.default_rng(0).random(labels.shape, "f"), labels.affine)
    with pytest.warns(dp.ConvergenceWarning, match="does not explain frame 1"):
        assert not cardiac.fit([frames[0], noise], labels, resolution=14).converged


@pytest.mark.slow
def test_a_healthy_heart_whose_base_leaves_the_stack(data):
    files = sorted(data.glob("cardiac/acdc-061/*.nii.gz"))
    diastole, given, systole, expert = map(dp.io.read_image, files)
    fit = cardiac.fit([diastole, systole], given)
    assert fit.ejection_fraction == pytest.approx(0.625, abs=0.04)
    assert dp.registration.dice(expert, fit.labels(1))[3] > 0.87


def test_labels_on_another_grid_are_matched_in_the_world(heart):
    finer = heart.labels.data.repeat(2, 0)[3:]
    matrix = np.diag([0.5, 1, 1, 1])
    matrix[0, 3] = 1.25
    other = stored(Image(finer, heart.labels.affine @ matrix), (1, 2, 0), (0, 2))
    stack = prepare(heart.frames, other, 0)
    np.testing.assert_array_equal(stack.paste(stack.labels), heart.labels.data)


def test_bad_input_is_refused(heart):
    data, affine = heart.labels.data, heart.labels.affine
    far = affine + 300 * np.outer([1, 0, 0, 0], [0, 0, 0, 1])
    for labels, message in [
        (Image(data * (data != 2), affine), "no myocardium"),
        (Image(data * 2, affine), r"unknown labels \(4, 6\)"),
        (Image(np.choose(data, [0, 1, 3, 2]), affine), "does not enclose"),
        (Image(data * (np.arange(11) == 5), affine), "in 1 of the cine's slices"),
        (Image(data * (np.arange(11) != 5), affine), "skips slices"),
        (Image(data, far), "elsewhere in the world"),
        (heart.frames[0], "like an image"),
    ]:
        with pytest.raises(dp.InputError, match=message):
            cardiac.fit(heart.frames, labels)
    with pytest.raises(dp.InputError, match="single frame"):
        cardiac.fit(heart.frames[:1], heart.labels)
    with pytest.raises(dp.InputError, match="frames 0 to 1"):
        cardiac.fit(heart.frames, heart.labels, 2)
    with pytest.raises(dp.InputError, match="not brighter"):
        cardiac.fit([Image(-frame.data, affine) for frame in heart.frames], heart.labels)
