"""DRSOM inside the training loops that people write, and with torch's tools."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.nn.functional import cross_entropy
from torch.optim import lr_scheduler

import torchopt2 as to2
from tests.helpers import (
    accuracy,
    assert_same,
    batch,
    flat,
    loss_on,
    mlp,
    through_file,
    train,
    with_backward,
)


def reference(steps=60, **options):
    model = mlp().double()
    train(model, to2.DRSOM(model.parameters(), **options), steps)
    return flat(model)


@pytest.mark.parametrize("curvature", ["auto", "exact", "differences"])
def test_accumulation_matches_the_joined_batch(curvature):
    model = mlp().double()
    opt = to2.DRSOM(model.parameters(), curvature=curvature)
    for step in range(60):
        x, y = batch(step, dtype=torch.float64)

        def closure():
            opt.zero_grad()
            for xs, ys in zip(x.chunk(4), y.chunk(4), strict=True):
                loss = cross_entropy(model(xs), ys)
                (loss / 4).backward()
            return loss  # only the last part, as is often written

        opt.step(closure)
    torch.testing.assert_close(flat(model), reference(curvature=curvature), atol=1e-8, rtol=0)


@pytest.mark.parametrize("curvature", ["auto", "exact", "differences"])
def test_clipping_does_not_spoil_the_model(curvature):
    model, ratios = mlp(), []
    opt = to2.DRSOM(model.parameters(), total_steps=200, curvature=curvature)
    for step in range(200):

        def closure():
            loss = with_backward(opt, lambda: loss_on(model, step))()
            nn.utils.clip_grad_norm_(model.parameters(), 0.01)
            assert max(p.grad.norm() for p in model.parameters()) <= 0.01
            return loss

        opt.step(closure)
        ratios.append(opt.last_step.ratio)
    assert accuracy(model) > 0.96
    assert torch.tensor(ratios).median() == pytest.approx(1, abs=0.3)


def test_a_closure_that_needs_the_gradient_of_its_input():
    model = mlp()
    opt = to2.DRSOM(model.parameters(), total_steps=150)
    for step in range(150):

        def closure():
            x, y = batch(step)
            cross_entropy(model(x.requires_grad_()), y).backward()
            perturbed = x.detach() + 0.02 * x.grad.sign()
            return with_backward(opt, lambda: cross_entropy(model(perturbed), y))()

        opt.step(closure)
    assert accuracy(model) > 0.95
    with pytest.raises(ValueError, match="its own backward pass"):
        to2.DRSOM(model.parameters(), curvature="exact").step(closure)


def test_a_closure_that_sets_the_gradients_itself():
    model = mlp().double()
    opt, params = to2.DRSOM(model.parameters()), list(model.parameters())
    for step in range(60):

        def closure():
            loss = loss_on(model, step)
            for p, gradient in zip(params, torch.autograd.grad(loss, params), strict=True):
                p.grad = gradient
            return loss.item()

        opt.step(closure)
    assert_same(flat(model), reference())


@pytest.mark.filterwarnings("ignore:Using backward")
def test_backward_with_create_graph_needs_no_closure():
    model = mlp()
    opt = to2.DRSOM(model.parameters(), total_steps=200)
    for step in range(200):
        opt.zero_grad()
        loss_on(model, step, 128).backward(create_graph=True)
        assert opt.step() is None
    assert accuracy(model) > 0.95
    assert not any(p.grad.requires_grad for p in model.parameters())


@pytest.mark.parametrize("options", [{"full_batch": True}, {"curvature": "exact"}, {"radius": 1.0}])
def test_what_needs_a_closure_shows_the_change_to_make(options):
    model = mlp()
    opt, loss = to2.DRSOM(model.parameters(), **options), loss_on(model, 0)
    loss.backward()
    with pytest.raises(ValueError, match=r"opt\.step\(lambda: loss_fn\(model\(x\), y\)\)"):
        opt.step()
    with pytest.raises(TypeError, match="lambda"):
        opt.step(loss)


def test_each_group_has_its_own_lr_and_weight_decay():
    model = mlp().double()
    twins = [torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    idle = [torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    pinned = {"initial_rate": 3e-3, "max_rate": 3e-3}  # or each group would find its own
    groups = [
        {"params": [*model.parameters(), idle[0]]},
        {"params": twins[:1], **pinned},
        {"params": twins[1:2], "lr": 0.25, **pinned},
        {"params": twins[2:], "lr": 0},
        {"params": idle[1:], "weight_decay": 0.5, **pinned},
    ]
    opt = to2.DRSOM(groups, total_steps=150)
    for step in range(150):
        x, y = batch(step, dtype=torch.float64)
        opt.step(lambda: cross_entropy(model(x) + 0 * sum(idle), y) + sum(twins).sum() / 100)
    torch.testing.assert_close(twins[1], twins[0] / 4)
    assert twins[0].any() and not twins[2].any()
    assert idle[0] == 1 and 0 < idle[1] < 0.9
    assert accuracy(model) > 0.95


def test_add_param_group():
    model = mlp()
    opt = to2.DRSOM(model[2].parameters(), total_steps=200)
    first = flat(model[0])
    train(model, opt, 25)
    assert torch.equal(flat(model[0]), first)
    for bad, message in [({"interval": 3}, "cannot differ"), ({"lr": -1}, "lr must")]:
        with pytest.raises(ValueError, match=message):
            opt.add_param_group({"params": model[0].parameters(), **bad})
    model.zero_grad()
    opt.add_param_group({"params": model[0].parameters(), "lr": 0.5})
    train(model, opt, 175, 25)
    assert (flat(model[0]) - first).abs().max() > 0.1
    assert accuracy(model) > 0.95


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "schedule",
    [
        lambda opt: lr_scheduler.CosineAnnealingLR(opt, 150),
        lambda opt: lr_scheduler.OneCycleLR(opt, max_lr=1.0, total_steps=150),
        lambda opt: lr_scheduler.LambdaLR(opt, lambda step: min(1, step / 10)),
    ],
)
def test_schedulers_scale_the_steps(schedule):
    model = mlp().double()
    opt = to2.DRSOM(model.parameters(), decay=False)
    scheduler = schedule(opt)
    for step in range(150):
        before, lr = flat(model), opt.param_groups[0]["lr"]
        train(model, opt, 1, step)
        scheduler.step()
        assert (flat(model) - before).norm() == pytest.approx(lr * opt.last_step.length)
    assert accuracy(model) > 0.95


def test_step_hooks_run_once_a_step():
    model, events = mlp(), []
    opt = to2.DRSOM(model.parameters())
    opt.register_step_pre_hook(lambda *_: events.append(flat(model)))
    opt.register_step_post_hook(lambda *_: events.append(flat(model)))
    start = flat(model)
    train(model, opt, 12)
    assert len(events) == 24
    assert_same([events[0], events[-1]], [start, flat(model)])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_like_the_original(clone):
    model = mlp().double()
    opt = to2.DRSOM(model.parameters())
    train(model, opt, 15)
    for each_model, each_opt in (clone((model, opt)), (model, opt)):
        train(each_model, each_opt, 45, 15)
        assert_same(flat(each_model), reference())


def test_torchs_distributed_checkpoint_format():
    model, resumed = mlp().double(), mlp(1).double()
    opt, fresh = to2.DRSOM(model.parameters()), to2.DRSOM(resumed.parameters())
    train(model, opt, 15)
    weights, state = through_file(get_state_dict(model, opt))
    set_state_dict(resumed, fresh, model_state_dict=weights, optim_state_dict=state)
    train(resumed, fresh, 45, 15)
    assert_same(flat(resumed), reference())


@pytest.mark.parametrize("around", ["the forward pass", "the step"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast(around, dtype):
    model = mlp()
    opt = to2.DRSOM(model.parameters(), total_steps=200)
    for step in range(200):
        with torch.autocast("cpu", dtype, enabled=around == "the step"):
            opt.step(torch.autocast("cpu", dtype)(lambda: 1024 * loss_on(model, step)))
    full = mlp()
    train(full, to2.DRSOM(full.parameters(), total_steps=200), 200)
    assert loss_on(model, -1, 1000) < 1.25 * loss_on(full, -1, 1000)


@pytest.mark.parametrize("with_closure", [False, True])
def test_grad_scaler_is_refused_where_a_closure_is_given_or_needed(with_closure):
    model, scaler = mlp(), torch.amp.GradScaler("cpu")
    opt, before = to2.DRSOM(model.parameters(), full_batch=not with_closure), flat(model)
    scaler.scale(loss_on(model, 0)).backward()
    with pytest.raises(ValueError, match="bfloat16"):
        scaler.step(opt, *[lambda: loss_on(model, 0)] * with_closure)
    assert_same(flat(model), before)
    train(model, opt, 1)
    assert opt.last_step.accepted


@pytest.mark.parametrize("lr", [0.0, 1e-4])
def test_a_slow_group_does_not_hold_back_the_others(lr):
    stiff, free = torch.ones(50, requires_grad=True), torch.full((50,), 3.0, requires_grad=True)
    opt = to2.DRSOM([{"params": [stiff], "lr": lr}, {"params": [free]}], total_steps=200)
    for _ in range(200):
        opt.step(lambda: 1e3 * (stiff - 0.999).square().sum() + free.square().sum())
    assert free.abs().max() < 0.05
