"""Applying fields, against SimpleITK."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

import difphys as dp
from difphys.applications import registration as reg
from difphys.grid import Image


def oblique(degrees, spacing, origin):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * spacing
    affine[:3, 3] = origin
    return affine


RANDOM = np.random.default_rng(0)
FIELD = reg.Field(
    RANDOM.normal(size=(3, 9, 10, 7)).astype("f"), oblique((10, -20, 5), (1, 1.5, 2), (1, 0, -2))
)
IMAGE = Image(
    RANDOM.integers(1, 200, (12, 8, 11), np.int16), oblique((-15, 5, 30), (-1, 2, 1.2), (14, 3, 0))
)


@pytest.fixture
def transform(tmp_path):
    dp.io.write_field(tmp_path / "field.nii", *FIELD)
    field = sitk.ReadImage(tmp_path / "field.nii", sitk.sitkVectorFloat64)
    return sitk.DisplacementFieldTransform(field)


@pytest.mark.parametrize("labels", [False, True])
def test_images_are_warped_as_by_simpleitk(tmp_path, transform, labels):
    dp.io.write_image(tmp_path / "image.nii", IMAGE)
    expected = sitk.Resample(
        sitk.ReadImage(tmp_path / "image.nii", sitk.sitkFloat32),
        transform.GetDisplacementField(),
        transform,
        sitk.sitkNearestNeighbor if labels else sitk.sitkLinear,
    )
    warped = reg.warp_image(IMAGE, FIELD, labels=labels).data
    assert 0.1 < np.mean(warped == 0) < 0.9
    assert warped.dtype == (np.int16 if labels else np.float32)
    np.testing.assert_allclose(warped, sitk.GetArrayFromImage(expected).T, atol=2e-3)


def test_points_are_mapped_as_by_simpleitk(transform):
    index = RANDOM.uniform(-0.4, 6.4, (20, 3))
    points, flip = index @ FIELD.affine[:3, :3].T + FIELD.affine[:3, 3], np.array([-1, -1, 1])
    expected = [flip * transform.TransformPoint(flip * point) for point in points]
    np.testing.assert_allclose(reg.warp_points(points, FIELD), expected, atol=1e-5)
    assert np.isnan(reg.warp_points([[1e3, 0, 0], [np.nan, 0, 0]], FIELD)).all()


def test_labels_beyond_32_bits_stay_exact():
    big = Image(IMAGE.data.astype(np.int64) * (2**53 + 1) * (-1) ** (IMAGE.data % 2), IMAGE.affine)
    small = reg.warp_image(IMAGE, FIELD, labels=True).data.astype(np.int64)
    expected = small * (2**53 + 1) * (-1) ** (small % 2)
    np.testing.assert_array_equal(reg.warp_image(big, FIELD, labels=True).data, expected)


def test_dice_is_simpleitks():
    a, b = RANDOM.choice([0, 3, 7], (20, 20)), RANDOM.choice([0, 3, 7, 9], (20, 20))
    measures = sitk.LabelOverlapMeasuresImageFilter()
    measures.Execute(sitk.GetImageFromArray(a), sitk.GetImageFromArray(b))
    expected = {3: measures.GetDiceCoefficient(3), 7: measures.GetDiceCoefficient(7), 9: 0}
    flipped = Image(b[::-1], [[-1, 0, 19], [0, 1, 0], [0, 0, 1]])
    assert reg.dice(Image(a, np.eye(3)), flipped) == pytest.approx(expected)


def test_a_field_of_another_dimension_is_refused():
    with pytest.raises(dp.InputError, match="2D but the field is 3D"):
        reg.warp_image(Image(np.ones((4, 4)), np.eye(3)), FIELD)
    with pytest.raises(dp.InputError, match="2D but the field is 3D"):
        reg.warp_points(np.ones((4, 2)), FIELD)
