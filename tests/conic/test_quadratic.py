"""Quadratic objectives, against planted solutions and closed forms."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from torchopt2 import conic
from torchopt2.conic import quadratic

WAYS = {
    "newton": {"method": "newton"},
    "direct": {"method": "abip", "linear_solver": "direct"},
    "indirect": {"method": "abip", "linear_solver": "indirect"},
}
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def planted(seed, n=6, m=8):
    """A strictly convex program, with its solution and the multipliers of its rows."""
    rng = np.random.default_rng(seed)
    root, A, x = rng.normal(size=(n + 2, n)), rng.normal(size=(m, n)), 1 + rng.random(n)
    y = np.r_[1 + rng.random(3), np.zeros(m - 3)]
    P = root.T @ root
    return P, -P @ x - A.T @ y, A, A @ x + (y == 0), x, y


@each_way
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_planted_solution_is_found_in_any_units(way, seed):
    P, c, A, b, x, y = planted(seed)
    rng = np.random.default_rng(seed)
    money, rows, units = (10.0 ** rng.uniform(-6, 6, size) for size in (None, len(b), len(c)))
    data = (
        money * P * units * units[:, None],
        money * c * units,
        rows[:, None] * A * units,
        rows * b,
    )
    result = to2.quadprog(*data, max_iter=20_000, **way)
    assert result.success
    np.testing.assert_allclose(result.x.numpy() * units, x, rtol=1e-3)
    np.testing.assert_allclose(result.multipliers.ineq.numpy() * rows / money, y, atol=1e-2)
    assert abs(result.fun - money * (x @ P @ x / 2 + c @ x)) <= 2 * result.fun_error + 1e-12 * money


@each_way
def test_revenue_is_maximized(way):
    result = to2.solve(to2.LinearProgram([100], None, P=[[-0.04]], maximize=True), **way)
    assert result.success and result.fun == pytest.approx(125_000)
    assert result.x.item() == pytest.approx(2500, rel=1e-4)


@each_way
@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_projection_on_the_simplex_and_on_a_ball(way, size):
    result = to2.quadprog(
        np.eye(3),
        -size * np.array([1, 0.5, -1]),
        A_eq=[[1, 1, 1]],
        b_eq=[size],
        bounds=(0, None),
        **way,
    )
    assert result.success and result.x / size == pytest.approx([0.75, 0.25, 0], abs=1e-4)
    A = np.r_[np.zeros((1, 2)), -np.eye(2)]
    ball = to2.ConicProblem(
        [-3 * size, -4 * size], A, [size, 0, 0], [conic.SecondOrder(3)], P=np.eye(2)
    )
    assert to2.solve(ball, **way).x / size == pytest.approx([0.6, 0.8], abs=1e-4)


@each_way
def test_a_loose_bound_hides_no_violation_of_a_row_through_the_origin(way):
    result = to2.quadprog(np.eye(2), [-2e-4, 0], [[1, -1]], [0], bounds=(-1e9, 1e9), **way)
    assert result.success and result.x == pytest.approx([1e-4, 1e-4], rel=1e-3)


@each_way
def test_certificates_allow_for_the_curvature(way):
    P = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]])
    flat = to2.quadprog(P, [-1, 0, 1], bounds=(0, None), **way)
    ray = flat.certificate.numpy()
    assert flat.status == "unbounded" and abs(P @ ray).max() < 1e-7 and ray.min() > -1e-8
    assert ray @ [-1, 0, 1] == pytest.approx(-1)
    far = to2.quadprog(P + np.diag([1e-4, 0, 0]), [-1, 0, 1], bounds=(0, None), **way)
    assert far.success and far.fun == pytest.approx(-5000, rel=1e-4)
    assert (
        to2.quadprog(P, [0, 0, 1], [[1, 1, 1]], [-1], bounds=(0, None), **way).status
        == "infeasible"
    )


def test_the_presolve_keeps_the_duals_and_the_coupling():
    # The second variable is fixed, and the row is only a bound on the first.
    result = to2.quadprog([[2, 1], [1, 2]], [-10, 0], [[2, 0]], [6], bounds=[(0, None), (1, 1)])
    assert result.x == pytest.approx([3, 1]) and result.fun == pytest.approx(-17)
    assert result.dual == pytest.approx([-1.5]) and result.multipliers.bounds == pytest.approx(
        [0, -5], abs=1e-6
    )


def test_float32_tensors_with_a_singular_matrix():
    torch.manual_seed(0)
    X, y = torch.randn(5, 20), torch.randn(5)
    result = to2.quadprog(X.T @ X, -X.T @ y, bounds=(-1, 1))
    assert result.success and result.x.dtype == torch.float32
    assert (X @ result.x - y).abs().max() < 1e-2


@pytest.mark.parametrize("lanczos", [False, True])
@pytest.mark.parametrize(
    "P", [[[1, 0], [0, -1e-9]], [[0, 1], [1, 0]], [[1e8, 2], [2, 1e-8]], np.eye(3) * 1.6 - 0.6]
)
def test_a_matrix_that_is_not_semidefinite_is_refused_by_name(P, lanczos, monkeypatch):
    monkeypatch.setattr(quadratic, "_MOST_SECONDS", -1 if lanczos else 1)
    with pytest.raises(ValueError, match="P must be positive semidefinite"):
        to2.quadprog(P, np.ones(len(P)), bounds=(0, 1))


def test_other_bad_matrices_are_named():
    for P, message in [
        ([[2, 1], [0, 2]], "both triangles"),
        ([[1, 0]], "square"),
        ([1, 1], "P must be a matrix"),
        ([[np.nan, 0], [0, 1]], "P must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            to2.quadprog(P, [1, 1])
    with pytest.raises(ValueError, match="negative semidefinite, to maximize"):
        to2.solve(to2.LinearProgram([1], None, P=[[1]], maximize=True))
    with pytest.raises(ValueError, match="cannot take a quadratic term"):
        to2.solve(to2.ConicProblem([1], [[-1]], [0], [conic.PSD(1)], P=[[1]]), "hdsdp")


def test_a_start_near_the_answer_saves_newton_steps():
    P, c, A, b, *_ = planted(0, 30, 60)
    first = to2.quadprog(scipy.sparse.csr_array(P), c, A, b)
    cold, warm = (to2.quadprog(P, 1.01 * c, A, b, start=start) for start in (None, first))
    assert warm.success and warm.fun == pytest.approx(cold.fun) and 0 < warm.nit < cold.nit


def test_high_powers_do_not_mislead_the_scaling():
    t = np.linspace(0, 1, 400)
    A, weights = t[:, None] ** np.arange(25), 1 / np.arange(1, 26)
    result = to2.quadprog(np.diag(weights), weights, -A, -np.sin(t), method="newton")
    x, y = result.x.numpy(), result.multipliers.ineq.numpy()
    assert result.success and (A @ x - np.sin(t)).min() > -1e-6 and y.min() >= 0
    assert abs(weights * (x + 1) - y @ A).max() < 1e-6 and y @ (A @ x - np.sin(t)) < 1e-6
