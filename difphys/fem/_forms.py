"""What a weak form does with its arguments, found from its trace."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.base import PyTree
from difphys.errors import InputError
from difphys.fem._fields import Field
from difphys.linalg import Operation, Trace, evaluate, is_discrete

_PRODUCTS = {"mul", "dot_general"}
_KEEP_ZERO = {
    *("add", "sub", "neg", "select_n", "convert_element_type", "reduce_sum"),
    *("real", "imag", "complex", "conj"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "stack"),
}
_SAMPLES = 24


class Reads(NamedTuple):
    """What a form reads of a field."""

    value: bool
    grad: bool
    tangential: bool


def with_parts(like: PyTree, parts: Sequence[Sequence[Array]]) -> PyTree:
    """Each `Field` in `like`, with the value, the gradient and the tangential one in a part."""
    fields, structure = jax.tree.flatten(like, is_field)
    changed = [
        Field(value, grad, f.x, f.normal, tangential, f.cell_size)
        for f, (value, grad, tangential) in zip(fields, parts, strict=True)
    ]
    return jax.tree.unflatten(structure, changed)


def is_field(node: object) -> bool:
    return isinstance(node, Field)


def examine(form: Callable[..., Array], u: PyTree, samples: PyTree) -> tuple[list[Reads], bool]:
    """Refuses `form(u, v, *samples)` unless it is linear in `v`. The arguments are shapes.

    Gives what it reads of each `Field` of `v`, and whether it reads a whole gradient of `u`.
    """
    fields = jax.tree.leaves(u, is_field)
    shapes = [part.shape for f in fields for part in (f.value, f.grad, f.grad)]
    sizes = list(map(math.prod, shapes))

    def function(entries: Array, grads: list[Array], u: PyTree, samples: PyTree) -> Array:
        pieces = list(map(jnp.reshape, jax.lax.split(entries, sizes), shapes))
        v = with_parts(u, list(zip(*[iter(pieces)] * 3, strict=True)))
        own = zip(jax.tree.leaves(u, is_field), grads, strict=True)
        value = form(with_parts(u, [(f.value, g, f._tangential) for f, g in own]), v, *samples)
        return value.real + math.pi * value.imag if jnp.iscomplexobj(value) else value

    entries = jax.ShapeDtypeStruct((sum(sizes),), fields[0].x.dtype)
    trace = Trace(function, entries, [f.grad for f in fields], u, samples)
    _check_linear(trace)
    parts = next(op for op in trace.operations if op.inputs == [trace.point]).outputs
    read = iter([trace.value in trace.reached_from([part]) for part in parts])
    whole = trace.value in trace.reached_from(trace.others[0])
    return list(map(Reads, read, read, read)), whole


def _check_linear(trace: Trace) -> None:
    with_v = trace.reached_from([trace.point])
    operations = [op for op in trace.needed_for(trace.value) if not with_v.isdisjoint(op.inputs)]
    is_zero = functools.partial(_is_zero, trace)
    added = [op for op in operations if op.primitive.name not in {"div", *_PRODUCTS}]
    terms = [trace.value, *(v for op in added for v in _floats(trace, op.inputs))]
    if trace.is_affine() and all(v in with_v or is_zero(v) for v in terms):
        return
    # What the trace leaves open, such as a constant that is stacked with v, is tried with numbers.
    given = {v for op in operations for v in op.inputs} | {trace.value}
    others = {
        v: np.zeros_like(_random(trace, v, 0)) if is_zero(v) else trace.known_value(v)
        for v in given - with_v
    }
    for seed in range(_SAMPLES):
        values = {v: _random(trace, v, seed) if x is None else x for v, x in others.items()}
        _try_numbers(trace, operations, values, seed)


def _is_zero(trace: Trace, variable: int) -> bool:
    """Whether it is zero whatever the arguments, as `0.0 * u.value` is."""
    if (known := trace.known_value(variable)) is not None:
        return not known.any()
    zero: dict[int, bool] = {}
    for op in trace.needed_for(variable):
        inputs, name = _floats(trace, op.inputs), op.primitive.name
        for leaf in set(inputs) - set(zero):
            zero[leaf] = (known := trace.known_value(leaf)) is not None and not known.any()
        zeros = [zero[v] for v in inputs]
        result = any(zeros) if name in _PRODUCTS else any(zeros[:1]) if name == "div" else False
        result |= name in _KEEP_ZERO and bool(zeros) and all(zeros)
        zero.update(dict.fromkeys(op.outputs, result))
    return zero.get(variable, False)


def _floats(trace: Trace, variables: Sequence[int]) -> list[int]:
    return [v for v in variables if not is_discrete(trace.types[v].dtype)]


def _random(trace: Trace, variable: int, seed: int) -> np.ndarray:
    """Whatever `v` has no part in is drawn freely, so that no term hides in a branch or a tail."""
    kind, random = trace.types[variable], np.random.default_rng([seed, variable])
    if is_discrete(kind.dtype):
        return random.integers(2, size=kind.shape).astype(kind.dtype)
    real, imaginary = random.normal(size=(2, *kind.shape))
    return np.asarray(real + 1j * imaginary if kind.dtype.kind == "c" else real, kind.dtype)


def _try_numbers(trace: Trace, operations: list[Operation], given: dict, seed: int) -> None:
    def form(v: np.ndarray) -> float:
        values = {**given, trace.point: v}
        for op in operations:
            results = evaluate(op, [values[variable] for variable in op.inputs])
            values.update(zip(op.outputs, results, strict=True))
        return float(values[trace.value])

    # A large v brings out a nonlinear term whose factor is small.
    size = 1e8 if seed % 2 else 1
    a, b = (size * _random(trace, trace.point, seed + i * _SAMPLES) for i in (0, 1))
    at_zero, at_a, at_b, combined = map(form, (0 * a, a, b, 0.5 * a - 2 * b))
    scale = max(abs(at_a), abs(at_b))
    if math.isfinite(at_zero) and at_zero != 0:
        raise InputError(
            "A weak form must be linear in v, but this one has a term without it. A source f is "
            "written `f * v.value`."
        )
    if math.isfinite(scale) and not abs(combined - 0.5 * at_a + 2 * at_b + at_zero) <= 1e-3 * scale:
        raise InputError(
            "A weak form must be linear in v, but this one is not. Each term needs exactly one "
            "factor of `v.value` or `v.grad`; the form's arguments are `(u, v)`, in that order."
        )
