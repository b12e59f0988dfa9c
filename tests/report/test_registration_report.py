from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from difphys.applications.registration import Field
from difphys.grid import Image
from difphys.report._page import Page, Table
from difphys.report._planes import planes_of
from difphys.report._registration_cuts import _grid
from difphys.report.registration import sections


def ball(linear, shape):
    """A ball of radius 20 mm that is brighter toward the right, the front and the top."""
    affine = np.eye(4)
    affine[:3] = np.c_[linear, -linear @ (np.array(shape) - 1) / 2]
    x = np.moveaxis(np.indices(shape), 0, -1) @ linear.T + affine[:3, 3]
    return Image((np.linalg.norm(x, axis=-1) < 20) * (200 + x @ [1, 2, 3]), affine)


@pytest.mark.parametrize(
    ("linear", "shape"),
    [
        (np.eye(3), (50, 50, 50)),
        (np.array([[0, 0, -2], [1, 0, 0], [0, -0.7, 0]]), (50, 70, 26)),
        (np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, -1.5]]), (50, 50, 34)),
    ],
)
def test_cuts_are_upright_and_undistorted_however_the_voxels_are_stored(linear, shape):
    image = ball(linear, shape)
    expected = {"axial": (-1, 2), "coronal": (-1, 3), "sagittal": (-2, 3)}
    for plane, (name, slopes) in zip(planes_of(image, 100), expected.items(), strict=True):
        cut = plane.cut(image.data, image.affine)
        assert plane.name.startswith(name)
        disk = cut > 100
        assert disk.any(0).sum() == pytest.approx(disk.any(1).sum(), rel=0.06)
        row, column = np.array(cut.shape) // 2
        rise = np.array([cut[row, column + 10], cut[row + 10, column]]) - cut[row, column]
        pixel = np.ptp(plane.coordinate(plane.axes[0])[0, 20:31]) / 10
        assert_allclose(rise / (10 * pixel), slopes, rtol=0.02)


def test_a_picture_is_shown_as_it_is_stored():
    rows = np.arange(12.0).reshape(3, 4)
    image = Image(rows.T, np.diag([-1, -1, 1]))
    (plane,) = planes_of(image, 4)
    assert_allclose(plane.cut(image.data, image.affine)[::-1], rows)


def test_grid_lines_crowd_where_the_moving_image_is_squeezed():
    image = Image(np.zeros((100, 100)), np.diag([-1, -1, 1]))
    (plane,) = planes_of(image, 600)
    vectors = np.zeros((2, 100, 100))
    vectors[0, 50:] = -np.arange(50)[:, None]
    lines = _grid(plane, np.zeros((600, 600)), Field(vectors, image.affine))[..., 0] > 100
    starts = np.diff(lines.all(0).astype(int)) > 0
    assert (starts[:300].sum(), starts[300:].sum()) == pytest.approx((8, 16), abs=1)


@pytest.mark.parametrize("num_labels", [1, 300])
def test_the_page_shows_each_plane_and_each_label(num_labels):
    image = ball(4 * np.eye(3), (12, 13, 14))
    steps = [{"step": 0, "objective": 0.0, "gradient_norm": np.nan, "seconds": 0.1}]
    result = SimpleNamespace(
        warped=image,
        jacobian=Image(np.ones(image.shape), image.affine),
        displacement=Field(np.zeros((3, *image.shape)), image.affine),
        history=[{"name": "rigid", "converged": False, "steps": steps}],
    )
    overlaps = {1000 + label: (0.25, 0.75) for label in range(num_labels)}
    parts = sections(image, image, result, overlaps)
    page = Page("", True, "", Table([], []), sections=parts).render()
    for plane in ("axial", "coronal", "sagittal"):
        assert f'alt="Before, After ({plane}' in page
        assert f'alt="Deformed grid, Jacobian determinant ({plane}' in page
    assert page.count("+0.500") == num_labels
