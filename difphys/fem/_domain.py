"""What integrals over cells and over facets have in common."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from difphys.base import PyTree, is_concrete, kernel
from difphys.errors import InputError
from difphys.fem import _assembly as assembly
from difphys.fem._block import combine, total
from difphys.fem._elements import Geometry, Lagrange
from difphys.fem._fields import Coefficient, user_array
from difphys.fem._forms import Reads, examine
from difphys.fem._matrices import mass_on_host, matrix_of
from difphys.fem._mesh import Mesh
from difphys.fem._motion import displaced
from difphys.fem._numbering import Numbering
from difphys.fem._rules import tabulate
from difphys.fem._sampled import Form, Sampled, bind_constants, scalar_form
from difphys.linalg import CellMarks, SparseMatrix, add_at


class Domain(Sampled):
    """Cells or facets with the fields on them: the base class of `Space`, `Mixed`, `Boundary` and
    `Interior`. It is a PyTree of arrays; pass it to a model as `args`."""

    def residual(self, form: Form, u: PyTree, *coefficients: PyTree) -> PyTree:
        """The integral of `form(u, v, *coefficients)` for each shape function `v`.

        Args:
            form: A scalar function at one point, linear in `v`. Both `u` and `v` are a `Field`; for
                mixed spaces, a tuple of them.
            u: Nodal values, (nodes,) or (nodes, components); for mixed spaces, a tuple. The result
                has their shape and precision.
            coefficients: From `per_region`, `per_cell`, `per_node` or `per_point`; anything else is
                a constant.

        Raises:
            InputError: If the form has a term without `v`, or one that is nonlinear in it.
        """
        return self._residual(form, u, coefficients)[0]

    def _residual(
        self, form: Form, u: PyTree, given: Sequence[PyTree]
    ) -> tuple[PyTree, list[Reads]]:
        fields, numberings = self._fields(u), self._numberings
        domain, given = self._prepare((*fields, *given), self._dtype(fields))
        pointwise, varying = bind_constants(scalar_form(form), given[len(fields) :])
        results, reads = [jnp.zeros(f.values.shape, domain._dtype(())) for f in fields], None
        # A facet's matrix would be mostly zeros, and the facets of a boundary are few.
        marks = [CellMarks() if patch[0].placement is None else None for patch in self._patches]
        sampled = domain._sampled([*given[: len(fields)], *varying], marks)
        for (patch, samples), marked in zip(sampled, marks, strict=True):
            own, samples = tuple(samples[: len(fields)]), samples[len(fields) :]
            state = own if len(own) > 1 else own[0]
            reads = reads or examine(pointwise, *assembly.at_one_point((state, samples)))[0]
            whole = [read.grad for read in reads]
            local = assembly.local_residuals(
                patch, numberings, pointwise, reads, whole, state, samples, marked
            )
            targets = itertools.product(enumerate(numberings), patch)
            for ((k, numbering), block), part, wide in zip(targets, local, whole, strict=True):
                result = results[k].astype(jnp.result_type(results[k], part))
                # With the cells on an axis of their own, which may be split over devices.
                results[k] = add_at(result, block.nodes(numbering, wide), jnp.moveaxis(part, -1, 1))
        assert reads is not None
        return tuple(results) if len(results) > 1 else results[0], reads

    def _fields(self, u: PyTree) -> list[Coefficient]:
        count = len(self._numberings)
        if count > 1 and not (isinstance(u, tuple | list) and len(u) == count):
            raise InputError(f"The state must be a tuple of {count} arrays, one for each space.")
        pairs = zip(u if count > 1 else [u], self._numberings, strict=True)
        return [Coefficient(user_array(values), "node", numbering) for values, numbering in pairs]

    def _everywhere(self, function: Form, coefficients: Sequence[PyTree]) -> Iterator[tuple]:
        domain, given = self._prepare(coefficients, self._dtype(coefficients))
        pointwise, varying = bind_constants(function, given)
        for patch, samples in domain._sampled(varying):
            yield patch[0], assembly.evaluate(patch, pointwise, *samples)

    def integrate(self, function: Form, *coefficients: PyTree) -> Array:
        """The integral of the pointwise `function(*coefficients)`, which may have any shape."""
        found = self._everywhere(lambda *a: 1.0 * jnp.asarray(function(*a)), coefficients)
        return total(block.integrals(values).sum(axis=-1) for block, values in found)

    def evaluate(self, function: Form, *coefficients: PyTree) -> PyTree:
        """The pointwise `function(*coefficients)` at each quadrature point, on a leading axis of
        `num_points`. It may return a PyTree. `per_point` takes such values back to a form."""

        def joined(*parts: Array) -> Array:
            return jnp.concatenate(
                [jnp.moveaxis(p, -1, 0).reshape(-1, *p.shape[1:-1]) for p in parts]
            )

        return jax.tree.map(joined, *(v for _, v in self._everywhere(function, coefficients)))

    def moved(self, displacement: ArrayLike | Coefficient) -> Self:
        """The same on the mesh with `mesh.points + displacement`; traceable and differentiable.

        The displacement is shaped like those points, or is a field from `per_node`, which is taken
        at them. If it folds a cell or turns one inside out, all integrals are NaN, and so a model's
        solve fails.
        """
        if not isinstance(displacement, Coefficient):
            displacement = user_array(displacement)
            wanted = self._counts.nodes, len(self._patches[0][0].origin)
            if displacement.shape != wanted:
                raise InputError(
                    f"The displacement needs the shape of the mesh's points, {wanted}, not "
                    f"{displacement.shape}. Give that of a space as `fem.per_node(values, space)`."
                )
        else:
            displacement = self._checked(displacement)
        return self._with(_patches=displaced(self._patches, displacement), _is_moved=True)

    def matrix(self, form: Form, *coefficients: PyTree, components: PyTree = None) -> SparseMatrix:
        """The matrix of a bilinear form: `matrix @ u` equals `residual(form, u, *coefficients)`.

        For a field with `components`, it acts on `u.ravel()`. Mixed spaces take a tuple of those,
        with None for a scalar, and the matrix acts on their raveled fields in a row. The
        coefficients may be traced, but the space may not, because the pattern is found on the host.
        """
        return matrix_of(self, form, coefficients, components)

    def mass_matrix(self) -> SparseMatrix:
        """The consistent mass matrix, (nodes, nodes). It is built on the host, outside `jit`."""
        self._only("The mass")
        if len(self._patches[0]) > 1 or not is_concrete(self):
            return self.matrix(lambda u, v: u.value * v.value)
        return mass_on_host(self)

    def node_integrals(self) -> Array:
        """That of each shape function, so that `node_integrals() @ u` is the integral of `u`."""
        return node_integrals(self, 1, False)

    def lumped_mass(self) -> Array:
        """Each node's share of the volume. These are the row sums of the mass matrix; where some of
        those are not positive, each cell's volume is shared in proportion to its diagonal."""
        element = self._only("The mass").element
        for block, *_ in self._patches:
            tables, weights = tabulate(element, block.rule), block.rule.points()[1]
            if (weights @ tables.values[:, : tables.own, 0]).min() < 1e-12:
                return node_integrals(self, 2, True)
        return self.node_integrals()


def numbering_of(space: Mesh | Domain) -> Numbering:
    """A mesh stands for its first-order space."""
    return space._only("This") if isinstance(space, Domain) else Numbering(space, Lagrange(1))


def per_node(values: ArrayLike, space: Mesh | Domain | None = None) -> Coefficient:
    """One value or tensor for each node. It is interpolated, and reaches the form as a `Field`.

    The nodes are those of the space that integrates, or of another `space` on the same mesh. A
    curved mesh takes values for its corners, or for all its points.
    """
    values = user_array(values)
    if isinstance(space, Mesh) and space.order > 1 and values.shape[:1] == (space.num_nodes,):
        return Coefficient(values, "node", Numbering(space, Geometry(tuple(space.cells))))
    return Coefficient(values, "node", None if space is None else numbering_of(space))


@kernel
def node_integrals(domain: Domain, power: int, scaled: bool) -> Array:
    """Of a power of each shape function; if `scaled`, so that each cell's sum to its volume."""
    numbering = domain._only("An integral for each node")
    result = jnp.zeros(numbering.size, domain._dtype(()))
    for block in itertools.chain(*domain._patches):
        tables = tabulate(numbering.element, block.rule)
        shares = combine(
            block._each(tables.values.swapaxes(0, 1)[: tables.own] ** power), block.weights
        )
        if scaled:
            shares *= block.weights.sum(axis=0) / shares.sum(axis=0)
        result = result.at[block.nodes(numbering, False)].add(shares)
    return result
