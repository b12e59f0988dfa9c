"""Differentiable physics on JAX: write a model, get exact derivatives, fit it to data."""

import importlib
from typing import TYPE_CHECKING, Any

from difphys._errors import ConvergenceWarning, InputError
from difphys._settings import configure

if TYPE_CHECKING:
    from difphys import fem, grid, io, linalg, report
    from difphys import jaxfem as jaxfem  # not in `__all__`, since it needs an extra
    from difphys.applications import cardiac, chemokine, frap, patterns, registration, tumor
    from difphys.applications._examples import example_problem
    from difphys.core._check import check
    from difphys.core._compare import compare_gradients
    from difphys.core._evolution import Evolution
    from difphys.core._explicit import Explicit
    from difphys.core._likelihoods import GaussianLikelihood, LogNormalLikelihood
    from difphys.core._linearization import Linearization
    from difphys.core._losses import LeastSquares, RunningLoss
    from difphys.core._priors import Tikhonov
    from difphys.core._problem import Adjoint, Problem
    from difphys.core._reduced import Reduced
    from difphys.core._steady import Steady
    from difphys.inference._each import minimize_each
    from difphys.inference._laplace import laplace
    from difphys.inference._matern import Matern
    from difphys.inference._multistart import multistart
    from difphys.inference._profile import profile
    from difphys.inference._strength import discrepancy, l_curve
    from difphys.inference._total_variation import TotalVariation
    from difphys.optimize._all_at_once import AllAtOnce
    from difphys.optimize._block_kkt import BlockKKT
    from difphys.optimize._continuation import continuation
    from difphys.optimize._driver import Result
    from difphys.optimize._flow import Flow
    from difphys.optimize._minimize import minimize, step_memory
    from difphys.optimize._newton import GaussNewton, Newton
    from difphys.optimize._optax import Optax

# Names load on first use, so that the command line can answer without importing JAX.
_PACKAGES = {
    "cardiac": "applications.cardiac",
    "chemokine": "applications.chemokine",
    "fem": "fem",
    "frap": "applications.frap",
    "grid": "grid",
    "io": "io",
    "jaxfem": "jaxfem",
    "linalg": "linalg",
    "report": "report",
    "patterns": "applications.patterns",
    "registration": "applications.registration",
    "tumor": "applications.tumor",
}
_HOMES = {
    "example_problem": "applications._examples",
    "check": "core._check",
    "compare_gradients": "core._compare",
    "Evolution": "core._evolution",
    "Explicit": "core._explicit",
    "GaussianLikelihood": "core._likelihoods",
    "LogNormalLikelihood": "core._likelihoods",
    "Linearization": "core._linearization",
    "LeastSquares": "core._losses",
    "RunningLoss": "core._losses",
    "Tikhonov": "core._priors",
    "Adjoint": "core._problem",
    "Problem": "core._problem",
    "Reduced": "core._reduced",
    "Steady": "core._steady",
    "TotalVariation": "inference._total_variation",
    "laplace": "inference._laplace",
    "Matern": "inference._matern",
    "discrepancy": "inference._strength",
    "l_curve": "inference._strength",
    "multistart": "inference._multistart",
    "profile": "inference._profile",
    "AllAtOnce": "optimize._all_at_once",
    "BlockKKT": "optimize._block_kkt",
    "continuation": "optimize._continuation",
    "Result": "optimize._driver",
    "minimize": "optimize._minimize",
    "minimize_each": "inference._each",
    "step_memory": "optimize._minimize",
    "Flow": "optimize._flow",
    "GaussNewton": "optimize._newton",
    "Newton": "optimize._newton",
    "Optax": "optimize._optax",
}

__all__ = [
    "Adjoint",
    "AllAtOnce",
    "BlockKKT",
    "ConvergenceWarning",
    "Evolution",
    "Explicit",
    "Flow",
    "GaussNewton",
    "GaussianLikelihood",
    "InputError",
    "LeastSquares",
    "Linearization",
    "LogNormalLikelihood",
    "Matern",
    "Newton",
    "Optax",
    "Problem",
    "Reduced",
    "Result",
    "RunningLoss",
    "Steady",
    "Tikhonov",
    "TotalVariation",
    "cardiac",
    "check",
    "chemokine",
    "compare_gradients",
    "configure",
    "continuation",
    "discrepancy",
    "example_problem",
    "fem",
    "frap",
    "grid",
    "io",
    "l_curve",
    "laplace",
    "linalg",
    "minimize",
    "minimize_each",
    "multistart",
    "patterns",
    "profile",
    "registration",
    "report",
    "step_memory",
    "tumor",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"difphys.{_PACKAGES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"difphys.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'difphys' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
