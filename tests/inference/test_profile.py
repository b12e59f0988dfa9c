"""Profile likelihoods, against the closed forms of linear regression."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import difphys as dp
from difphys.report import profiles

RANDOM = np.random.default_rng(0)
T = np.linspace(1, 2, 30)
DESIGN = np.column_stack([np.ones(30), T, T**2])
DATA = DESIGN @ [1, -2, 0.5] + RANDOM.normal(0, 0.05, 30)
Z = stats.norm.ppf(0.975)


def state(u, m):
    return u


def linear(design=DESIGN, loss=None, lower=-np.inf):
    model = dp.Steady(_line, np.zeros(30), args=design)
    bounds = lower * np.ones(3), np.full(3, np.inf)
    return dp.Problem(model, loss or dp.LeastSquares(state, DATA, 0.05), bounds=bounds)


def _line(u, m, design):
    return u - design @ m


def regression(design):
    """The estimates, and their standard errors for a noise of one."""
    inverse = (
        np.linalg.pinv(design / np.abs(design).max(axis=0)) / np.abs(design).max(axis=0)[:, None]
    )
    return inverse @ DATA, np.linalg.norm(inverse, axis=1)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-7, 1, 1e6)])
@pytest.mark.parametrize("level", [0.68, 0.95])
def test_intervals_match_the_closed_form(units, level):
    estimate, spread = regression(DESIGN * units)
    profile = dp.profile(linear(DESIGN * units), estimate, level=level)
    half = stats.norm.ppf((1 + level) / 2) * 0.05 * spread
    assert np.allclose([estimate - profile.lower, profile.upper - estimate], half, 1e-6, 0)
    curve = profile[1]
    parabola = ((curve.values - estimate[1]) / (0.05 * spread[1])) ** 2 / 2
    assert np.allclose(curve.objectives - profile.objective, parabola, atol=1e-7)
    assert curve.identifiable
    assert ((curve.values > curve.lower) & (curve.values < curve.upper)).sum() >= 5


def test_an_estimated_noise_level_widens_them_as_the_likelihood_ratio_says():
    estimate, spread = regression(DESIGN)
    profile = dp.profile(linear(loss=dp.GaussianLikelihood(state, DATA)), estimate)
    half = spread * np.linalg.norm(DATA - DESIGN @ estimate) * np.sqrt(np.expm1(Z**2 / 30))
    assert np.allclose([estimate - profile.lower, profile.upper - estimate], half, rtol=2e-4)


def test_a_sum_of_two_parameters_leaves_both_open():
    design = np.column_stack([T, T, np.ones(30)])
    profile = dp.profile(linear(design), dp.minimize(linear(design), np.ones(3)))
    assert profile[0].interval == profile[1].interval == (-np.inf, np.inf)
    estimate, spread = regression(design[:, 1:])
    assert profile[2].interval == pytest.approx(
        estimate[1] + Z * 0.05 * spread[1] * np.array([-1, 1])
    )
    titles = [axes.get_title() for axes in profiles(profile).axes]
    assert titles == ["Open interval", "Open interval", "Closed interval"]


def test_a_bound_inside_the_interval_is_an_open_end():
    estimate, spread = regression(DESIGN)
    lower = np.array([estimate[0] - 0.05 * spread[0], -np.inf, -np.inf])
    profile = dp.profile(linear(lower=lower), estimate, which=0)
    assert (profile[0].lower, profile[0].open_below, profile[0].open_above) == (
        lower[0],
        True,
        False,
    )
    assert list(profile.curves) == ["0"]
    assert np.isnan(profile.lower[1:]).all()


def products(u, m):
    return u - m["rates"][0] * m["rates"][1] * T - m["offset"]


@pytest.mark.parametrize("method", [None, pytest.param(dp.Flow(), marks=pytest.mark.slow)])
def test_positive_parameters_are_open_towards_zero_and_infinity(method):
    noise = np.random.default_rng(1).normal(0, 0.05, 30)
    data = 3 * T + 0.03 + noise - np.polyval(np.polyfit(T, noise, 1), T)
    model = dp.Steady(products, np.zeros(30))
    problem = dp.Problem(model, dp.LeastSquares(state, data, 0.05), positive=True)
    profile = dp.profile(problem, {"rates": np.array([1.0, 3.0]), "offset": 0.03}, method)
    assert profile["rates.0"].interval == profile["rates.1"].interval == (0, np.inf)
    half = Z * 0.05 * regression(DESIGN[:, :2])[1][0]
    assert profile["offset"].interval == pytest.approx((0, 0.03 + half), rel=1e-3)
    assert profile["offset"].open_below


def scalar(function):
    model = dp.Steady(lambda u, m: u - function(m), np.zeros(2))
    return dp.Problem(model, dp.LeastSquares(state, 0.0))


def test_it_warns_of_a_better_optimum():
    problem = scalar(lambda m: jnp.array([m**2 - 1, 0.4 * (m - 1)]))
    with pytest.warns(dp.ConvergenceWarning, match="not the optimum"):
        assert not dp.profile(problem, -1.0).at_optimum


def test_it_warns_where_the_model_fails_inside_the_interval():
    problem = scalar(lambda m: jnp.array([m - 1, 0 * jnp.sqrt(m)]))
    with pytest.warns(dp.ConvergenceWarning, match="unsure"):
        curve = dp.profile(problem, 1.0)[0]
    assert (curve.open_below, curve.converged) == (True, False)
    assert curve.upper == pytest.approx(1 + Z)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"level": 95}, "level"), ({"which": "k"}, "names are 0, 1, 2"), ({"reach": 1}, "reach")],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(dp.InputError, match=message):
        dp.profile(linear(), np.ones(3), **options)


def test_an_estimate_near_zero_in_a_large_unit():
    design, data = 1e-9 * DESIGN, DATA - DESIGN @ regression(DESIGN)[0]
    profile = dp.profile(linear(design, dp.LeastSquares(state, data, 0.05)), np.zeros(3), which=0)
    half = Z * 0.05 * regression(design)[1][0]
    assert profile[0].interval == pytest.approx((-half, half), rel=1e-3)
