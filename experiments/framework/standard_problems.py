"""Moré, Garbow and Hillstrom's least-squares problems from 1, 10 and 100 times their starts, by the
default method and by SciPy's `least_squares` with the exact Jacobian."""

import warnings

import jax
import numpy as np
from scipy.optimize import least_squares

import difphys as dp
from experiments._common import arguments, record
from experiments.framework._mgh import PROBLEMS

PEERS = {"trf": {}, "lm": {"method": "lm"}, "trf, scaled": {"x_scale": "jac"}}
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}


def scipy_fit(residual, jacobian, start, **options):
    try:
        return least_squares(
            lambda x: np.array(residual(x)), start, lambda x: np.array(jacobian(x)), **options
        ).x
    except (ValueError, np.linalg.LinAlgError):  # the residual has overflowed
        return start


def is_minimum(residual, jacobian, hessian, x, least):
    """The published least value; or a point with a positive definite Hessian, from which neither
    Newton's step nor SciPy at its tightest gains anything. A plateau is none."""
    r = np.array(residual(x))
    if not np.isfinite(r @ r):
        return False
    if r @ r <= least * (1 + 1e-5) + 1e-14:
        return True
    matrix, gradient = np.array(hessian(x)), r @ np.array(jacobian(x))
    sizes = np.maximum(abs(x), 1)
    if not np.linalg.eigvalsh(np.nan_to_num(matrix * sizes * sizes[:, None]))[0] > 1e-9 * (r @ r):
        return False
    polished = np.array(residual(scipy_fit(residual, jacobian, x, method="lm", **TIGHT)))
    left = max(gradient @ np.linalg.lstsq(matrix, gradient, 0)[0], r @ r - polished @ polished)
    return bool(left <= 1e-6 * (r @ r))


def compare(name):
    function, start, least = PROBLEMS[name]
    parts = function, jax.jacfwd(function), jax.hessian(lambda x: (function(x) ** 2).sum() / 2)
    residual, jacobian, hessian = map(jax.jit, parts)
    problem = dp.Problem(dp.Explicit(function), dp.LeastSquares(lambda u, x: u, 0.0))
    for factor in (1, 10, 100):
        x0 = factor * start if start.any() or factor == 1 else factor + start
        result = dp.minimize(problem, x0)
        ends = {peer: scipy_fit(residual, jacobian, x0, **how) for peer, how in PEERS.items()}
        ends["ours"] = np.asarray(result.params)
        row = {key: is_minimum(residual, jacobian, hessian, x, least) for key, x in ends.items()}
        row |= {"converged": result.converged, "steps": len(result.history) - 1}
        found = " ".join(key for key in ends if row[key])
        print(f"{name:25}{factor:4}{2 * result.objective:13.6g}  {found:26}{result.message[:70]}")
        yield f"{name} {factor}", row


options = arguments(__doc__)
warnings.simplefilter("ignore")
runs = {key: row for name in PROBLEMS for key, row in compare(name)}
results = {
    "runs": len(runs),
    "minima": {key: sum(row[key] for row in runs.values()) for key in (*PEERS, "ours")},
    "ours_called_converged": sum(row["ours"] and row["converged"] for row in runs.values()),
    "falsely_converged": [key for key, row in runs.items() if row["converged"] > row["ours"]],
}
print(results)
record(options, results | {"each": runs})
