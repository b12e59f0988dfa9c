import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp

MODEL = dp.Evolution(lambda u, m, k: m, np.zeros(1), 1, save="last")


def first(u, m):
    return u


def ridge(strength, params):
    """Its minimizer is 1 / (1 + strength)."""
    return dp.Problem(MODEL, dp.LeastSquares(first, np.ones(1)), dp.Tikhonov(strength)), params


def wave(u, m):
    return jnp.sin(5 * u)


def rippled(depth, params):
    """A parabola around zero, with local minima once the ripples are deep."""
    loss = dp.LeastSquares(wave, np.zeros(1), weight=depth)
    return dp.Problem(MODEL, loss, dp.Tikhonov(1.0)), params


def test_easier_problems_lead_past_local_minima():
    start = np.array([2.0])
    assert dp.minimize(rippled(4.0, start)[0], start).params > 1
    path = dp.continuation(rippled, [0.0, 1.0, 4.0], start)
    assert abs(path.result.params) < 1e-6
    assert path.value == 4
    assert [stage.value for stage in path.stages] == [0, 1, 4]


def test_bisection_finds_the_weakest_admissible_regularization():
    path = dp.continuation(
        ridge,
        [10.0, 1.0, 0.1, 0.01],
        np.zeros(1),
        accept=lambda _, result: result.params[0] <= 0.8,
        bisections=8,
    )
    assert 0.25 <= path.value < 0.25 * 10 ** (1 / 256)
    np.testing.assert_allclose(path.result.params, 1 / (1 + path.value))
    assert [stage.accepted for stage in path.stages[:3]] == [True, True, False]
    assert min(stage.value for stage in path.stages) == 0.1


def test_no_admissible_answer_is_not_convergence():
    with pytest.warns(dp.ConvergenceWarning, match="not admissible"):
        path = dp.continuation(ridge, [1.0, 0.1], np.zeros(1), accept=lambda *_: False)
    assert not path.result.converged
    assert len(path.stages) == 1


def test_only_the_last_stage_has_to_converge():
    def method(depth):
        return dp.GaussNewton(max_steps=0) if depth == 1 else dp.GaussNewton()

    path = dp.continuation(rippled, [1.0, 2.0], np.array([0.2]), method)
    assert [stage.converged for stage in path.stages] == [False, True]
    with pytest.warns(dp.ConvergenceWarning, match="limit on steps"):
        dp.continuation(rippled, [2.0, 1.0], np.array([2.0]), method)


def test_a_stage_that_fails_is_not_hidden_behind_an_earlier_one():
    with pytest.warns(dp.ConvergenceWarning, match="Failed at the start"):
        path = dp.continuation(ridge, [1.0, np.inf, 0.1], np.zeros(1))
    assert not path.result.converged


def test_no_values_are_refused():
    with pytest.raises(dp.InputError, match="at least one"):
        dp.continuation(ridge, [], np.zeros(1))


def test_a_small_decrease_ends_a_fit_early():
    problem, start = rippled(1.0, np.array([2.0]))
    tight, loose = (
        dp.minimize(problem, start),
        dp.minimize(problem, start, dp.GaussNewton(min_decrease=1e-3)),
    )
    assert "decrease" in loose.message
    assert len(loose.history) < len(tight.history)
    assert loose.objective < 1.001 * tight.objective
