import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, kv

import difphys as dp
from difphys import fem
from difphys.grid import Grid
from difphys.inference import _banded


def matern(distance, length, dim):
    nu = 2 - dim / 2
    x = np.sqrt(8 * nu) * distance / length
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def points(domain):
    return np.moveaxis(domain.coordinates(), 0, -1) if isinstance(domain, Grid) else domain.points


@pytest.mark.parametrize(
    "build",
    [
        lambda: Grid((81, 61), (1 / 80, 1 / 60)),
        lambda: Grid((61, 61, 61), 1 / 60),
        lambda: fem.interval(100),
        lambda: fem.rectangle(60, 60),
    ],
    ids=["2D grid", "3D grid", "line", "triangles"],
)
def test_the_covariance_is_materns(build):
    domain = build()
    x, prior = points(domain), dp.Matern(domain, std=3.0, length=0.25)
    distance = np.linalg.norm(x - 0.5, axis=-1)
    center = 1.0 * (distance == distance.min())
    column = np.asarray(jax.jit(prior.precondition)(0 * center, center))
    near = (distance > 0.05) & (distance < 0.3)
    assert column.max() == pytest.approx(9)
    np.testing.assert_allclose(
        column[near] / 9, matern(distance[near], 0.25, x.shape[-1]), atol=0.03
    )


@pytest.mark.parametrize(
    ("domain", "options"),
    [(Grid((5, 6)), {}), (Grid((5, 6)), {"periodic": True}), (fem.rectangle(4, 5), {"log": True})],
)
def test_all_methods_describe_one_gaussian(domain, options):
    prior = dp.Matern(domain, 0.5, 3.0, mean=0.3, **options)
    m = jnp.full(points(domain).shape[:-1], np.exp(0.3) if prior.log else 0.3)

    def matrix(function):
        return jax.jit(jax.jacfwd(function))(m).reshape(30, 30)

    covariance, root = np.linalg.inv(matrix(jax.grad(prior))), matrix(lambda z: prior.root(m, z))
    assert prior(m) == pytest.approx(0, abs=1e-20)
    np.testing.assert_allclose(np.linalg.inv(matrix(lambda x: prior.curvature(m, x))), covariance)
    np.testing.assert_allclose(matrix(lambda x: prior.precondition(m, x)), covariance)
    np.testing.assert_allclose(root @ root.T, covariance)
    np.testing.assert_allclose(prior.variance(m).ravel(), np.diag(covariance))
    samples = prior.sample(jax.random.key(0), 4000)
    np.testing.assert_allclose((np.log(samples) if prior.log else samples).std(0), 0.5, rtol=0.06)


def test_a_mesh_too_large_to_factor_is_scaled_by_sampling(monkeypatch):
    monkeypatch.setattr(_banded, "_MAX_WORK", 0)
    prior, m = dp.Matern(fem.rectangle(8, 8), 2.0, 0.4), jnp.zeros(81)
    assert prior.variance(m) is None
    np.testing.assert_allclose(np.diag(np.linalg.inv(jax.hessian(prior)(m))) ** 0.5, 2, rtol=0.12)


def test_the_prior_preconditions_gauss_newton():
    prior = dp.Matern(Grid((40, 40), 1 / 40), 1.0, 0.3)
    model = dp.Evolution(lambda u, m, k: u, lambda m: m[::15, ::15], 1, save="last")
    loss = dp.LeastSquares(lambda u, m: u, np.arange(9.0).reshape(3, 3), 0.1)

    def iterations(**options):
        problem = dp.Problem(model, loss, prior)
        result = dp.minimize(problem, np.zeros((40, 40)), dp.GaussNewton(tolerance=1e-6, **options))
        return sum(entry["krylov_iterations"] for entry in result.history)

    assert iterations() < 40 < 200 < iterations(preconditioner=lambda _: lambda r: r)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0.0, 1.0), "std"), ((1.0, -1.0), "length"), ((np.ones(3), 1.0), "shape")],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(dp.InputError, match=message):
        dp.Matern(Grid((4, 4)), *arguments)


def test_a_field_of_another_shape_is_refused():
    with pytest.raises(dp.InputError, match=r"one array of shape \(4, 4\)"):
        dp.Matern(Grid((4, 4)), 1.0, 1.0)(jnp.ones(16))
