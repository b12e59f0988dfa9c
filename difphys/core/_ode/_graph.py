"""A function of time and state as a flat list of operations, with its switches marked."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

from difphys.base import PyTree
from difphys.core._ode._switches import GUARDS, KINKS, NAMES, Switch, switch_for
from difphys.linalg import apply_equation
from difphys.settings import Named

# What a variable depends on. It is MOVING if it also changes between switches.
TIME, STATE, MOVING = 1, 2, 4

_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2", "eval_jaxpr"}
_WHOLE = {"searchsorted": 2, "signbit": 1}  # functions that are one switch, with their inputs
_MAX_UNROLLED = 128
# A derivative rule around these may be there to mend them, so it is kept.
_SINGULAR = {"sqrt", "rsqrt", "cbrt", "pow", "log", "log1p", "div", "stop_gradient"}


class Node(NamedTuple):
    name: str
    params: Named
    apply: Callable[..., Sequence[Array]]
    inputs: list[int]
    outputs: list[int]
    depends: int
    switch: Switch | None = None
    conceals: Sequence[int] = ()  # the outputs that may jump for reasons out of reach


class Graph:
    """`function(t, u, *others)` for arrays, with numbered variables. It gives a list of arrays.

    Calls, branches and short loops are written out where `t` or `u` enters them. With `marked`
    false, no operation counts as a switch and no derivative rule is kept.
    """

    def __init__(self, function: Callable[..., list], *arguments: PyTree, marked: bool = True):
        self.nodes: list[Node] = []
        self.types: list[PyTree] = []
        self.depends: list[int] = []
        self.constants: dict[int, PyTree] = {}
        self._marked = marked
        traced = jax.make_jaxpr(function)(*arguments)
        kinds = [TIME | MOVING, STATE | MOVING, *[0] * (len(arguments) - 2)]
        self.inputs = [self._new(*pair) for pair in zip(traced.in_avals, kinds, strict=True)]
        self.outputs = self._inline(traced, self.inputs)
        self.nodes = self.needed_for(self.outputs)

    def needed_for(self, variables: Iterable[int]) -> list[Node]:
        needed, nodes = set(variables), []
        for node in reversed(self.nodes):
            if not needed.isdisjoint(node.outputs):
                needed.update(node.inputs)
                nodes.append(node)
        return nodes[::-1]

    def run(self, nodes: Sequence[Node], arguments: Sequence, apply: Callable) -> dict[int, PyTree]:
        """All variables, where `apply(node, *inputs)` gives the outputs of a node."""
        values = {**self.constants, **dict(zip(self.inputs, arguments, strict=True))}
        for node in nodes:
            results = apply(node, *(values[variable] for variable in node.inputs))
            values.update(zip(node.outputs, results, strict=True))
        return values

    def _new(self, kind: Any, depends: int = 0) -> int:
        self.types.append(kind)
        self.depends.append(depends)
        return len(self.types) - 1

    def _constant(self, kind: Any, value: PyTree) -> int:
        self.constants[len(self.types)] = value
        return self._new(kind)

    def _joined(self, variables: Iterable[int]) -> int:
        return functools.reduce(operator.or_, (self.depends[v] for v in variables), 0)

    def _inline(self, traced: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(traced, "jaxpr", traced)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(traced, "consts", []), strict=True):
            names[variable] = self._constant(variable.aval, value)

        def number(atom: Any) -> int:
            return self._constant(atom.aval, atom.val) if isinstance(atom, Literal) else names[atom]

        for equation in jaxpr.eqns:
            results = self._add(equation, [number(atom) for atom in equation.invars])
            names.update(zip(equation.outvars, results, strict=True))
        return [number(atom) for atom in jaxpr.outvars]

    def _expand(self, function: Callable[..., list], inputs: Sequence[int]) -> list[int]:
        types = (self.types[variable] for variable in inputs)
        shapes = (jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
        return self._inline(jax.make_jaxpr(function)(*shapes), inputs)

    def _add(self, equation: Any, inputs: list[int]) -> list[int]:
        name, params, depends = equation.primitive.name, equation.params, self._joined(inputs)
        if not depends or equation.effects:
            return self._keep(equation, name, inputs)
        if name in _CALLS and _WHOLE.get(params.get("name")) == len(inputs):
            return self._keep(equation, params["name"], inputs)
        if name in _CALLS:
            return self._inline(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if name == "custom_jvp_call":
            return self._with_rule(equation, inputs)
        if name == "clamp":
            return self._expand(lambda low, x, high: [jnp.clip(x, low, high)], inputs)
        if name in ("cond", "scan") and (depends & TIME or _switch_names(equation)):
            if name == "cond":
                return self._expand(functools.partial(_all_branches, params["branches"]), inputs)
            if 0 < params["length"] <= _MAX_UNROLLED:
                return self._expand(functools.partial(_unrolled, equation), inputs)
        return self._keep(equation, name, inputs)

    def _keep(self, equation: JaxprEqn, name: str, inputs: list[int]) -> list[int]:
        depends, apply = self._joined(inputs), functools.partial(_apply, equation)
        moving, switch = bool(depends & MOVING), None
        if self._marked and moving and _is_float(self.types[inputs[-1]]):
            is_guard = name in GUARDS and (depends & STATE or inputs[0] == inputs[1])
            switch = None if is_guard else switch_for(name, equation.params, apply)
        kept = depends & ~MOVING if switch is not None and switch.flat else depends
        outputs = [
            self._new(v.aval, kept if _is_float(v.aval) else kept & ~MOVING)
            for v in equation.outvars
        ]
        conceals: Sequence[int] = ()
        if moving and name in ("while", "scan", "cond") and _switch_names(equation) - KINKS:
            conceals = outputs
        elif moving and name in ("sort", "top_k"):
            conceals = [v for v in outputs if not _is_float(self.types[v])]
        node = Node(name, equation.params, apply, inputs, outputs, depends, switch, conceals)
        self.nodes.append(node)
        return outputs

    def _with_rule(self, equation: JaxprEqn, inputs: list[int]) -> list[int]:
        """A function with a derivative rule of its own is written out only for its switches."""
        start = len(self.nodes)
        results = self._inline(equation.params["call_jaxpr"], inputs)
        if not self._marked:
            return results
        inside = self.nodes[start:]
        switches = [(node.switch, node.depends & STATE) for node in inside if node.switch]
        closed = any(_is_closed(node) for node in inside)
        singular = any(node.name in _SINGULAR and node.depends & STATE for node in inside)
        if switches and not (closed or singular):
            return results
        if not any(switch.jumps or not on_state for switch, on_state in switches):
            del self.nodes[start:]
            return self._keep(equation, equation.primitive.name, inputs)
        self.nodes[start:] = [node._replace(conceals=()) for node in inside]
        ruled = self._keep(equation, equation.primitive.name, inputs)
        return self._expand(_values_with_derivatives, [*results, *ruled])


def _is_float(kind: Any) -> bool:
    return jax.dtypes.issubdtype(kind.dtype, jnp.inexact)


def _is_closed(node: Node) -> bool:
    """Whether autodiff cannot be trusted to see through the node."""
    return bool(node.depends) and (node.name == "while" or "callback" in node.name)


def _apply(equation: JaxprEqn, *inputs: PyTree) -> Sequence[Array]:
    return apply_equation(equation, inputs)


def _equations_inside(equation: JaxprEqn) -> Iterator[PyTree]:
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield inner
            yield from _equations_inside(inner)


def _switch_names(equation: JaxprEqn) -> set[str]:
    """Of the operations on floats inside a loop or a branch that could be switches."""
    inside = _equations_inside(equation)
    names = {e.primitive.name for e in inside if e.invars and _is_float(e.invars[-1].aval)}
    return (names & NAMES) - GUARDS


def _all_branches(branches: Sequence, index: Array, *operands: Array) -> list[Array]:
    def shielded(taken: Array, x: Array) -> Array:
        # A branch that is not taken may give NaN, which must not flow back in reverse mode.
        return jnp.where(taken, x, jax.lax.stop_gradient(x)) if _is_float(x) else x

    results = [
        jaxpr_as_fun(branch)(*(shielded(index == number, x) for x in operands))
        for number, branch in enumerate(branches)
    ]
    return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _unrolled(equation: Any, *inputs: Array) -> list[Array]:
    params, body = equation.params, equation.params["jaxpr"]
    # Only the sliced inputs and the stacked outputs change shape, and they come last.
    sliced = sum(x.shape != t.shape for x, t in zip(inputs, body.in_avals, strict=True))
    pairs = zip(equation.outvars, body.out_avals, strict=True)
    carried, first = sum(v.aval.shape == t.shape for v, t in pairs), len(inputs) - sliced
    carry, rows, order = inputs[first - carried : first], [], -1 if params["reverse"] else 1
    for k in range(params["length"])[::order]:
        slices = (jax.lax.index_in_dim(x, k, keepdims=False) for x in inputs[first:])
        results = jaxpr_as_fun(body)(*inputs[: first - carried], *carry, *slices)
        carry = results[:carried]
        rows.append(results[carried:])
    return [*carry, *(jnp.stack(column[::order]) for column in zip(*rows, strict=True))]


def _values_with_derivatives(*arrays: Array) -> list[Array]:
    """The values of the first half, with the derivatives of the second."""
    half = len(arrays) // 2
    return [
        ruled + jax.lax.stop_gradient(value - ruled) if _is_float(value) else value
        for value, ruled in zip(arrays[:half], arrays[half:], strict=True)
    ]
