"""Diffusion with no flux through the boundary, as an `Evolution` over a `Schedule`."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from difphys import fem
from difphys.applications.frap._schedule import Schedule, TimeStepping, frame_times, make_schedule
from difphys.base import AnyArray
from difphys.core import Evolution
from difphys.errors import InputError
from difphys.linalg import Assembled, LinearSolver, SparseMatrix


def _stiffness(u: fem.Field, v: fem.Field, tensor: Array) -> Array:
    return ((tensor * u.grad).sum(axis=1) * v.grad).sum()


class Diffusion(NamedTuple):
    """The stiffness matrix is `K = sum_j weights(params)[j] K_j`, with each K_j assembled once."""

    mass: SparseMatrix
    parts: Array  # the values of each K_j, in the pattern of the mass matrix
    weights: Callable[[Array], Array]
    schedule: Schedule

    @classmethod
    def on(cls, mesh: fem.Mesh, tensors: AnyArray, weights: Callable, schedule: Schedule) -> Self:
        """`tensors[j]` has K_j's diffusion tensor for each region."""
        if mesh.order > 1:
            raise InputError("FRAP needs a mesh of first order, and this one has curved cells.")
        space = fem.Space(mesh)
        parts = jax.vmap(lambda part: space.matrix(_stiffness, fem.per_region(part)).values)
        return cls(space.mass_matrix(), parts(jnp.asarray(tensors)), weights, schedule)

    def step_matrix(self, params: Array) -> SparseMatrix:
        """`M + shift K`."""
        weights = self.schedule.shift * self.weights(params)
        stiffness = jnp.matmul(weights, self.parts, precision="highest")
        return SparseMatrix(self.mass.pattern, self.mass.values + stiffness)


def _residual(following: Array, w: Array, params: Array, k: Array, diffusion: Diffusion) -> Array:
    x = following / diffusion.schedule.scale + diffusion.schedule.nodes[k] * w
    return diffusion.step_matrix(params) @ x - diffusion.mass @ w


def _entries(following: Array, w: Array, params: Array, k: Array, diffusion: Diffusion) -> Array:
    return diffusion.step_matrix(params).values / diffusion.schedule.scale


def evolution(diffusion: Diffusion, initial: AnyArray, solver: LinearSolver | None) -> Evolution:
    steps = len(diffusion.schedule.nodes)
    step, pattern = Assembled(Partial(_residual), Partial(_entries)), diffusion.mass.pattern
    return Evolution.implicit(step, initial, steps, args=diffusion, solver=solver, sparsity=pattern)


def later_frames(states: Array, params: Array, combination: Array) -> Array:
    return jnp.matmul(combination, states, precision="highest")


def simulate(
    mesh: fem.Mesh,
    initial: AnyArray,
    times: ArrayLike,
    diffusivity: ArrayLike,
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
    tensors = values[:, None, None] * np.eye(mesh.dim) if values.ndim == 1 else values
    if not (np.allclose(tensors, tensors.mT) and (np.linalg.eigvalsh(tensors) > 0).all()):
        raise InputError("Diffusivities must be positive, and tensors symmetric too.")
    schedule = make_schedule(frame_times(None, None, times), time_stepping)
    diffusion = Diffusion.on(mesh, [tensors], Partial(jnp.asarray), schedule)
    states = evolution(diffusion, initial, None)(np.ones(1))
    return np.vstack([initial, schedule.combination @ np.asarray(states)])
