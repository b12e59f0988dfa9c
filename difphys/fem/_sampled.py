"""Coefficients, checked and brought to the quadrature points of cells or facets."""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys.base import PyTree, on_device
from difphys.errors import InputError
from difphys.fem import _assembly as assembly
from difphys.fem._assembly import Patch
from difphys.fem._fields import Coefficient
from difphys.fem._numbering import Numbering
from difphys.linalg import CellMarks

Form = Callable[..., ArrayLike]


@dataclasses.dataclass(frozen=True)
class Counts:
    """Of the mesh."""

    nodes: int
    cells: int
    regions: int


class Sampled(eqx.Module):
    """The arrays of a `Domain`."""

    _patches: tuple[Patch, ...]
    _numberings: tuple[Numbering, ...]
    _counts: Counts = eqx.field(static=True)
    _is_moved: bool = eqx.field(static=True)

    @property
    def num_nodes(self) -> int:
        """The length of a field's leading axis."""
        return self._only("`num_nodes`").size

    @property
    def num_points(self) -> int:
        """Of the quadrature, in all."""
        return sum(patch[0].weights.size for patch in self._patches)

    @property
    def quadrature(self) -> int:
        """The degree of the polynomials that are integrated exactly."""
        return self._patches[0][0].rule.degree

    def _only(self, what: str) -> Numbering:
        if len(self._numberings) > 1:
            raise InputError(f"{what} is for one space, and this has several; see `Mixed.spaces`.")
        return self._numberings[0]

    def _with(self, **changes: object) -> Self:
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    def _sampled(
        self, coefficients: Sequence[Coefficient], marks: Sequence[CellMarks | None] = ()
    ) -> Iterator[tuple[Patch, list]]:
        skipped = 0
        for patch, own in itertools.zip_longest(self._patches, marks):
            yield patch, [assembly.sample(patch, c, skipped, own) for c in coefficients]
            skipped += patch[0].weights.size

    def _dtype(self, coefficients: Sequence[PyTree]) -> np.dtype:
        """The precision of the coefficients that vary, or else that of the space."""
        arrays = [c.values for c in coefficients if isinstance(c, Coefficient)]
        inexact = list(filter(eqx.is_inexact_array, arrays)) or [self._patches[0][0].weights]
        return jnp.finfo(jnp.result_type(*inexact)).dtype

    def _checked(self, c: Coefficient) -> Coefficient:
        """With the numbering of its nodes, and of the right length, which no gather would check."""
        lengths = {"cell": self._counts.cells, "region": self._counts.regions}
        wanted: list[int | None]
        wanted, hint = [(lengths | {"quadrature point": self.num_points}).get(c.per)], ""
        if c.per == "node":
            if c.numbering is not None:
                self._numberings[0].check_same_mesh(c.numbering)
            choices = self._numberings if c.numbering is None else (c.numbering,)
            fitting = {n.element: n for n in choices if (n.size,) == c.values.shape[:1]}
            if len(fitting) == 1:
                return Coefficient(c.values, "node", *fitting.values())
            wanted = [] if fitting else [*sorted({n.size for n in choices})]
            hint = " A coefficient of another space is `fem.per_node(values, space)`."
        if c.values.shape[:1] not in [(length,) for length in wanted]:
            need = (
                f"a leading axis of length {' or '.join(map(str, wanted))}" if wanted else "a space"
            )
            raise InputError(
                f"Values per {c.per} need {need}, but they have shape {c.values.shape}.{hint}"
            )
        return c

    def _prepare(self, coefficients: Sequence[PyTree], dtype: np.dtype) -> tuple[Self, list]:
        """Check the coefficients, and bring all floats to one precision."""

        def cast(leaf: PyTree) -> PyTree:
            if (
                isinstance(leaf, int | np.ndarray | np.number)
                and np.asarray(leaf).dtype.kind in "iuf"
            ):
                copy = on_device(leaf)  # whole numbers that JAX cannot hold become floats
                leaf = copy if eqx.is_inexact_array(copy) else leaf
            if not eqx.is_inexact_array(leaf):
                return leaf
            return jnp.asarray(leaf, np.result_type(dtype, 1j) if jnp.iscomplexobj(leaf) else dtype)

        def checked(c: PyTree) -> PyTree:
            if not isinstance(c, Coefficient):
                return c
            whole = c.per == "node" and not eqx.is_inexact_array(c.values)
            return self._checked(
                dataclasses.replace(c, values=c.values.astype(dtype)) if whole else c
            )

        return jax.tree.map(cast, (self, list(map(checked, coefficients))))


def scalar_form(form: Form) -> Callable[..., Array]:
    def checked(*arguments: PyTree) -> Array:
        value = jnp.asarray(form(*arguments))
        if value.shape != ():
            raise InputError(
                f"A weak form must return a scalar, but this one has shape {value.shape}; "
                "sum over the components."
            )
        return value

    return checked


def bind_constants(
    function: Callable[..., PyTree], coefficients: Sequence[PyTree]
) -> tuple[Callable[..., PyTree], list[Coefficient]]:
    """Fix the constants among the last arguments, and list the coefficients that are left."""
    varying = [c for c in coefficients if isinstance(c, Coefficient)]

    def bound(*arguments: PyTree) -> PyTree:
        first = len(arguments) - len(varying)
        samples = iter(arguments[first:])
        merged = [next(samples) if isinstance(c, Coefficient) else c for c in coefficients]
        return function(*arguments[:first], *merged)

    return bound, varying
