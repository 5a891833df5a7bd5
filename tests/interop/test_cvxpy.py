import cvxpy as cp
import numpy as np
import pytest

from torchopt2.interop.cvxpy import Solver


def problem(kind):
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((8, 4)), rng.random(8), cp.Variable(4)
    if kind == "linear":
        return cp.Problem(cp.Maximize(b[:4] @ x + 2), [A @ x <= b, cp.sum(x) == 0.1, x >= -1])
    if kind == "quadratic":
        return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 3) + cp.norm1(x)), [cp.norm(x) <= 0.3])
    if kind == "unconstrained":
        return cp.Problem(cp.Minimize(cp.norm(A @ x - b)))
    X = cp.Variable((4, 4), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(A[:4] @ X)), [X >> 0, cp.diag(X) == 1, X[0, 1] >= 0.5])


@pytest.mark.parametrize("method", ["auto", "abip"])
@pytest.mark.parametrize("kind", ["linear", "quadratic", "unconstrained", "semidefinite"])
def test_values_and_duals_match_clarabel(kind, method):
    ours, theirs = problem(kind), problem(kind)
    expected = theirs.solve(solver=cp.CLARABEL)
    assert ours.solve(solver=Solver(method=method), tol=1e-8) == pytest.approx(expected, abs=1e-6)
    assert ours.status == "optimal" and ours.solver_stats.extra_stats.nit > 0
    np.testing.assert_allclose(ours.variables()[0].value, theirs.variables()[0].value, atol=1e-3)
    for a, b in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(a.dual_value, b.dual_value, rtol=1e-3, atol=1e-3)


def test_statuses():
    x = cp.Variable(2)
    assert cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= 1, x >= 1]).solve(solver=Solver()) == np.inf
    assert cp.Problem(cp.Minimize(x[0]), [x <= 1]).solve(solver=Solver()) == -np.inf
    with pytest.warns(UserWarning, match="inaccurate"):
        (short := problem("quadratic")).solve(solver=Solver(), max_iter=2)
    assert short.status == "user_limit"
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=Solver())


def test_a_second_solve_starts_warm():
    again, solver = problem("linear"), Solver(method="abip")
    for _ in range(2):
        again.solve(solver=solver, warm_start=True)
    assert again.status == "optimal" and again.solver_stats.num_iters == 0


@pytest.mark.parametrize("kind", ["linear", "quadratic", "semidefinite"])
def test_the_default_method_starts_warm_too(kind):
    again, solver = problem(kind), Solver()
    values = [again.solve(solver=solver, warm_start=True) for _ in range(2)]
    assert values[1] == pytest.approx(values[0]) and again.solver_stats.num_iters == 0


@pytest.mark.parametrize("term", [cp.sum_squares, cp.norm, cp.log_sum_exp])
def test_infinite_and_variable_bounds(term):
    x = cp.Variable(3, bounds=[np.array([-np.inf, -np.inf, 2]), np.inf])
    rows = [x >= np.array([1, 3, -np.inf]), x <= np.array([5, np.inf, np.inf])]
    cp.Problem(cp.Minimize(term(x)), rows).solve(solver=Solver())
    np.testing.assert_allclose(x.value, [1, 3, 2], atol=1e-5)
    np.testing.assert_allclose(
        rows[0].dual_value, term(x).grad[x].toarray().ravel() * [1, 1, 0], atol=1e-4
    )


def test_squares_in_large_units_entropy_and_a_geometric_program():
    x, sides = cp.Variable(2), cp.Variable(2, pos=True)
    for objective, constraints, expected in [
        (cp.Minimize(cp.sum_squares(x)), [cp.sum(x) >= 2e9], 2e18),
        (cp.Maximize(100 * x[0] - 0.02 * cp.square(x[0])), [x >= 0], 125_000),
        (cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1], np.log(2)),
        (cp.Minimize(cp.logistic(x[0]) + cp.logistic(-x[0])), [], np.log(4)),
    ]:
        assert cp.Problem(objective, constraints).solve(solver=Solver()) == pytest.approx(expected)
    fence = cp.Problem(cp.Maximize(cp.prod(sides)), [2 * sides[0] + sides[1] <= 100])
    assert fence.solve(solver=Solver(), gp=True) == pytest.approx(1250)


def test_verbose_prints_the_iterations_and_keeps_a_callback(capsys):
    seen = []
    problem("quadratic").solve(solver=Solver(callback=seen.append), verbose=True)
    printed = capsys.readouterr().out
    assert "converged: The primal" in printed and f"{seen[-1].fun:.9e}" in printed
