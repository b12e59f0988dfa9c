import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import difphys as dp

X = np.array([1.0, 2.0, 3.0])
MATRIX = 3 * np.eye(3) + np.eye(3, k=1) + np.eye(3, k=-1)


def test_states_and_parameters_are_any_pytrees():
    def residual(u, m):
        return {"a": u["a"] ** 2 - m[0], "b": (u["b"][0] - u["a"] * m[1]["scale"],)}

    model = dp.Steady(residual, {"a": 1, "b": (np.zeros(3),)})
    u = model((4, {"scale": X}))
    assert_allclose(u["b"][0], 2 * X)
    gradient = jax.jit(jax.grad(lambda m: model(m)["b"][0].sum()))((4.0, {"scale": X}))
    assert_allclose(gradient[0], X.sum() / 4)
    assert_allclose(gradient[1]["scale"], 2)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(
    ("save", "steps"), [("all", np.s_[:]), ("last", -1), (np.array([3, 0, -1, 2]), [3, 0, 3, 2])]
)
def test_save_selects_states(save, steps, implicit):
    def step(u, m, k):
        return {"x": m * u["x"] + k, "clock": 1.0}

    def residual(new, u, m, k):
        return jax.tree.map(jnp.subtract, new, step(u, m, k))

    build, function = (dp.Evolution.implicit, residual) if implicit else (dp.Evolution, step)
    u = build(function, lambda m: {"x": m, "clock": 0}, 3, save=save)(2.0)
    assert_allclose(u["x"], np.array([2, 4, 9, 20])[steps])
    assert_allclose(u["clock"], np.array([0, 1, 1, 1])[steps])


def test_no_steps_give_the_initial_state():
    model = dp.Evolution.implicit(lambda new, u, m, k: new - u, lambda m: m * X, 0)
    assert_allclose(model(2.0), [2 * X])


@pytest.mark.parametrize("initial", [lambda m: X, lambda m, args: args["start"], X])
def test_args_reach_every_function_that_takes_them(initial):
    args = {"start": X, "matrix": sp.csr_array(MATRIX), "size": 3, "name": "text"}
    model = dp.Evolution(
        lambda u, m, k, args: m * (args["matrix"] @ u).reshape(args["size"]), initial, 1, args=args
    )
    squares = dp.LeastSquares(lambda u, m, row: u[row], X, args=np.array(1))
    running = dp.RunningLoss(lambda u, m, k, weights: weights[k] * u[0], args=X)
    assert_allclose(dp.Problem(model, squares).objective(1.0), np.sum((MATRIX @ X - X) ** 2) / 2)
    assert_allclose(dp.Problem(model, running).objective(1.0), 1 + 2 * 5)


def test_random_key_may_be_an_argument():
    key = jax.random.key(0)
    model = dp.Steady(lambda u, m, key: u - m * jax.random.uniform(key), 0.0, args=key)
    assert_allclose(jax.grad(model)(2.0), jax.random.uniform(key))


def test_steady_state_may_start_an_evolution():
    start = dp.Steady(lambda u, m: u**2 - m, 1.0)
    model = dp.Evolution(lambda u, m, k, rate: rate * u, start, 2, save="last", args=3.0)
    reduced = jax.jit(dp.Reduced)(dp.Problem(model, lambda u, m: u), 4.0)
    assert_allclose([reduced.value, reduced.gradient], [18, 9 / 4])
    assert_allclose(jax.jit(reduced.hessian)(1.0), -9 / 32)


@pytest.mark.parametrize(
    ("weight", "dense"),
    [
        (2, 2 * np.eye(3)),
        (X > 1, np.diag([0, 1, 1])),
        (MATRIX, MATRIX),
        (sp.csr_array(MATRIX), MATRIX),
        (lambda x: MATRIX @ x, MATRIX),
        (lambda x, y: x @ MATRIX @ y, MATRIX),
    ],
)
def test_weight_may_take_any_form(weight, dense):
    loss = dp.LeastSquares(lambda u, m: u * m, [1, 0, 2], noise=X, weight=weight)
    r = (2 * X - [1, 0, 2]) / X
    assert_allclose(loss(X, 2.0), r @ dense @ r / 2)
    prior = dp.Tikhonov(0.1, center=0.5, weight=weight)
    assert_allclose(prior(jnp.asarray(X)), 0.05 * (X - 0.5) @ dense @ (X - 0.5))


def test_inner_product_turns_a_derivative_into_a_gradient():
    model, weight = dp.Steady(jnp.subtract, 0.0), {"a": sp.csr_array(MATRIX), "b": 4.0}
    problem = dp.Problem(model, jnp.add, inner_product=weight)
    gradient = jax.jit(lambda x: problem.inner_product.solve(x))({"a": X, "b": 2.0})
    assert_allclose(gradient["a"], np.linalg.solve(MATRIX, X))
    assert_allclose(gradient["b"], 0.5)


def shifted(u, m, args):
    return args["scale"] * u + u[args["next"]] - m


def shift_model(scale=3.0, by=1):
    args = {"scale": scale, "next": np.roll(np.arange(3), by)}
    return dp.Steady(shifted, np.zeros(3), args=args, solver=dp.linalg.SparseLU())


def exact_shift(scale=3.0, by=1):
    return np.linalg.solve(scale * np.eye(3) + np.roll(np.eye(3), by, axis=0), X)


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
def test_models_and_problems_pass_through_jit(jit):
    assert_allclose(jit(shift_model())(X), exact_shift())
    objective = jit(lambda problem, m: problem.objective(m))
    for by in (1, 2):
        problem = dp.Problem(shift_model(by=by), lambda u, m: u[0], jnp.sum, bounds=(0, None))
        assert_allclose(objective(problem, X), exact_shift(by=by)[0] + 6)


def test_model_may_be_built_from_tracers():
    value, slope = jax.jit(jax.value_and_grad(lambda scale: shift_model(scale)(X).sum()))(3.0)
    assert_allclose([value, slope], [6 / 4, -6 / 16])


def test_evolution_may_close_over_tracers():
    def last(rate):
        def residual(new, u, m, k):
            return (1 + rate) * new - u

        return dp.Evolution.implicit(residual, lambda m: m * rate, 2, save="last")(1.0)

    assert_allclose(jax.vmap(jax.grad(last))(X), (1 - X) / (1 + X) ** 3, atol=1e-14)


@pytest.mark.parametrize("x64", [False, True])
def test_single_precision_stays_single(x64):
    def residual(new, u, m, k):
        return new + 0.5 * m * new**2 - u

    with jax.enable_x64(x64):
        one = np.float32(1)
        model = dp.Evolution.implicit(residual, np.full(2, 1.5, "f4"), 1, save="last")
        problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, 0, 1.0), dp.Tikhonov(2.0))
        value, gradient = jax.jit(jax.value_and_grad(problem.objective))(one)
        assert value.dtype == gradient.dtype == jnp.float32
    assert_allclose([value, gradient], [2, 1.5], rtol=1e-5)


def test_single_precision_guess_is_widened_to_the_parameters():
    u = dp.Steady(lambda u, m: u**2 - m, np.float32(1))(np.float64(2))
    assert_allclose(u, 2**0.5, rtol=1e-14)


MODEL = dp.Steady(lambda u, m: u - m, np.zeros(3))
MISTAKES = {
    "one equation for each": lambda: dp.Steady(lambda u, m: u[1:], X)(1.0),
    "must be the same": lambda: dp.Evolution(lambda u, m, k: u[1:], X, 2)(1.0),
    "steps from 0 to 2": lambda: dp.Evolution(jnp.add, X, 2, save=[3]),
    "or a list of steps, not 'first'": lambda: dp.Evolution(jnp.add, X, 2, save="first"),
    "or a list of steps, not 1": lambda: dp.Evolution(jnp.add, X, 2, save=1),
    "must not be negative": lambda: dp.Evolution(jnp.add, X, -1),
    "real arrays": lambda: MODEL(1j),
    "NaN": lambda: dp.LeastSquares(jnp.add, np.nan * X),
    "noise must be positive": lambda: dp.LeastSquares(jnp.add, X, 0),
    "data have shape": lambda: dp.LeastSquares(jnp.add, X[:, None])(X, X),
    "must be a scalar": lambda: dp.Problem(MODEL, lambda u, m: u).objective(X),
    "needs an Evolution": lambda: dp.Problem(MODEL, dp.RunningLoss(jnp.add)),
    "must be a pair": lambda: dp.Problem(MODEL, jnp.vdot, bounds=0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_explained(message):
    with pytest.raises(dp.InputError, match=message):
        MISTAKES[message]()


def test_import_prints_nothing_and_changes_no_setting():
    script = """
import jax
before = dict(jax.config.values)
from difphys import *
changed = {name for name, value in before.items() if jax.config.values[name] != value}
assert not changed, changed
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_an_own_model_may_have_a_field_whose_equation_lacks_the_parameters():
    class Pair(dp.Model):
        def residual(self, state, m, batched=False):
            return state[0] - m**2, state[1] - 3.0

        def forward(self, m):
            return self.factor((m**2, 3 + 0 * m), m, None), jnp.int32(dp.Status.OK)

        def factor(self, state, m, shift):
            return dp.Point(state, m, None)

        def solve_block(self, point, step, rhs, transpose, guess):
            return dp.linalg.LinearSolution(rhs, jnp.int32(0), jnp.zeros(()), jnp.array(True))

    assert jax.grad(lambda m: jnp.multiply(*Pair()(m)))(2.0) == 12
