"""The experiments on tumors and on uncertainty run in their quick form, with sound numbers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
FOLDER = Path(__file__).resolve().parents[2] / "experiments"


def run(script, out):
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, FOLDER / script, "--quick", "--out", out]
    subprocess.run(command, check=True, env=environment)
    return json.loads((out / "result.json").read_text())["results"]


def test_table_3(data, tmp_path):
    (entry,) = run("tumor_table3.py", tmp_path)["table"]
    assert entry["no_worse_than_paper"]
    assert (tmp_path / "figure9.png").stat().st_size > 0


def test_the_poisson_benchmark(data, tmp_path):
    assert max(run("laplace_poisson.py", tmp_path)["relative_errors"].values()) < 1e-9
