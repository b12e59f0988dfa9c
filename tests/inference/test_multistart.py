"""Multistart, on functions whose optima are known."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp
from difphys.inference import _each
from difphys.inference._threads import usable_workers
from difphys.report import waterfall


def state(u, m):
    return u


def wells(u, m):
    """Minima near -1 and 1, the latter the lower; not defined beyond 2."""
    return u - jnp.array([m[0] ** 2 - 1, 0.1 * (m[0] - 2), m[1] - 3 + 0 * jnp.sqrt(2 - m[0])])


def problem_of(residual, **options):
    return dp.Problem(dp.Steady(residual, np.zeros(3)), dp.LeastSquares(state, 0.0), **options)


WELLS = problem_of(wells)
RANGES = np.array([-3.0, 0.1]), np.array([3.0, 100.0])


@pytest.fixture(scope="module")
def outcome():
    return dp.multistart(WELLS, ranges=RANGES, num_starts=24)


def test_results_are_sorted_and_grouped_by_optimum(outcome):
    minima = np.sort(np.roots([2, 0, -1.99, -0.02]))[[2, 0]]
    assert [float(optimum.params[0]) for optimum in outcome.optima] == pytest.approx(minima, 1e-5)
    assert np.array_equal(outcome.objectives, np.sort(outcome.objectives))
    assert outcome.optima[0].members == tuple(range(outcome.reached_best))
    assert outcome.best is outcome.results[0]
    assert sum(optimum.count for optimum in outcome.optima) == 20


def test_a_failed_start_is_recorded(outcome):
    failed = [not result.converged for result in outcome.results]
    assert failed == [start[0] > 2 for start in outcome.starts] == [False] * 20 + [True] * 4
    assert "Failed at the start" in outcome.results[-1].message


def strata(values, low, high):
    return sorted(((values - low) / (high - low) * len(values)).astype(int))


def test_the_starts_are_a_latin_hypercube_in_linear_or_log_space():
    outcome = dp.multistart(WELLS, ranges=RANGES, log=np.array([False, True]), num_starts=9)
    first, second = np.array(outcome.starts).T
    assert strata(first, -3, 3) == strata(np.log10(second), -1, 2) == list(range(9))


def test_the_seed_decides_the_result_and_the_workers_do_not(outcome):
    alone = dp.multistart(WELLS, ranges=RANGES, num_starts=24, workers=1)
    other = dp.multistart(WELLS, ranges=RANGES, num_starts=24, seed=1)
    assert np.array_equal(alone.starts, outcome.starts)
    assert np.array_equal(alone.objectives, outcome.objectives)
    assert not np.isin(other.starts, outcome.starts).any()


def test_one_compilation_serves_all_starts():
    traces = []

    def counted():
        return problem_of(lambda u, m: traces.append(0) or wells(u, m))

    dp.minimize(counted(), np.ones(2))
    dp.multistart(counted(), ranges=RANGES, num_starts=1, workers=4)
    one = len(traces)
    traces.clear()
    dp.minimize(counted(), np.ones(2))
    dp.multistart(counted(), ranges=RANGES, workers=4)
    assert len(traces) == one


def test_fits_run_at_once_and_an_exception_ends_only_its_own(monkeypatch):
    meeting, run = threading.Barrier(2, timeout=30), _each.run_fit

    def rendezvous(problem, start, *rest):
        result = run(problem, start, *rest)
        meeting.wait()
        if start[0] < 0:
            raise RuntimeError("out of range")
        return result

    monkeypatch.setattr(_each, "run_fit", rendezvous)
    outcome = dp.multistart(WELLS, ranges=(np.full(2, -2.0), 2.0), num_starts=4, workers=2)
    assert [result.converged for result in outcome.results] == [True, True, False, False]
    assert outcome.results[-1].message == "Failed with RuntimeError: out of range"


def test_only_fits_that_call_back_into_python_run_one_by_one():
    def workers(problem, method):
        return usable_workers(3, problem.prepare(start), start, method)

    start = jnp.ones(2)
    on_host = dp.Steady(wells, np.zeros(3), solver=dp.linalg.SuperLU())
    assert workers(dp.Problem(on_host, WELLS.loss), dp.GaussNewton()) == 1
    assert workers(WELLS, dp.Flow()) == 3


def test_equal_optima_with_no_misfit_are_told_apart():
    def residual(u, m):
        return u - jnp.array([m["a"] ** 2 - 2, jnp.log(m["k"] / 5), 0])

    problem = problem_of(residual, positive={"a": False, "k": True})
    outcome = dp.multistart(problem, {"a": 0.3, "k": 1.0})
    assert outcome.reached_best == 20
    found = sorted(float(optimum.params["a"]) for optimum in outcome.optima)
    assert found == pytest.approx([-np.sqrt(2), np.sqrt(2)])
    rates = np.log10([start["k"] for start in outcome.starts])
    assert strata(rates, -2, 2) == list(range(20))


def test_the_bounds_serve_as_ranges():
    outcome = dp.multistart(problem_of(wells, bounds=(np.array([-2.0, 0]), np.array([0.0, 1]))))
    assert strata(np.array(outcome.starts)[:, 0], -2, 0) == list(range(20))
    assert outcome.best.params[1] == 1


def test_it_warns_if_no_start_converges():
    with pytest.warns(dp.ConvergenceWarning, match="best of 3 starts"):
        outcome = dp.multistart(WELLS, ranges=(np.full(2, 3.0), 4.0), num_starts=3)
    assert (outcome.optima, outcome.reached_best) == ((), 0)
    waterfall(outcome).canvas.draw()


def test_the_callers_precision_reaches_the_workers():
    with jax.enable_x64(False):
        outcome = dp.multistart(problem_of(wells), ranges=RANGES, num_starts=4)
    assert outcome.best.converged
    assert outcome.best.state.dtype == np.float32


def test_the_waterfall_shows_each_start(outcome):
    line, converged, _, failed = waterfall(outcome).axes[0].lines
    assert np.allclose(line.get_ydata(), outcome.objectives[:20] - outcome.best.objective)
    assert (len(converged.get_xdata()), list(failed.get_xdata())) == (20, [21, 22, 23, 24])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "where to start"),
        ({"ranges": RANGES[::-1]}, "lies above"),
        ({"ranges": (RANGES[0], np.inf)}, "finite"),
        ({"ranges": (RANGES[0], None)}, "no range"),
        ({"ranges": RANGES, "log": True}, "above zero"),
        ({"ranges": RANGES, "num_starts": 0}, "num_starts"),
        ({"ranges": RANGES, "workers": 0}, "workers"),
        ({"ranges": RANGES[0]}, "pair"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(dp.InputError, match=message):
        dp.multistart(WELLS, **options)
