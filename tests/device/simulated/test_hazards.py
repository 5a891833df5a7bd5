"""What differs on a real accelerator: its random numbers, asserts, rounding and dtypes."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy, conv1d

import torchopt2 as to2
from tests.contracts.test_optimizers import VARIANTS, Case
from tests.contracts.test_solvers import CASES
from tests.device import simulator
from tests.helpers import assert_same, through_file
from torchopt2.core.devices import has_float64


@pytest.mark.parametrize("draw", ["cudnn", "elsewhere", "by name"])
def test_every_call_of_a_step_sees_the_same_dropout(draw, device):
    weight = nn.Parameter(torch.ones(50, device=device if draw == "cudnn" else "cpu"))
    opt, there = to2.DRSOM([weight], interval=1), torch.ones(50, device=device)
    for _ in range(3):
        masks = []

        def closure():
            if draw == "cudnn":
                masks.append(simulator.RecurrentDropout.mask(weight, 0.5))
            else:
                noise = torch.rand(50, device=device) if draw == "by name" else there.uniform_()
                masks.append(noise.cpu())
            return (weight * masks[-1] - 3).square().mean()

        opt.step(closure)
        assert len(masks) > 2 and all(torch.equal(mask, masks[-1]) for mask in masks)


@pytest.mark.parametrize("way", ["minimize", "constrained", "step"])
def test_cross_entropy_never_sees_a_trial_point_outside_its_domain(way, device):
    target, outside = torch.tensor([0.99, 0.02], dtype=torch.float64, device=device), []
    x = torch.full_like(target, 0.5)

    def loss(p):
        outside.append(bool(((p < 0) | (p > 1)).any()))
        return binary_cross_entropy(p, target)

    if way == "step":
        opt = to2.LBFGS([x.requires_grad_()])
        for _ in range(25):
            opt.step(lambda: loss(x))
    else:
        x = to2.minimize(loss, x, ineq=(lambda p: p.sum() - 2) if way == "constrained" else None).x
    assert any(outside) and (x - target).abs().max() < 1e-5


@pytest.mark.parametrize("options", [{}, {"method": "trust-region"}, {"ineq": lambda w: w - 9}])
def test_tf32_is_allowed_for_and_named(options, device, monkeypatch):
    signal, target = torch.randn(4, 2, 40), torch.randn(4, 3, 38)
    columns = signal.unfold(2, 3, 1).permute(0, 2, 1, 3).reshape(-1, 6).double()
    best = torch.linalg.lstsq(columns, target.mT.reshape(-1, 3).double()).solution.T
    signal, target = signal.to(device), target.to(device)
    monkeypatch.setitem(simulator.options, "tf32", True)

    def solve(**more):
        start = torch.ones(3, 2, 3, device=device)
        return to2.minimize(
            lambda w: (conv1d(signal, w) - target).square().mean(), start, **options, **more
        )

    result = solve()
    assert result.success and (result.x.cpu().reshape(3, 6) - best).abs().max() < 3e-3
    if not options:
        strict = solve(tol=1e-7)
        assert strict.status == "stalled" and "allow_tf32" in strict.message


@pytest.fixture
def no_float64(monkeypatch):
    monkeypatch.setitem(simulator.options, "float64", False)
    has_float64.cache_clear()
    yield
    has_float64.cache_clear()


@pytest.mark.parametrize("name", CASES)
def test_solvers_work_without_float64(name, device, no_float64):
    with torch.device(device):
        call, inputs, error = CASES[name](torch.float32)
    result = call(*inputs, tol=1e-2)
    assert result.success and error(result.x) < 0.3


@pytest.mark.parametrize("name", VARIANTS)
def test_optimizers_resume_without_float64(name, device, no_float64):
    case = Case(name, device=device)
    first, _ = case.run(2)
    state = through_file(case.opt.state_dict())
    case.opt.load_state_dict(state)
    assert_same(case.opt.state_dict(), state)
    assert case.step() < first


def test_solve_says_what_to_do_about_a_device_without_float64(device, no_float64):
    with pytest.raises(ValueError, match="device='cpu'"):
        to2.linprog([1.0], device=device)


def test_cones_pack_a_matrix_from_the_device(device):
    rows = to2.conic.packed(torch.tensor([[1.0, 2], [2, 3]], device=device, requires_grad=True))
    np.testing.assert_allclose(rows, [1, 2 * math.sqrt(2), 3])
    np.testing.assert_allclose(to2.conic.unpacked(torch.tensor(rows).to(device)), [[1, 2], [2, 3]])
