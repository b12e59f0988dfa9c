"""The chemokine models, against a closed form and an independent integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import difphys as dp
from difphys.applications import chemokine
from difphys.applications.chemokine._pixels import ranges, screen

TRUTH = {"diffusivity": 85.0, "production": 0.24, "binding": 0.21, "background": 0.013}
TRUTH |= {"noise": 0.05, "decay": 0.01}
RATES = {"binding_rate": 0.2, "unbinding_rate": 0.1}


def straight_vessel(x, edge, width):
    """The steady u for sources on `x < edge`, in a field with no flux."""
    length = np.sqrt(TRUTH["diffusivity"])
    inside = 1 - np.sinh((width - edge) / length) * np.cosh(x / length) / np.sinh(width / length)
    outside = np.sinh(edge / length) * np.cosh((width - x) / length) / np.sinh(width / length)
    return TRUTH["production"] * np.where(x < edge, inside, outside)


def test_the_image_converges_to_the_closed_form_at_second_order():
    sources = np.tile(np.arange(12) < 3, (2, 1))
    u = straight_vessel((np.arange(12_000) + 0.5) * 0.003, 9, 36).reshape(12, -1)
    exact = TRUTH["background"] + TRUTH["binding"] * (u / (1 + u)).mean(axis=1)
    errors = []
    for cell_size, turn in ((3.0, np.asarray), (1.5, np.transpose)):
        tissue = chemokine.Tissue(turn(sources), 3.0, cell_size)
        image = turn(chemokine.intensity(chemokine.steady(tissue)(TRUTH), TRUTH, tissue))
        errors.append(np.abs(image / exact - 1).max())
    assert errors[1] < 2e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.25)


def test_a_mesh_need_not_line_up_with_the_pixels():
    sources = np.random.default_rng(0).random((7, 11))
    tissue = chemokine.Tissue(sources, 2.0, 3.1, stride=2)
    y, x = np.meshgrid(*map(np.linspace, (0, 0), (14, 22), np.add(tissue.cells, 1)), indexing="ij")
    rows, columns = 2 * np.indices(sources.shape) + 1
    plane = (1 + 3 * x - y).ravel()
    assert tissue.load @ plane == pytest.approx(4 * np.sum(sources * (1 + 3 * columns - rows)))
    assert np.allclose(tissue.pixel_means(plane), (1 + 3 * columns - rows)[::2, ::2])


@pytest.fixture(scope="module")
def tissue():
    return chemokine.Tissue(chemokine.vessel((20, 24), 4.0), 4.0, 19.0)


def test_the_time_dependent_model_tends_to_the_steady_one(tissue):
    last = chemokine.evolution(tissue, 200.0, 40, save="last", **RATES)(TRUTH)
    u = chemokine.steady(tissue)(TRUTH)
    assert np.allclose(last["free"], u, rtol=1e-8, atol=0)
    assert np.allclose(last["sugar"], TRUTH["binding"] / (1 + u))
    assert np.allclose(*(chemokine.intensity(x, TRUTH, tissue) for x in (last, u)))


@pytest.mark.slow
def test_after_a_stimulus_it_follows_the_papers_equations(tissue):
    """Equation 29 as it stands, with the free chemokine in units of concentration."""
    k_on, k_off, decay = *RATES.values(), TRUTH["decay"]
    laplace = -np.asarray(tissue.stiffness.to_dense() / tissue.mass[:, None])
    supply = TRUTH["production"] * decay * k_off / k_on * np.asarray(tissue.load / tissue.mass)

    def rates(t, y):
        u, s, c = y.reshape(3, -1)
        bound = k_on * u * s - k_off * c
        free = TRUTH["diffusivity"] * decay * laplace @ u + 2 * supply - bound - decay * u
        return np.concatenate([free, -bound, bound])

    u = np.asarray(chemokine.steady(tissue)(TRUTH))
    start = np.concatenate([u * k_off / k_on, 0.21 / (1 + u), 0.21 * u / (1 + u)])
    exact = solve_ivp(rates, (0, 100), start, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
    model = chemokine.evolution(tissue, 2.0, 50, stimulus=2, time_stepping="midpoint", **RATES)
    assert np.allclose(model(TRUTH)["complex"][-1], exact.reshape(3, -1)[2], rtol=1e-4, atol=0)


def noisy(scale=1000.0):
    return scale * np.random.default_rng(0).lognormal(0, 0.2, (20, 20))


SOURCES = np.eye(20, dtype=bool)


def test_pixels_that_the_noise_cannot_describe_are_counted():
    image = noisy()
    image[0, :3], image[1, :2], image[2, :4], image[3, 0] = 0, -5, 9000, np.nan
    pixels = screen(image, SOURCES)
    assert pixels.excluded == {"zero": 3, "negative": 2, "saturated": 4, "not_finite": 1}
    assert pixels.used.sum() == 390


@pytest.mark.parametrize(
    ("top", "dtype", "count"),
    [(255, "u1", 1), (4095, "u2", 1), (65535, "u2", 1), (32767, "i2", 1), (4000, "u2", 0)],
)
def test_a_cameras_limit_is_saturation(top, dtype, count):
    image = noisy(100).astype(dtype)
    image[0, 0] = top
    assert screen(image, SOURCES).excluded["saturated"] == count


def test_rows_that_are_all_alike_are_not_saturated():
    image = np.tile(np.linspace(1, 2, 20), (20, 1))
    assert screen(image, SOURCES).excluded["saturated"] == 0
    assert screen(image, SOURCES, saturation=1.9).excluded["saturated"] == 40


def test_ranges_follow_the_units():
    one, other = (ranges(screen(noisy(s), SOURCES), p) for s, p in ((1, 1.0), (1e6, 3.0)))
    factors = {"diffusivity": 9, "production": 1, "binding": 1e6, "background": 1e6, "noise": 1}
    for a, b in zip([*one[0], *one[1]], [*other[0], *other[1]], strict=True):
        assert b == pytest.approx({name: a[name] * factors[name] for name in a})


@pytest.mark.parametrize(
    ("image", "sources", "size", "message"),
    [
        (noisy(), 0 * SOURCES, 1, "mask is empty"),
        (noisy(), SOURCES[1:], 1, "shape 19 x 20, but the image has 20 x 20"),
        (noisy(), SOURCES, None, "pixel size"),
        (noisy(), SOURCES, np.nan, "pixel size"),
        (noisy(), 255 * SOURCES, 1, "fractions"),
        (noisy(), SOURCES | True, 1, "every pixel"),
        (-noisy(), SOURCES, 1, "0 usable pixels"),
        (np.ones((20, 20)), SOURCES, 1, "same value"),
        (noisy()[None], SOURCES, 1, "2D"),
    ],
)
def test_bad_input_is_explained(image, sources, size, message):
    with pytest.raises(dp.InputError, match=message):
        chemokine.fit(image, sources, size)
