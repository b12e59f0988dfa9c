"""The continuous analogue of descent. It is apart because Diffrax is slow to import."""

from difphys.optimize.flow._flow import Flow

__all__ = ["Flow"]
