"""Running each method of a full-batch config, and recording the results."""

from __future__ import annotations

import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import torchopt2 as to2
from experiments import InputError, config, report, storage
from experiments.smooth.localization import Localization
from experiments.smooth.phase import Photograph
from experiments.smooth.pinn import Poisson

Task = Localization | Poisson | Photograph


def build(settings: config.Smooth) -> Task:
    own = settings.model_dump(exclude={*config.Smooth.model_fields, "task"})
    kind: Any = {"localization": Localization, "pinn": Poisson, "phase": Photograph}[settings.task]
    return kind(**own, seed=settings.seed)


def solve(task: Task, spec: config.Method, **limits: Any) -> to2.Result:
    if isinstance(task, Photograph):
        return to2.phase_retrieval(
            task.operator, task.intensities, spec.method, **limits, **spec.options
        )
    if spec.method == "lm":
        return to2.least_squares(task.residual, task.x0, **limits, **spec.options)
    return to2.minimize(task.loss, task.x0, spec.method, **limits, **spec.options)


def run(
    settings: config.Smooth, output: Path, *, only: Collection[str], restart: bool, bar: bool
) -> str:
    """Solve with each method, write the metrics and the plot, and return a table."""
    chosen = config.chosen(settings.optimizers, only)
    if (output / "metrics.csv").exists() and not restart:
        raise InputError(f"{output} holds results. Choose another --output, or pass --restart.")
    if settings.threads is not None:
        torch.set_num_threads(settings.threads)
    task, limits = build(settings), settings.model_dump(include={"tol", "max_iter", "time_limit"})
    for label in chosen:
        try:
            solve(task, settings.optimizers[label], max_iter=0)
        except (TypeError, ValueError) as error:
            raise InputError(f"optimizers.{label}: {error}") from None

    rows: list[storage.Row] = []
    results = {}
    for label in chosen:
        results[label] = _follow(
            task, label, settings.optimizers[label], rows, progress=bar, **limits
        )
        storage.write_metrics(output / "metrics.csv", rows)
        if results[label].status is to2.Status.interrupted:
            raise KeyboardInterrupt
    _plot(task, rows, results, output / "comparison.png")
    seconds = {row["optimizer"]: row["seconds"] for row in rows}
    lines = [
        [label, r.status, str(r.nit), f"{seconds.get(label, 0):.2f}", f"{task.error(r.x):.2g}"]
        for label, r in results.items()
    ]
    return report.table(["Method", "Status", "Iterations", "Time (s)", "Error"], lines)


def _follow(
    task: Task, label: str, spec: config.Method, rows: list[storage.Row], **limits: Any
) -> to2.Result:
    start = time.perf_counter()

    def record(iterate: to2.Iterate) -> None:
        nonlocal start
        now = time.perf_counter()
        figures = {key: getattr(iterate, key) for key in ("nit", "nfev", "fun", "optimality")}
        rows.append(
            {"optimizer": label, **figures, "seconds": now - start, "error": task.error(iterate.x)}
        )
        start += time.perf_counter() - now  # the method is not charged for this

    return solve(task, spec, callback=record, **limits)


def _plot(task: Task, rows: list[storage.Row], results: dict[str, to2.Result], path: Path) -> None:
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    *panels, picture = figure.subplots(1, 3)
    for axes, column, name in zip(
        panels, ("optimality", "error"), ("Largest gradient entry", "Error"), strict=True
    ):
        for label in results:
            own = [row for row in rows if row["optimizer"] == label]
            axes.semilogy([r["seconds"] for r in own], [r[column] for r in own], lw=1, label=label)
        axes.set(xlabel="Time (s)", ylabel=name)
        axes.grid(alpha=0.3)
    panels[1].legend()
    best = min(results, key=lambda label: task.error(results[label].x))
    task.draw(picture, results[best].x)
    picture.set_title(best)
    report.save(figure, path)
