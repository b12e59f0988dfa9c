"""Self-similarity descriptors, which are alike where structure is, whatever the contrast.

They follow the modality-independent neighborhood descriptor of Heinrich et al. (2012).
"""

import dataclasses

import numpy as np

from difphys.applications.registration._lattice import blur
from difphys.applications.registration._volume import Volume
from difphys.grid import along_axes

_PATCH = 1.0  # its standard deviation, in details of the image
_FLAT = 0.1  # a patch with less than this part of the usual variation counts as flat
_SCALE = 0.7  # makes a squared difference of descriptors suit the same beta as the other distances


def self_similarity(volume: Volume) -> Volume:
    """A channel for each neighbor along the axes: how like its own patch the neighbor's is."""
    lattice, detail = volume.lattice, np.maximum(volume.resolution, volume.lattice.spacing)
    patch, distances = blur(lattice, lattice, _PATCH * detail), []
    for axis, step in enumerate(np.rint(detail / lattice.spacing).astype(int)):
        for offset in (-step, step):
            index = np.arange(lattice.shape[axis]) + offset
            squares = sum((c.take(index, axis, mode="clip") - c) ** 2 for c in volume.channels)
            distances.append(along_axes(patch, squares))
    variation = sum(distances) / np.float32(len(distances))
    # Weighted by itself, the mean does not depend on how much background there is.
    usual = np.average(np.sqrt(variation), weights=np.sqrt(variation) + 1e-12) ** 2
    scale = variation + np.float32(_FLAT * usual + 1e-12)
    channels = tuple(
        np.float32(_SCALE) * np.exp((variation - scale - d) / scale) for d in distances
    )
    return dataclasses.replace(volume, channels=channels)
