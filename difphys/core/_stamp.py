"""What a user's function reads besides its arguments: globals, closures and attributes.

JAX knows a function by its identity, and compiles those values in. With a stamp of them as part of
its PyTree's structure, a model that is built after they have changed is traced anew.
"""

import contextlib
import gc
import sys
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from difphys.base import PyTree

_LIBRARIES = {"difphys", "diffrax", "equinox", "jax", "jaxlib", "lineax", "optax", "optimistix"}
_SETTLED = _LIBRARIES | {"numpy", "scipy", *sys.stdlib_module_names}  # no user changes their code
_MAX_OBJECTS = 100_000
_VALUES = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)


class Stamp:
    """Equal to another if the function read the same values when each was made."""

    def __init__(self, function: Callable):
        self._key = self._expected = _reads(function)
        self._hash, self._outdated = hash(self._key), False

    def __bool__(self) -> bool:
        return bool(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Stamp) or self._outdated or other._outdated:
            return self is other
        return self._key == other._key

    @contextlib.contextmanager
    def tracing(self, function: Callable) -> Iterator[None]:
        """A program that is traced after the values have changed must serve no later model."""
        self._outdated |= _reads(function) != self._expected
        yield
        self._expected = _reads(function)  # a function may keep a count or a cache of its own


class _Same:
    """Compares by identity, and keeps the object alive so that no other gets its address."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def is_ours(value: object) -> bool:
    """Whether its methods are the library's, and so read nothing of the user's."""
    return _package(type(value).__module__) == "difphys"


def _package(name: Any) -> str:
    return str(name).partition(".")[0]


def _reads(function: Callable) -> tuple:
    """The arrays of a function that is a PyTree are arguments of its programs, and are left out."""
    found: list[PyTree] = []
    seen: dict[int, PyTree] = {}
    names: set[str] = set()
    modules: list[types.ModuleType] = []
    waiting = _code_in(function)
    while waiting:
        value = waiting.pop()
        if isinstance(value, _VALUES):
            found.append(repr(value))
        elif id(value) in seen:
            found.append(seen[id(value)][0])
        elif isinstance(value, types.ModuleType):
            modules += [value] * (_package(value.__name__) not in _SETTLED)
            seen[id(value)] = len(seen), value
        else:
            seen[id(value)] = len(seen), value
            mark, parts = _open(value, names)
            found += mark
            waiting += parts
        if len(seen) > _MAX_OBJECTS:
            return (object(),)
        if not waiting:  # of a module, the code can read only what it names
            entries = (vars(m)[name] for m in modules for name in sorted(names & vars(m).keys()))
            waiting, modules = list(entries), []
    return tuple(found)


def _code_in(node: PyTree) -> list:
    """The functions and classes in a PyTree, static ones too."""
    if isinstance(node, jax.tree_util.Partial):
        return [part for child in (node.func, node.args, node.keywords) for part in _code_in(child)]
    if isinstance(node, eqx.Module):
        fields = [value for name, value in vars(node).items() if not name.startswith("__")]
        own = [type(node)] * (_package(type(node).__module__) not in _SETTLED)
        return own + _code_in(fields)
    leaves = jax.tree.leaves(node, lambda x: isinstance(x, eqx.Module | jax.tree_util.Partial))
    if len(leaves) == 1 and leaves[0] is node:
        return [node] if callable(node) else []
    return [part for leaf in leaves for part in _code_in(leaf)]


def _open(value: Any, names: set[str]) -> tuple[list, list]:
    """What stands for an object itself, and the objects that it leads to."""
    if isinstance(value, types.FunctionType):
        cells = [part for cell in value.__closure__ or () for part in gc.get_referents(cell)]
        if _package(value.__globals__.get("__name__")) in _SETTLED:
            return [], [part for part in cells if callable(part)]
        used = _names_in(value.__code__)
        names |= used
        read = [value.__globals__[name] for name in sorted(used & value.__globals__.keys())]
        defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        return [value.__code__], [*cells, *defaults, *read]
    if isinstance(value, type):
        own = [kind for kind in value.__mro__ if _package(kind.__module__) not in _SETTLED]
        members = [item for kind in own for item in vars(kind).items()]
        return [], [v for name, v in members if name == "__call__" or not name.startswith("__")]
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return [value.shape], list(value.flat)
        mask = [value.mask] if isinstance(value, np.ma.MaskedArray) else []
        return [value.shape, value.dtype, zlib.crc32(np.asarray(value).tobytes())], mask
    if isinstance(value, jax.Array | jax.core.Tracer):
        return [_Same(value)], []
    if isinstance(value, dict):
        return [len(value)], [part for item in value.items() for part in item]
    if _package(type(value).__module__) in _LIBRARIES:
        inner = [value.__wrapped__] if hasattr(value, "__wrapped__") else []
        return [_Same(value)], inner
    if isinstance(value, types.BuiltinFunctionType | types.FrameType | types.CodeType):
        return [_Same(value)], []
    attributes = getattr(value, "__dict__", None)  # asking for it also makes it a referent
    parts = gc.get_referents(value)
    return [type(value) if parts or attributes else _Same(value)], [type(value), *parts]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)
