"""Compiled functions that are known by what they compute, each with options that suit its size.

Python functions only find their trace. The compiled program belongs to that trace's operations, so
a function that is written again, or that closes over other arrays, compiles nothing.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from difphys.base._computation import Computation, Work
from difphys.base._control import Value, is_tracing
from difphys.base._memory import default_device
from difphys.base._sharding import Layout
from difphys.base._types import PyTree

Arguments = ParamSpec("Arguments")

RARELY, OFTEN, ENDLESSLY = 10, 100, 10**9  # how many times a program is expected to run
# Functions whose programs are kept. Each holds up to a few hundred memory maps, and Linux ends a
# process at 65,530. Each also keeps alive the arrays that it has closed over.
_KEPT = 128
# Beside full optimization, light one compiles in 0.45 of the time and runs up to a fifth slower;
# none compiles in 0.2 of it and runs five times slower. Each step up pays from so many numbers
# computed, in all runs and for each operation. The second gains only on large arrays, so there a
# loop counts once. Fewer than the last number take no time at all.
_SOME, _FULL, _UNNOTICED = 300_000, 2_000_000, 10_000_000
_LONGER = 30  # an iterative solve may take so many times the turns that are assumed of a loop
_UNOPTIMIZED = "jax_disable_most_optimizations"
_compiled: "weakref.WeakValueDictionary[Hashable, Callable]" = weakref.WeakValueDictionary()


def take_apart(values: PyTree) -> tuple[list[Array | None], Hashable]:
    """The arrays, and all the rest in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(values)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    fixed = tuple(x if a is None else None for a, x in zip(arrays, leaves, strict=True))
    return arrays, (structure, fixed)


def put_together(arrays: list[Array | None], rest: Any) -> PyTree:
    structure, fixed = rest
    return structure.unflatten([b if a is None else a for a, b in zip(arrays, fixed, strict=True)])


def kernel(function: Callable[Arguments, Value], runs: int = OFTEN) -> Callable[Arguments, Value]:
    """Like `equinox.filter_jit`: arrays are traced, and all other arguments are fixed.

    Args:
        function: a pure JAX function.
        runs: how often it is expected to run, which says how much optimizing is worth.
    """

    @functools.wraps(function)
    def unpacked(given: tuple) -> Value:
        return function(*given[0], **given[1])

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        return Kernels((arguments, options), runs=runs)(unpacked)

    return call


class Kernels:
    """`kernels(function, *arrays, **options)` is `function(owner, *arrays, **options)`, compiled.

    The owner is taken apart once, and each program looked up once, which would cost more than a
    small one's run. Numbers among the `arrays` are traced, and those among the `options` are fixed.
    """

    def __init__(self, owner: PyTree, layout: Layout | None = None, runs: int = OFTEN):
        self._arrays, self._rest = take_apart(owner)
        self._leaves = [array for array in self._arrays if array is not None]
        self._layout, self._runs = layout or Layout(None, ()), runs
        self._staged: dict[Hashable, _Staged] = {}

    @functools.cached_property
    def _types(self) -> Hashable:
        """The trace of an empty function is new whenever JAX's settings or caches are."""
        return _NOTHING.trace().jaxpr, *map(jax.typeof, self._leaves)

    def __call__(self, function: Callable[..., Value], *arrays: PyTree, **options: PyTree) -> Value:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return function(put_together(self._arrays, self._rest), *arrays, **options)
        extra, rest = take_apart(options)
        if (staged := self._staged.get((function, rest))) is None:
            staged = _staged(function, self._rest, rest, self._layout)
            self._staged[function, rest] = staged
        leaves, structure = jax.tree.flatten((extra, arrays))
        arguments, inputs = (self._arrays, extra, arrays), [*self._leaves, *leaves]
        if is_tracing():
            program = staged.program(*arguments)
            return staged.directly(*arguments) if program is None else program.inline(inputs)
        key = self._types, structure, *map(jax.typeof, leaves)
        if (program := staged.known.get(key) or staged.program(*arguments)) is None:
            return staged.directly(*arguments)
        staged.known[key] = program
        return program.run(inputs, self._runs)


_NOTHING = jax.jit(lambda: None)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    value: Hashable


class _Staged:
    """A function with all that is fixed, and its program for each type of arrays."""

    def __init__(self, function: Callable, owner: Hashable, options: Hashable, layout: Layout):
        def flat(own: list, extra: list, arrays: tuple) -> tuple[list, _Fixed]:
            with layout.active():
                result = function(put_together(own, owner), *arrays, **put_together(extra, options))
                found, rest = take_apart(layout.keep(result))
            return found, _Fixed(rest)

        flat.__name__ = self._name = function.__name__
        self._function, self._split = jax.jit(flat), layout.mesh is not None
        self._programs: dict[object, _Program] = {}
        self.known: dict[Hashable, _Program] = {}  # the same, by a key that is faster to make

    def program(self, *arguments: PyTree) -> "_Program | None":
        """None if the function closes over a traced value."""
        traced = self._function.trace(*arguments)
        closed, count = traced.jaxpr, len(jax.tree.leaves(arguments))
        if len(closed.in_avals) != count or any(map(_is_tracer, closed.consts)):
            return None
        if closed not in self._programs:
            self._programs[closed] = _Program(self._name, closed, traced.out_tree, self._split)
        return self._programs[closed]

    def directly(self, *arguments: PyTree) -> PyTree:
        found, rest = self._function(*arguments)
        return put_together(found, rest.value)


_staged = functools.lru_cache(maxsize=_KEPT)(_Staged)


class _Program:
    """A trace, with the arrays that it closed over as arguments of its own."""

    def __init__(self, name: str, closed: Any, structure: Any, split: bool):
        self._name, self._jaxpr, self._structure, self._split = name, closed.jaxpr, structure, split
        with jax.core.eval_context():
            self._constants = [
                c if _is_free(c) else jax.device_put(np.array(c)) for c in closed.consts
            ]
        self._executables: dict[int, tuple[Callable, list[int]]] = {}

    def run(self, leaves: list[Array], runs: int) -> PyTree:
        if runs not in self._executables:
            computation = Computation(self._jaxpr, keep_unused=self._split)
            self._executables[runs] = self._executable(computation, runs), computation.used
        (executable, used), inputs = self._executables[runs], [*self._constants, *leaves]
        return self._result(executable(*[inputs[k] for k in used]))

    def _executable(self, computation: Computation, runs: int) -> Callable:
        options = _options(Work.of(self._jaxpr), runs)
        key = computation, *options.items()
        if (executable := _compiled.get(key)) is None:

            def function(*inputs: Array) -> list[Array]:
                return computation(*inputs)

            function.__name__ = self._name
            executable = jax.jit(function, compiler_options=options, keep_unused=self._split)
            _compiled[key] = executable
        return executable

    def inline(self, leaves: list[Array]) -> PyTree:
        """As a part of a larger trace, which thus also has the constants as its own."""
        return self._result(self._part(self._constants, leaves))

    @functools.cached_property
    def _part(self) -> Callable:
        return jax.jit(functools.partial(_evaluate, self._jaxpr))

    def _result(self, results: list[Array]) -> PyTree:
        found, rest = self._structure.unflatten(results)
        return put_together(found, rest.value)


def _evaluate(jaxpr: Jaxpr, constants: list[Array], leaves: list[Array]) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, constants, *leaves)


def _is_free(constant: object) -> bool:
    """Whether it can go to whichever devices the arguments are on, or is split as they are."""
    if not isinstance(constant, Array):
        return False
    is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return is_key or not constant.committed or len(constant.sharding.device_set) > 1


def _is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def _options(work: Work, runs: int) -> dict[str, bool | int]:
    """They follow from the program alone, so that a result never depends on what ran before."""
    if default_device().platform != "cpu":
        return {}
    total = runs * work.numbers * (_LONGER if work.iterative else 1)
    if total <= _UNNOTICED + _SOME * work.operations or jax.config.read(_UNOPTIMIZED):
        level = 0
    else:
        level = 1 if runs * work.sizes <= _FULL * work.operations else 3
    options = {
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": level < 3,
    }
    if jax.__version_info__ < (0, 11):  # later versions have only the newer code generator
        # The older one is the faster on cell matrices and multigrid, by a fifth.
        options["xla_cpu_use_fusion_emitters"] = level == 3 and not work.iterative
    return options
