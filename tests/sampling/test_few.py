"""Chains of a few parameters, against quadrature and closed forms."""

import dataclasses
import math
import os
import signal

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats

import difphys as dp
from difphys.sampling import _diagnostics as diagnostics
from difphys.sampling._run import Run

KEY = jax.random.key(0)
TIMES = np.linspace(0, 2, 6)
DATA = 2 * np.exp(-TIMES) + 0.4 * np.random.default_rng(0).standard_normal(6)
DECAY = dp.Explicit(lambda m: m["a"] * jnp.exp(-m["k"] * TIMES))
NEAR = {"a": 2.0, "k": 0.9}


def state(u, m):
    return u


def decay(data=DATA, noise=0.4, **options):
    loss = dp.LeastSquares(state, data, noise)
    return dp.Problem(DECAY, loss, dp.Tikhonov(0.2), **{"positive": True} | options)


def direct(objective, **options):
    return dp.Problem(dp.Explicit(lambda m: m), lambda u, m: objective(u), **options)


def assert_moments(chain, mean, std, within=0.1):
    """To the errors that the chain reports, which must themselves be small."""
    assert chain.converged
    found = chain.mean, chain.mcse, chain.std, chain.mcse_std, mean, std
    ours, error, our_std, std_error, mean, std = (dp.tree.ravel(x)[0] for x in found)
    assert np.all(abs(ours - mean) <= 4 * error), (ours, mean, error)
    assert np.all(abs(our_std - std) <= 4 * std_error), (our_std, std, std_error)
    assert np.all(np.maximum(error, std_error) <= within * std)


@pytest.fixture(scope="module")
def quadrature():
    grid = np.meshgrid(np.linspace(0, 6, 300), np.linspace(0, 15, 750))
    a, k = (x[..., None] for x in grid)
    objective = np.sum((a * np.exp(-k * TIMES) - DATA) ** 2, -1, keepdims=True) / 0.32
    weights = np.exp(-objective - 0.1 * (a**2 + k**2))
    weights /= weights.sum()
    mean = np.array([np.sum(weights * x) for x in (a, k)])
    return mean, np.sqrt([np.sum(weights * x**2) for x in (a, k)] - mean**2)


@pytest.fixture(scope="module")
def skewed():
    return dp.sample(decay(), dp.minimize(decay(), NEAR).params, KEY)


def test_a_skewed_posterior_matches_quadrature(skewed, quadrature):
    assert skewed.method == "nuts"
    assert skewed.draws["k"].shape == skewed.log_density.shape == (4, 250)
    assert_moments(skewed, *quadrature, within=0.07)
    assert abs(skewed.laplace.mean["k"] - quadrature[0][1]) > 8 * skewed.mcse["k"]
    m = {name: x[1, 7] for name, x in skewed.draws.items()}
    assert skewed.log_density[1, 7] == pytest.approx(-float(decay().objective(m)))


@pytest.mark.parametrize("method", ["hamiltonian", "pcn"])
def test_so_do_the_samplers_for_fields(method, quadrature):
    assert_moments(dp.sample(decay(), NEAR, KEY, method=method), *quadrature)


def test_predictions_summaries_and_figures(skewed):
    a, k = (np.asarray(skewed.draws[name])[..., None] for name in "ak")
    curves = skewed.predict()
    np.testing.assert_allclose(curves.draws, a * np.exp(-k * TIMES))
    np.testing.assert_allclose(curves.quantile([0.1, 0.9])[1, 0], np.quantile(a, 0.9))
    assert skewed.predict(lambda m: {"fast": m["k"] > 1}).mean["fast"] == pytest.approx(
        np.mean(k > 1)
    )
    with pytest.warns(dp.ConvergenceWarning, match=f"not finite for {np.sum(k < 1)} of 1,000"):
        assert not skewed.predict(lambda m: jnp.sqrt(m["k"] - 1)).converged
    assert f"k          {k.mean():.6g}" in str(skewed)
    assert f"<td>{k.std(ddof=1):.6g}</td>" in skewed._repr_html_()
    figure = dp.plot.chain(skewed)
    np.testing.assert_array_equal(figure.axes[-1].lines[2].get_ydata(), k[2, :, 0])
    assert not figure.get_suptitle()
    failed = dataclasses.replace(skewed, converged=False)
    assert "Not converged" in dp.plot.chain(failed).get_suptitle()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_finds_the_same_diagnostics(skewed):
    arviz = pytest.importorskip("arviz")
    data = skewed.to_arviz()
    np.testing.assert_array_equal(data.posterior["k"], skewed.draws["k"])
    assert float(arviz.rhat(data)["k"]) == pytest.approx(float(skewed.r_hat["k"]), abs=1e-4)
    for kind, share, ours in (("bulk", None, skewed.ess), ("tail", 0.05, skewed.tail_ess)):
        theirs = arviz.ess(data, method=kind, prob=share)
        assert float(theirs["k"]) == pytest.approx(float(ours["k"]), rel=0.03)
    for kind, ours in (("mean", skewed.mcse), ("sd", skewed.mcse_std)):
        assert float(arviz.mcse(data, method=kind)["k"]) == pytest.approx(
            float(ours["k"]), rel=0.03
        )


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.8])
def test_the_effective_size_of_an_autoregression(correlation):
    noise = np.random.default_rng(0).standard_normal((4, 1000, 40))
    draws = scipy.signal.lfilter([1], [1, -correlation], noise, axis=1)
    expected = 4000 * (1 - correlation) / (1 + correlation)
    assert np.mean(diagnostics.bulk_size(draws)) == pytest.approx(expected, rel=0.05)
    error = (expected * (1 - correlation**2)) ** -0.5
    assert np.mean(diagnostics.error_of_mean(draws)) == pytest.approx(error, rel=0.05)


def test_r_hat_sees_chains_that_differ_in_place_or_in_width():
    draws = np.random.default_rng(0).standard_normal((4, 200, 3))
    draws[0] = draws[0] * [1, 1, 4] + [0, 1, 0]
    found = diagnostics.r_hat(draws)
    assert found[0] < 1.01 < 1.05 < found[1:].min()
    assert found[1] == pytest.approx(float(jax.jit(blackjax.rhat)(draws[..., 1])), abs=0.01)


@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1e-9), (np.float32, 1e6)])
def test_bounds_and_fixed_parameters_in_any_units(dtype, unit):
    """A mode at a lower bound, at an upper one, between two and at zero; no curvature at all."""
    centers, widths = np.array([-1, 3, 0.2, -0.5]), np.array([1, 0.5, 1, 2])
    lower, upper = np.array([0, -np.inf, -0.5, -np.inf]), np.array([np.inf, 1, 2, np.inf])

    def objective(m):
        cut = jnp.sum(((m["cut"] / unit - centers.astype(dtype)) / widths.astype(dtype)) ** 2) / 2
        return cut + m["waiting"] / m["fixed"]

    def typed(**values):
        return {name: np.asarray(unit * np.asarray(x), dtype) for name, x in values.items()}

    bounds = typed(cut=lower, flat=5, waiting=0), typed(cut=upper, flat=7)
    marks = {"cut": np.arange(4) == 3}
    problem = direct(objective, bounds=bounds, positive=marks, fixed={"fixed": True})
    start = typed(cut=[0, 1, 0.2, 1e-9], fixed=3, flat=5, waiting=0)
    chain = dp.sample(problem, start, KEY)
    lower[3] = 0
    cut = scipy.stats.truncnorm(
        (lower - centers) / widths, (upper - centers) / widths, centers, widths
    )
    mean = typed(cut=cut.mean(), fixed=3, flat=6, waiting=3)
    assert_moments(chain, mean, typed(cut=cut.std(), fixed=0, flat=3**-0.5, waiting=3))
    assert chain.draws["cut"].dtype == dtype
    assert np.all(
        (bounds[0]["cut"] <= chain.draws["cut"]) & (chain.draws["cut"] <= bounds[1]["cut"])
    )


def test_an_inequality_cuts_the_posterior_off():
    limit = dp.Constraint(lambda u, m: u.sum() / 2**0.5, lower=0.5)
    problem = direct(lambda m: m @ m / 2, constraints=[limit])
    chain = dp.sample(problem, np.full(2, 0.5 / 2**0.5), KEY)
    across = scipy.stats.truncnorm(0.5, np.inf)
    assert_moments(
        chain, np.full(2, across.mean() / 2**0.5), np.full(2, (across.var() / 2 + 0.5) ** 0.5)
    )
    assert chain.draws.sum(axis=2).min() >= 0.5 * 2**0.5
    assert not chain.laplace.adequacy


def test_an_unknown_noise_level_is_that_of_laplace():
    t = np.linspace(0, 1, 12)
    readings = 2 + 3 * t + 0.1 * np.random.default_rng(0).standard_normal(12)
    problem = dp.Problem(
        dp.Explicit(lambda m: m[0] * t + m[1]), dp.LeastSquares(state, readings, None)
    )
    best, covariance = np.polyfit(t, readings, 1, cov=True)
    chain = dp.sample(problem, best, KEY, 250, method="hamiltonian")
    assert chain.draws.shape == (5, 50, 2)
    assert_moments(chain, best, np.sqrt(np.diag(covariance)))


def test_a_batch_in_a_joint_problem():
    slopes = dp.Batch(dp.Steady(lambda u, m, a: u - a * m, 0.0, args=1.0), np.array([1.0, 2.0]))
    first = dp.Problem(slopes, dp.LeastSquares(state, np.array([1.0, 1.0])))
    second = dp.Problem(dp.Explicit(lambda m: 2 * m), dp.LeastSquares(state, 0.0), bounds=(0, None))
    chain = dp.sample(dp.Problem.joint([first, second]), 1 / 3, KEY, 400)
    cut = scipy.stats.truncnorm(-1, np.inf, 1 / 3, 1 / 3)
    assert_moments(chain, np.array(cut.mean()), np.array(cut.std()))


def test_chains_that_have_not_mixed_run_on_and_then_fail(quadrature):
    with pytest.warns(dp.ConvergenceWarning, match=r"have not mixed. R-hat is"):
        chain = dp.sample(
            decay(), NEAR, KEY, 40, method="pcn", step_size=1e-3, num_warmup=0, max_thinning=2
        )
    assert (chain.converged, chain.thinning) == (False, 2)
    assert str(chain).startswith("Not converged")
    assert not chain.predict().converged


def test_a_funnel_is_a_failure():
    problem = direct(lambda m: m[0] ** 2 / 200 + (m[1] ** 2 * jnp.exp(-m[0]) + m[0]) / 2)
    with pytest.warns(dp.ConvergenceWarning, match=r"diverged|not mixed"):
        dp.sample(problem, np.zeros(2), KEY, 200, num_warmup=40, max_thinning=1)


def test_a_model_that_fails_is_told_of_where_that_matters():
    def problem(edge):
        model = dp.Explicit(lambda m, edge: m + m**3 + 0 * jnp.sqrt(m - edge), args=edge)
        return dp.Problem(model, dp.LeastSquares(state, 0.0))

    with pytest.warns(dp.ConvergenceWarning, match=r"could not be evaluated.*model diverged"):
        chain = dp.sample(problem(-1.0), 0.0, KEY, 400)
    assert chain.num_failed > 0
    assert not chain.converged
    # So long a step is unstable, and runs to where the posterior is nothing.
    with pytest.warns(dp.ConvergenceWarning, match="diverged, so"):
        chain = dp.sample(problem(-2.0), 0.0, KEY, 400, step_size=2, num_warmup=0)
    assert chain.num_failed == 0 < chain.num_divergent


def test_a_solve_that_needs_a_fallback_gets_it():
    """For half of the posterior the Jacobian is singular at the guess."""
    model = dp.Steady(lambda u, m: u**3 + (m < 1) * u - 1, 0.0)
    problem = dp.Problem(model, lambda u, m: (m - 1) ** 2 / 2)
    chain = dp.sample(problem, 0.5, KEY, 200, method="hamiltonian", num_warmup=0)
    assert_moments(chain, np.array(1.0), np.array(1.0), within=0.15)


@pytest.mark.parametrize(
    ("potential", "mode", "std"),
    [
        (lambda x: x**4, 1e-77, (math.gamma(0.75) / math.gamma(0.25)) ** 0.5),
        (lambda x: jnp.sqrt(x**2 + 1e-14), 0.0, 2**0.5),
    ],
    ids=["fourth power", "kink"],
)
def test_a_mode_whose_curvature_says_nothing_of_the_width(potential, mode, std):
    chain = dp.sample(direct(potential), mode, KEY)
    assert_moments(chain, np.array(0.0), np.array(std), within=0.15)


def test_a_field_whose_curvature_says_nothing_is_sent_to_nuts():
    with pytest.raises(dp.InputError, match=r"far narrower.*nuts"):
        dp.sample(direct(lambda x: x**4), 1e-77, KEY, method="hamiltonian")


def test_an_improper_posterior_is_refused():
    with pytest.raises(dp.InputError, match=r"no posterior to sample.* parameter b moves"):
        dp.sample(direct(lambda m: m["a"] ** 2), {"a": 0.0, "b": 1.0}, KEY)


@pytest.fixture
def ctrl_c():
    """A job in the background starts with that signal ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.usefixtures("ctrl_c")
def test_a_run_that_is_interrupted_goes_on_to_the_same_draws(skewed, tmp_path, monkeypatch):
    best, advance = skewed.laplace.mean, Run._advance

    def interrupting(run, number):
        if run.is_drawing and number == 0 and len(run.walkers[0].notes) == 100:
            os.kill(os.getpid(), signal.SIGINT)
        return advance(run, number)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "_advance", interrupting)
        with pytest.warns(dp.ConvergenceWarning, match="interrupted after"):
            part = dp.sample(decay(), best, KEY, 40_000, checkpoint=tmp_path, workers=1)
    assert 100 <= part.draws["k"].shape[1] < 10_000
    resumed = dp.sample(decay(), best, KEY, checkpoint=tmp_path, resume=True, progress=True)
    np.testing.assert_array_equal(resumed.draws["k"], skewed.draws["k"])
    for problem, key, options, message in [
        (decay(), KEY, {}, "Pass `resume=True`"),
        (decay(), jax.random.key(1), {"resume": True}, "differs in the key"),
        (decay(DATA + 0.01), KEY, {"resume": True}, "differs in the model, the data"),
    ]:
        with pytest.raises(dp.InputError, match=message):
            dp.sample(problem, best, key, checkpoint=tmp_path, **options)
    (tmp_path / "chains.npz").write_bytes(b"cut short")
    with pytest.raises(dp.InputError, match="damaged"):
        dp.sample(decay(), best, KEY, checkpoint=tmp_path, resume=True)


def test_devices_change_no_draw():
    options = {"method": "hamiltonian", "num_warmup": 80, "num_samples": 200}
    alone = dp.sample(decay(), NEAR, KEY, workers=1, **options)
    shared = dp.sample(decay(), NEAR, KEY, devices=jax.devices()[1:3], **options)
    np.testing.assert_array_equal(alone.draws["a"], shared.draws["a"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, "key must be one key"),
        ({"key": np.zeros((3, 2), np.uint32)}, "key must be one key"),
        ({"num_samples": 8}, "too few"),
        ({"num_samples": 1e3}, "num_samples must be a positive integer"),
        ({"num_samples": 10**13}, "GB of memory"),
        ({"method": "gibbs"}, "method must be one of"),
        ({"num_warmup": -1}, "num_warmup"),
        ({"step_size": 0}, "step_size"),
        ({"resume": True}, "needs `checkpoint`"),
        ({"devices": 2}, "devices must be a list"),
        ({"params": {"a": 2.0, "k": -1.0}}, "declared positive"),
        ({"problem": decay(fixed=True)}, "nothing to sample"),
        ({"problem": decay(constraints=[dp.Constraint(state, 1, 1)])}, "is an equation"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(dp.InputError, match=message):
        dp.sample(**{"problem": decay(), "params": NEAR, "key": KEY} | options)


@pytest.mark.slow
def test_calibration(experiment):
    found = experiment("sampling_calibration")
    assert found["converged"] == found["trials"]
    assert min(found["p_values_of_sample"].values()) > 0.01
    assert max(found["gap_of_mean_in_errors"]["rms"]) < 2
