"""CCL21 in time: the free chemokine, the sugar that binds it, and their complex."""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys.applications.chemokine._models import Params, Species, balance
from difphys.applications.chemokine._tissue import Tissue
from difphys.base import PyTree
from difphys.core import Evolution, Save, Steady
from difphys.errors import InputError

_IMPLICITNESS = {"backward-euler": 1.0, "midpoint": 0.5}


class _Kinetics(NamedTuple):
    tissue: Tissue
    dt: float
    binding_rate: float
    unbinding_rate: float
    stimulus: float
    implicitness: float  # the weight of the step's end


def _net_binding(x: Species) -> Array:
    return x["free"] * x["sugar"] - x["complex"]


def _equilibrium(x: Species, m: Params, tissue: Tissue) -> Species:
    """Sugar and complex have the same rate, so one equation gives way to their constant sum."""
    total = x["sugar"] + x["complex"] - m["binding"]
    return {"free": balance(x["free"], m, tissue), "sugar": total, "complex": -_net_binding(x)}


def _step(x: Species, before: Species, m: Params, k: Array, kinetics: _Kinetics) -> Species:
    tissue, dt = kinetics.tissue, kinetics.dt
    y = jax.tree.map(lambda a, b: b + kinetics.implicitness * (a - b), x, before)
    bound = dt * _net_binding(y)
    lost = dt * m["decay"] * balance(y["free"], m, tissue, kinetics.stimulus) / tissue.mass
    return {
        "free": x["free"] - before["free"] + lost + kinetics.binding_rate * bound,
        "sugar": x["sugar"] - before["sugar"] + kinetics.unbinding_rate * bound,
        "complex": x["complex"] - before["complex"] - kinetics.unbinding_rate * bound,
    }


def _empty(m: Params, kinetics: _Kinetics) -> Species:
    zeros = jnp.zeros_like(kinetics.tissue.mass)
    return {"free": zeros, "sugar": zeros + m["binding"], "complex": zeros}


def evolution(
    tissue: Tissue,
    dt: float,
    num_steps: int,
    *,
    binding_rate: float,
    unbinding_rate: float,
    stimulus: float | None = None,
    time_stepping: Literal["backward-euler", "midpoint"] = "backward-euler",
    save: Save = "all",
) -> Evolution:
    """The "free" chemokine u, the "sugar" s and their "complex" c in time:

        u' = decay (diffusivity lap u + production Q - u) - binding_rate (u s - c)
        c' = -s' = unbinding_rate (u s - c)

    The parameters gain `decay`, per second. s and c are in units of intensity.

    Args:
        tissue: the mesh and the vessels.
        dt, num_steps: the length of a step in seconds, and their number.
        binding_rate: per second and unit of intensity.
        unbinding_rate: per second.
        stimulus: if given, the model starts from its steady state, and the production is
            multiplied by this from then on. Otherwise it starts with no chemokine.
        time_stepping: "backward-euler" is of first order and damps all that a step does not
            resolve. "midpoint" is of second order, and rings if the steps are too long.
        save: as for `Evolution`.
    """
    rates = {"dt": dt, "binding_rate": binding_rate, "unbinding_rate": unbinding_rate}
    for name, value in rates.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, not {value}.")
    if time_stepping not in _IMPLICITNESS:
        raise InputError(f'time_stepping is "backward-euler" or "midpoint", not {time_stepping!r}.')
    initial: PyTree = _empty
    if stimulus is not None:
        if not 0 <= stimulus < math.inf:
            raise InputError(f"The stimulus must not be negative, but is {stimulus}.")
        guess = dict.fromkeys(("free", "sugar", "complex"), jnp.zeros_like(tissue.mass))
        mass = {"free": tissue.mass, "sugar": 1.0, "complex": 1.0}
        initial = Steady(_equilibrium, guess, args=tissue, mass=mass)
    numbers = *rates.values(), 1 if stimulus is None else stimulus, _IMPLICITNESS[time_stepping]
    kinetics = _Kinetics(tissue, *map(float, numbers))
    return Evolution.implicit(_step, initial, num_steps, save=save, args=kinetics)
