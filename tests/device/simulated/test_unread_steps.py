"""DRSOM's ordinary steps, which a device takes without the host."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from tests.device import simulator
from tests.helpers import assert_same, batch, flat, snapshot, through_file

pytestmark = pytest.mark.parametrize("closure", [False, True], ids=["plain loop", "closure"])


class Run:
    def __init__(self, device, closure, **options):
        torch.manual_seed(0)
        layers = (
            nn.Linear(batch(0, 2)[0].shape[1], 8),
            nn.BatchNorm1d(8),
            nn.Tanh(),
            nn.Linear(8, 3),
        )
        self.model, self.closure = nn.Sequential(*layers).to(device, torch.float64), closure
        self.opt = to2.DRSOM(self.model.parameters(), warmup=8, weight_decay=0.1, **options)
        self.batches = [batch(i, 32, torch.float64, device) for i in range(5)]

    def steps(self, numbers, factor=1.0):
        for i in numbers:
            x, y = self.batches[i % 5]
            self.opt.zero_grad()
            if not self.closure:
                (factor * cross_entropy(self.model(x), y)).backward()
            self.opt.step(
                (lambda: cross_entropy(self.model(x * factor), y)) if self.closure else None
            )
        return self


@pytest.mark.parametrize(
    "options", [{"total_steps": 45}, {"max_rate": 0.02}, {"metric": "kronecker"}]
)
def test_they_make_no_wait_and_follow_the_cpu(device, closure, options):
    run = Run(device, closure, **options).steps(range(20))
    with simulator.counting() as counts:
        run.steps(range(20, 39))
    assert counts.syncs == counts.uploads == 0
    run.steps(range(39, 43))
    reference = Run("cpu", closure, **options).steps(range(43))
    torch.testing.assert_close(flat(run.model).cpu(), flat(reference.model), atol=1e-6, rtol=0)
    ours, theirs = (vars(own.opt.last_step) for own in (run, reference))
    for key in ("accepted", "step_sizes", "length", "rate"):
        assert ours[key] == pytest.approx(theirs[key]) and not torch.is_tensor(ours[key])


@pytest.mark.parametrize("factor", [math.nan, math.inf])
def test_the_device_skips_a_batch_that_is_not_finite(device, closure, factor):
    run = Run(device, closure).steps(range(11))  # the next step would move the metric's basis
    before = snapshot(run.model, run.opt)
    with simulator.counting() as counts:
        run.steps(range(3), factor)
    assert counts.syncs == 0 and not run.opt.last_step.accepted
    assert_same(snapshot(run.model, run.opt), before)
    assert all(buffer.isfinite().all() for buffer in run.model.buffers())
    assert torch.equal(
        flat(run.steps([11]).model), flat(Run(device, closure).steps(range(12)).model)
    )


def test_a_run_resumes_from_them_bit_for_bit(device, closure):
    whole = Run(device, closure).steps(range(18))
    first, second = Run(device, closure).steps(range(14)), Run(device, closure).steps(range(12))
    second.model.load_state_dict(first.model.state_dict())
    second.opt.load_state_dict(through_file(first.opt.state_dict()))
    for run in (second, copy.deepcopy(first.steps([14]))):
        run.steps(range(run.opt.options["step"], 18))
        assert_same(snapshot(run.model, run.opt), snapshot(whole.model, whole.opt))


def test_a_long_run_of_skipped_steps_is_reported(device, closure, monkeypatch):
    monkeypatch.setattr("torchopt2.optim.stochastic.optimizer.MOST_DEFERRED", 20)
    run = Run(device, closure).steps(range(12))
    with pytest.warns(RuntimeWarning, match="skipped 20 steps"):
        run.steps(range(22), math.nan)
    assert run.opt.state_dict()["param_groups"][0]["step"] == 12
