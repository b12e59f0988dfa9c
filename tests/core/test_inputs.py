"""Arrays keep the meaning that they had when they were handed in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import difphys as dp
from difphys import fem, linalg

t = np.linspace(0, 1, 8)
LINE = dp.Explicit(lambda m: m[0] + m[1] * t)
DATA = 2 + 3 * t + np.sin(50 * t) / 10
GAPS = np.isin(np.arange(8), [1, 6])


def whole(u, m):
    return u


def aligned(values):
    """JAX shares the memory of such an array, if it is allowed to."""
    room = np.zeros(values.size + 8)
    first = -room.ctypes.data % 64 // 8
    room[first : first + values.size] = values.ravel()
    return room[first : first + values.size].reshape(values.shape)


@pytest.mark.parametrize(
    "build",
    [
        lambda a: dp.LeastSquares(whole, a),
        lambda a: dp.LeastSquares(whole, DATA, a),
        lambda a: dp.LeastSquares(whole, DATA, weight=a),
        lambda a: dp.GaussianLikelihood(whole, a),
        lambda a: dp.Tikhonov(1.0, center=a),
        lambda a: dp.Steady(jnp.subtract, a),
        lambda a: dp.Explicit(jnp.add, args=a),
        lambda a: dp.Problem(LINE, whole, bounds=(a, None)),
        lambda a: linalg.SparseMatrix(linalg.SparseMatrix.from_scipy(sp.eye(8)).pattern, a),
        fem.per_node,
    ],
)
def test_a_later_write_does_not_reach_what_was_built(build):
    array = aligned(1 + t)
    built = build(array)
    array[:] = -7
    leaves = [leaf for leaf in jax.tree.leaves(built) if np.shape(leaf) == (8,)]
    assert any(np.array_equal(leaf, 1 + t) for leaf in leaves)


@pytest.mark.parametrize(
    "data", [np.where(GAPS, np.nan, DATA), np.ma.array(np.where(GAPS, -999, DATA), mask=GAPS)]
)
def test_missing_values_are_left_out_and_counted(data):
    noise = np.where(GAPS, np.nan, 0.1)
    result = dp.minimize(dp.Problem(LINE, dp.LeastSquares(whole, data, noise)), np.zeros(2))
    np.testing.assert_allclose(result.params[::-1], np.polyfit(t[~GAPS], DATA[~GAPS], 1))
    assert result.converged
    assert result.num_missing == 2
    assert "2 missing values" in result.message


@pytest.mark.parametrize("kind", [dp.GaussianLikelihood, dp.LogNormalLikelihood])
def test_a_likelihood_leaves_them_out_too(kind):
    gappy, u = kind(whole, np.ma.array(DATA, mask=GAPS)), 2 + 3 * t
    assert gappy(u, None) == pytest.approx(kind(whole, DATA[~GAPS])(u[~GAPS], None))
    assert gappy.num_missing == 2


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: dp.LeastSquares(whole, np.nan * t), "no data left"),
        (lambda: dp.GaussianLikelihood(whole, np.ma.masked_all(3)), "no data left"),
        (lambda: dp.LeastSquares(whole, np.array([1, np.inf])), "infinity"),
        (lambda: dp.LeastSquares(whole, np.array([1, np.nan]), weight=np.eye(2) + 1), "mixes"),
        (lambda: dp.LeastSquares(whole, t, weight=np.ones((1, 8)))(t, None), r"\(1, 8\)"),
        (lambda: dp.LeastSquares(whole, t, weight=np.ones((8, 1)))(t, None), r"\(8, 1\)"),
        (lambda: dp.LeastSquares(whole, t, weight=t - 0.5), "negative"),
        (lambda: dp.Tikhonov(1.0, weight=np.ones((1, 8)))(t), r"\(1, 8\)"),
        (lambda: dp.minimize(dp.Problem(LINE, whole), np.ma.masked_all(2)), "NaN"),
        (lambda: dp.LeastSquares(whole, t)(1j * t, None), "complex, and the other real"),
        (lambda: dp.GaussianLikelihood(whole, 1j * t), "real and imaginary"),
        (lambda: LINE(np.array([1j, 1])), "real arrays"),
    ],
)
def test_what_has_no_clear_meaning_is_refused(build, words):
    with pytest.raises(dp.InputError, match=words):
        build()


@pytest.mark.parametrize("modulus", [200 * 10**9, np.int64(200 * 10**9), np.array([200 * 10**9])])
def test_large_integers_do_not_wrap(modulus):
    with jax.enable_x64(False):
        assert np.allclose(dp.Explicit(lambda m: m)(modulus), 2e11)
        assert np.allclose(dp.Explicit(jnp.multiply, args=modulus)(1.0), 2e11)
        assert np.allclose(dp.LeastSquares(whole, modulus).data, 2e11)


@pytest.mark.parametrize("value", [1e40, 1e-50])
def test_a_number_beyond_single_precision_is_refused(value):
    with jax.enable_x64(False), pytest.raises(dp.InputError, match='precision="double"'):
        dp.LeastSquares(whole, np.full(3, value))


@pytest.mark.parametrize("marks", [{"b": 0.5}, {"b": 0}, ["b"], "b"])
def test_values_and_names_are_no_marks(marks):
    with pytest.raises(dp.InputError, match="True or False"):
        dp.Problem(dp.Explicit(lambda m: m["b"]), lambda u, m: u, fixed=marks)


def test_a_weight_may_be_missing_where_its_datum_is():
    data = np.array([1, np.nan, 4])
    loss = dp.LeastSquares(lambda u, m: u, data, weight=1 / data**2)
    assert loss(np.full(3, 2.0), None) == pytest.approx((1 + 0.25) / 2)


def test_derivatives_check_where_a_parameter_of_a_small_unit_is_zero():
    times = np.linspace(0, 5e-9, 12)
    model = dp.Explicit(lambda m: jnp.exp(-(times - m["delay"]) / m["life"]))
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, 3 * np.exp(-1e9 * times)))
    assert dp.check(problem, {"life": 2e-9, "delay": 0.0}).passed
