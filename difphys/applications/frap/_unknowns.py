"""From the unknowns of a fit to a diffusion tensor for each region.

Every unknown is a positive diffusivity in some direction, and a region's tensor is
`exp(sum_j log(p_j) B_j)` with `sum_j B_j = I`. So tensors are positive definite whatever the
unknowns, and equal unknowns mean isotropic diffusion. A scalar has one `B = I`; a known axis has
the projectors along and across it; a full tensor has the duals of evenly spread directions.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import coo_array, csgraph

from difphys.base import AnyArray
from difphys.errors import InputError
from difphys.fem import Mesh

Axis = float | tuple[float, float] | None
_MAX_UNKNOWNS = 200
_GOLDEN = (1 + 5**0.5) / 2


class Unknowns(eqx.Module):
    basis: AnyArray  # (regions, unknowns, dim, dim)
    kinds: tuple[str, ...] = eqx.field(static=True)  # of each region: "scalar", "axis" or "full"
    duals: AnyArray  # like `basis`: recovers from the regions' tensors the weight of each B_j

    def __call__(self, params: Array) -> Array:
        """The weights w_j for which each region's tensor is `sum_j w_j B_j`."""
        if "full" not in self.kinds:  # projectors are their own powers
            return params
        tensors = _exponential((self.basis * jnp.log(params)[:, None, None]).sum(axis=1))
        return (self.duals * tensors[:, None]).sum(axis=(0, 2, 3))


def _exponential(matrices: Array) -> Array:
    """By scaling and squaring. Eigenvectors would have no derivative at an isotropic tensor."""
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)

    def times(a: Array, b: Array) -> Array:
        return (a[..., None] * b[:, None]).sum(axis=2)

    def horner(i: Array, series: Array) -> Array:
        return identity + times(matrices, series) / (64 * (14 - i))

    series = jax.lax.fori_loop(0, 14, horner, jnp.broadcast_to(identity, matrices.shape))
    return jax.lax.fori_loop(0, 6, lambda _, power: times(power, power), series)


class Layout(NamedTuple):
    unknowns: Unknowns
    names: tuple[str, ...]
    volumes: np.ndarray  # the share of the mesh that each unknown stands for


def lay_out(mesh: Mesh, tensors: Mapping[int, Axis], ties: Iterable[Sequence[int]]) -> Layout:
    labels = mesh.labels.tolist()
    groups = _groups(labels, ties, tensors)
    if tensors and (mesh.cell_dim != mesh.dim or mesh.dim == 1):
        raise InputError("Tensors need a flat 2D mesh or a 3D one, not a curve or a surface.")
    bases = [_basis(mesh.dim, label in tensors, tensors.get(label)) for label in labels]
    names: list[str] = []
    columns = {}
    for group in groups:
        members = ",".join(str(labels[region]) for region in group)
        if len({bases[region][0] for region in group}) > 1:
            raise InputError(
                f"Regions {members} are tied, so they must all be scalars, all be tensors with "
                "an angle, or all be tensors without one."
            )
        parts = bases[group[0]][1]
        columns.update({region: slice(len(names), len(names) + len(parts)) for region in group})
        names += [f"{members} {part}".strip() for part in parts]
    if len(names) > _MAX_UNKNOWNS:
        raise InputError(
            f"The {len(labels)} regions make {len(names)} unknowns, and the limit is "
            f"{_MAX_UNKNOWNS}. Tie or merge some regions."
        )
    basis = np.zeros((len(labels), len(names), mesh.dim, mesh.dim))
    for region, (_, parts) in enumerate(bases):
        basis[region, columns[region]] = list(parts.values())
    sizes = np.bincount(np.searchsorted(labels, mesh.regions), mesh.volumes)
    volumes = sizes @ np.trace(basis, axis1=2, axis2=3) / mesh.dim
    gram = np.einsum("riab,rjab->ij", basis, basis, optimize=True)
    duals = np.einsum("ij,rjab->riab", np.linalg.inv(gram), basis, optimize=True)
    return Layout(Unknowns(basis, tuple(kind for kind, _ in bases), duals), tuple(names), volumes)


def _groups(labels: list[int], ties: Iterable[Sequence[int]], others: Iterable[int]) -> list:
    """The regions that share their unknowns. Ties that overlap are joined."""
    ties = [list(tie) for tie in ties]
    for label in [*others, *(label for tie in ties for label in tie)]:
        if label not in labels:
            known = ", ".join(map(str, labels[:20])) + (", ..." if len(labels) > 20 else "")
            raise InputError(f"There is no region {label}; the mesh has {known}.")
    pairs = np.searchsorted(labels, [(tie[0], label) for tie in ties for label in tie])
    rows, columns = pairs.reshape(-1, 2).T
    links = coo_array((np.ones(len(rows)), (rows, columns)), shape=(len(labels),) * 2)
    count, group = csgraph.connected_components(links, directed=False)
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[: count - 1])


def _basis(dim: int, tensor: bool, axis: Axis) -> tuple[str, dict[str, np.ndarray]]:
    if not tensor:
        return "scalar", {"": np.eye(dim)}
    if axis is not None:
        along = np.outer(*[_direction(dim, axis)] * 2)
        return "axis", {"along": along, "across": np.eye(dim) - along}
    if dim == 2:
        directions = np.array([_direction(2, angle) for angle in (0, 60, 120)])
    else:  # the six axes of an icosahedron
        corners = [np.roll([0, sign, _GOLDEN], turn) for sign in (1, -1) for turn in range(3)]
        directions = np.array(corners) / np.hypot(1, _GOLDEN)
    projectors = np.array([np.outer(d, d).ravel() for d in directions])
    duals = np.linalg.pinv(projectors).T.reshape(-1, dim, dim)
    return "full", {f"direction {number}": dual for number, dual in enumerate(duals, 1)}


def _direction(dim: int, axis: AnyArray) -> np.ndarray:
    angles = np.radians(np.atleast_1d(np.asarray(axis, float)))
    if not (1 <= len(angles) < dim and np.isfinite(angles).all()):
        wanted = "one angle" if dim == 2 else "an angle, or an angle and an elevation,"
        raise InputError(f"An axis in {dim}D is {wanted} in degrees, not {axis}.")
    angle, elevation = [*angles, 0.0][:2]
    flat = np.cos(elevation)
    return np.array([flat * np.cos(angle), flat * np.sin(angle), np.sin(elevation)][:dim])
