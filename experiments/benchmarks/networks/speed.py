"""The steps and the time in which a whole run of DRSOM ends as well as tuned AdamW's does."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean
from typing import Annotated, NamedTuple

import typer

from experiments.benchmarks.common import DataOption, WorkersOption, in_parallel
from experiments.benchmarks.networks.suite import HELD_OUT, TasksOption, chosen, titled
from experiments.benchmarks.networks.suite.base import Task
from experiments.benchmarks.networks.suite.runs import Baselines, adamw, drsom, run_times
from experiments.runner import report

SHARES = (1 / 8, 1 / 4, 1 / 2, 1.0, 2.0)
"""The lengths of our runs, as shares of AdamW's."""


class Speed(NamedTuple):
    """The seconds of AdamW's run, and our steps and time as shares of that run's. If our longest
    run has not `reached` its score, the shares are those of that run."""

    seconds: float
    steps: float
    time: float
    reached: bool


def share_to_reach(score: Callable[[float], float], goal: float) -> float:
    """Return the length at which `score` falls to `goal`, or infinity if that is past `SHARES`.

    Between the two lengths that bracket it, logarithms are interpolated.
    """
    score, i = cache(score), SHARES.index(1.0)
    while score(SHARES[i]) > goal:
        if (i := i + 1) == len(SHARES):
            return math.inf
    while i and score(SHARES[i - 1]) <= goal:
        i -= 1
    if not i or math.isinf(score(SHARES[i - 1])):
        return SHARES[i]
    short, long = SHARES[i - 1], SHARES[i]
    return long * (short / long) ** (math.log(goal / score(long), score(short) / score(long)))


def measure(baselines: Baselines, seeds: int, task: Task) -> Speed:
    """Return how much of tuned AdamW's run DRSOM needs on one task."""
    task = baselines.tuned(task, adamw, seeds)

    def cut(share: float) -> Task:
        return replace(task, steps=round(min(share, SHARES[-1]) * task.steps))

    def score(share: float) -> float:
        return baselines.score(cut(share), drsom, seeds)

    share = share_to_reach(score, baselines.score(task, adamw, seeds))
    theirs, ours = run_times([(task, adamw), (cut(share), drsom)], baselines.data)
    return Speed(theirs, min(share, SHARES[-1]), ours / theirs, math.isfinite(share))


def main(
    data: DataOption,
    tasks: TasksOption = None,
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    output: Path = Path("runs/training"),
    workers: WorkersOption = 1,
) -> None:
    """Runs are kept in the output folder, and repeated only if their code has changed."""
    own = chosen(tasks)
    results = in_parallel(partial(measure, Baselines(data, output), seeds), own, workers)
    lines = []
    for aside, title in ((False, "Geometric mean"), (True, "Geometric mean, held out")):
        rows = [(t, r) for t, r in zip(own, results, strict=True) if (t.name in HELD_OUT) == aside]
        for task, (seconds, *shares, reached) in rows:
            cells = ("over " * (not reached) + f"{share:.2f}" for share in shares)
            lines.append([titled(task), f"{seconds:.3g} s", *cells])
        if rows:
            means = (geometric_mean(r[column] for _, r in rows) for column in (1, 2))
            lines.append([title, "", *(f"{mean:.2f}" for mean in means)])
    typer.echo(report.table(["Task", "AdamW's run", "Our steps", "Our time"], lines))


if __name__ == "__main__":
    typer.run(main)
