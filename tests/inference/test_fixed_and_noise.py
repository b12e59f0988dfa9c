"""Parameters that are held, and noise that is not known, on linear models with closed forms."""

import numpy as np
import optax
import pytest
from scipy.optimize import curve_fit

import difphys as dp
from difphys.report import profiles

t = np.linspace(0, 2, 25)
DATA = 1 + 2 * t - 0.5 * t**2 + np.random.default_rng(0).normal(0, 0.1, 25)
PARABOLA = dp.Explicit(lambda m: m["a"] + m["b"] * t + m["c"] * t**2)
START = {"a": 1.0, "b": 1.0, "c": -0.5}
(SLOPE, OFFSET), UNSCALED = np.polyfit(t, DATA + 0.5 * t**2, 1, cov="unscaled")
STD = dict(zip("ba", 0.1 * np.sqrt(np.diag(UNSCALED)), strict=True)) | {"c": 0}


def whole(u, m):
    return u


LOSS = dp.LeastSquares(whole, DATA, 0.1)
HELD = {
    "fixed": dp.Problem(PARABOLA, LOSS, fixed={"c": True}, positive={"b": True}),
    "equal bounds": dp.Problem(PARABOLA, LOSS, bounds=({"c": -0.5}, {"c": -0.5})),
}


@pytest.mark.parametrize("way", HELD)
def test_a_held_parameter_counts_as_known(way):
    result = dp.minimize(HELD[way], START)
    assert result.params == pytest.approx({"a": OFFSET, "b": SLOPE, "c": -0.5})
    assert dp.laplace(HELD[way], result.params).std == pytest.approx(STD)


@pytest.mark.slow
@pytest.mark.parametrize("way", HELD)
def test_profiles_and_starts_keep_it(way, tmp_path):
    search = dp.multistart(HELD[way], START, num_starts=3)
    assert [result.params["c"] for result in search.results] == [-0.5] * 3
    profile = dp.profile(HELD[way], search.best)
    assert profile["b"].interval == pytest.approx(SLOPE + 1.96 * STD["b"] * np.array([-1, 1]), 1e-4)
    assert profile["c"].interval == (-0.5, -0.5)
    profiles(profile).savefig(tmp_path / "profiles.png")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [dp.Newton(), dp.BlockKKT(), dp.Flow(), dp.AllAtOnce(), dp.Optax(optax.lbfgs())],
    ids=lambda method: type(method).__name__,
)
def test_every_method_keeps_it(method):
    result = dp.minimize(HELD["fixed"], START, method)
    assert result.params["c"] == -0.5
    assert result.params == pytest.approx({"a": OFFSET, "b": SLOPE, "c": -0.5}, rel=1e-4)


def test_a_key_that_the_parameters_lack_is_refused():
    with pytest.raises(dp.InputError, match="'d'"):
        dp.minimize(dp.Problem(PARABOLA, LOSS, fixed={"d": True}), START)


BASIS = np.cos(np.outer(t, np.arange(12)))
SERIES = dp.Explicit(lambda m: BASIS @ m)


@pytest.mark.parametrize("dense", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_fixed_entries_of_a_field(dense):
    free = np.arange(12) % 5 > 0
    problem = dp.Problem(SERIES, LOSS, dp.Tikhonov(2.0), fixed=~free)
    posterior = dp.laplace(problem, np.zeros(12), dense=dense, threshold=1e-9)
    precision = 100 * BASIS[:, free].T @ BASIS[:, free] + 2 * np.eye(9)
    np.testing.assert_allclose(posterior.std[free], np.diag(np.linalg.inv(precision)) ** 0.5)
    assert not posterior.std[~free].any()


def test_the_noise_from_the_residual_is_that_of_curve_fit():
    data = np.where(np.arange(25) == 7, np.nan, DATA)
    problem = dp.Problem(PARABOLA, dp.LeastSquares(whole, data, None), fixed={"c": True})
    posterior = dp.laplace(problem, dp.minimize(problem, START).params)
    _, covariance = curve_fit(
        lambda t, a, b: a + b * t - 0.5 * t**2, t, data, [1, 1], nan_policy="omit"
    )
    np.testing.assert_allclose(posterior.covariance()[:2, :2], covariance, rtol=1e-5)


@pytest.mark.slow
def test_the_noise_under_a_prior_is_mackays():
    problem = dp.Problem(SERIES, dp.LeastSquares(whole, DATA, None), dp.Tikhonov(2.0))
    posterior, noise = dp.laplace(problem, dp.minimize(problem, np.zeros(12)).params), 1.0
    for _ in range(100):
        gain = np.linalg.solve(BASIS.T @ BASIS + 2 * noise**2 * np.eye(12), BASIS.T)
        noise = np.linalg.norm(BASIS @ gain @ DATA - DATA) / (25 - np.trace(BASIS @ gain)) ** 0.5
    assert posterior.noise == pytest.approx(noise, rel=2e-3)
    np.testing.assert_allclose(posterior.mean, gain @ DATA, atol=1e-3)


def test_no_noise_can_be_had_from_as_many_data_as_parameters():
    problem = dp.Problem(dp.Explicit(lambda m: m), dp.LeastSquares(whole, np.ones(2), None))
    with pytest.raises(dp.InputError, match="uses up all 2 data"):
        dp.laplace(problem, np.ones(2))
