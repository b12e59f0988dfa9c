import gzip
import re

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage

import difphys as dp


def save_dicom(folder, frames):
    """For the phantom's grid, whose axes are L, P and I."""
    folder.mkdir()
    for t, frame in enumerate(frames):
        for z in range(frame.shape[2]):
            data = pydicom.Dataset()
            data.set_pixel_data(np.uint16(500 * frame.data[..., z].T.copy()), "MONOCHROME2", 16)
            data.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            data.SOPClassUID, data.PatientName, data.PatientID = MRImageStorage, "Nemo^J", "Nemo1"
            data.PixelSpacing, data.TriggerTime = list(frame.spacing[:2]), 200 * t
            data.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
            data.ImagePositionPatient = list((frame.affine @ [0, 0, z, 1])[:3] * [-1, -1, 1])
            data.save_as(folder / f"Nemo-{t}-{z}", enforce_file_format=True)


@pytest.mark.slow
def test_a_healthy_heart_from_dicom(difphys, result, tmp_path, check_report, hostile):
    truth = dp.cardiac.phantom(0.6, 3, pixel_size=2.0)
    save_dicom(tmp_path / "Nemo", np.roll(truth.frames, 1))
    dp.io.write_image(name := f"Nemo{hostile}.nii.gz", truth.labels)
    done = difphys("cardiac", "Nemo", "--labels", name, "--label-frame", 1, "--resolution", 14)
    assert done.status == 0
    found, out = result(), tmp_path / "results"
    assert found["ejection_fraction"] == pytest.approx(0.6, abs=0.04)
    assert (found["end_diastole"], found["end_systole"]) == (1, 2)
    assert found["smallest_jacobian"] > 0
    assert found["mass"] == pytest.approx(104.4, rel=0.03)
    assert -0.2 < found["longitudinal_strain"] < -0.1
    assert 0 < found["right_ejection_fraction"] < 1
    shortening = [-segment["circumferential_strain"][2] for segment in found["segments"]]
    assert np.argmin(shortening) + 1 == truth.weak_segment

    # DICOM slices are sorted along their normal, which here is from apex to base.
    stored = nibabel.load(out / "labels.nii.gz")
    np.testing.assert_allclose(stored.affine @ [0, 0, 10, 1], truth.labels.affine[:, 3])
    labels = np.asarray(stored.dataobj)[:, :, ::-1]
    np.testing.assert_array_equal(labels[..., 1], truth.labels.data)
    np.testing.assert_allclose(0.04 * np.sum(labels == 3, (0, 1, 2)), found["volumes"], rtol=0.12)
    in_lps = nibabel.load(out / "displacement.nii.gz").get_fdata()[:, :, ::-1, 2]
    miss = (in_lps * [-1, -1, 1] - np.moveaxis(truth.displacement(1), 0, 3))[labels[..., 1] == 2]
    assert np.linalg.norm(miss, axis=1).mean() < 2.0
    assert "research software" in (out / "report.html").read_text()
    for path in out.iterdir():
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        assert b"Nemo" not in re.sub(rb"base64,[^\"]*", b"", content)
    check_report()


def test_bad_input_names_the_file(difphys, tmp_path):
    heart = dp.cardiac.phantom(0.6, 2, pixel_size=5.0)
    hollow = dp.grid.Image(heart.labels.data * (heart.labels.data != 2), heart.labels.affine)
    for name, image in zip("abcd", (*heart.frames, heart.labels, hollow), strict=True):
        dp.io.write_image(f"{name}.nii", image)
    for arguments, message in [
        ("a.nii --labels c.nii", "a.nii: The cine has a single frame"),
        ("a.nii b.nii --labels d.nii", "d.nii: The label map has no myocardium"),
        ("a.nii b.nii --labels c.nii --label-frame 2", "--label-frame cannot be 2"),
        ("a.nii b.nii --labels c.nii --resolution 2", "--resolution must be from 8"),
    ]:
        done = difphys("cardiac", *arguments.split())
        assert done.status == 2
        assert message in done.err
    assert not (tmp_path / "results").exists()
