"""Many experiments, against the same mathematics written out with dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import difphys as dp
from difphys import fem
from difphys import linalg as la

M, COUNT, SIZE = np.array([0.7, 0.4]), 5, 6
LOADS = np.cos(np.arange(COUNT * SIZE)).reshape(COUNT, SIZE)


def transport(u, m):
    padded = jnp.pad(u, 1)
    return u - m[0] * jnp.diff(padded, 2) + m[1] * jnp.diff(padded)[:-1]


def matrix(m):
    return jax.jacfwd(transport)(jnp.zeros(SIZE), m)


def sourced(u, m, load):
    return transport(u, m) - m[1] * load


def damped(u, m, load):
    return transport(u, m) + load**2 * u - 1


def stepped(new, u, m, k, load):
    return transport(new, m) - u - load


def by_steps(m, load):
    first = jnp.linalg.solve(matrix(m), m[0] * load + load)
    return jnp.linalg.solve(matrix(m), first + load)


KINDS = {
    "sources": (
        lambda: dp.Steady(sourced, np.zeros(SIZE)),
        lambda m, load: jnp.linalg.solve(matrix(m), m[1] * load),
    ),
    "coefficients": (
        lambda: dp.Steady(damped, np.zeros(SIZE), args=LOADS[3]),
        lambda m, load: jnp.linalg.solve(matrix(m) + jnp.diag(load**2), jnp.ones(SIZE)),
    ),
    "steps": (
        lambda: dp.Evolution.implicit(stepped, lambda m, load: m[0] * load, 2, save="last"),
        by_steps,
    ),
}


def misfit(u, m):
    return jnp.sum((jnp.arange(1, COUNT + 1)[:, None] * u - m[0]) ** 2)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("sources", {"memory": 2000}),  # three chunks of two, of which the last is filled up
        ("coefficients", {"memory": 1000}),  # one at a time, and no factors kept
        ("steps", {"devices": jax.devices()[:2]}),
    ],
)
def test_states_and_derivatives_are_those_of_each_experiment(kind, options):
    one, exact = KINDS[kind]
    problem = dp.Problem(dp.Batch(one(), LOADS, **options), misfit)
    states = jax.vmap(exact, (None, 0))
    objective = jax.jit(lambda m: misfit(states(m, LOADS), m))
    reduced = dp.Reduced(problem, M)
    assert_allclose(reduced.state, states(M, LOADS), rtol=1e-10)
    assert_allclose(reduced.gradient, jax.grad(objective)(M), rtol=1e-10)
    assert_allclose(reduced.hessian(M), jax.hessian(objective)(M) @ M, rtol=1e-9)
    assert_allclose(jax.grad(problem.objective)(M), reduced.gradient, rtol=1e-10)


class Counting(la.DenseLU):
    def _decompose(self, scaled):
        jax.debug.callback(lambda _: FACTORED.append(1), scaled.to_dense())
        return super()._decompose(scaled)


FACTORED = []


@pytest.mark.parametrize(("residual", "count"), [(sourced, 1), (damped, 32)])
def test_sources_share_one_factorization_and_coefficients_do_not(residual, count):
    one = dp.Steady(residual, np.zeros(SIZE), solver=Counting())
    model = dp.Batch(one, np.cos(np.arange(32 * SIZE)).reshape(32, SIZE), memory=60_000)
    problem = dp.Problem(model, lambda u, m: jnp.sum(u**2))
    for gradient in (lambda m: dp.Reduced(problem, m).gradient, jax.grad(problem.objective)):
        FACTORED.clear()
        jax.block_until_ready(gradient(M))
        jax.effects_barrier()
        assert len(FACTORED) == count


def test_an_index_that_changes_is_not_taken_for_a_constant():
    """The pattern of the first experiment would be wrong for the others."""

    def residual(u, m, pair):
        return (m * u - 1).at[pair[0]].add(-u[pair[1]])

    states = dp.Batch(dp.Steady(residual, np.zeros(160)), np.array([[0, 1], [5, 90]]))(2.0)
    expected = np.full((2, 160), 0.5)
    expected[[0, 1], [0, 5]] = 0.75
    assert_allclose(states, expected)


def test_batches_nest_and_keep_the_args_that_they_do_not_name():
    one = dp.Explicit(lambda m, a: m * a["x"] + a["y"] * a["z"], args={"z": 1j})
    model = dp.Batch(dp.Batch(one, {"x": [1.0, 2, 3]}), {"y": [10, 20]})
    assert_allclose(model(2.0), 2 * np.arange(1, 4) + np.array([[10j], [20j]]))


def test_forms_in_time_get_each_experiment_and_share_their_factors():
    space = fem.Space(fem.interval(8))

    def heating(u, k, t, power):
        return space.residual(lambda u, v: k * u.grad @ v.grad - power * v.value, u)

    one = fem.transient(
        space, lambda u, v: u.value * v.value, heating, lambda m, p: space.zeros() + p, 0.25, 4
    )
    model = dp.Batch(one, [1.0, 3.0])
    assert "share one factorization" in model.describe(1.0)
    assert_allclose(model(1.0)[:, :, 3], np.outer([1, 3], 1 + np.arange(5) / 4))


def test_a_failure_is_named_and_spoils_the_objective():
    model = dp.Batch(dp.Explicit(lambda m, a: jnp.sqrt(m - a)), [0.0, 5, 1, 7])
    solution = model.solve(2.0)
    assert solution.message.startswith("in experiments 1, 3 of 4, counted from 0, the model div")
    assert_allclose(solution.state, [2**0.5, np.nan, 1, np.nan])
    problem = dp.Problem(model, lambda u, m: jnp.nansum(u))
    with pytest.warns(dp.ConvergenceWarning, match="experiments 1, 3"):
        assert np.isnan(problem.objective(2.0))
    assert np.isnan(jax.jit(problem.objective)(2.0))
    other = dp.Problem(dp.Explicit(lambda m: m), lambda u, m: u**2)
    with pytest.warns(dp.ConvergenceWarning, match="problem 1 .* experiments 1, 3"):
        assert not dp.minimize(dp.Problem.joint([other, problem]), 2.0).converged


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (
            {"a": np.ones((3, 2)), "b": np.ones(4)},
            r"args\['a'\] has 3 entries and args\['b'\] has 4",
        ),
        ((np.ones(3), 2.0), r"an entry for each experiment, but args\[1\]"),
        (np.ones((0, 2)), "an entry for each experiment"),
        (None, "an entry for each experiment"),
    ],
)
def test_bad_args_are_refused(args, message):
    with pytest.raises(dp.InputError, match=message):
        dp.Batch(dp.Steady(sourced, np.zeros(SIZE)), args)


def growth(u, m, k, start):
    return u * m


def test_runs_over_the_budget_are_not_kept():
    one = dp.Evolution(growth, lambda m, start: start, 50, save="last")
    problem = dp.Problem(dp.Batch(one, LOADS, memory=10_000), dp.LeastSquares(lambda u, m: u, 0.0))
    reduced, total = dp.Reduced(problem, 1.01), np.sum(LOADS**2)
    assert reduced.linearization.state.shape == LOADS.shape
    assert_allclose(
        [reduced.gradient, reduced.gauss_newton(1.0)],
        total * np.array([50 * 1.01**99, 2500 * 1.01**98]),
    )


def test_bounds_on_the_state_leave_out_each_start():
    model = dp.Batch(dp.Evolution(growth, lambda m, start: start, 2), [2.0, 4.0])
    result = dp.minimize(dp.Problem(model, lambda u, m: -m, state_bounds=(None, 1.0)), 0.1)
    assert_allclose(result.params, 0.25, rtol=1e-6)


def test_a_subclass_of_a_model_gets_each_experiments_args():
    class Sourced(dp.Steady):
        def __init__(self):
            super().__init__(sourced, np.zeros(SIZE), args=np.zeros(SIZE))

    expected = np.linalg.solve(matrix(M), M[1] * LOADS.T).T
    assert_allclose(dp.Batch(Sourced(), LOADS)(M), expected, rtol=1e-10)
