"""Weak forms integrated over a mesh or over part of its boundary."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys.base import PyTree, kernel, on_device
from difphys.core import as_pytree_function
from difphys.errors import InputError
from difphys.fem._block import Block, float_array
from difphys.fem._coefficients import Coefficient, per_node
from difphys.fem._forms import Reads, examine
from difphys.fem._mesh import Mesh
from difphys.fem._selection import Where, select_facets
from difphys.linalg import Pattern, SparseMatrix

Form = Callable[..., ArrayLike]


class _Domain(eqx.Module):
    """What integrals over cells and over boundary facets have in common."""

    points: Array
    _blocks: tuple[Block, ...]
    num_cells: int = eqx.field(static=True)
    num_regions: int = eqx.field(static=True)

    def _build(self, mesh: Mesh, parts: Sequence[tuple[str, PyTree, PyTree]], degree: int) -> None:
        if not (isinstance(degree, int) and degree >= 1):
            raise InputError(f"The quadrature degree must be a positive integer, not {degree!r}.")
        self.points = float_array(mesh.points)
        self._blocks = tuple(Block.of(mesh, *part, degree) for part in parts)
        self.num_cells, self.num_regions = mesh.num_cells, len(mesh.labels)

    @property
    def num_nodes(self) -> int:
        return len(self.points)

    def residual(self, form: Form, u: ArrayLike, *coefficients: PyTree) -> Array:
        """The integral of `form(u, v, *coefficients)` for each shape function `v`.

        Args:
            form: A scalar function at one point, linear in `v`. Both `u` and `v` are a `Field`.
            u: Nodal values, (nodes,) or (nodes, components). The result has their shape and dtype.
            coefficients: From `per_region`, `per_cell` or `per_node`; anything else is a constant.

        Raises:
            InputError: If the form has a term without `v`, or one that is nonlinear in it.
        """
        field = per_node(u)
        dtype = self._dtype([field])
        domain, (field, *given) = self._prepare((field, *coefficients), dtype)
        pointwise, varying = _bind_constants(_scalar(form), given)
        reads = domain._examine(pointwise, field.values.shape[1:], varying)
        result = jnp.zeros(field.values.shape, dtype)
        for own in domain._blocks:
            block = _for_gradient(own, reads.v_grad)
            local = block.test(
                pointwise, *(own.sample(c, domain.points) for c in (field, *varying))
            )
            result = result.at[block.nodes.ravel()].add(
                jnp.concatenate([jnp.moveaxis(part, -1, 0) for part in local]),
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
        return result

    def integrate(self, function: Form, *coefficients: PyTree) -> Array:
        """The integral of the pointwise `function(*coefficients)`, which may have any shape."""
        domain, given = self._prepare(coefficients, self._dtype(coefficients))
        pointwise, varying = _bind_constants(lambda *a: jnp.asarray(function(*a)), given)
        totals = []
        for block in domain._blocks:
            values = block.evaluate(pointwise, *(block.sample(c, domain.points) for c in varying))
            totals.append(block.integrals(values).sum(axis=-1))
        return sum(totals[1:], totals[0])

    def matrix(
        self, form: Form, *coefficients: PyTree, components: int | None = None
    ) -> SparseMatrix:
        """The matrix of a bilinear form: `matrix @ u` equals `residual(form, u, *coefficients)`.

        For a field with `components`, it acts on `u.ravel()`. The coefficients may be traced, but
        the space may not, because the pattern is found on the host.
        """
        shape = () if components is None else (components,)
        domain, given = self._prepare(coefficients, self._dtype(coefficients))
        pointwise, varying = _bind_constants(_scalar(form), given)
        whole = any(domain._examine(pointwise, shape, varying))
        pattern, entries = self._pattern(components or 1, whole)
        form = as_pytree_function(form, "form")
        values = _matrix_values(domain, form, given, entries, shape, pattern.nnz, whole)
        return SparseMatrix(pattern, values)

    def mass_matrix(self) -> SparseMatrix:
        """The consistent mass matrix, (nodes, nodes). It is built on the host, outside `jit`."""
        pattern, entries = self._pattern(1, False)
        values = np.zeros(pattern.nnz)
        for block, entry in zip(self._blocks, entries, strict=True):
            shapes = np.asarray(block.shapes)[..., 0]
            local = (shapes[:, None] * shapes) @ np.asarray(block.weights)
            values += np.bincount(entry.ravel(), local.ravel(), pattern.nnz)
        return SparseMatrix(pattern, float_array(values.astype(self.points.dtype)))

    def lumped_mass(self) -> Array:
        """The row sums of the mass matrix: each node's share of the volume."""
        masses = jnp.zeros(self.num_nodes, self.points.dtype)
        for block in self._blocks:
            shares = jnp.matmul(block.shapes[..., 0], block.weights, precision="highest")
            masses = masses.at[block.nodes].add(shares)
        return masses

    def _examine(self, form: Callable, shape: tuple[int, ...], varying: list[Coefficient]) -> Reads:
        """For a field with components of this shape."""
        dim, dtype = self.points.shape[1], self.points.dtype
        return examine(form, shape, varying, dim, dtype, self._blocks[0].normals is not None)

    def _pattern(self, components: int, whole: bool) -> tuple[Pattern, list[np.ndarray]]:
        """The couplings within cells, and for each block its entries as (trial, test, cells)."""
        if isinstance(self._blocks[0].nodes, jax.core.Tracer):
            raise TypeError(
                "A matrix's pattern cannot be found from a space that is an argument of a traced "
                "function. Build the matrix outside and pass it in, or use `residual`."
            )
        pairs = []
        for block in self._blocks:
            nodes = np.asarray(_for_gradient(block, whole).nodes, np.int64)[:, None]
            unknowns = np.concatenate(nodes * components + np.arange(components)[:, None])
            pairs.append(np.broadcast_arrays(unknowns[None], unknowns[:, None]))
        rows, columns = (np.concatenate(part, axis=None) for part in zip(*pairs, strict=True))
        size = self.num_nodes * components
        pattern = Pattern(rows, columns, (size, size))
        return pattern, [pattern.locate(*pair).astype(np.int32) for pair in pairs]

    def _dtype(self, coefficients: Sequence[PyTree]) -> np.dtype:
        """The precision of the coefficients that vary, or else that of the space."""
        arrays = [c.values for c in coefficients if isinstance(c, Coefficient)]
        return jnp.result_type(*(list(filter(eqx.is_inexact_array, arrays)) or [self.points]))

    def _prepare(
        self, coefficients: Sequence[PyTree], dtype: np.dtype
    ) -> tuple["_Domain", list[PyTree]]:
        """Check the lengths, which a gather would not, and bring all floats to one precision."""
        counts = {"node": self.num_nodes, "cell": self.num_cells, "region": self.num_regions}
        for c in coefficients:
            if isinstance(c, Coefficient) and c.values.shape[:1] != (counts[c.per],):
                raise InputError(
                    f"Values per {c.per} need a leading axis of length {counts[c.per]}, "
                    f"but they have shape {c.values.shape}."
                )

        def cast(leaf: PyTree) -> PyTree:
            if (
                isinstance(leaf, int | np.ndarray | np.number)
                and np.asarray(leaf).dtype.kind in "iuf"
            ):
                copy = on_device(leaf)  # whole numbers that JAX cannot hold become floats
                leaf = copy if eqx.is_inexact_array(copy) else leaf
            return jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf

        domain, given = jax.tree.map(cast, (self, list(coefficients)))
        return domain, given


class Space(_Domain):
    """Continuous, piecewise linear (on quadrilaterals and hexahedra: Q1) functions on a mesh.

    A PyTree of arrays: pass it to a model as `args`.

    Args:
        mesh: The mesh.
        degree: Polynomials up to this degree are integrated exactly. The default suits mass and
            stiffness terms; error norms and strongly nonlinear terms may want more.
    """

    def __init__(self, mesh: Mesh, degree: int = 2):
        ends = np.cumsum([len(nodes) for nodes in mesh.cells.values()])
        blocks = zip(mesh.cells.items(), ends, strict=True)
        parts = [(kind, nodes, np.arange(end - len(nodes), end)) for (kind, nodes), end in blocks]
        self._build(mesh, parts, degree)


class Boundary(_Domain):
    """Integrals over part of the boundary, such as fluxes and Robin terms. It works like a `Space`.

    Fields have a `normal` here. Their `grad`, like a coefficient per cell or per region, is that of
    the cell which a facet bounds; `tangential_grad` is its part along the boundary.

    Args:
        mesh: The mesh.
        where: One or several names of `mesh.boundaries`; or a predicate on coordinates of shape
            (dim, nodes), which picks the outer facets whose nodes all meet it; by default all.
        degree: Polynomials up to this degree are integrated exactly.
    """

    def __init__(self, mesh: Mesh, where: Where = None, degree: int = 2):
        facets = select_facets(mesh, where)
        self._build(mesh, [(kind, f.nodes, f.cell) for kind, f in facets.items()], degree)


def _for_gradient(block: Block, needed: bool) -> Block:
    return block.whole if needed and block.whole is not None else block


@kernel
def _matrix_values(
    domain: _Domain,
    form: Form,
    given: list[PyTree],
    entries: list[np.ndarray],
    shape: tuple,
    nnz: int,
    whole: bool,
) -> Array:
    pointwise, varying = _bind_constants(_scalar(form), given)
    values = jnp.zeros(nnz, domain.points.dtype)
    for block, entry in zip(domain._blocks, entries, strict=True):
        samples = [block.sample(c, domain.points) for c in varying]
        local = _for_gradient(block, whole).matrices(pointwise, shape, domain.points, *samples)
        values = values.at[entry].add(local.reshape(entry.shape))
    return values


def _scalar(form: Form) -> Callable[..., Array]:
    def checked(*arguments: PyTree) -> Array:
        value = jnp.asarray(form(*arguments))
        if value.shape != ():
            raise InputError(
                f"A weak form must return a scalar, but this one has shape {value.shape}; "
                "sum over the components."
            )
        return value

    return checked


def _bind_constants(
    function: Callable[..., Array], coefficients: Sequence[PyTree]
) -> tuple[Callable[..., Array], list[Coefficient]]:
    """Fix the constants among the last arguments, and list the coefficients that are left."""
    varying = [c for c in coefficients if isinstance(c, Coefficient)]

    def bound(*arguments: PyTree) -> Array:
        first = len(arguments) - len(varying)
        samples = iter(arguments[first:])
        merged = [next(samples) if isinstance(c, Coefficient) else c for c in coefficients]
        return function(*arguments[:first], *merged)

    return bound, varying
