"""Differentiable physics on JAX: write a model, get exact derivatives, fit it to data."""

from difphys._errors import ConvergenceWarning, InputError

__all__ = ["ConvergenceWarning", "InputError"]
