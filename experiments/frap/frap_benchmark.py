"""The cost of a FRAP estimate: in forward solves, against scikit-fem with L-BFGS-B, and by size.

Both sides start from 10, work in logarithms within the same bounds, and are timed to their first
point within 0.1 % of the truth. Neither is charged for work that depends on the mesh alone, so the
peer's matrices are assembled beforehand. It runs twice: with SciPy's default sparse LU, and with
that tuned for the problem (symmetric mode, no pivoting, an ordering that is found once).
"""

import warnings

import equinox as eqx
import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import difphys as dp
from experiments._common import arguments, best_seconds, needs_extra, record, seconds
from experiments.frap._frap_data import NAMES, Case, published

with needs_extra("bench"):
    import skfem
    from skfem.helpers import dot, grad, mul

PAPER = {"spot": 29, "layered": 17, "filaments": 60}
SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def close(values, truth):
    return bool(np.abs(np.asarray(values) / truth - 1).max() <= 1e-3)


def ours(case):
    """A forward solve, an estimate to 0.1 %, and one to the method's own stopping rule."""
    experiment = case.experiment()
    start = experiment.start(10)
    problem = experiment.problem.prepare(start)
    solve = eqx.filter_jit(lambda model, m: model(m))

    def estimate(callback):
        with warnings.catch_warnings(action="ignore", category=dp.ConvergenceWarning):
            result = dp.minimize(problem, start, dp.GaussNewton(fused=True), callback=callback)
        assert close(result.params, case.truth)
        return len(result.history)

    return (
        lambda: solve(problem.model, start),
        lambda: estimate(lambda m, _: close(m, case.truth)),
        lambda: estimate(None),
    )


def stiffness_per_unknown(case, mesh):
    """One matrix for each unknown, so that the peer never assembles inside its loop."""
    tied = case.options.get("ties", [])
    groups = [
        (label,) for label in case.mesh.labels if not any(label in tie for tie in tied)
    ] + tied

    def stiffness(label, part):
        cells = np.flatnonzero(case.mesh.regions == label)
        basis = skfem.Basis(mesh, skfem.ElementTriP1(), elements=cells)
        angle = np.radians(case.options.get("tensors", {}).get(label, 0))
        along = np.outer(*[[np.cos(angle), np.sin(angle)]] * 2)
        tensor = {"all": np.eye(2), "along": along, "across": np.eye(2) - along}[part]
        form = skfem.BilinearForm(
            lambda u, v, _: dot(mul(tensor[..., None, None], grad(u)), grad(v))
        )
        return form.assemble(basis)

    return [
        sum(stiffness(label, part) for label in group)
        for group in groups
        for part in (
            ("along", "across") if group[0] in case.options.get("tensors", {}) else ("all",)
        )
    ]


def peer(case, tuned):
    """scikit-fem, a hand adjoint that shares the factorization, and SciPy's L-BFGS-B."""
    mesh = skfem.MeshTri(case.mesh.points.T.copy(), case.mesh.cells["triangle"].T.copy())
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(
        skfem.Basis(mesh, skfem.ElementTriP1())
    )
    order, settings = np.arange(mass.shape[0]), {}
    if tuned:
        order = np.argsort(splu(mass.tocsc(), permc_spec="MMD_AT_PLUS_A", **SYMMETRIC).perm_c)
        settings = {"permc_spec": "NATURAL", **SYMMETRIC}
    mass, *parts = (
        csc_array(m[order][:, order]) for m in [mass, *stiffness_per_unknown(case, mesh)]
    )
    rows, columns = mass.indices, np.repeat(np.arange(len(order)), np.diff(mass.indptr))
    entries = np.array([part[rows, columns] for part in parts])
    first, second = (case.frames[:2, order] - case.frames[:2].min()) / np.ptp(case.frames[:2])
    dt, bounds = case.options["dt"], np.log(np.array(case.experiment().problem.bounds))
    load = mass @ first / dt

    def estimate():
        count = 0

        def objective(logs):
            nonlocal count
            count, d = count + 1, np.exp(logs)
            matrix = csc_array((mass.data / dt + d @ entries, mass.indices, mass.indptr))
            factors = splu(matrix, **settings)
            u = factors.solve(load)
            weighted = mass @ (u - second)
            adjoint = factors.solve(-weighted)
            return (u - second) @ weighted / 2, d * [adjoint @ (part @ u) for part in parts]

        def stop(logs):
            if close(np.exp(logs), case.truth):
                raise StopIteration

        start = np.full(len(parts), np.log(10))
        limits, options = [bounds] * len(parts), {"ftol": 0, "gtol": 0}
        result = minimize(objective, start, jac=True, bounds=limits, callback=stop, options=options)
        assert close(np.exp(result.x), case.truth)
        return count

    return estimate


def against_peer(name, repeats):
    case = published(name)
    runs = *ours(case), peer(case, tuned=False), peer(case, tuned=True)
    compiling = seconds(runs[1])
    counts = [run() for run in runs]
    forward, estimate, converged, other, tuned = best_seconds(runs, repeats)
    print(f"{name} (compiled in {compiling - estimate:.1f} s)")
    print(f"  ours: {1e3 * estimate:.1f} ms in {counts[1]} evaluations")
    print(f"  in forward solves: {estimate / forward:.1f} (the paper: {PAPER[name]})")
    print(f"  to the method's own stopping rule: {converged / forward:.1f}")
    print(f"  peer: {1e3 * other:.1f} ms in {counts[3]}, {other / estimate:.2f} times as long")
    print(f"  tuned peer: {1e3 * tuned:.1f} ms, {tuned / estimate:.2f} times as long")
    return {
        "forward_seconds": forward,
        "estimate_seconds": estimate,
        "converged_seconds": converged,
        "peer_seconds": other,
        "tuned_peer_seconds": tuned,
        "compile_seconds": compiling - estimate,
        "evaluations": counts[1],
        "peer_evaluations": counts[3],
    }


def spot_like(cells):
    """A slow spot at the edge of a bleach, on a rectangle of the published cells' size."""
    mesh = dp.fem.rectangle(round(1.6 * cells), cells, size=(70, 44))
    mesh = mesh.with_regions(1 + (np.linalg.norm(mesh.centers - [42, 26], axis=1) < 6))
    bleached = 1 - 0.9 * np.exp(-np.sum((mesh.points - [32, 20]) ** 2, axis=1) / 100)
    frames = dp.frap.simulate(mesh, bleached, [0, 1], [29, 5], time_stepping="backward-euler")
    return Case(mesh, frames, {"dt": 1}, np.array([29.0, 5.0]))


def scaling(sizes, repeats):
    cases = [spot_like(size) for size in sizes]
    runs = [ours(case)[1] for case in cases]
    for run in runs:
        run()
    nodes, times = [case.mesh.num_nodes for case in cases], best_seconds(runs, repeats)
    print(f"{nodes[-1]} nodes take {times[-1] / times[0]:.1f} times as long as {nodes[0]}")
    return {"nodes": nodes, "seconds": times}


if __name__ == "__main__":
    options = arguments(__doc__)
    repeats = 1 if options.quick else 8
    results = {name: against_peer(name, repeats) for name in NAMES[: 1 if options.quick else None]}
    results["scaling"] = scaling((6,) if options.quick else (49, 157), repeats)
    record(options, results)
