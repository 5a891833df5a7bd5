"""Repeated solves, against fresh ones, and the models on which Newton's method is apt to stall."""

import copy
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from experiments.benchmarks.conic import convex_models
from experiments.benchmarks.conic.lp_checks import verdict
from experiments.benchmarks.conic.repeats import horizon, solvers
from tests.conic.test_linear import planted, small_integers
from torchopt2 import conic
from torchopt2.conic import solve as solving
from torchopt2.interop.cvxpy import Solver
from torchopt2.linalg.ldl import LDL

FAMILIES = convex_models.DEVELOPED | convex_models.HELD_OUT


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


def from_state(state, steps=30):
    b = np.r_[state, np.zeros(len(state) * steps)]
    return {"row_lower": b, "row_upper": b}


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_a_generated_model_is_solved_in_few_steps(family):
    problem = family(FAMILIES[family][0], np.random.default_rng(5))
    best = problem.solve(solver="CLARABEL", gp=not problem.is_dcp())
    value = problem.solve(solver=Solver(), gp=not problem.is_dcp(), max_iter=40)
    assert problem.status == "optimal" and value == pytest.approx(best, rel=1e-5, abs=1e-6)


def test_the_largest_determinant_below_two_matrices():
    L = np.array([[1, 0, 0], [0.7, 0.2, 0], [0.4, 0.8, 0.1]])
    X, a, b = cp.Variable((3, 3), PSD=True), np.array([1, 4, 0.3]), np.array([2, 0.5, 1])
    problem = cp.Problem(cp.Maximize(cp.log_det(X)), [X << L * a @ L.T, X << L * b @ L.T])
    best = np.linalg.slogdet(L * np.minimum(a, b) @ L.T)[1]
    assert problem.solve(solver=Solver(), max_iter=60) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("masses", [6, 8])
def test_control_steps_take_few_iterations_and_no_new_analysis(masses, monkeypatch):
    lp = horizon(masses, 30)
    prepared, peer = to2.prepare(lp), solvers(lp)["Clarabel"]
    analyses, counts = counted(monkeypatch, LDL, "__init__"), []
    for phase in (0, 0.02, 0.04, 0.3):
        change = from_state(0.8 * np.cos(np.arange(2 * masses) + phase))
        result = prepared.solve(**change)
        assert result.success and np.allclose(result.x, peer(change["row_upper"]), atol=2e-3)
        counts.append(result.nit)
    assert max(counts) <= 15 and max(counts[1:3]) <= 4 and not analyses
    assert not lp.row_lower.any()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_run_of_changes_gives_what_a_fresh_solve_gives(seed):
    rng, prepared = np.random.default_rng(seed), to2.prepare(small_integers(seed))
    for _ in range(4):
        name = rng.choice(["c", "A", "row_lower", "row_upper", "lower", "upper"])
        old = getattr(prepared.problem, name)
        if name == "A":
            value = old.to_scipy().multiply(rng.integers(-1, 3, old.shape))
        else:
            value = np.where(old.isfinite(), old, 0) + rng.integers(-1, 2, len(old))
        result = prepared.solve(**{name: value})
        fresh = to2.solve(prepared.problem)
        assert result.status == fresh.status and result.fun == pytest.approx(fresh.fun, abs=1e-5)
        assert "lower bound of" in result.message or verdict(prepared.problem, result, 1e-5)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_vectors_of_quite_another_size_are_scaled_anew(size):
    lp, optimum = planted()
    prepared = to2.prepare(lp)
    prepared.solve()
    result = prepared.solve(row_lower=size * lp.row_lower, row_upper=size * lp.row_upper)
    assert result.success and result.fun == pytest.approx(size * optimum, rel=1e-5, abs=0)


@pytest.mark.parametrize("cone", [conic.SecondOrder(3), conic.PSD(2)], ids=repr)
def test_a_conic_problem_takes_new_vectors_and_matrices(cone):
    """Both are the disc of radius r."""
    root, is_matrix = math.sqrt(2), isinstance(cone, conic.PSD)
    A = np.array([[1, 0], [0, root], [-1, 0]] if is_matrix else [[0, 0], [1, 0], [0, 1]])
    b = np.array([1, 0, is_matrix])
    prepared = to2.prepare(to2.ConicProblem([3, 4], A, b, [cone]))
    assert prepared.solve().fun == pytest.approx(-5)
    assert prepared.solve(b=2 * b).fun == pytest.approx(-10)
    assert prepared.solve(c=[5, 12], constant=1).fun == pytest.approx(-25)
    assert prepared.solve(A=4 * A).fun == pytest.approx(-5.5)
    assert copy.deepcopy(prepared).solve(constant=2).fun == pytest.approx(-4.5)
    assert pickle.loads(pickle.dumps(prepared)).solve(constant=0).fun == pytest.approx(-6.5)


def test_a_refused_change_leaves_the_problem_as_it_was():
    prepared = to2.prepare(to2.LinearProgram([-2, -2], [[1, 1]], -math.inf, 10, P=np.eye(2)))
    for change, error in (
        ({"c": [1, 1], "P": -np.eye(2)}, "not convex"),
        ({"c": [1, 2, 3]}, "c must have 2 entries"),
        ({"upper": math.nan}, "upper must be finite"),
        ({"A": np.eye(2)}, "keep its shape"),
    ):
        with pytest.raises(ValueError, match=error):
            prepared.solve(**change)
    with pytest.raises(TypeError, match="row_upper"):
        prepared.solve(row_uper=1)
    assert torch.allclose(prepared.solve().x, torch.tensor(2.0).double(), atol=1e-5)


def test_cvxpy_prepares_once_when_only_parameters_change(monkeypatch):
    x, target, weight = cp.Variable(5), cp.Parameter(5), cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + weight * cp.sum(x)), [x >= 0])
    forms = counted(monkeypatch, solving, "_form")
    for turn in range(6):
        target.value, weight.value = np.sin(np.arange(5) + turn / 5), 0.1 * (1 + turn)
        problem.solve(solver=Solver())
        assert np.allclose(x.value, (target.value - weight.value / 2).clip(0), atol=1e-4)
    assert len(forms) == 2


def test_cvxpy_sees_a_parameter_in_the_matrix():
    x, slope = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(x), [slope * x <= 1, x <= 10])
    for slope.value, best in ((1, 1), (2, 0.5), (0, 10), (4, 0.25)):
        assert problem.solve(solver=Solver()) == pytest.approx(best)
