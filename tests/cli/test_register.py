"""`difphys register`, and `difphys warp` on what it wrote."""

import shutil

import nibabel
import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from difphys.applications import registration
from difphys.applications.registration._distances import DISTANCES
from difphys.applications.registration._sobolev import MODELS
from difphys.cli import _register
from difphys.grid import Image
from difphys.io import read_field, read_image, write_image

QUICK = ("--no-affine", "--levels", 1, "--preset", "fast")
PLACES = (18, 16), (34, 20), (24, 32)
LABELS = ("--fixed-labels", "fixed_labels.nii", "--moving-labels", "moving_labels.nii")


def centered(linear, shape):
    return nibabel.affines.from_matvec(linear, -linear @ (np.array(shape) - 1) / 2)


def save_blobs(name, shape, linear, bend):
    """Two blobs in the world, and their labels."""
    affine = centered(linear, shape)
    x = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    x = x + bend * (1 + np.sin(x[..., ::-1] / 7))
    a, b = (np.exp(-((x - c * np.eye(len(shape))[0]) ** 2).sum(-1) / 30) for c in (-6, 6))
    write_image(f"{name}.nii", Image((100 * a + 70 * b).astype("f"), affine))
    write_image(f"{name}_labels.nii", Image((3 * (a > 0.5) + 9 * (b > 0.5)).astype("u1"), affine))


@pytest.fixture
def pair(difphys):
    """Oblique and anisotropic, on different grids, one of them mirrored."""
    turn = Rotation.from_euler("z", 20, degrees=True).as_matrix()[:2, :2]
    save_blobs("fixed", (36, 26), turn * [1.1, 1.4], 0)
    save_blobs("moving", (30, 40), turn.T * [-1.5, 1.0], 1.5)


def itk_error(folder="results"):
    """The largest difference from the warped image that ITK makes, relative to its range."""
    field = sitk.ReadImage(f"{folder}/displacement.nii.gz", sitk.sitkVectorFloat64)
    fixed, moving = sitk.ReadImage("fixed.nii"), sitk.ReadImage("moving.nii")
    expected = sitk.Resample(moving, fixed, sitk.DisplacementFieldTransform(field), sitk.sitkLinear)
    warped = sitk.ReadImage(f"{folder}/warped.nii.gz")
    difference = sitk.GetArrayFromImage(warped - expected)
    return np.abs(difference).max() / sitk.GetArrayFromImage(moving).max()


def test_a_registration_is_written_as_itk_and_warp_apply_it(
    difphys, pair, result, tmp_path, check_report, hostile
):
    moving = shutil.copy("moving.nii", f"{hostile}.nii")
    status, out, err = difphys("register", "fixed.nii", moving, *QUICK, *LABELS)
    assert (status, err) == (0, "")
    written = {path.name for path in (tmp_path / "results").iterdir()}
    assert written == {*_register.FILES, "result.json", "report.html"}
    assert itk_error() < 1e-4

    values, jacobian = result(), read_image("results/jacobian.nii.gz").data
    assert values["converged"]
    assert values["mismatch"] < 0.1
    assert 0 < values["jacobian_min"] == jacobian.min() < jacobian.max() == values["jacobian_max"]
    assert read_field("results/displacement.nii.gz")[0].dtype == np.float32
    assert read_field("results/inverse.nii.gz")[0].shape == (2, 30, 40)

    assert difphys("warp", "moving.nii", "--using", "results", "--out", "w.nii").status == 0
    assert_allclose(read_image("w.nii").data, read_image("results/warped.nii.gz").data, atol=1e-3)
    difphys("warp", "moving_labels.nii", "--using", "results", "--out", "l.nii", "--labels")
    wanted, warped = read_image("fixed_labels.nii").data, read_image("l.nii").data
    for entry, label in zip(values["dice"]["labels"], (3, 9), strict=True):
        a, b = wanted == label, warped == label
        assert entry["label"] == label
        assert entry["before"] < entry["after"] == 2 * (a & b).sum() / (a.sum() + b.sum())
    assert f"{values['dice']['after']:.3f}" in out

    assert "--overwrite" in difphys("register", "fixed.nii", "moving.nii").err
    difphys("register", "fixed.nii", "moving.nii", *QUICK, "--out", "unlabeled")
    fields = (read_field(f"{name}/displacement.nii.gz")[0] for name in ("results", "unlabeled"))
    assert_array_equal(*fields)
    assert "dice" not in result("unlabeled")
    check_report(shows=moving)


def test_a_used_up_budget_is_status_one_with_results(difphys, pair, result):
    status, _, err = difphys("register", "fixed.nii", "moving.nii", *QUICK, "--max-steps", 1)
    assert status == 1
    assert "--max-steps" in err
    assert not result()["converged"]


@pytest.mark.slow
def test_itk_reproduces_an_oblique_anisotropic_volume(difphys, result, check_report, hostile):
    turn = Rotation.from_euler("xyz", [15, -20, 30], degrees=True).as_matrix()
    save_blobs("fixed", (30, 22, 14), turn * [1.2, 1.5, 2.4], 0)
    save_blobs("moving", (16, 32, 24), turn.T[:, [2, 0, 1]] * [2.2, -1.2, 1.5], 1.2)
    fixed = shutil.copy("fixed.nii", f"{hostile}.nii")
    status, *_ = difphys("register", fixed, "moving.nii", "--preset", "fast", *LABELS)
    assert status == 0
    assert result()["mismatch"] < 0.1
    assert itk_error() < 1e-4
    check_report(shows=fixed)


@pytest.mark.slow
def test_notes_name_their_files_and_stay_text(difphys, pair, result, tmp_path):
    name, moving = "<b>[red]$x$.nii", read_image("moving.nii")
    data = moving.data.copy()
    data[3, 4:7] = np.nan
    write_image(name, Image(data, moving.affine))
    with (tmp_path / name).open("r+b") as stream:
        stream.seek(nibabel.Nifti1Header.template_dtype.fields["qoffset_x"][1])
        stream.write(np.float32(77).tobytes())
    status, out, err = difphys("register", "fixed.nii", name, *QUICK)
    assert (status, err) == (0, "")
    assert f"{name}: The qform and the sform disagree" in out
    assert f"{name}: The moving image has 3 NaN" in out
    assert all(note in out for note in result()["notes"])
    page = (tmp_path / "results/report.html").read_text()
    assert "&lt;b&gt;[red]$x$.nii: The moving image has 3 NaN" in page
    assert "<b>" not in page


def save_bad(kind, path):
    good = read_image("moving.nii")
    content = (path.parent / "moving.nii").read_bytes()
    if kind == "4D series":
        nibabel.save(nibabel.Nifti1Image(np.ones((5, 5, 5, 3), "f"), np.eye(4)), path)
    elif kind == "constant":
        write_image(path, Image(np.ones(good.shape), good.affine))
    elif kind == "do not overlap":
        write_image(path, Image(good.data, good.affine + 500 * np.eye(3, k=2)))
    elif kind == "truncated":
        path.write_bytes(content[:-100])
    elif kind == "header promises":
        path.write_bytes(content[:40] + np.int16([3, *[30000] * 3]).tobytes() + content[48:])
    elif kind == "3D":
        write_image(path, Image(np.arange(125.0).reshape(5, 5, 5), np.eye(4)))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "kind",
    ["4D series", "constant", "do not overlap", "truncated", "header promises", "3D", "not exist"],
)
def test_a_bad_image_gets_one_message_with_its_name(difphys, pair, tmp_path, kind, order):
    save_bad(kind, tmp_path / "bad.nii")
    status, out, err = difphys("register", *["fixed.nii", "bad.nii"][::order])
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert kind in err
    assert "bad.nii" in err
    assert ("fixed.nii" in err) == (kind in ("do not overlap", "3D"))
    assert "align_centers" not in err
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (LABELS[:2], "both --fixed-labels and --moving-labels"),
        (LABELS[2:], "both --fixed-labels and --moving-labels"),
        ((*LABELS[:3], "moving.nii"), "moving.nii: It is not a label map"),
        ((*LABELS[:3], "zero.nii"), "zero.nii: The label map holds nothing"),
        ((*LABELS[:3], "cube.nii"), "cube.nii: The label map is 3D"),
        (
            ("--fixed-mask", "zero.nii"),
            "zero.nii: The fixed mask covers no voxel of the fixed image",
        ),
        (("--moving-mask", "cube.nii"), "cube.nii: The moving mask is 3D"),
        (("--rigid", "--no-affine"), "not both"),
        (("--beta", "nan"), "--beta"),
        (("--levels", "0"), "--levels"),
        (("--jacobian-bound", "2"), "--jacobian-bound"),
        (("--margin", "2"), "--margin"),
    ],
)
def test_bad_options_are_refused(difphys, pair, flags, message):
    write_image("zero.nii", Image(np.zeros((8, 8)), np.eye(3)))
    write_image("cube.nii", Image(np.ones((8, 8, 8)), np.eye(4)))
    status, _, err = difphys("register", "fixed.nii", "moving.nii", *flags)
    assert status == 2
    assert message in err


def test_every_flag_reaches_the_library(difphys, pair, monkeypatch):
    def record(fixed, moving, **options):
        raise SystemExit(options)

    monkeypatch.setattr(registration, "register", record)
    wanted = {"preset": "accurate", "distance": "squared", "regularization": "h2", "beta": 0.5}
    wanted |= {"divergence": 2, "jacobian_bound": 0.2, "window": 3, "levels": 5, "margin": 0.3}
    wanted |= {"max_samples": 2000, "velocity_spacing": 4, "min_decrease": 0.1, "max_steps": 7}
    wanted |= {"derivatives": "autodiff", "precision": "double"}
    assert set(wanted) == {"preset", *vars(registration.PRESETS["fast"])}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in wanted.items()]
    flags += ["--rigid", "--align-centers", "--moving-mask", "moving_labels.nii", *LABELS]
    given = difphys("register", "fixed.nii", "moving.nii", *flags).status
    assert given.pop("moving_mask").shape == (30, 40)
    assert given.pop("devices") is None
    assert given.pop("progress").show
    assert given == wanted | {
        "affine": "rigid",
        "align_centers": True,
        "initial": None,
        "transform": "deformable",
    }


def test_the_choices_are_those_of_the_library():
    assert set(_register.Preset) == set(registration.PRESETS)
    assert set(_register.Distance) == set(DISTANCES)
    assert set(_register.Regularization) == set(MODELS)


@pytest.mark.slow
def test_colors_are_compared_and_warped_and_the_affine_map_starts_another_run(difphys, result):
    y, x = np.indices((48, 56))
    for name, shift in {"fixed.png": 0, "moving.png": 3}.items():
        blobs = [np.exp(-((x - shift - a) ** 2 + (y - b) ** 2) / 60) for a, b in PLACES]
        PIL.Image.fromarray(np.uint8(250 * np.stack(blobs, axis=-1))).save(name)
    assert difphys("register", "fixed.png", "moving.png", "--transform", "rigid").status == 0
    moved = sitk.ReadTransform("results/affine.mat").TransformPoint((20, 20))
    assert_allclose(moved, (23, 20), atol=0.05)
    assert difphys("warp", "moving.png", "--using", "results", "--out", "warped.png").status == 0
    warped, fixed = (np.int16(PIL.Image.open(name)) for name in ("warped.png", "fixed.png"))
    assert np.abs(warped - fixed)[1:-1, :50].max() <= 3

    again = "--initial", "results/affine.mat", "--transform", "affine", "--out", "again"
    assert difphys("register", "fixed.png", "moving.png", *again).status == 0
    assert_allclose(result("again")["affine"], result()["affine"], atol=0.05)
