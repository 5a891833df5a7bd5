"""Solves under torch's modes: inference, transforms, compilation and coarse products."""

import pytest
import torch

import torchopt2 as to2


def loss(x, a):
    return (x - a).square().sum() + x.pow(4).sum()


def solution(a, fun=loss):
    return to2.minimize(fun, torch.zeros(2).double(), args=(a,), differentiable=True).x


def quadratic(a):
    return to2.quadprog(torch.eye(2).double(), a, differentiable=True).x


SOLVES = {
    "smooth": lambda A, b, x: to2.minimize(lambda x: (A @ x - b).square().sum(), x),
    "newton": lambda A, b, x: to2.minimize(lambda x: (A @ x - b).square().sum(), x, "newton"),
    "constrained": lambda A, b, x: to2.minimize(lambda x: x @ x, x, eq=lambda x: A @ x - b),
    "fit": lambda A, b, x: to2.least_squares(lambda x: A @ x - b, x, covariance=True),
    "batch": lambda A, b, x: to2.least_squares(lambda x: A @ x - b, x[None], batched=True),
    "program": lambda A, b, x: to2.quadprog(A @ A, -A @ b, differentiable=True),
    "lasso": lambda A, b, x: to2.lasso(A, b, 1e-6, differentiable=True),
}


@pytest.mark.parametrize("name", SOLVES)
def test_inference_mode_with_data_that_was_made_in_it(name):
    with torch.inference_mode():
        A, b = torch.tensor([[2.0, 1], [1, 3]]).double(), torch.tensor([4.0, 7]).double()
        result = SOLVES[name](A, b, torch.zeros(2).double())
        assert torch.is_inference_mode_enabled()
    assert result.x.flatten().tolist() == pytest.approx([1, 2], abs=1e-4)


def test_a_compiled_function_has_the_gradient_of_the_plain_one():
    a = torch.tensor([1.0, 2.0]).double().requires_grad_()
    x = solution(a, torch.compile(loss, backend="aot_eager"))
    assert torch.allclose(torch.autograd.grad(x.sum(), a)[0], 1 / (1 + 6 * x**2))


@pytest.mark.parametrize("solve", [solution, quadratic])
def test_transforms_name_the_limit(solve):
    a = torch.tensor([1.0, 2.0]).double()
    with pytest.raises(RuntimeError, match="not under torch\\.func"):
        torch.func.grad(lambda a: solve(a).sum())(a)
    with pytest.raises(RuntimeError, match="leave out vectorize=True"):
        torch.autograd.functional.jacobian(solve, a, vectorize=True)


@pytest.mark.parametrize("temperature", [0.01, 0.02, 0.03, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_a_softmax_with_tiny_entries_has_its_gradient(temperature, seed):
    scores = torch.rand(5, generator=torch.Generator().manual_seed(seed)).double()
    scores[1] = scores.max() - temperature
    scores.requires_grad_()
    result = to2.minimize(
        lambda x: temperature * (x * x.log()).sum() - scores @ x,
        torch.full((5,), 0.2).double(),
        eq=lambda x: x.sum() - 1,
        bounds=(0, 1),
        differentiable=True,
    )
    points = result.x, (scores / temperature).softmax(0)
    ours, right = (torch.autograd.grad(x[1], scores)[0] for x in points)
    assert torch.allclose(ours, right, atol=1e-4)


@pytest.fixture(params=["high", "medium", "allow_tf32"])
def coarse_products(request):
    if request.param == "allow_tf32":
        torch.backends.cuda.matmul.allow_tf32 = True
    else:
        torch.set_float32_matmul_precision(request.param)
    yield
    torch.set_float32_matmul_precision("highest")


def test_coarse_products_are_for_the_users_function_alone(coarse_products):
    from geoopt import Stiefel

    before, seen = torch.get_float32_matmul_precision(), set()
    weights = torch.linspace(1, 2, 64)[:, None]

    def fun(x):
        seen.add(torch.get_float32_matmul_precision())
        return (weights * x.square()).sum()

    start = torch.linalg.qr(torch.randn(64, 32).double()).Q.float()
    x = to2.minimize(fun, start, manifold=Stiefel(), max_iter=5).x.double()
    assert (x.T @ x - torch.eye(32)).abs().max() < 1e-5
    assert seen == {before} == {torch.get_float32_matmul_precision()}
