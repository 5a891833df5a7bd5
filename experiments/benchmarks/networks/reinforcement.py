"""The five reinforcement-learning configs, with sb3-contrib's TRPO beside them, or by PPO."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from matplotlib.figure import Figure

from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.runner import report, storage
from experiments.runner.config import chosen_labels, load
from experiments.runner.folder import Row
from experiments.runner.settings import Reinforcement
from experiments.tasks.rl import runner
from experiments.tasks.rl.training import RECENT, Training

TASKS = "cartpole,acrobot,inverted_pendulum,hopper,walker2d"
PEER = "sb3-contrib TRPO"


def by_peer(config: Reinforcement, seed: int) -> list[Row]:
    """Train sb3-contrib's TRPO at its defaults, with our batch size and with normalization."""
    from sb3_contrib import TRPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    envs = VecNormalize(make_vec_env(config.environment, config.envs, 1000 * seed))
    model = TRPO("MlpPolicy", envs, n_steps=config.batch_size // config.envs, seed=1000 * seed)
    rows: list[Row] = []
    returns: list[float] = []

    def note(local: dict[str, Any], _: Any) -> bool:
        returns.extend(info["episode"]["r"] for info in local["infos"] if "episode" in info)
        if model.num_timesteps % config.batch_size == 0:
            mean = float(np.mean(returns[-max(RECENT, len(returns) - kept[0]) :] or [math.nan]))
            kept[0], own = len(returns), {"steps": model.num_timesteps, "return": mean}
            rows.append({"optimizer": PEER, "seed": seed, **own, "seconds": math.nan})
        return True

    kept = [0]
    model.learn(config.steps, note)
    return rows


def measure(folder: Path | None, case: tuple[Reinforcement, str, int]) -> list[Row]:
    """Return the rows of one run, from `folder` if it holds them."""
    config, label, seed = case
    path = folder and folder / f"{config.environment}-{config.algorithm}-{label}-seed{seed}.pt"
    settings = {"steps": config.steps}
    if path and (saved := storage.load_checkpoint(path, settings)):
        return saved["rows"]
    if label == PEER:
        rows = by_peer(config, seed)
    else:
        training = Training(config, label, seed)
        rows = [training.update() for _ in range(config.updates)]
    if path:
        storage.save_checkpoint(path, settings, {"rows": rows})
    return rows


def main(
    tasks: Annotated[str, typer.Option(help="Names of configs.")] = TASKS,
    plot: Annotated[Path | None, typer.Option(help="Where to draw the curves.")] = None,
    keep: Annotated[
        Path | None, typer.Option(help="A folder for finished runs, to resume.")
    ] = None,
    only: Annotated[list[str] | None, typer.Option(help="Labels. By default all.")] = None,
    ppo: Annotated[bool, typer.Option(help="Use the optimizers and seeds of ppo.toml.")] = False,
    workers: WorkersOption = 1,
) -> None:
    folder = Path(__file__).parents[3] / "configs"
    configs: list[Any] = [load(folder / f"{name}.toml") for name in tasks.split(",")]
    if ppo:
        own = load(folder / "ppo.toml")
        changes = {key: getattr(own, key) for key in ("algorithm", "optimizers", "seeds")}
        configs = [config.model_copy(update=changes) for config in configs]
    labels = chosen_labels([*configs[0].optimizers, *([] if ppo else [PEER])], only or ())
    cases = [(c, label, s) for c in configs for s in c.seeds for label in labels]
    results: dict[str, list[Row]] = {config.environment: [] for config in configs}
    for case, rows in zip(cases, in_parallel(partial(measure, keep), cases, workers), strict=True):
        results[case[0].environment] += rows
    for index, title in enumerate(["Mean return", "Final return", "Policy update (ms)"]):
        shown = [k for k in labels if index < 2 or k != PEER]  # its update is not timed
        lines = [[k, *(runner.summary(r, k)[index] for r in results.values())] for k in shown]
        typer.echo(report.table([title, *results], lines) + "\n")
    if plot is not None:
        kinds = sorted({"TRPO" in label for label in labels})
        figure = Figure(figsize=(3.4 * len(results), 3.2 * len(kinds)), layout="constrained")
        panels = figure.subplots(len(kinds), len(results), sharey="col", squeeze=False)
        for trust, line in zip(kinds, panels, strict=True):
            for axes, (name, rows) in zip(line, results.items(), strict=True):
                runner.draw(axes, [r for r in rows if ("TRPO" in r["optimizer"]) == trust], name)
            line[-1].legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        report.save(figure, plot)


if __name__ == "__main__":
    typer.run(main)
