"""Untuned DRSOM beside tuned AdamW and other optimizers, on training tasks of many kinds."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from experiments.benchmarks.common import DataOption, WorkersOption, in_parallel
from experiments.benchmarks.networks.suite import TasksOption, chosen, peers, titled
from experiments.benchmarks.networks.suite.base import Task
from experiments.benchmarks.networks.suite.runs import (
    Baselines,
    Maker,
    adamw,
    drsom,
    run_times,
    train,
)
from experiments.runner import report

OURS: dict[str, Maker] = {
    "DRSOM": drsom,
    "Diagonal": partial(drsom, metric="diagonal"),
    "Kronecker": partial(drsom, metric="kronecker"),
    "Closure": partial(drsom, closure=True),
    "No length": partial(drsom, total_steps=None),
}
TUNED: dict[str, Maker] = {
    "Muon": peers.muon,
    "SOAP": peers.soap,
    "Schedule-free": peers.schedule_free,
}
OPTIMIZERS = [*OURS, *TUNED, "Prodigy"]


def set_up(baselines: Baselines, task: Task, label: str) -> tuple[Task, Maker]:
    """Return an optimizer at the rate, or for Prodigy in the form, that is best on one seed."""
    if label in OURS:
        return task, OURS[label]
    if label in TUNED:
        return baselines.tuned(task, TUNED[label], 1), TUNED[label]
    forms: list[Maker] = [peers.prodigy, peers.prodigy_with_warmup]
    return task, min(forms, key=lambda make: baselines.score(task, make, 1))


def compare(baselines: Baselines, seeds: int, labels: list[str], task: Task) -> list[str]:
    """Return one task's row: what it is, AdamW's score, and the others' relative to that."""
    task = baselines.tuned(task, adamw, seeds)
    base = baselines.score(task, adamw, seeds)
    others = (baselines.score(*set_up(baselines, task, label), seeds) for label in labels)
    cells = task.about, f"{task.steps:,} × {task.batch:,}", f"{base:.4g} ({task.rate:g})"
    return [*cells, *(f"{score / base:.3f}" for score in others)]


def time_steps(data: Path, labels: list[str], task: Task) -> list[str]:
    """Return one task's row: AdamW's step in a short run, and the others' relative to that."""
    task, makers = replace(task, steps=task.steps // 4), OURS | TUNED | {"Prodigy": peers.prodigy}
    base, *others = run_times(
        [(task, make) for make in (adamw, *map(makers.__getitem__, labels))], data
    )
    return [f"{1e3 * base / task.steps:.3g} ms", *(f"{own / base:.2f}" for own in others)]


def resized(task: Task, batch: int) -> Task:
    """Return the task with another batch size, and with fewer steps if its batches are larger."""
    least = 10 if task.slow else 100
    return replace(
        task, batch=batch, steps=min(task.steps, max(least, task.steps * task.batch // batch))
    )


def vary_batch(data: Path, batches: list[int], task: Task) -> list[str]:
    """Return one task's row: its score before training, and after it with each batch size."""

    def cell(own: Task) -> str:
        if own.batch > 128 * task.batch:  # the language model would not fit in memory
            return "not run"
        score = train(own, partial(drsom, total_steps=own.steps or 1), data, 0).score
        return f"{score:.4g}" if math.isfinite(score) else "diverged"

    return [cell(replace(task, steps=0)), *(cell(resized(task, batch)) for batch in batches)]


def main(
    data: DataOption,
    tasks: TasksOption = None,
    labels: Annotated[list[str], typer.Option("--optimizer")] = OPTIMIZERS,
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    times: Annotated[bool, typer.Option("--times", help="Compare step times instead.")] = False,
    batches: Annotated[
        list[int] | None, typer.Option("--batch", min=1, help="Compare batch sizes instead.")
    ] = None,
    output: Path = Path("runs/training"),
    workers: WorkersOption = 1,
) -> None:
    """Runs are kept in the output folder, and repeated only if their code has changed."""
    for label in set(labels) - set(OPTIMIZERS):
        raise typer.BadParameter(f"{label!r} is none of {', '.join(OPTIMIZERS)}")
    measure = partial(compare, Baselines(data, output), seeds, labels)
    header = ["Model; score", "Steps × batch", "AdamW (its rate)", *labels]
    if times:
        measure, header = partial(time_steps, data, labels), ["AdamW's step", *labels]
    elif batches:
        measure = partial(vary_batch, data, batches)
        header = ["Untrained", *(f"Batch {batch}" for batch in batches)]
    own = chosen(tasks)
    rows = zip(own, in_parallel(measure, own, workers), strict=True)
    typer.echo(report.table(["Task", *header], [[titled(task), *row] for task, row in rows]))


if __name__ == "__main__":
    typer.run(main)
