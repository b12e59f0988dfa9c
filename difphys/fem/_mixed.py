"""Several fields on one mesh, in one weak form."""

import jax
import jax.numpy as jnp
from jax import Array

from difphys.base import is_concrete
from difphys.errors import InputError
from difphys.fem._dirichlet import Conditions, Dirichlet
from difphys.fem._domain import Domain
from difphys.fem._space import Space


class Mixed(Domain):
    """Two or more spaces on one mesh. A state is a tuple, with an array for each.

    A form takes tuples of fields, as in `form((u, p), (v, q), *coefficients)`. The quadrature is
    the highest among the spaces.
    """

    def __init__(self, *spaces: Space):
        if len(spaces) < 2 or not all(isinstance(space, Space) for space in spaces):
            raise InputError("`Mixed` takes two or more spaces, as in `Mixed(V, Q)`.")
        finest = max(spaces, key=lambda space: space.quadrature)
        self._patches, self._counts = finest._patches, finest._counts
        for space in (space for space in spaces if space is not finest):
            finest._numberings[0].check_same_mesh(space._numberings[0])
            if not is_concrete(alike := _moved_alike(finest, space)):
                self._patches = tuple((block.void_unless(alike),) for (block,) in self._patches)
            elif not alike:
                raise InputError("The spaces are not moved alike; use `Mixed(V, Q).moved(...)`.")
        self._numberings = tuple(space._numberings[0] for space in spaces)
        self._is_moved = finest._is_moved

    @property
    def spaces(self) -> tuple[Space, ...]:
        """Each by itself, moved as this is and with its quadrature."""
        spaces = tuple(object.__new__(Space) for _ in self._numberings)
        for space, numbering in zip(spaces, self._numberings, strict=True):
            vars(space).update(vars(self), _numberings=(numbering,))
        return spaces

    def dirichlet(self, *conditions: Dirichlet | None) -> Conditions:
        """From a condition for each space, or None where it has none."""
        if len(conditions) != len(self._numberings):
            raise InputError(
                f"Give a condition or None for each of {len(self._numberings)} spaces."
            )
        for k, (condition, numbering) in enumerate(zip(conditions, self._numberings, strict=True)):
            if condition is not None and len(condition._fixed) != numbering.size:
                raise InputError(
                    f"Condition {k} is for a space of {len(condition.fixed)} nodes, but space {k} "
                    f"has {numbering.size}. Build it as `Dirichlet(space, where)`."
                )
        return Conditions(conditions)


def _moved_alike(one: Space, other: Space) -> Array | bool:
    if not (one._is_moved and other._is_moved):
        return one._is_moved == other._is_moved
    mine, theirs = ([(b.origin, b.offsets) for (b,) in s._patches] for s in (one, other))
    return ~jnp.any(
        jnp.array(
            jax.tree.leaves(
                jax.tree.map(lambda a, b: abs(a - b).max() > 1e-6 * abs(a).max(), mine, theirs)
            )
        )
    )
