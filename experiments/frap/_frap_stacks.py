"""Stacks with known answers, made without difphys: from closed forms, and by explicit steps."""

import numpy as np
from scipy import special, stats

PIXEL = 0.25  # micrometers


def _radii(size, refine=1):
    x = (np.arange(size * refine) + 0.5) / refine - size / 2
    return PIXEL * np.hypot(x[:, None] + 0.02 * size, x - 0.03 * size)


def _binned(image, factor):
    size = len(image) // factor
    return image.reshape(size, factor, size, factor).mean(axis=(1, 3))


def loss(shape, radii, radius, spread):
    """The bleached part in an infinite plane, after diffusion with a variance of `spread`."""
    if shape == "gaussian":
        variance = radius**2 / 4 + spread
        return radius**2 / 4 / variance * np.exp(-(radii**2) / (2 * variance))
    if spread == 0:
        return 1.0 * (radii < radius)
    table = np.linspace(0, radii.max(), 2000)
    return np.interp(radii, table, stats.ncx2.cdf(radius**2 / spread, 2, table**2 / spread))


def closed_form(shape, size=128, frames=30, dt=0.5, diffusivity=2.0, mobile=0.8, delay=0.0):
    """Concentrations after a bleach of depth 0.7, and its radius: a disc's, or where a Gaussian
    has fallen to 1/e^2."""
    refine = 4 if size <= 256 else 1
    radius, radii = PIXEL * size / (6 if shape == "gaussian" else 8), _radii(size, refine)
    fixed = (1 - mobile) * loss(shape, radii, radius, 0)
    spreads = 2 * diffusivity * (delay + dt * np.arange(frames))
    parts = (fixed + mobile * loss(shape, radii, radius, spread) for spread in spreads)
    return np.stack([np.float32(1 - 0.7 * _binned(part, refine)) for part in parts]), radius


def photographed(concentrations, seed, photons=200, fading=0.1):
    """One frame before the bleach and then these, under uneven light that fades."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in concentrations.shape[1:]), indexing="ij")
    light = np.exp(-0.25 * ((x - 0.3) ** 2 + (y + 0.2) ** 2)) * (1 + 0.1 * x)
    light *= photons / light.mean()
    gains = (1 - fading) ** np.linspace(0, 1, len(concentrations) + 1)
    random = np.random.default_rng(seed)
    stack = np.empty((len(gains), *light.shape), np.uint16)
    for frame, gain, concentration in zip(stack, gains, [1, *concentrations], strict=True):
        frame[:] = random.poisson(gain * light * concentration)
    return stack


def stepped(diffusivity, initial, spacing, dt, frames):
    """Explicit finite differences with no flux through the edge. Diffusivity 0 is a wall."""
    steps = int(np.ceil(dt * diffusivity.max() * 2.5 * initial.ndim / spacing**2))
    rates = []
    for axis in range(initial.ndim):
        low, high = np.delete(diffusivity, -1, axis), np.delete(diffusivity, 0, axis)
        harmonic = 2 * low * high / np.maximum(low + high, 1e-30)
        rates.append((harmonic * dt / steps / spacing**2).astype(np.float32))
    u, result = initial.astype(np.float32), []
    for _ in range(frames):
        result.append(u.copy())
        for _ in range(steps):
            fluxes = [rate * np.diff(u, axis=axis) for axis, rate in enumerate(rates)]
            for axis, flux in enumerate(fluxes):
                u[(slice(None),) * axis + (slice(-1),)] += flux
                u[(slice(None),) * axis + (slice(1, None),)] -= flux
    return np.stack(result)


def with_inclusion(contrast, size=256, frames=30, bleach="disc", outside=2.0):
    """Concentrations around a slow disc, from a grid twice as fine and half as wide again.

    Also returns the inclusion and the bleached area.
    """
    wide, width = 3 * size // 2, PIXEL * size
    y, x = (np.mgrid[: 2 * wide, : 2 * wide] + 0.5 - wide) * PIXEL / 2 / width
    inclusion = np.hypot(x - 0.07, y + 0.04) < 0.09
    lost = {
        "disc": special.expit((0.25 - np.hypot(x, y)) / 0.004),
        "gaussian": np.exp(-(x**2 + y**2) / (2 * 0.16**2)),
        "stripes": 0.5 + 0.5 * np.cos(2 * np.pi * x / 0.4),
    }[bleach]
    diffusivity = np.where(inclusion, outside / contrast, outside)
    fine = stepped(diffusivity, 1 - 0.7 * lost, PIXEL / 2, map_interval(size), frames)
    crop = (slice(size // 4, size // 4 + size),) * 2
    seen = np.stack([_binned(frame, 2)[crop] for frame in fine])
    return seen, _binned(inclusion, 2)[crop] > 0.5, _binned(lost, 2)[crop] > 0.5


def map_interval(size):
    return (size / 256) ** 2


def with_noise(concentrations, seed, noise=0.02):
    """One frame before the bleach and then these, in counts of 1,000 for the unbleached sample."""
    clean = np.concatenate([np.ones_like(concentrations[:1]), concentrations])
    noisy = clean + np.random.default_rng(seed).normal(0, noise, clean.shape)
    return np.round(1000 * noisy).astype(np.uint16)


def with_binding(diffusivity, k_on, k_off, times, size=64):
    """Concentrations after a disc is bleached, from the matrix exponential of each Fourier mode on
    a periodic field four times as wide."""
    wide = 4 * size
    lost = 0.7 * _binned(loss("disc", _radii(wide, 2), PIXEL * size / 8, 0), 2)
    lost = np.roll(lost, (round(0.02 * wide), -round(0.03 * wide)), (0, 1))
    k = 2 * np.pi * np.fft.fftfreq(wide, PIXEL)
    rates, index = np.unique(diffusivity * (k[:, None] ** 2 + k**2), return_inverse=True)
    matrices = np.array([[[-rate - k_on, k_off], [k_on, -k_off]] for rate in rates])
    values, vectors = np.linalg.eig(matrices)
    weights = vectors.sum(axis=1) * (np.linalg.inv(vectors) @ [k_off, k_on]) / (k_on + k_off)
    left = (np.sum(weights * np.exp(values * t), axis=1)[index].reshape(lost.shape) for t in times)
    crop = (slice((wide - size) // 2, (wide + size) // 2),) * 2
    return np.stack([1 - np.fft.ifft2(np.fft.fft2(lost) * part).real[crop] for part in left])


def confocal(concentrations, seed, photons=5, saturated=0.01, before=10):
    """A nucleus in 8 bits, with the gain at which this part of its samples is 255."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in concentrations.shape[1:]), indexing="ij")
    inside, random = np.hypot(x / 0.95, y / 0.85) < 1, np.random.default_rng(seed)
    clean = np.concatenate([np.ones((before, *x.shape)), concentrations]) * inside * photons
    # A photomultiplier amplifies each photon by a random factor.
    signal = random.gamma(8 * random.poisson(clean), 1 / 8)
    gain = 255 / np.quantile(signal[:, inside], 1 - saturated)
    return np.uint8(np.rint(gain * signal).clip(0, 255))


def in_nucleus(frames=390, size=96, diffusivity=1.5, dt=0.05):
    """Concentrations in the nucleus of `confocal`, which nothing leaves."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
    inside = np.hypot(x / 0.95, y / 0.85) < 1
    initial = 1 - 0.8 * special.expit((0.25 - np.hypot(x - 0.2, y + 0.1)) / 0.02)
    return stepped(diffusivity * inside, initial, PIXEL, dt, frames)
