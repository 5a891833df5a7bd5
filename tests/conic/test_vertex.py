"""Optimal vertices, against HiGHS and against the rank of the active constraints."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from experiments.benchmarks.conic.lp_checks import by_highs, verdict
from tests.conic.test_linear import planted, small_integers


def stacked(lp):
    A = np.r_[lp.A.to_scipy().toarray(), np.eye(len(lp.c))]
    return A, np.r_[lp.row_lower, lp.lower], np.r_[lp.row_upper, lp.upper]


def is_vertex(lp, x):
    A, low, high = stacked(lp)
    gaps = np.minimum(abs(A @ x - low), abs(A @ x - high))
    active = A[gaps <= 1e-13 * (abs(A) @ abs(x))]
    return len(active) and np.linalg.matrix_rank(active) == len(x)


def assignment(costs):
    n = len(costs)
    sums = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]
    return {"c": costs.ravel(), "A_eq": sums, "b_eq": np.ones(2 * n)}


@pytest.mark.parametrize("options", [{}, {"method": "abip"}, {"tol": 1e-2}], ids=str)
@pytest.mark.parametrize("size", [4, 25])
def test_an_assignment_with_tied_costs_is_a_permutation(size, options):
    costs = np.random.default_rng(0).integers(1, 4, (size, size)).astype(float)
    result = to2.linprog(**assignment(costs), vertex=True, **options)
    assert result.is_vertex and set(result.x.tolist()) == {0.0, 1.0}
    assert result.fun == costs[scipy.optimize.linear_sum_assignment(costs)].sum()
    assert not result.con.any()


def test_float32_data_gives_an_exact_vertex_in_float32():
    data = {k: torch.tensor(v).float() for k, v in assignment(np.full((8, 8), 0.1)).items()}
    result = to2.linprog(**data, vertex=True)
    assert result.x.dtype == torch.float32 and sorted(result.x.tolist()) == [0] * 56 + [1] * 8


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_degenerate_program_ends_on_a_vertex_or_has_none(seed):
    lp = small_integers(seed)
    A, low, high = stacked(lp)
    bounded = A[np.isfinite(low) | np.isfinite(high)]
    has_line = not len(bounded) or np.linalg.matrix_rank(bounded) < len(lp.c)
    if has_line and to2.solve(lp).success:
        with pytest.warns(RuntimeWarning, match="holds a whole line"):
            result = to2.solve(lp, vertex=True)
        assert result.success and not result.is_vertex
        return
    result = to2.solve(lp, vertex=True)
    assert result.is_vertex == result.success
    if result.success:
        assert is_vertex(lp, result.x.numpy()) and verdict(lp, result, 1e-13)
        assert result.fun == pytest.approx(lp.c.numpy() @ by_highs(lp, 1e-9, 5) + 3, abs=1e-9)


@pytest.mark.parametrize("tol", [1e-1, 1e-6])
@pytest.mark.parametrize("seed", range(4))
def test_the_vertex_is_exact_however_rough_the_solve(seed, tol):
    lp, optimum = planted(seed, 80, 150)
    result = to2.solve(lp, "abip", tol=tol, vertex=True)
    assert result.is_vertex and verdict(lp, result, 1e-11)
    assert result.fun == pytest.approx(optimum, rel=1e-11) and (result.x != 0).sum() == 80


def test_a_limit_in_the_crossover_keeps_the_solution_and_says_so(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("torchopt2.conic.vertex.simplex.Simplex.run", interrupt)
    lp, optimum = planted()
    with pytest.warns(RuntimeWarning, match="No vertex was reached"):
        result = to2.solve(lp, vertex=True)
    assert not result.is_vertex and "No vertex" in result.message
    assert result.fun == pytest.approx(optimum)


def test_only_a_linear_program_has_a_vertex():
    with pytest.raises(ValueError, match="no quadratic term"):
        to2.solve(to2.LinearProgram([1], [[1]], 0, math.inf, P=[[1]]), vertex=True)
