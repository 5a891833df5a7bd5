"""Training one image classifier with one optimizer and one seed."""

from __future__ import annotations

import time
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from experiments import InputError
from experiments.runner import imports, storage
from experiments.runner.folder import Row
from experiments.runner.optimizers import Stepper
from experiments.runner.processes import Process, has_bfloat16
from experiments.runner.settings import Fair, Sparse, Vision
from experiments.tasks.vision import data, models
from torchopt2.core.progress import progress_bar


@dataclass
class Progress:
    """How far a run has come, as its checkpoint stores it."""

    step: int = 0
    seconds: float = 0.0
    epoch_loss: float = 0.0
    rows: list[Row] = field(default_factory=list)


def settings(
    config: Vision, dataset: data.Dataset, label: str | None, processes: int
) -> dict[str, Any]:
    """Return what must stay the same for a run to resume, or with no label, for runs to compare.

    The data may move, but not change.
    """
    optimizer = {} if label is None else config.optimizers[label].model_dump()
    arrays = (t.numpy() for s in (dataset.train, dataset.test) for t in (s.images, s.labels))
    return {
        **config.model_dump(
            include={"model", "epochs", "batch_size", "autocast", "label_smoothing"}
        ),
        **{f"data.{k}": v for k, v in config.data.model_dump(exclude={"path"}).items()},
        **{f"optimizer.{k}": v for k, v in optimizer.items()},
        "processes": processes,
        "data checksums": [zlib.crc32(array.data) for array in arrays],
    }


class Run:
    """The training of one classifier, by the optimizer `label` of a config.

    Every random draw is a function of the seed and the step, so resuming needs no RNG state.
    """

    def __init__(
        self, config: Vision, dataset: data.Dataset, label: str, seed: int, process: Process
    ) -> None:
        self.config, self.dataset, self.process = config, dataset, process
        self.label, self.seed = label, seed
        # A short last batch is dropped: BatchNorm and an even split over ranks need that.
        self.epoch_steps = len(dataset.train) // config.batch_size
        if self.epoch_steps == 0:
            raise InputError(f"batch_size exceeds the {len(dataset.train)} training images")
        if config.batch_size % process.size:
            raise InputError(f"batch_size must be a multiple of the {process.size} processes")
        self.total_steps = config.epochs * self.epoch_steps
        torch.manual_seed(seed)
        model = models.build(config.model, dataset.channels, dataset.size, dataset.classes)
        self.model = model.to(process.device)
        self.spec = spec = config.optimizers[label]
        params: Any = model.parameters()
        if isinstance(spec, Sparse):
            params = models.pruning_groups(model, spec.prune, spec.regularizer())
        self.stepper = Stepper(spec, params, self.total_steps)
        self.progress = Progress()

    def batch(self, step: int) -> tuple[Tensor, Tensor]:
        """Return this rank's share of the batch of a step, counted from 0."""
        train, size = self.dataset.train, self.config.batch_size
        epoch, position = divmod(step, self.epoch_steps)
        order = np.random.default_rng([self.seed, 0, epoch]).permutation(len(train))
        index = torch.from_numpy(order[position * size : (position + 1) * size])
        images, labels = train.images[index], train.labels[index]
        rng = np.random.default_rng([self.seed, 1, step])
        if self.config.data.augment:
            images = data.augment(images, rng)
        if self.config.data.cutout:
            images = data.cut_out(images, self.config.data.cutout, rng)
        images, labels = (t.chunk(self.process.size)[self.process.rank] for t in (images, labels))
        return self.dataset.inputs(images, self.process.device), labels.to(self.process.device)

    def train(self, checkpoint: Path, saved: dict[str, Any] | None, bar: bool) -> Iterator[Row]:
        """Train to the end, from `saved` if given, and yield the row of each new epoch."""
        if saved is not None:
            self.model.load_state_dict(saved["model"])
            self.stepper.load_state_dict(saved["stepper"])
            self.progress = Progress(**saved["progress"])
        progress, fixed = (
            self.progress,
            settings(self.config, self.dataset, self.label, self.process.size),
        )
        model = self.model
        if self.process.size > 1:
            model = nn.parallel.DistributedDataParallel(model)

        name = f"{self.label}, seed {self.seed}"
        steps = range(progress.step, self.total_steps)
        meter = progress_bar(
            steps, name, total=self.total_steps, initial=progress.step, disable=not bar
        )
        for step in meter:
            self._step(model, *self.batch(step))
            ends_epoch = progress.step % self.epoch_steps == 0
            if not ends_epoch and progress.step % self.config.checkpoint_steps:
                continue
            progress.epoch_loss = self.process.mean(progress.epoch_loss)
            if ends_epoch:
                progress.rows.append(self._row())
                progress.epoch_loss = 0.0
                meter.set_postfix(accuracy=progress.rows[-1]["test_accuracy"], refresh=False)
            if self.process.rank == 0:
                contents = {"model": self.model.state_dict(), "stepper": self.stepper.state_dict()}
                storage.save_checkpoint(
                    checkpoint, fixed, {**contents, "progress": asdict(progress)}
                )
            if ends_epoch:
                yield progress.rows[-1]

    def _step(self, model: nn.Module, x: Tensor, y: Tensor) -> None:
        if imports.is_path(self.config.model):  # it may draw, as dropout does
            key = [self.seed, 2, self.progress.step, self.process.rank]
            torch.manual_seed(np.random.default_rng(key).integers(2**62))
        loss_fn = partial(cross_entropy, target=y, label_smoothing=self.config.label_smoothing)
        start = time.perf_counter()
        if isinstance(self.spec, Fair):
            loss = self._fair_step(loss_fn(self._logits(model, x), reduction="none"), y, self.spec)
        else:
            loss = self.stepper.step(lambda: loss_fn(self._logits(model, x)))
        self.progress.epoch_loss += loss.item()
        self.progress.seconds += time.perf_counter() - start
        self.progress.step += 1

    def _logits(self, model: nn.Module, x: Tensor) -> Tensor:
        enabled = self.config.autocast and has_bfloat16(x.device)
        with torch.autocast(x.device.type, torch.bfloat16) if enabled else nullcontext():
            return model(x).float()

    def _fair_step(self, losses: Tensor, y: Tensor, spec: Fair) -> Tensor:
        loss, opt = losses.mean(), self.stepper.optimizer
        excess = losses - spec.class_ratio * loss
        self.stepper.step(lambda: opt.lagrangian(loss, ineq=excess, ineq_index=y))
        return loss

    def _zeros(self) -> dict[str, float]:
        if not isinstance(self.spec, Sparse):
            return {}
        pruned = torch.cat([p.flatten() for p in models.prunable(self.model, self.spec.prune)])
        return {"zeros": 100 * (pruned == 0).sum().item() / len(pruned)}

    def _row(self) -> Row:
        progress = self.progress
        loss, accuracy, worst = self.evaluate()
        return {
            "optimizer": self.label,
            "seed": self.seed,
            "epoch": progress.step // self.epoch_steps,
            "step": progress.step,
            "seconds": progress.seconds,
            "train_loss": progress.epoch_loss / self.epoch_steps,
            "test_loss": loss,
            "test_accuracy": accuracy,
            "worst_class": worst,
            **self._zeros(),
            **self.stepper.diagnostics(),
        }

    @torch.no_grad()
    def evaluate(self) -> tuple[float, float, float]:
        """Return the test loss, and in percent the test accuracy and that of the worst class."""
        test, device = self.dataset.test, self.process.device
        self.stepper.set_training(False)
        if self.stepper.averages:  # BatchNorm's statistics belong to the other weights
            batches = (self.batch(step)[0] for step in range(min(30, self.epoch_steps)))
            torch.optim.swa_utils.update_bn(batches, self.model)
        self.model.eval()
        logits = [
            self._logits(self.model, self.dataset.inputs(x, device)) for x in test.images.split(250)
        ]
        self.model.train()
        self.stepper.set_training(True)
        outputs = torch.cat(logits).cpu()
        correct = 100.0 * (outputs.argmax(1) == test.labels).double()
        worst = min(correct[test.labels == label].mean().item() for label in test.labels.unique())
        return cross_entropy(outputs, test.labels).item(), correct.mean().item(), worst
