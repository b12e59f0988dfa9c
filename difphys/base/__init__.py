"""Compiling, control flow and devices: what every algorithm is written with."""

from difphys.base._arrays import DOUBLE, on_device
from difphys.base._blas import one_blas_thread
from difphys.base._computation import ITERATIVE, fingerprint
from difphys.base._control import (
    Value,
    cond,
    either,
    is_concrete,
    is_tracing,
    namespace,
    on_host,
    while_loop,
)
from difphys.base._memory import budget, default_device, require_memory
from difphys.base._programs import (
    ENDLESSLY,
    OFTEN,
    RARELY,
    Kernels,
    kernel,
    put_together,
    take_apart,
)
from difphys.base._sharding import (
    Layout,
    Unconstrained,
    active_mesh,
    along,
    automatic,
    check_devices,
    in_slabs,
    is_split,
    mesh_for,
    on_every_device,
    spread,
    to_host,
)
from difphys.base._types import AnyArray, Matrix, PyTree, Scalar, Vector

__all__ = [
    "DOUBLE",
    "ENDLESSLY",
    "ITERATIVE",
    "OFTEN",
    "RARELY",
    "AnyArray",
    "Kernels",
    "Layout",
    "Matrix",
    "PyTree",
    "Scalar",
    "Unconstrained",
    "Value",
    "Vector",
    "active_mesh",
    "along",
    "automatic",
    "budget",
    "check_devices",
    "cond",
    "default_device",
    "either",
    "fingerprint",
    "in_slabs",
    "is_concrete",
    "is_split",
    "is_tracing",
    "kernel",
    "mesh_for",
    "namespace",
    "on_device",
    "on_every_device",
    "on_host",
    "one_blas_thread",
    "put_together",
    "require_memory",
    "spread",
    "take_apart",
    "to_host",
    "while_loop",
]
