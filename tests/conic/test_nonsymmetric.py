"""Exponential and power cones, and second-order cones too large for a dense block."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from torchopt2 import conic
from torchopt2.conic.cones.nonsymmetric import Barrier, SecantScaling
from torchopt2.conic.cones.product import arrange

KINDS = {"exponential": conic.Exponential(), "power": conic.Power(0.3), "steep": conic.Power(0.99)}
each_kind = pytest.mark.parametrize("cone", KINDS.values(), ids=KINDS)
each_method = pytest.mark.parametrize("method", ["newton", "abip"])


def batch_of(cone, count):
    return arrange([cone] * count, torch.device("cpu"))[0].batches[0]


def bound(cone, a, b):
    if isinstance(cone, conic.Power):
        return a**cone.alpha * b ** (1 - cone.alpha)
    return torch.xlogy(a, b) - torch.xlogy(a, a)


def inside(cone, count, seed):
    torch.manual_seed(seed)
    a, b, share = torch.rand(3, count, dtype=torch.float64) * 0.98 + 0.01
    p = bound(cone, a, b)
    return torch.stack(
        [a, b, p * (2 * share - 1) if isinstance(cone, conic.Power) else p - share], 1
    )


@each_kind
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 4]), st.sampled_from([20, 1200]))
def test_the_projection_is_moreaus(cone, seed, decades, count):
    torch.manual_seed(seed)
    x = torch.randn(count, 3).double() * 10 ** (decades * torch.randn(count, 3).double())
    x = torch.nn.functional.normalize(x * (torch.rand(count, 3) > 0.1), eps=1e-300)
    found = (batch := batch_of(cone, count)).project(x)
    assert ((found - x) * found).sum(1).abs().max() < 1e-9
    for point in (found, batch.to_cone(found - x)):
        a, b, z = point.unbind(1)
        assert point[:, :2].min() > -1e-8
        z = z.abs() if isinstance(cone, conic.Power) else z
        best = torch.maximum(*(bound(cone, (a + d).relu(), b + 1e-7) for d in (1e-7, -1e-7)))
        assert (z <= best + 1e-7).all()


@each_kind
def test_the_barriers_derivatives_are_autograds(cone):
    u, batch = inside(cone, 1, 0), batch_of(cone, 1)
    h, k = torch.randn(2, 3).double()

    def F(u):
        p, weights = bound(cone, u[0], u[1]), batch.weights.flatten()
        return -sum((p - side * u[2]).log() for side in batch.sides) - weights @ u[:2].log()

    own, hessian = Barrier(batch, u), torch.func.jacrev(torch.func.grad(F))
    torch.testing.assert_close(own.descent[0], -torch.func.grad(F)(u[0]))
    torch.testing.assert_close((own.root().mT @ own.root())[0], hessian(u[0]))
    torch.testing.assert_close(
        own.third(h[None], k[None])[0], torch.func.jacrev(hessian)(u[0]) @ h @ k
    )


@each_kind
def test_the_scaling_meets_both_secants(cone):
    batch, s, u = batch_of(cone, 50), inside(cone, 50, 1), inside(cone, 50, 2)
    y, q = ((batch.inverse @ v[..., None])[..., 0] for v in (u, s))
    shadow, H = batch.conjugate(q), SecantScaling(batch, s, y).square
    torch.testing.assert_close(Barrier(batch, shadow).descent, q)
    torch.testing.assert_close(H(y), s)
    torch.testing.assert_close(
        H((batch.inverse @ shadow[..., None])[..., 0]), batch.to_cone(Barrier(batch, u).descent)
    )


def utility(cone, weights, prices, budget):
    """Maximize Σ weight·t, where each t is below log x or a power of x, and prices·x <= budget."""
    n = len(weights)
    A, b = np.zeros((1 + 3 * n, 2 * n)), np.r_[budget, np.tile([0, 1, 0], n)]
    own, (x, t) = np.arange(n), (2, 0) if isinstance(cone, conic.Exponential) else (0, 2)
    A[0, :n], A[1 + 3 * own + x, own], A[1 + 3 * own + t, n + own] = prices, -1, -1
    cones = [conic.Nonnegative(1), *[cone] * n]
    return to2.ConicProblem(np.r_[np.zeros(n), weights], A, b, cones, maximize=True)


@pytest.mark.parametrize(
    ("method", "budget"), [("abip", 10), *(("newton", b) for b in (1e-6, 10, 1e7))]
)
def test_a_budget_is_spent_as_calculus_says(method, budget):
    weights, prices = np.array([0.5, 0.3, 0.2]), np.array([1.0, 2, 0.5])
    logs = to2.solve(utility(conic.Exponential(), weights, prices, budget), method)
    assert logs.success and logs.x[:3] == pytest.approx(budget * weights / prices, rel=5e-3)
    assert logs.fun == pytest.approx(weights @ np.log(budget * weights / prices), rel=1e-5)
    shares = (weights / prices) ** (1 / 0.7)
    best = budget * shares / (prices @ shares)
    powers = to2.solve(utility(conic.Power(0.3), weights, prices, budget), method)
    assert powers.success and powers.fun == pytest.approx(weights @ best**0.3, rel=1e-5)


@each_method
def test_certificates(method):
    def exponential(cost, row, side):  # over (x, t), with exp(x) <= t and one more row
        A = [row, [-1, 0], [0, 0], [0, -1]]
        cones = [conic.Nonnegative(1), conic.Exponential()]
        return np.array(A), to2.solve(to2.ConicProblem(cost, A, [side, 0, 1, 0], cones), method)

    A, result = exponential([0, 0], [-1, 1], 0.5)  # exp(x) <= x + 1/2
    y = result.certificate.numpy()
    assert result.status == "infeasible" and abs(y @ A).max() < 1e-7
    assert 0.5 * y[0] + y[2] == pytest.approx(-1) and -y[1] * math.exp(y[2] / y[1] - 1) <= y[3] * (
        1 + 1e-6
    )
    result = exponential([1, 1], [0, 1], 5)[1]
    assert result.status == "unbounded" and result.certificate == pytest.approx([-1, 0], abs=1e-7)


@pytest.mark.parametrize("least", [-30, 20, 40, 200])
def test_a_huge_or_tiny_exponential_gets_no_false_status(least):
    cones = [conic.Nonnegative(1), conic.Exponential()]
    problem = to2.ConicProblem(
        [0, 1], [[-1, 0], [-1, 0], [0, 0], [0, -1]], [-least, 0, 1, 0], cones
    )
    result = to2.solve(problem, max_iter=150)
    assert result.status not in ("infeasible", "unbounded")
    assert result.success or least > 20
    assert not result.success or result.fun == pytest.approx(math.exp(least), rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("rotated", [False, True])
def test_newton_takes_a_second_order_cone_of_thousands_of_rows(rotated):
    n = 5000
    c = np.random.default_rng(0).normal(size=n)
    A = scipy.sparse.vstack([scipy.sparse.csr_array((1 + rotated, n)), -scipy.sparse.eye_array(n)])
    cone = (conic.RotatedSecondOrder if rotated else conic.SecondOrder)(n + 1 + rotated)
    result = to2.solve(to2.ConicProblem(c, A, np.r_[[2, 1][: 1 + rotated], 0 * c], [cone]))
    assert result.method == "newton" and result.success
    np.testing.assert_allclose(result.x, -2 * c / np.linalg.norm(c), atol=1e-6)


def test_bad_cones_are_named():
    for alpha in (0, 1, 2):
        with pytest.raises(ValueError, match="alpha"):
            conic.Power(alpha)
    with pytest.raises(ValueError, match="cannot take Exponential cones"):
        to2.solve(utility(conic.Exponential(), [1], [1], 1), "ssnsdp")
