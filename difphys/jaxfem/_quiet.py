"""Keeps jax-fem from printing, and from changing the settings of logging and NumPy."""

import contextlib
import importlib
import importlib.util
import io
import logging
import sys
import types
from collections.abc import Iterator

import numpy as np

_NEEDED = ("jax_fem", "basix", "gmsh", "pyfiglet")


def import_quietly() -> None:
    if "jax_fem.problem" in sys.modules:
        return
    for name in _NEEDED:
        if sys.modules.get(name) is None and importlib.util.find_spec(name) is None:
            raise ModuleNotFoundError(
                f"The bridge to jax-fem needs {name}. In the folder of difphys, run: "
                'pip install ".[jax-fem]"',
                name=name,
            )
    levels = {name: logging.getLogger(name).level for name in ("jax", "tensorflow")}
    with contextlib.redirect_stdout(io.StringIO()), np.printoptions(), _gmsh_if_it_loads():
        importlib.import_module("jax_fem.problem")
    for name, level in {**levels, "jax_fem": logging.WARNING}.items():
        logging.getLogger(name).setLevel(level)


@contextlib.contextmanager
def _gmsh_if_it_loads() -> Iterator[None]:
    """jax-fem imports Gmsh for a few mesh generators, and a server may lack its graphics
    libraries. The failure is then put off until one of those generators is called."""
    try:
        importlib.import_module("gmsh")
    except OSError as error:
        message = f"Gmsh did not load ({error}). On Debian: apt install libglu1-mesa libxft2 "

        class Missing(types.ModuleType):
            def __getattr__(self, name: str) -> None:
                kind = AttributeError if name.startswith("_") else ImportError
                raise kind(message + "libxcursor1 libxinerama1 libgl1")

        sys.modules["gmsh"] = Missing("gmsh")
        try:
            yield
        finally:
            del sys.modules["gmsh"]
    else:
        yield


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """For a jax-fem that was imported before this package, and logs every call."""
    logger = logging.getLogger("jax_fem")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)
