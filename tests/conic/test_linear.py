"""Linear programs, against HiGHS and against checks made here."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from experiments.benchmarks.conic.lp_checks import verdict
from experiments.benchmarks.conic.pagerank import pagerank
from tests.helpers import run_python
from torchopt2.conic.abip import embedding

SETTINGS = [
    ("auto", {}),
    ("newton", {"presolve": False}),
    ("abip", {}),
    ("abip", {"linear_solver": "indirect", "presolve": False}),
]
each_setting = pytest.mark.parametrize(("method", "options"), SETTINGS, ids=str)


def small_integers(seed):
    """So sparse and coarse that empty, singleton, forcing and dependent rows are common, and so
    are problems with no solution."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(0, 7), rng.integers(1, 7)
    A = rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < 0.5)
    x = rng.integers(-2, 3, n)
    sides = [
        center + sign * rng.choice([0, 0, 1, 2, math.inf, math.inf], len(center))
        for center in (A @ x + (rng.random(m) < 0.15), x)
        for sign in (-1, 1)
    ]
    return to2.LinearProgram(rng.integers(-2, 3, n), A, *sides, constant=3, maximize=bool(seed % 2))


def planted(seed=0, m=30, n=50):
    """In standard form, with rows and columns of very different scales."""
    rng = np.random.default_rng(seed)
    A = scipy.sparse.random_array((m, n), density=0.2, random_state=rng).toarray() + np.eye(m, n)
    A *= 10 ** rng.uniform(-2, 2, (m, 1)) * 10 ** rng.uniform(-1, 1, n)
    x, costs = rng.random(n) * (np.arange(n) < m), rng.random(n) * (np.arange(n) >= m)
    c = A.T @ (rng.standard_normal(m) / np.abs(A).max(1)) + costs
    return to2.LinearProgram(c, A, A @ x, A @ x), c @ x


def highs(lp, weight=1.0):
    sense = -weight if lp.maximize else weight
    rows = scipy.optimize.LinearConstraint(
        lp.A.to_scipy(), lp.row_lower.numpy(), lp.row_upper.numpy()
    )
    bounds = scipy.optimize.Bounds(lp.lower.numpy(), lp.upper.numpy())
    return scipy.optimize.milp(
        sense * lp.c.numpy(), constraints=[rows] if len(lp.A) else None, bounds=bounds
    )


@each_setting
@settings(max_examples=80)
@given(st.integers(0, 10**6))
def test_status_and_value_agree_with_highs(method, options, seed):
    lp = small_integers(seed)
    with torch.device("meta"):
        result = to2.solve(lp, method, max_iter=20_000, **options)
    peer = highs(lp)
    expected = (
        "converged" if peer.success else "unbounded" if highs(lp, 0.0).success else "infeasible"
    )
    assert result.status == expected and verdict(lp, result, 1e-6)
    if peer.success:
        assert result.fun == pytest.approx(3 + (-peer.fun if lp.maximize else peer.fun), abs=1e-4)


@pytest.mark.parametrize("part", ["presolve", "restart", "hybrid_mu"])
def test_abip_solves_a_badly_scaled_problem_without_any_one_part(part, device):
    lp, optimum = planted()
    result = to2.solve(lp, "abip", device=device, **{part: False})
    assert result.method == "abip" and verdict(lp, result, 1e-6)
    assert result.fun == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("barrier", ["published", "none"])
def test_abip_solves_it_with_each_barrier(barrier):
    lp, optimum = planted()
    result = to2.solve(lp, "abip", barrier=barrier)
    assert verdict(lp, result, 1e-6) and result.fun == pytest.approx(optimum, rel=1e-5)


def test_a_barrier_is_refused_where_abip_may_not_run():
    with pytest.raises((TypeError, ValueError), match="barrier"):
        to2.solve(planted()[0], barrier="published")


def test_the_published_barrier_keeps_to_the_centre_of_an_optimal_face():
    """Every point of x + y = 1 is optimal. The central path ends where 1/x = 1/y + 1/(0.8 - x)."""
    lp = to2.LinearProgram([-1.0, -1], [[1.0, 1], [1, 0]], row_upper=[1.0, 0.8])
    centre = scipy.optimize.brentq(lambda x: 1 / x - 1 / (1 - x) - 1 / (0.8 - x), 0.1, 0.7)
    central, plain = (
        float(to2.solve(lp, "abip", barrier=own, presolve=False).x[0])
        for own in ("published", "none")
    )
    assert abs(central - centre) < abs(plain - centre)


def test_rescaling_and_warm_starts_save_iterations():
    lp, _ = planted()
    first = to2.solve(lp, "abip")
    assert not to2.solve(lp, "abip", rescale=False, max_iter=2 * first.nit).success
    lp.c = lp.c * (1 + 1e-5 * torch.randn(50))
    for method in ("abip", "auto"):
        again = to2.solve(lp, method, start=first)
        assert verdict(lp, again, 1e-6) and again.nit < first.nit / 2
    assert to2.solve(lp, start=(again.x, again.dual)).nit == 0


@pytest.mark.parametrize("restart", [True, False])
def test_the_compiled_loop_follows_the_tensor_one(restart, monkeypatch):
    ends = []
    for threshold in (0, math.inf):
        monkeypatch.setattr(embedding, "FUSE_AFTER", threshold)
        ends.append(to2.solve(planted()[0], "abip", max_iter=60, restart=restart))
    assert ends[0].nit == ends[1].nit == 60
    torch.testing.assert_close(ends[0].x, ends[1].x, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("method", ["newton", "abip"])
def test_limits_and_interrupts_return_the_best_point(method):
    lp, _ = planted()

    def control_c(iterate):
        if iterate.nit >= 3:
            raise KeyboardInterrupt

    for status, limit in [
        ("iteration_limit", {"max_iter": 3}),
        ("iteration_limit", {"max_iter": 0}),
        ("time_limit", {"time_limit": 0}),
        ("interrupted", {"callback": control_c}),
    ]:
        result = to2.solve(lp, method, **limit)
        assert result.status == status and result.x.isfinite().all()
        assert result.optimality == min(it.optimality for it in result.history) > 1e-6
        assert result.nit == limit.get("max_iter", result.nit)


@each_setting
def test_a_huge_solution_is_not_called_infeasible(method, options):
    A = np.eye(12) - 10 * np.eye(12, k=-1)  # each variable is ten times the last
    result = to2.solve(
        to2.LinearProgram(np.ones(12), A, np.eye(12)[0]), method, max_iter=3000, **options
    )
    assert result.status not in ("infeasible", "unbounded")
    assert not result.success or result.fun == pytest.approx((10**12 - 1) / 9, rel=1e-4)


def test_linprog_has_scipys_conventions():
    arguments = [-1, 4, 1], [[-3, 1, 0], [1, 2, 0]], [6, 4], [[1, 0, 1]], [12]
    bounds = [(None, None), (-3, None), (0, 5)]
    result, peer = to2.linprog(*arguments, bounds), scipy.optimize.linprog(*arguments, bounds)
    assert result.method == "newton" and result.x.dtype == torch.float64
    np.testing.assert_allclose(result.x, peer.x, atol=1e-6)
    np.testing.assert_allclose(
        result.dual, [*peer.ineqlin.marginals, *peer.eqlin.marginals], atol=1e-6
    )
    np.testing.assert_allclose(
        result.multipliers.bounds, -peer.lower.marginals - peer.upper.marginals, atol=1e-6
    )
    assert to2.linprog([1, 2]).fun == 0 and to2.linprog([1], bounds=(None, 3)).fun == -math.inf
    assert "variable 1" in to2.linprog([1, 1], bounds=[(0, 1), (2, 1)]).message
    single = to2.linprog(torch.tensor([1.0, 2]), A_eq=torch.ones(1, 2).to_sparse(), b_eq=1 / 3)
    assert single.success and single.x.dtype == torch.float32


@pytest.mark.parametrize("graph", ["staircase", "random"])
def test_pagerank_by_conjugate_gradients(graph):
    lp = pagerank(graph, 2000, 0)
    result, steps = to2.solve(lp, "abip", linear_solver="indirect"), lp.A.to_scipy()[:-1]
    expected = np.linalg.solve(steps.toarray(), lp.row_upper[:-1].numpy())
    assert result.success and np.abs(result.x.numpy() - expected).sum() < 1e-2 * expected.sum()


@pytest.mark.parametrize(("graph", "method"), [("staircase", "newton"), ("random", "abip")])
def test_auto_picks_abip_only_where_the_factor_is_expensive(graph, method):
    assert to2.solve(pagerank(graph, 30_000, 0), max_iter=1).method == method


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": [1, math.nan]}, "c must be finite"),
        ({"A_ub": [[1, 2]]}, "go together"),
        ({"A_ub": [[1, 2, 3]], "b_ub": [1]}, "A_ub must be a matrix with 2 columns"),
        ({"A_eq": [[1, 2], [3]], "b_eq": [1, 2]}, "A_eq must be numbers"),
        ({"A_eq": [[1, 2]], "b_eq": [1, 2]}, "b_eq must have 1 entries"),
        ({"bounds": [1, 2, 3]}, "bounds must be a pair"),
        ({"method": "ellipsoid"}, "method must be one of"),
        ({"method": "newton", "restart": False}, "restart cannot be honoured"),
        ({"start": ([1], [])}, "start's x must have 2"),
        ({"device": "abacus"}, "not available"),
        ({"presolv": False}, "Did you mean 'presolve'"),
    ],
)
def test_misuse_is_explained(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        to2.linprog(**{"c": [1, 2], **arguments})


def test_linprog_has_scipys_slacks_and_marginals():
    problem = {
        "c": [-1, 4, 1, -2.5],
        "A_ub": [[-3, 1, 0, 0], [1, 2, 0, 1]],
        "b_ub": [6, 4],
        "A_eq": [[0, 0, 1, -1]],
        "b_eq": [1],
    }
    problem["bounds"] = [(None, 8), (-3, None), (0, None), (0, 9)]
    ours, theirs = to2.linprog(**problem), scipy.optimize.linprog(**problem)
    np.testing.assert_allclose([*ours.slack, *ours.con], [*theirs.slack, *theirs.con], atol=1e-6)
    for name in ("ineqlin", "eqlin", "lower", "upper"):
        for part in ("residual", "marginals"):
            np.testing.assert_allclose(
                getattr(getattr(ours, name), part), theirs[name][part], atol=1e-6
            )


@pytest.mark.parametrize("limits", [{"tol": 1e-6}, {"max_iter": 100}, {"time_limit": 60.0}])
def test_a_limit_that_changes_nothing_does_not_change_the_engine(limits):
    data = [-1.0, -2], [[1.0, 1], [1, 3]], [4.0, 6]
    plain, limited = to2.linprog(*data), to2.linprog(*data, **limits)
    assert torch.equal(limited.x, plain.x) and limited.nit == plain.nit
    assert to2.linprog(*data, tol=1e-11).optimality <= 1e-11


def test_numba_runs_without_a_folder_for_its_cache():
    pytest.importorskip("numba")
    script = """
import numba.core.caching, torchopt2 as to2
numba.core.caching.CacheImpl._locator_classes = []
print(round(to2.linprog([1, 2], [[-1, -1], [1, -1]], [-2, 1], method="abip").fun, 3))
"""
    assert run_python("-c", script).strip() == "2.5"
