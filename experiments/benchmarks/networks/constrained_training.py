"""Training under constraints on minibatches: untuned PenaltySQP beside Cooper at its best rates."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import typer
from torch import Tensor

import torchopt2 as to2
from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.benchmarks.networks.constrained_tasks import DEVELOPED, HELD_OUT, Task, Values
from experiments.runner import report
from experiments.runner.optimizers import warmup_and_decay

STEPS, BATCH = 1500, 128
RATES = list(itertools.product((3e-3, 1e-2, 3e-2, 1e-1), (1e-4, 1e-3, 1e-2, 1e-1, 1.0)))
NEAR = 0.01  # of its limit: a violation up to this counts as none
Rates = tuple[float, float] | None
Step = Callable[[Tensor], None]


def _ours(task: Task) -> Step:
    opt = to2.PenaltySQP(task.model.parameters(), full_batch=False, total_steps=STEPS)

    def step(rows: Tensor) -> None:
        loss, ineq, index = task.values(rows)
        opt.zero_grad()
        opt.lagrangian(loss, ineq, ineq_index=index).backward()
        opt.step()

    return step


def _means(values: Values) -> tuple[Tensor, Tensor]:
    """Return the numbers of the constraints that are present, and the mean of each."""
    if values.numbers is None:
        return torch.arange(len(values.ineq)), values.ineq
    present, places, counts = values.numbers.unique(return_inverse=True, return_counts=True)
    return present, values.ineq.new_zeros(len(present)).index_add(0, places, values.ineq) / counts


def _cooper(task: Task, rate: float, dual_rate: float) -> Step:
    """Gradient descent-ascent, with Adam for the weights, and a warmup and decay of its rate."""
    import cooper

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            multiplier = cooper.multipliers.IndexedMultiplier(num_constraints=task.constraints)
            self.limit = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self, rows: Tensor) -> Any:
            present, means = _means(values := task.values(rows))
            state = cooper.ConstraintState(violation=means, constraint_features=present)
            return cooper.CMPState(values.loss, {self.limit: state} if len(present) else {})

    problem, adam = Problem(), torch.optim.Adam(task.model.parameters(), rate)
    schedule = warmup_and_decay(adam, STEPS)
    ascent = torch.optim.SGD(problem.dual_parameters(), dual_rate, maximize=True)
    opt = cooper.optim.SimultaneousOptimizer(problem, adam, ascent)

    def step(rows: Tensor) -> None:
        opt.roll(compute_cmp_state_kwargs={"rows": rows})
        schedule.step()

    return step


def train(case: tuple[Callable[[], Task], Rates, int]) -> tuple[float, float]:
    """Train, and return the final loss and the largest violation on all the training data."""
    build, rates, seed = case
    torch.manual_seed(seed)
    task = build()
    step = _ours(task) if rates is None else _cooper(task, *rates)
    with warnings.catch_warnings(action="ignore"):
        for rows in torch.randint(task.samples, (STEPS, BATCH)):
            step(rows)
    with torch.no_grad():
        draws = [task.values(torch.arange(task.samples)) for _ in range(10)]  # gates are random
    return float(np.mean([own.loss for own in draws])), _means(draws[0])[1].max().item()


def _line(build: Callable[[], Task], seeds: int, workers: int) -> list[str]:
    cases = [(build, rates, seed) for rates in (None, *RATES) for seed in range(seeds)]
    ends = np.array(in_parallel(train, cases, workers)).reshape(-1, seeds, 2).mean(1)
    ours, peers = ends[0], np.nan_to_num(ends[1:], nan=np.inf)
    allowed = max(ours[1], NEAR, peers[:, 1].min())
    best = np.where(peers[:, 1] <= allowed, peers[:, 0], np.inf).argmin()
    return [
        build.__name__.replace("_", " ") + " (held out)" * (build in HELD_OUT),
        *(f"{loss:.4f}, {violation:+.1%}" for loss, violation in (ours, peers[best])),
        "{:g}, {:g}".format(*RATES[best]),
        f"{ours[0] / peers[best, 0]:.2f}",
    ]


def main(seeds: int = 2, held_out: bool = True, workers: WorkersOption = 1) -> None:
    """Print the mean loss and largest violation, and Cooper's lowest loss at no more violation."""
    lines = [_line(build, seeds, workers) for build in DEVELOPED + HELD_OUT * held_out]
    header = ["Task", "PenaltySQP", "Cooper", "Its rate, dual rate", "Ratio of losses"]
    typer.echo(report.table(header, lines))


if __name__ == "__main__":
    typer.run(main)
