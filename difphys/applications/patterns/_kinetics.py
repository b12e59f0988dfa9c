"""What the species do at one point, and how fast they spread."""

from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jax import Array

from difphys.base import PyTree
from difphys.core import UserFunction, as_floats, require
from difphys.errors import InputError


class Kinetics(eqx.Module):
    """`u_t = D lap u + reaction`, for any number of species, each with one control.

    Args:
        reaction: takes the species and then the controls, as in `reaction(u, v, a, b)`, and returns
            each species' rate of change. It must act point by point.
        diffusivities: one per species.
        args: passed to `reaction` as its last argument.
    """

    reaction: UserFunction
    diffusivities: tuple[Array, ...]

    def __init__(
        self,
        reaction: Callable[..., PyTree],
        diffusivities: Sequence[object],
        *,
        args: PyTree = None,
    ):
        self.reaction = UserFunction(reaction, args, "reaction")
        self.diffusivities = as_floats(tuple(diffusivities), "The diffusivities")
        message = "Give one diffusivity per species, each a number that is not negative."
        require(lambda d: d.ndim == 0 and 0 <= d < np.inf, self.diffusivities, message)
        if not self.diffusivities:
            raise InputError(message)

    def rates(self, species: Sequence[Array], controls: Sequence[Array]) -> tuple[Array, ...]:
        rates = self.reaction(*species, *controls)
        rates = tuple(rates) if isinstance(rates, tuple | list) else (rates,)
        if len(rates) != len(species):
            raise InputError(f"The reaction gives {len(rates)} rates for {len(species)} species.")
        return rates


def _gierer_meinhardt(u: Array, v: Array, a: Array, b: Array, r: Array) -> tuple[Array, Array]:
    return r * u**2 / v - a * u + r, r * u**2 - b * v


def _schnakenberg(u: Array, v: Array, a: Array, b: Array, gamma: Array) -> tuple[Array, Array]:
    return gamma * (a - u + u**2 * v), gamma * (b - u**2 * v)


def _gierer_meinhardt_transposed(*values: Array) -> tuple:
    u, v, a, b, p, q, r = values
    by_species = (2 * r * u / v - a) * p + 2 * r * u * q, -r * (u / v) ** 2 * p - b * q
    return by_species, (-u * p, -v * q)


def _schnakenberg_transposed(*values: Array) -> tuple:
    u, v, _, _, p, q, gamma = values
    by_species = gamma * (2 * u * v * (p - q) - p), gamma * u**2 * (p - q)
    return by_species, (gamma * p, gamma * q)


_TRANSPOSED: dict[object, Callable[..., tuple]] = {
    _gierer_meinhardt: _gierer_meinhardt_transposed,
    _schnakenberg: _schnakenberg_transposed,
}


def transposed_reaction(kinetics: Kinetics) -> UserFunction:
    """Takes the species, the controls and one multiplier per rate. Returns the products of the
    multipliers with the rates' derivatives in the species, and with those in the controls."""
    transposed = _TRANSPOSED.get(getattr(kinetics.reaction.function, "func", None))
    if transposed is None:
        raise InputError(
            "The adjoint is derived for `gierer_meinhardt` and `schnakenberg` only; use "
            'derivatives="autodiff" with other kinetics.'
        )
    return UserFunction(transposed, kinetics.reaction.args, "reaction")


def gierer_meinhardt(r: float = 1e-2, diffusivities: Sequence[float] = (1, 10)) -> Kinetics:
    """`r u^2 / v - a u + r` and `r u^2 - b v`: the controls are rates of decay."""
    return Kinetics(_gierer_meinhardt, diffusivities, args=as_floats(r, "r"))


def schnakenberg(gamma: float = 50, diffusivities: Sequence[float] = (1, 10)) -> Kinetics:
    """`gamma (a - u + u^2 v)` and `gamma (b - u^2 v)`: the controls are sources."""
    return Kinetics(_schnakenberg, diffusivities, args=as_floats(gamma, "gamma"))
