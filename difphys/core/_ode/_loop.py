"""A loop of any length that has derivatives of every order, in forward and in reverse mode.

A `while_loop` has no reverse mode, and a bounded scan takes longer to compile the more steps it
allows. Here the loop is one primitive. Its derivative of order k is linear in k directions and in
a weight on the result. Leaving out the weight gives a forward sweep, and leaving out a direction a
reverse sweep. So differentiating adds a direction, and transposing changes what is left out.

Decisions are made by `plan`, which is never differentiated. `replay` repeats a step as decided.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from difphys import tree
from difphys.base import AnyArray, PyTree
from difphys.core._status import Status
from difphys.errors import InputError

# A reverse sweep keeps one step for each digit at each place of a step's number, and computes the
# others again: one more forward sweep for each place that is in use.
_BITS, _PLACES = 3, 8
MAX_LENGTH = 2 ** (_BITS * _PLACES)
# Up to this many numbers, a forward sweep for all at once beats a reverse one, most of all in the
# time that it takes to compile.
_FEW = 24


class Progress(NamedTuple):
    """What `plan` says of the step that it has taken."""

    record: PyTree  # all that `replay` needs to know
    value: Array  # after the step
    first: Array  # whether the step left from the start; a plan may go back there
    last: Array
    status: Array
    differentiable: Array  # whether all steps so far have derivatives


Plan = Callable[[PyTree], tuple[PyTree, Progress]]
Replay = Callable[[Array, PyTree], Array]


def loop(
    plan: Plan, replay: Replay, control: PyTree, start: Array, refusal: str | None = None
) -> tuple[Array, Array]:
    """The last value and status that `plan` gives from `control`, with the derivatives of
    `replay(value, record)` applied to `start` step by step.

    The value is NaN unless the status is OK.

    Both functions may close over traced values. With a `refusal`, differentiating raises that.
    """
    planned, first, decided, (_, progress) = _without_closure(plan, control)
    replayed, second, varied, _ = _without_closure(replay, start, progress.record)
    leaves, structure = jax.tree.flatten((decided, control))
    inputs = [start, *varied, *leaves]
    program = _Program(
        planned, replayed, (first, second), structure, 1 + len(varied), len(inputs), refusal
    )
    return tuple(_loop.bind(*inputs, call=_Call(program)))


def _without_closure(
    function: Callable, *arguments: PyTree
) -> tuple[Callable, ClosedJaxpr, list, PyTree]:
    """The function with what it closes over as its first argument; its trace; what it closes over;
    and its result's shape."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    @jax.jit
    def call(constants: Sequence, *arguments: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    constants = list(traced.consts)
    return call, call.trace(constants, *arguments).jaxpr, constants, shapes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Program:
    plan: Callable = dataclasses.field(compare=False)
    replay: Callable = dataclasses.field(compare=False)
    traces: tuple[ClosedJaxpr, ClosedJaxpr]  # of those two, by which a compiled program is known
    structure: Any  # of the plan's constants and its first control, which are the last inputs
    num_varied: int  # the start and the constants of `replay`, which are the first inputs
    num_inputs: int
    refusal: str | None


Indices = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class _Call:
    """The operands are the inputs, then each direction, then in reverse mode the weight."""

    program: _Program
    directions: tuple[Indices, ...] = ()  # for each, the inputs that it moves
    wanted: Indices | None = None  # in reverse mode, the inputs whose cotangents are the results
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()  # size and who has it; innermost first

    def groups(self) -> list[list[int]]:
        """The positions of the operands in which the result is linear, group by group."""
        sizes = [*map(len, self.directions), *[1] * (self.wanted is not None)]
        edges = itertools.accumulate(sizes, initial=self.program.num_inputs)
        return [list(range(*pair)) for pair in itertools.pairwise(edges)]

    def __repr__(self) -> str:
        return f"derivative(directions={self.directions}, wanted={self.wanted})"


class _Step(NamedTuple):
    number: Array
    control: PyTree
    progress: Progress
    before: PyTree  # the value with its derivatives along the directions, as nested pairs
    after: PyTree


def _evaluate(*operands: Array, call: _Call) -> list[Array]:
    function = functools.partial(_sweep, call)
    for _, batched in call.batches:
        function = jax.vmap(function, tuple(0 if flag else None for flag in batched))
    return function(*operands)


def _sweep(call: _Call, *operands: Array) -> list[Array]:
    program, groups = call.program, call.groups()
    varied = list(operands[: program.num_varied])
    decided, control = program.structure.unflatten(operands[len(varied) : program.num_inputs])
    plan = functools.partial(program.plan, decided)

    def begin(_: PyTree, varied: list, record: None) -> PyTree:
        return varied[0]

    def replay(value: PyTree, varied: list, record: PyTree) -> PyTree:
        return program.replay(varied[1:], value, record)

    blank: PyTree = ()
    for indices, group in zip(call.directions, groups, strict=False):
        direction = [operands[position] for position in group]
        begin, replay = (_along(f, indices, direction) for f in (begin, replay))
        blank = blank, blank
    start = begin(blank, varied, None) if groups else ()

    def advance(step: _Step) -> _Step:
        control, progress = plan(step.control)
        before = tree.select(progress.first, start, step.after)
        after = replay(before, varied, progress.record) if call.directions else progress.value
        number = jnp.where(progress.first, 0, step.number + 1)
        return _Step(number, control, progress, before, after if groups else ())

    nothing = tree.zeros_like(jax.eval_shape(plan, control)[1])
    step = _Step(jnp.int32(-1), control, nothing, start, start)
    if call.wanted is None:
        step = jax.lax.while_loop(lambda step: ~step.progress.last, advance, step)
        if not groups:
            found = step.progress.status == Status.OK
            return [tree.nan_unless(found, step.progress.value), step.progress.status]
        results = jax.tree.leaves(step.after)[-1:]
        return tree.nan_unless(step.progress.differentiable, results)

    wanted = call.wanted

    def pull(function: Callable, value: PyTree, record: PyTree, carry: tuple) -> tuple:
        def moved(value: PyTree, values: list) -> PyTree:
            return function(value, _replaced(varied, wanted, values), record)

        weight, part = jax.vjp(moved, value, [varied[i] for i in wanted])[1](carry[0])
        return weight, tree.add(carry[1], part)

    leaves, pairs = jax.tree.flatten(tree.zeros_like(start))
    weight = jax.tree.unflatten(pairs, [*leaves[:-1], operands[-1]])
    carry, differentiable = _backward(
        advance,
        lambda step, carry: pull(replay, step.before, step.progress.record, carry),
        step,
        (weight, tree.zeros_like([varied[i] for i in wanted])),
    )
    return tree.nan_unless(differentiable, pull(begin, blank, None, carry)[1])


def _replaced(values: Sequence, indices: Indices, new: Sequence) -> list:
    changes = dict(zip(indices, new, strict=True))
    return [changes.get(index, value) for index, value in enumerate(values)]


def _along(function: Callable, indices: Indices, direction: list[Array]) -> Callable:
    """The same function for pairs of a value and its derivative in the direction."""

    def lifted(pair: tuple, varied: list, record: PyTree) -> tuple:
        def moved(value: PyTree, values: list) -> PyTree:
            return function(value, _replaced(varied, indices, values), record)

        return jax.jvp(moved, (pair[0], [varied[i] for i in indices]), (pair[1], direction))

    return lifted


def _backward(
    advance: Callable[[_Step], _Step], retreat: Callable, origin: _Step, carry: PyTree
) -> tuple[PyTree, Array]:
    """Fold `retreat(step, carry)` over the steps from last to first."""
    digits = 2**_BITS - 1

    def place(number: Array) -> Array:
        """Of the lowest digit that is not zero."""
        return jax.lax.div(jax.lax.population_count((number & -number) - 1), jnp.int32(_BITS))

    def slot(number: Array) -> Array:
        digit = (number >> (_BITS * place(number))) & digits
        return jnp.where(number > 0, digits * place(number) + digit, 0)

    def store(state: tuple) -> tuple:
        step = advance(state[0])
        return step, [
            a.at[slot(step.number)].set(b) for a, b in zip(state[1], _packed(step), strict=True)
        ]

    def turn(state: tuple) -> tuple:
        step, kept, target, carry, differentiable = state
        step, kept = jax.lax.while_loop(
            lambda state: (state[0].number < target) & ~state[0].progress.last, store, (step, kept)
        )
        number = step.number
        nearest = number - (1 << (_BITS * place(number)))
        earlier = _unpacked(tree.index(kept, slot(nearest)), step)
        differentiable &= step.progress.differentiable
        return earlier, kept, number - 1, retreat(step, carry), differentiable

    kept = [jnp.zeros((1 + digits * _PLACES, len(x)), x.dtype) for x in _packed(origin)]
    state = origin, kept, jnp.int32(MAX_LENGTH), carry, jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2] >= 0, turn, state)[3:]


def _by_dtype(leaves: list[Array]) -> list[list[int]]:
    dtypes = dict.fromkeys(leaf.dtype for leaf in leaves)
    return [[i for i, leaf in enumerate(leaves) if leaf.dtype == dtype] for dtype in dtypes]


def _packed(values: PyTree) -> list[Array]:
    """One vector for each dtype, since each array that is stored costs a kernel to compile."""
    leaves = jax.tree.leaves(values)
    return [jnp.concatenate([leaves[i].ravel() for i in group]) for group in _by_dtype(leaves)]


def _unpacked(vectors: list[Array], like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    for vector, group in zip(vectors, _by_dtype(leaves), strict=True):
        for i, part in zip(
            group, jax.lax.split(vector, [leaves[i].size for i in group]), strict=True
        ):
            leaves[i] = part.reshape(leaves[i].shape)
    return jax.tree.unflatten(structure, leaves)


def _types(*operands: PyTree, call: _Call) -> list:
    sizes = tuple(size for size, _ in reversed(call.batches))

    def like(index: int) -> PyTree:
        own = operands[index].shape[sum(batched[index] for _, batched in call.batches) :]
        return jax.core.ShapedArray(sizes + own, operands[index].dtype)

    if call.wanted is not None:
        return [like(index) for index in call.wanted]
    return [like(0)] if call.directions else [like(0), jax.core.ShapedArray(sizes, jnp.int32)]


class _Operand(NamedTuple):
    value: PyTree
    batched: tuple[bool, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)[sum(self.batched) :]


Group = dict[int, _Operand]


def _taken_apart(values: Sequence, call: _Call) -> tuple[list[_Operand], list[Group]]:
    """The inputs, and the groups by the input that each entry belongs to. A weight comes last."""
    operands = [_Operand(v, tuple(b[i] for _, b in call.batches)) for i, v in enumerate(values)]
    pairs = zip((*call.directions, (0,)), call.groups(), strict=False)
    groups = [{i: operands[p] for i, p in zip(*pair, strict=True)} for pair in pairs]
    return operands[: call.program.num_inputs], groups


def _bind(call: _Call, inputs: list, groups: list[Group], wanted: Indices | None) -> list:
    operands = [*inputs, *(operand for group in groups for operand in group.values())]
    directions = tuple(map(tuple, groups if wanted is None else groups[:-1]))
    batches = tuple(
        (size, tuple(operand.batched[level] for operand in operands))
        for level, (size, _) in enumerate(call.batches)
    )
    values = (operand.value for operand in operands)
    return _loop.bind(*values, call=_Call(call.program, directions, wanted, batches))


def _differentiate(primals: Sequence, tangents: Sequence, *, call: _Call) -> tuple[list, list]:
    def moving(group: Group) -> Group:
        return {i: operand for i, operand in group.items() if type(operand.value) is not ad.Zero}

    inputs, groups = _taken_apart(primals, call)
    changes, changed = _taken_apart(tangents, call)
    direction = moving(dict(enumerate(changes[: call.program.num_varied])))
    direction = {i: d for i, d in direction.items() if d.value.dtype != jax.dtypes.float0}
    if direction and call.program.refusal:
        raise InputError(call.program.refusal)
    cases = [[*groups[:i], moving(group), *groups[i + 1 :]] for i, group in enumerate(changed)]
    terms = [_bind(call, inputs, case, call.wanted) for case in cases if all(case)]
    if call.wanted is None and 0 < sum(math.prod(d.shape) for d in direction.values()) <= _FEW:
        terms.append(_by_columns(call, inputs, groups, direction))
    elif direction:
        terms.append(_bind(call, inputs, [direction, *groups], call.wanted))
    results = _loop.bind(*primals, call=call)
    total = functools.reduce(tree.add, terms) if terms else []
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results[len(total) :]]
    return results, [*total, *zeros]


def _by_columns(call: _Call, inputs: list, groups: list[Group], direction: Group) -> list:
    """The derivative as a product with the whole Jacobian, which needs no sweep to transpose."""
    sizes = [math.prod(operand.shape) for operand in direction.values()]
    units = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    nowhere = (False,) * len(call.batches)

    def column(*units: AnyArray) -> Array:
        basis = {
            i: _Operand(unit.reshape(operand.shape).astype(operand.value.dtype), nowhere)
            for (i, operand), unit in zip(direction.items(), units, strict=True)
        }
        return _bind(call, inputs, [basis, *groups], None)[0]

    jacobian = jax.vmap(column, out_axes=-1)(*units)
    batch = [size for size, _ in reversed(call.batches)]

    def entries(operand: _Operand) -> Array:
        shape = [size if has else 1 for size, has in zip(batch, operand.batched[::-1], strict=True)]
        flat = jnp.reshape(operand.value, (*shape, 1, math.prod(operand.shape)))
        return jnp.broadcast_to(flat, (*batch, *flat.shape[-2:])).astype(jacobian.dtype)

    return [(jacobian * jnp.concatenate(list(map(entries, direction.values())), -1)).sum(-1)]


def _transpose(cotangents: Sequence, *values: AnyArray, call: _Call) -> list:
    inputs, groups = _taken_apart(values, call)
    positions = [p for p, value in enumerate(values) if ad.is_undefined_primal(value)]
    everywhere = (True,) * len(call.batches)
    pairs = zip(call.wanted or (0,), cotangents, strict=True)
    given = {i: _Operand(c, everywhere) for i, c in pairs if type(c) is not ad.Zero}
    if not given:
        return [None] * len(values)
    which = next(i for i, group in enumerate(call.groups()) if positions[0] in group)
    unknown = {i: o for i, o in groups.pop(which).items() if ad.is_undefined_primal(o.value)}
    if call.wanted is None:
        results = _bind(call, inputs, [*groups, given], tuple(unknown))
    else:
        wanted = None if which == len(groups) else tuple(unknown)
        results = _bind(call, inputs, [given, *groups], wanted)
    sums = [
        result.sum([axis for axis, has in enumerate(reversed(operand.batched)) if not has])
        for result, operand in zip(results, unknown.values(), strict=True)
    ]
    return _replaced([None] * len(values), tuple(positions), sums)


def _batch(values: Sequence, axes: Sequence, *, call: _Call) -> tuple[list, list[int]]:
    pairs = list(zip(values, axes, strict=True))
    size = next(value.shape[axis] for value, axis in pairs if axis is not None)
    batches = (*call.batches, (size, tuple(axis is not None for axis in axes)))
    moved = [value if axis is None else jnp.moveaxis(value, axis, 0) for value, axis in pairs]
    results = _loop.bind(*moved, call=dataclasses.replace(call, batches=batches))
    return results, [0] * len(results)


_loop = Primitive("planned_loop")
_loop.multiple_results = True
_loop.def_impl(_evaluate)
_loop.def_abstract_eval(_types)
mlir.register_lowering(_loop, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_loop] = _differentiate
ad.primitive_transposes[_loop] = _transpose
batching.primitive_batchers[_loop] = _batch
