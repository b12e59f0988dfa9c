import jax
import numpy as np
from numpy.testing import assert_allclose

from difphys.linalg import cg

RHS = np.array([1.0, 2.0, -1.0, 0.5, 1.0, -2.0])
METRIC = np.array([1.0, 2.0, 0.5, 3.0, 1.0, 4.0])
DEFINITE = np.array([1.0, 2.0, 0.5, 30.0, 10.0, 0.4])  # over METRIC, three distinct values


@jax.jit
def minimize(diagonal, radius=np.inf):
    return cg(lambda x: diagonal * x, RHS, preconditioner=lambda r: r / METRIC, radius=radius)


def assert_reports_its_step(result, diagonal):
    x = np.asarray(result.value)
    assert_allclose(result.length, np.sqrt(x @ (METRIC * x)))
    assert_allclose(result.decrease, RHS @ x - x @ (diagonal * x) / 2)


def test_takes_one_iteration_per_distinct_eigenvalue():
    result = minimize(DEFINITE)
    assert (result.iterations, result.success, result.on_boundary) == (3, True, False)
    assert_allclose(result.value, RHS / DEFINITE)
    assert_reports_its_step(result, DEFINITE)


def test_stops_on_the_boundary_in_the_norm_of_the_preconditioner():
    results = [minimize(DEFINITE, radius) for radius in (0.1, 3.0, 9.0)]
    for radius, result in zip((0.1, 3.0, 9.0), results, strict=True):
        assert result.on_boundary
        assert_allclose(result.length, radius)
        assert_reports_its_step(result, DEFINITE)
    assert results[0].iterations < results[-1].iterations
    assert np.all(np.diff([result.decrease for result in results]) > 0)


def test_follows_negative_curvature_to_the_boundary():
    diagonal = DEFINITE * [1, 1, 1, 1, 1, -1]
    result = minimize(diagonal, 100.0)
    assert (result.negative_curvature, result.on_boundary) == (True, True)
    assert_allclose(result.length, 100)
    assert_reports_its_step(result, diagonal)


def test_negative_curvature_without_a_radius_gives_a_descent_direction():
    late = minimize(DEFINITE * [1, 1, 1, 1, 1, -1])
    assert (late.negative_curvature, late.success) == (True, False)
    assert late.iterations > 1
    assert 0 < RHS @ late.value < np.inf
    assert_allclose(minimize(-DEFINITE).value, RHS / METRIC)
