"""What a traced function computes, as a value that can be compared, and how much work that is."""

import hashlib
import math
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

# Their parameters hold rules for derivatives, which a program that is only run never calls.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2", "graft"}
_TURNS = 10  # assumed of a loop whose length is not known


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


def _operations(jaxpr: Jaxpr, numbers: dict[Var, int]) -> Hashable:
    """Variables get their `numbers` as they turn up."""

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
        skip = equation.primitive.name in _WITH_RULES
        options = tuple(
            (name, _content(value))
            for name, value in equation.params.items()
            if not skip or isinstance(value, Jaxpr | ClosedJaxpr)
        )
        inputs, outputs = named(equation.invars), named(equation.outvars)
        return equation.primitive, options, equation.ctx, inputs, outputs

    return *map(operation, jaxpr.eqns), named(jaxpr.outvars)


def _content(value: Any) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        numbers = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        return _operations(jaxpr, numbers), _content(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(_content, value))
    if isinstance(value, int | float | complex):
        return repr(value)  # which tells 0.0 from -0.0, and takes NaN for itself
    if hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return array.shape, value.dtype, hashlib.blake2b(array.tobytes()).digest()
    return value


class Work(NamedTuple):
    """The operations that there are to compile, and the numbers that one run computes."""

    operations: int
    numbers: int

    @classmethod
    def of(cls, jaxpr: Jaxpr, in_loop: bool = False) -> "Work":
        parts = [cls(0, 0)]
        for equation in jaxpr.eqns:
            shapes = (getattr(variable.aval, "shape", ()) for variable in equation.outvars)
            size = max(map(math.prod, shapes), default=0)
            loops = equation.primitive.name == "while"
            turns = _TURNS if loops and not in_loop else equation.params.get("length", 1)
            inner = [cls.of(body, in_loop or loops) for body in jaxprs_in_params(equation.params)]
            parts += [work._replace(numbers=turns * work.numbers) for work in inner]
            parts.append(cls(1, 0 if inner else size))
        return cls(*map(sum, zip(*parts, strict=True)))
