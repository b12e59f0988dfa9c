"""Cines as scanners and people save them."""

import contextlib

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import encaps, uid
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, MRImageStorage

import difphys as dp

PIXELS = np.random.default_rng(0).integers(0, 900, (5, 4, 3, 6)).astype(np.uint16)
# In RAS: columns step backward by 2 mm, rows down by 1.5 mm, and slices to the right by 8 mm.
AFFINE = np.array([[0, 0, 8, -10], [-2, 0, 0, -20], [0, -1.5, 0, 30], [0, 0, 0, 1]])


def save(folder, z, t, name=None, syntax=ExplicitVRLittleEndian, **tags):
    data = pydicom.Dataset()
    data.set_pixel_data(PIXELS[:, :, z, t].T.copy(), "MONOCHROME2", 16)
    data.file_meta.TransferSyntaxUID, data.SOPClassUID = syntax, MRImageStorage
    usual = {
        "SOPInstanceUID": f"1.3.{z + 1}.{t + 1}",
        "SeriesInstanceUID": "1.2",
        "PixelSpacing": [1.5, 2],
        "ImageOrientationPatient": [0, 1, 0, 0, 0, -1],
        "ImagePositionPatient": [10 - 8 * z, 20, 30],
        "TriggerTime": (40 + z) * t + z,
    }
    data.update(usual | tags)
    path = folder / (name or f"IM{(7 * (6 * z + t)) % 18}")
    path.parent.mkdir(exist_ok=True)
    data.save_as(path, enforce_file_format=True)
    return path


@pytest.fixture
def files(tmp_path):
    return {(z, t): save(tmp_path, z, t) for z, t in np.ndindex(3, 6)}


def assert_is_the_cine(frames):
    np.testing.assert_array_equal(np.stack([frame.data for frame in frames], -1), PIXELS)
    np.testing.assert_allclose(frames[0].affine, AFFINE, atol=1e-6)


def test_dicom_is_sorted_by_position_and_trigger_time(files, tmp_path):
    (tmp_path / "notes.txt").write_text("scanned on Monday")
    save(tmp_path, 1, 1, "copy of IM13.DCM")
    assert_is_the_cine(dp.io.read_cine(tmp_path))
    assert_is_the_cine(dp.io.read_cine(sorted(files.values())))


def test_each_slice_may_be_a_series_in_a_folder_of_its_own(tmp_path):
    for z, t in np.ndindex(3, 6):
        save(tmp_path, z, t, f"s{-z}/{t}.dcm", ImplicitVRLittleEndian, SeriesInstanceUID=f"1.{z}")
    assert_is_the_cine(dp.io.read_cine(tmp_path))


@pytest.mark.parametrize(
    ("lost", "message"),
    [
        ([(1, 2)], "missing in slice 2 of 3, between"),
        ([(0, 5)], "it has 5 frames, where 6"),
        ([(z, 3) for z in range(3)], "frame is missing"),
        ([(z, t) for z in (1, 2) for t in range(6)], "single slice"),
    ],
)
def test_missing_files_are_noticed(files, tmp_path, lost, message):
    for place in lost:
        files[place].unlink()
    with pytest.raises(dp.InputError, match=message):
        dp.io.read_cine(tmp_path)


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"SeriesInstanceUID": "1.9"}, "frame is missing"),
        ({"TriggerTime": 1}, "same slice at the same time"),
        ({"PixelSpacing": None}, "lacks its size"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "MOSAIC"]}, "IM2 is a Siemens mosaic"),
        ({"PixelData": b"\0\0"}, "pixels of IM2 cannot be read"),
    ],
)
def test_a_file_that_does_not_belong_is_named(files, tmp_path, tags, message):
    save(tmp_path, 1, 2, **tags)
    with pytest.raises(dp.InputError, match=message):
        dp.io.read_cine(tmp_path)


@pytest.mark.parametrize(
    "tags",
    [
        {"SeriesInstanceUID": "1.9"},
        {"StudyInstanceUID": "1.9"},
        {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
        {"TriggerTime": None},
        {"SeriesInstanceUID": "1.9", "PixelSpacing": None},
    ],
)
def test_an_unrelated_file_is_left_out_with_a_note(files, tmp_path, tags):
    save(tmp_path, 1, 2, "stray", SOPInstanceUID="1.7", **tags)
    (tmp_path / "notes.txt").write_text("scanned on Monday")
    assert_is_the_cine(frames := dp.io.read_cine(tmp_path))
    assert frames[0].notes[0].startswith("2 of the files were left out")


@pytest.mark.parametrize("tags", [{}, {"ImageOrientationPatient": [0, -1, 0, 0, 0, -1]}])
def test_of_two_stacks_none_is_chosen(files, tmp_path, tags):
    for z, t in np.ndindex(2, 6):
        own = {"SOPInstanceUID": f"1.7.{z}.{t}", "SeriesInstanceUID": "1.9"}
        save(tmp_path, z, t, f"second/{z}{t}", **own, **tags)
    with pytest.raises(dp.InputError, match="mixes several series"):
        dp.io.read_cine(tmp_path)


def compress(path, syntax):
    data = pydicom.dcmread(path)
    frames = data.pixel_array.reshape(-1, data.Rows, data.Columns).view("u2")
    encode = {
        uid.JPEGLosslessSV1: lambda f: imagecodecs.jpeg8_encode(f, lossless=True, bitspersample=16),
        uid.JPEGLSLossless: imagecodecs.jpegls_encode,
        uid.JPEG2000Lossless: lambda f: imagecodecs.jpeg2k_encode(f, 0, codecformat="j2k"),
    }[syntax]
    data.PixelData = encaps.encapsulate([bytes(encode(frame)) for frame in frames])
    data["PixelData"].VR, data.file_meta.TransferSyntaxUID = "OB", syntax
    data.save_as(path)


@pytest.mark.parametrize("syntax", [uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless])
def test_compressed_dicom(files, tmp_path, syntax):
    for path in files.values():
        compress(path, syntax)
    assert_is_the_cine(dp.io.read_cine(tmp_path))


def item(**tags):
    data = pydicom.Dataset()
    data.update(tags)
    return [data]


@pytest.mark.parametrize("syntax", [None, uid.JPEGLosslessSV1])
def test_an_enhanced_file_with_its_frames_in_any_order_and_scale(tmp_path, syntax):
    places = np.random.default_rng(0).permutation(list(np.ndindex(3, 6))).tolist()
    (data,) = item(SOPClassUID=uid.EnhancedMRImageStorage)
    stored = np.int16([2 * PIXELS[:, :, z, t].T.astype(int) - 100 * z for z, t in places])
    data.set_pixel_data(stored, "MONOCHROME2", 16)
    data.SharedFunctionalGroupsSequence = item(
        PixelMeasuresSequence=item(PixelSpacing=[1.5, 2]),
        PlaneOrientationSequence=item(ImageOrientationPatient=[0, 1, 0, 0, 0, -1]),
    )
    data.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[10 - 8 * z, 20, 30]),
            CardiacSynchronizationSequence=item(NominalCardiacTriggerDelayTime=40 * t),
            PixelValueTransformationSequence=item(RescaleSlope=0.5, RescaleIntercept=50 * z),
        )[0]
        for z, t in places
    ]
    data.save_as(tmp_path / "IM1", enforce_file_format=True)
    if syntax:
        compress(tmp_path / "IM1", syntax)
    assert_is_the_cine(dp.io.read_cine(tmp_path / "IM1"))


def test_a_missing_slice_is_noticed(files, tmp_path):
    for t in range(6):
        save(tmp_path, 2, t, ImagePositionPatient=[-14, 20, 30])
    with pytest.raises(dp.InputError, match="16 mm apart"):
        dp.io.read_cine(tmp_path)


def test_nifti_as_one_file_a_list_or_a_folder(tmp_path):
    def write(name, data):
        nibabel.save(nibabel.Nifti1Image(data, AFFINE), tmp_path / name)
        return tmp_path / name

    paths = [write(f"phase{t + 7}.NII", PIXELS[..., t]) for t in range(6)]
    write("phase7_gt.nii.gz", PIXELS[..., 0])
    assert_is_the_cine(dp.io.read_cine(tmp_path, skip=write("mine.nii", PIXELS[..., 0])))
    assert_is_the_cine(dp.io.read_cine([*paths, tmp_path / "phase7_gt.nii.gz"]))
    assert_is_the_cine(dp.io.read_cine(write("all.nii.gz", PIXELS)))
    assert_is_the_cine(dp.io.read_cine(write("fifth.nii.gz", PIXELS[:, :, :, None])))
    assert "order given" in dp.io.read_cine(sorted(paths))[0].notes[-1]
    with pytest.raises(dp.InputError, match=r"small\.nii: It lies on another grid"):
        dp.io.read_cine([paths[0], write("small.nii", PIXELS[1:, ..., 0])])


def test_a_scanners_cine_lies_where_its_experts_labels_do(data):
    frames = dp.io.read_cine(data / "cardiac/sunnybrook-01/dicom")
    labels = dp.io.read_image(data / "cardiac/sunnybrook-01/diastole.nii.gz")
    assert (len(frames), frames[0].shape) == (20, (256, 256, 9))
    image = dp.registration.resample(frames[18], labels).data
    assert np.median(image[labels.data == 3]) > 2.5 * np.median(image[labels.data == 2])


def test_a_damaged_file_gives_a_cine_or_a_message(files, tmp_path):
    random, content = np.random.default_rng(0), files[1, 2].read_bytes()
    for number in range(40):
        altered = bytearray(content[: random.integers(132, len(content)) if number % 2 else None])
        altered[random.integers(131, len(altered))] = random.integers(256)
        files[1, 2].write_bytes(altered)
        with contextlib.suppress(dp.InputError):
            assert len(dp.io.read_cine(tmp_path)) == 6
