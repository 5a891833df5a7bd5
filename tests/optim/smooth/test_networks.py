"""Levenberg-Marquardt on networks, and the Jacobians that it builds from their layers."""

import math
from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchopt2 as to2
from tests.helpers import ROOT, run_python, torchrun
from tests.test_docs import python_blocks
from torchopt2.core.layout import Layout
from torchopt2.optim.smooth.least_squares import cholesky
from torchopt2.problems.base import BaseProblem, Graph
from torchopt2.problems.function import flat_residual
from torchopt2.problems.network import jacobian, layers
from torchopt2.problems.network.samples import Samples


def net(*sizes, activation=nn.Tanh):
    parts = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*parts[:-1]).double()


def slope(values, x):
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


def third_order(x):
    model = net(2, 7, 6, 1)

    def residual():
        first = slope(u := model(x), x)
        third = slope(slope(first[:, 0], x)[:, 0], x)[:, :1]
        return {"pde": third + u * first[:, 1:], "edge": model(x.detach()[:9])}

    return [model], residual, set()


def two_networks_and_a_coefficient(x):
    a, b, free = net(2, 6, 3), net(2, 5, 1, activation=nn.GELU), nn.ParameterList([torch.ones(())])

    def residual():
        u = a(x)
        return 3 * torch.cat([(u * b(x)).T.flatten(), free[0] * slope(u[:, 1], x)[:, 0]]).flip(0)

    return [free.double(), a, b], residual, {0}


def shared_and_periodic(x):
    first, twice = net(2, 5), net(5, 5)

    def u(x):
        return (twice(twice(first(x)).sin()).sin() @ first[0].weight)[:, 0]

    return [first, twice], lambda: [slope(u(x), x), u(x) - u(x + 1)], set()


def by_hand(x):
    W = nn.ParameterList([torch.randn(*shape).double() for shape in [(2, 6), (6,), (3, 6)]])
    return [W], lambda: slope(W[2] @ (x @ W[0] + W[1]).tanh().T, x), set()


def a_row_that_mixes(x):
    model = net(2, 6, 2)
    return [model], lambda: [model(x), model(x).square().mean(0)], set()


def sequences(x):
    model = net(2, 6, 2)
    return [model], lambda: model(x.view(-1, 4, 2)).cumsum(1), set()


def batch_norm(x):
    model = nn.Sequential(nn.Linear(2, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Linear(6, 1)).double()
    return [model], lambda: model(x), {0, 1, 2, 3}


def other_layers(x):
    model = nn.Sequential(nn.Conv1d(1, 2, 1), nn.Flatten(), nn.LayerNorm(4), net(4, 5, 1)).double()
    return [model], lambda: model(x[:, None]), {0, 1, 2, 3}


def penalized(x):
    model = net(2, 6, 1)
    return [model], lambda: [model(x), 0.1 * model[0].weight], {0}


def scaled_product(x):
    model = net(2, 6, 1)
    W, b = model[0].weight, model[0].bias
    return [model], lambda: model[1:](torch.addmm(b, x, W.T, alpha=2)), {0}


def rows_of(modules, residual, samples):
    """Return the Jacobian, autograd's own, and the parameters that took the slow path."""
    params = [p for module in modules for p in module.parameters()]
    output = flat_residual(residual())
    each = (
        torch.autograd.grad(r, params, retain_graph=True, materialize_grads=True) for r in output
    )
    expected = torch.stack([torch.cat([part.flatten() for part in row]) for row in each])
    with torch.no_grad():
        J = samples.jacobian(BaseProblem(Layout(params, "x")), Graph(params, output), True)
    fast = {use.param for use in layers.linear_uses(output, params)} - samples._failed
    return J, expected, set(range(len(params))) - fast


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize(
    "case",
    [
        *(third_order, two_networks_and_a_coefficient, shared_and_periodic, by_hand),
        *(a_row_that_mixes, sequences, batch_norm, other_layers, penalized, scaled_product),
    ],
)
def test_the_jacobian_is_autograds(case, factored, monkeypatch):
    monkeypatch.setattr(jacobian, "_PANEL", 17)
    if factored:
        monkeypatch.setattr(jacobian, "_ELEMENTWISE", -(10**6))
    *problem, slow = case(torch.randn(40, 2, dtype=torch.float64, requires_grad=True))
    J, A, found = rows_of(*problem, Samples())
    (m, n), some = A.shape, torch.tensor([len(A) - 1, 3, 11])
    u, v = torch.randn(m).double(), torch.randn(n).double()
    assert found == slow
    torch.testing.assert_close(
        [J.rows(0, m), J.times(v), J.pull(u), J.squares(), J.of_rows(some)],
        [A, A @ v, u @ A, A.square().sum(), A @ A[some].T],
    )
    torch.testing.assert_close(J.of_rows().tril(), (A @ A.T).tril())
    torch.testing.assert_close(J.of_variables().tril(), (A.T @ A).tril())


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_rows_that_change_their_samples_are_followed(seed):
    torch.manual_seed(seed)
    model, samples = net(2, 2, 3, 2, activation=nn.ReLU), Samples()
    for _ in range(3):
        x, order = torch.randn(30, 2).double(), torch.randperm(30)
        J, expected, slow = rows_of([model], lambda: model(x)[order].relu(), samples)
        torch.testing.assert_close(J.rows(0, 60), expected)
        assert not slow


def poisson(model, x, coefficient=1.0):
    """-u'' = π² sin πx on [0, 1], with both ends and the middle given."""
    x, given = x.clone().requires_grad_(), x.new_tensor([[0], [0.5], [1]])
    pde = coefficient * slope(slope(model(x), x), x) / math.pi**2 + (math.pi * x.detach()).sin()
    return {"pde": pde, "data": model(given) - (math.pi * given).sin()}


def error(model):
    x = torch.linspace(0, 1, 777).to(model[0].weight)[:, None]
    return (model(x) - (math.pi * x).sin()).abs().max().item()


@pytest.mark.parametrize(
    ("points", "dtype", "most"), [(60, float, 1e-6), (400, float, 1e-6), (60, torch.float32, 1e-4)]
)
def test_an_equation_with_an_unknown_coefficient(points, dtype, most, device):
    model, x = net(1, 12, 12, 1).to(device, dtype), torch.linspace(0, 1, points)[:, None]
    coefficient = nn.Parameter((x := x.to(device, dtype)).new_tensor(2.0))
    opt = to2.LevenbergMarquardt([*model.parameters(), coefficient])
    for _ in range(60):
        opt.step(lambda: poisson(model, x, coefficient))
    assert error(model) < most and coefficient.item() == pytest.approx(1, abs=10 * most)


def test_a_sketch_serves_when_both_sides_are_large(monkeypatch):
    monkeypatch.setattr(cholesky, "MOST_ENTRIES", 400 * 30)
    model, x = net(1, 12, 12, 1), torch.linspace(0, 1, 400).double()[:, None]
    opt = to2.LevenbergMarquardt(model.parameters())
    for _ in range(50):
        opt.step(lambda: poisson(model, x))
    assert error(model) < 1e-5 and opt.state[model[0].weight]["sketches"] == 50


def test_points_that_are_drawn_anew():
    model = net(1, 12, 12, 1)
    opt = to2.LevenbergMarquardt(model.parameters(), full_batch=False)
    for _ in range(60):
        opt.step(lambda: poisson(model, torch.rand(25, 1).double()))
    assert error(model) < 1e-4


def test_noisy_batches_are_not_interpolated():
    def final(full_batch):
        torch.manual_seed(0)
        model, errors = net(1, 12, 12, 1), []
        opt = to2.LevenbergMarquardt(model.parameters(), full_batch=full_batch)
        for x in torch.rand(200, 16, 1).double():
            y = (math.pi * x).sin() + 0.1 * torch.randn_like(x)
            opt.step(lambda: model(x) - y)
            errors.append(error(model))
        return sum(errors[-30:])

    assert final(False) < 0.6 * final(True)


def test_least_squares_takes_a_network():
    x = torch.linspace(0, 1, 90).double()[:, None]
    start = {"in": torch.randn(1, 40), "bias": torch.randn(40), "out": torch.randn(40, 1) / 6}
    result = to2.least_squares(
        lambda w: (x @ w["in"] + w["bias"]).tanh() @ w["out"] - (3 * x).sin(),
        {name: value.double() for name, value in start.items()},
        max_iter=40,
    )
    assert result.residual.abs().max() < 1e-6
    with pytest.raises(ValueError, match="no bounds"):
        to2.least_squares(lambda v: v - 1, torch.zeros(3), bounds=(-1, 2), solver="cholesky")


@pytest.mark.parametrize("batched", [False, True])
def test_a_long_curved_valley_takes_few_steps(batched):
    x, truth = torch.linspace(7.4, 12.2, 154).double(), torch.tensor([-2523.5, 46.74, 0.932])

    def model(b):  # that of NIST's Bennett5
        return b[0] * (b[1] + x) ** (-1 / b[2])

    y, start = model(truth.double()), x.new_tensor([-2000, 50, 0.8])
    fit = to2.least_squares(
        lambda b: model(b) - y, start[None] if batched else start, batched=batched
    )
    assert fit.success and fit.nit < 100
    torch.testing.assert_close(fit.x.flatten(), truth.double(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("branches", [False, True])
def test_a_fit_through_an_integrator(branches):
    calls = []

    def path(p):
        calls.append(p)
        if branches and p[0] < 0:
            p = -p
        state, states = p[2:], []
        for _ in range(120):
            state = state + 0.03 * torch.stack([state[1], -p[0] * state[0].sin() - p[1] * state[1]])
            states.append(state)
        return torch.stack(states)

    data = path(truth := torch.tensor([4.0, 0.3, 1.0, 0.5]).double()) + 0.01 * torch.randn(120, 2)
    fit = to2.least_squares(lambda p: path(p) - data, 1.1 * truth, jacobian=True)
    assert fit.success and fit.nfev == len(calls) - 1
    x = fit.x.clone().requires_grad_()
    weights = torch.randn(240).double()
    (expected,) = torch.autograd.grad(path(x).flatten() @ weights, x)
    torch.testing.assert_close(weights @ fit.jacobian, expected, rtol=1e-7, atol=0)
    assert (fit.residual.flatten() @ fit.jacobian).abs().max() < 1e-6


def test_the_manuals_closure_for_deepxde():
    pytest.importorskip("deepxde")
    script = f"""
import deepxde as dde, torch, torchopt2 as to2
dde.config.set_default_float("float64")
dde.config.set_random_seed(0)
line = dde.geometry.Interval(-1, 1)
ends = dde.icbc.DirichletBC(line, lambda x: 0, lambda x, on: on)
data = dde.data.PDE(line, lambda x, y: dde.grad.hessian(y, x) + 2, ends, 100, 2)
net = dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot uniform")
{python_blocks(ROOT / "docs/precise-networks.md")[-1]}
opt = to2.LevenbergMarquardt(net.parameters())
for _ in range(50):
    opt.step(deepxde_residuals)
x = torch.linspace(-1, 1, 500)[:, None]
print((net(x) - 1 + x**2).abs().max().item())
"""
    assert float(run_python("-c", script, env={"DDE_BACKEND": "pytorch"}).split()[-1]) < 1e-6


_TWO_RANKS = """
import weakref, torch, torch.distributed as dist, torchopt2 as to2
from torch.nn import Linear, Sequential, Tanh
from experiments.runner.processes import join

def fit():
    torch.manual_seed(0)
    model = Sequential(Linear(2, 10), Tanh(), Linear(10, 10), Tanh(), Linear(10, 1)).double()
    x = torch.rand(60, 2).double()
    shared, own = torch.nn.parallel.DistributedDataParallel(model), x[dist.get_rank() :: 2]
    opt = to2.LevenbergMarquardt(shared.parameters())
    for _ in range(15):
        opt.step(lambda: shared(own) - own[:, :1].sin())
    flat = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    dist.broadcast(first := flat.clone(), 0)
    assert torch.equal(flat, first) and (model(x) - x[:, :1].sin()).abs().max() < 1e-2
    try:
        to2.LevenbergMarquardt(shared.parameters(), solver="cholesky").step(lambda: shared(own))
    except ValueError as error:
        print(error)

with join("cpu"):
    group = weakref.ref(dist.group.WORLD)
    fit()
assert group() is None  # or else its threads may abort the interpreter as it exits
"""


def test_rows_may_be_shared_between_processes(tmp_path):
    (script := tmp_path / "fit.py").write_text(_TWO_RANKS)
    assert torchrun(script).count("needs one process") == 2
