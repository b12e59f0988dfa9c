import gzip
import struct

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from difphys import InputError
from difphys.grid import Image
from difphys.io._volumes import read_field, read_image, write_field, write_image

VALUES = np.random.default_rng(0).integers(0, 200, (5, 6, 7)).astype(np.int16)
EXTENSIONS = [".nii", ".nii.gz", ".hdr", ".img", ".mgz", ".mgh", ".NII.GZ", ".HDR"]


def oblique(dim=3):
    turn = Rotation.from_rotvec([0.3, -0.2, 0.5] if dim == 3 else [0, 0, 0.5]).as_matrix()
    affine = np.eye(dim + 1)
    affine[:dim, :dim] = turn[:dim, :dim] * [-0.8, 1.5, 2.5][:dim]
    affine[:dim, dim] = [10, -20, 5][:dim]
    return affine


def itk_affine(image):
    dim = image.GetDimension()
    affine = np.eye(dim + 1)
    affine[:dim, :dim] = np.reshape(image.GetDirection(), (dim, dim)) * image.GetSpacing()
    affine[:dim, dim] = image.GetOrigin()
    affine[:2] *= -1
    return affine


def assert_itk_agrees(path):
    ours, theirs = read_image(path), sitk.ReadImage(path)
    assert_allclose(ours.affine, itk_affine(theirs), rtol=1e-5, atol=1e-4)
    assert_allclose(ours.data, sitk.GetArrayViewFromImage(theirs).T, rtol=1e-6)
    return ours


def save(path, values=VALUES, affine=None, **fields):
    """Write a NIfTI with nibabel, then overwrite fields of its header."""
    image = nib.Nifti1Image(values, oblique() if affine is None else affine)
    image.header.set_xyzt_units("mm")
    content = image.to_bytes()
    header = nib.Nifti1Header(content[:348], check=False)
    for name, value in fields.items():
        header[name] = value
    content = header.binaryblock + content[348:]
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def assert_refused(path, message, read=read_image):
    with pytest.raises(InputError, match=message) as caught:
        read(path)
    assert str(caught.value).startswith(f"{path}: ")


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("dim", [2, 3])
def test_written_images_read_back_here_and_in_nibabel(tmp_path, extension, dim):
    path, image = tmp_path / f"a{extension}", Image(VALUES[(...,) if dim == 3 else 0], oblique(dim))
    write_image(path, image)
    back, theirs = read_image(path), nib.load(path)
    assert_array_equal(back.data, image.data, strict=True)
    assert_allclose(back.affine, image.affine, atol=1e-5)
    assert back.notes == ()
    assert_array_equal(np.squeeze(theirs.dataobj), image.data)
    assert_allclose(theirs.affine[:dim, [*range(dim), 3]], image.affine[:dim], atol=1e-5)
    if extension in (".nii", ".nii.gz", ".hdr"):
        assert_itk_agrees(path)
        assert_allclose(theirs.header.get_qform(coded=True)[0], theirs.affine, atol=1e-5)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image, nib.Nifti2Pair])
@pytest.mark.parametrize("order", "<>")
def test_both_versions_byte_orders_and_trailing_axes(tmp_path, kind, order):
    path = tmp_path / ("a.img" if kind is nib.Nifti2Pair else "a.nii.gz")
    values = np.where(VALUES > 190, np.nan, VALUES).astype(np.float32)
    header = kind.header_class(endianness=order)
    kind(values[..., None, None], oblique(), header).to_filename(path)
    image = read_image(path)
    assert_array_equal(image.data, values, strict=True)
    assert_allclose(image.affine, oblique(), atol=1e-5)
    assert "no unit" in image.notes[0]


def test_scaling_and_labels(tmp_path):
    path = save(tmp_path / "a.nii", scl_slope=0.5, scl_inter=-3)
    assert_array_equal(assert_itk_agrees(path).data, VALUES / 2 - 3)
    assert_refused(path, "not a label map", lambda path: read_image(path, labels=True))
    labels = read_image(save(path, VALUES + 2.0**40), labels=True).data
    assert_array_equal(labels, VALUES.astype(np.int64) + 2**40, strict=True)


@pytest.mark.parametrize(("code", "factor"), [(1, 1e3), (3, 1e-3)])
def test_lengths_become_millimetres(tmp_path, code, factor):
    image = assert_itk_agrees(save(tmp_path / "a.nii", xyzt_units=code + 8))
    assert_allclose(image.affine[:3], oblique()[:3] * factor, rtol=1e-5)


@pytest.mark.parametrize(
    ("qform", "sform", "note"),
    [(0, 0, "neither"), (1, 0, ""), (0, 2, ""), (2, 1, "sform was used"), (1, 2, "qform was used")],
)
def test_the_choice_of_qform_or_sform_is_that_of_itk(tmp_path, qform, sform, note):
    path = save(tmp_path / "a.nii", qform_code=qform, sform_code=sform, qoffset_x=77)
    notes = " ".join(assert_itk_agrees(path).notes)
    assert note in notes if note else not notes


def test_pixdim_overrules_the_scale_of_the_sform(tmp_path):
    image = assert_itk_agrees(save(tmp_path / "a.nii", pixdim=[1, 2, 3, 4, 1, 1, 1, 1]))
    assert_allclose(image.spacing, (2, 3, 4))
    assert "pixdim was used" in image.notes[0]


def test_shear_survives_writing(tmp_path):
    affine = oblique() @ (np.eye(4) + 0.3 * np.eye(4, k=1))
    write_image(tmp_path / "a.nii", Image(VALUES, affine))
    assert_allclose(read_image(tmp_path / "a.nii").affine, affine, atol=1e-5)


@pytest.mark.parametrize("axis", range(3))
def test_a_tilted_single_slice_is_2d_and_keeps_its_lengths(tmp_path, axis):
    image = read_image(save(tmp_path / "a.nii", VALUES.take([2], axis)))
    assert_array_equal(image.data, VALUES.take(2, axis))
    axes = image.affine[:2, :2]
    assert_allclose(axes.T @ axes, np.diag(np.delete([0.8, 1.5, 2.5], axis) ** 2), atol=1e-5)
    assert ("sagittal", "coronal", "axial")[axis] in image.notes[0]


@pytest.mark.parametrize("dim", [2, 3])
def test_itk_applies_a_written_field(tmp_path, dim):
    shape, affine, path = VALUES.shape[:dim], oblique(dim), tmp_path / "field.nii.gz"
    field = np.random.default_rng(1).normal(size=(dim, *shape)).astype(np.float32)
    write_field(path, field, affine)
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
    flip = np.array([-1, -1, 1][:dim])
    for index in np.ndindex(shape):
        point = (affine @ [*index, 1])[:dim]
        moved = flip * transform.TransformPoint((flip * point).tolist())
        assert_allclose(moved, point + field[:, *index], atol=1e-4)
    sitk.WriteImage(sitk.ReadImage(path), tmp_path / "theirs.nii")
    for name in (path, tmp_path / "theirs.nii"):
        back, placement = read_field(name)
        assert_array_equal(back, field, strict=True)
        assert_allclose(placement, affine, atol=1e-5)


def test_the_intent_code_decides_the_components_of_a_field(tmp_path):
    stored = np.ones((2, 3, 4, 1, 3), np.float32)
    assert (read_field(save(tmp_path / "a.nii", stored, intent_code=1006))[0] == 1).all()
    assert_refused(save(tmp_path / "a.nii", stored), "intent code 0", read_field)
    assert_refused(save(tmp_path / "a.nii"), "a vector field has", read_field)


def test_equal_content_gives_equal_bytes_whatever_the_layout_and_the_name(tmp_path):
    values = np.random.default_rng(0).normal(size=(150, 130, 160)).astype(np.float32)
    values[:, :, 70:] = np.round(values[:, :, 70:])
    first, second = tmp_path / "a.nii.gz", tmp_path / "b.nii.gz"
    write_image(first, Image(values, oblique()))
    write_image(second, Image(np.asfortranarray(values), oblique()))
    assert first.read_bytes() == second.read_bytes()
    assert first.stat().st_size < 0.8 * values.nbytes
    assert gzip.decompress(first.read_bytes())[352:] == values.tobytes("F")
    assert_itk_agrees(first)


@pytest.mark.parametrize("dtype", ["?", "i1", ">u2", "i8", "f2", "f8"])
@pytest.mark.parametrize("extension", [".nii", ".mgz"])
def test_every_real_type_can_be_written(tmp_path, dtype, extension):
    values = VALUES.astype(dtype)
    write_image(tmp_path / f"a{extension}", Image(values, oblique()))
    assert_array_equal(read_image(tmp_path / f"a{extension}").data, values)


def test_a_long_axis_is_written_as_nifti_2(tmp_path):
    write_image(tmp_path / "a.nii", Image(np.ones((2, 40000), np.uint8), np.eye(3)))
    assert nib.load(tmp_path / "a.nii").shape == read_image(tmp_path / "a.nii").shape == (2, 40000)


def test_writing_never_loses_an_earlier_file(tmp_path, monkeypatch):
    path, image = tmp_path / "a.nii", Image(VALUES, oblique())
    path.write_text("earlier")
    assert_refused(path, "exists; pass overwrite", lambda path: write_image(path, image))

    def fill_the_disk(_, files):
        files["image"].fileobj.write(b"half")
        raise OSError(28, "no space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(nib.Nifti1Image, "to_file_map", fill_the_disk)
        assert_refused(path, "no space left", lambda path: write_image(path, image, True))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    write_image(path, image, overwrite=True)
    assert_array_equal(read_image(path).data, VALUES)


def test_mgh_refuses_values_that_it_cannot_hold(tmp_path):
    for value in (2**40, 1e100):
        with pytest.raises(InputError, match="MGH cannot hold"):
            write_image(tmp_path / "a.mgz", Image(np.full((2, 2), value), np.eye(3)))


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("a.nii", lambda path: None, "does not exist"),
        ("a.nii", lambda path: path.mkdir(), "is a folder"),
        ("a.nii", lambda path: path.touch(), "is empty"),
        ("a.vol", save, "unknown type"),
        ("a.hdr", save, "a.img, is missing"),
        ("a.mgh", save, "MGH header"),
        ("a.nii", lambda path: path.write_text("text" * 200), "NIfTI header"),
        ("a.nii", lambda path: save(path, magic=b""), "Analyze"),
        ("a.nii", lambda path: save(path, np.zeros((2, 2, 2, 5))), "4D series"),
        ("a.nii", lambda path: save(path, VALUES * 1j), "complex"),
        ("a.nii", lambda path: save(path, srow_x=0), "singular"),
        ("a.nii", lambda path: save(path, srow_x=np.nan), "not finite"),
        ("a.nii", lambda path: save(path, dim=[3, *[30000] * 7]), "limit"),
        ("a.nii", lambda path: save(path, dim=[3, *[1000] * 7]), "bytes cannot hold"),
        ("a.nii.gz", lambda path: save(path, dim=[3, *[1000] * 7]), "bytes cannot hold"),
    ],
)
def test_bad_files_get_one_clear_error(tmp_path, name, make, message):
    make(tmp_path / name)
    assert_refused(tmp_path / name, message)


def test_a_wrong_gzip_checksum_is_noticed(tmp_path):
    content = save(tmp_path / "a.nii.gz", np.zeros((99, 99, 99))).read_bytes()
    (tmp_path / "a.nii.gz").write_bytes(content[:-8] + struct.pack("<I", 1) + content[-4:])
    assert_refused(tmp_path / "a.nii.gz", "damaged")


@pytest.mark.parametrize("extension", EXTENSIONS[:6])
@given(fraction=st.floats(0, 1, exclude_max=True))
def test_any_truncation_is_refused(tmp_path_factory, extension, fraction):
    path = tmp_path_factory.mktemp("cut") / f"a{extension}"
    write_image(path, Image(VALUES, oblique()))
    content = path.read_bytes()
    needed = {".hdr": 348, ".mgh": 284 + VALUES.nbytes}.get(extension, len(content))
    path.write_bytes(content[: int(fraction * needed)])
    assert_refused(path, "truncated|empty")


def test_public_volumes_agree_with_itk(data):
    paths = [*(data / "formats/volumes").glob("*.nii"), *(data / "registration").rglob("*.nii.gz")]
    assert len(paths) >= 10
    for path in paths:
        ours, theirs = read_image(path), sitk.ReadImage(path)
        assert_allclose(ours.affine, itk_affine(theirs), atol=1e-4)
        assert np.array_equal(ours.data, sitk.GetArrayViewFromImage(theirs).T)
        assert ours.notes == ()
    heart = assert_itk_agrees(data / "cardiac/acdc-005/patient005_frame01.nii.gz")
    assert heart.spacing == (1.40625, 1.40625, 10)
    assert "pixdim was used" in heart.notes[0]
    for name in ("example4d.nii.gz", "example_nifti2.nii.gz"):
        assert_refused(data / "formats/volumes" / name, "4D series")
