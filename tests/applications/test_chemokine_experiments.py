"""The chemokine experiments run in their quick form, and record sound numbers."""

import json
import runpy
import sys
from pathlib import Path

import jax
import pytest

pytestmark = pytest.mark.slow
FOLDER = Path(__file__).resolve().parents[2] / "experiments"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """In this process, where the scripts share what they compile."""
    jax.config.update("jax_disable_most_optimizations", True)
    monkeypatch.syspath_prepend(FOLDER)

    def script(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
        runpy.run_path(str(FOLDER / f"chemokine_{name}.py"), run_name="__main__")
        return json.loads((tmp_path / "result.json").read_text())["results"]

    return script


def test_both_flows_find_the_best_fit_from_every_start(run):
    methods = run("starts")["methods"]
    assert methods["Flow"]["within_0.001"] == methods["Flow, the paper's"]["within_0.001"] == 4


def test_too_weak_a_retraction_fails(run):
    weak, strong = run("retraction")["factors"].values()
    assert weak["converged"] < strong["converged"] == 1


def test_the_residual_falls_at_the_rate_lambda(run):
    results = run("phases")
    assert results["rate"] == pytest.approx(results["retraction"], rel=0.1)


def test_both_phases_give_the_decay_rate(run):
    assert max(map(abs, run("kinetics")["relative_errors"].values())) < 0.05
