"""Diffusion with no flux through the boundary, as an `Evolution` over a `Schedule`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import fem
from difphys._errors import InputError
from difphys.applications.frap._schedule import Schedule, TimeStepping, frame_times, make_schedule
from difphys.core._evolution import Evolution
from difphys.linalg import LinearSolver


class Diffusion(NamedTuple):
    space: fem.Space
    schedule: Schedule
    coefficients: Callable[[Array], Array]  # from the parameters to one entry per region


def _form(x: fem.Field, v: fem.Field, w: fem.Field, diffusivity: Array) -> Array:
    flux = diffusivity * x.grad if diffusivity.ndim == 0 else (diffusivity * x.grad).sum(axis=1)
    return (x.value - w.value) * v.value + (flux * v.grad).sum()


def weak_step(x: Array, w: Array, params: Array, diffusion: Diffusion) -> Array:
    """`(M + shift K) x - M w`."""
    scaled = diffusion.schedule.shift * diffusion.coefficients(params)
    return diffusion.space.residual(_form, x, fem.per_node(w), fem.per_region(scaled))


def _residual(following: Array, w: Array, params: Array, k: Array, diffusion: Diffusion) -> Array:
    schedule = diffusion.schedule
    return weak_step(following / schedule.scale + schedule.nodes[k] * w, w, params, diffusion)


def evolution(diffusion: Diffusion, initial: Any, solver: LinearSolver | None) -> Evolution:
    steps = len(diffusion.schedule.nodes)
    return Evolution.implicit(_residual, initial, steps, args=diffusion, solver=solver)


def later_frames(states: Array, params: Array, combination: Array) -> Array:
    return jnp.matmul(combination, states, precision="highest")


def simulate(
    mesh: fem.Mesh,
    initial: Any,
    times: Any,
    diffusivity: Any,
    *,
    time_stepping: TimeStepping = "exact",
) -> np.ndarray:
    """The concentration at each of the `times`, as (frames, nodes), the first being `initial`.

    `diffusivity` has a number or a symmetric positive definite tensor for each region, in the
    order of `mesh.labels`; a single number stands for all.
    """
    initial, values = np.asarray(initial, float), np.asarray(diffusivity, float)
    if initial.shape != (mesh.num_nodes,):
        raise InputError(f"The initial state needs {mesh.num_nodes} values, not {initial.shape}.")
    count = len(mesh.labels)
    values = np.full(count, values) if values.ndim == 0 else values
    if values.shape not in ((count,), (count, mesh.dim, mesh.dim)):
        raise InputError(f"The {count} regions need a number or a tensor each, not {values.shape}.")
    tensors = values.reshape(count, *(values.shape[1:] or (1, 1)))
    if not (np.allclose(tensors, tensors.mT) and (np.linalg.eigvalsh(tensors) > 0).all()):
        raise InputError("Diffusivities must be positive, and tensors symmetric too.")
    schedule = make_schedule(frame_times(None, None, times), time_stepping)
    diffusion = Diffusion(fem.Space(mesh), schedule, jax.tree_util.Partial(jnp.asarray))
    states = evolution(diffusion, initial, None)(values)
    return np.vstack([initial, schedule.combination @ np.asarray(states)])
