"""From a patient's images to the tissue and the outlines on one grid."""

import numpy as np
import pytest

import difphys as dp
from difphys import tumor
from difphys.applications.tumor._case import prepare
from difphys.grid import Image

AFFINE = np.array([[2.0, 0, 0, -20], [0, 2, 0, -24], [0, 0, 2, -18], [0, 0, 0, 1]])
X = np.moveaxis(np.indices((21, 25, 19)), 0, -1) * 2 + AFFINE[:3, 3]
DEPTH, NEAR = np.linalg.norm(X, axis=-1), np.linalg.norm(X - (4, 2, 0), axis=-1)
LABELS = np.select([NEAR < 3, NEAR < 5, NEAR < 9], [1, 4, 2])
TISSUE = np.select([DEPTH < 4, DEPTH < 12, DEPTH < 17], [1, 3, 2])


def case(segmentation=LABELS, maps=(), second=None, fibers=None, **labels):
    def image(x):
        return Image(x, AFFINE) if isinstance(x, np.ndarray) else x

    given = image(segmentation), image(second), [image(x) for x in maps]
    return prepare(*given, fibers, tumor.Labels(**labels))


def restored(data):
    """The same image, with its axes in another order and one of them reversed."""
    turn = np.array([[0, 0, -1, len(data) - 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    return Image(data[::-1].transpose(1, 2, 0), AFFINE @ turn)


def test_old_new_and_other_labels_and_any_storage_give_one_case():
    usual = case(maps=[TISSUE])
    others = [
        case(np.where(LABELS == 4, 3.0, LABELS), [TISSUE]),
        case(10 * LABELS, [10 * TISSUE], core=(10, 40), edema=20, fluid=10, gray=20, white=30),
        case(restored(LABELS), [restored(TISSUE)]),
        case(maps=[1.0 * (TISSUE == 3), 1.0 * (TISSUE == 2)]),
        case(maps=[255 * (k == TISSUE) for k in (1, 2, 3)], gray=2, white=3),
    ]
    for other in others:
        np.testing.assert_array_equal(other.scans, usual.scans)
        np.testing.assert_allclose(other.tissue.white, usual.tissue.white, atol=1e-6)
        np.testing.assert_allclose(other.window.affine, usual.window.affine)
    pasted = others[2].window.paste(others[2].scans[0])
    np.testing.assert_array_equal(pasted.data > 0, restored(LABELS).data > 0)


def test_tissue_is_matched_in_the_world_and_filled_under_the_tumor():
    finer = AFFINE @ [[0.5, 0, 0, -0.25], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    tissue = case(maps=[Image(TISSUE.repeat(2, 0), finer)]).tissue
    np.testing.assert_array_equal(tissue.inside, (TISSUE > 1) | (LABELS > 0))
    np.testing.assert_array_equal(tissue.white[TISSUE > 1], TISSUE[TISSUE > 1] == 3)
    assert tissue.white[(TISSUE == 1) & (LABELS > 0)].min() > 0.5


def test_the_source_of_the_tissue_is_reported():
    assert "uniform" in case().notes[0]
    own = case(np.where(LABELS, LABELS, np.array([0, 8, 5, 6])[TISSUE]))
    assert (own.tissue.source, own.notes) == ("segmentation", ())
    np.testing.assert_array_equal(own.tissue.inside, (TISSUE > 1) | (LABELS > 0))


@pytest.mark.parametrize(
    ("components", "frame", "store"),
    [
        ((-0.6, 0.8, 0), "fsl", None),
        ((0.8, 0, -0.6), "fsl", restored),
        ((0.6, 0.8, 0), "world", restored),
    ],
)
def test_fibers_point_the_same_way_in_the_world(components, frame, store):
    def image(value):
        data = np.full(LABELS.shape, value)
        return store(data) if store else Image(data, AFFINE)

    tensor = case(fibers=tumor.Fibers(image(0.7), [image(c) for c in components], frame)).tensor
    np.testing.assert_allclose(
        tensor[..., 9, 9, 9], tumor.fiber_tensor(0.7, [0.6, 0.8, 0]), atol=1e-6
    )


def test_specks_are_no_foci():
    labels = LABELS.copy()
    labels[0, 0, 0], labels[1:4, 20:23, 1:4] = 2, 2
    foci = case(labels).foci
    assert (foci[0, 0, 0], foci[12, 13, 9], foci[2, 21, 2]) == (0, 1, 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"segmentation": 0 * LABELS}, "holds no tumor"),
        ({"segmentation": 6 * (TISSUE > 0)}, "holds no tumor"),
        ({"segmentation": LABELS + 9 * (LABELS == 2)}, "unknown labels: 11"),
        ({"segmentation": DEPTH}, "intensity image"),
        ({"segmentation": (100 * DEPTH).astype(int)}, "intensity image"),
        ({"segmentation": np.where(LABELS, LABELS, np.nan)}, "NaN"),
        ({"segmentation": Image(LABELS, np.diag([1e-3, 1e-3, 1e-3, 1]))}, "mm across"),
        ({"core": 2, "edema": 2}, "two meanings"),
        ({"maps": [Image(TISSUE, np.eye(4) + 500 * np.eye(4, k=3))]}, "does not overlap"),
        ({"maps": [1 * (TISSUE > 0)]}, "no white or gray"),
        ({"maps": [DEPTH / 40]}, "which is `white`"),
        ({"maps": [100 * DEPTH]}, "intensity image"),
        ({"second": np.roll(LABELS, 12, 1)}, "Register the two scans"),
    ],
)
def test_bad_images_get_a_message(given, message):
    with pytest.raises(dp.InputError, match=message):
        case(**given)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"interval": -3}, "later than the first"),
        ({"interval": 3}, "go together"),
        ({"forecast": 30}, "needs a time scale"),
        ({"edema_threshold": 0.8}, "must be below"),
        ({"age": np.nan}, "positive number"),
    ],
)
def test_bad_settings_get_a_message(settings, message):
    with pytest.raises(dp.InputError, match=message):
        tumor.fit(Image(LABELS, AFFINE), **settings)
