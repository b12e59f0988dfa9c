"""Marks around the part of a function that works on each cell by itself, and the trace cut there.

They change no value, and survive whatever plain JAX code is wrapped around them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from difphys.base import PyTree

CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2"}


class Nodes(NamedTuple):
    """Of one input, for multigrid.

    Attributes:
        element: whatever the `kernel` needs to know of it.
        dim: the number of coordinates.
        points: gives them, (nodes of one, dim, cells), from the data per cell.
        weights: (nodes of one, corners), which interpolate from a first-order space below this.
    """

    element: PyTree
    dim: int
    points: Callable[[PyTree], Array]
    weights: np.ndarray | None


class CellMarks:
    """For one computation whose arrays are (nodes of one, *components, cells). The functions here
    may be called long after the trace, so they must hold no traced value.

    Attributes:
        coupling: gives, for all components of the outputs and of the inputs, which depend on which.
        kernel: `kernel(inputs, per_cell, shared)` gives the outputs, for any number of cells.
    """

    coupling: Callable[[], np.ndarray]
    kernel: Callable[[list[Array], PyTree, PyTree], list[Array]]
    structure: PyTree

    def __init__(self) -> None:
        self.shapes: tuple[list[tuple], ...] = [], [], []
        self.nodes: list[Nodes] = []

    def input(self, array: Array, nodes: Nodes) -> Array:
        self.nodes.append(nodes)
        return self._marked(array, 0)

    def output(self, array: Array) -> Array:
        return self._marked(array, 1)

    def keep(self, kernel: Callable, per_cell: PyTree, shared: PyTree) -> None:
        """The arrays `per_cell` have the cells on their last axis."""
        leaves, self.structure = jax.tree.flatten((per_cell, shared))
        self.kernel = kernel
        for leaf in leaves:
            self._marked(leaf, 2)

    def _marked(self, array: Array, side: int) -> Array:
        name = _Name("cells")
        name.marks, name.side, name.index = self, side, len(self.shapes[side])
        self.shapes[side].append(np.shape(array))
        # A complex value stands for two unknowns, so there is nothing to gain by a cut there.
        return array if side < 2 and array.dtype.kind == "c" else checkpoint_name(array, name)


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


class Group:
    """The variables of one computation, by their side and their place among its marks.

    Attributes:
        inputs, outputs: those of them that depend on the unknown.
    """

    def __init__(self, marks: CellMarks):
        self.marks, self.inputs, self.outputs = marks, dict[int, int](), dict[int, int]()
        self.marked: tuple[dict[int, int], ...] = {}, {}, {}

    @property
    def variables(self) -> list[int]:
        return [v for side in self.marked for v in side.values()]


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
            if not self.varying.isdisjoint(inputs):
                self.varying.update(outputs)
            name = equation.params["name"] if is_mark(equation.params) else None
            # Under `vmap` the shape is another, and the cells' axis need not be the last.
            if (
                name is None
                or self.types[outputs[0]].shape != name.marks.shapes[name.side][name.index]
            ):
                continue
            last = groups[-1] if groups else None
            if last is None or last.marks is not name.marks or name.index in last.marked[name.side]:
                groups.append(last := Group(name.marks))
            last.marked[name.side][name.index] = outputs[0]
            if name.side < 2 and outputs[0] in self.varying:
                (last.inputs, last.outputs)[name.side][name.index] = outputs[0]
        used = self._needed([self.result], ())[1]
        self.groups = [group for group in groups if self._is_closed(group, used)]

    def _is_closed(self, group: Group, used: set[int]) -> bool:
        outputs = list(group.outputs.values())
        return (
            list(map(len, group.marked)) == list(map(len, group.marks.shapes))
            and not used.isdisjoint(outputs)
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
