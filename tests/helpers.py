"""Small problems and comparisons that many tests share."""

import copy
import io
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

ROOT = Path(__file__).parent.parent


def batch(step, size=32, dtype=torch.float32, device="cpu"):
    """Points in 8 dimensions, labelled by the largest of their first three coordinates."""
    generator = torch.Generator().manual_seed(step)
    x = torch.randn(size, 8, generator=generator, device="cpu")
    return x.to(device, dtype), x[:, :3].argmax(1).to(device)


def mlp(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 3))


def noisy_net(seed=0):
    """Has buffers and random draws."""
    torch.manual_seed(seed)
    layers = [nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.1), nn.Linear(16, 3)]
    return nn.Sequential(*layers)


def loss_on(model, step, size=32):
    p = next(model.parameters())
    x, y = batch(step, size, p.dtype, p.device)
    return cross_entropy(model(x), y)


def with_backward(opt, loss_fn, **zero_grad):
    """torch's usual kind of closure."""

    def closure():
        opt.zero_grad(**zero_grad)
        loss = loss_fn()
        loss.backward()
        return loss

    return closure


def train(model, opt, steps, start=0):
    for step in range(start, start + steps):
        opt.step(lambda: loss_on(model, step))


@torch.no_grad()
def accuracy(model):
    p = next(model.parameters())
    x, y = batch(10**6, 1000, p.dtype, p.device)
    was_training = model.training
    correct = model.eval()(x).argmax(1) == y
    model.train(was_training)
    return correct.float().mean().item()


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def snapshot(model, opt):
    return copy.deepcopy({"parameters": list(model.parameters()), "state": opt.state_dict()})


def assert_same(a, b):
    """Bit for bit, through nested containers."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_same(a[key], b[key])
    elif isinstance(a, list | tuple):
        for x, y in zip(a, b, strict=True):
            assert_same(x, y)
    elif isinstance(a, torch.Tensor):
        assert a.dtype == b.dtype
        assert torch.equal(a, b)
    else:
        assert a == b


def through_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def run_python(*args, cwd=ROOT, env=None, timeout=240):
    result = subprocess.run(
        [sys.executable, *map(str, args)],
        cwd=cwd,
        env={**os.environ, "OMP_NUM_THREADS": "1", **(env or {})},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-6000:]
    return result.stdout


def torchrun(*args):
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--rdzv-conf=is_host=1"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return run_python(*launcher, *rendezvous, *args, env={"GLOO_SOCKET_IFNAME": loopback})


def check_resume_and_failures(build, run):
    """`build(seed)` gives a `noisy_net` and its optimizer, and `run` takes some steps with them."""
    (model, opt), calls = build(0), []
    run(model, opt)
    saved, before = through_file([model.state_dict(), opt.state_dict()]), snapshot(model, opt)

    def fails_on_its_second_call():
        calls.append(1)
        return loss_on(model, 0) * (1 / (2 - len(calls)))

    with pytest.raises(ZeroDivisionError):
        opt.step(fails_on_its_second_call)
    opt.step(lambda: loss_on(model, 0) * math.nan)
    assert_same(snapshot(model, opt), before)
    model.load_state_dict(saved[0])

    resumed = build(1)
    for part, state in zip(resumed, saved, strict=True):
        part.load_state_dict(state)
    for pair in [(model, opt), resumed, copy.deepcopy((model, opt))]:
        run(*pair)
        assert_same([part.state_dict() for part in pair], [model.state_dict(), opt.state_dict()])
    return model
