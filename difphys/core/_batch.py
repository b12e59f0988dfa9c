"""One model under many conditions."""

import copy
import functools
from collections.abc import Callable, Sequence
from numbers import Number
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jax.sharding import Mesh

from difphys import tree
from difphys.base import (
    RARELY,
    Layout,
    PyTree,
    Scalar,
    default_device,
    is_concrete,
    is_split,
    kernel,
    mesh_for,
    on_device,
    to_host,
)
from difphys.core._chunks import Chunks
from difphys.core._equation import Shift
from difphys.core._inputs import as_leaves, shape_of_call
from difphys.core._model import Model, Point, Solution, swept
from difphys.core._recompute import PER_CHECKPOINT, PER_STEP, memory_budget
from difphys.core._status import Status, first_failure
from difphys.core._varying import Varying, deeper, filled
from difphys.errors import InputError
from difphys.linalg import SMALL, LinearSolution

_FACTORING = 500  # numbers that a sparse factorization holds for each unknown, with its work
_CACHE = 3e6  # bytes of states, past which a CPU gains nothing from taking more at once
_NAMED = 5


class Batch(Model):
    """The model `one` for each entry of `args`: many sources, loads or conditions. The states are
    stacked on a leading axis.

    All experiments share one analysis; and one factorization, if the residual is affine and its
    Jacobian does not depend on them. If one of them fails, so does the batch, and messages name it.

    Args:
        one: a model. A `Model` of your own needs a field `args`.
        args: a PyTree of arrays with one leading axis. Each entry replaces the model's own `args`.
            If both are dictionaries, the model keeps the keys that are not named here.
        memory: in bytes, for the experiments that run at once, and again for the factors that are
            kept of all; by default 1 GB, or a 24th of an accelerator's.
        devices: among which the experiments are divided; by default those over which `args` is.
    """

    one: Model
    args: PyTree
    memory: float = eqx.field(static=True)
    _mesh: Mesh | None = eqx.field(static=True)
    _fails_in_part: ClassVar[bool] = True

    def __init__(
        self,
        one: Model,
        args: PyTree,
        *,
        memory: float | None = None,
        devices: Sequence[Device] | None = None,
    ):
        if not isinstance(one, Model):
            raise TypeError(f"A Batch takes a model, such as a Steady, not {type(one).__name__}.")
        self.memory = memory_budget(memory)
        args = _stacked(args)
        if devices is None and (split := Layout.of(args).mesh) is not None:
            devices = list(split.devices.flat)
        self._mesh = mesh_for(devices)
        self.args = jax.tree.map(lambda x: on_device(to_host(x)) if is_split(x) else x, args)
        leaves, structure = jax.tree.flatten(self.args)
        first = (Varying(_first(leaf), position) for position, leaf in enumerate(leaves))
        self.one = one._with_args(jax.tree.unflatten(structure, first))

    @property
    def num_experiments(self) -> int:
        return len(jax.tree.leaves(self.args)[0])

    @property
    def _depth(self) -> int:
        return self.one._depth + 1 if isinstance(self.one, Batch) else 0

    def _with_args(self, args: PyTree) -> Self:
        if not (isinstance(args, dict) and isinstance(self.args, dict)) or args.keys() & self.args:
            raise InputError("Batches within each other need dictionaries with other keys as args.")
        twin = self._with_one(self.one._with_args(deeper(args)))
        object.__setattr__(twin, "_prepared_for", None)
        return twin

    def _with_one(self, one: Model) -> Self:
        return self if one is self.one else eqx.tree_at(lambda batch: batch.one, self, one)

    def _subset(self, indices: Array) -> Self:
        return eqx.tree_at(lambda batch: batch.args, self, tree.index(self.args, indices))

    @property
    def _first(self) -> Model:
        """It stands for all, where only shapes count or the Jacobian is shared."""
        return filled(self.one, None, self._depth)

    def _prepare(self, m: PyTree) -> Self:
        return copy.copy(self._with_one(self.one.prepare(m)))

    def _describe(self, m: PyTree) -> list[str]:
        chunks, shared = self._chunks(m), ", which share one factorization" * self.one._repeats
        where = "" if self._mesh is None else f" on each of {self._mesh.size} devices"
        head = f"{chunks.count:,} experiments{shared}; {chunks.length} at a time{where}. Each has:"
        return [head, *self._first._describe(m)]

    def _bytes(self, m: PyTree) -> int:
        """Of one experiment's whole state."""
        return max(_bytes(self._first._whole_shapes(m)), 1)

    def _chunks(self, m: PyTree) -> Chunks:
        one, state = self._first, self._bytes(m)
        work, most = PER_STEP * state, self.num_experiments
        if one.equation is not None and not self.one._repeats:
            unknowns = shape_of_call(_unknowns, one, m)
            work += _FACTORING * _bytes(unknowns)
            most = 1 if tree.size(unknowns) > SMALL else most
        if default_device().platform != "cpu":
            most = self.num_experiments
        elif not one.evolves:
            most = min(most, int(_CACHE / state))
        return Chunks(self.num_experiments, max(min(most, int(self.memory / work)), 1), self._mesh)

    def _is_long(self, m: PyTree) -> bool:
        return PER_CHECKPOINT * self.num_experiments * self._bytes(m) > self.memory

    @property
    def _time_axis(self) -> int | None:
        return None if self.one._time_axis is None else self.one._time_axis + 1

    @property
    def _saves_few(self) -> bool:
        return self.one._saves_few

    def _map(
        self, function: Callable[..., tuple], common: tuple, *stacked: PyTree, again: bool = False
    ) -> tuple[PyTree, PyTree]:
        """`function(model, *common, *entries)` for each experiment, as `Chunks.map` takes it. The
        parameters are the first of the `common` values."""
        (arrays, rest), depth = eqx.partition(self.one, eqx.is_array), self._depth

        def experiment(given: tuple, own: tuple) -> tuple:
            one = filled(eqx.combine(given[0], rest), jax.tree.leaves(own[0]), depth)
            return function(one, *given[1], *own[1])

        chunks = self._chunks(common[0])
        return chunks.map(experiment, (arrays, common), (self.args, stacked), again)

    def _at(
        self, point: Point, function: Callable[..., tuple], dm: PyTree, *stacked: PyTree
    ) -> tuple:
        """`function(model, point, dm, *entries)` for each experiment's own point."""
        shared = self.one._repeats and point.shift is None
        diagonal, mass = point.shift or (None, None)

        def at(one: Model, m: PyTree, common: tuple, own: tuple, *entries: PyTree) -> tuple:
            (known, mass, dm), (state, factors, diagonal) = common, own
            shift = None if mass is None else Shift(diagonal, mass)
            return function(one, Point(state, m, known if shared else factors, shift), dm, *entries)

        known, factors = (point.factors, None) if shared else (None, point.factors)
        common = point.params, (known, mass, dm)
        return self._map(at, common, (point.state, factors, diagonal), *stacked)

    def _common_factors(self, m: PyTree) -> PyTree:
        return self._first._common_factors(m) if self.one._repeats else None

    def _keeps_factors(self, m: PyTree) -> bool:
        """Those of each experiment; or else each solve factors anew."""
        if self.one.equation is None:
            return True
        return self.num_experiments * _bytes(shape_of_call(_factors, self._first, m)) <= self.memory

    def _each(self, m: PyTree) -> tuple[PyTree, Array]:
        """What callers see, and the status of each experiment."""

        def solve(one: Model, m: PyTree, known: PyTree) -> tuple:
            solution = one._reusing(known)._solve(m)
            return (solution.state, solution._status), None

        heavy = PER_STEP * self.num_experiments * self._bytes(m) > self.memory
        again = heavy or not (self.one._repeats or self._keeps_factors(m))
        return self._map(solve, (m, self._common_factors(m)), again=again)[0]

    def _solve(self, m: PyTree) -> Solution:
        state, outcomes = self._each(m)
        return Solution(state, first_failure(outcomes))

    def forward(self, m: PyTree) -> tuple[Point, Array]:
        known, keeps = self._common_factors(m), not self.one._repeats and self._keeps_factors(m)

        def solve(one: Model, m: PyTree, known: PyTree) -> tuple:
            point, outcome = one._reusing(known).forward(m)
            return (point.state, point.factors if keeps else None, outcome), None

        state, factors, outcomes = self._map(solve, (m, known))[0]
        return Point(state, m, factors if keeps else known), first_failure(outcomes)

    def _culprit(self, m: PyTree) -> str:
        failed = np.flatnonzero(np.asarray(_outcomes(self, m)) != Status.OK)
        if not len(failed):
            return ""
        names = ", ".join(map(str, failed[:_NAMED]))
        more = f" and {len(failed) - _NAMED:,} more" * (len(failed) > _NAMED)
        entries = [_first(leaf[failed[0] :]) for leaf in jax.tree.leaves(self.args)]
        within = filled(self.one, entries, self._depth)._culprit(m)
        which = f"experiment{'s' * (len(failed) > 1)} {names}{more}"
        return f"in {which} of {self.num_experiments:,}, counted from 0, {within}"

    def _with_fallback(self, outcome: Scalar, m: PyTree = None) -> Self:
        return self._with_one(self.one._with_fallback(outcome, m))

    def _expecting(self, solves: int) -> Self:
        share = self.num_experiments if self.one._repeats else 1
        return self._with_one(self.one._expecting(solves * share))

    def residual(self, state: PyTree, m: PyTree, batched: bool = False) -> PyTree:
        def residual(one: Model, m: PyTree, u: PyTree) -> tuple:
            return one.residual(u, m, batched), None

        return self._map(residual, (m,), self._checked(state), again=True)[0]

    def _checked(self, state: PyTree) -> PyTree:
        if any(leaf.shape[:1] != (self.num_experiments,) for leaf in jax.tree.leaves(state)):
            raise InputError(
                f"The state must hold {self.num_experiments} experiments on its leading axis, but "
                f"has shape {jax.tree.map(jnp.shape, state)}."
            )
        return state

    def factor(self, state: PyTree, m: PyTree, shift: Shift | None) -> Point:
        point = Point(self._checked(state), m, None, shift)
        if self.one._repeats and shift is None:
            return point._replace(factors=self._common_factors(m))
        if not self._keeps_factors(m):
            return point

        def factor(one: Model, own: Point, _: None) -> tuple:
            return one.factor(own.state, own.params, own.shift).factors, None

        return point._replace(factors=self._at(point, factor, None)[0])

    def solve_block(
        self, point: Point, step: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution:
        return swept(self, point, rhs, transpose, guess)

    def tangent(self, point: Point, rhs: PyTree, dm: PyTree, guess: PyTree) -> tuple[PyTree, Array]:
        def tangent(one: Model, own: Point, dm: PyTree, rhs: PyTree, guess: PyTree) -> tuple:
            return one.tangent(own, rhs, dm, guess)

        return self._at(point, tangent, dm, rhs, guess)

    def adjoint(self, point: Point, rhs: PyTree) -> tuple[PyTree, PyTree]:
        return self._at(point, lambda one, own, _, rhs: one.adjoint(own, rhs), None, rhs)

    def visible(self, state: PyTree) -> PyTree:
        def visible(entries: list[Array], u: PyTree) -> PyTree:
            return filled(self.one, entries, self._depth).visible(u)

        return jax.vmap(visible)(jax.tree.leaves(self.args), state)

    def _shows_all(self, state: PyTree) -> bool:
        return self.one._shows_all(state)

    def resting_state(self, m: PyTree) -> PyTree:
        return self._map(lambda one, m: (one.resting_state(m), None), (m,))[0]

    def _whole_shapes(self, m: PyTree) -> PyTree:
        return jax.tree.map(
            lambda u: jax.ShapeDtypeStruct((self.num_experiments, *u.shape), u.dtype),
            self._first._whole_shapes(m),
        )

    @property
    def _shares_forward(self) -> bool:
        return self.one._shares_forward


def _stacked(args: PyTree) -> PyTree:
    """As arrays, of which a list of numbers is one, with their leading axes checked."""

    def is_row(node: PyTree) -> bool:
        return isinstance(node, list | range) and all(isinstance(x, Number) for x in node)

    args = as_leaves(jax.tree.map(lambda x: np.array(x) if is_row(x) else x, args, is_leaf=is_row))
    named = [("args" + jax.tree_util.keystr(p), x) for p, x in jax.tree.leaves_with_path(args)]
    for name, leaf in named or [("args", args)]:
        if not (isinstance(leaf, Array) and leaf.ndim and len(leaf)):
            raise InputError(
                f"A Batch needs an entry for each experiment, but {name} is {leaf!r}. Leave what "
                "all of them share in the model's own dictionary of args, or close over it."
            )
        if len(leaf) != len(named[0][1]):
            raise InputError(
                f"The leading axes of a Batch's args count the experiments, and must agree, but "
                f"{named[0][0]} has {len(named[0][1])} entries and {name} has {len(leaf)}."
            )
    return args


def _first(array: Array) -> Array:
    """On the host if it can be, where nothing has to be compiled."""
    return on_device(np.asarray(array)[0]) if is_concrete(array) else array[0]


def _bytes(shapes: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _unknowns(model: Model, m: PyTree) -> PyTree:
    return model._first_system(m)[0]


def _factors(model: Model, m: PyTree) -> PyTree:
    return model.factor(model.resting_state(m), m, None).factors


@functools.partial(kernel, runs=RARELY)
def _outcomes(batch: Batch, m: PyTree) -> Array:
    return batch._each(m)[1]
