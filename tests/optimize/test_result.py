"""A result says why it ended, and comes back from a file as it was."""

import collections
import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import difphys as dp

STORED = Path(__file__).parent / "result-version-1.npz"


def fitted(start, method=None):
    def misfit(u, m):
        return sum(((leaf - 2) ** 2).sum() for leaf in jax.tree.leaves(u))

    return dp.minimize(dp.Problem(dp.Explicit(lambda m: m), misfit), start, method)


def test_a_result_comes_back_whole(tmp_path):
    result = fitted({"rate": 1.0, "more": [np.ones((2, 3), "f"), (4.0, None)], "by": {7: 3.0}})
    result.save(tmp_path / "fit")
    with jax.enable_x64(False):
        loaded = dp.Result.load(tmp_path / "fit")
    assert loaded.status is result.status
    assert loaded.status.converged
    assert jax.tree.structure(loaded.params) == jax.tree.structure(result.params)
    np.testing.assert_equal(vars(loaded), jax.device_get(vars(result)))
    assert loaded.params["rate"].dtype == np.float64
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_a_network_comes_back_as_one(tmp_path):
    start = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))
    result = fitted(start)
    result.save(tmp_path / "net.npz")
    plain, typed = (dp.Result.load(tmp_path / "net.npz", like) for like in (None, start))
    np.testing.assert_allclose(plain.params["layers"][0]["weight"], 2)
    assert typed.params(np.ones(1)) == result.params(np.ones(1))
    with pytest.raises(dp.InputError, match="not named and shaped like"):
        dp.Result.load(tmp_path / "net.npz", np.ones(3))


def test_parameters_are_matched_by_their_names(tmp_path):
    pair = collections.namedtuple("Pair", "rate amount")
    fitted(pair(3.0, 5.0)).save(tmp_path / "fit")
    way = dp.Result.load(tmp_path / "fit", {"rate": 0.0, "amount": 0.0}).path
    assert (way["rate"][0], way["amount"][0]) == (3, 5)
    with pytest.raises(dp.InputError, match="not named"):
        dp.Result.load(tmp_path / "fit", {"rate": 0.0, "other": 0.0})


def test_a_failure_keeps_its_status(tmp_path):
    model = dp.Steady(lambda u, m: u**2 + m, 1.0)
    with pytest.warns(dp.ConvergenceWarning):
        dp.minimize(dp.Problem(model, lambda u, m: u), 1.0).save(tmp_path / "fit")
    loaded = dp.Result.load(tmp_path / "fit")
    assert loaded.status is model.solve(1.0).status
    assert loaded.status.is_model_failure
    assert (loaded.objective, loaded.state) == (np.inf, None)
    assert loaded.status.message in loaded.message


def test_version_1_still_opens():
    loaded = dp.Result.load(STORED)
    assert loaded.converged
    np.testing.assert_allclose(loaded.params["rate"], [2, 2])
    np.testing.assert_array_equal(loaded.path["rate"][0], [1, 3])


def test_a_file_that_is_no_result_is_named(tmp_path):
    (tmp_path / "cut").write_bytes(STORED.read_bytes()[:-30])
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("header.json", json.dumps({"format_version": 9, "kind": "result"}))
    checkpoint = next((STORED.parent / "checkpoint-version-1").iterdir())
    causes = {
        "cut": "damaged",
        "absent": "does not exist",
        "newer": "upgrade",
        checkpoint: "no result",
    }
    for name, cause in causes.items():
        with pytest.raises(dp.InputError, match=f"{name}: .*{cause}"):
            dp.Result.load(tmp_path / name)
    with pytest.raises(dp.InputError, match="cannot be written"):
        dp.Result.load(STORED).save(tmp_path / "absent" / "fit")
