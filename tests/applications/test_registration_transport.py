"""The formulation of Mang et al., in which the image is transported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp
from difphys import grid as dg
from difphys.applications import registration as reg


def case(size):
    grid = dg.Grid.box((size, size))
    x, y = np.asarray(grid.coordinates())
    moving = (np.sin(x) ** 2 + np.sin(y) ** 2) / 2
    fixed = (np.sin(x - 0.3 * np.sin(y)) ** 2 + np.sin(y + 0.25 * np.sin(x + y)) ** 2) / 2
    velocity = np.stack([0.4 * np.sin(x + y) + 0.11, 0.3 * np.cos(x) * np.sin(y) - 0.07])
    return grid, fixed, moving, velocity


def relative(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_prior_of_a_wave_has_its_closed_form(order):
    grid = dg.Grid.box((12, 15))
    x, y = np.asarray(grid.coordinates())
    wave = np.stack([np.sin(2 * x + y), 0 * x])
    prior = reg.Sobolev(grid, 0.3, order, divergence=0.7)
    # |k|^2 is 5, the divergence is twice a cosine, and a squared sine integrates to 2 pi^2.
    expected = np.pi**2 * (0.3 * 5**order + 0.7 * 4 * (1 + 5))
    value, by_prior = jax.jit(jax.value_and_grad(lambda prior: prior(wave)))(prior)
    assert value == pytest.approx(expected)
    assert by_prior.beta == pytest.approx(np.pi**2 * 5**order)


def test_the_prior_inverts_its_own_hessian():
    prior = reg.Sobolev(dg.Grid.box((8, 9, 6)), 0.3, 1, divergence=0.7)
    velocity = np.random.default_rng(0).normal(size=(2, 3, 8, 9, 6))
    back = jax.jit(lambda v: prior.solve(jax.grad(prior)(v) + 0.2 * v, 0.2))(velocity)
    centered = velocity - velocity.mean((2, 3, 4), keepdims=True)
    np.testing.assert_allclose(back - back.mean((2, 3, 4), keepdims=True), centered, atol=1e-10)


def test_the_autodiff_gradient_passes_the_taylor_test():
    grid, fixed, moving, velocity = case(16)
    problem = reg.transport_problem(fixed, moving, reg.Sobolev(grid, 1e-3), derivatives="autodiff")
    at, direction = dp.Reduced(problem, velocity), np.random.default_rng(0).normal(size=(2, 16, 16))
    slope = np.vdot(at.gradient, direction)
    left = [
        problem.objective(velocity + h * direction) - at.value - h * slope for h in (1e-5, 1e-6)
    ]
    assert np.log10(left[0] / left[1]) == pytest.approx(2, abs=0.02)


def differences(size, num_steps, intervals=None, incompressible=False, products=()):
    """How far the paper's equations are from autodiff. The prior, which is exact, is negligible."""
    grid, fixed, moving, velocity = case(size)
    if intervals:
        velocity = np.stack([velocity, -0.5 * velocity[::-1]])
    prior = reg.Sobolev(grid, 1e-9, incompressible=incompressible)
    by_hand, exact = (
        dp.Reduced(
            reg.transport_problem(fixed, moving, prior, num_steps=num_steps, derivatives=kind),
            velocity,
        )
        for kind in ("adjoint", "autodiff")
    )
    step = np.cos(3 * velocity)
    pairs = [(getattr(by_hand, name)(step), getattr(exact, name)(step)) for name in products]
    # The transpose of an interpolation has ripples where paths cross from one cell to the next,
    # which its derivative magnifies. So the products converge only on a fixed set of waves.
    pairs = [[dg.resample(product, (7, 7)) for product in pair] for pair in pairs]
    return np.array([relative(*pair) for pair in [(by_hand.gradient, exact.gradient), *pairs]])


def test_the_adjoint_gradient_approaches_autodiff_under_refinement():
    coarse, fine = differences(16, 4), differences(32, 8)
    assert fine < coarse / 3
    assert fine < 0.01


@pytest.mark.slow
def test_the_adjoint_products_approach_autodiff_under_refinement():
    options = {"intervals": 2, "incompressible": True}
    products = ("gauss_newton", "hessian")
    coarse, fine = (differences(n, n // 4, products=products, **options) for n in (16, 48))
    assert np.all(fine < coarse / 4)
    assert np.all(fine < 0.01)


def test_the_products_are_derivatives_of_the_gradient_for_a_velocity_that_varies_in_time():
    grid, fixed, moving, velocity = case(32)
    velocity = np.stack([velocity, -0.5 * velocity[::-1]])
    problem = reg.transport_problem(fixed, moving, reg.Sobolev(grid, 1e-9), num_steps=8)
    step, h = np.cos(3 * velocity), 1e-4
    at, above, below = (dp.Reduced(problem, velocity + t * step) for t in (0, h, -h))
    assert np.vdot(at.gradient, step) == pytest.approx(
        float(above.value - below.value) / (2 * h), 0.01
    )
    assert relative(at.hessian(step), (above.gradient - below.gradient) / (2 * h)) < 0.02
    change = (above.state - below.state) / (2 * h)
    expected = grid.cell_volume * float(np.sum(change**2))
    assert np.vdot(step, at.gauss_newton(step)) == pytest.approx(expected, 0.02)


def test_the_transported_determinant_has_its_closed_form():
    grid, fixed, moving, _ = case(32)
    x, rate = np.asarray(grid.coordinates())[0], 0.6
    problem = reg.transport_problem(fixed, moving, reg.Sobolev(grid, 1.0), num_steps=8)
    found = reg.transported_determinant(problem, np.stack([rate * np.sin(x), 0 * x]))
    # Along x' = rate sin x, tan(x / 2) grows like exp(rate t).
    np.testing.assert_allclose(found, np.cosh(rate) + np.sinh(rate) * np.cos(x), rtol=3e-3)


def test_two_levels_find_the_same_answer_with_far_fewer_products():
    grid, fixed, moving, velocity = case(24)
    problem = reg.transport_problem(fixed, moving, reg.Sobolev(grid, 1e-4))
    one, two = (
        dp.minimize(problem, 0 * velocity, dp.GaussNewton(tolerance=3e-3, preconditioner=choice))
        for choice in (reg.inverse_regularization, reg.TwoLevel())
    )
    counts = [sum(step["krylov_iterations"] for step in r.history) for r in (one, two)]
    assert counts[1] < counts[0] / 3
    assert two.objective == pytest.approx(one.objective, 0.02)


def test_beta_falls_until_the_determinant_meets_its_bound():
    grid, fixed, moving, _ = case(24)
    prior = reg.Sobolev(grid, 1e-4)
    method = dp.GaussNewton(tolerance=0.05, preconditioner=reg.inverse_regularization)
    path = reg.solve_transport(fixed, moving, prior, method, scales=(1, 0), jacobian_bound=0.85)
    volumes = dg.jacobian_determinant(grid, jax.jit(dg.flow_by_steps)(grid, path.result.params))
    assert 0.84 < min(volumes.min(), 1 / volumes.max()) < 0.88
    assert [stage.value[1:] for stage in path.stages[:3]] == [(1, 1), (0, 1), (0, 0.1)]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda g, a: reg.Sobolev(g, 0.0), "beta"),
        (lambda g, a: reg.Sobolev(g, 1.0, 4), "order"),
        (lambda g, a: reg.transport_problem(a, a[1:], reg.Sobolev(g, 1.0)), "shape"),
        (lambda g, a: reg.transport_problem(a, a, reg.Sobolev(g, 1.0), derivatives="?"), "adjoint"),
        (lambda g, a: reg.solve_transport(a, a, reg.Sobolev(g, 1.0), intervals=3), "intervals"),
        (lambda g, a: reg.solve_transport(a, a, reg.Sobolev(g, 1.0), jacobian_bound=2), "between"),
    ],
)
def test_bad_arguments_are_named(call, words):
    grid, fixed, _, _ = case(16)
    with pytest.raises(dp.InputError, match=words):
        call(grid, fixed)


def smooth_case(size):
    grid = dg.Grid.box((size,) * 3)
    x, y, z = grid.coordinates()
    moving = (jnp.sin(x) ** 2 + jnp.sin(y) ** 2 + jnp.sin(z) ** 2) / 3
    cycles = ((z, y), (x, z), (y, x))
    velocity = 0.5 * jnp.stack([jnp.sin(a) * jnp.cos(b) * jnp.sin(b) for a, b in cycles])
    return grid, dg.solve_advection(dg.Characteristics(grid, velocity, 0.25), moving, 4), moving


@pytest.mark.slow
@pytest.mark.parametrize("incompressible", [False, True])
def test_the_smooth_case_matches_the_paper(incompressible):
    grid, fixed, moving = smooth_case(48)
    problem = reg.transport_problem(
        fixed, moving, reg.Sobolev(grid, 1e-4, incompressible=incompressible)
    )
    method = dp.GaussNewton(tolerance=1e-5, preconditioner=reg.inverse_regularization)
    result = dp.minimize(problem, 0 * grid.coordinates(), method)
    assert result.history[0]["objective"] == pytest.approx(0.32, abs=0.005)
    if incompressible:
        volumes = dg.jacobian_determinant(grid, dg.flow_by_steps(grid, result.params), 4)
        assert abs(volumes - 1).max() < 0.01
        assert problem.loss(result.state, None) < 1e-3
    else:
        assert problem.loss(result.state, None) == pytest.approx(2.2e-4, abs=1e-5)
        assert len(result.history) - 1 <= 6
        assert sum(step["krylov_iterations"] for step in result.history) <= 80


@pytest.mark.slow
def test_newton_on_coarse_grids_first_reaches_the_same_minimum():
    grid, fixed, moving, _ = case(32)
    prior, options = reg.Sobolev(grid, 1e-2), {"preconditioner": reg.inverse_regularization}
    direct = reg.solve_transport(fixed, moving, prior, dp.GaussNewton(tolerance=0.01, **options))
    method = dp.Newton(min_decrease=1e-3, **options)
    path = reg.solve_transport(fixed, moving, prior, method, grids=(2, 1))
    assert path.result.objective == pytest.approx(direct.result.objective, 2e-3)
    assert path.stages[1].history[0]["objective"] < 1.05 * path.result.objective
