"""The ordinary loop: `loss.backward(); opt.step()`."""

import copy
import math
import warnings

import geoopt
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

import torchopt2 as to2
from tests.helpers import (
    accuracy,
    assert_same,
    batch,
    flat,
    loss_on,
    mlp,
    snapshot,
    through_file,
    train,
)
from torchopt2.optim.stochastic import plan
from torchopt2.optim.stochastic.rates import History


def loop(model, opt, steps, start=0, loss=loss_on):
    for step in range(start, start + steps):
        opt.zero_grad()
        loss(model, step).backward()
        assert opt.step() is None
    return model


def trained(model, steps=100, loss=loss_on, **options):
    return loop(model, to2.DRSOM(model.parameters(), total_steps=steps, **options), steps, 0, loss)


def on_a_sphere(seed=0):
    model, sphere = mlp(seed), geoopt.Sphere()
    model[0].weight = geoopt.ManifoldParameter(sphere.projx(model[0].weight), sphere)
    return model


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("total_steps", [200, None])
def test_it_trains(device, dtype, total_steps):
    model = mlp().to(device, dtype)
    loop(model, to2.DRSOM(model.parameters(), total_steps=total_steps), 200)
    assert accuracy(model) > 0.95


@pytest.mark.parametrize("momentum", [None, 0.9])
def test_the_step_is_nesterovs_in_adams_metric_at_the_reported_rates(momentum):
    model = mlp().double()
    options = {"weight_decay": 0.1, "metric": "diagonal", "initial_rate": 1e-3}
    opt = to2.DRSOM(model.parameters(), 0.5, total_steps=30, momentum=momentum, **options)
    x, d, v = flat(model), 0.0, 0.0
    for step in range(30):
        beta = momentum or 1 - 1 / (1 + 0.7 * (step + 1) ** 0.5)
        rates = [torch.full_like(p, opt.rates.get(p, 1e-3)) for p in model.parameters()]
        rate = torch.cat([own.flatten() for own in rates])
        loop(model, opt, 1, step)
        g, info = torch.cat([p.grad.flatten() for p in model.parameters()]), opt.last_step
        v = 0.99 * v + 0.01 * g * g
        u = -g / (v / (1 - 0.99 ** (step + 1))).sqrt()
        d = beta * d + (1 - beta) * rate * u
        factor, move = 0.5 * info.multiplier, beta * d + (1 - beta) * rate * u
        x = x * (1 - factor * rate * 0.1) + factor * move
        torch.testing.assert_close(flat(model), x, atol=1e-5, rtol=0)
        assert info.length == pytest.approx(float(move.norm()), rel=1e-3)
        assert info.rate == rate.max()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-30, 30))
def test_the_scale_of_the_loss_changes_nothing(power):
    scaled = trained(mlp().double(), 40, lambda model, step: 2.0**power * loss_on(model, step))
    torch.testing.assert_close(flat(scaled), flat(trained(mlp().double(), 40)), atol=1e-12, rtol=0)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e4])
def test_a_fit_from_zero_in_any_unit(unit):
    model, truth = nn.Linear(8, 1), unit * torch.linspace(-3, 30, 9)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)

    def loss(model, step):
        x = batch(step)[0]
        return mse_loss(model(x)[:, 0], x @ truth[:8] + truth[8])

    torch.testing.assert_close(flat(trained(model, 800, loss)), truth, atol=1e-2 * unit, rtol=0)


def test_pure_noise_does_not_raise_the_rate_without_bound():
    model = mlp()
    trained(model, 600, lambda m, step: cross_entropy(m(batch(step, 8)[0]), batch(-step - 1, 8)[1]))
    assert cross_entropy(model(batch(-1, 2000)[0]), batch(-2, 2000)[1]) < 1.05 * math.log(3)


def test_a_deep_model_with_a_large_table_keeps_its_rate_below_the_bound_for_depth():
    """Several times that rate makes a post-norm language model collapse."""
    torch.manual_seed(0)
    layers = [nn.TransformerEncoderLayer(32, 2, 32, 0.0, batch_first=True) for _ in range(6)]
    model = nn.Sequential(nn.Embedding(5000, 32), *layers, nn.Linear(32, 30))

    def loss(model, _):
        tokens = torch.randint(30, (16, 4))
        return cross_entropy(model(tokens).flatten(0, 1), tokens.flatten())

    loop(model, opt := to2.DRSOM(model.parameters(), total_steps=60), 60, loss=loss)
    sizes = [p.square().mean().sqrt().item() for p in model.parameters() if p.dim() > 1]
    bound = 1.5 * max(sizes[1:]) / len(sizes)
    assert bound / 2 < opt.last_step.rate < bound


@pytest.mark.parametrize("normalized", [False, True])
def test_batchnorm_is_seen_in_the_gradients(normalized):
    torch.manual_seed(0)
    middle = nn.BatchNorm1d(16) if normalized else nn.Identity()
    model = nn.Sequential(nn.Linear(8, 16), middle, nn.ReLU(), nn.Linear(16, 3))
    loop(model, opt := to2.DRSOM(model.parameters()), 1)
    assert History(*opt.state[model[0].weight]["slopes"]).normalized == normalized


@pytest.mark.parametrize(("kind", "build"), [(to2.DRSOM, mlp), (to2.RiemannianDRSOM, on_a_sphere)])
@pytest.mark.parametrize("stop", [0, 1, 23])
def test_resuming_is_exact_and_a_bad_gradient_changes_nothing(kind, build, stop):
    model = build()
    loop(model, opt := kind(model.parameters(), total_steps=150), stop)
    before = snapshot(model, opt)
    for bad in (math.nan, math.inf):
        loop(model, opt, 1, loss=lambda m, step: loss_on(m, step) + bad * m[2].bias[0])
        assert not opt.last_step.accepted
        assert_same(snapshot(model, opt), before)

    resumed = build(1)
    resumed.load_state_dict(through_file(model.state_dict()))
    (fresh := kind(resumed.parameters())).load_state_dict(through_file(opt.state_dict()))
    for pair in [copy.deepcopy((model, opt)), (resumed, fresh), (model, opt)]:
        loop(*pair, 150 - stop, stop)
    assert_same(snapshot(resumed, fresh), snapshot(model, opt))
    assert accuracy(model) > 0.93
    if kind is to2.RiemannianDRSOM:
        torch.testing.assert_close(model[0].weight.norm(dim=1).detach(), torch.ones(16))


def test_loading_an_earlier_state_into_the_same_optimizer():
    model = mlp()
    loop(model, opt := to2.DRSOM(model.parameters()), 10)
    saved = through_file([model.state_dict(), opt.state_dict()])
    expected = flat(loop(model, opt, 20, 10))
    model.load_state_dict(saved[0]), opt.load_state_dict(saved[1])
    assert_same(flat(loop(model, opt, 20, 10)), expected)


def test_riemannian_drsom_finds_the_principal_subspace():
    torch.manual_seed(0)
    scales, stiefel = torch.linspace(1, 2, 10), geoopt.EuclideanStiefel()
    basis = geoopt.ManifoldParameter(stiefel.random(10, 2))
    opt = to2.RiemannianDRSOM([basis], total_steps=400)
    loop(basis, opt, 400, loss=lambda b, _: -((torch.randn(64, 10) * scales) @ b).square().mean())
    torch.testing.assert_close((basis.T @ basis).detach(), torch.eye(2), atol=1e-5, rtol=0)
    assert basis[-2:].square().sum() > 1.9


def test_the_state_is_two_copies_and_the_gradients_are_left_alone():
    model = mlp()
    loop(model, opt := to2.DRSOM(model.parameters(), metric="diagonal"), 5)
    gradients = [p.grad.clone() for p in model.parameters()]
    opt.step()
    assert_same([p.grad for p in model.parameters()], gradients)
    tensors = [t for state in opt.state.values() for t in state.values() if torch.is_tensor(t)]
    storages = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}
    assert sum(storages.values()) == 2 * flat(model).nbytes + 4 * 11 * 4  # and 11 numbers each


@pytest.mark.parametrize("entries", [2, 40, 100])
def test_the_size_of_the_buckets_changes_nothing(monkeypatch, entries):
    def run():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv2d(2, 6, 2), nn.Tanh(), nn.Flatten(), nn.Linear(6, 3)).double()

        def loss(model, step):
            x, y = batch(step, dtype=torch.float64)
            return cross_entropy(model(x.view(-1, 2, 2, 2)), y)

        return flat(trained(model.to(memory_format=torch.channels_last), 30, loss))

    expected = run()
    monkeypatch.setattr(plan, "_CPU_ENTRIES", entries)
    torch.testing.assert_close(run(), expected, atol=1e-10, rtol=0)


def test_sparse_complex_frozen_empty_and_now_and_then_used_parameters():
    torch.manual_seed(0)
    table, z = nn.Embedding(20, 2, sparse=True), torch.zeros(2, dtype=torch.cfloat).requires_grad_()
    rare, empty = torch.zeros((), requires_grad=True), torch.zeros(0, 3, requires_grad=True)
    frozen, unused = torch.ones(2), torch.ones(2, requires_grad=True)
    opt = to2.DRSOM([table.weight, z, rare, empty, frozen, unused], total_steps=400)

    def loss(_, step):
        total = (table(torch.randint(20, (8,))) - 1).square().mean() + (z - 1j).abs().square().sum()
        return total + empty.sum() + ((rare - 1) ** 2 if step % 3 == 1 else 0)

    loop(None, opt, 400, loss=loss)
    found = torch.cat([table.weight.flatten(), z.imag, z.real + 1, rare[None], frozen, unused])
    torch.testing.assert_close(found.detach(), torch.ones(len(found)), atol=0.05, rtol=0)


def test_mixed_dtypes_and_a_tied_parameter():
    dtypes = (torch.float64, torch.float32, torch.float16)
    params = [torch.zeros(3, dtype=dtype, requires_grad=True) for dtype in dtypes]
    with pytest.warns(UserWarning, match="duplicate"):
        opt = to2.DRSOM([*params, params[0]], total_steps=300)
    loop(None, opt, 300, loss=lambda *_: sum((p.float() - 1).square().sum() for p in params))
    assert all((p - 1).abs().max() < 0.01 for p in params)


def test_a_group_moves_by_its_own_lr():
    twins = [torch.ones(3, requires_grad=True) for _ in range(3)]
    opt = to2.DRSOM([{"params": [p], "lr": lr} for p, lr in zip(twins, (1, 0.25, 0), strict=True)])
    loop(None, opt, 20, loss=lambda *_: sum(p.sum() for p in twins))
    moves = [1 - p[0].item() for p in twins]
    assert moves[0] > 0 and moves[1:] == pytest.approx([moves[0] / 4, 0], rel=1e-3)


def test_steps_with_and_without_a_closure_may_follow_each_other():
    model = mlp()
    opt = to2.DRSOM(model.parameters(), total_steps=200)
    for start in range(0, 200, 40):
        loop(model, opt, 20, start)
        assert opt.last_step.curvature is None
        train(model, opt, 1, start + 20)
        assert opt.last_step.curvature is not None
        train(model, opt, 19, start + 21)
    assert accuracy(model) > 0.95


def test_no_gradient_is_no_step_and_a_zero_gradient_does_no_harm():
    model = mlp()
    opt, before = to2.DRSOM(model.parameters(), total_steps=150), flat(model)
    with pytest.raises(ValueError, match=r"call loss\.backward\(\) before"):
        opt.step()
    loop(model, opt, 2, loss=lambda model, step: 0 * loss_on(model, step))
    opt.zero_grad()
    opt.step()
    assert not opt.last_step.accepted
    assert_same(flat(model), before)
    assert accuracy(loop(model, opt, 148)) > 0.95


def test_accumulation_and_clipping():
    def run(parts):
        model = mlp().double()
        opt = to2.DRSOM(model.parameters(), total_steps=150)
        for step in range(150):
            x, y = batch(step, dtype=torch.float64)
            for pair in zip(x.chunk(parts), y.chunk(parts), strict=True):
                (cross_entropy(model(pair[0]), pair[1]) / parts).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            opt.step()
            model.zero_grad(set_to_none=parts == 1)
        return model

    torch.testing.assert_close(flat(model := run(4)), flat(run(1)), atol=1e-8, rtol=0)
    assert accuracy(model) > 0.95


@pytest.mark.parametrize("clip", [False, True])
def test_grad_scaler_with_float16_and_skipped_steps(clip):
    model, scaler = mlp(), torch.amp.GradScaler("cpu", init_scale=2.0**24, growth_interval=10)
    opt, skipped = to2.DRSOM(model.parameters(), total_steps=200), []
    for step in range(200):
        opt.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = loss_on(model, step)
        scaler.scale(loss).backward()
        if clip:
            scaler.unscale_(opt)
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        before, scale = snapshot(model, opt), scaler.get_scale()
        scaler.step(opt)
        scaler.update()
        if scaler.get_scale() < scale:
            skipped.append(step)
            assert_same(snapshot(model, opt), before)
    assert len(skipped) > 10 and opt.param_groups[0]["step"] == 200 - len(skipped)
    full, taken = mlp(), [step for step in range(200) if step not in skipped]
    reference = to2.DRSOM(full.parameters(), total_steps=200)
    loop(full, reference, len(taken), loss=lambda model, i: loss_on(model, taken[i]))
    assert loss_on(model, -1, 1000).item() == pytest.approx(
        loss_on(full, -1, 1000).item(), rel=0.05
    )


def test_a_compiled_model_and_a_compiled_step():
    model = mlp()
    opt = to2.DRSOM(model.parameters(), total_steps=20)
    compiled = torch.compile(model, backend="aot_eager")

    @torch.compile(backend="aot_eager")
    def step():
        opt.step()
        opt.zero_grad()

    for index in range(20):
        loss_on(compiled, index).backward()
        step()
    torch.testing.assert_close(flat(model), flat(trained(mlp(), 20)))


@pytest.mark.parametrize("run", [loop, train])
def test_adams_learning_rate_gets_one_warning(run):
    model = mlp()
    with pytest.warns(UserWarning, match=r"lr=0\.001 .* Leave lr out") as caught:
        run(model, to2.DRSOM(model.parameters(), lr=1e-3), 5)
    assert len(caught) == 1


def test_a_warmup_or_one_slow_group_gets_none():
    model = mlp()
    groups = [{"params": model[0].parameters(), "lr": 1e-3}, {"params": model[2].parameters()}]
    opt = to2.DRSOM(groups)
    torch.optim.lr_scheduler.LinearLR(opt, start_factor=1e-3)
    with warnings.catch_warnings(action="error"):
        loop(model, opt, 2)
    assert opt.last_step.accepted
