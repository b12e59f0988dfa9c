"""One volume, saved by SimpleITK in each format that scanners and their programs use."""

import os
import subprocess
import sys

import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from difphys import InputError, io
from difphys.io._volumes import read_channels

VALUES = np.random.default_rng(0).integers(-900, 900, (5, 6, 7), np.int16)
TURNS = {
    "axial": np.eye(3),
    "oblique": Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(),
    "mirrored": Rotation.from_rotvec([1.3, 0.2, -2]).as_matrix() * [1, 1, -1],
}


def volume(turn=TURNS["oblique"], values=VALUES):
    image = sitk.GetImageFromArray(values.T)
    image.SetSpacing([0.8, 1.5, 2.5])
    image.SetOrigin([10, -20, 5])
    image.SetDirection(turn.ravel())
    return image


def save_series(image, folder):
    folder.mkdir()
    writer = sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    axes = np.reshape(image.GetDirection(), (3, 3)).T[:2].ravel()
    for z in range(image.GetDepth()):
        plane, position = image[:, :, z : z + 1], image.TransformIndexToPhysicalPoint((0, 0, z))
        tags = {"0008|0060": "MR", "0020|000d": "1.2.3", "0020|000e": "1.2.4"}
        for tag, numbers in (("0020|0032", position), ("0020|0037", axes)):
            tags[tag] = "\\".join(f"{number:.8f}" for number in numbers)
        for tag, text in tags.items():
            plane.SetMetaData(tag, text)
        writer.SetFileName(folder / f"{3 * z % 7}.dcm")
        writer.Execute(plane)


def assert_is(ours, theirs):
    """Voxel by voxel in the world, since DICOM's slices are sorted along their normal."""
    assert ours.data.size == VALUES.size
    for index in np.ndindex(ours.shape):
        point = (ours.affine @ [*index, 1])[:3] * [-1, -1, 1]
        place = theirs.TransformPhysicalPointToContinuousIndex(point.tolist())
        assert_allclose(place, np.round(place), atol=1e-4)
        assert theirs[[round(k) for k in place]] == ours.data[index]


@pytest.mark.parametrize("turn", TURNS)
@pytest.mark.parametrize("name", ["a.nii.gz", "a.mha", "a.mhd", "a.nrrd", "a.nhdr", "series"])
def test_every_format_gives_the_same_values_in_the_same_places(tmp_path, name, turn):
    image = volume(TURNS[turn])
    if name == "series":
        save_series(image, tmp_path / name)
    else:
        sitk.WriteImage(image, tmp_path / name, useCompression=turn != "axial")
    ours = io.read_image(tmp_path / name, labels=True)
    assert_is(ours, image)
    assert ours.notes == ()


@pytest.mark.parametrize("length", [0, 400])
def test_a_damaged_last_slice_does_not_shorten_the_volume(tmp_path, refusal, length):
    save_series(volume(), tmp_path / "series")
    os.truncate(tmp_path / "series/4.dcm", length)
    assert "4.dcm is damaged" in refusal(tmp_path / "series", io.read_image)


def test_a_volume_in_one_dicom_file(tmp_path):
    sitk.WriteImage(image := volume(values=np.uint16(VALUES + 900)), tmp_path / "a.dcm")
    assert_is(io.read_image((tmp_path / "a.dcm").rename(tmp_path / "IM1")), image)


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd"])
def test_frames_and_components(tmp_path, name):
    images = [volume(values=VALUES + k) for k in range(3)]
    for joined, read in ((sitk.JoinSeries, io.read_cine), (sitk.Compose, read_channels)):
        sitk.WriteImage(joined(images), tmp_path / name)
        for ours, theirs in zip(read(tmp_path / name), images, strict=True):
            assert_is(ours, theirs)


def nrrd(path, *lines, sizes="5 6 7", data=None):
    head = "NRRD0004", "type: short", "dimension: 3", f"sizes: {sizes}", "endian: little"
    text = "\n".join([*head, "encoding: raw", *lines, "", ""])
    path.write_bytes(text.encode() + (data or VALUES.tobytes("F")))
    return path


def test_the_space_and_the_unit_of_a_nrrd_file_count(tmp_path):
    lines = "space: right-anterior-superior", "space directions: (2,0,0) (0,3,0) (0,0,4)"
    image = io.read_image(nrrd(tmp_path / "A.NRRD", *lines, 'space units: "um" "um" "um"'))
    assert_array_equal(image.data, VALUES)
    assert_allclose(image.affine, np.diag([0.002, 0.003, 0.004, 1]))
    assert "no orientation" in io.read_image(nrrd(tmp_path / "a.nrrd", "spacings: 2 3 4")).notes[0]
    with pytest.raises(InputError, match="'ft', is not known"):
        io.read_image(nrrd(tmp_path / "a.nrrd", *lines, 'space units: "ft" "ft" "ft"'))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["a.mha", "a.nrrd"])
def test_a_truncated_file_is_refused(tmp_path, refusal, name, compressed):
    sitk.WriteImage(volume(), path := tmp_path / name, compressed)
    path.write_bytes(path.read_bytes()[:-60])
    assert "truncated" in refusal(path, io.read_image)


def test_public_files_agree_with_itk(data):
    paths = list((data / "formats/itk").iterdir())
    assert len(paths) >= 3
    for path in paths:
        ours, theirs = io.read_image(path), sitk.ReadImage(path)
        assert_array_equal(ours.data.T, sitk.GetArrayViewFromImage(theirs))
        corner = (ours.affine @ [*ours.shape, 1])[:-1] * [-1, -1, 1][: ours.dim]
        assert_allclose(corner, theirs.TransformIndexToPhysicalPoint(ours.shape), atol=1e-6)


_CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 << 30,) * 2)
from difphys import InputError, io
for path in sys.argv[1:]:
    try:
        (io.read_mesh if path.endswith(("vtp", "vtk", "msh")) else io.read_image)(path)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux caps a process's addresses")
def test_oversized_headers_are_refused_within_3_gb(tmp_path):
    texts = {
        "a.vtp": '<VTKFile type="PolyData"><Piece NumberOfPoints="3" NumberOfPolys="900000000">',
        "a.vtk": "# vtk DataFile Version 4.2\n\nASCII\nDATASET POLYDATA\nPOLYGONS 900000000 4\n",
        "a.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 900000000 1 9\n",
    }
    for side in (1000, 30000):
        nrrd(tmp_path / f"{side}.nrrd", sizes=f"{side} {side} {side}")
        texts[f"{side}.mha"] = (
            f"ObjectType = Image\nNDims = 3\nDimSize = {side} {side} {side}\n"
            "ElementType = MET_DOUBLE\nElementDataFile = LOCAL\n12345678"
        )
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    paths = sorted(tmp_path.iterdir())
    done = subprocess.run([sys.executable, "-c", _CAPPED, *paths], capture_output=True, text=True)
    for path, line in zip(paths, done.stdout.splitlines(), strict=True):
        assert ("cannot hold" if path.stem == "1000" else "limit") in line
