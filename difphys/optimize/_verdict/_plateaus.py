"""Long moves of the parameters that the data barely see, to leave a plateau or to name it."""

import math
from typing import NamedTuple

import numpy as np

from difphys.optimize._coordinates import onward
from difphys.optimize._verdict._neighborhood import Neighborhood

_DECADES = (0.3, 0.6, 1, 1.5, 2, 3, 4, 6, 9, 13, 20, 30, 50, 100, 200)
_OUTWARD = 8  # of those; what is still flat there has no end
_BISECTIONS = 6
_FADED = 1e-3  # of what a fit has gained, and what the curvature at its end accounts for


class Walk(NamedTuple):
    """What lies either way along a ray."""

    endless: bool  # flat outward, with no bound in sight
    shelf: bool  # and yet the data see the parameters further in


def walk(site: Neighborhood, powers: np.ndarray) -> Walk:
    """Along `x * 10 ** (t * powers)`, and likewise in the distance from the start."""
    moving = powers != 0
    if not site.x[moving].any() and not site.start[moving].any():
        return _from_zero(site, powers)
    way = np.where(site.positive, 0, site.start)
    centers = [0 * way] + [way] * bool((way * (site.x - way))[moving].any())
    inward = max(_ladder(site, c, site.x - c, powers, [-t for t in _DECADES])[0] for c in centers)
    center = centers[-1]
    rise, blocked = _ladder(site, center, site.x - center, powers, _DECADES[:_OUTWARD])
    endless = rise <= 3 * site.margin and not blocked
    return Walk(endless, endless and inward > _clear(site))


def runs_on(site: Neighborhood, gained: float, singly: bool) -> bool:
    """Whether the objective stays level further along the way by which it has fallen, where its
    curvature has faded. Beyond an inflection it falls. Parameters count `singly` or all at once."""
    way = np.where(site.positive, np.log(site.x / site.start), site.x - site.start) * site.free
    bends = (site.scale * way) ** 2
    faded = (way != 0) & ((bends if singly else bends.sum()) <= _FADED * gained)
    for wanted in onward(site.x, np.where(faded, way, 0), site.positive) if faded.any() else ():
        x = np.clip(wanted, site.lower, site.upper)
        if site.rise(x) > site.margin or site.found is not None or (x != wanted).any():
            return False
    return bool(faded.any()) and site.rise(site.x + faded * (site.start - site.x)) > _clear(site)


def falls_on(site: Neighborhood, gained: float) -> bool:
    """Whether a fit has gone so far that rounding is much of its objective, and yet going as far
    again would gain a good share of that."""
    far = np.linalg.norm(site.scale * site.start / site.unit) < site.reach / 2
    if not (far and -1e3 * site.rounding < site.value < -gained / 2 < 0):
        return False
    return site.rise(site.moved((site.x - site.start) / site.unit)) < -gained / 10


def _from_zero(site: Neighborhood, powers: np.ndarray) -> Walk:
    """Nothing tells the unit of a parameter that has been zero all along, so all are tried."""
    decades = np.arange(-24, 25, 3).tolist()
    sides = [
        _ladder(site, site.x, sign * np.sign(powers), abs(powers), decades) for sign in (1, -1)
    ]
    return Walk(any(rise <= 3 * site.margin and not blocked for rise, blocked in sides), False)


def _clear(site: Neighborhood) -> float:
    return max(1e-3 * abs(site.value), 1e3 * site.margin)


def _ladder(
    site: Neighborhood,
    center: np.ndarray,
    arm: np.ndarray,
    powers: np.ndarray,
    decades: list | tuple,
) -> tuple[float, bool]:
    """The greatest rise at `center + arm * 10 ** (t * powers)`, up to the first that is clear; and
    whether a bound was met."""
    moving, limits = powers != 0, np.finfo(np.float32 if site.eps > 1e-10 else float)

    def point(t: float) -> np.ndarray:
        return np.where(moving, center + arm * 10.0 ** (t * powers), site.x)

    highest, flat, edge, blocked, last = 0.0, None, None, False, site.x
    for t in decades:
        wanted = point(t)
        x = np.clip(wanted, site.lower, site.upper)
        blocked = not np.array_equal(x, wanted)
        sizes = abs(x[moving & (x != 0)])
        if np.any((sizes < limits.tiny) | (sizes > limits.max)) or np.array_equal(x, last):
            break
        rise, last = site.rise(x), x
        if edge is None:
            flat, edge = (t, None) if rise <= site.margin else (flat, t)
        # A ridge ends where one of its parameters meets a bound.
        highest = (
            highest if math.isinf(rise) or (blocked and moving.sum() > 1) else max(highest, rise)
        )
        if blocked or rise > _clear(site):
            break
    # A valley at the plateau's edge may be narrower than a rung.
    for _ in range(_BISECTIONS):
        if site.found is None and flat is not None and edge is not None:
            t = (flat + edge) / 2
            level = site.rise(np.clip(point(t), site.lower, site.upper)) <= site.margin
            flat, edge = (t, edge) if level else (flat, t)
    return highest, blocked
