"""Meshes, images and tables on disk. Every failure is an `InputError` that names the file."""

from difphys.io._cine import read_cine
from difphys.io._decoders import FRAME_EXTENSIONS
from difphys.io._delimited import format_table
from difphys.io._files import (
    PathLike,
    blaming,
    check_input_file,
    check_output_file,
    format_shape,
    system_failure,
)
from difphys.io._frame_times import read_times
from difphys.io._frames import read_frames
from difphys.io._imagej import write_imagej
from difphys.io._mesh_reader import read_mesh
from difphys.io._mesh_writer import write_mesh, write_mesh_series
from difphys.io._pictures import PICTURE_EXTENSIONS, read_bands, read_picture, write_bands
from difphys.io._results import FORMAT_VERSION, RESULT, files_of, read_result, result_files
from difphys.io._rois import read_regions
from difphys.io._series import GAP, Series, read_like, read_series
from difphys.io._stl import write_stl
from difphys.io._tables import TABLE_EXTENSIONS, Points, read_points, write_points
from difphys.io._transforms import read_transform, write_transform
from difphys.io._volumes import (
    WRITTEN_EXTENSIONS,
    read_channels,
    read_field,
    read_field_grid,
    read_image,
    write_field,
    write_image,
    write_series,
)

__all__ = [
    "FORMAT_VERSION",
    "FRAME_EXTENSIONS",
    "GAP",
    "PICTURE_EXTENSIONS",
    "RESULT",
    "TABLE_EXTENSIONS",
    "WRITTEN_EXTENSIONS",
    "PathLike",
    "Points",
    "Series",
    "blaming",
    "check_input_file",
    "check_output_file",
    "files_of",
    "format_shape",
    "format_table",
    "read_bands",
    "read_channels",
    "read_cine",
    "read_field",
    "read_field_grid",
    "read_frames",
    "read_image",
    "read_like",
    "read_mesh",
    "read_picture",
    "read_points",
    "read_regions",
    "read_result",
    "read_series",
    "read_times",
    "read_transform",
    "result_files",
    "system_failure",
    "write_bands",
    "write_field",
    "write_image",
    "write_imagej",
    "write_mesh",
    "write_mesh_series",
    "write_points",
    "write_series",
    "write_stl",
    "write_transform",
]
