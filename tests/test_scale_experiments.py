"""The quick forms of the experiments on a user's model, with what each must show."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def test_four_devices_and_two_processes_match_one_device(experiment):
    found = experiment("devices", "--fits", "elasticity", "registration")["difference"]
    assert max(found["elasticity"]["devices"], found["elasticity"]["processes"]) < 1e-6
    assert found["registration"]["devices"] < 1e-3


def test_a_large_stencil_has_the_gradient_of_an_adjoint_by_hand(experiment):
    assert experiment("large_models")["stencil"]["grad"]["difference"] < 1e-8


def test_the_check_of_an_accelerator_passes_on_the_cpu(tmp_path):
    script = Path(__file__).parents[1] / "experiments/accelerator.py"
    subprocess.run([sys.executable, script, "--quick", "--out", tmp_path], check=True)
    checks = json.loads((tmp_path / "result.json").read_text())["results"]["checks"]
    assert len(checks) > 6
    assert 0 < max(check["difference"] for check in checks.values()) < 1e-4


def test_another_library_finds_the_same_minimum(experiment):
    results = experiment("stencil_benchmark")
    ours, theirs = results["fits"]["8"], results["peer"]["8"]
    assert ours["converged"]
    assert ours["objective"] <= theirs["objective"] <= 1.001 * ours["objective"]


def test_the_first_answers_are_those_by_hand(experiment):
    assert max(model["difference"] for model in experiment("first_answer").values()) < 1e-4


def test_the_elliptic_example_needs_few_programs(experiment):
    assert 5 < experiment("compilation")["elliptic"]["programs"] < 60


def test_the_compilation_benchmark_finds_its_programs_in_the_gallery(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    found = runpy.run_module("experiments.framework.compilation")["programs"]()
    assert "eqx.nn" in found["network"]
    assert all(
        compile(code, name, "exec") and "dp.minimize" in code for name, code in found.items()
    )


def test_a_long_run_has_the_stored_one_s_gradient(experiment):
    assert experiment("long_run")["Reduced"]["difference"] < 1e-10
