"""`SemismoothNewton` after a plain `backward()`, and when a closure makes it S4N."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchopt2 as to2
from tests.helpers import accuracy, assert_same, flat, loss_on, mlp, through_file
from tests.optim.composite.test_optimizer import logistic
from torchopt2 import prox


def step(opt, loss):
    opt.zero_grad()
    loss.backward()
    opt.step()


def run(model, opt, steps, size=32):
    for number in steps:
        step(opt, loss_on(model, number, size))


def pruning(model, regularizer, **options):
    first, *rest = model.parameters()
    groups = [{"params": [first], "regularizer": regularizer}, {"params": rest}]
    return to2.SemismoothNewton(groups, **options)


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1.0, 1e6]))
def test_zeros_are_exact_and_stay_under_noise_larger_than_the_weight(seed, scale):
    torch.manual_seed(seed)
    centre, x = torch.zeros(40), nn.Parameter(torch.ones(40))
    centre[:4] = torch.tensor([2.0, -2.0, 1.5, -1.5])
    opt = to2.SemismoothNewton([x], regularizer=prox.L1(0.5 * scale), total_steps=600)
    for number in range(600):
        step(opt, scale * (x - centre - torch.randn(40)).square().sum() / 2)
        assert number < 500 or not x[4:].any()
    assert x[:4].tolist() == pytest.approx([1.5, -1.5, 1.0, -1.0], abs=0.35)


def test_it_finds_the_support_of_a_logistic_regression():
    loss, h, w, best = logistic()
    opt = to2.SemismoothNewton([w], regularizer=h, total_steps=800)
    for rows in torch.randint(8000, (800, 64)):
        step(opt, loss(w, rows))
    assert (loss(w) + h(w)).item() < 1.005 * best.fun
    assert ((w == 0) != (best.x == 0)).sum() <= 2 < (best.x == 0).sum()


@pytest.mark.parametrize("metric", ["auto", "diagonal", "kronecker"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_prunes_whole_groups_in_any_metric(metric, dtype):
    model = mlp().to(dtype)
    opt = pruning(model, prox.GroupLasso(0.04, dim=1), total_steps=400, metric=metric)
    run(model, opt, range(400))
    assert model[0].weight.any(0).tolist() == [True] * 3 + [False] * 5 and accuracy(model) > 0.94


def test_without_a_regularizer_it_is_drsom():
    models, options = (mlp(), mlp()), {"total_steps": 20, "weight_decay": 0.1}
    for model, kind in zip(models, (to2.DRSOM, to2.SemismoothNewton), strict=True):
        run(model, kind(model.parameters(), **options), range(20))
    assert_same(*map(flat, models))


def test_a_grad_scaler_changes_nothing_and_its_overflow_is_skipped():
    plain, scaled = mlp(), mlp()
    run(plain, pruning(plain, prox.L1(0.02), total_steps=30), range(30))
    opt, scaler = pruning(scaled, prox.L1(0.02), total_steps=30), torch.amp.GradScaler("cpu")
    for number in (*range(10), None, *range(10, 30)):
        opt.zero_grad()
        scaler.scale(loss_on(scaled, number or 0) * (1e38 if number is None else 1)).backward()
        scaler.step(opt)
        scaler.update()
    assert_same(flat(scaled), flat(plain))
    assert not plain[0].weight.all()


def test_a_regularized_table_takes_sparse_gradients_as_dense_ones():
    tables = [
        nn.Embedding.from_pretrained(torch.ones(50, 2), False, sparse=s) for s in (True, False)
    ]
    for table in tables:
        opt = to2.SemismoothNewton(table.parameters(), regularizer=prox.L1(0.01), total_steps=300)
        for number in range(300):
            step(opt, (table(torch.arange(3) + number % 3) - 1).square().sum())
    torch.testing.assert_close(*map(flat, tables), atol=1e-3, rtol=0)
    assert tables[0].weight.any(1).tolist() == [True] * 5 + [False] * 45


def test_it_resumes_to_the_bit():
    model, other = mlp(), mlp(1)
    opt, resumed = pruning(model, prox.L1(0.02), total_steps=40), pruning(other, None)
    run(model, opt, range(20))
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_file(opt.state_dict()))
    for pair in ((model, opt), (other, resumed)):
        run(*pair, range(20, 40))
    assert_same([flat(other), resumed.state_dict()], [flat(model), opt.state_dict()])


def test_a_regularizer_that_is_taken_away_lets_the_zeros_go():
    model = mlp()
    opt = pruning(model, prox.L1(1.0))
    run(model, opt, range(150))
    assert not model[0].weight.any()
    opt.param_groups[0]["regularizer"].weight = 1e-4
    run(model, opt, range(150, 400))
    assert accuracy(model) > 0.9


@pytest.mark.parametrize(
    ("network", "noisy", "options", "is_newton"),
    [
        (True, True, {}, False),
        (True, False, {}, True),
        (False, True, {}, True),
        (True, True, {"newton": "always"}, True),
        (False, True, {"weight_decay": 0.1}, False),
    ],
)
def test_a_closure_gets_newton_steps_where_they_pay(network, noisy, options, is_newton):
    model, calls = mlp() if network else nn.Linear(8, 3), []
    opt = to2.SemismoothNewton(model.parameters(), regularizer=prox.L1(1e-3), **options)
    for number in range(40):
        opt.step(lambda: calls.append(number) or loss_on(model, number * noisy))
    assert len(calls) > 70 if is_newton else len(calls) <= 44  # a replay, and three probes


def test_newton_steps_refuse_what_they_cannot_honour():
    model = mlp()
    with pytest.raises(ValueError, match="cannot take weight_decay"):
        to2.SemismoothNewton(model.parameters(), newton="always", weight_decay=0.1)
    with pytest.raises(ValueError, match="cannot take maximize"):
        opt = to2.SemismoothNewton(model.parameters(), maximize=True)
        opt.step(lambda: loss_on(model, 0), whole=True)
