"""Semi-Lagrangian transport by a velocity that is constant in time.

The schemes are second order in time and stable for any step. Velocities are in the units of the
grid's spacing per unit of time. To solve backward in time, as an adjoint does, negate the velocity.
"""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from difphys.errors import InputError
from difphys.grid import _spectral
from difphys.grid._grid import Grid, as_field, as_vector_field
from difphys.grid._interpolate import Stencil

StepSource = tuple[ArrayLike, ArrayLike]
Source = ArrayLike | Callable[[Array], ArrayLike]
Save = Literal["last", "all"]


class Characteristics(eqx.Module):
    """Where the material at each node was a time `dt` earlier, by Heun's method (RK2).

    Build it once per velocity. `order` is that of the interpolation, 1 or 3. `divergence` is the
    velocity's, by default spectral; only `continuity_step` depends on it.

    `stencil` interpolates at the departure points, and `compression` is the factor by which a
    density grows on the way from them.
    """

    stencil: Stencil
    compression: Array
    dt: Array

    def __init__(
        self,
        grid: Grid,
        velocity: ArrayLike,
        dt: ArrayLike,
        order: int = 3,
        divergence: ArrayLike | None = None,
    ) -> None:
        velocity = as_vector_field(grid, velocity)
        if divergence is None:
            divergence = _spectral.divergence(grid, velocity)
        rate = as_field(grid.shape, divergence).astype(velocity.dtype)
        self.dt = jnp.asarray(dt, velocity.dtype)
        self.stencil = displaced(grid, heun_step(grid, velocity, -self.dt, order), order)
        self.compression = jnp.exp(-self.dt / 2 * (self.stencil(rate) + rate))


def advection_step(
    characteristics: Characteristics, field: ArrayLike, source: StepSource | None = None
) -> Array:
    """One step of `m_t + v . grad m = s`. `source` is `s` at the step's start and at its end."""
    return _step(characteristics, 1.0, field, source)


def continuity_step(
    characteristics: Characteristics, field: ArrayLike, source: StepSource | None = None
) -> Array:
    """One step of `m_t + div(m v) = s`. `source` is `s` at the step's start and at its end."""
    return _step(characteristics, characteristics.compression, field, source)


def solve_advection(
    characteristics: Characteristics,
    field: ArrayLike,
    num_steps: int,
    source: Source | None = None,
    save: Save = "last",
) -> Array:
    """Repeat `advection_step`.

    `source` gives `s` at the times `k * dt`, k = 0..num_steps: stacked on a first axis, or as a
    function of `k`. `save="all"` returns the states at those times, stacked likewise.
    """
    return _solve(characteristics, 1.0, field, num_steps, source, save)


def solve_continuity(
    characteristics: Characteristics,
    field: ArrayLike,
    num_steps: int,
    source: Source | None = None,
    save: Save = "last",
) -> Array:
    """Repeat `continuity_step`, with the arguments of `solve_advection`."""
    return _solve(characteristics, characteristics.compression, field, num_steps, source, save)


def displaced_points(grid: Grid, displacement: Array) -> list[Array]:
    """The index coordinates of `x + displacement(x)`, one array per axis."""
    nodes = jnp.indices(grid.shape, displacement.dtype, sparse=True)
    return [nodes[axis] + displacement[axis] * (1 / h) for axis, h in enumerate(grid.spacing)]


def displaced(grid: Grid, displacement: Array, order: int) -> Stencil:
    return Stencil(grid.shape, displaced_points(grid, displacement), order)


def heun_step(grid: Grid, velocity: Array, dt: Array | float, order: int) -> Array:
    """How far the material at each node moves in the time `dt`."""
    return dt / 2 * (velocity + displaced(grid, dt * velocity, order)(velocity))


def check_count(name: str, count: int, minimum: int) -> None:
    if count < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {count}")


def _step(
    paths: Characteristics, growth: Array | float, field: ArrayLike, source: StepSource | None
) -> Array:
    if source is None:
        return growth * paths.stencil(field)
    # The trapezoidal rule along the path. Interpolation is linear, so one serves both terms.
    start, end = source
    return growth * paths.stencil(field + paths.dt / 2 * start) + paths.dt / 2 * end


def _solve(
    paths: Characteristics,
    growth: Array | float,
    field: ArrayLike,
    num_steps: int,
    source: Source | None,
    save: Save,
) -> Array:
    check_count("num_steps", num_steps, 0)
    if save not in ("last", "all"):
        raise InputError(f"save must be 'last' or 'all', not {save!r}")
    initial = jnp.asarray(field)
    initial = initial.astype(jnp.result_type(initial, paths.dt))
    if source is not None and not callable(source):
        stacked = jnp.asarray(source)
        if stacked.shape[:1] != (num_steps + 1,):
            raise InputError(
                f"{num_steps} steps need a source at {num_steps + 1} times on its first axis, "
                f"not one of shape {stacked.shape}"
            )
        source = stacked.__getitem__

    def source_at(k: Array) -> Array | None:
        return None if source is None else jnp.asarray(source(k), initial.dtype)

    def advance(carry: tuple, k: Array) -> tuple[tuple, Array | None]:
        state, start = carry
        end = source_at(k)
        state = _step(paths, growth, state, None if end is None else (start, end))
        return (state, end), state if save == "all" else None

    times = jnp.arange(num_steps + 1)
    (last, _), states = lax.scan(advance, (initial, source_at(times[0])), times[1:])
    return last if states is None else jnp.concatenate([initial[None], states])
