"""Cells and facets whose nodes have moved."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from difphys.base import kernel
from difphys.errors import InputError
from difphys.fem import _assembly as assembly
from difphys.fem._assembly import Patch, at_places
from difphys.fem._block import Block
from difphys.fem._fields import Coefficient


@kernel
def displaced(patches: tuple[Patch, ...], displacement: Array | Coefficient) -> tuple[Patch, ...]:
    blocks, structure = jax.tree.flatten(patches, lambda node: isinstance(node, Block))
    placed = []
    for block in blocks:
        if isinstance(displacement, Coefficient):
            shifts = at_places(block, displacement, block.rule.shape.basis.nodes)
        else:
            shifts = assembly.gather(displacement, block.mesh_nodes)
        if shifts.shape != block.offsets.shape or jnp.iscomplexobj(shifts):
            raise InputError("A displacement is a real field with a component for each axis.")
        shifts = shifts.astype(block.offsets.dtype)
        placed.append(block.placed(block.origin + shifts[0], block.offsets + (shifts - shifts[0])))
    sound = functools.reduce(jnp.logical_and, (ok for _, ok in placed))
    return jax.tree.unflatten(structure, [block.void_unless(sound) for block, _ in placed])


@kernel
def following(patches: tuple[Patch, ...], cells: tuple[Patch, ...]) -> tuple[Patch, ...]:
    """Facets, moved to where their cells are."""

    def place(block: Block) -> Block:
        (own,) = cells[block.number]
        return block.placed(block.of_cells(own.origin), block.of_cells(own.offsets))[0]

    return jax.tree.map(place, patches, is_leaf=lambda node: isinstance(node, Block))
