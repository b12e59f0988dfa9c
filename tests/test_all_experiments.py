"""Every script in `experiments/` runs in its quick form, and `run_all.py` reports on them."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

TESTS = Path(__file__).resolve().parent
FOLDER = TESTS.parent / "experiments"
SCRIPTS = {path.stem for path in FOLDER.glob("*/[!_]*.py")}
# Those that another test runs, to check their numbers.
CHECKED = {
    name
    for path in TESTS.rglob("test_*.py")
    for name in re.findall(r'\bexperiment\(\s*"(\w+)"', path.read_text("utf-8"))
}
UNCHECKED = sorted(SCRIPTS - CHECKED)


def only(results):
    (value,) = results.values()
    return value


def near(value, truth, fraction):
    return value == pytest.approx(truth, rel=fraction)


# What each of the others must show, small as it is: mostly the truth behind its data, or what its
# paper claims.
SHOWS = {
    "cardiac_patients": lambda r: (
        r["failing hearts"]["cardiac"]["mean error"] < 0.08
        and r["failing hearts"]["cardiac"]["dice"] > r["failing hearts"]["no motion"]["dice"] + 0.05
    ),
    "cardiac_phantom": lambda r: (
        near(r["0.6"]["ejection fraction"], 0.6, 0.1)
        and r["0.6"]["least strain"] == r["0.6"]["weak segment"]
    ),
    "chemokine_table1": lambda r: all(r["held"]) and near(r["estimate"][0], r["true"][0], 0.1),
    "cylinder": lambda r: abs(r["drag_error"]) < 1e-3 and r["difference"] < 1e-8,
    "frap_bilayers": lambda r: near(r["jpeg"]["regions"][0]["diffusivity"], 1.46, 0.1),
    "frap_closed_forms": lambda r: (
        only(r)["intervals that hold the coefficient"] == only(r)["runs"]
    ),
    "frap_large_stack": lambda r: near([r["diffusivity"], r["mobile_fraction"]], [2, 0.8], 0.03),
    "frap_live_cells": lambda r: near(only(r)["diffusivity"], only(r)["true"], 0.1),
    # So few pixels do not resolve the inclusion.
    "frap_maps": lambda r: abs(r["inclusion"]["median outside (%)"]) < 5,
    "jaxfem_benchmark": lambda r: near(r["difphys"]["value"], 3.92e-4, 0.01),
    "laplace_elliptic": lambda r: r["8"]["converged"] and r["8"]["within_two_std"] > 0.9,
    "pattern_instability": lambda r: near(
        r["AllAtOnce"]["objective"], r["GaussNewton from the optimum"]["objective"], 1e-6
    ),
    # The error is in proportion to the cost of the controls.
    "pattern_jaguar": lambda r: near(
        r["1e-07"]["relative_error"], 10 * r["1e-08"]["relative_error"], 0.05
    ),
    "pattern_variants": lambda r: all(
        run["converged"] and max(run["iterations"]) <= 11 for run in r.values()
    ),
    "registration_ants": lambda r: only(r)["dice"] > 0.43 and only(r)["least determinant"] > 0,
    "registration_contrasts": lambda r: (
        r["kidney"]["distance"] == "self-similarity"
        and near(r["kidney"]["by the best affine map"], 4.5, 0.01)
    ),
    "registration_examples": lambda r: only(r)["mismatch"] < 0.2 and only(r)["jacobian_min"] > 0,
    "registration_gradient_descent": lambda r: only(r)["relative gradient"] < 0.1,
    "registration_preconditioners": lambda r: (
        only(r)["relative gradient"] < 0.01 and only(r)["products"] <= 15
    ),
    "registration_smooth": lambda r: (
        only(r)["CG"][:4] == [1, 1, 4, 9] and near(only(r)["mismatch after"], 2.2e-4, 0.2)
    ),
    "registration_sphere": lambda r: (
        r["relative mismatch"] < 0.25
        and near(r["determinant of the map"], r["determinant by transport"], 0.25)
    ),
    "registration_table2": lambda r: near(r["na02"]["relative mismatch"], 0.11, 0.25),
    "tumor_anisotropy": lambda r: (
        r["anisotropic"]["elongation"] > r["isotropic"]["elongation"] + 0.05
        and r["anisotropic"]["mass_in_fluid"] == 0
    ),
    "tumor_segmentations": lambda r: (
        r["slice"]["dice"]["whole"] > 0.8
        and near(r["slice"]["volume / segmented"]["whole"], 1, 0.05)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNCHECKED)
def test_the_quick_form_shows_what_it_should(name, experiment):
    # The scripts of one application share compiled programs. Keeping all would take much memory.
    if name == next(other for other in UNCHECKED if other.startswith(name.split("_")[0])):
        jax.clear_caches()
    results = experiment(name)
    assert SHOWS[name](results), results


@pytest.mark.parametrize("name", sorted(SCRIPTS))
def test_the_manual_names_the_script(name):
    assert any(name in page.read_text("utf-8") for page in TESTS.parent.glob("docs/*.md"))


@pytest.mark.slow
def test_run_all_tells_apart_what_ran_was_skipped_and_failed(tmp_path):
    (tmp_path / "experiments/paper").mkdir(parents=True)
    for name in ("run_all.py", "_common.py"):
        shutil.copy(FOLDER / name, tmp_path / "experiments")
    start = "from experiments._common import *\n"
    start += "o = arguments('', lambda p: p.add_argument('--size'))\n"
    for name, text in {
        "broken": "1 / 0",
        "no_data": "data_file('registration/nirep/na01.nii.gz')",
        "no_package": "with needs_extra('bench'): import not_installed",
        "sound": "record(o, {'size': o.size}, skipped=['a peer'])",
    }.items():
        (tmp_path / f"experiments/paper/{name}.py").write_text(start + text)

    def run_all(*flags):
        command = [sys.executable, "experiments/run_all.py", "--quick", *flags]
        environment = os.environ | {"DIFPHYS_DATA": "nowhere"}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.returncode, done.stdout.partition("Why\n")[2].splitlines()

    status, (broken, no_data, no_package, sound) = run_all("--size", "3")
    assert status == 1
    assert re.match(r"broken +failed .*ZeroDivisionError", broken)
    assert re.match(r"no_data +skipped .*andreasmang/nirep.* nowhere.registration", no_data)
    assert re.match(r"no_package +skipped .*\[bench\]", no_package)
    assert re.match(r"sound +ran .*without a peer", sound)
    found = json.loads((tmp_path / "results/sound/result.json").read_text())
    assert found["results"] == {"size": "3"}
    assert found["settings"]["quick"]
    assert found["versions"]["jax"] == jax.__version__
    assert found["machine"]["cores"] == os.cpu_count()

    status, (sound,) = run_all("--only", "s*")
    assert status == 0
    assert re.match(r"sound +skipped .*--overwrite", sound)
