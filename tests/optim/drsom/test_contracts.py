"""The contracts that every optimizer keeps, for each way of running DRSOM."""

import math
import random
import signal
import sys

import numpy as np
import pytest
import torch
from torch import nn

import torchopt2 as to2
from tests.helpers import (
    accuracy,
    assert_same,
    flat,
    loss_on,
    mlp,
    noisy_net,
    snapshot,
    through_file,
    train,
    with_backward,
)

OPTIONS = {
    "default": {},
    "exact": {"curvature": "exact", "weight_decay": 0.01},
    "differences": {"curvature": "differences", "total_steps": 200},
    "plain": {"variant": "plain"},
    "regularized": {"variant": "plain", "trust_region": "regularized", "curvature": "differences"},
}


@pytest.fixture(params=OPTIONS)
def make(request):
    return lambda model: to2.DRSOM(model.parameters(), **OPTIONS[request.param])


def started(make, steps, build=noisy_net):
    model = build()
    opt = make(model)
    train(model, opt, steps)
    return model, opt


# Before the first step, a measured step, and an ordinary one.
at_each_kind_of_step = pytest.mark.parametrize("steps", [0, 19, 22])


def test_the_report_of_a_step_is_true(make):
    model, opt = started(make, 0, lambda: mlp().double())
    opt.param_groups[0]["weight_decay"] = 0.0
    for step in range(25):
        before, expected = flat(model), loss_on(model, step).item()
        assert opt.step(lambda: loss_on(model, step)).item() == expected
        info = opt.last_step
        assert info.accepted and info.radius > 0 and math.isfinite(info.ratio)
        assert (flat(model) - before).norm() == pytest.approx(info.multiplier * info.length)


@pytest.mark.parametrize("kind", ["backward", "backward, zeros kept", "zero_grad only", "float"])
def test_closure_kinds_take_the_same_steps(make, kind):
    expected, _ = started(make, 25)
    model, opt = started(make, 0)
    for step in range(25):
        usual = with_backward(opt, lambda: loss_on(model, step), set_to_none=kind == "backward")
        if kind == "zero_grad only":
            opt.step(lambda: opt.zero_grad(set_to_none=False) or loss_on(model, step))
        elif kind == "float":
            assert isinstance(opt.step(lambda: usual().item()), float)
        else:
            opt.step(usual)
    assert_same(model.state_dict(), expected.state_dict())


@at_each_kind_of_step
def test_extra_evaluations_replay_the_random_draws(make, steps):
    model, opt = started(make, steps)
    generator = torch.Generator()

    def draw():
        own = torch.rand(1, generator=generator).item()
        return torch.rand(1).item(), own, random.random(), np.random.rand()  # noqa: NPY002

    def reseed():
        for seed in (torch.manual_seed, generator.manual_seed, random.seed, np.random.seed):
            seed(1)

    reseed()
    first, _, second = draw(), nn.functional.dropout(torch.ones(32, 16), 0.1), draw()
    seen = []
    reseed()
    opt.step(lambda: seen.append(draw()) or loss_on(model, steps))
    assert set(seen) == {first}
    assert draw() == second


class Counting(nn.Module):
    """Assigns a new buffer at each call, and its output depends on it."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))
        self.register_buffer("constant", torch.ones(1).expand(8), persistent=False)

    def forward(self, x):
        self.calls = self.calls + 1
        return x * self.constant + 0.01 * self.calls


@at_each_kind_of_step
def test_buffers_and_gradients_are_those_of_one_pass(make, steps):
    def build():
        spectral = nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8))
        return nn.Sequential(Counting(), spectral, nn.BatchNorm1d(8, affine=False), noisy_net())

    model, opt = started(make, steps, build)
    twin = build()
    twin.load_state_dict(model.state_dict())
    torch.manual_seed(1)
    loss_on(twin, steps).backward()
    torch.manual_seed(1)
    train(model, opt, 1, steps)
    assert_same(dict(model.named_buffers()), dict(twin.named_buffers()))
    assert_same([p.grad for p in model.parameters()], [p.grad for p in twin.parameters()])


@at_each_kind_of_step
@pytest.mark.parametrize("fault", ["nan", "inf", "infinite loss alone", "nan gradient alone"])
def test_a_non_finite_batch_changes_nothing(make, steps, fault):
    model, opt = started(make, steps)
    before, bias = snapshot(model, opt), model[0].bias
    spoil = {
        "nan": lambda loss: loss * math.nan,
        "inf": lambda loss: loss * math.inf,
        "infinite loss alone": lambda loss: loss + math.inf,
        "nan gradient alone": lambda loss: loss + (0 * bias).sqrt().sum(),
    }[fault]
    opt.step(lambda: spoil(loss_on(model, steps)))
    assert not opt.last_step.accepted
    assert_same(snapshot(model, opt), before)
    train(model, opt, 1, steps)
    assert opt.last_step.accepted


@at_each_kind_of_step
@pytest.mark.parametrize("error", [RuntimeError, TypeError, ValueError, KeyboardInterrupt])
def test_an_exception_in_any_evaluation_changes_nothing(make, steps, error):
    for failing in range(1, 40):
        model, opt = started(make, steps, mlp)
        before, calls = snapshot(model, opt), []

        def closure():
            calls.append(loss_on(model, steps))
            if len(calls) == failing:
                raise error("from the closure")
            return calls[-1]

        try:
            opt.step(closure)
        except error:
            assert_same(snapshot(model, opt), before)
        else:
            break
    assert 1 < failing == len(calls) + 1


@pytest.mark.parametrize("steps", [19, 22])
def test_ctrl_c_at_any_line_leaves_a_whole_step_or_none(steps):
    model, opt = started(lambda m: to2.DRSOM(m.parameters(), weight_decay=0.1), steps, mlp)
    weights, before = through_file(model.state_dict()), snapshot(model, opt)

    def step_until(line):
        model.load_state_dict(weights)
        opt.load_state_dict(before["state"])
        count = 0

        def trace(frame, event, _):
            nonlocal count
            if not frame.f_globals["__name__"].startswith("torchopt2"):
                return None
            count += event == "line"
            if count == line and event == "line":
                signal.raise_signal(signal.SIGINT)
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            train(model, opt, 1, steps)
        finally:
            sys.settrace(previous)
        return count

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        lines = step_until(-1)
        after = snapshot(model, opt)
        for line in range(1, lines, 1 + lines // 400):
            with pytest.raises(KeyboardInterrupt):
                step_until(line)
            whole = opt.param_groups[0]["step"] > steps
            assert_same(snapshot(model, opt), after if whole else before)
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)


def test_a_non_finite_trial_point_means_a_shorter_step(make):
    # The first trials reach far outside the domain x > 0.
    model = nn.ParameterList([torch.tensor([2e-4, 5e-4], dtype=torch.float64)])
    opt, x = make(model), model[0]
    for _ in range(200):
        assert opt.step(lambda: (1e4 * x - x.log()).sum()).isfinite()
    assert x.tolist() == pytest.approx([1e-4, 1e-4], rel=0.1)


def test_an_untried_step_that_left_the_domain_is_taken_back():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    opt, wall = to2.DRSOM([x]), math.inf

    def closure():
        return (x - 50).square().sum() + (0 if x < wall else math.nan)

    for _ in range(22):
        inside = x.item()
        opt.step(closure)
    wall = inside + 0.3 * (x.item() - inside)
    assert opt.step(closure).isnan()
    for _ in range(10):
        assert inside < x < wall
        assert opt.step(closure).isfinite()


@pytest.mark.parametrize("steps", [0, 5, 19, 22])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_resumed_run_equals_the_unbroken_one(make, steps, dtype):
    model, opt = started(make, steps, lambda: noisy_net().to(dtype))
    saved = through_file([model.state_dict(), opt.state_dict(), torch.get_rng_state()])
    untouched = through_file(saved)
    train(model, opt, 15, steps)

    resumed = noisy_net(seed=1).to(dtype)
    fresh = to2.DRSOM(resumed.parameters())
    resumed.load_state_dict(saved[0])
    fresh.load_state_dict(saved[1])
    torch.set_rng_state(saved[2])
    train(resumed, fresh, 15, steps)
    assert_same([resumed.state_dict(), fresh.state_dict()], [model.state_dict(), opt.state_dict()])
    assert_same(saved, untouched)


def test_a_state_that_does_not_fit_is_refused(make):
    model, opt = started(make, 3, mlp)
    before, newer = snapshot(model, opt), through_file(opt.state_dict())
    assert newer["param_groups"][0]["format_version"] == 3
    newer["param_groups"][0]["format_version"] = 4
    wider = started(make, 1, lambda: nn.Sequential(nn.Linear(8, 5), nn.Linear(5, 3)))[1]
    for state, message in [
        (newer, "format version 4"),
        (torch.optim.Adam(model.parameters()).state_dict(), "not saved by DRSOM"),
        (wider.state_dict(), "another model"),
        (make(noisy_net()).state_dict(), "groups of"),
    ]:
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(state)
        assert_same(snapshot(model, opt), before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_device_and_dtype_follow_the_data(make, device, dtype):
    model = noisy_net().to(device, dtype)
    with torch.device("meta"):
        opt = make(model)
        train(model, opt, 100)
        opt.load_state_dict(opt.state_dict())
    tensors = [t for s in opt.state.values() for t in s.values() if torch.is_tensor(t)]
    assert {(t.device.type, t.dtype) for t in tensors} == {(device, dtype)}
    assert sum(t.numel() for t in tensors) <= 2 * len(flat(model)) + 2 * (8**2 + 16**2) + 11 * 6
    assert accuracy(model) > 0.85


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"lr": -1.0}, ValueError),
        ({"lr": math.nan}, ValueError),
        ({"lr": "1"}, TypeError),
        ({"weight_decay": math.inf}, ValueError),
        ({"weight_decay": 0.1, "full_batch": True}, ValueError),
        ({"total_steps": 0}, ValueError),
        ({"total_steps": 10.5}, TypeError),
        ({"full_batch": "yes"}, TypeError),
        ({"full_batch": True, "variant": "averaged"}, ValueError),
        ({"variant": "fast"}, ValueError),
        ({"curvature": "hessian"}, ValueError),
        ({"decay": 0.5}, TypeError),
        ({"radius": 0}, ValueError),
        ({"momentum": 1}, ValueError),
        ({"interval": 0}, ValueError),
        ({"interval": 5, "variant": "plain"}, ValueError),
        ({"initial_rate": 0}, ValueError),
        ({"max_rate": -1}, ValueError),
        ({"max_rate": 1, "full_batch": True}, ValueError),
        ({"maximize": 1}, TypeError),
        ({"maximize": True, "curvature": "exact"}, ValueError),
        ({"state_dtype": torch.float16}, ValueError),
        ({"warmup": -1}, ValueError),
        ({"trust_region": "regularized"}, ValueError),
        ({"directions": 3}, ValueError),
        ({"process_group": 2}, TypeError),
    ],
)
def test_a_bad_argument_is_named(arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        to2.DRSOM(mlp().parameters(), **arguments)


@pytest.mark.parametrize(
    ("closure", "error", "message"),
    [
        (lambda x: None, TypeError, "must return the loss"),
        (lambda x: x.sum().backward(), TypeError, "must return the loss"),
        (lambda x: (x.sum(), x), TypeError, "got tuple"),
        (lambda x: x * 2, ValueError, r"\.mean\(\)"),
        (lambda x: x.sum() * 1j, TypeError, "real"),
        (lambda x: x.sum().item(), ValueError, "without a gradient"),
        (lambda x: x.sum().detach(), ValueError, "without a gradient"),
        (lambda x: torch.ones((), requires_grad=True) * 2, ValueError, "does not depend"),
    ],
)
def test_a_bad_closure_is_explained(closure, error, message):
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(error, match=message):
        to2.DRSOM([x]).step(lambda: closure(x))


def test_a_closure_that_draws_its_own_batch_is_pointed_out():
    model, steps = mlp(), iter(range(100))
    with pytest.warns(RuntimeWarning, match="outside the closure"):
        to2.DRSOM(model.parameters()).step(lambda: loss_on(model, next(steps), size=4))


def test_nothing_is_printed_and_no_global_setting_changes(make, capfd, recwarn):
    def settings():
        return (
            torch.is_grad_enabled(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.backends.cuda.flash_sdp_enabled(),
            torch._dynamo.eval_frame._stance.stance,
            len(nn.modules.module._global_forward_pre_hooks),
            signal.getsignal(signal.SIGINT),
        )

    make(mlp())  # loads torch._dynamo
    before = settings()
    started(make, 12)
    assert settings() == before
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list
