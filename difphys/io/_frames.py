"""A series of nodal fields stored with their mesh."""

import re
from itertools import pairwise
from pathlib import Path

import meshio
import numpy as np

from difphys.errors import InputError
from difphys.fem import Mesh
from difphys.io._files import PathLike, blaming
from difphys.io._mesh_reader import convert
from difphys.io._meshio import load

# Legacy VTK files spell a space as %20.
_FRAME = re.compile(r"frame(?:%20|[\W_])*(\d{1,18})", re.IGNORECASE)


def read_frames(path: PathLike) -> tuple[Mesh, np.ndarray]:
    """Read a mesh, as `read_mesh` does, and its point arrays `frame_00`, `frame_01`, ...

    Letter case, separator and padding are free. The numbers may start anywhere, and must not skip.
    The frames are float64 of shape (frames, nodes), in the order of their numbers.
    """
    with blaming(path, "read"):
        source = load(Path(path))
        mesh, used = convert(source)
        frames = [_frame(name, source.point_data[name][used]) for name in _frame_names(source)]
        return mesh, np.stack(frames)


def _frame_names(source: meshio.Mesh) -> list[str]:
    matches = ((_FRAME.fullmatch(name.strip()), name) for name in source.point_data)
    frames = sorted((int(match[1]), name) for match, name in matches if match)
    for name in source.cell_data:
        if _FRAME.fullmatch(name.strip()) and name not in source.point_data:
            raise InputError(
                f"'{name}' is stored on the cells, but frames must be point arrays; "
                "ParaView's filter Cell Data to Point Data converts them."
            )
    if not frames:
        present = ", ".join(f"'{name}'" for name in source.point_data) or "none"
        raise InputError(f"It has no frames, named frame_00, ... Its point arrays: {present}.")
    for (number, name), (next_number, other) in pairwise(frames):
        if next_number == number:
            raise InputError(f"Frame {number} appears twice, as '{name}' and '{other}'.")
        if next_number > number + 1:
            raise InputError(f"Frame {number + 1} is missing: '{name}' is followed by '{other}'.")
    return [name for _, name in frames]


def _frame(name: str, values: np.ndarray) -> np.ndarray:
    if values.size != len(values):
        raise InputError(f"'{name}' must hold one number per node, not {values[0].size}.")
    values = values.ravel().astype(np.float64)
    if count := np.count_nonzero(~np.isfinite(values)):
        fault = "NaN" if np.isnan(values).any() else "infinite"
        raise InputError(f"'{name}' is {fault} at {count} of its {len(values)} nodes.")
    return values
