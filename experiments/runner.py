"""Running every optimizer of a config on every seed, and recording the results."""

from __future__ import annotations

from collections.abc import Collection
from itertools import chain
from pathlib import Path

import torch

from experiments import data, processes, report, storage, vision
from experiments.config import chosen as labels_chosen
from experiments.optimizers import peer_class
from experiments.settings import Config
from experiments.storage import Row


def run(
    config: Config,
    output: Path,
    *,
    only: Collection[str] = (),
    restart: bool = False,
    bar: bool = True,
) -> list[Row]:
    """Train what `output` does not hold yet, of the optimizers labelled `only` or else of all.

    Returns the rows of every finished run, on the first rank.
    """
    chosen = labels_chosen(config.optimizers, only)
    if config.threads is not None:
        torch.set_num_threads(config.threads)
    for name in {config.optimizers[label].name for label in chosen} - {"drsom", "rdrsom"}:
        peer_class(name)  # a missing package is better reported now than in an hour

    with processes.join(config.device) as place:
        leads = place.rank == 0
        if not leads:
            place.wait()  # for the first rank's download
        dataset = data.load(config.data)
        if leads:
            place.wait()

        paths = {
            (label, seed): output / "checkpoints" / f"{label}-seed{seed}.pt"
            for seed in config.seeds
            for label in config.optimizers
        }
        settings = {
            label: vision.settings(config, dataset, label, place.size)
            for label in (*config.optimizers, None)
        }
        rows: dict[tuple[str, int], list[Row]] = {}
        for key, path in paths.items():
            discard = restart and key[0] in chosen
            saved = None if discard else storage.load_checkpoint(path, settings[key[0]])
            rows[key] = saved["progress"]["rows"] if saved else []
        other_rows: list[Row] = []  # of seeds and optimizers that this config does not name
        for path in sorted({*output.glob("checkpoints/*.pt")} - {*paths.values()}):
            if saved := storage.load_checkpoint(path, settings[None]):
                other_rows += saved["progress"]["rows"]
        paths = {key: path for key, path in paths.items() if key[0] in chosen}
        # Built before anything is deleted, since this checks the config against the data.
        vision.Run(config, dataset, *next(iter(paths)), place)
        if restart and leads:
            for path in paths.values():
                path.unlink(missing_ok=True)
        place.wait()

        def record() -> None:
            storage.write_metrics(output / "metrics.csv", list(chain(*rows.values(), other_rows)))

        for (label, seed), path in paths.items():
            if len(rows[label, seed]) == config.epochs:
                continue
            saved = storage.load_checkpoint(path, settings[label])
            place.wait()  # all have read it before the first rank writes again
            training = vision.Run(config, dataset, label, seed, place)
            for row in training.train(path, saved, bar and leads):
                rows[label, seed].append(row)
                if leads:
                    record()

        if not leads:
            return []
        record()
        finished = [row for run in rows.values() if len(run) == config.epochs for row in run]
        source = (
            Path(config.data.path).name if config.data.source == "folder" else config.data.source
        )
        title = f"{config.model} on {source}, {len(dataset.train):,} training images"
        report.plot(finished, title, output / "comparison.png")
        return finished
