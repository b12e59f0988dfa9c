"""The bounds of the dependencies, and the memory that a job is told it has."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from difphys import InputError
from difphys.base import _memory

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the oldest wheels are for Python 3.11")
def test_the_demo_runs_with_the_lowest_versions_that_are_allowed(tmp_path):
    uv = pytest.importorskip("uv").find_uv_bin()
    programs = tmp_path / "venv" / ("Scripts" if os.name == "nt" else "bin")
    subprocess.run([uv, "venv", "-q", "--python", sys.executable, programs.parent], check=True)
    python = shutil.which("python", path=programs)
    options = "-q", "--system-certs", "--python", python, "--resolution", "lowest-direct"
    subprocess.run([uv, "pip", "install", *options, f"{ROOT}[microscopy]"], check=True)
    variables = os.environ | {"DIFPHYS_CACHE_DIR": str(tmp_path / "cache")}
    for arguments in ("demo", "frap demo/cell.vtu --dt 0.5"):
        command = [python, "-m", "difphys", *arguments.split()]
        subprocess.run(command, cwd=tmp_path, env=variables, check=True)
    script = "import numpy; print(numpy.__version__)"
    assert subprocess.check_output([python, "-c", script], text=True).startswith("2.0.")


def test_memory_is_the_machines_on_any_system(monkeypatch):
    monkeypatch.setattr(_memory, "default_device", lambda: SimpleNamespace(platform="cpu"))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=10**9))
    with pytest.raises(InputError, match="needs about 2 GB of memory, and this computer has 1 GB"):
        _memory.require_memory(2 * 10**9, "It", "shrink it")


def test_memory_is_the_devices_where_one_is_used(monkeypatch):
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 80 * 10**9})
    monkeypatch.setattr(_memory, "default_device", lambda: device)
    _memory.require_memory(70 * 10**9, "It", "shrink it")
    with pytest.raises(InputError, match="the GPU has 80 GB"):
        _memory.require_memory(90 * 10**9, "It", "shrink it")
