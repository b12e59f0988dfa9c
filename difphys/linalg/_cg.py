"""Preconditioned conjugate gradients, with Steihaug's exits for optimization."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import ITERATIVE, PyTree, Scalar
from difphys.linalg._solver import ratio


class CGResult(NamedTuple):
    """`length` is the size of `value` in the norm of the preconditioner's inverse, and
    `decrease` is `rhs . x - x . A x / 2` at `value`."""

    value: PyTree
    iterations: Array
    residual: Array
    success: Array
    negative_curvature: Array
    on_boundary: Array
    length: Array
    decrease: Array


class _State(NamedTuple):
    x: PyTree
    r: PyTree
    p: PyTree
    rz: Array
    # Products in the trust region's norm follow from recurrences, as only its inverse is known.
    xx: Array
    xp: Array
    pp: Array
    steepest: Array  # the largest curvature so far, in that norm
    residual: Array
    iterations: Array
    negative_curvature: Array
    on_boundary: Array


@jax.named_scope(ITERATIVE)
def cg(
    matvec: Callable[[PyTree], PyTree],
    rhs: PyTree,
    *,
    preconditioner: Callable[[PyTree], PyTree] = lambda r: r,
    tolerance: Scalar = None,
    max_iterations: Scalar = 1000,
    radius: Scalar = jnp.inf,
    flat: float = 0.0,
    norm: Callable[[PyTree, PyTree], Array] = lambda r, z: tree.norm(r),
) -> CGResult:
    """Minimize `x . A x / 2 - rhs . x` from zero, for symmetric `A`.

    Stops when `norm(residual, preconditioned residual)` has fallen by `tolerance`, at the
    boundary of the ball of the given `radius`, or at a direction of negative curvature. That
    direction is followed to the boundary; with no radius the last iterate is returned, or the
    preconditioned `rhs` if there is none. The result is a descent direction in every case.
    A curvature below the share `flat` of the largest so far counts as negative, since CG would
    overflow along a direction in which the function is linear.
    """
    if tolerance is None:
        tolerance = tree.epsilon(rhs) ** tol.ITERATION
    z = preconditioner(rhs)
    rz, initial = tree.dot(rhs, z), norm(rhs, z)
    zero, no = jnp.zeros_like(rz), jnp.array(False)

    def unfinished(s: _State) -> Array:
        stopped = s.negative_curvature | s.on_boundary | (s.iterations >= max_iterations)
        return (s.residual > tolerance) & ~stopped

    def iterate(s: _State) -> _State:
        q = matvec(s.p)
        curvature = tree.dot(s.p, q)
        negative = curvature <= (flat * s.steepest * s.pp if flat else 0)
        alpha = s.rz / curvature
        leaves = negative | (s.xx + alpha * (2 * s.xp + alpha * s.pp) > radius**2)
        on_boundary = leaves & jnp.isfinite(radius)
        to_boundary = (jnp.sqrt(s.xp**2 + s.pp * (radius**2 - s.xx)) - s.xp) / s.pp
        alpha = jnp.where(negative, s.iterations == 0, alpha)
        alpha = jnp.where(on_boundary, to_boundary, alpha).astype(rz.dtype)
        r = tree.add_scaled(s.r, -alpha, q)
        z = preconditioner(r)
        new_rz = tree.dot(r, z)
        beta = new_rz / s.rz
        return _State(
            x=tree.add_scaled(s.x, alpha, s.p),
            r=r,
            p=tree.add_scaled(z, beta, s.p),
            rz=new_rz,
            xx=s.xx + alpha * (2 * s.xp + alpha * s.pp),
            xp=beta * (s.xp + alpha * s.pp),
            pp=new_rz + beta**2 * s.pp,
            steepest=jnp.maximum(s.steepest, curvature / s.pp).astype(rz.dtype),
            residual=norm(r, z) / initial,
            iterations=s.iterations + 1,
            negative_curvature=negative,
            on_boundary=on_boundary,
        )

    start = _State(
        tree.zeros_like(rhs),
        rhs,
        z,
        rz,
        zero,
        zero,
        rz,
        zero,
        ratio(initial, initial),
        jnp.int32(0),
        no,
        no,
    )
    end = jax.lax.while_loop(unfinished, iterate, start)
    return CGResult(
        value=end.x,
        iterations=end.iterations,
        residual=end.residual,
        success=end.residual <= tolerance,
        negative_curvature=end.negative_curvature,
        on_boundary=end.on_boundary,
        length=jnp.sqrt(end.xx),
        decrease=tree.dot(end.x, tree.add(rhs, end.r)) / 2,
    )
