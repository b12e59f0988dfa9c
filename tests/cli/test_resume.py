"""`--resume`, `--device` and `--precision`, on the command that is quickest to run."""

import signal
import subprocess
import sys

import nibabel
import numpy as np
import pytest

from difphys.cli import _job
from difphys.optimize import _checkpoints, _fit

REGISTER = (
    "register",
    "a.nii",
    "b.nii",
    "--no-affine",
    "--distance",
    "correlation",
    "--levels",
    "2",
)


def save(name, shift):
    x, y = np.indices((48, 44)) - 22.0
    x += shift * np.sin(y / 7)
    values = (2 + np.sin(x / 2) * np.sin(y / 2)) / (1 + np.exp(np.hypot(x, y) - 17))
    nibabel.save(nibabel.Nifti1Image(values.astype("f"), np.eye(4)), name)


def displacement(folder):
    return nibabel.load(f"{folder}/displacement.nii.gz").get_fdata()


@pytest.fixture
def images(difphys):
    save("a.nii", 0)
    save("b.nii", 1.5)


@pytest.mark.slow
def test_a_command_goes_on_where_it_stopped(difphys, images, result, tmp_path, monkeypatch):
    steps, limit, advance = [], None, _fit._advance

    def counted(*arguments):
        if len(steps) == limit:
            raise SystemExit(9)
        steps.append(None)
        return advance(*arguments)

    monkeypatch.setattr(_fit, "_advance", counted)
    monkeypatch.setattr(_checkpoints, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(_checkpoints, "_WORK_PER_WRITE", 0)
    assert difphys(*REGISTER, "--out", "whole").status == 0
    total, limit = len(steps), 2 * len(steps) - 2
    assert difphys(*REGISTER, "--out", "broken").status == 9

    assert "Pass --resume" in difphys(*REGISTER, "--out", "broken").err
    again = (*REGISTER, "--out", "broken", "--resume")
    assert "differs in beta" in difphys(*again, "--beta", 1).err
    assert "differs in device" in difphys(*again, "--device", "cpu:2").err
    save("b.nii", 1.4)
    assert "differs in moving" in difphys(*again).err
    save("b.nii", 1.5)
    limit = None
    assert difphys(*again).status == 0
    assert len(steps) == 2 * total
    np.testing.assert_array_equal(displacement("broken"), displacement("whole"))
    assert not (tmp_path / "broken" / "checkpoint").exists()

    assert difphys(*REGISTER, "--precision", "double", "--device", "cpu:2").status == 0
    assert result()["settings"]["precision"] == "double"
    np.testing.assert_allclose(displacement("results"), displacement("whole"), atol=0.01)


def test_a_file_is_known_by_its_content_and_a_folder_by_its_names_too(tmp_path, monkeypatch):
    def identity():
        arguments = {"times": str(tmp_path / "t"), "frames": folder, "out": tmp_path / "results"}
        monkeypatch.setattr(_job, "_jobs", [_job.Job(arguments, True, None, None, None)])
        return _job.current().identity()

    (folder := tmp_path / "frames").mkdir()
    (folder / "at_1s.tif").write_bytes(b"II")
    (tmp_path / "t").write_text("0 1")
    before = identity()
    (folder / "at_1s.tif").rename(folder / "at_2s.tif")
    (tmp_path / "t").write_text("0 2")
    assert {key for key, value in identity().items() if value != before[key]} == {"times", "frames"}


_STOPPED = """
import os, sys, signal
from difphys.cli import main
from difphys.optimize import _checkpoints, _fit
_checkpoints._LEAST_SECONDS = 1e9
advance = _fit._advance
def stopping(now, *rest):
    if now.length == 2:
        signal.raise_signal(signal.SIGTERM)
    return advance(now, *rest)
_fit._advance = stopping
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_signal_saves_the_last_whole_step(images, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", _STOPPED, *REGISTER], capture_output=True, text=True
    )
    assert done.returncode == 128 + signal.SIGTERM
    assert "add --resume" in done.stderr
    (path,) = (tmp_path / "results" / "checkpoint").iterdir()
    assert abs(np.load(path)["params.0"]).max() > 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("demo", "--device", "cuda"), "cpu, gpu or tpu"),
        (("demo", "--device", "cpu:2"), "runs on one device"),
        ((*REGISTER, "--device", "tpu:8000"), "finds"),
    ],
)
def test_a_device_that_cannot_be_had_gets_one_message(difphys, images, arguments, message):
    status, _, err = difphys(*arguments)
    assert status == 2
    assert message in err
