"""The rate of each block."""

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

import torchopt2 as to2
from tests.helpers import accuracy, assert_same, flat, loss_on, mlp, train
from tests.optim.drsom.test_no_closure import loop
from torchopt2.optim.stochastic.rates import History

MIXING = torch.randn(16, 4, generator=torch.Generator().manual_seed(0)) / 4


def network(width=64):
    torch.manual_seed(0)
    layers = nn.Linear(16, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
    return nn.Sequential(*layers, nn.Linear(width, 4))


def fit(model, opt, steps, noise=0.0):
    """Return the loss before each step. The steps are on targets with this much noise."""
    losses = []
    for _ in range(steps):
        x = torch.randn(64, 16)
        found, target = model(x), (x @ MIXING).sin()
        losses.append(mse_loss(found, target).item())
        opt.zero_grad()
        mse_loss(found, target + noise * torch.randn(64, 4)).backward()
        opt.step()
    return torch.tensor(losses)


def test_the_estimated_reduction_is_the_true_one():
    model, everything = mlp(), lambda model: loss_on(model, -1, 5000).item()
    opt, before = to2.DRSOM(model.parameters()), everything(model)
    loop(model, opt, 60, loss=lambda model, step: loss_on(model, step, 256))
    estimate = sum(History(*state["slopes"]).reduction for state in opt.state.values())
    assert estimate == pytest.approx(before - everything(model), rel=0.25)


@pytest.mark.parametrize("way", ["unfrozen", "added"])
def test_layers_that_join_late_start_from_their_own_rate(way):
    model = network(128)
    fit(model, torch.optim.Adam(model.parameters(), 2e-3), 200)
    model[-1].reset_parameters()
    model[:-1].requires_grad_(False)
    opt = to2.DRSOM((model if way == "unfrozen" else model[-1]).parameters(), total_steps=400)
    before = fit(model, opt, 120)[-20:].mean()
    model.requires_grad_(True)
    if way == "added":
        opt.add_param_group({"params": model[:-1].parameters()})
    fit(model, opt, 1)
    assert opt.rates[model[2].weight] < 0.02 * opt.rates[model[-1].weight]
    assert fit(model, opt, 30).max() < 3 * before


@pytest.mark.parametrize("grouped", [False, True])
def test_a_part_that_sees_only_noise_does_not_get_the_rate_of_one_that_learns(grouped):
    """So it is with an actor beside a critic."""
    learner, other = network(), network()
    both = nn.ModuleList([learner, other])
    params = [{"params": m.parameters()} for m in both] if grouped else both.parameters()

    def loss(*_):
        x = torch.randn(64, 16)
        noise = (other(x) * torch.randn(64, 4)).mean()
        return mse_loss(learner(x), 100 * (x @ MIXING).sin()) + noise

    loop(None, opt := to2.DRSOM(params, total_steps=1000), 200, loss=loss)
    assert opt.rates[other[2].weight] < 0.1 * opt.rates[learner[2].weight]


def test_weights_that_grew_by_noise_do_not_raise_the_limit_on_it():
    """A few steps downhill come after a long random walk, as they do in policy gradients."""
    torch.manual_seed(0)
    weights = nn.Parameter(0.01 * torch.randn(40, 40))
    opt = to2.DRSOM([weights], total_steps=1000, initial_rate=0.01, metric="diagonal")
    for step in range(320):
        weights.grad = torch.randn(40, 40) + 0.5 * (step >= 300)
        opt.step()
    size = History(*opt.state[weights]["slopes"]).weight_size
    assert 0.011 < size < 0.25 * weights.square().mean().sqrt()


def test_a_group_of_gains_does_not_go_by_their_size():
    model = nn.Sequential(nn.Linear(16, 256), nn.LayerNorm(256), nn.GELU(), nn.Linear(256, 4))
    groups = [{"params": [model[0].weight, model[3].weight]}, {"params": model[1].parameters()}]
    fit(model, opt := to2.DRSOM(groups, total_steps=200), 1)
    assert History(*opt.state[model[1].weight]["slopes"]).weight_size < 0.1


@pytest.mark.parametrize("run", [loop, train])
def test_initial_rate_and_max_rate_hold_for_their_group(run):
    model = mlp()
    first = {"params": model[0].parameters(), "initial_rate": 2e-3, "max_rate": 2e-3}
    groups = [first, {"params": model[1:].parameters()}]
    opt = to2.DRSOM(groups, total_steps=100, metric="diagonal", momentum=0.5)
    start = model[0].weight.detach().clone()
    run(model, opt, 1)
    torch.testing.assert_close(
        (model[0].weight - start).abs(), torch.full_like(start, 0.75 * 2e-3), rtol=0.02, atol=0
    )
    run(model, opt, 60, 1)
    assert opt.rates[model[0].weight] <= 2.0001e-3 < opt.rates[model[2].weight] / 5


def test_a_run_of_twenty_steps_comes_near_adam_at_its_best_rate():
    def final(make):
        model = network()
        fit(model, make(model.parameters()), 20)
        return fit(model, torch.optim.SGD(model.parameters(), 0.0), 10).mean()

    best = min(final(lambda p: torch.optim.Adam(p, lr)) for lr in (3e-3, 1e-2, 3e-2, 1e-1))
    assert final(lambda p: to2.DRSOM(p, total_steps=20)) < 1.5 * best


def test_training_goes_on_from_the_weights_alone():
    model = network()
    fit(model, first := to2.DRSOM(model.parameters(), total_steps=600), 150)
    twin = network()
    twin.load_state_dict(model.state_dict())
    ends = [
        fit(own, opt, 450)[-20:].mean()
        for own, opt in [(model, first), (twin, to2.DRSOM(twin.parameters(), total_steps=450))]
    ]
    assert ends[1] < 2 * ends[0]


def test_one_outlier_does_no_more_harm_than_under_adam():
    results = []
    for make in (lambda p: to2.DRSOM(p, total_steps=400), lambda p: torch.optim.Adam(p, 3e-3)):
        model = network()
        before = fit(model, opt := make(model.parameters()), 200)[-10:].mean()
        fit(model, opt, 1, noise=1e4)
        after = fit(model, opt, 199)
        results.append((after.max(), after[-20:].mean() / before))
    (worst, end), (adams_worst, adams_end) = results
    assert worst < adams_worst and end < min(0.5, adams_end)


@pytest.mark.parametrize("closure", [False, True])
def test_maximize_is_minimizing_the_negative(closure):
    up, down = mlp(), mlp()
    opt = to2.DRSOM(up.parameters(), total_steps=100, maximize=True, weight_decay=0.1)
    for step in range(100):
        if closure:
            opt.step(lambda: -loss_on(up, step))
        else:
            loop(up, opt, 1, step, lambda model, step: -loss_on(model, step))
    loop(down, to2.DRSOM(down.parameters(), total_steps=100, weight_decay=0.1), 100)
    assert_same(flat(up), flat(down))
    assert accuracy(up) > 0.9


def test_one_group_may_maximize():
    x, y = (torch.full((3,), 0.5, requires_grad=True) for _ in "xy")
    opt = to2.DRSOM([{"params": [x]}, {"params": [y], "maximize": True}], total_steps=300)
    loop(None, opt, 300, loss=lambda *_: (x - 1).square().sum() - (y + 1).square().sum())
    assert torch.cat([x, -y]).tolist() == pytest.approx([1.0] * 6, abs=1e-2)
