"""A reaction-diffusion system on a grid, stepped by backward Euler, and the fields on it."""

import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.applications.patterns._elements import Elements
from difphys.applications.patterns._kinetics import Kinetics
from difphys.base import AnyArray, PyTree
from difphys.core import Evolution, as_floats, broadcast, require
from difphys.errors import InputError
from difphys.grid import interpolation_matrix
from difphys.linalg import AMG, GMRES, LinearSolver

Fields = tuple[Array, ...]  # one array per species

MIN_NODES = 5  # along an axis; multigrid takes a shorter one for components


class System:
    """Kinetics on a line, rectangle or box, with no flux through its sides.

    Wherever a value is asked for per species, a tuple gives one for each, and anything else is
    used for all.

    Args:
        kinetics: the reactions and diffusivities.
        shape: the number of nodes along each axis. They are equally spaced.
        num_steps, duration: of the time stepping.
        length: of the longest side.
        initial: the state at time 0, per species.
        lumped: whether the mass matrices are lumped, which gives the 5- or 7-point stencil.
        solver: for the equations of a step; by default GMRES with multigrid.

    Attributes:
        model: the `Evolution`. Its parameters are the controls: per species, an array with the
            value during each step on its leading axis.
        times: of its states.
    """

    def __init__(
        self,
        kinetics: Kinetics,
        shape: Sequence[int],
        num_steps: int = 20,
        *,
        duration: float = 1.0,
        length: float = 1.0,
        initial: AnyArray = 1.0,
        lumped: bool = True,
        solver: LinearSolver | None = None,
    ):
        self.kinetics, self.shape = kinetics, tuple(map(operator.index, shape))
        if not 1 <= len(self.shape) <= 3 or min(self.shape) < MIN_NODES:
            raise InputError(f"shape needs 1 to 3 axes of {MIN_NODES} nodes or more, not {shape}.")
        if not (num_steps >= 1 and 0 < duration < math.inf and 0 < length < math.inf):
            raise InputError("num_steps, duration and length must be positive.")
        self.num_steps, self.times = num_steps, np.linspace(0, duration, num_steps + 1)
        self._elements = Elements(self.shape, length / (max(self.shape) - 1), lumped)
        self.initial = self._fields(initial, (), "The initial state")
        if solver is None:
            solver = GMRES(AMG(shapes=[self.shape] * len(self.initial)), restart=30)
        args = kinetics, self._elements, duration / num_steps
        self.model = Evolution.implicit(
            _residual, self.initial, num_steps, args=args, solver=solver
        )

    def controls(self, values: PyTree = 0.0) -> Fields:
        """Controls of the full shape, from numbers or arrays per species."""
        return self._fields(values, (self.num_steps,), "A control")

    def simulate(self, controls: PyTree) -> Fields:
        """Each species at all `times`."""
        return self.model(self.controls(controls))

    def blend(self, pictures: Sequence[AnyArray], species: int = 0) -> Array:
        """A target that runs in straight lines from the initial state through these arrays, which
        are evenly spread over the time and end with it."""
        shapes = {np.shape(picture) for picture in pictures}
        if shapes != {self.shape}:
            raise InputError(f"Pictures must have the grid's shape {self.shape}, not {shapes}.")
        first = np.asarray(self.initial[species])
        keys = np.stack([first, *pictures])
        position = np.linspace(0, len(pictures), len(self.times))
        shares = interpolation_matrix(position, np.arange(len(keys))).toarray()
        return jnp.asarray(np.tensordot(shares, keys, 1), first.dtype)

    def target(self, given: PyTree) -> Fields:
        """Each species' target at all `times`.

        One species' target is a function `f(t, x, y)` of broadcast arrays, with one coordinate per
        axis; an array for all times; one picture, which is blended in; or None for its initial
        state. A tuple has one per species, and anything else is that of the first.
        """
        count = len(self.initial)
        parts = given if isinstance(given, tuple) else (given, *[None] * (count - 1))
        if len(parts) != count:
            raise InputError(f"The target has {len(parts)} parts for {count} species.")
        fields = tuple(self._one_target(part, species) for species, part in enumerate(parts))
        return self._fields(fields, self.times.shape, "A target")

    def _one_target(self, part: Callable[..., PyTree] | AnyArray, species: int) -> PyTree:
        if part is None:
            return self.initial[species]
        if callable(part):
            axes = (np.arange(count) * self._elements.spacing for count in self.shape)
            return part(*np.meshgrid(self.times, *axes, indexing="ij", sparse=True))
        return self.blend([part], species) if np.shape(part) == self.shape else part

    def _fields(self, values: PyTree, leading: tuple[int, ...], name: str) -> Fields:
        like = jax.ShapeDtypeStruct((*leading, *self.shape), jnp.result_type(float))
        fields = broadcast(
            as_floats(values, name), (like,) * len(self.kinetics.diffusivities), name
        )
        require(np.isfinite, fields, f"{name} holds NaN or infinity.")
        return fields


def _residual(
    following: Fields, species: Fields, controls: Fields, k: Array, args: tuple
) -> Fields:
    kinetics, elements, dt = args
    rates = kinetics.rates(following, [control[k] for control in controls])
    return tuple(
        elements.mass((new - old) / dt - rate) + diffusivity * elements.stiffness(new)
        for new, old, rate, diffusivity in zip(
            following, species, rates, kinetics.diffusivities, strict=True
        )
    )
