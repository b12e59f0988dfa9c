"""Marks around the part of a function that works on each cell by itself, and the trace cut there.

They change no value, and survive whatever plain JAX code is wrapped around them.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from difphys.base import PyTree

CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2"}


class CellMarks:
    """For one computation whose arrays are (nodes of one, *components, cells).

    Attributes:
        coupling: gives, for all components of the outputs and of the inputs, which depend on which.
            It is called only for an analysis, so it must hold no traced value.
    """

    coupling: Callable[[], np.ndarray]

    def __init__(self) -> None:
        self.shapes: tuple[list[tuple], list[tuple]] = [], []

    def input(self, array: Array) -> Array:
        return self._marked(array, 0)

    def output(self, array: Array) -> Array:
        return self._marked(array, 1)

    def _marked(self, array: Array, side: int) -> Array:
        name = _Name("cells")
        name.marks, name.side, name.index = self, side, len(self.shapes[side])
        self.shapes[side].append(array.shape)
        # A complex value stands for two unknowns, so there is nothing to gain by a cut there.
        return array if array.dtype.kind == "c" else checkpoint_name(array, name)


class _Name(str):
    """All are equal, so that equal programs stay so."""

    marks: CellMarks
    side: int
    index: int  # type: ignore[assignment]


def is_mark(params: Mapping[str, object]) -> bool:
    return isinstance(params.get("name"), _Name)


def apply_equation(equation: JaxprEqn, values: Sequence) -> list:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


@dataclasses.dataclass
class Group:
    """The marked variables that depend on the unknown, by their place among the marks."""

    marks: CellMarks
    inputs: dict[int, int] = dataclasses.field(default_factory=dict)
    outputs: dict[int, int] = dataclasses.field(default_factory=dict)


class Cut:
    """A traced function of a vector, and perhaps of more, whose parts can be run by themselves.

    Attributes:
        groups: those whose outputs depend on the vector through their inputs alone.
    """

    def __init__(self, traced: ClosedJaxpr):
        self.types: list[PyTree] = [variable.aval for variable in traced.jaxpr.invars]
        self.constants: dict[int, PyTree] = {}
        self._steps: list[tuple[JaxprEqn, list[int], list[int]]] = []
        (self.result,) = self._inline(traced, range(len(self.types)))
        self.varying, groups = {0}, list[Group]()
        for equation, inputs, outputs in self._steps:
            if self.varying.isdisjoint(inputs):
                continue
            self.varying.update(outputs)
            name = equation.params["name"] if is_mark(equation.params) else None
            # Under `vmap` the shape is another, and the cells' axis need not be the last.
            if (
                name is None
                or self.types[outputs[0]].shape != name.marks.shapes[name.side][name.index]
            ):
                continue
            if (
                not groups
                or groups[-1].marks is not name.marks
                or (groups[-1].outputs and not name.side)
            ):
                groups.append(Group(name.marks))
            (groups[-1].inputs, groups[-1].outputs)[name.side][name.index] = outputs[0]
        used = self._needed([self.result], ())[1]
        self.groups = [group for group in groups if self._is_closed(group, used)]

    def _is_closed(self, group: Group, used: set[int]) -> bool:
        outputs = list(group.outputs.values())
        return (
            not used.isdisjoint(outputs)
            and 0 not in self._needed(outputs, group.inputs.values())[1]
        )

    def _new(self, kind: PyTree) -> int:
        self.types.append(kind)
        return len(self.types) - 1

    def _inline(self, traced: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", [])
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))

        def constant(kind: PyTree, value: PyTree) -> int:
            self.constants[number := self._new(kind)] = value
            return number

        def read(atom: Any) -> int:
            return constant(atom.aval, atom.val) if isinstance(atom, Literal) else numbers[atom]

        numbers |= {v: constant(v.aval, x) for v, x in zip(jaxpr.constvars, constants, strict=True)}
        for equation in jaxpr.eqns:
            arguments = list(map(read, equation.invars))
            if _holds_marks(equation):
                results = self._inline(_called(equation), arguments)
            else:
                results = [self._new(variable.aval) for variable in equation.outvars]
                self._steps.append((equation, arguments, results))
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _needed(self, wanted: Sequence[int], given: PyTree) -> tuple[list, set[int]]:
        given, needed, steps = set(given), set(wanted), []
        for step in reversed(self._steps):
            if any(v in needed and v not in given for v in step[2]):
                needed.update(step[1])
                steps.append(step)
        return steps[::-1], needed

    def run(self, given: Mapping[int, PyTree], wanted: Sequence[int]) -> dict[int, PyTree]:
        """The `wanted` variables, with all those that were met on the way from the `given`."""
        values = {**self.constants, **given}
        for equation, inputs, outputs in self._needed(wanted, values)[0]:
            results = apply_equation(equation, [values[v] for v in inputs])
            values.update(zip(outputs, results, strict=True))
        return values


def _called(equation: JaxprEqn) -> Any:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def _holds_marks(equation: JaxprEqn) -> bool:
    return equation.primitive.name in CALLS and any(
        is_mark(inner.params) or _holds_marks(inner) for inner in _called(equation).eqns
    )


def cut(function: Callable[..., Array], *arguments: PyTree) -> Cut:
    return Cut(jax.make_jaxpr(function)(*arguments))
