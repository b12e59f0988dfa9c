"""Fields that switch in time or with the state, and narrow inputs, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf
from numpy.testing import assert_allclose

import difphys as dp

ode, slow = dp.Evolution.from_diffrax, pytest.mark.slow
TIMES, DECAY = np.array([0, 4, 8, 12.0]), 0.3
M = np.array([2.0, 5.1, 0.25])  # dose, start, length


def box(t, start, length):
    return jnp.where((t > start) & (t < start + length), 1.0, 0.0)


def infusion(t, u, m):
    return m[0] / m[2] * box(t, m[1], m[2]) - DECAY * u


def response(start, length, times=TIMES):
    """To a rate of 1 for that long, summed over all starts."""

    def filled(since):
        return -jnp.expm1(-DECAY * jnp.where(since > 0, since, 0)) / DECAY

    since = times[:, None] - start
    return (filled(since) - filled(since - length)).sum(1)


def infused(m):
    return m[0] / m[2] * response(m[1], m[2])


def with_jacobian(function):
    return lambda m: (function(m), jax.jacfwd(function)(m))


def same(ours, theirs, rtol=1e-7):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert_allclose(a, b, rtol=0, atol=rtol * np.abs(b).max())


def test_pulses_anywhere_match_the_closed_form_with_their_derivatives():
    random = np.random.default_rng(0)
    lengths = 12 * np.geomspace(1e-3, 0.2, 50)
    pulses = np.stack([random.uniform(1, 9, 50), random.uniform(0, 12 - lengths), lengths], 1)
    # These begin or end on an output time, where the derivative is that of a later switch.
    pulses = np.concatenate([pulses, [[2, 4, 4], [2, 0, 1], [2, 7, 1]]])
    ours = jax.jit(jax.vmap(with_jacobian(ode(infusion, 0.0, TIMES))))(pulses)
    for a, b in zip(ours, jax.jit(jax.vmap(with_jacobian(infused)))(pulses), strict=True):
        assert_allclose(a, b, rtol=1e-5, atol=1e-300)


@jax.custom_jvp
def flat_step(x):
    return 1.0 * (x > 0)


flat_step.defjvp(lambda primals, tangents: (flat_step(*primals), 0 * tangents[0]))
LEVELS = np.array([0.0, 1, 0])
SPELLINGS = [
    lambda t, a, w: jax.lax.cond(t >= a, lambda: t < a + w, lambda: False),
    lambda t, a, w: jnp.heaviside(t - a, 0.5) - (1 + jnp.sign(t - a - w)) / 2,
    lambda t, a, w: abs(t - a - w / 2) < w / 2,
    lambda t, a, w: t * t - (2 * a + w) * t + a * (a + w) < 0,
    lambda t, a, w: flat_step(t - a) - jax.jit(flat_step)(t - a - w),
    lambda t, a, w: (jnp.floor((t - a) / w) == 0) & ((t - a) // w == 0),
    lambda t, a, w: jnp.signbit(t - a - w) & ~jnp.signbit(t - a),
    lambda t, a, w: jnp.asarray(LEVELS)[jnp.searchsorted(jnp.array([a, a + w]), t)],
    lambda t, a, w: jnp.argmin(abs(a + w * jnp.array([-0.5, 0.5, 1.5]) - t)) == 1,
    lambda t, a, w: jax.lax.fori_loop(0, 2, lambda i, s: s + box(t, a + i * w / 2, w / 2), 0.0),
]


@slow
def test_a_pulse_is_found_however_it_is_spelled():
    def field(t, u, m):
        rates = [pulse(t, m[1] + i / 2, m[2]) * 1.0 for i, pulse in enumerate(SPELLINGS)]
        return m[0] * jnp.stack(rates) - DECAY * u

    def exact(m):
        return jnp.stack([m[0] * response(m[1] + i / 2, m[2]) for i in range(len(SPELLINGS))], 1)

    model = ode(field, np.zeros(len(SPELLINGS)), TIMES)
    same(*(jax.jit(with_jacobian(f))(M) for f in (model, exact)))


@slow
def test_hundreds_of_periodic_doses_have_first_and_second_derivatives():
    def field(t, u, m):
        rates = [t % m[0] < m[1], jnp.sin(2 * jnp.pi * t / m[0]) > 0]
        return jnp.stack(rates) - DECAY * u

    def exact(m):
        return jnp.stack([response(m[0] * np.arange(400), w) for w in (m[1], m[0] / 2)], 1)

    m, model = np.array([0.0371, 0.011]), ode(field, np.zeros(2), TIMES, max_steps=100)
    same(*(jax.jit(with_jacobian(jax.jacrev(f)))(m) for f in (model, exact)))


@slow
def test_a_spike_in_a_long_table_is_found():
    knots, table = np.arange(3001) * 0.004, jnp.zeros(3001).at[1300].set(1)

    def field(t, u, m):
        held = table[(t / m[0]).astype(int)]
        return jnp.stack([held, jnp.interp(t - m[1], knots, table)]) - DECAY * u

    def exact(m):
        tent = (2 * np.sinh(DECAY * 0.002) / DECAY) ** 2 / 0.004
        later = (TIMES > 6) * jnp.exp(-DECAY * (TIMES - 5.2 - m[1]))
        return jnp.stack([response(1300 * m[0], m[0]), tent * later], 1)

    model, m = ode(field, np.zeros(2), TIMES), np.array([0.004, 0.3])
    same(*(jax.jit(with_jacobian(f))(m) for f in (model, exact)))


@slow
def test_switches_that_coincide_each_have_their_derivative():
    def field(t, u, m):
        table = jnp.array([0.0, 10, 30])[jnp.searchsorted(m[4:], t)]
        steps = jnp.where(t < m[0], 1.0, jnp.where(t < m[1], 3.0, 7.0))
        undefined_between = 1 / (1.0 * (t < m[0]) + (t >= m[0]))
        return steps + 5 * box(t, m[2], m[3]) + table + undefined_between

    m = np.array([1, 1, 1.5, 0, 0.5, 0.5])
    gradient = jax.grad(lambda m: ode(field, 0.0, [0, 1, 2])(m)[2])(m)
    assert_allclose(gradient, [-2, -4, 0, 5, -10, -20], atol=1e-9)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.1},
        {"controller": diffrax.PIDController(1e-9, 1e-12)},
        {"solver": diffrax.Kvaerno5()},
    ],
    ids=["constant", "controller", "implicit"],
)
def test_every_kind_of_step_ends_at_switches(options):
    model = ode(infusion, 0.0, TIMES, **options)
    same(*(jax.jit(with_jacobian(f))(M) for f in (model, infused)))


@slow
@pytest.mark.parametrize(("origin", "unit", "rtol"), [(1.7e9, 1, 3e-6), (0, 1e-15, 1e-7)])
def test_the_origin_and_unit_of_time_change_nothing(origin, unit, rtol):
    def field(t, u, m):
        t = (t - origin) / unit
        return (infusion(t, u, m) + jnp.sin(t)) / unit

    forced = (DECAY * np.sin(TIMES) - np.cos(TIMES) + np.exp(-DECAY * TIMES)) / (1 + DECAY**2)
    same(ode(field, 0.0, origin + unit * TIMES)(M), infused(M) + forced, rtol)


@slow
def test_a_fit_finds_when_a_dose_began_and_how_certain_that_is():
    times = np.arange(13.0)

    def exact(m):
        return m[0] / m[2] * response(m[1], m[2], times)

    truth = np.array([8, 3.3, 2.2])
    problem = dp.Problem(
        ode(infusion, 0.0, times), dp.LeastSquares(lambda u, m: u, exact(truth), 0.1)
    )
    fit = dp.minimize(problem, np.array([5.0, 3, 2]))
    assert_allclose(fit.params, truth, rtol=1e-6)
    jacobian = jax.jacfwd(exact)(truth) / 0.1
    expected = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    assert_allclose(dp.laplace(problem, fit.params).std, expected, rtol=1e-5)
    assert dp.check(problem, 1.03 * truth).passed


def counted(t, m):
    return jax.lax.while_loop(lambda n: (n < 2) & (t > m[1] + n * m[2]), lambda n: n + 1, 0) == 1


@pytest.mark.parametrize(
    "is_on",
    [
        counted,
        lambda t, m: jax.scipy.special.gammaln(t + 1) < 0,
        lambda t, m: jnp.argsort(m - t * m**2)[0],
    ],
    ids=["loop", "no bounds", "sort"],
)
def test_a_switch_that_cannot_be_located_is_refused(is_on):
    with pytest.raises(dp.InputError, match="Pass them as `jumps=`"):
        ode(lambda t, u, m: 1.0 * is_on(t, m), 0.0, TIMES)(M)


@slow
def test_jumps_that_are_given_have_derivatives():
    def field(t, u, m):
        return m[0] / m[2] * counted(t, m) - DECAY * u

    model = ode(field, 0.0, TIMES, jumps=lambda m: [m[1], m[1] + m[2]])
    both = jax.jit(with_jacobian(model))
    for m in (M, np.array([2.0, 4, 4])):
        same(both(m), with_jacobian(infused)(m))


def test_a_narrow_smooth_pulse_is_not_stepped_over():
    def field(t, u, m):
        return m[0] * jnp.exp(-(((t - m[1]) / m[2]) ** 2)) - DECAY * u

    def exact(m):
        center, shift = m[1] + DECAY * m[2] ** 2 / 2, (DECAY * m[2] / 2) ** 2
        area = m[2] * np.pi**0.5 / 2 * (erf((TIMES - center) / m[2]) + erf(center / m[2]))
        return jnp.exp(-DECAY * TIMES) * (m[3] + m[0] * area * jnp.exp(DECAY * m[1] + shift))

    cases = [[2, 5.1, 0.012, 0], [2e9, 9.7, 1e-3, 1], [1e-20, 1.3, 0.012, 0], [0, 5.1, 0.012, 1]]
    ours, theirs = (jax.jit(with_jacobian(f)) for f in (ode(field, lambda m: m[3], TIMES), exact))
    for m in np.array(cases):
        for a, b in zip(ours(m), theirs(m), strict=True):
            size = np.maximum(abs(b).max(0), 1e-300)
            assert_allclose(a / size, b / size, rtol=0, atol=1e-5)


@slow
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda x: 1 / jnp.cosh(x) ** 2, 2),
        (lambda x: jax.nn.sigmoid(30 * x) - jax.nn.sigmoid(30 * (x - 1)), 1),
        (lambda x: 1 / (1 + x**20), np.pi / 10 / np.sin(np.pi / 20)),
        (lambda x: jnp.where(x > 0, x * jnp.exp(-abs(x)), 0), 1),
        (lambda x: jnp.cos(x / 4000) ** 32_000_000, np.pi**0.5),
        (lambda x: jax.lax.cond(abs(x) < 1, lambda: jnp.sqrt(1 - x * x), lambda: 0.0), np.pi / 2),
    ],
)
def test_pulses_of_other_shapes_are_not_stepped_over(pulse, area):
    model = ode(lambda t, u, m: pulse((t - 5.1) / m) / m, 1.0, [0, 12])
    assert_allclose(model(0.002)[1], 1 + area, rtol=1e-6)


@slow
def test_a_jump_and_a_kink_in_the_state_have_first_and_second_derivatives():
    def field(t, u, m):
        jump = jnp.where(u[0] < m[0], m[1], m[2] * u[0])
        return jnp.stack([jump, 2 * m[1] + m[2] * jax.nn.relu(u[1] - m[0])])

    def exact(m):
        after = m[2] * (3 - m[0] / m[1] / np.array([1, 2]))
        return jnp.stack([m[0] * jnp.exp(after[0]), m[0] + 2 * m[1] / m[2] * jnp.expm1(after[1])])

    model, m = ode(field, np.zeros(2), [0, 1, 3]), np.array([1.3, 0.9, 0.4])
    same(*(jax.jit(with_jacobian(jax.jacrev(f)))(m) for f in (lambda m: model(m)[2], exact)))


@slow
@pytest.mark.parametrize("options", [{}, {"dt": 0.25}], ids=["adaptive", "constant"])
def test_cells_that_land_right_on_their_thresholds_together_each_have_their_derivative(options):
    def field(t, u, m):
        return jnp.stack([jnp.where(u[0] > m[0], 3, 1), 2 + jnp.sign(u[1] - m[1])])

    model = ode(field, np.zeros(2), [0, 1, 2], **options)
    assert_allclose(jax.jacfwd(model)(np.ones(2))[2], -2 * np.eye(2), atol=1e-9)


@slow
def test_a_state_that_barely_passes_a_threshold_is_noticed():
    model = ode(lambda t, u, m: jnp.array([u[1], -u[0], u[0] > m]), np.array([0.0, 1, 0]), [0, 30])
    assert_allclose(model(1 - 1e-7)[1, 2], 10 * np.arccos(1 - 1e-7), rtol=0.01)


@slow
def test_guards_and_tanks_that_run_empty_are_solved():
    def field(t, u, m):
        entropy = jnp.where(u[2] > 0, u[2] * jnp.log(jnp.where(u[2] > 0, u[2], 1)), 0)
        return -m * jnp.stack([jnp.where(u[0] > 0, 1, 0), jnp.sqrt(jnp.maximum(u[1], 0)), entropy])

    model = ode(field, np.array([1.5, 1, 0]), [0, 1, 3])
    assert_allclose(model(1.0), [[1.5, 1, 0], [0.5, 0.25, 0], [0, 0, 0]], atol=1e-8)


@slow
def test_sliding_along_a_switch_is_named_and_has_no_derivative():
    def friction(t, u, m):
        return 0.1 - m * jnp.sign(u)

    assert "slides along a switch" in ode(friction, 1.0, [0, 3]).solve(1.0).message
    value, slope = jax.jvp(ode(friction, 1.0, [0, 3], dt=0.01), (1.0,), (1.0,))
    assert abs(value[1]) < 0.01
    assert np.isnan(slope[1])


def test_a_switch_of_the_state_that_cannot_be_reached_has_no_derivative():
    def field(t, u, m):
        return jax.lax.fori_loop(0, 500, lambda i, rate: rate + (u < m * i), 0.0)

    with pytest.raises(dp.InputError, match="switches with the state inside a `scan`"):
        jax.grad(ode(field, 0.0, [0, 1], save="last"))(1.0)


def test_a_smooth_window_in_the_state_is_not_stepped_over():
    def melting(t, u, m):
        return jnp.array([1, jnp.exp(-((u[0] - m) ** 2))])

    model = dp.Evolution.from_diffrax(melting, np.array([300.0, 0]), [0, 1000])
    heat = jax.vmap(model)(np.random.default_rng(0).uniform(320, 1280, 30))[:, 1, 1]
    np.testing.assert_allclose(heat, np.sqrt(np.pi), rtol=1e-7)
