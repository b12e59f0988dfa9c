import errno
import json
import os
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from difphys import InputError, fem, io
from difphys.cli._folder import ResultFolder
from difphys.cli._result_json import write_result

OLD = json.dumps(
    {"format_version": 1, "command": "frap", "files": ["zoom.html", "map.tif", "../a"]}
)
EARLIER = {"result.json": OLD, "zoom.html": "old", "map.tif": "old", "notes.txt": "mine"}
NEW = {"result.json": "new", "zoom.html": "new", "fit.vtu": "new"}
FULL = OSError(errno.ENOSPC, "No space left on device")


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def fill(folder, error=None):
    with folder.staging() as stage:
        for name in ("result.json", "zoom.html", "fit.vtu"):
            (stage / name).write_text("new")
        if error:
            raise error


def refusal(path, action):
    with pytest.raises(InputError) as caught:
        action(path)
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value)


@pytest.fixture
def used(tmp_path):
    for name, text in EARLIER.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_the_folder_appears_only_with_its_files(tmp_path):
    folder = ResultFolder(tmp_path / "a" / "b")
    assert os.listdir(tmp_path) == []
    with pytest.raises(InputError, match="b: It cannot be written: no space left"):
        fill(folder, FULL)
    assert os.listdir(tmp_path) == []
    fill(folder)
    assert contents(folder.path) == NEW


def test_nothing_is_replaced_without_overwrite(used):
    assert "earlier result; pass --overwrite" in refusal(used, ResultFolder)


def test_another_programs_result_json_stays(tmp_path):
    (tmp_path / "result.json").write_text('{"accuracy": 0.9}')
    assert "no part of a result" in refusal(tmp_path, lambda path: ResultFolder(path, True))


def test_overwrite_replaces_neither_an_input_nor_a_file_of_the_users(used, tmp_path_factory):
    assert "no part of a result" in refusal(used, lambda p: ResultFolder(p, True, ["notes.txt"]))
    (link := tmp_path_factory.mktemp("other") / "link").symlink_to(used / "zoom.html")
    assert "is an input" in refusal(used, lambda p: ResultFolder(p, True, ["zoom.html"], [link]))
    fill(ResultFolder(used, True, inputs=[used / "map.tif"]))
    assert contents(used) == NEW | {"map.tif": "old", "notes.txt": "mine"}


@pytest.mark.parametrize(
    ("command", "settings", "own", "users"),
    [
        ("tumor", {}, "initial density density_std forecast forecast_std", "second"),
        ("cardiac", {}, "labels displacement volumes.csv segments.csv", "cine"),
        ("register", {}, "warped displacement inverse jacobian velocity", "labels"),
        ("frap", {"mesh": "cell.vtu"}, "fit.vtu", "cell.vtu fit.tif"),
        ("frap", {"images": []}, "fit.tif recovery.csv coefficients.csv", "diffusivity.tif"),
        ("demo", {}, "fit.vtu cell.vtu", "fit.tif"),
        ("pattern", {}, "solution.npz", "fit.tif"),
        ("chemokine", {}, "fit.tif", "recovery.csv"),
    ],
)
def test_a_result_that_does_not_list_its_files_is_removed(tmp_path, command, settings, own, users):
    own, users = ([n if "." in n else f"{n}.nii.gz" for n in s.split()] for s in (own, users))
    for name in (*own, *users, "report.html"):
        (tmp_path / name).write_text("old")
    content = {"format_version": 1, "command": command, "settings": settings}
    (tmp_path / "result.json").write_text(json.dumps(content))
    fill(ResultFolder(tmp_path, True))
    assert contents(tmp_path) == NEW | dict.fromkeys(users, "old")


def test_a_result_that_appears_during_the_work_is_kept(tmp_path):
    folder = ResultFolder(tmp_path)
    (tmp_path / "result.json").write_text(OLD)
    assert "--overwrite" in refusal(tmp_path, lambda _: fill(folder))
    assert contents(tmp_path) == {"result.json": OLD}


def test_an_unusable_folder_is_refused_at_once(used, monkeypatch):
    assert "is a file" in refusal(used / "notes.txt", ResultFolder)
    assert "is a file" in refusal(used / "notes.txt" / "out", ResultFolder)
    (used / "fit.vtu").mkdir()
    assert "folder named fit.vtu" in refusal(used, lambda p: ResultFolder(p, True, ["fit.vtu"]))

    def forbidden(**_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(tempfile, "mkdtemp", forbidden)
    assert "permission denied" in refusal(used / "out", ResultFolder)


def test_no_result_json_stands_beside_half_a_result(used, monkeypatch):
    replace, present = os.replace, []

    def watched(source, target):
        replace(source, target)
        present.append((used / "result.json").exists())

    monkeypatch.setattr(os, "replace", watched)
    fill(ResultFolder(used, overwrite=True))
    assert present == [False] * 5 + [True]
    assert contents(used) == NEW | {"notes.txt": "mine"}


@pytest.mark.parametrize("failing_move", range(6))
def test_a_failed_move_restores_the_earlier_result(used, monkeypatch, failing_move):
    replace, moves = os.replace, iter(range(99))

    def unreliable(source, target):
        if next(moves) == failing_move:
            raise FULL
        replace(source, target)

    monkeypatch.setattr(os, "replace", unreliable)
    with pytest.raises(InputError, match="no space left"):
        fill(ResultFolder(used, overwrite=True))
    assert contents(used) == EARLIER


def test_an_interruption_leaves_the_earlier_result(used):
    with pytest.raises(KeyboardInterrupt):
        fill(ResultFolder(used, overwrite=True), KeyboardInterrupt())
    assert contents(used) == EARLIER


def test_a_failure_names_the_destination_of_a_file(tmp_path):
    def write(path):
        with ResultFolder(tmp_path).staging() as stage:
            io.write_mesh(stage / path.name, fem.rectangle(3, 2), {"u": [1.0]})

    assert "each of 12 nodes" in refusal(tmp_path / "fit.vtu", write)


def test_the_result_is_strict_json_with_versions(tmp_path):
    values = {
        "converged": np.True_,
        "std": np.array([[0.5, np.inf]], np.float32),
        "by_label": {np.int64(2): (float("nan"), jax.numpy.asarray(3))},
        "mesh": Path("cell.vtu"),
    }
    write_result(tmp_path, values)
    result = json.loads((tmp_path / "result.json").read_text())
    versions = result.pop("versions")
    assert (versions["jax"], versions["numpy"]) == (jax.__version__, np.__version__)
    assert {"difphys", "python", "scipy"} <= set(versions)
    assert result == {
        "format_version": 1,
        "converged": True,
        "std": [[0.5, None]],
        "by_label": {"2": [None, 3]},
        "mesh": "cell.vtu",
        "files": ["result.json"],
    }
