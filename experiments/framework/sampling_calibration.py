"""Simulation-based calibration of `sample` (Talts et al. 2018), and of its Monte Carlo errors.

The amplitude and the rate of a decay are drawn from log-normal priors, and estimated from six noisy
values. Under the true posterior, the truth's rank among the draws is uniform. Each chain's moments
are also set beside quadrature, in units of the errors that it reports.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from matplotlib.figure import Figure

import difphys as dp
from experiments._common import arguments, record

TIMES, NOISE, SPREAD = np.linspace(0, 2, 6), 0.3, 0.7
NAMES = "amplitude", "rate", "misfit"
DRAWS, THINNING, BINS = 400, 10, 8


def decay(m):
    return m[0] * jnp.exp(-m[1] * TIMES)


def observe(u, m):
    return u


def log_normal(m):
    return jnp.sum(jnp.log(m) ** 2 / (2 * SPREAD**2) + jnp.log(m))


def misfit(m, data):
    return np.sum((m[..., :1] * np.exp(-m[..., 1:] * TIMES) - data) ** 2, axis=-1) / (2 * NOISE**2)


def by_quadrature(data):
    """The mean and the standard deviation, and the grid in the logarithms that gives them."""
    logarithms = np.stack(np.meshgrid(*[np.linspace(-6, 6, 241) * SPREAD] * 2), -1).reshape(-1, 2)
    m = np.exp(logarithms)
    weights = scipy.special.softmax(-misfit(m, data) - np.sum(logarithms**2, 1) / (2 * SPREAD**2))
    mean = weights @ m
    return mean, np.sqrt(weights @ (m - mean) ** 2), (m, weights)


def gap_of_independent_draws(std, m, weights, random):
    """Of their standard deviation, in units of its estimated error: what no chain can improve."""
    draws = random.choice(m, DRAWS, p=weights)
    squares = (draws - draws.mean(axis=0)) ** 2
    error = squares.std(axis=0, ddof=1) / np.sqrt(DRAWS) / (2 * draws.std(axis=0))
    return (draws.std(axis=0, ddof=1) - std) / error


def ranks(truth, draws, data):
    """Among so few draws that they are as good as independent."""
    draws = np.reshape(draws, (-1, 2))[THINNING::THINNING]
    return [*np.sum(draws < truth, axis=0), np.sum(misfit(draws, data) < misfit(truth, data))]


def trial(seed, model):
    random, key = np.random.default_rng(seed), jax.random.key(seed)
    truth = np.exp(SPREAD * random.standard_normal(2))
    data = truth[0] * np.exp(-truth[1] * TIMES) + NOISE * random.standard_normal(len(TIMES))
    problem = dp.Problem(model, dp.LeastSquares(observe, data, NOISE), log_normal, positive=True)
    with warnings.catch_warnings(action="ignore", category=dp.ConvergenceWarning):
        chain = dp.sample(problem, dp.minimize(problem, np.ones(2)).params, key, DRAWS)
    mean, std, grid = by_quadrature(data)
    return {
        "converged": chain.converged,
        "sample": ranks(truth, chain.draws, data),
        "laplace": ranks(truth, chain.laplace.sample(key, DRAWS), data),
        "mean": (chain.mean - mean) / chain.mcse,
        "std": (chain.std - std) / chain.mcse_std,
        "std_of_independent_draws": gap_of_independent_draws(std, *grid, random),
    }


def main():
    options = arguments(__doc__, lambda p: p.add_argument("--trials", type=int, default=150))
    model = dp.Explicit(decay)
    trials = [trial(seed, model) for seed in range(8 if options.quick else options.trials)]
    found = {name: np.array([each[name] for each in trials]) for name in trials[0]}
    results = {"trials": len(trials), "converged": int(found["converged"].sum())}
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    for row, method in zip(figure.subplots(2, 3, sharey=True), ("sample", "laplace"), strict=True):
        results[f"p_values_of_{method}"] = values = {}
        for axes, name, column in zip(row, NAMES, found[method].T, strict=True):
            counts = axes.hist(column, BINS, range=(-0.5, DRAWS // THINNING - 0.5))[0]
            values[name] = scipy.stats.chisquare(counts).pvalue
            axes.set_title(f"{method}: rank of the {name}", fontsize=10)
    for moment in ("mean", "std", "std_of_independent_draws"):
        results[f"gap_of_{moment}_in_errors"] = {
            "average": found[moment].mean(axis=0).tolist(),
            "rms": np.sqrt(np.mean(found[moment] ** 2, axis=0)).tolist(),
        }
    print(results)
    figure.savefig(options.out / "ranks.png", dpi=110)
    record(options, results)


if __name__ == "__main__":
    main()
