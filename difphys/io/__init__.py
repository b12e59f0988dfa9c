"""Meshes and results on disk. Every failure is an `InputError` that starts with the file's name."""

from difphys.io._frames import read_frames
from difphys.io._mesh_reader import read_mesh
from difphys.io._mesh_writer import write_mesh

__all__ = ["read_frames", "read_mesh", "write_mesh"]
