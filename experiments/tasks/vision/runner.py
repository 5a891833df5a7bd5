"""Running every optimizer of a config on every seed, and recording the results."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import torch

from experiments.runner import folder, processes, report, storage
from experiments.runner.config import chosen_labels
from experiments.runner.folder import Row
from experiments.runner.optimizers import peer_class
from experiments.runner.settings import Adam, Vision
from experiments.tasks.vision import data, training


def run(
    config: Vision,
    output: Path,
    *,
    only: Collection[str] = (),
    restart: bool = False,
    bar: bool = True,
) -> list[Row]:
    """Train what `output` does not hold yet, of the optimizers labelled `only` or else of all.

    Returns the rows of every finished run, on the first rank.
    """
    chosen = chosen_labels(config.optimizers, only)
    if config.threads is not None:
        torch.set_num_threads(config.threads)
    for spec in (config.optimizers[label] for label in chosen):
        if isinstance(spec, Adam):
            peer_class(spec.name)  # a missing package is better reported now than in an hour

    with processes.join(config.device) as process:
        is_first = process.rank == 0
        if not is_first:
            process.wait()  # for the first rank's download
        dataset = data.load(config.data)
        if is_first:
            process.wait()

        settings = {
            label: training.settings(config, dataset, label, process.size)
            for label in (*config.optimizers, None)
        }
        runs = storage.Runs(output, config.seeds, settings, chosen, restart)
        # Built before anything is deleted, since this checks the config against the data.
        training.Run(config, dataset, *next(iter(runs.paths)), process)
        if is_first:
            runs.discard()
        process.wait()

        for (label, seed), path in runs.paths.items():
            if len(runs.rows[label, seed]) == config.epochs:
                continue
            saved = storage.load_checkpoint(path, settings[label], extend=True)
            process.wait()  # all have read it before the first rank writes again
            current = training.Run(config, dataset, label, seed, process)
            for row in current.train(path, saved, bar and is_first):
                runs.rows[label, seed].append(row)
                if is_first:
                    runs.record()

        if not is_first:
            return []
        runs.record()
        finished = runs.finished(config.epochs)
        source = (
            Path(config.data.path).name if config.data.source == "folder" else config.data.source
        )
        title = f"{config.model} on {source}, {len(dataset.train):,} training images"
        report.plot(finished, title, output / folder.PICTURE)
        return finished
