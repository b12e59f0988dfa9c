"""The section that every report of a fit ends with."""

import math
from collections.abc import Mapping, Sequence

from difphys.plot import convergence
from difphys.report._page import Section

_CURVES = {"objective": "Objective", "gradient_norm": "Norm of the gradient"}


def convergence_section(
    history: Sequence[Mapping[str, float]], curves: Mapping[str, str] = _CURVES
) -> Section:
    """Entries of a `Result.history` at each step. `curves` gives their keys and names."""
    figures = {
        f"{name} at each step": convergence(history, key, title=name)
        for key, name in curves.items()
        if any(math.isfinite(record[key]) for record in history)
    }
    return Section("Convergence", "" if figures else "The start could not be evaluated.", figures)
