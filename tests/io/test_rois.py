import numpy as np
import PIL.Image
import pytest
import roifile
import tifffile
from matplotlib.path import Path as Polygon

from difphys import InputError
from difphys.io import read_regions

SHAPE = (150, 200)


def box(kind, left, top, right, bottom, name=""):
    return roifile.ImagejRoi(
        roitype=kind, left=left, top=top, right=right, bottom=bottom, name=name
    )


def test_rois_that_imagej_saved(data):
    folder = data / "formats" / "rois"
    rectangle, names = read_regions(folder / "rectangle.roi", SHAPE)
    assert (rectangle[19:55, 43:86].sum(), rectangle.sum(), names) == (1548, 1548, {1: "rectangle"})
    assert read_regions(folder / "oval.roi", SHAPE)[0].sum() == pytest.approx(
        np.pi * 17 * 18.5, 0.01
    )
    centers = np.indices(SHAPE)[::-1].reshape(2, -1).T + np.array([0.4999, 0.5])
    for name in ("polygon.roi", "freehand.roi"):
        expected = Polygon(roifile.roiread(folder / name).coordinates()).contains_points(centers)
        assert np.sum(read_regions(folder / name, SHAPE)[0].ravel() != expected) == 0
    assert sorted(read_regions(folder, SHAPE)[1].values())[1:3] == ["oval", "polygon"]


def spline():
    roi = roifile.ImagejRoi.frompoints([[20, 20], [120, 30], [150, 110], [80, 70], [30, 120]])
    roi.roitype, roi.options = (
        roifile.ROI_TYPE.POLYGON,
        roi.options | roifile.ROI_OPTIONS.SPLINE_FIT,
    )
    return roi


def composite():
    """A quadratic and a cubic curve, around a triangular hole."""
    outer = [0, 20, 20, 2, 100, 0, 150, 60, 3, 170, 140, 60, 100, 20, 130, 4]
    roi = box(roifile.ROI_TYPE.RECT, 20, 5, 160, 130)
    roi.multi_coordinates = np.float32([*outer, 0, 50, 50, 1, 80, 50, 1, 60, 80, 4])
    roi.shape_roi_size = len(roi.multi_coordinates)
    return roi


def rounded():
    roi = box(roifile.ROI_TYPE.RECT, 20, 5, 160, 45)
    roi.rounded_rect_arc_size = 90
    return roi


@pytest.mark.parametrize(
    ("make", "area", "center"),
    [
        (spline, 10124, (54.64, 71.42)),
        (composite, 11276, (69.37, 78.32)),
        (rounded, 4832, (24.5, 89.5)),
    ],
)
def test_curves_fill_as_in_imagej(tmp_path, make, area, center):
    """The numbers are those of the masks that ImageJ 1.53t makes of these files."""
    make().tofile(tmp_path / "a.roi")
    inside = np.argwhere(read_regions(tmp_path / "a.roi", SHAPE)[0])
    assert len(inside) == pytest.approx(area, abs=1)
    assert inside.mean(axis=0) == pytest.approx(center, abs=0.03)


def test_a_set_of_rois_in_which_the_smaller_wins(tmp_path):
    triangle = roifile.ImagejRoi.frompoints([[10, 10], [50, 10], [10, 30]], name="nucleus")
    cell = box(roifile.ROI_TYPE.RECT, -5, 0, 100, 60, "cell")
    roifile.roiwrite(tmp_path / "RoiSet.zip", [triangle, cell])
    labels, names = read_regions(tmp_path / "RoiSet.zip", (3, *SHAPE))
    assert names == {1: "nucleus", 2: "cell"}
    assert np.bincount(labels[2].ravel())[1:].tolist() == [400, 5600]
    assert (labels[0, 11, 45], labels[0, 45, 11]) == (1, 2)


def test_label_images(tmp_path):
    labels = np.zeros(SHAPE, np.uint8)
    labels[:20], labels[50:, 7:] = 3, 200
    tifffile.imwrite(tmp_path / "a.tif", labels.astype(">f4"))
    picture = PIL.Image.fromarray(labels)
    picture.save(tmp_path / "gray.png")
    picture.putpalette(np.random.default_rng(0).integers(0, 255, 768).tolist())
    picture.save(tmp_path / "palette.png")
    for path in tmp_path.iterdir():
        assert np.array_equal(read_regions(path, SHAPE)[0], labels)


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (box(roifile.ROI_TYPE.LINE, 0, 0, 5, 5), "line, which has no area"),
        (box(roifile.ROI_TYPE.OVAL, 300, 0, 350, 5), "covers no pixel"),
        (b"Iout", "damaged"),
        (np.zeros(SHAPE, np.uint8), "marks no pixel"),
        (np.ones((5, 6), np.uint8), "6 x 5 pixels, but the frames have 200 x 150"),
        (np.arange(30_000, dtype=np.uint16).reshape(SHAPE), "30,000 different values"),
    ],
    ids=range(6),
)
def test_faulty_regions(tmp_path, content, phrase):
    if isinstance(content, np.ndarray):
        tifffile.imwrite(path := tmp_path / "a.tif", content)
    else:
        (path := tmp_path / "a.roi").write_bytes(getattr(content, "tobytes", lambda: content)())
    with pytest.raises(InputError, match=phrase):
        read_regions(path, SHAPE)
