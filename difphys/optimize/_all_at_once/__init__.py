"""Sequential quadratic programming in states, controls and adjoints together."""

from difphys.optimize._all_at_once._sqp import AllAtOnce

__all__ = ["AllAtOnce"]
