"""Extra evaluations leave no trace on anything that the closure touches."""

import math
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from tests.helpers import (
    accuracy,
    assert_same,
    batch,
    flat,
    loss_on,
    mlp,
    noisy_net,
    train,
    with_backward,
)


@pytest.mark.parametrize("curvature", ["auto", "differences"])
@pytest.mark.parametrize("backward", [False, True])
def test_gradients_of_another_optimizers_tensors(curvature, backward):
    model, temperature = mlp(), torch.ones((), requires_grad=True)
    opt, others = (
        to2.DRSOM(model[0].parameters(), curvature=curvature),
        [temperature, model[2].weight],
    )
    total = [torch.zeros_like(t) for t in others]
    for step in range(12):
        x, y = batch(step)

        def loss():
            return cross_entropy(model(x) * temperature, y)

        total = [a + b for a, b in zip(total, torch.autograd.grad(loss(), others), strict=True)]
        opt.step(with_backward(opt, loss) if backward else loss)
        assert_same([t.grad for t in others], total)


class Stateful(nn.Module):
    """Keeps state in every way, and is not entered through `__call__`."""

    def __init__(self):
        super().__init__()
        self.net, self.ready, self.length, self.carried = mlp(), False, 4, torch.zeros(8)
        self.register_buffer("mean", torch.zeros(8))
        self.register_buffer("table", torch.ones(4))
        self.register_buffer("calls", torch.zeros(()))

    def loss(self, x, y):
        if not self.ready:
            self.mean.copy_(x.mean(0))
            self.ready = True
        if len(x) > self.length:
            self.length = len(x)
            self.register_buffer("table", torch.ones(len(x)))
        self.calls += 1
        self.carried = 0.5 * self.carried + 0.1 * x.mean(0)
        return cross_entropy(self.net((x - self.mean + self.carried) * self.table[:, None]), y)


def test_module_state_is_that_of_one_pass_a_step():
    model, twin = Stateful(), Stateful()
    opt = to2.DRSOM(model.parameters())
    for step in range(25):
        opt.step(lambda: model.loss(*batch(step)))
        twin.loss(*batch(step))
    assert_same(*([m.mean, m.table, m.calls, m.carried] for m in (model, twin)))


class Trainer:
    def __init__(self, model):
        self.parts = {"student": model}

    def loss(self, step):
        return loss_of_student(self, step)


def loss_of_student(trainer, step):
    return trainer.parts["student"].loss(*batch(step))


@pytest.mark.parametrize("through", ["a method", "a partial", "a namespace"])
def test_a_module_is_found_through_what_the_closure_names(through):
    model = Stateful()
    opt, trainer, space = to2.DRSOM(model.parameters()), Trainer(model), SimpleNamespace(m=model)
    closures = {
        "a method": lambda: trainer.loss(0),
        "a partial": partial(loss_of_student, trainer, step=0),
        "a namespace": lambda: space.m.loss(*batch(0)),
    }
    for _ in range(3):
        opt.step(closures[through])
    assert model.calls == 3


def test_lent_buffers_do_not_stay_in_the_module():
    model = noisy_net()
    own, lent = model[1].running_mean, {k: v.clone() for k, v in model.named_buffers()}
    x, y = batch(0)
    to2.DRSOM(model.parameters()).step(
        lambda: cross_entropy(torch.func.functional_call(model, lent, x), y)
    )
    assert model[1].running_mean is own and not own.any()


def test_lazy_modules():
    model = nn.Sequential(nn.LazyLinear(16), nn.LazyBatchNorm1d(), nn.Tanh(), nn.Linear(16, 3))
    train(model, to2.DRSOM(model.parameters(), total_steps=150), 150)
    assert accuracy(model) > 0.9


@pytest.mark.parametrize("bad", [0, 19, 22])
def test_a_nan_batch_does_not_spoil_batchnorm(bad):
    model = noisy_net()
    opt = to2.DRSOM(model.parameters(), total_steps=150)
    for step in range(150):
        x, y = batch(step)
        opt.step(lambda: cross_entropy(model(x * math.nan if step == bad else x), y))
    assert accuracy(model) > 0.9


def test_one_call_a_step_is_not_a_probe_and_gives_the_returned_loss():
    model, logged, reused = mlp(), [], torch.zeros(())
    opt = to2.DRSOM(model.parameters())

    def closure():
        loss = with_backward(opt, lambda: loss_on(model, 0))().detach()
        if not opt.probing:
            logged.append(loss.item())
        return reused.copy_(loss)

    assert [opt.step(closure).item() for _ in range(25)] == logged


@pytest.mark.parametrize("clear", ["optimizer", "model"])
def test_gradients_accumulated_before_the_closure_count(clear):
    model, only_outside = mlp(), torch.zeros(3, requires_grad=True)
    opt = to2.DRSOM([*model.parameters(), only_outside], total_steps=200)
    for step in range(200):
        if clear == "optimizer":
            opt.zero_grad()
        else:
            only_outside.grad = model.zero_grad()
        (only_outside - 0.1).square().sum().backward()
        opt.step(lambda: loss_on(model, step))
    assert only_outside.tolist() == pytest.approx([0.1] * 3, abs=0.01)
    assert accuracy(model) > 0.95


def test_gradients_from_another_optimizers_loss_do_not():
    model, expected = mlp(), mlp()
    opt = to2.DRSOM(model.parameters())
    for step in range(25):
        model(torch.ones(8)).sum().backward()
        train(model, opt, 1, step)
    train(expected, to2.DRSOM(expected.parameters()), 25)
    assert_same(flat(model), flat(expected))


def test_a_graph_built_outside_the_closure_is_explained():
    model = mlp()
    hidden = model[:2](torch.ones(8))
    with pytest.raises(ValueError, match="built outside"):
        to2.DRSOM(model.parameters()).step(lambda: model[2](hidden).sum())


@pytest.mark.parametrize("make", [to2.DRSOM, to2.LBFGS])
def test_a_domain_error_at_a_trial_point_means_a_shorter_step(make):
    data, scale = 0.05 * torch.randn(200), torch.ones((), requires_grad=True)
    opt = make([scale])
    for _ in range(200):
        opt.step(lambda: -torch.distributions.Normal(0.0, scale).log_prob(data).mean())
    assert scale.item() == pytest.approx(data.square().mean().sqrt().item(), rel=0.1)


def test_an_untried_step_out_of_the_domain_is_shortened_and_other_errors_are_raised():
    x = torch.zeros(1, requires_grad=True)
    opt, errors = to2.DRSOM([x]), []

    def closure(wall=math.inf):
        if x > wall or (errors and errors.pop()):
            raise ValueError("outside")
        return (x - 100).square().sum()

    for _ in range(14):
        before = x.item()
        opt.step(closure)
    reached, errors = x.item(), [True]
    for failing in (closure, lambda: closure(-math.inf)):  # once, and everywhere
        with pytest.raises(ValueError, match="outside"):
            opt.step(failing)
        assert x.item() == reached
    assert opt.step(lambda: closure(0.6 * reached + 0.4 * before)).isnan()
    assert x.item() == pytest.approx((before + reached) / 2)


def test_an_error_at_every_trial_point_is_raised():
    x = torch.ones(2, requires_grad=True)

    def closure():
        if (x != 1).any():
            raise ValueError("moved")
        return x.square().sum()

    with pytest.raises(ValueError, match="moved"):
        to2.DRSOM([x]).step(closure)
    assert (x == 1).all()


def test_skipped_steps_are_reported():
    x = torch.zeros(2, requires_grad=True)
    opt = to2.DRSOM([x])
    with pytest.warns(RuntimeWarning, match="20 steps in a row"):
        for _ in range(20):
            opt.step(lambda: x.sqrt().sum())
    opt.step(lambda: (x - 1).square().sum())
    opt.step(lambda: None)
    assert not opt.last_step.accepted


def test_a_buffer_that_the_closure_changes_from_outside():
    class Trainer:
        def __init__(self):
            self.model = Stateful()

        def closure(self):
            self.model.calls += 1
            return loss_on(self.model.net, 0)

    trainer = Trainer()
    opt = to2.DRSOM(trainer.model.parameters())
    for _ in range(3):
        opt.step(trainer.closure)
    assert trainer.model.calls == 3
