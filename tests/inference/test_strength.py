"""A deconvolution, whose every fit has a closed form."""

import numpy as np
import pytest
from scipy.optimize import brentq

import difphys as dp
from difphys.grid import Grid

X = np.linspace(0, 1, 60)
BLUR = np.exp(-(((X[:, None] - X) / 0.06) ** 2)) / 6
NOISE = 0.01
DATA = BLUR @ np.sin(7 * X) + NOISE * np.random.default_rng(0).standard_normal(60)
MODEL = dp.Steady(lambda u, m: u - BLUR @ m.ravel(), np.zeros(60))
PROBLEM = dp.Problem(MODEL, dp.LeastSquares(lambda u, m: u, DATA, NOISE), dp.Tikhonov(1.0))


def exact(weight):
    m = np.linalg.solve(BLUR.T @ BLUR + weight * NOISE**2 * np.eye(60), BLUR.T @ DATA)
    return np.sum((BLUR @ m - DATA) ** 2) / (2 * NOISE**2), m @ m / 2


def test_the_l_curve_finds_the_point_of_greatest_curvature():
    weights = np.geomspace(1e-4, 1e4, 400)
    x, y = np.log([exact(w) for w in weights]).T
    dx, dy = np.gradient(x), np.gradient(y)
    corner = weights[
        np.argmax((dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3)
    ]
    choice = dp.l_curve(PROBLEM, np.zeros(60))
    assert choice.found
    assert abs(np.log10(choice.weight / corner)) < 0.5
    expected = np.transpose([exact(w) for w in choice.weights])
    np.testing.assert_allclose([choice.losses, choice.penalties], expected, rtol=1e-6)


@pytest.mark.parametrize("start", [None, 1e-3])
def test_the_discrepancy_principle_meets_the_noise(start):
    choice = dp.discrepancy(PROBLEM, np.zeros(60), tolerance=1e-3, start=start)
    assert choice.weight == pytest.approx(brentq(lambda w: exact(w)[0] - 30, 1e-3, 1e4), rel=0.01)
    assert choice.problem.objective(choice.result.params) == pytest.approx(choice.result.objective)


@pytest.mark.parametrize(("target", "cause"), [(1e-3, "too low"), (1e9, "too high")])
def test_a_target_out_of_reach_is_reported(target, cause):
    with pytest.warns(dp.ConvergenceWarning, match=cause):
        assert not dp.discrepancy(PROBLEM, np.zeros(60), target=target).found


@pytest.mark.slow
def test_a_weighted_prior_keeps_its_covariance():
    def problem(std):
        return dp.Problem(MODEL, PROBLEM.loss, dp.Matern(Grid((60, 1), 1 / 60), std, 0.3))

    choice = dp.discrepancy(problem(1.0), np.zeros((60, 1)))
    found = dp.laplace(choice.problem, choice.result.params, dense=False, threshold=1e-8)
    expected = dp.laplace(problem(choice.weight**-0.5), choice.result.params)
    np.testing.assert_allclose(found.std, expected.std, rtol=1e-6)


def test_what_cannot_be_chosen_is_refused():
    with pytest.raises(dp.InputError, match="no regularizer"):
        dp.l_curve(dp.Problem(MODEL, PROBLEM.loss), np.zeros(60))
    with pytest.raises(dp.InputError, match="three different"):
        dp.l_curve(PROBLEM, np.zeros(60), weights=[1, 1, 2])
    with pytest.raises(dp.InputError, match="give `target`"):
        dp.discrepancy(dp.Problem(MODEL, lambda u, m: u @ u, PROBLEM.regularizer), np.zeros(60))
