"""The choice between autodiff and a hand-derived adjoint, which every application offers."""

from typing import Literal

from difphys.errors import InputError

Derivatives = Literal["autodiff", "adjoint"]


def by_hand(derivatives: str) -> bool:
    if derivatives not in ("autodiff", "adjoint"):
        raise InputError(f'derivatives is "autodiff" or "adjoint", not {derivatives!r}.')
    return derivatives == "adjoint"
