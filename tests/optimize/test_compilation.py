"""What is compiled, counted at XLA itself; and that sharing programs never shares an answer."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import difphys as dp
from difphys.base import kernel

pytestmark = pytest.mark.filterwarnings("ignore::difphys.ConvergenceWarning")


@contextlib.contextmanager
def compiled():
    names = []

    def listen(event, seconds, fun_name=None):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def steady(source, **options):
    def residual(u, m):
        return m[0] * u**3 - m[1] * jnp.diff(jnp.pad(u, 1), 2) * 1e3 - source

    return dp.Steady(residual, np.zeros(len(source)), **options)


MODELS = {
    "on the host": steady,
    "compiled": lambda source: steady(source, solver=dp.linalg.DenseLU()),
    "explicit": lambda source: dp.Explicit(lambda m: m[0] * jnp.exp(-m[1] * source)),
    "an ODE": lambda source: dp.Evolution.from_diffrax(
        lambda t, u, m: m[0] * source - m[1] * u, np.zeros(len(source)), np.arange(3.0)
    ),
    "in time": lambda source: dp.Evolution(
        lambda u, m, k: u + (m[0] * source - m[1] * u) / 10, np.zeros(len(source)), 5
    ),
}


def session(build, seed, method):
    """As a cell of a notebook: all functions are new, and so are all numbers."""
    random = np.random.default_rng(seed)
    model, truth = build(random.uniform(1, 2, 160)), random.uniform(1, 2, 2)
    loss = dp.LeastSquares(lambda u, m: u, model(truth), noise=random.uniform(0.1, 1))
    problem = dp.Problem(model, loss, bounds=(0.1 * random.random(), 9.0 + seed), positive=True)
    result = dp.minimize(problem, np.full(2, 1.5), method)
    return problem, result, truth


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_a_rebuilt_problem_with_other_numbers_and_options_compiles_nothing(build):
    with compiled() as first:
        problem, result, _ = session(build, 0, dp.GaussNewton())
        dp.laplace(problem, result.params)
    with compiled() as second:
        problem, result, truth = session(build, 1, dp.GaussNewton(max_steps=77, tolerance=1e-12))
        std = dp.laplace(problem, result.params).std
    assert first
    assert second == []
    assert_allclose(result.params, truth, rtol=1e-6)
    jacobian = jax.jacfwd(lambda m: problem.model(m).ravel())(truth) / problem.loss.noise
    assert_allclose(std, np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian))), rtol=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        lambda **options: dp.GaussNewton(dense=False, **options),
        lambda **options: dp.Optax(optax.sgd(1e-4), **options),
        pytest.param(dp.BlockKKT, marks=pytest.mark.slow),
        pytest.param(dp.Flow, marks=pytest.mark.slow),
        pytest.param(dp.AllAtOnce, marks=pytest.mark.slow),
    ],
    ids=["Krylov", "Optax", "BlockKKT", "Flow", "AllAtOnce"],
)
def test_so_it_is_with_every_method(method):
    session(MODELS["explicit"], 0, method(max_steps=2, tolerance=1e-12))
    with compiled() as names:
        session(MODELS["explicit"], 1, method(max_steps=1, tolerance=1e-11))
    assert names == []


@pytest.mark.parametrize("name", ["on the host", "compiled"])
def test_the_fit_shares_the_models_programs_and_lends_its_own(name):
    jax.clear_caches()
    with compiled() as names:
        problem, result, _ = session(MODELS[name], 0, None)
    assert names.count("jit(_forward)") + names.count("jit(_jacobian)") == 1
    with compiled() as names:
        problem.objective(result.params)
        dp.laplace(problem, result.params)
    assert names == []
    with compiled() as names:
        dp.multistart(problem, result.params, num_starts=2)
    assert set(names) <= {"jit(broadcast_in_dim)", "jit(convert_element_type)", "jit(not_equal)"}


def test_a_fused_step_takes_the_same_way():
    ways = [session(MODELS["explicit"], 0, dp.GaussNewton(fused=f))[1].path for f in (False, True)]
    assert_allclose(ways[0][:4], ways[1][:4], rtol=1e-9)


X = np.array([1.0, 2.0, 3.0])


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (lambda x, y: x - y, lambda x, y: y - x),
        (lambda x, y: x, lambda x, y: y),
        (lambda x, y: x * 2.0, lambda x, y: x * 3.0),
        (lambda x, y: 1 / (x * 0.0), lambda x, y: 1 / (x * -0.0)),
        (lambda x, y: x**2, lambda x, y: x**3),
        (lambda x, y: x * X, lambda x, y: x * X[::-1]),
        (jax.jit(lambda x, y: x * X), jax.jit(lambda x, y: x * X[::-1])),
        (
            lambda x, y: jax.lax.fori_loop(0, 3, lambda k, z: z + y, x),
            lambda x, y: jax.lax.fori_loop(0, 3, lambda k, z: z * y, x),
        ),
        (
            lambda x, y: jax.pure_callback(np.sin, x, x),
            lambda x, y: jax.pure_callback(np.cos, x, x),
        ),
    ],
)
def test_functions_that_differ_slightly_are_told_apart(one, other):
    x, y = jnp.asarray(X), jnp.asarray(X**3)
    kernels = kernel(one), kernel(other)
    for function, shared in zip((one, other), kernels, strict=True):
        assert_allclose(shared(x, y), function(x, y))


def test_equal_values_with_other_rules_keep_their_own_derivatives():
    def scaled(slope):
        function = jax.custom_jvp(lambda m: 1 * m)
        function.defjvps(lambda dm, value, m: slope * dm)
        return dp.Problem(dp.Explicit(function), lambda u, m: u)

    for slope in (2.0, 5.0):
        problem = scaled(slope)
        assert problem.objective(1.0) == 1
        assert jax.grad(problem.objective)(1.0) == dp.Reduced(problem, 1.0).gradient == slope


def test_so_they_do_inside_an_ode():
    def rate(slope):
        function = jax.custom_jvp(lambda m: 1 * m)
        function.defjvps(lambda dm, value, m: slope * dm)
        model = dp.Evolution.from_diffrax(lambda t, u, m: function(m), 0.0, np.arange(2.0))
        return dp.Reduced(dp.Problem(model, lambda u, m: u[-1]), 1.0).gradient

    assert_allclose([rate(2.0), rate(5.0)], [2, 5])


def test_a_closed_over_array_goes_to_the_arguments_device():
    here, there = (jax.device_put(X, device) for device in jax.devices()[:2])
    assert_allclose(kernel(lambda x: x * here)(there), X**2)


def test_a_kernel_follows_the_precision_and_a_traced_closure():
    ones = kernel(lambda: jnp.ones(2))
    with jax.enable_x64(False):
        assert ones().dtype == np.float32
    assert ones().dtype == np.float64
    assert jax.grad(lambda a: kernel(lambda x: a * x)(jnp.float64(3)))(1.0) == 3
    with jax.disable_jit():
        assert kernel(lambda x: x if x > 0 else -x)(jnp.float64(-2)) == 2
