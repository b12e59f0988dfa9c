"""The residual of a jax-fem problem under its Dirichlet conditions, and its sparse Jacobian."""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys.base import PyTree
from difphys.jaxfem._frozen import CELL_ARRAYS, Frozen
from difphys.linalg import Pattern, add_at, index_array, take

if TYPE_CHECKING:
    from jax_fem.problem import Problem

_CHUNK = 150_000  # entries of cell matrices that are formed at once


class Assembly(eqx.Module):
    """`scales` multiply each variable's Dirichlet rows, to give them the size of the others."""

    frozen: Frozen = eqx.field(static=True)
    geometry: dict[str, Array]
    scales: Array
    unknowns: Array  # (cells, unknowns of one)
    places: Array  # (cells, unknowns of one, unknowns of one): the entries that these couple
    rows: Array
    diagonal: Array


def plan_assembly(problem: "Problem", frozen: Frozen) -> tuple[Assembly, Pattern]:
    unknowns = np.hstack(
        [
            (offset + fe.vec * np.asarray(fe.cells)[..., None] + np.arange(fe.vec)).reshape(
                len(fe.cells), -1
            )
            for fe, offset in zip(problem.fes, problem.offset, strict=True)
        ]
    )
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    every = np.arange(problem.num_total_dofs_all_vars)
    pattern = Pattern(np.append(rows, every), np.append(columns, every), (len(every),) * 2)
    places, diagonal = pattern.locate(rows, columns), pattern.locate(every, every)
    assembly = Assembly(
        frozen,
        frozen.geometry(),
        jnp.ones(len(problem.fes)),
        index_array(unknowns),
        index_array(places),
        pattern.rows,
        index_array(diagonal),
    )
    return assembly, pattern


def residual(state: list[Array], params: PyTree, assembly: Assembly) -> list[Array]:
    """Dirichlet rows are replaced and their columns kept, as in jax-fem. Newton's first step then
    spreads a prescribed displacement through the body, where imposing it would fold cells."""
    with assembly.frozen.at(params, assembly.geometry) as problem:

        def all_cells(cells: Array, module: ModuleType, jacobian: bool, variables: PyTree) -> Array:
            return problem.kernel(cells, *(getattr(problem, n) for n in CELL_ARRAYS), *variables)

        # jax-fem's own cuts the cells into 20 pieces, each of which would be compiled.
        problem.split_and_compute_cell = all_cells
        results = list(problem.compute_residual(state))
        for number, (fe, u) in enumerate(zip(problem.fes, state, strict=True)):
            for *place, values in _conditions(fe):
                gap = assembly.scales[number] * (u[tuple(place)] - values)
                results[number] = results[number].at[tuple(place)].set(gap, unique_indices=True)
        return results


def entries(state: list[Array], params: PyTree, assembly: Assembly) -> Array:
    flat = ravel_pytree(state)[0]
    local, values = take(flat, assembly.unknowns), jnp.zeros(len(assembly.rows), flat.dtype)
    with assembly.frozen.at(params, assembly.geometry) as problem:
        arrays = [getattr(problem, name) for name in CELL_ARRAYS]
        inputs = [local, *arrays, *problem.internal_vars]
        values = _add_cells(values, problem.kernel_jac, inputs, assembly.places)
        _, faces = problem.compute_face(local, jnp, True, problem.internal_vars_surfaces)
        for matrices, where in zip(faces, problem.boundary_inds_list, strict=True):
            values = add_at(values, take(assembly.places, where[:, 0]), matrices)
        fixed = jnp.zeros_like(flat)
        for number, (fe, offset) in enumerate(zip(problem.fes, problem.offset, strict=True)):
            for nodes, components, _ in _conditions(fe):
                fixed = fixed.at[offset + fe.vec * nodes + components].set(assembly.scales[number])
    return add_at(jnp.where(take(fixed, assembly.rows) != 0, 0, values), assembly.diagonal, fixed)


def _conditions(fe: Any) -> PyTree:
    return zip(fe.node_inds_list, fe.vec_inds_list, fe.vals_list, strict=True)


def _add_cells(values: Array, kernel: Callable, inputs: list, places: Array) -> Array:
    """A few cells at a time. The last batch overlaps the one before it, and adds what is new."""
    cells = len(places)
    size = min(max(_CHUNK // places[0].size, 1), cells)

    def add(number: Array, values: Array) -> Array:
        start = jnp.minimum(number * size, cells - size)
        *batch, targets = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), [*inputs, places]
        )
        new = start + jnp.arange(size) >= number * size
        return add_at(values, targets, jnp.where(new[:, None, None], kernel(*batch)[1], 0))

    return jax.lax.fori_loop(0, -(-cells // size), add, values)
