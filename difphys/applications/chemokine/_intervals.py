"""Opens the intervals that only the parameters' bounds had closed."""

import dataclasses
import math

from difphys.applications.chemokine._models import NAMES
from difphys.inference import Curve, Profile


def unbounded(profile: Profile) -> Profile:
    """The bounds only keep the fits finite, so no interval ends at one, or because of one.

    A low production trades against a high binding, and a high one against a short decay length.
    """
    below = {name for name in NAMES if profile[name].open_below}
    above = {name for name in NAMES if profile[name].open_above}
    if "production" in below or "binding" in above:
        below, above = below | {"production"}, above | {"binding"}
    if "production" in above:
        below |= {"diffusivity"}
    curves = {name: _opened(profile[name], name in below, name in above) for name in NAMES}
    lower, upper = ({name: curves[name].interval[side] for name in NAMES} for side in (0, 1))
    return dataclasses.replace(profile, curves=curves, lower=lower, upper=upper)


def _opened(curve: Curve, below: bool, above: bool) -> Curve:
    """Without the points at which another parameter's bound raised the curve."""
    least = min(1.1 * curve.lower, curve.estimate) if below and not curve.open_below else 0
    most = max(curve.upper / 1.1, curve.estimate) if above and not curve.open_above else math.inf
    kept = (curve.values >= least) & (curve.values <= most)
    ends = 0.0 if below else curve.lower, math.inf if above else curve.upper
    points = curve.values[kept], curve.objectives[kept]
    return Curve(*points, curve.estimate, *ends, below, above, curve.converged)
