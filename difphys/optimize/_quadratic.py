"""A dense quadratic model of the objective, kept as a square root, and its minimizers.

Both run in NumPy on values that are at hand, and are traced on others.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from difphys import tolerances as tol
from difphys import tree
from difphys.base import AnyArray, Matrix, Scalar, Vector, cond, namespace, while_loop
from difphys.optimize._coordinates import held_at_bounds


@contextlib.contextmanager
def dense_algebra() -> Iterator[None]:
    """Infinities are values like any other, and products are never rounded short."""
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        yield


class Quadratic(NamedTuple):
    """The curvature `scale root' root scale`, in which negative eigenvalues are reflected.

    The columns of `root` have unit length, so that no unit costs a digit.
    """

    root: Matrix
    scale: Vector  # zero for a parameter without curvature

    @classmethod
    @dense_algebra()
    def of(
        cls, in_basis: Callable[[Matrix], Matrix], lengths: Vector, eps: float, passes: int = 2
    ) -> "Quadratic":
        """From `in_basis(B) = B H B'`, and rough `lengths` of a step in each parameter.

        A matrix `J'J` loses all that lies below the square root of the rounding unit in J. Where
        that matters, a second pass forms it in the basis of its own eigenvectors, scaled to make it
        the identity. The slight directions then cancel within J, as in a QR factorization.
        """
        xp = namespace(lengths)

        def again(s: _Pass) -> _Pass:
            matrix, first = in_basis(s.basis * s.lengths), s.number == 0
            sizes = xp.where(first, _row_sizes(matrix), 1)
            seen = xp.where(first, sizes > 0, s.lengths > 0)
            sizes = xp.where(sizes > 0, sizes, 1)
            scaled = matrix / sizes[:, None] / sizes + xp.diag(first & ~seen)
            values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0))
            values = abs(values)
            roots = xp.sqrt(xp.maximum(values, eps * values.max()))
            root = (vectors * xp.sqrt(values)).T @ s.inverse
            done = values.min() >= eps**tol.NOISE * values.max()
            lengths = tree.nan_unless(tree.all_finite(matrix), seen * s.lengths / sizes)
            return _Pass(
                (vectors / roots).T, (vectors * roots).T, lengths, root, s.number + 1, done
            )

        identity = xp.eye(len(lengths), dtype=lengths.dtype)
        start = _Pass(identity, identity, lengths, identity, xp.int32(0), xp.array(False))
        end = while_loop(lambda s: ~s.done & (s.number < passes), again, start)
        norms = xp.linalg.norm(end.root, axis=0)
        scale = xp.where(end.lengths == 0, 0, norms / end.lengths)
        return cls(xp.where(scale > 0, end.root / norms, 0), scale)


class _Pass(NamedTuple):
    basis: Matrix  # in units of the lengths
    inverse: Matrix  # of its transpose
    lengths: Vector
    root: Matrix
    number: Scalar
    done: Scalar


def _row_sizes(matrix: Matrix) -> Vector:
    """The roots of the diagonal; where that of an indefinite matrix is zero, of the row."""
    xp = namespace(matrix)
    diagonal = abs(xp.diagonal(matrix))
    return xp.sqrt(xp.where(diagonal > 0, diagonal, abs(matrix).max(axis=1)))


class Region(NamedTuple):
    """Where a step z may end: within `lower` and `upper`, and damped until `|z| <= limit` and
    `|metric z| <= radius`."""

    lower: Vector
    upper: Vector
    limit: Vector
    metric: Vector
    radius: Scalar


class _Active(NamedTuple):
    y: Vector
    free: AnyArray
    released: AnyArray
    done: Scalar


@dense_algebra()
def minimizer(
    model: Quadratic, gradient: Vector, objective: Scalar, region: Region, eps: float, patient: bool
) -> tuple[Vector, Scalar, Scalar]:
    """The Levenberg-Marquardt step by an active-set method, its length in the region's metric, and
    the reduction that the model predicts.

    Singular values below the rounding unit `eps` count as zero. If `patient`, those that may be a
    solver's error wait until all other directions have converged.
    """
    xp, metric = namespace(model, gradient, region), region.metric
    root, g = (
        xp.where(xp.isfinite(x), x, 0)
        for x in (model.root * (model.scale / metric), gradient / metric)
    )
    lower, upper, limit = (metric * side for side in region[:3])

    def slope(y: Vector) -> Vector:
        return g + (root @ y) @ root

    def value(y: Vector) -> Scalar:
        return g @ y + xp.sum((root @ y) ** 2) / 2

    def iterate(s: _Active) -> _Active:
        held = xp.where(s.free, 0, s.y)
        problem = root * s.free, slope(held) * s.free, abs(objective), limit, region.radius
        target = held + s.free * _damped(*problem, eps, patient)
        clipped = xp.clip(target, lower, upper)
        outside = (target < lower) | (target > upper)
        shares = xp.where(outside, (clipped - s.y) / (target - s.y), 1)
        # Clipping finds many bounds at once, but only stopping at the first is sure to descend.
        blocking = outside & (shares <= shares.min())
        short = xp.where(blocking, clipped, s.y + shares.min() * (target - s.y))
        at_once = value(clipped) < value(short)
        y = xp.where(at_once | ~outside.any(), clipped, short)
        pull = slope(y)
        inward = (lower < upper) & xp.where(y <= lower, pull < 0, pull > 0)
        release = inward & ~s.free & ~s.released & ~outside.any()
        free = (s.free & ~xp.where(at_once, outside, blocking)) | release
        return _Active(y, free, s.released | release, ~(outside | release).any())

    pinned = (lower == upper) | held_at_bounds(0, g, lower, upper)
    start = _Active(xp.zeros_like(g), ~pinned, xp.zeros_like(pinned), xp.asarray(False))
    y = while_loop(lambda s: ~s.done, iterate, start).y
    # A little further than to the bound, so that rounding cannot leave the parameter short of it.
    beyond = xp.where((y <= lower) | (y >= upper), 1 + 8 * eps, 1)
    return (beyond * y / metric).astype(g.dtype), xp.linalg.norm(y), -value(y)


def _damped(
    root: Matrix, g: Vector, level: Scalar, limit: Vector, radius: Scalar, eps: float, patient: bool
) -> Vector:
    """The least damped step within the limits."""
    xp = namespace(root, g, level, limit, radius)
    _, values, directions = xp.linalg.svd(root)
    largest, g = xp.maximum(values[0], 1), directions @ g
    floor = eps * largest
    # Where the data say nothing, both slope and curvature are rounding error: stay put.
    noise = floor * (xp.sqrt(2 * level) + xp.linalg.norm(g) / largest)
    g = xp.where((values <= floor) & (abs(g) <= 4 * noise), 0, g)
    curvatures = xp.maximum(values, floor) ** 2
    if patient:
        doubtful = (values < eps**tol.HALF_DIGITS * largest) & (g**2 <= 4 * level * curvatures)
        busy = xp.sum(xp.where(doubtful, 0, g**2 / curvatures)) > eps**tol.SOLVED * level
        g = xp.where(doubtful & busy, 0, g)

    def first_within(damping: Vector) -> tuple[Vector, Scalar]:
        steps = -(g / (curvatures + damping[:, None])) @ directions
        within = (abs(steps) <= limit).all(axis=1) & (xp.linalg.norm(steps, axis=1) <= radius)
        first = xp.argmax(within | (xp.arange(len(damping)) == len(damping) - 1))
        return steps[first], damping[first]

    def search() -> Vector:
        least = floor**2 / 100
        span = xp.log2(
            xp.maximum(xp.linalg.norm(g) / xp.minimum(limit.min(), radius), least) / least
        )
        shares = xp.linspace(0, 1, 33, dtype=g.dtype)
        rough = first_within(least * 2 ** (span * shares))[1]
        return first_within(rough * 2 ** (span / 32 * (shares - 1)))[0]

    plain = -(g / curvatures) @ directions
    fits = (abs(plain) <= limit).all() & (xp.linalg.norm(plain) <= radius)
    return cond(fits, lambda: plain, search)
