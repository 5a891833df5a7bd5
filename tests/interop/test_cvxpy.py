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
        cp.Problem(cp.Minimize(cp.sum(cp.exp(x))), [x >= 0]).solve(solver=Solver())


def test_a_second_solve_starts_warm():
    again, solver = problem("linear"), Solver(method="abip")
    for _ in range(2):
        again.solve(solver=solver, warm_start=True)
    assert again.status == "optimal" and again.solver_stats.num_iters == 0
