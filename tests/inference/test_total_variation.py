import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp


def test_a_ramp_costs_its_slope_times_the_area():
    mesh = dp.fem.rectangle(5, 4, size=(2, 3))
    assert dp.TotalVariation(mesh, 2, smoothing=1e-9)(mesh.points @ [3, 4]) == pytest.approx(60)


def test_a_disc_costs_its_height_times_its_outline_however_it_is_turned():
    grid = dp.grid.Grid((200, 100), (0.01, 0.02))
    x, y = np.ogrid[:2:0.01, :2:0.02]
    disc = 3 * jax.nn.sigmoid((0.6 - np.hypot(x - 0.9, y - 1.1)) / 0.02)
    prior = dp.TotalVariation(grid, smoothing=1e-6)
    assert float(prior(disc)) == pytest.approx(3 * 2 * np.pi * 0.6, rel=0.01)
    assert float(prior(disc[::-1])) == pytest.approx(float(prior(disc)), rel=1e-12)


@pytest.mark.parametrize("domain", [None, dp.fem.rectangle(3, 2)], ids=["array", "mesh"])
def test_the_curvature_gives_a_quadratic_that_touches_the_prior_from_above(domain):
    prior, random = dp.TotalVariation(domain, 1.5, smoothing=0.1), np.random.default_rng(0)
    m = jnp.asarray(random.normal(size=12 if domain else (3, 4)))
    curvature, value = jax.jit(prior.curvature), jax.jit(prior)
    gradient = jax.jit(jax.grad(prior))(m)
    assert np.allclose(curvature(m, m), gradient)
    for step in random.normal(size=(20, *m.shape)):
        bound = value(m) + jnp.vdot(gradient + curvature(m, step) / 2, step)
        assert value(m + step) <= bound


def test_denoising_a_step_lowers_it_by_the_known_amount():
    data, strength = np.repeat([0.0, 1.0], [10, 20]), 0.5
    model = dp.Evolution(lambda u, m, k: u, lambda m: m["field"], 1, save="last")
    prior = dp.TotalVariation(None, strength, smoothing=1e-5, transform=lambda m: m["field"])
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, data), prior)
    result = dp.minimize(problem, {"field": data})
    expected = np.repeat([strength / 10, 1 - strength / 20], [10, 20])
    assert np.allclose(result.params["field"], expected, atol=1e-3)


def test_bad_arguments():
    with pytest.raises(dp.InputError, match="smoothing must be positive"):
        dp.TotalVariation(smoothing=0)
    with pytest.raises(dp.InputError, match=r"shape \(4, 4\)"):
        dp.TotalVariation(dp.grid.Grid((4, 4)))(np.ones((4, 5)))
    with pytest.raises(dp.InputError, match="transform"):
        dp.TotalVariation()({"k": np.ones(3)})
