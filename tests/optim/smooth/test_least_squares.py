import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from tests.api.test_minimize import assert_quadratic
from tests.optim.drsom.test_models import OnceTanh
from tests.smooth import double

each_solver = pytest.mark.parametrize("solver", ["dense", "cg"])


@each_solver
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@settings(max_examples=10)
@given(seed=st.integers(0, 1000), m=st.integers(1, 40), n=st.integers(1, 8))
def test_linear_problems_match_lstsq(solver, dtype, seed, m, n):
    torch.manual_seed(seed)
    A, b, x0 = (
        torch.randn(m, n, dtype=dtype),
        torch.randn(m, dtype=dtype),
        torch.zeros(n, dtype=dtype),
    )
    with torch.device("meta"):
        result = to2.least_squares(lambda x: A @ x - b, x0, solver=solver, tol=1e-10)
    best = A @ (A.pinverse() @ b)
    assert result.success and result.method == "lm"
    torch.testing.assert_close(A @ result.x, best)
    assert result.fun == pytest.approx((best - b).norm().item() ** 2 / 2)


@each_solver
def test_converges_quadratically_to_a_zero_residual(solver):
    A, truth = torch.randn(60, 10).double(), torch.randn(10).double() / 3
    errors = []
    to2.least_squares(
        lambda x: (A @ x).sinh() - (A @ truth).sinh(),
        truth + 0.3,
        solver=solver,
        tol=1e-12,
        callback=lambda iterate: errors.append((iterate.x - truth).norm().item()),
    )
    assert_quadratic(errors)


def test_a_badly_scaled_fit_matches_scipy():
    t = torch.linspace(50, 800, 20, dtype=torch.float64)
    y = 240 * (1 - torch.exp(-5.5e-4 * t)) + 0.1 * torch.randn_like(t)

    def residual(v):
        return v["height"] * (1 - torch.exp(-v["rate"] * t)) - y

    result = to2.least_squares(residual, {"height": double(500), "rate": double(1e-4)})
    peer = scipy.optimize.least_squares(
        lambda v: residual({"height": v[0], "rate": v[1]}).numpy(),
        [500, 1e-4],
        method="lm",
        jac="3-point",
    )
    assert result.success and result.nit < 40
    np.testing.assert_allclose([v.item() for v in result.x.values()], peer.x, rtol=1e-5)


@each_solver
def test_several_residuals_and_a_domain(solver):
    def residual(x):
        return {"log": x.log() - math.log(1e-3), "tie": (x[0] - x[1]).reshape(1, 1)}

    result = to2.least_squares(residual, double(5, 0.5), solver=solver)
    assert result.success and result.x.tolist() == pytest.approx([1e-3, 1e-3])


def test_a_residual_that_is_only_once_differentiable():
    def residual(x):
        return (OnceTanh.apply(x) - 0.5).repeat(2)

    assert to2.least_squares(residual, double(0, 1)).x.tanh().tolist() == pytest.approx(
        [0.5] * 2, abs=1e-5
    )
    with pytest.raises(ValueError, match="solver='dense'"):
        to2.least_squares(residual, double(0, 1), solver="cg")


def test_large_problems_go_matrix_free():
    def residual(x):
        return [x**3 + x - 2, x.diff()]

    x0 = torch.zeros(20_000, dtype=torch.float64)
    assert (to2.least_squares(residual, x0).x - 1).abs().max() < 1e-6
    with pytest.raises(ValueError, match="solver='cg'"):
        to2.least_squares(residual, x0, solver="dense")
