"""What a traced function computes, as a value that can be compared, and how much work that is."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# Their parameters hold rules for derivatives, which a program that is only run never calls...
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2", "graft"}
# ...unless they are inside another operation than these, which may differentiate as it is compiled.
_ONLY_RUN = _WITH_RULES | {"jit", "pjit", "closed_call", "cond", "scan", "while", "shard_map"}
_ONLY_RUN |= {"custom_linear_solve"}
ITERATIVE = "iterative"  # the name of a scope whose loops may take hundreds of turns
_TURNS = {"while": 10, "planned_loop": 300}  # assumed of loops whose length is not known


class Computation:
    """Equal to another that applies the same operations, whatever function it was traced from.

    The arrays that the function closes over count as inputs, and come first.

    Attributes:
        used: the positions of the inputs that it reads, in the order in which it does.
    """

    def __init__(self, jaxpr: Jaxpr, keep_unused: bool):
        self.jaxpr, inputs = jaxpr, [*jaxpr.constvars, *jaxpr.invars]
        numbers = {v: k for k, v in enumerate(inputs)} if keep_unused else {}
        self._key = _operations(jaxpr, numbers)
        self._hash = hash(self._key)
        position = {variable: k for k, variable in enumerate(inputs)}
        self.used = [position[variable] for variable in numbers if variable in position]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Computation) and self._key == other._key

    def __call__(self, *used: Array) -> list[Array]:
        count = len(self.jaxpr.constvars)
        inputs: list[Array | None] = [None] * (count + len(self.jaxpr.invars))
        for position, value in zip(self.used, used, strict=True):
            inputs[position] = value
        return jax.core.eval_jaxpr(self.jaxpr, inputs[:count], *inputs[count:])


def fingerprint(function: Callable, *arguments: object) -> str:
    """The same in every process for a function that computes the same, under one version of JAX."""
    text = repr(_content(jax.make_jaxpr(function)(*arguments)))
    return hashlib.blake2b(re.sub("0x[0-9a-f]+", "", text).encode(), digest_size=10).hexdigest()


def _operations(jaxpr: Jaxpr, numbers: dict[Var, int], rules: bool = False) -> Hashable:
    """Variables get their `numbers` as they turn up. `rules` says whether those count."""

    def named(atoms: Sequence[Var | Literal]) -> Hashable:
        return tuple(
            (
                atom.aval,
                _content(atom.val)
                if isinstance(atom, Literal)
                else numbers.setdefault(atom, len(numbers)),
            )
            for atom in atoms
        )

    def operation(equation: JaxprEqn) -> Hashable:
        kind = equation.primitive.name
        skip = kind in _WITH_RULES and not rules
        options = tuple(
            (name, _content(value, rules or kind not in _ONLY_RUN))
            for name, value in equation.params.items()
            if not skip or isinstance(value, Jaxpr | ClosedJaxpr)
        )
        inputs, outputs = named(equation.invars), named(equation.outvars)
        return equation.primitive, options, equation.ctx, inputs, outputs

    return *map(operation, jaxpr.eqns), named(jaxpr.outvars)


def _content(value: Any, rules: bool = False) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        numbers = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        return _operations(jaxpr, numbers, rules), _content(getattr(value, "consts", ()))
    if (parts := _parts(value)) is not None:
        return tuple(_content(part, rules) for part in parts)
    if isinstance(value, int | float | complex):
        return repr(value)  # which tells 0.0 from -0.0, and takes NaN for itself
    if hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return array.shape, value.dtype, hashlib.blake2b(array.tobytes()).digest()
    return value


def _parts(value: object) -> Sequence | None:
    """Of a sequence; or those that count of a dataclass, as our own primitives take them."""
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("difphys."):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    return value if isinstance(value, tuple | list) else None


def _bodies(values: Iterable) -> Iterator[Jaxpr]:
    for value in values:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            yield value.jaxpr if isinstance(value, ClosedJaxpr) else value
        yield from _bodies(_parts(value) or ())


class Work(NamedTuple):
    """The operations that there are to compile; the numbers that they compute, once and in all
    turns of their loops; and how many loops are `ITERATIVE`, and may make that far more."""

    operations: int
    sizes: int
    numbers: int
    iterative: int

    @classmethod
    def of(cls, jaxpr: Jaxpr, in_loop: bool = False) -> "Work":
        parts = [cls(0, 0, 0, 0)]
        for equation in jaxpr.eqns:
            shapes = (getattr(variable.aval, "shape", ()) for variable in equation.outvars)
            size = max(map(math.prod, shapes), default=0)
            assumed = 0 if in_loop else _TURNS.get(equation.primitive.name, 0)
            turns = assumed or equation.params.get("length", 1)
            inner = [cls.of(b, in_loop or assumed > 0) for b in _bodies(equation.params.values())]
            parts += [work._replace(numbers=turns * work.numbers) for work in inner]
            iterative = bool(inner) and ITERATIVE in str(equation.source_info.name_stack)
            own = 0 if inner else size
            parts.append(cls(1, own, own, iterative))
        return cls(*map(sum, zip(*parts, strict=True)))
