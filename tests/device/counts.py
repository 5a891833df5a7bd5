"""Launches and waits of each method on the simulated device: `python -m tests.device.counts`.

A wait is a read that blocks the host until the device has caught up. A copy from the host's memory
blocks as well, and is counted apart as an upload. Give part of a row's name to see where they are.
"""

import sys
from functools import partial
from typing import NamedTuple

import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from tests.batched.test_programs import planted
from tests.contracts.test_optimizers import VARIANTS, Case
from tests.contracts.test_solvers import CASES
from tests.device import simulator


class Cost(NamedTuple):
    """Means for one step or iteration."""

    launches: float
    waits: float
    uploads: float


def deep_net(normalized=False):
    """Has 62 parameter tensors, as ResNet-18 does. If `normalized`, it has as many BatchNorms."""
    torch.manual_seed(0)
    if not normalized:
        layers = [(nn.Linear(8, 8), nn.Tanh()) for _ in range(30)]
        for linear, _ in layers:
            nn.init.orthogonal_(linear.weight)
        return nn.Sequential(*(part for layer in layers for part in layer), nn.Linear(8, 3))
    layers = [(nn.Linear(8, 8, bias=False), nn.BatchNorm1d(8), nn.ReLU()) for _ in range(20)]
    return nn.Sequential(*(part for layer in layers for part in layer), nn.Linear(8, 3))


def trainer(make, closure=True, normalized=False, device="sim"):
    """Return a function that takes a step on the next of some batches, and the optimizer."""
    model, x = deep_net(normalized).to(device), torch.randn(8, 32, 8).to(device)
    opt, y, taken = make(model.parameters()), x[..., :3].argmax(-1), []

    def step():
        i = len(taken) % len(x)
        taken.append(i)
        if closure:
            return opt.step(lambda: cross_entropy(model(x[i]), y[i]))
        opt.zero_grad()
        loss = cross_entropy(logits := model(x[i]), y[i])
        if isinstance(opt, to2.PenaltySQP):
            loss = opt.lagrangian(loss, ineq=logits.mean(0))
        loss.backward()
        return opt.step()

    return step, opt


def steps(step, before, count):
    for _ in range(before):
        step()
    with simulator.counting() as counts:
        for _ in range(count):
            step()
    return counts, count


def training(make, closure, before, count, normalized):
    return steps(trainer(make, closure, normalized)[0], before, count)


def solve(call, *inputs, **options):
    with simulator.counting() as counts:
        result = call(*inputs, **options)
    assert result.success, result
    return counts, result.nit


def contract_solve(name):
    with torch.device("sim"):
        call, inputs, _ = CASES[name](torch.float64)
    return solve(call, *inputs, tol=1e-6)


def iterations(call, *inputs, **options):
    """Count a solve without its setup, which is what it costs when it may take no iteration."""
    counts, nit = solve(call, *inputs, **options)
    with simulator.counting() as setup:
        call(*inputs, **options, max_iter=0)
    for name in ("ops", "syncs", "uploads", "sites"):
        setattr(counts, name, getattr(counts, name) - getattr(setup, name))
    return counts, nit


def random_lp(rows=30, columns=50):
    generator = torch.Generator().manual_seed(0)
    A = torch.rand(rows, columns, generator=generator, dtype=torch.float64)
    A = A * (torch.rand(A.shape, generator=generator) < 0.3)
    c = -A.T @ torch.rand(rows, generator=generator, dtype=A.dtype)
    return [part.to("sim") for part in (c, A, A.sum(1))]


def batch(call, *inputs, **options):
    with simulator.counting() as counts:
        found = call(*inputs, **options)
    assert found.success.all(), found
    return counts, int(found.nit.max())


def batch_of_fits():
    torch.manual_seed(0)
    t, rates = torch.linspace(0, 4, 16).double().to("sim"), 0.5 + torch.rand(50, 1).to("sim")

    def residual(p, y):
        return p[0] * torch.exp(-p[1] * t) - y

    return batch(
        to2.least_squares, residual, [[1, 1]], args=(2 * torch.exp(-rates * t),), batched=True
    )


def batch_of_programs():
    torch.manual_seed(0)
    return batch(to2.quadprog, *(own.to("sim") for own in planted(50)[0]))


sparse = partial(to2.SemismoothNewton, regularizer=to2.prox.L1(1e-4), warmup=10)
TRAINERS = {
    "Adam": (partial(torch.optim.Adam, foreach=True), False, 1, 2),
    "DRSOM": (partial(to2.DRSOM, warmup=10), False, 12, 10),
    "DRSOM, closure": (partial(to2.DRSOM, warmup=10), True, 20, 20),
    "SemismoothNewton": (sparse, False, 12, 10),
    "SemismoothNewton, closure": (sparse, True, 2, 40),
    "S4N": (partial(sparse, newton="always"), True, 2, 4),
    "PenaltySQP": (partial(to2.PenaltySQP, full_batch=False, warmup=10), False, 12, 10),
}
ROWS = {
    **{f"62 tensors: {n}": partial(training, *how, False) for n, how in TRAINERS.items()},
    **{f"with BatchNorm: {n}": partial(training, *how, True) for n, how in TRAINERS.items()},
    "LP of 30 by 50: abip": lambda: iterations(to2.linprog, *random_lp(), method="abip"),
    "batch: fits": batch_of_fits,
    "batch: programs": batch_of_programs,
    **{f"step: {n}": lambda n=n: steps(Case(n, device="sim").step, 2, 3) for n in VARIANTS},
    **{f"solve: {n}": partial(contract_solve, n) for n in CASES if n != "linear newton"},
}


def cost(name):
    counts, count = ROWS[name]()
    for site, times in counts.sites.most_common(25):
        print(f"    {times / count:6.2f} {site}")
    return Cost(counts.ops / count, counts.syncs / count, counts.uploads / count)


if __name__ == "__main__":
    torch.set_num_threads(1)
    simulator.options["sites"] = "torchopt2/" if sys.argv[1:] else None
    print("| Case | Launches | Waits | Uploads |\n| --- | --- | --- | --- |")
    for name in (name for name in ROWS if any(part in name for part in sys.argv[1:] or [""])):
        print("| {} | {:.0f} | {:.2f} | {:.2f} |".format(name, *cost(name)), flush=True)
