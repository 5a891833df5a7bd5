"""`minimize` with a regularizer."""

import math
from itertools import pairwise

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet, LogisticRegression

import torchopt2 as to2
from experiments.tasks.composite.sparse_data import generate
from tests.prox.test_regularizers import CASES
from torchopt2 import prox

VARIANTS = ["newton", "proximal-gradient", "fista"]
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def logistic_data(kind):
    if kind == "sparse":
        return generate(400, 2000, True, 0.8, 0)
    A, y = generate(*{"wide": (40, 300)}.get(kind, (300, 30)), False, 0.9, 0)
    if kind == "collinear":
        A = np.hstack([A, A[:, :10], A[:, :1] - A[:, 1:2], 0 * A[:, :1]])
    return A * np.logspace(-1, 2, 30) if kind == "unscaled" else A, y


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("kind", ["tall", "wide", "collinear", "unscaled", "sparse"])
def test_matches_liblinear_with_exact_zeros(kind, plain):
    pytest.importorskip("sklearn", "1.8", reason="an earlier one ignores l1_ratio")
    A, y = logistic_data(kind)
    weight, loss = 0.02 * np.abs(A.T @ y).max() / len(y), to2.LogisticLoss(A, y)
    peer = LogisticRegression(
        C=1 / (weight * len(y)), l1_ratio=1, solver="liblinear", tol=1e-9, fit_intercept=False
    )
    expected = peer.set_params(max_iter=200, random_state=0).fit(A, y).coef_[0]
    x0 = zeros(A.shape[1]) + 0.01 * plain
    with torch.device("meta"):
        fun = (lambda w: loss(w)) if plain else loss
        result = to2.minimize(fun, x0, regularizer=prox.L1(weight), tol=1e-9)
    value = np.logaddexp(0, -y * (A @ expected)).mean() + weight * np.abs(expected).sum()
    assert result.success and result.method == "ssn" and result.nit < 40
    assert result.fun == pytest.approx(value, abs=1e-8)
    # Where columns repeat, the weights are not unique. The gradient is, and it says which are zero.
    slopes = np.abs(A.T @ (y / (1 + np.exp(y * (A @ expected))))) / len(y)
    assert (idle := slopes < 0.999 * weight).any() and not result.x.numpy()[idle].any()


@pytest.mark.parametrize("keys", [("weight", "bias"), ("bias", "weight")])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_elastic_net_with_a_bias_matches_scikit_learn(keys, form):
    A, y = generate(60, 200, False, 0.5, 1)
    peer = ElasticNet(0.1, l1_ratio=0.7, tol=1e-13, max_iter=10**5).fit(A, y + 3)
    x0 = {key: zeros(200) if key == "weight" else zeros() for key in keys}
    regularizer = {"weight": prox.ElasticNet(0.07, 0.03)}
    result = to2.minimize(to2.SquaredLoss(form(A), y + 3), x0, regularizer=regularizer, tol=1e-10)
    np.testing.assert_allclose(result.x["weight"], peer.coef_, atol=1e-8)
    assert result.x["bias"].item() == pytest.approx(peer.intercept_) and result.nit < 15


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("start", [0.0, 5.0])
def test_a_large_weight_gives_zero(variant, start):
    loss = to2.LogisticLoss(*logistic_data("tall"))
    result = to2.minimize(loss, zeros(30) + start, regularizer=prox.L1(1.0), variant=variant)
    assert result.success and not result.x.any() and result.fun == pytest.approx(math.log(2))


@pytest.mark.parametrize("kind", ["tall", "sparse"])
def test_only_the_bias_is_left_under_a_large_weight(kind):
    A, y = logistic_data(kind)
    x0 = {"weight": zeros(A.shape[1]), "bias": zeros(1)}
    result = to2.minimize(to2.SquaredLoss(A, y + 2), x0, regularizer={"weight": prox.L1(9.0)})
    assert result.x["bias"].item() == pytest.approx(y.mean() + 2) and not result.x["weight"].any()


@pytest.mark.parametrize("plain", [False, True])
def test_converges_superlinearly(plain):
    loss = to2.LogisticLoss(*generate(600, 150, False, 0.5, 2))
    fun = (lambda w: loss(w)) if plain else loss
    result = to2.minimize(fun, zeros(150), regularizer=prox.L1(5e-3), tol=1e-13)
    residuals = [it.optimality for it in result.history if it.optimality > 1e-15]
    rates = [b / a for a, b in pairwise(residuals)]
    assert result.success and rates[-1] < rates[-2] < rates[-3] and rates[-1] < 1e-3


def planted(h, shape, dtype, seed, condition=100.0):
    """A strongly convex function whose gradient at prox(u) is prox(u) - u, which is optimal."""
    torch.manual_seed(seed)
    u = torch.randn(shape, dtype=dtype)
    optimum, size = h.prox(u, 1.0), u.numel()
    B = torch.linalg.qr(torch.randn(size, size, dtype=dtype)).Q
    B = B * torch.logspace(0, -math.log10(condition) / 2, size, dtype=torch.float64)[:, None]

    def fun(x):
        mapped = B @ (x - optimum).reshape(-1)
        squares = (mapped.conj() * mapped).real
        return (squares + squares**2 / 10).sum() + ((optimum - u).conj() * x).real.sum()

    return fun, optimum


@pytest.mark.parametrize(("h", "shape", "dtype"), CASES, ids=str)
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_finds_a_planted_optimum(h, shape, dtype, seed):
    fun, optimum = planted(h, shape, dtype, seed, 1e4)
    x0 = 2 * torch.randn_like(optimum)
    with torch.device("meta"):
        result = to2.minimize(fun, x0, regularizer=h, tol=1e-11, max_iter=60)
    assert result.success and h(result.x).isfinite()
    torch.testing.assert_close(result.x, optimum, atol=1e-7, rtol=0)
    assert result.fun == pytest.approx((fun(optimum) + h(optimum)).item(), abs=1e-10)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_stated_residual_holds(variant, dtype, device):
    A, b = torch.randn(30, 20, dtype=dtype, device=device), torch.randn(30).to(device, dtype)
    result = to2.minimize(
        lambda x: (A @ x - b).square().mean(), 0 * A[0], regularizer=prox.L1(0.2), variant=variant
    )
    forward = result.x - 2 * A.T @ (A @ result.x - b) / 30
    residual = (result.x - forward + forward.clamp(-0.2, 0.2)).abs().max().item()
    assert result.success and result.x.dtype == dtype
    assert residual == pytest.approx(result.optimality, abs=10 * torch.finfo(dtype).eps)


def test_fista_is_between_the_other_two():
    fun, optimum = planted(prox.L1(0.1), (40,), torch.float64, 0, 1e3)
    newton, plain, fista = (
        to2.minimize(fun, 0 * optimum, regularizer=prox.L1(0.1), variant=v).nit for v in VARIANTS
    )
    assert 5 * newton < fista < plain / 3


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_bounds_and_the_scale_of_the_loss(scale):
    A, b = torch.randn(40, 25).double(), torch.randn(40).double()
    result = to2.minimize(
        lambda x: scale * (A @ x - b).square().sum(),
        zeros(25) - 1,
        "ssn",
        bounds=(0, None),
        tol=1e-9 * min(1, scale) if scale <= 1 else 1e-4,
    )
    np.testing.assert_allclose(result.x, scipy.optimize.nnls(A.numpy(), b.numpy())[0], atol=1e-8)
    assert result.success and result.nit < 20


@pytest.mark.parametrize("variant", VARIANTS)
def test_domains_nonconvexity_and_unbounded_objectives(variant):
    def solve(fun, x0, **limits):
        return to2.minimize(fun, x0, regularizer=prox.L1(1.0), variant=variant, **limits)

    barrier = solve(lambda x: (9 * x - x.log()).sum(), zeros(3) + 50)
    assert barrier.success and barrier.x.tolist() == pytest.approx([0.1] * 3, abs=1e-6)
    well = solve(lambda x: (x**4 / 4 - x**2).sum(), zeros(2) + 0.7)
    assert well.success and well.x.tolist() == pytest.approx([1, 1], abs=1e-5)
    assert solve(lambda x: -2 * x.sum(), zeros(2)).status is to2.Status.unbounded
    assert solve(lambda x: x.log().sum(), zeros(2) - 1).status is to2.Status.numerical_error
    floor = solve(lambda x: (x.exp() - 3.3 * x).sum() + x.prod(), zeros(2), tol=0, max_iter=2000)
    assert floor.status in ("stalled", "converged") and floor.optimality < 1e-12


class UnitDiagonal(prox.Indicator):
    def prox(self, x, step=1.0):
        return x + (1 - x.diagonal()).diag()


def test_douglas_rachford_finds_the_nearest_correlation_matrix():
    """Higham's example."""
    target = torch.tensor([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]).double()

    class Distance(prox.Regularizer):
        def value(self, x):
            return (x - target).square().sum() / 2

        def prox(self, x, step=1.0):
            return UnitDiagonal().prox((x + step * target) / (1 + step))

    result = to2.minimize(Distance(), target, regularizer=prox.PSDCone(), tol=1e-12)
    assert result.success and result.nit < 10
    assert result.x[0].tolist() == pytest.approx([1, 0.7607, 0.1573], abs=1e-4)


def test_douglas_rachford_solves_basis_pursuit():
    A, truth = torch.linalg.qr(torch.randn(100, 40).double()).Q.T, zeros(100)
    truth[:6] = torch.randn(6)

    class Measured(prox.Indicator):
        def prox(self, x, step=1.0):
            return x - A.T @ (A @ (x - truth))

    result = to2.minimize(Measured(), 0 * truth, regularizer=prox.L1(), tol=1e-10, step=0.1)
    assert result.success and result.nit < 60
    torch.testing.assert_close(result.x, truth, atol=1e-8, rtol=0)


def test_sets_that_do_not_meet_are_no_success():
    result = to2.minimize(prox.Box(2, 3), zeros(3), regularizer=prox.L2Ball())
    assert result.status is to2.Status.stalled and "domains" in result.message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regularizer": 0.1}, r"such as to2.prox.L1"),
        ({"regularizer": {"w": prox.L1()}}, "names 'w', which is not a variable"),
        ({"method": "lbfgs"}, "use 'ssn'"),
        ({"eq": torch.sum}, "eq cannot be honoured"),
        ({"bounds": (0, 1)}, "beside a regularizer"),
        ({"second_order": True}, "second_order cannot"),
        ({"variant": "fista", "cg_iterations": 3}, "need variant='newton'"),
        (
            {"fun": to2.SquaredLoss(torch.ones(4, 3), torch.ones(4))},
            "torch.float32, as the features",
        ),
        ({"fun": to2.SquaredLoss(zeros(4, 3) / 0, torch.ones(4))}, "features must be finite"),
    ],
)
def test_misuse_is_explained(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        to2.minimize(**{"fun": torch.sum, "x0": zeros(3), "regularizer": prox.L1(), **arguments})


def test_labels_are_checked():
    with pytest.raises(ValueError, match="two values"):
        to2.LogisticLoss(zeros(3, 2), [0, 1, 2])
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        to2.LogisticLoss(zeros(3, 2), [0, 1])
