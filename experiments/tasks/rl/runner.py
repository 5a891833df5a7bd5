"""Running every optimizer of a reinforcement-learning config on every seed."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.runner import folder, report, storage
from experiments.runner.config import chosen_labels
from experiments.runner.folder import Row
from experiments.runner.settings import Reinforcement
from experiments.tasks.rl.training import RECENT, Training
from torchopt2.core.progress import progress_bar


def run(
    config: Reinforcement, output: Path, *, only: Collection[str], restart: bool, bar: bool
) -> str:
    """Train what `output` does not hold yet, write the metrics and the plot, and return a table."""
    chosen = chosen_labels(config.optimizers, only)
    if config.threads is not None:
        torch.set_num_threads(config.threads)
    settings = {label: _settings(config, label) for label in (*config.optimizers, None)}
    runs = storage.Runs(output, config.seeds, settings, chosen, restart)
    for label in chosen:  # before anything is deleted
        Training(config, label, 0).collector.envs.close()
    runs.discard()
    for (label, seed), path in runs.paths.items():
        if len(runs.rows[label, seed]) == config.updates:
            continue
        training = Training(config, label, seed)
        with closing(training.collector.envs):
            if saved := storage.load_checkpoint(path, settings[label], extend=True):
                training.load_state_dict(saved)
            runs.rows[label, seed], done = training.rows, len(training.rows)
            counts, name = range(done + 1, config.updates + 1), f"{label}, seed {seed}"
            meter = progress_bar(counts, name, total=config.updates, initial=done, disable=not bar)
            for count in meter:
                meter.set_postfix({"return": training.update()["return"]}, refresh=False)
                if count % config.checkpoint_updates == 0 or count == config.updates:
                    storage.save_checkpoint(path, settings[label], training.state_dict())
                    runs.record()
    runs.record()
    rows, figure = runs.finished(config.updates), Figure(figsize=(7, 4.8), layout="constrained")
    draw(axes := figure.subplots(), rows, config.environment)
    report.legend(axes, shared=True)
    report.save(figure, output / folder.PICTURE)
    header = ["Optimizer", "Mean return", "Final return", "Policy update (ms)"]
    return report.table(header, ([label, *summary(rows, label)] for label in report.labels(rows)))


def _settings(config: Reinforcement, label: str | None) -> dict[str, Any]:
    optimizer = {} if label is None else config.optimizers[label].model_dump()
    shared = config.model_dump(exclude={"seeds", "threads", "checkpoint_updates", "optimizers"})
    return shared | {f"optimizer.{key}": value for key, value in optimizer.items()}


def summary(rows: Sequence[Row], label: str) -> list[str]:
    """Return an optimizer's mean return, that of the last tenth, and its median update time."""
    returns, seconds = (report.curves(rows, label, name) for name in ("return", "seconds"))
    ended = np.ma.masked_invalid(returns)
    parts = (ended, ended[:, -max(1, returns.shape[1] // 10) :])
    means = [report.spread(part.mean(1).filled(np.nan), 0) for part in parts]
    return [*means, f"{1e3 * np.median(np.diff(seconds, prepend=0)):.1f}"]


def draw(axes: Axes, rows: Sequence[Row], title: str) -> None:
    """Draw each optimizer's return against the environment steps."""
    for label in report.labels(rows):
        steps, returns = (report.curves(rows, label, name) for name in ("steps", "return"))
        report.band(axes, steps[0] / 1000, returns, label)
    axes.set(xlabel="Environment steps (thousands)", ylabel=f"Return of the last {RECENT} episodes")
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
