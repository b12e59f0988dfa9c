"""Meshes, images and tables on disk. Every failure is an `InputError` that names the file."""

from difphys.io._cine import read_cine
from difphys.io._frame_times import read_times
from difphys.io._frames import read_frames
from difphys.io._mesh_reader import read_mesh
from difphys.io._mesh_writer import write_mesh
from difphys.io._rois import read_regions
from difphys.io._series import Series, read_series
from difphys.io._tables import Points, read_points, write_points
from difphys.io._transforms import read_transform, write_transform
from difphys.io._volumes import read_field, read_image, write_field, write_image

__all__ = [
    "Points",
    "Series",
    "read_cine",
    "read_field",
    "read_frames",
    "read_image",
    "read_mesh",
    "read_points",
    "read_regions",
    "read_series",
    "read_times",
    "read_transform",
    "write_field",
    "write_image",
    "write_mesh",
    "write_points",
    "write_transform",
]
