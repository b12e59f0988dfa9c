"""Finds a Jacobian's pattern by following dependencies through the traced derivative.

Float values play no part, so an entry that merely happens to be zero somewhere is still found;
only the zeros of a constant matrix, kernel or mask, which can never change, are left out.
An operation without a rule is taken to connect all its inputs to all its outputs.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from difphys.base import PyTree
from difphys.linalg._in_numpy import take_rows
from difphys.linalg._neighborhoods import Neighborhoods, TooDenseError
from difphys.linalg._sparse import Pattern
from difphys.linalg._trace import Operation, Trace, evaluate, is_discrete

_MAX_ENTRIES = 400_000_000  # in any intermediate result
_MAX_ROW = 1000
_LOCAL = 30  # a matrix up to this wide belongs to one element, and its zeros are an accident


class _Sets(NamedTuple):
    """For each element of an array, the set of unknowns that it depends on, as a row of a table.

    Row 0 is empty. Moving elements about only moves row numbers.
    """

    table: Any  # a `csr_array`, or `Neighborhoods`
    rows: np.ndarray


def find_pattern(trace: Trace) -> Pattern | None:
    """A pattern that holds every entry that can be nonzero, or None where it is not sparse."""
    found = find_structure(trace)
    return None if found is None else Pattern.from_scipy(found)


def find_structure(trace: Trace) -> sp.csr_array | None:
    """The same as a matrix of booleans."""
    n = trace.types[trace.direction].shape[0]
    found = _follow(trace, sp.eye_array(n + 1, n, k=-1, dtype=bool, format="csr"))
    if found is None or np.diff(found.table.indptr)[found.rows].max() > _MAX_ROW:
        return None
    return found.table[found.rows]


def find_offsets(trace: Trace) -> tuple[int, ...] | None:
    """The few diagonals that hold a stencil's entries, or None if it is no stencil."""
    table = Neighborhoods(trace.types[trace.direction].shape[0] + 1)
    with contextlib.suppress(TooDenseError):
        if (found := _follow(trace, table)) is not None:
            return table.offsets(found.rows)
    return None


def _follow(trace: Trace, table: Any) -> _Sets | None:
    """Set `k` of the table must be unknown `k - 1` alone."""
    sets = {trace.direction: _Sets(table, _positions(trace.types[trace.direction].shape) + 1)}
    operations = trace.needed_for(trace.derivative)
    last_use = {v: operation for operation in operations for v in operation.inputs}
    try:
        for operation in operations:
            inputs = [sets.get(v) for v in operation.inputs]
            if any(s is not None for s in inputs):
                rule = _RULES.get(operation.primitive.name, _connect_all)
                sets.update(zip(operation.outputs, rule(trace, operation, inputs), strict=True))
            for v in operation.inputs:
                if last_use[v] is operation:
                    sets.pop(v, None)
    except TooDenseError:
        return None
    return sets.get(trace.derivative)


_Inputs = Sequence[_Sets | None]


def _share_table(inputs: _Inputs) -> tuple[sp.csr_array, list[np.ndarray | None]]:
    """One table for all inputs, and their rows in it."""
    tables = {id(s.table): s.table for s in inputs if s is not None}
    first, *others = tables.values()
    if not others:
        return first, [None if s is None else s.rows for s in inputs]
    heights = np.cumsum([0] + [table.shape[0] for table in tables.values()]).tolist()
    offsets = dict(zip(tables, heights, strict=False))
    rows = [None if s is None else s.rows + offsets[id(s.table)] * (s.rows > 0) for s in inputs]
    return sp.vstack([first, *others], format="csr"), rows


def _unite(table: sp.csr_array, rows: np.ndarray, targets: np.ndarray, shape: tuple) -> _Sets:
    """Element `targets[i]` of the result depends on all that row `rows[i]` does."""
    rows, targets = (a.ravel() for a in np.broadcast_arrays(rows, targets))
    used = (rows > 0) & (targets >= 0)
    rows, targets, size = rows[used], targets[used], math.prod(shape)
    if isinstance(table, Neighborhoods):
        return _Sets(table, table.collected(rows, targets, size).reshape(shape))
    lengths = np.diff(table.indptr)[rows]
    if lengths.max(initial=0) > _MAX_ROW or lengths.sum(dtype=np.int64) > _MAX_ENTRIES:
        raise TooDenseError
    choice = sp.csr_array(
        (np.ones(len(rows), bool), (targets + 1, rows)), (size + 1, table.shape[0])
    )
    return _Sets(choice @ table, _positions(shape) + 1)


def _positions(shape: tuple) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _union(inputs: _Inputs, shape: tuple) -> _Sets:
    table, rows = _share_table(inputs)
    first, *others = [np.broadcast_to(r, shape) for r in rows if r is not None]
    if all(np.array_equal(first, other) for other in others):
        return _Sets(table, first)
    if isinstance(table, Neighborhoods):
        return _Sets(table, table.united([first, *others]))
    return _unite(table, np.stack([first, *others]), _positions(shape), shape)


def _reduce(sets: _Sets, axes: Sequence[int]) -> _Sets:
    """Unite along the axes, which are kept with length one."""
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(sets.rows.shape))
    return _unite(sets.table, sets.rows, _positions(shape), shape)


def _shape(trace: Trace, operation: Operation) -> tuple:
    return trace.types[operation.outputs[0]].shape


def _connect_all(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    table, rows = _share_table(inputs)
    every = np.unique(np.concatenate([r.ravel() for r in rows if r is not None]))
    table, row = _unite(table, every, np.zeros(1, int), ())
    return [_Sets(table, np.broadcast_to(row, trace.types[v].shape)) for v in operation.outputs]


def _elementwise(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    return [_union(inputs, _shape(trace, operation))]


def _select(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    which = trace.known_value(operation.inputs[0])
    if which is not None:
        cases = enumerate(inputs[1:])
        inputs = [None if s is None else _Sets(s.table, s.rows * (which == i)) for i, s in cases]
    return _elementwise(trace, operation, inputs)


def _product(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    """A constant mask of zeros and ones selects, as in `inside * equation + (1 - inside) * u`."""
    (sets,) = _elementwise(trace, operation, inputs)
    for variable, given in zip(operation.inputs, inputs, strict=True):
        mask = trace.known_value(variable) if given is None and trace.types[variable].ndim else None
        if mask is not None and mask.any() and np.isin(mask, (0, 1)).all():
            return [_Sets(sets.table, sets.rows * (mask != 0))]
    return [sets]


def _reduction(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    assert inputs[0] is not None
    table, rows = _reduce(inputs[0], operation.params["axes"])
    return [_Sets(table, rows.reshape(_shape(trace, operation)))]


def _along_axis(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    assert inputs[0] is not None
    return _elementwise(trace, operation, [_reduce(inputs[0], [operation.params["axis"]])])


def _move(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    """Operations that only move elements are run on the row numbers."""
    table, rows = _share_table(inputs)
    arguments: list[np.ndarray | None] = []
    for variable, given in zip(operation.inputs, rows, strict=True):
        kind = trace.types[variable]
        if is_discrete(kind.dtype):
            arguments.append(trace.known_value(variable))
        else:
            arguments.append(
                np.broadcast_to(np.asarray(0 if given is None else given, "i4"), kind.shape)
            )
    if any(argument is None for argument in arguments):
        return _connect_all(trace, operation, inputs)
    changes = {"fill_value": 0} if "fill_value" in operation.params else {}
    return [_Sets(table, moved) for moved in evaluate(operation, arguments, **changes)]


def _scatter(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    operand, _, updates = inputs
    indices, shape = trace.known_value(operation.inputs[1]), _shape(trace, operation)
    if indices is None and operand is not None and updates is None:
        return [operand]  # a source term, wherever it lands, couples nothing
    if indices is None:
        return _connect_all(trace, operation, inputs)
    # The gather that undoes this scatter tells where each update lands.
    numbers, update_shape = (
        operation.params["dimension_numbers"],
        trace.types[operation.inputs[2]].shape,
    )
    windows = iter(update_shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else next(windows) for axis in range(len(shape))]
    undo = jax.lax.GatherDimensionNumbers(*numbers)
    if (targets := take_rows(_positions(shape), indices, undo, sizes)) is None:
        with jax.core.eval_context():
            mode = "clip" if operation.params["mode"] == jax.lax.GatherScatterMode.CLIP else "fill"
            targets = np.asarray(
                jax.lax.gather(_positions(shape), indices, undo, sizes, mode=mode, fill_value=-1)
            )
    if operand is not None and operation.primitive.name == "scatter":
        operand = _Sets(operand.table, operand.rows * ~np.isin(_positions(shape), targets))
    landed = None if updates is None else _unite(updates.table, updates.rows, targets, shape)
    return [_union([operand, landed], shape)]


def _contraction(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    contracted, batch = operation.params["dimension_numbers"]
    shape, parts = _shape(trace, operation), []
    for side, sets in enumerate(inputs):
        if sets is not None and (banded := _by_constant(trace, operation, sets, side)) is not None:
            parts.append(banded)
        elif sets is not None:
            table, rows = _reduce(sets, contracted[side])
            free = [a for a in range(rows.ndim) if a not in (*contracted[side], *batch[side])]
            own = [rows.shape[a] for a in free]
            other = [1] * (len(shape) - len(batch[side]) - len(free))
            layout = [*shape[: len(batch[side])], *(other + own if side else own + other)]
            rows = rows.transpose([*batch[side], *free, *contracted[side]])
            parts.append(_Sets(table, rows.reshape(layout)))
    return [_union(parts, shape)]


def _by_constant(trace: Trace, operation: Operation, sets: _Sets, side: int) -> _Sets | None:
    """The product with a constant array that is mostly zero, such as a matrix of differences."""
    contracted, batch = operation.params["dimension_numbers"]
    width = math.prod(sets.rows.shape[axis] for axis in contracted[side])
    matrix = None if batch[0] or width <= _LOCAL else trace.known_value(operation.inputs[1 - side])
    if matrix is None or 2 * np.count_nonzero(matrix) > matrix.size:
        return None
    rows, matrix = (
        np.moveaxis(array, axes, range(len(axes))).reshape(width, -1)
        for array, axes in ((sets.rows, contracted[side]), (matrix, contracted[1 - side]))
    )
    own, other = rows.shape[1], matrix.shape[1]
    targets = _positions((other, own)) if side else _positions((own, other)).T
    inner, outer = np.nonzero(matrix)
    return _unite(sets.table, rows[inner], targets[outer], _shape(trace, operation))


def _window(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    """Sums and maxima over moving windows, as in pooling."""
    params, sets = operation.params, inputs[0]
    dilated = {*params["base_dilation"], *params["window_dilation"]} != {1}
    if sets is None or dilated or math.prod(params["window_dimensions"]) > _MAX_ROW:
        return _connect_all(trace, operation, inputs)
    padded, shape = np.pad(sets.rows, params["padding"]), _shape(trace, operation)
    windows = np.lib.stride_tricks.sliding_window_view(padded, params["window_dimensions"])
    windows = windows[tuple(slice(None, None, step) for step in params["window_strides"])]
    return [_unite(sets.table, windows.reshape(*shape, -1), _positions(shape)[..., None], shape)]


def _last_axes(count: Callable[[dict], int]) -> Callable:
    """For operations that couple all along their last axes, and nothing along the others."""

    def rule(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
        ndim = len(_shape(trace, operation))
        axes = range(ndim - count(operation.params), ndim)
        return _elementwise(trace, operation, [s and _reduce(s, axes) for s in inputs])

    return rule


def _unchanged(trace: Trace, operation: Operation, inputs: _Inputs) -> list[PyTree]:
    return list(inputs)


def _convolution(trace: Trace, operation: Operation, inputs: _Inputs) -> list[_Sets]:
    """Each tap of the kernel moves elements, so each is run alone on the row numbers."""
    signal, kernel = inputs
    kernel_shape = trace.types[operation.inputs[1]].shape
    outputs = operation.params["dimension_numbers"].rhs_spec[0]
    taps = tuple(1 if axis == outputs else size for axis, size in enumerate(kernel_shape))
    if signal is None or kernel is not None or math.prod(taps) > _MAX_ROW:
        return _connect_all(trace, operation, inputs)
    parts, weights = [], trace.known_value(operation.inputs[1])
    used = np.ones(kernel_shape, np.int32) if weights is None else (weights != 0).astype(np.int32)
    for tap in np.eye(math.prod(taps), dtype=np.int32):
        arguments = [signal.rows.astype(np.int32), tap.reshape(taps) * used]
        (moved,) = evaluate(operation, arguments, preferred_element_type=None)
        parts.append(_Sets(signal.table, moved))
    return _elementwise(trace, operation, parts)


_RULES: dict[str, Callable[[Trace, Operation, _Inputs], list[_Sets]]] = {
    **dict.fromkeys(["add", "add_any", "sub", "div", "neg"], _elementwise),
    **dict.fromkeys(["real", "imag", "complex", "conj", "convert_element_type"], _elementwise),
    **dict.fromkeys(["copy", "copy_p", "reduce_precision", "sharding_constraint"], _elementwise),
    **dict.fromkeys(["concatenate", "stack", "unstack", "split", "pad", "rev", "tile"], _move),
    **dict.fromkeys(["gather", "dynamic_slice", "dynamic_update_slice"], _move),
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub", "scatter-mul"], _scatter),
    **dict.fromkeys(["broadcast_in_dim", "slice", "squeeze", "transpose", "reshape"], _move),
    **dict.fromkeys(["optimization_barrier", "device_put", "name"], _unchanged),
    **dict.fromkeys(["reduce_window_sum", "select_and_gather_add"], _window),
    "fft": _last_axes(lambda params: len(params["fft_lengths"])),
    "mul": _product,
    "select_n": _select,
    "reduce_sum": _reduction,
    "cumsum": _along_axis,
    "dot_general": _contraction,
    "conv_general_dilated": _convolution,
}
