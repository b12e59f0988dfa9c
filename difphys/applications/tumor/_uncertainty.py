"""What follows from the fitted parameters, and its uncertainty by the Laplace approximation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.applications.tumor._case import Case
from difphys.applications.tumor._outlines import Level, Params, advance, infiltration_length, logit
from difphys.applications.tumor._settings import INFILTRATED, Settings
from difphys.base import kernel
from difphys.inference import laplace

_LEAST_ERROR = 0.5  # mm; no outline is drawn better than to half a voxel


def ages_per_day(m: Params, settings: Settings) -> Array | float:
    """1 / T, or 0 without a time scale."""
    if settings.interval:
        return m["interval"] / settings.interval
    return 1 / settings.age if settings.age else 0.0


def rates(m: Params, settings: Settings) -> Params:
    """One scan gives only products with the age T. Lengths are in mm, and times in days."""
    values = {
        "infiltration_length": infiltration_length(m),
        "diffusivity_times_age": m["spread"],
        "growth_rate_times_age": m["growth"],
        "gray_ratio": m["gray_ratio"],
    }
    if settings.interval or settings.age:
        pace = ages_per_day(m, settings)
        values |= {"diffusivity": m["spread"] * pace, "growth_rate": m["growth"] * pace}
        values["front_speed"] = 2 * (m["spread"] * m["growth"]) ** 0.5 * pace
        values |= {"age": 1 / pace} if settings.interval else {}
    return values


@kernel
def densities(m: Params, level: Level, settings: Settings, ahead: int) -> Array:
    """At each scan, and after a forecast of `ahead` time steps if that is not 0."""
    scans = level.model(m)[1:]
    if not ahead:
        return scans
    dt = (settings.forecast or 0) * ages_per_day(m, settings) / ahead
    last = jax.lax.fori_loop(0, ahead, lambda _, c: advance(c, m, level.brain, dt), scans[-1])
    return jnp.concatenate([scans, last[None]])


def deviations(
    case: Case,
    level: Level,
    params: Params,
    settings: Settings,
    ahead: int,
    error: float,
    foci: np.ndarray,
) -> dict:
    """Standard deviations of the `rates`, the seeds' `centers`, the foci's `origins`, the `logits`
    of the densities, and the logarithms of the `volumes` of the whole, the core and the
    infiltration. They include those of the thresholds, which the fit holds fixed."""
    params = params | {"shifts": np.zeros(2, np.float32)}
    posterior = laplace(level.problem(params, max(error, _LEAST_ERROR)), params)
    members = (foci == np.unique(foci)[:, None]).astype(np.float32)
    turn = (case.window.affine[:-1, :-1] / case.window.spacing).astype(np.float32)
    faint = np.float32(min(INFILTRATED, settings.edema_threshold / 2))

    def derived(m: Params) -> dict:
        c = densities(m, level, settings, ahead)
        centers = jnp.matmul(m["centers"], turn.T, precision="highest")
        whole, core = level.memberships(c, m).reshape(len(c), 2, -1).sum(axis=-1).T
        reached = level.brain.inside * jax.nn.sigmoid((logit(c) - logit(faint)) / level.softness)
        beyond = jnp.abs(reached.reshape(len(c), -1).sum(axis=-1) - whole)
        shares = members * m["weights"]
        moments = jnp.matmul(shares, centers, precision="highest")
        return {
            "rates": rates(m, settings),
            "centers": centers,
            "origins": moments / shares.sum(axis=1, keepdims=True),
            "logits": logit(c),
            "volumes": jnp.log(1 + jnp.stack([whole, core, beyond], axis=1)),
        }

    return jax.tree.map(np.asarray, posterior.std_of(derived))
