import numpy as np
import pytest

from difphys import fem
from difphys.plot import view_of


def pixel_centers(view):
    left, right, bottom, top = view.raster.extent
    rows, columns = view.raster.shape
    x, y = (np.arange(columns) + 0.5) / columns, (np.arange(rows) + 0.5) / rows
    return np.meshgrid(left + x * (right - left), bottom + y * (top - bottom))


def test_each_pixel_shows_the_point_that_lies_there(mesh):
    if mesh.dim == 1:
        mesh = fem.Mesh(mesh.points * [1, 0], mesh.cells)
    view = view_of(mesh, np.ones(mesh.num_nodes), "m")
    for axis, expected in zip(view.axes, pixel_centers(view), strict=True):
        image = view.of_nodes(mesh.points[:, axis])
        covered = np.isfinite(image)
        # A curve is drawn as a ribbon, and all other meshes here look like rectangles.
        assert covered.any() if mesh.cell_dim == 1 else covered.all()
        tolerance = 0.07 if mesh.cell_dim == 1 else 1e-9
        np.testing.assert_allclose(image[covered], expected[covered], atol=tolerance)


def test_a_hole_stays_empty():
    square = fem.rectangle(3, 3, element="quad")
    ring = fem.Mesh(square.points, np.delete(square.cells["quad"], 4, axis=0))
    image = view_of(ring, np.ones(16), "m").of_cells(np.arange(8))
    x, y = (abs(c - 0.5) for c in pixel_centers(view_of(ring, np.ones(16), "m")))
    np.testing.assert_array_equal(np.isnan(image), np.maximum(x, y) < 1 / 6)
    assert (image[0, 0], image[0, -1], image[-1, -1]) == (0, 2, 7)


def test_a_slice_goes_through_the_peak_and_across_the_layers():
    mesh = fem.box(6, 6, 6)
    mesh = mesh.with_regions((3 * mesh.centers[:, 2]).astype(int))
    peak = np.exp(-30 * np.sum((mesh.points - 5 / 6) ** 2, axis=1))
    view = view_of(mesh, peak, "m")
    assert set(np.unique(view.of_cells(mesh.regions))) == {0, 1, 2}
    np.testing.assert_allclose(view.of_nodes(mesh.points[:, 1 - view.axes[0]]), 5 / 6, atol=1 / 6)


@pytest.mark.parametrize(("height", "side"), [(0, "-z"), (1, "+z")])
def test_a_surface_is_seen_from_the_side_that_matters(height, side):
    sheet = fem.rectangle(2, 2)
    points = np.vstack([np.pad(sheet.points, ((0, 0), (0, 1)), constant_values=z) for z in (0, 1)])
    triangles = sheet.cells["triangle"]
    mesh = fem.Mesh(points, {"triangle": np.vstack([triangles, triangles + sheet.num_nodes])})
    view = view_of(mesh, 1.0 * (points[:, 2] == height), "m")
    assert side in view.description
    np.testing.assert_allclose(view.of_nodes(points[:, 2]), height)
