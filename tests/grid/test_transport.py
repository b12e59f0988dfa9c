import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from difphys import InputError
from difphys import grid as dg

GRID = dg.Grid.box((96, 81))
X = np.asarray(GRID.coordinates())
RATES = np.array([0.6, -0.4])[:, None, None]
VELOCITY = RATES * np.sin(X)


def flow(time):
    """The exact displacement of x' = a sin(x) along each axis, and its Jacobian determinant."""
    growth = np.exp(RATES * time)
    sine, cosine = np.sin(X / 2), np.cos(X / 2)
    determinant = np.prod(growth / (cosine**2 + (growth * sine) ** 2), axis=0)
    return 2 * np.arctan2(growth * sine, cosine) - X, determinant


def picture(x):
    return 2 + np.sin(x[0] + x[1])


def rate(error):
    return np.log2(error(2) / error(4))


@pytest.mark.parametrize("conserve", [False, True])
def test_transport_is_second_order_in_time(conserve):
    solve = dg.solve_continuity if conserve else dg.solve_advection
    back, determinant = flow(-1)
    exact = picture(X + back) * (determinant if conserve else 1)

    def error(n):
        run = jax.jit(lambda v: solve(dg.Characteristics(GRID, v, 1 / n), picture(X), n))
        return np.abs(run(VELOCITY) - exact).max()

    assert rate(error) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("conserve", [False, True])
def test_sources_keep_second_order(conserve):
    solve = dg.solve_continuity if conserve else dg.solve_advection
    # The source that makes exp(t) * picture the solution.
    source = picture(X) + VELOCITY.sum(0) * np.cos(X[0] + X[1])
    source += conserve * picture(X) * (RATES * np.cos(X)).sum(0)

    def error(n):
        growth = np.exp(np.linspace(0, 1, n + 1))[:, None, None]
        given = (lambda k: jnp.exp(k / n) * source) if conserve else growth * source
        run = jax.jit(
            lambda v: solve(dg.Characteristics(GRID, v, 1 / n), picture(X), n, given, "all")
        )
        return np.abs(run(VELOCITY) - growth * picture(X)).max()

    assert rate(error) == pytest.approx(2, abs=0.2)


def test_a_uniform_velocity_shifts_by_whole_cells_in_3d():
    grid = dg.Grid((5, 6, 7), (0.5, 1.0, 2.0))
    field = np.random.default_rng(0).normal(size=grid.shape)
    velocity = np.multiply.outer([1.0, -4.0, 36.0], np.ones(grid.shape))

    @jax.jit
    def steps(velocity):
        paths = dg.Characteristics(grid, velocity, 0.5, order=1)
        return dg.advection_step(paths, field), dg.continuity_step(paths, field, (1.0, 3.0))

    advected, conserved = steps(velocity)
    assert_allclose(advected, np.roll(field, (1, -2, 9), (0, 1, 2)), atol=1e-12)
    assert_allclose(conserved, advected + 1, atol=1e-12)


def test_flows_and_determinants_match_the_closed_form():
    @jax.jit
    def results(v):
        stepped, squared = dg.flow_by_steps(GRID, v, 16), dg.flow_by_squaring(GRID, v, 4, 3)
        by_differences = dg.jacobian_determinant(GRID, stepped, 4)
        return stepped, squared, by_differences, dg.flow_determinant(GRID, v, 16)

    displacement, determinant = flow(1)
    expected = (displacement, displacement, determinant, determinant)
    for result, exact in zip(results(VELOCITY), expected, strict=True):
        assert_allclose(result, exact, atol=1e-3)


def test_composition_applies_the_inner_map_first():
    shift = np.ones_like(X) * 0.7
    composed = jax.jit(dg.compose, static_argnums=3)(GRID, VELOCITY, shift, 3)
    assert_allclose(composed, shift + RATES * np.sin(X + shift), atol=1e-5)


def test_an_affine_map_has_its_determinant_up_to_the_faces():
    grid = dg.Grid((4, 5, 6), (0.5, 1.0, 2.0))
    matrix = np.random.default_rng(0).normal(size=(3, 3))
    displacement = np.tensordot(matrix - np.eye(3), grid.coordinates(), 1)
    result = jax.jit(lambda u: dg.jacobian_determinant(grid, u, periodic=False))(displacement)
    assert_allclose(result, np.linalg.det(matrix))


def test_gradient_and_hessian_product_through_transport_match_differences():
    grid = dg.Grid.box((7, 6))
    velocity, direction, fields = np.random.default_rng(0).normal(size=(3, 2, 7, 6))

    def loss(v):
        return jnp.sum(dg.solve_continuity(dg.Characteristics(grid, v, 0.3, 1), fields[0], 2) ** 2)

    evaluate = jax.jit(lambda v: jax.jvp(jax.value_and_grad(loss), (v,), (direction,)))
    (_, gradient), (_, product) = evaluate(velocity)
    (above, _), (below, _) = (evaluate(velocity + h * direction) for h in (1e-6, -1e-6))
    assert np.vdot(gradient, direction) == pytest.approx(
        float(above[0] - below[0]) / 2e-6, rel=1e-6
    )
    assert_allclose(product, (above[1] - below[1]) / 2e-6, atol=1e-6)


def test_a_source_needs_one_more_time_than_steps():
    def solve(v):
        return dg.solve_advection(dg.Characteristics(GRID, v, 0.5), X[0], 2, source=X)

    with pytest.raises(InputError, match="at 3 times"):
        jax.eval_shape(solve, VELOCITY)
