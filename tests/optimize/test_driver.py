"""What every method shares: history, callbacks, and failure that is never silent. And Optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import difphys as dp

GROWTH = dp.Evolution(lambda u, m, k: u * m["rate"], lambda m: m["size"], 4)
DATA = 2.0 * 0.7 ** np.arange(5)
START = {"size": 1.0, "rate": 1.2}
LBFGS = dp.Optax(optax.lbfgs())
each_method = pytest.mark.parametrize(
    "method",
    [dp.GaussNewton(), dp.BlockKKT(), dp.Optax(optax.sgd(0.1))],
    ids=lambda m: type(m).__name__,
)


def observe(u, m):
    return u


def growth(data=DATA, **options):
    return dp.Problem(GROWTH, dp.LeastSquares(observe, data), **options)


def unconverged(*arguments, cause, **options):
    with pytest.warns(dp.ConvergenceWarning, match=cause):
        result = dp.minimize(*arguments, **options)
    assert not result.converged
    assert cause in result.message
    answer = result.params, result.state, result.adjoint, result.objective
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(answer))
    return result


def test_history_and_callback_see_the_start_and_every_step():
    seen = []
    result = dp.minimize(growth(), START, callback=lambda m, entry: seen.append((m, entry)))
    assert [entry for _, entry in seen] == result.history
    assert [entry["step"] for entry in result.history] == list(range(len(seen)))
    assert seen[0][0] == START
    for params, entry in seen:
        misfit = params["size"] * params["rate"] ** np.arange(5) - DATA
        assert entry["objective"] == pytest.approx(float(misfit @ misfit) / 2, abs=1e-14)


def test_the_same_input_gives_the_same_bits_and_nothing_is_printed(capsys):
    first, second = (dp.minimize(growth(DATA + 0.1), START, progress=on) for on in (False, True))
    assert first.params == second.params
    assert capsys.readouterr() == ("", "")


def test_new_data_of_the_same_shape_do_not_compile_again():
    traces = []

    def counted(u, m):
        traces.append(None)
        return u

    dp.minimize(dp.Problem(GROWTH, dp.LeastSquares(counted, DATA, 0.1)), START)
    traces.clear()
    result = dp.minimize(dp.Problem(GROWTH, dp.LeastSquares(counted, 3 * DATA, 0.2)), START)
    assert result.params["size"] == pytest.approx(6)
    assert not traces


def test_a_callback_can_stop_the_fit():
    result = unconverged(growth(), START, callback=lambda m, e: e["step"] == 1, cause="callback")
    assert len(result.history) == 2


@pytest.mark.parametrize("kind", [dp.GaussNewton, dp.BlockKKT])
def test_a_used_up_budget_is_not_convergence(kind):
    result = unconverged(growth(), START, kind(max_steps=1), cause="max_steps")
    assert result.objective < result.history[0]["objective"]
    assert result.objective == pytest.approx(float(growth().objective(result.params)))


@each_method
def test_a_singular_model_is_named_as_the_cause(method):
    no_flux = dp.Steady(lambda u, m: m * jnp.diff(jnp.pad(jnp.diff(u), 1)) + 1, np.zeros(9))
    problem = dp.Problem(no_flux, dp.LeastSquares(observe, np.zeros(9)))
    assert unconverged(problem, 0.3, method, cause="singular").params == 0.3


@each_method
def test_a_diverging_model_is_named_as_the_cause(method):
    blow_up = dp.Evolution(lambda u, m, k: m * u**2, 10.0, 20, save="last")
    unconverged(dp.Problem(blow_up, dp.LeastSquares(observe, 1.0)), 2.0, method, cause="diverged")


def test_a_model_with_no_solution_is_named_as_the_cause():
    impossible = dp.Steady(lambda u, m: u**2 + m, 1.3)
    unconverged(dp.Problem(impossible, dp.LeastSquares(observe, 1.0)), 2.0, cause="no solution")


def test_an_infinite_derivative_is_named_as_the_cause():
    kink = dp.Problem(dp.Steady(lambda u, m: u - jnp.sqrt(m), 0.0), dp.LeastSquares(observe, 1.0))
    unconverged(kink, 0.0, cause="derivative is not finite")


def test_a_wrong_adjoint_stalls_and_points_to_check():
    def backwards(point):
        by_hand = jax.grad(growth().objective)(point.params)
        return jax.tree.map(jnp.negative, by_hand), None

    unconverged(growth(adjoint=dp.Adjoint(backwards)), START, cause="difphys.check")


def test_an_optimizer_that_diverges_returns_its_best_point():
    result = unconverged(growth(), START, dp.Optax(optax.sgd(5.0)), cause="diverged")
    assert result.objective == pytest.approx(min(e["objective"] for e in result.history[:-1]))


@pytest.mark.parametrize("method", [LBFGS, dp.Optax(optax.adam(0.05))], ids=["lbfgs", "adam"])
def test_optax_keeps_bounds_and_signs(method):
    limits = (None, {"size": None, "rate": 0.6})
    result = dp.minimize(
        growth(bounds=limits, positive={"size": True, "rate": False}), START, method
    )
    powers = 0.6 ** np.arange(5)
    assert result.params["rate"] == 0.6
    assert result.params["size"] == pytest.approx(powers @ DATA / (powers @ powers), rel=1e-5)
    np.testing.assert_allclose(result.state, result.params["size"] * powers)


def test_lbfgs_fits_a_running_loss():
    loss = dp.RunningLoss(lambda u, m, k, data: (u - data[k]) ** 2, args=DATA)
    result = dp.minimize(dp.Problem(GROWTH, loss), START, LBFGS)
    assert (result.params["size"], result.params["rate"]) == pytest.approx((2, 0.7), rel=1e-5)
    assert len(result.history) < 30


@pytest.mark.parametrize(
    ("options", "start", "cause"),
    [
        ({}, {"size": np.nan, "rate": 1.0}, "NaN"),
        ({"positive": True}, {"size": 0.0, "rate": 1.0}, "positive"),
        ({"bounds": (2.0, 1.0)}, START, "above its upper"),
        ({"bounds": ({"speed": 0.0}, None)}, START, "structure"),
    ],
)
def test_a_bad_start_is_refused(options, start, cause):
    with pytest.raises(dp.InputError, match=cause):
        dp.minimize(growth(**options), start)


def test_a_method_that_is_not_built_is_refused():
    with pytest.raises(TypeError, match=r"GaussNewton\(\)"):
        dp.minimize(growth(), START, dp.GaussNewton)
    with pytest.raises(TypeError, match="already built"):
        dp.Optax(optax.adam)
