"""What DRSOM achieves, against known answers and against Adam."""

import gc
import math
from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchopt2 as to2
from tests.helpers import accuracy, assert_same, batch, flat, loss_on, mlp, noisy_net, train

CURVATURES = ["auto", "exact", "differences", "interpolation"]


@pytest.mark.parametrize("curvature", CURVATURES)
@pytest.mark.parametrize("total_steps", [300, None])
def test_beats_adam_at_its_default_rate(curvature, total_steps):
    model, peer = mlp(), mlp()
    opt = to2.DRSOM(model.parameters(), total_steps=total_steps, curvature=curvature)
    train(model, opt, 300)
    adam = torch.optim.Adam(peer.parameters())
    for step in range(300):
        adam.zero_grad()
        loss_on(peer, step).backward()
        adam.step()
    assert accuracy(model) > 0.96
    assert loss_on(model, -1, 1000) < 0.5 * loss_on(peer, -1, 1000)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([16, 128, 1024]), st.sampled_from([1e-3, 1, 1e3]))
def test_noisy_least_squares_ends_near_the_true_weights(seed, size, scale):
    torch.manual_seed(seed)
    truth, w = 3 * torch.randn(10), torch.zeros(10, requires_grad=True)
    opt = to2.DRSOM([w], total_steps=400)
    for _ in range(400):
        x = torch.randn(size, 10)
        y = x @ truth + 0.1 * torch.randn(size)
        opt.step(lambda: scale * (x @ w - y).square().mean())
    assert (w - truth).norm() < 0.02 * truth.norm()


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
@pytest.mark.parametrize("variant", ["averaged", "plain"])
def test_the_scale_of_the_loss_does_not_matter(scale, variant):
    results = []
    for factor in (1.0, scale):
        model = mlp().double()
        opt = to2.DRSOM(model.parameters(), variant=variant)
        for step in range(30):
            opt.step(lambda: factor * loss_on(model, step))
        results.append(flat(model))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("offset", [-1.1, -100.0, 1e5])
def test_a_loss_with_an_offset_trains(offset):
    model = mlp()
    opt = to2.DRSOM(model.parameters(), total_steps=200)
    for step in range(200):
        opt.step(lambda: loss_on(model, step) + offset)
    assert accuracy(model) > 0.95


def test_auto_turns_to_gradients_when_values_are_too_coarse():
    for offset, expected in [(0.0, "interpolation"), (1e6, "differences")]:
        model = mlp()
        opt = to2.DRSOM(model.parameters())
        opt.step(lambda: loss_on(model, 0) + offset)
        assert opt.last_step.curvature == expected


def test_step_sizes_describe_the_step():
    x = torch.tensor([1.0, -2.0, 3.0], dtype=torch.float64, requires_grad=True)
    opt = to2.DRSOM([x], decay=False)
    momentum, squares = torch.zeros_like(x), torch.zeros_like(x)
    for step in range(1, 25):
        start, gradient = x.detach().clone(), x.detach().sinh()
        squares = 0.99 * squares + 0.01 * gradient**2
        opt.step(lambda: x.cosh().sum())
        descent, inertia = opt.last_step.step_sizes
        expected = inertia * momentum - descent * gradient / (squares / (1 - 0.99**step)).sqrt()
        torch.testing.assert_close(x.detach() - start, expected, rtol=1e-3, atol=0)
        momentum = opt.state[x]["direction"].clone()


def test_curvature_is_measured_on_few_steps():
    model, calls = mlp(), []
    opt = to2.DRSOM(model.parameters())
    train(model, opt, 100)
    for step in range(200):
        opt.step(lambda: calls.append(step) or loss_on(model, step))
    assert len(calls) <= 1 + 200 + 10 * 4 + 2  # a survey, the steps, 10 measurements, a check


def test_the_ratio_test_moves_the_radius():
    for radius, grows in [(1e-6, True), (1e3, False)]:
        x = torch.tensor([5.0], dtype=torch.float64, requires_grad=True)
        opt = to2.DRSOM([x], radius=radius, curvature="exact")
        opt.step(lambda: (1 + x**2).sqrt().sum())  # Newton's step from here goes to -125
        assert (opt.last_step.ratio > 0.75) if grows else (opt.last_step.ratio < 0)
        assert opt.last_step.radius == pytest.approx(2 * radius if grows else 130 / 4)


def multipliers(steps, **options):
    model = mlp()
    opt = to2.DRSOM(model.parameters(), **options)
    return [train(model, opt, 1, step) or opt.last_step.multiplier for step in range(steps)]


def test_decay():
    known, unknown = multipliers(50, total_steps=50), multipliers(50)
    assert known[:21] == [1.0] * 21
    assert known[20:] == pytest.approx([left / 30 for left in range(30, 0, -1)])
    assert unknown == pytest.approx([(1 + step / 200) ** -0.5 for step in range(1, 51)])
    assert multipliers(5, total_steps=2, decay=False) == [1.0] * 5


def test_stepping_past_total_steps_is_pointed_out():
    with pytest.warns(RuntimeWarning, match="total_steps=5"):
        assert multipliers(7, total_steps=5)[-1] == pytest.approx(1 / 3)


def test_weight_decay_is_adamws():
    model, idle = mlp(), torch.ones(1, dtype=torch.float64, requires_grad=True)
    opt = to2.DRSOM([*model.parameters(), idle], lr=0.5, weight_decay=0.2)
    expected = 1.0
    for step in range(30):
        opt.step(lambda: loss_on(model, step) + 0 * idle.sum())
        expected *= 1 - 0.5 * opt.last_step.multiplier * opt.last_step.rate * 0.2
    assert idle.item() == pytest.approx(expected, rel=1e-12)
    assert expected < 0.999


def test_a_zero_gradient_moves_nothing():
    for variant in ("averaged", "plain"):
        x = torch.zeros(3, requires_grad=True)
        opt = to2.DRSOM([x], variant=variant)
        for _ in range(3):
            opt.step(lambda: x.square().sum())
        assert_same(x.detach(), torch.zeros(3))
        for _ in range(100):
            opt.step(lambda: (x - 1).square().sum())
        assert x.tolist() == pytest.approx([1, 1, 1], abs=0.05)


def test_no_tensors_pile_up():
    def live_tensors():
        return sum(type(o) is torch.Tensor for o in gc.get_objects())

    model = noisy_net()
    opt = to2.DRSOM(model.parameters())
    train(model, opt, 25)
    gc.collect()
    gc.disable()  # a reference cycle would hold memory until the collector happens to run
    try:
        before = live_tensors()
        train(model, opt, 50)
        assert live_tensors() <= before
    finally:
        gc.enable()


@pytest.mark.parametrize("curvature", CURVATURES)
@pytest.mark.parametrize("trust_region", ["radius", "regularized"])
def test_plain_variant_descends_to_rosenbrocks_minimum(curvature, trust_region):
    x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    opt = to2.DRSOM([x], full_batch=True, curvature=curvature, trust_region=trust_region)
    losses = [opt.step(lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2) for _ in range(80)]
    assert all(later <= earlier for earlier, later in pairwise(losses))
    assert x.tolist() == pytest.approx([1, 1], abs=1e-6)


def test_plain_variant_follows_conjugate_gradients_on_a_quadratic():
    A = torch.diag(torch.linspace(1, 30, 8, dtype=torch.float64))
    b = torch.randn(8, dtype=torch.float64)
    x = torch.zeros_like(b, requires_grad=True)
    opt = to2.DRSOM([x], full_batch=True, radius=1e6)
    point, residual, direction = torch.zeros_like(b), b, b
    for _ in range(8):
        opt.step(lambda: x @ A @ x / 2 - b @ x)
        length = residual @ residual / (direction @ A @ direction)
        point, new = point + length * direction, residual - length * A @ direction
        residual, direction = new, new + (new @ new) / (residual @ residual) * direction
        torch.testing.assert_close(x.detach(), point)


def test_full_batch_fit_matches_the_dense_solve():
    x, model = batch(0, 100, torch.float64)[0], nn.Linear(8, 1, bias=False).double()
    y = torch.randn(100, 1, dtype=torch.float64)
    opt = to2.DRSOM(model.parameters(), full_batch=True)
    for _ in range(40):
        opt.step(lambda: (model(x) - y).square().mean())
    torch.testing.assert_close(model.weight.T, torch.linalg.lstsq(x, y).solution)
    assert math.isfinite(opt.last_step.radius)
