"""One run of one optimizer on one task, and the cache of such runs."""

from __future__ import annotations

import hashlib
import inspect
import json
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import nn

import torchopt2 as to2
from experiments.benchmarks.networks.suite.base import Task
from experiments.runner.optimizers import warmup_and_decay
from torchopt2.formats.text import write_text

_TURNS = 20

Stepper = Callable[[Callable[[], torch.Tensor]], Any]
"""Takes one step on the loss that a function computes."""


class Outcome(NamedTuple):
    """The score of a run, which is infinite if it is not finite, and the time of its steps."""

    score: float
    seconds: float


def ordinary_loop(optimizer: Any, scheduler: Any = None) -> Stepper:
    """Return the step that nearly everyone writes."""

    def step(loss: Callable[[], torch.Tensor]) -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()

    return step


def trainable(model: nn.Module) -> list[nn.Parameter]:
    return [p for p in model.parameters() if p.requires_grad]


def adamw(model: nn.Module, task: Task) -> Stepper:
    """Return the baseline: fused AdamW at the task's `rate`, with warmup and decay."""
    optimizer = torch.optim.AdamW(trainable(model), task.rate, (task.momentum, 0.999), fused=True)
    return ordinary_loop(optimizer, warmup_and_decay(optimizer, task.steps))


def drsom(model: nn.Module, task: Task, closure: bool = False, **options: Any) -> Stepper:
    """Return DRSOM, told only the length of the run."""
    optimizer = to2.DRSOM(trainable(model), **{"total_steps": task.steps, **options})
    return optimizer.step if closure else ordinary_loop(optimizer)


Maker = Callable[[nn.Module, Task], Stepper]


class _Run:
    """A workload in training, from the seed's weights."""

    def __init__(self, task: Task, make: Maker, data: Path, seed: int) -> None:
        torch.manual_seed(seed)
        self.workload, self._batch = task.build(data), task.batch
        self.workload.model.train()
        self._steppers = [make(player, task) for player in self.workload.players()]

    def step(self) -> float:
        """Take one step, and return its seconds without those of drawing the batch."""
        batch, start = self.workload.draw(self._batch), time.perf_counter()
        for player, step in enumerate(self._steppers):
            step(partial(self.workload.loss, batch, player))
        return time.perf_counter() - start

    @torch.no_grad()
    def score(self) -> float:
        """Return the score, after moving to the averaged weights of an optimizer that has them."""
        model = self.workload.model
        if finishes := [step.finish for step in self._steppers if hasattr(step, "finish")]:
            for finish in finishes:
                finish()
            # BatchNorm's statistics are still those of the weights that were trained with.
            for _ in range(30 * any(isinstance(m, nn.BatchNorm2d) for m in model.modules())):
                self.workload.loss(self.workload.draw(self._batch))
        model.eval()
        score = self.workload.score()
        return score if math.isfinite(score) else math.inf


def train(task: Task, make: Maker, data: Path, seed: int) -> Outcome:
    """Return the outcome of a whole run."""
    run = _Run(task, make, data, seed)
    seconds = sum(run.step() for _ in range(task.steps))
    return Outcome(run.score(), seconds)


def run_times(cases: Sequence[tuple[Task, Maker]], data: Path) -> list[float]:
    """Return the seconds of whole runs. They take turns, so that a busy machine slows all alike."""
    runs = [_Run(task, make, data, 0) for task, make in cases]
    seconds = [0.0] * len(cases)
    for turn in range(_TURNS):
        for i, (task, _) in enumerate(cases):
            seconds[i] += sum(runs[i].step() for _ in range(turn, task.steps, _TURNS))
    return seconds


def _code(make: Maker) -> str:
    """Return the source that decides what an optimizer does."""
    function = getattr(make, "func", make)
    folder = Path(inspect.getfile(to2.DRSOM)).parents[1]
    files = (path for part in ("drsom", "stochastic") for path in (folder / part).rglob("*.py"))
    ours = sorted(files) if function is drsom else []
    parts = [inspect.getsource(function), repr(getattr(make, "keywords", {}))]
    return "".join([*parts, *(path.read_text(encoding="utf-8") for path in ours)])


@dataclass(frozen=True)
class Baselines:
    """Runs optimizers, and keeps each outcome in `folder` until it or its task is changed."""

    data: Path
    folder: Path

    def run(self, task: Task, make: Maker, seed: int) -> Outcome:
        """Return the outcome of one run, from the cache if it is there."""
        source = inspect.getsource(getattr(task.build, "func", task.build))
        key = repr((source, _code(make), task.steps, task.batch, task.momentum, seed))
        label, digest = getattr(make, "func", make).__name__, hashlib.sha256(key.encode())
        path = self.folder / task.name / f"{label}-{task.rate:g}-{digest.hexdigest()[:12]}.json"
        if not path.exists():
            write_text(path, json.dumps(train(task, make, self.data, seed)))
        return Outcome(*json.loads(path.read_text()))

    def score(self, task: Task, make: Maker, seeds: int) -> float:
        """Return the mean score over seeds."""
        return fmean(self.run(task, make, seed).score for seed in range(seeds))

    def tuned(self, task: Task, make: Maker, seeds: int) -> Task:
        """Return the task at the rate that beats its neighbours among 1, 3, 10, 30 and so on."""

        def at(index: int) -> Task:
            return replace(task, rate=float(f"{1 + 2 * (index % 2)}e{index // 2}"))

        def score(index: int) -> float:
            return self.score(at(index), make, 1 if task.slow else seeds)

        index = round(2 * math.log10(task.rate))
        while (best := min((index, index - 1, index + 1), key=score)) != index:
            index = best
        return at(index)
