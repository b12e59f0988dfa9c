"""The controls that steer a system along a target."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.applications.derivatives import Derivatives, by_hand
from difphys.applications.patterns._adjoint import adjoint_of
from difphys.applications.patterns._elements import Elements
from difphys.applications.patterns._system import Fields, System
from difphys.base import PyTree
from difphys.core import LeastSquares, Problem, Tikhonov
from difphys.errors import InputError
from difphys.optimize import AllAtOnce, Method, Monitor, Result, Verdict, minimize

_COST = 1e-6


class _Integral(eqx.Module):
    """The weight of a norm over space and time. `factors` has a row per species, over time."""

    elements: Elements
    factors: Array = eqx.field(converter=jnp.asarray)

    def __call__(self, fields: Fields) -> Fields:
        factors = self.factors.reshape(*self.factors.shape, *[1] * len(self.elements.shape))
        return tuple(f * self.elements.mass(x) for f, x in zip(factors, fields, strict=True))


def _state(u: Fields, controls: Fields) -> Fields:
    return u


def _per_species(system: System, weight: PyTree, name: str) -> np.ndarray:
    values, count = np.ravel(np.asarray(weight, float)), len(system.initial)
    if len(values) not in (1, count) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{name} must be a number that is not negative, or one per species.")
    return np.broadcast_to(values, count)[:, None]


def problem(
    system: System,
    target: PyTree,
    *,
    tracking: PyTree = 100.0,
    final: PyTree = 0.0,
    cost: PyTree = _COST,
    bounds: tuple[PyTree, PyTree] | None = None,
    state_bounds: tuple[PyTree, PyTree] | None = None,
    derivatives: Derivatives = "autodiff",
) -> Problem:
    """Half the sum of three squared norms, each with a weight that may differ by species.

    Args:
        system: what is controlled.
        target: as for `System.target`.
        tracking: beta, on the distance from the target over space and time.
        final: beta_T, on the distance at the end. With `tracking=0` only that counts.
        cost: nu, on the controls.
        bounds, state_bounds: `(lower, upper)` for the controls and the species.
        derivatives: "autodiff", or "adjoint" for the gradient that is derived by hand for the
            built-in kinetics. `AllAtOnce` uses autodiff in either case.
    """
    names = {"tracking": tracking, "final": final, "cost": cost}
    beta, beta_final, nu = (_per_species(system, value, name) for name, value in names.items())
    if not (nu > 0).all() or not (beta + beta_final).any():
        raise InputError("cost must be positive, and so must one of tracking and final.")
    widths, elements = np.diff(system.times, prepend=0), system._elements
    last = system.times == system.times[-1]
    misfit = _Integral(elements, beta * widths + beta_final * last)
    return Problem(
        system.model,
        LeastSquares(_state, system.target(target), weight=misfit),
        Tikhonov(1.0, weight=_Integral(elements, nu * widths[1:])),
        bounds,
        inner_product=_Integral(elements, np.ones_like(nu) * widths[1:]),
        adjoint=adjoint_of(system) if by_hand(derivatives) else None,
        state_bounds=state_bounds,
    )


@dataclasses.dataclass(frozen=True)
class Controlled(Verdict):
    """A system that follows its target, as far as the cost of the controls lets it.

    Attributes:
        system, problem: what was solved.
        cost: the weight on the controls.
        result: of `minimize`, with the history.
        target, state, controls: one array per species, with time on its leading axis.
    """

    system: System
    problem: Problem = dataclasses.field(repr=False)
    cost: PyTree
    result: Result
    target: Fields = dataclasses.field(repr=False)
    state: Fields = dataclasses.field(repr=False)
    controls: Fields = dataclasses.field(repr=False)

    @property
    def relative_error(self) -> float:
        """The first species' distance from its target at the end, over that target's distance from
        its own mean. NaN if the target is flat."""
        reached, wanted = np.asarray(self.state[0][-1]), np.asarray(self.target[0][-1])
        if np.ptp(wanted) == 0:
            return np.nan
        return float(np.linalg.norm(reached - wanted) / np.linalg.norm(wanted - wanted.mean()))

    @property
    def krylov_iterations(self) -> list[int]:
        """One count per step of the method."""
        return [int(entry.get("krylov_iterations", 0)) for entry in self.result.history[1:]]


def control(
    system: System,
    target: PyTree,
    *,
    cost: PyTree = _COST,
    method: Method | None = None,
    progress: bool | Monitor = False,
    **options: Any,
) -> Controlled:
    """Find the controls, starting from zero. `cost` and `options` are those of `problem`.

    The method is by default `AllAtOnce()`, which starts from the target unless it has a guess.
    """
    target = system.target(target)
    posed = problem(system, target, cost=cost, **options)
    method = AllAtOnce() if method is None else method
    if isinstance(method, AllAtOnce) and method.guess is None:
        method = dataclasses.replace(method, guess=target)
    result = minimize(posed, system.controls(), method, progress=Monitor.of(progress))
    if result.state is None:
        raise InputError(f"{result.message} Check the reaction terms at the target's values.")
    return Controlled(system, posed, cost, result, target, result.state, result.params)
