"""The Laplace posterior beside NUTS, on the benchmark of Aristoff and Bangerth (2023).

The benchmark's density is one in theta. In m = log(theta) it gains the factor theta, which moves
the prior's center from 0 to 4.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from difphys import fem
from experiments._common import arguments, data_file, needs_extra, record

with needs_extra("bench"):
    import blackjax

PRIOR_STD = 2.0


def load(name):
    return np.loadtxt(data_file(f"poisson-benchmark/{name}.txt"))


def form(u, v, m):
    return jnp.exp(m) * u.grad @ v.grad - 10 * v.value


def residual(u, m, args):
    space, walls = args
    return walls.residual(lambda u: space.residual(form, u, fem.per_region(m)), u)


def benchmark():
    mesh = fem.rectangle(32, 32, element="quad")
    mesh = mesh.with_regions(np.floor(8 * mesh.centers) @ [1, 8])
    ticks = np.arange(1, 14) / 14
    probe = fem.Probe(mesh, np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1))
    args = fem.Space(mesh), fem.Dirichlet(mesh)
    model = dp.Steady(residual, np.zeros(mesh.num_nodes), args=args)
    loss = dp.LeastSquares(lambda u, m, p: p(u).ravel(), load("measurements"), 0.05, args=probe)
    return dp.Problem(model, loss, dp.Tikhonov(PRIOR_STD**-2, center=PRIOR_STD**2))


def largest_errors(problem):
    """Against the published log-likelihoods and log-priors, relative to them."""
    likelihood, prior = [], []
    for case in range(7):
        m = np.log(load(f"input.{case}"))
        likelihood.append(-problem.loss(problem.model(m), m) / load(f"output.{case}.loglikelihood"))
        expected = load(f"output.{case}.logprior")
        prior.append((-dp.Tikhonov(PRIOR_STD**-2)(m) - expected) / (expected or 1))
    return {"likelihood": np.abs(np.array(likelihood) - 1).max(), "prior": np.abs(prior).max()}


def nuts(posterior, warmup, draws, depth):
    """One chain. The Laplace covariance is its metric, and the warm-up tunes the step size."""
    kernel, metric = blackjax.nuts.build_kernel(), jnp.asarray(posterior.covariance())
    begin, update, final = blackjax.adaptation.step_size.dual_averaging_adaptation(0.8)

    def step(carry, inputs):
        (state, tuning), (key, warming) = carry, inputs
        size = jnp.where(warming, jnp.exp(tuning.log_step_size), final(tuning))
        state, info = kernel(key, state, posterior.log_density, size, metric, depth)
        tuning = jax.lax.cond(warming, lambda: update(tuning, info.acceptance_rate), lambda: tuning)
        return (state, tuning), (state.position, info.is_divergent)

    start = blackjax.nuts.init(posterior.mean, posterior.log_density), begin(0.05)
    inputs = jax.random.split(jax.random.key(0), warmup + draws), np.arange(warmup + draws) < warmup
    positions, divergent = jax.lax.scan(step, start, inputs)[1]
    return np.asarray(positions[warmup:]), int(divergent[warmup:].sum())


def draw(mean, std, chain, out):
    figure = Figure(figsize=(10, 4), layout="constrained")
    pairs = {"Mean": (chain.mean(0), mean), "Standard deviation": (chain.std(0), std)}
    for axes, (name, (x, y)) in zip(figure.subplots(1, 2), pairs.items(), strict=True):
        axes.plot(x, y, "o", ms=4)
        axes.axline((x.mean(), x.mean()), slope=1, color="gray")
        axes.set(title=f"{name} of log(theta)", xlabel="NUTS", ylabel="Laplace")
    figure.savefig(out / "laplace-and-nuts.png", dpi=110)


def main():
    options = arguments(__doc__, lambda p: p.add_argument("--draws", type=int, default=500))
    problem = benchmark()
    results = {"relative_errors": largest_errors(problem)}
    result = dp.minimize(problem, np.zeros(64), dp.GaussNewton(min_decrease=1e-8))
    posterior = dp.laplace(problem, result.params)
    chain, divergent = nuts(posterior, *((5, 10, 2) if options.quick else (100, options.draws, 6)))
    mean, std = np.asarray(posterior.mean), np.asarray(posterior.std)
    percentiles = [0, 50, 100]
    results |= {
        "std_ratio_min_median_max": np.percentile(std / chain.std(0), percentiles).tolist(),
        "mean_gap_in_std_min_median_max": np.percentile(
            np.abs(mean - chain.mean(0)) / chain.std(0), percentiles
        ).tolist(),
        "effective_draws_min_median_max": np.percentile(
            blackjax.diagnostics.effective_sample_size(chain[None]), percentiles
        ).tolist(),
        "divergent": divergent,
    }
    print(results)
    draw(mean, std, chain, options.out)
    record(options, results)


if __name__ == "__main__":
    main()
