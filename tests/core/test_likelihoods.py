"""The likelihoods, against SciPy's densities and closed-form estimates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import difphys as dp

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 1, 40)
DATA = np.exp(0.5 - 2 * T + RANDOM.normal(0, 0.1, 40))
PREDICTED = np.exp(0.4 - 1.7 * T)


def state(u, m):
    return u


def noise(m):
    return m["noise"]


@pytest.mark.parametrize("level", [0.3, np.linspace(0.1, 0.5, 40)])
def test_the_values_are_negative_log_densities(level):
    gaussian = dp.GaussianLikelihood(state, DATA, level)(PREDICTED, None)
    lognormal = dp.LogNormalLikelihood(state, DATA, level)(PREDICTED, None)
    assert gaussian == pytest.approx(-stats.norm(PREDICTED, level).logpdf(DATA).sum())
    assert lognormal == pytest.approx(-stats.lognorm(level, scale=PREDICTED).logpdf(DATA).sum())


def test_masked_data_and_predictions_may_hold_anything():
    used = T < 0.7
    spoiled = dp.LogNormalLikelihood(state, np.where(used, DATA, np.nan), mask=used)
    value, gradient = jax.value_and_grad(lambda u: spoiled(u, None))(PREDICTED * used)
    assert value == pytest.approx(dp.LogNormalLikelihood(state, DATA[used])(PREDICTED[used], None))
    assert np.array_equal(gradient != 0, used)


def test_data_may_be_a_pytree_with_a_level_for_each_part():
    data, predicted = {"a": DATA[:10], "b": DATA[10:]}, {"a": PREDICTED[:10], "b": PREDICTED[10:]}
    loss = dp.GaussianLikelihood(state, data, lambda m: {"a": m[0], "b": m[1]})
    levels = np.where(np.arange(40) < 10, 0.2, 0.4)
    expected = -stats.norm(PREDICTED, levels).logpdf(DATA).sum()
    assert loss(predicted, np.array([0.2, 0.4])) == pytest.approx(expected)


@pytest.mark.parametrize("level", [None, noise], ids=["closed form", "parameter"])
def test_the_fit_is_the_regression_line_with_its_scatter(level):
    model = dp.Steady(lambda u, m: u - jnp.exp(m["line"][0] * T + m["line"][1]), np.ones(40))
    loss = dp.LogNormalLikelihood(state, DATA, level)
    problem = dp.Problem(model, loss, positive={"line": False, "noise": True})
    line = np.polyfit(T, np.log(DATA), 1)
    scatter = np.std(np.log(DATA) - np.polyval(line, T))
    for start in (1e-4, 1e3):
        result = dp.minimize(problem, {"line": np.array([3.0, 3.0]), "noise": start})
        assert np.allclose(result.params["line"], line, rtol=1e-6)
        assert loss.noise_level(result.state, result.params) == pytest.approx(scatter, rel=1e-6)
        assert len(result.history) < 15


def test_the_curvature_is_fishers_information_at_the_best_level():
    level = np.sqrt(np.mean((PREDICTED - DATA) ** 2))
    loss, du = dp.GaussianLikelihood(state, DATA, noise), RANDOM.normal(size=40)
    wu, wm = loss.curvature(PREDICTED, {"noise": level}, du, {"noise": 1.0})
    assert np.allclose(wu, du / level**2)
    assert wm["noise"] == pytest.approx(2 * 40 / level**2)


def test_an_exact_fit_has_a_finite_likelihood():
    assert np.isfinite(dp.GaussianLikelihood(state, DATA)(DATA, None))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": -DATA}, "must be positive"),
        ({"data": DATA * np.nan}, "NaN"),
        ({"mask": False}, "no data"),
        ({"mask": np.ones(3)}, "mask has shape"),
        ({"noise": 0.0}, "noise must be positive"),
        ({"noise": "noise"}, "lambda m"),
        ({"data": DATA[:5]}, "gives shape"),
        ({"data": {"a": DATA}}, "structure"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(dp.InputError, match=message):
        dp.LogNormalLikelihood(state, **{"data": DATA} | arguments)(PREDICTED, None)
