import numpy as np
import pytest

from difphys import io

ONES = np.ones(12)


def test_the_published_frames_are_read(data):
    mesh, frames = io.read_frames(data / "frap/meshes/spot.vtu")
    assert (mesh.dim, mesh.labels.tolist(), frames.shape) == (2, [1, 2, 3, 4, 5], (10, 3822))


def test_frames_are_sorted_by_number_however_they_are_spelled(saved):
    arrays = {
        "frame_10": np.full((12, 1), 10, np.float32),
        "Frame 9": np.full(12, 9, np.uint8),
        "FRAME-011": 11 * ONES,
        "frame8": 8 * ONES,
        "frame_8_mask": ONES,
    }
    _, frames = io.read_frames(saved(point_data=arrays))
    np.testing.assert_array_equal(frames, np.outer([8.0, 9, 10, 11], ONES), strict=True)


def test_values_on_unused_nodes_are_dropped_with_them(saved, square):
    points = np.pad(square.points, ((1, 0), (0, 1)))
    cells = {"triangle": square.cells["triangle"] + 1}
    values = np.append(np.nan, square.points[:, 0])
    mesh, frames = io.read_frames(saved(points=points, cells=cells, point_data={"frame_0": values}))
    np.testing.assert_array_equal(frames, [mesh.points[:, 0]])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"frame_0": ONES, "frame_2": ONES}, "Frame 1 is missing"),
        ({"frame_1": ONES, "frame_01": ONES}, "Frame 1 appears twice"),
        ({"frame_0": ONES, "frame_1": np.append(ONES[1:], np.nan)}, "'frame_1' is NaN at 1 of"),
        ({"frame_0": np.inf * ONES}, "'frame_0' is infinite at 12 of"),
        ({"frame_0": np.ones((12, 3))}, "one number per node, not 3"),
        ({"intensity": ONES}, "Its point arrays: 'intensity'"),
    ],
)
def test_bad_frames_are_refused_with_the_cause(saved, refusal, arrays, message):
    assert message in refusal(saved(point_data=arrays), io.read_frames)


def test_frames_on_cells_are_refused(saved, refusal):
    assert "on the cells" in refusal(saved(cell_data={"frame_00": [ONES]}), io.read_frames)
