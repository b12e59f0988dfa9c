import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from difphys import InputError
from difphys import grid as dg

GRIDS = [dg.Grid((8, 9), (0.5, 2.0)), dg.Grid((7, 8, 6), (1.0, 0.3, 1.7))]
MODES = {"periodic": "wrap", "clamp": "nearest", "zero": "constant"}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def plane_wave(grid):
    k = 2 * np.pi * np.array([2, -3, 1][: grid.dim]) / grid.lengths
    return k, np.tensordot(k, grid.coordinates(), 1) + 0.4


def test_equal_grids_share_a_compilation():
    traces = []
    volume = jax.jit(lambda grid: traces.append(grid) or grid.cell_volume)
    assert volume(dg.Grid([4, 6], 0.5)) == volume(dg.Grid.box((4, 6), (2, 3))) == 0.25
    assert len(traces) == 1
    assert dg.Grid((4, 6)).with_shape((2, 2)).spacing == (2, 3)


def test_fft_size_is_the_next_smooth_number():
    assert [dg.fft_size(n) for n in (1, 7, 181, 217, 300)] == [1, 8, 192, 225, 300]
    assert dg.fft_size(217, multiple_of=4) == 240


@pytest.mark.parametrize("grid", GRIDS)
def test_spectral_operators_are_exact_on_a_plane_wave(grid):
    k, phase = plane_wave(grid)
    wave, slope = np.sin(phase), np.multiply.outer(k, np.cos(phase))
    sigma = np.array([0.3, 0.8, 0.5][: grid.dim])

    @jax.jit
    def errors(wave):
        return (
            dg.gradient(grid, wave) - slope,
            dg.divergence(grid, slope) + k @ k * wave,
            dg.laplacian(grid, slope) + k @ k * slope,
            dg.smooth(grid, wave, sigma) - np.exp(-0.5 * k**2 @ sigma**2) * wave,
            dg.fourier_multiply(grid, wave, lambda k: jnp.exp(1j * k[0])) - np.sin(phase + k[0]),
        )

    for error in errors(wave):
        assert_allclose(error, 0, atol=1e-11)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("order", [None, 2, 4])
def test_divergence_is_minus_the_transpose_of_the_gradient(grid, order):
    f, v = noise(*grid.shape), noise(grid.dim, *grid.shape, seed=1)

    def gradient(f):
        return dg.central_gradient(grid, f, order) if order else dg.gradient(grid, f)

    @jax.jit
    def both(f, v):
        slope, pull = jax.vjp(gradient, f)
        div = dg.central_divergence(grid, v, order) if order else dg.divergence(grid, v)
        return slope, div, pull(v)[0]

    slope, div, pulled = both(f, v)
    assert np.vdot(slope, v) == pytest.approx(-np.vdot(f, div))
    assert_allclose(pulled, -div, atol=1e-12)


@pytest.mark.parametrize("order", [2, 4])
def test_central_differences_converge_at_their_order(order):
    def error(n):
        grid = dg.Grid.box((n, n + n // 2), (1.0, 3.0))
        k, phase = plane_wave(grid)
        slope = jax.jit(dg.central_gradient, static_argnums=2)(grid, np.sin(phase), order)
        return np.abs(slope - np.multiply.outer(k, np.cos(phase))).max()

    assert np.log2(error(32) / error(64)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("grid", GRIDS)
def test_leray_projects_orthogonally_and_removes_gradients(grid):
    v = noise(grid.dim, *grid.shape)
    leray = jax.jit(dg.leray)
    free = np.asarray(leray(grid, v))
    assert_allclose(jax.jit(dg.divergence)(grid, free), 0, atol=1e-12)
    assert np.vdot(free, v - free) == pytest.approx(0, abs=1e-10)
    assert_allclose(leray(grid, free + jax.jit(dg.gradient)(grid, v[0]) + 1), free + 1, atol=1e-12)


@pytest.mark.parametrize(
    ("one", "other"), [((4, 5), (8, 8)), ((6, 7, 4), (9, 4, 4)), ((4, 520), (5, 10))]
)
def test_restriction_and_prolongation_are_adjoint(one, other):
    f, g = noise(*one), noise(*other, seed=1)
    resample = jax.jit(dg.resample, static_argnums=1)
    assert np.mean(resample(f, other) * g) == pytest.approx(np.mean(f * resample(g, one)))


@pytest.mark.parametrize("fine", [(12, 15), (9, 600)])
def test_prolongation_interpolates_and_restriction_does_not_alias(fine):
    def sample(shape, nyquist, high):
        x, y = np.asarray(dg.Grid.box(shape).coordinates())
        return 1 + np.sin(x - 2 * y) + nyquist * np.cos(3 * x) + high * np.sin(4 * y)

    resample = jax.jit(dg.resample, static_argnums=1)
    assert_allclose(resample(sample((6, 5), 1, 0), fine), sample(fine, 1, 0), atol=1e-12)
    assert_allclose(resample(sample(fine, 1, 1), (6, 5)), sample((6, 5), 0.5, 0), atol=1e-12)


@pytest.mark.parametrize("boundary", MODES)
def test_window_means_match_scipy_and_transpose_exactly(boundary):
    grid, mode = GRIDS[1], MODES[boundary]
    f, g = noise(2, *grid.shape), noise(2, *grid.shape, seed=1)

    @jax.jit
    def means(f):
        box, pull = jax.vjp(lambda f: dg.box_mean(grid, f, (1, 0, 4), boundary), f)
        return box, pull(g)[0], dg.gaussian_mean(grid, f, (1.0, 0.6, 0.0), boundary)

    box, pulled, gaussian = means(f)
    assert_allclose(box, ndimage.uniform_filter(f, (1, 3, 1, 9), mode=mode), atol=1e-12)
    assert np.vdot(box, g) == pytest.approx(np.vdot(f, pulled))
    expected = ndimage.gaussian_filter(f, (0, 1, 2, 0), mode=mode, truncate=3)
    assert_allclose(gaussian, expected, atol=1e-12)


def test_local_operators_have_the_right_hessian():
    grid = dg.Grid((4, 5), (1.0, 0.5))

    def operator(f):
        return dg.central_gradient(grid, dg.box_mean(grid, f, 1, "zero"))

    matrix = np.reshape(jax.jit(jax.vmap(operator))(np.eye(20).reshape(20, 4, 5)), (20, -1))
    hessian = jax.jit(jax.hessian(lambda f: jnp.sum(operator(f) ** 2) / 2))(noise(4, 5))
    assert_allclose(hessian.reshape(20, 20), matrix @ matrix.T, atol=1e-12)


def test_single_precision_stays_single():
    grid = GRIDS[0]

    def everything(v):
        paths = dg.Characteristics(grid, v, np.float64(0.5))
        unary = (dg.gradient, dg.divergence, dg.laplacian, dg.leray, dg.central_gradient)
        maps = (dg.flow_by_steps, dg.flow_by_squaring, dg.flow_determinant, dg.jacobian_determinant)
        return [
            *(operator(grid, v) for operator in (*unary, *maps)),
            *(blur(grid, v, np.float64(1)) for blur in (dg.smooth, dg.box_mean, dg.gaussian_mean)),
            dg.fourier_multiply(grid, v, np.ones((8, 5))),
            dg.resample(v, (4, 600)),
            dg.solve_continuity(paths, v[0], 2, np.ones((3, 8, 9))),
            paths.stencil.transpose(v),
        ]

    results = jax.eval_shape(everything, jnp.zeros((2, *grid.shape), jnp.float32))
    assert {result.dtype.name for result in results} == {"float32"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dg.Grid((4,)), "2 or 3 axes"),
        (lambda: dg.Grid((4, 4), (1, 0)), "positive"),
        (lambda: dg.Grid((4, 4), (1, 1, 1)), "one finite number or 2"),
        (lambda: dg.gradient(GRIDS[0], noise(9, 8)), "does not end in"),
        (lambda: dg.divergence(GRIDS[0], noise(8, 9, 2)), "vector field"),
        (lambda: dg.central_gradient(GRIDS[0], noise(8, 9), 3), "order 2 or 4"),
        (lambda: dg.box_mean(GRIDS[0], noise(8, 9), 1.5), "whole number"),
        (lambda: dg.interpolate(noise(8, 9), noise(10, 2)), "first axis"),
        (lambda: dg.interpolate(noise(8, 9), noise(2, 4), 2), "order must be"),
        (lambda: dg.interpolate(noise(8, 9), noise(2, 4), 1, "wrap"), "boundary must be"),
        (lambda: dg.Image(noise(2, 2, 2, 2), np.eye(5)), "2 or 3 axes"),
        (lambda: dg.Image(noise(2, 2), np.eye(4)), "has shape"),
        (lambda: dg.Image(noise(2, 2), np.ones((3, 3))), "last row"),
        (lambda: dg.Image(noise(2, 2), np.diag([1, 0, 1])), "singular"),
        (lambda: dg.Image(1j * noise(2, 2), np.eye(3)), "real numbers"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
