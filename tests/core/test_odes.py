"""Differential equations without switches: accuracy in any units, solvers, and failures."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import difphys as dp

ode, slow = dp.Evolution.from_diffrax, pytest.mark.slow
MATRIX, TIMES = np.array([[-1.0, 2], [-3, -0.5]]), np.array([0, 0.3, 1])


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"solver": diffrax.Kvaerno5()}, marks=slow)],
    ids=["explicit", "implicit"],
)
def test_a_solve_has_both_modes_and_a_hessian(options):
    model = ode(lambda t, u, m, a: m * a @ u, np.array([1.0, 0]), TIMES, args=MATRIX, **options)
    state = np.array([scipy.linalg.expm(0.8 * t * MATRIX) @ [1, 0] for t in TIMES])
    slope = TIMES[:, None] * state @ MATRIX.T
    bend = TIMES[:, None] * slope @ MATRIX.T
    reduced = dp.Reduced(dp.Problem(model, dp.LeastSquares(lambda u, m: u, 0.0)), 0.8)
    assert_allclose(reduced.state, state, atol=1e-8)
    assert_allclose(reduced.gradient, np.sum(state * slope), rtol=1e-7)
    assert_allclose(reduced.hessian(1.0), np.sum(slope**2 + state * bend), rtol=1e-6)


@slow
def test_reverse_sweeps_of_many_parameters_and_steps_nest_and_batch():
    rates, direction = np.linspace(1, 40, 30), np.cos(np.arange(30.0))
    model = ode(lambda t, u, m: m * jnp.stack([u[1], -u[0]]), np.eye(2, 1) + 0 * rates, [0, 2])

    def derivatives(function):
        gradient = jax.grad(lambda m: jnp.sum(function(m) ** 3))
        batched = jax.grad(lambda m: jax.vmap(function)(m).sum())
        return (
            batched(jnp.stack([rates, rates / 7])),
            jax.jvp(gradient, (rates,), (direction,))[1],
            jax.grad(lambda m: gradient(m) @ direction)(rates),
        )

    ours = jax.jit(lambda: derivatives(lambda m: model(m)[1, 0]))()
    for a, b in zip(ours, derivatives(lambda m: jnp.cos(2 * m)), strict=True):
        assert_allclose(a, b, atol=1e-6)


def source(t, u, m):
    return m - 30 * u


@pytest.mark.parametrize(
    ("field", "options"),
    [
        pytest.param(source, {}, marks=slow),
        (diffrax.ODETerm(source), {"controller": diffrax.PIDController(1e-6, 1e-8)}),
    ],
    ids=["default", "own term and controller"],
)
def test_a_state_at_rest_has_the_right_derivative(field, options):
    model = ode(field, 0.0, TIMES, **options)
    assert_allclose(jax.jacfwd(model)(0.0), -np.expm1(-30 * TIMES) / 30, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
def test_decay_keeps_its_digits_until_it_reaches_zero(dtype):
    times = np.array([0, 1, 40, 1000, 2000], dtype)
    model = ode(lambda t, u, m: -m * u, np.array([1e-7, 1], dtype), times)
    rates = np.array([1, 1e-3], dtype)
    exact = [1e-7, 1] * np.exp(-np.outer(times, rates).astype(float))
    assert_allclose(model(rates), exact, rtol=1e-7 if dtype is np.float64 else 1e-4, atol=1e-35)


def robertson(t, y, k, units):
    y = y / units
    a, b, c = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return units * jnp.array([c - a, a - b - c, b])


RATES = np.array([0.04, 3e7, 1e4])


@pytest.mark.parametrize(
    ("dtype", "end", "rtol"),
    [(np.float64, 4e9, 1e-6), pytest.param(np.float32, 4e4, 1e-4, marks=slow)],
)
def test_stiff_species_are_each_accurate_in_any_units(dtype, end, rtol):
    times = np.array([0, 0.4, 40, end])
    arguments = {"t_eval": times, "args": (RATES, np.ones(3)), "rtol": 1e-10, "atol": 1e-25}
    expected = solve_ivp(jax.jit(robertson), (0, end), [1, 0, 0], "LSODA", **arguments).y.T
    for units in np.array([[1, 1, 1], [1e-12, 1e12, 1], [1e12, 1e-12, 1e-6]], dtype):
        start, solver = np.eye(3, dtype=dtype)[0] * units, diffrax.Kvaerno5()
        model = ode(robertson, start, times.astype(dtype), solver=solver, args=units)
        assert_allclose(model(RATES.astype(dtype)) / units, expected, rtol=rtol)


def test_many_oscillations_are_solved_and_failures_are_named():
    def field(t, u, m):
        return jnp.array([u[1], -u[0], m[0] * (u[0] - u[2]) + m[1] * u[2] ** 2])

    model = ode(field, np.array([1.0, 0, 1]), [0, 2000], max_steps=40_000)
    assert_allclose(model(np.zeros(2))[1, 0], np.cos(2000), atol=1e-6)
    assert "pass `solver=diffrax.Kvaerno5()`" in model.solve(np.array([1e6, 0])).message
    assert "blows up" in model.solve(np.array([0, 1.0])).message
    assert "not finite" in model.solve(np.array([np.nan, 0])).message
    failed = ode(field, np.array([1.0, 0, 1]), [0, 2e4], max_steps=40_000).solve(np.zeros(2))
    assert "many oscillations" in failed.message
    assert np.isnan(failed.state[1]).all()


@slow
def test_an_entry_that_is_only_rounding_does_not_stall_the_steps():
    def field(t, u, m):
        balance = jnp.sin(u[0]) ** 2 + jnp.cos(u[0]) ** 2 - 1
        return jnp.array([u[1], -m * (u[0] - 3.3) - 2 * u[1], balance])

    model = ode(field, np.array([1.0, 0, 0]), [0, 10, 1000], max_steps=5000)
    assert_allclose(model(5.0)[-1], [3.3, 0, 0], atol=1e-8)


@slow
def test_a_small_seed_grows_at_the_right_time_beside_a_large_entry():
    model = ode(
        lambda t, u, m: m * u * (1 - u) * jnp.array([1, 0]), np.array([1e-20, 1e9]), [0, 46]
    )
    assert_allclose(model(1.0)[1, 0], 1 / (1 + 1e20 * np.exp(-46)), rtol=1e-6)


@slow
@pytest.mark.parametrize("rate", [jnp.tan, lambda t: (t - 1) ** -2])
def test_a_pole_in_time_is_not_passed(rate):
    assert "shrank to nothing" in ode(lambda t, u, m: rate(t), 1.0, [0, 2]).solve(1.0).message


@slow
def test_steps_may_be_shorter_than_the_rounding_of_the_time():
    def van_der_pol(t, u, m):
        return jnp.array([u[1], m * (1 - u[0] ** 2) * u[1] - u[0]])

    options = {"args": (1e3,), "rtol": 1e-10, "atol": 1e-12}
    expected = solve_ivp(jax.jit(van_der_pol), (0, 1000), [2, 0], "LSODA", **options).y[:, -1]
    start, times = np.float32([2, 0]), np.float32([0, 1000])
    model = ode(van_der_pol, start, times, solver=diffrax.Kvaerno5())
    assert_allclose(model(np.float32(1e3))[1], expected, rtol=1e-4)


def test_constant_steps_are_those_of_the_method():
    model = ode(lambda t, u, m: -m * u, 1.0, [0, 1], solver=diffrax.Euler(), dt=1e-3, max_steps=16)
    assert_allclose(model(2.0), [1, 0.998**1000], rtol=1e-12)
    stamps = 1.7e9 + 0.3 * np.arange(4)
    model = ode(lambda t, u, m: -m * u, 1.0, stamps, solver=diffrax.Euler(), dt=0.1)
    assert_allclose(model(1.0)[-1], 0.9**9, rtol=1e-6)


@slow
def test_constant_steps_may_be_implicit():
    model = ode(lambda t, u, m: -m * u, 1.0, [0, 1], solver=diffrax.ImplicitEuler(), dt=0.1)
    assert_allclose(jax.jvp(lambda m: model(m)[1], (50.0,), (1.0,)), [6.0**-10, -(6.0**-11)])


def halves(function):
    return diffrax.MultiTerm(*[diffrax.ODETerm(lambda *x: function(*x) / 2)] * 2)


@slow
@pytest.mark.parametrize(
    ("term", "options"),
    [
        (halves, {"solver": diffrax.KenCarp4()}),
        (diffrax.ODETerm, {"solver": diffrax.Kvaerno4(root_finder=optx.Newton(1e-9, 1e-9))}),
        (diffrax.ODETerm, {"solver": diffrax.LeapfrogMidpoint(), "dt": 1e-4}),
        (diffrax.ODETerm, {"controller": diffrax.StepTo(np.linspace(0, 1, 30))}),
    ],
    ids=["IMEX", "own root finder", "two steps", "given steps"],
)
def test_other_solvers_of_diffrax_stop_at_switches(term, options):
    model = ode(term(lambda t, u, off: (t < off) - u), 0.0, [0, 1], **options)
    exact = np.expm1(0.4) / np.e, np.exp(-0.6)
    assert_allclose(jax.jvp(lambda off: model(off)[1], (0.4,), (1.0,)), exact, rtol=1e-6)


@slow
def test_a_stochastic_term_follows_its_path():
    path = diffrax.VirtualBrownianTree(0, 1, 1e-4, (), jax.random.key(0))
    drift, noise = diffrax.ODETerm(lambda t, u, m: u), diffrax.ControlTerm(source, path)
    model = ode(diffrax.MultiTerm(drift, noise), 1.0, [0, 1], solver=diffrax.Euler(), dt=0.25)
    u = 1.0
    for t in np.arange(4) / 4:
        u = u + u / 4 + source(t, u, 2.0) * path.evaluate(t, t + 0.25)
    assert_allclose(model(2.0)[1], u)


@slow
def test_the_times_have_derivatives_and_a_model_can_be_exported():
    def last(times, rate):
        return ode(lambda t, u, m: rate * t * u, 1.0, times)(0.0)[-1]

    function = jax.jit(jax.grad(last, (0, 1)))
    by_times, by_rate = jax.export.export(function)(TIMES + 1, 0.5).call(TIMES + 1, 0.5)
    assert_allclose([*by_times, by_rate], np.exp(0.75) * np.array([-0.5, 0, 1, 1.5]), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 2, 1]}, "times must increase"),
        ({"dt": -1.0}, "dt must be a positive"),
        ({"solver": diffrax.Euler()}, "needs a constant `dt`"),
        ({"solver": "RK45"}, "solver must be one of Diffrax"),
        ({"controller": diffrax.ConstantStepSize()}, "need their length"),
        ({"jumps": [np.nan]}, "jumps must be times"),
        ({"field": lambda t, u, m: jnp.ones(3)}, r"gives shape \(3,\) for a state of shape \(\)"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(dp.InputError, match=message):
        ode(**{"field": source, "initial": 1.0, "times": TIMES, **options})(1.0)


def test_time_stamps_are_refused_in_single_precision():
    with jax.enable_x64(False), pytest.raises(dp.InputError, match="cannot tell the times apart"):
        ode(source, 1.0, 1.7e9 + np.array([0, 1000, 2000]))
