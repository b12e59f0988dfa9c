"""The presets, and the options that they stand for."""

import dataclasses
import math
from typing import Any

from difphys._errors import InputError
from difphys.applications.registration._distances import DISTANCES
from difphys.applications.registration._sobolev import MODELS


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")


@dataclasses.dataclass(frozen=True)
class Settings:
    """What a preset sets. `register` takes each field as a keyword, and documents it."""

    max_samples: int
    beta: float
    min_decrease: float
    max_steps: int = 100
    regularization: str = "h1-div"
    divergence: float = 0.5
    levels: int = 4
    velocity_spacing: float = 2.0
    window: float = 1.5
    distance: str = "correlation"
    derivatives: str = "adjoint"
    jacobian_bound: float | None = None

    def __post_init__(self) -> None:
        check_choice("distance", self.distance, DISTANCES)
        check_choice("regularization", self.regularization, MODELS)
        check_choice("derivatives", self.derivatives, ("adjoint", "autodiff"))
        for name in ("beta", "min_decrease", "window"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be a positive number, not {getattr(self, name)}.")
        least = {"max_samples": 1000, "max_steps": 1, "levels": 1, "velocity_spacing": 1}
        for name, limit in (least | {"divergence": 0}).items():
            if not limit <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be at least {limit}, not {getattr(self, name)}.")
        if self.jacobian_bound is not None and not 0 < self.jacobian_bound < 1:
            raise InputError(f"jacobian_bound must lie between 0 and 1, not {self.jacobian_bound}.")


PRESETS = {
    "fast": Settings(max_samples=1_000_000, beta=0.06, min_decrease=1e-2),
    "default": Settings(max_samples=4_000_000, beta=0.04, min_decrease=1e-2),
    "accurate": Settings(max_samples=14_000_000, beta=0.03, min_decrease=5e-3),
}


def choose(preset: str, options: dict[str, Any]) -> Settings:
    """A preset, with those of `options` that are not None in place of its own values."""
    check_choice("preset", preset, tuple(PRESETS))
    given = {name: value for name, value in options.items() if value is not None}
    return dataclasses.replace(PRESETS[preset], **given)
