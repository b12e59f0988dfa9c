"""Bounds on every quantity in a function over a stretch of time, by interval arithmetic.

Samples can miss a narrow pulse; bounds cannot. They show where no switch can flip, and where a
step would be too long to see what a smooth input does.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.base import PyTree
from difphys.core._ode._graph import MOVING, STATE, TIME, Graph, Node


class Range(NamedTuple):
    low: Array
    high: Array


Value = Range | Array  # the latter for what stays as it is
Rule = Callable[..., Sequence[Range]]


def _ends(x: Value) -> Range:
    return x if isinstance(x, Range) else Range(x, x)


def _hull(*values: Array) -> Range:
    """A value outside the function's domain is left out."""
    return Range(functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values))


def _rising(node: Node, *inputs: Value) -> list[Range]:
    low, high = (node.apply(*corner) for corner in zip(*map(_ends, inputs), strict=True))
    return [Range(*pair) for pair in zip(low, high, strict=True)]


def _falling(node: Node, x: Range) -> list[Range]:
    return _rising(node, Range(x.high, x.low))


def _within(lowest: float, highest: float, rule: Rule) -> Rule:
    """For a function that is defined on part of the line."""

    def restricted(node: Node, x: Range) -> Sequence[Range]:
        low = jnp.maximum(x.low, jnp.minimum(x.high, lowest))
        return rule(node, Range(low, jnp.minimum(x.high, jnp.maximum(x.low, highest))))

    return restricted


def _difference(node: Node, a: Value, b: Value) -> list[Range]:
    return _rising(node, a, Range(*_ends(b)[::-1]))


def _at_corners(node: Node, a: Value, b: Value) -> Range:
    first, second = (x if isinstance(x, Range) else [x] for x in (a, b))
    return _hull(*(node.apply(x, y)[0] for x in first for y in second))


def _holds_zero(x: Value) -> Array:
    return (_ends(x).low < 0) & (_ends(x).high > 0)


def _unbounded_if(pole: Array, x: Range) -> list[Range]:
    return [Range(jnp.where(pole, -jnp.inf, x.low), jnp.where(pole, jnp.inf, x.high))]


def _product(node: Node, a: Value, b: Value) -> list[Range]:
    if node.inputs[0] == node.inputs[1]:
        return _even(node._replace(apply=lambda x: node.apply(x, x)), _ends(a))
    return [_at_corners(node, a, b)]


def _quotient(node: Node, a: Value, b: Value) -> list[Range]:
    return _unbounded_if(_holds_zero(b), _at_corners(node, a, b))


def _even(node: Node, x: Range) -> list[Range]:
    """For a function that is monotone on each side of zero."""
    return [_hull(*(node.apply(v)[0] for v in (x.low, x.high, jnp.clip(0, x.low, x.high))))]


def _integer_power(node: Node, x: Range) -> list[Range]:
    exponent = node.params["y"]
    return _unbounded_if(_holds_zero(x) & (exponent < 0 and exponent % 2 == 1), _even(node, x)[0])


def _power(node: Node, a: Value, b: Value) -> list[Range]:
    nearest = jnp.clip(0, *_ends(a))
    result = _hull(*_at_corners(node, a, b), *_at_corners(node, nearest, b))
    return _unbounded_if(_holds_zero(a) & (_ends(b).low < 0), result)


def _passes(x: Range, phase: float, period: float) -> Array:
    return jnp.floor((x.low - phase) / period) != jnp.floor((x.high - phase) / period)


def _wave(crest: float) -> Rule:
    def rule(node: Node, x: Range) -> list[Range]:
        low, high = _hull(*_rising(node, x)[0])
        top, bottom = (_passes(x, phase, 2 * np.pi) for phase in (crest, crest + np.pi))
        return [Range(jnp.where(bottom, -1, low), jnp.where(top, 1, high))]

    return rule


def _tangent(node: Node, x: Range) -> list[Range]:
    return _unbounded_if(_passes(x, np.pi / 2, np.pi), _rising(node, x)[0])


def _bilinear(node: Node, a: Value, b: Value) -> list[Range]:
    def apply(x: Array, y: Array) -> Array:
        return node.apply(x, y)[0]

    centers = [(x.low + x.high) / 2 for x in (_ends(a), _ends(b))]
    radii = [(x.high - x.low) / 2 for x in (_ends(a), _ends(b))]
    radius = apply(radii[0], abs(centers[1]) + radii[1]) + apply(abs(centers[0]), radii[1])
    return [Range(apply(*centers) - radius, apply(*centers) + radius)]


_RULES: dict[str, Rule] = {
    **dict.fromkeys(
        [
            *("add", "add_any", "max", "min", "select_n", "convert_element_type", "copy", "copy_p"),
            *("exp", "exp2", "expm1", "tanh", "logistic", "erf", "atan", "sinh", "asinh", "cbrt"),
            *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "slice", "pad"),
            *("concatenate", "stack", "unstack", "split", "dynamic_slice", "dynamic_update_slice"),
            *("gather", "scatter", "scatter-add", "sort", "reduce_precision", "stop_gradient"),
            *("reduce_sum", "reduce_max", "reduce_min", "cumsum", "cummax", "cummin"),
            *("device_put", "sharding_constraint", "optimization_barrier", "name"),
        ],
        _rising,
    ),
    **dict.fromkeys(["neg", "erfc"], _falling),
    **dict.fromkeys(["square", "abs", "cosh"], _even),
    **dict.fromkeys(["sqrt", "log"], _within(0, np.inf, _rising)),
    **dict.fromkeys(["asin", "atanh", "erf_inv"], _within(-1, 1, _rising)),
    **dict.fromkeys(["dot_general", "conv_general_dilated"], _bilinear),
    "log1p": _within(-1, np.inf, _rising),
    "rsqrt": _within(0, np.inf, _falling),
    "acos": _within(-1, 1, _falling),
    "sub": _difference,
    "mul": _product,
    "div": _quotient,
    "integer_pow": _integer_power,
    "pow": _power,
    "sin": _wave(np.pi / 2),
    "cos": _wave(0),
    "tan": _tangent,
}


_POLES = {"div", "tan", "pow", "integer_pow"}


def _follows_time(graph: Graph, variables: Sequence[int]) -> bool:
    return any(graph.depends[v] & (TIME | MOVING) == TIME | MOVING for v in variables)


def unbounded(graph: Graph, nodes: Sequence[Node]) -> list[Node]:
    """The nodes that change with time in a way that no rule bounds."""
    return [n for n in nodes if n.name not in _RULES and _follows_time(graph, n.outputs)]


def enclose(
    graph: Graph, nodes: Sequence[Node], stretch: Range, *others: PyTree
) -> dict[int, Value]:
    """All variables for times in the stretch. Without a rule, the values at its ends must do."""

    def apply(node: Node, *inputs: Value) -> Sequence[Value]:
        if not any(isinstance(x, Range) for x in inputs):
            return node.apply(*inputs)
        if not _follows_time(graph, node.outputs):
            return node.apply(*(_ends(x).low for x in inputs))
        if node.name in _RULES:
            return _RULES[node.name](node, *inputs)
        pairs = zip(_rising(node, *inputs), node.outputs, strict=True)
        return [_hull(*x) if _follows_time(graph, [v]) else x.low for x, v in pairs]

    return graph.run(nodes, (stretch, *others), apply)


def lowest(x: Value) -> Array:
    return _ends(x).low


def _saturating(x: Range, *ends: Array) -> Array:
    """The function does all that it does near zero, so steps may grow with the distance."""
    low, high = (jnp.arcsinh(jnp.clip(end, -750, 750) / 2) for end in x)
    return high - low > 0.4


def _oscillating(x: Range, *ends: Array) -> Array:
    return x.high - x.low > 1


def _dips(x: Range, first: Array, last: Array) -> Array:
    return 1.5 * abs(jnp.clip(0, *x)) < jnp.minimum(abs(first), abs(last))


def _peaks(x: Range, first: Array, last: Array) -> Array:
    return jnp.maximum(-x.low, x.high) > 1.5 * jnp.maximum(abs(first), abs(last))


def _test_for(node: Node) -> tuple[int, Callable[..., Array]] | None:
    """The variable to watch, and the test for a step that could hide a feature of the output."""
    if node.name in ("exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "cosh"):
        return node.inputs[0], _saturating
    if node.name in ("sin", "cos"):
        return node.inputs[0], _oscillating
    if node.name == "div":
        return node.inputs[1], _dips
    steep = node.name == "integer_pow" and not 0 <= node.params["y"] <= 4
    return (node.outputs[0], _peaks) if steep or node.name in ("pow", "rsqrt") else None


class Features:
    """Tells whether a step could pass over something that a function does in time."""

    def __init__(self, graph: Graph):
        self._graph = graph
        tests = filter(None, map(_test_for, graph.nodes))
        self._tests = [(v, test) for v, test in tests if _follows_time(graph, [v])]
        self._nodes = graph.needed_for(variable for variable, _ in self._tests)
        unknown = unbounded(graph, graph.nodes)
        self.blind = any(not n.depends & STATE or "callback" in n.name for n in unknown)

    def has_pole(self, stretch: Range, *others: PyTree) -> Array:
        """Whether a quotient or a tangent of the time alone is unbounded in the stretch."""
        graph, found = self._graph, jnp.array(False)
        nodes = [n for n in graph.nodes if n.name in _POLES and n.depends == TIME | MOVING]
        variables = [node.outputs[0] for node in nodes]
        ranges = enclose(graph, graph.needed_for(variables), stretch, *others)
        for variable in variables:
            found |= jnp.isinf(jnp.stack(_ends(ranges[variable]))).any()
        return found

    def missed(self, stretch: Range, *others: PyTree) -> tuple[Array, Array]:
        """In what depends on time alone, and in what depends on the state as well."""
        graph, found = self._graph, [jnp.array(False), jnp.array(False)]
        ranges = enclose(graph, self._nodes, stretch, *others)
        tests = [(v, test) for v, test in self._tests if isinstance(ranges[v], Range)]

        def sample(t: Array) -> list[Array]:
            values = graph.run(self._nodes, (t, *others), lambda node, *x: node.apply(*x))
            return [values[variable] for variable, _ in tests]

        for (variable, test), ends in zip(tests, jax.vmap(sample)(jnp.stack(stretch)), strict=True):
            mixed = bool(graph.depends[variable] & STATE)
            found[mixed] |= jnp.any(test(ranges[variable], *ends))
        return found[0], found[1]
