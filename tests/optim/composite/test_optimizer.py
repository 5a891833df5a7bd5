"""`SemismoothNewton` as an optimizer: full batch, and S4N."""

import math
from itertools import islice

import pytest
import torch
from torch import nn

import torchopt2 as to2
from experiments.tasks.composite.sparse_data import generate
from tests.helpers import (
    accuracy,
    assert_same,
    check_resume_and_failures,
    flat,
    loss_on,
    mlp,
    noisy_net,
    through_file,
    train,
    with_backward,
)
from torchopt2 import prox

MODES = [
    {"full_batch": True},
    {"variant": "fista"},
    {},
    {"variance_reduction": False, "total_steps": 50},
    {"curvature": "differences"},
]


def logistic(samples=8000, sparse=False):
    loss = to2.LogisticLoss(*generate(samples, 300 if sparse else 20, sparse, 0.8, 0))
    h, x0 = prox.L1(3e-3 if sparse else 0.02), torch.zeros(loss.features.shape[1]).double()
    return loss, h, nn.Parameter(x0.clone()), to2.minimize(loss, x0, regularizer=h, tol=1e-12)


@pytest.mark.parametrize("options", [{"full_batch": True}, {"variant": "fista"}, {}])
@pytest.mark.parametrize("backward", [False, True])
def test_full_batches_reach_the_optimum(options, backward):
    loss, h, w, best = logistic(500)
    with torch.device("meta"):
        opt = to2.SemismoothNewton([w], regularizer=h, **options)
        for _ in range(100 if "variant" in options else 25):
            opt.step(with_backward(opt, lambda: loss(w)) if backward else lambda: loss(w))
    assert (loss(w) + h(w)).item() == pytest.approx(best.fun, abs=1e-10)
    assert (w == 0).equal(best.x == 0)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("options", [{}, {"curvature": "differences"}])
def test_growing_batches_converge_with_exact_zeros(sparse, options):
    loss, h, w, best = logistic(sparse=sparse)
    with torch.device("meta"):
        opt = to2.SemismoothNewton([w], regularizer=h, **options)
        for rows, few, whole in islice(to2.GrowingBatches(len(loss)), 90):
            opt.step(lambda: loss(w, rows), lambda: loss(w, few), whole=whole)
    assert (loss(w) + h(w)).item() == pytest.approx(best.fun, rel=1e-7)
    assert (w == 0).equal(best.x == 0)


def test_growing_batches_need_no_variance_reduction():
    loss, h, w, best = logistic()
    opt = to2.SemismoothNewton([w], regularizer=h, variance_reduction=False)
    for rows, few, whole in islice(to2.GrowingBatches(8000, largest=8000, refresh=None), 35):
        opt.step(lambda: loss(w, rows), lambda: loss(w, few), whole=whole)
    assert (loss(w) + h(w)).item() == pytest.approx(best.fun, rel=1e-9)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_an_ordinary_loop_gets_close_at_any_scale(scale):
    loss, h, w, best = logistic()
    opt = to2.SemismoothNewton([w], regularizer=prox.L1(scale * h.weight))
    for rows in torch.randint(8000, (250, 64)):
        opt.step(lambda: scale * loss(w, rows))
    assert (loss(w) + h(w)).item() < 1.02 * best.fun


@pytest.mark.parametrize("options", [{}, {"variance_reduction": False}])
def test_prunes_the_inputs_that_a_network_does_not_need(options):
    model = mlp()
    first, *rest = model.parameters()
    groups = [{"params": [first], "regularizer": prox.GroupLasso(0.04, dim=1)}, {"params": rest}]
    opt = to2.SemismoothNewton(groups, total_steps=200, **options)
    for step in range(200):
        opt.step(lambda: loss_on(model, step, 128))
    norms = first.norm(dim=0)
    assert accuracy(model) > 0.95 and norms[:3].min() > 100 * norms[3:].max()
    # A single batch's noise exceeds the weight, so zeros are exact only once it is averaged.
    assert options or not norms[3:].any()


def test_the_accepted_gradient_is_reused_and_curvature_has_its_own_batch():
    loss, h, w, _ = logistic(500)
    opt, calls = to2.SemismoothNewton([w], regularizer=h), []

    def called(name):
        calls.append(name)
        return loss(w)

    for _ in range(4):
        calls.clear()
        opt.step(lambda: called("gradient"), lambda: called("hessian"), whole=True)
    assert calls == ["gradient", "hessian"]


def test_a_harmful_step_just_before_a_whole_batch_is_taken_back():
    loss, h, w, _ = logistic(500)
    opt, start = to2.SemismoothNewton([w], regularizer=h), loss(w).item()
    opt.step(lambda: loss(w, torch.arange(400)))
    wall = 0.9 * w.detach().norm()
    opt.step(lambda: loss(w) + 1e3 * (w.norm() - wall).relu(), whole=True)
    assert w.norm() < wall and loss(w) + h(w) < start


@pytest.mark.parametrize("wall", [math.nan, 1e3])
def test_a_step_that_breaks_a_growth_condition_is_taken_back(wall):
    x = nn.Parameter(torch.zeros(1).double())
    opt = to2.SemismoothNewton([x], regularizer=prox.L1(0.1))
    opt.step(lambda: (x - 1).square().sum())
    reached = x.item()
    opt.step(lambda: (x - 1).square().sum() + (wall * x.sum() if x > reached / 2 else 0))
    step = opt.state[x]["s4n"]["step"]
    assert x.item() == pytest.approx(step * 1.9)  # the proximal-gradient step from zero


@pytest.mark.parametrize("options", MODES, ids=str)
def test_resumes_bit_for_bit_and_survives_failures(options):
    def build(seed):
        first, *rest = (model := noisy_net(seed)).parameters()
        if seed:
            return model, to2.SemismoothNewton([{"params": [first]}, {"params": rest}])
        groups = [{"params": [first]}, {"params": rest, "regularizer": None, "lr": 0.5}]
        return model, to2.SemismoothNewton(
            groups, regularizer=prox.L1(torch.full((8,), 1e-2)), **options
        )

    def run(model, opt):
        for step in range(4):
            torch.manual_seed(step)
            batch = 0 if opt.options["full_batch"] else step
            second = [] if opt.options["full_batch"] else [lambda: loss_on(model, 99 + step)]
            opt.step(lambda: loss_on(model, batch), *second)

    model = check_resume_and_failures(build, run)
    assert model[1].num_batches_tracked == 8


@pytest.mark.parametrize("options", MODES[:3], ids=str)
def test_parameters_enter_their_set_and_stay(options):
    x = nn.Parameter(torch.tensor([5.0, -3.0, 1.0]))
    opt, target = to2.SemismoothNewton([x], regularizer=prox.Simplex(), **options), 1 - x.data / 10
    for _ in range(15):
        opt.step(lambda: (x - target).square().sum())
        assert x.min() >= 0 and x.sum().item() == pytest.approx(1)
    assert x.tolist() == pytest.approx([0, 0.7, 0.3], abs=1e-4)


def test_hooks_schedulers_and_edits_between_steps():
    model, steps = mlp(), []
    to2.LBFGS(mlp().parameters())  # torch wraps the `step` of each class that it has seen
    opt = to2.SemismoothNewton(model.parameters(), regularizer=prox.L1(1e-3))
    scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: float(step < 1))
    opt.register_step_post_hook(lambda *_: steps.append(1))
    train(model, opt, 5)
    with torch.no_grad():
        model[2].bias += 100  # changes no probability, and must not be taken for a bad step
    train(model, opt, 1)
    scheduler.step()
    before = flat(model)
    train(model, opt, 1)
    assert len(steps) == 7 and model[2].bias.min() > 50 and flat(model).equal(before)


def test_the_batches_resume():
    batches, other = to2.GrowingBatches(5000, seed=3), to2.GrowingBatches(5000)
    sizes = [5000 if batch.whole else len(batch.rows) for batch in islice(batches, 10)]
    assert sizes == [128, 166, 216, 281, 366, 475, 500, 500, 5000, 500]
    other.load_state_dict(through_file(batches.state_dict()))
    assert_same(next(other), next(batches))


def test_misuse_is_explained():
    class Own(prox.L1):
        pass

    model = mlp()
    with pytest.raises(ValueError, match="NuclearNorm needs a matrix"):
        to2.SemismoothNewton(model.parameters(), regularizer=prox.NuclearNorm())
    with pytest.raises(TypeError, match=r"such as to2\.prox\.L1"):
        to2.SemismoothNewton([{"params": model.parameters(), "regularizer": 1e-3}])
    with pytest.raises(ValueError, match="need full_batch=False"):
        to2.SemismoothNewton(model.parameters(), full_batch=True, total_steps=5)
    opt = to2.SemismoothNewton(model.parameters(), regularizer=(own := Own()), full_batch=True)
    with pytest.raises(ValueError, match="hessian_closure needs"):
        opt.step(lambda: loss_on(model, 0), lambda: loss_on(model, 1))
    with pytest.raises(ValueError, match="needs a closure"):
        opt.step()
    opt.load_state_dict(saved := through_file(opt.state_dict()))
    assert opt.param_groups[0]["regularizer"] is own
    with pytest.raises(ValueError, match="regularizer Own, which it cannot hold"):
        to2.SemismoothNewton(model.parameters()).load_state_dict(saved)
