"""The table and the figures of a registration."""

from collections.abc import Mapping

import numpy as np

from difphys.applications.registration import Registration
from difphys.grid import Image
from difphys.report._figures import convergence_section
from difphys.report._page import Section, Table

Overlaps = Mapping[int, tuple[float, float]]  # each label's Dice coefficient, before and after


def summary(result: Registration, overlaps: Overlaps) -> Table:
    rows = [
        ("Mismatch, after over before", f"{result.mismatch:.3g}"),
        ("Jacobian determinant", f"{result.jacobian_min:.3g} to {result.jacobian_max:.3g}"),
    ]
    if overlaps:
        before, after = np.mean(list(overlaps.values()), axis=0)
        rows += [("Mean Dice before", f"{before:.3f}"), ("Mean Dice after", f"{after:.3f}")]
    return Table(("Measure", "Value"), rows)


def sections(fixed: Image, moving: Image, result: Registration, overlaps: Overlaps) -> list[Section]:
    return [convergence_section(result.history[-1]["steps"])]
