"""Multigrid for stencils that are known only by their products.

It holds no table of indices, only fields shaped like the unknown, and reaches neighbors by shifts.
So it needs no analysis on the host, and stays split over devices as the unknown is.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tree
from difphys.base import PyTree, on_every_device
from difphys.linalg._cycle import Stage, normalized, pseudo_inverse, v_cycle
from difphys.linalg._diagonals import Diagonals
from difphys.linalg._grids import MAX_COMPONENTS, Shapes
from difphys.linalg._relaxation import chebyshev_table
from difphys.linalg._solver import LinearSolver, MatrixFree, Operator

_COARSEST = 256
_CHEBYSHEV = chebyshev_table((1 / 3, 2.0), 2)  # for these eigenvalues, scaled by the diagonal
_JACOBI = np.tile([0, 0.75], (3, 1))
_WINDY = (
    0.15  # the share of advection in a level's diagonal, from which on Jacobi's steps smooth it
)


class _Stencil(NamedTuple):
    """`own * x`, plus `before * (x - x[i - 1]) + after * (x - x[i + 1])` along each axis."""

    own: Array
    links: dict[int, tuple[Array, Array]]

    def __call__(self, x: Array, periodic: bool = True) -> Array:
        total = self.own * x
        for axis, pair in self.links.items():
            for link, step in zip(pair, (1, -1), strict=True):
                total += link * (x - _shifted(x, step, axis, periodic))
        return total

    def transposed(self, x: Array, periodic: bool) -> Array:
        total = self.own * x
        for axis, pair in self.links.items():
            for link, back, step in zip(pair, pair[::-1], (1, -1), strict=True):
                total += link * x - _shifted(back * x, step, axis, periodic)
        return total

    @property
    def inverse_diagonal(self) -> Array:
        """Of magnitudes, so that the scaled spectrum ends at 2 also with central advection."""
        size = jnp.abs(self.own) + sum(jnp.abs(a) + jnp.abs(b) for a, b in self.links.values())
        return 1 / jnp.where(size > 0, size, 1)


def _shifted(x: Array, step: int, axis: int, periodic: bool) -> Array:
    """Zeros come in unless it is `periodic`, which takes XLA a kernel of its own."""
    if periodic:
        return jnp.roll(x, step, axis)
    widths = [(step, -step, 0) if other == axis else (0, 0, 0) for other in range(x.ndim)]
    return jax.lax.pad(x, np.zeros((), x.dtype), widths)


class _Hierarchy(NamedTuple):
    sign: Array  # of each row's diagonal
    free: Array  # whether a row has neighbors; a Dirichlet row has none
    levels: list[_Stencil]
    smoothers: list[tuple[Array, Array]]  # the inverse diagonal, and the table of steps
    coarsest: Array
    scale: Array  # by which the matrix was divided, for the range of single precision


class GridMultigrid(LinearSolver):
    """A V-cycle for diffusion on a regular grid, from a few products with the matrix.

    It keeps each cell's coupling to its neighbors along the axes, and joins pairs of cells from one
    level to the next. Each field is treated by itself, so use it with `Krylov` or `GMRES`.

    Args:
        shapes: of the arrays that the unknowns were raveled from.
    """

    shapes: Shapes = eqx.field(static=True, converter=lambda shapes: tuple(map(tuple, shapes)))

    @property
    def gains_from_entries(self) -> bool:
        return False

    def _parts(self, flat: Array) -> list[Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = zip(jnp.split(flat, ends[:-1]), self.shapes, strict=True)
        return [piece.reshape(shape) for piece, shape in pieces]

    def factor(self, matrix: Operator) -> PyTree:
        if (star := self._star(matrix)) is not None:
            return [_hierarchy(star, False)]
        dtype = tree.dtype(matrix.like if isinstance(matrix, MatrixFree) else matrix.values)
        zeros = self._parts(jnp.zeros(sum(map(math.prod, self.shapes)), dtype))

        def block(number: int, x: Array) -> Array:
            parts = [*zeros[:number], x, *zeros[number + 1 :]]
            return self._parts(matrix.matvec(jnp.concatenate([p.ravel() for p in parts])))[number]

        return [
            _hierarchy(_probe(functools.partial(block, k), z), True) for k, z in enumerate(zeros)
        ]

    def apply(self, matrix: Operator, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        pairs, periodic = zip(factors, self._parts(rhs), strict=True), self._star(matrix) is None
        return jnp.concatenate([_solve(*pair, transpose, periodic).ravel() for pair in pairs])

    def _star(self, matrix: Operator) -> _Stencil | None:
        """Read off the diagonals, if those couple only neighbors along the axes."""
        grid = self.shapes[0]
        strides = [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
        offsets = {0, *strides, *(-stride for stride in strides)}
        if not (isinstance(matrix, Diagonals) and set(matrix.pattern.offsets) == offsets):
            return None
        bands = dict(zip(matrix.pattern.offsets, matrix.values.reshape(-1, *grid), strict=True))
        links = {axis: (-bands[-stride], -bands[stride]) for axis, stride in enumerate(strides)}
        return _Stencil(functools.reduce(jnp.add, bands.values()), links)


def _probe(product: Callable[[Array], Array], like: Array) -> _Stencil:
    """Planes that lie three apart have no neighbor in common, so one product serves them all."""
    axes = [axis for axis, n in enumerate(like.shape) if n > MAX_COMPONENTS]
    if not axes:
        return _Stencil(product(jnp.ones_like(like)), {})

    def color(axis: int, offset: int) -> Array:
        n = like.shape[axis]
        i = (jax.lax.broadcasted_iota(jnp.int32, like.shape, axis) + offset) % n
        # The planes that are left over would meet their like across a periodic boundary.
        return 5 * axes.index(axis) + jnp.where(i < n - n % 3, i % 3, 3 + i % 3)

    def add(number: Array, stencil: _Stencil) -> _Stencil:
        lit = functools.reduce(jnp.logical_or, [color(axis, 0) == number for axis in axes])
        image = product(lit.astype(like.dtype))
        links = {
            axis: tuple(
                jnp.where(color(axis, offset) == number, -image, link)
                for offset, link in zip((-1, 1), pair, strict=True)
            )
            for axis, pair in stencil.links.items()
        }
        return _Stencil(stencil.own + jnp.where(number < 5, image, 0), links)  # type: ignore[arg-type]

    blank = _Stencil(like, dict.fromkeys(axes, (like, like)))
    return jax.lax.fori_loop(0, 5 * len(axes), add, blank)


def _hierarchy(stencil: _Stencil, periodic: bool) -> _Hierarchy:
    diagonal = stencil.own + sum(a + b for a, b in stencil.links.values())
    sign = jnp.where(diagonal < 0, -1, 1).astype(diagonal.dtype)
    scale = tree.max_abs(diagonal)
    stencil = jax.tree.map(lambda x: sign * x / scale, stencil)
    free = functools.reduce(
        jnp.logical_or, [link != 0 for link in jax.tree.leaves(stencil.links)], jnp.array(False)
    )
    levels, level = [stencil], _without_fixed(stencil, free, periodic)
    while level.own.size > _COARSEST and any(level.own.shape[axis] > 1 for axis in level.links):
        level = _coarsen(level, periodic)
        levels.append(level)
    last = jax.tree.map(on_every_device, levels.pop())
    units = jnp.eye(last.own.size, dtype=sign.dtype)
    images = jax.vmap(lambda x: last(x, periodic))(
        on_every_device(units.reshape(-1, *last.own.shape))
    )
    columns = on_every_device(images).reshape(units.shape)
    coarsest = pseudo_inverse(columns.T, last.inverse_diagonal.ravel())
    # Written in differences, a stencil keeps its smooth modes however its links are rounded.
    smoothers = [(level.inverse_diagonal, _smoother(level, periodic)) for level in levels]
    sign, levels, smoothers = jax.tree.map(
        lambda x: x.astype(jnp.float32), (sign, levels, smoothers)
    )
    return _Hierarchy(sign, free, levels, smoothers, coarsest, scale)


def _without_fixed(stencil: _Stencil, free: Array, periodic: bool) -> _Stencil:
    """A correction is zero in a Dirichlet row, so a link to one acts on the cell itself."""
    own, links = stencil.own * free, {}
    for axis, (before, after) in stencil.links.items():
        kept = (
            before * _shifted(free, 1, axis, periodic),
            after * _shifted(free, -1, axis, periodic),
        )
        own, links[axis] = own + (before - kept[0]) + (after - kept[1]), kept
    return _Stencil(own, links)


def _skew(stencil: _Stencil, periodic: bool) -> dict[int, tuple[Array, ...]]:
    """What each link has over the link back, which is advection."""
    return {
        axis: tuple(
            jnp.maximum(abs(link) - abs(_shifted(back, step, axis, periodic)), 0) * jnp.sign(link)
            for link, back, step in zip(pair, pair[::-1], (1, -1), strict=True)
        )
        for axis, pair in stencil.links.items()
    }


def _smoother(stencil: _Stencil, periodic: bool) -> Array:
    """Chebyshev's steps would amplify the complex eigenvalues of advection."""
    skew = sum(map(abs, jax.tree.leaves(_skew(stencil, periodic))))
    return jnp.where(jnp.mean(skew * stencil.inverse_diagonal) > _WINDY, _JACOBI, _CHEBYSHEV)


def _coarsen(stencil: _Stencil, periodic: bool) -> _Stencil:
    """Sums over blocks. Their centers lie twice as far apart, which halves diffusion's links."""
    terms, skew = [stencil.own], _skew(stencil, periodic)
    for axis, pair in stencil.links.items():
        i = jax.lax.broadcasted_iota(jnp.int32, stencil.own.shape, axis)
        outward = i % 2 == 0, (i % 2 == 1) | (i == stencil.own.shape[axis] - 1)
        terms += [
            at * (link + own) / 2 for at, link, own in zip(outward, pair, skew[axis], strict=True)
        ]
    window = [1, *(2 if axis in stencil.links else 1 for axis in range(stencil.own.ndim))]
    padding = [(0, n % w) for n, w in zip((1, *stencil.own.shape), window, strict=True)]
    zero = np.zeros((), stencil.own.dtype)
    own, *links = jax.lax.reduce_window(
        jnp.stack(terms), zero, jax.lax.add, window, window, padding
    )
    return _Stencil(
        own, dict(zip(stencil.links, zip(links[::2], links[1::2], strict=True), strict=True))
    )


def _restrict(x: Array, axes: list[int]) -> Array:
    for axis in axes:
        even, odd = (jax.lax.slice_in_dim(x, start, None, 2, axis) for start in (0, 1))
        x = even + jnp.pad(odd, [(0, a - b) for a, b in zip(even.shape, odd.shape, strict=True)])
    return x


def _prolong(x: Array, like: Array) -> Array:
    for axis, n in enumerate(like.shape):
        if x.shape[axis] != n:
            x = jax.lax.slice_in_dim(jnp.repeat(x, 2, axis), 0, n, axis=axis)
    return x


def _stage(
    level: _Stencil,
    smoother: tuple[Array, Array],
    mask: Array | int,
    transpose: bool,
    periodic: bool,
) -> Stage:
    return Stage(
        lambda x: (level.transposed if transpose else level)(x, periodic),
        *smoother,
        lambda r: _restrict(mask * r, list(level.links)),
        lambda x: mask * _prolong(x, level.own),
    )


def _solve(hierarchy: _Hierarchy, rhs: Array, transpose: bool, periodic: bool) -> Array:
    sign, free, levels, smoothers, coarsest, scale = hierarchy
    pairs = enumerate(zip(levels, smoothers, strict=True))
    stages = [_stage(*pair, 1 if k else free, transpose, periodic) for k, pair in pairs]

    def cycle(rhs: Array) -> Array:
        if transpose:
            return sign * v_cycle(stages, coarsest.T, rhs)
        return v_cycle(stages, coarsest, sign * rhs)

    return normalized(cycle, rhs, sign.dtype) / scale
