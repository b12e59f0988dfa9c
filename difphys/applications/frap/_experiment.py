"""A FRAP series as a `Problem`."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jax.typing import ArrayLike

from difphys import fem
from difphys.applications.derivatives import Derivatives, by_hand
from difphys.applications.frap import _adjoint
from difphys.applications.frap._model import Diffusion, evolution, later_frames
from difphys.applications.frap._schedule import TimeStepping, frame_times, make_schedule
from difphys.applications.frap._unknowns import Axis, lay_out
from difphys.base import AnyArray
from difphys.core import Adjoint, LeastSquares, Problem
from difphys.errors import InputError
from difphys.linalg import LinearSolver

_USUAL_START = 10.0  # um^2/s, about that of a protein in cytoplasm
_BEYOND_SCALES = 1e4  # how far the bounds lie outside the rates that mesh and times resolve


class Experiment:
    """A series of frames on a mesh, and the diffusivities to be found from it.

    The first frame is the initial state. The misfit is half the squared L2 distance from the later
    frames, with all intensities scaled to a range of one. Lengths are in micrometers and times in
    seconds.

    Args:
        mesh: the cell, with one region for each coefficient.
        frames: intensities, as (frames, nodes).
        dt: the time between frames, if they are evenly spaced.
        times: otherwise, the time of each frame.
        tensors: for each anisotropic region's label, None to fit a full tensor, or the known angle
            of its axis in degrees from x towards y; in 3D also `(angle, elevation)`.
        ties: groups of labels that share their coefficients.
        time_stepping: "exact" (to 1e-6), or "backward-euler" with one step per frame.
        derivatives: "autodiff", or "adjoint" for the gradient that is derived by hand.
        solver: from `difphys.linalg`.

    Attributes:
        problem: its parameters are one vector of diffusivities.
        names: what each of them is.
    """

    def __init__(
        self,
        mesh: fem.Mesh,
        frames: AnyArray,
        *,
        dt: float | None = None,
        times: AnyArray = None,
        tensors: Mapping[int, Axis] | None = None,
        ties: Iterable[Sequence[int]] = (),
        time_stepping: TimeStepping = "exact",
        derivatives: Derivatives = "autodiff",
        solver: LinearSolver | None = None,
    ):
        self.mesh, self.frames = mesh, _checked(frames, mesh)
        self.times = frame_times(len(self.frames), dt, times)
        self._unknowns, self.names, volumes = lay_out(mesh, tensors or {}, ties)
        self._schedule = make_schedule(self.times, time_stepping)
        self._offset, self._range = self.frames.min(), np.ptp(self.frames)

        # Slower diffusion does not cross a cell in the whole series; faster diffusion has evened
        # out the whole mesh by the second frame.
        slowest = np.median(mesh.volumes) ** (2 / mesh.cell_dim) / self.times[-1]
        fastest = np.sum(np.ptp(mesh.points, axis=0) ** 2) / (10 * self.times[1])
        self._resolved = slowest, fastest
        self._bounds = slowest / _BEYOND_SCALES, fastest * _BEYOND_SCALES

        scaled, tensor_parts = (self.frames - self._offset) / self._range, self._unknowns.basis
        diffusion = Diffusion.on(mesh, tensor_parts.swapaxes(0, 1), self._unknowns, self._schedule)
        self._mass = diffusion.mass
        self.problem = Problem(
            evolution(diffusion, scaled[0], solver),
            LeastSquares(
                later_frames, scaled[1:], weight=self._mass, args=self._schedule.combination
            ),
            bounds=self._bounds,
            positive=True,
            inner_product=volumes,
            adjoint=Adjoint(_adjoint.gradient, args=diffusion) if by_hand(derivatives) else None,
        )

    def start(self, value: float | None = None) -> np.ndarray:
        """Parameters for one isotropic diffusivity everywhere. By default that is 10, or the
        nearest value that the mesh and the times can resolve."""
        if value is None:
            value = float(np.clip(_USUAL_START, *self._resolved))
        if not (np.isfinite(value) and value > 0):
            raise InputError(f"The starting diffusivity must be a positive number, not {value:g}.")
        return np.full(len(self.names), float(value))

    def predict(self, state: AnyArray) -> np.ndarray:
        """All frames in the data's units, from a state of the problem's model."""
        later = self._schedule.combination @ np.asarray(state)
        return np.vstack([self.frames[0], self._offset + self._range * later])


def _checked(frames: ArrayLike, mesh: fem.Mesh) -> np.ndarray:
    frames = np.atleast_2d(np.asarray(frames, float))
    if frames.shape[1:] != (mesh.num_nodes,):
        raise InputError(
            f"The frames have shape {frames.shape}, but need one row per frame and one column for "
            f"each of the mesh's {mesh.num_nodes} nodes."
        )
    if len(frames) < 2:
        raise InputError("There is only one frame; a fit needs at least two.")
    bad = np.flatnonzero(~np.isfinite(frames).all(axis=1))
    if len(bad):
        raise InputError(f"Frame {bad[0]} holds NaN or infinity.")
    if np.ptp(frames[0]) <= 1e-12 * np.abs(frames).max():
        raise InputError("The first frame is uniform; it must be the first one after the bleach.")
    return frames
