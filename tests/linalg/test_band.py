"""The host's banded Cholesky factorization, against SciPy's LU."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

import difphys as dp
from difphys import linalg as la
from difphys.core import _analysis
from difphys.linalg import HostMatrix, _graph, _superlu


def line(size):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))


def test_the_band_of_a_shuffled_strip_is_about_its_short_side():
    nine_points = sp.csr_array(sp.kron(line(40), line(10)))
    order = np.random.default_rng(0).permutation(400)
    assert la.BandedCholesky.of(la.Pattern.from_scipy(nine_points[order][:, order])).width <= 13


@pytest.fixture
def as_if_too_large_for_superlu(monkeypatch):
    monkeypatch.setattr(_analysis, "_MAX_HOST_FACTORS", 0)
    _analysis.make_plan.cache_clear()
    yield
    _analysis.make_plan.cache_clear()


@pytest.mark.usefixtures("as_if_too_large_for_superlu")
def test_definite_matrices_get_it_and_the_others_are_still_solved_or_refused():
    def residual(u, m):  # insulated, so that it is singular without its second term
        return m[0] * jnp.diff(jnp.pad(jnp.diff(u), 1)) + m[1] * u - np.cos(np.arange(200))

    model = dp.Steady(residual, np.zeros(200)).prepare(np.ones(2))
    insulated = sp.csr_array(sp.diags_array(np.r_[1.0, np.zeros(198), 1]) - line(200))
    for m, definite in [([-1, 0.1], True), ([1e9, -1e3], True), ([1, 0.3], False)]:
        point = model._on_host()(np.array(m, float))[0]
        assert isinstance(point.factors._made[2], la.BandedCholesky) == definite
        exact = spsolve(m[0] * insulated + m[1] * sp.eye_array(200), np.cos(np.arange(200)))
        assert_allclose(point.state, exact, atol=1e-8 * abs(exact).max())
    assert model.solve(np.array([-0.1, 0.0])).status == dp.Status.SINGULAR


def test_a_search_finds_the_steps_from_the_nearest_source():
    graph = sp.random_array((300, 300), density=0.004, rng=np.random.default_rng(0))
    graph, sources = sp.csr_array(graph + graph.T), np.array([7, 250, 3])
    order, steps = _graph.search(graph, sources)
    expected = csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True)
    assert np.isinf(expected).any()
    assert steps.tolist() == np.nan_to_num(expected, posinf=-1).tolist()
    assert order[:3].tolist() == [7, 250, 3]
    assert steps[order].tolist() == sorted(steps[steps >= 0])


def test_a_large_system_is_ordered_by_nested_dissection(monkeypatch):
    line = sp.diags_array([-1.0, 2.0, -0.5], offsets=[-1, 0, 1], shape=(30, 30))
    matrix, x = sp.coo_array(sp.csr_array(sp.kronsum(line, line))), np.cos(np.arange(900))
    monkeypatch.setattr(_superlu, "_DISSECTED", 100)
    factors = _superlu._factor(HostMatrix(matrix.data, matrix.row, matrix.col, matrix.shape))
    np.testing.assert_allclose(factors.solve(matrix @ x, False), x, atol=1e-12)
    np.testing.assert_allclose(factors.solve(matrix.T @ x, True), x, atol=1e-12)
    assert factors.transposed.L.nnz < 900 * 30 / 2  # which the band alone would hold twice
