"""Stopping a fit in every way, and going on."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import difphys as dp
from difphys.inference import _each
from difphys.optimize import _checkpoints

pytestmark = pytest.mark.filterwarnings("ignore::difphys.ConvergenceWarning")

MODEL = dp.Steady(lambda u, m: u**3 + m[0] * u - m[1] * jnp.arange(1.0, 6.0), np.ones(5))
DATA, START = np.array([1.0, 1.4, 1.8, 2.0, 2.2]), np.array([30.0, 0.1])
STORED = Path(__file__).parent / "checkpoint-version-1"


def observe(u, m):
    return u


def posed(data=DATA, strength=1e-3, **options):
    prior = dp.Tikhonov(strength, center=START)
    return dp.Problem(MODEL, dp.LeastSquares(observe, data, 0.01), prior, positive=True, **options)


@pytest.fixture(autouse=True)
def every_step(monkeypatch):
    monkeypatch.setattr(_checkpoints, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(_checkpoints, "_WORK_PER_WRITE", 0)


def crash(folder, step, method=None):
    def fail(params, entry):
        if entry["step"] == step:
            raise SystemExit

    with pytest.raises(SystemExit):
        dp.minimize(posed(), START, method, checkpoint=folder, callback=fail)


def resume(folder, method=None):
    """The result, and the first step that was taken anew."""
    steps = []
    options = {
        "checkpoint": folder,
        "resume": True,
        "callback": lambda m, e: steps.append(e["step"]),
    }
    return dp.minimize(posed(), START, method, **options), min(steps, default=None)


def assert_same(ours, theirs):
    def content(result):
        history = [entry | {"seconds": 0} for entry in result.history]
        return result.params, result.state, result.adjoint, result.path, history, result.message

    np.testing.assert_equal(*(jax.device_get(content(result)) for result in (ours, theirs)))


@pytest.mark.parametrize(
    "method",
    [
        dp.GaussNewton(),
        dp.BlockKKT(),
        dp.Optax(optax.noisy_sgd(1e-6, key=0), max_steps=9),
        pytest.param(dp.AllAtOnce(max_steps=9), marks=pytest.mark.slow),
        pytest.param(dp.Flow(), marks=pytest.mark.slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_resumed_fit_is_the_unbroken_one(method, tmp_path):
    unbroken = dp.minimize(posed(), START, method)
    crash(tmp_path, 1, method)
    for first_step in (2, None):
        result, first = resume(tmp_path, method)
        assert first == first_step
        assert_same(result, unbroken)


def test_a_fit_that_ran_out_of_steps_can_be_given_more(tmp_path):
    assert not resume(tmp_path / "new", dp.GaussNewton(max_steps=2))[0].converged
    result, first = resume(tmp_path / "new")
    assert first == 3
    assert_same(result, dp.minimize(posed(), START))


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_keeps_the_best_point(presses, tmp_path):
    def press(params, entry):
        for _ in range(presses * (entry["step"] == 3)):
            signal.raise_signal(signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(dp.ConvergenceWarning, match="interrupted"):
            result = dp.minimize(posed(), START, callback=press, checkpoint=tmp_path)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)
    unbroken = dp.minimize(posed(), START)
    np.testing.assert_array_equal(result.params, unbroken.path[3])
    assert (result.converged, result.objective) == (False, unbroken.history[3]["objective"])
    assert resume(tmp_path)[1] == 4


@pytest.mark.parametrize(
    ("problem", "start", "method", "cause"),
    [
        (posed(DATA + 1e-4), START, None, "data"),
        (posed(strength=1.0), START, None, "regularizer"),
        (posed(bounds=(0.0, 50.0)), START, None, "bounds"),
        (posed(), 2 * START, None, "start"),
        (posed(), START, dp.Newton(), "method"),
        (posed(), START, dp.GaussNewton(tolerance=0.1), "method"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(problem, start, method, cause, tmp_path):
    crash(tmp_path, 2)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(dp.InputError, match=f"{tmp_path}: .*another problem.*{cause}"):
        dp.minimize(problem, start, method, checkpoint=tmp_path, resume=True)
    with pytest.raises(dp.InputError, match="resume=True"):
        dp.minimize(posed(), START, checkpoint=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_other_data_are_noticed_although_a_poor_start_drowns_them(tmp_path):
    model = dp.Evolution(lambda u, m, k: m * u, 1.0, 20)

    def fit(rate):
        problem = dp.Problem(model, dp.LeastSquares(observe, rate ** np.arange(21)))
        return dp.minimize(problem, 3.0, checkpoint=tmp_path, resume=True)

    assert fit(0.7).params == fit(0.7).params == pytest.approx(0.7)
    with pytest.raises(dp.InputError, match=r"another problem.*data"):
        fit(0.5)


def test_options_that_are_arrays_tell_methods_apart():
    described = {_checkpoints.describe_method(dp.Flow(damping=d)) for d in (0.5, 2.0, 2.0)}
    assert len(described) == 2


def newest(folder):
    (path,) = (path for path in folder.glob("*.npz") if "earlier" not in path.name)
    return path


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(place=st.floats(0, 0.999), cut=st.booleans())
@pytest.mark.filterwarnings("ignore:.*checkpoint is damaged")
def test_a_damaged_checkpoint_costs_at_most_its_own_step(tmp_path_factory, place, cut):
    folder = tmp_path_factory.mktemp("damaged")
    crash(folder, 4)
    content = bytearray(newest(folder).read_bytes())
    content[int(place * len(content))] ^= 0x5A
    newest(folder).write_bytes(content[: int(place * len(content))] if cut else content)
    result, first = resume(folder)
    assert first == 4 or (first == 5 and not cut)  # some bytes of an archive mean nothing
    assert_same(result, dp.minimize(posed(), START))


def test_damage_is_reported_and_nothing_whole_is_an_error(tmp_path):
    crash(tmp_path, 4)
    newest(tmp_path).write_bytes(b"")
    with pytest.warns(RuntimeWarning, match="fit-.*npz: The checkpoint is damaged"):
        resume(tmp_path)
    for path in tmp_path.iterdir():
        path.write_bytes(b"PK")
    with pytest.raises(dp.InputError, match=r"damaged.*No other one is whole"):
        resume(tmp_path)


def test_a_full_disk_loses_neither_the_checkpoint_nor_the_fit(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    crash(tmp_path, 3)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        result = resume(tmp_path)[0]
    assert len(caught) == 1
    assert_same(result, dp.minimize(posed(), START))
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def by_hand(factor):
    def gradient(point):
        adjoint = point.solve(-point.gradient()[0], transpose=True)
        return factor * point.vjp(adjoint)[1], adjoint

    return dp.Adjoint(gradient)


@pytest.mark.parametrize(
    ("options", "others", "cause"),
    [
        (lambda: (None, dp.Optax(optax.adam(0.1))), (None, dp.Optax(optax.adam(0.2))), "optimizer"),
        (lambda: (None, dp.Optax(optax.sgd(0.1))), (None, dp.Optax(optax.lbfgs())), "optimizer"),
        (lambda: (None, None), (by_hand(1), None), "adjoint"),
        (lambda: (by_hand(1), None), (by_hand(1.01), None), "adjoint"),
    ],
)
def test_another_optimizer_or_adjoint_is_refused(options, others, cause, tmp_path):
    def fit(adjoint, method):
        keep = {"checkpoint": tmp_path, "resume": True, "callback": lambda m, entry: True}
        return dp.minimize(posed(adjoint=adjoint), START, method, **keep)

    assert [len(fit(*options()).history) for _ in range(2)] == [1, 2]
    with pytest.raises(dp.InputError, match=f"differs in the {cause}"):
        fit(*others)


def test_version_1_still_opens_and_a_later_one_says_why_not(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    result, first = resume(folder)
    assert first == 4
    np.testing.assert_allclose(result.params, dp.minimize(posed(), START).params, rtol=1e-7)
    for path in folder.iterdir():
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("header.json", json.dumps({"format_version": 99}))
    with pytest.raises(dp.InputError, match=r"format version 99.*upgrade"):
        resume(folder)


def test_multistart_goes_on_with_the_fits_that_are_left(tmp_path):
    def search(**options):
        return dp.multistart(posed(), START, num_starts=4, **options)

    unbroken = search(checkpoint=tmp_path)
    for path in sorted(tmp_path.iterdir())[:3]:
        path.unlink()
    resumed = search(checkpoint=tmp_path, resume=True)
    for ours, theirs in zip(resumed.results, unbroken.results, strict=True):
        assert_same(ours, theirs)
    assert (
        2
        <= sum(
            a.history == b.history for a, b in zip(resumed.results, unbroken.results, strict=True)
        )
        < 4
    )
    with pytest.raises(dp.InputError, match="another problem"):
        search(checkpoint=tmp_path, resume=True, seed=1)


def test_multistart_keeps_its_finished_fits_through_two_presses_of_ctrl_c(monkeypatch):
    begun, run = [], _each.run_fit

    def pressed(*arguments):
        begun.append(None)
        for _ in range(2 * (len(begun) == 3)):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.5)  # for the main thread to notice each
        return run(*arguments)

    monkeypatch.setattr(_each, "run_fit", pressed)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(dp.ConvergenceWarning, match="nterrupted"):
            search = dp.multistart(posed(), START, num_starts=6, workers=1)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert 2 <= len(search.results) <= 3
    assert search.best.objective == pytest.approx(dp.minimize(posed(), START).objective)


_PROGRAM = """
import jax.numpy as jnp, numpy as np, optax, difphys as dp
from difphys.optimize import _checkpoints
_checkpoints._LEAST_SECONDS = _checkpoints._WORK_PER_WRITE = 0  # so that kills land in writes
model = dp.Evolution(lambda u, m, k: jnp.sin(u + m), jnp.zeros(20_000), 2, save="last")
problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, np.linspace(0, 1, 20_000)))
def report(params, entry):
    print(entry["step"], flush=True)
method = dp.Optax(optax.adam(1e-3), max_steps=150)
start = np.zeros(20_000)
result = dp.minimize(problem, start, method, callback=report, checkpoint="kept", resume=True)
np.testing.assert_array_equal(result.params, dp.minimize(problem, start, method).params)
"""


@pytest.mark.slow
def test_a_process_that_is_killed_at_random_ends_where_an_unbroken_one_does(tmp_path):
    command, firsts = [sys.executable, "-W", "ignore", "-c", _PROGRAM], []
    for delay in (*np.random.default_rng(0).uniform(0, 0.05, 2), None):
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
            firsts.append(int(process.stdout.readline()))
            if delay is None:
                process.communicate()
            else:
                time.sleep(delay)
                process.kill()
    assert process.returncode == 0
    assert firsts[0] == 0 < firsts[1] < firsts[2]


def test_jobs_are_compared_by_the_options_that_both_versions_have():
    stored = {"the command": "frap", "dt": "0.5"}
    assert _checkpoints._differences(stored, stored | {"series": "None"}, 0) == []
    assert _checkpoints._differences(stored, stored | {"dt": "1"}, 0) == ["dt"]
    assert _checkpoints._differences(stored, {"the start": "a"}, 0) == ["the start"]
