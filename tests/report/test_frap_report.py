import io

import numpy as np

from difphys import fem
from difphys.applications.frap._regions import ScalarRegion, TensorRegion
from difphys.report.frap import region_table, sections

SQUARE = fem.rectangle(4, 4)
SQUARE = SQUARE.with_regions(np.where(SQUARE.centers[:, 0] < 0.5, 1, 2), {2: "fiber"})
FIBER = TensorRegion(2, 3.0, 1.0, 135.0, 0.12, 0.034, 1.5, True, ((2.0, -1.0), (-1.0, 2.0)))


def test_every_kind_of_mesh_is_drawn(mesh, make_fit):
    regions = [ScalarRegion(3, 2.0, 0.1, True), ScalarRegion(7, 900.0, 5e3, False)]
    diffusivity, frames, _ = sections(make_fit(mesh, regions, num_frames=2))
    assert "hatched" in diffusivity.text
    assert [text.split()[0] for text in frames.figures] == ["Data", "Fit", "Residual"]
    (figure,) = diffusivity.figures.values()
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    axes = figure.axes[0]
    # The value that is not determined must not set the scale.
    assert 2 <= (axes.get_ylim() if mesh.dim == 1 else axes.images[0].get_clim())[1] < 3


def test_a_long_series_is_shown_by_a_few_frames(make_fit):
    frames = sections(make_fit(SQUARE, num_frames=101))[1]
    assert frames.text.startswith("4 of the 101 frames")
    assert next(iter(frames.figures)) == "Data at 0 s, 1 s, 10 s, 100 s"


def test_strokes_follow_a_tensors_axis_within_its_region(make_fit):
    fit = make_fit(SQUARE, [ScalarRegion(1, 2.0, 0.1, True), FIBER])
    (figure,) = sections(fit)[0].figures.values()
    strokes = np.array(figure.axes[0].collections[0].get_segments())
    dx, dy = (strokes[:, 1] - strokes[:, 0]).T
    np.testing.assert_allclose(np.degrees(np.arctan2(dy, dx)) % 180, 135)
    assert (strokes[:, :, 0].mean(axis=1) > 0.5).all()


def test_the_table_has_a_row_for_each_principal_value(make_fit):
    table = region_table(make_fit(SQUARE, [ScalarRegion(1, 10.0, 25.0, False), FIBER]))
    assert table.rows == [
        ("1", "10 ± 25", "", "not determined"),
        ("2 fiber, major", "3.00 ± 0.12", "135.0 ± 1.5", ""),
        ("2 fiber, minor", "1.000 ± 0.034", "", ""),
    ]
    assert table.muted == {0}
