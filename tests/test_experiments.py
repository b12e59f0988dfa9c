"""The FRAP and pattern experiments run in their quick forms, and record sound numbers."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
FOLDER = Path(__file__).resolve().parents[1] / "experiments"


def run(script, out):
    subprocess.run([sys.executable, FOLDER / script, "--quick", "--out", out], check=True)
    return json.loads((out / "result.json").read_text())["results"]


def test_the_rank_deficient_case(tmp_path):
    case = run("frap_cases.py", tmp_path)["rank-deficient"]
    assert case["rounds"][-1] == pytest.approx([29, 15, 10], rel=0.01)
    assert case["not_determined"] == [3]
    assert (tmp_path / "rank-deficient.png").stat().st_size > 0


def test_the_benchmark(data, tmp_path):
    spot = run("frap_benchmark.py", tmp_path)["spot"]
    assert spot["evaluations"] < spot["peer_evaluations"]


def test_the_coverage_study(data, tmp_path):
    assert min(run("frap_coverage.py", tmp_path)["intervals that hold it"]) >= 1


def test_the_pattern_tables(tmp_path):
    cells = run("pattern_tables.py", tmp_path)["5.2"]["9"]["cells"]
    assert [cell["unknowns"] for cell in cells] == [43_740] * 3
    assert all(cell["converged"] and max(cell["iterations"]) <= cell["paper"] for cell in cells)


def test_the_pattern_benchmark(tmp_path):
    found = run("pattern_benchmark.py", tmp_path)
    confirmed = found["objective of a forward run with our controls"]
    assert found["objective"] == pytest.approx(confirmed, rel=1e-6)
