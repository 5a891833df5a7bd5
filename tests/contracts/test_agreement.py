"""A planted answer survives restating the problem, and every method that takes it finds it."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from tests import constrained, smooth
from tests.conic.sdp import test_semidefinite
from torchopt2 import conic
from torchopt2.api import families

seeds = st.integers(0, 10**6)


def restated(rng, count):
    """Every row, some of them twice, in a new order and in new units."""
    rows = rng.permutation(np.r_[np.arange(count), rng.integers(0, count, 2)])
    return rows, 10 ** rng.uniform(-2, 2, len(rows))


@pytest.mark.parametrize("method", ["sqp", "pdal", "solnp"])
@settings(max_examples=6)
@given(seeds)
def test_nonlinear_constraints(method, seed):
    (problem, best, *_), rng = constrained.planted(seed), np.random.default_rng(seed)
    for key, count in (("ineq", 4), ("eq", 2)):
        own = map(torch.from_numpy, restated(rng, count))
        problem[key] = lambda x, f=problem[key], rows=next(own), units=next(own): units * f(x)[rows]  # noqa: B008
    result = to2.minimize(**problem, method=method, tol=1e-5)
    assert result.success
    torch.testing.assert_close(result.x, best, atol=2e-3, rtol=0)


@pytest.mark.parametrize("method", ["auto", "abip", "newton", "hdsdp", "ssnsdp", "sqp", "pdal"])
@settings(max_examples=5)
@given(seeds)
def test_linear_programs(method, seed):
    rng = np.random.default_rng(seed)
    A, best, (rows, units) = rng.normal(size=(9, 4)), rng.normal(size=4), restated(rng, 9)
    A[:4] += 4 * np.eye(4)
    c, b = -(1 + rng.random(4)) @ A[:4], A @ best + (np.arange(9) >= 4)
    c, A, b = map(torch.from_numpy, (c, units[:, None] * A[rows], units * b[rows]))
    if method in families.CONSTRAINED:
        result = to2.minimize(c.dot, 0 * c, method, ineq=lambda x: A @ x - b)
    elif method.endswith("sdp"):
        result = to2.solve(to2.ConicProblem(c, A, b, [conic.Nonnegative(len(b))]), method)
    else:
        result = to2.linprog(c, A, b, bounds=(None, None), method=method)
    assert result.success and result.x.numpy() == pytest.approx(best, abs=2e-3)


@pytest.mark.parametrize("method", ["abip", "newton", "hdsdp", "ssnsdp"])
@settings(max_examples=4)
@given(seeds)
def test_semidefinite_programs(method, seed):
    c, A, b, cones, best = test_semidefinite.planted(seed, (4, 3), 3, 6)
    blocks, units = restated(np.random.default_rng(seed), 3)
    data = np.split(np.c_[A, b], np.cumsum([cone.rows for cone in cones]))
    whole = np.vstack([unit * data[k] for k, unit in zip(blocks, units, strict=True)])
    problem = to2.ConicProblem(c, whole[:, :-1], whole[:, -1], [cones[k] for k in blocks])
    result = to2.solve(problem, method)
    assert result.success and result.fun == pytest.approx(c @ best, rel=1e-4, abs=1e-4)


@settings(max_examples=5)
@given(seeds)
def test_four_ways_to_a_lasso(seed):
    torch.manual_seed(seed)
    A, best = torch.randn(12, 5, dtype=torch.float64), smooth.double(2, -1, 0, 0, 0)
    b = A @ best + A @ torch.linalg.solve(A.T @ A, smooth.double(1, -1, 0.5, -0.2, 0))
    eye, start, penalty = torch.eye(5, dtype=torch.float64), 0 * best, to2.prox.L1(1.0)

    def loss(x):
        return (A @ x - b).square().sum() / 2

    found = [
        to2.lasso(A, b, 1.0, tol=1e-10).x,
        to2.minimize(loss, start, regularizer=penalty).x,
        to2.minimize(lambda x: loss(x) + x.abs().sum(), start, "sqp").x,
        to2.admm([(loss, eye), (penalty, -eye)], start, penalty=8.0, tol=1e-5).x[1],
    ]
    torch.testing.assert_close(found, [best] * 4, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "method", [*families.METHODS, *families.CONSTRAINED, "ssn", "arnt", "solnp"]
)
@settings(max_examples=3)
@given(seeds)
def test_a_function_that_fails_now_and_then_never_gives_a_false_answer(method, seed):
    (fun, best), rng, calls = smooth.planted(seed, 3), np.random.default_rng(seed), []

    def flaky(x):
        calls.append(1)
        return fun(x) * (math.nan if len(calls) > 1 and rng.random() < 0.15 else 1)

    result = to2.minimize(flaky, best + 1, method, max_iter=200)
    assert result.x.isfinite().all() and fun(result.x) <= fun(best + 1)
    assert not result.success or smooth.gradient(fun, result.x).abs().max() < 2e-6
