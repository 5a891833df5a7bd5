"""Time and memory of each family at its usual size and at ten times that. It needs Linux."""

from __future__ import annotations

import re
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
import typer
from torch.distributions import Categorical, kl_divergence

import torchopt2 as to2
from experiments.benchmarks.common import in_parallel
from experiments.benchmarks.conic.pagerank import pagerank
from experiments.benchmarks.sparse import programs
from experiments.benchmarks.sparse.control import cart_pole
from experiments.runner import report
from experiments.tasks.base import Task
from experiments.tasks.composite.completion import LowRank
from experiments.tasks.composite.sparse_data import generate
from experiments.tasks.conic.maxcut import MaxCut
from experiments.tasks.constrained.rnn import OrthogonalRNN
from experiments.tasks.smooth.localization import Localization
from experiments.tasks.smooth.phase import Photograph

Job = Callable[[], Any]
"""A job returns a result, or the number of its iterations."""


def solving(make: Callable[[float], Task], method: str, **options: Any) -> Callable[[float], Job]:
    return lambda k: partial(make(k).solve, method, **options)


def side(usual: int, k: float) -> int:
    return round(usual * k**0.5)


def sensors(k: float) -> Task:
    return Localization(int(10_000 * k), int(1000 * k), 0.05 / k**0.5, 25, 0.0, 0)


def stepping(opt: torch.optim.Optimizer, closure: Job, steps: int) -> Job:
    return lambda: len([opt.step(closure) for _ in range(steps)])


def network(k: float) -> Job:
    sizes, (x, y) = (256, int(2000 * k)), torch.randn(2, 128, 256)
    model = torch.nn.Sequential(
        torch.nn.Linear(*sizes), torch.nn.GELU(), torch.nn.Linear(*sizes[::-1])
    )
    return stepping(to2.DRSOM(model.parameters()), lambda: (model(x) - y).square().mean(), 40)


def policy(method: str, k: float) -> Job:
    model = torch.nn.Sequential(torch.nn.Linear(16, 64), torch.nn.Tanh(), torch.nn.Linear(64, 4))
    states, advantages = torch.randn(int(1000 * k), 8, 16), torch.randn(int(1000 * k), 8)
    old, ends = Categorical(logits=model(states).detach()), torch.rand(advantages.shape) < 0.01
    before = old.log_prob(actions := old.sample())

    def closure() -> Any:
        now = (new := Categorical(logits=model(states))).log_prob(actions)
        if method == "DRSOM":
            return to2.policy_gradient_loss(now, before, advantages, ends=ends)
        return -((now - before).exp() * advantages).mean(), kl_divergence(old, new).mean()

    return stepping(getattr(to2, method)(model.parameters()), closure, 10)


def chain(method: str, usual: int, k: float) -> Job:
    """Return the job of finding the shape of a chain of equal links between two hooks."""
    t = torch.linspace(0, 1, int(usual * k) + 3, dtype=torch.float64)
    start: Any = torch.stack([t, t * (t - 1)], 1) * len(t) / 1.2

    def constrained(x: Any) -> to2.Constrained:
        links = torch.cat([start[:1], x, start[-1:]]).diff(dim=0)
        return to2.Constrained(x[:, 1].mean(), eq=links.square().sum(1) - 1)

    return partial(to2.minimize, constrained, start[1:-1], method, max_iter=10)


def logistic(k: float) -> Job:
    A, y = generate(int(20_242 * k), int(47_236 * k), True, 0.9, 0)
    l1 = to2.prox.L1(0.025 * abs(A.T @ y).max() / len(y))
    x0 = torch.zeros(A.shape[1], dtype=torch.float64)
    return partial(to2.minimize, to2.LogisticLoss(A, y), x0, regularizer=l1, tol=1e-9)


def learning(task: str, k: float) -> Job:
    A, y = generate(int(2000 * k), 200, False, 0.5, 0)
    return partial(getattr(to2, task), A, y, 1.0 if task == "svm" else 0.05 * abs(A.T @ y).max())


def ranking(graph: str, k: float) -> Job:
    return partial(to2.solve, pagerank(graph, int(10_000 * k), 0), tol=1e-4)


def reading(suffix: str, k: float) -> Job:
    rows = range(1, int(50_000 * k))
    if suffix == "mps":
        lines = ["NAME", "ROWS", " N cost", *(f" G r{i}" for i in rows), "COLUMNS"]
        lines += [*(f" x{i} cost 1 r{i} {i}" for i in rows), "ENDATA"]
    else:
        lines = [f"{len(rows)}", f"{len(rows)}", "2 " * len(rows), "1 " * len(rows)]
        lines += [f"{i} {i} 1 2 {i}" for i in rows]

    def job() -> int:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, f"problem.{suffix}")).write_text("\n".join(lines))
            to2.read(path)
        return 1

    return job


def cut(k: float) -> Task:
    return MaxCut(int(150 * k) + 2, 6, 0)


CASES: dict[str, tuple[int, Callable[[float], Job]]] = {
    "DRSOM, 1,000,000 parameters": (1, network),
    "REINFORCE, 8,000 transitions": (1, partial(policy, "DRSOM")),
    "TRPO, 8,000 transitions": (1, partial(policy, "TRPO")),
    "L-BFGS, 10,000 sensors": (1, solving(sensors, "lbfgs", max_iter=30)),
    "Levenberg-Marquardt, 10,000 sensors": (1, solving(sensors, "lm", max_iter=3)),
    "Phase retrieval, 128² pixels": (
        1,
        solving(lambda k: Photograph(None, side(128, k), 12, 0), "inexact-lm"),
    ),
    "SQP, 48,400 equalities": (
        1,
        solving(lambda k: OrthogonalRNN(side(220, k), 100, 0), "sqp", max_iter=10),
    ),
    "SQP, a chain of 50": (3, partial(chain, "sqp", 50)),
    "Lagrangian, a chain of 100": (1, partial(chain, "pdal", 100)),
    "Lagrangian, a trajectory of 10,000": (
        1,
        lambda k: partial(programs.solve, cart_pole(int(10_000 * k)), 120),
    ),
    "Semismooth Newton, 20,242 documents": (1, logistic),
    "Fixed rank, 400² entries": (1, solving(lambda k: LowRank(side(400, k), 5, 0.15, 0), "rlbfgs")),
    "LP by `auto`, staircase of 10,000": (1, partial(ranking, "staircase")),
    "LP by `auto`, random graph of 10,000": (1, partial(ranking, "random")),
    "`lasso`, 2,000 samples": (1, partial(learning, "lasso")),
    "`svm`, 2,000 samples": (1, partial(learning, "svm")),
    "HDSDP, max-cut of 150": (3, solving(cut, "hdsdp")),
    "SSNSDP, max-cut of 150": (3, solving(cut, "ssnsdp", max_iter=20)),
    "SOLNP+, a chain of 10": (3, partial(chain, "solnp", 10)),
    "MPS file, 50,000 columns": (1, partial(reading, "mps")),
    "SDPA file, 50,000 blocks": (1, partial(reading, "dat-s")),
}
"""Each case comes with the power of the size that an iteration's work should grow by."""


def _resident(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def run(name: str, k: float) -> tuple[float, Any, float]:
    """Return the seconds, the iterations and the peak MiB of a case at `k` times its usual size."""
    torch.manual_seed(0)
    CASES[name][1](0.1)()  # first calls are not what is measured
    job = CASES[name][1](k)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, start = _resident("VmRSS"), time.process_time()
    end = job()
    return time.process_time() - start, getattr(end, "nit", end), _resident("VmHWM") - before


def main(
    only: Annotated[str, typer.Option(help="A regular expression for the names.")] = "",
) -> None:
    """Each run has a process of its own. Memory is the peak beyond what the problem took."""
    lines = []
    for name in filter(re.compile(only).search, CASES):
        ends = np.array([in_parallel(partial(run, name), [k], 1)[0] for k in (1, 10)])
        formats = zip(ends.T, (".3g", ".0f", ".0f"), strict=True)
        cells = [" → ".join(format(value, spec) for value in pair) for pair, spec in formats]
        small, large = ends[:, 0] / ends[:, 1]
        lines.append([name, *cells, f"{large / small:.0f}", f"{10 ** CASES[name][0]:,}"])
    header = ["Usual size", "Seconds", "Iterations", "MiB", "Growth of an iteration", "Expected"]
    typer.echo(report.table(header, lines))


if __name__ == "__main__":
    typer.run(main)
