"""A pure view of a jax-fem problem, whose `set_params` works by changing it."""

import contextlib
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from difphys.base import PyTree
from difphys.jaxfem._quiet import silenced

if TYPE_CHECKING:
    from jax_fem.problem import Problem

# In the order in which the kernels take them.
CELL_ARRAYS = ("physical_quad_points", "shape_grads", "JxW", "v_grads_JxW")
_LOCK = threading.RLock()


class Frozen:
    """The problem as it was when this was made, whatever has been done to it since."""

    def __init__(self, problem: "Problem", has_params: bool):
        self._problem, self._has_params = problem, has_params
        self._parts = [problem, *problem.fes]
        self._attributes = _copy([vars(part) for part in self._parts], {})

    def geometry(self) -> dict[str, jax.Array]:
        """The large arrays. As arguments, they stay out of compiled programs."""
        return {name: jnp.asarray(self._attributes[0][name]) for name in CELL_ARRAYS}

    @contextlib.contextmanager
    def at(self, params: PyTree, geometry: dict[str, jax.Array]) -> Iterator[PyTree]:
        """The problem with these parameters, which may be traced. Nothing of that lasts."""
        problem = self._problem
        with _LOCK, silenced(), jax.default_matmul_precision("highest"):
            current = [vars(part) for part in self._parts]
            try:
                for part, attributes in zip(self._parts, _copy(self._attributes, {}), strict=True):
                    part.__dict__ = attributes
                if self._has_params:
                    # It may look for Dirichlet nodes, with NumPy.
                    with jax.ensure_compile_time_eval():
                        problem.set_params(params)
                for name, array in geometry.items():
                    if getattr(problem, name) is self._attributes[0][name]:
                        setattr(problem, name, array)
                # The old kernels remember what they read from the problem when they first ran.
                problem.pre_jit_fns()
                yield problem
            finally:
                for part, attributes in zip(self._parts, current, strict=True):
                    part.__dict__ = attributes


def _copy(value: PyTree, copies: dict[int, PyTree]) -> PyTree:
    """New containers, at every depth, around the same contents. What was shared stays shared."""
    if id(value) not in copies:
        if type(value) is dict:
            copies[id(value)] = {key: _copy(item, copies) for key, item in value.items()}
        elif type(value) in (list, tuple):
            copies[id(value)] = type(value)(_copy(item, copies) for item in value)
    return copies.get(id(value), value)
