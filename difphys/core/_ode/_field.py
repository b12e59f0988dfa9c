"""A vector field whose switches can be held on a branch, so that it is smooth within a step.

All switches of a field are numbered entry by entry, in the order of the program. `held` has a
branch for each. A switch is "timed" if the state has no part in it.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.base import PyTree
from difphys.core._ode import _enclosure as enclosure
from difphys.core._ode._enclosure import Features, Range
from difphys.core._ode._graph import STATE, TIME, Graph, Node
from difphys.errors import InputError

Parameters = Sequence[Array]

_NOT_LOCATED = (
    "The field switches in time, but the times cannot be found through its `{}`. Pass them as "
    "`jumps=`, or `jumps=[]` if the field has none there."
)
_NOT_REACHED = (
    "The field switches with the state inside a `{}`, where the switch's derivative cannot be "
    "found. Write it with comparisons of arrays, or with `jnp.maximum` if it is continuous."
)


class Field:
    """The sum of `parts(t, u, *m)`, a list of vectors.

    Args:
        jumps: gives further times to stop at, from `*m`; or None.
        excused: whether the user answers for switches that cannot be located.
        kinks: whether it counts as a switch where the field only bends with the state.
    """

    def __init__(
        self,
        parts: Callable[..., list[Array]],
        jumps: Callable[..., Array] | None,
        example: tuple[Array, Array, Parameters],
        excused: bool,
        kinks: bool,
    ):
        def traced(t: Array, u: Array, *m: Array) -> list[Array]:
            return [*parts(t, u, *m), *([] if jumps is None else [t > jumps(*m)])]

        t, u, m = self._example = example
        graph = self._graph = Graph(traced, t, u, *m)
        self._parts = graph.outputs[: len(graph.outputs) - (jumps is not None)]
        self._nodes = graph.needed_for(self._parts)
        self.autonomous = not any(graph.depends[part] & TIME for part in self._parts)
        used = {variable for node in graph.nodes for variable in node.inputs}
        hiding = [
            node for node in graph.nodes if not used.union(self._parts).isdisjoint(node.conceals)
        ]
        for node in hiding:
            if node.depends & TIME and not excused:
                raise InputError(_NOT_LOCATED.format(node.name))
        # A `while` is an inner solver, with no reverse mode unless it has a rule of its own.
        names = [node.name for node in hiding if node.depends & STATE and node.name != "while"]
        self.refusal = _NOT_REACHED.format(names[0]) if names else None
        self._number(
            node
            for node in graph.nodes
            if node.switch and (kinks or node.switch.jumps or not node.depends & STATE)
        )
        self._drop_unbounded(excused)

    def _number(self, nodes: PyTree) -> None:
        self._switches = [node for node in nodes if math.prod(self._shape(node))]
        sizes = [math.prod(self._shape(node)) for node in self._switches]
        ends = np.cumsum(sizes, dtype=int)
        self._slices = {
            node.outputs[0]: slice(end - size, end)
            for node, size, end in zip(self._switches, sizes, ends, strict=True)
        }
        self.size = sum(sizes)
        self.timed = np.repeat([not node.depends & STATE for node in self._switches], sizes) > 0
        self.has_timed, self.has_untimed = bool(self.timed.any()), not self.timed.all()
        self.jumps_with_state = any(
            node.depends & STATE and node.switch.jumps for node in self._switches
        )
        vars(self).pop("_margin_graph", None)

    def _drop_unbounded(self, excused: bool) -> None:
        """A switch that could flip unseen cannot be held, and is left to follow its inputs."""
        while self.has_timed:
            graph, lost = self._margin_graph, set()
            timed = [node for node in self._switches if not node.depends & STATE]
            for node, margins in zip(timed, graph.outputs, strict=True):
                if causes := enclosure.unbounded(graph, graph.needed_for([margins])):
                    if node.switch.jumps and not excused:
                        raise InputError(_NOT_LOCATED.format(causes[0].name))
                    lost.add(node.outputs[0])
            if not lost:
                return
            self._number(node for node in self._switches if node.outputs[0] not in lost)

    def _shape(self, node: Node) -> tuple[int, ...]:
        return self._graph.types[node.outputs[0]].shape

    def _share(self, node: Node, vector: Array) -> Array:
        return vector[self._slices[node.outputs[0]]].reshape(self._shape(node))

    def _on_branch(self, node: Node, method: str, held: Array, inputs: Sequence[Array]) -> PyTree:
        return getattr(node.switch, method)(held.astype(jnp.result_type(inputs[-1])), *inputs)

    def _result(self, node: Node, held: Array, inputs: Sequence[Array]) -> Array:
        kind = self._graph.types[node.outputs[0]]
        result = self._on_branch(node, "result", held, inputs)
        return jnp.broadcast_to(result, kind.shape).astype(kind.dtype)

    def _held_parts(
        self, t: Array, u: Array, m: Parameters, held: Array, hold: PyTree
    ) -> list[Array]:
        def apply(node: Node, *inputs: Array) -> Sequence[Array]:
            if node.switch is None or node.outputs[0] not in self._slices:
                return node.apply(*inputs)
            result = self._result(node, self._share(node, held), inputs)
            if hold is True or not node.depends & STATE:
                return [result]
            return [jnp.where(hold, result, node.apply(*inputs)[0])]

        values = self._graph.run(self._nodes, (t, u, *m), apply)
        return [jnp.asarray(values[part]) for part in self._parts]

    def parts(self, t: Array, u: Array, m: Parameters, held: Array, hold: Array) -> list[Array]:
        """Timed switches stay as `held`. So do the others with `hold`, where that is defined."""
        if self.has_untimed:
            hold &= jnp.isfinite(self.held_rate(*jax.lax.stop_gradient((t, u, m)), held)).all()
        return self._held_parts(t, u, m, held, hold)

    def held_rate(self, t: Array, u: Array, m: Parameters, held: Array) -> Array:
        return total(self._held_parts(t, u, m, held, True), u)

    def _visit(
        self, switches: Sequence[Node], arguments: Sequence, choose: Callable
    ) -> list[tuple[Array, Array, Array]]:
        """For each switch: `choose(node, branch)`, the branch that its inputs call for, and the
        margins of the chosen one."""
        found = {}

        def apply(node: Node, *inputs: Array) -> Sequence[Array]:
            if node.switch is None or node.outputs[0] not in self._slices:
                return node.apply(*inputs)
            shape, fixed = self._shape(node), jax.lax.stop_gradient(inputs)
            branch = jnp.broadcast_to(node.switch.branch(*fixed), shape).astype(float)
            branch = jnp.where(jnp.isnan(branch), 0, branch)
            held = choose(node, branch)
            sides = self._on_branch(node, "margins", held, inputs)
            margins = jnp.stack([jnp.broadcast_to(side, shape).ravel() for side in sides], -1)
            found[node.outputs[0]] = held.ravel(), branch.ravel(), margins
            return [self._result(node, held, inputs)]

        graph = self._graph
        graph.run(graph.needed_for(node.outputs[0] for node in switches), arguments, apply)
        return [found[node.outputs[0]] for node in switches]

    def inspect(
        self, t: Array, u: Array, m: Parameters, held: Array, timed: bool | None = None
    ) -> tuple[Array, Array]:
        """The branches that the inputs call for, and the margins of `held`, as (switches, 2): for
        all switches, or for those that are timed or not."""
        switches = [n for n in self._switches if timed in (None, not n.depends & STATE)]
        found = self._visit(switches, (t, u, *m), lambda node, _: self._share(node, held))
        return _joined(found)[1:]

    def follow(
        self,
        t: Array,
        u: Array,
        m: Parameters,
        held: Array,
        free: PyTree,
        earlier: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Lets the `free` switches take the branch that their inputs call for, and so too any
        whose call is no longer the `earlier` one. Gives the new `held`, the calls and the margins.
        """
        free = jnp.broadcast_to(free, self.size)

        def choose(node: Node, branch: Array) -> Array:
            own, chosen = self._share(node, held), self._share(node, free)
            if earlier is None:
                return jnp.where(chosen, branch, own)
            assert node.switch is not None
            goal = own + jnp.sign(branch - own) if node.switch.ordered else branch
            swept = abs(branch - self._share(node, earlier)) > 0
            single = chosen & ~jnp.isnan(self._share(node, earlier))
            return jnp.where(single, goal, jnp.where(chosen | swept, branch, own))

        return _joined(self._visit(self._switches, (t, u, *m), choose))

    def _smooth_graph(self, function: Callable[..., list]) -> Graph:
        t, u, m = self._example
        held = jax.ShapeDtypeStruct((self.size,), jnp.result_type(float))
        return Graph(function, t, u, held, *m, marked=False)

    @functools.cached_property
    def _margin_graph(self) -> Graph:
        def margins(t: Array, u: Array, held: Array, *m: Array) -> list[Array]:
            timed = [node for node in self._switches if not node.depends & STATE]
            found = self._visit(timed, (t, u, *m), lambda node, _: self._share(node, held))
            return [margins for _, _, margins in found]

        return self._smooth_graph(margins)

    def least_margins(self, stretch: Range, u: Array, m: Parameters, held: Array) -> Array:
        """Lower bounds on the margins of the timed switches over a stretch of time."""
        graph = self._margin_graph
        ranges = enclosure.enclose(graph, graph.nodes, stretch, u, held, *m)
        return jnp.concatenate([enclosure.lowest(ranges[output]) for output in graph.outputs])

    @functools.cached_property
    def features(self) -> Features:
        return Features(self._smooth_graph(lambda t, u, held, *m: [self.held_rate(t, u, m, held)]))


def total(parts: Sequence[Array], like: Array) -> Array:
    return sum(parts[1:], parts[0]) if parts else jnp.zeros_like(like)


def _joined(rows: Sequence[tuple[Array, ...]]) -> PyTree:
    return tuple(jnp.concatenate(column) for column in zip(*rows, strict=True))
