"""The targets of the pattern experiments. The paper does not give its own."""

import numpy as np

from difphys import patterns


def bump(center, coordinates):
    return np.exp(-sum((x - center) ** 2 for x in coordinates) / (2 * 0.1**2))


def targets(offset=0.0):
    """One bump that moves and two that grow in place. An offset makes the background sink."""
    return (
        lambda t, *x: 1 + t * (bump(0.25 + 0.25 * t, x) + bump(0.75, x) - offset),
        lambda t, *x: 1 + 0.5 * t * (bump(0.5, x) - offset),
    )


def system(name, nodes, dimensions, num_steps, **options):
    kinetics = patterns.schnakenberg() if name == "schnakenberg" else patterns.gierer_meinhardt()
    return patterns.System(kinetics, (nodes,) * dimensions, num_steps, **options)
