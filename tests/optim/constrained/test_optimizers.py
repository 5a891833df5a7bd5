"""PenaltySQP and AugmentedLagrangian on a model's parameters."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from tests.constrained import HS71, HS71_OPTIMUM, METHODS, each_method, planted
from tests.helpers import (
    accuracy,
    assert_same,
    batch,
    mlp,
    noisy_net,
    snapshot,
    through_file,
)
from tests.smooth import double

CLASSES = {"sqp": to2.PenaltySQP, "pdal": to2.AugmentedLagrangian}
KINDS = {**METHODS, "minibatch": ("sqp", {"full_batch": False})}
each_kind = pytest.mark.parametrize(("method", "options"), list(KINDS.values()), ids=list(KINDS))
both_classes = pytest.mark.parametrize("kind", CLASSES.values())


def stated(problem, x):
    return to2.Constrained(*(problem[key](x) for key in ("fun", "ineq", "eq")))


def limited(model, step=0, size=32):
    p = next(model.parameters())
    x, y = batch(step, size, p.dtype, p.device)
    logits = model(x)
    return to2.Constrained(cross_entropy(logits, y), logits.square().mean() - 1, logits.mean(0))


@each_method
@pytest.mark.parametrize("backward", [False, True])
def test_steps_are_the_iterates_of_minimize(method, options, backward):
    (problem, best, y, _), expected = planted(3), []
    to2.minimize(**problem, method=method, callback=expected.append, **options)
    x = nn.Parameter(problem["x0"].clone())

    def closure():
        opt.zero_grad()
        result = stated(problem, x)
        if backward:
            result.loss.backward()
        return result

    with torch.device("meta"):
        opt = CLASSES[method]([x], **options)
        for iterate in expected:
            before = problem["fun"](x).item()
            assert opt.step(closure).loss.item() == before and opt.status is None
            torch.testing.assert_close(x.detach(), iterate.x, atol=1e-7, rtol=0)
        opt.step(closure)
    assert opt.status is to2.Status.converged and max(opt.optimality, opt.violation) <= 1e-6
    torch.testing.assert_close([x.detach(), opt.multipliers.ineq], [best, y], atol=1e-4, rtol=0)


@each_kind
def test_resumes_bit_for_bit_and_survives_failures(method, options):
    def run(model, opt, steps):
        for _ in range(steps):
            torch.manual_seed(0)
            opt.step(lambda: limited(model))

    model = noisy_net()
    opt = CLASSES[method](model.parameters(), **options)
    run(model, opt, 3)
    saved, before = through_file([model.state_dict(), opt.state_dict()]), snapshot(model, opt)
    calls, fatal = [], 3 if opt.options.get("full_batch", True) else 1

    def interrupted():
        calls.append(1)
        if len(calls) == fatal:
            raise KeyboardInterrupt
        return limited(model)

    with pytest.raises(KeyboardInterrupt):
        opt.step(interrupted)
    opt.step(lambda: limited(model)._replace(loss=limited(model).loss * math.nan))
    if opt.options.get("full_batch", True):  # a minibatch step leaves such a constraint out
        opt.step(lambda: limited(model)._replace(ineq=limited(model).ineq + math.nan))
    assert_same(snapshot(model, opt), before)
    model.load_state_dict(saved[0])

    resumed = noisy_net(1)
    fresh = CLASSES[method](resumed.parameters())
    resumed.load_state_dict(saved[0])
    fresh.load_state_dict(saved[1])
    for pair in [(model, opt), (resumed, fresh), copy.deepcopy((model, opt))]:
        run(*pair, 3)
        assert_same([part.state_dict() for part in pair], [model.state_dict(), opt.state_dict()])
    assert model[1].num_batches_tracked == 6
    assert not torch.equal(model[0].weight, saved[0]["0.weight"])


@both_classes
def test_trains_a_float32_network_within_its_constraints(kind, device):
    model = mlp().to(device)
    opt = kind(model.parameters())
    for _ in range(60):
        opt.step(lambda: limited(model, 0, 256))
    _, ineq, eq = limited(model, 0, 256)
    assert ineq < 1e-2 and eq.abs().max() < 1e-2 and accuracy(model) > 0.85
    assert opt.multipliers.ineq > 0 and opt.multipliers.eq.shape == (3,)


@both_classes
def test_bounds_for_each_parameter_with_frozen_and_unused_ones(kind):
    first, rest = (nn.Parameter(part.clone()) for part in HS71["x0"].split([1, 3]))
    frozen, unused = nn.Parameter(double(9), requires_grad=False), nn.Parameter(double(9))
    opt = kind([frozen, first, unused, rest], bounds=([None, 1, None, double(1, 1, 1)], 5))
    for _ in range(40):
        loss = opt.step(lambda: stated(HS71, torch.cat([first, rest]))).loss
    assert opt.status is to2.Status.converged
    assert loss.item() == pytest.approx(HS71_OPTIMUM, abs=1e-5)
    assert (first.item(), frozen.item(), unused.item()) == pytest.approx((1, 9, 9))


@both_classes
def test_goes_on_when_the_problem_changes_after_the_end(kind):
    x = nn.Parameter(double(3, 1))
    opt = kind([x])
    for radius in (1, 2):
        for _ in range(30):
            opt.step(lambda: to2.Constrained(x.sum(), eq=x @ x - 2 * radius**2))
        assert opt.status is to2.Status.converged
        assert x.tolist() == pytest.approx([-radius, -radius], abs=1e-5)


@both_classes
def test_reports_infeasible_and_restores_an_earlier_iterate(kind):
    x = nn.Parameter(double(3, 1))
    opt = kind([x])
    with pytest.raises(ValueError, match="no iterate"):
        opt.restore()
    for _ in range(200):
        opt.step(lambda: to2.Constrained(x.sum(), ineq=x @ x + 1))
    assert opt.status is to2.Status.infeasible
    x.data += 5
    opt.restore("most_feasible")
    assert x.norm() < 1e-2


@both_classes
def test_a_closure_with_fused_attention(kind):
    layer = nn.TransformerEncoderLayer(4, 2, 4, dropout=0, batch_first=True).double()
    x, opt = torch.randn(3, 5, 4).double(), kind(layer.parameters())
    for _ in range(25):
        last = opt.step(lambda: to2.Constrained(layer(x).square().mean(), eq=layer(x).mean() - 1))
    assert last.loss.item() == pytest.approx(1, abs=1e-2)  # the mean square is at least mean²


def test_misuse_is_explained():
    model = mlp()
    with pytest.raises(TypeError, match=r"must return to2\.Constrained"):
        to2.PenaltySQP(model.parameters()).step(lambda: tuple(limited(model)))
    with pytest.raises(TypeError, match="needs a closure"):
        to2.AugmentedLagrangian(model.parameters()).step()
    with pytest.raises(ValueError, match="need full_batch=False"):
        to2.PenaltySQP(model.parameters(), total_steps=5)
    with pytest.raises(ValueError, match="history cannot be honoured"):
        to2.PenaltySQP(model.parameters(), full_batch=False, history=5)
    with pytest.raises(ValueError, match="1 entries for 4 parameters"):
        to2.PenaltySQP(model.parameters(), bounds=([0], None))
